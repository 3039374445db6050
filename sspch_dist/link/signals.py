"""What speaks for a link beside the codes: its two rows, compared at full precision. NaN says nothing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core import text
from sspch_dist.core.blocks import Matrix, stack
from sspch_dist.method.features import ViewMap, squared_norms
from sspch_dist.method.text.kinds import KINDS
from sspch_dist.method.text.terms import Terms, tiles

PAIRS_AT_ONCE = 4096


class Comparer(Protocol):
    def prepared(self, v: int, x: Matrix) -> Any:
        """From raw rows of a view."""

    def signals(self, first: Any, second: Any, pairs: np.ndarray) -> np.ndarray:
        """A row for each pair of prepared rows."""


@dataclass(frozen=True)
class FeatureComparer:
    """For views that share a space: the cosine of the features themselves."""

    maps: Sequence[ViewMap]

    def prepared(self, v: int, x: Matrix) -> Matrix:
        warped = self.maps[v].warp(self.maps[v].reduced(x))
        unit = warped / np.maximum(np.sqrt(squared_norms(warped)), 1e-30)[:, None]
        return sp.csr_array(unit) if sp.issparse(unit) else unit

    def signals(self, first: Matrix, second: Matrix, pairs: np.ndarray) -> np.ndarray:
        parts = np.split(pairs, range(PAIRS_AT_ONCE, len(pairs), PAIRS_AT_ONCE))
        return stack([(first[part[:, 0]] * second[part[:, 1]]).sum(axis=1)[:, None] for part in parts])


@dataclass(frozen=True)
class _Records:
    terms: Terms
    n_columns: int
    lengths: np.ndarray  # (rows, kinds)


@dataclass(frozen=True)
class TextComparer:
    """The cosine of each kind of term; and for each column, the share of its cell that is anywhere in the other row.

    So the columns need not be paired, and a value may stand in the wrong one.
    """

    weights: np.ndarray  # of the terms

    def prepared(self, v: int, x: Matrix) -> _Records:
        terms = Terms.join([Terms.of(tile).weighted(self.weights) for _, tile in tiles(x)])
        n_columns, with_itself = text.n_columns(x.shape[1]), np.tile(np.arange(x.shape[0])[:, None], 2)
        return _Records(terms, n_columns, np.sqrt(_overlaps(terms, n_columns, terms, with_itself)[0]))

    def signals(self, first: _Records, second: _Records, pairs: np.ndarray) -> np.ndarray:
        dots, of_first = _overlaps(first.terms, first.n_columns, second.terms, pairs)
        _, of_second = _overlaps(second.terms, second.n_columns, first.terms, pairs[:, ::-1])
        lengths = first.lengths[pairs[:, 0]] * second.lengths[pairs[:, 1]]
        return np.hstack([dots / np.where(lengths > 0, lengths, np.nan), of_first, of_second])


def _overlaps(own: Terms, n_columns: int, other: Terms, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from sspch_dist.link.text_kernels import overlaps

    def parts(terms: Terms) -> tuple[np.ndarray, ...]:
        return terms.cells.data, terms.cells.indices, terms.cells.indptr, terms.row_starts

    order = np.argsort(pairs[:, 1], kind="stable")
    dots = np.zeros((len(pairs), len(KINDS)), np.float32)
    shares = np.full((len(pairs), n_columns), np.nan, np.float32)
    overlaps(parts(own), own.columns, parts(other), np.ascontiguousarray(pairs[order]), dots, shares)
    back = np.argsort(order)
    return dots[back], shares[back]
