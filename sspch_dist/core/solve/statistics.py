"""The sums that one pass collects. They add, and they are all that the solver reads.

Rows fall into six groups: view 0 only, paired or view 1 only, each labelled or not. A group's target t is its
label row y if it is labelled and its anchor row z if not. With x0 and x1 the shifted features, a group keeps

    count, x0_sum, x1_sum, t_sum, x0x0, x1x1, x0x1, x0t, x1t

(those that its views allow), and then zz if unlabelled, or zy, z_sum and yy if labelled.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from sspch_dist.core.blocks import VIEWS, Block, Matrix, dense
from sspch_dist.core.features.maps import ViewMap

SUBTRACTED_ROWS = 4096  # at once


@dataclass(frozen=True)
class Group:
    name: str
    views: tuple[int, ...]
    labelled: bool

    def members(self, block: Block) -> np.ndarray:
        mask = block.labelled == self.labelled
        for v in VIEWS:
            mask &= block.views[v].present == (v in self.views)
        return np.flatnonzero(mask)


GROUPS = tuple(
    Group(f"{pattern}_{'labelled' if labelled else 'unlabelled'}", views, labelled)
    for pattern, views in (("first", (0,)), ("paired", (0, 1)), ("second", (1,)))
    for labelled in (True, False)
)


def grouped(block: Block, maps: Sequence[ViewMap]) -> Iterator[tuple[Group, np.ndarray, dict[int, Matrix], Matrix]]:
    """Each group in the block, with its members, their features by view and their rows of Z."""
    for group in GROUPS:
        members = group.members(block)
        if len(members):
            features, z = zip(*(maps[v].transform(block.views[v][members]) for v in group.views), strict=True)
            # The paper leaves a paired row's z undefined; it is the mean of its two views' rows.
            yield (
                group,
                members,
                dict(zip(group.views, features, strict=True)),
                z[0] if len(z) == 1 else (z[0] + z[1]) / 2,
            )


def _column_sums(x: Matrix) -> np.ndarray:
    return np.ones(x.shape[0], x.dtype) @ x


def _product(a: Matrix, b: Matrix) -> np.ndarray:
    """aᵀb, with a sparse operand on the left, where SciPy needs no copy."""
    return dense(b.T @ a).T if sp.issparse(b) and not sp.issparse(a) else dense(a.T @ b)


@dataclass
class Statistics:
    sums: dict[str, np.ndarray] = field(default_factory=dict)  # "<group>/<quantity>" → float64 array

    def add_block(self, block: Block, maps: Sequence[ViewMap], unit_labels: bool = False) -> None:
        for group, members, features, z in grouped(block, maps):
            target = z
            if group.labelled:
                target = block.labels[members].astype(z.dtype)
                if unit_labels:
                    per_row = np.diff(target.indptr)
                    target.data /= np.sqrt(np.repeat(per_row, per_row))
            for name, value in _group_sums(group, features, z, target):
                self._add(f"{group.name}/{name}", value)

    def _add(self, key: str, value: np.ndarray | float) -> None:
        if key in self.sums:
            self.sums[key] += value
        else:
            self.sums[key] = np.array(value, np.float64)

    def __iadd__(self, other: Statistics) -> Statistics:
        for key, value in other.sums.items():
            self._add(key, value)
        return self

    def without(self, block: Block, maps: Sequence[ViewMap]) -> Statistics:
        """The statistics as they would be had the scan not seen these rows."""
        rest = Statistics()
        for start in range(0, len(block), SUBTRACTED_ROWS):
            rest.add_block(block.take(np.arange(start, min(start + SUBTRACTED_ROWS, len(block)))), maps)
        for key, value in rest.sums.items():
            np.subtract(self.sums[key], value, out=value)
        return Statistics(self.sums | rest.sums)

    def with_classes(self, positions: np.ndarray, n_classes: int) -> Statistics:
        """A copy in which class j has moved to `positions[j]`, among `n_classes`."""
        by_class = {f"{g.name}/{name}" for g in GROUPS if g.labelled for name in ("t_sum", "x0t", "x1t", "zy")}
        sums = {}
        for key, value in self.sums.items():
            if key in by_class:
                sums[key] = np.zeros((*value.shape[:-1], n_classes))
                sums[key][..., positions] = value
            else:
                sums[key] = value.copy()
        return Statistics(sums)

    def of(self, group: Group, name: str) -> np.ndarray:
        return self.sums[f"{group.name}/{name}"]

    def count(self, group: Group) -> int:
        return round(float(self.sums.get(f"{group.name}/count", 0)))

    def counts(self) -> dict[str, int]:
        return {
            "rows": sum(self.count(g) for g in GROUPS),
            "first": sum(self.count(g) for g in GROUPS if 0 in g.views),
            "second": sum(self.count(g) for g in GROUPS if 1 in g.views),
            "pairs": sum(self.count(g) for g in GROUPS if g.views == VIEWS),
            "labelled": sum(self.count(g) for g in GROUPS if g.labelled),
            "labels": round(float(np.sum(self.class_counts()))),
        }

    def n_teaching(self) -> int:
        """Rows that are paired or labelled."""
        return sum(self.count(group) for group in GROUPS if group.labelled or group.views == VIEWS)

    def covariance(self, v: int, mean: np.ndarray) -> np.ndarray:
        """Of view v's features, whose mean is given."""
        groups = [group for group in GROUPS if v in group.views and self.count(group)]
        return sum(self.of(g, f"x{v}x{v}") for g in groups) / sum(map(self.count, groups)) - np.outer(mean, mean)

    def class_counts(self) -> np.ndarray:
        return np.asarray(sum(self.of(group, "t_sum") for group in GROUPS if group.labelled and self.count(group)))

    def signature(self) -> np.ndarray:
        """The row count, then each feature's sum of squares: equal for the same rows in any order or container."""
        squares = [
            sum(np.diag(self.of(g, f"x{v}x{v}")) for g in GROUPS if v in g.views and self.count(g)) for v in VIEWS
        ]
        return np.hstack([self.counts()["rows"], *squares])


def _group_sums(
    group: Group, features: dict[int, Matrix], z: Matrix, target: Matrix
) -> Iterator[tuple[str, np.ndarray | float]]:
    yield "count", z.shape[0]
    yield "t_sum", _column_sums(target)
    for v, x in features.items():
        yield f"x{v}_sum", _column_sums(x)
        yield f"x{v}x{v}", _product(x, x)
        yield f"x{v}t", _product(x, target)
    if len(features) == 2:
        yield "x0x1", _product(features[0], features[1])
    if group.labelled:
        yield "zy", _product(z, target)
        yield "z_sum", _column_sums(z)
        yield "yy", float(np.square(target.data, dtype=np.float64).sum())
    else:
        yield "zz", _product(z, z)
