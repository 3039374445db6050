"""How wide a margin gives a recall, measured on sample queries whose exact hits are known."""

from __future__ import annotations

from bisect import bisect_left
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
        recalls = [[_recalls(distances[:, first:], gaps[:, first:], k, widest) for k in KS] for first in firsts]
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


def _recalls(distances: np.ndarray, gaps: np.ndarray, k: int, widest: int) -> np.ndarray:
    """At each margin. Any code as near as the k-th counts as found."""
    n_queries, k = len(gaps), min(k, gaps.shape[1])
    queries, places = np.nonzero(distances <= distances[:, k - 1 : k])
    counts = np.bincount(queries * (widest + 1) + gaps[queries, places], minlength=n_queries * (widest + 1))
    found = np.minimum(counts.reshape(n_queries, -1).cumsum(axis=1), k) / k
    at_least = found.mean(axis=0) - found.std(axis=0) / np.sqrt(n_queries) - 1 / n_queries
    return np.maximum.accumulate(at_least)
