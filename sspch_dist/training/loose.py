"""Reading the rows that teach nothing as they stand, for the stages that find their partners and their labels."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sspch_dist.cluster import memory, tasks
from sspch_dist.cluster.runner import Runner
from sspch_dist.cluster.thread_runner import ThreadRunner
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.passes.matching import HasBlocks, Reading
from sspch_dist.storage.corpus import Corpus

MOST_ROWS, MOST_BYTES = 2**17, memory.POOL_BYTES // 2
HELD_BLOCK_ROWS = 4096


@dataclass(frozen=True)
class _Held:
    block: Block

    def blocks(self) -> Iterator[Block]:
        yield self.block


@dataclass(frozen=True)
class _Renumbered:
    """An update's rows are numbered after those of earlier batches."""

    first_row: int
    piece: HasBlocks

    def blocks(self) -> Iterator[Block]:
        return (replace(block, rows=block.rows + self.first_row) for block in self.piece.blocks())


def fit_in_memory(corpus: Corpus, counts: tuple[int, ...]) -> bool:
    """Whether so many rows of each view do."""
    size = sum(count * view.row_bytes for count, view in zip(counts, corpus.views, strict=True) if view)
    return sum(counts) <= MOST_ROWS and size <= MOST_BYTES


def in_place(corpus: Corpus, runner: Runner, block_rows: int, first_row: int) -> Reading:
    """Every row, where it lies. A span is small, as a task may send all of its rows back."""
    span_rows = max(block_rows, corpus.chunk_rows)
    pieces = tasks.pieces(replace(corpus, ids=None), tasks.split(corpus.n_rows, span_rows), block_rows)
    return Reading(runner, [tasks.deferred(partial(_Renumbered, first_row), [piece]) for piece in pieces])


def in_memory(block: Block) -> Reading:
    spans = tasks.split(len(block), HELD_BLOCK_ROWS)
    parts = [Block(tuple(block.views[v][a:b] for v in VIEWS), block.labels[a:b], block.rows[a:b]) for a, b in spans]
    return Reading(ThreadRunner(), list(map(_Held, parts)))


def gathered(reading: Reading, is_wanted: Callable[[Block], np.ndarray]) -> Block:
    """In the order of the corpus."""
    return Block.join(list(reading.runner.map("read loose rows", _wanted_rows, is_wanted, reading.pieces)))


def _wanted_rows(is_wanted: Callable[[Block], np.ndarray], piece: HasBlocks) -> Block:
    return Block.join([block.take(is_wanted(block)) for block in piece.blocks()])
