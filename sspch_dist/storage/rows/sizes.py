"""The sizes of a corpus, which are all that an estimate of memory needs of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

ROW_OVERHEAD = 64  # bytes, for a row's number, label and place in each view


@dataclass(frozen=True)
class ViewSize:
    width: int
    dtype: np.dtype
    is_read: bool = False  # a pass may need only one view
    sparse: bool = False
    density: float = 1.0
    row_bytes: float = 0


@dataclass(frozen=True)
class CorpusSize:
    n_rows: int
    chunk_rows: int
    n_classes: int
    views: tuple[ViewSize, ...]

    @property
    def row_bytes(self) -> float:
        """Of a row in memory."""
        return sum(view.row_bytes for view in self.views) + ROW_OVERHEAD
