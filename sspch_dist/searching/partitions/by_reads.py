"""Searching a store that is not in memory by reading only its chosen partitions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sspch_dist.cluster.runners import runner_for
from sspch_dist.core import progress
from sspch_dist.core.ids import NO_ROWS
from sspch_dist.searching import hamming
from sspch_dist.searching.by_blocks import StoredCodes
from sspch_dist.searching.code_store import Contents
from sspch_dist.searching.partitions.centres import bounds_of
from sspch_dist.searching.partitions.in_memory import QUERIES_AT_ONCE, MarginFor, by_partition
from sspch_dist.searching.partitions.reader import Partitions, Segments

READ_BYTES = 2**24  # that a task holds at once
TASKS_PAY_FROM = 2**24  # comparisons
MOST_PROBES = 2**23  # that are planned at once; a larger batch of queries reads the partitions again for each so many

Found = tuple[np.ndarray, np.ndarray]  # each query's keys, by place, and their codes


class ProbedStore(StoredCodes):
    """A partitioned store, for one search at one recall. The hits' ids are read from the partitions too."""

    def __init__(self, contents: Contents, partitions: Partitions, margin_for: MarginFor) -> None:
        super().__init__(contents)
        self._partitions, self._margin_for = partitions, margin_for
        self._margin: int | None = None
        self._rows_probed, self._codes_read = NO_ROWS, np.empty((0, contents.base.n_bytes), np.uint8)

    def nearest(self, queries: np.ndarray, k: int) -> np.ndarray:
        self._margin = self._margin_for(k)
        return super().nearest(queries, k)

    def within(self, queries: np.ndarray, radius: int) -> np.ndarray:
        self._margin = self._margin_for(None)
        return super().within(queries, radius)

    def _search_base(self, queries: np.ndarray, k: int) -> np.ndarray:
        if self._margin is None:
            return super()._search_base(queries, k)
        with self._partitions.unchanged():
            found = [
                _search(self._partitions, *batch, k) for batch in _batches(self._partitions, queries, k, self._margin)
            ]
        keys, codes = (np.concatenate(parts) for parts in zip(*found, strict=True))
        places, firsts, numbers = np.unique(keys & hamming.ROW_MASK, return_index=True, return_inverse=True)
        rows, ids = self._partitions.items_at(places)
        self._remember(rows, ids)
        self._rows_probed, kept = np.unique(np.concatenate([self._rows_probed, rows]), return_index=True)
        self._codes_read = np.concatenate([self._codes_read, codes.reshape(-1, codes.shape[2])[firsts]])[kept]
        return keys + (rows - places)[numbers.reshape(keys.shape)]

    def _base_codes(self, rows: np.ndarray) -> np.ndarray:
        is_known = np.isin(rows, self._rows_probed)  # the others are from an exact search
        codes = np.empty((len(rows), self._base.n_bytes), np.uint8)
        codes[is_known] = self._codes_read[np.searchsorted(self._rows_probed, rows[is_known])]
        if not is_known.all():
            codes[~is_known] = super()._base_codes(rows[~is_known])
        return codes


def _batches(
    partitions: Partitions, queries: np.ndarray, k: int, margin: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The queries with their probes: all at once, unless those are very many."""
    centres, first, probes = partitions.table.learned.centres.centres, 0, []
    step = max(1, min(QUERIES_AT_ONCE, MOST_PROBES // len(centres)))
    for start in range(0, len(queries), step):
        probes.append(centres.probes(queries[start : start + step], margin, partitions.bounds, k))
        probes[-1][:, 1] += start - first
        if sum(map(len, probes)) >= MOST_PROBES or start + step >= len(queries):
            yield queries[first : start + step], by_partition(np.concatenate(probes))
            first, probes = start + step, []


@dataclass(frozen=True)
class _Plan:
    """Segments, each with the range of `members` that names its queries."""

    segments: Segments
    ranges: np.ndarray  # (segments, 2)
    members: np.ndarray

    @classmethod
    def of(cls, partitions: Partitions, probes: np.ndarray) -> _Plan:
        chosen, counts = np.unique(probes[:, 0], return_counts=True)
        firsts, edges = partitions.first_segments[chosen], bounds_of(counts)
        n_segments = partitions.first_segments[chosen + 1] - firsts
        numbers = np.repeat(firsts - bounds_of(n_segments)[:-1], n_segments) + np.arange(n_segments.sum())
        ranges = np.repeat(np.column_stack([edges[:-1], edges[1:]]), n_segments, axis=0)
        return cls(partitions.segments.take(numbers), ranges, probes[:, 1].astype(np.int64))

    @property
    def sizes(self) -> np.ndarray:
        return self.segments.stops - self.segments.starts

    def split(self, costs: np.ndarray, most: int) -> Iterator[_Plan]:
        """Into parts that each cost about `most`."""
        firsts = np.flatnonzero(np.diff((costs.cumsum() - costs) // most, prepend=-1)).tolist()
        for start, stop in pairwise([*firsts, len(costs)]):
            first, last = self.ranges[start, 0], self.ranges[stop - 1, 1]
            yield _Plan(
                self.segments.take(slice(start, stop)), self.ranges[start:stop] - first, self.members[first:last]
            )


def _search(partitions: Partitions, queries: np.ndarray, probes: np.ndarray, k: int) -> Found:
    plan = _Plan.of(partitions, probes)
    comparisons = plan.sizes * (plan.ranges[:, 1] - plan.ranges[:, 0])
    if comparisons.sum() < TASKS_PAY_FROM:
        return _scan((queries, k), plan)
    runner = runner_for([], [partitions.base.snapshot.location])
    shares = list(plan.split(comparisons, -(-int(comparisons.sum()) // runner.threads)))
    results = runner.map("search", _scan, (queries, k), shares, ahead=1)
    keys, codes = next(results)
    for more_keys, more_codes in results:
        keys, codes = np.hstack([keys, more_keys]), np.hstack([codes, more_codes])
        best = np.argsort(keys, axis=1)[:, :k]
        keys, codes = np.take_along_axis(keys, best, 1), np.take_along_axis(codes, best[:, :, None], 1)
    return keys, codes


def _scan(job: tuple[np.ndarray, int], plan: _Plan) -> Found:
    (queries, k), n_bytes = job, plan.segments.n_bytes
    heaps = np.full((len(queries), k), hamming.EMPTY)
    places_seen, codes_seen = [NO_ROWS], [np.empty((0, n_bytes), np.uint8)]
    for part in plan.split(plan.sizes * n_bytes, READ_BYTES):
        progress.check_stop()
        (codes, bounds), starts = part.segments.read(), part.segments.starts
        table = np.column_stack([bounds[:-1], bounds[1:], starts, starts, part.ranges])
        hamming.visit(queries, codes, hamming.Visits(table, part.members), NO_ROWS, heaps)
        places = heaps & hamming.ROW_MASK
        places_seen.append(np.unique(places[(places >= starts[0]) & (heaps != hamming.EMPTY)]))
        owners = np.searchsorted(starts, places_seen[-1], "right") - 1
        codes_seen.append(codes[bounds[owners] + places_seen[-1] - starts[owners]])
    found_at = np.searchsorted(np.concatenate(places_seen), heaps & hamming.ROW_MASK)
    return heaps, np.concatenate(codes_seen).take(found_at, axis=0, mode="clip")
