"""The size of a network, and how long and how hard to train it. docs/method.md gives the reasons."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.method import tuning
from sspch_dist.method.features import ViewMap
from sspch_dist.method.network.trained import FINAL_SLOPE, LEAST_SLOTS
from sspch_dist.method.settings import Settings

TABLE_CELLS = 3 * 2**22  # 48 MiB, unless the codes are very long
# The time of the loss, and of a word's cell in the table, beside that of one dense weight.
LOSS_COST, CELL_COST = 100_000, 25

MAX_REPLICAS = 256


def stands_alone(sparse_columns: int, n_landmarks: int, n_pairs: float) -> bool:
    """Whether a sparse view's table learns more by itself than its landmarks could tell it."""
    return n_pairs >= tuning.AMPLE_PAIRS and sparse_columns >= tuning.COLUMNS_PER_LANDMARK * n_landmarks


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
            landmarks = max(view.n_features, tuning.USUAL_LANDMARKS * (n_pairs >= tuning.NETWORK_PAIRS))
            return cls(n_bits, directions, width, math.ceil(tuning.UNITS_PER_LANDMARK * landmarks), 0, 0)
        is_alone = stands_alone(width, view.n_features, n_pairs) and not view.is_shared
        slots = min(width, max(LEAST_SLOTS, TABLE_CELLS // n_bits))
        return cls(n_bits, 0 if is_alone else directions, 0, 0, slots, view.row_cells)

    @property
    def most_dropout(self) -> float:
        if not self.directions:
            return tuning.MIN_DROPOUT
        return tuning.MAX_SPARSE_DROPOUT if self.slots else tuning.MAX_DROPOUT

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


def are_lone_tables(sizes: Sequence[Sizes]) -> bool:
    return not any(size.directions for size in sizes)


def learns_words_alone(sizes: Sequence[Sizes], has_labels: bool) -> bool:
    """Such a fit needs no trial, and learns most from batches of like pairs."""
    return are_lone_tables(sizes) and not has_labels


def step_cost(sizes: Sequence[Sizes], n_classes: int) -> float:
    """As the number of dense weights that would take as long."""
    of_views = sum(size.dense_weights + CELL_COST * size.words * size.n_bits for size in sizes)
    return LOSS_COST + of_views + 2 * min(n_classes, tuning.STEP_CLASSES) * sizes[0].n_bits


@dataclass(frozen=True)
class StepBudget:
    replicas: int
    steps: int  # of each replica
    round_steps: int

    @classmethod
    def of(cls, n_rows: float, sizes: Sequence[Sizes], n_classes: int, budget: float, new_share: float) -> StepBudget:
        """`n_rows` are the pairs and labelled rows to learn from; `new_share` is their part of all the model's."""
        cost = step_cost(sizes, n_classes)
        affordable = tuning.USUAL_WORK / cost * math.sqrt(max(1, n_rows / tuning.USUAL_ROWS))
        limits = np.array([tuning.EPOCHS * n_rows / tuning.BATCH_ROWS, affordable])
        if learns_words_alone(sizes, has_labels=n_classes > 0):
            limits *= tuning.LIKE_SHARES
        usual = max(tuning.MIN_STEPS * math.sqrt(new_share), limits.min())
        # A larger budget goes in equal parts to more replicas and to longer runs.
        shared = usual * min(budget, math.sqrt(budget))
        most = min(
            max(shared / tuning.REPLICA_STEPS, min(2, shared / tuning.LONG_RUN_STEPS)), n_rows / tuning.REPLICA_ROWS
        )
        replicas = 2 ** int(math.log2(np.clip(most, 1, MAX_REPLICAS)))
        return cls(
            replicas, math.ceil(usual * budget / replicas), int(np.clip(tuning.ROUND_WORK / cost, *tuning.ROUND_STEPS))
        )


def _partner_temperature(distinct_rows: float) -> float:
    """A low temperature dwells on the nearest rivals, and among few rows those are learned by heart."""
    return min(tuning.CLASS_TEMPERATURE, tuning.PARTNER_TEMPERATURE * max(tuning.AMPLE_ROWS / distinct_rows, 1) ** 0.25)


def final_slope(sizes: Sequence[Sizes], has_labels: bool) -> float:
    if has_labels or not any(size.slots for size in sizes):
        return FINAL_SLOPE
    return tuning.LONE_TABLE_SLOPE if are_lone_tables(sizes) else tuning.TABLE_SLOPE


def trial_steps(steps: int, n_rows: float, budget: float) -> int:
    """A small corpus is run for more than the usual epochs, but the usual ones show whether that will gain."""
    usual_epochs = max(tuning.FEWEST_TRIAL_STEPS, math.ceil(tuning.EPOCHS * budget * n_rows / tuning.BATCH_ROWS))
    return min(steps, usual_epochs, max(tuning.TRIAL_STEPS, steps // 12))


def table_rate(distinct_rows: float) -> float:
    """Few rows are soon learned by heart, and the closed form is then the better guide."""
    return tuning.TABLE_RATE * min(1, distinct_rows / tuning.TABLE_ROWS) ** 0.4


@dataclass(frozen=True)
class Recipe:
    steps: int  # of each replica, as planned
    peak_rate: float
    dropouts: Sequence[float]  # per view
    directions: int  # of the whitened features, at most
    temperature: float
    class_weight: float
    seed: int
    table_rate: float
    final_slope: float
    has_like_batches: bool = False  # a batch is made of small groups of like pairs
    cut_short: Sequence[int] | None = None  # from the first of these steps, the rest is run through by the second

    @classmethod
    def of(
        cls,
        settings: Settings,
        sizes: Sequence[Sizes],
        step_budget: StepBudget,
        n_rows: float,
        distinct_share: float,
        labelled_share: float,
        new_share: float,
    ) -> Recipe:
        """`n_rows` are those that the steps will see; `distinct_share` is of the view that repeats its rows most."""
        distinct_rows = n_rows * distinct_share / new_share
        epochs = step_budget.replicas * step_budget.steps * min(tuning.BATCH_ROWS, n_rows) / n_rows
        dropout = tuning.DROPOUT_ROWS / distinct_rows * max(epochs / tuning.EPOCHS, 1) ** 0.3
        by_class = settings.favour == "class" and labelled_share > 0
        # Averaging quietens dense weights, which can then move faster. A table's row is seldom used by all replicas.
        boost = min(math.sqrt(step_budget.replicas), tuning.MOST_BOOST)
        return cls(
            steps=step_budget.steps,
            peak_rate=boost
            * tuning.PEAK_RATE
            * new_share**0.75,  # a small update must not undo what the rest has taught
            dropouts=[float(np.clip(dropout, tuning.MIN_DROPOUT, size.most_dropout)) for size in sizes],
            directions=int(
                np.clip(distinct_rows / tuning.ROWS_PER_DIRECTION, tuning.MIN_DIRECTIONS, tuning.MAX_DIRECTIONS)
            ),
            temperature=tuning.CLASS_TEMPERATURE if by_class else _partner_temperature(distinct_rows),
            # The class term is a mean over a batch's labelled rows, so a few of them must not get the weight of many.
            class_weight=tuning.CLASS_WEIGHTS[settings.favour] * min(1, math.sqrt(1.5 * labelled_share)),
            seed=settings.random_state,
            table_rate=table_rate(distinct_rows) / boost,
            final_slope=final_slope(sizes, has_labels=labelled_share > 0),
            has_like_batches=learns_words_alone(sizes, has_labels=labelled_share > 0),
        )

    @property
    def last_step(self) -> int:
        return self.cut_short[1] if self.cut_short else self.steps

    def rate(self, step: int) -> float:
        """Up and then down in straight lines."""
        done, warm_up = self._share_done(step + 0.5), min(tuning.WARM_UP, tuning.WARM_UP_STEPS / self.steps)
        return self.peak_rate * min(done / warm_up, (1 - done) / (1 - warm_up))

    def slope(self, step: int) -> float:
        """Of the tanh that stands in for the sign."""
        return 1 + (self.final_slope - 1) * self._share_done(step + 1)

    def _share_done(self, step: float) -> float:
        if self.cut_short is None or step <= self.cut_short[0]:
            return step / self.steps
        return float(np.interp(step, self.cut_short, (self.cut_short[0] / self.steps, 1)))
