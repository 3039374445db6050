"""One view's rows as the network takes them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core import progress
from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Rows, bytes_of, dense
from sspch_dist.core.linalg import top_eigenpairs
from sspch_dist.method import tuning
from sspch_dist.method.features import ViewMap
from sspch_dist.method.network.recipe import Sizes
from sspch_dist.method.network.trained import Slots
from sspch_dist.method.usual import typical_spread, without_outliers

# Inputs are at unit variance and under dropout, so 16 bits lose nothing. NumPy is slow to widen float16.
STORED, QUANTUM, LARGEST_INPUT = np.int16, 1 / 256, 100.0


def at_starting_spread(projections: Sequence[np.ndarray], covariances: Sequence[np.ndarray]) -> list[np.ndarray]:
    variances = [(P * (C @ P)).sum(axis=0) for P, C in zip(projections, covariances, strict=True)]
    return [
        projections[v] * tuning.STARTING_SPREAD / np.sqrt(np.where(variances[v] > 0, variances[v], 1)) for v in VIEWS
    ]


@dataclass(frozen=True)
class Scaling:
    """Brings one view's inputs to about unit variance, so that one learning rate serves them all."""

    view: ViewMap
    sizes: Sizes
    slots: Slots
    centre: np.ndarray  # (n_features,)
    whitener: np.ndarray  # (n_features, directions)
    row_mean: np.ndarray  # (dense columns,)
    row_unit: np.ndarray  # (dense columns,); for sparse rows, one number: their usual length

    @classmethod
    def learn(
        cls,
        view: ViewMap,
        sizes: Sizes,
        slots: Slots,
        centre: np.ndarray,
        covariance: np.ndarray,
        sample: Rows,
        directions: int,
    ) -> Scaling:
        whitener = _whitener(covariance, directions) if sizes.directions else np.empty((len(covariance), 0))
        mean, unit, sample = np.empty(0), np.empty(0), without_outliers(sample, view.usual)
        if sizes.columns:
            warped = np.vstack([view.warp(x) for _, x in view.tiles(sample)])
            mean, spread = warped.mean(axis=0, dtype=np.float64), warped.std(axis=0, dtype=np.float64)
            unit = spread + (0.1 * typical_spread(spread) or 1)  # a nearly constant column is not blown up
        elif slots.count:
            squares = sum(np.square(view.warp(x).data, dtype=np.float64).sum() for _, x in view.tiles(sample))
            unit = np.sqrt([squares / sample.present.sum() or 1])
        return cls(view, sizes, slots, centre, whitener, mean, unit)


def _whitener(covariance: np.ndarray, directions: int) -> np.ndarray:
    variances, axes = top_eigenpairs(covariance, directions, cutoff=1e-7)
    gains = 1 / np.sqrt(variances + tuning.WHITENING_RIDGE * np.trace(covariance) / len(covariance))
    return axes * gains / np.sqrt(np.mean(variances * gains**2))


@dataclass(frozen=True)
class Inputs:
    starts: np.ndarray  # (n, runs, n_bits): the values that each run starts from; no runs if a table stands alone
    dense: np.ndarray  # (n, directions + dense columns), in quanta: the whitened features, then the standardised row
    sparse: sp.csr_array  # (n, slots)

    @classmethod
    def of(cls, rows: Rows, scaling: Scaling, projections: Sequence[np.ndarray]) -> Inputs:
        """`projections` give each run's starting values."""
        view, n, directions = scaling.view, int(rows.present.sum()), scaling.whitener.shape[1]
        uses_features = bool(directions) or any(projection.any() for projection in projections)
        operand = np.hstack([scaling.whitener, *projections])
        shift, operand = (scaling.centre @ operand).astype(view.dtype), operand.astype(view.dtype)
        starts = np.empty((n, len(projections) * uses_features, projections[0].shape[1]), np.float32)
        inputs = np.empty((n, directions + scaling.sizes.columns), STORED)
        words = [sp.csr_array((0 if scaling.slots.count else n, scaling.slots.count), dtype=np.float32)]
        for part, x in view.tiles(rows):
            progress.check_stop()
            warped = view.warp(x)
            if uses_features:
                projected = dense(view.features(warped) @ operand) - shift
                starts[part] = projected[:, directions:].reshape(-1, *starts.shape[1:])
                inputs[part, :directions] = _in_quanta(projected[:, :directions])
            if scaling.sizes.columns:
                inputs[part, directions:] = _in_quanta((warped - scaling.row_mean) / scaling.row_unit)
            elif scaling.slots.count:
                words.append(scaling.slots(_divided(warped, scaling.row_unit[0])))
        return cls(starts, inputs, sp.vstack(words, "csr"))

    @classmethod
    def join(cls, parts: Sequence[Inputs]) -> Inputs:
        starts, inputs, words = zip(*((part.starts, part.dense, part.sparse) for part in parts), strict=True)
        return cls(np.concatenate(starts), np.concatenate(inputs), sp.vstack(words, "csr"))

    def take(self, rows: np.ndarray) -> Inputs:
        words = self.sparse[rows] if self.sparse.shape[1] else sp.csr_array((len(rows), 0), dtype=np.float32)
        return Inputs(self.starts[rows], self.dense[rows], words)

    def __sizeof__(self) -> int:
        return bytes_of(self.starts, self.dense, self.sparse)


def _in_quanta(inputs: np.ndarray) -> np.ndarray:
    quanta = np.clip(inputs, -LARGEST_INPUT, LARGEST_INPUT)
    quanta /= QUANTUM
    return np.rint(quanta, out=quanta)


def _divided(x: sp.csr_array, unit: float) -> sp.csr_array:
    """In the narrowest types, whatever the source's, so that the kernels are compiled once."""
    parts = (x.data / unit).astype(np.float32), x.indices.astype(np.int32), x.indptr.astype(np.int32)
    return sp.csr_array(parts, shape=x.shape)
