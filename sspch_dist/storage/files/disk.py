"""What a local or mounted disk adds: syncing, renaming and hard links."""

from __future__ import annotations

import errno
import os
import re
import stat
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from sspch_dist.errors import StorageError
from sspch_dist.storage.files.locations import beside, is_remote
from sspch_dist.storage.files.requests import at_once

PARTIAL = r"[0-9a-f]{32}\.partial"  # the end of the name of a file that we, or zarr, have yet to rename
ACCESS_LIST = "system.posix_acl_access"
CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EBADF)  # some mounts, above all for folders
NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


def write_failed(location: str, error: OSError) -> StorageError:
    return StorageError(
        f"Could not write {location}: {error.strerror or error}. Any earlier output is intact. "
        "Free some space or choose another output, then run the command again."
    )


@contextmanager
def full_disk_named(location: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM:
            raise write_failed(location, error) from None
        raise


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
        copy_permissions(parent, mirror)
        for name in names:
            with suppress(FileNotFoundError):  # a stray task's file, renamed since
                os.link(f"{parent}/{name}", f"{mirror}/{name}")


def copy_permissions(source: str | Path, target: str | Path) -> None:
    """If there is such a source. The owner can always change what a folder holds."""
    try:
        known, new = os.stat(source), os.stat(target)
    except (FileNotFoundError, NotADirectoryError):
        return
    if stat.S_IFMT(known.st_mode) != stat.S_IFMT(new.st_mode):
        return
    mode = stat.S_IMODE(known.st_mode) | (stat.S_IRWXU if stat.S_ISDIR(new.st_mode) else 0)
    if (known.st_uid, known.st_gid) != (new.st_uid, new.st_gid):
        for owner in (-1, known.st_uid):  # only root may give a file away
            with suppress(OSError):
                os.chown(target, owner, known.st_gid)
        if os.stat(target).st_gid != known.st_gid:
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3  # another group gets no more than everyone has
    with suppress(OSError, AttributeError):  # it has no access list, or the system has none
        os.setxattr(target, ACCESS_LIST, os.getxattr(source, ACCESS_LIST))
    with suppress(OSError):  # some mounts have no modes
        os.chmod(target, mode)


def copy_tree_permissions(source: str, target: str, usual_file: str) -> None:
    """What has no like in `source` follows its folder, or the `usual_file`."""
    copy_permissions(source if os.path.isdir(source) else os.path.dirname(target), target)
    for entry in os.scandir(target):
        like = f"{source}/{entry.name}"
        if entry.is_dir():
            copy_tree_permissions(like, entry.path, usual_file)
        else:
            copy_permissions(like if os.path.isfile(like) else usual_file, entry.path)


def close_like_siblings(folder: str, header: str) -> None:
    """While it is filled, a store's new folder is closed to whoever could not read the earlier contents."""
    with suppress(OSError):
        modes = [entry.stat().st_mode for entry in os.scandir(os.path.dirname(folder)) if entry.is_dir()]
        shared = stat.S_IMODE(os.stat(folder).st_mode)
        for readable, rights in ((stat.S_IRGRP, stat.S_IRWXG), (stat.S_IROTH, stat.S_IRWXO)):
            if not all(mode & readable for mode in (os.stat(header).st_mode, *modes)):
                shared &= ~rights
        os.chmod(folder, shared)


@contextmanager
def atomic_file(location: str, is_private: bool = False) -> Iterator[IO[bytes]]:
    """It has the permissions of the file that it replaces. A new one that `is_private` is its owner's alone."""
    target = Path(location).resolve()
    partial = Path(beside(str(target), f"{uuid.uuid4().hex}.partial"))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        mode = 0o600 if is_private or target.exists() else 0o666
        with open(partial, "w+b", opener=lambda path, flags: os.open(path, flags, mode)) as file:
            copy_permissions(target, partial)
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
