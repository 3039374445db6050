"""Shortlists between two views of text, by the strings that they share. It needs no pair."""

from __future__ import annotations

import operator
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from sspch_dist.cluster.runner import Runner
from sspch_dist.core.blocks import Rows
from sspch_dist.core.checksums import checksums
from sspch_dist.core.sample import scrambled
from sspch_dist.link import margins, sketch
from sspch_dist.link.margins import Shortlists
from sspch_dist.link.sides import Side, are_large
from sspch_dist.searching import hamming
from sspch_dist.storage.files.scratch import ScratchRows


@dataclass(frozen=True)
class ByStrings:
    weights: np.ndarray  # of the terms

    def float_type(self, v: int) -> np.dtype:
        return np.dtype(np.float32)

    def new_details(self, v: int) -> ScratchRows:
        return ScratchRows(np.uint16, (sketch.BANDS,))

    def encoded(self, v: int, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        codes, draws = sketch.sketched(rows.matrix(), self.weights)
        # Rows that share nothing with the other view would all have one code, and seem to be each other's partners.
        strays = np.flatnonzero(~codes.any(axis=1))
        seeds = checksums(Rows(rows.matrix(), strays), self.float_type(v))[:, None] + np.arange(sketch.BITS // 64)
        codes[strays] = scrambled(seeds, v).view(np.uint8)
        return codes, draws

    def shortlists(self, runner: Runner, sides: Sequence[Side]) -> Generator[Iterator[Shortlists]]:
        for own, other in (sides, sides[::-1]):
            finder = _finder(other, is_banded=are_large(sides))
            work = [
                (side.codes[a:b], side.details.mapped(a, b)) for side in (other, own) for a, b in side.query_spans()
            ]
            found = map(_with_cosines, runner.map("find partners", operator.call, finder, work))
            yield islice(found, len(other.query_spans()))
            yield found


def _finder(other: Side, is_banded: bool) -> sketch.Banded | partial[np.ndarray]:
    if is_banded:
        return sketch.Banded(other.codes, other.details.mapped(0, len(other.rows)))
    return partial(_among_all, other.codes)


def _among_all(codes: np.ndarray, queries: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return margins.nearest_keys(codes, queries[0])


def _with_cosines(keys: np.ndarray) -> Shortlists:
    """The share of random signs that differ is the angle over π."""
    distances, rows = hamming.split_keys(keys)
    return rows, np.cos(distances * np.float32(np.pi / sketch.BITS), dtype=np.float32)
