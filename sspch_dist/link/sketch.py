"""Codes of text that need no training, and a search among millions of them.

A code is the signs of random projections of a row's weighted terms (SimHash). A row also draws a few of its terms, so
that two rows draw the same ones the more often, the more weight they share (MinHash). The draws say where to look.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.link.margins import SHORTLIST
from sspch_dist.method.hashing import pack
from sspch_dist.method.text.terms import Terms, tiles
from sspch_dist.searching import hamming

BITS = 512  # two rows that share a third of their weight then stand out among thousands
SLOTS = 8191  # terms share so many random vectors
BANDS, WINDOW = 24, 16  # a query is compared with so many rows in each of so many orders


@cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """For each slot, its signs and its waiting times."""
    rng = np.random.default_rng(0)
    return rng.choice(np.array([-1, 1], np.float32), (SLOTS, BITS)), rng.standard_exponential(
        (SLOTS, BANDS), np.float32
    )


def sketched(x: sp.csr_array, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The codes and the draws of some rows of text."""
    from sspch_dist.link.text_kernels import draw
    from sspch_dist.method.network.table_kernels import add_product

    signs, waits = _tables()
    codes, draws = np.empty((x.shape[0], BITS // 8), np.uint8), np.zeros((x.shape[0], BANDS), np.uint16)
    for part, tile in tiles(x):
        rows = Terms.of(tile).weighted(weights).rows()
        rows.eliminate_zeros()
        turns, slots = np.divmod(rows.indices, SLOTS)
        values = np.zeros((rows.shape[0], BITS), np.float32)
        add_product(rows.indptr, slots, np.where(turns % 2, rows.data, -rows.data), signs, values)
        codes[part] = pack(values)
        draw(rows.indptr, rows.indices, rows.data, waits, draws[part])
    return codes, draws


def _places(draws: np.ndarray, band: int) -> np.ndarray:
    """Rows that agree in one draw lie together, and those that also agree in the next two lie nearest."""
    first, second, third = (draws[:, (band + step) % BANDS].astype(np.uint32) for step in range(3))
    return first << 16 | (second & 0xFF) << 8 | third & 0xFF


@dataclass(frozen=True)
class Banded:
    """Finds near codes in a time that hardly grows with their number."""

    codes: np.ndarray
    draws: np.ndarray

    @cached_property
    def _orders(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each band, the rows in its order and their places. Each worker sorts for itself."""
        orders = []
        for band in range(BANDS):
            places = _places(self.draws, band)
            order = np.argsort(places, kind="stable").astype(np.int32)
            orders.append((order, places[order]))
        return orders

    def __call__(self, queries: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The keys of each query's nearest codes, as `hamming` has them."""
        from sspch_dist.link.text_kernels import nearest_among

        codes, draws = queries
        window = min(WINDOW, len(self.codes))
        rows = np.empty((len(codes), BANDS, window), np.int32)
        for band, (order, places) in enumerate(self._orders):
            middles = np.searchsorted(places, _places(draws, band))
            firsts = np.clip(middles - window // 2, 0, len(order) - window)
            rows[:, band] = order[firsts[:, None] + np.arange(window)]
        return nearest_among(hamming.words(codes), hamming.words(self.codes), rows.reshape(len(codes), -1), SHORTLIST)
