"""Many-to-many pairs. Each view keeps its items once, and a pass sees a row for each link."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix, Rows
from sspch_dist.core.seen_items import keys_of
from sspch_dist.errors import SspchError
from sspch_dist.storage.rows.link_index import LinkIndex
from sspch_dist.storage.rows.sources import DaskSource, MemorySource, Source, SourcePart, gathered
from sspch_dist.storage.rows.spans import Span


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
