"""Items' ids in memory: whole numbers where they are row numbers, and otherwise text."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from sspch_dist.errors import SspchError
from sspch_dist.typing import Ids

TEXT = np.dtypes.StringDType()
NO_ROWS = np.empty(0, np.int64)
LONGEST_NUMBER = 18  # digits that int64 always holds
BATCH = 2**16


def as_text(ids: Ids, what: str = "ids") -> np.ndarray:
    """From one id, or any collection of them. 7, 7.0 and "7" are one id."""
    if isinstance(ids, np.ndarray) and ids.dtype.kind in "iu":
        return ids.astype(TEXT).ravel()
    listed: Iterable[object] = [ids]
    if isinstance(ids, np.ndarray):
        refuse_rounded(ids, what)
        listed = ids.ravel().tolist()
    elif isinstance(ids, Iterable) and not isinstance(ids, str | bytes):
        listed = list(ids)
    if not isinstance(ids, np.ndarray) or ids.dtype == object:
        refuse_rounded(np.array([name for name in listed if isinstance(name, float | np.floating)]), what)
    try:
        return np.array([composed(name) if isinstance(name, str) else _spelt(name, what) for name in listed], TEXT)
    except UnicodeError:
        raise SspchError(f"{what} has an id that is not valid Unicode. Mend or rename it.") from None


def refuse_rounded(ids: np.ndarray, subject: str) -> None:
    if ids.dtype.kind == "f" and (np.abs(ids) >= 2 ** (np.finfo(ids.dtype).nmant + 1)).any():
        raise SspchError(
            f"{subject} holds ids as {ids.dtype} numbers, too long for that type, so they may have lost digits and "
            "name no real item. Read them again from their source, as text or as int64."
        )


def _spelt(name: object, what: str) -> str:
    if name is None or isinstance(name, bool | np.bool_ | list | tuple | np.ndarray) or name != name:
        raise SspchError(f"{what} has {name!r}, which is no id. Give a flat list of names or whole numbers.")
    if isinstance(name, bytes):
        return composed(name.decode())
    return str(int(name)) if isinstance(name, float | np.floating) and name % 1 == 0 else str(name)


def composed(name: str) -> str:
    """macOS writes the accents of file names one way, and spreadsheets the other."""
    return name if name.isascii() else unicodedata.normalize("NFC", name)


def as_numbers(ids: np.ndarray) -> np.ndarray:
    """Each id's value, or -1 unless it is a whole number as Python prints one."""
    if ids.dtype.kind == "i":
        return ids
    numbers = np.full(len(ids), -1)
    digits = np.flatnonzero(np.strings.isdecimal(ids) & (np.strings.str_len(ids) <= LONGEST_NUMBER))
    values = np.array(list(map(int, ids[digits].tolist())), np.int64)
    numbers[digits] = np.where(values.astype(TEXT) == ids[digits], values, -1)
    return numbers


def _hashes(ids: np.ndarray) -> np.ndarray:
    """Python's own, which differ between processes, so they are never stored or sent."""
    parts = (_all_composed(ids[start : start + BATCH].tolist()) for start in range(0, len(ids), BATCH))
    return np.concatenate([NO_ROWS, *(np.fromiter(map(hash, part), np.int64, len(part)) for part in parts)])


def _all_composed(names: list[str]) -> list[str]:
    return names if "".join(names).isascii() else list(map(composed, names))


class Lookup:
    """Finds ids in a list of distinct ones. Without a list, each of `count` items has its position for its id.

    Accents may be composed or not, as a store may hold either.
    """

    def __init__(self, ids: Any, count: int = 0) -> None:
        self.ids, self._count = ids, count

    def __reduce__(self) -> tuple[object, ...]:
        return Lookup, (self.ids, self._count)

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """Sorted keys, and the position of each."""
        if self.ids is None:
            return NO_ROWS, NO_ROWS
        keys = self.keys_of(self.ids)
        order = np.argsort(keys)
        return keys[order], order.astype(np.int32 if len(order) < 2**31 else np.int64)

    def keys_of(self, ids: np.ndarray) -> np.ndarray:
        return ids if ids.dtype.kind == "i" else _hashes(ids)

    def positions(self, wanted: np.ndarray) -> np.ndarray:
        """Of each wanted id, or -1."""
        if self.ids is None:
            numbers = as_numbers(wanted)
            return np.where(numbers < self._count, numbers, -1)
        wanted = as_numbers(wanted) if self.ids.dtype.kind == "i" else wanted.astype(TEXT, copy=False)
        keys, (known, order) = self.keys_of(wanted), self.table
        found, pending = np.full(len(wanted), -1), np.argsort(keys)
        places = np.searchsorted(known, keys[pending])
        while len(pending):  # more than once only where two ids have one hash
            inside = places < len(known)
            pending, places = pending[inside], places[inside]
            alike = known[places] == keys[pending]
            pending, places = pending[alike], places[alike]
            same = self.ids[order[places]] == wanted[pending]
            for i in np.flatnonzero(~same):
                same[i] = composed(self.ids[order[places[i]]]) == composed(wanted[pending[i]])
            found[pending[same]] = order[places[same]]
            pending, places = pending[~same], places[~same] + 1
        return found

    def contains(self, wanted: np.ndarray) -> np.ndarray:
        return self.positions(wanted) >= 0

    def at(self, positions: Any) -> np.ndarray:
        return positions if self.ids is None else self.ids[positions]
