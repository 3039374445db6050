"""The small model by which each round of a fit looks for partners."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from sspch_dist.core import side_by_side
from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.linalg import random_frame
from sspch_dist.method import tuning
from sspch_dist.method.common_space import Embedder
from sspch_dist.method.features import ViewMap
from sspch_dist.method.hashing import HashFunction
from sspch_dist.method.model import ScanSummary
from sspch_dist.method.moments import Moments
from sspch_dist.method.network.inputs import Scaling, at_starting_spread
from sspch_dist.method.network.recipe import Recipe, Sizes, StepBudget, final_slope, table_rate
from sspch_dist.method.network.setup import Run, Setup
from sspch_dist.method.network.trained import Network, Slots
from sspch_dist.method.settings import Settings
from sspch_dist.method.validation import usual_mix


class Matcher:
    """With ample pairs it trains for longer, on batches of like pairs, and a sparse view's table stands alone."""

    def __init__(self, summary: ScanSummary, maps: Sequence[ViewMap], settings: Settings) -> None:
        self._summary, self._maps = summary, maps
        self._settings = settings.with_(n_bits=tuning.MATCHER_WIDTH, favour="partner")
        self._scalings: dict[Sequence[Sizes], list[Scaling]] = {}

    def functions(self, network: Network | None) -> list[HashFunction]:
        """Without a network, those of the closed form."""
        if network is not None:
            return [HashFunction.refined(self._maps[v], network, v) for v in VIEWS]
        return [HashFunction(self._maps[v], self._moments.means[v], self._projections[v]) for v in VIEWS]

    def sizes(self, n_pairs: int) -> tuple[Sizes, ...]:
        return tuple(Sizes.of(view, tuning.MATCHER_WIDTH, n_pairs) for view in self._maps)

    def step_budget(self, n_pairs: int) -> StepBudget:
        replicas = 2 if n_pairs >= tuning.AMPLE_PAIRS else 1
        steps = math.ceil(
            np.clip(tuning.MATCHER_EPOCHS * n_pairs / replicas / tuning.BATCH_ROWS, *tuning.MATCHER_STEPS)
        )
        return StepBudget(replicas, steps, tuning.MATCHER_ROUND_STEPS)

    def setup(self, n_pairs: int, slots: Sequence[Slots], start: Network | None, turn: int) -> Setup:
        """How to train in round `turn`, from `start` or else from the closed form."""
        sizes, is_ample = self.sizes(n_pairs), n_pairs >= tuning.AMPLE_PAIRS
        recipe = Recipe(
            steps=self.step_budget(n_pairs).steps,
            peak_rate=tuning.PEAK_RATE,
            dropouts=[tuning.MIN_DROPOUT] * len(VIEWS),
            directions=tuning.MIN_DIRECTIONS,
            temperature=tuning.AMPLE_MATCHER_TEMPERATURE if is_ample else tuning.PARTNER_TEMPERATURE,
            class_weight=0,
            seed=self._settings.random_state + turn,
            table_rate=table_rate(n_pairs),
            final_slope=tuning.AMPLE_MATCHER_SLOPE if is_ample else final_slope(sizes, has_labels=False),
            has_like_batches=is_ample,
        )
        if start is None:
            starts = [self._starts[v] * bool(sizes[v].directions) for v in VIEWS]
        else:
            starts = list(start.projections)
            slots = [start.corrections[v].slotting if sizes[v].slots else slots[v] for v in VIEWS]
        if sizes not in self._scalings:
            self._scalings[sizes] = side_by_side.each(partial(self._scaling, sizes), VIEWS)
        return Setup([replace(self._scalings[sizes][v], slots=slots[v]) for v in VIEWS], [Run(recipe, starts)], start)

    @cached_property
    def _moments(self) -> Moments:
        return Moments(self._summary.statistics, self._maps, centre_labels=True)

    @cached_property
    def _covariances(self) -> list[np.ndarray]:
        return [self._moments.gram[v] / self._moments.n_present[v] for v in VIEWS]

    @cached_property
    def _projections(self) -> list[np.ndarray]:
        mix = usual_mix(self._settings, self._summary.statistics, self._maps)
        directions = Embedder(self._moments, self._settings).pair_part(mix)
        frame = random_frame(directions[0].shape[1], tuning.MATCHER_WIDTH, self._settings.random_state)
        return [part @ frame for part in directions]

    @cached_property
    def _starts(self) -> list[np.ndarray]:
        return [
            tuning.MATCHER_START_WEIGHT * start for start in at_starting_spread(self._projections, self._covariances)
        ]

    def _scaling(self, sizes: Sequence[Sizes], v: int) -> Scaling:
        of_view = self._moments.means[v], self._covariances[v], self._summary.sample.views[v]
        return Scaling.learn(self._maps[v], sizes[v], Slots(sizes[v].slots), *of_view, tuning.MIN_DIRECTIONS)
