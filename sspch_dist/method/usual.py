"""What a view's rows usually look like, so that outlying rows, and new rows on another scale, can be told."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core import text
from sspch_dist.core.blocks import Matrix, Rows, as_csr, dense

COLUMN_ROWS, COLUMN_CELLS = 256, 2**20  # that the columns' centres and units are taken from
TILE_CELLS = 2**17
MOST = 0.8  # a quantile that a few bad rows cannot move
FAR, FAR_IF_SPARSE = 20, 100  # times the distance of most rows; documents differ much in length
FEWEST_ROWS = 20
ROWS_COMPARED = 32
TOLERANCE = 1.25

WIDE = 100  # times the median spread
MOST_ABOVE_MEDIAN = 10


@dataclass(frozen=True)
class Usual:
    """A row has a length, and a distance from the centre in its columns' own units. For sparse rows the two are one."""

    centre: np.ndarray | None  # (d,)
    weights: np.ndarray | None  # (d,)
    ranges: np.ndarray  # (2, 2): the lengths and the distances that nearly all rows lie between
    far: np.ndarray  # (): the distance beyond which a row is outlying

    @classmethod
    def learn(cls, x: Matrix) -> Usual | None:
        """From rows in random order. None if they are too few, nearly all the same, or text."""
        if x.shape[0] < FEWEST_ROWS or text.is_text(x):
            return None
        centre, weights = (None, None) if sp.issparse(x) else _centre_and_weights(x)
        distances = _distances(x, centre, weights)
        if np.count_nonzero(distances) < FEWEST_ROWS:
            return None
        far = np.quantile(distances[distances > 0], MOST, method="lower") * (FAR_IF_SPARSE if centre is None else FAR)
        lengths = _distances(x, None, None)
        is_kept = (distances <= far) & (lengths > 0) & np.isfinite(lengths)
        if not is_kept.any():
            return None
        ranges = np.quantile([lengths[is_kept], distances[is_kept]], [0.005, 0.995], axis=1).T
        return cls(centre, weights, ranges, np.array(far))

    def outlying(self, rows: Rows) -> np.ndarray:
        """A mask of the items."""
        found = np.zeros(len(rows), bool)
        found[rows.present] = _distances(rows.matrix(), self.centre, self.weights) > self.far
        return found

    def standardised(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return (x - self.centre) * self.weights

    def difference(self, rows: Rows) -> str | None:
        """How most of these rows differ from the usual ones, if they do. A few rows must differ more than many."""
        present = np.flatnonzero(rows.present)
        x = rows[present[:: len(present) // ROWS_COMPARED + 1]].matrix()
        lengths = _distances(x, None, None)
        has_values = lengths > 0  # a query of unknown words has its own note
        if not has_values.any():
            return None
        side = _side(lengths[has_values], *self.ranges[0].tolist())
        if side:
            return "much longer than" if side > 0 else "much shorter than"
        if self.centre is None:
            return None
        side = _side(_distances(x, self.centre, self.weights)[has_values], *self.ranges[1].tolist())
        return "far from" if side > 0 else None


def without_outliers(rows: Rows, usual: Usual | None) -> Rows:
    """Unless they are most of these rows."""
    is_outlying = np.zeros(len(rows), bool) if usual is None else usual.outlying(rows)
    return (
        Rows(rows.values, np.where(is_outlying, -1, rows.index)) if 2 * is_outlying.sum() < rows.present.sum() else rows
    )


def _centre_and_weights(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    dtype = np.result_type(x.dtype, np.float32)
    columns = np.sort(x[: min(COLUMN_ROWS, max(FEWEST_ROWS, COLUMN_CELLS // x.shape[1]))].T.astype(dtype, "C"))
    n_rows = columns.shape[1]
    centre = columns[:, n_rows // 2].copy()
    with np.errstate(over="ignore"):
        deviations = np.sort(np.abs(columns - centre[:, None]))
    # Of the cells that deviate at all, since a count of a rare word is mostly zero.
    n_deviating = np.count_nonzero(deviations, axis=1)
    places = np.minimum(n_rows - n_deviating + (MOST * (n_deviating - 1)).astype(int), n_rows - 1)
    units = deviations[np.arange(len(centre)), places]
    is_known = n_deviating >= FEWEST_ROWS // 4
    typical = np.median(units[is_known] if is_known.any() else units[units > 0]) if units.any() else 1
    return centre, (1 / np.maximum(units, np.where(is_known, 0.1, 1) * typical)).astype(dtype)


def _distances(x: Matrix, centre: np.ndarray | None, weights: np.ndarray | None) -> np.ndarray:
    if sp.issparse(x) and centre is None:
        x = as_csr(x)
        owners = np.repeat(np.arange(x.shape[0]), np.diff(x.indptr))
        return np.sqrt(np.bincount(owners, np.square(x.data, dtype=np.float64), x.shape[0]))
    squares, step = np.empty(x.shape[0]), max(1, TILE_CELLS // x.shape[1])
    with np.errstate(over="ignore"):
        for start in range(0, x.shape[0], step):
            tile = dense(x[start : start + step])
            tile = tile.astype(np.result_type(tile.dtype, np.float32), copy=False)
            if centre is not None:
                tile = tile - centre
                tile *= weights
            squares[start : start + step] = np.vecdot(tile, tile)
    return np.sqrt(squares)


def _side(values: np.ndarray, low: float, high: float) -> int:
    """1 if their median is clearly above the range, and -1 if it is clearly below."""
    median = np.sort(values)[len(values) // 2]
    margin = TOLERANCE * (high / low if low else 1) ** (1 / len(values))
    return int(median > high * margin) - int(median < low / margin)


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
