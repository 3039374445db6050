"""What a frame calls its rows: a column of ids, or its index."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sspch_dist.core.ids import TEXT, composed
from sspch_dist.readers import roles
from sspch_dist.readers.frames.kinds import Frame, is_pandas
from sspch_dist.readers.frames.table import FrameTable, selected
from sspch_dist.readers.pairing.interpretations import Names, OtherKeys
from sspch_dist.readers.pairing.spelling import refuse_lost_digits
from sspch_dist.readers.table import IdColumn, Kind, Trust, as_text
from sspch_dist.storage.rows.column_names import plain
from sspch_dist.storage.rows.sources import MemorySource, Source


@dataclass(frozen=True)
class RowNames:
    values: np.ndarray
    owner: str
    title: str | None = None  # None for an index
    trust: Trust = Trust.LIKELY
    are_numbers: bool = False
    others: OtherKeys = tuple

    @classmethod
    def of(
        cls, values: np.ndarray, head: FrameTable, ids: IdColumn, read: Callable[[IdColumn], np.ndarray]
    ) -> RowNames:
        """`read` gives another column of the same frame."""

        def others() -> Iterator[tuple[str, Source]]:
            for title in roles.references(head, ids):
                yield title, MemorySource(read(IdColumn(head.header.index(title), Trust.POSSIBLE)), head.name)

        if ids.trust > Trust.POSSIBLE:
            refuse_lost_digits(head, ids.column)
        return cls(values, head.name, head.title(ids.column), ids.trust, head.kind(ids.column) is Kind.NUMBER, others)

    @classmethod
    def of_index(cls, parts: list[Frame], owner: str) -> RowNames | None:
        """None if it only counts the rows, of the whole or of each part."""
        # As objects, moments are spelt alike in every unit.
        values = np.concatenate([index.to_numpy(object if index.dtype.kind in "mM" else None) for index in parts])
        are_numbers = values.dtype.kind in "iu"
        if are_numbers and parts[0].name is None:
            in_parts = np.concatenate([np.arange(len(index)) for index in parts])
            if np.array_equal(values, in_parts) or np.array_equal(values, np.arange(len(values))):
                return None
        return cls(values, owner, are_numbers=are_numbers and parts[0].name is None)

    @cached_property
    def texts(self) -> np.ndarray:
        if self.values.dtype == TEXT or self.values.dtype.kind in "iu":
            return self.values.astype(TEXT, copy=False)
        return np.array([composed(as_text(name)) for name in self.values.tolist()], TEXT)

    @property
    def is_shuffled_count(self) -> bool:
        """An index that has the numbers of a default one."""
        is_bare_index = self.title is None and self.are_numbers
        return is_bare_index and np.array_equal(np.sort(self.values), np.arange(len(self.values)))

    def for_joining(self, among_indexes: bool) -> Names:
        """An index of bare numbers may be left over from a split, so only another index is sure to mean the same."""
        source = MemorySource(self.texts, self.owner)
        if self.title is not None:
            what = f"{self.title!r} of {self.owner}"
            is_guess = self.are_numbers and self.trust < Trust.GIVEN
            return Names(lambda: source, self.trust, what, plain(self.title), is_guess, others=self.others)
        is_doubtful = self.are_numbers and not among_indexes
        trust = Trust.POSSIBLE if is_doubtful else Trust.LIKELY
        return Names(lambda: source, trust, f"the index of {self.owner}", "", is_doubtful, is_doubtful)


def id_column(head: FrameTable, ids: IdColumn | None) -> IdColumn | None:
    """Unless it stands for the index."""
    return ids if ids is not None and ids.column < head.width else None


def texts_in(frame: Frame, name: str, ids: IdColumn) -> np.ndarray:
    if not len(frame):
        return np.empty(0, TEXT)
    return np.array(list(FrameTable(selected(frame, [ids.column]), name).ids(IdColumn(0, ids.trust))), TEXT)


def names_in(frame: Frame, head: FrameTable | None, ids: IdColumn | None, name: str) -> RowNames | None:
    if head is not None and ids is not None:
        return RowNames.of(texts_in(frame, name, ids), head, ids, partial(texts_in, frame, name))
    return RowNames.of_index([frame.index], name) if is_pandas(frame) else None
