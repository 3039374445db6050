"""Labels in any numeric form, read as rows of a sparse 0/1 matrix."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix, Rows, dense, move_classes
from sspch_dist.core.ids import composed
from sspch_dist.errors import SspchError, notice
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK
from sspch_dist.storage.rows.sources import MemorySource, Source, SourcePart, as_source
from sspch_dist.storage.rows.spans import Span, split
from sspch_dist.typing import JsonObject, Labels

MAX_CLASSES = 10_000
_SEVERAL = list | tuple | set | frozenset | np.ndarray
_SEVERAL_IN_TEXT = re.compile(r"[;|]|^\[.*,.*\]$")
_FLAGS = {"0", "1", "-1", "true", "false", "nan", ""}


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts part-2 before part-10."""
    return [int(part) if i % 2 else part.lower() for i, part in enumerate(re.split(r"([0-9]{1,99})", name))], name


def ordered_classes(names: Iterable[str], where: str) -> tuple[str, ...]:
    """Every container orders classes this way, so that equal labels give equal models."""
    distinct = set(names)
    check_class_count(len(distinct), where)
    return tuple(sorted(distinct, key=natural_key))


def check_class_count(count: int, where: str) -> None:
    if count > MAX_CLASSES:
        raise SspchError(
            f"{where} has more than {MAX_CLASSES:,} classes, which is the limit. "
            "Check that these are labels and not ids, or merge the rare classes."
        )


def positions_in(classes: Iterable[str], wanted: Iterable[str]) -> np.ndarray:
    position = {name: j for j, name in enumerate(classes)}
    return np.array([position[name] for name in wanted], np.int32)


def _known(values: np.ndarray, where: str, first_row: int) -> np.ndarray:
    known = (values != -1) & (values == values)
    bad = np.flatnonzero(known & ((values < 0) | ~np.isfinite(values) | (np.floor(values * 1.0) != values)))
    if len(bad):
        raise SspchError(
            f"{where}: row {first_row + bad[0]} (counting from 0) is {values[bad[0]]}. "
            "A label is a whole number from 0 up, or -1 for an unlabelled row."
        )
    return known


@dataclass(frozen=True)
class LabelCoding:
    """How raw label rows become columns of Y."""

    classes: tuple[str, ...]
    n_labelled: int
    values: np.ndarray | None = None  # for a vector of labels: the sorted distinct values
    positions: np.ndarray | None = None  # where the raw classes lie in `classes`, if not in the same places

    def matrix(self, raw: Matrix, first_row: int) -> sp.csr_array:
        if self.values is None:
            labels = sp.csr_array(raw > 0)
        else:
            vector = dense(raw).ravel()
            known = _known(vector, "labels", first_row)
            columns = np.searchsorted(self.values, vector[known])
            parts = (np.ones(len(columns), bool), columns, np.r_[0, np.cumsum(known)])
            labels = sp.csr_array(parts, shape=(len(vector), len(self.values)))
        return labels if self.positions is None else move_classes(labels, self.positions, len(self.classes))

    def read(self, source: Source, start: int, stop: int) -> sp.csr_array:
        step = max(source.chunk_rows, int(2**24 / (source.row_bytes + 1)))
        firsts = range(start, stop, step)
        return sp.vstack([self.matrix(source.matrix(first, min(first + step, stop)), first) for first in firsts], "csr")

    def among(self, classes: tuple[str, ...]) -> LabelCoding:
        """The same labels as columns of a wider list of classes."""
        moved = positions_in(classes, self.classes)
        return LabelCoding(
            classes, self.n_labelled, self.values, moved if self.positions is None else moved[self.positions]
        )


def classes_in(source: Source, start: int, stop: int) -> tuple[np.ndarray, int]:
    """The distinct values (of a vector of labels) and the number of labelled rows in a span."""
    values, count = np.empty(0, np.int64), 0
    step = max(source.chunk_rows, 2**22 // source.width // source.chunk_rows * source.chunk_rows)
    for first in range(start, stop, step):
        raw = source.matrix(first, min(first + step, stop))
        if source.width == 1:
            vector = dense(raw).ravel()
            known = _known(vector, source.name, first)
            values, count = np.union1d(values, vector[known].astype(np.int64)), count + int(known.sum())
            check_class_count(len(values), source.name)
        else:
            count += int(np.count_nonzero((raw > 0).sum(axis=1)))
    return values, count


def coding_from(source: Source, of_spans: Iterable[tuple[np.ndarray, int]], first_column: int = 0) -> LabelCoding:
    values, n_labelled = np.empty(0, np.int64), 0
    for more, count in of_spans:
        values, n_labelled = np.union1d(values, more), n_labelled + count
    if source.width == 1:
        return LabelCoding(ordered_classes(map(str, values), source.name), n_labelled, values)
    names = (str(first_column + j) for j in range(source.width))
    return LabelCoding(ordered_classes(names, source.name), n_labelled)


def as_given(classes: Sequence[str], class_values: JsonObject) -> np.ndarray:
    """The classes as the user's labels had them. Where that is not recorded, names that are all digits are numbers."""
    values = [class_values.get(name, usual) for name, usual in zip(classes, _usual_values(classes), strict=True)]
    return np.array(values, object if len({isinstance(value, str) for value in values}) > 1 else None)


def _usual_values(classes: Sequence[str]) -> list[int] | list[str]:
    are_numbers = all(name.isdecimal() and str(int(name)) == name for name in classes)
    return list(map(int, classes)) if are_numbers else list(classes)


def _unusual_values(classes: Sequence[str], names: Iterable[str], labels: Iterable[object]) -> JsonObject:
    """For each class whose name does not tell it, a label as it was given: the text "3", say, or 3.0 or True."""
    given = dict(zip(names, labels, strict=True))
    found = {}
    for name, usual in zip(classes, _usual_values(classes), strict=True):
        value = given[name]
        value = value.item() if isinstance(value, np.generic) else value
        value = value if isinstance(value, str | int | float) else name
        if value != usual:
            found[name] = value
    return found


def as_labels(y: Labels, missing_chunks: str = "auto") -> tuple[Source, LabelCoding | None, JsonObject]:
    """The labels as a source; their coding, if it is known without a pass over them; and what `as_given` needs."""
    if isinstance(y, list | tuple) and _needs_objects(y):
        y = np.fromiter(y, object, len(y))
    source = as_source(y, "y", missing_chunks, labels=True)
    if len(source.shape) not in (1, 2) or not source.width:
        raise SspchError(f"{source.name} has shape {source.shape}; give a label per row, or a row × class matrix.")
    if source.dtype.kind in "biuf":
        check_class_count(source.width, source.name)
        return source, None, {}
    if source.width > 1:
        raise SspchError(f"{source.name} is a matrix of {source.dtype}; give one name per row, or a 0/1 matrix.")
    values = source.matrix(0, source.shape[0]).ravel().tolist()
    if any(isinstance(value, _SEVERAL) for value in values):
        return _from_lists(values, source.name)
    names = list(map(_class_name, values))
    classes = ordered_classes(filter(None, names), source.name)
    _note_whole_names(classes, source.name)
    numbers = positions_in(("", *classes), names) - 1
    coding = LabelCoding(classes, int((numbers >= 0).sum()), np.arange(len(classes)))
    return MemorySource(numbers, source.name), coding, _unusual_values(classes, names, values)


def _note_whole_names(classes: Sequence[str], where: str) -> None:
    """In a file these would be no label, or several. A program has None and lists to say so."""
    if name := next((name for name in classes if name in ("nan", "<NA>")), None):
        raise SspchError(
            f"{where} has the text {name!r}, as astype(str) makes of a missing label. Give an unlabelled row as None. "
            f"If it is a class, give it in a list: [{name!r}]."
        )
    if name := next((name for name in classes if name.lower() in ("nan", "na", "n/a", "null", "<na>")), None):
        notice(f"{where} has the text {name!r}, which is read as a class. An unlabelled row is None or ''.")
    if name := next((name for name in classes if _SEVERAL_IN_TEXT.search(name)), None):
        notice(f"{where} has the text {name!r}, which is read as one class. Give several labels as a list of names.")


def _needs_objects(y: Sequence[Any]) -> bool:
    """NumPy would turn a NaN among names into the name "nan", refuse lists of several lengths, and take lists of class
    numbers that are all of one length for a matrix.
    """
    lengths = {len(value) if isinstance(value, _SEVERAL) else -1 for value in y}
    if lengths == {-1}:
        return any(isinstance(value, str) for value in y)
    if len(lengths) > 1 or any(isinstance(row, set) or any(isinstance(x, str) for x in row) for row in y):
        return True
    numbers = np.asarray(y)
    are_whole = numbers.dtype.kind in "iuf" and not (numbers % 1 > 0).any()
    return bool(lengths != {1} and are_whole and (numbers > 1).any())


def _from_lists(values: list[object], where: str) -> tuple[Source, LabelCoding, JsonObject]:
    given = [list(value) if isinstance(value, _SEVERAL) else [value] for value in values]
    named = rows = [list(map(_listed_name, row)) for row in given]
    flags = FlagLists()
    for row in rows:
        flags.add([item.lower() for item in row] if any(row) else [])
    are_flags = flags.verdict(where)
    if are_flags:
        rows = [FlagLists.set_in([item.lower() for item in row]) for row in rows]
    rows = [[name for name in dict.fromkeys(row) if name not in ("", "-1")] for row in rows]
    source, coding = from_names(rows, where)
    return source, coding, {} if are_flags else _unusual_values(coding.classes, chain(*named), chain(*given))


def from_names(rows: Sequence[Sequence[str]], where: str) -> tuple[Source, LabelCoding]:
    """From each row's distinct class names."""
    classes = ordered_classes(chain.from_iterable(rows), where)
    indices, indptr = positions_in(classes, chain.from_iterable(rows)), np.cumsum([0, *map(len, rows)])
    matrix = sp.csr_array((np.ones(len(indices), bool), indices, indptr), (len(rows), len(classes))).sorted_indices()
    return MemorySource(matrix, where), LabelCoding(classes, sum(map(bool, rows)))


def _listed_name(value: Any) -> str:
    is_whole = isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
    return str(int(value)) if is_whole else _class_name(value)


@dataclass
class FlagLists:
    """Tells whether a column's lists hold a flag for each class, as [0, 1, 0] does, or class numbers."""

    possible: bool = True
    lengths: set[int] = field(default_factory=set)
    values: set[str] = field(default_factory=set)
    repeats: bool = False  # which no list of classes would

    def add(self, items: Sequence[str]) -> None:
        self.possible = self.possible and _FLAGS.issuperset(items)
        if self.possible and items:
            self.lengths.add(len(items))
            self.values.update(items)
            self.repeats |= items.count("0") > 1 or items.count("1") > 1

    @property
    def longest(self) -> int:
        return max(self.lengths, default=0)

    def verdict(self, where: str) -> bool:
        is_sure = self.repeats or bool(self.values & {"true", "false"})
        if not self.possible or self.longest < 2:
            return False
        if len(self.lengths) > 1 and is_sure:
            raise SspchError(
                f"{where} has lists of 0 and 1 that differ in length. Give every list one flag for each class."
            )
        is_padded = {"0", "-1"} <= self.values or "" in self.values
        return len(self.lengths) == 1 and (is_sure or not is_padded)

    @staticmethod
    def set_in(items: Sequence[str]) -> list[str]:
        return [str(j) for j, item in enumerate(items) if item in ("1", "true")]


def _class_name(value: object) -> str:
    text = value.decode() if isinstance(value, bytes) else str(value).strip()
    missing = value is None or (not isinstance(value, str | bytes) and text in ("nan", "<NA>", "NaT"))
    if isinstance(value, float) and value.is_integer():
        text = str(int(value))
    return "" if missing or text in ("-1", "-1.0") else composed(text)


class Coded(Source):
    """Labels of any form as a sparse 0/1 matrix, in which an unlabelled row counts as absent."""

    def __init__(self, source: Source, coding: LabelCoding | None) -> None:
        self._stand_for(source)
        self._source, self.coding = source, coding or coding_from(source, [classes_in(source, 0, source.shape[0])])
        self.shape, self.sparse, self.dtype = (source.shape[0], len(self.coding.classes)), True, np.dtype(bool)
        self.density = source.row_bytes / 5 / max(self.width, 1)  # so that a batch is sized by the raw rows
        self.chunk_rows = max(source.chunk_rows, min(VECTOR_CHUNK, int(2**22 / (source.row_bytes + 1)) + 1))

    def matrix(self, start: int, stop: int) -> Matrix:
        return self.coding.read(self._source, start, stop)

    def rows(self, start: int, stop: int) -> Rows:
        labels = self.matrix(start, stop)
        return Rows.masked(labels, np.diff(labels.indptr) > 0)

    def parts(self, spans: Sequence[Span]) -> list[SourcePart]:
        return [Coded(part, self.coding) for part in self._source.parts(spans)]


def count_labelled(labels: Source) -> int:
    """Of a sparse 0/1 matrix."""
    batches = (labels.matrix(*span) for span in split(labels.shape[0], 16 * VECTOR_CHUNK))
    return sum(int(np.count_nonzero(np.diff(batch.indptr))) for batch in batches)
