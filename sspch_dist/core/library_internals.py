"""Every use of another library's private names, each with the reason why no public one serves.

A new release of the library may change these without notice, so tests/project/test_library_internals.py tries each.
"""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client, Worker


def default_clients() -> list[Client]:
    """Newest first. `Client.current` gives only the newest, even if its connection failed."""
    from distributed.client import _global_clients

    return [client for _, client in sorted(_global_clients.items(), reverse=True)]


def holds_a_thread_of(worker: Worker) -> bool:
    """False once the task has seceded. The worker's public state learns of that only later, on another thread."""
    return threading.current_thread() in getattr(worker.executor, "_threads", ())


def empty_block_of(array: Any) -> object:
    """Of a dask array. Nothing public tells whether its blocks are sparse without computing one."""
    return array._meta


def unwrapped(store: object) -> object:
    """The zarr store inside a `WrapperStore`, which has no accessor for it; any other store as it is."""
    return getattr(store, "_store", store)


def use_cache(dispatcher: object, cache: object) -> None:
    """Give a Numba function its cache. `cache=True` does the same, but only with Numba's own class."""
    vars(dispatcher)["_cache"] = cache


def cells_of(sheet: Any) -> dict[tuple[int, int], Any]:
    """Those that an openpyxl sheet has, by row and column. Its public ways make every cell of a rectangle."""
    return vars(sheet)["_cells"]
