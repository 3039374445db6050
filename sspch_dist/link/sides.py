"""The loose rows of each view: where they are read, and their codes."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Protocol

import numpy as np

from sspch_dist.cluster import tasks
from sspch_dist.cluster.runner import Runner
from sspch_dist.cluster.tasks import Outcome, Shared, Task
from sspch_dist.cluster.thread_runner import ThreadRunner
from sspch_dist.core.blocks import VIEWS, Block, Rows
from sspch_dist.core.checksums import BLANK, checksums
from sspch_dist.core.ids import NO_ROWS
from sspch_dist.link.margins import Shortlists
from sspch_dist.storage.files.scratch import ScratchRows
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.spans import Span, split

GRAPH_TASKS = 64  # at once; the results of one dask graph come all together
Choice = Callable[[Block], np.ndarray]  # a mask of a block's rows

PARTITIONS_PAY_FROM = 2**34  # comparisons
FEWEST_QUERIES, MOST_QUERIES, USUAL_TASKS = 1024, 2**14, 16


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

    def wanted(self, is_wanted: Choice) -> Iterator[Block]:
        return self.map("read loose rows", _wanted_rows, is_wanted)

    def gathered(self, is_wanted: Choice) -> Block:
        return Block.join(list(self.wanted(is_wanted)))

    def held(self, is_wanted: Choice) -> RowSet:
        """The wanted rows, in memory."""
        return RowSet(ThreadRunner(), list(map(_Held, self.wanted(is_wanted))))


def is_among(rows: np.ndarray, block: Block) -> np.ndarray:
    """`rows` are rising."""
    return rows[np.searchsorted(rows, block.rows).clip(max=len(rows) - 1)] == block.rows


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


class Coder(Protocol):
    """Gives each row a code, and some details with which to search the codes better."""

    def float_type(self, v: int) -> np.dtype:
        """Of the rows' checksums."""

    def new_details(self, v: int) -> ScratchRows: ...

    def encoded(self, v: int, rows: Rows) -> tuple[np.ndarray, np.ndarray]: ...

    def shortlists(self, runner: Runner, sides: Sequence[Side]) -> Generator[Iterator[Shortlists]]:
        """Among the second side's rows, of those and then of the first side's; and then the other way round."""


@dataclass(frozen=True)
class _Encoded:
    """Some loose rows of one view. A blank row says nothing of its item, and is left out."""

    rows: np.ndarray
    checksums: np.ndarray
    codes: np.ndarray
    details: np.ndarray

    @classmethod
    def of(cls, coder: Coder, v: int, block: Block) -> _Encoded:
        loose = np.flatnonzero(block.loose & block.views[v].present)
        keys = checksums(block.views[v][loose], coder.float_type(v))
        is_wanted = keys != BLANK
        return cls(block.rows[loose[is_wanted]], keys[is_wanted], *coder.encoded(v, block.views[v][loose[is_wanted]]))


def _encode(coder: Coder, span: HasBlocks) -> list[list[_Encoded]]:
    return [[_Encoded.of(coder, v, block) for v in VIEWS] for block in span.blocks()]


@dataclass(frozen=True)
class Side:
    """The distinct loose rows of one view, and the copies of them."""

    rows: np.ndarray
    checksums: np.ndarray
    codes: np.ndarray
    details: ScratchRows
    copies: tuple[np.ndarray, np.ndarray]  # their rows and checksums

    @classmethod
    def of(cls, parts: Sequence[tuple[np.ndarray, ...]], details: ScratchRows) -> Side:
        rows, keys, codes = map(np.concatenate, zip(*parts, strict=True)) if parts else [NO_ROWS] * 3
        is_first = np.zeros(len(rows), bool)
        is_first[np.unique(keys, return_index=True)[1]] = True
        details.keep(is_first)
        return cls(rows[is_first], keys[is_first], codes[is_first], details, (rows[~is_first], keys[~is_first]))

    def query_spans(self) -> list[Span]:
        return split(len(self.rows), int(np.clip(len(self.rows) // USUAL_TASKS, FEWEST_QUERIES, MOST_QUERIES)))


def encoded_sides(coder: Coder, row_sets: Sequence[RowSet], stack: ExitStack) -> list[Side]:
    """Their details last as long as the `stack`."""
    details = [stack.enter_context(coder.new_details(v)) for v in VIEWS]
    held: list[list[tuple[np.ndarray, ...]]] = [[], []]
    for row_set in row_sets:
        for parts in chain.from_iterable(row_set.map("encode", _encode, coder)):
            for v, part in enumerate(parts):
                held[v].append((part.rows, part.checksums, part.codes))
                details[v].append(part.details)
    return [Side.of(held.pop(0), details[v]) for v in VIEWS]


def are_large(sides: Sequence[Side]) -> bool:
    """Too large to compare every two codes."""
    return len(sides[0].rows) * len(sides[1].rows) >= PARTITIONS_PAY_FROM
