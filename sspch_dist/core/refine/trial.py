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
from sspch_dist.core.refine.identities import Identities, set_aside
from sspch_dist.core.settings import Settings
from sspch_dist.core.solve.embedding import Embedder, Mix
from sspch_dist.core.solve.learning import Learned, quantised
from sspch_dist.core.solve.moments import Moments
from sspch_dist.core.solve.selection import TRIAL_ITERATIONS, HeldOutFit
from sspch_dist.core.solve.validation import SampleFeatures, validation_rows

MIN_VALIDATION_PAIRS = 60
MAX_WITHHELD = 0.45  # of the pairs
FEW_REPEATS = 0.01  # of the withheld rows; so few cannot sway the verdict, and are not worth another solve
CLEAR_GAIN = 2.0  # standard errors
TOLERATED_LOSS = -1.0  # partners are what the steps train for, and a short run on fewer pairs understates the gain
BLIND_GAIN = 4.0  # with no label to guard them, classes can lose what partners gain narrowly


@dataclass(frozen=True)
class Verdict:
    keep: bool
    reason: str


@dataclass(frozen=True)
class Start:
    validation: Block
    withheld: Identities
    closed: Sequence[HashFunction]  # solved without the withheld rows


@dataclass(frozen=True)
class Outcome:
    """Hash functions before and after a short run. Neither has seen the validation rows."""

    validation: Block
    closed: Sequence[HashFunction]
    refined: Sequence[HashFunction]
    share_of_run: float  # the trial's steps, over those of the run proper

    def codes(self, hashes: Sequence[HashFunction]) -> list[np.ndarray]:
        return [np.sign(hashes[v].values(self.validation.views[v])) for v in VIEWS]


def hold_out(window: Identities, sample: Block) -> tuple[Block, Identities]:
    """The validation rows, and what the trial must not see."""
    return set_aside(window, validation_rows(sample), MIN_VALIDATION_PAIRS, MAX_WITHHELD)


def closed_form_without(
    rows: Block, evidence: Evidence, maps: Sequence[ViewMap], settings: Settings, learned: Learned
) -> list[HashFunction]:
    """`learned`, solved again with its own choices as if the scan had not seen `rows`."""
    fit = learned.held_out_fit
    if fit is None or len(np.setxor1d(rows.rows, fit.rows)) > FEW_REPEATS * len(rows):
        moments = Moments(evidence.statistics.without(rows, maps), maps, centre_labels=True)
        embedder = Embedder(moments, settings.with_(max_iter=min(settings.max_iter, TRIAL_ITERATIONS)))
        mix = Mix(**{"ridge": 0, "pair_weight": 1} | learned.choices)  # without labels, those two are not read
        fit = HeldOutFit(rows.rows, moments.means, embedder.projections(mix))
    projections = quantised(fit.projections, fit.centres, SampleFeatures(evidence.sample, maps), settings)
    return [HashFunction(maps[v], fit.centres[v], projections[v]) for v in VIEWS]


def judge(outcome: Outcome, favour: str) -> Verdict:
    """By class where classes are wanted and there are labels enough to tell; by partner otherwise."""
    held_out = HeldOut(outcome.validation)
    codes = [outcome.codes(hashes) for hashes in (outcome.closed, outcome.refined)]
    before, after = (1 / np.concatenate(held_out.partner_ranks(signs)) for signs in codes)
    blind = favour == "class" and not outcome.validation.labels.shape[1]
    blind_gain = BLIND_GAIN * outcome.share_of_run**0.5  # a short trial shows only part of the run's gain
    needed = TOLERATED_LOSS if favour == "partner" else max(CLEAR_GAIN, blind_gain if blind else 0)
    keep = gain_in_errors(np.log(after), np.log(before)) > needed
    figures = f"the partner's mean reciprocal rank went from {before.mean():.3f} to {after.mean():.3f}"
    if favour == "class" and held_out.trusts_classes:
        before, after = (np.concatenate(held_out.class_precisions(signs)) for signs in codes)
        gain = gain_in_errors(after, before)
        keep = gain > CLEAR_GAIN or (keep and gain >= 0)
        figures += f", and MAP from {before.mean():.3f} to {after.mean():.3f}"
    found = ("a loss", "no clear loss") if favour == "partner" else ("no clear gain", "a gain")
    return Verdict(keep, f"{found[keep]} on held-out rows: {figures}")


def judge_guesses(plain: Outcome, taught: Outcome) -> Verdict:
    """Whether a run with guessed labels beats the better of the closed form and a run without them.

    By any margin: few labels cannot show a clear one, and the trial understates it, as it has a third fewer of them.
    """
    held_out = HeldOut(plain.validation)
    if not held_out.has_classes:
        return Verdict(False, "too few labels to check guesses by")
    candidates = plain.closed, plain.refined, taught.refined
    *without, after = (np.concatenate(held_out.class_precisions(plain.codes(hashes))) for hashes in candidates)
    before = max(without, key=np.mean)
    keep = bool(after.mean() > before.mean())
    figures = f"MAP went from {before.mean():.3f} to {after.mean():.3f}"
    return Verdict(keep, f"{'a' if keep else 'no'} gain on held-out rows: {figures}")
