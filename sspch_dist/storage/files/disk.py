"""What a local or mounted disk adds: syncing, renaming and hard links."""

from __future__ import annotations

import errno
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from sspch_dist.errors import StorageError
from sspch_dist.storage.files.locations import beside, is_remote
from sspch_dist.storage.files.requests import at_once

PARTIAL = r"[0-9a-f]{32}\.partial"  # the end of the name of a file that we, or zarr, have yet to rename
CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EBADF)  # some mounts, above all for folders


def write_failed(location: str, error: OSError) -> StorageError:
    return StorageError(
        f"Could not write {location}: {error.strerror or error}. Any earlier output is intact. "
        "Free some space or choose another output, then run the command again."
    )


def sync(path: str | Path) -> None:
    """Make a file's contents, or a folder's names, outlast a power cut."""
    if os.name == "nt":  # it opens no folder, and syncs no file that is open for reading
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in CANNOT_SYNC:
            raise
    finally:
        os.close(descriptor)


def sync_files(paths: Sequence[str], root: str) -> None:
    """With the folders between them and `root`. URLs are passed over."""
    files = [Path(path) for path in paths if not is_remote(path)]
    folders = {folder for file in files for folder in file.parents if Path(root) in folder.parents}
    list(at_once(sync, [*files, *folders]))


def replace(location: str, parts: Sequence[Any], is_durable: bool = False) -> None:
    """It makes no folder: a task may outlive its job, which has removed that."""
    partial = Path(beside(location, f"{uuid.uuid4().hex}.partial"))
    try:
        with partial.open("wb") as file:
            file.writelines(parts)
            file.flush()
            if hasattr(os, "posix_fadvise"):  # Linux then starts to write it, so that a later sync hardly waits
                with suppress(OSError):
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        if is_durable:
            sync(partial)
        partial.replace(location)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def sync_tree(folder: str, files: bool = True) -> None:
    """Also drops the files that killed writers left unrenamed."""
    for _ in at_once(sync, _entries(folder, files)):  # they then share the disk's flushes
        pass
    sync(os.path.dirname(folder))


def _entries(folder: str, files: bool) -> Iterator[str]:
    for parent, _, names in os.walk(folder, topdown=False):
        for name in names:
            if re.search(f"{PARTIAL}$", name):
                Path(parent, name).unlink(missing_ok=True)
            elif files:
                yield f"{parent}/{name}"
        yield parent


def link_tree(source: str, target: str) -> None:
    for parent, _, names in os.walk(source):
        mirror = target + parent.removeprefix(source)
        os.mkdir(mirror)
        for name in names:
            with suppress(FileNotFoundError):  # a stray task's file, renamed since
                os.link(f"{parent}/{name}", f"{mirror}/{name}")


@contextmanager
def atomic_file(location: str) -> Iterator[IO[bytes]]:
    target = Path(location).resolve()
    partial = Path(beside(str(target), f"{uuid.uuid4().hex}.partial"))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
        with suppress(PermissionError):  # a folder that may be written to, but not read
            sync(target.parent)
    except OSError as error:
        raise write_failed(location, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def remove_partial_files(location: str) -> None:
    """Delete what killed writers of `location` left beside it."""
    if is_remote(location):
        return
    target = Path(location).resolve()
    with suppress(OSError):
        for name in os.listdir(target.parent):
            if re.fullmatch(rf"\.{re.escape(target.name)}\.{PARTIAL}", name):
                (target.parent / name).unlink()
