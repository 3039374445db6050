"""Whether the pairs are more alike than random rows: a permutation test on each view's main directions.

It looks at the raw rows. The landmarks are pairs themselves, so RBF features would make any pairing look alike.
"""

from __future__ import annotations

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block, Matrix
from sspch_dist.core.linalg import top_eigenpairs
from sspch_dist.errors import notice

FEWEST_PAIRS, MOST_PAIRS = 40, 1500
ENOUGH_PAIRS = 400  # for the weak likeness of some real corpora to show
FEW, MANY = 6, 32  # few directions find a weak likeness in the main ones; many find one that lies deeper
SHUFFLES = 40
BEYOND_CHANCE = 4.5  # standard deviations


def check_pairing(sample: Block, seed: int) -> None:
    if pairs_look_random(sample, seed):
        doubt = " With so few pairs, a weak likeness may not show." if sample.paired.sum() < ENOUGH_PAIRS else ""
        notice(
            "The pairs are no more alike than random rows, so the views may be in different orders. "
            f"Check that row i of each is the same item, or join them on ids (--id-column).{doubt}"
        )


def pairs_look_random(sample: Block, seed: int) -> bool:
    pairs = np.flatnonzero(sample.paired)[:MOST_PAIRS]
    if len(pairs) < FEWEST_PAIRS:
        return False
    rng = np.random.default_rng(seed)
    first, second = (_summary(sample.views[v][pairs].matrix(), rng) for v in VIEWS)
    if not first.size or not second.size:
        return False

    def likeness(order: np.ndarray) -> list[float]:
        squares = np.square(first.T @ second[order])
        return [squares[:count, :count].sum() for count in (FEW, MANY, None)]

    by_chance = [likeness(rng.permutation(len(pairs))) for _ in range(SHUFFLES)]
    needed = np.mean(by_chance, axis=0) + BEYOND_CHANCE * np.std(by_chance, axis=0)
    return bool((likeness(np.arange(len(pairs))) <= needed).all())


def _summary(rows: Matrix, rng: np.random.Generator) -> np.ndarray:
    """Orthonormal columns: the main directions' ranks, which no outlier sways, and then how far out the first are."""
    scores = _main_directions(_levelled(rows), rng)
    ranks = np.column_stack([np.ones(len(scores)), *(np.searchsorted(np.sort(column), column) for column in scores.T)])
    distances = np.abs(ranks[:, 1 : FEW + 1] - len(ranks) / 2)
    return np.linalg.qr(np.hstack([ranks, distances]))[0][:, 1:]


def _levelled(rows: Matrix) -> Matrix:
    """So that no column, or no long document, outweighs the others."""
    rows = rows.astype(np.float64)
    if sp.issparse(rows):
        rows = sp.csr_array(rows)[:, np.unique(rows.indices)]
        return sp.diags_array(1 / np.sqrt(np.maximum(rows.power(2).sum(axis=1), 1e-300))) @ rows
    rows = rows[:, np.ptp(rows, axis=0) > 0]
    rows -= rows.mean(axis=0)
    return rows / np.abs(rows).max(axis=0)


def _main_directions(rows: Matrix, rng: np.random.Generator) -> np.ndarray:
    """Their scores, strongest first, by subspace iteration."""
    scores = rng.standard_normal((rows.shape[0], min(MANY, rows.shape[0] // 4, rows.shape[1])))
    for _ in range(2):
        scores = rows @ (rows.T @ np.linalg.qr(scores)[0])
        scores -= scores.mean(axis=0)
    return scores @ top_eigenpairs(scores.T @ scores, MANY, 1e-14)[1] if scores.size else scores
