"""Rows of text, packed as sparse rows of their UTF-8 bytes. So stores, sorts and samples need not know of text.

Byte i of cell c lies in column c × STRIDE + i. An empty cell takes no room, and a row of empty cells is absent.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sspch_dist.core import sparse as sp

STRIDE = 2**24 + 1  # wider than features may be, which is how text is told from them
MOST_COLUMNS = 127  # so that the indices have 32 bits
LONGEST_CELL = 2**20  # bytes
DTYPE = np.dtype(np.uint8)


def is_text(rows: Any) -> bool:
    """Of a matrix or a source."""
    return rows.dtype == DTYPE and is_text_width(rows.shape[-1])


def is_text_width(width: int) -> bool:
    return width > 0 and width % STRIDE == 0


def n_columns(width: int) -> int:
    """As the user counts them, in text or in features."""
    return width // STRIDE if is_text_width(width) else width


def described(width: int) -> str:
    return f"{n_columns(width):,} column(s) of text" if is_text_width(width) else f"{width:,} columns"


def packed(data: np.ndarray, lengths: np.ndarray) -> sp.csr_array:
    """`data` are the bytes of the cells, row after row, and `lengths` is (rows, columns). No byte may be 0."""
    n_rows, count = lengths.shape
    ends = np.cumsum(lengths, dtype=np.int64)
    firsts = np.tile(np.arange(count) * STRIDE, n_rows)
    kind = np.int32 if len(data) < 2**31 else np.int64
    indices = np.repeat((firsts - ends + lengths.ravel()).astype(kind), lengths.ravel())
    indices += np.arange(len(data), dtype=kind)
    starts = np.r_[0, ends[count - 1 :: count]].astype(kind)
    return sp.csr_array((data, indices, starts), shape=(n_rows, count * STRIDE))


@dataclass(frozen=True)
class Cells:
    """Those that are not empty, row after row."""

    joined: str  # with a NUL before each
    columns: np.ndarray
    row_starts: np.ndarray  # each row's first cell, and the end

    @classmethod
    def of(cls, x: sp.csr_array) -> Cells:
        columns = x.indices // STRIDE
        starts = np.flatnonzero(x.indices == columns * STRIDE)
        joined = np.insert(x.data, starts, 0).tobytes().decode()
        return cls(joined, columns[starts], np.searchsorted(starts, x.indptr))


def unpacked(x: sp.csr_array) -> np.ndarray:
    """The strings, as (rows, columns)."""
    cells, found = Cells.of(x), np.full((x.shape[0], n_columns(x.shape[1])), "", object)
    rows = np.repeat(np.arange(x.shape[0]), np.diff(cells.row_starts))
    found[rows, cells.columns] = cells.joined.split("\0")[1:]
    return found


def byte_pairs(x: sp.csr_array) -> sp.csr_array:
    """Counts of each byte with the one before it: features that need no vocabulary."""
    before = np.where(x.indices % STRIDE == 0, 0, np.roll(x.data, 1)).astype(np.int32)
    return sp.csr_array((np.ones(x.nnz, np.float32), before * 256 + x.data, x.indptr), shape=(x.shape[0], 2**16))


def with_columns(x: sp.csr_array, places: Sequence[int] | np.ndarray) -> sp.csr_array:
    """These columns, in this order. A place of -1 gives an empty one."""
    targets = np.full(n_columns(x.shape[1]) + 1, -1)
    targets[places] = np.arange(len(places))
    columns, offsets = np.divmod(x.indices, STRIDE)
    is_kept = targets[columns] >= 0
    indices = (targets[columns] * STRIDE + offsets)[is_kept].astype(np.int32)
    starts = np.r_[0, np.cumsum(is_kept)][x.indptr].astype(np.int32)
    moved = sp.csr_array((x.data[is_kept], indices, starts), shape=(x.shape[0], len(places) * STRIDE))
    moved.sort_indices()
    return moved
