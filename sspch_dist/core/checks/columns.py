"""The spreads of columns, some of which may be on a far larger scale than the rest."""

from __future__ import annotations

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix

WIDE = 100  # times the median spread
MOST_ABOVE_MEDIAN = 10


def _median(spreads: np.ndarray) -> float:
    return float(np.quantile(spreads[spreads > 0], 0.5, method="lower")) if spreads.any() else 0.0


def typical_spread(spreads: np.ndarray) -> float:
    """The mean, unless a few wide columns make it up."""
    return min(float(spreads.mean()), MOST_ABOVE_MEDIAN * _median(spreads))


def wide_columns(x: Matrix) -> np.ndarray:
    """Widest first. In sparse rows a column's spread says how common it is, and not what unit it has."""
    if sp.issparse(x) or not x.size:
        return np.empty(0, int)
    spreads = x.std(axis=0, dtype=np.float64)
    wide = np.flatnonzero(spreads > WIDE * _median(spreads))
    return wide[np.argsort(-spreads[wide])]
