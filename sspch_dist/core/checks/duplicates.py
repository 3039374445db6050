"""Counting rows that repeat. Those of lowest hash stand for all, so a repeat is never sampled without its original."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix
from sspch_dist.core.sample import priority

CAPACITY = 2**16


def row_hashes(x: Matrix) -> np.ndarray:
    """In [0, 1), and equal for equal rows."""
    multipliers = (priority(np.arange(x.shape[1]), 3) * 2.0**53).astype(np.uint64) | np.uint64(1)
    with np.errstate(over="ignore"):
        bits = (x.data if sp.issparse(x) else x).astype(np.float32).view(np.uint32)
    if not sp.issparse(x):
        return priority(np.einsum("ij,j->i", bits, multipliers), 0)
    sums = np.r_[np.uint64(0), np.cumsum(bits * multipliers[x.indices])]
    return priority(np.diff(sums[x.indptr]), 0)


@dataclass(frozen=True)
class Duplicates:
    hashes: np.ndarray  # rising
    counts: np.ndarray
    first_rows: np.ndarray
    n_rows: int

    @classmethod
    def of(cls, hashes: np.ndarray, rows: np.ndarray) -> Duplicates:
        return cls(hashes, np.ones(len(rows), np.int64), rows, len(rows))._merged()

    def __add__(self, later: Duplicates) -> Duplicates:
        mine, theirs = ((part.hashes, part.counts, part.first_rows) for part in (self, later))
        hashes, counts, rows = map(np.concatenate, zip(mine, theirs, strict=True))
        return Duplicates(hashes, counts, rows, self.n_rows + later.n_rows)._merged()

    def _merged(self) -> Duplicates:
        hashes, firsts, owners = np.unique(self.hashes, return_index=True, return_inverse=True)
        counts = np.bincount(owners, self.counts).astype(np.int64)
        return Duplicates(hashes[:CAPACITY], counts[:CAPACITY], self.first_rows[firsts[:CAPACITY]], self.n_rows)

    @property
    def share(self) -> float:
        """Of the rows that repeat an earlier one."""
        n_distinct = len(self.hashes) if len(self.hashes) < CAPACITY else (CAPACITY - 1) / self.hashes[-1]
        return max(0.0, 1 - float(n_distinct) / self.n_rows) if self.n_rows and self.counts.max() > 1 else 0.0
