"""The hash function (23), and the kernels that give class scores: F, and those of new rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Block, Matrix, Rows, dense
from sspch_dist.method.features import ViewMap, similarities
from sspch_dist.method.network.trained import Correction, Network
from sspch_dist.method.solver import Solution
from sspch_dist.method.statistics import grouped

MULTI_LABEL_THRESHOLD = 0.5
SCALES = (1e-20, 1e20)  # beyond these, as in a collapsed solution, values would lose their signs in float32


def pack(values: np.ndarray) -> np.ndarray:
    """Signs to bytes, in FAISS's bit order."""
    return np.packbits(values > 0, axis=1, bitorder="little")


def _narrow_product(x: Matrix, projection: np.ndarray) -> np.ndarray:
    """Until a process has made a wider product, OpenBLAS can take four times as long over this one the usual way."""
    return x @ projection if sp.issparse(x) else (projection.T @ x.T).T


@dataclass(frozen=True)
class HashFunction:
    """sgn((features − centre) projection + correction(row)) for one view."""

    view: ViewMap
    centre: np.ndarray  # (n_features,)
    projection: np.ndarray  # (n_features, n_bits)
    correction: Correction | None = None

    @classmethod
    def refined(cls, view: ViewMap, network: Network, v: int) -> HashFunction:
        return cls(view, np.zeros(view.n_features), network.projections[v], network.corrections[v])

    @property
    def n_bytes(self) -> int:
        return -(-self.projection.shape[1] // 8)

    @cached_property
    def _operands(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The projection over a scale at which float32 can hold it, thresholds in place of centring, and the scale."""
        scale = float(np.abs(self.projection).max()) or 1.0
        projection = self.projection / scale
        centre = self.centre if self.view.kernel_shift is None else self.centre + self.view.kernel_shift
        thresholds = (centre @ projection).astype(self.view.dtype)
        return np.ascontiguousarray(projection, self.view.dtype), thresholds, float(np.clip(scale, *SCALES))

    @cached_property
    def _is_correction_alone(self) -> bool:
        """A table that was trained on ample pairs needs no features, which are most of the cost of encoding."""
        return not self.projection.any()

    def values(self, rows: Rows, signs_only: bool = False) -> np.ndarray:
        """What the present rows' bits are the signs of. With `signs_only`, each row may be at any positive scale."""
        projection, thresholds, scale = self._operands
        values = np.empty((int(rows.present.sum()), projection.shape[1]), self.view.dtype)
        for part, x in self.view.tiles(rows):
            warped = self.view.warp(x)
            if self._is_correction_alone and self.correction is not None:
                values[part] = self.correction(warped)
                continue
            if self.view.bandwidth is None:
                projected, lengths = _narrow_product(warped, projection), np.ones(1, self.view.dtype)
            else:  # scaling the thresholds is cheaper than scaling the features
                features = self.view.exponents(warped)
                lengths = similarities(features, out=features)
                projected = features @ projection
            np.subtract(projected, thresholds * lengths, out=values[part])
            if self.correction is not None or not signs_only:
                values[part] *= scale / lengths
            if self.correction is not None:
                values[part] += self.correction(warped)
        return values

    def encode(self, rows: Rows) -> np.ndarray:
        """Packed codes, a row per item; zeros where the view is absent."""
        codes = np.zeros((len(rows), self.n_bytes), np.uint8)
        codes[rows.present] = pack(self.values(rows, signs_only=True))
        return codes


@dataclass(frozen=True)
class Predictor:
    """Class scores of new rows, from one view."""

    function: HashFunction
    scores_of: Callable[[np.ndarray], np.ndarray]  # from the function's values

    def scores(self, rows: Rows) -> np.ndarray:
        """A row per item; zeros where the view is absent."""
        found = self.scores_of(self.function.values(rows))
        scores = np.zeros((len(rows), found.shape[1]))
        scores[rows.present] = found
        return scores


def top_classes(scores: np.ndarray, multi_label: bool) -> np.ndarray:
    """A mask of each row's best class and, with several labels to a row, of any other that is likelier than not."""
    chosen = scores >= MULTI_LABEL_THRESHOLD if multi_label else np.zeros(scores.shape, bool)
    chosen[np.arange(len(scores)), scores.argmax(axis=1)] = True
    return chosen


def anchor_graph(block: Block, maps: Sequence[ViewMap]) -> Matrix:
    """The block's rows of Z (4), sparse. An item with neither view has an empty row."""
    parts = [(members, sp.csr_array(z)) for _, members, _, z in grouped(block, maps)]
    unseen = np.flatnonzero(~block.seen)
    parts.append(
        (unseen, sp.csr_array((len(unseen), maps[0].n_anchors), dtype=np.result_type(*(m.dtype for m in maps))))
    )
    order = np.argsort(np.concatenate([members for members, _ in parts]))
    return block.item_means(sp.vstack([z for _, z in parts], "csr")[order])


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
        return block.item_means(F)
