"""Scoring held-out rows after each round, and ending a run that has stopped gaining."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sspch_dist.core.blocks import VIEWS
from sspch_dist.method import tuning
from sspch_dist.method.judge import HeldOut, Judge, is_better
from sspch_dist.method.network.inputs import Inputs
from sspch_dist.method.network.recipe import StepBudget
from sspch_dist.method.network.tower import Forward
from sspch_dist.method.network.trainer import Best, Trainer
from sspch_dist.method.network.training_set import Identities, set_aside

FEWEST_WATCHED = 100


def hold_out(
    window: Identities, judge: Judge, first_row: int, step_budget: StepBudget
) -> tuple[HeldOut, Identities] | None:
    """A few of the judge's rows from `first_row` on, and what the run must not see; unless it is short or small."""
    n_rows = int(tuning.WATCHED_SHARE * len(window.rows))
    if (
        not judge.folds
        or step_budget.replicas * step_budget.steps < tuning.LONG_RUN_STEPS
        or 2 * n_rows < FEWEST_WATCHED
    ):
        return None
    rows = judge.folds[0].block
    new_rows = np.flatnonzero(rows.rows >= first_row)[: max(FEWEST_WATCHED, n_rows)]
    held_out = HeldOut(rows.take(new_rows), judge.by_class)
    if len(new_rows) < FEWEST_WATCHED or held_out.by_class != judge.by_class:
        return None
    return set_aside(window, held_out, 2 * tuning.WATCHED_SHARE)


def earliest_stop(step_budget: StepBudget, usual: StepBudget) -> int:
    """In steps of a replica. `usual` is the step_budget at the default budget."""
    usual_steps = usual.replicas * usual.steps
    of_each = max(
        min(usual_steps, tuning.LONG_RUN_STEPS) / step_budget.replicas,
        tuning.LEAST_SHARE * min(usual.steps, step_budget.steps),
    )
    return math.ceil(of_each)


@dataclass(frozen=True)
class EarlyStopping:
    held_out: HeldOut  # rows that the run does not train on
    inputs: Sequence[Inputs]
    earliest: int  # the run goes on to this step in any case
    round_steps: int

    def after_round(self, trainer: Trainer, run: int) -> Trainer:
        return self.given(trainer, self._scores(trainer, run))

    def given(self, trainer: Trainer, scores: np.ndarray) -> Trainer:
        """With its best scores so far, and its recipe cut short if those are old."""
        recipe, done, best = trainer.recipe, trainer.done, trainer.best
        if best is None or is_better(scores, best.scores):
            return replace(trainer, best=Best(done, scores))
        has_stalled = done - best.step >= max(tuning.PATIENCE * done, tuning.PATIENT_ROUNDS * self.round_steps)
        end = math.ceil((1 + tuning.COOLING) * done)
        if has_stalled and recipe.cut_short is None and self.earliest <= done and end < recipe.steps:
            return replace(trainer, recipe=replace(recipe, cut_short=[done, end]))
        return trainer

    def _scores(self, trainer: Trainer, run: int) -> np.ndarray:
        """Of the soft bits: they move with every step, where a thousand pairs' hard bits would hide a slow gain."""
        forwards = [Forward.of(trainer.towers[v].all_weights, self.inputs[v], run) for v in VIEWS]
        return self.held_out.scores([forward.codes(trainer.recipe.final_slope) for forward in forwards])
