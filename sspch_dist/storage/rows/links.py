"""Many-to-many pairs. Each view keeps its items once, and a pass sees a row for each link."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Rows, stack
from sspch_dist.core.ledger import keys_of
from sspch_dist.errors import SspchError, notice
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.labels import LabelCoding
from sspch_dist.storage.rows.sources import DaskSource, MemorySource, Source, SourcePart, Span

RUN_ROWS = 4096
MANY_READS, LARGE_BYTES = 4, 2**28


class Gathered(Source):
    """Row i is row `index[i]` of another source, or absent where that is -1."""

    def __init__(self, source: Source, index: np.ndarray, first: int = 0) -> None:
        self._source, self._index, self._first = source, index, first
        self.name, self.shape, self.dtype = source.name, (len(index), source.width), source.dtype
        self.sparse, self.density, self.chunk_rows = source.sparse, source.density, source.chunk_rows
        self.in_memory, self.is_array, self.is_graph = source.in_memory, source.is_array, source.is_graph
        self.paths, self.origins = source.paths, source.origins
        self.take_provenance(source)

    def rows(self, start: int, stop: int) -> Rows:
        wanted, index = self._wanted(start, stop)
        if not len(wanted):
            empty = sp.csr_array((0, self.width), dtype=self.dtype)
            return Rows(empty if self.sparse else empty.toarray(), index)
        found = self._source.take(wanted)
        return Rows(found.values, np.where(index >= 0, found.index[index], -1))

    def parts(self, spans: Sequence[Span]) -> list[SourcePart]:
        return [self._part(start, stop) for start, stop in spans]

    def _part(self, start: int, stop: int) -> SourcePart:
        if isinstance(self._source, DaskSource):
            import dask

            wanted, index = self._wanted(start, stop)
            rows = dask.delayed(MemorySource)(self._source.array[wanted], f"the linked rows of {self.name}")
            return dask.delayed(Gathered)(rows, index, start)
        part = copy.copy(self)
        part._index, part._first = self._index[start:stop], start
        return part

    def _wanted(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The source's rows that a range needs, in order, and each row's place among them."""
        index = self._index[start - self._first : stop - self._first]
        wanted = np.unique(index[index >= 0])
        return wanted, np.where(index >= 0, np.searchsorted(wanted, index), -1)

    def reads(self) -> float:
        """How many times over a pass reads the source."""
        present = np.flatnonzero(self._index >= 0)
        chunk_rows = self._source.chunk_rows
        n_chunks = -(-self._source.shape[0] // chunk_rows)
        visits = np.unique(present // max(RUN_ROWS, chunk_rows) * n_chunks + self._index[present] // chunk_rows)
        return len(visits) / max(n_chunks, 1)


def checked_pairs(pairs: object, views: Sequence[Source]) -> np.ndarray:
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
    return np.column_stack(np.divmod(keys, width))


@dataclass(frozen=True)
class Links:
    """The links and the labels are in memory; the views and the ids are wherever they are kept."""

    pairs: np.ndarray  # as `checked_pairs` gives them
    views: tuple[Source, ...]
    labels: sp.csr_array  # a row for each item of view 0
    ids: tuple[Source | None, ...]
    origins: tuple[str, ...] = ()  # the files that the links and the labels were read from

    def corpus(self, names: Sequence[str], classes: Sequence[str]) -> Corpus:
        """What training sees: a row for each link, and one for each item that has none."""
        index = self.row_index()
        views = [Gathered(self.views[v], index[:, v]) for v in VIEWS]
        for view, source in zip(views, self.views, strict=True):
            reads = 0 if source.in_memory else view.reads()
            if reads > MANY_READS:
                view.chunk_rows = max(view.chunk_rows, RUN_ROWS)  # a shorter run would read as many chunks
                if source.shape[0] * source.row_bytes > LARGE_BYTES:
                    notice(
                        f"Linked rows lie far apart in {source.name}, so a pass over the links reads it {reads:.0f} "
                        "times. Put linked rows near each other; `sspch ingest --pairs` does so for views with ids."
                    )
        no_label = sp.csr_array((1, len(classes)), dtype=bool)  # for the index -1
        labels = stack([self.labels, no_label])[index[:, 0]]
        linked = (index >= 0).all(axis=1)
        edges = np.r_[np.arange(0, len(index), 256), len(index)]
        census = edges, np.r_[0, np.cumsum(linked)][edges]
        corpus = replace(Corpus.of(views, names), links=self, pair_census=census)
        return _with_labels(corpus, labels, LabelCoding(tuple(classes), 0))

    def row_index(self) -> np.ndarray:
        """Each row's item in each view, or -1: in the order of view 0, and then view 1's items without a link."""
        lone = [np.setdiff1d(np.arange(self.views[v].shape[0]), self.pairs[:, v]) for v in VIEWS]
        index = np.vstack([self.pairs, np.column_stack([lone[0], np.full(len(lone[0]), -1)])])
        index = index[np.argsort(index[:, 0], kind="stable")]
        return np.vstack([index, np.column_stack([np.full(len(lone[1]), -1), lone[1]])])

    def row_ids(self, start: int, stop: int) -> np.ndarray:
        """The ids of some rows' items, as text, a column for each view; empty where a row has none."""
        index = self.row_index()[start:stop]
        names = np.full(index.shape, "", np.dtypes.StringDType())
        for v, ids in enumerate(self.ids):
            items = index[index[:, v] >= 0, v]
            names[index[:, v] >= 0, v] = ids.matrix(0, ids.shape[0])[items] if ids else items
        return names

    def row_keys(self) -> Source | None:
        """Each row's key in a model's ledger, from the ids of both its items."""
        index = self.row_index()
        keys = np.zeros(len(index), np.uint64)
        for v, ids in enumerate(self.ids):
            if ids is not None:
                starts = range(0, ids.shape[0], VECTOR_CHUNK)
                parts = [keys_of(ids.matrix(start, min(start + VECTOR_CHUNK, ids.shape[0]))) for start in starts]
                of_items = np.concatenate([*parts, np.zeros(1, np.uint64)])  # the last is for the index -1
                keys += of_items[index[:, v]] * np.uint64(2 * v + 1)  # so that a link's direction counts
        return MemorySource(keys, "keys") if any(self.ids) else None

    def identity(self) -> object:
        identities = [source.identity() for source in (*self.views, *filter(None, self.ids))]
        digest = hashlib.sha256(b"".join(a.tobytes() for a in (self.pairs, self.labels.indptr, self.labels.indices)))
        return None if None in identities else [identities, digest.hexdigest()]


def _with_labels(corpus: Corpus, labels: sp.csr_array, coding: LabelCoding | None) -> Corpus:
    if coding is None:
        return corpus
    coding = replace(coding, n_labelled=int(np.count_nonzero(np.diff(labels.indptr))))
    return replace(corpus, labels=MemorySource(labels, "labels") if labels.shape[1] else None, coding=coding)


def item_by_item(corpus: Corpus) -> Corpus:
    """Every item of either view once, unpaired. An item of view 1 has the labels of all that it is linked to."""
    links = corpus.links
    if links is None:
        return corpus
    shape = links.views[1].shape[0], links.views[0].shape[0]
    partners = sp.csr_array((np.ones(len(links.pairs), bool), tuple(links.pairs.T[::-1])), shape=shape)
    items = replace(Corpus.of(links.views, corpus.view_names, paired=0), location=corpus.location)
    items = replace(items, column_names=corpus.column_names)
    return _with_labels(items, stack([links.labels, (partners @ links.labels).sorted_indices()]), corpus.coding)


def by_first_view(corpus: Corpus) -> Corpus:
    """For a pass that gives a row for each item of view 0, from all the rows that it is in."""
    if corpus.links is None:
        return corpus
    n_items, owners = corpus.links.views[0].shape[0], corpus.links.row_index()[:, 0]
    starts = np.searchsorted(owners[owners >= 0], np.arange(n_items + 1))
    return replace(corpus, n_rows=n_items, item_starts=starts, ids=corpus.links.ids[0])


def some_links(corpus: Corpus, pairs: np.ndarray) -> Corpus:
    """A row for each of these links, without labels."""
    assert corpus.links is not None
    views = [Gathered(corpus.links.views[v], pairs[:, v]) for v in VIEWS]
    return replace(Corpus.of(views, corpus.view_names), column_names=corpus.column_names)
