"""The header and the cells of a table of text."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, takewhile

from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import columns
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Cell, IdColumn, Kind, NoRows, OnlyHeader, Request, Row, Table, Trust
from sspch_dist.readers.text import values
from sspch_dist.readers.text.dialect import TITLE_LINES, Dialect, Record, has_enough_head, is_blank, names_any
from sspch_dist.readers.text.values import MISSING, in_full, is_scientific, looks_numeric, vector_length
from sspch_dist.storage.rows.column_names import plain
from sspch_dist.storage.stores import exports

TITLE_WORDS = 3
RISING_BY_CHANCE = 8  # so many values are in order once in 40,000 rows

_POINTED = re.compile(r"-?[0-9]+\.0")
_UNDECODED = re.compile("[\udc80-\udcff]")


@dataclass(frozen=True)
class Found:
    data_after: int = 0  # a line
    cells: Sequence[str] = ()
    is_numbers: bool = False  # other than pandas's 0, 1, 2, ...


def find(filled: list[Record], width: int, request: Request) -> Found:
    """`filled` are the first records that are not blank."""
    top, numeric, wanted = filled[:TITLE_LINES], request.numeric, set(map(plain, request.names))
    named = [(line, cells) for line, cells in top if names_any(cells, wanted) and (len(cells) > 1 or width == 1)]
    named = [(line, cells) for line, cells in named if not _has_measurements(cells) or line == top[0][0]]
    if width == 1 and not numeric:  # a title and a header occur once; further down, such a word is data
        rows = [cells for _, cells in filled]
        unique = list(takewhile(lambda record: rows.count(record[1]) == 1, top[:4]))
        named = [record for record in named[:1] if record in unique]
    elif request.selector and request.selector[0].isdecimal():  # a column's number, which any cell may equal
        words = {name for name in wanted if not name[:1].isdecimal()}
        named = [(line, cells) for line, cells in named if names_any(cells, words)]
    if named:
        return Found(*max(named[:3], key=lambda record: len(record[1]) == width))
    if width == 1 and not request.guess_header:
        return Found()
    data_after = 0
    for i, (line, cells) in enumerate(top):
        values, below = [cell.strip() for cell in cells if cell.strip()], [row for _, row in filled[i + 1 : i + 50]]
        if below and (_counts_up(values, cells) or _names_ids(cells, width)):
            return Found(line, cells)
        if len(cells) in (width, width - 1) and _are_column_numbers(values, below):
            return Found(line, cells, is_numbers=True)
        if _is_data(values, len(cells) == width):
            break
        if not cells[0] and len(values) == len(cells) - 1 == width - 1:  # pandas names no index column
            return Found(line, cells)
        if len(cells) in (width, width - 1) and 2 * len(values) > min(width, 2 * len(cells) - 1):
            if len(cells) == width or (len(values) >= 2 and numeric):
                has_numbers = any(looks_numeric(cell) for row in below for cell in row)
                is_header = numeric or (has_numbers and not any(map(_is_number, values)))
                return Found(line, cells) if is_header else Found(data_after)
        elif not numeric and len(cells) == width > 1 and len(values) > 1:
            break
        data_after = line  # a title
    return Found(data_after)


def _is_number(value: str) -> bool:
    return looks_numeric(value) or value.lower() in MISSING | {"true", "false"} or vector_length(value) > 0


def _has_measurements(cells: Sequence[str]) -> bool:
    return sum(looks_numeric(cell) and not cell.strip().isdecimal() for cell in cells[:20]) > 1


def _counts_up(values: list[str], cells: list[str]) -> bool:
    """pandas names columns 0, 1, 2, ...; a row of features hardly ever does."""
    is_enough = len(values) > 2 or (len(values) > 0 and len(cells) > 1 and not cells[0])
    return is_enough and all(value == str(j) for j, value in enumerate(values))


def _names_ids(cells: list[str], width: int) -> bool:
    return len(cells) == width > 1 and columns.suggests_id(cells[0]) and not _has_measurements(cells)


def _are_column_numbers(values: list[str], below: list[list[str]]) -> bool:
    """Numbers in rising order, such as wavelengths, over rows that are nothing like them."""
    numbers = [value for value in values if looks_numeric(value)]
    rows = [[cell.strip() for cell in row if looks_numeric(cell)] for row in below[:10]] if _rise(numbers) else []
    if len(rows) < 3 or len(numbers) < max(2, len(values) - 2):
        return False
    cells = [cell for row in rows for cell in row[-len(numbers) :]]
    are_fractions = sum(not cell.lstrip("-").isdecimal() for cell in cells) >= 0.9 * len(cells) > 0
    if all(map(str.isdecimal, numbers)) and are_fractions:
        return len(numbers) > 2 or numbers in (["0", "1"], ["1", "2"]) or len(values) > 2
    return len(numbers) >= RISING_BY_CHANCE and not any(_rise(row[-len(numbers) :]) for row in rows)


def _rise(numbers: Sequence[str]) -> bool:
    try:
        return all(first < second for first, second in pairwise(float(cell.replace(",", ".")) for cell in numbers))
    except ValueError:
        return False


def _is_data(values: list[str], full_width: bool) -> bool:
    numbers = sum(map(_is_number, values))
    has_vector = numbers > 0 and any(vector_length(value) for value in values[:8])
    return (2 * numbers >= len(values) or has_vector) and (full_width or numbers > 1)


def _is_record(cells: list[str], width: int) -> bool:
    """Whether the first row of a table of words is an item. Titles are short, and are no numbers."""
    if len(cells) != width or not all(cells[:2]) or any(map(columns.suggests_id, cells)):
        return False
    return any(map(looks_numeric, cells)) or sum(map(values.n_words, cells)) > TITLE_WORDS * width


class TextCells(Table):
    is_typed = False

    def __init__(self, dialect: Dialect, request: Request, options: ReadOptions) -> None:
        self.name, self.selector, self.dialect, self.options = dialect.path, request.selector, dialect, options
        self._numeric, self._is_prose, self._pointed = request.numeric, request.is_prose, dict[int, bool]()
        filled = self._first_records()
        if not filled:
            raise NoRows(f"{self.name} is empty. Check the path, and that the file was saved.")
        self.width = Counter(len(cells) for _, cells in reversed(filled)).most_common(1)[0][0]
        is_word2vec = dialect.promised_rows is not None
        is_headless = is_word2vec or (
            request.numeric and dialect.is_prose and (dialect.is_lines or _is_record(filled[0][1], self.width))
        )
        found = Found() if is_headless else find(filled, self.width, request)
        self._data_after = found.data_after
        if found.cells:
            self._take_header(found)
        self.head = [cells for line, cells in filled if line > self._data_after]
        if not self.head:
            # Other words may be a lone row that was taken for a header.
            is_surely_header = len(filled) == 1 and set(self.header[:2]) <= set(request.names)
            error = OnlyHeader if is_surely_header else NoRows
            raise error(f"{self.name} has a header but no rows under it. Check that the file was saved whole.")
        if is_word2vec:
            self.declared_ids = IdColumn(0, Trust.GIVEN)
        if self.header:
            self.index = list(takewhile(lambda j: columns.is_index(self.header[j]), self._used[:-1]))

    def _first_records(self) -> list[Record]:
        filled, size = [], 0
        for line, cells in self.dialect.records():
            if not is_blank(cells):
                filled.append((line, cells))
                size += sum(map(len, cells)) + len(cells)
                if has_enough_head(len(filled), size):
                    break
        return filled

    def _take_header(self, found: Found) -> None:
        names = [_UNDECODED.sub("\ufffd", cell.strip()) for cell in found.cells]
        names[0] = names[0].removeprefix("# ")  # numpy.savetxt's header
        if self._numeric and len(names) == self.width - 1:
            names.insert(0, "")  # R names no column for its row names
        self.header, self.width, self.is_export = names, len(names), exports.is_our_header(names)
        if found.is_numbers:
            notice(
                f"{self.name}: row {found.data_after}, whose numbers rise unlike the others', is read as the header."
            )

    def used_columns(self) -> list[int]:
        return self._used

    @cached_property
    def _used(self) -> list[int]:
        """All but those that have neither a name nor a value, as a trailing delimiter leaves."""
        named = [bool(name) for name in self.header] or [False] * self.width
        used = [j for j in range(self.width) if named[j] or any(j < len(row) and row[j].strip() for row in self.head)]
        return used or [0]

    def sample(self, column: int) -> list[str]:
        return [row[column].strip() if column < len(row) else "" for row in self.head]

    def kind(self, column: int) -> Kind:
        kind = self._plain_kind(column)
        # Beside more plain numbers than it has itself, a list is a remark, such as a bounding box.
        if kind is Kind.TEXT and values.are_vectors(self.sample(column)):
            return Kind.VECTOR if values.are_vectors(self.sample(column), self._n_number_columns - 1) else kind
        return kind

    def _plain_kind(self, column: int) -> Kind:
        """One number makes a column of numbers, in which anything else is a fault; but names may hold a few."""
        cells = (row[column] for row in self.head if column < len(row))
        kind, n_numbers, n_words = Kind.EMPTY, 0, 0
        for cell in cells:
            if looks_numeric(cell):
                n_numbers += 1
            elif cell.strip().lower() not in MISSING:
                n_words += 1
            else:
                continue
            kind = Kind.NUMBER if n_numbers >= n_words else Kind.TEXT
            if n_numbers > 2 and not n_words:
                break
        return kind

    @cached_property
    def _n_number_columns(self) -> int:
        return sum(self._plain_kind(j) is Kind.NUMBER for j in self._used if j not in self.index)

    def records(self) -> Iterator[Record]:
        """The rows under the header, `width` cells each; an empty line has none."""
        for line, cells in self.dialect.records():
            if line <= self._data_after:
                continue
            if len(cells) == self.width or not cells:
                yield line, cells
            elif len(cells) == 1 and is_blank(cells):
                yield line, []
            elif is_blank(cells if len(cells) < self.width else cells[self.width :]) or self._only_ends_early(cells):
                yield line, (cells + [""] * self.width)[: self.width]
            else:
                raise SspchError(
                    f"{self.name}: row {line} has {len(cells)} cells, but the table has {self.width} columns. "
                    f"Mend that row; a cell that holds {self.dialect.delimiter!r} needs double quotes around it."
                )

    def _only_ends_early(self, cells: list[str]) -> bool:
        """It lacks only a trailing delimiter; or it is an id with no label after it."""
        is_bare_id = not self._numeric and self.width == 2 and len(cells) == 1 and not set(cells[0]) & set(";,\t")
        return is_bare_id or self._used[-1] < len(cells) < self.width

    def rows(self, chosen: Sequence[int], skip_blank: bool = False) -> Iterator[Row]:
        for line, cells in self.records():
            if cells and not (skip_blank and is_blank(cells)):
                yield line, [self.text(line, j, cells[j]) for j in chosen]
            elif self.width == 1 and not skip_blank:
                yield line, []

    def decoded(self, line: int, column: int, cell: str) -> str:
        """A cell that is kept as text. Only here does an unknown code page matter."""
        if not cell.isascii() and _UNDECODED.search(cell):
            raise SspchError(
                f"{self.place(line, column)} is not UTF-8 text, and its code page cannot be told for sure. Name the "
                'encoding (--encoding cp1252 for Western Windows), or save the file as "CSV UTF-8".'
            )
        return cell

    def text(self, line: int, column: int, cell: str) -> Cell:
        cell = self.decoded(line, column, cell)
        if self.is_export:
            return exports.read_back(self.header[column], cell.strip())
        # Where only the plain space parts cells, any other may be a word or a part of one.
        cell = cell.strip(" " if self.dialect.delimiter == " " else None).rstrip("\0")
        if "+" in cell and is_scientific(cell) and not self._is_prose:
            return self._in_full(line, column, cell)
        return cell[:-2] if cell.endswith(".0") and self._went_through_floats(column) else cell

    def _in_full(self, line: int, column: int, cell: str) -> str:
        whole = in_full(cell)
        if whole is None:
            raise SspchError(
                f"{self.place(line, column)} is {cell}, an id that has lost digits, as in a spreadsheet or a column of "
                "floats. Export it again from its source, with the ids as text."
            )
        return whole

    def _went_through_floats(self, column: int) -> bool:
        """Whether every cell is like 7.0, as pandas writes whole numbers that once had a blank among them."""
        if column not in self._pointed:
            self._pointed[column] = all(map(_POINTED.fullmatch, filter(None, self.sample(column))))
        return self._pointed[column]

    def id_in(self, line: int, ids: IdColumn, cells: list[str]) -> str:
        cell = cells[ids.column]
        if ids.trust is Trust.POSSIBLE:  # such ids must not stop a file that is sound without them
            if is_scientific(cell):
                return in_full(cell) or cell
            cell = _UNDECODED.sub(lambda byte: repr(byte[0])[1:-1], cell)
        return self.checked_id(line, ids, self.text(line, ids.column, cell))

    def ids(self, ids: IdColumn) -> Iterator[str]:
        return (self.id_in(line, ids, cells) for line, cells in self.records() if not is_blank(cells))

    def place(self, row: int, column: int) -> str:
        name = f" ({self.header[column]!r})" if self.header and self.header[column] else ""
        return f"{self.name}: row {row}, column {column + 1}{name}"
