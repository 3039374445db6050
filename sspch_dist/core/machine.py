"""How much memory this process may use. Dask knows too, but importing `distributed` takes half a second."""

from __future__ import annotations

import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

CGROUPS = Path("/sys/fs/cgroup")
LIMIT_FILES = ("memory.max", "memory.high", "memory/memory.limit_in_bytes", "memory/memory.soft_limit_in_bytes")


@cache
def memory_limit() -> int:
    """In bytes: the machine's memory, or less in a container or a batch job."""
    limits = [psutil.virtual_memory().total, *cgroup_limits(CGROUPS)]
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_RSS)[1])
    return min(limit for limit in limits if limit > 0)


def cgroup_limits(folder: Path) -> list[int]:
    """Of either version of control groups."""
    limits = []
    for name in LIMIT_FILES:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limits.append(int((folder / name).read_text()))
    return limits


def free_memory() -> int:
    """What this process can still take, in bytes."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, memory_limit() - used.rss]
    if sys.platform == "linux":
        caps = (process.rlimit(psutil.RLIMIT_AS)[0], used.vms), (process.rlimit(psutil.RLIMIT_DATA)[0], used.data)
        room += [cap - taken for cap, taken in caps if cap > 0]
    return max(0, min(room))
