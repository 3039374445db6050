"""Which Dask client, if any, work goes to."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

from sspch_dist.core import library_internals
from sspch_dist.errors import SspchError, notice

if TYPE_CHECKING:
    from distributed import Client, Worker

_changing_scheduler = threading.Lock()
_listening: WeakSet[Client] = WeakSet()


def current_client() -> Client | None:
    """The newest client that is connected. One whose connection failed stays registered until it is collected."""
    if "distributed" not in sys.modules:
        return None
    from distributed import Client

    try:
        newest = Client.current()
    except ValueError:
        return None
    earlier = library_internals.default_clients()
    client = next((client for client in (newest, *earlier) if client.status == "running"), None)
    if client is not None and client.asynchronous:  # which it is on the thread of its event loop only
        raise SspchError(
            "The current Dask client is asynchronous, and this call would block its event loop. "
            "Make the call on another thread, as in `await asyncio.to_thread(hasher.fit, data)`."
        )
    return client


def compute(*collections: object) -> tuple[Any, ...]:
    """`dask.compute`, but never on a client whose connection failed, which Dask's configuration may still name."""
    import dask

    scheduler: Client | str | None = current_client()
    if scheduler is None and dask.config.get("scheduler", None) in ("dask.distributed", "distributed"):
        scheduler = "threads"
    return dask.compute(*collections, scheduler=scheduler)


@contextmanager
def computing_here() -> Iterator[None]:
    """For dask-ml, whose calls take no scheduler. Dask's choice is changed only where it would be another process.

    That choice holds for all threads, so ours take turns, and a choice that the caller makes meanwhile stays.
    """
    import dask

    with _changing_scheduler:
        if dask.config.get("scheduler", None) is None and not _has_client():
            yield
            return
        change = dask.config.set(scheduler="synchronous")
        try:
            yield
        finally:
            if dask.config.get("scheduler", None) == "synchronous":
                change.__exit__(None, None, None)


def _has_client() -> bool:
    if "distributed" not in sys.modules:
        return False
    from distributed import Client

    try:
        return Client.current() is not None
    except ValueError:
        return current_worker() is not None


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
    if worker is not None and library_internals.holds_a_thread_of(worker):
        return None
    return current_client()


@dataclass(frozen=True)
class Messenger:
    """Gives a warning from a task to the client that sent it. `distributed.warn` would tell a cluster's every user."""

    topic: str | None = None

    @classmethod
    def for_tasks(cls) -> Messenger:
        client = client_for_tasks()
        if client is None:
            return cls()
        topic = f"sspch-notes-{client.id}"
        if client not in _listening:
            _listening.add(client)
            client.subscribe_topic(topic, lambda event: notice(event[1]))
        return cls(topic)

    def notice(self, message: str) -> None:
        worker = current_worker() if self.topic else None
        if worker is None or self.topic is None:
            notice(message)
        else:
            worker.log_event(self.topic, message)
