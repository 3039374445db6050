"""Independent computations, done at once where the caller has lent threads for them.

Decompositions of a thousand columns gain next to nothing from a second BLAS thread, so two at once take half the time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# The lent threads do not inherit this, so nested work is done in turn, and never waits for a thread.
_lent: ContextVar[Executor | None] = ContextVar("lent", default=None)


@contextmanager
def lending(threads: Executor) -> Iterator[None]:
    earlier = _lent.set(threads)
    try:
        yield
    finally:
        _lent.reset(earlier)


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    threads = _lent.get()
    return list(map(function, items) if threads is None else threads.map(function, items))


def start(function: Callable[..., Result], *arguments: Any) -> Future[Result]:
    """On a lent thread, so that the caller can go on; without one, at once."""
    if threads := _lent.get():
        return threads.submit(function, *arguments)
    finished: Future[Result] = Future()
    finished.set_result(function(*arguments))
    return finished


def run(*jobs: Callable[[], object]) -> None:
    each(lambda job: job(), jobs)


def look_ahead(cached: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Fill a function's cache with results that may be wanted, if several cost no more time than one."""
    if _lent.get() is not None:
        each(cached, items)
