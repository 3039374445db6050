"""The reads of refinement: the pairs and labelled rows of a corpus, a bounded window of them at a time.

The corpus's spans are dealt into groups, so that each group covers a sorted corpus from end to end. A group with more
rows than a window holds is cut into ranges of the rows' seeded priority. No row is in two windows, but for the scan's
sample, which joins them all: it has rows of every chunk, and is all that an update has of the old data.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, pairwise

import numpy as np

from sspch_dist.cluster import memory, tasks
from sspch_dist.cluster.runner import Future, Graph
from sspch_dist.core.blocks import Block
from sspch_dist.core.ids import NO_ROWS
from sspch_dist.core.sample import Sampler, priority
from sspch_dist.fit.job import Job
from sspch_dist.link.found_pairs import FoundPairs, in_parts
from sspch_dist.link.working_rows import LinkedRows
from sspch_dist.method import tuning
from sspch_dist.method.judge import Judge
from sspch_dist.method.model import ScanSummary
from sspch_dist.method.network.recipe import Sizes, StepBudget
from sspch_dist.method.network.setup import TrainingBlock
from sspch_dist.storage.files.sorted_runs import Sorted
from sspch_dist.storage.rows.corpus import CorpusSpan

READ_SHARE, FREE_READ_BYTES = 0.2, 1536 * memory.MIB  # the usual budget sees the larger of these
MOST_READS = 1.5  # times that share, where a window takes only some of the rows that it reads
MIN_GROUP_SPANS, MIN_FREE_GROUP_SPANS = 16, 64  # the second where the corpus is cheap to read
MAX_READ_TASKS = 256

MIN_VISIT_STEPS = 25


@dataclass(frozen=True)
class PriorityRange:
    """The rows to learn from whose priority is from `low` up to `high`."""

    low: float
    high: float
    spans: Sequence[CorpusSpan]


@dataclass(frozen=True)
class Reader:
    seed: int
    first_row: int  # rows are numbered after those of earlier batches
    known: np.ndarray  # rows that the driver has already

    def read(self, wanted: PriorityRange) -> TrainingBlock:
        parts = []
        for block in (block for span in wanted.spans for block in span.blocks()):
            block = replace(block, rows=block.rows + self.first_row)
            priorities = priority(block.rows, self.seed)
            is_wanted = block.teaches & (priorities >= wanted.low) & (priorities < wanted.high)
            parts.append(block.take(is_wanted & ~self._is_known(block.rows)))
        return TrainingBlock.of(Block.join(parts))

    def _is_known(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.known, rows, "left") < np.searchsorted(self.known, rows, "right")


class Windows:
    """`batch` is the summary of the job's corpus, and `summary` that of all the model's data.

    Each window has its share of the `pairs` that the fit has found. The rows whose labels it has `guessed` join every
    window. So do the `judge`'s rows, which the links may have crowded out of the sample.
    """

    def __init__(
        self,
        job: Job,
        judge: Judge,
        batch: ScanSummary,
        summary: ScanSummary,
        pairs: FoundPairs | None = None,
        guessed: Block | None = None,
    ) -> None:
        self.job, self.batch, self.summary, self.pairs = job, batch, summary, pairs
        self.judge, self._guessed = judge, [] if guessed is None else [guessed]
        self.n_guessed, counts = sum(map(len, self._guessed)), summary.statistics.counts()
        n_given = batch.statistics.n_teaching() + len(pairs or ())
        self.n_rows, self.n_pairs = n_given + self.n_guessed, counts["pairs"]
        self.n_old_rows = int((summary.sample.teaches & (summary.sample.rows < job.first_row)).sum())
        n_in_all = max(summary.statistics.n_teaching() + self.n_guessed, 1)
        self.new_share = self.n_rows / n_in_all
        self.labelled_share = (counts["labelled"] + self.n_guessed) / n_in_all
        self.sizes = [Sizes.of(view, job.settings.n_bits, self.n_pairs) for view in job.maps]

        self._row_bytes = memory.window_row_bytes(job.size, self.sizes)
        capacity = memory.window_rows(job.size, self.sizes)
        needed = max(1, math.ceil(n_given / max(capacity - self.n_guessed, capacity // 2)))
        self._spans = job.data.spans
        self._free_share = FREE_READ_BYTES / (job.size.n_rows * job.size.row_bytes)
        fewest_spans = MIN_FREE_GROUP_SPANS if self._free_share >= 1 else MIN_GROUP_SPANS
        most_groups = max(1, self._spans.count // fewest_spans)
        self._n_ranges = math.ceil(needed / most_groups)
        self._groups = math.ceil(needed / self._n_ranges)
        self.count = self._groups * self._n_ranges
        self.bytes_each = (n_given / self.count + self.n_guessed) * self._row_bytes

    def with_guesses(self, guessed: Block) -> Windows:
        return Windows(self.job, self.judge, self.batch, self.summary, self.pairs, guessed)

    @property
    def n_readable(self) -> int:
        """How many of them the budget allows."""
        share = max(READ_SHARE, self._free_share) * self.job.settings.refine_budget
        reads_a_part = self._free_share < 1 and share < 1
        in_full = min(self.count, MOST_READS * self._groups) if reads_a_part else self.count
        return min(self.count, max(1, round(share * in_full)))

    def read(self, graph: Graph, number: int) -> list[Future]:
        """The `TrainingBlock`s of a window, on the workers, but for the `common` ones."""
        parts = list(graph.map("read", Reader.read, self._reader, self._reads_of(number))) if self.n_rows else []
        if self.pairs is None:
            return parts
        links = in_parts(self.pairs.pieces[number % self.count :: self.count], self._row_bytes)
        known = np.concatenate([block.rows[block.paired] for block in self._known])
        return parts + self.pairs.on_workers(graph, _found_pairs, known, links)

    def common(self, graph: Graph) -> list[Future]:
        """The `TrainingBlock`s that join every window."""
        return put_parts(graph, self._known, self._row_bytes)

    def some_pairs(self, count: int) -> Block:
        """Of the first window, the pairs of lowest priority."""
        parts = self.job.runner.map("read pairs", Reader.read, self._reader, self._reads_of(0))
        blocks = chain(self._known, (part.block for part in parts))
        return Sampler(count, self._reader.seed).sample(block.take(block.paired) for block in blocks)

    @cached_property
    def _known(self) -> list[Block]:
        """A labelled row of the corpus may now be half of a pair, so these stand for the rows of their numbers."""
        known, numbers = [], NO_ROWS
        for block in (*self._guessed, self.summary.sample, *(fold.block for fold in self.judge.folds[:1])):
            is_new = block.teaches & ~np.isin(block.rows, numbers)
            known.append(block if is_new.all() else block.take(is_new))
            numbers = np.r_[numbers, known[-1].rows]
        return known

    @cached_property
    def _reader(self) -> Reader:
        seed = self.job.settings.random_state + 2  # not the plan's, nor that of the scan's sample
        return Reader(seed, self.job.first_row, np.sort(np.concatenate([block.rows for block in self._known])))

    def _reads_of(self, number: int) -> list[tasks.TaskInput]:
        """A task for each: some of the window's spans, and a part of its priorities if even one span is too much."""
        job, (range_number, group) = self.job, divmod(number % self.count, self._groups)
        numbers = self._spans_of(group)
        if not self.batch.statistics.counts()["labelled"]:
            numbers = numbers[self._spans.may_have_pairs[numbers]]
        if not len(numbers):
            return []
        read_bytes = self._spans.lengths[numbers].sum() * job.size.row_bytes
        n_tasks = min(MAX_READ_TASKS, math.ceil(max(read_bytes, self.bytes_each) / memory.PART_BYTES))
        # A dask block is in memory whole, so a task then takes only one.
        per_task = 1 if job.runner.from_graph else max(1, len(numbers) // n_tasks)
        batches = self._spans.batches(numbers, per_task, job.state.block_rows)
        cuts = math.ceil(self.bytes_each / len(batches) / (2 * memory.PART_BYTES))
        edges = (range_number + np.linspace(0, 1, max(cuts, 1) + 1)) / self._n_ranges
        return [tasks.deferred(partial(PriorityRange, *ends), [spans]) for spans in batches for ends in pairwise(edges)]

    def _spans_of(self, group: int) -> np.ndarray:
        """One from each range of spans, at a seeded place, so that no rhythm of the corpus falls to one group."""
        n_spans = self._spans.count
        firsts = np.arange(0, n_spans, self._groups)
        turns = np.random.default_rng(self._reader.seed).integers(self._groups, size=len(firsts))
        numbers = firsts + (group + turns) % self._groups
        return numbers[numbers < n_spans]


def _found_pairs(known: np.ndarray, pieces: Sorted) -> TrainingBlock:
    pairs = LinkedRows.read(pieces).as_pairs()
    return TrainingBlock.of(pairs.take(~np.isin(pairs.rows, known)))


def put_parts(graph: Graph, blocks: Sequence[Block], row_bytes: float) -> list[Future]:
    """Rows of this process, as `TrainingBlock`s of the usual size."""
    step = math.ceil(memory.PART_BYTES / row_bytes)
    cut = (b.take(np.arange(first, min(first + step, len(b)))) for b in blocks for first in range(0, len(b), step))
    return [graph.submit("read", TrainingBlock.of, graph.put(block)) for block in cut]


@dataclass(frozen=True)
class Schedule:
    """The replicas work in teams. In each visit a team shares out a window, and steps on it for some rounds."""

    step_budget: StepBudget
    n_teams: int
    n_visits: int
    sets_each: int  # of a replica
    share_seen: float  # of the rows

    @classmethod
    def of(cls, windows: Windows, step_budget: StepBudget) -> Schedule:
        n_teams = 2 ** int(math.log2(min(math.ceil(step_budget.replicas / memory.TEAM_REPLICAS), windows.count)))
        n_reads = float(windows.n_readable)
        if windows.n_readable == windows.count > n_teams:
            epochs = step_budget.replicas * step_budget.steps * tuning.BATCH_ROWS / windows.n_rows
            n_reads *= math.ceil(epochs / tuning.VISIT_EPOCHS)
        n_visits = max(1, min(math.ceil(n_reads / n_teams), step_budget.steps // MIN_VISIT_STEPS))
        sets_each = max(1, math.ceil(windows.bytes_each * n_teams / step_budget.replicas / memory.TRAINING_SET_BYTES))
        return cls(step_budget, n_teams, n_visits, sets_each, min(1, n_visits * n_teams / windows.count))

    @property
    def team_size(self) -> int:
        return self.step_budget.replicas // self.n_teams

    def windows_of(self, visit: int) -> range:
        return range(visit * self.n_teams, (visit + 1) * self.n_teams)

    def visit_at(self, step: int) -> int:
        return step * self.n_visits // self.step_budget.steps

    def steps_of(self, visit: int) -> range:
        return range(*(-(-number * self.step_budget.steps // self.n_visits) for number in (visit, visit + 1)))
