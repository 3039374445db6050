"""Ordering a shortlist by the query's unquantised values: a bit counts for as much as the query is sure of it."""

from __future__ import annotations

import numpy as np

from sspch_dist.core.compiling import compiled

SHORTEST, PER_HIT = 100, 2


def shortlist_size(k: int) -> int:
    return max(SHORTEST, PER_HIT * k)


def scores(values: np.ndarray, query_of: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each code, the sum of its query's values over the bits that it has set. Higher is nearer."""
    return _sums(np.ascontiguousarray(values, np.float64), np.ascontiguousarray(query_of), np.ascontiguousarray(codes))


def shortlist_scores(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`codes` is (queries, shortlist, bytes)."""
    query_of = np.repeat(np.arange(len(codes)), codes.shape[1])
    return scores(values, query_of, codes.reshape(-1, codes.shape[2])).reshape(codes.shape[:2])


@compiled
def _sums(values: np.ndarray, query_of: np.ndarray, codes: np.ndarray) -> np.ndarray:
    sums = np.zeros(len(codes))
    for i in range(len(codes)):
        weights, total = values[query_of[i]], 0.0
        for bit in range(len(weights)):
            total += weights[bit] * ((codes[i, bit >> 3] >> (bit & 7)) & 1)
        sums[i] = total
    return sums
