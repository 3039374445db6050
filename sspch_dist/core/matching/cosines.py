"""Cosines with shortlisted rows that are kept as float16, which NumPy is slow to widen and Numba does not know."""

from __future__ import annotations

import numpy as np

from sspch_dist.core.compiling import compiled

BIAS_GAP = np.float32(2.0**112)  # a float16's bits, moved to their places in a float32, are its value over this


def fill_cosines(queries: np.ndarray, rows: np.ndarray, values: np.ndarray, first: int, cosines: np.ndarray) -> None:
    """Of each query with those of its `rows` that are among the float16 `values`, which begin at row `first`."""
    _fill(queries.astype(np.float32) * BIAS_GAP, rows, values.view(np.uint16), first, cosines)


@compiled(reordering=True)
def _fill(scaled: np.ndarray, rows: np.ndarray, halves: np.ndarray, first: int, cosines: np.ndarray) -> None:
    for q in range(len(rows)):
        for place in range(rows.shape[1]):
            row, total = rows[q, place] - first, np.float32(0)
            if 0 <= row < len(halves):
                for column in range(halves.shape[1]):
                    half = halves[row, column]
                    moved = np.uint32((half & 0x8000) << 16 | (half & 0x7FFF) << 13)
                    total += scaled[q, column] * moved.view(np.float32)
                cosines[q, place] = total
