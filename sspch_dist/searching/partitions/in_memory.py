"""Searching the chosen partitions of codes that are in memory."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from sspch_dist.core.compiling import compiled
from sspch_dist.core.ids import NO_ROWS
from sspch_dist.searching import hamming
from sspch_dist.searching.held import Held, spare_hits
from sspch_dist.searching.partitions.centres import PARTITION, Centres, bounds_of, list_probes
from sspch_dist.searching.popcount import Words, visit_in_place

QUERIES_AT_ONCE = 2**13
THREADS_PAY_FROM = 2**19  # comparisons with centres

MarginFor = Callable[[int | None], int | None]  # from k, if there is one; None asks for an exact search


def by_partition(probes: np.ndarray) -> np.ndarray:
    """So that a partition is fetched once for all its queries."""
    return probes.take(np.argsort(probes[:, 0].astype(PARTITION), kind="stable"), axis=0)


@compiled
def _visits(probes: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `hamming.Visits`: a visit for each run of probes of one partition."""
    table, members = np.empty((len(probes), hamming.VISIT_FIELDS), np.int64), np.empty(len(probes), np.int64)
    n_visits = 0
    for i in range(len(probes)):
        partition, members[i] = probes[i, 0], probes[i, 1]
        if i == 0 or partition != probes[i - 1, 0]:
            start = bounds[partition]
            table[n_visits] = start, bounds[partition + 1], start, start, i, i
            n_visits += 1
        table[n_visits - 1, -1] += 1
    return table[:n_visits], members


@compiled
def _scan_in_place(
    queries: np.ndarray,
    planes: np.ndarray,
    offsets: np.ndarray,
    shape: Words,
    margin: int,
    bounds: np.ndarray,
    fewest: int,
    codes: np.ndarray,
    rows: np.ndarray,
    k: int,
) -> np.ndarray:
    """The steps of a scan in one call, since for one query the calls would cost more than the steps."""
    heaps = np.full((len(queries), k), hamming.EMPTY)
    table, members = _visits(list_probes(queries, planes, offsets, shape, margin, bounds, fewest), bounds)
    visit_in_place(queries, codes, rows[:0], rows[:0], table, members, shape, heaps)
    _renumber(heaps, rows)
    return heaps


@compiled
def _renumber(keys: np.ndarray, rows: np.ndarray) -> None:
    """From places to rows."""
    for q in range(len(keys)):
        for j in range(keys.shape[1]):
            place = keys[q, j] & hamming.ROW_MASK
            keys[q, j] += rows[place] - place


class Partitioned:
    """Codes in the order of their partitions. A code's place is its number in that order.

    `bounds` are the places at which the partitions begin, and `rows` the codes' positions in the original order.
    """

    def __init__(self, centres: Centres, bounds: np.ndarray, codes: np.ndarray, rows: np.ndarray) -> None:
        self.centres, self.bounds, self.rows = centres, bounds, rows
        self._words = hamming.words(codes)  # padded now, and not in each search

    @classmethod
    def of(cls, centres: Centres, codes: np.ndarray, partitions: np.ndarray) -> Partitioned:
        rows = np.argsort(partitions, kind="stable")
        return cls(centres, bounds_of(np.bincount(partitions, minlength=len(centres))), codes.take(rows, axis=0), rows)

    def nearest(self, queries: np.ndarray, k: int, margin: int) -> np.ndarray:
        """Each query's k smallest keys within the margin, in order."""
        if len(queries) <= hamming.FEW_QUERIES:
            planes, offsets, shape = self.centres.operands
            words, fewest = hamming.words(queries), min(k, len(self.rows))
            keys = _scan_in_place(words, planes, offsets, shape, margin, self.bounds, fewest, self._words, self.rows, k)
        else:
            probes = by_partition(self.centres.probes(queries, margin, self.bounds, k))
            keys, visits = np.full((len(queries), k), hamming.EMPTY), hamming.Visits(*_visits(probes, self.bounds))
            hamming.visit(queries, self._words.view(np.uint8), visits, NO_ROWS, keys)
            _renumber(keys, self.rows)
        keys.sort()
        return keys


class HeldPartitions(Held):
    """Codes whose first part is also partitioned. What was added since is searched whole."""

    _margin_for: MarginFor

    def __init__(self, held: Held, partitioned: Partitioned) -> None:
        super().__init__(held.parts, held.numbered, held.threads)
        base, *added = held.parts
        self._partitioned, self._dead, self._base = partitioned, base.dead, Held([base], held.numbered, held.threads)
        self._added = Held(added, held.numbered, held.threads, first=len(base.codes)) if added else None

    def at(self, margin_for: MarginFor) -> HeldPartitions:
        """For a search at one recall."""
        probed = object.__new__(HeldPartitions)  # `copy` is slow beside a single query
        vars(probed).update(vars(self), _margin_for=margin_for)
        return probed

    def within(self, queries: np.ndarray, radius: int) -> np.ndarray:
        self._margin_for(None)
        return super().within(queries, radius)

    def nearest(self, queries: np.ndarray, k: int) -> np.ndarray:
        margin = self._margin_for(k)
        if margin is None or k >= self._base.most_hits:
            return super().nearest(queries, k)
        if len(self._dead):
            keys = self._live(self._nearest_in_base(queries, k + spare_hits(k, len(self._dead)), margin), queries, k)
        else:
            keys = self._nearest_in_base(queries, k, margin)
        return keys if self._added is None else np.sort(np.hstack([keys, self._added.nearest(queries, k)]))[:, :k]

    def _live(self, keys: np.ndarray, queries: np.ndarray, k: int) -> np.ndarray:
        """Where most of a query's nearest codes are gone, its margin tells nothing, so it gets an exact search."""
        rows = keys & hamming.ROW_MASK
        keys[self._dead.take(np.searchsorted(self._dead, rows), mode="clip") == rows] = hamming.EMPTY
        keys = np.sort(keys, axis=1)[:, :k]
        if len(short := np.flatnonzero(keys[:, -1] == hamming.EMPTY)):
            keys[short] = self._base.nearest(queries[short], k)
        return keys

    def _nearest_in_base(self, queries: np.ndarray, k: int, margin: int) -> np.ndarray:
        if len(queries) * len(self._partitioned.bounds) < THREADS_PAY_FROM:
            return self._partitioned.nearest(queries, k, margin)
        nearest = partial(self._partitioned.nearest, k=k, margin=margin)
        threads = self.threads
        shares = np.array_split(queries, threads * -(-len(queries) // (threads * QUERIES_AT_ONCE)))
        with ThreadPoolExecutor(threads, "sspch") as pool:
            return np.concatenate(list(pool.map(nearest, shares)))
