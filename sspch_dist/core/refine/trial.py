"""The trial of `refine="auto"`: what is held out of it, the closed form without those rows, and the verdict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.features.maps import ViewMap
from sspch_dist.core.hashing import HashFunction
from sspch_dist.core.model import Evidence
from sspch_dist.core.ranking.held_out import HeldOut, gain_in_errors
from sspch_dist.core.refine.pool import content_keys
from sspch_dist.core.settings import Settings
from sspch_dist.core.solve.embedding import Embedder, Mix
from sspch_dist.core.solve.learning import Learned, quantised
from sspch_dist.core.solve.moments import Moments
from sspch_dist.core.solve.selection import TRIAL_ITERATIONS
from sspch_dist.core.solve.validation import SampleFeatures

CLEAR_GAIN = 2.0  # standard errors
BLIND_GAIN = 4.0  # with no label to guard them, classes can lose what partners gain narrowly


@dataclass(frozen=True)
class Verdict:
    keep: bool
    reason: str


def withheld(block: Block, validation: Block) -> np.ndarray:
    """The mask of the validation rows and, if that leaves a quarter of the pairs, of all that repeat one of them.

    Otherwise a photo's other captions would show it to the trial, and learning it by heart would pass for a gain.
    """
    own = np.isin(block.rows, validation.rows)
    related = own.copy()
    for view, held in zip(block.views, validation.views, strict=True):
        related[view.present] |= np.isin(content_keys(view), content_keys(held))
    return related if related[block.paired].mean() <= 0.75 else own


def closed_form_without(
    rows: Block, evidence: Evidence, maps: Sequence[ViewMap], settings: Settings, learned: Learned
) -> list[HashFunction]:
    """`learned`, solved again with its own choices as if the scan had not seen `rows`."""
    moments = Moments(evidence.statistics.without(rows, maps), maps, centre_labels=True)
    embedder = Embedder(moments, settings.with_(max_iter=min(settings.max_iter, TRIAL_ITERATIONS)))
    mix = Mix(**{"ridge": 0, "pair_weight": 1} | learned.choices)  # without labels, those two are not read
    features = SampleFeatures(evidence.sample, maps)
    projections = quantised(embedder.projections(mix), moments.means, features, settings)
    return [HashFunction(maps[v], moments.means[v], projections[v]) for v in VIEWS]


def judge(validation: Block, closed: Sequence[HashFunction], refined: Sequence[HashFunction], favour: str) -> Verdict:
    """By class where classes are wanted and there are labels enough to tell; by partner otherwise."""
    held_out = HeldOut(validation)
    codes = [[np.sign(hashes[v].values(validation.views[v])) for v in VIEWS] for hashes in (closed, refined)]
    before, after = (1 / np.concatenate(held_out.partner_ranks(signs)) for signs in codes)
    blind = favour == "class" and not validation.labels.shape[1]
    keep = gain_in_errors(np.log(after), np.log(before)) > (BLIND_GAIN if blind else CLEAR_GAIN)
    figures = f"the partner's mean reciprocal rank went from {before.mean():.3f} to {after.mean():.3f}"
    if favour == "class" and held_out.trusts_classes:
        before, after = (np.concatenate(held_out.class_precisions(signs)) for signs in codes)
        gain = gain_in_errors(after, before)
        keep = gain > CLEAR_GAIN or (keep and gain >= 0)
        figures += f", and MAP from {before.mean():.3f} to {after.mean():.3f}"
    return Verdict(keep, f"{'a' if keep else 'no clear'} gain on held-out rows: {figures}")
