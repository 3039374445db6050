"""The paper's baselines, from the same statistics. Each gives the views' centres and (d_v, n_bits) projections."""

from __future__ import annotations

import numpy as np

from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.linalg import random_frame, ridge_amount, signs, top_eigenpairs, whitener
from sspch_dist.errors import SspchError
from sspch_dist.method.common_space import Canonical, canonical
from sspch_dist.method.moments import Moments
from sspch_dist.method.settings import Settings
from sspch_dist.method.statistics import Group
from sspch_dist.method.validation import SampleFeatures

Linear = tuple[list[np.ndarray], list[np.ndarray]]
SPDH_RIDGE = 1e-3
SPDH_PAIR_PENALTY = 0.1
SPDH_SWEEPS = 10


def _whitener(moments: Moments, v: int, gram: np.ndarray, ridge: float) -> np.ndarray:
    share = np.trace(gram) / np.trace(moments.gram[v])
    ridged = gram + ridge_amount(gram, ridge) * np.eye(len(gram))
    return whitener(ridged, moments.cutoffs[v], share * moments.raw_squares[v])


def _correlated(moments: Moments, groups: list[Group], cross: np.ndarray, settings: Settings) -> Canonical:
    means = [moments.mean(groups, v) for v in VIEWS]
    bases = [_whitener(moments, v, moments.centred(groups, v, v, means), settings.ridge or 0) for v in VIEWS]
    return canonical(bases, bases[0].T @ cross @ bases[1], settings.n_bits)


def _to_bits(pairs: Canonical, settings: Settings) -> list[np.ndarray]:
    """A bit per direction. Past the rank, where the method defines none, bits are seeded mixtures of them."""
    rank = len(pairs.correlations)
    mixing = np.hstack([np.eye(rank), random_frame(rank, settings.n_bits - rank, settings.random_state)])
    return [directions @ mixing for directions in pairs.directions]


def cca(moments: Moments, settings: Settings) -> Linear:
    """The signs of the canonical variates of the pairs."""
    groups = moments.paired_groups
    means = [moments.mean(groups, v) for v in VIEWS]
    return means, _to_bits(_correlated(moments, groups, moments.centred(groups, 0, 1, means), settings), settings)


def scm_orth(moments: Moments, settings: Settings) -> Linear:
    """Semantic correlation maximisation with orthogonal projections: CCA with X₀ᵀSX₁ as the cross product.

    S = 2ỸỸᵀ − 11ᵀ over the labelled pairs, with Ỹ's rows of unit length. Centring removes the second term.
    """
    groups = [group for group in moments.paired_groups if group.labelled]
    if not groups:
        raise SspchError("SCM-orth learns from labelled pairs, and there are none. Use the default method.")
    means = [moments.mean(groups, v) for v in VIEWS]
    xy = [moments.total(groups, f"x{v}t") - np.outer(means[v], moments.total(groups, "t_sum")) for v in VIEWS]
    return means, _to_bits(_correlated(moments, groups, 2 * xy[0] @ xy[1].T, settings), settings)


def spdh(moments: Moments, sample: SampleFeatures, settings: Settings) -> Linear:
    """Semi-paired discrete hashing, as docs/method.md describes it: a common subspace, then one bit at a time."""
    subspace = _spdh_subspace(moments, settings)
    mixing = _bit_by_bit(np.vstack(sample.embed(moments.means, subspace)), settings.n_bits)
    return moments.means, [directions @ mixing for directions in subspace]


def _spdh_subspace(moments: Moments, settings: Settings) -> list[np.ndarray]:
    """Maximise Tr(EᵀSE) − γ‖pair differences‖² at unit variance, where E stacks both views' embedded rows."""
    ridge = SPDH_RIDGE if settings.ridge is None else settings.ridge
    gamma = SPDH_PAIR_PENALTY if settings.gamma is None else settings.gamma
    bases = [_whitener(moments, v, moments.gram[v], ridge) for v in VIEWS]
    xz = [bases[v].T @ sum(group.xz[v] for group in moments.unlabelled if v in group.views) for v in VIEWS]
    graph = np.vstack(xz) / np.sqrt(np.maximum(moments.degrees, 1e-9))
    cross = bases[0].T @ moments.cross @ bases[1]
    own = [bases[v].T @ moments.pair_gram[v] @ bases[v] for v in VIEWS]
    differences = np.block([[own[0], -cross], [-cross.T, own[1]]])
    values, vectors = top_eigenpairs(graph @ graph.T - gamma * differences, settings.n_bits)
    halves = np.split(vectors * np.sqrt(values), [len(own[0])])
    return [bases[v] @ halves[v] for v in VIEWS]


def _bit_by_bit(embedded: np.ndarray, n_bits: int) -> np.ndarray:
    """Each bit b fits what is left of n_bits × (cosine similarities) after the earlier bits' bbᵀ.

    The residual stays in factored form. b is improved in {−1, 1}, then regressed on the embedding, so that it
    extends to unseen rows. Returns the (k, n_bits) regression weights.
    """
    unit = embedded / np.maximum(np.linalg.norm(embedded, axis=1, keepdims=True), 1e-300)
    regress = np.linalg.pinv(unit)
    variances, axes = top_eigenpairs(unit.T @ unit, unit.shape[1])
    span = unit @ (axes / np.sqrt(variances))  # orthonormal columns
    bits, weights = np.zeros((len(unit), n_bits)), np.zeros((unit.shape[1], n_bits))
    for t in range(n_bits if unit.size else 0):
        overlap = span.T @ bits
        _, relaxed = np.linalg.eigh(n_bits * np.diag(variances) - overlap @ overlap.T)
        bit = np.copysign(1.0, span @ (relaxed * signs(relaxed))[:, -1])
        for _ in range(SPDH_SWEEPS):
            bit = np.copysign(1.0, n_bits * unit @ (unit.T @ bit) - bits @ (bits.T @ bit))
        weights[:, t] = regress @ bit
        bits[:, t] = np.copysign(1.0, unit @ weights[:, t])
    return weights
