"""Requests to storage: many side by side, and each tried again after a failure that may pass."""

from __future__ import annotations

import errno
import random
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

from sspch_dist.errors import StorageError

Item = TypeVar("Item")
Result = TypeVar("Result")
THREADS = 16

FIRST_PAUSE, LONGEST_PAUSE = 0.1, 5.0  # seconds
ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
NETWORK_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "paramiko", "gcsfs", "azure")
STALE_CREDENTIALS = ("ExpiredToken", "TokenRefreshRequired", "RequestExpired")
LASTING = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.ENAMETOOLONG, errno.ENOTEMPTY, errno.ENOSYS)


def at_once(request: Callable[[Item], Result], items: Iterable[Item], n_threads: int = THREADS) -> Iterator[Result]:
    """As `map`. Only a few results are ever waiting."""
    remaining, threads = iter(items), ThreadPoolExecutor(n_threads, "sspch-request")
    try:
        out = deque(threads.submit(request, item) for item in islice(remaining, 2 * n_threads))
        while out:
            result = out.popleft().result()
            out.extend(threads.submit(request, item) for item in islice(remaining, 1))
            yield result
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def patience() -> float:
    import dask
    from dask.utils import parse_timedelta

    return float(parse_timedelta(dask.config.get("sspch.storage-timeout", "30s")))


def is_storage_failure(error: BaseException) -> bool:
    return isinstance(error, OSError) or type(error).__module__.startswith(NETWORK_LIBRARIES)


def is_denial(error: BaseException | None) -> bool:
    """A refusal that fresh credentials of the same kind would get too."""
    if not isinstance(error, PermissionError):
        return False
    return not any(code in f"{error} {error.__cause__}" for code in STALE_CREDENTIALS)


def _may_pass(error: Exception) -> bool:
    unconfigured = type(error).__name__ in ("NoCredentialsError", "ParamValidationError")
    return not (unconfigured or is_denial(error) or getattr(error, "errno", None) in LASTING)


def retried(action: Callable[[], Result], failure: str, renew: Callable[[], None] | None = None) -> Result:
    """`action()`, or a StorageError that begins with `failure`. That a file is absent passes through."""
    give_up_at, pause = None, FIRST_PAUSE
    while True:
        try:
            return action()
        except ABSENT:
            raise
        except Exception as error:
            if not is_storage_failure(error):
                raise
            if give_up_at is None:
                give_up_at = time.monotonic() + patience()
            if not _may_pass(error) or time.monotonic() >= give_up_at:
                raise StorageError(
                    f"{failure} ({error}). Check the storage, its free space and the credentials, then run the "
                    "command again."
                ) from error
        time.sleep(pause * random.SystemRandom().uniform(0.5, 1))  # so that workers do not all come back at once
        pause = min(2 * pause, LONGEST_PAUSE)
        if renew is not None:
            renew()
