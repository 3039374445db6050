"""The scan's sums, corrected from the sample's shift to the true means and arranged as the equations use them.

Any number of classes is solved for in as many coordinates as there are features and anchors. Objective (9) sees the
labels only through their products with the features and with Z, and does not change when the class axis is rotated.
So it can be solved exactly in an orthonormal basis of those products.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from sspch_dist.core.blocks import VIEWS
from sspch_dist.method.features import ViewMap
from sspch_dist.method.statistics import GROUPS, Group, Statistics

NEGLIGIBLE = 1e-13  # of a product's squared length


class ClassBasis:
    """Of `products`, (c, p). With c ≤ p it is the classes themselves."""

    def __init__(self, products: np.ndarray) -> None:
        self._products = self.coordinates = products
        if len(products) <= products.shape[1]:
            return
        gram = products.T @ products
        lengths = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
        gram /= lengths
        gram /= lengths[:, None]
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(gram.T, tol=NEGLIGIBLE, overwrite_a=True)
        self._pivots = order[:rank] - 1
        self.coordinates = np.triu(factor[:rank])[:, np.argsort(order)] * lengths

    def by_class(self, rows: np.ndarray) -> np.ndarray:
        """From a column for each coordinate to one for each class."""
        if self.coordinates is self._products:
            return rows
        weights = np.zeros((len(rows), self._products.shape[1]))
        weights[:, self._pivots] = scipy.linalg.solve_triangular(self.coordinates[:, self._pivots], rows.T).T
        return weights @ self._products.T


@dataclass(frozen=True)
class Unlabelled:
    """Centred products over one of the three unlabelled groups."""

    views: tuple[int, ...]
    xx: dict[tuple[int, int], np.ndarray]  # (d_v, d_w)
    xz: dict[int, np.ndarray]  # (d_v, m)
    zz: np.ndarray  # (m, m)


class Moments:
    """With X_v centred over the rows that have view v:

    gram[v]       X_vᵀX_v, called C                          (d_v, d_v)
    pair_gram[v]  the same over paired rows, called P        (d_v, d_v)
    cross         X_0ᵀX_1 over paired rows                   (d_0, d_1)
    xy[v]         X_vᵀY over labelled rows                   (d_v, c)
    zy            ZᵀY over labelled rows                     (m, c)
    degrees       the diagonal of Λ in (5)                   (m,)

    The c columns are the coordinates of `class_basis`.
    """

    def __init__(self, statistics: Statistics, maps: Sequence[ViewMap], centre_labels: bool) -> None:
        self._statistics, self.maps = statistics, maps
        groups = [group for group in GROUPS if statistics.count(group)]
        having = [[group for group in groups if v in group.views] for v in VIEWS]
        self.paired_groups = [group for group in groups if group.views == VIEWS]
        labelled = [group for group in groups if group.labelled]
        self.n, self.n_pairs, self.n_labelled = (self.count(part) for part in (groups, self.paired_groups, labelled))
        self.n_present = [self.count(having[v]) for v in VIEWS]
        self.means = [self.mean(having[v], v) for v in VIEWS]
        self.gram = [self.centred(having[v], v, v, self.means) for v in VIEWS]
        self.pair_gram = [self.centred(self.paired_groups, v, v, self.means) for v in VIEWS]
        self.cross = self.centred(self.paired_groups, 0, 1, self.means)
        self.raw_squares = [np.diag(self.gram[v]) + self.n_present[v] * self.means[v] ** 2 for v in VIEWS]
        # Eigenvalues below this share of the largest are rounding, at the precision of the block products.
        self.cutoffs = [2e-6 if view.dtype == np.float32 else 1e-11 for view in maps]
        self.unlabelled = [self._unlabelled(group) for group in groups if not group.labelled]
        self.degrees = np.sum([statistics.of(g, "z_sum" if g.labelled else "t_sum") for g in groups], axis=0)
        if labelled:
            self._add_labels(labelled, centre_labels)

    def count(self, groups: Sequence[Group]) -> int:
        return sum(self._statistics.count(group) for group in groups)

    def total(self, groups: Sequence[Group], name: str) -> np.ndarray:
        return np.asarray(sum(self._statistics.of(group, name) for group in groups))

    def mean(self, groups: Sequence[Group], v: int) -> np.ndarray:
        return self.total(groups, f"x{v}_sum") / self.count(groups)

    def centred(self, groups: Sequence[Group], v: int, w: int, means: Sequence[np.ndarray]) -> np.ndarray:
        """(X_v − mean_v)ᵀ(X_w − mean_w) over the groups, for v ≤ w."""
        if not groups:
            return np.zeros((len(means[v]), len(means[w])))
        left = np.column_stack([self.total(groups, f"x{v}_sum") - self.count(groups) * means[v], means[v]])
        return self.total(groups, f"x{v}x{w}") - left @ np.vstack([means[w], self.total(groups, f"x{w}_sum")])

    def _centred_targets(self, group: Group, v: int) -> np.ndarray:
        return self._statistics.of(group, f"x{v}t") - np.outer(self.means[v], self._statistics.of(group, "t_sum"))

    def _unlabelled(self, group: Group) -> Unlabelled:
        xx = {(v, w): self.centred([group], v, w, self.means) for v in group.views for w in group.views if v <= w}
        if group.views == VIEWS:
            xx[1, 0] = xx[0, 1].T
        xz = {v: self._centred_targets(group, v) for v in group.views}
        return Unlabelled(group.views, xx, xz, self._statistics.of(group, "zz"))

    def _add_labels(self, labelled: Sequence[Group], centre: bool) -> None:
        self.label_mean = mean = self.total(labelled, "t_sum") / self.n_labelled * centre
        edges = np.cumsum([len(self.means[0]), len(self.means[1]), len(self.degrees)])
        products = np.zeros((len(mean), edges[-1]))
        parts = np.split(products, edges[:-1], axis=1)
        for group in labelled:
            parts[2] += self._statistics.of(group, "zy").T
        parts[2] -= np.outer(mean, self.total(labelled, "z_sum"))
        for v in VIEWS:
            self._add_label_products(parts[v], [group for group in labelled if v in group.views], v)
        self.class_basis = ClassBasis(products)
        *self.xy, self.zy = np.split(self.class_basis.coordinates.T, edges[:-1])
        squares = {group: self._label_squares(group) for group in labelled}
        self.yy = sum(squares.values())
        self.yy_by_view = [sum(squares[group] for group in labelled if v in group.views) for v in VIEWS]

    def _add_label_products(self, yx: np.ndarray, groups: Sequence[Group], v: int) -> None:
        for group in groups:
            yx += self._statistics.of(group, f"x{v}t").T
        if groups:
            feature_sums = self.total(groups, f"x{v}_sum") - self.count(groups) * self.means[v]
            yx -= np.column_stack([self.total(groups, "t_sum"), self.label_mean]) @ [self.means[v], feature_sums]

    def _label_squares(self, group: Group) -> float:
        mean, sums = self.label_mean, self.total([group], "t_sum")
        return float(self.total([group], "yy") - 2 * sums @ mean + self.count([group]) * mean @ mean)
