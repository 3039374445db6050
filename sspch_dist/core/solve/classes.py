"""What the closed form needs to give the classes of new rows, fitted on the sample's labelled rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from sspch_dist.core import sparse as sp
from sspch_dist.core import tuning
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.solve.solver import Solution

MAX_UNSAMPLED = 0.02  # the share of labels whose classes the sample may lack


def class_gains(solution: Solution, sample: Block, projected: Sequence[np.ndarray]) -> tuple[float, ...]:
    """Few labels shrink the regression's scores towards the mean. A factor for each view undoes that."""
    gains = []
    for view, rows in zip(sample.views, projected, strict=True):
        known, labels = rows[sample.labelled[view.present]], sample.labels[sample.labelled & view.present]
        fit = np.vdot(known, labels @ solution.W.T - solution.W @ solution.label_mean)
        squares = np.vdot(known @ (solution.W @ solution.W.T), known)
        gains.append(float(fit / squares) if fit > 0 and squares > 0 else 1.0)
    return tuple(gains)


@dataclass(frozen=True)
class Discriminant:
    """Linear discriminant analysis of the direction of a code's values.

    With one label to a row it beats the regression, in which rare classes are masked by common ones.
    """

    weights: np.ndarray  # (n_bits, c)
    bias: np.ndarray  # (c,)

    def probabilities(self, values: np.ndarray) -> np.ndarray:
        return scipy.special.softmax(_directions(values) @ self.weights + self.bias, axis=1)


def discriminants(sample: Block, values: Sequence[np.ndarray], class_counts: np.ndarray) -> list[Discriminant] | None:
    """One for each view; None if the sample is too small for so many classes."""
    labels = sp.vstack([sample.labels[sample.labelled & view.present] for view in sample.views], "csr")
    sampled = labels.sum(axis=0) > 0
    if class_counts[~sampled].sum() > MAX_UNSAMPLED * class_counts.sum():
        return None
    known = [_directions(values[v][sample.labelled[sample.views[v].present]]) for v in VIEWS]
    rows, view_of = np.vstack(known), np.repeat(VIEWS, [len(part) for part in known])
    priors = np.log(np.where(sampled, class_counts, 1e-30))
    found = []
    for v in VIEWS:
        shares = np.where(view_of == v, 1, tuning.OTHER_VIEW_WEIGHT)[:, None]
        means = labels.T @ (shares * rows) / np.maximum(labels.T @ shares, 1e-30)
        residuals = rows - labels @ means
        covariance = (shares * residuals).T @ residuals / shares.sum()
        covariance += tuning.CLASS_SHRINKAGE * (rows.var(axis=0).mean() or 1) * np.eye(len(covariance))
        weights = np.linalg.solve(covariance, means.T)
        found.append(Discriminant(weights, priors - (means.T * weights).sum(axis=0) / 2))
    return found


def _directions(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)
