"""The sums that one pass collects. They add, and they are all that the solver reads.

Rows fall into six groups: view 0 only, paired or view 1 only, each labelled or not. A group's target t is its
label row y if it is labelled and its anchor row z if not. With x0 and x1 the shifted features, a group keeps

    count, x0_sum, x1_sum, t_sum, x0x0, x1x1, x0x1, x0t, x1t

(those that its views allow), and then zz if unlabelled, or zy, z_sum and yy if labelled.

While a scan runs, a symmetric sum is packed as its lower triangle, and a span has columns for its own classes only.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block, Matrix, dense
from sspch_dist.method.features import ViewMap

ROWS_AT_ONCE = 4096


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
SYMMETRIC = ("/x0x0", "/x1x1", "/zz")
BY_CLASS = {f"{group.name}/{name}" for group in GROUPS if group.labelled for name in ("t_sum", "x0t", "x1t", "zy")}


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


@lru_cache(4)
def _lower(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool)


def _triangle(symmetric: np.ndarray) -> np.ndarray:
    return symmetric[_lower(len(symmetric))]


def _targets(labels: Matrix, classes: np.ndarray, dtype: np.dtype, unit_length: bool) -> Matrix:
    """The label matrix, with a column for each of `classes`."""
    per_row = np.diff(labels.indptr)
    values = np.ones(labels.nnz, dtype)
    if unit_length:
        values /= np.sqrt(np.repeat(per_row, per_row))
    return sp.csr_array((values, np.searchsorted(classes, labels.indices), labels.indptr), (len(per_row), len(classes)))


@dataclass
class Statistics:
    sums: dict[str, np.ndarray] = field(default_factory=dict)  # "<group>/<quantity>" → float64 array
    classes: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # of the columns of the sums by class

    def __post_init__(self) -> None:
        for key in BY_CLASS & self.sums.keys():
            self.classes = np.arange(self.sums[key].shape[-1])

    def add_block(self, block: Block, maps: Sequence[ViewMap], unit_labels: bool = False) -> None:
        """To packed sums, which have the block's classes."""
        for group, members, features, z in grouped(block, maps):
            labels = block.labels[members]
            classes = np.unique(labels.indices)
            target = _targets(labels, classes, z.dtype, unit_labels) if group.labelled else z
            for name, value in _group_sums(group, features, z, target):
                self._add(f"{group.name}/{name}", value, classes)

    def _add(self, key: str, value: np.ndarray, classes: np.ndarray) -> None:
        if key not in BY_CLASS:
            if key in self.sums:
                self.sums[key] += value
            else:
                self.sums[key] = np.array(value, np.float64)
            return
        if key not in self.sums:
            self.sums[key] = np.zeros((*value.shape[:-1], len(self.classes)), order="F")  # a class is contiguous
        columns: slice | np.ndarray = slice(None)
        if len(classes) < len(self.classes):
            columns = np.searchsorted(self.classes, classes)
        self.sums[key].T[columns] += value.T

    def __iadd__(self, other: Statistics) -> Statistics:
        """Both are packed, or neither; and the other's classes are among ours."""
        for key, value in other.sums.items():
            self._add(key, value, other.classes)
        return self

    def packed(self, key: str) -> np.ndarray:
        value = self.sums[key]
        return _triangle(value) if key.endswith(SYMMETRIC) and value.ndim == 2 else value

    def pack(self) -> None:
        for key in self.sums:
            self.sums[key] = self.packed(key)

    def unpack(self) -> None:
        for key, value in self.sums.items():
            if key.endswith(SYMMETRIC) and value.ndim == 1:
                size = int(np.sqrt(2 * len(value)))
                self.sums[key] = matrix = np.empty((size, size))
                matrix[_lower(size)] = matrix.T[_lower(size)] = value

    def without(self, block: Block, maps: Sequence[ViewMap]) -> Statistics:
        """The statistics as they would be had the scan not seen these rows."""
        rest = self._of_rows(block, maps)
        for key, value in rest.sums.items():
            np.subtract(self.sums[key], value, out=value)
        return Statistics(self.sums | rest.sums)

    def with_rows(self, block: Block, maps: Sequence[ViewMap]) -> Statistics:
        """As they would be had it seen these too."""
        return self.joined(self._of_rows(block, maps))

    def joined(self, other: Statistics) -> Statistics:
        """Both are unpacked, and have the same classes."""
        in_both = {key: self.sums[key] + other.sums[key] for key in other.sums if key in self.sums}
        return Statistics(self.sums | other.sums | in_both)

    def _of_rows(self, block: Block, maps: Sequence[ViewMap]) -> Statistics:
        found = Statistics(classes=self.classes)
        for start in range(0, len(block), ROWS_AT_ONCE):
            found.add_block(block.take(np.arange(start, min(start + ROWS_AT_ONCE, len(block)))), maps)
        found.unpack()
        return found

    def tempered(self, takes_idle_rows: bool) -> Statistics:
        """Without the idle rows, which have neither partner nor label: the solver's guesses for them drown the labels.

        Where they are taken for a shared space's axes, they weigh no more in all than the labelled rows, if any.
        """
        groups = [group for group in GROUPS if not group.labelled and group.views != VIEWS and self.count(group)]
        total = sum(map(self.count, groups))
        allowed = (self.counts()["labelled"] or total) if takes_idle_rows else 0
        if allowed >= total:
            return self
        sums = dict(self.sums)
        for group in groups:
            weight = math.ceil(allowed / total * self.count(group)) / self.count(group)  # so that its count stays whole
            own = {key: sums.pop(key) for key in self.sums if key.startswith(f"{group.name}/")}
            sums |= {key: weight * value for key, value in own.items() if weight}
        return Statistics(sums)

    def with_classes(self, positions: np.ndarray, n_classes: int) -> Statistics:
        """A copy in which class j has moved to `positions[j]`, among `n_classes`."""
        moved = Statistics(classes=np.arange(n_classes))
        for key, value in self.sums.items():
            if key in BY_CLASS:
                moved.sums[key] = np.zeros((*value.shape[:-1], n_classes), order="F")
                moved.sums[key][..., positions] = value
            else:
                moved.sums[key] = value.copy()
        return moved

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

    def loose_counts(self) -> tuple[int, ...]:
        """Each view's rows that have no partner."""
        return tuple(sum(self.count(group) for group in GROUPS if group.views == (v,)) for v in VIEWS)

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
        """Equal for the same rows in any order or container.

        It is the row count; each feature's sum of squares; and, since standardised batches share those, the sum of its
        products with the next feature.
        """
        sums = [
            sum(np.diag(self.of(g, f"x{v}x{v}"), offset) for g in GROUPS if v in g.views and self.count(g))
            for offset in (0, 1)
            for v in VIEWS
        ]
        return np.hstack([self.counts()["rows"], *sums])


def _group_sums(
    group: Group, features: dict[int, Matrix], z: Matrix, target: Matrix
) -> Iterator[tuple[str, np.ndarray]]:
    yield "count", np.array(z.shape[0])
    yield "t_sum", _column_sums(target)
    for v, x in features.items():
        yield f"x{v}_sum", _column_sums(x)
        yield f"x{v}x{v}", _triangle(_product(x, x))
        yield f"x{v}t", _product(x, target)
    if len(features) == 2:
        yield "x0x1", _product(features[0], features[1])
    if group.labelled:
        yield "zy", _product(z, target)
        yield "z_sum", _column_sums(z)
        yield "yy", np.square(target.data, dtype=np.float64).sum()
    else:
        yield "zz", _triangle(_product(z, z))
