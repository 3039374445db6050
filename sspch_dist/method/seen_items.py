"""A bounded record of the items that a model has taken in, by which an update notices those it has had before.

It keeps the items whose ids have the lowest hashes. Two such records thus keep the same items of any overlap, and what
they share is a fair sample of it. Up to MOST_SEEN_ITEMS items, the sample is everything.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sspch_dist.core import text
from sspch_dist.core.blocks import Block, Rows
from sspch_dist.core.sample import priority

MOST_SEEN_ITEMS = 2**19
SAME_VALUES = 1e-4  # a row read from text may have been rounded
SAME_ROW = 2e-3  # likewise; a projection does not average the rounding away, as a sum of magnitudes does
N_PROJECTIONS = 4
CHANCE_TRIALS = 8


def keys_of(ids: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each id."""
    encoded = (name.encode("utf-8", "surrogatepass") for name in ids.tolist())
    return np.frombuffer(b"".join(hashlib.blake2b(name, digest_size=8).digest() for name in encoded), "<u8")


def _marks(rows: Rows) -> np.ndarray:
    marks = np.zeros(len(rows), np.float32)
    with np.errstate(over="ignore"):
        marks[rows.present] = abs(rows.matrix().astype(np.float32, copy=False)).sum(axis=1)
    return marks


@lru_cache(2)
def _directions(width: int) -> np.ndarray:
    """Stored models depend on these, so they come from our own generator, which never changes."""
    return (priority(np.arange(width * N_PROJECTIONS), 0) - 0.5).astype(np.float32).reshape(width, N_PROJECTIONS)


def _projections(rows: Rows) -> np.ndarray:
    projections = np.zeros((len(rows), N_PROJECTIONS), np.float32)
    features = text.byte_pairs(rows.matrix()) if text.is_text(rows.values) else rows.matrix()
    with np.errstate(over="ignore", invalid="ignore"):
        projections[rows.present] = features @ _directions(features.shape[1])
    return projections


@dataclass(frozen=True)
class Overlap:
    """Of a batch with a model."""

    same_id: int
    same_item: int  # of those, how many have the same features too
    exact: bool  # or else both are estimates
    are_related: bool  # items of one id are more alike than others, as revisions are


@dataclass(frozen=True)
class SeenItems:
    keys: np.ndarray  # (k,), rising
    # What tells an item from another of its id:
    marks: np.ndarray  # (k, 2): the sum of each view's magnitudes
    projections: np.ndarray  # (k, 2, N_PROJECTIONS): each view along fixed directions; NaN if not known

    @classmethod
    def empty(cls) -> SeenItems:
        return cls.stored(np.empty(0, np.uint64), np.empty((0, 2), np.float32))

    @classmethod
    def stored(cls, keys: np.ndarray, marks: np.ndarray, projections: np.ndarray | None = None) -> SeenItems:
        """A model in version 2 has no projections."""
        if projections is None:
            projections = np.full((*marks.shape, N_PROJECTIONS), np.nan, np.float32)
        return cls(keys, marks, projections)

    @classmethod
    def of(cls, block: Block, keys: np.ndarray) -> SeenItems:
        marks = np.column_stack([_marks(view) for view in block.views])
        projections = np.stack([_projections(view) for view in block.views], axis=1)
        named = block.seen & (keys != 0)  # 0 is the key of a linked row whose items have no ids
        return cls.merged([cls(keys[named], marks[named], projections[named])])

    @classmethod
    def merged(cls, parts: Sequence[SeenItems]) -> SeenItems:
        parts = [cls.empty(), *parts]
        keys, firsts = np.unique(np.concatenate([part.keys for part in parts]), return_index=True)
        marks = np.concatenate([part.marks for part in parts])
        projections = np.concatenate([part.projections for part in parts])
        return cls(keys[:MOST_SEEN_ITEMS], marks[firsts[:MOST_SEEN_ITEMS]], projections[firsts[:MOST_SEEN_ITEMS]])

    def overlap(self, other: SeenItems) -> Overlap:
        _, own, others = np.intersect1d(self.keys, other.keys, assume_unique=True, return_indices=True)
        same_item = self._count_alike(own, other, others)
        # Rows can be alike without being one item. Those of different ids show how often.
        shifts = range(1, min(CHANCE_TRIALS + 1, len(self.keys)))
        trials = [self._count_alike((own + shift) % len(self.keys), other, others) for shift in shifts]
        by_chance = sum(trials) / max(len(trials), 1)
        if same_item <= by_chance + 4 * np.sqrt(by_chance):
            same_item = 0
        share = min(self._share_kept(), other._share_kept())
        return Overlap(
            round(len(own) / share), round(same_item / share), share == 1, self._are_related(own, other, others)
        )

    def _are_related(self, own: np.ndarray, other: SeenItems, others: np.ndarray) -> bool:
        def distances(places: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                return np.linalg.norm(self.projections[places].astype(float) - other.projections[others], axis=2)

        same, unrelated = distances(own), distances((own + 1) % max(len(self.keys), 1))
        nearer, farther = (same < unrelated).sum(axis=0), (same > unrelated).sum(axis=0)
        return bool((nearer - farther > 4 * np.sqrt(nearer + farther)).any())

    def _count_alike(self, own: np.ndarray, other: SeenItems, others: np.ndarray) -> int:
        both = (self.marks[own] > 0) & (other.marks[others] > 0)
        agree = np.isclose(self.marks[own], other.marks[others], rtol=SAME_VALUES, atol=0)
        known, given = self.projections[own].astype(np.float64), other.projections[others]
        with np.errstate(invalid="ignore"):
            differ = np.linalg.norm(known - given, axis=2) > SAME_ROW * np.linalg.norm(known, axis=2)  # never by NaN
        return int((both.any(axis=1) & ((agree & ~differ) | ~both).all(axis=1)).sum())

    def _share_kept(self) -> float:
        return 1.0 if len(self.keys) < MOST_SEEN_ITEMS else float(self.keys[-1]) / 2**64
