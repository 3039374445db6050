"""Shortlists by a model: its codes find them, and its unquantised values order them."""

from __future__ import annotations

import operator
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from dask.system import CPU_COUNT

from sspch_dist.cluster.runner import Runner
from sspch_dist.core import progress
from sspch_dist.core.blocks import Rows
from sspch_dist.link import margins
from sspch_dist.link.margins import Shortlists
from sspch_dist.link.sides import MOST_QUERIES, Side, are_large
from sspch_dist.method.hashing import HashFunction
from sspch_dist.storage.files.scratch import ScratchRows

if TYPE_CHECKING:
    from sspch_dist.link.shortlists import Probed

SAMPLE_ROWS = 4000


@dataclass(frozen=True)
class ByValues:
    functions: Sequence[HashFunction]

    def float_type(self, v: int) -> np.dtype:
        return self.functions[v].view.dtype

    def new_details(self, v: int) -> ScratchRows:
        return ScratchRows(np.float16, self.functions[v].projection.shape[1:])

    def encoded(self, v: int, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        values = margins.unit(self.functions[v].values(rows))
        return margins.codes_of(values), values.astype(np.float16)

    @staticmethod
    def shortlists(runner: Runner, sides: Sequence[Side]) -> Generator[Iterator[Shortlists]]:
        matches = _sample_matches(runner, sides) if are_large(sides) else None
        for v, (own, other) in enumerate((sides, sides[::-1])):
            probed = None if matches is None else _probed(own, other, matches[v], matches[1 - v])
            yield _shortlists(runner, "find near-duplicates", other, other, probed)
            yield _shortlists(runner, "find partners", own, other, probed)


def _sample_matches(runner: Runner, sides: Sequence[Side]) -> tuple[np.ndarray, np.ndarray]:
    """Some rows of each view that an exact search finds to be each other's best. They stand in for the links."""

    def best(rows: np.ndarray, own: Side, other: Side) -> np.ndarray:
        finder, shares = partial(margins.nearest_codes, other.codes), np.array_split(own.codes[rows], runner.threads)
        shortlists = np.concatenate(list(runner.map("sample partners", operator.call, finder, shares)))
        cosines = _cosines(own.details.mapped(0, len(own.details))[rows], shortlists, other.details)
        return shortlists[np.arange(len(rows)), cosines.argmax(axis=1)]

    v = int(len(sides[1].codes) < len(sides[0].codes))  # more of the smaller side's rows have a partner
    rows = np.random.default_rng(0).permutation(len(sides[v].codes))[:SAMPLE_ROWS]
    others = best(rows, sides[v], sides[1 - v])
    is_mutual = best(others, sides[1 - v], sides[v]) == rows
    return (others[is_mutual], rows[is_mutual]) if v else (rows[is_mutual], others[is_mutual])


def _probed(own: Side, other: Side, rows: np.ndarray, matches: np.ndarray) -> Probed | None:
    from sspch_dist.link.shortlists import Probed

    with progress.stage("learn partitions"):
        return Probed.of(other.codes, own.codes[rows], matches, CPU_COUNT)


def _shortlists(runner: Runner, stage: str, own: Side, other: Side, probed: Probed | None) -> Iterator[Shortlists]:
    if len(own.rows) * len(other.rows) <= margins.FEW_COSINES and len(other.rows) <= MOST_QUERIES:
        values = other.details.mapped(0, len(other.rows)).astype(np.float32)
        yield from (margins.exact(part.astype(np.float32), values) for part in own.details.parts())
        return
    spans = own.query_spans()
    finder = partial(margins.nearest_codes, other.codes) if probed is None else probed.shortlists
    shortlists = runner.map(stage, operator.call, finder, [own.codes[a:b] for a, b in spans])
    for rows, span in zip(shortlists, spans, strict=True):
        yield rows, _cosines(own.details.mapped(*span), rows, other.details)


def _cosines(queries: np.ndarray, rows: np.ndarray, others: ScratchRows) -> np.ndarray:
    """Of each query with the rows of its shortlist."""
    from sspch_dist.link.shortlists import fill_cosines

    cosines, first = np.empty(rows.shape, np.float32), 0
    for part in others.parts():
        fill_cosines(queries, rows, part, first, cosines)
        first += len(part)
    return cosines
