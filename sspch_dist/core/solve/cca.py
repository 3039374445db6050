"""Regularised canonical correlation analysis of the pairs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.linalg import top_eigenpairs, top_singular_pairs
from sspch_dist.core.solve.moments import Moments


@dataclass(frozen=True)
class Canonical:
    directions: list[np.ndarray]  # (d_v, k)
    correlations: np.ndarray  # (k,), descending


def canonical(whiteners: list[np.ndarray], whitened_cross: np.ndarray, count: int) -> Canonical:
    """The top singular pairs of a whitened cross product, mapped back to the features."""
    correlations, left = top_singular_pairs(whitened_cross, count)
    return Canonical([whiteners[0] @ left, whiteners[1] @ (whitened_cross.T @ left / correlations)], correlations)


class PairSpectrum:
    """The pairs' covariances, diagonalised once so that each ridge costs one more eigenproblem."""

    def __init__(self, moments: Moments) -> None:
        means = [moments.mean(moments.paired_groups, v) for v in VIEWS]
        grams = [moments.centred(moments.paired_groups, v, v, means) for v in VIEWS]
        self.mean_eigenvalues = [np.trace(gram) / len(gram) for gram in grams]
        self.values, self.vectors = zip(*(top_eigenpairs(gram, len(gram), 1e-9) for gram in grams), strict=True)
        self.cross = self.vectors[0].T @ moments.centred(moments.paired_groups, 0, 1, means) @ self.vectors[1]

    def solve(self, ridge: float, count: int) -> Canonical:
        gains = [1 / np.sqrt(self.values[v] + ridge * self.mean_eigenvalues[v]) for v in VIEWS]
        return canonical([self.vectors[v] * gains[v] for v in VIEWS], gains[0][:, None] * self.cross * gains[1], count)
