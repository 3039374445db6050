"""The sizes of a view's network, and so what a step costs in time and memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sspch_dist.core import tuning
from sspch_dist.core.features.maps import ViewMap
from sspch_dist.core.refine.slots import LEAST_SLOTS

TABLE_CELLS = 3 * 2**22  # 48 MiB, unless the codes are very long
# The time of the loss, and of a word's cell in the table, beside that of one dense weight.
LOSS_COST, CELL_COST = 100_000, 25


@dataclass(frozen=True)
class Sizes:
    """Of one view's network, at most."""

    n_bits: int
    directions: int  # of the whitened features; 0 if the table stands alone
    columns: int  # of a dense row
    units: int
    slots: int  # of a sparse view's table
    words: float  # in a usual sparse row

    @classmethod
    def of(cls, view: ViewMap, n_bits: int, n_pairs: float) -> Sizes:
        directions, width = min(view.n_features, tuning.MAX_DIRECTIONS), view.landmarks.shape[1]
        if view.bandwidth is None:  # linear features stay linear, as they are chosen for the speed of encoding
            return cls(n_bits, directions, 0, 0, 0, 0)
        if not view.warp.sparse:
            return cls(n_bits, directions, width, math.ceil(tuning.UNITS_PER_LANDMARK * view.n_features), 0, 0)
        stands_alone = n_pairs >= tuning.AMPLE_PAIRS and width >= tuning.COLUMNS_PER_LANDMARK * view.n_features
        slots = min(width, max(LEAST_SLOTS, TABLE_CELLS // n_bits))
        return cls(n_bits, 0 if stands_alone else directions, 0, 0, slots, view.row_cells)

    @property
    def dense_weights(self) -> int:
        return self.columns * self.units + (self.directions + self.columns + self.units) * self.n_bits

    @property
    def state_bytes(self) -> int:
        """The weights, with the optimiser's moments."""
        return 4 * (3 * self.dense_weights + self.slots * (self.n_bits + 1))

    @property
    def row_bytes(self) -> float:
        """In a training set, with starting values for the trial and for the run."""
        starts = 2 * 4 * self.n_bits if self.directions else 0
        return 2 * (self.directions + self.columns) + 8 * self.words + starts + 32


def step_cost(sizes: Sequence[Sizes], n_classes: int) -> float:
    """As the number of dense weights that would take as long."""
    of_views = sum(size.dense_weights + CELL_COST * size.words * size.n_bits for size in sizes)
    return LOSS_COST + of_views + 2 * n_classes * sizes[0].n_bits
