"""Exact Hamming search: its keys, and the choice of a kernel. Numba is loaded only when one is needed.

A hit is one int64 key, distance << ROW_BITS | row, so that sorting keys orders hits by distance and then by row.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np

from sspch_dist.core.blocks import Matrix
from sspch_dist.core.ids import NO_ROWS
from sspch_dist.errors import SspchError

ROW_BITS = 48
ROW_MASK = 2**ROW_BITS - 1
_SHIFT, _MASK = np.array(ROW_BITS), np.array(ROW_MASK)  # converting a number takes as long as a query's shift
EMPTY = np.iinfo(np.int64).max
FEW_QUERIES = 2  # so few do not repay the copy into a tile
MAX_RADIUS_HITS = 50_000_000
VISIT_FIELDS = 6


class CodeBlock(NamedTuple):
    codes: np.ndarray
    rows: np.ndarray | int  # their row numbers, or the first
    dead: np.ndarray = NO_ROWS  # which are no hits, sorted and counted so that the first code is `first_of_dead`
    first_of_dead: int = 0

    @property
    def numbers(self) -> np.ndarray:
        return self.rows if isinstance(self.rows, np.ndarray) else np.arange(self.rows, self.rows + len(self.codes))


CodeBlocks = Iterable[CodeBlock]


class Visits(NamedTuple):
    """Which queries are compared with which ranges of some codes. For each query, the ranges must come ascending.

    A row of `table` is a range's start and stop; its first code's number in a key, and among the dead; and the start
    and stop of its queries in `members`.
    """

    table: np.ndarray
    members: np.ndarray


def split_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (keys >> _SHIFT).astype(np.int32), keys & _MASK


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


def _numbering(block: CodeBlock) -> tuple[np.ndarray, int]:
    return (block.rows, 0) if isinstance(block.rows, np.ndarray) else (NO_ROWS, block.rows)


def _prepared(block: CodeBlock) -> tuple[object, ...]:
    """The tuple's length is part of its type, which makes the number of words a constant to the compiler."""
    as_words = words(block.codes)
    return as_words, *_numbering(block), block.dead, block.first_of_dead, (0,) * as_words.shape[1]


@cache
def _kernels(name: str) -> ModuleType:
    return import_module(f"{__package__}.{name}")


def top_k(queries: np.ndarray, blocks: CodeBlocks, k: int) -> np.ndarray:
    """The k smallest keys of each query, unordered, and EMPTY where there are fewer. Rows must come ascending."""
    heaps, everyone = np.full((len(queries), k), EMPTY), np.arange(len(queries))
    for block in blocks:
        listed, first = _numbering(block)
        table = np.array([[0, len(block.codes), first, block.first_of_dead, 0, len(queries)]])
        visit(queries, block.codes, Visits(table, everyone), block.dead, heaps, listed)
    return heaps


def visit(
    queries: np.ndarray,
    codes: np.ndarray,
    visits: Visits,
    dead: np.ndarray,
    heaps: np.ndarray,
    rows: np.ndarray = NO_ROWS,
) -> None:
    """Keep each query's smallest keys in its row of `heaps`. `rows` numbers the codes, if they are not consecutive."""
    queries_per_visit = len(visits.members) / max(len(visits.table), 1)
    if queries_per_visit <= FEW_QUERIES:
        kernel = _kernels("popcount").visit_in_place
    elif _kernels("shuffle").is_faster_for(queries_per_visit, codes.shape[1]):
        kernel = _kernels("shuffle").visit
    else:
        kernel = _kernels("popcount").visit_tiles
    as_words = words(codes)
    kernel(words(queries), as_words, rows, dead, *visits, (0,) * as_words.shape[1], heaps)


def within(queries: np.ndarray, blocks: CodeBlocks, radius: int) -> np.ndarray:
    """A (query, key) row for every code within `radius`."""
    found = [np.empty((0, 2), np.int64)]
    for block in blocks:
        room = MAX_RADIUS_HITS - sum(map(len, found))
        found.append(_kernels("popcount").collect(words(queries), *_prepared(block), radius, room))
        check_hit_count(sum(map(len, found)))
    return np.concatenate(found)


def check_hit_count(count: int) -> None:
    if count > MAX_RADIUS_HITS:
        raise SspchError(f"The search has over {MAX_RADIUS_HITS:,} hits. Use a smaller radius or k, or fewer queries.")


def count_by_distance(
    queries: np.ndarray, wanted: np.ndarray, codes: np.ndarray, labels: Matrix, counts: np.ndarray
) -> None:
    """Add each code to counts[query, distance, kind]: 0 if unlabelled, 2 if it has a wanted class, else 1."""
    indptr, indices = labels.indptr.astype(np.int64), labels.indices.astype(np.int64)
    _kernels("popcount").count(words(queries), wanted, words(codes), indptr, indices, counts)
