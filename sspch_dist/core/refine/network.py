"""What refinement leaves in a model: for each view, a linear map of the features and a correction from the row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix
from sspch_dist.core.refine.slots import Slots

FINAL_SLOPE = 2.5  # of tanh(slope × value) at the end of training, which is what the classifier has seen


@dataclass(frozen=True)
class Correction:
    """x direct + relu(x hidden + bias) output + offset, for a warped row x. Sparse rows have no hidden units."""

    direct: np.ndarray  # (d, n_bits); for sparse rows, (slots, n_bits)
    hidden: np.ndarray  # (d, units)
    bias: np.ndarray  # (units,)
    output: np.ndarray  # (units, n_bits)
    offset: np.ndarray  # (n_bits,)
    slots: np.ndarray | None = None  # (d,): each sparse column's row of `direct`

    @property
    def slotting(self) -> Slots:
        return Slots(len(self.direct), self.slots)

    def __call__(self, warped: Matrix) -> np.ndarray:
        if not len(self.direct):
            return self.offset
        if sp.issparse(warped):
            return self.slotting(warped).astype(self.direct.dtype, copy=False) @ self.direct + self.offset
        units = warped.astype(self.hidden.dtype, copy=False) @ self.hidden
        # relu(a + b) = max(a, −b) + b, which saves a pass over the units.
        values = np.maximum(units, -self.bias, out=units) @ self.output
        values += warped @ self.direct
        values += self._constant
        return values

    @cached_property
    def _constant(self) -> np.ndarray:
        return self.offset + self.bias @ self.output


@dataclass(frozen=True)
class Classifier:
    """Shared by both views."""

    weights: np.ndarray  # (n_bits, c)
    bias: np.ndarray  # (c,)

    def probabilities(self, values: np.ndarray) -> np.ndarray:
        return scipy.special.softmax(np.tanh(FINAL_SLOPE * values) @ self.weights + self.bias, axis=1)

    def with_classes(self, positions: np.ndarray, n_classes: int) -> Classifier:
        """Class j moved to `positions[j]`. The others, which it does not know, get a bias of −∞."""
        weights, bias = np.zeros((len(self.weights), n_classes), np.float32), np.full(n_classes, -np.inf, np.float32)
        weights[:, positions], bias[positions] = self.weights, self.bias
        return Classifier(weights, bias)


@dataclass(frozen=True)
class Network:
    """A row's values are features @ projections[v] + corrections[v](row), at zero mean and unit variance."""

    projections: list[np.ndarray]  # (n_features, n_bits) per view
    corrections: list[Correction]
    classifier: Classifier | None

    def arrays(self) -> list[np.ndarray]:
        """Those that decide the codes."""
        parts = [(c.direct, c.hidden, c.bias, c.output, c.offset) for c in self.corrections]
        return [*self.projections, *parts[0], *parts[1], *(c.slots for c in self.corrections if c.slots is not None)]


@dataclass(frozen=True)
class Refinement:
    """What the stage decided, and its result if it was kept."""

    reason: str
    steps: int = 0  # of all the replicas together
    network: Network | None = None
    guessed: int = 0  # unlabelled rows that it learned guessed labels from
    guessing_reason: str = "trained before there was self-labelling"
    replicas: int = 1
    early_stop: str | None = None  # why it took fewer steps than its budget allowed
