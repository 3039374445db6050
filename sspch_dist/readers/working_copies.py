"""Working copies of what can only be read from front to back, so that it can then be read in any range."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from itertools import chain, islice

import numpy as np

from sspch_dist.core.blocks import Matrix
from sspch_dist.core.ids import TEXT, as_numbers, composed
from sspch_dist.readers.arrays.flat import FlatFile
from sspch_dist.readers.options import FEW_FILES, ReadOptions
from sspch_dist.readers.table import NoRows
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK, Appender
from sspch_dist.storage.rows.sources import MemorySource, Shards, Source
from sspch_dist.storage.rows.spans import split
from sspch_dist.storage.rows.stored import StoredVector, batches_of

BATCH_CELLS, HELD_ROWS = 2**18, 2**18
GAP_REMEDY = "is empty, NaN or infinite. Fill it in, or empty the whole row to mark this view as absent."


class RowCopy:
    """Takes dense rows, a batch at a time."""

    def __init__(self, origin: str, options: ReadOptions) -> None:
        self._origin, self._path, self.n_rows = origin, options.scratch(), 0
        self._last: np.ndarray | None = None

    def add(self, values: np.ndarray) -> None:
        with open(self._path, "ab") as file:
            file.write(np.ascontiguousarray(values).data)
        self.n_rows, self._last = self.n_rows + len(values), values[:0].copy()

    def close(self) -> FlatFile:
        if self._last is None:
            raise NoRows(f"{self._origin} has no rows. Check that the file was saved whole.")
        source = FlatFile(self._path, self._origin, (self.n_rows, *self._last.shape[1:]), self._last.dtype)
        source.origins = (self._origin,)
        return source


def kept_numbers(batches: Iterable[np.ndarray], scratch: str, row_shape: tuple[int, ...] = ()) -> Source:
    """In memory if they are few, and otherwise in a working copy at `scratch`."""
    held, writer, digest = [np.empty((0, *row_shape), np.int64)], None, hashlib.sha256()
    for batch in batches:
        digest.update(batch.tobytes())
        held.append(batch)
        if writer or sum(map(len, held)) > HELD_ROWS:
            writer = writer or Appender(scratch, np.int64, row_shape=row_shape)
            writer.add(np.concatenate(held))
            del held[1:]
    numbers: Source = MemorySource(np.concatenate(held), "numbers")
    if writer:
        writer.close()
        numbers = StoredVector.of_scratch(scratch)
        numbers.paths = (scratch,)
    numbers.digest = digest.hexdigest()
    return numbers


class Absent(Source):
    """A part of a table whose every row lacks the view, so that only the other parts know its width."""

    dtype = np.dtype(np.float32)

    def __init__(self, name: str, n_rows: int, width: int = 0) -> None:
        self.name, self.shape, self.origins = name, (n_rows, width), (name,)

    def matrix(self, start: int, stop: int) -> Matrix:
        return np.full((stop - start, self.width), np.nan, self.dtype)


class Counting(Source):
    """Ids that count up by one, as a default index does. They need no working copy."""

    dtype = TEXT

    def __init__(self, origins: Sequence[str], first: int, count: int) -> None:
        self.name, self.origins, self.first, self.shape = origins[0], tuple(origins), first, (count,)

    def matrix(self, start: int, stop: int) -> np.ndarray:
        return np.arange(self.first + start, self.first + stop).astype(TEXT)


class Texts:
    """A working copy of any strings."""

    def __init__(self, options: ReadOptions, chunk_rows: int = 4096) -> None:
        self._path = options.scratch()
        self._writer = Appender(self._path, str, chunk_rows=chunk_rows)

    def add(self, texts: Sequence[str] | np.ndarray) -> None:
        self._writer.add(np.asarray(texts, TEXT))

    def close(self) -> Source:
        self._writer.close()
        return StoredVector.of_scratch(self._path)


class IdCopy:
    def __init__(self, origins: Sequence[str], options: ReadOptions) -> None:
        self._origins, self._options = origins, options
        self._counting: Counting | None = None
        self._writer: Texts | None = None

    def add(self, names: Sequence[str]) -> None:
        if not names or (self._writer is None and self._counts_on(names)):
            return
        if self._writer is None:
            self._writer = Texts(self._options, VECTOR_CHUNK)
            for counted in batches_of(self._counting) if self._counting else ():
                self._writer.add(counted)
        self._writer.add(list(map(composed, names)))

    def _counts_on(self, names: Sequence[str]) -> bool:
        if not (names[0].isascii() and names[0].isdecimal() and len(names[0]) < 18):
            return False
        first, count = (self._counting.first, self._counting.shape[0]) if self._counting else (int(names[0]), 0)
        if list(names) != list(map(str, range(first + count, first + count + len(names)))):
            return False
        self._counting = Counting(self._origins, first, count + len(names))
        return True

    def close(self) -> Source:
        if self._writer is None:
            return self._counting or Counting(self._origins, 0, 0)
        source = self._writer.close()
        source.name, source.origins = self._origins[0], tuple(self._origins)
        return source


def copy_ids(ids: Iterable[str], origins: Sequence[str], options: ReadOptions) -> Source:
    id_copy, remaining = IdCopy(origins, options), iter(ids)
    while batch := list(islice(remaining, VECTOR_CHUNK)):
        id_copy.add(batch)
    return id_copy.close()


def joined(sources: Sequence[Source], name: str) -> Source:
    return sources[0] if len(sources) == 1 else Shards(sources, name)


def _as_counting(_shared: None, shards: Sequence[Source]) -> list[Source]:
    """Each, or what stands for it if it counts up by one."""
    found = []
    for ids in shards:
        first = as_numbers(ids.matrix(0, 1))[0] if ids.key else -1
        counting = Counting(ids.origins, int(first), ids.shape[0])
        counting.pins = ids.pins
        counts = first >= 0 and all(map(np.array_equal, batches_of(ids), batches_of(counting)))
        found.append(counting if counts else ids)
    return found


def joined_ids(parts: Sequence[Source], name: str, saved_index: bool, options: ReadOptions) -> Source:
    """In shards, a default index starts again in each, or counts on."""
    if saved_index and any(part.key for part in parts):
        work = [parts[start:stop] for start, stop in split(len(parts), FEW_FILES)]
        read = options.runner_for_texts(joined(parts, name)).map("read the index", _as_counting, None, work)
        parts = list(chain.from_iterable(read))
    counting = [part for part in parts if isinstance(part, Counting)]
    if saved_index and len(counting) == len(parts) and len({part.first for part in counting}) == 1:
        return Counting(counting[0].origins, counting[0].first, sum(part.shape[0] for part in parts))
    ends = [part.first + part.shape[0] for part in counting]
    if len(counting) == len(parts) and ends[:-1] == [part.first for part in counting[1:]]:
        origins = [origin for part in parts for origin in part.origins]
        return Counting(origins, counting[0].first, ends[-1] - counting[0].first)
    return joined(parts, name)


def first_gap(values: np.ndarray) -> tuple[int, int] | None:
    """The row and column of the first value that is not finite, outside rows that are all NaN."""
    bad = ~np.isfinite(values)
    bad[np.isnan(values).all(axis=1)] = False
    return divmod(int(bad.argmax()), values.shape[1]) if bad.any() else None
