"""How wide a margin gives a recall, measured on sample queries whose exact hits are known."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

KS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500, 700, 1000)  # the stored format relies on these
HITS_NEEDED = 1024


@dataclass(frozen=True)
class Calibration:
    recalls: np.ndarray  # (len(KS), margins); each errs low by a standard error and one query

    @classmethod
    def of(cls, distances: np.ndarray, gaps: np.ndarray) -> Calibration:
        """From each query's exact hits, in order: their distances, and the gaps of their partitions.

        A sample query's nearest code may be itself, or a partner that real queries lack. So recall is measured with
        and without that code, and the lower counts.
        """
        widest, firsts = int(gaps.max(initial=0)), range(min(2, gaps.shape[1]))
        recalls = [list(_recalls(distances[:, first:], gaps[:, first:], widest)) for first in firsts]
        return cls(np.min(recalls, axis=0).astype(np.float32))

    def margin(self, k: int, recall: float) -> int | None:
        """None if the sample shows none that gives this recall."""
        above = bisect_left(KS, k)
        if above == len(KS):
            return None
        below = above - (KS[above] > k)
        margin = max(bisect_left(self._rows[above], recall), bisect_left(self._rows[below], recall))
        return margin if margin < len(self._rows[above]) else None

    @cached_property
    def _rows(self) -> list[list[float]]:
        """Each search asks for a margin, and lists answer in a tenth of the time."""
        return self.recalls.tolist()


def _recalls(distances: np.ndarray, gaps: np.ndarray, widest: int) -> Iterator[np.ndarray]:
    """For each of `KS`, at each margin. Any code as near as the k-th counts as found. Each hit is counted once."""
    n_queries, n_hits = gaps.shape
    queries = np.arange(n_queries)[:, None]
    rising = (distances + queries * (int(distances.max()) + 1)).ravel()
    bins = (gaps + queries * (widest + 1)).ravel()
    counts, starts = np.zeros((n_queries, widest + 1), np.int64), queries.ravel() * n_hits
    for k in np.minimum(KS, n_hits):
        stops = np.searchsorted(rising, rising[k - 1 :: n_hits], "right")
        lengths = stops - starts
        new_hits = np.arange(lengths.sum()) + np.repeat(stops - lengths.cumsum(), lengths)
        counts += np.bincount(bins[new_hits], minlength=counts.size).reshape(counts.shape)
        found, starts = np.minimum(counts.cumsum(axis=1), k) / k, stops
        at_least = found.mean(axis=0) - found.std(axis=0) / np.sqrt(n_queries) - 1 / n_queries
        yield np.maximum.accumulate(at_least)
