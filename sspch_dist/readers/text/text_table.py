"""A table of text. Its features are parsed once, into a working copy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from operator import itemgetter

import numpy as np

from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import columns
from sspch_dist.readers.table import Features, IdColumn, check_width
from sspch_dist.readers.text.cells import TextCells
from sspch_dist.readers.text.dialect import Record, is_blank
from sspch_dist.readers.text.values import NumberStyle, are_vectors, looks_numeric, vector, vector_length
from sspch_dist.readers.working_copies import BATCH_CELLS, GAP_REMEDY, Absent, IdCopy, RowCopy, first_gap
from sspch_dist.storage.rows.column_names import plain

SUMMARY_ROWS = (
    "total",
    "totals",
    "grand_total",
    "sum",
    "mean",
    "average",
    "summe",
    "gesamt",
    "totaal",
    "totale",
    "итого",
    "合計",
    "合计",
)
FEWEST_SUMMED = 6  # rows; among fewer, one may be the sum of the others by chance
STYLE_CELLS = 20_000
LEAST_ROW_CELLS = 8  # a narrower row takes about as much memory


class TextTable(TextCells):
    def features(self, chosen: Sequence[int], ids: IdColumn | None) -> Features:
        return _read(self, chosen, ids)

    def cells(self, chosen: Sequence[int], ids: IdColumn | None) -> Features:
        from sspch_dist.readers.text.prose import read_cells

        return read_cells(self, chosen, ids)


def _read(table: TextCells, chosen: Sequence[int], ids: IdColumn | None) -> Features:
    parser = _Parser(table, chosen)
    row_copy, id_copy = RowCopy(table.name, table.options), IdCopy([table.name], table.options)
    blank_rows, gap, unused = [], None, _unused_columns(table, chosen)
    totals = _Totals(len(parser.owners))
    for batch in _batches(table, len(parser.owners), keep_blank=ids is None):
        values = parser.numbers(batch)
        cell = first_gap(values) if gap is None else None
        if cell:
            row, column = cell
            gap = f"{table.place(batch[row][0], parser.owners[column])} {GAP_REMEDY}"
        _refuse_stray_values(table, batch, unused)
        absent = np.flatnonzero(np.isnan(values[:, 0]))
        blank_rows.append(np.array([row_copy.n_rows + i for i in absent if is_blank(batch[i][1])], np.int64))
        row_copy.add(values)
        totals.add(batch, values)
        if ids is not None:
            id_copy.add([table.id_in(line, ids, cells) for line, cells in batch])
    totals.check(table)
    found = Features(row_copy.close(), blank_rows=np.concatenate(blank_rows), gap=gap)
    if table.dialect.promised_rows not in (None, row_copy.n_rows):
        raise SspchError(
            f"{table.name} has {row_copy.n_rows:,} rows, but its first line says {table.dialect.promised_rows:,}. "
            "Check that it was saved whole."
        )
    if ids is not None:
        names = id_copy.close()
        found.ids = lambda: names
    if len(chosen) == 1 and parser.all_absent:
        found.source = Absent(table.name, row_copy.n_rows)
    elif table.header and not parser.widths:
        found.column_names = [table.header[j] for j in chosen]
    return found


class _Totals:
    """Tells whether the last row sums up the others."""

    def __init__(self, width: int) -> None:
        self._sums, self._largest, self._last_values = np.zeros((3, width))
        self._last: Record | None = None
        self._n_rows = 0

    def add(self, batch: list[Record], values: np.ndarray) -> None:
        filled = np.flatnonzero(~np.isnan(values).all(axis=1))
        if len(filled):
            values = np.nan_to_num(values[filled], posinf=0, neginf=0)
            earlier = np.vstack([self._last_values, values[:-1]])
            self._sums += earlier.sum(axis=0)
            self._largest = np.maximum(self._largest, np.abs(earlier).max(axis=0))
            self._last, self._last_values, self._n_rows = batch[filled[-1]], values[-1], self._n_rows + len(filled)

    def check(self, table: TextCells) -> None:
        if self._last is None or self._n_rows < 3:
            return
        line, cells = self._last
        name = next((cell for cell in cells if cell.strip()), "")
        is_named = bool(table.header) and plain(name).rstrip(":") in SUMMARY_ROWS
        stands_out = self._n_rows >= FEWEST_SUMMED and (np.abs(self._sums) > 1.5 * self._largest).any()
        if is_named or (stands_out and np.allclose(self._last_values, self._sums, 0.01, 0.02 * self._largest.mean())):
            raise SspchError(
                f"{table.name}: the last row, {line} ({name[:30]!r}), seems to be the total of the rest. Remove it; "
                "or, if it is an item, move it up."
            )


def _unused_columns(table: TextCells, chosen: Sequence[int]) -> list[int]:
    unused = sorted(set(range(table.width)) - set(table.used_columns()) - set(chosen))
    if inner := [str(j + 1) for j in unused if chosen[0] < j < chosen[-1]]:
        notice(f"{table.name}: column {', '.join(inner[:10])} is empty, and is left out of the features.")
    return unused


def _refuse_stray_values(table: TextCells, batch: list[Record], unused: list[int]) -> None:
    for line, cells in batch if unused else ():
        if stray := [j for j in unused if cells[j].strip()]:
            raise SspchError(
                f"{table.place(line, stray[0])} has a value in a column that is otherwise empty. Remove it."
            )


def _batches(table: TextCells, width: int, keep_blank: bool) -> Iterator[list[Record]]:
    records = (record for record in table.records() if record[1] and (keep_blank or not is_blank(record[1])))
    batch_rows = max(1, BATCH_CELLS // max(width, table.width, LEAST_ROW_CELLS))
    while batch := list(islice(records, batch_rows)):
        yield batch


class _Parser:
    def __init__(self, table: TextCells, chosen: Sequence[int]) -> None:
        self._table, self._chosen, self.all_absent = table, chosen, True
        self.widths = self._vector_widths()  # of the columns that hold vectors
        self.owners = [j for j in chosen for _ in range(self.widths.get(j, 1))]
        if self.widths:
            check_width(table.name, len(self.owners))
        sample = (row[j] for row in table.head for j in chosen if j < len(row) and j not in self.widths)
        self._style = NumberStyle.detect(
            islice(sample, STYLE_CELLS), table.dialect.delimiter, table.options.decimal, table.name
        )
        # float() would take "1_0", and a point where the decimal mark is a comma.
        self._swap = str.maketrans({"_": "!"} | ({",": ".", ".": "!"} if self._style.decimal == "," else {}))

    def _vector_widths(self) -> dict[int, int]:
        table, widths = self._table, {}
        for j in self._chosen if len(self._chosen) <= 8 else ():
            cells = table.sample(j)
            if not any(cells):  # the first rows lack the view
                later = (row[j].strip() for _, row in table.records() if row)
                cells = list(islice(filter(None, later), 3))
            if are_vectors([cell for cell in cells if cell]):
                widths[j] = next(filter(None, map(vector_length, cells)))
        return widths

    def numbers(self, batch: list[Record]) -> np.ndarray:
        values = self._with_vectors(batch) if self.widths else self._plain(batch)
        self.all_absent = self.all_absent and bool(np.isnan(values).all())
        return values

    def _plain(self, batch: list[Record]) -> np.ndarray:
        values, pick = np.empty((len(batch), len(self._chosen))), itemgetter(*self._chosen, self._chosen[0])
        for i, (line, cells) in enumerate(batch):
            try:
                values[i] = list(map(float, "\0".join(pick(cells)[:-1]).translate(self._swap).split("\0")))
            except ValueError:
                values[i] = [self._number(line, j, cells[j]) for j in self._chosen]
        return values

    def _with_vectors(self, batch: list[Record]) -> np.ndarray:
        def part(line: int, j: int, cell: str) -> np.ndarray | float:
            return self._vector(line, j, cell) if j in self.widths else self._number(line, j, cell)

        return np.array([np.hstack([part(line, j, cells[j]) for j in self._chosen]) for line, cells in batch])

    def _vector(self, line: int, column: int, cell: str) -> np.ndarray:
        place, width = self._table.place(line, column), self.widths[column]
        values = vector(cell, place)
        if len(values) not in (0, width):
            raise SspchError(
                f"{place} has {len(values)} values, but the first row has {width}. "
                "Give every row the same length, or a blank where the view is absent."
            )
        return values if len(values) else np.full(width, np.nan)

    def _number(self, line: int, column: int, cell: str) -> float:
        try:
            return self._style.parse(cell)
        except ValueError:
            remedy = f"Mend the cell. {columns.NOT_A_FEATURE}"
            if looks_numeric(cell):
                mark = self._style.decimal
                remedy = f"The file's decimal mark is {mark!r}: mend the cell, or confirm the mark with --decimal."
            place = self._table.place(line, column)
            raise SspchError(f"{place} is {cell[:40]!r}, which is not a number. {remedy}") from None
