"""The arrays of a codes store, without the changes that were made since."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sspch_dist.core.ids import TEXT, Lookup
from sspch_dist.core.ranking.held import BLOCK_CODES, CodeArray
from sspch_dist.storage.files.headers import Header, Snapshot
from sspch_dist.storage.rows.chunks import ChunkReader

TEXT_ID_BYTES, NUMBER_ID_BYTES = 48, 20  # in memory, with what finds them, but without an id's text


class TooLarge(Exception):
    """The codes and their ids would take more memory than was allowed."""


class Base:
    """The arrays as they were written, before any change. It is small enough to travel in a task."""

    def __init__(self, header: Header, snapshot: Snapshot) -> None:
        self.snapshot, self.n_rows, self.count = snapshot, header["rows"], header["codes"]
        self.codes = ChunkReader.of(snapshot, "codes")
        self._present = ChunkReader.of(snapshot, "present") if self.count < self.n_rows else None
        self._ids = ChunkReader.of(snapshot, "ids") if header["ids"] else None
        self.chunk_rows, self.n_bytes = self.codes.chunk_rows, self.codes.shape[1]
        self.numbered = self._ids is None or self._ids.dtype.kind == "i"
        self.has_row_numbers = self._ids is None
        self._text_bytes = 0.0  # of a usual id, as far as `loaded` has seen

    def spans(self, start: int, stop: int, rows: int = BLOCK_CODES) -> Iterator[tuple[int, int]]:
        step = self.chunk_rows * max(1, rows // self.chunk_rows)
        return ((first, min(first + step, stop)) for first in range(start, stop, step))

    def blocks(self, start: int, stop: int) -> Iterator[tuple[np.ndarray, np.ndarray | int]]:
        """The present codes, with their rows or the first."""
        for first, last in self.spans(start, stop):
            codes = self.codes.read(first, last)
            if self._present is None:
                yield codes, first
            else:
                present = self._present.read(first, last)
                yield np.compress(present, codes, axis=0), first + np.flatnonzero(present)

    def items(self, start: int, stop: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The present codes, with their ids."""
        return ((codes, ids) for codes, _, ids in self.numbered_items(start, stop))

    def numbered_items(self, start: int, stop: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The present codes, with their rows and their ids."""
        for first, last in self.spans(start, stop, BLOCK_CODES // 4):
            present = slice(None) if self._present is None else self._present.read(first, last)
            rows = np.arange(first, last)[present]
            ids = rows if self._ids is None else self._ids.read(first, last)[present]
            yield self.codes.read(first, last)[present], rows, ids

    def ids_at(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._ids is None else self._ids.take(rows.ravel()).reshape(rows.shape)

    def items_at(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = rows if self._present is None else rows[self._present.take(rows)]
        return self.codes.take(rows), self.ids_at(rows)

    @property
    def item_bytes(self) -> int:
        """In memory."""
        needs_ids = self._ids is not None or self._present is not None
        return int(self.n_bytes + needs_ids * (NUMBER_ID_BYTES if self.numbered else TEXT_ID_BYTES))

    @property
    def bytes_in_memory(self) -> int:
        return int(self.count * (self.item_bytes + self._text_bytes))

    def loaded(self, most_bytes: float = np.inf) -> CodeArray:
        needs_ids = self._ids is not None or self._present is not None
        codes = np.empty((self.count, self.n_bytes), np.uint8)
        ids, start = np.empty(self.count * needs_ids, np.int64 if self.numbered else TEXT), 0
        text_bytes, step = 0, BLOCK_CODES if self.numbered else self.chunk_rows
        for more_codes, more_ids in (part for span in self.spans(0, self.n_rows, step) for part in self.items(*span)):
            if not self.numbered:
                text_bytes += len("".join(more_ids.tolist()).encode())
                self._text_bytes = text_bytes / max(1, start + len(more_ids))
            if self.bytes_in_memory > most_bytes:
                raise TooLarge
            codes[start : start + len(more_codes)] = more_codes
            if needs_ids:
                ids[start : start + len(more_ids)] = more_ids
            start += len(more_codes)
        return CodeArray(codes, Lookup(ids if needs_ids else None, self.count))
