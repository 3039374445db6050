"""Making many requests side by side, where each spends most of its time waiting."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
THREADS = 16


def at_once(request: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """As `map`. Only a few results are ever waiting."""
    remaining, threads = iter(items), ThreadPoolExecutor(THREADS, "sspch-request")
    try:
        out = deque(threads.submit(request, item) for item in islice(remaining, 2 * THREADS))
        while out:
            result = out.popleft().result()
            out.extend(threads.submit(request, item) for item in islice(remaining, 1))
            yield result
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
