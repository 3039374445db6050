"""Settings that hold while one of our tasks runs, and are put back afterwards.

Dask's nanny starts its workers with a setting under which every block of rows is mapped afresh. The page faults then
cost as much as the arithmetic. On a cluster that we did not start, only a call from inside the worker can change that.
"""

from __future__ import annotations

import ctypes
import os
import platform
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import lru_cache
from importlib import import_module

from threadpoolctl import ThreadpoolController

from sspch_dist.core import side_by_side
from sspch_dist.core.clients import current_worker

M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_THRESHOLD = -1, -2, -3  # from glibc's malloc.h
GLIBC_DEFAULT = 2**17
KEPT_BYTES = 2**26
LONG_TASK_SECONDS = 1  # beside which it costs nothing to fault freed pages in again
NANNYS_SETTING = "MALLOC_TRIM_THRESHOLD_"

SMALL_MATRIX = 1024  # columns; larger ones make good use of BLAS's own threads


def nannys_trim_threshold() -> int | None:
    """Set only in a worker whose nanny alone has tuned glibc's allocator: nowhere else can a change be undone."""
    worker = current_worker()
    if worker is None or not worker.nanny or platform.libc_ver()[0] != "glibc":
        return None
    settings = {name for name in os.environ if name.startswith("MALLOC_") or name == "GLIBC_TUNABLES"}
    if settings - {"MALLOC_ARENA_MAX"} != {NANNYS_SETTING} or not os.environ[NANNYS_SETTING].isdecimal():
        return None
    return int(os.environ[NANNYS_SETTING])


@contextmanager
def reusing_freed_memory(trim_threshold: int) -> Iterator[None]:
    """Afterwards the nanny's `trim_threshold` holds again."""
    began = time.monotonic()
    _tune_malloc(trim_threshold=2 * KEPT_BYTES, top_pad=KEPT_BYTES, mmap_threshold=KEPT_BYTES // 2)
    try:
        yield
    finally:
        _tune_malloc(trim_threshold=trim_threshold, top_pad=GLIBC_DEFAULT, mmap_threshold=GLIBC_DEFAULT)
        if time.monotonic() - began > LONG_TASK_SECONDS:
            ctypes.CDLL(None).malloc_trim(0)  # the holes between results would otherwise add up from task to task


def _tune_malloc(trim_threshold: int, top_pad: int, mmap_threshold: int) -> None:
    for setting, value in (
        (M_TRIM_THRESHOLD, trim_threshold),
        (M_TOP_PAD, top_pad),
        (M_MMAP_THRESHOLD, mmap_threshold),
    ):
        ctypes.CDLL(None).mallopt(setting, value)


@lru_cache(1)
def _blas(_modules_loaded: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is redone only once an import may have added one."""
    return ThreadpoolController().select(user_api="blas")


class _ProcessSettings:
    """The first task to start applies them, and the last to end restores them.

    Both happen on one helper thread, as threadpoolctl lets only the thread that set a process-wide limit lift it.
    """

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):  # a forked child has no helper thread
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock, self._tasks, self._applied = threading.Lock(), 0, ExitStack()
        self._limited: ThreadpoolController | None = None

    @contextmanager
    def held(self, blas: ThreadpoolController) -> Iterator[None]:
        with self._lock:
            self._tasks += 1
            first = self._tasks == 1
            if first:
                self._helper = ThreadPoolExecutor(1, "sspch-settings")
        try:
            with self._lock:
                threshold = nannys_trim_threshold() if first else None
                if threshold is not None:
                    self._applied.enter_context(reusing_freed_memory(threshold))
                if blas is not self._limited:
                    self._helper.submit(self._limit, blas).result()
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    self._restore()

    def _limit(self, blas: ThreadpoolController) -> None:
        self._applied.enter_context(blas.limit(limits=1))
        self._limited = blas

    def _restore(self) -> None:
        self._limited = None
        with self._helper:
            self._helper.submit(self._applied.close).result()


_process_settings = _ProcessSettings()


@contextmanager
def task_settings() -> Iterator[None]:
    """One BLAS thread, whatever the shell exports: more would multiply with the worker's own.

    Some libraries keep that limit for the process, and others (MKL, OpenMP builds) for each thread.
    """
    blas = _blas(len(sys.modules))
    with _process_settings.held(blas), blas.limit(limits=1):
        yield


@contextmanager
def task_threads(count: int, name: str) -> Iterator[ThreadPoolExecutor]:
    """Threads for the driver's own arithmetic. They and the caller work under `task_settings`."""
    import_module("scipy.linalg")  # which has a BLAS of its own, to be limited too
    blas = _blas(len(sys.modules))
    threads = ThreadPoolExecutor(count, name, initializer=lambda: blas.limit(limits=1))
    with task_settings(), threads, side_by_side.lending(threads):
        yield threads


def threads_for_matrices(columns: int) -> AbstractContextManager[object]:
    """Small matrices are worked on side by side, and large ones in turn."""
    return task_threads(2, "sspch-solve") if columns <= SMALL_MATRIX else nullcontext()
