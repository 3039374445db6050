"""From raw rows to the features that the hash functions are linear in, and to rows of the anchor graph."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix, Rows, as_csr, dense
from sspch_dist.method.text.vocabulary import Vocabulary
from sspch_dist.method.usual import Usual, typical_spread

WARPS = ("none", "sqrt", "standard")
TILE_ROWS = 512  # long enough for BLAS to run at speed, short enough for the elementwise steps to stay in cache
TILE_CELLS = 2**22
LARGEST_CELL = 1e6  # where a usual row has length 1; the square of a mark such as 1e37 would overflow
FAR_EXPONENT = -20  # a row so far from one landmark may be so far from all that exp underflows


def column_means(x: Matrix) -> np.ndarray:
    return np.asarray(x.astype(np.float64, copy=False).sum(axis=0)).ravel() / x.shape[0]


def cells_per_row(x: Matrix) -> float:
    return float(x.size / max(x.shape[0], 1))


def squared_norms(x: Matrix) -> np.ndarray:
    return np.asarray(x.multiply(x).sum(axis=1)).ravel() if sp.issparse(x) else np.vecdot(x, x)


def squared_distances(x: Matrix, points: Matrix) -> np.ndarray:
    return np.maximum(squared_norms(x)[:, None] + squared_norms(points) - 2 * dense(x @ points.T), 0)


def similarities(exponents: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Write exp(exponents) to `out`, up to a factor per row, and return the rows' lengths as a column.

    RBF features are these rows at unit length. Otherwise their strongest direction would be how far an item is
    from everything, which the two views often share and which says little about its class.
    """
    far = np.flatnonzero(exponents[:, 0] < FAR_EXPONENT)
    if len(far):
        exponents[far] -= exponents[far].max(axis=1, keepdims=True)
    return np.sqrt(squared_norms(np.exp(exponents, out=out)))[:, None]


def rbf_features(exponents: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    features = np.empty_like(exponents) if out is None else out
    features /= similarities(exponents, features)
    return features


@dataclass(frozen=True)
class Reduction:
    """PCA: (x − mean) basis."""

    mean: np.ndarray  # (d,)
    basis: np.ndarray  # (d, K)

    def __call__(self, x: Matrix) -> np.ndarray:
        if sp.issparse(x):
            return x.astype(self.basis.dtype) @ self.basis - self._projected_mean
        return (x - self.mean) @ self.basis

    @cached_property
    def _projected_mean(self) -> np.ndarray:
        return self.mean @ self.basis


@dataclass(frozen=True)
class Warp:
    """The columnwise map (g(x) − shift) · scale, where g is the identity or √(x − floor).

    Learned from sparse rows, `shift` is g(0), so that zeros stay zeros; from dense rows it is the mean, so that
    a large offset costs no precision. Distances are the same either way.
    """

    name: str
    sparse: bool
    floor: np.ndarray | None  # (d,)
    shift: np.ndarray  # (d,)
    scale: np.ndarray | None  # (d,)

    @classmethod
    def learn(cls, name: str, x: Matrix, dtype: np.dtype, rescale: bool = True) -> Warp:
        sparse = sp.issparse(x)
        x = x.astype(np.float64)
        floor = dense(x.min(axis=0)).ravel().astype(dtype) if name == "sqrt" else None
        zeros = np.zeros(x.shape[1])
        bent = cls(name, False, floor, zeros, None)
        shift = (bent(zeros[None])[0] if sparse else column_means(bent(x))).astype(dtype)
        if not rescale:
            return cls(name, sparse, floor, shift, None)
        shifted = cls(name, sparse, floor, shift.astype(np.float64), None)(x)
        spread = np.sqrt(np.maximum(column_means(shifted * shifted) - column_means(shifted) ** 2, 0))
        # The added tenth keeps a nearly constant column from being blown up.
        units = spread + 0.1 * typical_spread(spread) if name == "standard" else np.ones_like(spread)
        units = np.where(units > 0, units, 1)
        scale = 1 / (units * (np.linalg.norm(spread / units) or 1))
        return cls(name, sparse, floor, shift, scale.astype(dtype))

    def __call__(self, x: Matrix, out: np.ndarray | None = None) -> Matrix:
        if not self.sparse:
            return self._apply(dense(x), slice(None), out)
        x = as_csr(x)
        cells = self._apply(x.data.astype(self.shift.dtype, copy=False), x.indices, None)
        return sp.csr_array((cells, x.indices.copy(), x.indptr.copy()), shape=x.shape)

    def _apply(self, x: np.ndarray, columns: slice | np.ndarray, out: np.ndarray | None) -> np.ndarray:
        out = np.empty(x.shape, self.shift.dtype) if out is None else out
        if self.floor is not None:
            np.subtract(x, self.floor[columns], out=out, casting="same_kind")
            x = np.sqrt(np.maximum(out, 0, out=out), out=out)
        np.subtract(x, self.shift[columns], out=out, casting="same_kind")
        if self.scale is not None:
            out *= self.scale[columns]
            np.maximum(np.minimum(out, LARGEST_CELL, out=out), -LARGEST_CELL, out=out)
        return out


@dataclass(frozen=True, eq=False)
class ViewMap:
    """Everything that a worker needs to turn one view's raw rows into features and anchor weights."""

    width: int
    reduction: Reduction | None
    warp: Warp
    landmarks: Matrix  # (L, d), warped; the first `n_anchors` are this view's halves of the anchor pairs
    n_anchors: int
    n_neighbors: int
    sigma2: float  # σ² of (4)
    bandwidth: float | None  # of the RBF features, exp(−distance² / bandwidth); None makes them the warped row itself
    kernel_shift: np.ndarray | None  # (L,), the sample's mean RBF features
    is_shared: bool = False  # both views lie in one space, and have the same landmarks
    usual: Usual | None = None  # of the raw training rows
    row_cells: float = 0  # that a usual warped row stores
    vocabulary: Vocabulary | None = None  # if the raw rows are text

    @property
    def dtype(self) -> np.dtype:
        return self.warp.shift.dtype

    @property
    def n_features(self) -> int:
        return self.landmarks.shape[1 if self.bandwidth is None else 0]

    @property
    def n_columns(self) -> int:
        """Of a warped row."""
        return self.landmarks.shape[1]

    def reduced(self, x: Matrix) -> Matrix:
        """Raw rows as the warp takes them."""
        x = x if self.vocabulary is None else self.vocabulary(x)
        return x if self.reduction is None else self.reduction(x)

    def columns_used(self, rows: Rows) -> np.ndarray:
        """How many of some sparse rows use each column."""
        counts = np.zeros(self.n_columns, np.int32)
        for _, x in self.tiles(rows):
            np.add.at(counts, as_csr(x).indices, np.int32(1))
        return counts

    def tiles(self, rows: Rows) -> Iterator[tuple[slice, Matrix]]:
        """The present rows, reduced but not yet warped, a tile at a time."""
        rows = rows[rows.present]
        stays_sparse = sp.issparse(rows.values) and (self.warp.sparse or self.reduction is not None)
        step = 4 * TILE_ROWS if stays_sparse else max(1, min(TILE_ROWS, TILE_CELLS // self.width))
        for start in range(0, len(rows), step):
            x = rows[start : start + step].matrix()
            yield slice(start, start + x.shape[0]), self.reduced(x)

    def exponents(self, warped: Matrix) -> np.ndarray:
        """−distance² to every landmark, over the bandwidth; for linear features, over σ² and up to a row constant."""
        if sp.issparse(warped):
            cross, landmark_terms = self._sparse_operands
            exponents = (warped @ cross).toarray()
            exponents -= landmark_terms
            exponents -= (squared_norms(warped) / self._unit)[:, None]
            return exponents
        if self.bandwidth is None:  # only the graph reads these, and a row's own norm cancels in (4)
            exponents = warped @ self._dense_operand[:-2]
            exponents += self._dense_operand[-1]
            return exponents
        # Two extra columns fold both norms into the one matrix product.
        padded = np.empty((len(warped), warped.shape[1] + 2), self.dtype)
        padded[:, :-2], padded[:, -2], padded[:, -1] = warped, squared_norms(warped), 1
        return padded @ self._dense_operand

    def features(self, warped: Matrix) -> Matrix:
        """The shifted features of warped rows."""
        if self.bandwidth is None:
            return warped
        exponents = self.exponents(warped)
        features = rbf_features(exponents, out=exponents)
        features -= self.kernel_shift
        return features

    def transform(self, rows: Rows) -> tuple[Matrix, Matrix]:
        """Shifted features (n_present, n_features) and this view's part of Z (n_present, m), by (4)."""
        n, m, k = int(rows.present.sum()), self.n_anchors, self.n_neighbors
        in_place = self.bandwidth is None and not self.warp.sparse
        features = np.empty((n, self.n_features if in_place or self.bandwidth is not None else 0), self.dtype)
        nearest = np.empty((n, k if k < m else 0), np.int32)
        weights = np.empty((n, k), self.dtype)
        for part, x in self.tiles(rows):
            exponents = self.exponents(self.warp(x, features[part] if in_place else None))
            if self.bandwidth is not None:
                rbf_features(exponents, out=features[part])
                features[part] -= self.kernel_shift
            if k < m:
                _take_largest(np.ascontiguousarray(exponents[:, :m]), nearest[part], weights[part])
            else:
                weights[part] = exponents[:, :m]
        # The row maximum comes off first, so that a far-away row does not underflow to 0 / 0.
        weights -= weights.max(axis=1, keepdims=True)
        np.exp(weights * (self._unit / self.sigma2), out=weights)
        weights[weights < 1e-15] = 0  # their products would be subnormal, which many processors are slow at
        weights /= weights.sum(axis=1, keepdims=True)
        z = weights if k == m else sp.csr_array((weights.ravel(), nearest.ravel(), np.arange(n + 1) * k), shape=(n, m))
        if self.bandwidth is None and self.warp.sparse:
            return self.warp(self.reduced(rows.matrix())), z
        return features, z

    @property
    def _unit(self) -> float:
        return self.bandwidth or self.sigma2

    @cached_property
    def _dense_operand(self) -> np.ndarray:
        points = self.landmarks.astype(np.float64)
        operand = np.vstack([2 * points.T, -np.ones(len(points)), -squared_norms(points)]) / self._unit
        return np.ascontiguousarray(operand, self.dtype)

    @cached_property
    def _sparse_operands(self) -> tuple[sp.csr_array, np.ndarray]:
        return sp.csr_array(self.landmarks.T * (2 / self._unit)), squared_norms(self.landmarks) / self._unit


def _take_largest(scores: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    """Fill in each row's k largest scores, destroying them. For small k, argmax beats argpartition tenfold."""
    if columns.shape[1] > 32:
        columns[:] = np.argpartition(-scores, columns.shape[1] - 1, axis=1)[:, : columns.shape[1]]
        values[:] = np.take_along_axis(scores, columns, axis=1)
        return
    cells, row_starts = scores.reshape(-1), np.arange(len(scores)) * scores.shape[1]
    for rank in range(columns.shape[1]):
        columns[:, rank] = best = scores.argmax(axis=1)
        best += row_starts
        values[:, rank] = cells[best]
        cells[best] = -np.inf
