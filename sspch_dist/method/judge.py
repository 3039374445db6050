"""The one judge of a fit: its held-out rows, its objective, and its test of "better".

Every optional stage is a proposal. The judge scores the held-out rows with it and without it, and compares the two
query by query.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
import scipy

from sspch_dist.core import side_by_side
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.sample import priority
from sspch_dist.method import tuning
from sspch_dist.method.settings import Settings


@dataclass(frozen=True)
class Decision:
    proposal: str
    objective: str
    score_without: float
    score_with: float
    kept: bool

    @property
    def reason(self) -> str:
        change = f"the held-out {self.objective} went from {self.score_without:.3f} to {self.score_with:.3f}"
        return f"{'kept' if self.kept else 'dropped'}: {change}"


def is_better(scores: np.ndarray, others: np.ndarray) -> bool:
    """Whether the queries' mean gain is clearly beyond its standard error."""
    gains = scores - others
    standard_error = gains.std() / np.sqrt(len(gains))
    return bool(gains.mean() > tuning.CLEAR_GAIN * standard_error + 1e-12)


class HeldOut:
    """Some rows that are scored against one another. Its methods take an embedding of each view's present rows."""

    def __init__(self, block: Block, wants_classes: bool) -> None:
        self.block = block
        items = [np.flatnonzero(block.labelled & view.present) for view in block.views]
        # In so small a database an item's own partner would weigh far more than it does in a real one.
        self._own = items[0][:, None] == items[1]
        self._relevant = ((block.labels[items[0]] @ block.labels[items[1]].T).toarray() > 0) & ~self._own
        self.n_labelled = sum(map(len, items))
        self.by_class = wants_classes and min(map(len, items)) >= tuning.FEWEST_QUERIES and bool(self._relevant.any())

    def first(self, count: int) -> HeldOut:
        return HeldOut(self.block.take(np.arange(min(count, len(self.block)))), self.by_class)

    def scores(self, embedded: Sequence[np.ndarray]) -> np.ndarray:
        """The objective, for each query. It is at most 1."""
        return np.concatenate(self.class_precisions(embedded)) if self.by_class else self._partner_scores(embedded)

    def class_precisions(self, embedded: Sequence[np.ndarray], cutoff: int | None = None) -> list[np.ndarray]:
        """AP (24) of each labelled query, for each direction. Rows are in random order, so ties fall at random."""
        similarity = self._cosines(embedded, self.block.labelled)
        similarity[self._own] = -np.inf
        return [
            _average_precisions(scores, relevant, cutoff or int(np.clip(scores.shape[1] // 8, 10, 50)))
            for scores, relevant in ((similarity, self._relevant), (similarity.T, self._relevant.T))
        ]

    def _partner_scores(self, embedded: Sequence[np.ndarray]) -> np.ndarray:
        """1 − log(rank) / log(rows): 1 where both ends of a pair find each other first, and 0 where last.

        A rival that is about as near as the partner counts in part. So the score is less noisy than a hard rank, and
        goes on rising once nearly every partner is first.
        """
        similarity = self._cosines(embedded, self.block.seen).astype(np.float32)
        similarity /= tuning.RANK_SOFTNESS * similarity.std() or 1
        ends = [np.flatnonzero(self.block.paired[view.present]) for view in self.block.views]
        own, shares = similarity[ends[0], ends[1]][:, None], []
        for scores in (similarity[ends[0]], similarity.T[ends[1]]):
            ranks = scipy.special.expit(scores - own).sum(axis=1, dtype=float) + 0.5
            shares.append(np.log(ranks) / np.log(scores.shape[1]))
        return 1 - np.mean(shares, axis=0)

    def _cosines(self, embedded: Sequence[np.ndarray], is_query: np.ndarray) -> np.ndarray:
        rows = [embedded[v][is_query[self.block.views[v].present]] for v in VIEWS]
        first, second = (x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-30) for x in rows)
        return np.round(first @ second.T, 9)  # so that equal Hamming distances tie exactly


def _average_precisions(scores: np.ndarray, relevant: np.ndarray, cutoff: int) -> np.ndarray:
    count = min(cutoff, scores.shape[1])
    top = np.argpartition(-scores, count - 1, axis=1)[:, :count]
    top = np.take_along_axis(top, np.argsort(-np.take_along_axis(scores, top, axis=1), axis=1), axis=1)
    hits = np.take_along_axis(relevant, top, axis=1)
    precision = hits.cumsum(axis=1) / np.arange(1, count + 1)
    return (precision * hits).sum(axis=1) / np.maximum(hits.sum(axis=1), 1)


class Judge:
    """A row's fold follows from its number and the seed, so it is the same in whichever sample the row is seen.

    The first fold is held out. If it is small, each fold is held out in turn. With too few rows, `folds` is empty.
    """

    def __init__(self, sample: Block, settings: Settings, decisions: Sequence[Decision] = ()) -> None:
        self.decisions = list(decisions)
        self.folds = _folds(sample, settings.random_state, by_class=True) if settings.favour == "class" else []
        self.by_class = bool(self.folds) and self.folds[0].n_labelled >= tuning.TRUSTED_LABELS
        if not self.by_class:
            self.folds = _folds(sample, settings.random_state, by_class=False)

    def among(self, rivals: Block, pairs: Block) -> Judge:
        """For partners, with the same record. Among many loose `rivals`, even a handful of pairs can be scored."""
        judge, turns = copy(self), np.arange(len(pairs)) % tuning.FOLDS
        blocks = (Block.join([pairs.take(turns == number), rivals]) for number in range(tuning.FOLDS))
        judge.by_class, judge.folds = False, [HeldOut(block, wants_classes=False) for block in blocks]
        return judge

    @property
    def objective(self) -> str:
        return "MAP" if self.by_class else "partner score"

    def keeps(self, proposal: str, without: np.ndarray, proposed: np.ndarray, is_presumed: bool = False) -> bool:
        """Decide, and record the decision. Where neither is better, the proposal is dropped unless it `is_presumed`."""
        kept = not is_better(without, proposed) if is_presumed else is_better(proposed, without)
        before, after = (round(float(scores.mean()), 4) for scores in (without, proposed))
        self.decisions.append(Decision(proposal, self.objective, before, after, kept))
        return kept

    def decision_on(self, proposal: str) -> Decision | None:
        return next((decision for decision in self.decisions if decision.proposal == proposal), None)

    def best_factor(self, name: str, steps: Sequence[float], score: Callable[[float], np.ndarray]) -> float:
        """Propose to multiply a setting by each of `steps`, and again by the first that is kept. `score` is cached."""
        best, scores = 1.0, score(1.0)
        side_by_side.look_ahead(score, steps)
        for step in steps:
            for _ in range(tuning.MOST_MOVES):
                proposed = score(best * step)
                if np.array_equal(proposed, scores) or not self.keeps(f"{name} × {best * step:.3g}", scores, proposed):
                    break
                best, scores = best * step, proposed
            if best != 1:
                break
        return best


def labelled_fold(sample: Block, seed: int) -> HeldOut | None:
    """The first fold, to be scored by class whatever is favoured; unless it has too few labels."""
    return next(iter(_folds(sample, seed, by_class=True)), None)


def _folds(sample: Block, seed: int, by_class: bool) -> list[HeldOut]:
    numbers = (tuning.FOLDS * priority(sample.rows, seed + 6)).astype(int)
    has_pairs = sample.paired.sum() >= tuning.FOLDS * tuning.FEWEST_QUERIES
    if not has_pairs and not by_class:
        return []
    strata = [sample.paired & has_pairs]  # a handful of pairs cannot be spared
    if by_class:
        strata = [sample.labelled & strata[0], sample.labelled & ~sample.paired]

    def fold(number: int) -> HeldOut:
        rows = [np.flatnonzero(stratum & (numbers == number))[: tuning.MOST_QUERIES] for stratum in strata]
        return HeldOut(sample.take(np.sort(np.concatenate(rows))), by_class)

    folds = [fold(0)]
    if len(folds[0].block) < tuning.AMPLE_QUERIES:
        folds += map(fold, range(1, tuning.FOLDS))
    return [held_out for held_out in folds if held_out.by_class == by_class]
