"""Codes in memory, with their ids. Nothing here changes once it is made, so threads may share it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from types import ModuleType

import numpy as np

from sspch_dist.core.ids import NO_ROWS, TEXT, Lookup, as_numbers
from sspch_dist.searching import hamming, uncompiled

BLOCK_CODES = 2**20
THREADS_PAY_FROM = 2**22  # comparisons


def spare_hits(k: int, n_gone: int) -> int:
    """How many more to ask for, so that scattered removals seldom leave a query short."""
    return min(n_gone, 8 + k // 4)


@dataclass(frozen=True)
class CodeArray:
    codes: np.ndarray
    ids: Lookup
    dead: np.ndarray = field(default_factory=lambda: NO_ROWS)  # sorted rows that were removed or replaced since

    def live_rows(self, wanted: np.ndarray) -> np.ndarray:
        """Of each wanted id, or -1."""
        rows = self.ids.positions(wanted)
        return np.where(np.isin(rows, self.dead), -1, rows) if len(self.dead) else rows

    def without(self, gone: np.ndarray) -> CodeArray:
        rows = self.ids.positions(gone)
        return replace(self, dead=np.union1d(self.dead, rows[rows >= 0])) if (rows >= 0).any() else self


class Held:
    """Parts laid end to end. A hit's position counts through them all, from `first`."""

    def __init__(self, parts: Sequence[CodeArray], numbered: bool, threads: int = 1, first: int = 0) -> None:
        self.parts, self.numbered, self.threads = parts, numbered, threads
        self._kernels: ModuleType = hamming
        self._starts = list(accumulate((len(part.codes) for part in parts), initial=first))
        self.most_hits = sum(len(part.codes) - len(part.dead) for part in parts)

    @classmethod
    def of(cls, codes: np.ndarray, ids: np.ndarray | None = None, threads: int = 1) -> Held:
        return cls([CodeArray(codes, Lookup(ids, len(codes)))], ids is None or ids.dtype.kind == "i", threads)

    def for_one_search(self, n_queries: int) -> Held:
        """For a process that ends after it."""
        brief = copy.copy(self)
        if uncompiled.is_enough_for(n_queries, self._starts[-1] - self._starts[0], self.parts[0].codes.shape[1]):
            brief._kernels = uncompiled
        return brief

    def nearest(self, queries: np.ndarray, k: int) -> np.ndarray:
        """Each query's k smallest keys, in order."""
        heaps = self._scan(partial(self._kernels.top_k, queries, k=k), len(queries))
        return np.sort(heaps[0] if len(heaps) == 1 else np.hstack(heaps), axis=1)[:, :k]

    def within(self, queries: np.ndarray, radius: int) -> np.ndarray:
        return np.concatenate(self._scan(partial(self._kernels.within, queries, radius=radius), len(queries)))

    def _scan(self, kernel: Callable[[hamming.CodeBlocks], np.ndarray], n_queries: int) -> list[np.ndarray]:
        first, end = self._starts[0], self._starts[-1]
        if self.threads == 1 or n_queries * (end - first) < THREADS_PAY_FROM:
            return [kernel(self._blocks(first, end))]
        edges = np.linspace(first, end, self.threads + 1).astype(np.int64).tolist()
        with ThreadPoolExecutor(self.threads, "sspch") as pool:
            return list(pool.map(kernel, map(self._blocks, edges[:-1], edges[1:])))

    def _blocks(self, start: int, stop: int) -> Iterator[hamming.CodeBlock]:
        for part, first in zip(self.parts, self._starts, strict=False):
            end = min(stop - first, len(part.codes))
            for row in range(max(start - first, 0), end, BLOCK_CODES):
                yield hamming.CodeBlock(part.codes[row : min(row + BLOCK_CODES, end)], first + row, part.dead, row)

    def _gather(self, positions: np.ndarray, of_part: Callable[[CodeArray, np.ndarray], np.ndarray]) -> np.ndarray:
        if len(self.parts) == 1:
            return of_part(self.parts[0], positions - self._starts[0] if self._starts[0] else positions)
        owners = np.searchsorted(self._starts, positions, "right") - 1
        like = of_part(self.parts[0], NO_ROWS)
        found = np.empty((*positions.shape, *like.shape[1:]), like.dtype)
        for owner in np.unique(owners).tolist():
            found[owners == owner] = of_part(self.parts[owner], positions[owners == owner] - self._starts[owner])
        return found

    def codes_at(self, positions: np.ndarray) -> np.ndarray:
        return self._gather(positions, lambda part, rows: part.codes[rows])

    def ids_at(self, positions: np.ndarray) -> np.ndarray:
        return self._gather(positions, lambda part, rows: self.spelt(part.ids.at(rows)))

    def spelt(self, ids: np.ndarray) -> np.ndarray:
        """As numbers or as text, whichever all the items' ids are."""
        if self.numbered == (ids.dtype.kind == "i"):
            return ids
        return as_numbers(ids.ravel()).reshape(ids.shape) if self.numbered else ids.astype(TEXT)

    def positions(self, wanted: np.ndarray) -> np.ndarray:
        """Of each wanted id, or -1."""
        found = np.full(len(wanted), -1)
        for part, first in zip(self.parts, self._starts, strict=False):
            rows = part.live_rows(wanted)
            found[rows >= 0] = first + rows[rows >= 0]
        return found

    def only(self, wanted: np.ndarray) -> Held:
        """Those of the items that have these ids, in the same order as here."""
        positions = np.unique(self.positions(wanted))
        positions = positions[positions >= 0]
        return Held.of(self.codes_at(positions), self.ids_at(positions), self.threads)
