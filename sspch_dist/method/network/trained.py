"""What refinement leaves in a model: for each view, a linear map of the features and a correction from the row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix, Rows
from sspch_dist.method.features import ViewMap

LEAST_SLOTS = 2**16
SHARED_SHARE = 1 / 8  # of a full table, for the rare columns and those not yet seen

FINAL_SLOPE = 2.5  # of tanh(slope × value) at the end of training, which is what the classifier has seen


def is_crowded(width: int, most: int) -> bool:
    """Whether a view has a table of `most` slots, and more columns than that."""
    return 0 < most < width


@dataclass(frozen=True)
class Slots:
    count: int
    of_columns: np.ndarray | None = None  # without it, columns past the last slot wrap around

    @classmethod
    def by_frequency(cls, counts: np.ndarray, most: int) -> Slots:
        """The most frequent columns get a slot each, and the others share the rest."""
        n_own = min(int(np.count_nonzero(counts)), int((1 - SHARED_SHARE) * most))
        n_shared = max(int(SHARED_SHARE * most), min(most, LEAST_SLOTS) - n_own)
        of_columns = n_own + np.arange(len(counts)) % n_shared
        of_columns[np.argsort(-counts, kind="stable")[:n_own]] = np.arange(n_own)
        return cls(n_own + n_shared, of_columns.astype(np.int32))

    @classmethod
    def for_rows(cls, view: ViewMap, rows: Rows, most: int) -> Slots:
        return cls.by_frequency(view.columns_used(rows), most) if is_crowded(view.n_columns, most) else cls(most)

    def __call__(self, x: sp.csr_array) -> sp.csr_array:
        """The rows, with a column for each slot."""
        if self.of_columns is None and x.shape[1] == self.count:
            return x
        slots = x.indices % self.count if self.of_columns is None else self.of_columns[x.indices]
        return sp.csr_array((x.data, slots, x.indptr), shape=(x.shape[0], self.count))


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
    is_aligned: bool = False  # no step was taken, and the network is the alignment's linear map

    @property
    def is_kept(self) -> bool:
        return self.network is not None and not self.is_aligned
