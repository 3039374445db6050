"""AdamW, on named arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

MEAN_MEMORY, SQUARE_MEMORY = 0.9, 0.99
DECAY = 0.2
EPSILON = 1e-8
FLUSH_STEPS, NEGLIGIBLE = 64, 1e-30  # a dead unit's moments would fade to subnormal numbers, which are slow
TABLE_RATE = 10  # a table's row moves only in the few batches that use it


class RowGradient(NamedTuple):
    """The gradient of some rows of a table. The others, and their moments, stay as they are."""

    rows: np.ndarray
    values: np.ndarray


Weights: TypeAlias = dict[str, np.ndarray]
Gradients: TypeAlias = Mapping[str, np.ndarray | RowGradient]


@dataclass(frozen=True)
class AdamW:
    weights: Weights
    means: Weights  # of the gradients
    squares: Weights

    @classmethod
    def of(cls, weights: Weights) -> AdamW:
        means, squares = ({name: np.zeros_like(value) for name, value in weights.items()} for _ in range(2))
        return cls(weights, means, squares)

    def step(self, gradients: Gradients, number: int, rate: float) -> None:
        """Step `number`, from 0. The gradients are used up."""
        for name, gradient in gradients.items():
            state = self.weights[name], self.means[name], self.squares[name]
            decay = rate * DECAY if state[0].ndim > 1 else 0
            if isinstance(gradient, RowGradient):
                rows = [array[gradient.rows] for array in state]
                _move(rows, gradient.values, number, rate * TABLE_RATE, decay)
                for array, moved in zip(state, rows, strict=True):
                    array[gradient.rows] = moved
            else:
                _move(state, gradient, number, rate, decay)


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
