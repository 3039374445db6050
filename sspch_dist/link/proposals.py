"""Finding links between the rows of two views.

The workers encode the rows and search their codes. The driver keeps the values and the candidates in temporary files,
and a few numbers for each row in memory.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Protocol

import numpy as np
from dask.system import CPU_COUNT

from sspch_dist.cluster import tasks
from sspch_dist.cluster.runner import Runner
from sspch_dist.cluster.tasks import Outcome, Shared, Task
from sspch_dist.cluster.thread_runner import ThreadRunner
from sspch_dist.core import progress
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.checksums import BLANK, checksums
from sspch_dist.link import margins
from sspch_dist.link.links import Links, links_among
from sspch_dist.link.margins import Shortlists
from sspch_dist.method.hashing import HashFunction
from sspch_dist.method.learned_links import LearnedLinks
from sspch_dist.storage.files.scratch import ScratchRows
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.spans import split

if TYPE_CHECKING:
    from sspch_dist.link.shortlists import Probed

GRAPH_TASKS = 64  # at once; the results of one dask graph come all together
Choice = Callable[[Block], np.ndarray]  # a mask of a block's rows

PARTITIONS_PAY_FROM = 2**34  # comparisons
SAMPLE_ROWS = 4000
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


@dataclass(frozen=True)
class _Encoded:
    """Some loose rows of one view. A blank row says nothing of its item, and is left out."""

    rows: np.ndarray
    checksums: np.ndarray
    codes: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, function: HashFunction, v: int, block: Block, skipped: np.ndarray) -> _Encoded:
        loose = np.flatnonzero(block.loose & block.views[v].present)
        keys = checksums(block.views[v][loose], function.view.dtype)
        is_wanted = (keys != BLANK) & ~np.isin(keys, skipped)
        values = margins.unit(function.values(block.views[v][loose[is_wanted]]))
        return cls(block.rows[loose[is_wanted]], keys[is_wanted], margins.codes_of(values), values.astype(np.float16))


def _encode(job: tuple[Sequence[HashFunction], Sequence[np.ndarray]], span: HasBlocks) -> list[list[_Encoded]]:
    functions, skipped = job
    return [[_Encoded.of(functions[v], v, block, skipped[v]) for v in VIEWS] for block in span.blocks()]


@dataclass(frozen=True)
class _Side:
    """The distinct loose rows of one view, and the copies of them."""

    rows: np.ndarray
    checksums: np.ndarray
    codes: np.ndarray
    values: ScratchRows
    copies: tuple[np.ndarray, np.ndarray]  # their rows and checksums

    @classmethod
    def of(cls, parts: Sequence[tuple[np.ndarray, ...]], values: ScratchRows) -> _Side:
        rows, keys, codes = map(np.concatenate, zip(*parts, strict=True))
        is_first = np.zeros(len(rows), bool)
        is_first[np.unique(keys, return_index=True)[1]] = True
        values.keep(is_first)
        return cls(rows[is_first], keys[is_first], codes[is_first], values, (rows[~is_first], keys[~is_first]))


@dataclass(frozen=True)
class Proposals:
    links: Links  # surest first
    of_copies: Links  # the same again, for the rows that repeat another
    n_rows: tuple[int, ...]  # that were searched, of each view


def propose(
    functions: Sequence[HashFunction], row_sets: Sequence[RowSet], skipped: Sequence[np.ndarray], learned: LearnedLinks
) -> Proposals:
    """Among the loose rows, but for each view's `skipped` checksums. The first set's runner does the searching."""
    with ExitStack() as stack:
        values = [stack.enter_context(ScratchRows(np.float16, function.projection.shape[1:])) for function in functions]
        held: list[list[tuple[np.ndarray, ...]]] = [[], []]
        for row_set in row_sets:
            for parts in chain.from_iterable(row_set.map("encode", _encode, (functions, skipped))):
                for v, part in enumerate(parts):
                    held[v].append((part.rows, part.checksums, part.codes))
                    values[v].append(part.values)
        n_rows = tuple(map(len, values))
        if not all(n_rows):
            return Proposals(Links.none(), Links.none(), n_rows)
        sides = [_Side.of(held.pop(0), values[v]) for v in VIEWS]
        candidates = [stack.enter_context(ScratchRows(margins.CANDIDATES)) for _ in VIEWS]
        _search(row_sets[0].runner, sides, candidates)
        links = links_among([found.parts for found in candidates], [side.checksums for side in sides], learned)
    links = links.renumbered([side.rows for side in sides])
    return Proposals(links, Links.join([links.of_copies(v, *sides[v].copies) for v in VIEWS]), n_rows)


def _search(runner: Runner, sides: Sequence[_Side], candidates: Sequence[ScratchRows]) -> None:
    is_large = len(sides[0].rows) * len(sides[1].rows) >= PARTITIONS_PAY_FROM
    matches = _sample_matches(runner, sides) if is_large else None
    for v in VIEWS:
        own, other = sides[v], sides[1 - v]
        probed = None if matches is None else _probed(own, other, matches[v], matches[1 - v])
        neighbours = _shortlists(runner, "find near-duplicates", other, other, probed)
        groups = np.concatenate([margins.groups_of(*part) for part in neighbours])
        for part in _shortlists(runner, "find partners", own, other, probed):
            candidates[v].append(margins.best_of(*part, groups))


def _sample_matches(runner: Runner, sides: Sequence[_Side]) -> tuple[np.ndarray, np.ndarray]:
    """Some rows of each view that an exact search finds to be each other's best. They stand in for the links."""

    def best(rows: np.ndarray, own: _Side, other: _Side) -> np.ndarray:
        finder, shares = partial(margins.nearest_codes, other.codes), np.array_split(own.codes[rows], runner.threads)
        shortlists = np.concatenate(list(runner.map("sample partners", operator.call, finder, shares)))
        cosines = _cosines(own.values.mapped(0, len(own.values))[rows], shortlists, other.values)
        return shortlists[np.arange(len(rows)), cosines.argmax(axis=1)]

    v = int(len(sides[1].codes) < len(sides[0].codes))  # more of the smaller side's rows have a partner
    rows = np.random.default_rng(0).permutation(len(sides[v].codes))[:SAMPLE_ROWS]
    others = best(rows, sides[v], sides[1 - v])
    is_mutual = best(others, sides[1 - v], sides[v]) == rows
    return (others[is_mutual], rows[is_mutual]) if v else (rows[is_mutual], others[is_mutual])


def _probed(own: _Side, other: _Side, rows: np.ndarray, matches: np.ndarray) -> Probed | None:
    from sspch_dist.link.shortlists import Probed

    with progress.stage("learn partitions"):
        return Probed.of(other.codes, own.codes[rows], matches, CPU_COUNT)


def _shortlists(runner: Runner, stage: str, own: _Side, other: _Side, probed: Probed | None) -> Iterator[Shortlists]:
    if len(own.rows) * len(other.rows) <= margins.FEW_COSINES and len(other.rows) <= MOST_QUERIES:
        values = other.values.mapped(0, len(other.rows)).astype(np.float32)
        yield from (margins.exact(part.astype(np.float32), values) for part in own.values.parts())
        return
    spans = split(len(own.rows), int(np.clip(len(own.rows) // USUAL_TASKS, FEWEST_QUERIES, MOST_QUERIES)))
    finder = partial(margins.nearest_codes, other.codes) if probed is None else probed.shortlists
    shortlists = runner.map(stage, operator.call, finder, [own.codes[a:b] for a, b in spans])
    for rows, span in zip(shortlists, spans, strict=True):
        yield rows, _cosines(own.values.mapped(*span), rows, other.values)


def _cosines(queries: np.ndarray, rows: np.ndarray, others: ScratchRows) -> np.ndarray:
    """Of each query with the rows of its shortlist."""
    from sspch_dist.link.shortlists import fill_cosines

    cosines, first = np.empty(rows.shape, np.float32), 0
    for part in others.parts():
        fill_cosines(queries, rows, part, first, cosines)
        first += len(part)
    return cosines
