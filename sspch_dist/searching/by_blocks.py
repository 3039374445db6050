"""Searching codes that are not in memory, block by block."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from sspch_dist.cluster import tasks
from sspch_dist.cluster.runners import runner_for
from sspch_dist.cluster.tasks import Outcome, Shared, Task
from sspch_dist.core.ids import NO_ROWS, TEXT, Lookup, as_numbers
from sspch_dist.readers.options import TaskRunner
from sspch_dist.searching import hamming
from sspch_dist.searching.code_base import Base
from sspch_dist.searching.code_store import Contents
from sspch_dist.searching.held import BLOCK_CODES, Held, spare_hits
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.rows.spans import Span, split

MIN_SPAN_CODES = 2**16


class ArrayCodes:
    """A zarr or dask array, whose ids are its row numbers."""

    def __init__(self, source: Source) -> None:
        self._source, self.most_hits = source, source.shape[0]

    def nearest(self, queries: np.ndarray, k: int) -> np.ndarray:
        return nearest_keys(self._source, queries, k)

    def within(self, queries: np.ndarray, radius: int) -> np.ndarray:
        return _within(self._source, queries, radius)

    def ids_at(self, positions: np.ndarray) -> np.ndarray:
        return positions


class StoredCodes:
    """A store, for one search. Only its hits' ids are read, and those that a change has overridden are dropped."""

    def __init__(self, contents: Contents) -> None:
        self._contents, self._base, self._added = contents, contents.base, contents.added
        self.most_hits = self._base.count + self._added.most_hits
        self._rows_read, self._ids_read = NO_ROWS, np.empty(0, np.int64 if self._base.numbered else TEXT)

    def nearest(self, queries: np.ndarray, k: int) -> np.ndarray:
        keys = np.hstack([self._nearest_in_base(queries, k), self._added.nearest(queries, k)])
        keys = np.sort(keys, axis=1)[:, :k]
        return keys[:, keys[0] != hamming.EMPTY]

    def _nearest_in_base(self, queries: np.ndarray, k: int) -> np.ndarray:
        found = np.full((len(queries), k), hamming.EMPTY)
        asked = min(k + spare_hits(k, self._contents.n_changed), self._base.count)
        if not asked:
            return found
        keys = self._search_base(queries, asked)
        keys[self._overridden(keys)] = hamming.EMPTY
        found[:, : min(k, asked)] = np.sort(keys, axis=1)[:, :k]
        short = np.flatnonzero(found[:, -1] == hamming.EMPTY)
        if len(short) and asked < self._base.count:  # their nearest items are gone, so this pass reads the ids too
            gone = self._contents.changed_ids()
            found[short] = _merged(_map(self._base, _search_live, (queries[short], k, gone)), len(short), k)
        return found

    def _search_base(self, queries: np.ndarray, k: int) -> np.ndarray:
        return nearest_keys(self._base, queries, k)

    def within(self, queries: np.ndarray, radius: int) -> np.ndarray:
        hits = _within(self._base, queries, radius)
        return np.concatenate([hits[~self._overridden(hits[:, 1])], self._added.within(queries, radius)])

    def _overridden(self, keys: np.ndarray) -> np.ndarray:
        if not self._contents.log:
            return np.zeros(keys.shape, bool)
        return self._contents.overridden(self._base_ids(hamming.split_keys(keys.ravel())[1])).reshape(keys.shape)

    def _base_ids(self, rows: np.ndarray) -> np.ndarray:
        """An id costs the reading of its chunk, so none is read twice."""
        new = np.setdiff1d(rows, self._rows_read)
        if len(new):
            self._remember(new, self._base.ids_at(new))
        return self._ids_read[np.searchsorted(self._rows_read, rows)]

    def _remember(self, rows: np.ndarray, ids: np.ndarray) -> None:
        self._rows_read, kept = np.unique(np.concatenate([self._rows_read, rows]), return_index=True)
        self._ids_read = np.concatenate([self._ids_read, ids])[kept]

    def _base_codes(self, rows: np.ndarray) -> np.ndarray:
        return self._base.codes.take(rows)

    def codes_at(self, positions: np.ndarray) -> np.ndarray:
        in_base, codes = positions < self._base.n_rows, np.empty((*positions.shape, self._base.n_bytes), np.uint8)
        codes[in_base] = self._base_codes(positions[in_base])
        codes[~in_base] = self._added.codes_at(positions[~in_base])
        return codes

    def ids_at(self, positions: np.ndarray) -> np.ndarray:
        in_base = positions < self._base.n_rows
        of_base = self._added.spelt(self._base_ids(positions[in_base]))
        ids = np.empty(positions.shape, of_base.dtype)
        ids[in_base], ids[~in_base] = of_base, self._added.ids_at(positions[~in_base])
        return ids

    def only(self, wanted: np.ndarray) -> Held:
        unchanged = np.unique(wanted[~self._contents.overridden(wanted)])
        if self._base.has_row_numbers:
            rows = np.sort(as_numbers(unchanged))
            found = [self._base.items_at(rows[(rows >= 0) & (rows < self._base.n_rows)])]
        else:
            named = as_numbers(unchanged) if self._base.numbered else unchanged
            found = list(_map(self._base, _select_span, Lookup(named))) if len(named) else []
        added = self._added.only(wanted).parts[0]
        codes = np.concatenate([*(codes for codes, _ in found), added.codes])
        return Held.of(
            codes, np.concatenate([*(self._added.spelt(ids) for _, ids in found), added.ids.at(slice(None))])
        )


def nearest_keys(database: Base | Source, queries: np.ndarray, k: int, runner: TaskRunner | None = None) -> np.ndarray:
    return _merged(_map(database, _search_span, partial(hamming.top_k, queries, k=k), runner), len(queries), k)


def _merged(of_spans: Iterator[np.ndarray], n_queries: int, k: int) -> np.ndarray:
    keys = np.empty((n_queries, 0), np.int64)
    for heaps in of_spans:
        keys = np.sort(np.hstack([keys, heaps]), axis=1)[:, :k]
    return keys


def _search_live(job: tuple[np.ndarray, int, Lookup], task_input: tuple[Base, Span]) -> np.ndarray:
    (queries, k, gone), (base, span) = job, task_input
    items = ((codes, rows, ~gone.contains(ids)) for codes, rows, ids in base.numbered_items(*span))
    return hamming.top_k(queries, (hamming.CodeBlock(codes[live], rows[live]) for codes, rows, live in items), k)


def _within(database: Base | Source, queries: np.ndarray, radius: int) -> np.ndarray:
    found = [np.empty((0, 2), np.int64)]
    for hits in _map(database, _search_span, partial(hamming.within, queries, radius=radius)):
        found.append(hits)
        hamming.check_hit_count(sum(map(len, found)))
    return np.concatenate(found)


def _map(
    database: Base | Source, task: Task[Shared, Outcome], shared: Shared, runner: TaskRunner | None = None
) -> Iterator[Outcome]:
    """One long span per thread: the k-th best distance tightens as a span goes on, and little is then rescanned."""
    if isinstance(database, Base):
        runner, n_rows, is_graph = runner or runner_for([], [database.snapshot.location]), database.n_rows, False
    else:
        runner, n_rows, is_graph = runner_for([database]), database.shape[0], database.is_graph
    wanted = min(max(MIN_SPAN_CODES, -(-n_rows // runner.threads)), (4 if is_graph else 64) * BLOCK_CODES)
    spans = split(n_rows, -(-wanted // database.chunk_rows) * database.chunk_rows)
    parts = [database] * len(spans) if isinstance(database, Base) else database.parts(spans)
    return runner.map("search", task, shared, tasks.with_spans(parts, spans))


def _search_span(
    kernel: Callable[[hamming.CodeBlocks], np.ndarray], task_input: tuple[Base | Source, Span]
) -> np.ndarray:
    database, (start, stop) = task_input
    if isinstance(database, Base):
        return kernel(hamming.CodeBlock(*block) for block in database.blocks(start, stop))
    step = max(1, BLOCK_CODES // database.chunk_rows) * database.chunk_rows
    firsts = range(start, stop, step)
    return kernel(hamming.CodeBlock(database.matrix(first, min(first + step, stop)), first) for first in firsts)


def _select_span(wanted: Lookup, task_input: tuple[Base, Span]) -> tuple[np.ndarray, np.ndarray]:
    base, span = task_input
    found = [(codes[mask], ids[mask]) for codes, ids in base.items(*span) for mask in [wanted.contains(ids)]]
    return np.concatenate([codes for codes, _ in found]), np.concatenate([ids for _, ids in found])
