"""The pairs' directions for views that share a space: one projection for both, which the pairs correct.

Without pairs, each row stands in for its own partner, and the directions are the principal axes of all the rows. The
pairs' own cross-covariance takes over as they grow in number.
"""

from __future__ import annotations

import numpy as np

from sspch_dist.core import tuning
from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.features.maps import ViewMap, squared_distances
from sspch_dist.core.linalg import top_eigenpairs
from sspch_dist.core.solve.cca import Canonical, canonical
from sspch_dist.core.solve.moments import Moments

LANDMARK_RIDGE = 1e-3


class SharedSpectrum:
    def __init__(self, moments: Moments) -> None:
        covariance = (moments.gram[0] + moments.gram[1]) / sum(moments.n_present)
        basis = _orthonormal_basis(moments.maps[0])
        self._variances, axes = top_eigenpairs(basis.T @ covariance @ basis, len(basis), 1e-9)
        self._axes, self._n_pairs = basis @ axes, moments.n_pairs
        self._cross = self._axes.T @ moments.cross @ self._axes  # summed over the pairs
        self._mean_variance = self._variances.sum() / len(basis)

    def solve(self, ridge: float, count: int, prior_pairs: float) -> Canonical:
        """The guess that the space is shared weighs as much as `prior_pairs` pairs."""
        likeness = np.trace(self._cross) / self._n_pairs / self._variances.sum() if self._n_pairs else 1
        guess = np.diag(max(likeness, tuning.LEAST_LIKENESS) * self._variances)
        cross = (self._cross + prior_pairs * guess) / (self._n_pairs + prior_pairs)
        gains = 1 / np.sqrt(self._variances + ridge * self._mean_variance)
        return canonical([self._axes * gains for _ in VIEWS], gains[:, None] * cross * gains, count)


def _orthonormal_basis(view: ViewMap) -> np.ndarray:
    """Nyström's: in it, the inner product of two rows' features is about their kernel similarity."""
    if view.bandwidth is None:
        return np.eye(view.n_features)
    landmarks = view.landmarks.astype(np.float64)
    values, vectors = np.linalg.eigh(np.exp(-squared_distances(landmarks, landmarks) / view.bandwidth))
    return vectors / np.sqrt(np.maximum(values, 0) + LANDMARK_RIDGE)
