"""Aligning two clouds: a linear map for each view, from a few pairs and the shape of the loose rows.

Each view is reduced to its principal axes. The pairs' cross-product then says roughly how the two sets of axes lie.
Under that map, loose rows that are each other's best match *stand in* for pairs: they are seldom partners, but alike.
Their cross-product gives a better map, and so on. See docs/matching.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sspch_dist.core import progress, side_by_side
from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Matrix, Rows, stack
from sspch_dist.core.linalg import random_frame, top_eigenpairs, top_singular_pairs
from sspch_dist.link import decoys, margins
from sspch_dist.link.margins import Candidates
from sspch_dist.method import tuning
from sspch_dist.method.features import ViewMap, column_means, squared_norms
from sspch_dist.method.learning import itq_rotation
from sspch_dist.method.network.trained import LEAST_SLOTS, Correction, Network, Slots

SPARE_AXES, POWER_STEPS = 32, 3  # of the randomised PCA
ROTATION_ROWS = 1500  # of each view
ROUNDING = 1e-6  # of float32 products


@dataclass(frozen=True)
class Axes:
    """Of one view. They are linear in the warped row and have no offset, so a row's length changes none of its bits."""

    view: ViewMap
    slots: Slots | None  # of sparse rows
    basis: np.ndarray  # (columns or slots, axes); it gives a usual row a length of 1

    @classmethod
    def learn(cls, view: ViewMap, rows: Rows, seed: int) -> Axes:
        slots = Slots.for_rows(view, rows, min(view.n_columns, LEAST_SLOTS)) if view.warp.sparse else None
        x, lengths = cls(view, slots, np.empty(0))._unit_rows(rows)
        # Sparse rows cannot be centred, so the direction of their mean is left out instead.
        mean = margins.unit(column_means(x)[None]) * view.warp.sparse
        basis = np.random.default_rng(seed).standard_normal((x.shape[1], tuning.ALIGNED_AXES + SPARE_AXES), np.float32)
        for _ in range(POWER_STEPS):
            basis = x.T @ (x @ basis)
            basis -= mean.T @ (mean @ basis)
            squares, vectors = top_eigenpairs((basis.T @ basis).astype(float), basis.shape[1], ROUNDING)
            basis = basis @ (vectors / np.sqrt(squares)).astype(np.float32)
        projected = x @ basis
        variances, vectors = top_eigenpairs((projected.T @ projected).astype(float), tuning.ALIGNED_AXES, ROUNDING)
        gains = variances**-tuning.ALIGNED_WHITENING
        usual_length = np.median(lengths) * np.sqrt(variances @ gains**2 / len(lengths))
        return cls(view, slots, basis @ (vectors * gains / usual_length).astype(np.float32))

    def _unit_rows(self, rows: Rows) -> tuple[Matrix, np.ndarray]:
        """With the lengths that they had."""
        x = stack([self.view.warp(tile) for _, tile in self.view.tiles(rows)])
        lengths = np.maximum(np.sqrt(squared_norms(x)), 1e-30)
        x = (x / lengths[:, None]).astype(np.float32)
        return x if self.slots is None else self.slots(sp.csr_array(x)), lengths

    def __call__(self, rows: Rows) -> np.ndarray:
        return margins.unit(self._unit_rows(rows)[0] @ self.basis)

    def followed_by(self, projection: np.ndarray, n_features: int) -> tuple[np.ndarray, Correction]:
        """As a network's projection and correction."""
        direct, width = (self.basis @ projection).astype(np.float32), projection.shape[1]
        shapes = (0 if self.slots else len(direct), 0), 0, (0, width), width
        hidden, bias, output, offset = (np.zeros(shape, np.float32) for shape in shapes)
        if self.view.bandwidth is None:  # the features are the row itself
            return direct.astype(float), Correction(direct[:0], hidden[:0], bias, output, offset)
        of_columns = self.slots.of_columns if self.slots else None
        return np.zeros((n_features, width)), Correction(direct, hidden, bias, output, offset, of_columns)


@dataclass(frozen=True)
class Alignment:
    axes: Sequence[Axes]
    loose: Sequence[np.ndarray]  # each view's rows, on its axes
    pairs: Sequence[np.ndarray]
    cross: np.ndarray
    likeness: Sequence[float] = ()  # of each round's stand-ins
    stand_ins: Sequence[np.ndarray] = ()  # of the last round, as rows of each view

    @classmethod
    def begin(cls, axes: Sequence[Axes], loose: Sequence[np.ndarray], pairs: Sequence[np.ndarray]) -> Alignment:
        return cls(axes, loose, pairs, pairs[0].T @ pairs[1] / len(pairs[0]))

    def _maps(self, count: int) -> list[np.ndarray]:
        """From each view's axes to at most so many common ones, weighted by the root of how well the views agree."""
        strengths, left = top_singular_pairs(self.cross.astype(float), count)
        weights = np.sqrt(strengths / strengths.max(initial=0))
        return [(part * weights).astype(np.float32) for part in (left, self.cross.T @ left / strengths)]

    def _candidates(self, rows: Sequence[np.ndarray]) -> list[Candidates]:
        maps = self._maps(tuning.STAND_IN_AXES)
        frame = random_frame(maps[0].shape[1], margins.FEWEST_BITS, 0).astype(np.float32)  # so that all bits tell
        values = side_by_side.each(lambda v: margins.unit(rows[v] @ (maps[v] @ frame)), VIEWS)
        nearest = side_by_side.each(lambda v: _nearest(values[v], values[1 - v]), VIEWS)
        return [Candidates(lambda: nearest[:1]), Candidates(lambda: nearest[1:])]

    def best_hope(self, rows: Sequence[np.ndarray]) -> float:
        """The decoys' high estimate for the surest match among these rows, on their axes."""
        candidates, are_fresh = self._candidates(rows), [np.ones(len(part), bool) for part in rows]
        return float(decoys.probabilities(candidates, margins.choose(candidates), are_fresh)[0].max())

    def after_round(self, n_rows: int, seed: int) -> Alignment:
        progress.check_stop()
        rng = np.random.default_rng([seed, len(self.likeness)])
        numbers = [rng.permutation(len(rows))[:n_rows] for rows in self.loose]
        drawn = [self.loose[v][numbers[v]] for v in VIEWS]
        choices, _ = margins.choose(self._candidates(drawn))
        firsts = np.flatnonzero(choices.is_mutual)
        firsts = firsts[np.argsort(choices.margins[firsts], kind="stable")]
        weights = np.arange(1, len(firsts) + 1, dtype=np.float32)  # the surer, the more
        of_stand_ins = (drawn[0][firsts].T * (weights / weights.sum())) @ drawn[1][choices.rows[firsts]]
        total = tuning.STAND_IN_WORTH * of_stand_ins + self.pairs[0].T @ self.pairs[1]
        target = total / (tuning.STAND_IN_WORTH + len(self.pairs[0]))
        cross = self.cross + tuning.ALIGNMENT_STEP * (target - self.cross)
        likeness = float(choices.margins[firsts].sum() / min(map(len, drawn)))
        stand_ins = numbers[0][firsts], numbers[1][choices.rows[firsts]]
        return replace(self, cross=cross, likeness=[*self.likeness, likeness], stand_ins=stand_ins)

    @property
    def has_settled(self) -> bool:
        """The stand-ins of the last third of the rounds are hardly more alike than those of the third before."""
        third = len(self.likeness) // 3
        before, last = sum(self.likeness[-2 * third : -third]), sum(self.likeness[-third:])
        return third >= tuning.SETTLING_ROUNDS and last < tuning.LEAST_RISE * before

    def rotated_maps(self, n_bits: int, seed: int) -> list[np.ndarray]:
        """By ITQ, and to values of about unit spread."""
        maps = self._maps(n_bits)
        embedded = np.vstack([self.loose[v][:ROTATION_ROWS] @ maps[v] for v in VIEWS]).astype(float)
        rotation = itq_rotation(embedded, n_bits, seed)
        return [part @ rotation / (embedded @ rotation).std() for part in maps]

    def network(self, views: Sequence[ViewMap], n_bits: int, spread: float, seed: int) -> Network:
        maps = self.rotated_maps(n_bits, seed)
        parts = [self.axes[v].followed_by(spread * maps[v], views[v].n_features) for v in VIEWS]
        return Network([projection for projection, _ in parts], [correction for _, correction in parts], None)


def _nearest(queries: np.ndarray, values: np.ndarray) -> np.ndarray:
    if len(queries) * len(values) <= margins.FEW_COSINES:
        return margins.best_of(*margins.exact(queries, values))
    from sspch_dist.link.shortlists import fill_cosines

    rows = margins.nearest_codes(margins.codes_of(values), margins.codes_of(queries))
    cosines = np.empty(rows.shape, np.float32)
    fill_cosines(queries, rows, values.astype(np.float16), 0, cosines)
    return margins.best_of(rows, cosines)
