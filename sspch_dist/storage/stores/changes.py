"""A change to a codes store: items added, replaced or removed, by id. It is written without reading the store."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sspch_dist.core.ids import TEXT, Lookup
from sspch_dist.core.ranking.held import CodeArray
from sspch_dist.storage.files.archive import reading, writing

FOLDER = "changes"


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
