"""One writer at a time on a local or mounted disk. A writer holds a lock that every other writer sees, or is refused.

The lock is a file, made exclusively and removed by its holder. `flock` on it tells a later writer whether that holder
still lives. Where `flock` cannot tell, the file alone counts, and a killed job's file must be deleted by hand.
"""

from __future__ import annotations

import enum
import errno
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

from sspch_dist.errors import Interrupted, SspchError
from sspch_dist.storage.files import disk
from sspch_dist.storage.files.locations import beside, is_remote

IN_STORE = ".sspch-lock"
READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)
NO_FLOCK = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EINVAL, errno.EBADF)
HOST_ONLY_OPTIONS = {"nolock", "local_lock=flock", "local_lock=all", "localflock", "noflock", "nobrl"}
HOST_ONLY_TYPES = ("fuse", "9p", "gpfs", "vboxsf")  # a FUSE driver need not pass locks on, and few do

_held: ContextVar[frozenset[str]] = ContextVar("held", default=frozenset())


class Busy(Interrupted):
    """Another writer has the lock."""


class ReadOnly(SspchError):
    """The folder takes no lock file."""


class _Flock(enum.Enum):
    TAKEN = enum.auto()
    BUSY = enum.auto()
    UNSUPPORTED = enum.auto()


@contextmanager
def name_locked(location: str) -> Iterator[None]:
    """Keep other writers from this name in its folder. It may be nested, and does nothing for a URL."""
    if is_remote(location):
        yield
        return
    with _holding(beside(os.path.realpath(location), "sspch-lock"), location):
        yield


@contextmanager
def store_locked(location: str) -> Iterator[None]:
    """As `name_locked`, for a store. The folder around it may be read-only, or be another one for each writer."""
    if is_remote(location):
        yield
        return
    with ExitStack() as stack:
        with suppress(ReadOnly):
            stack.enter_context(name_locked(location))
        folder = os.path.realpath(location)
        if not os.path.isdir(folder):
            stack.callback(_remove_if_empty, folder)
        stack.enter_context(_holding(f"{folder}/{IN_STORE}", location))
        yield


def _remove_if_empty(folder: str) -> None:
    with suppress(OSError):
        os.rmdir(folder)


@contextmanager
def _holding(path: str, location: str) -> Iterator[None]:
    if path in _held.get():
        yield
        return
    try:
        while (descriptor := _try_to_lock(path, location)) is None:
            pass
    except OSError as error:
        if error.errno not in READ_ONLY:
            raise disk.write_failed(location, error) from None
        raise ReadOnly(
            f"Cannot write {location}: its lock {path} cannot be made ({error.strerror}). "
            "Make that folder writable, or choose another output."
        ) from None
    outer = _held.set(_held.get() | {path})
    try:
        yield
    finally:
        _held.reset(outer)
        with suppress(OSError):
            os.unlink(path)
        os.close(descriptor)


def _try_to_lock(path: str, location: str) -> int | None:
    """The locked file's descriptor; None if its holder removed it just now."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with ExitStack() as undo, suppress(FileNotFoundError):
        descriptor, is_new = _open(path)
        undo.callback(os.close, descriptor)
        if is_new:
            _take_new(descriptor, path, location)
        else:
            _take_over(descriptor, path, location)
        if os.path.samestat(os.fstat(descriptor), os.stat(path)):
            undo.pop_all()
            return descriptor
    return None


def _open(path: str) -> tuple[int, bool]:
    """The descriptor, and whether this call made the file."""
    with suppress(FileExistsError):
        return os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666), True
    with suppress(PermissionError):
        return os.open(path, os.O_RDWR), False
    return os.open(path, os.O_RDONLY), False  # another user's


def _take_new(descriptor: int, path: str, location: str) -> None:
    # Where `flock` holds on one host only, nobody takes over a file that names no host, so this wait is brief.
    is_host_only = flock_is_host_only(path)
    if _flock(descriptor, wait=is_host_only) is _Flock.BUSY:
        raise _busy(location)
    if is_host_only:
        with suppress(OSError):  # on a full disk; the file locks all the same
            os.write(descriptor, _this_host())


def _take_over(descriptor: int, path: str, location: str) -> None:
    """Returns only if the file's maker is known to be dead."""
    is_foreign = flock_is_host_only(path) and os.read(descriptor, 1024) != _this_host()
    outcome = _Flock.UNSUPPORTED if is_foreign else _flock(descriptor, wait=False)
    if outcome is _Flock.BUSY:
        raise _busy(location)
    if outcome is _Flock.UNSUPPORTED:
        raise Busy(
            f"Another job is writing {location}, or was killed while it did; this file system's locks cannot tell "
            f"which. Wait for it to end or, if no host runs such a job, delete {path}."
        )


def _flock(descriptor: int, wait: bool) -> _Flock:
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except ImportError:
        return _Flock.UNSUPPORTED
    except BlockingIOError:
        return _Flock.BUSY
    except OSError as error:
        if error.errno not in NO_FLOCK:
            raise
        return _Flock.UNSUPPORTED
    return _Flock.TAKEN


def _busy(location: str) -> Busy:
    return Busy(f"Another job is writing {location} now. Wait for it to end, stop it, or choose another output.")


def flock_is_host_only(path: str) -> bool:
    """Whether the mount's type or options say that other hosts do not see this one's `flock`."""
    import psutil

    try:
        mounts = psutil.disk_partitions(all=True)
    except OSError:  # no /proc
        return False
    around = [mount for mount in mounts if f"{path}/".startswith(f"{mount.mountpoint.rstrip('/')}/")]
    if not around:
        return False
    mount = max(reversed(around), key=lambda mount: len(mount.mountpoint))  # a later mount hides an earlier one
    return mount.fstype.partition(".")[0] in HOST_ONLY_TYPES or bool(HOST_ONLY_OPTIONS & set(mount.opts.split(",")))


@cache
def _this_host() -> bytes:
    """With the kernel's id for this boot, since two hosts may have one name."""
    boot = b""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    return b" ".join([socket.gethostname().encode(), boot])
