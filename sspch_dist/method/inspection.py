"""What a pass sets aside for the checks: a sample of its pairs, and the numbers of its outlying rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core.blocks import VIEWS, Block, Matrix, bytes_of, stack
from sspch_dist.core.sample import first_drawn, priority
from sspch_dist.method.usual import Usual

NEIGHBOUR_ROWS = 4  # so many neighbouring pairs are sampled together, so that they can be compared
OUTLIERS_KEPT = 20


@dataclass(frozen=True)
class Pairs:
    views: tuple[Matrix, ...]
    rows: np.ndarray  # rising

    @classmethod
    def of(cls, block: Block, chosen: np.ndarray) -> Pairs:
        """`chosen` masks some of the block's pairs."""
        return cls(tuple(view.values[view.index[chosen]] for view in block.views), block.rows[chosen])

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, places: np.ndarray) -> Pairs:
        return Pairs(tuple(view[places] for view in self.views), self.rows[places])

    def shuffled(self, most: int) -> Pairs:
        return self.take(first_drawn(self.rows, 1, most))


@dataclass(frozen=True)
class Outliers:
    count: int = 0
    first_rows: tuple[int, ...] = ()

    @classmethod
    def of(cls, rows: np.ndarray) -> Outliers:
        return cls(len(rows), tuple(rows[:OUTLIERS_KEPT].tolist()))

    def __add__(self, other: Outliers) -> Outliers:
        return Outliers(self.count + other.count, tuple(sorted(self.first_rows + other.first_rows)[:OUTLIERS_KEPT]))


@dataclass(frozen=True)
class Inspection:
    """Of some blocks. Those of two spans add up to the same, however the rows were split."""

    size: int = 0  # the pairs that are wanted
    parts: tuple[Pairs, ...] = ()
    outliers: tuple[Outliers, ...] = (Outliers(), Outliers())

    def __sizeof__(self) -> int:
        return sum(bytes_of(*part.views) for part in self.parts)

    def __add__(self, other: Inspection) -> Inspection:
        size, outliers = max(self.size, other.size), tuple(self.outliers[v] + other.outliers[v] for v in VIEWS)
        parts = self.parts + other.parts
        return Inspection(size, (_thinned(parts, size),) if sum(map(len, parts)) > 3 * size else parts, outliers)

    def pairs(self) -> Pairs | None:
        return _thinned(self.parts, self.size) if self.parts else None


def _thinned(parts: Sequence[Pairs], size: int) -> Pairs:
    rows = np.concatenate([part.rows for part in parts])
    kept = first_drawn(rows, 0, size, together=NEIGHBOUR_ROWS)
    whole = Pairs(tuple(stack([part.views[v] for part in parts]) for v in VIEWS), rows)
    return whole.take(kept[np.argsort(rows[kept])])


@dataclass(frozen=True)
class Inspector:
    size: int = 0  # of the sample
    n_pairs: float = 0  # in the corpus, or somewhat fewer
    usual: tuple[Usual | None, ...] = (None, None)

    def is_sampled(self, rows: np.ndarray) -> np.ndarray:
        return priority(rows // NEIGHBOUR_ROWS, 0) * self.n_pairs < self.size

    def inspect(self, block: Block) -> Inspection:
        chosen = block.paired & self.is_sampled(block.rows)
        outliers = tuple(
            Outliers.of(block.rows[usual.outlying(view)]) if usual else Outliers()
            for usual, view in zip(self.usual, block.views, strict=True)
        )
        return Inspection(self.size, (Pairs.of(block, chosen),) if chosen.any() else (), outliers)
