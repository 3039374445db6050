"""The compiled steps of linking text."""

from __future__ import annotations

import numpy as np

from sspch_dist.core.compiling import compiled
from sspch_dist.method.text.kinds import N_TERMS
from sspch_dist.searching.hamming import EMPTY, ROW_BITS
from sspch_dist.searching.popcount import add_differing_bits

Cells = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # values, terms, each cell's start, each row's first cell


@compiled
def draw(starts: np.ndarray, terms: np.ndarray, values: np.ndarray, waits: np.ndarray, draws: np.ndarray) -> None:
    """A race in each band, in which a term's speed is its squared weight. The winner's low bits are kept."""
    soonest, winners = np.empty(waits.shape[1], np.float32), np.empty(waits.shape[1], np.int32)
    for row in range(len(draws)):
        soonest[:], winners[:] = np.inf, 0
        for i in range(starts[row], starts[row + 1]):
            own, slowness = waits[terms[i] % len(waits)], np.float32(1) / (values[i] * values[i])
            for band in range(len(own)):
                time = own[band] * slowness
                winners[band] = terms[i] if time < soonest[band] else winners[band]
                soonest[band] = min(time, soonest[band])
        for band in range(len(winners)):
            draws[row, band] = winners[band] >> 2


@compiled
def nearest_among(queries: np.ndarray, codes: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """For each query, the smallest distinct keys of its `rows`, in order. The last fills a list that is too short."""
    keys, found = np.empty(rows.shape[1], np.int64), np.full((len(queries), count), EMPTY)
    for q in range(len(queries)):
        for i in range(len(keys)):
            distance = np.uint64(0)
            for w in range(codes.shape[1]):
                distance = add_differing_bits(distance, queries[q, w], codes[rows[q, i], w])
            keys[i] = np.int64(distance) << ROW_BITS | rows[q, i]
        best = found[q]
        for key in keys:
            place = count
            while place and key < best[place - 1]:
                place -= 1
            if place < count and (not place or key != best[place - 1]):
                for later in range(count - 1, place, -1):
                    best[later] = best[later - 1]
                best[place] = key
        for place in range(1, count):
            best[place] = best[place - 1] if best[place] == EMPTY else best[place]
    return found


@compiled
def overlaps(
    own: Cells, columns: np.ndarray, other: Cells, pairs: np.ndarray, dots: np.ndarray, shares: np.ndarray
) -> None:
    """For each own row and other row: the products of each kind of term, and the share of each own cell in both.

    It is quickest where pairs of the same other row stand together.
    """
    (values, terms, starts, firsts), (other_values, other_terms, other_starts, other_firsts) = own, other
    spread, held = np.zeros(N_TERMS, np.float32), range(0)
    for p in range(len(pairs)):
        row, other_row = pairs[p]
        if not p or other_row != pairs[p - 1, 1]:
            for i in held:
                spread[other_terms[i]] = 0
            held = range(
                np.int64(other_starts[other_firsts[other_row]]), np.int64(other_starts[other_firsts[other_row + 1]])
            )
            for i in held:
                spread[other_terms[i]] += other_values[i]
        for cell in range(firsts[row], firsts[row + 1]):
            shared, whole = np.float32(0), np.float32(0)
            for i in range(starts[cell], starts[cell + 1]):
                theirs, square = spread[terms[i]], values[i] * values[i]
                dots[p, terms[i] & 3] += values[i] * theirs
                shared, whole = shared + square * (theirs > 0), whole + square
            if whole:
                shares[p, columns[cell]] = shared / whole
