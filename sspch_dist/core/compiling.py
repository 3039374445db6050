"""Numba, as all the kernels use it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

from llvmlite.binding import get_host_cpu_features
from numba import config, njit
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

from sspch_dist.core import library_internals, progress

AVX2_PROCESSORS = ("haswell", "broadwell", "skylake", "x86-64-v3", "znver1", "znver2", "znver3")


@cache
def _announce_compiling() -> None:
    """Once in a process. It is no `SspchWarning`, as nothing is wrong; but it is shown unless logging is turned off."""
    progress.logger.warning("Compiling for this processor. It takes a few seconds, and later runs reuse the result.")


class _ForgivingCache(FunctionCache):
    """Numba's own lets a full disk, or a file that a power cut left empty, fail the call."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # unpickling raises almost anything
            self._forget()
            found = None
        if found is None:
            _announce_compiling()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            self._forget()  # the index is written first, and may now name another signature's file

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()


def helper(function: Callable[..., Any]) -> Any:
    """For a function that only kernels call. It is compiled into them, with no entry point or cache of its own."""
    return register_jitable(function)


def compiled(function: Callable[..., Any] | None = None, *, reordering: bool = False) -> Any:
    """With `reordering`, sums of floats may be taken in vectors. Their order is then the processor's, but fixed."""
    if function is None:
        return partial(compiled, reordering=reordering)
    dispatcher = njit(nogil=True, fastmath={"reassoc", "contract"} if reordering else False)(function)
    with suppress(RuntimeError, OSError):  # no folder can take the cache, so each process compiles for itself
        library_internals.use_cache(dispatcher, _ForgivingCache(function))
    return dispatcher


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
