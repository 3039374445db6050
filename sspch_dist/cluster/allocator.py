"""The one place that tunes glibc's allocator, by `mallopt`, for as long as a task runs on a Dask worker.

Dask's nanny starts its workers with a setting under which every block of rows is mapped afresh. The page faults then
cost as much as the arithmetic. On a cluster that we did not start, only a call from inside the worker can change that.
"""

from __future__ import annotations

import ctypes
import os
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager

from sspch_dist.clients import current_worker

M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_THRESHOLD = -1, -2, -3  # from glibc's malloc.h
GLIBC_DEFAULT = 2**17
KEPT_BYTES = 2**26
LONG_TASK_SECONDS = 1  # beside which it costs nothing to fault freed pages in again
NANNYS_SETTING = "MALLOC_TRIM_THRESHOLD_"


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
