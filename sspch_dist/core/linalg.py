"""Decompositions that are safe on singular matrices and give the same signs everywhere."""

from __future__ import annotations

import numpy as np
import scipy

FEW_SHARE, LARGE = 0.15, 256  # finding only some eigenvectors pays for so few, of a matrix so large


def signs(vectors: np.ndarray) -> np.ndarray:
    """The sign that makes each column's largest entry positive: a flipped eigenvector would flip a bit."""
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
    return np.where(largest < 0, -1.0, 1.0)


def top_eigenpairs(symmetric: np.ndarray, count: int, cutoff: float = 1e-10) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` eigenvalues above `cutoff` × the largest, in descending order, and their vectors."""
    size = len(symmetric)
    if size >= LARGE and 0 < count <= FEW_SHARE * size:
        values, vectors = scipy.linalg.eigh(symmetric, subset_by_index=(size - count, size - 1), check_finite=False)
    else:
        values, vectors = np.linalg.eigh(symmetric)
    keep = np.flatnonzero(values > cutoff * max(values.max(initial=0), 0))[::-1][:count]
    return values[keep], vectors[:, keep] * signs(vectors[:, keep])


def top_singular_pairs(matrix: np.ndarray, count: int, cutoff: float = 1e-10) -> tuple[np.ndarray, np.ndarray]:
    """Singular values and left vectors, from the smaller of the two Gram matrices. `cutoff` is on their squares."""
    if matrix.shape[0] <= matrix.shape[1]:
        squares, left = top_eigenpairs(matrix @ matrix.T, count, cutoff)
        return np.sqrt(squares), left
    squares, right = top_eigenpairs(matrix.T @ matrix, count, cutoff)
    left = matrix @ right / np.sqrt(squares)
    return np.sqrt(squares), left * signs(left)


def whitener(gram: np.ndarray, cutoff: float, raw_squares: np.ndarray) -> np.ndarray:
    """V (d, rank) with Vᵀ gram V = I and V Vᵀ = gram⁺.

    The rank is judged on correlations, so that a column in small units is not taken for rounding. A column is
    constant if centring left only rounding of its uncentred sum of squares, `raw_squares`.
    """
    variances = np.diag(gram)
    varying = np.flatnonzero(variances > cutoff * np.abs(raw_squares))
    units = np.sqrt(variances[varying])
    values, vectors = top_eigenpairs(gram[np.ix_(varying, varying)] / np.outer(units, units), len(units), cutoff)
    basis = vectors / np.sqrt(values) / units[:, None]
    if len(values) < len(units):
        span = np.linalg.qr(vectors * units[:, None])[0]
        basis = span @ (span.T @ basis)
    full = np.zeros((len(gram), len(values)))
    full[varying] = basis
    return full


def ridge_amount(gram: np.ndarray, ridge: float) -> float:
    """A ridge is a share of the mean eigenvalue, so that it depends neither on n nor on the units."""
    return ridge * float(np.trace(gram)) / len(gram)


def random_frame(rows: int, columns: int, seed: int) -> np.ndarray:
    """A seeded matrix whose rows or columns, whichever are fewer, are orthonormal."""
    gaussian = np.random.default_rng(seed).standard_normal((max(rows, columns), min(rows, columns)))
    frame, triangle = np.linalg.qr(gaussian)
    frame *= np.sign(np.diag(triangle))
    return frame if rows >= columns else frame.T
