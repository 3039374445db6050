"""Whether two views are alike at all: as they are paired, or with one of them moved by some rows.

Both tests look at the raw rows. The landmarks are pairs themselves, so RBF features would make any pairing look alike.
"""

from __future__ import annotations

import numpy as np

from sspch_dist.core.blocks import Block, Matrix
from sspch_dist.core.checks.inspection import Pairs
from sspch_dist.core.checks.probe import main_directions

FEWEST_PAIRS, MOST_PAIRS = 40, 1500
FEW, MANY = 6, 32  # few directions find a weak likeness in the main ones; many find one that lies deeper
SHUFFLES = 100
BEYOND_CHANCE = 3.5  # standard deviations
LARGEST_OFFSET, CLEAR_OFFSET = 256, 7  # rows; standard deviations, as there are hundreds of offsets
AS_GOOD = 0.75  # the offsets beside the right one score a half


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
