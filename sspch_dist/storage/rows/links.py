"""Many-to-many pairs. Each view keeps its items once, and a pass sees a row for each link."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Matrix, Rows, stack
from sspch_dist.core.seen_items import keys_of
from sspch_dist.errors import SspchError, notice
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.labels import LabelCoding, count_labelled
from sspch_dist.storage.rows.link_index import GATHERED_ROWS, LinkIndex
from sspch_dist.storage.rows.sources import DaskSource, MemorySource, Source, SourcePart, gathered
from sspch_dist.storage.rows.spans import Span

MANY_READS, LARGE_BYTES = 4, 2**28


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


class _ItemLabels(Source):
    """Those of view 0's items, and then of view 1's, each of which has the labels of all that it is linked to."""

    def __init__(self, labels: Source, index: LinkIndex, n_second: int) -> None:
        self._stand_for(labels)
        self._labels, self._index, self.shape = labels, index, (labels.shape[0] + n_second, labels.width)

    def matrix(self, start: int, stop: int) -> Matrix:
        n_first = self._labels.shape[0]
        own = [self._labels.matrix(start, min(stop, n_first))] if start < n_first else []
        inherited = [self._inherited(max(start - n_first, 0), stop - n_first)] if stop > n_first else []
        return stack([*own, *inherited])

    def _inherited(self, start: int, stop: int) -> Matrix:
        links = self._index.links_to(start, stop)
        cells = np.ones(len(links), bool), (links[:, 1] - start, np.arange(len(links)))
        owners = sp.csr_array(cells, shape=(stop - start, len(links)))
        return (owners @ gathered(self._labels, links[:, 0]).spread()).sorted_indices()


def checked_pairs(pairs: object, views: Sequence[Source]) -> Source:
    """(p, 2) row numbers, sorted, each link once."""
    pairs = np.asarray(pairs)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise SspchError(f"pairs has shape {pairs.shape}; give a row for each link: (row of view 0, row of view 1).")
    if pairs.dtype.kind not in "iuf" or (np.floor(pairs) != pairs).any():
        raise SspchError("pairs must hold row numbers, counting from 0. For ids, use `sspch ingest --pairs`.")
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

    def corpus(self, names: Sequence[str], classes: Sequence[str]) -> Corpus:
        """What training sees: a row for each link, and one for each item that has none."""
        views, second = [Gathered(self.views[v], self.index, v) for v in VIEWS], self.views[1]
        if self.index.second_reads > MANY_READS and not second.in_memory:
            views[1].chunk_rows = max(second.chunk_rows, GATHERED_ROWS)  # fewer rows at once would read as many chunks
            if second.shape[0] * second.row_bytes > LARGE_BYTES:
                notice(
                    f"Linked rows lie far apart in {second.name}, so a pass over the links reads it "
                    f"{self.index.second_reads:.0f} times. Put linked rows near each other; `sspch ingest --pairs` "
                    "does so for views with ids."
                )
        corpus = replace(Corpus.of(views, names), links=self, pair_counts=self.index.pair_counts)
        labels = self.labels and Gathered(self.labels, self.index, 0)
        return self.with_labels(corpus, labels, LabelCoding(tuple(classes), 0))

    def with_labels(self, corpus: Corpus, labels: Source | None, coding: LabelCoding | None) -> Corpus:
        if coding is None or labels is None:
            return replace(corpus, coding=coding)
        labels = self._like_the_links(labels)
        return replace(corpus, labels=labels, coding=replace(coding, n_labelled=count_labelled(labels)))

    def _like_the_links(self, source: Source) -> Source:
        """In memory if they are, so that a task is sent only its own rows."""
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
        return self._like_the_links(_RowKeys(self.ids, self.index)) if any(self.ids) else None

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


def item_by_item(corpus: Corpus) -> Corpus:
    """Every item of either view once, unpaired. An item of view 1 has the labels of all that it is linked to."""
    links = corpus.links
    if links is None:
        return corpus
    items = Corpus.of(links.views, corpus.view_names, paired=0)
    items = replace(items, location=corpus.location, column_names=corpus.column_names)
    labels = links.labels and _ItemLabels(links.labels, links.index, links.views[1].shape[0])
    return links.with_labels(items, labels, corpus.coding)


def by_first_view(corpus: Corpus) -> Corpus:
    """For a pass that gives a row for each item of view 0, from all the rows that it is in."""
    if corpus.links is None:
        return corpus
    return replace(corpus, n_rows=corpus.links.views[0].shape[0], by_items=corpus.links.index, ids=corpus.links.ids[0])


def some_links(corpus: Corpus, pairs: np.ndarray) -> Corpus:
    """A row for each of these links, without labels."""
    assert corpus.links is not None
    views = [Gathered(corpus.links.views[v], MemorySource(pairs, "links"), v) for v in VIEWS]
    return replace(Corpus.of(views, corpus.view_names), column_names=corpus.column_names)
