"""The label stage: guess the classes of unlabelled loose rows, for refinement, if held-out rows agree."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from sspch_dist.core import progress
from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.sample import priority
from sspch_dist.fit import refine
from sspch_dist.fit.job import LooseRows
from sspch_dist.fit.windows import Windows
from sspch_dist.method import tuning
from sspch_dist.method.hashing import HashFunction
from sspch_dist.method.judge import Decision
from sspch_dist.method.learning import Learned, discriminants

BLOCK_ROWS = 1024
MOST_GUESSES = 20_000
GUESSES = "guessed labels"


def with_guessed_labels(rows: Block, functions: Sequence[HashFunction], labelled: Block) -> Block:
    """The surest of `rows`, which have one view each, by discriminant analysis of the `labelled` rows' values."""
    values = [functions[v].values(labelled.views[v]) for v in VIEWS]
    classifiers = discriminants(labelled, values, labelled.labels.sum(axis=0))
    assert classifiers is not None  # the counts are these very rows'
    classes, is_kept = np.zeros(len(rows), np.int32), np.zeros(len(rows), bool)
    for v in (v for v in VIEWS if rows.views[v].present.any()):
        members, values_of_view = np.flatnonzero(rows.views[v].present), functions[v].values(rows.views[v])
        parts = np.split(values_of_view, range(BLOCK_ROWS, len(members), BLOCK_ROWS))  # there may be many classes
        best = [(odds.argmax(axis=1), odds.max(axis=1)) for odds in map(classifiers[v].probabilities, parts)]
        classes[members], confidence = map(np.concatenate, zip(*best, strict=True))
        is_kept[members] = _are_surest(classes[members], confidence)
    parts_of_labels = np.ones(len(rows), bool), classes, np.arange(len(rows) + 1)
    return Block(rows.views, sp.csr_array(parts_of_labels, rows.labels.shape), rows.rows).take(is_kept)


def _are_surest(classes: np.ndarray, confidence: np.ndarray) -> np.ndarray:
    order = np.lexsort((-confidence, classes))
    rank_in_class = np.empty(len(order), np.int64)
    rank_in_class[order] = np.arange(len(order)) - np.searchsorted(classes[order], classes[order])
    return rank_in_class < tuning.GUESSED_SHARE * np.bincount(classes)[classes]


def guess_labels(windows: Windows, loose: LooseRows, learned: Learned, sample: Block) -> tuple[Block | None, str]:
    """The rows with guessed labels, if any are to be used; and why. `sample` is the scan's."""
    job, decision = windows.job, windows.judge.decision_on(GUESSES)
    n_linked = windows.pairs.tally.n_rows if windows.pairs else 0
    n_idle = windows.batch.statistics.counts()["rows"] - windows.batch.statistics.n_teaching() - n_linked
    if refusal := _reason_against(windows, n_idle):
        return None, refusal
    if decision is not None and not decision.kept:
        return None, decision.reason
    is_drawn = partial(_is_drawn, job.settings.random_state + 4)
    if loose.fit_in_memory:
        rows = loose.row_set.gathered(partial(is_drawn, MOST_GUESSES / n_idle))
    else:  # a larger corpus is not read again for this: the scan's sample has some of its rows
        rows = sample.take(is_drawn(1, sample))
    if windows.pairs is not None:
        rows = rows.take(~windows.pairs.have_rows(rows.rows))
    labelled = sample.take(sample.labelled)
    decision = decision or _judged(windows, learned, rows, labelled)
    functions = [HashFunction(job.maps[v], learned.centres[v], learned.projections[v]) for v in VIEWS]
    return with_guessed_labels(rows, functions, labelled) if decision.kept else None, decision.reason


def _reason_against(windows: Windows, n_idle: int) -> str | None:
    settings, statistics = windows.job.settings, windows.summary.statistics
    counts = statistics.counts()
    if settings.method != "default" or not settings.refine or counts["pairs"] < 2:
        return "only refinement learns from guessed labels"
    if settings.favour != "class" or not counts["labelled"]:
        return "classes are not favoured, or there are none"
    if counts["labels"] > counts["labelled"]:
        return "rows have several labels"
    if windows.job.base is not None:
        return "an update guesses no labels"
    if n_idle < statistics.n_teaching():
        return "most rows have a label or a partner"
    if not windows.judge.by_class:
        return "too few labels to check guesses by"
    return None


def _is_drawn(seed: int, share: float, block: Block) -> np.ndarray:
    is_idle = block.seen & ~block.teaches
    return is_idle & (priority(block.rows, seed) < share)


def _judged(windows: Windows, learned: Learned, rows: Block, labelled: Block) -> Decision:
    """A trial with guesses against what is best without them. Nothing here has seen the held-out rows."""
    with progress.named("guess labels"):
        trial, plain = refine.try_out(windows, learned)
        teachers = labelled.take(~np.isin(labelled.rows, trial.held_out.block.rows))
        guessed = with_guessed_labels(rows, trial.closed, teachers)
        _, taught = refine.try_out(windows.with_guesses(guessed), learned, trial)
    windows.judge.keeps(GUESSES, refine.judge_trial(windows, trial, plain), taught)
    return windows.judge.decisions[-1]
