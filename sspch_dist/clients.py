"""Which Dask client, if any, work goes to."""

from __future__ import annotations

import sys
import threading
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client, Worker


def current_client() -> Client | None:
    """The newest client that is connected. One whose connection failed stays registered until it is collected."""
    if "distributed" not in sys.modules:
        return None
    from distributed.client import Client, _global_clients

    try:
        newest = Client.current()
    except ValueError:
        return None
    earlier = [client for _, client in sorted(_global_clients.items(), reverse=True)]
    return next((client for client in (newest, *earlier) if client.status == "running"), None)


def compute(*collections: object) -> tuple[Any, ...]:
    """`dask.compute`, but never on a client whose connection failed, which Dask's configuration may still name."""
    import dask

    scheduler: Client | str | None = current_client()
    if scheduler is None and dask.config.get("scheduler", None) in ("dask.distributed", "distributed"):
        scheduler = "threads"
    return dask.compute(*collections, scheduler=scheduler)


def current_worker() -> Worker | None:
    """The worker, if this thread is running one of its tasks."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:
        return None


def client_for_tasks() -> Client | None:
    """None inside a task that holds one of its worker's threads: what it submitted might wait for that very thread."""
    worker = current_worker()
    if worker is not None and threading.current_thread() in getattr(worker.executor, "_threads", ()):
        return None
    return current_client()
