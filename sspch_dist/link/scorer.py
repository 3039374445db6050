"""One score from a candidate's signals, by a logistic regression that needs no known pair. See docs/linking.md."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from sspch_dist.core.blocks import VIEWS
from sspch_dist.method import tuning

UNKNOWN = -1  # a verdict, beside 0 and 1
NEWTON_STEPS, SMALL_STEP = 25, 1e-4


@dataclass(frozen=True)
class Scorer:
    weights: np.ndarray
    neutral: np.ndarray  # what stands for a signal that is NaN: halfway between a right link's and a wrong one's

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        return (np.where(np.isnan(signals), self.neutral, signals) @ self.weights).astype(np.float32)


@dataclass(frozen=True)
class Examples:
    """Some likely links, and every other candidate of their rows."""

    pairs: np.ndarray  # (p, 2)
    signals: np.ndarray  # (p, s), of which the first is the cosine by which they were found
    is_likely: np.ndarray
    verdicts: np.ndarray


def learn_scorer(examples: Examples, single_views: Sequence[int]) -> Scorer:
    """The surer half of the likely links are taken as right, and their rivals as wrong.

    A row of the `single_views` has one partner at most.
    """
    n_signals = examples.signals.shape[1]
    scorer = Scorer(np.eye(n_signals)[0], np.zeros(n_signals))
    is_judged = examples.verdicts != UNKNOWN
    for _ in range(tuning.SCORER_ROUNDS):
        is_right = examples.verdicts == 1
        is_right[_surest(examples, scorer(examples.signals))] = True
        is_rival = np.any([np.isin(examples.pairs[:, v], examples.pairs[is_right, v]) for v in single_views], axis=0)
        is_wrong = (is_rival & ~is_right) | (examples.verdicts == 0)
        if min(is_right.sum(), is_wrong.sum()) < tuning.FEWEST_EXAMPLES:
            break
        weights = np.where(is_right, 1, is_wrong * tuning.RIVALS_WEIGHT * is_right.sum() / is_wrong.sum())
        weights[is_judged] = tuning.VERDICT_WEIGHT
        neutral = (_means(examples.signals[is_right]) + _means(examples.signals[is_wrong])) / 2
        filled, is_used = np.where(np.isnan(examples.signals), neutral, examples.signals), weights > 0
        ridge = tuning.SCORER_RIDGE * is_right.sum()
        scorer = Scorer(_logistic(filled[is_used], is_right[is_used], weights[is_used], ridge), neutral)
    return scorer


def _surest(examples: Examples, scores: np.ndarray) -> np.ndarray:
    """By how far they are ahead of their rows' other candidates."""
    likely = np.flatnonzero(examples.is_likely & (examples.verdicts == UNKNOWN))
    margins = 2 * scores[likely]
    for v in VIEWS:
        rows = examples.pairs[:, v]
        order = np.lexsort((-scores, rows))
        firsts, stops = (np.searchsorted(rows[order], rows[likely], side) for side in ("left", "right"))
        nearest = np.minimum(firsts[:, None] + np.arange(tuning.MARGIN_NEIGHBOURS), stops[:, None] - 1)
        margins -= scores[order[nearest]].mean(axis=1)
        margins[scores[likely] < scores[order[firsts]]] = -np.inf
    surer = np.argsort(-margins, kind="stable")[: len(likely) // 2]
    return likely[surer[np.isfinite(margins[surer])]]


def _means(signals: np.ndarray) -> np.ndarray:
    return np.nansum(signals, axis=0, dtype=float) / np.maximum((~np.isnan(signals)).sum(axis=0), 1)


def _logistic(x: np.ndarray, y: np.ndarray, weights: np.ndarray, ridge: float) -> np.ndarray:
    """By Newton's method. The intercept is fitted and dropped, as only differences of scores count."""
    x, penalties = np.column_stack([x, np.ones(len(x))]), np.r_[np.full(x.shape[1], ridge), 1e-6]
    found = np.zeros(x.shape[1])
    for _ in range(NEWTON_STEPS):
        chances = scipy.special.expit(x @ found)
        curvature = (x.T * (weights * chances * (1 - chances))) @ x + np.diag(penalties)
        step = np.linalg.solve(curvature, x.T @ (weights * (y - chances)) - penalties * found)
        found += step
        if np.abs(step).max() < SMALL_STEP:
            break
    return found[:-1]
