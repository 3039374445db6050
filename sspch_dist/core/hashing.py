"""The hash function (23), and the kernel that writes out the label matrix F."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sspch_dist.core.blocks import Block, Matrix, Rows, dense
from sspch_dist.core.features.maps import ViewMap, similarities
from sspch_dist.core.solve.solver import Solution
from sspch_dist.core.solve.statistics import grouped


def pack(values: np.ndarray) -> np.ndarray:
    """Signs to bytes, in FAISS's bit order."""
    return np.packbits(values > 0, axis=1, bitorder="little")


@dataclass(frozen=True)
class HashFunction:
    """sgn((features − centre) projection) for one view."""

    view: ViewMap
    centre: np.ndarray  # (n_features,)
    projection: np.ndarray  # (n_features, n_bits)

    @property
    def n_bytes(self) -> int:
        return -(-self.projection.shape[1] // 8)

    @cached_property
    def _operands(self) -> tuple[np.ndarray, np.ndarray]:
        """The projection at a scale that float32 can hold, and the thresholds that stand in for centring."""
        projection = self.projection / (np.abs(self.projection).max() or 1)
        centre = self.centre if self.view.kernel_shift is None else self.centre + self.view.kernel_shift
        return np.ascontiguousarray(projection, self.view.dtype), (centre @ projection).astype(self.view.dtype)

    def encode(self, rows: Rows) -> np.ndarray:
        """Packed codes, a row per item; zeros where the view is absent."""
        projection, thresholds = self._operands
        present = rows.present
        values = np.empty((int(present.sum()), projection.shape[1]), self.view.dtype)
        for part, x in self.view.tiles(rows):
            features, limits = self.view.warp(x), thresholds
            if self.view.bandwidth is not None:  # scaling the thresholds is cheaper than scaling the features
                features = self.view.exponents(features)
                limits = thresholds * similarities(features, out=features)
            np.subtract(features @ projection, limits, out=values[part])
        codes = np.zeros((len(rows), self.n_bytes), np.uint8)
        codes[present] = pack(values)
        return codes


def anchor_graph(block: Block, maps: Sequence[ViewMap]) -> Matrix:
    """The block's rows of Z (4), sparse. An item with neither view has an empty row."""
    parts = [(members, sp.csr_array(z)) for _, members, _, z in grouped(block, maps)]
    unseen = np.flatnonzero(~block.seen)
    parts.append(
        (unseen, sp.csr_array((len(unseen), maps[0].n_anchors), dtype=np.result_type(*(m.dtype for m in maps))))
    )
    return sp.vstack([z for _, z in parts], "csr")[np.argsort(np.concatenate([members for members, _ in parts]))]


@dataclass(frozen=True)
class Propagator:
    """F (12) at the solution's final values, for any block of the training rows."""

    maps: tuple[ViewMap, ...]
    means: Sequence[np.ndarray]
    solution: Solution

    def scores(self, block: Block) -> np.ndarray:
        solution = self.solution
        F = np.zeros((len(block), solution.W.shape[1]))
        F[block.labelled] = dense(block.labels[np.flatnonzero(block.labelled)])
        unlabelled = np.flatnonzero(~block.labelled)
        rest = Block(tuple(view[unlabelled] for view in block.views), block.labels[unlabelled], unlabelled)
        for group, members, features, z in grouped(rest, self.maps):
            total = z @ solution.A
            for v, x in features.items():
                total += solution.theta[v] * (x @ solution.Q[v] - self.means[v] @ solution.Q[v]) @ solution.W
            F[unlabelled[members]] = total / (1 + solution.theta[list(group.views)].sum()) + solution.label_mean
        return F
