"""The refine stage: a trial, and then the run proper. The driver chooses the recipe, and replicas take the steps."""

from __future__ import annotations

import numpy as np

from sspch_dist.cluster import memory
from sspch_dist.core import progress
from sspch_dist.errors import notice
from sspch_dist.fit import update
from sspch_dist.fit.checkpoint import Refining
from sspch_dist.fit.job import Job
from sspch_dist.fit.refiner import Refiner, Trial
from sspch_dist.fit.windows import Windows
from sspch_dist.method import tuning
from sspch_dist.method.judge import Decision
from sspch_dist.method.learning import Learned
from sspch_dist.method.network.recipe import Sizes, StepBudget, learns_words_alone
from sspch_dist.method.network.trained import Network, Refinement
from sspch_dist.method.network.trainer import Trainer

REFINEMENT = "refinement"


def check_memory(job: Job, n_pairs: float, n_labelled: int) -> None:
    """Refuse now, and not after the scan, a job whose replicas would not fit. `n_pairs` is an estimate."""
    settings, n_rows = job.settings, min(job.size.n_rows, n_pairs + n_labelled)
    if settings.method == "default" and settings.refine and n_rows:
        sizes = [Sizes.of(view, settings.n_bits, n_pairs) for view in job.maps]
        step_budget = StepBudget.of(n_rows, sizes, job.size.n_classes, settings.refine_budget, new_share=1)
        memory.check_replicas(job.size, sizes, n_rows, step_budget.replicas, job.runner)


def refine(windows: Windows, learned: Learned, aligned: Network | None) -> Refinement:
    """Gradient steps from the closed form, or from the network of the base; or go on with those that have begun.

    An `aligned` network takes the closed form's place.
    """
    job, state = windows.job, windows.job.state
    earlier = aligned if job.settings.refine is True else None
    if job.base is not None:
        earlier = update.earlier_network(job.base, job.corpus.classes)
    if refusal := _reason_against(windows, is_refined=earlier is not None and aligned is None):
        return Refinement(refusal, network=aligned, is_aligned=aligned is not None)
    if earlier is not None and not windows.n_rows:
        reason = "kept as it was, since the new rows have no pairs and no labels"
        return Refinement(reason, network=earlier, is_aligned=aligned is not None)
    verdict = _verdict(windows, earlier)
    if verdict is not None and not verdict[0]:
        return Refinement(verdict[1])
    with job.saver.on_interruption(state), job.runner.graph("refine") as graph:
        done = state.refining.trainer.done if state.refining else 0
        refiner = Refiner(graph, windows, learned, earlier, with_trial=verdict is None, done=done)
        if verdict is None:
            judge_trial(windows, *refiner.try_out())
        is_kept, reason = verdict or _judged(windows.judge.decisions[-1])
        if not is_kept:
            return Refinement(reason)
        state.refining = state.refining or Refining(learned, windows.judge.decisions, refiner.begin())
        trainer, replicas = state.refining.trainer, refiner.step_budget.replicas
        with progress.stage("refine", replicas * trainer.recipe.last_step) as advance:
            advance(replicas * trainer.done)
            for after in refiner.rounds(trainer):
                advance(replicas * (after.done - trainer.done))
                trainer = state.refining.trainer = after
                score = f"held-out {windows.judge.objective} {after.best.scores.mean():.3f}" if after.best else ""
                progress.revise(replicas * trainer.recipe.last_step, score)
                job.saver.save(state, only_if_due=True)
        network = refiner.network(trainer)
    early_stop = _why_stopped_early(trainer, replicas)
    if early_stop and job.settings.refine_budget > 1:
        notice(f"Refinement ended early: {early_stop}. More pairs would help more than a larger budget.")
    return Refinement(reason, replicas * trainer.done, network, replicas=replicas, early_stop=early_stop)


def try_out(windows: Windows, learned: Learned, tried: Trial | None = None) -> tuple[Trial, np.ndarray]:
    """A trial by itself, and its scores. `tried` is an earlier one, whose rows and closed form serve again."""
    with windows.job.runner.graph("refine") as graph:
        return Refiner(graph, windows, learned, None, with_trial=True, tried=tried).try_out()


def judge_trial(windows: Windows, trial: Trial, refined: np.ndarray) -> np.ndarray:
    """The scores of whichever is kept: the closed form, or its refinement.

    A short run on fewer rows understates the gain, so a tie goes to refinement. But not where partners only stand in
    for classes, which may lose what partners gain.
    """
    closed, is_presumed = trial.scores(trial.closed), windows.judge.by_class or windows.job.settings.favour == "partner"
    return refined if windows.judge.keeps(REFINEMENT, closed, refined, is_presumed) else closed


def _reason_against(windows: Windows, is_refined: bool) -> str | None:
    """Why not even a trial is made, if so."""
    settings = windows.job.settings
    if settings.method != "default":
        return "only the default method is refined"
    if not settings.refine:
        return "turned off"
    if windows.n_pairs < 2:
        return "there are no pairs"
    if settings.refine == "auto" and not is_refined and windows.n_pairs < tuning.FEW_PAIRS and not windows.n_guessed:
        return f"fewer than {tuning.FEW_PAIRS:,} pairs"
    return None


def _verdict(windows: Windows, earlier: Network | None) -> tuple[bool, str] | None:
    """Whether to refine, and why. None if that takes a trial."""
    if earlier is not None and windows.job.base is not None:
        return True, "continued from the earlier model"
    if windows.job.settings.refine is True:
        return True, "asked for"
    if learns_words_alone(windows.sizes, has_labels=windows.labelled_share > 0):
        return True, "there are pairs enough to learn a vector for each word"
    if windows.n_guessed:
        return True, "a gain on held-out rows, with guessed labels"
    if not windows.judge.folds:
        return True, "most pairs were found, and too few are known to check it by"
    decision = windows.judge.decision_on(REFINEMENT)
    return None if decision is None else _judged(decision)


def _judged(decision: Decision) -> tuple[bool, str]:
    return decision.kept, decision.reason


def _why_stopped_early(trainer: Trainer, replicas: int) -> str | None:
    if trainer.recipe.cut_short is None:
        return None
    stalled_at, steps = replicas * trainer.recipe.cut_short[0], replicas * trainer.recipe.steps
    return f"held-out rows had stopped gaining at step {stalled_at:,} of {steps:,}"
