"""What every stage of a fit is given: its corpus, its plan, and its loose rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sspch_dist.cluster import memory
from sspch_dist.cluster.runner import Runner
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.sample import Sampler, first_drawn, priority
from sspch_dist.errors import SspchError
from sspch_dist.fit import update
from sspch_dist.fit.checkpoint import Checkpoint, Saver
from sspch_dist.link.sides import RowSet
from sspch_dist.method.features import ViewMap
from sspch_dist.method.learning import check_labels
from sspch_dist.method.model import Model, ScanSummary
from sspch_dist.method.settings import Settings
from sspch_dist.method.usual import without_outliers
from sspch_dist.passes.conforming import matched
from sspch_dist.passes.sampling import ShortSpans, with_coding
from sspch_dist.storage.rows.corpus import Corpus, CorpusSize
from sspch_dist.storage.rows.labels import LabelCoding

HELD_CELLS = 2  # so many loose rows fit in memory
SAMPLE_BYTES = 48 * memory.MIB  # of each view


@dataclass(frozen=True)
class TrainingData:
    corpus: Corpus  # with its classes known; for an update, in the base's views and among its classes
    size: CorpusSize
    spans: ShortSpans  # for the stages that read only a part
    n_labelled: int

    @classmethod
    def of(cls, corpus: Corpus, settings: Settings, base: Model | None = None) -> TrainingData:
        """`base` is the model that the rows are added to. Rows that cannot be learned from are refused."""
        if base is not None:
            update.check_possible(base, settings)
            corpus = replace(matched(base, corpus), view_names=base.view_names, column_names=base.column_names)
        if not corpus.n_rows:
            raise SspchError("The views have no rows. Check their source.")
        coding = with_coding(corpus).coding if settings.uses_labels else None
        if coding is None or not coding.n_labelled:
            corpus, coding = replace(corpus, labels=None), LabelCoding((), 0)
        if base is None:
            check_labels(settings, coding.n_labelled, len(coding.classes))
        else:
            coding = update.with_earlier_classes(base, coding)
        corpus = replace(corpus, coding=coding)
        return cls(corpus, corpus.size, ShortSpans(corpus), coding.n_labelled)


@dataclass(frozen=True)
class Job:
    """A fit that has its plan."""

    data: TrainingData
    settings: Settings
    base: Model | None  # the model that the rows are added to
    runner: Runner
    state: Checkpoint
    saver: Saver

    @property
    def corpus(self) -> Corpus:
        return self.data.corpus

    @property
    def size(self) -> CorpusSize:
        return self.data.size

    @property
    def sampler(self) -> Sampler:
        # Not the plan's seed: validation rows that were also the landmarks would flatter narrow kernels.
        return Sampler(self.state.plan.sample_size, self.settings.random_state + 1, self.state.populations)

    @property
    def maps(self) -> tuple[ViewMap, ...]:
        return self.state.plan.maps

    def without_outliers(self, block: Block) -> Block:
        """An item loses each view in which it is outlying."""
        return replace(block, views=tuple(without_outliers(block.views[v], self.maps[v].usual) for v in VIEWS))

    @property
    def first_row(self) -> int:
        """An update's rows are numbered after those of earlier batches."""
        return self.base.summary.n_rows if self.base and self.base.summary else 0


class LooseRows:
    """If they fit in memory, they are read once, when they are first needed."""

    def __init__(self, job: Job, batch: ScanSummary) -> None:
        self._job, self.counts = job, batch.statistics.loose_counts()
        self.fit_in_memory = memory.cells_for(job.size, self.counts) <= HELD_CELLS

    @cached_property
    def row_set(self) -> RowSet:
        """It may have other rows too."""
        job = self._job
        every_row = RowSet.of_corpus(job.corpus, job.runner, job.state.block_rows, job.first_row)
        return every_row.held(_is_loose) if self.fit_in_memory else every_row

    def sample(self, count: int) -> Block:
        """About so many rows of each view, or fewer of wide ones; in random order."""
        most = [min(count, SAMPLE_BYTES / view.row_bytes) for view in self._job.size.views]
        seed, shares = self._job.settings.random_state + 7, [most[v] / self.counts[v] for v in VIEWS]
        rows = self.row_set.gathered(partial(_is_drawn, shares, seed))
        return rows.take(first_drawn(rows.rows, seed))


def _is_loose(block: Block) -> np.ndarray:
    return block.loose


def _is_drawn(shares: Sequence[float], seed: int, block: Block) -> np.ndarray:
    return block.loose & (priority(block.rows, seed) < np.where(block.views[0].present, *shares))
