"""Numba, as all the kernels use it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return njit(nogil=True, cache=True)(function)
    except RuntimeError:  # no folder can take the cache, so each process compiles for itself
        return njit(nogil=True)(function)
