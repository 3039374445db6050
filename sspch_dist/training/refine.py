"""The refine stage: a trial, and then the run proper. The driver chooses the recipe, and replicas take the steps."""

from __future__ import annotations

from collections.abc import Sequence

from sspch_dist import progress
from sspch_dist.cluster import memory
from sspch_dist.core.hashing import HashFunction
from sspch_dist.core.refine import trial
from sspch_dist.core.refine.network import Network, Refinement
from sspch_dist.core.refine.recipe import Effort
from sspch_dist.core.refine.sizes import Sizes
from sspch_dist.core.refine.trainer import Trainer
from sspch_dist.core.refine.trial import Outcome, Verdict
from sspch_dist.core.solve.learning import Learned
from sspch_dist.errors import notice
from sspch_dist.storage.stores.checkpoint import Refining
from sspch_dist.training.course import Course
from sspch_dist.training.job import Job
from sspch_dist.training.windows import Windows

MIN_PAIRS = 500


def check_memory(job: Job, n_pairs: float, n_labelled: int) -> None:
    """Refuse now, and not after the scan, a job whose replicas would not fit. `n_pairs` is an estimate."""
    settings, n_rows = job.settings, min(job.size.n_rows, n_pairs + n_labelled)
    if settings.method == "default" and settings.refine and n_rows:
        sizes = [Sizes.of(view, settings.n_bits, n_pairs) for view in job.maps]
        effort = Effort.of(n_rows, sizes, job.size.n_classes, settings.refine_budget, new_share=1)
        memory.check_replicas(job.size, sizes, n_rows, effort.replicas, job.runner)


def reason_against(windows: Windows, earlier: Network | None) -> str | None:
    """Why not even a trial is made, if so."""
    settings = windows.job.settings
    if settings.method != "default":
        return "only the default method is refined"
    if not settings.refine:
        return "turned off"
    if windows.n_pairs < 2:
        return "there are no pairs"
    if settings.refine == "auto" and earlier is None and windows.n_pairs < MIN_PAIRS and not windows.n_guessed:
        return f"fewer than {MIN_PAIRS:,} pairs"
    return None


def refined(windows: Windows, learned: Learned, earlier: Network | None, tried: Outcome | None = None) -> Refinement:
    """Train from `earlier` if there is one, or else from `learned`; or go on with what the job's state has begun.

    `tried` is the outcome of the trial, if that has been run already.
    """
    if earlier is not None and not windows.n_rows:
        return Refinement("kept as it was, since the new rows have no pairs and no labels", 0, earlier)
    job, state = windows.job, windows.job.state
    verdict = Verdict(True, state.refining.reason) if state.refining else _verdict_at_once(windows, earlier, tried)
    if verdict is not None and not verdict.keep:
        return Refinement(verdict.reason)
    with job.saver.on_interruption(state), job.runner.graph("refine") as graph:
        done = state.refining.trainer.done if state.refining else 0
        course = Course(graph, windows, learned, earlier, with_trial=verdict is None, done=done)
        verdict = verdict or trial.judge(course.try_out(), job.settings.favour)
        if not verdict.keep:
            return Refinement(verdict.reason)
        state.refining = state.refining or Refining(learned, verdict.reason, course.begin())
        trainer, replicas = state.refining.trainer, course.effort.replicas
        with progress.stage("refine", replicas * trainer.recipe.last_step) as advance:
            advance(replicas * trainer.done)
            for after in course.rounds(trainer):
                advance(replicas * (after.done - trainer.done))
                trainer = state.refining.trainer = after
                progress.revise(replicas * trainer.recipe.last_step, _held_out_score(trainer))
                job.saver.save(state, only_if_due=True)
        network = course.network(trainer)
    early_stop = _why_stopped_early(trainer, replicas)
    if early_stop and job.settings.refine_budget > 1:
        notice(f"Refinement ended early: {early_stop}. More pairs would help more than a larger budget.")
    return Refinement(verdict.reason, replicas * trainer.done, network, replicas=replicas, early_stop=early_stop)


def try_out(windows: Windows, learned: Learned, closed: Sequence[HashFunction] | None = None) -> Outcome:
    """A trial by itself. `closed` is the closed form without the validation rows, if an earlier trial has solved it."""
    with windows.job.runner.graph("refine") as graph:
        return Course(graph, windows, learned, None, with_trial=True, closed=closed).try_out()


def _verdict_at_once(windows: Windows, earlier: Network | None, tried: Outcome | None) -> Verdict | None:
    """None if it takes a trial."""
    if earlier is not None:
        return Verdict(True, "continued from the earlier model")
    if windows.job.settings.refine is True:
        return Verdict(True, "asked for")
    if windows.n_guessed:
        return Verdict(True, "a gain on held-out rows, with guessed labels")
    return None if tried is None else trial.judge(tried, windows.job.settings.favour)


def _held_out_score(trainer: Trainer) -> str:
    return f"held-out MRR {trainer.scores[-1][1]:.3f}" if trainer.scores else ""


def _why_stopped_early(trainer: Trainer, replicas: int) -> str | None:
    if trainer.recipe.cut_short is None:
        return None
    stalled_at = trainer.recipe.cut_short[0]
    best = max(scores[1] for scores in trainer.scores if scores[0] <= stalled_at)
    return (
        f"held-out pairs had stopped gaining at step {replicas * stalled_at:,} of {replicas * trainer.recipe.steps:,}, "
        f"with a mean reciprocal rank of {best:.3f}"
    )
