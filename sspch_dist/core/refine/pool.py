"""A bounded pool of training rows as the network takes them, and the batches that are dealt from it."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block, Rows, dense
from sspch_dist.core.features.maps import ViewMap
from sspch_dist.core.linalg import top_eigenpairs
from sspch_dist.core.refine.network import in_slots
from sspch_dist.core.refine.recipe import BATCH_ROWS, MAX_DIRECTIONS, STARTING_SPREAD, dense_columns, table_slots

STORED = np.float16  # inputs are at unit variance and under dropout, so half precision loses nothing
LARGEST_INPUT = 100.0
WHITENING_RIDGE = 0.1


def pooled_row_bytes(maps: Sequence[ViewMap], n_bits: int) -> int:
    columns = sum(min(view.n_features, MAX_DIRECTIONS) + dense_columns(view) for view in maps)
    return columns * np.dtype(STORED).itemsize + 16 * n_bits


def content_keys(rows: Rows) -> np.ndarray:
    """A checksum of each present row. Equal rows are one item, whether they came from links or from copies."""
    x = rows.matrix()
    if not sp.issparse(x):
        return np.array([zlib.crc32(row.tobytes()) for row in x], np.uint32)
    spans = pairwise(x.indptr)
    return np.array([zlib.crc32(x.data[a:b].tobytes() + x.indices[a:b].tobytes()) for a, b in spans], np.uint32)


def distinct_share(block: Block) -> float:
    """Of the view that repeats its rows most."""
    return min(len(np.unique(keys)) / len(keys) for keys in map(content_keys, block.views))


def at_starting_spread(projections: Sequence[np.ndarray], covariances: Sequence[np.ndarray]) -> list[np.ndarray]:
    variances = [(P * (C @ P)).sum(axis=0) for P, C in zip(projections, covariances, strict=True)]
    return [projections[v] * STARTING_SPREAD / np.sqrt(np.where(variances[v] > 0, variances[v], 1)) for v in VIEWS]


@dataclass(frozen=True)
class Scaling:
    """Brings one view's inputs to about unit variance, so that one learning rate serves them all."""

    view: ViewMap
    centre: np.ndarray  # (n_features,)
    whitener: np.ndarray  # (n_features, directions)
    row_mean: np.ndarray  # (dense columns,)
    row_unit: np.ndarray  # (dense columns,); for sparse rows, one number: their usual length

    @classmethod
    def learn(cls, view: ViewMap, centre: np.ndarray, covariance: np.ndarray, sample: Rows, directions: int) -> Scaling:
        variances, axes = top_eigenpairs(covariance, directions, cutoff=1e-7)
        gains = 1 / np.sqrt(variances + WHITENING_RIDGE * np.trace(covariance) / len(covariance))
        whitener = axes * gains / np.sqrt(np.mean(variances * gains**2))
        mean, unit = np.empty(0), np.empty(0)
        if dense_columns(view):
            warped = np.vstack([view.warp(x) for _, x in view.tiles(sample)])
            mean, spread = warped.mean(axis=0, dtype=np.float64), warped.std(axis=0, dtype=np.float64)
            unit = spread + (0.1 * spread.mean() or 1)  # a nearly constant column is not blown up
        elif table_slots(view):
            squares = sum(np.square(view.warp(x).data, dtype=np.float64).sum() for _, x in view.tiles(sample))
            unit = np.sqrt([squares / sample.present.sum() or 1])
        return cls(view, centre, whitener, mean, unit)


@dataclass(frozen=True)
class Inputs:
    """One view of some rows."""

    start: np.ndarray  # (n, n_bits), the values that training starts from
    dense: np.ndarray  # (n, directions + dense columns): the whitened features, then the standardised row
    sparse: sp.csr_array  # (n, slots)
    keys: np.ndarray  # (n,)

    @classmethod
    def of(cls, rows: Rows, scaling: Scaling, projections: Sequence[np.ndarray]) -> list[Inputs]:
        """For each projection, the inputs that start from it. They share all but `start`."""
        view, n, directions = scaling.view, int(rows.present.sum()), scaling.whitener.shape[1]
        operand = np.hstack([scaling.whitener, *projections])
        shift, operand = scaling.centre @ operand, operand.astype(view.dtype)
        starts = np.empty((n, operand.shape[1] - directions), np.float32)
        inputs = np.empty((n, directions + dense_columns(view)), STORED)
        words = [sp.csr_array((0 if table_slots(view) else n, table_slots(view)), dtype=np.float32)]
        for part, x in view.tiles(rows):
            warped = view.warp(x)
            projected = dense(view.features(warped) @ operand) - shift
            starts[part] = projected[:, directions:]
            inputs[part, :directions] = _bounded(projected[:, :directions])
            if dense_columns(view):
                inputs[part, directions:] = _bounded((warped - scaling.row_mean) / scaling.row_unit)
            elif table_slots(view):
                words.append(in_slots(warped / scaling.row_unit[0], table_slots(view)).astype(np.float32))
        sparse, keys = sp.vstack(words, "csr"), content_keys(rows)
        return [cls(start, inputs, sparse, keys) for start in np.split(starts, len(projections), axis=1)]

    def take(self, rows: np.ndarray) -> Inputs:
        return Inputs(self.start[rows], self.dense[rows].astype(np.float32), self.sparse[rows], self.keys[rows])


def _bounded(inputs: np.ndarray) -> np.ndarray:
    return np.clip(inputs, -LARGEST_INPUT, LARGEST_INPUT)


@dataclass(frozen=True)
class Batch:
    """In each view the first `n_pairs` rows are the pairs, in the same order."""

    rows: list[np.ndarray]  # of each view's inputs
    labels: list[sp.csr_array]
    n_pairs: int


@dataclass(frozen=True)
class Pool:
    inputs: list[Inputs]
    index: list[np.ndarray]  # each item's row in a view's inputs, or -1
    labels: sp.csr_array
    items: np.ndarray  # those to train on; an item that stands twice is dealt twice as often

    @classmethod
    def of(cls, block: Block, inputs: Sequence[Inputs], items: np.ndarray) -> Pool:
        index = [np.where(view.present, np.cumsum(view.present) - 1, -1) for view in block.views]
        return cls(list(inputs), index, block.labels, items)

    @cached_property
    def _streams(self) -> list[tuple[np.ndarray, int]]:
        """The pairs and the other items, each with its number in a batch. Rare pairs still get many negatives."""
        paired = (self.index[0][self.items] >= 0) & (self.index[1][self.items] >= 0)
        pairs, lone = self.items[paired], self.items[~paired]
        n_pairs = min(len(pairs), round(BATCH_ROWS * max(paired.mean(), 0.5)))
        return [(pairs, n_pairs), (lone, min(len(lone), BATCH_ROWS - n_pairs))]

    def batch(self, step: int, seed: int) -> Batch:
        """A function of the step alone, so that a resumed run deals the same batches."""
        pairs, lone = (_deal(items, size, step, seed) for items, size in self._streams)
        items = np.r_[pairs, lone]
        having = [items[index[items] >= 0] for index in self.index]
        return Batch([self.index[v][having[v]] for v in VIEWS], [self.labels[having[v]] for v in VIEWS], len(pairs))


def _deal(items: np.ndarray, size: int, step: int, seed: int) -> np.ndarray:
    if not size:
        return items[:0]
    epoch, turn = divmod(step, len(items) // size)
    return items[_shuffled(len(items), seed, epoch)[turn * size : (turn + 1) * size]]


@lru_cache(4)
def _shuffled(count: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(count)
