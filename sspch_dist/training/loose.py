"""The rows that have only one view, as the stages that look for their partners and their labels read them."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from sspch_dist.cluster import memory
from sspch_dist.core.blocks import Block
from sspch_dist.core.model import ScanSummary
from sspch_dist.passes.row_sets import RowSet
from sspch_dist.training.job import Job

MOST_ROWS, MOST_BYTES = 2**17, memory.HELD_BYTES // 2


class LooseRows:
    """If they fit in memory, they are read once, when they are first needed."""

    def __init__(self, job: Job, batch: ScanSummary) -> None:
        self._job, self.counts = job, batch.statistics.loose_counts()
        size = sum(count * view.row_bytes for count, view in zip(self.counts, job.size.views, strict=True))
        self.fit_in_memory = sum(self.counts) <= MOST_ROWS and size <= MOST_BYTES

    @cached_property
    def row_set(self) -> RowSet:
        """It may have other rows too."""
        job = self._job
        every_row = RowSet.of_corpus(job.corpus, job.runner, job.state.block_rows, job.first_row)
        return every_row.held(_is_loose) if self.fit_in_memory else every_row

    def numbered(self, rows: np.ndarray) -> Block:
        """In order of number."""
        return self.row_set.gathered(partial(_is_among, np.unique(rows)))


def _is_loose(block: Block) -> np.ndarray:
    return block.loose


def _is_among(rows: np.ndarray, block: Block) -> np.ndarray:
    return rows[np.searchsorted(rows, block.rows).clip(max=len(rows) - 1)] == block.rows
