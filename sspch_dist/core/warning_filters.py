"""Filtering a library's warnings for a while, on any thread.

`warnings.catch_warnings` swaps the whole list of filters, so two threads that use it can leave one's filter behind.
"""

from __future__ import annotations

import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal


@contextmanager
def filtered(action: Literal["ignore", "error"], package: str, category: type[Warning] = Warning) -> Iterator[None]:
    """Add one filter for the warnings that `package` raises, and take that same one out again."""
    pattern = rf"{package}(\.|$)(?#{uuid.uuid4().hex})"  # the comment makes it unlike any other thread's
    before = warnings.filters
    warnings.filterwarnings(action, category=category, module=pattern)
    try:
        yield
    finally:
        lists: Any = before, warnings.filters  # two, if another thread is inside `catch_warnings`
        for filters in lists:
            for entry in list(filters):
                if getattr(entry[3], "pattern", None) == pattern:
                    with suppress(ValueError):
                        filters.remove(entry)
