"""A number for each row that tells it from every different row, whether it is stored dense or sparse."""

from __future__ import annotations

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Rows
from sspch_dist.core.sample import scrambled

BLANK = 0  # of a row of zeros
CELLS_AT_ONCE = 2**18


def checksums(rows: Rows, dtype: np.dtype) -> np.ndarray:
    """Of the present rows, as floats of that type. Stored models depend on these."""
    x = rows.matrix()
    if sp.issparse(x):
        totals = np.zeros(x.nnz + 1, np.uint64)
        np.cumsum(_bits(x.data, dtype) * _factors(x.indices), out=totals[1:])
        return np.diff(totals[x.indptr]).view(np.int64)
    factors, step = _factors(np.arange(x.shape[1])), max(1, CELLS_AT_ONCE // x.shape[1])
    parts = [_bits(x[start : start + step], dtype) @ factors for start in range(0, max(len(x), 1), step)]
    return np.concatenate(parts).view(np.int64)


def _factors(columns: np.ndarray) -> np.ndarray:
    return scrambled(columns, 0) | np.uint64(1)


def _bits(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    with np.errstate(over="ignore"):
        floats = values.astype(dtype) + 0  # which turns −0 into 0
    bits = floats.view(f"u{floats.itemsize}").astype(np.uint64)
    return bits ^ (bits >> np.uint64(4 * floats.itemsize))  # a round number's low bits are all zero
