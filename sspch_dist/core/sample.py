"""Bounded samples that do not depend on how the rows were split into blocks.

Every row number has a seeded pseudo-random priority. A sample is the rows of lowest priority in each of three
strata (any, paired, labelled), so that rare pairs and rare labels are never crowded out, and two samples merge.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core.blocks import Block


def scrambled(numbers: np.ndarray, seed: int) -> np.ndarray:
    """SplitMix64 of each number. Stored models depend on it."""
    bits = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits += np.random.SeedSequence(seed).generate_state(1, np.uint64)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def priority(rows: np.ndarray, seed: int) -> np.ndarray:
    """A float in [0, 1) for each row number."""
    return (scrambled(rows, seed) >> np.uint64(11)) * 2.0**-53


def first_drawn(rows: np.ndarray, seed: int, count: int | None = None, together: int = 1) -> np.ndarray:
    """The places of the `count` rows of lowest priority, in that order. So many neighbours are drawn `together`."""
    return np.lexsort((rows, priority(rows // together, seed)))[:count]


@dataclass(frozen=True)
class Sampler:
    size: int  # rows kept per stratum
    seed: int
    populations: tuple[float, ...] = (0, 0, 0)  # a lower estimate of each stratum, to pass over hopeless rows early

    def pick(self, block: Block) -> Block:
        """The block's candidates, in order of priority."""
        priorities = priority(block.rows, self.seed)
        keep = np.zeros(len(block), bool)
        for stratum, population in zip((block.seen, block.paired, block.labelled), self.populations, strict=True):
            members = np.flatnonzero(stratum & (priorities * population < 2 * self.size))
            keep[members[first_drawn(block.rows[members], self.seed, self.size)]] = True
        kept = np.flatnonzero(keep)
        return block.take(kept[first_drawn(block.rows[kept], self.seed)])

    def merge(self, parts: Sequence[Block]) -> Block:
        return Sampler(self.size, self.seed).pick(Block.join(parts))

    def sample(self, blocks: Iterable[Block]) -> Block:
        parts: list[Block] = []
        for block in blocks:
            self.add(parts, block)
        return self.merge(parts)

    def add(self, parts: list[Block], part: Block) -> None:
        """Append to `parts`, and prune them once they hold more than a sample can."""
        parts.append(part)
        if sum(map(len, parts)) > 3 * self.size or len(parts) > 64:
            parts[:] = [self.merge(parts)]
