"""Landmarks that are no training rows: each is a blend of several near ones.

Means of rows lie nearer the centre than rows do, and span fewer directions, which costs wide views dearly. So each
group is turned about its mean, at random. That keeps its mean, its spread and its span.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix
from sspch_dist.core.features.maps import squared_distances

GROUP_ROWS = 8
MOST_WEIGHT = 0.75  # of one row in a landmark
NEAR_COPY = 0.01  # of the usual squared distance; a blend of copies would be the row itself
TURNS_TRIED = 16
SEEDING_ROWS = 64


def blended(views: Sequence[Matrix], count: int) -> list[Matrix]:
    """A blend for each of the first `count` rows, with the same weights in every view. Later rows only fill groups."""
    if not count:
        return [x[:0] for x in views]
    distances = [_relative_distances(x) for x in views]
    are_copies, apart = np.any([each <= NEAR_COPY for each in distances], axis=0), np.sum(distances, axis=0)
    # Whoever could draw the same turns could undo them, so the seed is something that only the true rows tell.
    rng = np.random.default_rng(np.where(are_copies, np.inf, apart)[:SEEDING_ROWS].argmin(axis=1))
    weights, is_taken = np.zeros((count, len(apart))), np.arange(len(apart)) >= count
    for row in range(count):
        if not is_taken[row]:
            members = _group(row, apart, are_copies, is_taken)
            is_new = ~is_taken[members]
            weights[np.ix_(members[is_new], members)] = _turn(len(members), rng)[is_new]
            is_taken[members] = True
    return [(sp.csr_array(weights) @ x).astype(x.dtype) for x in views]


def _relative_distances(x: Matrix) -> np.ndarray:
    """Rounded, so that equal distances stay equal in any arithmetic."""
    distances = squared_distances(x.astype(np.float64), x.astype(np.float64))
    distinct = distances[distances > 1e-9 * distances.max()]
    return np.round(distances / (np.median(distinct) if len(distinct) else 1), 4)


def _group(row: int, apart: np.ndarray, are_copies: np.ndarray, is_taken: np.ndarray) -> np.ndarray:
    """The row and its nearest others, of which no two are copies. Rows that have a landmark already come last."""
    members, is_barred = [row], are_copies[row].copy()
    for other in np.lexsort((apart[row], is_taken)).tolist():
        if not is_barred[other]:
            members.append(other)
            is_barred |= are_copies[other]
        if len(members) == GROUP_ROWS:
            break
    if len(members) == 1 and apart[row].any():  # one view is all copies, and the other must still be hidden
        members.append(int(apart[row].argmax()))
    return np.array(members)


def _turn(size: int, rng: np.random.Generator) -> np.ndarray:
    """Weights that rotate so many rows about their mean."""
    columns = rng.normal(size=(2, TURNS_TRIED, size, size))
    columns[..., 0] = 1
    first, second = np.linalg.qr(columns)[0][..., 1:]  # bases of the weights that add up to nothing
    turn = min(first @ second.mT, key=np.max)
    return 1 / size + turn * min(1, (MOST_WEIGHT - 1 / size) / max(turn.max(), 1e-9))
