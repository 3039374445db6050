"""The match stage: find partners among the loose rows, learn from them, and look again. See docs/matching.md."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sspch_dist.cluster import memory
from sspch_dist.cluster.process import task_threads
from sspch_dist.cluster.runner import Runner
from sspch_dist.cluster.thread_runner import ThreadRunner
from sspch_dist.core import progress
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.ids import NO_ROWS
from sspch_dist.errors import notice
from sspch_dist.fit.clouds import Clouds
from sspch_dist.fit.job import Job, LooseRows
from sspch_dist.fit.refiner import Survey
from sspch_dist.fit.replicas import Replicas
from sspch_dist.fit.windows import Windows, put_parts
from sspch_dist.link.decoys import FEWEST_ROWS
from sspch_dist.link.found import SAMPLE, WHOLE, WIDENING, Found
from sspch_dist.link.found_pairs import FoundPairs, first_rows, in_parts, shuffled
from sspch_dist.link.matcher import Matcher
from sspch_dist.link.round_passes import Passes
from sspch_dist.link.round_tasks import Release
from sspch_dist.link.working_store import LINKS, WorkingStore
from sspch_dist.method import tuning
from sspch_dist.method.model import MatchReport, ScanSummary
from sspch_dist.method.network.recipe import are_lone_tables
from sspch_dist.method.network.setup import TrainingBlock
from sspch_dist.method.network.trained import Network
from sspch_dist.storage.files.sorted_runs import Sorted

MOST_KNOWN_PAIRS = 2**16  # that a round learns from, so that its links count
FEWEST_TAUGHT = 16  # pairs; the share that is let go is drawn, and must leave some


def find_links(
    known: Windows, loose: LooseRows, clouds: Clouds | None, store: WorkingStore
) -> tuple[FoundPairs | None, MatchReport]:
    """The pairs that are found, if any. The search starts from the alignment of the `clouds`, if there are any."""
    job, state = known.job, known.job.state
    if state.found is None or (state.found.folder and not store.has(state.found.folder)):
        refusal = _reason_against(job, known.batch, loose)
        state.found = (
            Found(scope=WHOLE if loose.fit_in_memory else SAMPLE) if refusal is None else Found().ended(refusal)
        )
    if state.found.report.reason and not state.found.tally.count:
        return None, state.found.report
    is_shared = not loose.fit_in_memory and _is_shared(store, job.runner)
    passes = Passes(job, known.batch.sample, loose, store, job.runner if is_shared else ThreadRunner())
    rounds = _Rounds(known, clouds, passes)
    with job.saver.on_interruption(state):
        while not state.found.report.reason:
            with progress.named(f"match, round {len(state.found.report.links) + 1}"):
                state.found = rounds.next(state.found)
            if job.saver.save(state, only_if_due=loose.fit_in_memory):
                store.keep_only(state.found.folder)
    if not state.found.tally.count:
        return None, state.found.report
    pieces = shuffled(state.found.sorted(store.root, LINKS), job.settings.random_state)
    return FoundPairs(pieces, state.found.tally, passes.runner, is_shared), state.found.report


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
    return None


def _is_shared(store: WorkingStore, runner: Runner) -> bool:
    if not (is_shared := store.is_shared_with(runner)):
        notice(
            f"The workers cannot see {store.root}, so this process looks for partners by itself. To share that work, "
            "put the model (in Python, the checkpoint) on storage that they all see."
        )
    return is_shared


class _Rounds:
    """While links are few, each round learns afresh from most of them, and the others must be found again.

    Beyond memory that would cost too much, and lose the links whose rows fall into two cells. So once the sure ones
    are ample, they are kept for good. Each round then goes on from the last one's model, and learns from those alone.
    """

    def __init__(self, known: Windows, clouds: Clouds | None, passes: Passes) -> None:
        self._known, self._job, self._clouds, self._passes = known, known.job, clouds, passes
        self._matcher = Matcher(known.summary, known.job.maps, known.job.settings)

    def next(self, found: Found) -> Found:
        release = self._release(found)
        network, skipped = self._network(found, release)
        with task_threads(len(VIEWS), "sspch-match"):
            functions = self._matcher.functions(network)
        after, new = self._passes.round(found, functions, release, skipped)
        if new.best_hope < tuning.STARTING_HOPE:
            return self._after_vain_round(found)
        counts, precisions = found.report.links, found.report.precisions
        report = MatchReport("", [*counts, new.count], [*precisions, round(new.low_worth / new.count, 3)])
        after = replace(after, report=report, network=network if release.least_probability else None)
        progress.log(f"match: {after.tally.count:,} links so far, of which {after.tally.n_sure:,} are sure")
        growth = after.tally.worth / found.tally.worth if found.tally.worth else math.inf
        if found.scope == SAMPLE:
            has_served = after.tally.count + self._n_known >= tuning.AMPLE_PAIRS or growth < tuning.SAMPLE_GROWTH
            return replace(after, scope=WIDENING if has_served and counts else SAMPLE)
        if growth >= (tuning.LEAST_GROWTH if self._passes.are_light else tuning.LEAST_GROWTH_AT_SIZE):
            return after
        return replace(after if growth >= 1 else found, report=report).ended("few more partners were found")

    def _after_vain_round(self, found: Found) -> Found:
        # Chance can pass one round, but its links are not found again.
        is_chance = len(found.report.links) < 2 and found.tally.n_sure < tuning.AMPLE_PAIRS
        if found.scope == SAMPLE and is_chance and self._job.settings.match is True:
            return Found()
        if is_chance:
            return Found().ended("no partners were found")
        return replace(found, scope=WIDENING) if found.scope == SAMPLE else found.ended("no more partners were found")

    def _release(self, found: Found) -> Release:
        keep_all = Release(self._job.settings.random_state, len(found.report.links))
        if found.tally.n_sure >= tuning.AMPLE_PAIRS and not self._passes.are_light:
            return replace(keep_all, least_probability=tuning.SURE_PROBABILITY)
        return keep_all if found.scope == WIDENING else replace(keep_all, share=tuning.RELEASED_SHARE)

    def _network(self, found: Found, release: Release) -> tuple[Network | None, Sequence[np.ndarray]]:
        """What to search with, if not the closed form; and each view's checksums of the rows to skip.

        The first round only asks whether there is anything to find, so it takes no gradient steps.
        """
        n_kept = release.n_kept(found.tally)
        if n_kept and n_kept + self._n_known >= FEWEST_TAUGHT:
            return self._trained(found, release, n_kept), (NO_ROWS, NO_ROWS)
        if self._job.base is not None and are_lone_tables(self._known.sizes):  # they know more than its closed form
            return self._job.base.refinement.network, (NO_ROWS, NO_ROWS)
        if self._clouds is None:
            return None, (NO_ROWS, NO_ROWS)
        with task_threads(len(VIEWS), "sspch-match"):
            return self._clouds.first_search()

    def _trained(self, found: Found, release: Release, n_kept: int) -> Network:
        job, known = self._job, self._known_pairs
        n_pairs = n_kept + self._n_known
        sizes, start = self._matcher.sizes(n_pairs), found.network
        row_bytes = memory.window_row_bytes(job.size, sizes)
        step_budget = self._matcher.step_budget(n_pairs)
        n_drawn = step_budget.replicas * step_budget.steps * tuning.BATCH_ROWS
        room = min(memory.window_rows(job.size, sizes), n_drawn) - self._n_known
        links = shuffled(found.sorted(self._passes.root, LINKS), job.settings.random_state + release.turn)
        links = first_rows(links, room * found.tally.count / n_kept)
        with self._passes.runner.graph("match") as graph:
            parts = put_parts(graph, list(map(_unlabelled, known)), row_bytes)
            parts += graph.map("read", _kept_pairs, release, in_parts(links, row_bytes))
            survey = Survey(graph, parts, job.maps, sizes, "read links")
            with task_threads(len(VIEWS), "sspch-match"):
                if self._clouds and n_pairs < tuning.AMPLE_PAIRS:
                    start = self._clouds.start_from(Block.join([*known, release.kept_pairs(links)]))
                setup = self._matcher.setup(n_pairs, list(map(survey.slots, VIEWS)), start, release.turn)
            held_bytes = len(survey.identities.rows) * row_bytes / step_budget.replicas
            replicas = Replicas(graph, setup, step_budget)
            replicas.load(parts, step_budget.replicas, math.ceil(held_bytes / memory.TRAINING_SET_BYTES))
            return replicas.trained("learn from links", run=0)

    @property
    def _n_known(self) -> int:
        return sum(map(len, self._known_pairs))

    @cached_property
    def _known_pairs(self) -> list[Block]:
        if not self._known.n_pairs:
            return []
        room = min(memory.window_rows(self._job.size, self._matcher.sizes(0)) // 4, MOST_KNOWN_PAIRS)
        return [self._known.some_pairs(room)]


def _unlabelled(pairs: Block) -> Block:
    return replace(pairs, labels=pairs.labels[:, :0])


def _kept_pairs(release: Release, pieces: Sorted) -> TrainingBlock:
    return TrainingBlock.of(_unlabelled(release.kept_pairs(pieces)))
