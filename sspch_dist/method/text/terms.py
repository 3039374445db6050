"""The terms of some rows of text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import row_range
from sspch_dist.core.text import Cells
from sspch_dist.method.text.characters import characters
from sspch_dist.method.text.kinds import HASH_BITS, N_TERMS

TILE_BYTES = 2**18


@dataclass(frozen=True)
class Terms:
    cells: sp.csr_array  # a row for each cell that is not empty, with each of its terms once
    columns: np.ndarray  # of the cells
    row_starts: np.ndarray  # each row's first cell, and the end

    @classmethod
    def of(cls, x: sp.csr_array, with_letters: bool = True, salts: np.ndarray | None = None) -> Terms:
        """Each at 1 + log(count). With a salt for each column, numbers are alike only if their salts are equal."""
        from sspch_dist.method.text.term_kernels import counted

        cells = Cells.of(x)
        of_cells = np.zeros(len(cells.columns), np.uint64) if salts is None else salts[cells.columns]
        counts, terms, starts = counted(*characters(cells.joined), of_cells, with_letters)
        matrix = sp.csr_array((1 + np.log(counts), terms, starts), shape=(len(cells.columns), N_TERMS))
        return cls(matrix, cells.columns, cells.row_starts)

    @classmethod
    def join(cls, parts: Sequence[Terms]) -> Terms:
        n_cells = np.concatenate([np.diff(part.row_starts) for part in parts])
        cells, columns = (
            sp.vstack([part.cells for part in parts], "csr"),
            np.concatenate([part.columns for part in parts]),
        )
        return cls(cells, columns, np.r_[0, n_cells.cumsum()])

    def weighted(self, weights: np.ndarray) -> Terms:
        """Each cell's length is cut to its root, so that a long description does not drown a name."""
        values, sizes = self.cells.data * weights[self.cells.indices], np.diff(self.cells.indptr)
        squares = self._with(values * values).sum(axis=1)
        values *= np.repeat(np.maximum(squares, 1e-12) ** -0.25, sizes)
        return replace(self, cells=self._with(values))

    def _with(self, values: np.ndarray) -> sp.csr_array:
        return sp.csr_array((values, self.cells.indices, self.cells.indptr), shape=self.cells.shape)

    def rows(self) -> sp.csr_array:
        """A term that is in several of a row's cells stands several times."""
        parts = self.cells.data, self.cells.indices, self.cells.indptr[self.row_starts]
        return sp.csr_array(parts, shape=(len(self.row_starts) - 1, N_TERMS))


@dataclass(frozen=True)
class Frequencies:
    """How many cells of some rows have each term."""

    n_rows: int
    counts: np.ndarray  # (N_TERMS,)

    def __add__(self, other: Frequencies) -> Frequencies:
        return Frequencies(self.n_rows + other.n_rows, self.counts + other.counts)

    def rarities(self) -> np.ndarray:
        """The inverse document frequency."""
        rarities = np.full(N_TERMS, np.log1p(np.float32(self.n_rows)))
        repeated = np.flatnonzero(self.counts > 1)  # few of the millions
        rarities[repeated] = np.log1p(self.n_rows / self.counts[repeated].astype(np.float32))
        return rarities


def tiles(x: sp.csr_array) -> Iterator[tuple[slice, sp.csr_array]]:
    """So much text at a time that the work on it stays in the cache."""
    starts = np.flatnonzero(np.diff(x.indptr[:-1] // TILE_BYTES, prepend=-1)).tolist()
    return ((slice(start, stop), row_range(x, start, stop)) for start, stop in pairwise([*starts, x.shape[0]]))


def word_counts(x: sp.csr_array) -> sp.csr_array:
    """Features that need no model: the words, each weighted by its rarity among these very rows."""
    terms = Terms.of(x, with_letters=False)
    rarities = Frequencies(x.shape[0], np.bincount(terms.cells.indices, minlength=N_TERMS)).rarities()
    rows = terms.weighted(rarities).rows()
    rows.sum_duplicates()
    return rows


def by_kind(values: tuple[float, ...]) -> np.ndarray:
    """For each term, the value of its kind."""
    return np.tile(np.array(values, np.float32), 1 << HASH_BITS)
