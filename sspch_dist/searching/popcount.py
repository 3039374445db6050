"""The search kernels for any processor, by its instruction for counting bits.

A tile of codes stays in cache while every query visits it. For each run of 256 codes a vectorised minimum shows
whether any can be a hit, and only then is the run looked at code by code.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit
from numba.core.types import Type
from numba.extending import intrinsic

from sspch_dist.core.compiling import compiled, helper
from sspch_dist.searching.hamming import ROW_BITS

Words = tuple[int, ...]  # its length, which the compiler knows, is the number of words in a code
Integer = Any  # a machine integer, whose width Numba infers
RUN = 256
TILE = 4 * RUN


def _bit_counter(_typing_context: object, total: Type, a: Type, b: Type) -> tuple[object, Callable[..., ir.Value]]:
    """total + popcount(a ^ b) in the words' own width; Numba's operators would widen 32-bit lanes to 64."""

    def generate(
        _context: object, builder: ir.IRBuilder, _signature: object, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.add(arguments[0], builder.ctpop(builder.xor(arguments[1], arguments[2])))

    return a(a, a, a), generate


add_differing_bits: Any = intrinsic(_bit_counter)


@helper
def _load_tile(codes: np.ndarray, start: int, stop: int, tile: np.ndarray, shape: Words) -> int:
    """Transpose, so that a word of consecutive codes is contiguous."""
    count = min(TILE, stop - start)
    for i in range(count):
        for w in range(len(shape)):
            tile[w * TILE + i] = codes[start + i, w]
    return count


@njit(inline="always")
def _distance(tile: np.ndarray, i: Integer, queries: np.ndarray, q: int, shape: Words) -> Integer:
    total = tile.dtype.type(0)
    for w in range(len(shape)):
        total = add_differing_bits(total, tile[np.uint64(w * TILE) + np.uint64(i)], queries[q, w])
    return total


@njit(inline="always")
def _run_minimum(tile: np.ndarray, run: int, queries: np.ndarray, q: int, shape: Words) -> Integer:
    least = tile.dtype.type(2**31)
    for i in range(RUN):
        least = min(least, _distance(tile, run + i, queries, q, shape))
    return np.int64(least)


@njit(inline="always")
def key_of(distance: Integer, position: int, rows: np.ndarray, first: int) -> Integer:
    return (distance << ROW_BITS) | (rows[position] if len(rows) else first + position)


@njit(inline="always")
def visit_at(visits: np.ndarray, visit: int) -> tuple[int, int, int, int, int, int]:
    """A row of `hamming.Visits.table`, with the two numbers moved back to those that code 0 would have."""
    start, stop = visits[visit, 0], visits[visit, 1]
    return start, stop, visits[visit, 2] - start, visits[visit, 3] - start, visits[visit, 4], visits[visit, 5]


@helper
def is_among(rows: np.ndarray, row: int) -> bool:
    low, high = 0, len(rows)
    while low < high:
        middle = (low + high) // 2
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low < len(rows) and rows[low] == row


@helper
def replace_largest(heaps: np.ndarray, q: int, key: int) -> None:
    parent, k = 0, heaps.shape[1]
    while 2 * parent + 1 < k:
        child = 2 * parent + 1
        if child + 1 < k and heaps[q, child + 1] > heaps[q, child]:
            child += 1
        if heaps[q, child] <= key:
            break
        heaps[q, parent] = heaps[q, child]
        parent = child
    heaps[q, parent] = key


@compiled
def visit_tiles(
    queries: np.ndarray,
    codes: np.ndarray,
    rows: np.ndarray,
    dead: np.ndarray,
    visits: np.ndarray,
    members: np.ndarray,
    shape: Words,
    heaps: np.ndarray,
) -> None:
    tile = np.zeros(len(shape) * TILE, codes.dtype)
    for visit in range(len(visits)):
        begin, stop, first, first_of_dead, first_member, last_member = visit_at(visits, visit)
        for start in range(begin, stop, TILE):
            count = _load_tile(codes, start, stop, tile, shape)
            for member in range(first_member, last_member):
                q = members[member]
                worst = heaps[q, 0] >> ROW_BITS
                for run in range(0, count, RUN):
                    # A later row that only ties with the k-th best loses to it, so ties cost nothing.
                    if _run_minimum(tile, run, queries, q, shape) >= worst:
                        continue
                    for i in range(run, min(run + RUN, count)):
                        distance = np.int64(_distance(tile, i, queries, q, shape))
                        if distance < worst and not is_among(dead, first_of_dead + start + i):
                            replace_largest(heaps, q, key_of(distance, start + i, rows, first))
                            worst = heaps[q, 0] >> ROW_BITS


@njit(inline="always")
def distance_in_place(flat: np.ndarray, i: Integer, queries: np.ndarray, q: int, shape: Words) -> Integer:
    total = flat.dtype.type(0)
    for w in range(len(shape)):
        total = add_differing_bits(total, flat[np.uint64(i) * np.uint64(len(shape)) + np.uint64(w)], queries[q, w])
    return total


@helper
def _next_nearer(flat: np.ndarray, i: int, count: int, queries: np.ndarray, q: int, worst: int, shape: Words) -> int:
    """A loop with nothing else in it, eight codes to a branch: the sign bit shows whether any is nearer."""
    while i + 8 <= count:
        signs = np.int64(0)
        for j in range(8):
            signs |= np.int64(distance_in_place(flat, i + j, queries, q, shape)) - worst
        if signs < 0:
            break
        i += 8
    while i < count and np.int64(distance_in_place(flat, i, queries, q, shape)) >= worst:
        i += 1
    return i


@compiled
def visit_in_place(
    queries: np.ndarray,
    codes: np.ndarray,
    rows: np.ndarray,
    dead: np.ndarray,
    visits: np.ndarray,
    members: np.ndarray,
    shape: Words,
    heaps: np.ndarray,
) -> None:
    flat = codes.ravel()
    for visit in range(len(visits)):
        start, stop, first, first_of_dead, first_member, last_member = visit_at(visits, visit)
        for member in range(first_member, last_member):
            q = members[member]
            i = _next_nearer(flat, start, stop, queries, q, heaps[q, 0] >> ROW_BITS, shape)
            while i < stop:
                if not is_among(dead, first_of_dead + i):
                    distance = np.int64(distance_in_place(flat, i, queries, q, shape))
                    replace_largest(heaps, q, key_of(distance, i, rows, first))
                i = _next_nearer(flat, i + 1, stop, queries, q, heaps[q, 0] >> ROW_BITS, shape)


@compiled
def collect(
    queries: np.ndarray,
    codes: np.ndarray,
    rows: np.ndarray,
    first: int,
    dead: np.ndarray,
    first_of_dead: int,
    shape: Words,
    radius: int,
    room: int,
) -> np.ndarray:
    tile = np.zeros(len(shape) * TILE, codes.dtype)
    hits = [np.int64(0) for _ in range(0)]
    for start in range(0, len(codes), TILE):
        count = _load_tile(codes, start, len(codes), tile, shape)
        for q in range(len(queries)):
            for run in range(0, count, RUN):
                if len(hits) <= 2 * room and _run_minimum(tile, run, queries, q, shape) <= radius:
                    for i in range(run, min(run + RUN, count)):
                        distance = np.int64(_distance(tile, i, queries, q, shape))
                        if distance <= radius and not is_among(dead, first_of_dead + start + i):
                            hits.append(np.int64(q))
                            hits.append(key_of(distance, start + i, rows, first))
    return np.array(hits).reshape(-1, 2)


@compiled
def count(
    queries: np.ndarray,
    wanted: np.ndarray,
    codes: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    counts: np.ndarray,
) -> None:
    for q in range(len(queries)):
        for i in range(len(codes)):
            distance = codes.dtype.type(0)
            for w in range(codes.shape[1]):
                distance = add_differing_bits(distance, codes[i, w], queries[q, w])
            kind = 0
            for cell in range(indptr[i], indptr[i + 1]):
                kind = max(kind, 1 + wanted[q, indices[cell]])
            counts[q, distance, kind] += 1
