"""Exact Hamming search, compiled with Numba.

A hit is one int64 key, distance << ROW_BITS | row, so that sorting keys orders hits by distance and then by row.
A tile of codes stays in cache while every query visits it. For each run of 256 codes a vectorised minimum shows
whether any can be a hit, and only then is the run looked at code by code.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import njit
from numba.extending import intrinsic

from sspch_dist.core.ids import NO_ROWS
from sspch_dist.core.ranking.compiling import compiled
from sspch_dist.errors import SspchError

ROW_BITS = 48
EMPTY = np.iinfo(np.int64).max
RUN = 256
TILE = 4 * RUN
FEW_QUERIES = 2  # so few do not repay the copy into a tile
MAX_RADIUS_HITS = 50_000_000


class CodeBlock(NamedTuple):
    codes: np.ndarray
    rows: np.ndarray | int  # their row numbers, or the first
    dead: np.ndarray = NO_ROWS  # which are no hits, sorted and counted so that the first code is `first_of_dead`
    first_of_dead: int = 0


CodeBlocks = Iterable[CodeBlock]


def split_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (keys >> ROW_BITS).astype(np.int32), keys & (2**ROW_BITS - 1)


def words(codes: np.ndarray) -> np.ndarray:
    """Packed bytes as machine words, padded with zeros."""
    size = 4 if codes.shape[1] <= 4 else 8
    if codes.shape[1] % size:
        codes = np.pad(codes, ((0, 0), (0, -codes.shape[1] % size)))
    as_words = np.ascontiguousarray(codes).view(np.uint32 if size == 4 else np.uint64)
    if not as_words.flags.aligned:
        as_words = as_words.copy()
    as_words.setflags(write=False)  # one array type, so one compilation
    return as_words


def _prepared(block: CodeBlock) -> tuple[Any, ...]:
    """The tuple's length is part of its type, which makes the number of words a constant to the compiler."""
    as_words = words(block.codes)
    listed, first = (block.rows, 0) if isinstance(block.rows, np.ndarray) else (NO_ROWS, block.rows)
    return as_words, listed, first, block.dead, block.first_of_dead, (0,) * as_words.shape[1]


def top_k(queries: np.ndarray, blocks: CodeBlocks, k: int) -> np.ndarray:
    """The k smallest keys of each query, unordered, and EMPTY where there are fewer. Rows must come ascending."""
    heaps, as_words = np.full((len(queries), k), EMPTY), words(queries)
    kernel = _update_heaps_in_place if len(queries) <= FEW_QUERIES else _update_heaps
    for block in blocks:
        kernel(as_words, *_prepared(block), heaps)
    return heaps


def within(queries: np.ndarray, blocks: CodeBlocks, radius: int) -> np.ndarray:
    """A (query, key) row for every code within `radius`."""
    found = [np.empty((0, 2), np.int64)]
    for block in blocks:
        room = MAX_RADIUS_HITS - sum(map(len, found))
        found.append(_collect(words(queries), *_prepared(block), radius, room))
        check_hit_count(sum(map(len, found)))
    return np.concatenate(found)


def check_hit_count(count: int) -> None:
    if count > MAX_RADIUS_HITS:
        raise SspchError(f"The search has over {MAX_RADIUS_HITS:,} hits. Use a smaller radius or k, or fewer queries.")


def count_by_distance(
    queries: np.ndarray, wanted: np.ndarray, codes: np.ndarray, labels: sp.csr_array, counts: np.ndarray
) -> None:
    """Add each code to counts[query, distance, kind]: 0 if unlabelled, 2 if it has a wanted class, else 1."""
    _count(
        words(queries), wanted, words(codes), labels.indptr.astype(np.int64), labels.indices.astype(np.int64), counts
    )


def _bit_counter(_typing_context: Any, total: Any, a: Any, b: Any) -> Any:
    """total + popcount(a ^ b) in the words' own width; Numba's operators would widen 32-bit lanes to 64."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.add(arguments[0], builder.ctpop(builder.xor(arguments[1], arguments[2])))

    return a(a, a, a), generate


_add_differing_bits: Any = intrinsic(_bit_counter)


@compiled
def _load_tile(codes: Any, start: int, tile: Any, shape: Any) -> int:
    """Transpose, so that a word of consecutive codes is contiguous."""
    count = min(TILE, len(codes) - start)
    for i in range(count):
        for w in range(len(shape)):
            tile[w * TILE + i] = codes[start + i, w]
    return count


@njit(inline="always")
def _distance(tile: Any, i: Any, queries: Any, q: int, shape: Any) -> Any:
    total = tile.dtype.type(0)
    for w in range(len(shape)):
        total = _add_differing_bits(total, tile[np.uint64(w * TILE) + np.uint64(i)], queries[q, w])
    return total


@njit(inline="always")
def _run_minimum(tile: Any, run: int, queries: Any, q: int, shape: Any) -> Any:
    least = tile.dtype.type(2**31)
    for i in range(RUN):
        least = min(least, _distance(tile, run + i, queries, q, shape))
    return np.int64(least)


@njit(inline="always")
def _key(distance: Any, position: int, rows: Any, first: int) -> Any:
    return (distance << ROW_BITS) | (rows[position] if len(rows) else first + position)


@compiled
def _is_among(rows: Any, row: int) -> bool:
    low, high = 0, len(rows)
    while low < high:
        middle = (low + high) // 2
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low < len(rows) and rows[low] == row


@compiled
def _replace_largest(heaps: Any, q: int, key: int) -> None:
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
def _update_heaps(
    queries: Any, codes: Any, rows: Any, first: int, dead: Any, first_of_dead: int, shape: Any, heaps: Any
) -> None:
    tile = np.zeros(len(shape) * TILE, codes.dtype)
    worst = heaps[:, 0] >> ROW_BITS
    for start in range(0, len(codes), TILE):
        count = _load_tile(codes, start, tile, shape)
        for q in range(len(queries)):
            for run in range(0, count, RUN):
                # A later row that only ties with the k-th best loses to it, so ties cost nothing.
                if _run_minimum(tile, run, queries, q, shape) < worst[q]:
                    for i in range(run, min(run + RUN, count)):
                        distance = np.int64(_distance(tile, i, queries, q, shape))
                        if distance < worst[q] and not _is_among(dead, first_of_dead + start + i):
                            _replace_largest(heaps, q, _key(distance, start + i, rows, first))
                            worst[q] = heaps[q, 0] >> ROW_BITS


@njit(inline="always")
def _distance_in_place(flat: Any, i: Any, queries: Any, q: int, shape: Any) -> Any:
    total = flat.dtype.type(0)
    for w in range(len(shape)):
        total = _add_differing_bits(total, flat[np.uint64(i) * np.uint64(len(shape)) + np.uint64(w)], queries[q, w])
    return total


@compiled
def _next_nearer(flat: Any, i: int, count: int, queries: Any, q: int, worst: int, shape: Any) -> int:
    """A loop with nothing else in it, eight codes to a branch: the sign bit shows whether any is nearer."""
    while i + 8 <= count:
        signs = np.int64(0)
        for j in range(8):
            signs |= np.int64(_distance_in_place(flat, i + j, queries, q, shape)) - worst
        if signs < 0:
            break
        i += 8
    while i < count and np.int64(_distance_in_place(flat, i, queries, q, shape)) >= worst:
        i += 1
    return i


@compiled
def _update_heaps_in_place(
    queries: Any, codes: Any, rows: Any, first: int, dead: Any, first_of_dead: int, shape: Any, heaps: Any
) -> None:
    flat = codes.ravel()
    for q in range(len(queries)):
        worst = heaps[q, 0] >> ROW_BITS
        i = _next_nearer(flat, 0, len(codes), queries, q, worst, shape)
        while i < len(codes):
            if not _is_among(dead, first_of_dead + i):
                distance = np.int64(_distance_in_place(flat, i, queries, q, shape))
                _replace_largest(heaps, q, _key(distance, i, rows, first))
                worst = heaps[q, 0] >> ROW_BITS
            i = _next_nearer(flat, i + 1, len(codes), queries, q, worst, shape)


@compiled
def _collect(
    queries: Any, codes: Any, rows: Any, first: int, dead: Any, first_of_dead: int, shape: Any, radius: int, room: int
) -> Any:
    tile = np.zeros(len(shape) * TILE, codes.dtype)
    hits = [np.int64(0) for _ in range(0)]
    for start in range(0, len(codes), TILE):
        count = _load_tile(codes, start, tile, shape)
        for q in range(len(queries)):
            for run in range(0, count, RUN):
                if len(hits) <= 2 * room and _run_minimum(tile, run, queries, q, shape) <= radius:
                    for i in range(run, min(run + RUN, count)):
                        distance = np.int64(_distance(tile, i, queries, q, shape))
                        if distance <= radius and not _is_among(dead, first_of_dead + start + i):
                            hits.append(np.int64(q))
                            hits.append(_key(distance, start + i, rows, first))
    return np.array(hits).reshape(-1, 2)


@compiled
def _count(queries: Any, wanted: Any, codes: Any, indptr: Any, indices: Any, counts: Any) -> None:
    for q in range(len(queries)):
        for i in range(len(codes)):
            distance = codes.dtype.type(0)
            for w in range(codes.shape[1]):
                distance = _add_differing_bits(distance, codes[i, w], queries[q, w])
            kind = 0
            for cell in range(indptr[i], indptr[i + 1]):
                kind = max(kind, 1 + wanted[q, indices[cell]])
            counts[q, distance, kind] += 1
