"""The default method's common space: class scores beside the pairs' canonical variates.

The solution of (9) has rank at most c, so longer codes would add little; the pair directions fill the rank.

Views that share a space get one projection, which the pairs correct. Without pairs, each row stands in for its own
partner, and the directions are the principal axes of all the rows. The pairs' own cross-covariance takes over as
they grow in number.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from sspch_dist.core import side_by_side
from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.linalg import top_eigenpairs, top_singular_pairs
from sspch_dist.method import tuning
from sspch_dist.method.features import ViewMap, squared_distances
from sspch_dist.method.moments import Moments
from sspch_dist.method.settings import Settings
from sspch_dist.method.solver import Solution, Solver

LANDMARK_RIDGE = 1e-3

MAX_CLASS_RANK = 128  # a code keeps n_bits directions at most, so more than this and n_bits would be thrown away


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


class SharedSpectrum:
    def __init__(self, moments: Moments, most_axes: int | None) -> None:
        covariance = (moments.gram[0] + moments.gram[1]) / sum(moments.n_present)
        basis = _orthonormal_basis(moments.maps[0])
        variances, axes = top_eigenpairs(basis.T @ covariance @ basis, len(basis), 1e-9)
        self._variances, self._axes, self._n_pairs = variances[:most_axes], basis @ axes[:, :most_axes], moments.n_pairs
        self._cross = self._axes.T @ moments.cross @ self._axes  # summed over the pairs
        self._mean_variance = variances.sum() / len(basis)

    def solve(self, ridge: float, count: int, prior_pairs: float) -> Canonical:
        """The guess that the space is shared weighs as much as `prior_pairs` pairs."""
        likeness = np.trace(self._cross) / self._n_pairs / self._variances.sum() if self._n_pairs else 1
        guess = np.diag(max(likeness, tuning.LEAST_LIKENESS) * self._variances)
        cross = (self._cross + prior_pairs * guess) / (self._n_pairs + prior_pairs)
        gains = 1 / np.sqrt(self._variances + ridge * self._mean_variance)
        return canonical([self._axes * gains for _ in VIEWS], gains[:, None] * cross * gains, count)


@lru_cache(1)  # each fold of a fit asks for the same
def _orthonormal_basis(view: ViewMap) -> np.ndarray:
    """Nyström's: in it, the inner product of two rows' features is about their kernel similarity."""
    if view.bandwidth is None:
        return np.eye(view.n_features)
    landmarks = view.landmarks.astype(np.float64)
    values, vectors = np.linalg.eigh(np.exp(-squared_distances(landmarks, landmarks) / view.bandwidth))
    return vectors / np.sqrt(np.maximum(values, 0) + LANDMARK_RIDGE)


@dataclass(frozen=True)
class Mix:
    ridge: float
    pair_ridge: float
    pair_weight: float
    prior_pairs: float = 0.0  # where the views share a space, the number of pairs that this knowledge is worth


class Embedder:
    """Gives the projections for any mix, solving for each ridge once. A shared space may be cut to `most_axes`."""

    def __init__(self, moments: Moments, settings: Settings, most_axes: int | None = None) -> None:
        self.moments, self._settings, self._most_axes = moments, settings, most_axes
        self._solutions: dict[float, Solution] = {}
        self._pair_parts: dict[tuple[float, float], list[np.ndarray]] = {}

    def set_penalties(self, beta: float, gamma: float) -> None:
        self._settings = self._settings.with_(beta=beta, gamma=gamma)
        self._solutions.clear()

    def solution(self, ridge: float) -> Solution | None:
        if self.moments.n_labelled and ridge not in self._solutions:
            settings = self._settings
            rank, solver = max(settings.n_bits, MAX_CLASS_RANK), Solver(self.moments, ridge)
            self._solutions[ridge] = solver.solve(rank, *settings.penalties, settings.max_iter, settings.tol)
        return self._solutions.get(ridge)

    def projections(self, mix: Mix) -> list[np.ndarray]:
        """One (n_features, k) matrix per view."""
        side_by_side.run(partial(self.solution, mix.ridge), partial(self.pair_part, mix))
        solution, pair_part = self.solution(mix.ridge), self.pair_part(mix)
        if solution is None:
            return pair_part
        # Q (WWᵀ)^½ has the geometry of the class scores QW in r columns instead of c.
        values, vectors = top_eigenpairs(solution.W @ solution.W.T, len(solution.W))
        class_part = self._unit([Q @ (vectors * np.sqrt(values)) for Q in solution.Q])
        return [np.hstack([class_part[v], mix.pair_weight * pair_part[v]]) for v in VIEWS]

    @cached_property
    def _spectrum(self) -> PairSpectrum:
        return PairSpectrum(self.moments)

    @cached_property
    def _shared_spectrum(self) -> SharedSpectrum:
        return SharedSpectrum(self.moments, self._most_axes)

    def pair_part(self, mix: Mix) -> list[np.ndarray]:
        key = mix.pair_ridge, mix.prior_pairs
        if key not in self._pair_parts:
            # More than n_bits would let overfitted weak directions displace strong ones.
            count = self._settings.n_bits
            if self.moments.maps[0].is_shared:  # its large ridge has weighted the directions already
                pairs, power = self._shared_spectrum.solve(mix.pair_ridge, count, mix.prior_pairs), 0.25
            else:
                # Classes lie in the few strongest directions; telling an item from its neighbours needs the weak ones.
                pairs, power = self._spectrum.solve(mix.pair_ridge, count), 2 if self._settings.favour == "class" else 1
            self._pair_parts[key] = self._unit([part * pairs.correlations**power for part in pairs.directions])
        return self._pair_parts[key]

    def _unit(self, projections: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Scaled so that an embedded row has a mean squared norm of one."""
        squares = [np.vdot(P, self.moments.gram[v] @ P) / self.moments.n_present[v] for v, P in enumerate(projections)]
        return [P / np.sqrt(square) if square > 0 else P for P, square in zip(projections, squares, strict=True)]
