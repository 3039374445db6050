"""Algorithm 1 of the paper, on moments alone. Numbers in brackets are its equations.

With U = ∞ a labelled row has f = y. With A = Λ⁻¹ZᵀF, (11) gives an unlabelled row

    f = (z A + Σ_v θ_v x_v Q_v W) / δ,    δ = 1 + Σ_v θ_v,    both sums over the views that the row has,

so every product with F follows from the groups' moments, and F itself is never formed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from sspch_dist.core import side_by_side
from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.linalg import ridge_amount, top_singular_pairs, whitener
from sspch_dist.errors import SspchError
from sspch_dist.method.moments import ClassBasis, Moments

DEFINITE_RIDGE = 5e-4  # lifts every eigenvalue clear of float32 rounding, so no rank needs finding
THETA_FLOOR = 0.05  # the paper wants θ > 0; at zero, a view would learn nothing from the labels


@dataclass(frozen=True)
class Solution:
    Q: list[np.ndarray]  # (d_v, r)
    W: np.ndarray  # (r, c)
    theta: np.ndarray  # (2,)
    A: np.ndarray  # (m, c), Λ⁻¹ZᵀF for the F that (12) gives at the values above
    label_mean: np.ndarray  # (c,), taken off Y before solving; zero in the paper's method
    objective: np.ndarray  # (9) plus λ‖θ‖², after each iteration
    retained: float  # ‖XQW‖² as a share of its value at the start; near zero if the solution has collapsed

    def class_scores(self, projected: np.ndarray, gain: float = 1.0) -> np.ndarray:
        """From centred features times Q."""
        return gain * projected @ self.W + self.label_mean

    def by_class(self, basis: ClassBasis) -> Solution:
        """The solver works in the coordinates of this basis."""
        return replace(self, W=basis.by_class(self.W), A=basis.by_class(self.A))

    def padded(self, n_bits: int) -> Solution:
        """With the zero columns of Q and rows of W that bring r up to `n_bits`."""
        extra = (0, n_bits - len(self.W))
        return replace(self, Q=[np.pad(Q, ((0, 0), extra)) for Q in self.Q], W=np.pad(self.W, (extra, (0, 0))))


@dataclass(frozen=True)
class Propagation:
    """What the other steps need of F. X_vᵀT_vF is xy + of_graph A + of_views W, and is left in those factors."""

    A: np.ndarray  # (m, c)
    W: np.ndarray  # (r, c)
    xy: list[np.ndarray]  # (d_v, c)
    of_graph: list[np.ndarray]  # (d_v, m)
    of_views: list[np.ndarray]  # (d_v, r)
    ff_by_view: list[float]  # ‖T_vF‖²
    smoothness: float  # Tr(FᵀLF)

    def projected(self, v: int, Q: np.ndarray) -> np.ndarray:
        """Qᵀ X_vᵀT_vF."""
        return Q.T @ self.xy[v] + (Q.T @ self.of_graph[v]) @ self.A + (Q.T @ self.of_views[v]) @ self.W

    def times(self, W: np.ndarray) -> list[np.ndarray]:
        """X_vᵀT_vF Wᵀ, for each view."""
        AW, WW = self.A @ W.T, self.W @ W.T
        return [self.xy[v] @ W.T + self.of_graph[v] @ AW + self.of_views[v] @ WW for v in VIEWS]


class Solver:
    """Holds what is diagonalised once, and serves any number of code lengths, β and γ."""

    def __init__(self, moments: Moments, ridge: float = 0.0) -> None:
        self.moments = moments
        self.smoothing = float(moments.n)  # λ of (19): π grows with n, so λ must too
        self.pencils = side_by_side.each(partial(self._diagonalise, ridge=ridge), VIEWS)

    def _diagonalise(self, v: int, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        """p and V with VᵀCV = I and VᵀPV = diag(p), on the range of C. The ridge joins both C and P."""
        amount, definite = ridge_amount(self.moments.gram[v], ridge), ridge >= DEFINITE_RIDGE
        gram = _with_ridge(self.moments.gram[v], amount)
        if definite and self.moments.n_pairs == self.moments.n_present[v]:  # P = C, so any whitening will do
            factor = np.linalg.cholesky(gram).T  # SciPy's would hold up the other threads
            return np.ones(len(factor)), scipy.linalg.lapack.dtrtri(factor, overwrite_c=True)[0]
        pair_gram = _with_ridge(self.moments.pair_gram[v], amount)
        if definite:
            return scipy.linalg.eigh(pair_gram, gram, driver="gvd", check_finite=False)
        basis = whitener(gram, self.moments.cutoffs[v], self.moments.raw_squares[v])
        shares, rotation = np.linalg.eigh(basis.T @ pair_gram @ basis)
        return np.where(shares > self.moments.cutoffs[v], shares, 0), basis @ rotation

    def start(self, n_bits: int) -> tuple[list[np.ndarray], np.ndarray]:
        """The regression of the known labels on each view, factored as V U W with orthonormal rows in W.

        W has as many rows as that regression has rank, at most `n_bits`. Further rows would start at zero and
        stay there in exact arithmetic; in floating point they would grow from rounding, differently each time.
        """
        whitened = [basis.T @ xy for (_, basis), xy in zip(self.pencils, self.moments.xy, strict=True)]
        W = top_singular_pairs(np.vstack(whitened).T, n_bits, max(self.moments.cutoffs))[1].T
        if not len(W):
            raise SspchError("The labels say nothing about the features: do all labelled rows have the same labels?")
        return [part @ W.T for part in whitened], W

    def solve(self, n_bits: int, beta: float, gamma: float, max_iter: int, tol: float) -> Solution:
        """Each Q is also kept as U, with Q = V U. Then QᵀCQ is UᵀU, and needs no product with a d × d matrix."""
        U, W = self.start(n_bits)
        Q = [self.unwhitened(v, U[v]) for v in VIEWS]
        theta = np.full(2, 0.5)
        first_fit = sum(_fitted(U[v], W) for v in VIEWS)
        objective: list[float] = []
        while len(objective) < max_iter:
            F = self.update_f(Q, W, theta)
            W = self.update_w(F, Q, U, theta, beta)
            spectrum = np.linalg.eigh(W @ W.T)
            xfw = F.times(W)
            for v in VIEWS:
                partners = (self.moments.cross.T if v else self.moments.cross) @ Q[1 - v]
                U[v] = self.update_q(v, theta[v] * xfw[v] + gamma * partners, spectrum, theta[v], gamma)
                Q[v] = self.unwhitened(v, U[v])
            # π of (19): ‖T_vF − X_vQ_vW‖² for each view.
            losses = np.array([F.ff_by_view[v] - 2 * np.vdot(xfw[v], Q[v]) + _fitted(U[v], W) for v in VIEWS])
            theta = self.update_theta(losses)
            pair_distance = sum(self.pencils[v][0] @ np.square(U[v]).sum(axis=1) for v in VIEWS)
            pair_distance -= 2 * np.vdot(Q[1], partners)
            penalties = beta * np.vdot(W, W) + gamma * pair_distance + self.smoothing * theta @ theta
            objective.append(float(F.smoothness + theta @ losses + penalties))
            # λ‖θ‖² never falls below λ / 2; that constant must not hide the progress of the rest.
            if len(objective) > 1 and abs(objective[-2] - objective[-1]) < tol * (objective[-1] - self.smoothing / 2):
                break
        retained = sum(_fitted(U[v], W) for v in VIEWS) / (first_fit or 1)
        A = self.update_f(Q, W, theta).A
        return Solution(Q, W, theta, A, self.moments.label_mean, np.array(objective), retained)

    def unwhitened(self, v: int, U: np.ndarray) -> np.ndarray:
        """Q, (d_v, r)."""
        return self.pencils[v][1] @ U

    def update_f(self, Q: list[np.ndarray], W: np.ndarray, theta: np.ndarray) -> Propagation:
        """(12), as an m × m system for A."""
        moments = self.moments
        P = [theta[v] * Q[v] for v in VIEWS]
        deltas = [1 + theta[list(group.views)].sum() for group in moments.unlabelled]
        # An anchor that no row chose has a zero row in the system; a one on the diagonal gives it A = 0.
        system = np.diag(np.where(moments.degrees > 1e-4, moments.degrees, 1))
        zxp = [sum(group.xz[v].T @ P[v] for v in group.views) for group in moments.unlabelled]  # (m, r)
        pulled = np.zeros((len(system), len(W)))
        for group, delta, part in zip(moments.unlabelled, deltas, zxp, strict=True):
            system -= group.zz / delta
            pulled += part / delta
        right = moments.zy + pulled @ W
        A = np.linalg.solve(system, right) if moments.unlabelled else right / np.diag(system)[:, None]

        AA, AW, WW = A @ A.T, A @ W.T, W @ W.T
        of_graph, of_views = [np.zeros((len(part), len(A))) for part in P], [np.zeros_like(part) for part in P]
        ff_by_view, ff = list(moments.yy_by_view), moments.yy
        for group, delta, part in zip(moments.unlabelled, deltas, zxp, strict=True):
            squares = np.vdot(group.zz, AA) + 2 * np.vdot(part, AW)
            for v in group.views:
                xxp = sum(group.xx[v, w] @ P[w] for w in group.views)
                of_graph[v] += group.xz[v] / delta
                of_views[v] += xxp / delta
                squares += np.vdot(P[v].T @ xxp, WW)
            ff += squares / delta**2
            for v in group.views:
                ff_by_view[v] += squares / delta**2
        return Propagation(A, W, moments.xy, of_graph, of_views, ff_by_view, float(ff - moments.degrees @ np.diag(AA)))

    def update_w(
        self, F: Propagation, Q: list[np.ndarray], U: list[np.ndarray], theta: np.ndarray, beta: float
    ) -> np.ndarray:
        """(15). W is (r, c); the pseudo-inverse serves β = 0."""
        system = sum((theta[v] * U[v].T @ U[v] for v in VIEWS), beta * np.eye(Q[0].shape[1]))
        return np.linalg.pinv(system, rtol=1e-13, hermitian=True) @ sum(theta[v] * F.projected(v, Q[v]) for v in VIEWS)

    def update_q(
        self, v: int, right: np.ndarray, spectrum: tuple[np.ndarray, np.ndarray], theta: float, gamma: float
    ) -> np.ndarray:
        """(17) and (18): γ P Q + θ C Q WWᵀ = right, a division once both sides are diagonal. It gives Q's U.

        Where P and WWᵀ are both singular so is the equation, and the free part of Q is left at zero.
        """
        (shares, basis), (weights, rotation) = self.pencils[v], spectrum
        right = basis.T @ right @ rotation
        live = weights > 1e-12 * weights[-1]
        divisor = gamma * shares[:, None] + theta * weights * live
        return np.divide(right, divisor, out=np.zeros_like(right), where=divisor > 1e-200) @ rotation.T

    def update_theta(self, losses: np.ndarray) -> np.ndarray:
        """(19): with two views, the QP is a parabola on a segment."""
        first = np.clip(0.5 + (losses[1] - losses[0]) / (4 * self.smoothing), THETA_FLOOR, 1 - THETA_FLOOR)
        return np.array([first, 1 - first])


def _fitted(U: np.ndarray, W: np.ndarray) -> float:
    """‖X_vQW‖²."""
    return float(np.vdot(U.T @ U, W @ W.T))


def _with_ridge(gram: np.ndarray, amount: float) -> np.ndarray:
    lifted = gram.copy()
    lifted[np.diag_indices_from(lifted)] += amount
    return lifted
