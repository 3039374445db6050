"""Rows that can be passed over any number of times, where they lie or in this process's memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from sspch_dist.cluster import tasks
from sspch_dist.cluster.runner import Runner
from sspch_dist.cluster.tasks import Outcome, Shared, Task
from sspch_dist.cluster.thread_runner import ThreadRunner
from sspch_dist.core.blocks import Block
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.spans import split

GRAPH_TASKS = 64  # at once; the results of one dask graph come all together
Choice = Callable[[Block], np.ndarray]  # a mask of a block's rows


class HasBlocks(Protocol):
    def blocks(self) -> Iterable[Block]: ...


@dataclass(frozen=True)
class RowSet:
    runner: Runner
    spans: Sequence[tasks.TaskInput]  # each is, or computes, a `HasBlocks`

    @classmethod
    def of_corpus(cls, corpus: Corpus, runner: Runner, block_rows: int, first_row: int = 0) -> RowSet:
        """Its rows are numbered from `first_row`. A span is short, as a task may send all of its rows back."""
        spans = split(corpus.n_rows, max(block_rows, corpus.chunk_rows))
        work = tasks.corpus_spans(replace(corpus, ids=None), spans, block_rows)
        return cls(runner, [tasks.deferred(partial(_Renumbered, first_row), [span]) for span in work])

    def map(self, stage: str, task: Task[Shared, Outcome], shared: Shared) -> Iterator[Outcome]:
        step = GRAPH_TASKS if self.runner.from_graph else max(1, len(self.spans))
        for start in range(0, len(self.spans), step):
            yield from self.runner.map(stage, task, shared, self.spans[start : start + step])

    def gathered(self, is_wanted: Choice) -> Block:
        return Block.join(list(self.map("read loose rows", _wanted_rows, is_wanted)))

    def held(self, is_wanted: Choice) -> RowSet:
        """The wanted rows, in memory."""
        return RowSet(ThreadRunner(), list(map(_Held, self.map("read loose rows", _wanted_rows, is_wanted))))


@dataclass(frozen=True)
class _Held:
    block: Block

    def blocks(self) -> Iterator[Block]:
        yield self.block


@dataclass(frozen=True)
class _Renumbered:
    first_row: int
    span: HasBlocks

    def blocks(self) -> Iterator[Block]:
        return (replace(block, rows=block.rows + self.first_row) for block in self.span.blocks())


def _wanted_rows(is_wanted: Choice, span: HasBlocks) -> Block:
    return Block.join([block.take(is_wanted(block)) for block in span.blocks()])
