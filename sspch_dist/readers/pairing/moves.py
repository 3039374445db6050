"""Bringing a source's rows to their places among the items. Rows that are in order already stay where they lie."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Self

import numpy as np

from sspch_dist.core.blocks import Matrix, Rows
from sspch_dist.readers.options import ReadOptions, TaskRunner
from sspch_dist.readers.working_copies import kept_numbers
from sspch_dist.storage.files import filesystem, sorted_runs
from sspch_dist.storage.files.sorted_runs import Sort
from sspch_dist.storage.rows.sources import Source, SourcePart, gathered, no_rows
from sspch_dist.storage.rows.spans import Span, grouped, split

BUCKET_BYTES = 2**25  # what is read back at once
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
            return _Sorted(source, places, n_items, runner, options)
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

    def __init__(self, source: Source, places: Source, n_items: int, runner: TaskRunner, options: ReadOptions) -> None:
        super().__init__(source, places, n_items)
        self.in_memory = self.is_array = False
        self.chunk_rows = _power_of_two(min(BUCKET_BYTES / (source.row_bytes + 1), MOST_BUCKET_ROWS))
        run_rows = _power_of_two(min(sorted_runs.RUN_BYTES / (source.row_bytes + 1), MOST_RUN_ROWS))
        spans = split(source.shape[0], run_rows)
        identity = self.identity() if len(spans) > 1 else None
        kept = (
            options.kept_scratch(runner, [identity, str(self.dtype), self.chunk_rows, run_rows]) if identity else None
        )
        sort = Sort(kept or options.scratch_for(runner), self.chunk_rows, resumes=kept is not None)
        self.paths = (sort.folder,)
        filesystem.make_folder(sort.folder)
        parts = [source] * len(spans) if source.in_memory else source.parts(spans)
        runs = list(zip(parts, places.parts(spans), spans, strict=True))
        work = [runs[group] for group in grouped(spans, source.skipped)]
        run_tasks = partial(runner.map, f"order {os.path.basename(source.name)}", writes=True)
        self._sorted = sort.finished(run_tasks(_write_runs, sort, work), run_tasks)

    def rows(self, start: int, stop: int) -> Rows:
        reaching, index = self._sorted.reaching(start, stop), np.full(stop - start, -1)
        if not len(reaching):
            return Rows(no_rows(self.width, self.dtype, self.sparse), index)
        places, values = reaching.read()
        wanted = np.flatnonzero((places >= start) & (places < stop))
        index[places[wanted] - start] = wanted
        return Rows(values, index)

    def parts(self, spans: Sequence[Span]) -> list[SourcePart]:
        parts = [self._part() for _ in spans]
        for part, span in zip(parts, spans, strict=True):
            part._sorted = self._sorted.reaching(*span)
        return list(parts)


def _power_of_two(most: float) -> int:
    return 2 ** int(np.log2(max(1, most)))


def _write_runs(sort: Sort, runs: Sequence[tuple[Source, Source, Span]]) -> np.ndarray:
    def pieces_of(source: Source, places: Source, span: Span) -> np.ndarray:
        if (pieces := sort.written(span[0])) is not None:
            return pieces
        rows = source.rows(*span)
        return sort.write(span[0], places.matrix(*span)[rows.present], [rows.matrix()])

    return np.concatenate([pieces_of(*run) for run in runs])
