"""Users' files that are read in place. Every read checks that the file is still the one that the job began with."""

from __future__ import annotations

import io
import os
import posixpath
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from sspch_dist.errors import SspchError
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.locations import is_remote
from sspch_dist.storage.files.requests import ABSENT, at_once, retried
from sspch_dist.typing import JsonObject

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

Range = tuple[int, int]  # of bytes
SMALL_GAP = 2**16  # between two ranges; it costs less to fetch than a request does
WORTH_A_LISTING = 64  # files of one folder
RANGE_BYTES = 2**20


class Changed(SspchError):
    """A file is no longer the one that the job began with."""


@dataclass(frozen=True)
class PinnedFile:
    path: str
    size: int
    version: str

    @classmethod
    def of(cls, path: str) -> PinnedFile:
        if is_remote(path):
            return cls._described(path, filesystem.lookup(path, lambda fs, name: fs.info(name)))
        return cls._on_disk(path, retried(lambda: os.stat(path), f"Could not read {path}"))

    @classmethod
    def with_end(cls, path: str, count: int) -> tuple[PinnedFile, memoryview]:
        """Also the first `count` bytes or, if that is negative, the last. On S3 this is one request."""
        if path.startswith(filesystem.S3_URLS):
            found = _from_s3(path, f"bytes=0-{count - 1}" if count > 0 else f"bytes={count}")
            if found is not None:
                return found
        file = cls.of(path)
        start, stop = (0, min(count, file.size)) if count > 0 else (max(0, file.size + count), file.size)
        return file, file.read(start, stop)

    @classmethod
    def _on_disk(cls, path: str, status: os.stat_result) -> PinnedFile:
        return cls(path, status.st_size, str(status.st_mtime_ns))

    @classmethod
    def _described(cls, path: str, info: JsonObject) -> PinnedFile:
        marks = (info.get(key) for key in ("ETag", "etag", "mtime", "created"))
        return cls(path, info["size"], str(next(filter(None, marks), "")).strip('"'))

    def read(self, start: int, stop: int) -> memoryview:
        return self.read_ranges([(start, stop)])

    def read_ranges(self, ranges: Sequence[Range]) -> memoryview:
        """End to end."""
        ranges = [(start, stop) for start, stop in ranges if start < stop]
        try:
            if not is_remote(self.path):
                return retried(lambda: self._from_disk(ranges), f"Could not read {self.path}")
            if len(ranges) == 1:
                return self._from_afar(ranges[0])
            return memoryview(b"".join(at_once(self._from_afar, ranges)))
        except (FileNotFoundError, NotADirectoryError):
            raise self.changed("was removed") from None

    def _from_disk(self, ranges: Sequence[Range]) -> memoryview:
        found, filled = np.empty(sum(stop - start for start, stop in ranges), np.uint8).data, 0
        with open(self.path, "rb") as file:
            for start, stop in ranges:
                file.seek(start)
                filled += file.readinto(found[filled : filled + stop - start])
            if self._on_disk(self.path, os.fstat(file.fileno())) != self or filled != len(found):
                raise self.changed()
        return found

    def _from_afar(self, part: Range) -> memoryview:
        start, stop = part
        if self.path.startswith(filesystem.S3_URLS):
            now, found = _from_s3(self.path, f"bytes={start}-{stop - 1}") or (None, memoryview(b""))
        else:
            found, now = memoryview(filesystem.read(self.path, start, stop)), self.of(self.path)
        if now != self or len(found) != stop - start:
            raise self.changed()
        return found

    def changed(self, how: str = "changed") -> Changed:
        return Changed(f"{self.path} {how} while it was being read. Run the command again once nothing writes to it.")


def _from_s3(path: str, wanted: str) -> tuple[PinnedFile, memoryview] | None:
    """s3fs's own reads do not say which version they got. None if the object ends before the range begins."""
    from fsspec.asyn import sync

    def request(fs: AbstractFileSystem, name: str) -> tuple[PinnedFile, memoryview] | None:
        bucket, key, _ = fs.split_path(name)
        try:
            reply = fs.call_s3("get_object", Bucket=bucket, Key=key, Range=wanted, **fs.req_kw)
        except OSError as error:
            if "InvalidRange" in f"{error} {error.__cause__}":
                return None
            raise
        size = int(reply.get("ContentRange", f"/{reply['ContentLength']}").rpartition("/")[2])
        return PinnedFile(path, size, reply["ETag"].strip('"')), memoryview(sync(fs.loop, _body, reply["Body"]))

    return filesystem.lookup(path, request)


async def _body(stream: Any) -> bytes:
    try:
        return await stream.read()
    finally:
        stream.close()


def check_unchanged(files: Iterable[PinnedFile]) -> None:
    """Before a job publishes: a file may have changed after its last read."""
    by_folder = defaultdict(list)
    for file in dict.fromkeys(files):
        by_folder[posixpath.dirname(file.path)].append(file)
    doubtful = []
    for folder, members in by_folder.items():
        is_listed = folder.startswith(filesystem.S3_URLS) and len(members) >= WORTH_A_LISTING
        listed = _listed(folder) if is_listed else set()
        doubtful += [file for file in members if file not in listed]
    for _ in at_once(_check, doubtful):
        pass


def _listed(folder: str) -> set[PinnedFile]:
    listing = filesystem.lookup(folder, lambda fs, name: fs.ls(name, detail=True))
    return {PinnedFile._described(f"{folder}/{posixpath.basename(info['name'])}", info) for info in listing}


def _check(file: PinnedFile) -> None:
    try:
        if PinnedFile.of(file.path) != file:
            raise file.changed()
    except ABSENT:
        raise file.changed("was removed") from None


class PinnedReader(io.RawIOBase):
    """The file as a library wants it. `tail` is its last bytes, if they are at hand."""

    def __init__(self, file: PinnedFile, tail: memoryview | None = None) -> None:
        self._file, self._position = file, 0
        self._held = [] if tail is None else [(file.size - len(tail), tail)]
        self._failure: SspchError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._file.size)[whence])
        return self._position

    def fetch(self, ranges: Iterable[Range]) -> None:
        """Read ahead, in as few requests as will do."""
        merged: list[Range] = []
        for start, stop in sorted(ranges):
            if merged and start <= merged[-1][1] + SMALL_GAP:
                start = merged.pop()[0]
            merged.append((start, stop))
        self._held += [(start, self.part(start, stop)) for start, stop in merged]

    def part(self, start: int, stop: int) -> memoryview:
        """As much of the range as the file has."""
        start, stop = max(start, 0), min(stop, self._file.size)
        for first, held in self._held:
            if first <= start and stop <= first + len(held):
                return held[start - first : stop - first]
        try:
            return self._file.read(start, stop)
        except SspchError as error:
            self._failure = error
            raise

    def read(self, size: int | None = -1, /) -> Any:
        found = self.part(self._position, self._file.size if size is None or size < 0 else self._position + size)
        self._position += len(found)
        return found

    def readall(self) -> bytes:
        return bytes(self.read())

    def readinto(self, buffer: Any) -> int:
        found = self.read(len(buffer))
        buffer[: len(found)] = found
        return len(found)

    @contextmanager
    def own_failures(self) -> Iterator[None]:
        """A library may pass a failed read off as a damaged file."""
        try:
            yield
        except Exception:
            if self._failure is not None:
                raise self._failure from None
            raise


def opened_in_ranges(path: str) -> IO[bytes]:
    """Only what is read is fetched."""
    return io.BufferedReader(PinnedReader(PinnedFile.of(path)), RANGE_BYTES)
