"""The reads of refinement: the pairs and labelled rows of a corpus, a bounded and shuffled pool at a time.

The corpus's runs are dealt in turn into groups, so that each group spans a sorted corpus from end to end. A group
with more rows than a pool holds is cut into bands by the rows' seeded priority. No row is in two pools, but for the
scan's sample, which joins them all: it has rows of every chunk, and is all that an update has of the old data.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sspch_dist.cluster import memory
from sspch_dist.core.blocks import Block
from sspch_dist.core.features.plan import Plan
from sspch_dist.core.model import Evidence
from sspch_dist.core.refine.pool import pooled_row_bytes
from sspch_dist.core.sample import priority
from sspch_dist.core.settings import Settings
from sspch_dist.passes import sampling
from sspch_dist.storage.corpus import Corpus, Piece
from sspch_dist.training.job import Job

MAX_POOL_ROWS = 2**17
MIN_GROUP_RUNS, MAX_GROUP_RUNS = 48, 1024
READ_SHARE, FREE_READ_BYTES = 0.25, 512 * memory.MIB  # the usual budget reads the larger of these
MIN_ROUND_STEPS = 100
TASK_BYTES = 32 * memory.MIB
OLD_SHARES = (0.1, 0.3)  # of an update's batches, as its classes go from the old ones to none of them


@dataclass(frozen=True)
class Band:
    """The rows whose priority is from `low` up to `high`."""

    low: float
    high: float
    seed: int
    first_row: int  # rows are numbered after those of earlier batches

    def gather(self, pieces: Sequence[Piece]) -> Block:
        parts = []
        for block in (block for piece in pieces for block in piece.blocks()):
            block = replace(block, rows=block.rows + self.first_row)
            priorities = priority(block.rows, self.seed)
            parts.append(block.take(block.teaches & (priorities >= self.low) & (priorities < self.high)))
        return Block.join(parts)

    def first(self, parts: Sequence[Block], count: int) -> Block:
        """The rows of lowest priority, in that order, which does not depend on how they were read."""
        joined = Block.join(parts)
        return joined.take(np.argsort(priority(joined.rows, self.seed))[:count])


def pool_capacity(corpus: Corpus, plan: Plan, settings: Settings) -> int:
    row_bytes = memory.row_bytes(corpus) + pooled_row_bytes(plan.maps, settings.n_bits)
    return min(MAX_POOL_ROWS, math.ceil(memory.POOL_BYTES / row_bytes))


class Pools:
    """`batch` is the evidence of the job's corpus, and `evidence` that of all the model's data.

    The `pairs` that the fit has found, and the rows whose labels it has `guessed`, join every pool.
    """

    def __init__(
        self, job: Job, batch: Evidence, evidence: Evidence, pairs: Block | None = None, guessed: Block | None = None
    ) -> None:
        self.settings, self.maps, self.evidence = job.settings, job.maps, evidence
        self._corpus, self._runner, self._block_rows = replace(job.corpus, ids=None), job.runner, job.state.block_rows
        self._job, self.batch, self._pairs, self._first_row = job, batch, pairs, job.first_row
        self._inferred = [block for block in (pairs, guessed) if block is not None]
        n_given, n_inferred = batch.statistics.n_teaching(), sum(map(len, self._inferred))
        self.n_guessed = 0 if guessed is None else len(guessed)
        self.n_rows = n_given + n_inferred
        self.n_old_rows = int((evidence.sample.teaches & (evidence.sample.rows < self._first_row)).sum())
        n_in_all = max(evidence.statistics.n_teaching() + self.n_guessed, 1)
        self.new_share = self.n_rows / n_in_all
        self.labelled_share = (evidence.statistics.counts()["labelled"] + self.n_guessed) / n_in_all

        capacity = pool_capacity(job.corpus, job.state.plan, job.settings)
        self._capacity = max(capacity - n_inferred, capacity // 2)
        self._edges = sampling.run_edges(job.corpus)
        n_runs, needed = len(self._edges) - 1, max(1, math.ceil(n_given / self._capacity))
        self._groups = max(1, min(needed, n_runs // MIN_GROUP_RUNS), math.ceil(n_runs / MAX_GROUP_RUNS))
        if needed == 1:  # where pairs and labels are so few, none can be spared
            self._groups = 1
        self._bands = math.ceil(needed / self._groups)

    def with_guesses(self, guessed: Block) -> Pools:
        return Pools(self._job, self.batch, self.evidence, self._pairs, guessed)

    def count_rounds(self, steps: int) -> int:
        """How many pools the steps are spread over. Past the last pool, the first is read again."""
        if self._groups * self._bands == 1:
            return 1
        share = max(READ_SHARE, FREE_READ_BYTES / (self._corpus.n_rows * memory.row_bytes(self._corpus)))
        readable = int(share * self.settings.refine_budget * self._groups)
        return max(1, min(readable, steps // MIN_ROUND_STEPS))

    def share_seen(self, steps: int) -> float:
        return min(1, self.count_rounds(steps) / (self._groups * self._bands))

    def draw(self, number: int) -> tuple[Block, np.ndarray]:
        """The rows of a round, and the items to deal from them."""
        seed = self.settings.random_state + 2  # not the plan's, nor that of the scan's sample
        band_number, turn = divmod(number % (self._groups * self._bands), self._groups)
        band = Band(band_number / self._bands, (band_number + 1) / self._bands, seed, self._first_row)
        group = np.random.default_rng(seed).permutation(self._groups)[turn]
        runs = np.arange(group, len(self._edges) - 1, self._groups)
        run_bytes = self._edges[1] * memory.row_bytes(self._corpus)
        per_task = 1 if self._runner.from_graph else max(1, int(TASK_BYTES / run_bytes))
        batches = sampling.batches_of_runs(self._corpus, runs, per_task, self._block_rows)
        parts: list[Block] = []
        for part in self._runner.map("draw", Band.gather, band, batches):
            parts.append(part)
            if sum(map(len, parts)) > 1.25 * self._capacity:  # more of the pairs and labels lie here than elsewhere
                parts = [band.first(parts, self._capacity)]
        parts = [band.first(parts, self._capacity)]
        if self._pairs is not None:  # a labelled row may now be half of a pair
            parts = [parts[0].take(~np.isin(parts[0].rows, self._pairs.rows))]
        parts += self._inferred
        sample, drawn = self.evidence.sample, np.concatenate([part.rows for part in parts])
        parts.append(sample.take(sample.teaches & ~np.isin(sample.rows, drawn)))
        block = Block.join(parts)
        return block, self._dealt(block)

    def _dealt(self, block: Block) -> np.ndarray:
        """Every item once, and the old ones often enough to stand for the data that they were drawn from."""
        old = block.rows < self._first_row
        share = min(1 - self.new_share, float(np.interp(_novelty(block, old), (0, 1), OLD_SHARES)))
        repeats = max(1, round(share / (1 - share) * (~old).sum() / max(old.sum(), 1)))
        return np.repeat(np.arange(len(block)), np.where(old, repeats, 1))


def _novelty(block: Block, old: np.ndarray) -> float:
    """The total variation between the old and the new rows' classes; 1 where there are no labels to tell by."""
    counts = [block.labels[mask].sum(axis=0) for mask in (old, ~old)]
    if not all(count.sum() for count in counts):
        return 1.0
    return float(np.abs(counts[0] / counts[0].sum() - counts[1] / counts[1].sum()).sum() / 2)
