"""Retrieval scores from counts of items by Hamming distance, with ties in uniformly random order.

`total[q, d]` items lie at distance d from query q, and `relevant[q, d]` of them are relevant. Counts add over
blocks, so the database can be of any size, and the order that it is stored in cannot matter.
"""

from __future__ import annotations

import numpy as np
from scipy.special import digamma

TIE_DRAWS = 32


def _before(counts: np.ndarray) -> np.ndarray:
    return counts.cumsum(axis=1) - counts


def precision_at(total: np.ndarray, relevant: np.ndarray, k: int) -> float:
    taken = np.clip(k - _before(total), 0, total)
    return float(((taken * relevant / np.maximum(total, 1)).sum(axis=1) / np.maximum(taken.sum(axis=1), 1)).mean())


def full_map(total: np.ndarray, relevant: np.ndarray) -> float:
    """The exact expectation of MAP over the whole ranking."""
    ahead, hits_ahead = _before(total), _before(relevant)
    # Given a hit at place j of its tie, the tie's earlier places hold (j − 1) × slope more hits on average.
    slope = (relevant - 1) / np.maximum(total - 1, 1)
    harmonic = digamma(ahead + total + 1.0) - digamma(ahead + 1.0)
    summed = relevant / np.maximum(total, 1) * ((hits_ahead + 1 - slope * (ahead + 1)) * harmonic + slope * total)
    return float((summed.sum(axis=1) / np.maximum(relevant.sum(axis=1), 1)).mean())


def map_at(total: np.ndarray, relevant: np.ndarray, cutoff: int, seed: int) -> float:
    """MAP@R (24). Its divisor depends on the order within ties, so seeded orders are drawn and averaged."""
    rng, queries, ends = np.random.default_rng(seed), np.arange(len(total)), total.cumsum(axis=1)
    hits_through = relevant.cumsum(axis=1)
    hits, summed = np.zeros((TIE_DRAWS, len(total))), np.zeros((TIE_DRAWS, len(total)))
    for place in range(min(cutoff, int(ends[:, -1].min()))):
        tie = (ends <= place).sum(axis=1)
        hit = rng.random(hits.shape) * (ends[queries, tie] - place) < hits_through[queries, tie] - hits
        hits += hit
        summed += hit * hits / (place + 1)
    return float((summed / np.maximum(hits, 1)).mean())


def recall_at(total: np.ndarray, distances: np.ndarray, k: int, partners: np.ndarray | int = 1) -> float:
    """How often any of the `partners[q]` items at `distances[q]` is in the top k."""
    queries = np.arange(len(total))
    tied = total[queries, distances]
    places = np.clip(k - _before(total)[queries, distances], 0, tied)
    missed = np.ones(len(total))
    for place in range(int(places.max())):
        stranger = np.maximum(tied - partners - place, 0) / np.maximum(tied - place, 1)
        missed *= np.where(place < places, stranger, 1)
    return float(1 - missed.mean())


def class_scores(total: np.ndarray, relevant: np.ndarray, cutoff: int, k: int, seed: int) -> dict[str, float]:
    return {
        "map_at_r": map_at(total, relevant, cutoff, seed),
        "map": full_map(total, relevant),
        "precision_at_k": precision_at(total, relevant, k),
    }
