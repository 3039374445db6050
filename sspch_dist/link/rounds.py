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
from sspch_dist.core import progress, side_by_side
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.linalg import random_frame
from sspch_dist.core.sample import first_drawn
from sspch_dist.errors import notice
from sspch_dist.fit.job import Job, LooseRows
from sspch_dist.fit.replicas import Replicas
from sspch_dist.fit.windows import Windows, put_parts
from sspch_dist.link.found import Found, as_pairs
from sspch_dist.link.margins import FEWEST_ROWS, Proposals
from sspch_dist.link.proposals import propose
from sspch_dist.method import tuning
from sspch_dist.method.common_space import Embedder
from sspch_dist.method.features import ViewMap
from sspch_dist.method.hashing import HashFunction
from sspch_dist.method.judge import Judge
from sspch_dist.method.model import MatchReport, ScanSummary
from sspch_dist.method.moments import Moments
from sspch_dist.method.network.inputs import Scaling, at_starting_spread
from sspch_dist.method.network.recipe import Recipe, Sizes, StepBudget, final_slope, table_rate
from sspch_dist.method.network.setup import Run, Setup
from sspch_dist.method.network.trained import Network, Slots
from sspch_dist.method.settings import Settings
from sspch_dist.method.validation import usual_mix

MOST_LINKS = 2**17


class Matcher:
    """Each round trains afresh from the closed form, so that it knows nothing of the links that were let go."""

    def __init__(self, summary: ScanSummary, maps: Sequence[ViewMap], settings: Settings) -> None:
        self._sample, self._maps = summary.sample, maps
        self._seed, settings = settings.random_state, settings.with_(n_bits=tuning.MATCHER_WIDTH, favour="partner")
        self.sizes = [
            Sizes.of(view, tuning.MATCHER_WIDTH, n_pairs=0) for view in maps
        ]  # it always starts from the closed form
        moments = Moments(summary.statistics, maps, centre_labels=True)
        directions = Embedder(moments, settings).pair_part(usual_mix(settings, summary.statistics, maps))
        frame = random_frame(directions[0].shape[1], tuning.MATCHER_WIDTH, settings.random_state)
        self._centres, self._projections = moments.means, [part @ frame for part in directions]
        self._covariances = [moments.gram[v] / moments.n_present[v] for v in VIEWS]

    def closed_form(self) -> list[HashFunction]:
        return [HashFunction(self._maps[v], self._centres[v], self._projections[v]) for v in VIEWS]

    def setup(self, pairs: Block) -> tuple[Setup, StepBudget]:
        """How to train on `pairs`."""
        steps = math.ceil(np.clip(tuning.MATCHER_EPOCHS * len(pairs) / tuning.BATCH_ROWS, *tuning.MATCHER_STEPS))
        rates = table_rate(len(pairs)), final_slope(self.sizes, has_labels=False)
        recipe = Recipe(
            steps,
            tuning.PEAK_RATE,
            [tuning.MIN_DROPOUT] * len(VIEWS),
            tuning.MIN_DIRECTIONS,
            tuning.PARTNER_TEMPERATURE,
            0,
            self._seed,
            *rates,
        )
        starts = [
            tuning.MATCHER_START_WEIGHT * start for start in at_starting_spread(self._projections, self._covariances)
        ]

        slots = [Slots.for_rows(pairs.views[v], self.sizes[v].slots) for v in VIEWS]
        scalings = [replace(self._scalings[v], slots=slots[v]) for v in VIEWS]
        return Setup(scalings, [Run(recipe, starts)]), StepBudget(1, steps, round_steps=50)

    @cached_property
    def _scalings(self) -> list[Scaling]:
        def scaling(v: int) -> Scaling:
            of_view = self._centres[v], self._covariances[v], self._sample.views[v]
            return Scaling.learn(
                self._maps[v], self.sizes[v], Slots(self.sizes[v].slots), *of_view, tuning.MIN_DIRECTIONS
            )

        return side_by_side.each(scaling, VIEWS)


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
        proposals = propose(self._functions(taught), [self._loose.row_set], np.unique(taught))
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
