"""How a text file parts its cells, and its records."""

from __future__ import annotations

import csv
import gzip
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any

from sspch_dist.errors import SspchError
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import MAX_COLUMNS, SAMPLE_ROWS, Request, check_width
from sspch_dist.readers.text import encodings, values
from sspch_dist.storage.rows.column_names import plain
from sspch_dist.storage.stores.exports import IDS_SUFFIX, are_all_quoted, unquoted_line

HEAD_CHARACTERS, TITLE_LINES, LONGEST_LINE = 2**21, 20, 2**27
DELIMITERS = ("\t", ";", ",", "|")  # on a tie the earlier wins: "1,5;2,5" has decimal commas
WORDY_LINES = 50
SPARE_COLUMNS = 16  # for ids and labels, beside features at the limit
_UNREADABLE = (csv.Error, UnicodeError, EOFError, gzip.BadGzipFile, zlib.error)
_DECLARED = re.compile(r'"?sep=([^"\r\n])"?\s*')
_COUNTS = re.compile(r"([0-9]{1,12}) ([0-9]{1,9})\s*")

Record = tuple[int, list[str]]  # the line number, and the cells


def is_blank(cells: Sequence[str]) -> bool:
    return not any(map(str.strip, cells))


@dataclass(frozen=True)
class Dialect:
    path: str
    local: str
    encoding: str
    delimiter: str = ","
    single: bool = False  # one column, whose cells may hold the delimiter
    preamble: bool = False  # the first line is about the file
    quoting: Any = csv.QUOTE_MINIMAL
    promised_rows: int | None = None  # word2vec's count
    from_sheet: bool = False
    is_prose: bool = False
    is_lines: bool = False  # a text on each line, and no header
    is_verbatim: bool = False  # an id on each line, which may have quotes of its own

    @classmethod
    def of(cls, path: str, request: Request, options: ReadOptions) -> Dialect:
        dialect = cls(path, options.local_copy(path), "utf-8", is_prose=request.is_prose)
        try:
            options.once(path, dialect._unpacked_size)
            with dialect._open("rb") as file:
                dialect = replace(dialect, encoding=encodings.find(file, path, options.encoding))
            lines = dialect._head_lines()
            if request.numeric and not request.transposed:
                _refuse_too_wide(path, lines)
            return dialect._settled(lines, request)
        except _UNREADABLE as error:
            raise SspchError(f"{path} is damaged, or is not text ({error}). Save the file again.") from None

    def _open(self, mode: str, **more: Any) -> IO[Any]:
        return encodings.opened(self.path, self.local, mode, **more)

    def _unpacked_size(self, path: str) -> int:
        return encodings.unpacked_size(path, self.local)

    def _lines(self) -> Iterator[str]:
        with self._open("rt", encoding=self.encoding, errors="surrogateescape", newline="") as file:
            while line := file.readline(LONGEST_LINE):
                if len(line) == LONGEST_LINE:
                    raise SspchError(
                        f"{self.path} has a line longer than the limit of {LONGEST_LINE:,} characters. "
                        "Check that it is a table, with a line for each row."
                    )
                yield line

    def _head_lines(self) -> list[str]:
        lines, size = [], 0
        for line in self._lines():
            lines.append(line)
            size += len(line)
            if has_enough_head(len(lines), size):
                break
        return lines

    def _settled(self, lines: list[str], request: Request) -> Dialect:
        csv.field_size_limit(LONGEST_LINE)
        declared = _DECLARED.fullmatch(lines[0]) if lines else None
        if declared:
            return replace(self, delimiter=declared[1], preamble=True)
        may_be_lines = request.selector is None and self.path.lower().endswith((".txt", ".txt.gz"))
        as_lines = replace(self, delimiter="\0", single=True, quoting=csv.QUOTE_NONE, is_prose=True, is_lines=True)
        if request.is_prose and may_be_lines:
            return as_lines
        if request.numeric and values.are_words([line for line in lines if line.strip()][-WORDY_LINES:]):
            delimiter = _delimiter(lines, replace(request, numeric=False))
            is_punctuation = delimiter in (",", ";") and lines[0].count(f"{delimiter} ") == lines[0].count(delimiter)
            if may_be_lines and (delimiter is None or is_punctuation):
                return as_lines
            return replace(self, delimiter=delimiter or ",", single=delimiter is None, is_prose=True)
        if self.path.endswith(IDS_SUFFIX) and _is_plain_list(lines, request):
            return replace(self, delimiter="\0", single=True, quoting=csv.QUOTE_NONE, is_verbatim=True)
        if request.is_links and _are_spaced_words(lines):
            return replace(self, delimiter=" ", quoting=csv.QUOTE_MINIMAL if lines[0][0] == '"' else csv.QUOTE_NONE)
        if request.numeric and len(lines) > 1:
            counts = _COUNTS.fullmatch(lines[0])
            if counts and int(counts[2]) > 1 and len(lines[1].strip(" \r\n").split(" ")) == int(counts[2]) + 1:
                return replace(self, delimiter=" ", preamble=True, quoting=csv.QUOTE_NONE, promised_rows=int(counts[1]))
            if any(line.startswith('" ') and line.count('"') == 1 for line in lines):  # GloVe's word for a quote
                return replace(self, delimiter=" ", quoting=csv.QUOTE_NONE)
        filled = [line.strip() for line in lines[1:] or lines if line.strip()]
        are_lists = bool(filled) and all(line[0] == "[" and line.find("]") == len(line) - 1 for line in filled)
        delimiter = None if are_lists else _delimiter(lines, request)
        return replace(self, delimiter=delimiter or ",", single=delimiter is None)

    def records(self) -> Iterator[Record]:
        reader = csv.reader(self._lines(), delimiter=self.delimiter, skipinitialspace=True, quoting=self.quoting)
        line = 1
        try:
            for number, cells in enumerate(reader, start=1):
                if reader.line_num > line and not self.from_sheet:
                    self._check_quotes(line, reader.line_num - line, cells)
                if cells != ["\x1a"] and not (self.preamble and line == 1):
                    cells = [",".join(cells)] if self.single and len(cells) > 1 else cells
                    cells = list(map(unquoted_line, cells)) if self.is_verbatim else cells
                    yield number if self.from_sheet else line, cells
                line = reader.line_num + 1
        except _UNREADABLE as error:
            raise SspchError(f"{self.path}: row {line} cannot be read as text ({error}). Save it again.") from None

    def _check_quotes(self, line: int, more_lines: int, cells: list[str]) -> None:
        """A quote that is left open swallows the rows after it. NumPy, though, prints an array over many lines."""
        in_lists = sum(cell.count("\n") for cell in cells if values.inside(cell) is not None)
        ends_open = bool(cells) and cells[-1].endswith("\n")
        if self.is_prose:  # paragraphs are sound, unless they run to the end of the file
            ends_open, more_lines = ends_open and cells[-1].count("\n") > more_lines, 0
        if more_lines - in_lists > TITLE_LINES or ends_open:
            raise SspchError(f"{self.path}: row {line} opens a quote that it does not close. Mend that row.")


def has_enough_head(n_rows: int, size: int) -> bool:
    """Long rows get fewer, though still enough to look past a title."""
    long_enough = size > HEAD_CHARACTERS and n_rows >= TITLE_LINES + 5
    return n_rows >= SAMPLE_ROWS or long_enough or (size > 8 * HEAD_CHARACTERS and n_rows >= 3)


def _refuse_too_wide(path: str, lines: list[str]) -> None:
    """By counting alone: parsing such lines takes long."""
    line = max(lines, key=len, default="")
    if len(line) > 2 * MAX_COLUMNS[False] and '"' not in line[-2:] + line[:1]:
        count = next((count for count in map(line.count, (*DELIMITERS, " ")) if count > SPARE_COLUMNS), 0)
        first = line[:100].replace(",", " ").replace(";", " ").split()[:1]
        all_numbers = all(map(values.looks_numeric, first)) and lines[0][:1] in "-.0123456789"
        check_width(path, count + 1 if all_numbers or count > MAX_COLUMNS[False] + SPARE_COLUMNS else 0)


def _delimiter(lines: list[str], request: Request) -> str | None:
    """None if the table is really a single column. Only features may be parted by spaces."""
    numeric, wanted = request.numeric, set(map(plain, request.names))
    agreement = {}
    for delimiter in (*DELIMITERS, " "):
        if delimiter == " " and not numeric and not _is_spaced_list(lines):
            continue
        rows = [row for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True) if not is_blank(row)]
        width, count = Counter(map(len, reversed(rows))).most_common(1)[0] if rows else (1, 0)
        titled = (i for i, row in enumerate(rows[:TITLE_LINES]) if names_any(row, wanted))
        header = next((i for i in titled if len(rows[i]) > 1 or not numeric), None)
        if header is not None and not numeric:  # the header settles it, however ragged the rest
            fits = sum(len(row) == len(rows[header]) for row in rows)
            agreement[delimiter] = 2 + fits / len(rows) if len(rows[header]) > 1 else -1
        elif width > 1:
            consistent = numeric or count >= 0.9 * len(rows) or count >= max(2, len(rows) - 2)
            agreement[delimiter] = (count / len(rows) + (header is not None)) * consistent
    if agreement.get(" ") and any(agreement.get(delimiter, 0) > 0.5 for delimiter in DELIMITERS):
        del agreement[" "]
    best = max(agreement, key=agreement.__getitem__, default=",")
    one_named_column = -1 in agreement.values() and agreement[best] < 2
    return best if agreement.get(best, 0) > 0 and not one_named_column else None


def _is_spaced_list(lines: list[str]) -> bool:
    """`photos/1.jpg 3`, as image sets list their labels: a file's name, then numbers. Class names have spaces too."""
    rows = [line.split() for line in lines if line.strip()]
    names = [row[0] for row in rows if len(row) > 1 and all(word.lstrip("-").isdecimal() for word in row[1:])]
    return len(set(names)) == len(rows) > 1 and all(re.search(r"\.[A-Za-z]{3,4}$", name) for name in names)


def _is_plain_list(lines: list[str], request: Request) -> bool:
    """Unless a table's writer made it, with a header or with every line in quotes."""
    titles = re.split("[,;\t]", lines[0].strip()) if lines else []
    has_header = len(titles) > 1 and (not titles[0] or names_any(titles, set(map(plain, request.names))))
    return not has_header and not are_all_quoted([line.strip() for line in lines if line.strip()])


def _are_spaced_words(lines: list[str]) -> bool:
    """As in a bilingual dictionary, where a word may be a comma."""
    lines = [line.strip(" \r\n") for line in lines if line.strip()]
    if any(2 * sum(delimiter in line for line in lines) > len(lines) for delimiter in DELIMITERS):
        return False
    return 2 * sum(" " in line for line in lines) > len(lines)


def names_any(cells: Sequence[str], wanted: set[str]) -> bool:
    return any(plain(cell) in wanted for cell in cells if len(cell) < 256 and not cell[:2].endswith("."))
