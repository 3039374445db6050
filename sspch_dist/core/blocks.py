"""A block is a bounded number of rows in memory: what every kernel takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core import text
from sspch_dist.errors import SspchError

Matrix: TypeAlias = Any  # a 2-D ndarray or a CSR array
VIEWS = (0, 1)


def dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def as_csr(matrix: Matrix) -> sp.csr_array:
    """SciPy takes longer to make a matrix than a query takes to multiply with it, so none is made in vain."""
    return matrix if isinstance(matrix, sp.csr_array) else sp.csr_array(matrix)


def row_range(matrix: Matrix, start: int, stop: int) -> Matrix:
    """A slice of a sparse matrix is a copy, which is spared where it would be of every row."""
    return matrix if start == 0 and stop >= matrix.shape[0] and sp.issparse(matrix) else matrix[start:stop]


def stack(matrices: Sequence[Matrix]) -> Matrix:
    if any(sp.issparse(matrix) for matrix in matrices):
        return sp.vstack([sp.csr_array(matrix) for matrix in matrices], format="csr")
    return np.concatenate(matrices)


def bytes_of(*matrices: Matrix) -> int:
    return sum(bytes_of(x.data, x.indices, x.indptr) if sp.issparse(x) else x.nbytes for x in matrices)


def working_dtype(dtype: np.dtype) -> np.dtype:
    """The narrower of float32 and float64 that holds every value of `dtype`."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


@dataclass(frozen=True)
class Rows:
    """One view of a block. `index[i]` is item i's row in `values`, or -1 where the view is absent."""

    values: Matrix
    index: np.ndarray

    @classmethod
    def masked(cls, values: Matrix, present: np.ndarray) -> Rows:
        """`values` has a row for every item."""
        return cls(values, np.where(present, np.arange(len(present)), -1))

    @classmethod
    def packed(cls, values: Matrix, present: np.ndarray) -> Rows:
        """`values` has a row for each present item only."""
        return cls(values, np.where(present, np.cumsum(present) - 1, -1))

    @classmethod
    def checked(cls, values: Matrix, name: str, first_row: int) -> Rows:
        """Read all-NaN rows and empty texts as absent, and refuse any other NaN or infinity."""
        if sp.issparse(values):
            values = as_csr(values)
            if not values.has_canonical_format:
                values = values.copy()
                values.sum_duplicates()
        absent = np.diff(values.indptr) == 0 if text.is_text(values) else np.zeros(values.shape[0], bool)
        if values.dtype.kind == "f":
            absent, bad = _sparse_gaps(values) if sp.issparse(values) else _dense_gaps(values)
            if len(bad):
                cells = dense(values[bad[:1]])[0]
                column = int(np.flatnonzero(~np.isfinite(cells))[0])
                raise SspchError(
                    f"{name}: row {first_row + bad[0]}, column {column} (counting from 0) is "
                    f"{'NaN' if np.isnan(cells[column]) else 'infinite'}. "
                    "Fill in the value, or make the whole row NaN to mark this view as absent."
                )
        return cls.masked(values, ~absent)

    @classmethod
    def join(cls, parts: Sequence[Rows]) -> Rows:
        if len(parts) == 1:
            return parts[0]
        return cls.packed(stack([part.matrix() for part in parts]), np.concatenate([part.present for part in parts]))

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, items: slice | np.ndarray) -> Rows:
        return Rows(self.values, self.index[items])

    @property
    def present(self) -> np.ndarray:
        return self.index >= 0

    def matrix(self) -> Matrix:
        """The present rows in order; a view of `values` where they are consecutive."""
        index = self.index[self.present]
        if len(index) and (np.diff(index) == 1).all():
            return row_range(self.values, index[0], index[-1] + 1)
        return self.values[index]

    def filled(self) -> np.ndarray:
        """A dense row for every item, NaN where the view is absent."""
        if text.is_text(self.values):
            cells = text.unpacked(self.spread()).astype(np.dtypes.StringDType(na_object=np.nan))
            cells[~self.present] = np.nan
            return cells
        values = np.full((len(self), self.values.shape[1]), np.nan, working_dtype(self.values.dtype))
        values[self.present] = dense(self.matrix())
        return values

    def spread(self) -> sp.csr_array:
        """A sparse row for every item, empty where the view is absent."""
        packed = sp.csr_array(self.matrix())
        indptr = packed.indptr[np.r_[0, np.cumsum(self.present)]]
        return sp.csr_array((packed.data, packed.indices, indptr), shape=(len(self), packed.shape[1]))

    def compact(self) -> Rows:
        """A copy that keeps no other row alive."""
        return Rows.packed(self.values[self.index[self.present]], self.present)


def _dense_gaps(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mask of absent rows, and the numbers of rows with some other non-finite value."""
    with np.errstate(all="ignore"):
        # A row sum finds the suspects at memory speed; it can overflow, so each is then looked at.
        sums = values.sum(axis=1) if values.itemsize < 4 else values @ np.ones(values.shape[1], values.dtype)
    suspects = np.flatnonzero(~np.isfinite(sums))
    absent = np.zeros(len(values), bool)
    if not len(suspects):
        return absent, suspects
    absent[suspects] = np.isnan(np.fmax.reduce(values[suspects], axis=1))
    suspects = suspects[~absent[suspects]]
    return absent, suspects[~np.isfinite(values[suspects]).all(axis=1)]


def _sparse_gaps(values: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    cells = np.flatnonzero(~np.isfinite(values.data))
    if not len(cells):
        return np.zeros(values.shape[0], bool), cells
    rows = np.searchsorted(values.indptr, cells, side="right") - 1
    absent = np.bincount(rows[np.isnan(values.data[cells])], minlength=values.shape[0]) == values.shape[1]
    return absent, np.unique(rows[~absent[rows]])


@dataclass(frozen=True)
class Block:
    """Both views and the 0/1 label matrix of some items, whose row numbers in the corpus are `rows`."""

    views: tuple[Rows, ...]
    labels: sp.csr_array
    rows: np.ndarray

    @classmethod
    def join(cls, parts: Sequence[Block]) -> Block:
        views = tuple(Rows.join([part.views[v] for part in parts]) for v in VIEWS)
        return cls(views, stack([part.labels for part in parts]), np.concatenate([part.rows for part in parts]))

    def __len__(self) -> int:
        return len(self.rows)

    def __sizeof__(self) -> int:
        """Lets Dask account for it, and spill it."""
        return bytes_of(self.labels, self.rows, *(part for view in self.views for part in (view.values, view.index)))

    def take(self, items: np.ndarray) -> Block:
        items = np.flatnonzero(items) if items.dtype == bool else items
        return Block(tuple(view[items].compact() for view in self.views), self.labels[items], self.rows[items])

    def item_means(self, values: Matrix) -> Matrix:
        """`values` has a row for each of ours. Consecutive rows of one number are one item, and get their mean."""
        owners = np.cumsum(np.diff(self.rows, prepend=-1) != 0) - 1
        if owners[-1] == len(self) - 1:
            return values
        shares = self.seen / np.maximum(np.bincount(owners, self.seen), 1)[owners]
        return sp.csr_array((shares.astype(values.dtype), (owners, np.arange(len(self))))) @ values

    def item_any(self, mask: np.ndarray) -> np.ndarray:
        return np.logical_or.reduceat(mask, np.flatnonzero(np.diff(self.rows, prepend=-1)))

    @property
    def seen(self) -> np.ndarray:
        """Items with at least one view; the others take no part in training."""
        return self.views[0].present | self.views[1].present

    @property
    def paired(self) -> np.ndarray:
        return self.views[0].present & self.views[1].present

    @property
    def loose(self) -> np.ndarray:
        """Items with one view only."""
        return self.views[0].present ^ self.views[1].present

    @property
    def teaches(self) -> np.ndarray:
        """Items with a partner or a label. The others that are seen are idle."""
        return self.paired | self.labelled

    @property
    def labelled(self) -> np.ndarray:
        return (np.diff(self.labels.indptr) > 0) & self.seen


def move_classes(labels: sp.csr_array, positions: np.ndarray, n_classes: int) -> sp.csr_array:
    """The label matrix with column j moved to column `positions[j]`."""
    moved = sp.csr_array((labels.data, positions[labels.indices], labels.indptr), shape=(labels.shape[0], n_classes))
    return moved.sorted_indices()
