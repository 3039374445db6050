"""Compiled kernels for a sparse view's table. Each touches only the rows that it is given.

A table is larger than the cache and is read at random, so each row is asked for a little before it is needed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from sspch_dist.core.compiling import compiled

LOOK_AHEAD = 8  # rows
CACHE_LINE = 16  # of float32
NONE = -1


def _prefetcher(_typing_context: object, array: types.Type, _place: types.Type) -> tuple[object, Callable[..., None]]:
    """Start to load the cell at a flat position of an array."""

    def generate(context: Any, builder: ir.IRBuilder, _signature: object, arguments: Sequence[ir.Value]) -> None:
        first = context.make_array(array)(context, builder, arguments[0]).data
        address, flag = builder.bitcast(builder.gep(first, [arguments[1]]), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(prefetch, [address, flag(0), flag(3), flag(1)])  # for reading, to be kept, as data

    return types.void(array, types.intp), generate


_prefetch: Any = intrinsic(_prefetcher)


@njit(inline="always")
def _prefetch_row(table: np.ndarray, rows: np.ndarray, place: int) -> None:
    first = np.intp(rows[min(place + LOOK_AHEAD, len(rows) - 1)]) * table.shape[1]
    for column in range(0, table.shape[1], CACHE_LINE):
        _prefetch(table, first + column)


@compiled(reordering=True)
def add_product(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """out += x @ table, for x in CSR form."""
    for i in range(len(out)):
        for cell in range(indptr[i], indptr[i + 1]):
            _prefetch_row(table, indices, cell)
            row, weight = np.uint32(indices[cell]), data[cell]
            for bit in range(table.shape[1]):
                out[i, bit] += weight * table[row, bit]


@njit(inline="always")
def _by_column(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, n_columns: int) -> tuple[np.ndarray, ...]:
    """The columns in use, and each one's cells as a chain: its last cell, and each cell's forerunner and row."""
    used, last = np.empty(len(indices) + 1, np.uint32), np.full(n_columns, NONE, np.int32)
    before, owners, n_used = np.empty(len(indices), np.int32), np.empty(len(indices), np.uint32), 0
    for i in range(len(indptr) - 1):
        for cell in range(indptr[i], indptr[i + 1]):
            if data[cell]:
                column = np.uint32(indices[cell])
                before[cell], owners[cell], used[n_used] = last[column], i, column
                n_used += last[column] == NONE
                last[column] = cell
    return used[:n_used], last, before, owners


@compiled(reordering=True)
def descend(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    d_values: np.ndarray,
    table: np.ndarray,
    squares: np.ndarray,
    rate: float,
    memory: float,
) -> None:
    """A step against the gradient xᵀ d_values, by RMSProp with one sum of squares for each row of the table."""
    used, last, before, owners = _by_column(indptr, indices, data, len(table))
    n_bits = table.shape[1]
    gradient = np.empty(n_bits, table.dtype)
    for place in range(len(used)):
        _prefetch_row(table, used, place)
        row = used[place]
        for bit in range(n_bits):
            gradient[bit] = 0
        cell = last[row]
        while cell != NONE:
            owner, weight = owners[cell], data[cell]
            for bit in range(n_bits):
                gradient[bit] += weight * d_values[owner, bit]
            cell = before[cell]
        square = table.dtype.type(0)
        for bit in range(n_bits):
            square += gradient[bit] * gradient[bit]
        squares[row] = memory * squares[row] + square / n_bits
        step = table.dtype.type(rate / (np.sqrt(squares[row]) + 1e-15))
        for bit in range(n_bits):
            table[row, bit] -= step * gradient[bit]


@compiled
def upper_halves(words: np.ndarray) -> np.ndarray:
    """Rounded to the nearest, as a cast to the bfloat16 of ml_dtypes does in three times as long."""
    halves = np.empty(words.shape, np.uint16)
    for row in range(len(words)):
        for bit in range(words.shape[1]):
            halves[row, bit] = np.uint32(words[row, bit] + np.uint32(2**15)) >> np.uint32(16)
    return halves


@njit(inline="always")
def _store_in_bytes(values: np.ndarray, out: np.ndarray, units: np.ndarray, place: int) -> None:
    magnitudes, largest = values.view(np.int32), np.int32(0)  # which order as the floats do, and in vectors
    for bit in range(len(values)):
        largest = max(largest, np.int32(magnitudes[bit] & np.int32(2**31 - 1)))
    units[place] = unit = np.float32(np.maximum(np.int32(largest).view(np.float32) / 127, 1e-30))
    for bit in range(len(values)):
        out[place, bit] = np.int32(np.rint(values[bit] * (np.float32(1) / unit)))


@compiled
def in_bytes(values: np.ndarray, out: np.ndarray, units: np.ndarray) -> None:
    """out × units = values, about, with a unit to each row."""
    for place in range(len(values)):
        _store_in_bytes(values[place], out, units, place)


@compiled
def differences(after: np.ndarray, before: np.ndarray, rows: np.ndarray, out: np.ndarray, units: np.ndarray) -> None:
    """As `in_bytes`, of after[rows] − before[rows], with no copy of either. `before` is narrow."""
    words = np.empty(out.shape[1], np.uint32)
    values = words.view(np.float32)
    for place in range(len(rows)):
        row = np.uint32(rows[place])
        for bit in range(len(words)):
            words[bit] = np.uint32(before[row, bit]) << np.uint32(16)
        for bit in range(len(words)):
            values[bit] = after[row, bit] - values[bit]
        _store_in_bytes(values, out, units, place)


@compiled
def add_rows(table: np.ndarray, rows: np.ndarray, values: np.ndarray, shares: np.ndarray) -> None:
    """table[rows] += values × shares, a share to each row."""
    for place in range(len(rows)):
        row, share = np.uint32(rows[place]), shares[place]
        for bit in range(table.shape[1]):
            table[row, bit] += share * np.float32(values[place, bit])
