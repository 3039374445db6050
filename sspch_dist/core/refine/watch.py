"""Scoring held-out pairs after each round, and ending a run that has stopped gaining."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.ranking.held_out import HeldOut
from sspch_dist.core.refine.identities import Identities, set_aside
from sspch_dist.core.refine.inputs import Inputs
from sspch_dist.core.refine.recipe import Effort
from sspch_dist.core.refine.tower import Forward
from sspch_dist.core.refine.trainer import Trainer
from sspch_dist.core.solve.validation import validation_rows

FEWEST_STEPS = 1200  # of all replicas; in fewer, a stall cannot be told from the noise of a high rate
FEWEST_PAIRS, HELD_SHARE, MOST_WITHHELD = 100, 0.03, 0.06
LEAST_SHARE = 0.3  # of the usual budget's steps are always taken
PATIENCE, PATIENT_ROUNDS = 0.4, 4  # a score must have gained in this last share of the steps, or so many rounds
LEAST_GAIN = 0.002
SCORING_TEMPERATURE = 0.05
COOLING = 0.35  # of the steps so far are added, in which the rate falls to zero
LEAST_SAVING = 0.1  # of the planned steps, for an early stop to be worth it


def hold_out(window: Identities, sample: Block, effort: Effort) -> tuple[Block, Identities] | None:
    """The pairs to score by, and what the run must not see; unless it is short, or cannot spare any."""
    pairs, n_pairs = validation_rows(sample), int(window.paired.sum())
    chosen = np.flatnonzero(pairs.paired)[: max(FEWEST_PAIRS, int(HELD_SHARE * n_pairs))]
    if effort.replicas * effort.steps < FEWEST_STEPS or min(len(chosen), MOST_WITHHELD * n_pairs) < FEWEST_PAIRS:
        return None
    return set_aside(window, pairs.take(chosen), FEWEST_PAIRS, MOST_WITHHELD)


def earliest_stop(effort: Effort, usual: Effort) -> int:
    """In steps of a replica. `usual` is the effort at the default budget."""
    usual_steps = usual.replicas * usual.steps
    of_each = max(min(usual_steps, FEWEST_STEPS) / effort.replicas, LEAST_SHARE * min(usual.steps, effort.steps))
    return math.ceil(of_each)


@dataclass(frozen=True)
class Watch:
    held_out: HeldOut  # pairs that the run does not train on
    inputs: Sequence[Inputs]
    by_class: bool  # a gain in MAP counts too
    earliest: int  # the run goes on to this step in any case

    @classmethod
    def of(cls, pairs: Block, inputs: Sequence[Inputs], favour: str, earliest: int) -> Watch:
        held_out = HeldOut(pairs)
        return cls(held_out, inputs, favour == "class" and held_out.has_classes, earliest)

    def after_round(self, trainer: Trainer, run: int) -> Trainer:
        """With its scores added, and its recipe cut short if they have stalled."""
        trainer = replace(trainer, scores=[*trainer.scores, [trainer.done, *self._scores(trainer, run)]])
        recipe, end = trainer.recipe, math.ceil((1 + COOLING) * trainer.done)
        may_stop = recipe.cut_short is None and self.earliest <= trainer.done
        if may_stop and end <= (1 - LEAST_SAVING) * recipe.steps and has_stalled(trainer.scores):
            return replace(trainer, recipe=replace(recipe, cut_short=[trainer.done, end]))
        return trainer

    def _scores(self, trainer: Trainer, run: int) -> list[float]:
        """Of the soft bits: they move with every step, where a thousand pairs' hard bits would hide a slow gain."""
        forwards = [Forward.of(trainer.towers[v].all_weights, self.inputs[v], run) for v in VIEWS]
        codes = [forward.codes(trainer.recipe.final_slope) for forward in forwards]
        scores = [float(np.mean(1 / np.concatenate(self.held_out.partner_ranks(codes))))]
        scores.append(np.exp(np.log(self.held_out.partner_odds(codes, SCORING_TEMPERATURE)).mean()))
        if self.by_class:
            scores.append(np.concatenate(self.held_out.class_precisions(codes)).mean())
        return list(map(float, scores))


def has_stalled(scores: Sequence[Sequence[float]]) -> bool:
    """Whether the last rounds beat none of the best scores before them."""
    steps, values = np.array(scores)[:, 0], np.array(scores)[:, 1:]
    n_recent = max(PATIENT_ROUNDS, int((steps > (1 - PATIENCE) * steps[-1]).sum()))
    earlier, recent = values[:-n_recent], values[-n_recent:]
    return len(earlier) > 0 and bool((recent.max(axis=0) < earlier.max(axis=0) + LEAST_GAIN).all())
