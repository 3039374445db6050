"""Writing an output that is one file, such as a model or a table.

On a disk the writer holds a lock, and a second writer is refused. Object storage cannot tell whether a writer lives, so
there the newest claim holds, and the earlier writer fails before it publishes.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from sspch_dist.errors import Interrupted, SspchError, StorageError
from sspch_dist.storage.files import disk, filesystem, locks
from sspch_dist.storage.files.locations import beside, is_remote, refuse_overlap


class FileOutput:
    """The right to write one file, from `file_output`."""

    def __init__(self, location: str, overwrite: bool) -> None:
        self.location, self.overwrite = location, overwrite
        self._marker, self._token = beside(location, "sspch-claim"), uuid.uuid4().hex.encode()

    @contextmanager
    def claimed(self) -> Iterator[None]:
        filesystem.write(self._marker, self._token)  # which also shows, before any work, that this place is writable
        try:
            yield
        finally:
            with suppress(StorageError):
                if self.is_ours():
                    filesystem.remove(self._marker)

    def is_ours(self) -> bool:
        return not is_remote(self.location) or filesystem.read_if_any(self._marker) == self._token

    def confirm(self) -> None:
        if not self.is_ours():
            raise taken_over(self.location)
        check_file_output(self.location, self.overwrite)

    @contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """A seekable file, which is published once it is whole."""
        try:
            with filesystem.atomic_file(self.location, replace=self.overwrite) as file:
                yield file
                self.confirm()
        except FileExistsError:
            raise already_exists(self.location) from None


@contextmanager
def file_output(location: str, overwrite: bool, inputs: Iterable[str | None] = ()) -> Iterator[FileOutput]:
    check_file_output(location, overwrite, inputs)
    output = FileOutput(location, overwrite)
    with output.claimed() if is_remote(location) else locks.name_locked(location):
        disk.remove_partial_files(location)
        yield output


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
    return SspchError(
        f"{location} already exists. Choose another output, or replace it with --overwrite (overwrite=True)."
    )


def taken_over(location: str) -> Interrupted:
    return Interrupted(
        f"Another job began to write {location}, or removed it, so this one has stopped and published nothing. "
        "Let that job end, or choose another output."
    )
