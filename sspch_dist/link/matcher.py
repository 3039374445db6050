"""The small model by which each round of a fit looks for partners."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sspch_dist.core import side_by_side
from sspch_dist.core.blocks import VIEWS, Block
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
    """Each round trains afresh, so that it knows nothing of the links that were let go."""

    def __init__(self, summary: ScanSummary, maps: Sequence[ViewMap], settings: Settings) -> None:
        self._summary, self._maps = summary, maps
        self._settings = settings.with_(n_bits=tuning.MATCHER_WIDTH, favour="partner")
        self.sizes = [Sizes.of(view, tuning.MATCHER_WIDTH, n_pairs=0) for view in maps]  # no table stands alone

    def closed_form(self) -> list[HashFunction]:
        return [HashFunction(self._maps[v], self._moments.means[v], self._projections[v]) for v in VIEWS]

    def setup(self, pairs: Block, start: Network | None) -> tuple[Setup, StepBudget]:
        """How to train on `pairs`, from `start` or else from the closed form."""
        steps = math.ceil(np.clip(tuning.MATCHER_EPOCHS * len(pairs) / tuning.BATCH_ROWS, *tuning.MATCHER_STEPS))
        recipe = Recipe(
            steps=steps,
            peak_rate=tuning.PEAK_RATE,
            dropouts=[tuning.MIN_DROPOUT] * len(VIEWS),
            directions=tuning.MIN_DIRECTIONS,
            temperature=tuning.PARTNER_TEMPERATURE,
            class_weight=0,
            seed=self._settings.random_state,
            table_rate=table_rate(len(pairs)),
            final_slope=final_slope(self.sizes, has_labels=False),
        )

        def slots(v: int) -> Slots:
            most = self.sizes[v].slots
            return (
                start.corrections[v].slotting if start and most else Slots.for_rows(self._maps[v], pairs.views[v], most)
            )

        scalings = [replace(self._scalings[v], slots=slots(v)) for v in VIEWS]
        run = Run(recipe, start.projections if start else self._starts)
        return Setup(scalings, [run], start), StepBudget(1, steps, round_steps=50)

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

    @cached_property
    def _scalings(self) -> list[Scaling]:
        means, covariances = self._moments.means, self._covariances

        def scaling(v: int) -> Scaling:
            sizes, of_view = self.sizes[v], (means[v], covariances[v], self._summary.sample.views[v])
            return Scaling.learn(self._maps[v], sizes, Slots(sizes.slots), *of_view, tuning.MIN_DIRECTIONS)

        return side_by_side.each(scaling, VIEWS)
