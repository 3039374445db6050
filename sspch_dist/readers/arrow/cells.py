"""Typed columns as a view of text."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sspch_dist.core import text
from sspch_dist.core.blocks import Matrix, stack
from sspch_dist.errors import SspchError
from sspch_dist.readers.arrow import vectors
from sspch_dist.readers.arrow.file import ArrowFile, between
from sspch_dist.readers.formats import damage_named
from sspch_dist.storage.rows.sources import Source, no_rows

BATCH_ROWS = 4096


def packed(columns: Sequence[pa.Array], place: Callable[[int, int], str]) -> Matrix:
    """`place` names a row and a column, for messages."""
    cells = list(map(_spelt, columns))
    lengths = np.column_stack([pc.binary_length(column).to_numpy() for column in cells])
    if lengths.max(initial=0) > text.LONGEST_CELL:
        raise SspchError(
            f"{place(*divmod(int(lengths.argmax()), len(cells)))} has {lengths.max():,} bytes of text, and the limit "
            f"is {text.LONGEST_CELL:,}. Shorten it, or split it over several rows."
        )
    rows = pc.binary_join_element_wise(*cells, pa.scalar("", pa.large_string()))
    return text.packed(np.frombuffer(rows.buffers()[2] or b"", text.DTYPE)[: lengths.sum()].copy(), lengths)


def from_strings(data: Sequence[object] | np.ndarray, name: str) -> Matrix:
    """A string for each row, or a row of strings. None and NaN are empty."""
    cells = np.asarray(data, object).reshape(len(data), -1)
    check_column_count(name, cells.shape[1])
    try:
        columns = [pa.array(column, pa.large_string(), from_pandas=True) for column in cells.T]
    except (pa.ArrowException, UnicodeError) as error:
        raise SspchError(
            f"{name} has text, and also something else ({error}). Give a string or None for each row."
        ) from None
    return packed(columns, lambda row, _: f"{name}: row {row} (counting from 0)")


def _spelt(column: pa.Array) -> pa.Array:
    """One spelling in every format: 7.0 is 7, and a null or a NaN is empty."""
    if vectors.is_list(column.type):
        items = pc.fill_null(column.cast(pa.list_(pa.string())), pa.scalar([], pa.list_(pa.string())))
        column = pa.array([", ".join(filter(None, cell)) for cell in items.to_pylist()], pa.string())
    elif pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
    cells = pc.fill_null(column.cast(pa.large_string()), "")
    return pc.utf8_trim_whitespace(pc.replace_substring(cells, "\0", " "))


def check_column_count(name: str, count: int) -> None:
    if count > text.MOST_COLUMNS:
        raise SspchError(
            f"{name} has {count:,} columns with text among them, and a view of text has {text.MOST_COLUMNS} at most. "
            "Choose the columns that describe an item."
        )


class ArrowCells(Source):
    dtype, sparse = text.DTYPE, True

    def __init__(self, file: ArrowFile, titles: Sequence[str], row_bytes: float) -> None:
        """`row_bytes` is the length of a usual row's text."""
        check_column_count(file.path, len(titles))
        self._file, self._titles, self.seams = file, tuple(titles), file.edges[file.edges < file.n_rows]
        self.name, self.shape = file.path, (file.n_rows, len(titles) * text.STRIDE)
        self.density = max(row_bytes, 1) / self.width
        self.paths, self.origins, self.pins = (file.pin.path,), (file.path,), () if file.is_copy else (file.pin,)

    def identity(self) -> object:
        return [super().identity(), self._titles]

    def matrix(self, start: int, stop: int) -> Matrix:
        file, parts = self._file, [no_rows(self.width, self.dtype, sparse=True)]
        decode = partial(file.batches, titles=self._titles, rows=BATCH_ROWS)
        for first, batch in between((file.pin, self._titles), file.edges, decode, start, stop):
            with damage_named(self.name):
                parts.append(packed(batch.columns, partial(self._place, first)))
        return parts[1] if len(parts) == 2 else stack(parts)

    def _place(self, first: int, row: int, column: int) -> str:
        return self._file.place(first + row, self._titles[column])
