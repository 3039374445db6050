"""The two parts of a codes store: its arrays as they were written, and the changes since."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sspch_dist.core.ids import TEXT, Lookup
from sspch_dist.searching.held import BLOCK_CODES, CodeArray
from sspch_dist.storage.files.archive import reading, writing
from sspch_dist.storage.files.headers import Header, Snapshot
from sspch_dist.storage.files.requests import at_once
from sspch_dist.storage.rows.chunks import ChunkReader
from sspch_dist.storage.rows.spans import Span, split

TEXT_ID_BYTES, NUMBER_ID_BYTES = 48, 20  # in memory, with what finds them, but without an id's text
PACKED_FROM, CHUNKS_AT_ONCE = 2**21, 2  # fewer ids become strings in the time that Numba takes to load

FOLDER = "changes"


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
        codes, start = np.empty((self.count, self.n_bytes), np.uint8), 0
        for block, _ in self.blocks(0, self.n_rows):
            codes[start : start + len(block)] = block
            start += len(block)
        if self._ids is None and self._present is None:
            return CodeArray(codes, Lookup(None, self.count))
        if self._ids is not None and self._ids.has_packed_texts and self.count >= PACKED_FROM:
            return CodeArray(codes, self._packed_ids(self._ids, most_bytes))
        return CodeArray(codes, self._listed_ids(most_bytes))

    def _listed_ids(self, most_bytes: float) -> Lookup:
        ids, start, text_bytes = np.empty(self.count, np.int64 if self.numbered else TEXT), 0, 0
        for first, last in self.spans(0, self.n_rows, self.chunk_rows):
            rows = self._present_among(first, last)
            more = rows if self._ids is None else self._ids.read(first, last)[rows - first]
            text_bytes += 0 if self.numbered else len("".join(more.tolist()).encode())
            self._note_ids(text_bytes / max(1, start + len(more)), most_bytes)
            ids[start : start + len(more)] = more
            start += len(more)
        return Lookup(ids, self.count)

    def _packed_ids(self, reader: ChunkReader, most_bytes: float) -> Lookup:
        from sspch_dist.searching.packed_ids import PackedIds, PackedLookup

        def chunk(span: Span) -> PackedIds:
            return PackedIds.of_chunk(
                reader.packed_texts(span[0] // reader.chunk_rows), self._present_among(*span) - span[0]
            )

        lookup = PackedLookup(self.count)
        for ids in at_once(chunk, split(self.n_rows, reader.chunk_rows), CHUNKS_AT_ONCE):
            lookup.add(ids)
            self._note_ids(lookup.bytes_each, most_bytes)
        return lookup

    def _present_among(self, start: int, stop: int) -> np.ndarray:
        return (
            np.arange(start, stop) if self._present is None else start + np.flatnonzero(self._present.read(start, stop))
        )

    def _note_ids(self, text_bytes: float, most_bytes: float) -> None:
        self._text_bytes = text_bytes
        if self.bytes_in_memory > most_bytes:
            raise TooLarge


@dataclass(frozen=True)
class Change:
    """Whatever the store had under any of these ids is gone, and those that are not `removed` have these codes."""

    ids: np.ndarray  # text, distinct
    removed: np.ndarray  # a mask
    codes: np.ndarray  # a row for each id that is not removed
    name: str = ""  # of its file, once it has one

    @classmethod
    def adding(cls, ids: np.ndarray, codes: np.ndarray) -> Change:
        return cls(ids, np.zeros(len(ids), bool), codes)

    @classmethod
    def removing(cls, ids: np.ndarray, n_bytes: int) -> Change:
        return cls(ids, np.ones(len(ids), bool), np.empty((0, n_bytes), np.uint8))

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def lookup(self) -> Lookup:
        return Lookup(self.ids)

    @cached_property
    def part(self) -> CodeArray:
        return CodeArray(self.codes, Lookup(self.ids[~self.removed]) if self.removed.any() else self.lookup)

    def after(self, earlier: Change) -> Change:
        """One change that does what both do."""
        kept = ~self.lookup.contains(earlier.ids)
        return Change(
            np.concatenate([earlier.ids[kept], self.ids]),
            np.concatenate([earlier.removed[kept], self.removed]),
            np.concatenate([earlier.codes[kept[~earlier.removed]], self.codes]),
        )

    def save(self, folder: str) -> None:
        with writing(f"{folder}/{FOLDER}/{self.name}", "change") as (archive, header):
            header["ids"] = archive.put_text("ids", self.ids.tolist())
            header["arrays"] = archive.put_all("arrays", {"removed": self.removed, "codes": self.codes})

    @classmethod
    def load(cls, folder: str, name: str) -> Change:
        with reading(f"{folder}/{FOLDER}/{name}", "change", "Restore the store or rebuild it.") as (archive, header):
            return cls(np.array(archive.get_text(header["ids"]), TEXT), **archive.get_all(header["arrays"]), name=name)


def followed_by(log: Sequence[Change], change: Change) -> list[Change]:
    """Each is kept over twice the size of the next, so there are few, and an item is rewritten only a few times."""
    kept = list(log)
    while kept and len(kept[-1]) <= 2 * len(change):
        change = change.after(kept.pop())
    return [*kept, change]


def overridden(log: Sequence[Change], ids: np.ndarray) -> np.ndarray:
    """A mask of the ids that some change names."""
    mask = np.zeros(len(ids), bool)
    for change in log:
        mask |= change.lookup.contains(ids)
    return mask


def parts_of(log: Sequence[Change]) -> list[CodeArray]:
    """What each change adds, less what later ones take away."""
    parts: list[CodeArray] = []
    for change in log:
        parts = [*(part.without(change.ids) for part in parts), change.part]
    return parts
