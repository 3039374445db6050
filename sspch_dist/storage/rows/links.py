"""Many-to-many pairs. Each view keeps its items once, and a pass sees a row for each link.

The rows are the links and view 0's items without one, in the order of view 0; and then view 1's items without one.
"""

from __future__ import annotations

import copy
import hashlib
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix, Rows
from sspch_dist.errors import SspchError
from sspch_dist.method.seen_items import keys_of
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK
from sspch_dist.storage.rows.sources import DaskSource, MemorySource, Source, SourcePart, gathered
from sspch_dist.storage.rows.spans import Span, split

BLOCK_LINKS, BLOCKS_AT_ONCE = VECTOR_CHUNK, 16
COUNTED_ROWS, MOST_COUNTS = 256, 2**16
GATHERED_ROWS = 4096


@dataclass(frozen=True)
class _LinkBlock:
    """Some links, each with the unlinked items of view 0 that come just before it."""

    rows: Span
    links: Span
    last_item: int  # of view 0
    item_before: int
    is_last: bool  # it ends with a link of an item past the last, which is not among its rows
    reach: Span  # view 1's items

    def read(self, pairs: Source) -> tuple[np.ndarray, np.ndarray]:
        """The links, and the row of each."""
        links = pairs.matrix(*self.links)
        links = np.vstack([links, [self.last_item, -1]]) if self.is_last else links
        return links, _rows_of(links[:, 0], self.item_before, self.rows[0])

    def index(self, pairs: Source, start: int, stop: int) -> np.ndarray:
        (links, link_rows), rows = self.read(pairs), np.arange(start, stop)
        following = np.searchsorted(link_rows, rows)
        ahead = link_rows[following] - rows
        return np.column_stack([links[following, 0] - ahead, np.where(ahead, -1, links[following, 1])])


def _rows_of(items: np.ndarray, item_before: int, first_row: int) -> np.ndarray:
    return first_row - 1 + np.cumsum(np.maximum(np.diff(items, prepend=item_before), 1))


@dataclass(frozen=True)
class _LoneBlock:
    """Some items of view 1, of which those without a link have rows."""

    rows: Span
    first_item: int
    is_lone: np.ndarray  # packed bits

    def index(self, _pairs: Source, start: int, stop: int) -> np.ndarray:
        items = np.flatnonzero(np.unpackbits(self.is_lone))[start - self.rows[0] : stop - self.rows[0]]
        return np.column_stack([np.full(len(items), -1), self.first_item + items])


class LinkIndex(Source):
    """Each row's item in each view, or -1. Building it reads the links once, and keeps a bit for each item."""

    name, dtype = "links", np.dtype(np.int64)

    def __init__(self, pairs: Source, views: Sequence[Source]) -> None:
        self._pairs, self.paths, self.in_memory = pairs, pairs.paths, pairs.in_memory
        n_links, (n_first, n_second) = pairs.shape[0], (view.shape[0] for view in views)
        self._link_blocks: list[_LinkBlock] = []
        is_linked, most_rows = np.zeros(-(-n_second // 8), np.uint8), n_links + n_first + n_second
        counted_rows = COUNTED_ROWS * -(-max(most_rows, 1) // (COUNTED_ROWS * MOST_COUNTS))
        pair_counts, chunk_rows = np.zeros(most_rows // counted_rows + 1, np.int64), views[1].chunk_rows
        n_chunks, visits = max(1, -(-n_second // chunk_rows)), 0
        for span, links in _in_blocks(pairs):
            rows = self._add_block(span, links, n_first)
            _set_bits(is_linked, links[:, 1])
            np.add.at(pair_counts, rows // counted_rows, 1)
            visited = np.sort(rows // max(GATHERED_ROWS, chunk_rows) * n_chunks + links[:, 1] // chunk_rows)
            visits += int(np.count_nonzero(np.diff(visited, prepend=-1)))
        self._blocks: list[_LinkBlock | _LoneBlock] = [*self._link_blocks]
        self._add_lone_blocks(is_linked, n_second)
        self.shape = (self._blocks[-1].rows[1], 2)
        edges = np.r_[np.arange(0, self.shape[0], counted_rows), self.shape[0]]
        self.pair_counts = edges, np.r_[0, np.cumsum(pair_counts)][: len(edges)]
        self.second_reads = visits / n_chunks  # how many times over a pass reads view 1

    def _add_block(self, span: Span, links: np.ndarray, n_first: int) -> np.ndarray:
        """Returns the links' rows."""
        before = self._link_blocks[-1] if self._link_blocks else None
        first_row, item_before = (before.rows[1], before.last_item) if before else (0, -1)
        is_last = span[1] == self._pairs.shape[0]
        items = np.r_[links[:, 0], n_first] if is_last else links[:, 0]
        rows = _rows_of(items, item_before, first_row)
        reach = (int(links[:, 1].min()), int(links[:, 1].max()) + 1) if len(links) else (0, 0)
        own_rows = first_row, int(rows[-1]) + (not is_last)
        self._link_blocks.append(_LinkBlock(own_rows, span, int(items[-1]), item_before, is_last, reach))
        return rows[: len(links)]

    def _add_lone_blocks(self, is_linked: np.ndarray, n_second: int) -> None:
        for start, stop in split(n_second, VECTOR_CHUNK):
            is_lone = np.unpackbits(is_linked[start // 8 :], count=stop - start) == 0
            if count := int(is_lone.sum()):
                first_row = self._blocks[-1].rows[1]
                self._blocks.append(_LoneBlock((first_row, first_row + count), start, np.packbits(is_lone)))

    def _blocks_of(self, start: int, stop: int) -> list[_LinkBlock | _LoneBlock]:
        first = bisect_right(self._blocks, start, key=lambda block: block.rows[1])
        return self._blocks[first : bisect_left(self._blocks, stop, key=lambda block: block.rows[0])]

    def matrix(self, start: int, stop: int) -> np.ndarray:
        blocks = self._blocks_of(start, stop)
        parts = (block.index(self._pairs, max(start, block.rows[0]), min(stop, block.rows[1])) for block in blocks)
        return np.vstack([np.empty((0, 2), np.int64), *parts])

    def parts(self, spans: Sequence[Span]) -> list[SourcePart]:
        if self.in_memory:
            return [MemorySource(self.matrix(*span), self.name, span[0]) for span in spans]
        parts = [copy.copy(self) for _ in spans]
        for part, span in zip(parts, spans, strict=True):
            part._blocks, part._link_blocks = self._blocks_of(*span), []
            del part.pair_counts
        return list(parts)

    def first_row(self, item: int) -> int:
        """Of an item of view 0; or, for the number of those items, the end of their rows."""
        block = self._link_blocks[bisect_left(self._link_blocks, item, key=attrgetter("last_item"))]
        links, rows = block.read(self._pairs)
        following = np.searchsorted(links[:, 0], item)
        return int(rows[following] - (links[following, 0] - item))

    def links_to(self, start: int, stop: int) -> np.ndarray:
        """The links of a range of view 1's items."""
        near = (block for block in self._link_blocks if block.reach[0] < stop and start < block.reach[1])
        read = (self._pairs.matrix(*block.links) for block in near)
        found = (links[(links[:, 1] >= start) & (links[:, 1] < stop)] for links in read)
        return np.vstack([np.empty((0, 2), np.int64), *found])


def _in_blocks(pairs: Source) -> Iterator[tuple[Span, np.ndarray]]:
    """At least one. Several are read at once, which zarr does side by side."""
    for start, stop in split(pairs.shape[0], BLOCKS_AT_ONCE * BLOCK_LINKS) or [(0, 0)]:
        links = pairs.matrix(start, stop)
        for first, last in split(len(links), BLOCK_LINKS) or [(0, 0)]:
            yield (start + first, start + last), links[first:last]


def _set_bits(packed: np.ndarray, numbers: np.ndarray) -> None:
    np.bitwise_or.at(packed, numbers >> 3, (128 >> (numbers & 7)).astype(np.uint8))


class _ByIndex(Source):
    """Its rows follow an index, which has each row's item in each view, or -1."""

    _index: Source

    def parts(self, spans: Sequence[Span]) -> list[SourcePart]:
        parts = [copy.copy(self) for _ in spans]
        for part, index in zip(parts, self._index.parts(spans), strict=True):
            part._index, part.pins, part.origins = index, (), ()
        return list(parts)


class Gathered(_ByIndex):
    """A row of `source` for each row's item of view `v`."""

    def __init__(self, source: Source, index: Source, v: int) -> None:
        self._stand_for(source)
        self._source, self._index, self._v = source, index, v
        self.shape, self.is_graph, self.seams = (index.shape[0], source.width), source.is_graph, None
        self.paths = (*index.paths, *source.paths)

    def rows(self, start: int, stop: int) -> Rows:
        return gathered(self._source, self._index.matrix(start, stop)[:, self._v])

    def matrix(self, start: int, stop: int) -> Matrix:
        return self.rows(start, stop).spread()

    def parts(self, spans: Sequence[Span]) -> list[SourcePart]:
        if isinstance(self._source, DaskSource):
            return [self._dask_part(self._source, *span) for span in spans]
        return super().parts(spans)

    def _dask_part(self, source: DaskSource, start: int, stop: int) -> SourcePart:
        import dask

        items = self._index.matrix(start, stop)[:, self._v]
        wanted = np.unique(items[items >= 0])
        places = np.where(items >= 0, np.searchsorted(wanted, items), -1)
        rows = dask.delayed(MemorySource)(source.array[wanted], f"the linked rows of {self.name}")
        return dask.delayed(Gathered)(rows, MemorySource(places[:, None], "links", start), 0)


class _RowKeys(_ByIndex):
    """Each row's key among a model's `SeenItems`, from the ids of both its items."""

    name, dtype = "keys", np.dtype(np.uint64)

    def __init__(self, ids: Sequence[Source | None], index: Source) -> None:
        self._ids, self._index, self.shape = ids, index, index.shape[:1]

    def matrix(self, start: int, stop: int) -> np.ndarray:
        index, keys = self._index.matrix(start, stop), np.zeros(stop - start, np.uint64)
        for v, ids in enumerate(self._ids):
            has_item = index[:, v] >= 0
            if ids is not None and has_item.any():
                items, places = np.unique(index[has_item, v], return_inverse=True)
                keys[has_item] += keys_of(ids.entries(items))[places] * np.uint64(2 * v + 1)  # so that direction counts
        return keys


def checked_pairs(pairs: object, views: Sequence[Source]) -> Source:
    """(p, 2) row numbers, sorted, each link once."""
    pairs = np.asarray(pairs)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise SspchError(f"pairs has shape {pairs.shape}; give a row for each link: (row of view 0, row of view 1).")
    if pairs.dtype.kind not in "iuf" or (np.floor(pairs) != pairs).any():
        raise SspchError("pairs must hold row numbers, counting from 0; or ids, if the views have some. Mend it.")
    for v, view in enumerate(views):
        unknown = np.flatnonzero((pairs[:, v] < 0) | (pairs[:, v] >= view.shape[0]))
        if len(unknown):
            raise SspchError(
                f"Link {unknown[0]} names row {pairs[unknown[0], v]} of {view.name}, which has {view.shape[0]:,} rows "
                f"(counting from 0); {len(unknown):,} link(s) are like it. Mend or drop them."
            )
    width = max(views[1].shape[0], 1)
    keys = np.unique(pairs[:, 0].astype(np.int64) * width + pairs[:, 1].astype(np.int64))
    return MemorySource(np.column_stack(np.divmod(keys, width)), "links")


@dataclass(frozen=True)
class Links:
    """Each part is wherever it is kept, and is read a block at a time."""

    pairs: Source  # as `checked_pairs` gives them
    views: tuple[Source, ...]
    labels: Source | None  # a sparse 0/1 row for each item of view 0
    ids: tuple[Source | None, ...]
    index: LinkIndex

    @classmethod
    def of(cls, pairs: Source, views: Sequence[Source], labels: Source | None, ids: Sequence[Source | None]) -> Links:
        labels = labels if labels and labels.width else None
        return cls(pairs, tuple(views), labels, tuple(ids), LinkIndex(pairs, views))

    @property
    def sources(self) -> list[Source]:
        return [source for source in (self.pairs, *self.views, self.labels, *self.ids) if source]

    def kept_alike(self, source: Source) -> Source:
        """In memory if the links are, so that a task is sent only its own rows."""
        is_held = self.pairs.in_memory and source.shape[0]
        return MemorySource(source.matrix(0, source.shape[0]), source.name) if is_held else source

    def row_ids(self, start: int, stop: int) -> np.ndarray:
        """The ids of some rows' items, as text, a column for each view; empty where a row has none."""
        index = self.index.matrix(start, stop)
        names = np.full(index.shape, "", np.dtypes.StringDType())
        for v, ids in enumerate(self.ids):
            items = index[index[:, v] >= 0, v]
            names[index[:, v] >= 0, v] = ids.entries(items) if ids else items
        return names

    def row_keys(self) -> Source | None:
        return self.kept_alike(_RowKeys(self.ids, self.index)) if any(self.ids) else None

    def identity(self) -> object:
        of_items = [source.identity() for source in (*self.views, *filter(None, self.ids))]
        if None in of_items:
            return None
        return [of_items, [source.identity() or _digest(source) for source in (self.pairs, self.labels) if source]]


def _digest(source: Source) -> str:
    """Of what is in memory."""
    whole = source.matrix(0, source.shape[0])
    arrays = (whole.indptr, whole.indices) if sp.issparse(whole) else (whole,)
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
