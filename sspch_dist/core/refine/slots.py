"""Which row of its table each column of a sparse view gets, where there are more columns than rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Rows

LEAST_SLOTS = 2**16

SHARED_SHARE = 1 / 8  # of a full table, for the rare columns and those not yet seen


def columns_used(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Which columns the rows use, and how often."""
    return np.unique(sp.csr_array(rows.matrix()).indices, return_counts=True)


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
    def for_rows(cls, rows: Rows, most: int) -> Slots:
        width = rows.values.shape[1]
        if not is_crowded(width, most):
            return cls(most)
        return cls.by_frequency(np.bincount(*columns_used(rows), minlength=width), most)

    def __call__(self, x: sp.csr_array) -> sp.csr_array:
        """The rows, with a column for each slot."""
        if self.of_columns is None and x.shape[1] == self.count:
            return x
        slots = x.indices % self.count if self.of_columns is None else self.of_columns[x.indices]
        return sp.csr_array((x.data, slots, x.indptr), shape=(x.shape[0], self.count))
