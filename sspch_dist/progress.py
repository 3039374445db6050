"""How long work reports its progress, without knowing who listens, and learns that it should stop."""

from __future__ import annotations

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


# Raises once the task's result is no longer wanted, or can no longer be delivered.
stop_check: ContextVar[Callable[[], None]] = ContextVar("stop_check", default=lambda: None)


def check_stop() -> None:
    stop_check.get()()
