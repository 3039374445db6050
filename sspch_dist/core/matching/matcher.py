"""The model that looks for partners during a fit. It learns from pairs alone, and has more values than a short code."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sspch_dist.core import side_by_side, tuning
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.features.maps import ViewMap
from sspch_dist.core.hashing import HashFunction
from sspch_dist.core.linalg import random_frame
from sspch_dist.core.model import ScanSummary
from sspch_dist.core.refine.inputs import Scaling, at_starting_spread
from sspch_dist.core.refine.recipe import Recipe, StepBudget, final_slope, table_rate
from sspch_dist.core.refine.setup import Run, Setup
from sspch_dist.core.refine.sizes import Sizes
from sspch_dist.core.refine.slots import Slots
from sspch_dist.core.settings import Settings
from sspch_dist.core.solve.embedding import Embedder
from sspch_dist.core.solve.moments import Moments
from sspch_dist.core.solve.validation import usual_mix


class Matcher:
    """Each round trains afresh from the closed form, so that it knows nothing of the links that were let go."""

    def __init__(self, summary: ScanSummary, maps: Sequence[ViewMap], settings: Settings) -> None:
        self._sample, self._maps = summary.sample, maps
        self._seed, settings = settings.random_state, settings.with_(n_bits=tuning.MATCHER_WIDTH, favour="partner")
        self.sizes = [
            Sizes.of(view, tuning.MATCHER_WIDTH, n_pairs=0) for view in maps
        ]  # it always starts from the closed form
        moments = Moments(summary.statistics, maps, centre_labels=True)
        directions = Embedder(moments, settings).pair_part(usual_mix(settings, summary.statistics, maps))
        frame = random_frame(directions[0].shape[1], tuning.MATCHER_WIDTH, settings.random_state)
        self._centres, self._projections = moments.means, [part @ frame for part in directions]
        self._covariances = [moments.gram[v] / moments.n_present[v] for v in VIEWS]

    def closed_form(self) -> list[HashFunction]:
        return [HashFunction(self._maps[v], self._centres[v], self._projections[v]) for v in VIEWS]

    def setup(self, pairs: Block) -> tuple[Setup, StepBudget]:
        """How to train on `pairs`."""
        steps = math.ceil(np.clip(tuning.MATCHER_EPOCHS * len(pairs) / tuning.BATCH_ROWS, *tuning.MATCHER_STEPS))
        rates = table_rate(len(pairs)), final_slope(self.sizes, has_labels=False)
        recipe = Recipe(
            steps,
            tuning.PEAK_RATE,
            [tuning.MIN_DROPOUT] * len(VIEWS),
            tuning.MIN_DIRECTIONS,
            tuning.PARTNER_TEMPERATURE,
            0,
            self._seed,
            *rates,
        )
        starts = [
            tuning.MATCHER_START_WEIGHT * start for start in at_starting_spread(self._projections, self._covariances)
        ]

        slots = [Slots.for_rows(pairs.views[v], self.sizes[v].slots) for v in VIEWS]
        scalings = [replace(self._scalings[v], slots=slots[v]) for v in VIEWS]
        return Setup(scalings, [Run(recipe, starts)]), StepBudget(1, steps, round_steps=50)

    @cached_property
    def _scalings(self) -> list[Scaling]:
        def scaling(v: int) -> Scaling:
            of_view = self._centres[v], self._covariances[v], self._sample.views[v]
            return Scaling.learn(
                self._maps[v], self.sizes[v], Slots(self.sizes[v].slots), *of_view, tuning.MIN_DIRECTIONS
            )

        return side_by_side.each(scaling, VIEWS)
