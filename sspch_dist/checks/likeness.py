"""Whether two views are alike at all, and how alike each sampled pair is.

These tests look at the raw rows. The landmarks are pairs themselves, so RBF features would make any pairing look
alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core import text
from sspch_dist.core.blocks import VIEWS, Block, Matrix
from sspch_dist.core.linalg import top_eigenpairs
from sspch_dist.core.sample import priority
from sspch_dist.method.inspection import NEIGHBOUR_ROWS, Pairs
from sspch_dist.method.text.terms import word_counts
from sspch_dist.method.usual import Usual

DIRECTIONS, ROWS_PER_DIRECTION, FOLDS = 48, 10, 8
LARGEST_CELL = 4  # in its column's units
NEIGHBOURS, STRANGERS = 3, 8  # on either side; in all
CHANCE = 0.5
KINDRED = 0.04  # a mean cosine

FEWEST_PAIRS, MOST_PAIRS = 40, 1500
FEW, MANY = 6, 32  # few directions find a weak likeness in the main ones; many find one that lies deeper
SHUFFLES = 100
BEYOND_CHANCE = 3.5  # standard deviations
LARGEST_OFFSET, CLEAR_OFFSET = 256, 7  # rows; standard deviations, as there are hundreds of offsets
AS_GOOD = 0.75  # the offsets beside the right one score a half


@dataclass(frozen=True)
class Likeness:
    """For each pair, the share of other rows that fit it worse than its own partner does. Chance gives a half."""

    wide: np.ndarray  # among rows from anywhere
    near: np.ndarray  # among its neighbours, which may be of its class or its article
    close: np.ndarray  # by distance, which is small in a pair whose views both say little
    scores: Sequence[np.ndarray]  # of each view, at unit length

    @classmethod
    def of(cls, pairs: Pairs, usual: Sequence[Usual | None]) -> Likeness:
        n_pairs, rng = len(pairs), np.random.default_rng(0)
        count = min(DIRECTIONS, n_pairs // ROWS_PER_DIRECTION)
        whitened = [_whitened(levelled(pairs.views[v], usual[v]), count, rng) for v in VIEWS]
        scores, folds = list(map(_unit_rows, whitened)), (FOLDS * priority(pairs.rows // NEIGHBOUR_ROWS, 2)).astype(int)
        expected = _expected(scores, folds)
        own = [np.vecdot(expected[v], scores[v]) for v in VIEWS]

        def share_beaten(others: Sequence[np.ndarray]) -> np.ndarray:
            wins, contests = np.zeros(n_pairs), np.zeros(n_pairs)
            for other in others:
                # A photo with five captions has five rows, and any of them would do.
                differs = (scores[0][other, 0] != scores[0][:, 0]) & (scores[1][other, 0] != scores[1][:, 0])
                for v in VIEWS:
                    wins += differs * np.sign(own[v] - np.vecdot(expected[v], scores[v][other]))
                    contests += differs
            return CHANCE + wins / (2 * np.maximum(contests, 1))

        places, steps = np.arange(n_pairs), range(-NEIGHBOURS, NEIGHBOURS + 1)
        neighbours = [np.clip(places + step, 0, n_pairs - 1) for step in steps if step]
        strangers = [rng.permutation(n_pairs) for _ in range(STRANGERS)]
        return cls(share_beaten(strangers), share_beaten(neighbours), _closeness(whitened, folds, rng), scores)

    def distinct_share(self, members: np.ndarray) -> float:
        """The five captions of one photo tell little more than one does."""
        return min(len(np.unique(x[members, 0])) for x in self.scores) / len(members)

    def are_of_one_kind(self, members: np.ndarray) -> bool:
        """Whether the first of these pairs resemble the last in both views, as those of one class do."""
        count = len(members) // 3
        cosines = [x[members[:count]].mean(axis=0) @ x[members[-count:]].mean(axis=0) for x in self.scores]
        return bool(min(cosines) > KINDRED)


def levelled(rows: Matrix, usual: Usual | None) -> Matrix:
    """So that no column, no outlier and no long document outweighs the others."""
    rows = word_counts(rows) if text.is_text(rows) else rows
    if sp.issparse(rows):
        is_used = np.zeros(rows.shape[1], bool)
        is_used[rows.indices] = True
        owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        lengths = np.sqrt(np.bincount(owners, np.square(rows.data, dtype=np.float64), rows.shape[0]))
        cells = (rows.data / np.maximum(lengths, 1e-300)[owners]).astype(np.float32)
        columns = (np.cumsum(is_used, dtype=rows.indices.dtype) - 1)[rows.indices]
        return sp.csr_array((cells, columns, rows.indptr), (rows.shape[0], max(1, int(is_used.sum()))))
    if usual is None or usual.centre is None:
        return np.sign(rows.astype(np.float64) - rows[:1]).astype(np.float32)
    cells = usual.standardised(rows)
    cells = np.clip(cells, -LARGEST_CELL, LARGEST_CELL, out=cells).astype(np.float32, copy=False)
    cells -= cells.mean(axis=0)
    return cells


def _whitened(rows: Matrix, count: int, rng: np.random.Generator) -> np.ndarray:
    """The scores on the main directions, strongest first and at about equal variance, by subspace iteration."""
    scores = rng.standard_normal((rows.shape[0], min(count, rows.shape[1])), np.float32)
    for _ in range(2):
        scores = rows @ (rows.T @ scores)
        scores -= scores.mean(axis=0)
        precise = scores.astype(np.float64)
        variances, axes = top_eigenpairs(precise.T @ precise, count, 1e-11)
        if not len(variances):
            return np.zeros((len(scores), 1), np.float32)
        scores = (precise @ (axes / np.sqrt(variances))).astype(np.float32)
    return scores


def _unit_rows(x: np.ndarray) -> np.ndarray:
    return x / np.maximum(np.sqrt(np.vecdot(x, x)), 1e-30)[:, None]


def _expected(scores: Sequence[np.ndarray], folds: np.ndarray) -> list[np.ndarray]:
    """Each view's scores as the other view predicts them, from the pairs of the other folds."""
    total, expected = scores[0].T @ scores[1], [np.empty_like(x) for x in scores]
    for fold in range(FOLDS):
        members = np.flatnonzero(folds == fold)
        first, second = scores[0][members], scores[1][members]
        cross = total - first.T @ second
        # Cubing the correlations leaves little of those that are noise.
        cross = cross @ cross.T @ cross
        expected[0][members], expected[1][members] = second @ cross.T, first @ cross
    return expected


def _closeness(scores: Sequence[np.ndarray], folds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The share of random pairs that lie farther apart, along the canonical directions of the other folds."""
    total, own, of_strangers = scores[0].T @ scores[1], np.empty(len(folds)), np.empty(len(folds))
    for fold in range(FOLDS):
        members = np.flatnonzero(folds == fold)
        first, second = scores[0][members], scores[1][members]
        left, correlations, right = np.linalg.svd(total - first.T @ second, full_matrices=False)
        first, second = first @ left * correlations**2, second @ right.T * correlations**2
        own[members] = np.square(first - second).sum(axis=1)
        of_strangers[members] = np.square(first - rng.permutation(second)).sum(axis=1)
    return 1 - np.searchsorted(np.sort(of_strangers), own) / len(own)


def main_directions(rows: Matrix, count: int, rng: np.random.Generator) -> np.ndarray:
    """Two views need different random numbers, as some of the start is left in the scores."""
    return _whitened(levelled(rows, None if sp.issparse(rows) else Usual.learn(rows)), count, rng)


def look_random(pairs: Pairs) -> bool:
    """By a permutation test."""
    rng = np.random.default_rng(0)
    first, second = (_summary(view, rng) for view in pairs.shuffled(MOST_PAIRS).views)
    by_chance = [_likeness(first, second[rng.permutation(len(second))]) for _ in range(SHUFFLES)]
    needed = np.mean(by_chance, axis=0) + BEYOND_CHANCE * np.std(by_chance, axis=0)
    return bool((_likeness(first, second) <= needed).all())


def best_offset(block: Block) -> int | None:
    """The k for which view 0's row i goes with view 1's row i + k, in consecutive rows. None if none stands out."""
    if min(view.present.sum() for view in block.views) < FEWEST_PAIRS:
        return None
    changes, rng = [], np.random.default_rng(0)
    for view in block.views:
        # From one row to the next, so that what a whole class or article has in common does not count.
        summary = _summary(view.matrix(), rng).astype(np.float32)
        changes.append(np.zeros((len(block), summary.shape[1]), np.float32))
        changes[-1][view.present] = np.diff(summary, axis=0, prepend=summary[:1])
    reach, (first, second) = min(LARGEST_OFFSET, len(block) // 3), changes
    offsets, twice = np.arange(-reach, reach + 1), np.vstack([second, second])
    found = np.sqrt([_likeness(first, twice[k % len(block) :][: len(block)]) for k in offsets])
    found -= np.median(found, axis=0)
    surprise = (found / np.maximum(1.48 * np.median(np.abs(found), axis=0), 1e-12)).max(axis=1)
    best = int(surprise.argmax())
    if surprise[best] < CLEAR_OFFSET:
        return None
    return 0 if surprise[reach] > AS_GOOD * surprise[best] else int(offsets[best])


def _likeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    squares = np.square(first.T @ second)
    return np.array([squares[:count, :count].sum() for count in (FEW, MANY, None)])


def _summary(rows: Matrix, rng: np.random.Generator) -> np.ndarray:
    """Orthonormal columns: the main directions' ranks, which no outlier sways, and then how far out the first are."""
    scores = main_directions(rows, min(MANY, rows.shape[0] // 4), rng)
    ranks = np.column_stack([np.ones(len(scores)), *(np.searchsorted(np.sort(column), column) for column in scores.T)])
    distances = np.abs(ranks[:, 1 : FEW + 1] - len(ranks) / 2)
    return np.linalg.qr(np.hstack([ranks, distances]))[0][:, 1:]
