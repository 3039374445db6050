"""Where a text table's header is, if it has one, below any titles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, takewhile

from sspch_dist.readers import columns
from sspch_dist.readers.table import Request
from sspch_dist.readers.text import lists
from sspch_dist.readers.text.dialect import TITLE_LINES, Record, names_any
from sspch_dist.readers.text.numbers import MISSING, looks_numeric
from sspch_dist.storage.rows.column_names import plain

RISING_BY_CHANCE = 8  # so many values are in order once in 40,000 rows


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
    return looks_numeric(value) or value.lower() in MISSING | {"true", "false"} or lists.vector_length(value) > 0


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
    has_vector = numbers > 0 and any(lists.vector_length(value) for value in values[:8])
    return (2 * numbers >= len(values) or has_vector) and (full_width or numbers > 1)
