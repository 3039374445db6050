"""How long work reports its progress, without knowing who listens, and learns that it should stop."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Advance = Callable[[int], None]
Listener = Callable[[str, int | None], AbstractContextManager[Advance]]


@contextmanager
def silent(_name: str, _total: int | None) -> Iterator[Advance]:
    yield lambda _steps: None


listener: ContextVar[Listener] = ContextVar("listener", default=silent)


def stage(name: str, total: int | None = None) -> AbstractContextManager[Advance]:
    return listener.get()(name, total)


class Stopped(Exception):
    """Ends a task on a local thread whose result is no longer wanted."""


stop_signal: ContextVar[threading.Event | None] = ContextVar("stop_signal", default=None)


def check_stop() -> None:
    signal = stop_signal.get()
    if signal is not None and signal.is_set():
        raise Stopped
