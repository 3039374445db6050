"""Labels from files: numbers, names, several names in a cell, or a column per class."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import chain, islice

import numpy as np
import scipy.sparse as sp

from sspch_dist.core.blocks import dense
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers.cells import Cell, CellRow, Cells
from sspch_dist.readers.numbers import MISSING
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.readings import Input, Loaded, Reading, exactly
from sspch_dist.readers.spools import spool_ids
from sspch_dist.storage import labels
from sspch_dist.storage.chunks import VECTOR_CHUNK
from sspch_dist.storage.dataset_store import SparseWriter, StoredMatrix
from sspch_dist.storage.headers import Snapshot
from sspch_dist.storage.sources import Source

SEPARATORS = (";", "|", ",")
_WHOLE = re.compile(r"(-?\d+)[.,]0*|-?\d(\.\d+)?e\+\d\d")
_FRACTION = re.compile(r"-\d+|-?\d*\.\d+(e[+-]\d+)?")
_YES, _NO = {"1", "+1", "true", "yes", "x"}, {"0", "-1", "false", "no", *MISSING}


def load_numeric(source: Source, first_column: int) -> Loaded:
    """A vector of class numbers, or a 0/1 or -1/+1 matrix whose classes are its column numbers."""
    if source.dtype.kind not in "biuf" or len(source.shape) not in (1, 2):
        raise SspchError(
            f"{source.name} is {source.dtype} of shape {source.shape}; give a label per row, or a 0/1 matrix."
        )
    labels.check_class_count(source.width, source.name)
    step = max(source.chunk_rows, 2**21 // source.width)
    for start in range(0, source.shape[0] if source.width > 1 else 0, step):
        rows = dense(source.matrix(start, min(start + step, source.shape[0])))
        if len(odd := np.argwhere((rows != 0) & (np.abs(rows * 1) != 1) & (rows == rows))):
            raise SspchError(
                f"{source.name}: row {start + odd[0, 0]}, column {odd[0, 1]} (counting from 0) is "
                f"{rows[tuple(odd[0])]}. "
                "A label matrix holds 1 for a label and 0 or -1 otherwise; class numbers go in a single column."
            )
    return Loaded(source, labels.coding_from(source, [labels.census(source, 0, source.shape[0])], first_column))


@dataclass
class _Survey:
    """What one pass over the cells shows."""

    rows: int = 0
    blank: int = 0
    empty_lines: int = 0
    trailing: int = 0  # blank rows at the end
    trailing_lines: int = 0  # the empty lines among them
    first_recurs: bool = False
    separators: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, rows: Iterator[CellRow]) -> _Survey:
        survey, first = cls(), None
        for _, name, cells in rows:
            survey.rows += 1
            survey.empty_lines += not cells
            if name is None and not any(cells):
                survey.blank, survey.trailing = survey.blank + 1, survey.trailing + 1
                survey.trailing_lines += not cells
                continue
            survey.trailing = survey.trailing_lines = 0
            survey.first_recurs |= cells == first
            first = first or cells
            if isinstance(cells[0], str) and not cells[0].isalnum() and not _WHOLE.fullmatch(cells[0]):
                survey.separators.update(mark for mark in SEPARATORS if mark in cells[0])
        return survey


def text_input(shards: Sequence[Cells], name: str, options: ReadOptions) -> Input:
    def rows() -> Iterator[CellRow]:
        return chain.from_iterable(shard.rows() for shard in shards)

    first = shards[0]
    if any((shard.names, shard.has_ids) != (first.names, first.has_ids) for shard in shards):
        raise SspchError(f"The files of {name} have different columns. Narrow the pattern.")
    survey = _Survey.of(rows())

    def load(keep_blank: bool, keep_lines: bool, skip: int, n_rows: int) -> Loaded:
        kept = (row for row in rows() if row[1] is not None or any(row[2]) or (keep_blank and (keep_lines or row[2])))
        return _coded(islice(kept, skip, skip + n_rows), n_rows, shards, name, survey, options)

    if not first.spaced:
        ids = (
            spool_ids((row[1] or "" for row in rows()), [shard.path for shard in shards], options)
            if first.has_ids
            else None
        )
        return Input(name, [Reading(exactly(survey.rows), partial(load, True, True, 0))], ids)
    # A file that writes an unlabelled row as "" does not also write it as an empty line.
    keep_lines = survey.blank == survey.empty_lines
    total, tail = survey.rows, survey.trailing
    if not keep_lines:
        total, tail = total - survey.empty_lines, tail - survey.trailing_lines
    readings = []
    for skip in (0, 1) if first.may_have_header and not survey.first_recurs else (0,):
        note = "has one row more than the items, so its first row is read as a header." if skip else ""
        readings.append(
            Reading(range(total - tail - skip, total - skip + 1), partial(load, True, keep_lines, skip), note, skip)
        )
        spacing = f"has {survey.blank:,} blank rows; they are skipped, as only then do the rows line up."
        readings.append(
            Reading(exactly(survey.rows - survey.blank - skip), partial(load, False, False, skip), spacing, skip + 2)
        )
    if len(readings) > 2 and tail and survey.blank > survey.trailing:
        raise SspchError(
            f"{name} may or may not start with a header, and ends in blank rows, so its rows cannot be lined up for "
            f"sure. Start it with the line `label`, or name its column: {name}:COLUMN."
        )
    return Input(name, sorted(readings, key=lambda reading: reading.cost))


def _coded(
    rows: Iterator[CellRow], n_rows: int, shards: Sequence[Cells], name: str, survey: _Survey, options: ReadOptions
) -> Loaded:
    columns = shards[0].names
    parser = _Parser(name, columns, survey.separators, options)
    seen = {class_name: j for j, class_name in enumerate(parser.columns)}
    writer, n_labelled = SparseWriter(path := options.scratch(), np.dtype(bool)), 0
    while batch := list(islice(rows, VECTOR_CHUNK // len(columns) + 1)):
        named = [parser.classes(line, cells) for line, _, cells in batch]
        indices = [seen.setdefault(class_name, len(seen)) for names in named for class_name in names]
        labels.check_class_count(len(seen), name)
        indptr = np.r_[0, np.cumsum([len(names) for names in named])]
        writer.add(
            sp.csr_array(
                (np.ones(len(indices), bool), np.array(indices, np.int32), indptr), (len(batch), labels.MAX_CLASSES)
            )
        )
        n_labelled += sum(map(bool, named))
    writer.close()
    parser.report(list(seen))
    classes = labels.ordered_classes(seen, name)
    source = StoredMatrix(
        Snapshot.of_scratch(os.path.dirname(path)), os.path.basename(path), (n_rows, len(seen)), True, 1
    )
    source.name, source.origins = name, tuple(shard.path for shard in shards)
    return Loaded(source, labels.LabelCoding(classes, n_labelled, None, labels.positions_in(classes, seen)))


class _Parser:
    """A row's cells to its class names."""

    def __init__(self, name: str, header: list[str], separators: set[str], options: ReadOptions) -> None:
        self._name, self._unlabelled, self._skipped = name, options.unlabelled, set[str]()
        self.columns = [_normal(title) or str(j) for j, title in enumerate(header)] if len(header) > 1 else []
        if len(set(self.columns)) < len(self.columns):
            raise SspchError(f"{name} has two class columns of the same name. Rename one.")
        self._guessed = options.label_separator is None
        found = "".join(mark for mark in SEPARATORS if mark in separators)
        # A comma beside another separator is part of a name, as in "cat; Smith, John".
        self._separators = (found.rstrip(",") or found) if options.label_separator is None else options.label_separator
        self._separators = "" if self._separators == "none" else self._separators
        self._names = lru_cache(2**14)(self._split)

    def classes(self, line: int, cells: list[Cell]) -> list[str]:
        if self.columns:
            return [title for title, cell in zip(self.columns, cells, strict=False) if self._is_set(line, title, cell)]
        if not cells:
            return []
        try:
            if isinstance(cells[0], str):
                return self._names(cells[0])
            if len(cells[0]) > 2 and set(cells[0]) <= {"0", "1", "-1"}:  # a one-hot list
                return [str(j) for j, value in enumerate(cells[0]) if value == "1"]
            return self._cleaned(cells[0])
        except ValueError as value:
            raise SspchError(
                f"{self._name}: row {line} has the label {value}. A label is a name, or a whole number from 0 up; "
                "-1 or a blank means unlabelled."
            ) from None

    def _is_set(self, line: int, title: str, cell: Cell) -> bool:
        value = _normal(str(cell)).lower()
        if value not in _YES and value not in _NO:
            raise SspchError(
                f"{self._name}: row {line}, column {title!r} is {str(cell)[:40]!r}, but a table with a column "
                "per class "
                f"holds 1, and 0 or -1. Name the label column ({self._name}:COLUMN), and the ids with --id-column."
            )
        return value in _YES

    def _split(self, cell: str) -> list[str]:
        if cell.startswith("[") and cell.endswith("]"):  # a Python list that pandas wrote out
            return self._cleaned([part.strip(" '\"") for part in cell[1:-1].split(",")])
        return self._cleaned(re.split(f"[{re.escape(self._separators)}]", cell) if self._separators else [cell])

    def _cleaned(self, parts: list[str]) -> list[str]:
        names = []
        for name in map(_normal, parts):
            if name in self._unlabelled or (not self._unlabelled and name and name.lower() in MISSING):
                self._skipped.add(name)
            elif name not in ("", "-1"):
                if _FRACTION.fullmatch(name):
                    raise ValueError(name)
                names.append(name)
        return list(dict.fromkeys(names))

    def report(self, classes: list[str]) -> None:
        if self._skipped and not self._unlabelled:
            notice(f"{self._name}: {', '.join(sorted(self._skipped))} is read as unlabelled; see --unlabelled.")
        if self._guessed and self._separators and not self.columns:
            notice(f"{self._name}: {self._separators!r} is read as separating labels; see --label-separator.")
        bare = {name: unicodedata.normalize("NFKC", name).casefold().strip(" .") for name in classes}
        spellings = Counter(bare.values())
        if twins := [name for name in classes if spellings[bare[name]] > 1]:
            notice(f"{self._name}: these look alike, but stay separate classes: {', '.join(twins[:6])}.")


def _normal(name: str) -> str:
    """One spelling per class: composed accents, and 3 for the 3.0 that a column with blanks turns into."""
    name = unicodedata.normalize("NFC", name.strip())
    if whole := _WHOLE.fullmatch(name):
        return whole[1] or (str(int(float(name))) if float(name).is_integer() else name)
    return name
