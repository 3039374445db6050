"""AdamW on named arrays, and row-wise RMSProp on a table."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.method import tuning

MEAN_MEMORY, SQUARE_MEMORY = 0.9, 0.99
EPSILON = 1e-8
FLUSH_STEPS, NEGLIGIBLE = 64, 1e-30  # a dead unit's moments would fade to subnormal numbers, which are slow
TABLE_MEMORY = 0.9
NARROW = np.uint16

Weights: TypeAlias = dict[str, np.ndarray]


class Table(NamedTuple):
    """Between replicas it travels narrow: each number is the upper half of a float32, as in bfloat16."""

    vectors: np.ndarray  # (slots, n_bits)
    squares: np.ndarray  # (slots,), of the gradients

    def narrowed(self) -> Table:
        if self.vectors.dtype == NARROW or not self.vectors.size:
            return self
        from sspch_dist.method.network import table_kernels

        return Table(table_kernels.upper_halves(self.vectors.view(np.uint32)), self.squares)

    @property
    def wide_vectors(self) -> np.ndarray:
        if self.vectors.dtype != NARROW:
            return self.vectors
        return np.left_shift(self.vectors, 16, dtype=np.uint32).view(np.float32)

    def wide_copy(self) -> Table:
        return Table(self.wide_vectors if self.vectors.dtype == NARROW else self.vectors.copy(), self.squares.copy())


class Gradients(NamedTuple):
    dense: Weights
    # The table's is wordsᵀ d_values, which is never formed.
    words: sp.csr_array | None = None
    d_values: np.ndarray | None = None


@dataclass(frozen=True)
class Optimiser:
    weights: Weights
    means: Weights  # of the gradients
    squares: Weights
    table: Table

    @classmethod
    def of(cls, weights: Weights) -> Optimiser:
        """The one named "table", if any, is the table."""
        vectors = weights.get("table", np.empty((0, 0), np.float32))
        dense = {name: value for name, value in weights.items() if name != "table"}
        means, squares = ({name: np.zeros_like(value) for name, value in dense.items()} for _ in range(2))
        return cls(dense, means, squares, Table(vectors, np.zeros(len(vectors), vectors.dtype)))

    @property
    def all_weights(self) -> Weights:
        """A narrow table is widened, and so copied."""
        return self.weights | {"table": self.table.wide_vectors}

    def wide_copy(self) -> Optimiser:
        return Optimiser(deepcopy(self.weights), deepcopy(self.means), deepcopy(self.squares), self.table.wide_copy())

    def arrays(self) -> list[np.ndarray]:
        return [*self.weights.values(), *self.means.values(), *self.squares.values(), *self.table]

    def step(self, gradients: Gradients, number: int, rate: float, table_rate: float = 0) -> None:
        """Step `number`, from 0. The gradients are used up."""
        for name, gradient in gradients.dense.items():
            state = self.weights[name], self.means[name], self.squares[name]
            _move(state, gradient, number, rate, decay=rate * tuning.WEIGHT_DECAY if gradient.ndim > 1 else 0)
        if (words := gradients.words) is not None:
            from sspch_dist.method.network import table_kernels

            cells = words.indptr, words.indices, words.data
            table_kernels.descend(*cells, gradients.d_values, *self.table, table_rate, TABLE_MEMORY)


def _move(state: Sequence[np.ndarray], gradient: np.ndarray, number: int, rate: float, decay: float) -> None:
    """In place. The moments are kept as sums, and their factors go into the rate."""
    weights, mean, square = state
    mean *= MEAN_MEMORY
    mean += gradient
    square *= SQUARE_MEMORY
    square += np.square(gradient, out=gradient)
    if number % FLUSH_STEPS == 0:
        mean[np.abs(mean) < NEGLIGIBLE] = 0
        np.maximum(square, NEGLIGIBLE, out=square)
    mean_factor = (1 - MEAN_MEMORY) / (1 - MEAN_MEMORY ** (number + 1))
    root_factor = ((1 - SQUARE_MEMORY) / (1 - SQUARE_MEMORY ** (number + 1))) ** 0.5
    change = np.sqrt(square, out=gradient)
    change += EPSILON / root_factor
    np.divide(mean, change, out=change)
    change *= rate * mean_factor / root_factor
    weights *= 1 - decay
    weights -= change
