"""Solving for any number of classes in as many coordinates as there are features and anchors.

Objective (9) sees the labels only through their products with the features and with Z, and does not change when the
class axis is rotated. So it can be solved exactly in an orthonormal basis of those products.
"""

from __future__ import annotations

import numpy as np
import scipy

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
