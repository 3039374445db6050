"""The label stage: guess the classes of unlabelled loose rows, for refinement, if held-out rows agree."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from sspch_dist import progress
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.hashing import HashFunction
from sspch_dist.core.model import Evidence
from sspch_dist.core.ranking.held_out import HeldOut
from sspch_dist.core.refine import trial
from sspch_dist.core.refine.guesses import with_guessed_labels
from sspch_dist.core.refine.trial import Outcome, Verdict
from sspch_dist.core.sample import priority
from sspch_dist.core.solve.learning import Learned
from sspch_dist.core.solve.validation import validation_rows
from sspch_dist.training import refine
from sspch_dist.training.job import Job
from sspch_dist.training.loose import LooseRows
from sspch_dist.training.windows import Windows

MOST_ROWS = 20_000  # to guess at


@dataclass(frozen=True)
class Guesses:
    rows: Block | None = None  # with guessed labels, if any are to be used
    plain_trial: Outcome | None = None  # refinement's own trial, if it was run to judge them


def guess_labels(job: Job, windows: Windows, loose: LooseRows, learned: Learned) -> Guesses:
    """The verdict is left in the job's state."""
    state, evidence = job.state, windows.evidence
    linked = np.unique(state.found.links) if state.found else np.empty(0, np.int64)
    n_idle = windows.batch.statistics.counts()["rows"] - windows.batch.statistics.n_teaching() - len(linked)
    if state.labelling is None and (refusal := _reason_against(job, evidence, n_idle)):
        state.labelling = Verdict(False, refusal)
    if state.labelling is not None and not state.labelling.keep:
        return Guesses()
    is_drawn, sample = partial(_is_drawn, linked, job.settings.random_state + 4), evidence.sample
    if loose.fit_in_memory:
        rows = loose.row_set.gathered(partial(is_drawn, MOST_ROWS / n_idle))
    else:  # a larger corpus is not read again for this: the scan's sample has some of its rows
        rows = sample.take(is_drawn(1, sample))
    labelled, plain = sample.take(sample.labelled), None
    if state.labelling is None:
        with progress.named("guess labels"):
            plain = refine.try_out(windows, learned)
            state.labelling = _judged(windows, learned, plain, rows, labelled)
    if not state.labelling.keep:
        return Guesses(None, plain)
    functions = [HashFunction(job.maps[v], learned.centres[v], learned.projections[v]) for v in VIEWS]
    return Guesses(with_guessed_labels(rows, functions, labelled))


def _reason_against(job: Job, evidence: Evidence, n_idle: int) -> str | None:
    settings, counts = job.settings, evidence.statistics.counts()
    if settings.method != "default" or not settings.refine or counts["pairs"] < 2:
        return "only refinement learns from guessed labels"
    if settings.favour != "class" or not counts["labelled"]:
        return "classes are not favoured, or there are none"
    if counts["labels"] > counts["labelled"]:
        return "rows have several labels"
    if job.base is not None:
        return "an update guesses no labels"
    if n_idle < evidence.statistics.n_teaching():
        return "most rows have a label or a partner"
    if not HeldOut(validation_rows(evidence.sample)).trusts_classes:
        return "too few labels to check guesses by"
    return None


def _is_drawn(linked: np.ndarray, seed: int, share: float, block: Block) -> np.ndarray:
    is_idle = block.seen & ~block.teaches & ~np.isin(block.rows, linked)
    return is_idle & (priority(block.rows, seed) < share)


def _judged(windows: Windows, learned: Learned, plain: Outcome, rows: Block, labelled: Block) -> Verdict:
    """A short run with guesses, against `plain`. Neither they nor the guesses have seen the validation rows."""
    teachers = labelled.take(~np.isin(labelled.rows, plain.validation.rows))
    guessed = with_guessed_labels(rows, plain.closed, teachers)
    taught = refine.try_out(windows.with_guesses(guessed), learned, plain.closed)
    return trial.judge_guesses(plain, taught)
