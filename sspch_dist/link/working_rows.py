"""Loose rows and links as a fit keeps them in its working files: each with its features and its labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block, Matrix, Rows, stack
from sspch_dist.core.checksums import BLANK, checksums
from sspch_dist.link.links import Links
from sspch_dist.method import tuning
from sspch_dist.method.features import ViewMap
from sspch_dist.method.usual import without_outliers
from sspch_dist.storage.files.sorted_runs import Columns, Sorted


@dataclass(frozen=True)
class Loose:
    """Some rows of one view."""

    numbers: np.ndarray
    checksums: np.ndarray
    x: Matrix
    labels: sp.csr_array

    @classmethod
    def of(cls, block: Block, v: int, view: ViewMap) -> Loose:
        """A blank row says nothing of its item, and an outlying one would outweigh all others. Both are left out."""
        items = np.flatnonzero(block.loose & block.views[v].present)
        rows = without_outliers(block.views[v][items], view.usual)
        items = items[rows.present]
        found = cls(block.rows[items], checksums(rows, view.dtype), rows.matrix(), block.labels[items])
        return found[found.checksums != BLANK]

    @classmethod
    def join(cls, parts: Sequence[Loose]) -> Loose:
        return cls(*map(stack, zip(*(part.columns for part in parts), strict=True)))

    @classmethod
    def read(cls, pieces: Sorted) -> Loose:
        return cls(*pieces.read()[1:])

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, items: slice | np.ndarray) -> Loose:
        return Loose(*(column[items] for column in self.columns))

    @property
    def columns(self) -> Columns:
        return list(vars(self).values())

    @property
    def rows(self) -> Rows:
        return Rows(self.x, np.arange(len(self)))


@dataclass(frozen=True)
class LinkedRows:
    numbers: np.ndarray  # that of the row of view 0, or of the other if it is a further partner
    families: np.ndarray  # the number of the mutual link that it is, or that it shares a row with
    probabilities: np.ndarray
    hopes: np.ndarray
    sides: Sequence[Loose]

    @classmethod
    def of(cls, ranked: Links, sides: Sequence[Loose]) -> LinkedRows:
        """Those worth learning from. `ranked` counts in the `sides`. Rows of different classes are not joined."""
        mutual = ranked.ends[ranked.is_mutual]
        first_of = np.full(len(sides[1]), -1)
        first_of[mutual[:, 1]] = mutual[:, 0]
        is_likely_further = ranked.probabilities >= tuning.LEAST_PROBABILITY
        links = ranked[np.where(ranked.is_mutual, ranked.hopes >= tuning.LEAST_HOPE, is_likely_further)]
        first, second = (sides[v].labels[links.ends[:, v]] for v in VIEWS)
        links = links[~(_has_label(first) & _has_label(second)) | (first.multiply(second).sum(axis=1) > 0)]
        ends = [sides[v][links.ends[:, v]] for v in VIEWS]
        shared = first_of[links.ends[:, 1]]
        families = sides[0].numbers[np.where(shared < 0, links.ends[:, 0], shared)]
        numbers = np.where(shared < 0, ends[1].numbers, ends[0].numbers)
        return cls(numbers, families, links.probabilities, links.hopes, ends)

    @classmethod
    def from_columns(cls, columns: Columns) -> LinkedRows:
        numbers, families, probabilities, hopes, *sides = columns
        half = len(sides) // 2
        return cls(numbers, families, probabilities, hopes, [Loose(*sides[:half]), Loose(*sides[half:])])

    @classmethod
    def read(cls, pieces: Sorted) -> LinkedRows:
        return cls.from_columns(pieces.read()[1:])

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, items: np.ndarray) -> LinkedRows:
        return LinkedRows.from_columns([column[items] for column in self.columns])

    @property
    def columns(self) -> Columns:
        first, second = (side.columns for side in self.sides)
        return [self.numbers, self.families, self.probabilities, self.hopes, *first, *second]

    @property
    def checksums(self) -> np.ndarray:
        return np.column_stack([side.checksums for side in self.sides])

    def as_pairs(self) -> Block:
        first, second = (side.labels for side in self.sides)
        labels = stack([first, second])[np.arange(len(self)) + len(self) * ~_has_label(first)]
        return Block(tuple(side.rows for side in self.sides), labels, self.numbers)


def _has_label(labels: sp.csr_array) -> np.ndarray:
    return np.diff(labels.indptr) > 0
