"""Bringing a source's rows to their places among the items. Rows that are in order already stay where they lie."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Sequence
from contextlib import closing
from functools import partial
from typing import Self

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix, Rows, stack
from sspch_dist.core.ids import NO_ROWS
from sspch_dist.readers.options import ReadOptions, TaskRunner
from sspch_dist.readers.working_copies import kept_numbers
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.sorted_runs import Run, Sort
from sspch_dist.storage.rows.sources import Source, SourcePart, gathered, no_rows
from sspch_dist.storage.rows.spans import Span, grouped, split

RUN_BYTES, BUCKET_BYTES = 2**26, 2**25  # what a task sorts at once, and what is read back at once
MOST_RUN_ROWS, MOST_BUCKET_ROWS = 2**20, 2**17
PLACES_AT_ONCE = 2**16


def moved(source: Source, batches: Iterable[np.ndarray], n_items: int, options: ReadOptions) -> Source:
    """`batches` have each row's place, or -1 if it is left out."""
    runner = options.runner_with_scratch(source)
    places, reached, n_placed = kept_numbers(batches, options.scratch_for(runner)), [-1], 0
    for span in split(places.shape[0], PLACES_AT_ONCE):
        batch = places.matrix(*span)
        rising = np.r_[reached[-1], batch[batch >= 0]]
        if (np.diff(rising) <= 0).any():
            return _Sorted(source, places, n_items, runner, options.scratch_for(runner))
        reached.append(rising[-1])
        n_placed += len(rising) - 1
    return source if n_placed == n_items == source.shape[0] else _Spread(source, places, np.array(reached[1:]), n_items)


def places_of(source: Source) -> Source | None:
    """Where each row of a result of `moved` went; None if all stayed."""
    return source.places if isinstance(source, _Moved) else None


class _Moved(Source):
    def __init__(self, source: Source, places: Source, n_items: int) -> None:
        self._stand_for(source)
        self._unmoved, self._order, self.places = source, places.digest, places
        self.shape, self.origins, self.seams = (n_items, source.width), source.origins or source.paths, None

    def matrix(self, start: int, stop: int) -> Matrix:
        return self.rows(start, stop).spread()

    def identity(self) -> object:
        identity = self._unmoved.identity()
        return identity and [identity, self._order]

    def _part(self) -> Self:
        part = copy.copy(self)
        part.paths, part.origins, part.pins, part.seams = (), (), (), None
        del part._unmoved, part.places
        return part


class _Spread(_Moved):
    """The rows in their own order, with gaps for the items that lack them. `reached` is each batch's last place."""

    def __init__(self, source: Source, places: Source, reached: np.ndarray, n_items: int) -> None:
        super().__init__(source, places, n_items)
        self._source, self._places, self._reached, self._n_rows = source, places, reached, source.shape[0]
        self.paths = (*places.paths, *source.paths)
        if source.seams is not None:
            self.seams = np.maximum.accumulate(np.r_[0, places.entries(source.seams[1:])])

    def _rows_for(self, start: int, stop: int) -> Span:
        first, last = np.searchsorted(self._reached, [start, stop - 1]) * PLACES_AT_ONCE
        return min(int(first), self._n_rows), min(int(last) + PLACES_AT_ONCE, self._n_rows)

    def rows(self, start: int, stop: int) -> Rows:
        span, items = self._rows_for(start, stop), np.full(stop - start, -1)
        places = self._places.matrix(*span)
        inside = np.flatnonzero((places >= start) & (places < stop))
        items[places[inside] - start] = span[0] + inside
        return gathered(self._source, items)

    def parts(self, spans: Sequence[Span]) -> list[SourcePart]:
        parts, own_rows = [self._part() for _ in spans], [self._rows_for(*span) for span in spans]
        if not self.in_memory:  # or else the parts would overlap, and copy it
            for part, source, places in zip(
                parts, self._source.parts(own_rows), self._places.parts(own_rows), strict=True
            ):
                part._source, part._places = source, places
        return list(parts)


class _Sorted(_Moved):
    """The rows in another order than their own."""

    def __init__(self, source: Source, places: Source, n_items: int, runner: TaskRunner, folder: str) -> None:
        super().__init__(source, places, n_items)
        self.in_memory = self.is_array = False
        self.chunk_rows = _power_of_two(min(BUCKET_BYTES / (source.row_bytes + 1), MOST_BUCKET_ROWS))
        self._sort, self.paths = Sort(folder, self.chunk_rows, n_arrays=3 if self.sparse else 1), (folder,)
        filesystem.make_folder(folder)
        spans = split(source.shape[0], _power_of_two(min(RUN_BYTES / (source.row_bytes + 1), MOST_RUN_ROWS)))
        parts = [source] * len(spans) if source.in_memory else source.parts(spans)
        runs = list(zip(parts, places.parts(spans), spans, strict=True))
        work = [runs[group] for group in grouped(spans, source.skipped)]
        stage, shared = f"order {os.path.basename(source.name)}", (self._sort, self.sparse)
        with closing(runner.map(stage, _write_runs, shared, work, writes=True)) as written:
            self._runs = [run for of_task in written for run in of_task]

    def rows(self, start: int, stop: int) -> Rows:
        places, values = [NO_ROWS], [no_rows(self.width, self.dtype, self.sparse)]
        for own_places, *arrays in self._sort.read(self._runs, start, stop):
            places.append(own_places)
            values.append(sp.csr_array(tuple(arrays), (len(own_places), self.width)) if self.sparse else arrays[0])
        found, index = np.concatenate(places), np.full(stop - start, -1)
        wanted = np.flatnonzero((found >= start) & (found < stop))
        index[found[wanted] - start] = wanted
        return Rows(stack(values), index)

    def parts(self, spans: Sequence[Span]) -> list[SourcePart]:
        return [self._part()] * len(spans)


def _power_of_two(most: float) -> int:
    return 2 ** int(np.log2(max(1, most)))


def _write_runs(shared: tuple[Sort, bool], runs: Sequence[tuple[Source, Source, Span]]) -> list[Run]:
    (sort, sparse), written = shared, []
    for source, places, span in runs:
        rows = source.rows(*span)
        written.append(
            sort.write(span[0], np.where(rows.present, places.matrix(*span), -1), partial(_arrays, rows, sparse))
        )
    return list(filter(None, written))


def _arrays(rows: Rows, sparse: bool, members: np.ndarray) -> tuple[np.ndarray, ...]:
    if not sparse:
        return (rows[members].matrix(),)
    values = sp.csr_array(rows[members].matrix())
    return values.data, values.indices, values.indptr
