"""`hamming.top_k` and `hamming.within` in plain NumPy, for one small search: it ends before Numba has loaded."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sspch_dist.searching.hamming import EMPTY, ROW_BITS, CodeBlocks, check_hit_count, words

MOST_WORDS = 2**24  # compared, in about a third of the time that loading takes


def is_enough_for(n_queries: int, n_codes: int, n_bytes: int) -> bool:
    return n_queries * n_codes * -(-n_bytes // 8) <= MOST_WORDS


def _keys(queries: np.ndarray, blocks: CodeBlocks) -> Iterator[tuple[int, np.ndarray]]:
    """Each query's number, with its keys for each block."""
    for block in blocks:
        places = np.arange(len(block.codes))
        live = ~np.isin(block.first_of_dead + places, block.dead)
        rows = block.numbers[live]
        codes = words(block.codes[live])
        for q, query in enumerate(words(queries)):
            yield q, np.bitwise_count(codes ^ query).sum(axis=1, dtype=np.int64) << ROW_BITS | rows


def top_k(queries: np.ndarray, blocks: CodeBlocks, k: int) -> np.ndarray:
    nearest = np.full((len(queries), k), EMPTY)
    for q, keys in _keys(queries, blocks):
        nearest[q] = np.partition(np.concatenate([nearest[q], keys]), k - 1)[:k]
    return nearest


def within(queries: np.ndarray, blocks: CodeBlocks, radius: int) -> np.ndarray:
    found = [np.empty((0, 2), np.int64)]
    for q, keys in _keys(queries, blocks):
        near = keys[keys >> ROW_BITS <= radius]
        found.append(np.column_stack([np.full(len(near), q), near]))
    check_hit_count(sum(map(len, found)))
    return np.concatenate(found)
