"""The match stage: find partners among the loose rows, learn from them, and look again."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sspch_dist.cluster import memory
from sspch_dist.cluster.process import task_threads
from sspch_dist.cluster.thread_runner import ThreadRunner
from sspch_dist.core import progress
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.sample import first_drawn
from sspch_dist.errors import notice
from sspch_dist.fit.clouds import Clouds
from sspch_dist.fit.job import Job, LooseRows
from sspch_dist.fit.replicas import Replicas
from sspch_dist.fit.windows import Windows, put_parts
from sspch_dist.link.by_values import ByValues
from sspch_dist.link.decoys import FEWEST_ROWS
from sspch_dist.link.found import Found, as_pairs
from sspch_dist.link.links import Links
from sspch_dist.link.matcher import Matcher
from sspch_dist.link.proposals import propose
from sspch_dist.method import tuning
from sspch_dist.method.hashing import HashFunction
from sspch_dist.method.judge import Judge
from sspch_dist.method.learned_links import LearnedLinks
from sspch_dist.method.model import MatchReport, ScanSummary
from sspch_dist.method.network.recipe import Sizes
from sspch_dist.method.network.trained import Network

MOST_LINKS = 2**17


def find_links(
    job: Job, judge: Judge, batch: ScanSummary, summary: ScanSummary, loose: LooseRows, clouds: Clouds | None
) -> tuple[Block | None, MatchReport]:
    """The pairs that are found, if any. `batch` is the summary of the job's own rows, `summary` that of all.

    The search starts from the alignment of the `clouds`, if there are any.
    """
    state, rounds = job.state, _Rounds(job, judge, batch, summary, loose, clouds)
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

    def __init__(
        self, job: Job, judge: Judge, batch: ScanSummary, summary: ScanSummary, loose: LooseRows, clouds: Clouds | None
    ) -> None:
        self._job, self._batch, self._summary, self._loose = job, batch, summary, loose
        self._judge, self._clouds, self._room = judge, clouds, _most_links(job)

    def next(self, found: Found) -> Found:
        kept = found.kept()
        functions, skipped = self._search_after(kept)
        ranked = propose(ByValues(functions), [self._loose.row_set], skipped, LearnedLinks()).links
        is_likely_further = ranked.probabilities >= tuning.LEAST_PROBABILITY
        is_likely = np.where(ranked.is_mutual, ranked.hopes >= tuning.LEAST_HOPE, is_likely_further)
        new = ranked[is_likely][: self._room - len(kept)]
        if new.hopes.max(initial=0) < tuning.STARTING_HOPE:
            # Chance can pass one round, but its links are not found again.
            if len(found.report.links) < 2:
                return Found().ended("no partners were found")
            return found.ended("no more partners were found")
        after = found.after_round(kept, self._shuffled(new))
        if len(after.links) == self._room:
            return after.ended("the surest links were kept, as many as memory holds")
        if _worth(after.links) < tuning.LEAST_GROWTH * _worth(found.links):
            return replace(after, links=max(after.links, found.links, key=_worth)).ended("few more partners were found")
        most_rounds = tuning.MOST_ROUNDS if self._loose.fit_in_memory else tuning.MOST_ROUNDS_IN_PLACE
        return after.ended("the last round was reached") if len(after.report.links) >= most_rounds else after

    def _shuffled(self, links: Links) -> Links:
        """So that those which are let go are not the surest. The links of one row stay together."""
        _, owners, counts = np.unique(links.ends[:, 1], return_inverse=True, return_counts=True)
        shared_rows = np.where(counts[owners] > 1, links.ends[:, 1], links.ends[:, 0])
        return links[first_drawn(shared_rows, self._job.settings.random_state + 3)]

    def _search_after(self, links: Links) -> tuple[list[HashFunction], Sequence[np.ndarray]]:
        """What to search with, and each view's checksums of the rows to skip.

        The first round only asks whether there is anything to find, so it takes no gradient steps.
        """
        pairs = Block.join([*self._known_pairs, self.pairs_of(links)]) if len(links) else None
        skipped = list(links.checksums.T)
        if pairs is not None and len(pairs) >= 2:
            network = self._trained(replace(pairs, labels=pairs.labels[:, :0]))
        else:
            with task_threads(len(VIEWS), "sspch-match"):
                if self._clouds is None:
                    return self._matcher.closed_form(), skipped
                network, skipped = self._clouds.first_search()
        return [HashFunction.refined(self._job.maps[v], network, v) for v in VIEWS], skipped

    def _trained(self, pairs: Block) -> Network:
        """On this process's threads, like all rows that are in its memory."""
        with task_threads(len(VIEWS), "sspch-match"):
            start = self._clouds.start_from(pairs) if self._clouds else None
            setup, step_budget = self._matcher.setup(pairs, start)
        row_bytes = memory.window_row_bytes(self._job.size, self._matcher.sizes)
        with ThreadRunner().graph("match") as graph:
            replicas = Replicas(graph, setup, step_budget)
            replicas.load(put_parts(graph, [pairs], row_bytes), step_budget.replicas, sets_each=1)
            return replicas.trained("learn from links", run=0)

    def pairs_of(self, links: Links) -> Block:
        """Not those with an outlying row, which would outweigh all the others."""
        pairs = self._job.without_outliers(as_pairs(self._loose.numbered(links.ends), links.ends))
        return pairs if pairs.paired.all() else pairs.take(pairs.paired)

    @cached_property
    def _matcher(self) -> Matcher:
        return Matcher(self._summary, self._job.maps, self._job.settings)

    @cached_property
    def _known_pairs(self) -> list[Block]:
        if not self._summary.statistics.counts()["pairs"]:
            return []
        return [Windows(self._job, self._judge, self._batch, self._summary).some_pairs(self._room // 2)]


def _worth(links: Links) -> float:
    """How many are expected to be right."""
    return float(links.hopes.sum())


def _most_links(job: Job) -> int:
    sizes = [Sizes.of(view, job.settings.n_bits, n_pairs=0) for view in job.maps]
    row_bytes = job.size.row_bytes + sum(size.row_bytes for size in sizes)
    return min(MOST_LINKS, math.ceil(memory.HELD_BYTES / row_bytes))
