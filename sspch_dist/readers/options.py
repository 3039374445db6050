"""What every reader is told, and where it keeps working copies."""

from __future__ import annotations

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field

from sspch_dist.errors import SspchError, format_bytes
from sspch_dist.storage.files import disk, filesystem, locations, locks

NO_ROOM = (errno.ENOSPC, errno.EDQUOT)

COPIES_IN_LOADING = 3  # parsing takes a copy or two beside the result

_in_use: ContextVar[frozenset[str]] = ContextVar("in_use", default=frozenset())


@dataclass(frozen=True)
class ReadOptions:
    workspace: str
    id_column: tuple[str, ...] = ()
    encoding: str | None = None
    decimal: str | None = None
    label_separator: str | None = None
    unlabelled: tuple[str, ...] = ()
    missing_chunks: str = "auto"
    output: str | None = None  # of the job, which nothing that it reads may overlap
    _copies: dict[str, str] = field(default_factory=dict)

    def local_copy(self, path: str) -> str:
        if locations.is_remote(path) and path not in self._copies:
            copy = self.scratch()
            filesystem.download(path, copy)
            self._copies[path] = copy
        return self._copies.get(path, path)

    def scratch(self) -> str:
        """A path that nothing uses yet."""
        return os.path.join(tempfile.mkdtemp(dir=self.workspace), "part")


@contextmanager
def workspace(output: str | None) -> Iterator[str]:
    """A folder for working copies, on the output's disk because the temporary folder may be memory.

    Its name follows from the output's, so a rerun clears what a killed run left.
    """
    with ExitStack() as stack:
        folder = None
        if output is not None and not locations.is_remote(output):
            with suppress(locks.ReadOnly):  # a store may be writable though the folder around it is not
                stack.enter_context(locks.name_locked(output))
                folder = locations.beside(os.path.realpath(output), "sspch-work")
        if output is None or folder is None:
            stack.enter_context(_full_disk_named(tempfile.gettempdir()))
            yield stack.enter_context(tempfile.TemporaryDirectory(prefix="sspch-"))
            return
        if folder not in _in_use.get():  # one job may read several inputs at once
            filesystem.remove(folder)
            stack.callback(filesystem.remove, folder)
            stack.callback(_in_use.reset, _in_use.set(_in_use.get() | {folder}))
        with _full_disk_named(output):
            os.makedirs(folder, exist_ok=True)
            yield folder


@contextmanager
def _full_disk_named(location: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM:
            raise disk.write_failed(location, error) from None
        raise


def check_loadable(name: str, size: float, remedy: str) -> None:
    """For formats that cannot be read in part."""
    import psutil

    needed, available = COPIES_IN_LOADING * size, psutil.virtual_memory().available
    if needed > available:
        raise SspchError(
            f"{name} can only be loaded whole, which needs about {format_bytes(needed)}, and "
            f"{format_bytes(available)} is free. {remedy}"
        )
