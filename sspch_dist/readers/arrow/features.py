"""Features from typed columns, into a working copy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from sspch_dist.errors import SspchError
from sspch_dist.readers import columns
from sspch_dist.readers.arrays.flat import FlatFile
from sspch_dist.readers.arrow import vectors
from sspch_dist.readers.formats import damage_named
from sspch_dist.readers.spools import BATCH_CELLS, GAP_REMEDY, Absent, SparseSpool, Spool, first_gap
from sspch_dist.readers.table import Features, Kind, check_width
from sspch_dist.readers.text import lists
from sspch_dist.storage.rows.sources import Source

if TYPE_CHECKING:
    from sspch_dist.readers.arrow.table import ArrowTable

# An open column holds a page and a dictionary, each encoded and decoded.
OPEN_COLUMN_BYTES, OPEN_COLUMNS_BYTES, BYTES_PER_OPEN_ROW = 2**22, 2**24, 32


def read(table: ArrowTable, chosen: Sequence[int]) -> Features:
    kinds = [table.kind(j) for j in chosen]
    for j, kind in zip(chosen, kinds, strict=True):
        if kind in (Kind.TEXT, Kind.OTHER):
            raise SspchError(
                f"{table.name}: column {table.header[j]} ({table.types[j]}) is not numeric. {columns.NOT_A_FEATURE}"
            )
    names = [] if Kind.VECTOR in kinds else [table.header[j] for j in chosen]
    shapes = [_shape(table, j) if kind is Kind.VECTOR else (1, False) for j, kind in zip(chosen, kinds, strict=True)]
    widths = [width for width, _ in shapes]
    if set(kinds) == {Kind.EMPTY} or not all(widths):
        return Features(Absent(table.name, table.n_rows))
    sparse = shapes == [(widths[0], True)]
    check_width(table.name, sum(widths), sparse)
    if sparse:
        return Features(_sparse(table, chosen[0], widths[0]))
    stored = {table.types[j] for j, kind in zip(chosen, kinds, strict=True) if kind is not Kind.EMPTY}
    dtype = np.result_type(np.float32, *(vectors.cell_type(kind) or np.float64 for kind in stored))
    at_once = OPEN_COLUMNS_BYTES // max(1, min(OPEN_COLUMN_BYTES, BYTES_PER_OPEN_ROW * table.group_rows))
    if names and len(chosen) > at_once:
        return Features(_by_columns(table, chosen, at_once, dtype), column_names=names)
    return Features(_by_rows(table, chosen, widths, dtype), column_names=names)


def _by_rows(table: ArrowTable, chosen: Sequence[int], widths: Sequence[int], dtype: np.dtype) -> Source:
    spool, owners = Spool(table.name, table.options), np.repeat(chosen, widths)
    for first, arrays in table.batches(chosen, max(1, 4 * BATCH_CELLS // len(owners))):
        values = np.hstack(
            [_cells(table, first, *column, dtype) for column in zip(chosen, arrays, widths, strict=True)]
        )
        if cell := first_gap(values):
            raise SspchError(f"{table.place(first + cell[0], owners[cell[1]])} {GAP_REMEDY}")
        spool.add(values)
    return spool.close()


def _by_columns(table: ArrowTable, chosen: Sequence[int], at_once: int, dtype: np.dtype) -> Source:
    """A few columns at a time, as each open one takes memory."""
    path = table.options.scratch()
    with open(path, "wb") as file:
        for start in range(0, len(chosen), at_once):
            for first, arrays in table.batches(chosen[start : start + at_once], max(1, BATCH_CELLS // at_once)):
                for place, array in enumerate(arrays, start):
                    file.seek((place * table.n_rows + first) * dtype.itemsize)
                    file.write(vectors.numbers(array, dtype).data)
    source = FlatFile(path, table.name, (table.n_rows, len(chosen)), dtype, fortran=True)
    source.origins = (table.name,)
    return source


def _sparse(table: ArrowTable, column: int, width: int) -> Source:
    spool = SparseSpool(table.name, width, table.options)
    for first, (array,) in table.batches([column], 1024):
        sizes = vectors.spark_sizes(array)[0]
        _check_lengths(table, first, column, sizes, width)
        with damage_named(table.name):
            spool.add(vectors.spark_matrix(array, width), sizes > 0)
    return spool.close()


def _shape(table: ArrowTable, column: int) -> tuple[int, bool]:
    """The length of the first vector, or 0 if there is none; and whether they are to be kept sparse."""
    for first, (array,) in table.batches([column], 64):
        sparse = np.zeros(1, bool)
        if vectors.is_spark(array.type):
            lengths, sparse = vectors.spark_sizes(array)
        else:
            lengths = _flattened(table, first, column, array)[0]
        if lengths.any():
            return int(lengths[lengths > 0][0]), bool(sparse.any())
    return 0, False


def _flattened(table: ArrowTable, first: int, column: int, array: pa.Array) -> tuple[np.ndarray, pa.Array]:
    if vectors.is_list(array.type):
        return vectors.flattened(array)
    parsed = [lists.vector(cell or "", table.place(row, column)) for row, cell in enumerate(array.to_pylist(), first)]
    return np.array(list(map(len, parsed))), pa.array(np.concatenate(parsed))


def _cells(table: ArrowTable, first: int, column: int, array: pa.Array, width: int, dtype: np.dtype) -> np.ndarray:
    if vectors.is_number(array.type):
        return vectors.numbers(array, dtype)[:, None]
    values = np.full((len(array), width), np.nan, dtype)
    if vectors.is_spark(array.type):
        lengths = vectors.spark_sizes(array)[0]
        _check_lengths(table, first, column, lengths, width)
        with damage_named(table.name):
            values[lengths > 0] = vectors.spark_matrix(array, width).toarray()[lengths > 0]
    elif array.null_count < len(array):
        lengths, flat = _flattened(table, first, column, array)
        _check_lengths(table, first, column, lengths, width)
        values[lengths > 0] = vectors.numbers(flat, dtype).reshape(-1, width)
    return values


def _check_lengths(table: ArrowTable, first: int, column: int, lengths: np.ndarray, width: int) -> None:
    odd = np.flatnonzero((lengths != width) & (lengths != 0))
    if len(odd):
        raise SspchError(
            f"{table.place(first + odd[0], column)} has {lengths[odd[0]]} values, but the first row has {width}. "
            "Give every row the same length, or null where the view is absent."
        )
