"""Numba, as all the kernels use it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite.binding import get_host_cpu_features
from numba import config, njit

AVX2_PROCESSORS = ("haswell", "broadwell", "skylake", "x86-64-v3", "znver1", "znver2", "znver3")


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return njit(nogil=True, cache=True)(function)
    except RuntimeError:  # no folder can take the cache, so each process compiles for itself
        return njit(nogil=True)(function)


def target_features() -> set[str]:
    """What compiled code may use: the host's instruction sets, unless NUMBA_CPU_NAME or NUMBA_CPU_FEATURES differ."""
    settings = vars(config)
    if settings["CPU_FEATURES"] is not None:
        named = {name[1:] for name in settings["CPU_FEATURES"].split(",") if name.startswith("+")}
        return named or ({"avx2"} if settings["CPU_NAME"] in AVX2_PROCESSORS else set())
    try:
        return {name for name, present in get_host_cpu_features().items() if present and settings["ENABLE_AVX"]}
    except RuntimeError:  # LLVM cannot tell on this platform
        return set()
