"""How long work reports its progress, to the log and to whoever listens, and learns that it should stop."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Advance = Callable[[int], None]
Listener = Callable[[str, int | None], AbstractContextManager[Advance]]
LOG_SECONDS = 30  # between the lines about a long stage

logger = logging.getLogger("sspch_dist")


@contextmanager
def silent(_name: str, _total: int | None) -> Iterator[Advance]:
    yield lambda _steps: None


listener: ContextVar[Listener] = ContextVar("listener", default=silent)


# Set by a listener that can show it, for as long as its stage lasts.
reviser: ContextVar[Callable[[int, str], None]] = ContextVar("reviser", default=lambda _total, _remark: None)
_part: ContextVar[str] = ContextVar("part", default="")


def log(message: str) -> None:
    logger.info("%s", message)


def stage(name: str, total: int | None = None) -> AbstractContextManager[Advance]:
    """A stage of `total` steps. It gives a function to call with the number of steps that were just done."""
    title = _part.get() + name
    shown = listener.get()(title, total)
    return _logged(title, total, shown) if logger.isEnabledFor(logging.INFO) else shown


def logged(name: str) -> AbstractContextManager[Advance]:
    """A stage that is only in the log, so that those inside it can be shown."""
    return _logged(name, None, silent(name, None))


@contextmanager
def _logged(title: str, total: int | None, shown: AbstractContextManager[Advance]) -> Iterator[Advance]:
    began = last_line = time.monotonic()
    done, ending = 0, "stopped after"

    def advance(steps: int) -> None:
        nonlocal done, last_line
        show(steps)
        done, now = done + steps, time.monotonic()
        if total and now - last_line >= LOG_SECONDS:
            log(f"{title}: {done:,} of {total:,} after {now - began:.0f} s")
            last_line = now

    log(f"{title}: started")
    try:
        with shown as show:
            yield advance
        ending = "done in"
    except GeneratorExit:  # the caller has all that it needs
        ending = "done in" if done + 1 >= (total or 0) else ending
        raise
    finally:
        log(f"{title}: {ending} {time.monotonic() - began:.2f} s")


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
