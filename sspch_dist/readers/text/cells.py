"""The header and the cells of a table of text."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import takewhile

from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import columns
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Cell, IdColumn, Kind, NoRows, Request, Row, Table, Trust
from sspch_dist.readers.text import header, lists
from sspch_dist.readers.text.dialect import Dialect, Record, has_enough_head, is_blank
from sspch_dist.readers.text.numbers import MISSING, in_full, is_scientific, looks_numeric
from sspch_dist.storage.stores import exports

_POINTED = re.compile(r"-?[0-9]+\.0")
_UNDECODED = re.compile("[\udc80-\udcff]")


class TextCells(Table):
    is_typed = False

    def __init__(self, dialect: Dialect, request: Request, options: ReadOptions) -> None:
        self.name, self.selector, self.dialect, self.options = dialect.path, request.selector, dialect, options
        self._numeric, self._pointed = request.numeric, dict[int, bool]()
        filled = self._first_records()
        if not filled:
            raise NoRows(f"{self.name} is empty. Check the path, and that the file was saved.")
        self.width = Counter(len(cells) for _, cells in reversed(filled)).most_common(1)[0][0]
        is_word2vec = dialect.promised_rows is not None
        found = header.Found() if is_word2vec else header.find(filled, self.width, request)
        self._data_after = found.data_after
        if found.cells:
            self._take_header(found)
        self.head = [cells for line, cells in filled if line > self._data_after]
        if not self.head:
            raise NoRows(f"{self.name} has a header but no rows under it. Check that the file was saved whole.")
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

    def _take_header(self, found: header.Found) -> None:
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
        if kind is Kind.TEXT and lists.are_vectors(self.sample(column)):
            return Kind.VECTOR if lists.are_vectors(self.sample(column), self._n_number_columns - 1) else kind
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

    def text(self, line: int, column: int, cell: str) -> Cell:
        """A cell that is kept as text. Only here does an unknown code page matter."""
        if not cell.isascii() and _UNDECODED.search(cell):
            raise SspchError(
                f"{self.place(line, column)} is not UTF-8 text, and its code page cannot be told for sure. Name the "
                'encoding (--encoding cp1252 for Western Windows), or save the file as "CSV UTF-8".'
            )
        if self.is_export:
            return exports.read_back(self.header[column], cell.strip())
        # Where only the plain space parts cells, any other may be a word or a part of one.
        cell = cell.strip(" " if self.dialect.delimiter == " " else None).rstrip("\0")
        if "+" in cell and is_scientific(cell) and not self.dialect.is_prose:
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
