"""The exception and the warning that users of the package see."""

import inspect
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

LISTED = 6

_PACKAGE = os.path.dirname(__file__) + os.sep
_is_quiet = ContextVar("is_quiet", default=False)


class SspchError(ValueError):
    """Bad input, or a job that cannot be done. The message names the cause and the remedy.

    Examples
    --------
    >>> from sspch_dist import Dataset, SspchError
    >>> try:
    ...     Dataset([[[1.0]]])
    ... except SspchError as error:
    ...     print(error)
    Give exactly two views, as a list of two arrays: [images, texts].
    """


class Interrupted(SspchError):
    """The cluster or the storage failed, not the input: what the job has finished is worth keeping."""


class StorageError(Interrupted):
    """A read or a write failed."""


class Unseen(Interrupted):
    """A worker cannot see the input or the output."""


class SspchWarning(UserWarning):
    """The job went on, under an assumption or with a weakness that the user should know of.

    Examples
    --------
    To stop at the first, turn them into errors:

    >>> import warnings
    >>> from sspch_dist import SspchWarning
    >>> warnings.simplefilter("error", SspchWarning)
    """


def notice(message: str) -> None:
    """Warn, at the line that called into the package."""
    if _is_quiet.get():
        return
    frame, level, callers_level = inspect.currentframe(), 1, 2
    while frame is not None:
        level += 1
        if frame.f_code.co_filename.startswith(_PACKAGE):
            callers_level = level
        frame = frame.f_back
    warnings.warn(message, SspchWarning, stacklevel=callers_level)


@contextmanager
def unnoticed() -> Iterator[None]:
    """For a second reading of files, whose notes have been given or do not apply."""
    earlier = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(earlier)


def format_bytes(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:,.1f} TiB"


def some(items: Sequence[object], count: int | None = None) -> str:
    """The first few, for a message. `count` is how many there are, if these are not all."""
    more = (count or len(items)) - min(len(items), LISTED)
    return ", ".join(map(str, items[:LISTED])) + (f" and {more:,} more" if more else "")


def is_final(error: BaseException) -> bool:
    """Whether the same job would fail again, so that nothing of it is worth keeping. A kill is not."""
    return isinstance(error, Exception) and not isinstance(error, Interrupted)
