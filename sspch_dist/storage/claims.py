"""One writer to an output at a time.

On a disk the system holds a lock for as long as the writer lives, and a second writer is refused. Object storage cannot
tell whether a writer lives, so there the newest claim holds, and the earlier writer fails before it publishes.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from sspch_dist.errors import Interrupted, SspchError, StorageError
from sspch_dist.storage import disk, filesystem
from sspch_dist.storage.locations import beside, is_remote, refuse_overlap

_held: ContextVar[frozenset[str]] = ContextVar("held", default=frozenset())


@contextmanager
def locked(location: str) -> Iterator[bool]:
    """Keep other writers out, and tell whether that was possible here. It may be nested."""
    if is_remote(location):
        yield False
        return
    path = beside(os.path.realpath(location), "sspch-lock")
    if path in _held.get():
        yield True
        return
    descriptor = _lock(path, location)
    if descriptor is None:
        yield False
        return
    outer = _held.set(_held.get() | {path})
    try:
        yield True
    finally:
        _held.reset(outer)
        with suppress(OSError):
            os.unlink(path)
        os.close(descriptor)


def _lock(path: str, location: str) -> int | None:
    """The locked file's descriptor; None where there are no locks, or the folder takes no such file."""
    while True:
        try:
            import fcntl

            os.makedirs(os.path.dirname(path), exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except (ImportError, OSError):
            return None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return descriptor
        except FileNotFoundError:
            pass  # its holder finished just now, and removed it
        except BlockingIOError:
            os.close(descriptor)
            raise Interrupted(
                f"Another job is writing {location} now. Wait for it to end, stop it, or choose another output."
            ) from None
        except OSError:
            os.close(descriptor)
            Path(path).unlink(missing_ok=True)
            return None
        os.close(descriptor)


class Claim:
    """A file that names the writer who came last."""

    def __init__(self, output: str, marker: str) -> None:
        self._output, self._marker, self.token = output, marker, uuid.uuid4().hex

    def take(self) -> None:
        filesystem.write(self._marker, self.token.encode())

    def holds(self) -> bool:
        return filesystem.read_if_any(self._marker) == self.token.encode()

    def check(self) -> None:
        if not self.holds():
            raise self.lost()

    def lost(self) -> Interrupted:
        return Interrupted(
            f"Another job began to write {self._output}, or removed it, so this one has stopped and published "
            "nothing. Let that job end, or choose another output."
        )

    def release(self) -> None:
        if self.holds():
            filesystem.remove(self._marker)


class FileOutput:
    """The right to write one file, from `file_output`."""

    def __init__(self, location: str, overwrite: bool, claim: Claim | None) -> None:
        self.location, self._overwrite, self._claim = location, overwrite, claim

    def confirm(self) -> None:
        """To be called when the work is done, just before the file is written."""
        if self._claim is not None:
            self._claim.check()
        check_file_output(self.location, self._overwrite)


@contextmanager
def file_output(location: str, overwrite: bool, inputs: Iterable[str | None] = ()) -> Iterator[FileOutput]:
    check_file_output(location, overwrite, inputs)
    with locked(location) as exclusive:
        if exclusive:
            disk.remove_partial_files(location)
            yield FileOutput(location, overwrite, None)
            return
        claim = Claim(location, beside(location, "sspch-claim"))
        claim.take()  # which also shows, before any work, that these credentials can write here
        try:
            yield FileOutput(location, overwrite, claim)
        finally:
            with suppress(StorageError):
                claim.release()


def check_file_output(location: str, overwrite: bool, inputs: Iterable[str | None] = ()) -> None:
    """Refuse now what would fail, or destroy something, after the work is done."""
    refuse_overlap(location, inputs)
    found = filesystem.kind(location)
    if found == "directory":
        raise SspchError(f"The output {location} is a folder. Name a file.")
    if found and not overwrite:
        raise already_exists(location)
    check_writable(location)


def check_writable(location: str) -> None:
    if not is_remote(location):
        folder = next(parent for parent in Path(location).parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise SspchError(f"Cannot write {location}: {folder} is not a writable folder. Choose another output.")


def already_exists(location: str) -> SspchError:
    return SspchError(f"{location} already exists. Choose another output, or replace it with --overwrite.")
