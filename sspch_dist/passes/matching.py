"""Finding links between the rows of two views.

The workers encode the rows and search their codes. The driver keeps the values and the candidates in temporary files,
and a few numbers for each row in memory.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from sspch_dist.cluster.runner import Runner
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.hashing import HashFunction
from sspch_dist.core.ids import NO_ROWS
from sspch_dist.core.matching import candidates, margins
from sspch_dist.core.matching.margins import Proposals
from sspch_dist.passes.reading import HasBlocks, Reading
from sspch_dist.storage.files.scratch import ScratchRows
from sspch_dist.storage.rows.spans import split

FEW_COSINES = 2**22
FEWEST_QUERIES, MOST_QUERIES, USUAL_TASKS = 1024, 2**14, 16


@dataclass(frozen=True)
class _Encoded:
    """The loose rows of one view."""

    rows: np.ndarray
    codes: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, function: HashFunction, v: int, block: Block) -> _Encoded:
        values = candidates.unit(function.values(block.views[v]))
        return cls(block.rows[block.views[v].present], candidates.codes_of(values), values.astype(np.float16))


def _encode(job: tuple[Sequence[HashFunction], np.ndarray], piece: HasBlocks) -> list[tuple[int, _Encoded]]:
    functions, skipped = job
    found = []
    for block in piece.blocks():
        block = block.take(block.loose & ~np.isin(block.rows, skipped))
        found += [(v, _Encoded.of(functions[v], v, block)) for v in VIEWS if block.views[v].present.any()]
    return found


def propose(functions: Sequence[HashFunction], readings: Sequence[Reading], skipped: np.ndarray = NO_ROWS) -> Proposals:
    """Links among the rows that have just one view, by their numbers. The first reading's runner does the searching."""
    with ExitStack() as stack:
        values = [stack.enter_context(ScratchRows(np.float16, function.projection.shape[1:])) for function in functions]
        rows: list[list[np.ndarray]] = [[], []]
        codes: list[list[np.ndarray]] = [[], []]
        for reading in readings:
            for parts in reading.map("encode", _encode, (functions, skipped)):
                for v, part in parts:
                    rows[v].append(part.rows)
                    codes[v].append(part.codes)
                    values[v].append(part.values)
        if not all(rows):
            return Proposals.none(tuple(map(len, values)))
        joined = [np.concatenate(codes.pop(0)) for _ in VIEWS]
        found = [stack.enter_context(ScratchRows(candidates.CANDIDATES)) for _ in VIEWS]
        for v in VIEWS:
            for tile in _candidates(readings[0].runner, joined[v], joined[1 - v], values[v], values[1 - v]):
                found[v].append(tile)
        return margins.propose([tiles.parts for tiles in found]).renumbered(list(map(np.concatenate, rows)))


def _candidates(
    runner: Runner, queries: np.ndarray, codes: np.ndarray, own: ScratchRows, others: ScratchRows
) -> Iterator[np.ndarray]:
    if len(own) * len(others) <= FEW_COSINES and len(others) <= MOST_QUERIES:
        values = others.mapped(0, len(others)).astype(np.float32)
        yield from (candidates.exact(part.astype(np.float32), values) for part in own.parts())
        return
    spans = split(len(queries), int(np.clip(len(queries) // USUAL_TASKS, FEWEST_QUERIES, MOST_QUERIES)))
    shortlists = runner.map("find partners", candidates.shortlists, codes, [queries[a:b] for a, b in spans])
    for rows, span in zip(shortlists, spans, strict=True):
        yield candidates.best_of(rows, _cosines(own.mapped(*span).astype(np.float32), rows, others))


def _cosines(queries: np.ndarray, rows: np.ndarray, others: ScratchRows) -> np.ndarray:
    """Of each query with the rows of its shortlist."""
    cosines, first = np.empty(rows.shape, np.float32), 0
    for part in others.parts():
        owners, places = np.nonzero((rows >= first) & (rows < first + len(part)))
        cosines[owners, places] = candidates.cosines_of(queries, owners, part, rows[owners, places] - first)
        first += len(part)
    return cosines
