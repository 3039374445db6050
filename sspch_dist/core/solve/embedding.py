"""The default method's common space: class scores beside the pairs' canonical variates.

The solution of (9) has rank at most c, so longer codes would add little; the pair directions fill the rank.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sspch_dist.core import side_by_side
from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.linalg import top_eigenpairs
from sspch_dist.core.settings import Settings
from sspch_dist.core.solve.cca import PairSpectrum
from sspch_dist.core.solve.moments import Moments
from sspch_dist.core.solve.shared_directions import SharedSpectrum
from sspch_dist.core.solve.solver import Solution, Solver

MAX_CLASS_RANK = 128  # a code keeps n_bits directions at most, so more than this and n_bits would be thrown away


@dataclass(frozen=True)
class Mix:
    ridge: float
    pair_ridge: float
    pair_weight: float
    prior_pairs: float = 0.0  # where the views share a space, the number of pairs that this knowledge is worth


class Embedder:
    """Gives the projections for any mix, solving for each ridge once."""

    def __init__(self, moments: Moments, settings: Settings) -> None:
        self.moments, self._settings = moments, settings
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
        return SharedSpectrum(self.moments)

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
