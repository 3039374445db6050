"""Labels in any numeric form, read as rows of a sparse 0/1 matrix."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sspch_dist.core.blocks import Matrix, dense, move_classes
from sspch_dist.errors import SspchError
from sspch_dist.storage.sources import MemorySource, Source, as_source

MAX_CLASSES = 10_000


def natural_key(name: str) -> tuple[list[Any], str]:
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


def census(source: Source, start: int, stop: int) -> tuple[np.ndarray, int]:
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


def coding_from(source: Source, censuses: Iterable[tuple[np.ndarray, int]], first_column: int = 0) -> LabelCoding:
    values, n_labelled = np.empty(0, np.int64), 0
    for more, count in censuses:
        values, n_labelled = np.union1d(values, more), n_labelled + count
    if source.width == 1:
        return LabelCoding(ordered_classes(map(str, values), source.name), n_labelled, values)
    names = (str(first_column + j) for j in range(source.width))
    return LabelCoding(ordered_classes(names, source.name), n_labelled)


def as_labels(y: Any, missing_chunks: str = "auto") -> tuple[Source, LabelCoding | None]:
    """The labels as a source, with their coding if it is known without a pass over them."""
    source = as_source(y, "y", missing_chunks, labels=True)
    if len(source.shape) not in (1, 2) or not source.width:
        raise SspchError(f"{source.name} has shape {source.shape}; give a label per row, or a row × class matrix.")
    if source.dtype.kind in "biuf":
        check_class_count(source.width, source.name)
        return source, None
    if source.width > 1:
        raise SspchError(f"{source.name} is a matrix of {source.dtype}; give one name per row, or a 0/1 matrix.")
    names = [_class_name(value) for value in source.matrix(0, source.shape[0]).ravel().tolist()]
    classes = ordered_classes(filter(None, names), source.name)
    numbers = positions_in(("", *classes), names) - 1
    return MemorySource(numbers, source.name), LabelCoding(classes, int((numbers >= 0).sum()), np.arange(len(classes)))


def _class_name(value: Any) -> str:
    text = value.decode() if isinstance(value, bytes) else str(value).strip()
    missing = value is None or (not isinstance(value, str | bytes) and text in ("nan", "<NA>"))
    return "" if missing or text in ("-1", "-1.0") else text


def read_whole(source: Source | None, coding: LabelCoding | None, n_rows: int) -> tuple[sp.csr_array, tuple[str, ...]]:
    """The 0/1 matrix, in memory and sparse, and the classes."""
    if source is None or not n_rows:
        return sp.csr_array((n_rows, 0), dtype=bool), ()
    coding = coding or coding_from(source, [census(source, 0, n_rows)])
    return coding.read(source, 0, n_rows), coding.classes
