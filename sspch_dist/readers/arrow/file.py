"""A Parquet or Arrow file that is read in place, a group of rows at a time.

A read that ends inside a group leaves its decoder open, so that the thread's next read goes on from there.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from sspch_dist.errors import SspchError
from sspch_dist.readers.arrow import vectors
from sspch_dist.readers.formats import damage_named
from sspch_dist.storage.files.pinned import PinnedFile

Batch: TypeAlias = Any  # it has a length, and can be sliced
OPEN_FOR_A_THREAD = 4  # two views, ids and labels
IDLE_SECONDS = 30  # a worker outlives the job, and should not keep its buffers


class ArrowFile:
    """Only what its footer says, so it is small enough to travel in a task."""

    pin: PinnedFile
    path: str  # as the user named it
    edges: np.ndarray  # the first row of each group, and the end. A group can only be decoded from its start
    column_rows: int  # how many rows of a column its reader may hold at once; 0 if it reads a group whole anyway
    saved_index: tuple[str, range] | None = None  # a column that pandas keeps in the metadata only
    first_column = ""
    is_copy = False  # a working copy of the user's file

    @property
    def n_rows(self) -> int:
        return int(self.edges[-1])

    def decoded(self, group: int, titles: Sequence[str], rows: int, is_peek: bool) -> Iterator[pa.RecordBatch]:
        """The group's batches, of `rows` at most. In a peek, only the first may be wanted."""
        raise NotImplementedError

    def batches(self, group: int, titles: Sequence[str], rows: int, is_peek: bool = False) -> Iterator[pa.RecordBatch]:
        """With the columns in this order, and without their wrappings."""
        first, stop = map(int, self.edges[group : group + 2])
        index_title, numbers = self.saved_index or (None, range(0))
        stored = [title for title in dict.fromkeys(titles) if title != index_title]
        with damage_named(self.path):
            for batch in self.decoded(group, stored or [self.first_column], rows, is_peek):
                columns = {title: vectors.stored(batch[title]) for title in stored}
                if index_title is not None and index_title in titles:
                    columns[index_title] = pa.array(numbers.start + numbers.step * np.arange(first, first + len(batch)))
                first += len(batch)
                if first > stop:
                    break
                yield pa.record_batch([columns[title] for title in titles], list(titles))
        if first != stop:
            raise SspchError(
                f"{self.path} is damaged: it has {first:,} rows where it should have {stop:,}. Save it again."
            )

    def place(self, row: int, title: str) -> str:
        return f"{self.path}: row {row} (counting from 0), column {title!r}"


class _Cursor:
    def __init__(self, batches: Iterator[Batch], group: int, first: int) -> None:
        self._batches, self.group, self.row = batches, group, first
        self._rest: Batch = ()

    def read(self, start: int, stop: int) -> Iterator[tuple[int, Batch]]:
        while self.row < stop:
            first, batch = self.row, self._rest if len(self._rest) else next(self._batches)
            self.row, self._rest = min(stop, first + len(batch)), batch[stop - first :]
            if self.row > max(start, first):
                yield max(start, first), batch[max(start - first, 0) : stop - first]


class _OpenCursors:
    def __init__(self) -> None:
        self._lock, self._used_at = threading.Lock(), 0.0
        self._of_threads: dict[int, dict[Hashable, _Cursor]] = {}

    def take(self, key: Hashable) -> _Cursor | None:
        with self._lock:
            return self._of_threads.get(threading.get_ident(), {}).pop(key, None)

    def put(self, key: Hashable, cursor: _Cursor) -> None:
        with self._lock:
            if not self._of_threads:
                threading.Thread(target=self._close_once_idle, name="sspch-cursors", daemon=True).start()
            own, self._used_at = self._of_threads.setdefault(threading.get_ident(), {}), time.monotonic()
            own[key] = cursor
            if len(own) > OPEN_FOR_A_THREAD:
                del own[next(iter(own))]

    def _close_once_idle(self) -> None:
        while True:
            time.sleep(IDLE_SECONDS)
            with self._lock:
                if time.monotonic() - self._used_at >= IDLE_SECONDS:
                    return self._of_threads.clear()


_open = _OpenCursors()


def between(
    key: Hashable, edges: np.ndarray, decode: Callable[[int], Iterator[Batch]], start: int, stop: int
) -> Iterator[tuple[int, Batch]]:
    """The batches of a range, each with its first row. `key` names the file and the columns that `decode` gives."""
    while start < stop:
        group = int(np.searchsorted(edges, start, "right")) - 1
        first, end = map(int, edges[group : group + 2])
        cursor = _open.take(key)
        if cursor is None or cursor.group != group or cursor.row > start:
            cursor = _Cursor(decode(group), group, first)
        yield from cursor.read(start, min(stop, end))
        start = min(stop, end)
        if start < end:
            _open.put(key, cursor)
