"""The match stage: find partners among the loose rows, learn from them, and look again."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from sspch_dist import progress
from sspch_dist.cluster import memory
from sspch_dist.cluster.process import task_threads
from sspch_dist.cluster.thread_runner import ThreadRunner
from sspch_dist.core import tuning
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.hashing import HashFunction
from sspch_dist.core.judge import Judge
from sspch_dist.core.matching.found import Found, as_pairs
from sspch_dist.core.matching.margins import FEWEST_ROWS, Proposals
from sspch_dist.core.matching.matcher import Matcher
from sspch_dist.core.model import MatchReport, ScanSummary
from sspch_dist.core.refine.network import Network
from sspch_dist.core.refine.recipe import StepBudget
from sspch_dist.core.refine.setup import Setup
from sspch_dist.core.refine.sizes import Sizes
from sspch_dist.core.sample import first_drawn
from sspch_dist.errors import notice
from sspch_dist.passes import matching
from sspch_dist.training.job import Job
from sspch_dist.training.loose import LooseRows
from sspch_dist.training.replicas import Replicas
from sspch_dist.training.windows import Windows, put_parts

MOST_LINKS = 2**17


def find_links(
    job: Job, judge: Judge, batch: ScanSummary, summary: ScanSummary, loose: LooseRows
) -> tuple[Block | None, MatchReport]:
    """The pairs that are found, if any. `batch` is the summary of the job's own rows, `summary` that of all."""
    state, rounds = job.state, _Rounds(job, judge, batch, summary, loose)
    if state.found is None:
        refusal = _reason_against(job, batch, loose)
        state.found = Found() if refusal is None else Found().ended(refusal)
    with job.saver.on_interruption(state):
        while not state.found.report.reason:
            with progress.named(f"match, round {len(state.found.report.links) + 1}"):
                state.found = rounds.next(state.found)
            job.saver.save(state, only_if_due=True)
        if not len(state.found.links):
            return None, state.found.report
        pairs = rounds.pairs_of(state.found.links)
    return (pairs if len(pairs) else None), replace(state.found.report, pairs=len(pairs))


def _reason_against(job: Job, batch: ScanSummary, loose: LooseRows) -> str | None:
    counts, pairs = loose.counts, batch.statistics.counts()["pairs"]
    if job.settings.method != "default":
        return "only the default method looks for partners"
    if not job.settings.match:
        return "turned off"
    if min(counts) < FEWEST_ROWS:
        return f"a view has fewer than {FEWEST_ROWS} rows without a partner"
    if job.settings.match == "auto" and min(counts) < tuning.WORTHWHILE_SHARE * pairs:
        return "the rows without a partner are few beside the pairs"
    if job.settings.match == "auto" and not loose.fit_in_memory:
        notice(
            f"The {sum(counts):,} rows without a partner are too many to search by default. If some have their "
            "partners in the other view, --match (match=True) finds them. Each of its rounds reads the corpus "
            "once or twice more."
        )
        return "too many rows without a partner to search by default"
    return None


class _Rounds:
    """A model confirms any link that it has learned. So it searches only rows that it has not learned from."""

    def __init__(self, job: Job, judge: Judge, batch: ScanSummary, summary: ScanSummary, loose: LooseRows) -> None:
        self._job, self._batch, self._summary, self._loose = job, batch, summary, loose
        self._judge, self._room = judge, _most_links(job)

    def next(self, found: Found) -> Found:
        taught = found.links[0 if found.is_tentative else int(tuning.RELEASED_SHARE * len(found.links)) :]
        proposals = matching.propose(self._functions(taught), [self._loose.row_set], np.unique(taught))
        kept = taught[:0] if found.is_tentative else taught
        count = min(proposals.count_at(tuning.LINK_PRECISION), self._room - len(kept))
        if not count:
            return self._without_new_links(found, proposals)
        after = found.after_round(kept, self._shuffled(proposals.links[:count]), proposals.precisions()[count - 1])
        if len(after.links) == self._room:
            return after.ended("the surest links were kept, as many as memory holds")
        if len(after.links) < tuning.LEAST_GROWTH * len(found.links) and not found.is_tentative:
            most = max(after.links, found.links, key=len)
            return replace(after, links=most).ended("few more partners were found")
        if len(after.report.links) >= (
            tuning.MOST_ROUNDS if self._loose.fit_in_memory else tuning.MOST_ROUNDS_IN_PLACE
        ):
            return after.ended("the last round was reached")
        return after

    def _without_new_links(self, found: Found, proposals: Proposals) -> Found:
        """A model of few pairs may be right more often than the decoys can show. A better one would then show it."""
        may_try = not found.report.links and self._summary.statistics.counts()["pairs"] < tuning.FEW_PAIRS
        shares = proposals.false_shares(doubt=1)
        if may_try and self._loose.fit_in_memory and shares.min(initial=1) < tuning.TENTATIVE_FALSE_SHARE:
            best = int(shares.argmin())
            links = proposals.links[: best + 1]
            return found.after_round(links[:0], links, proposals.precisions()[best], is_tentative=True)
        is_empty = found.is_tentative or not len(found.links)
        return found.ended("no partners were found" if is_empty else "no more partners were found")

    def _shuffled(self, links: np.ndarray) -> np.ndarray:
        """So that those which are let go are not the surest."""
        return links[first_drawn(links[:, 0], self._job.settings.random_state + 3)]

    def _functions(self, links: np.ndarray) -> list[HashFunction]:
        """The first round only asks whether there is anything to find, so it takes no gradient steps."""
        pairs = Block.join([*self._known_pairs, self.pairs_of(links)]) if len(links) else None
        with task_threads(len(VIEWS), "sspch-match"):
            if pairs is None or len(pairs) < 2:
                return self._matcher.closed_form()
            setup, step_budget = self._matcher.setup(pairs)
        network = self._trained(replace(pairs, labels=pairs.labels[:, :0]), setup, step_budget)
        return [HashFunction.refined(self._job.maps[v], network, v) for v in VIEWS]

    def _trained(self, pairs: Block, setup: Setup, step_budget: StepBudget) -> Network:
        """On this process's threads, like all rows that are in its memory."""
        row_bytes = memory.window_row_bytes(self._job.size, self._matcher.sizes)
        with ThreadRunner().graph("match") as graph:
            replicas = Replicas(graph, setup, step_budget)
            replicas.load(put_parts(graph, [pairs], row_bytes), step_budget.replicas, sets_each=1)
            return replicas.trained("learn from links", run=0)

    def pairs_of(self, links: np.ndarray) -> Block:
        return as_pairs(self._loose.numbered(links), links)

    @cached_property
    def _matcher(self) -> Matcher:
        return Matcher(self._summary, self._job.maps, self._job.settings)

    @cached_property
    def _known_pairs(self) -> list[Block]:
        if not self._summary.statistics.counts()["pairs"]:
            return []
        return [Windows(self._job, self._judge, self._batch, self._summary).some_pairs(self._room // 2)]


def _most_links(job: Job) -> int:
    sizes = [Sizes.of(view, job.settings.n_bits, n_pairs=0) for view in job.maps]
    row_bytes = job.size.row_bytes + sum(size.row_bytes for size in sizes)
    return min(MOST_LINKS, math.ceil(memory.HELD_BYTES / row_bytes))
