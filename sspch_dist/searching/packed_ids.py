"""Millions of text ids in the form in which zarr stores them. To make a string of each would take seconds.

That form is a count, and then each id's length and its UTF-8 bytes. The numbers have four bytes, lowest first.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit
from numcodecs import VLenUTF8

from sspch_dist.core.compiling import compiled
from sspch_dist.core.ids import TEXT, Lookup, composed
from sspch_dist.searching.popcount import Integer

NUMBER_BYTES = 4


@njit(inline="always")
def _number_at(packed: np.ndarray, place: int) -> Integer:
    number = np.int64(0)
    for i in range(NUMBER_BYTES):
        number |= np.int64(packed[place + i]) << 8 * i
    return number


@compiled
def _walk(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each id begins, its FNV-1a hash, and whether it has other characters than ASCII's."""
    count, place = _number_at(packed, 0), NUMBER_BYTES
    starts, keys, is_foreign = np.empty(count, np.int64), np.empty(count, np.uint32), np.empty(count, np.bool_)
    for i in range(count):
        starts[i], end = place, min(place + NUMBER_BYTES + _number_at(packed, place), len(packed))
        key, bits = np.uint32(2166136261), np.uint8(0)
        for at in range(np.uint64(place + NUMBER_BYTES), np.uint64(end)):
            key, bits = np.uint32((key ^ packed[at]) * np.uint32(16777619)), np.uint8(bits | packed[at])
        keys[i], is_foreign[i], place = key, bits > 127, end
    return starts, keys, is_foreign


@compiled
def _repacked(packed: np.ndarray, starts: np.ndarray) -> np.ndarray:
    size = NUMBER_BYTES
    for start in starts:
        size += NUMBER_BYTES + _number_at(packed, start)
    found, place = np.empty(size, np.uint8), NUMBER_BYTES
    for i in range(NUMBER_BYTES):
        found[i] = len(starts) >> 8 * i & 255
    for start in starts:
        for at in range(start, start + NUMBER_BYTES + _number_at(packed, start)):
            found[place] = packed[at]
            place += 1
    return found


def _read_only(packed: bytes | bytearray) -> np.ndarray:
    return np.frombuffer(memoryview(packed).toreadonly(), np.uint8)  # one array type, so one compilation


def _keys_of(ids: np.ndarray) -> np.ndarray:
    names = np.array(list(map(composed, ids.tolist())), object)
    return _walk(_read_only(VLenUTF8().encode(names)))[1]


@dataclass(frozen=True)
class PackedIds:
    """It can be indexed as an array of them would be."""

    packed: bytes | bytearray
    starts: np.ndarray
    keys: np.ndarray  # which do not tell composed accents from others

    @classmethod
    def of_chunk(cls, packed: bytes, wanted: np.ndarray) -> PackedIds:
        starts, keys, is_foreign = (column[wanted] for column in _walk(_read_only(packed)))
        ids = cls(packed, starts, keys)
        keys[is_foreign] = _keys_of(ids[is_foreign])
        return ids

    @property
    def dtype(self) -> np.dtype:
        return TEXT

    def __getitem__(self, positions: np.ndarray) -> np.ndarray:
        starts = self.starts[positions]
        names = VLenUTF8().decode(_repacked(_read_only(self.packed), starts.ravel()))
        return names.astype(TEXT).reshape(starts.shape)[()]


class PackedLookup(Lookup):
    def __init__(self, count: int) -> None:
        """Its ids are then added, a chunk at a time."""
        self.ids = PackedIds(bytearray(), np.empty(count, np.int64), np.empty(count, np.uint32))
        self._count = 0

    def __reduce__(self) -> tuple[object, ...]:
        return Lookup, (self.ids[np.arange(self._count)], self._count)

    def add(self, chunk: PackedIds) -> None:
        own = slice(self._count, self._count + len(chunk.starts))
        self.ids.starts[own], self.ids.keys[own] = chunk.starts + len(self.ids.packed), chunk.keys
        self.ids.packed.extend(chunk.packed)
        self._count = own.stop

    @property
    def bytes_each(self) -> float:
        """Of the ids so far, without their lengths."""
        return len(self.ids.packed) / self._count - NUMBER_BYTES if self._count else 0

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """Words sort several times as fast as they are ranked."""
        words = np.empty(self._count, "<u8")
        positions, keys = words.view("<u4").reshape(-1, 2).T
        positions[:], keys[:] = np.arange(self._count, dtype=np.uint32), self.ids.keys
        words.sort()
        return keys.copy(), positions.copy()

    def keys_of(self, ids: np.ndarray) -> np.ndarray:
        return _keys_of(ids)
