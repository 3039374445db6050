"""A bounded record of the items that a model has taken in, by which an update notices those it has had before.

It keeps the items whose ids have the lowest hashes. Two ledgers thus keep the same items of any overlap, and what
they share is a fair sample of it. Up to CAPACITY items, the sample is everything.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core.blocks import Block, Rows

CAPACITY = 2**19
SAME_VALUES = 1e-4  # a row read from text may have been rounded


def keys_of(ids: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each id."""
    encoded = (name.encode("utf-8", "surrogatepass") for name in ids.tolist())
    return np.frombuffer(b"".join(hashlib.blake2b(name, digest_size=8).digest() for name in encoded), "<u8")


def _marks(rows: Rows) -> np.ndarray:
    marks = np.zeros(len(rows), np.float32)
    with np.errstate(over="ignore"):
        marks[rows.present] = abs(rows.matrix().astype(np.float32, copy=False)).sum(axis=1)
    return marks


@dataclass(frozen=True)
class Overlap:
    """Of a batch with a model."""

    same_id: int
    same_item: int  # of those, how many have the same features too
    exact: bool  # or else both are estimates


@dataclass(frozen=True)
class Ledger:
    keys: np.ndarray  # (k,), rising
    marks: np.ndarray  # (k, 2): the sum of each view's magnitudes, which tells an item from another of its id

    @classmethod
    def empty(cls) -> Ledger:
        return cls(np.empty(0, np.uint64), np.empty((0, 2), np.float32))

    @classmethod
    def of(cls, block: Block, keys: np.ndarray) -> Ledger:
        marks = np.column_stack([_marks(view) for view in block.views])
        named = block.seen & (keys != 0)  # 0 is the key of a linked row whose items have no ids
        return cls.merged([cls(keys[named], marks[named])])

    @classmethod
    def merged(cls, parts: Sequence[Ledger]) -> Ledger:
        parts = [cls.empty(), *parts]
        keys, firsts = np.unique(np.concatenate([part.keys for part in parts]), return_index=True)
        return cls(keys[:CAPACITY], np.concatenate([part.marks for part in parts])[firsts[:CAPACITY]])

    def overlap(self, other: Ledger) -> Overlap:
        _, own, others = np.intersect1d(self.keys, other.keys, assume_unique=True, return_indices=True)
        both = (self.marks[own] > 0) & (other.marks[others] > 0)
        agree = np.isclose(self.marks[own], other.marks[others], rtol=SAME_VALUES, atol=0)
        same_item = both.any(axis=1) & (agree | ~both).all(axis=1)
        share = min(self._share_kept(), other._share_kept())
        return Overlap(round(len(own) / share), round(int(same_item.sum()) / share), exact=share == 1)

    def _share_kept(self) -> float:
        return 1.0 if len(self.keys) < CAPACITY else float(self.keys[-1]) / 2**64
