"""zarr arrays that never pass off a lost or damaged chunk as data."""

from __future__ import annotations

import copy
import json
import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numcodecs import VLenUTF8, Zstd
from numpy.typing import DTypeLike
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.codecs import BytesCodec, Crc32cCodec, ShardingCodec, VLenUTF8Codec, ZstdCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, StorePath

from sspch_dist.errors import SspchError, StorageError
from sspch_dist.storage.files import disk, filesystem
from sspch_dist.storage.files.headers import Snapshot
from sspch_dist.storage.files.locations import absolute, is_remote
from sspch_dist.storage.files.requests import retried
from sspch_dist.storage.files.zarr_stores import MissingChunk, StrictStore, UrlStore, open_store

NOT_STORED = 2**64 - 1

VECTOR_CHUNK = 2**16
CHECKSUM_BYTES = 4


def first_missing(store_path: Any, metadata: Any, wanted: list[tuple[int, int]]) -> str | None:
    """The key of a shard that lacks a chunk within `wanted`, a range for each axis."""
    codec = (getattr(metadata, "codecs", None) or [None])[0]
    if not isinstance(codec, ShardingCodec):
        return None
    chunk = np.array(codec.chunk_shape)
    per_shard = np.array(metadata.shards) // chunk
    first, last = np.array(wanted)[:, 0] // chunk, -(-np.array(wanted)[:, 1] // chunk)
    for shard in product(*map(range, first // per_shard, -(-last // per_shard))):
        key, corner = metadata.encode_chunk_key(shard), np.array(shard) * per_shard
        offsets = _offsets(store_path / key, codec, tuple(per_shard.tolist()))
        inner = tuple(map(slice, np.maximum(first - corner, 0), last - corner))
        if offsets is None or (offsets[inner] == NOT_STORED).any():
            return str(key)
    return None


def _offsets(shard: Any, codec: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    size = 16 * math.prod(shape) + 4 * sum(isinstance(step, Crc32cCodec) for step in codec.index_codecs)
    at_end = getattr(codec.index_location, "value", codec.index_location) == "end"
    index = sync(
        shard.get(default_buffer_prototype(), SuffixByteRequest(size) if at_end else RangeByteRequest(0, size))
    )
    return None if index is None else np.frombuffer(index.to_bytes(), "<u8", 2 * math.prod(shape))[::2].reshape(shape)


def create_array(
    location: str, shape: tuple[int, ...], dtype: DTypeLike, chunk_rows: int, compress: bool = True
) -> Any:
    """Every chunk is written and checksummed. Floats and codes hardly compress, and read faster left alone."""
    return zarr.create_array(
        open_store(location, read_only=False),
        shape=shape,
        dtype=dtype,
        chunks=(max(chunk_rows, 1), *(max(size, 1) for size in shape[1:])),
        compressors=[ZstdCodec(level=1), Crc32cCodec()] if compress else [Crc32cCodec()],
        config={"write_empty_chunks": True},
    )


def write_rows(folder: str, start: int, arrays: Mapping[str, np.ndarray]) -> None:
    """Write whole chunks of some arrays, durably. Each has one writer, so a repeated write is the same."""
    written = [path for name, values in arrays.items() for path in _write_chunks(f"{folder}/{name}", start, values)]
    disk.sync_files(written, folder)


def _write_chunks(location: str, start: int, values: np.ndarray) -> list[str]:
    # Opened for writing, zarr would make the folder again if the job is over and has removed it.
    metadata: Any = zarr.open_array(open_store(location), mode="r", zarr_format=3).metadata
    path = StorePath(open_store(location, read_only=False))
    array = zarr.Array(zarr.AsyncArray(metadata, path, {"write_empty_chunks": True}))
    array[start : start + len(values)] = values
    numbers = range(start // array.chunks[0], -(-(start + len(values)) // array.chunks[0]))
    keys = [metadata.encode_chunk_key((number, *[0] * (array.ndim - 1))) for number in numbers]
    return [f"{location}/{key}" for key in keys]


def checksum(values: np.ndarray) -> int:
    return int(google_crc32c.value(np.ascontiguousarray(values).reshape(-1).view(np.uint8)))


def create_plain(location: str, shape: tuple[int, int], dtype: np.dtype, chunk_rows: int) -> None:
    """An uncompressed matrix, for `write_plain`."""
    create_array(location, shape, dtype, chunk_rows, compress=False)
    filesystem.make_folder(f"{location}/c")


def write_plain(location: str, number: int, chunk: np.ndarray) -> tuple[str, int]:
    """Returns the chunk's file and its checksum. On a disk, zarr would take four times as long."""
    chunk, folder = np.ascontiguousarray(chunk, chunk.dtype.newbyteorder("<")), f"{location}/c/{number}"
    if not is_remote(folder):
        Path(folder).mkdir(exist_ok=True)
    found = checksum(chunk)
    filesystem.put(f"{folder}/0", [chunk.reshape(-1).view(np.uint8).data, found.to_bytes(CHECKSUM_BYTES, "little")])
    return f"{folder}/0", found


class Appender:
    """Writes an array whose length is not known beforehand, a whole chunk at a time."""

    def __init__(
        self,
        location: str,
        dtype: DTypeLike,
        compress: bool = True,
        row_shape: tuple[int, ...] = (),
        chunk_rows: int = VECTOR_CHUNK,
    ) -> None:
        self._array = create_array(location, (0, *row_shape), dtype, chunk_rows, compress)
        self._chunk_rows = chunk_rows
        self._pending: list[np.ndarray] = []

    def add(self, values: np.ndarray) -> None:
        self._pending.append(values)
        n_chunks = sum(map(len, self._pending)) // self._chunk_rows
        if n_chunks:
            whole = n_chunks * self._chunk_rows
            joined = np.concatenate(self._pending)
            self._array.append(joined[:whole])
            self._pending = [joined[whole:]]

    def close(self) -> None:
        if sum(map(len, self._pending)):
            self._array.append(np.concatenate(self._pending))


def _trailer_of(body: bytes | np.ndarray) -> bytes:
    return checksum(np.frombuffer(body, np.uint8)).to_bytes(CHECKSUM_BYTES, "little")


class ChunkReader:
    """Reads row ranges of a zarr array. A failure names the array and the rows."""

    def __init__(self, array: Any, foreign: bool = False, fill_missing: bool = False) -> None:
        store, path = array.store_path.store, array.store_path.path
        self.location: str | None = None
        if isinstance(store, LocalStore):
            self.location = absolute(store.root / path)
            if type(store) is LocalStore:
                store = LocalStore(absolute(store.root), read_only=True)
        elif isinstance(store, UrlStore):
            self.location = f"{store.url}/{path}".rstrip("/")
        elif isinstance(store, FsspecStore):
            self.location = store.fs.unstrip_protocol(f"{store.path}/{path}").rstrip("/").removeprefix("file://")
        self.name = self.location or f"zarr array {array.name}"
        if "pickle" in json.dumps({**array.metadata.to_dict(), "attributes": None}, default=str).lower():
            raise SspchError(f"{self.name} holds pickled objects, which can run code. Save it as plain numbers.")
        self.store, self._path, self._metadata = store, path, array.metadata
        self.shape, self.dtype, self.chunk_rows = array.shape, array.dtype, array.chunks[0] if array.ndim else 1
        self._foreign, self._fill_missing, self._flipped = foreign, fill_missing, False
        self._snapshot: Snapshot | None = None
        ours_on_disk = not foreign and type(store) is LocalStore
        self._plain_files = ours_on_disk and [type(codec) for codec in array.metadata.codecs] == [
            BytesCodec,
            Crc32cCodec,
        ]

    @classmethod
    def open(cls, location: str) -> ChunkReader:
        """An array in one of our own stores."""
        try:
            return cls(zarr.open_array(open_store(location), mode="r", zarr_format=3))
        except SspchError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise SspchError(f"{location} is missing or damaged ({error}). Restore the store or rebuild it.") from None

    @classmethod
    def of(cls, snapshot: Snapshot, name: str) -> ChunkReader:
        """An array of a finished store. Reads fail once the store has other contents."""
        with snapshot.unchanged():
            reader = cls.open(f"{snapshot.folder}/{name}")
        reader._snapshot = snapshot
        return reader

    def flipped(self) -> ChunkReader:
        """A reader of the same matrix, transposed."""
        other = copy.copy(self)
        other._flipped, other.shape, other.chunk_rows = True, self.shape[::-1], self._array.chunks[1]
        return other

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_array"}

    @cached_property
    def _array(self) -> Any:
        store = self.store if self._fill_missing else StrictStore(self.store)
        return zarr.Array(zarr.AsyncArray(self._metadata, StorePath(store, self._path)))

    def _unchanged(self) -> AbstractContextManager[None]:
        return nullcontext() if self._snapshot is None else self._snapshot.unchanged()

    def read(self, start: int, stop: int) -> np.ndarray:
        with self._unchanged():
            return self._read(start, stop)

    def _read(self, start: int, stop: int) -> np.ndarray:
        try:
            return self._range(start, stop)
        except (MemoryError, StorageError):
            raise
        except Exception:  # each codec has its own exception; reading chunk by chunk finds which one is at fault
            firsts = range(start - start % self.chunk_rows, stop, self.chunk_rows)
            return np.concatenate([self._read_chunk(first) for first in firsts])[start - firsts[0] : stop - firsts[0]]

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Scattered rows, reading each chunk that holds some once."""
        taken = np.empty((len(rows), *self.shape[1:]), self.dtype)
        order = np.argsort(rows, kind="stable")
        chunks, firsts = np.unique(rows[order] // self.chunk_rows, return_index=True)
        with self._unchanged():
            for chunk, wanted in zip(chunks, np.split(order, firsts[1:]), strict=False):
                taken[wanted] = self._read_chunk(int(chunk) * self.chunk_rows)[rows[wanted] % self.chunk_rows]
        return taken

    def _range(self, start: int, stop: int) -> np.ndarray:
        rows = self._from_plain_files(start, stop) if self._plain_files and start < stop else None
        if rows is not None:
            return rows
        shard = self._incomplete_shard(start, stop) if self._foreign and not self._fill_missing else None
        if shard:
            raise MissingChunk(f"from the shard {shard}")
        return np.ascontiguousarray(self._array[:, start:stop].T) if self._flipped else self._array[start:stop]

    def lacks_chunks(self) -> bool:
        whole = zarr.Array(zarr.AsyncArray(self._metadata, StorePath(self.store, self._path)))
        if whole.shards is None:
            return whole.nchunks_initialized < whole.nchunks
        return self._incomplete_shard(0, self.shape[0]) is not None

    def _incomplete_shard(self, start: int, stop: int) -> str | None:
        wanted = [(start, stop), *((0, size) for size in self.shape[1:])]
        wanted = wanted[::-1] if self._flipped else wanted
        return first_missing(StorePath(self.store, self._path), self._metadata, wanted) if start < stop else None

    def _from_plain_files(self, start: int, stop: int) -> np.ndarray | None:
        """Our uncompressed local chunks, read straight into place: zarr's copies take three times as long.

        None if anything is amiss, which leaves the diagnosis to zarr.
        """
        numbers = range(start // self.chunk_rows, -(-stop // self.chunk_rows))
        chunks = np.empty((len(numbers), self.chunk_rows, *self.shape[1:]), self.dtype)
        try:
            for number, chunk in zip(numbers, chunks, strict=True):
                with open(f"{self.location}/c/{number}{'/0' * (chunk.ndim - 1)}", "rb", buffering=0) as file:
                    raw = chunk.reshape(-1).view(np.uint8)
                    is_whole = file.readinto(raw) == chunk.nbytes
                    expected = _trailer_of(raw)
                    if not is_whole or file.read(CHECKSUM_BYTES + 1) != expected:  # nothing may follow it
                        return None
        except OSError:
            return None
        return chunks.reshape(-1, *self.shape[1:])[start % self.chunk_rows :][: stop - start]

    @property
    def has_packed_texts(self) -> bool:
        return not self._foreign and list(map(type, self._metadata.codecs)) == [VLenUTF8Codec, ZstdCodec, Crc32cCodec]

    def packed_texts(self, number: int) -> bytes:
        """A chunk of text before it is cut into strings."""
        with self._unchanged():
            stored = filesystem.read_if_any(f"{self.location}/c/{number}") or b""
            body, expected = stored[:-CHECKSUM_BYTES], stored[-CHECKSUM_BYTES:]
            if _trailer_of(body) == expected:
                return bytes(Zstd().decode(body))
            texts = self._read_chunk(number * self.chunk_rows)  # which retries, or says what is wrong
            return bytes(VLenUTF8().encode(texts.astype(object)))

    def _read_chunk(self, first: int) -> np.ndarray:
        last = min(first + self.chunk_rows, self.shape[0])
        where = f"{self.name}: the chunk for rows {first} to {last - 1}"
        # Our stores are known by their fingerprints, so a job can go on once its chunk is restored.
        failure = SspchError if self._foreign else StorageError
        try:
            return retried(lambda: self._range(first, last), f"{where} could not be read")
        except (MemoryError, StorageError):
            raise
        except Exception as error:
            cause = _first_cause(error)
        if isinstance(cause, StorageError):
            raise cause
        if not isinstance(cause, MissingChunk):
            reason = "its checksum does not match" if "checksum" in str(cause) else str(cause)
            raise failure(f"{where} is damaged ({reason}). Restore it or rebuild the store.")
        remedy = "Restore it or rebuild the store."
        if self._foreign:
            remedy = (
                f"zarr leaves out chunks that hold only {self._metadata.fill_value}; if that is what it means "
                'here, pass --missing-chunks fill (missing_chunks="fill" to Dataset). If not, restore it.'
            )
        raise failure(f"{where} is missing ({cause}). {remedy}")


def _first_cause(error: BaseException) -> BaseException:
    """zarr gathers the failures of a shard's reads into groups."""
    return _first_cause(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error
