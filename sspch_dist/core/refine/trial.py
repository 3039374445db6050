"""The trial of `refine="auto"`: what is held out of it, and the closed form without those rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.features.maps import ViewMap
from sspch_dist.core.hashing import HashFunction
from sspch_dist.core.judge import HeldOut, Judge
from sspch_dist.core.model import ScanSummary
from sspch_dist.core.refine.identities import Identities, set_aside
from sspch_dist.core.settings import Settings
from sspch_dist.core.solve.embedding import Mix
from sspch_dist.core.solve.learning import Learned, quantised
from sspch_dist.core.solve.validation import HeldOutFit, SampleFeatures, embedder_without

MAX_WITHHELD = 0.45  # of the pairs
FEW_REPEATS = 0.01  # of the withheld rows; so few cannot sway the verdict, and are not worth another solve


@dataclass(frozen=True)
class Trial:
    held_out: HeldOut
    withheld: Identities
    closed: Sequence[HashFunction]  # solved without the withheld rows

    def scores(self, hashes: Sequence[HashFunction]) -> np.ndarray:
        """Of the bits: refinement makes them nearly as good as their values, and ITQ does not."""
        return self.held_out.scores([np.sign(hashes[v].values(self.held_out.block.views[v])) for v in VIEWS])


def hold_out(window: Identities, judge: Judge) -> tuple[HeldOut, Identities]:
    """The rows to score by, and what the trial must not see."""
    return set_aside(window, judge.folds[0], MAX_WITHHELD)


def closed_form_without(
    rows: Block, summary: ScanSummary, maps: Sequence[ViewMap], settings: Settings, learned: Learned
) -> list[HashFunction]:
    """`learned`, solved again with its own choices as if the scan had not seen `rows`."""
    fit = learned.held_out_fit
    if fit is None or len(np.setxor1d(rows.rows, fit.rows)) > FEW_REPEATS * len(rows):
        embedder = embedder_without(rows, summary.statistics, maps, settings)
        mix = Mix(**{"ridge": 0, "pair_weight": 1} | learned.choices)  # without labels, those two are not read
        fit = HeldOutFit(rows.rows, embedder.moments.means, embedder.projections(mix))
    projections = quantised(fit.projections, fit.centres, SampleFeatures(summary.sample, maps), settings)
    return [HashFunction(maps[v], fit.centres[v], projections[v]) for v in VIEWS]
