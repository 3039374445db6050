"""Bringing a source's rows to their places among the items. Rows that are in order already stay where they lie."""

from __future__ import annotations

import copy
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Self

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix, Rows, stack
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.running import TaskRunner
from sspch_dist.readers.working_copies import kept_numbers
from sspch_dist.storage.files import filesystem, locations, npy
from sspch_dist.storage.files.requests import at_once
from sspch_dist.storage.rows.sources import Source, SourcePart, gathered, no_rows
from sspch_dist.storage.rows.spans import Span, grouped, split

RUN_BYTES, BUCKET_BYTES = 2**26, 2**25  # what a task sorts at once, and what is read back at once
MOST_RUN_ROWS, MOST_BUCKET_ROWS = 2**20, 2**17
PLACES_AT_ONCE = 2**16
OFFSET = np.dtype("<i8")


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
    """The rows in their own order, with gaps for the items that lack them. `reached` is each stretch's last place."""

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


@dataclass(frozen=True)
class _Run:
    """A file with some of the rows, a record for each bucket of places. It begins with the records' offsets."""

    name: int
    buckets: Span

    def records(self, folder: str, first: int, last: int) -> io.BytesIO:
        path, origin = f"{folder}/{self.name}", self.buckets[0]
        first, last = max(first, origin) - origin, min(last, self.buckets[1]) - origin
        offsets = np.frombuffer(filesystem.read(path, first * OFFSET.itemsize, (last + 1) * OFFSET.itemsize), OFFSET)
        return io.BytesIO(filesystem.read(path, int(offsets[0]), int(offsets[-1])) if offsets[0] < offsets[-1] else b"")


class _Sorted(_Moved):
    """Tasks sort the rows a run at a time. A range of places is then a short read of each run that reaches it."""

    def __init__(self, source: Source, places: Source, n_items: int, runner: TaskRunner, folder: str) -> None:
        super().__init__(source, places, n_items)
        self.in_memory = self.is_array = False
        self.chunk_rows = _power_of_two(min(BUCKET_BYTES / (source.row_bytes + 1), MOST_BUCKET_ROWS))
        self._folder, self.paths = folder, (folder,)
        filesystem.make_folder(folder)
        spans = split(source.shape[0], _power_of_two(min(RUN_BYTES / (source.row_bytes + 1), MOST_RUN_ROWS)))
        parts = [source] * len(spans) if source.in_memory else source.parts(spans)
        runs = list(zip(parts, places.parts(spans), spans, strict=True))
        work = [runs[group] for group in grouped(spans, source.skipped)]
        stage, shared = f"order {os.path.basename(source.name)}", (folder, self.chunk_rows, self.sparse)
        with closing(runner.map(stage, _write_runs, shared, work, writes=True)) as written:
            self._runs = [run for of_task in written for run in of_task]

    def _buckets(self, start: int, stop: int) -> Span:
        return start // self.chunk_rows, -(-stop // self.chunk_rows)

    def _runs_for(self, start: int, stop: int) -> list[_Run]:
        first, last = self._buckets(start, stop)
        return [run for run in self._runs if run.buckets[0] < last and first < run.buckets[1]]

    def rows(self, start: int, stop: int) -> Rows:
        each, buckets = at_once if locations.is_remote(self._folder) else map, self._buckets(start, stop)
        files = each(lambda run: run.records(self._folder, *buckets), self._runs_for(start, stop))
        nothing = np.empty(0, np.int64), no_rows(self.width, self.dtype, self.sparse)
        parts = [nothing, *(record for file in files for record in self._loaded(file))]
        places, index = np.concatenate([places for places, _ in parts]), np.full(stop - start, -1)
        wanted = np.flatnonzero((places >= start) & (places < stop))
        index[places[wanted] - start] = wanted
        return Rows(stack([values for _, values in parts]), index)

    def _loaded(self, file: io.BytesIO) -> Iterator[tuple[np.ndarray, Matrix]]:
        size = len(file.getbuffer())
        while file.tell() < size:
            places, *parts = (npy.read_array(file) for _ in range(4 if self.sparse else 2))
            yield places, sp.csr_array(tuple(parts), (len(places), self.width)) if self.sparse else parts[0]

    def parts(self, spans: Sequence[Span]) -> list[SourcePart]:
        return [self._part()] * len(spans)


def _power_of_two(most: float) -> int:
    return 2 ** int(np.log2(max(1, most)))


def _write_runs(shared: tuple[str, int, bool], runs: Sequence[tuple[Source, Source, Span]]) -> list[_Run]:
    written = (_write_run(*shared, source.rows(*span), places.matrix(*span), span[0]) for source, places, span in runs)
    return list(filter(None, written))


def _write_run(folder: str, bucket_rows: int, sparse: bool, rows: Rows, places: np.ndarray, name: int) -> _Run | None:
    order = np.argsort(places, kind="stable")
    order = order[(places[order] >= 0) & rows.present[order]]
    if not len(order):
        return None
    buckets = places[order] // bucket_rows
    run, records, ends = _Run(name, (int(buckets[0]), int(buckets[-1]) + 1)), io.BytesIO(), [0]
    for members in np.split(order, np.searchsorted(buckets, np.arange(*run.buckets)[1:])):
        if len(members):
            values = sp.csr_array(rows[members].matrix()) if sparse else rows[members].matrix()
            for array in (places[members], *((values.data, values.indices, values.indptr) if sparse else (values,))):
                np.save(records, array, allow_pickle=False)
        ends.append(records.tell())
    offsets = np.array(ends, OFFSET) + len(ends) * OFFSET.itemsize
    filesystem.put(f"{folder}/{name}", [offsets.astype(OFFSET).tobytes(), records.getbuffer()])
    return run
