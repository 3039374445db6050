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


# Set by a listener that can show it, for as long as its stage lasts.
reviser: ContextVar[Callable[[int, str], None]] = ContextVar("reviser", default=lambda _total, _remark: None)
_part: ContextVar[str] = ContextVar("part", default="")


def stage(name: str, total: int | None = None) -> AbstractContextManager[Advance]:
    return listener.get()(_part.get() + name, total)


def revise(total: int, remark: str) -> None:
    """The current stage now expects so many steps in all, and has this to show beside them."""
    reviser.get()(total, remark)


@contextmanager
def named(part: str) -> Iterator[None]:
    """The stages inside bear this name before their own."""
    outer = _part.set(f"{part}: ")
    try:
        yield
    finally:
        _part.reset(outer)


# Raises once the task's result is no longer wanted, or can no longer be delivered.
stop_check: ContextVar[Callable[[], None]] = ContextVar("stop_check", default=lambda: None)


def check_stop() -> None:
    stop_check.get()()
