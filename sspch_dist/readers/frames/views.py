"""A frame as a view: its features, their names, and the names of its rows."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core import text
from sspch_dist.core.blocks import Matrix, working_dtype
from sspch_dist.core.clients import compute
from sspch_dist.core.ids import TEXT, composed
from sspch_dist.errors import SspchError
from sspch_dist.method.features import cells_per_row
from sspch_dist.readers import columns, roles
from sspch_dist.readers.frames.frame_table import FrameTable, are_numbers, in_memory, numbers, selected, titles_of
from sspch_dist.readers.frames.kinds import Frame, is_column, is_dask, is_pandas
from sspch_dist.readers.pairing.doubtful_ids import refuse_lost_digits
from sspch_dist.readers.pairing.interpretations import Names, OtherKeys
from sspch_dist.readers.table import IdColumn, Kind, Trust, as_text
from sspch_dist.storage.rows.column_names import ColumnNames, plain
from sspch_dist.storage.rows.links import Gathered
from sspch_dist.storage.rows.sources import DaskSource, MemorySource, Source, as_features, no_rows

if TYPE_CHECKING:
    from sspch_dist.method.model import KnownView


FEW_COLUMNS = 256  # among more whole numbers, such as counts of words, only a column's name can mark it as ids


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


@dataclass(frozen=True)
class FrameView:
    source: Source
    column_names: ColumnNames = None
    names: RowNames | None = None

    def reordered(self, rows: np.ndarray) -> FrameView:
        """These rows; absent for -1."""
        source = self.source
        assert isinstance(source, MemorySource | DaskSource)
        if np.array_equal(rows, np.arange(source.shape[0])):
            return self
        if source.sparse:
            return replace(self, source=Gathered(source, MemorySource(rows[:, None], "rows"), 0))
        absent = np.full((int((rows < 0).any()), source.width), np.nan, working_dtype(source.dtype))
        array = np.concatenate([source.array, absent]) if len(absent) else source.array
        return replace(self, source=_as_source(array[rows % len(array)], source.name))


def _as_source(array: Matrix, name: str) -> Source:
    source = as_features(array, name)
    source.is_array = True  # a frame's results come at once, even if it is read a partition at a time
    return source


@dataclass(frozen=True)
class _Layout:
    head: FrameTable | None  # None where the columns' names and types leave no doubt
    ids: IdColumn | None
    columns: list[int]
    is_text: bool = False

    @classmethod
    def of(cls, frame: Frame, name: str, hints: roles.Hints, known: KnownView | None) -> _Layout:
        titles, hints = titles_of(frame), hints.of_model(known)
        if not len(frame) or (are_numbers(frame) and not hints.is_text and _are_all_features(frame, titles, known)):
            return cls(None, None, list(range(len(titles))), bool(hints.is_text))
        head = FrameTable.of_head(frame, name)
        if (
            len(titles) == 1
            and head.kind(0) in (Kind.TEXT, Kind.EMPTY)
            and (hints.is_text or head.kind(0) is Kind.TEXT)
        ):
            return cls(None, None, [0], is_text=True)
        found = roles.of_features(head, hints)
        return cls(head, id_column(head, found.ids), found.columns, found.is_text)

    def sendable(self) -> _Layout:
        return replace(self, head=None)

    def features(self, frame: Frame, name: str) -> Matrix:
        frame = selected(frame, self.columns)
        if self.is_text and not len(frame):
            return no_rows(len(self.columns) * text.STRIDE, text.DTYPE, sparse=True)
        if not self.is_text and (are_numbers(frame) or not len(frame)):
            return numbers(frame)
        table = FrameTable(frame, name)
        return roles.Roles(None, table.used_columns(), self.is_text).read(table).source.matrix(0, len(frame))

    def column_names(self, frame: Frame) -> ColumnNames:
        frame = selected(frame, self.columns)
        return titles_of(frame) if self.is_text or are_numbers(frame) else None


def _are_all_features(frame: Frame, titles: tuple[str, ...], known: KnownView | None) -> bool:
    if known and (titles == known.column_names or (known.column_names is None and len(titles) == known.width)):
        return True
    if len(set(titles)) < len(titles):
        return True
    has_roles = any(columns.suggests_id(t) or columns.is_index(t) or plain(t) in columns.NEVER_FEATURES for t in titles)
    return not has_roles and (len(titles) > FEW_COLUMNS or are_numbers(frame, "bf"))


def header_of(data: Frame) -> set[str]:
    """In plain form."""
    if is_column(data):
        return set()
    if hasattr(type(data), "collect_schema"):  # Polars
        return set(map(plain, data.collect_schema().names()))
    return {plain(str(title)) for title in (data.column_names if hasattr(type(data), "column_names") else data.columns)}


def view_of(data: Frame, name: str, hints: roles.Hints, known: KnownView | None = None) -> FrameView:
    """`known` is what a model expects."""
    if is_dask(data):
        return _of_partitions(data.to_delayed(), name, hints, known)
    frame = in_memory(data)
    layout = _Layout.of(frame, name, hints, known)
    source = _as_source(layout.features(frame, name), name)
    return FrameView(source, layout.column_names(frame), names_in(frame, layout.head, layout.ids, name))


def _of_partitions(parts: Sequence[Frame], name: str, hints: roles.Hints, known: KnownView | None) -> FrameView:
    """Only one partition and the names of the rows come to this process."""
    import dask
    import dask.array as da

    for part in parts:
        if len(first := in_memory(compute(part)[0])):
            break
    layout = _Layout.of(first, name, hints, known)
    model = layout.features(first, name)
    dtype = model.dtype if layout.is_text else working_dtype(model.dtype)
    block_of = partial(_block, layout.sendable())
    named = compute(*(dask.delayed(_row_names)(part, name, layout.ids) for part in parts))
    width, read, checked = model.shape[1], dask.delayed(block_of), dask.delayed(_unchanged)
    blocks = [
        da.from_delayed(
            read(checked(part, name, layout.ids, _digest(rows)), name, width, dtype),
            (len(rows), width),
            dtype,
            meta=model[:0] if layout.is_text else None,
        )
        for part, rows in zip(parts, named, strict=True)
        if len(rows)
    ]

    def column(ids: IdColumn) -> np.ndarray:
        return np.concatenate(compute(*(dask.delayed(_row_names)(part, name, ids) for part in parts)))

    if layout.head is not None and layout.ids is not None:
        names: RowNames | None = RowNames.of(np.concatenate(named), layout.head, layout.ids, column)
    else:
        names = RowNames.of_index(list(named), name)
    source = _as_source(da.concatenate(blocks) if blocks else model, name)
    if layout.is_text:
        source.density = cells_per_row(model) / width
    return FrameView(source, layout.column_names(first), names)


def _row_names(part: Frame, name: str, ids: IdColumn | None) -> Frame:
    return part.index if ids is None else texts_in(in_memory(part), name, ids)


def _digest(names: Frame) -> int:
    return zlib.crc32(str(names.tolist()).encode())


def _unchanged(part: Frame, name: str, ids: IdColumn | None, digest: int) -> Frame:
    """A partition is computed again if its worker is lost."""
    if _digest(_row_names(part, name, ids)) != digest:
        raise SspchError(f"{name} gave its rows in another order when it was computed again. Save it as Parquet first.")
    return part


def _block(layout: _Layout, part: Frame, name: str, width: int, dtype: np.dtype) -> Matrix:
    values = layout.features(in_memory(part), name)
    if layout.is_text:
        return values
    values = values.toarray() if sp.issparse(values) else values
    return values.astype(dtype, copy=False) if values.shape[1] else np.full((len(part), width), np.nan, dtype)
