"""The calls on a location that may be a path or a URL.

fsspec's `rm`, `copy`, `cat` and `glob` read a name as a pattern, and its `exists` and `isdir` take a failure for a no.
Here a name means itself, and a failure is retried and then reported.
"""

from __future__ import annotations

import errno
import filecmp
import glob
import hashlib
import inspect
import os
import posixpath
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import IO, TYPE_CHECKING, Any, NamedTuple, TypeVar

from sspch_dist.errors import SspchError, StorageError
from sspch_dist.storage.files import disk
from sspch_dist.storage.files.locations import beside, is_remote, real
from sspch_dist.storage.files.requests import ABSENT, is_denial, retried
from sspch_dist.typing import JsonObject

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

Result = TypeVar("Result")
S3_URLS = ("s3://", "s3a://")
LOST_RACE = ("PreconditionFailed", "ConditionalRequestConflict", "ConcurrentModification")  # the last is Ceph's


def _connect(location: str) -> tuple[AbstractFileSystem, str]:
    import fsspec

    if not is_remote(location):
        return fsspec.filesystem("file"), location
    try:
        fs, path = fsspec.core.url_to_fs(location)
        if fs.async_impl:
            fs, path = fsspec.core.url_to_fs(location, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise SspchError(
            f"Cannot reach {location}: {error}. Install the fsspec package for this protocol (s3fs for s3://)."
        ) from None
    fs.invalidate_cache()  # other processes write here too
    return fs, path


def _call(location: str, verb: str, action: Callable[[AbstractFileSystem, str], Result]) -> Result:
    def reconnect() -> None:  # a new connection reads the credentials again
        with suppress(Exception):
            _connect(location)[0].clear_instance_cache()

    return retried(lambda: action(*_connect(location)), f"Could not {verb} {location}", reconnect)


def lookup(location: str, action: Callable[[AbstractFileSystem, str], Result], verb: str = "read") -> Result:
    """To credentials that may list only a prefix, S3 can answer 403 for an object that is not there."""
    try:
        return _call(location, verb, action)
    except StorageError as error:
        folder, _, name = location.rpartition("/")
        if is_remote(folder) and is_denial(error.__cause__) and name not in children(folder):
            raise FileNotFoundError(location) from None
        raise


def kind(location: str) -> str | None:
    """What is there: "file", "directory" or None. Links are followed."""
    if not is_remote(location):
        return "directory" if os.path.isdir(location) else "file" if os.path.exists(location) else None
    try:
        return lookup(location, lambda fs, path: fs.info(path))["type"]
    except ABSENT:
        return None
    except StorageError as error:
        if is_denial(error.__cause__) and children(location):  # the allowed prefix itself
            return "directory"
        raise


def exists(location: str) -> bool:
    return kind(location) is not None


def size(location: str) -> int:
    return lookup(location, lambda fs, path: fs.size(path))


def children(location: str) -> list[str]:
    """The names in a folder; none if there is no such folder."""

    def listed(fs: AbstractFileSystem, path: str) -> list[str]:
        if not is_remote(location):
            return os.listdir(path)
        names = [name.rstrip("/") for name in fs.ls(path, detail=False)]
        return [posixpath.basename(name) for name in names if name != path.rstrip("/")]

    try:
        return sorted(set(_call(location, "list", listed)))
    except ABSENT:
        return []


def descendants(location: str, depth: int | None = None, folders: bool = False) -> list[str]:
    """What lies below a folder, relative to it."""

    def found(fs: AbstractFileSystem, path: str) -> list[str]:
        prefix = f"{path.rstrip('/')}/"
        names = fs.find(path, maxdepth=depth, withdirs=folders)
        return [name.removeprefix(prefix) for name in names if name.startswith(prefix) and name != prefix]

    return _call(location, "list", found)


class Entry(NamedTuple):
    name: str
    is_folder: bool
    marks: list[object] | None  # what changes when the file does; None for a link that leads nowhere


def entries(location: str) -> list[Entry]:
    """What a folder holds, in order of name. Links are followed."""

    def on_disk(entry: os.DirEntry[str]) -> Entry:
        try:
            found = entry.stat()
        except FileNotFoundError:
            return Entry(entry.name, False, None)
        return Entry(entry.name, entry.is_dir(), [found.st_size, found.st_mtime_ns])

    def listed(fs: AbstractFileSystem, path: str) -> list[Entry]:
        if not is_remote(location):
            with os.scandir(path) as scanned:
                return [on_disk(entry) for entry in scanned if entry.is_dir() or entry.is_file() or entry.is_symlink()]
        listing = (info for info in fs.ls(path, detail=True) if info["name"].rstrip("/") != path.rstrip("/"))
        return [Entry(posixpath.basename(i["name"].rstrip("/")), i["type"] == "directory", _marks(i)) for i in listing]

    return sorted(_call(location, "list", listed), key=lambda entry: entry[:2])


def walk(location: str, is_skipped: Callable[[str], bool]) -> Iterator[tuple[str, list[object]]]:
    """Each file below a folder, in order of name, with what changes when it does. One folder is listed at a time."""
    visited = set()

    def below(prefix: str) -> Iterator[tuple[str, list[object]]]:
        folder = f"{location}/{prefix}".rstrip("/")
        if real(folder) in visited:  # by a link
            return
        visited.add(real(folder))
        for name, is_folder, marks in entries(folder):
            if marks is not None and not is_skipped(name):
                yield from below(f"{prefix}{name}/") if is_folder else [(prefix + name, marks)]

    return below("")


def _marks(info: JsonObject) -> list[object]:
    return [info.get(key) for key in ("size", "mtime", "ETag", "etag")]


def stamp(location: str) -> list[object]:
    """Changes when the file, or any file in the folder, does."""

    def digested(fs: AbstractFileSystem, path: str) -> str:
        digest = hashlib.sha256()
        for name, info in sorted(fs.find(path, detail=True).items()):
            info = fs.info(os.path.realpath(name)) if info.get("islink") else info
            digest.update(repr([name, *_marks(info)]).encode())
        return digest.hexdigest()

    return [location, _call(location, "list", digested)]


def read(location: str, start: int | None = None, end: int | None = None) -> bytes:
    """A file, or a range of one. On S3 it takes one request, and so cannot mix two versions of an object."""

    def fetched(fs: AbstractFileSystem, path: str) -> bytes:
        # Newer s3fs first asks for the size, in case the object is large enough to fetch in parts.
        if location.startswith(S3_URLS) and "max_concurrency" in inspect.signature(fs.cat_file).parameters:
            return fs.cat_file(path, start=start, end=end, max_concurrency=1)
        return fs.cat_file(path, start=start, end=end)

    return lookup(location, fetched)


def read_into(location: str, start: int, target: memoryview) -> bool:
    """Fill `target` with a range of a file. False if the file is missing, or ends too soon."""

    def from_disk() -> bool:
        with open(location, "rb", buffering=0) as file:
            file.seek(start)
            filled = 0
            while filled < len(target) and (count := file.readinto(target[filled:])):
                filled += count
        return filled == len(target)

    try:
        if not is_remote(location):
            return retried(from_disk, f"Could not read {location}")
        found = read(location, start, start + len(target))
    except ABSENT:
        return False
    target[: len(found)] = found
    return len(found) == len(target)


def read_if_any(location: str, start: int | None = None, end: int | None = None) -> bytes | None:
    try:
        return read(location, start, end)
    except ABSENT:
        return None


def download(location: str, target: str) -> None:
    lookup(location, lambda fs, path: fs.get_file(path, target))


@contextmanager
def opened(location: str) -> Iterator[IO[bytes]]:
    """For reading. A remote file is fetched first, so that a failed request cannot pass for damage."""
    if not is_remote(location):
        with retried(lambda: open(location, "rb"), f"Could not read {location}") as file:
            yield file
        return
    with tempfile.TemporaryDirectory(prefix="sspch-") as folder:
        download(location, f"{folder}/copy")
        with open(f"{folder}/copy", "rb") as file:
            yield file


def write(location: str, contents: bytes) -> None:
    """The file appears whole or not at all."""
    if is_remote(location):
        _upload(location, lambda fs, path: fs.pipe_file(path, contents))
    else:
        with disk.atomic_file(location) as file:
            file.write(contents)


def put(location: str, parts: Sequence[Any]) -> None:
    """As `write`, for a task: from several buffers, without syncing, and only into a folder that exists."""
    if is_remote(location):
        write(location, b"".join(parts))
    else:
        disk.replace(location, parts)


def make_folder(location: str) -> None:
    """Object storage needs none."""
    if not is_remote(location):
        os.makedirs(location, exist_ok=True)


def copy(source: str, target: str) -> None:
    """Within one file system, and by its server where that can."""

    def copied(fs: AbstractFileSystem, path: str) -> None:
        if fs.async_impl:
            fs.cp_file(_connect(source)[1], path)
        else:
            write(target, read(source))

    _call(target, "write", copied)


def has_conditional_writes(location: str) -> bool:
    """Some servers of the S3 protocol ignore a request's conditions, so each store's is tried once."""
    return location.startswith(S3_URLS) and _honours_conditions(location.rpartition("/")[0])


@cache
def _honours_conditions(folder: str) -> bool:
    probe = f"{folder}/.probe.{uuid.uuid4().hex}.partial"
    try:
        if not write_if(probe, '"0"', b""):
            return True
    except StorageError as error:
        if getattr(error.__cause__, "errno", None) == errno.ENOSYS:
            return False
        if is_denial(error.__cause__):  # which a missing object may be answered with
            return True
        raise
    remove(probe)
    return False


def etag(location: str) -> str | None:
    try:
        return lookup(location, lambda fs, path: fs.info(path)).get("ETag")
    except ABSENT:
        return None


def write_if(location: str, tag: str | None, contents: bytes | None) -> bool:
    """On S3, write or delete an object if it has this ETag, or with None if it does not exist.

    False may answer the repeat of a request that was carried out.
    """

    def request(fs: AbstractFileSystem, path: str) -> None:
        if contents is None:
            bucket, key, _ = fs.split_path(path)
            fs.call_s3("delete_object", Bucket=bucket, Key=key, IfMatch=tag)
        else:
            fs.pipe_file(path, contents, **({"mode": "create"} if tag is None else {"IfMatch": tag}))

    return _conditionally(location, request, must_exist=tag is not None)


def _conditionally(location: str, request: Callable[[AbstractFileSystem, str], object], must_exist: bool) -> bool:
    def is_met(fs: AbstractFileSystem, path: str) -> bool:
        try:
            request(fs, path)
        except OSError as error:
            is_lost_race = any(code in f"{error} {error.__cause__}" for code in LOST_RACE)
            if is_lost_race or isinstance(error, FileNotFoundError if must_exist else FileExistsError):
                return False
            raise
        return True

    with _bucket_named(location):
        return _call(location, "write", is_met)


@contextmanager
def atomic_file(location: str, replace: bool = True, is_private: bool = False) -> Iterator[IO[bytes]]:
    """A seekable file that appears at `location` only once it is whole.

    Without `replace`, S3 keeps a file that another writer has put there, and FileExistsError is raised.
    """
    if not is_remote(location):
        with disk.atomic_file(location, is_private) as file:
            yield file
        return
    with tempfile.NamedTemporaryFile() as staged:
        yield staged
        staged.flush()
        if replace or not has_conditional_writes(location):
            _upload(location, lambda fs, path: fs.put_file(staged.name, path))
        else:
            _create(location, staged.name)


def _create(location: str, source: str) -> None:
    def attempt() -> bool:
        if _conditionally(location, lambda fs, path: fs.put_file(source, path, mode="create"), must_exist=False):
            return True
        if not exists(location):
            raise ConnectionError("another request for it was under way")
        with opened(location) as found:  # ours, if only the reply was lost
            return filecmp.cmp(source, found.name, shallow=False)

    if not retried(attempt, f"Could not write {location}"):
        raise FileExistsError(location)


def _has_real_folders(fs: AbstractFileSystem) -> bool:
    """Such file systems can rename; object stores inherit a copy-and-delete."""
    from fsspec import AbstractFileSystem

    return not fs.async_impl and type(fs).mv is not AbstractFileSystem.mv


def _upload(location: str, put: Callable[[AbstractFileSystem, str], object]) -> None:
    def whole(fs: AbstractFileSystem, path: str) -> None:
        if not _has_real_folders(fs):
            put(fs, path)  # an object appears whole by itself
            return
        partial = beside(path, f"{uuid.uuid4().hex}.partial")
        fs.makedirs(posixpath.dirname(path), exist_ok=True)
        try:
            put(fs, partial)
            fs.mv(partial, path)
        except BaseException:
            with suppress(OSError):
                fs.rm_file(partial)
            raise

    with _bucket_named(location):
        _call(location, "write", whole)


@contextmanager
def _bucket_named(location: str) -> Iterator[None]:
    try:
        yield
    except ABSENT:
        raise StorageError(f"Could not write {location}: its bucket or folder does not exist. Check the URL.") from None


def remove(location: str) -> None:
    """A file, or a folder with all that it holds."""

    def removed(fs: AbstractFileSystem, path: str) -> None:
        if not is_remote(location):
            shutil.rmtree(path) if os.path.isdir(path) and not os.path.islink(path) else os.unlink(path)
            return
        entries = fs.find(path, withdirs=_has_real_folders(fs), detail=True)
        files = [name for name, info in entries.items() if info["type"] != "directory"]
        if fs.async_impl and len(files) > 1 and not any(map(glob.has_magic, files)):
            fs.rm(files)  # a thousand to a request
        else:
            for name in files:
                with suppress(*ABSENT):
                    fs.rm_file(name)
        for name in sorted(set(entries) - set(files), reverse=True):
            with suppress(OSError):  # another writer may have put something there since
                fs.rmdir(name)

    with suppress(*ABSENT):
        lookup(location, removed, "remove")


def remove_if_empty(folder: str) -> None:
    with suppress(OSError):
        fs, path = _connect(folder)
        if _has_real_folders(fs):
            fs.rmdir(path)
