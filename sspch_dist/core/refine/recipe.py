"""How long and how hard to train, from the size of the corpus. docs/method.md gives the reasons."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sspch_dist.core.features.maps import ViewMap
from sspch_dist.core.refine.network import FINAL_SLOPE
from sspch_dist.core.settings import Settings

BATCH_ROWS = 512
EPOCHS = 16
MIN_STEPS, MAX_STEPS = 120, 3000
USUAL_WEIGHTS = 700_000  # a larger network takes fewer than MAX_STEPS, in the same time
TRIAL_STEPS = 200
STARTING_SPREAD = 0.5  # of the closed form's values, beside inputs of unit spread
CLASS_TEMPERATURE, PARTNER_TEMPERATURE, AMPLE_ROWS = 0.25, 0.11, 30_000
CLASS_WEIGHTS = {"class": 3.0, "partner": 0.75}  # by what is favoured
CLASSIFIER_RATE = 0.1  # kept soft, it goes on drawing each class together after it has told them apart
UPDATE_SHARE = 0.85  # of the way from an update's first weights to its last
PEAK_RATE = 0.005
WARM_UP = 0.15  # of the steps
MIN_DIRECTIONS, MAX_DIRECTIONS, ROWS_PER_DIRECTION = 64, 768, 32
UNITS_PER_LANDMARK = 0.32  # the hidden layer then adds under half to the cost of encoding
MAX_SLOTS = 2**16
MIN_DROPOUT, MAX_DROPOUT, DROPOUT_ROWS = 0.05, 0.5, 2500
MAX_SPARSE_DROPOUT = 0.2  # a short text has few words to spare


def has_row_input(view: ViewMap) -> bool:
    """Linear features are the row itself, and stay linear, as they are chosen for the speed of encoding."""
    return view.bandwidth is not None


def dense_columns(view: ViewMap) -> int:
    return view.landmarks.shape[1] if has_row_input(view) and not view.warp.sparse else 0


def table_slots(view: ViewMap) -> int:
    return min(view.landmarks.shape[1], MAX_SLOTS) if has_row_input(view) and view.warp.sparse else 0


def hidden_units(view: ViewMap) -> int:
    return math.ceil(UNITS_PER_LANDMARK * view.n_features) if dense_columns(view) else 0


def count_steps(n_rows: int, maps: Sequence[ViewMap], n_classes: int, settings: Settings, new_share: float) -> int:
    """`n_rows` are the pairs and labelled rows to learn from, and `new_share` their part of all that the model has."""
    weights = 2 * n_classes * settings.n_bits
    for view in maps:
        linear_inputs = min(view.n_features, MAX_DIRECTIONS) + dense_columns(view) + hidden_units(view)
        weights += dense_columns(view) * hidden_units(view) + linear_inputs * settings.n_bits
    affordable = MAX_STEPS * min(1, USUAL_WEIGHTS / weights)
    steps = max(MIN_STEPS * math.sqrt(new_share), min(EPOCHS * n_rows / BATCH_ROWS, affordable))
    return math.ceil(steps * settings.refine_budget)


def _partner_temperature(distinct_rows: float) -> float:
    """A low temperature dwells on the nearest rivals, and among few rows those are learned by heart."""
    return min(CLASS_TEMPERATURE, PARTNER_TEMPERATURE * max(AMPLE_ROWS / distinct_rows, 1) ** 0.25)


@dataclass(frozen=True)
class Recipe:
    steps: int
    peak_rate: float
    dropouts: Sequence[float]  # per view
    directions: int  # of the whitened features, at most
    temperature: float
    class_weight: float
    seed: int

    @classmethod
    def of(
        cls,
        settings: Settings,
        maps: Sequence[ViewMap],
        steps: int,
        n_rows: float,
        distinct_share: float,
        labelled_share: float,
        new_share: float,
    ) -> Recipe:
        """`n_rows` are those that the steps will see; `distinct_share` is of the view that repeats its rows most."""
        distinct_rows = n_rows * distinct_share / new_share
        epochs = steps * min(BATCH_ROWS, n_rows) / n_rows
        dropout = DROPOUT_ROWS / distinct_rows * max(epochs / EPOCHS, 1) ** 0.3
        limits = [MAX_SPARSE_DROPOUT if view.warp.sparse else MAX_DROPOUT for view in maps]
        by_class = settings.favour == "class" and labelled_share > 0
        return cls(
            steps=steps,
            peak_rate=PEAK_RATE * new_share**0.75,  # a small update must not undo what the rest has taught
            dropouts=[float(np.clip(dropout, MIN_DROPOUT, limit)) for limit in limits],
            directions=int(np.clip(distinct_rows / ROWS_PER_DIRECTION, MIN_DIRECTIONS, MAX_DIRECTIONS)),
            temperature=CLASS_TEMPERATURE if by_class else _partner_temperature(distinct_rows),
            # The class term is a mean over a batch's labelled rows, so a few of them must not get the weight of many.
            class_weight=CLASS_WEIGHTS[settings.favour] * min(1, math.sqrt(1.5 * labelled_share)),
            seed=settings.random_state,
        )

    def for_trial(self) -> Recipe:
        return replace(self, steps=min(self.steps, max(TRIAL_STEPS, self.steps // 12)))

    def rate(self, step: int) -> float:
        """Up and then down in straight lines."""
        done = (step + 0.5) / self.steps
        return self.peak_rate * min(done / WARM_UP, (1 - done) / (1 - WARM_UP))

    def slope(self, step: int) -> float:
        """Of the tanh that stands in for the sign."""
        return 1 + (FINAL_SLOPE - 1) * (step + 1) / self.steps
