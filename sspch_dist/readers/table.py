"""The one kind of table that every format yields. It says what a file holds; `roles` says what that is for."""

from __future__ import annotations

import datetime
import enum
import shlex
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sspch_dist.errors import SspchError
from sspch_dist.storage.rows.sources import Source

MAX_COLUMNS = {False: 2**20, True: 2**24}  # dense, sparse
SAMPLE_ROWS = 500
NO_ID = "has no id. Fill it in, or remove the row."

Cell = str | list[str]  # a list where the file itself keeps several values apart
Row = tuple[int, list[Cell]]  # its number in messages, and the cells; none at all for an empty line


class Kind(enum.Enum):
    NUMBER = enum.auto()
    TEXT = enum.auto()
    VECTOR = enum.auto()  # several numbers in each cell
    EMPTY = enum.auto()
    OTHER = enum.auto()


class Trust(enum.IntEnum):
    """How sure it is that a column names the items."""

    POSSIBLE = 1  # used only to line the rows up with another input's
    LIKELY = 2  # the ids, unless they repeat or match nothing
    GIVEN = 3


@dataclass(frozen=True)
class IdColumn:
    column: int
    trust: Trust
    is_bare_key: bool = False  # whole numbers, taken up only because another input has a column of that name


@dataclass(frozen=True)
class Request:
    """What a file is opened for. Text needs this to find its header."""

    selector: str | None = None
    is_links: bool = False  # two words on a line may then be two cells
    names: Sequence[str] = ()  # column names that mark a header
    numeric: bool = False  # for features
    transposed: bool = False
    is_prose: bool = False  # cells may be long texts
    guess_header: bool = True  # of a lone column; in a list of ids, a name above numbers may be one more id
    learned: dict[Any, Any] = field(default_factory=dict)  # from one shard, so that the others need not be read for it


@dataclass
class Features:
    """One file's features, before it is known how they line up with the other inputs."""

    source: Source
    ids: Callable[[], Source] | None = None  # read only if they are needed
    column_names: list[str] = field(default_factory=list)
    blank_rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # absent items, or just spacing
    gap: str | None = None  # the first partly empty row's error, which is void if the file is to be transposed
    has_sidecar: bool = False  # the ids are from a file beside it
    path: str = ""


class NoRows(SspchError):
    """An error for a lone file; among shards, such a part adds nothing."""


class OnlyHeader(NoRows):
    """A table that was saved whole, and has no rows."""


class Table:
    name: str
    width: int
    header: Sequence[str] = ()
    selector: str | None = None  # what is left of the request's, for choosing columns
    index: Sequence[int] = ()  # the columns that were saved as a row index
    partitions: Sequence[int] = ()  # the columns that come from the names of folders
    declared_ids: IdColumn | None = None  # where the format itself says which column names the rows
    array: Source | None = None  # column 0, if that is a stored array
    first_class = 0  # the name of the first column of a label matrix
    is_export = False  # whether we wrote it
    is_typed = True  # unlike text, in which 7 may be a name and a blank row mere spacing

    @property
    def may_have_header(self) -> bool:
        """A lone column of text, whose first row could be either."""
        return not self.is_typed and self.width == 1 and not self.header

    def kind(self, column: int) -> Kind:
        raise NotImplementedError

    def sample(self, column: int) -> list[str]:
        """The first cells, as text."""
        raise NotImplementedError

    def rows(self, chosen: Sequence[int], skip_blank: bool = False) -> Iterator[Row]:
        raise NotImplementedError

    def features(self, chosen: Sequence[int], ids: IdColumn | None) -> Features:
        raise NotImplementedError

    def cells(self, chosen: Sequence[int], ids: IdColumn | None) -> Features:
        """As a view of text."""
        raise NotImplementedError

    def texts(self, column: int, is_required: bool = False) -> Source | None:
        """The column's cells as `rows` spells them, if they can be read in place."""
        return None

    def used_columns(self) -> list[int]:
        return list(range(self.width))

    def count_rows(self) -> int:
        return sum(1 for _ in self.rows([]))

    def number_type(self, column: int) -> np.dtype | None:
        """Of a typed column of numbers."""
        return None

    def naming_ids(self, column: int | None = None) -> str:
        """How to say that a column holds the ids."""
        return "pass --id-column " + ("NAME" if column is None else shlex.quote(self.title(column)))

    def choosing(self, titles: str) -> str:
        """How to choose columns."""
        return f"{self.name}:{titles}"

    def taking_all(self, pattern: str) -> str:
        """How to say that every column is a feature."""
        return f"write '{self.choosing(pattern)}'"

    def all_links(self, first: str, second: str) -> str:
        """How to say that every row is a link."""
        return f"write '{self.choosing(f'{first},{second},none')}'"

    def title(self, column: int) -> str:
        return self.header[column] if self.header else str(column + 1)

    def place(self, row: int, column: int) -> str:
        return f"{self.name}: row {row} (counting from 0), column {self.title(column)!r}"

    def checked_id(self, row: int, ids: IdColumn, cell: Cell) -> str:
        if not cell and ids.trust is Trust.GIVEN:
            raise SspchError(f"{self.place(row, ids.column)} {NO_ID}")
        return cell if isinstance(cell, str) else ",".join(cell)

    def ids(self, ids: IdColumn) -> Iterator[str]:
        return (self.checked_id(row, ids, cells[0]) for row, cells in self.rows([ids.column], True))


class Partition(Table):
    """A file in folders such as `label=3/`, which stand for columns that it does not hold itself."""

    def __init__(self, file: Table, values: Mapping[str, str]) -> None:
        values = {name: value for name, value in values.items() if name not in file.header}
        vars(self).update({key: getattr(file, key) for key in ("name", "selector", "index", "is_typed")})
        self._file, self._values = file, dict(enumerate(values.values(), file.width))
        self.header, self.width, self.partitions = [*file.header, *values], file.width + len(values), [*self._values]

    def kind(self, column: int) -> Kind:
        return Kind.TEXT if column in self._values else self._file.kind(column)

    def sample(self, column: int) -> list[str]:
        return [self._values[column]] * 2 if column in self._values else self._file.sample(column)

    def texts(self, column: int, is_required: bool = False) -> Source | None:
        return None if column in self._values else self._file.texts(column, is_required)

    def number_type(self, column: int) -> np.dtype | None:
        return None if column in self._values else self._file.number_type(column)

    def used_columns(self) -> list[int]:
        return [*self._file.used_columns(), *self._values]

    def count_rows(self) -> int:
        return self._file.count_rows()

    def rows(self, chosen: Sequence[int], skip_blank: bool = False) -> Iterator[Row]:
        own = [j for j in chosen if j not in self._values] or [0]
        for row, cells in self._file.rows(own, skip_blank):
            if cells:
                found = dict(zip(own, cells, strict=True)) | self._values
                yield row, [found[j] for j in chosen]

    def features(self, chosen: Sequence[int], ids: IdColumn | None) -> Features:
        self._refuse_partitions(chosen, ids)
        return self._file.features(chosen, ids)

    def cells(self, chosen: Sequence[int], ids: IdColumn | None) -> Features:
        self._refuse_partitions(chosen, ids)
        return self._file.cells(chosen, ids)

    def _refuse_partitions(self, chosen: Sequence[int], ids: IdColumn | None) -> None:
        for j in (*chosen, *([ids.column] if ids else [])):
            if j in self._values:
                raise SspchError(
                    f"{self.name} is partitioned by {self.header[j]!r}, which can then only give labels. "
                    "Choose other columns, or save the table without that partition."
                )


def check_width(name: str, width: int, sparse: bool = False) -> None:
    if width > MAX_COLUMNS[sparse]:
        raise SspchError(
            f"{name} has {width:,} columns, and the limit is {MAX_COLUMNS[sparse]:,}. "
            "If it is features × samples, pass --transpose; otherwise reduce or hash the features."
        )


def as_text(value: object) -> str:
    """One spelling for a value of any type, so that the id 7 is the same in every format."""
    if isinstance(value, str):
        return value.strip().rstrip("\0")  # a fixed-width export pads with NULs
    if value is None or value != value:
        return ""
    if isinstance(value, bytes):
        return _bytes_as_text(value)
    if isinstance(value, datetime.datetime) and value.tzinfo:
        return str(value.astimezone(datetime.UTC))
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def is_uuid(value: bytes) -> bool:
    """As a database keeps one. Few are printable text by chance."""
    text = value.rstrip(b"\0").decode(errors="surrogateescape")
    return len(value) == 16 and not text.isprintable()


def _bytes_as_text(value: bytes) -> str:
    return str(uuid.UUID(bytes=value)) if is_uuid(value) else value.decode("utf-8", "backslashreplace").strip()
