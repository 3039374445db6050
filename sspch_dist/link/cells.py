"""Cells: regions of a model's space, of about equal size. A row is likely to lie in the same one as its partner."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.link.margins import unit

MOST_CENTRES, ROWS_PER_CENTRE = 512, 8  # that a bounded sample can place
MOVES, BALANCINGS = 15, 10
BALANCING_RATE = 0.02  # of a cosine, for a cell that is e times too large


@dataclass(frozen=True)
class _Split:
    """Spherical k-means, with a handicap for each centre that evens their sizes."""

    centres: np.ndarray
    handicaps: np.ndarray

    @classmethod
    def learn(cls, sample: np.ndarray, count: int, rng: np.random.Generator) -> _Split:
        points = unit(sample)
        split = cls(rng.choice(points, count, replace=False), np.zeros(count, np.float32))
        for step in range(MOVES + BALANCINGS):
            owners = split.assign(sample)
            members = sp.csr_array((np.ones(len(points)), (owners, np.arange(len(points)))), (count, len(points)))
            excess = np.log((members.sum(axis=1) + 1) / (len(points) / count + 1)).astype(np.float32)
            centres = unit(members @ points + split.centres) if step < MOVES else split.centres
            split = cls(centres, split.handicaps + BALANCING_RATE * excess)
        return split

    def assign(self, values: np.ndarray) -> np.ndarray:
        return (unit(values) @ self.centres.T - self.handicaps).argmax(axis=1)

    def residuals(self, values: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """What each row has beside the direction of its centre."""
        centres = self.centres[owners]
        return values - centres * np.einsum("ij,ij->i", values, centres)[:, None]


@dataclass(frozen=True)
class Cells:
    """For more cells than a sample can place, several splits cross.

    Each divides the residuals of the one before. Splits of the values themselves would all follow the same clumps.
    """

    splits: Sequence[_Split] = ()

    @classmethod
    def learn(cls, sample: np.ndarray, count: int, seed: int) -> Cells:
        """At least `count`, from the values of some rows; or a single one, if those are very few."""
        most = min(MOST_CENTRES, len(sample) // ROWS_PER_CENTRE)
        if min(count, most) < 2:
            return cls()
        n_splits, rng = math.ceil(math.log(count, most)), np.random.default_rng(seed)
        each = min(most, math.ceil(count ** (1 / n_splits)))
        splits = [_Split.learn(sample, each, rng)]
        while len(splits) < n_splits:
            sample = splits[-1].residuals(sample, splits[-1].assign(sample))
            splits.append(_Split.learn(sample, each, rng))
        return cls(splits)

    def __len__(self) -> int:
        return math.prod(len(split.centres) for split in self.splits)

    def assign(self, values: np.ndarray) -> np.ndarray:
        cells = np.zeros(len(values), np.int64)
        for split in self.splits:
            owners = split.assign(values)
            cells = cells * len(split.centres) + owners
            if split is not self.splits[-1]:
                values = split.residuals(values, owners)
        return cells
