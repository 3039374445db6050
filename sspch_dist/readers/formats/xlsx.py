"""Excel workbooks. A sheet is written out as text, and then read as any table of text is."""

from __future__ import annotations

import csv
import datetime
import math
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from sspch_dist.core import library_internals
from sspch_dist.core.warning_filters import filtered
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers.options import ReadOptions, check_loadable
from sspch_dist.readers.table import Request, Table, as_text
from sspch_dist.readers.text.dialect import TITLE_LINES, Dialect
from sspch_dist.readers.text.text_table import TextTable
from sspch_dist.storage.rows.column_names import listed, plain

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import ReadOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet

SUFFIXES = (".xlsx", ".xlsm")
CELL_BYTES = 100  # a third of what a loaded cell takes, as `check_loadable` counts
EXACT_BELOW = 10**15  # Excel keeps 15 digits
AS_CSV = 'Save the sheet as "CSV UTF-8", which is read in parts.'


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    local, copy = options.local_copy(path), options.scratch()
    with zipfile.ZipFile(local) as archive:
        check_loadable(path, 4 * sum(info.file_size for info in archive.infolist()), AS_CSV)
    sheet, selector = _chosen_sheet(_workbook(local, values=False), path, request)
    check_loadable(path, CELL_BYTES * math.prod(_extent(sheet)), AS_CSV)
    with open(copy, "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(_rows(sheet, local, path))
    request = replace(request, selector=selector, names=[*request.names, *(selector.split(",") if selector else ())])
    return TextTable(Dialect(path, copy, "utf-8", ",", from_sheet=True), request, replace(options, decimal="."))


def _workbook(local: str, values: bool) -> Workbook:
    import openpyxl

    # It warns of styles and extensions that would be lost on saving.
    with filtered("ignore", "openpyxl"), open(local, "rb") as file:
        return openpyxl.load_workbook(file, data_only=values, keep_links=False)


def _chosen_sheet(workbook: Workbook, path: str, request: Request) -> tuple[Worksheet, str | None]:
    """`SHEET`, `COLUMNS` or `SHEET!COLUMNS`: the sheet, and the part that names columns."""
    title, mark, rest = (request.selector or "").partition("!")
    for sheet in workbook.worksheets:
        if plain(sheet.title) == plain(title) and (mark or plain(title) not in _top_cells(sheet)):
            return sheet, rest or None
    filled = [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible" and _top_cells(sheet)]
    wanted = set(map(plain, request.selector.split(",") if request.selector else request.names))
    fitting = filled if len(filled) == 1 else [sheet for sheet in filled if wanted & _top_cells(sheet)]
    if not filled:
        raise SspchError(f"{path} is empty. Check the path, and that the file was saved.")
    if mark or len(fitting) != 1:
        problem = f"has no sheet {title!r}" if mark else "has several sheets"
        raise SspchError(
            f"{path} {problem}. Name one, as in {path}:{filled[0].title} or '{path}:{filled[0].title}!COLUMN'. "
            f"It has: {listed([sheet.title for sheet in filled])}."
        )
    if len(filled) > 1:
        notice(f"{path}: the sheet {fitting[0].title!r} is read, as only it has such columns.")
    return fitting[0], request.selector


def _extent(sheet: Worksheet) -> tuple[int, int]:
    """The last row and column with a value. The sheet's own take in every cell that has a format."""
    places = [place for place, cell in library_internals.cells_of(sheet).items() if cell.value is not None]
    spans = [span for span in sheet.merged_cells.ranges if sheet.cell(span.min_row, span.min_col).value is not None]
    rows, columns = zip((1, 1), *places, *((span.max_row, span.min_col) for span in spans), strict=True)
    return max(rows), max(columns)


def _top_cells(sheet: Worksheet) -> set[str]:
    cells = library_internals.cells_of(sheet).values()
    return {plain(str(cell.value)) for cell in cells if cell.row <= TITLE_LINES and cell.value is not None}


def _rows(sheet: Worksheet, local: str, path: str) -> Iterator[list[str]]:
    results = None
    merged = {  # a label that spans several rows belongs to each
        (row, span.min_col): sheet.cell(span.min_row, span.min_col)
        for span in sheet.merged_cells.ranges
        for row in range(span.min_row + 1, span.max_row + 1)
    }
    n_rows, n_columns = _extent(sheet)
    for row in sheet.iter_rows(max_row=n_rows, max_col=n_columns):
        cells = []
        for cell in (merged.get((cell.row, cell.column), cell) for cell in row):
            if cell.data_type == "f":
                results = results or _workbook(local, values=True)[sheet.title]
                cell = results[cell.coordinate]
                if cell.value is None and cell.data_type == "n":
                    raise SspchError(
                        f"{path}: cell {cell.coordinate} is a formula whose result was not saved. "
                        "Open the workbook in a spreadsheet program, and save it again."
                    )
            cells.append(_shown(cell, path))
        yield cells


def _shown(cell: ReadOnlyCell, path: str) -> str:
    value = cell.value
    if cell.data_type == "e" and value != "#N/A":
        raise SspchError(f"{path}: cell {cell.coordinate} holds the error {value}. Mend it, or empty it.")
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float) or value % 1:
        return as_text(value)
    if EXACT_BELOW <= abs(value) < EXACT_BELOW**2:
        return f"{value:.14E}"  # as much as Excel knows of it, which is refused as an id
    padded = re.fullmatch("0{2,40}", cell.number_format)  # how ids keep their leading zeros
    return as_text(value).zfill(len(padded[0]) if padded else 0)
