"""Two views and their labels on one axis of rows, as the passes read them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np

from sspch_dist.core import progress
from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Block, Matrix, Rows
from sspch_dist.errors import SspchError
from sspch_dist.method.encoder import Encoder
from sspch_dist.storage.files.pinned import PinnedFile
from sspch_dist.storage.rows.column_names import ColumnNames
from sspch_dist.storage.rows.file_order import FileOrder
from sspch_dist.storage.rows.labels import LabelCoding
from sspch_dist.storage.rows.links import LinkIndex, Links
from sspch_dist.storage.rows.sources import Selected, Source, no_rows
from sspch_dist.storage.rows.spans import Span
from sspch_dist.typing import JsonObject

ROW_OVERHEAD = 64  # bytes, for a row's number, label and place in each view

Item = TypeVar("Item")
DEFAULT_VIEW_NAMES = ("0", "1")


@dataclass(frozen=True)
class ViewSize:
    width: int
    dtype: np.dtype
    is_read: bool = False  # a pass may need only one view
    sparse: bool = False
    density: float = 1.0
    row_bytes: float = 0


@dataclass(frozen=True)
class CorpusSize:
    n_rows: int
    chunk_rows: int
    n_classes: int
    views: tuple[ViewSize, ...]

    @property
    def row_bytes(self) -> float:
        """Of a row in memory."""
        return sum(view.row_bytes for view in self.views) + ROW_OVERHEAD


@dataclass(frozen=True)
class Extent:
    """The corpus rows that a view's source covers; the view is absent from the others."""

    first: int
    count: int
    width: int
    dtype: np.dtype
    sparse: bool

    def local(self, span: Span) -> Span:
        return min(max(span[0] - self.first, 0), self.count), min(max(span[1] - self.first, 0), self.count)

    def size(self, source: Source | None) -> ViewSize:
        if source is None:
            return ViewSize(self.width, self.dtype)
        return ViewSize(self.width, self.dtype, True, source.sparse, source.density, source.row_bytes)

    def blocks(self, source: Source | None, span: Span, block_rows: int) -> Iterator[Rows]:
        nothing = no_rows(self.width, self.dtype, self.sparse)
        start, stop = self.local(span)
        blocks = None
        for first in range(span[0], span[1], block_rows):
            index = np.full(min(block_rows, span[1] - first), -1)
            begin, end = self.local((first, first + len(index)))
            if source is None or begin == end:
                yield Rows(nothing, index)
                continue
            lead = begin + self.first - first
            if lead:  # the source starts inside this block
                rows = source.rows(begin, end)
            else:
                blocks = blocks or source.blocks(max(begin, start), stop, block_rows)
                rows = next(blocks)
            index[lead : lead + len(rows)] = rows.index
            yield Rows(rows.values, index)


@dataclass(frozen=True)
class CorpusSpan:
    """One span of a corpus, as a task gets it."""

    bounds: Span
    block_rows: int
    extents: tuple[Extent, ...]
    coding: LabelCoding | None
    views: tuple[Source | None, ...]
    labels: Source | None
    ids: Source | None

    def blocks(self, labels: Matrix | None = None) -> Iterator[Block]:
        """`labels` is the `label_matrix`, if the caller has read it."""
        start, end = self.bounds
        placed = zip(self.extents, self.views, strict=True)
        views = [extent.blocks(view, self.bounds, self.block_rows) for extent, view in placed]
        if labels is None and not (self.labels and self.labels.in_memory):  # their chunks are longer than a block
            labels = self.label_matrix()
        for first in range(start, end, self.block_rows):
            progress.check_stop()
            stop = min(first + self.block_rows, end)
            if labels is None:
                own = replace(self, bounds=(first, stop)).label_matrix()
            else:
                own = labels[first - start : stop - start]
            yield Block(tuple(next(view) for view in views), own, np.arange(first, stop))

    def label_matrix(self) -> sp.csr_array:
        start, stop = self.bounds
        if self.labels is None or self.coding is None:
            return sp.csr_array((stop - start, len(self.coding.classes) if self.coding else 0), dtype=bool)
        return self.coding.read(self.labels, start, stop)


@dataclass(frozen=True)
class ItemSpan:
    """A span of items that have several rows each. No block parts an item's rows, which all bear its number."""

    bounds: Span
    index: Source  # of the links
    rows: CorpusSpan

    @property
    def ids(self) -> Source | None:
        return self.rows.ids

    def blocks(self) -> Iterator[Block]:
        owners, first_row = self.index.matrix(*self.rows.bounds)[:, 0], self.rows.bounds[0]
        starts = first_row + np.searchsorted(owners, np.arange(self.bounds[0], self.bounds[1] + 1))
        firsts = np.flatnonzero(np.diff(starts[:-1] // self.rows.block_rows, prepend=-1))
        for start, stop in pairwise(starts[[*firsts, -1]].tolist()):
            block = next(replace(self.rows, bounds=(start, stop), block_rows=stop - start).blocks())
            yield replace(block, rows=owners[block.rows - first_row])


@dataclass(frozen=True)
class Pairing:
    """What the pairs of a corpus rest on, until it is stored."""

    addresses: tuple[str, ...] | None = None  # of the views, if they are read from the user's files
    is_stated: bool = True  # the user has said how the rows go together
    doubt: str | None = None  # what we assumed, which is refused if the pairs do not bear it out


@dataclass(frozen=True)
class Corpus:
    n_rows: int
    view_names: tuple[str, ...]
    views: tuple[Source | None, ...]  # None where a pass does not need the view
    extents: tuple[Extent, ...]
    labels: Source | None = None
    coding: LabelCoding | None = None
    ids: Source | None = None  # None: an item's id is its row number
    pair_counts: tuple[np.ndarray, np.ndarray] | None = None  # (row numbers, pairs before each), where known
    fingerprint: str | None = None
    location: str | None = None
    links: Links | None = None  # if set, the rows are links, and the views hold an item once for each
    by_items: LinkIndex | None = None  # if set, `n_rows` and `ids` count view 0's items, whose rows this gives
    column_names: tuple[ColumnNames, ...] = (None, None)
    class_values: JsonObject = field(default_factory=dict)  # see `labels.as_given`
    file_orders: Iterable[FileOrder | None] = (None, None)  # a store's are read only if they are wanted
    pairing: Pairing = Pairing()

    @classmethod
    def of(cls, views: Sequence[Source], names: Sequence[str], paired: int | None = None) -> Corpus:
        """Row-aligned views, or the paper's layout: the last `paired` rows of one go with the first of the other."""
        counts = [view.shape[0] for view in views]
        if paired is None and counts[0] != counts[1]:
            raise SspchError(
                f"The views have different numbers of rows: {views[0].name} has {counts[0]:,} and {views[1].name} "
                f"has {counts[1]:,}. Give an absent view as a row of NaN, or the number of pairs in the paper's "
                "layout (--paired N), or links (pairs=, --pairs), or ids to join on (--id-column, --ids)."
            )
        if paired is not None and not 0 <= paired <= min(counts):
            raise SspchError(f"paired is {paired:,}; it must be from 0 to the shorter view's {min(counts):,} rows.")
        offset = 0 if paired is None else counts[0] - paired
        extents = tuple(
            Extent(first, view.shape[0], view.width, view.dtype, view.sparse)
            for first, view in zip((0, offset), views, strict=True)
        )
        pair_counts = (
            None if not paired or paired == max(counts) else (np.array([offset, counts[0]]), np.array([0, paired]))
        )
        return cls(offset + counts[1], tuple(names), tuple(views), extents, pair_counts=pair_counts)

    @classmethod
    def of_view(cls, source: Source, v: int, ids: Source | None = None, columns: ColumnNames = None) -> Corpus:
        """One view alone, to be encoded."""
        extent = Extent(0, source.shape[0], source.width, source.dtype, source.sparse)
        views = (None, source) if v else (source, None)
        return cls(extent.count, (source.name,) * 2, views, (extent, extent), ids=ids, column_names=(columns, columns))

    @property
    def sources(self) -> list[Source]:
        return [source for source in (*self.views, self.labels, self.ids) if source is not None]

    @property
    def classes(self) -> tuple[str, ...]:
        """As far as they are known."""
        return self.coding.classes if self.coding else ()

    @property
    def encoders(self) -> tuple[Encoder | None, ...]:
        return tuple(view.encoder if view else None for view in self.views)

    @property
    def originals(self) -> list[str]:
        return [location for view in self.views if view for location in view.originals]

    @property
    def chunk_rows(self) -> int:
        """The unit that blocks and spans are multiples of: it fits both views' chunks where that is cheap."""
        sizes = [view.chunk_rows for view in self.views if view is not None] or [self.sources[0].chunk_rows]
        common = math.lcm(*sizes)
        return max(1, min(common if common <= max(8192, *sizes) else max(sizes), self.n_rows))

    @property
    def size(self) -> CorpusSize:
        views = tuple(extent.size(view) for extent, view in zip(self.extents, self.views, strict=True))
        return CorpusSize(self.n_rows, self.chunk_rows, len(self.classes), views)

    @property
    def inputs(self) -> list[str]:
        """What an output must not overlap."""
        if self.location:
            return [self.location]
        return list(dict.fromkeys(path for source in self._all_sources for path in (*source.paths, *source.origins)))

    @property
    def pins(self) -> list[PinnedFile]:
        return [pin for source in self._all_sources for pin in source.pins]

    @property
    def _all_sources(self) -> list[Source]:
        return [*self.sources, *(self.links.sources if self.links else ())]

    def skipped(self, row: int) -> int:
        """How many rows a task that begins here decodes in vain."""
        placed = [(view, row - extent.first) for view, extent in zip(self.views, self.extents, strict=True) if view]
        skipped = [view.skipped(own) for view, own in placed if 0 <= own < view.shape[0] and self.by_items is None]
        return max(skipped, default=0)

    def span(self, bounds: Span, block_rows: int) -> CorpusSpan:
        """To be read in this process."""
        return CorpusSpan(bounds, block_rows, self.extents, self.coding, self.views, self.labels, self.ids)

    def only(self, v: int) -> Corpus:
        """View `v` and the ids, for a pass that reads nothing else."""
        if self.links is not None:
            alone = Corpus.of_view(self.links.views[v], v, self.links.ids[v], self.column_names[v])
            return replace(alone, view_names=self.view_names, fingerprint=self.fingerprint, location=self.location)
        return replace(self, views=(None, self.views[1]) if v else (self.views[0], None), labels=None)

    def swapped(self) -> Corpus:
        """With the views the other way round, for a pass that takes `only` one."""
        links = self.links and replace(self.links, views=self.links.views[::-1], ids=self.links.ids[::-1])
        turned = {name: getattr(self, name)[::-1] for name in ("view_names", "views", "extents", "column_names")}
        return replace(self, links=links, file_orders=tuple(self.file_orders)[::-1], **turned)

    def with_columns(self, v: int, places: np.ndarray) -> Corpus:
        """With only these columns of view `v`, in this order."""

        def changed(items: tuple[Item, ...], change: Callable[..., Item]) -> tuple[Item, ...]:
            return tuple(change(item) if w == v else item for w, item in enumerate(items))

        select, view = partial(Selected, places=places), self.views[v]
        assert view is not None
        return replace(
            self,
            views=changed(self.views, select),
            extents=changed(self.extents, partial(replace, width=select(view).width)),
            column_names=changed(self.column_names, lambda names: names and tuple(names[j] for j in places)),
            links=self.links and replace(self.links, views=changed(self.links.views, select)),
        )

    def identity(self) -> object:
        """A JSON value that changes when the rows do; None if some source has none."""
        if self.fingerprint:
            return [self.fingerprint, [view is not None for view in self.views], self.labels is not None]
        if self.links is not None:
            identity = self.links.identity()
            return identity and [identity, self.coding and self.coding.classes, self.labels is not None]
        identities = [source.identity() for source in self.sources]
        # The same files give other rows if they are paired, or their labels split, in another way.
        reading = [
            [extent.first for extent in self.extents],
            self.coding and [self.coding.classes, self.coding.n_labelled],
            self.column_names,
        ]
        return None if None in identities else [identities, reading]


def view_number(view: int | str, names: Sequence[str]) -> int:
    if view in names:
        return list(names).index(str(view))
    if str(view) in ("0", "1"):
        return int(view)
    raise SspchError(f"There is no view {view!r}. The views are {names[0]!r} (0) and {names[1]!r} (1).")
