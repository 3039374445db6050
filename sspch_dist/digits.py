"""Real data that needs no download: scikit-learn's handwritten digits (UCI; Alpaydin and Kaynak), cut in two."""

from __future__ import annotations

import numpy as np

VIEW_NAMES = ("left", "right")


def load_halves() -> tuple[list[np.ndarray], np.ndarray]:
    """Load 1,797 images of digits, 8 × 8 pixels each, as two views.

    Returns
    -------
    views : list of two ndarray of shape (1797, 32)
        The left halves and the right halves.
    y : ndarray of shape (1797,)
        The digit in each image.

    Examples
    --------
    >>> from sspch_dist import digits
    >>> (left, right), y = digits.load_halves()
    >>> left.shape, y[:3].tolist()
    ((1797, 32), [0, 1, 2])
    """
    from sklearn.datasets import load_digits

    digits = load_digits()
    return [
        half.reshape(len(half), -1).astype(np.float32) for half in np.split(digits.images, 2, axis=2)
    ], digits.target
