"""Iterative quantisation (20–22), with one rotation for both views so that their bits correspond."""

from __future__ import annotations

import numpy as np

from sspch_dist.core.linalg import random_frame, top_eigenpairs

ITERATIONS = 50
INERTIA = 1e-2


def rotate(embedded: np.ndarray, n_bits: int, seed: int) -> np.ndarray:
    """The (k, n_bits) map from rows of `embedded` (both views, stacked) to values whose signs are the code.

    It keeps the top principal directions, at most `n_bits`, and rotates them. Working in their span leaves no
    arbitrary part in the SVD when there are fewer directions than bits.
    """
    embedded = embedded / (np.abs(embedded).max(initial=0) or 1)
    _, directions = top_eigenpairs(embedded.T @ embedded, n_bits)
    projected = embedded @ directions
    rotation = random_frame(directions.shape[1], n_bits, seed)
    for _ in range(ITERATIONS if directions.size else 0):
        target = projected.T @ np.copysign(1.0, projected @ rotation)
        # Two bits can coincide, which leaves the SVD free to follow rounding; a slight pull back settles it.
        left, _, right = np.linalg.svd(target + INERTIA * np.abs(target).max() * rotation, full_matrices=False)
        rotation = left @ right
    return directions @ rotation


def complete(partial: np.ndarray, seed: int) -> np.ndarray:
    """An orthogonal matrix that acts as the square, rank-deficient rotation `partial` does on its range."""
    identity, frame = np.eye(len(partial)), random_frame(len(partial), len(partial), seed)
    rest = (identity - partial @ partial.T) @ frame @ (identity - partial.T @ partial)
    left, _, right = np.linalg.svd(partial + rest)
    return left @ right
