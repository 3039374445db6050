"""A training set is some of a replica's rows, as the network takes them. Batches are drawn from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core import tuning
from sspch_dist.core.blocks import VIEWS, bytes_of
from sspch_dist.core.refine.identities import Identities
from sspch_dist.core.refine.inputs import Inputs


@dataclass(frozen=True)
class TrainingSet:
    identities: Identities
    labels: sp.csr_array
    inputs: Sequence[Inputs]  # of each view's present rows
    # For each run, the items to train on. One that stands twice is drawn twice as often.
    items: Sequence[np.ndarray] = ()

    @classmethod
    def join(cls, parts: Sequence[TrainingSet]) -> TrainingSet:
        inputs = [Inputs.join([part.inputs[v] for part in parts]) for v in VIEWS]
        labels = sp.vstack([part.labels for part in parts], "csr")
        return cls(Identities.join([part.identities for part in parts]), labels, inputs)

    def take(self, items: np.ndarray) -> TrainingSet:
        places = self.places()[items]
        inputs = [self.inputs[v].take(places[places[:, v] >= 0, v]) for v in VIEWS]
        return TrainingSet(self.identities.take(items), self.labels[items], inputs)

    def places(self) -> np.ndarray:
        """Each item's row in each view's inputs, or -1."""
        present = self.identities.present
        return np.where(present, np.cumsum(present, axis=0) - 1, -1)

    def for_runs(self, withheld: Sequence[Identities | None], first_new_row: int, new_share: float) -> TrainingSet:
        """With the items of each run: all but its `withheld`, in an order that the corpus's chunks do not change."""
        order = np.argsort(self.identities.rows, kind="stable")
        items = np.repeat(order, self._repeats(first_new_row, new_share)[order])
        kept = [items if unseen is None else items[~self.identities.among(unseen)[items]] for unseen in withheld]
        return replace(self, items=kept)

    def _repeats(self, first_new_row: int, new_share: float) -> np.ndarray:
        """An update's old rows stand often enough for the data that they were drawn from."""
        old = self.identities.rows < first_new_row
        share = min(1 - new_share, float(np.interp(_novelty(self.labels, old), (0, 1), tuning.OLD_SHARES)))
        return np.where(old, max(1, round(share / (1 - share) * (~old).sum() / max(old.sum(), 1))), 1)

    def __sizeof__(self) -> int:
        """Lets Dask account for it, and spill it."""
        own = bytes_of(self.identities.rows, self.identities.keys, self.labels, *self.items)
        return own + sum(inputs.__sizeof__() for inputs in self.inputs)


def _novelty(labels: sp.csr_array, old: np.ndarray) -> float:
    """The total variation between the old and the new rows' classes; 1 where there are no labels to tell by."""
    counts = [labels[mask].sum(axis=0) for mask in (old, ~old)]
    if not all(count.sum() for count in counts):
        return 1.0
    return float(np.abs(counts[0] / counts[0].sum() - counts[1] / counts[1].sum()).sum() / 2)


@dataclass(frozen=True)
class Batch:
    """In each view the first `len(keys)` rows are the pairs, in the same order."""

    rows: list[np.ndarray]  # of each view's inputs
    labels: list[sp.csr_array]
    keys: np.ndarray  # (pairs, 2)


class BatchSampler:
    """Draws one run's batches from a training set."""

    def __init__(self, training_set: TrainingSet, run: int) -> None:
        self.training_set, self.run, self._places = training_set, run, training_set.places()
        self._items = items = training_set.items[run]
        paired = training_set.identities.paired[items]
        # Rare pairs still get many negatives.
        n_pairs = min(int(paired.sum()), round(tuning.BATCH_ROWS * max(paired.mean(), 0.5)))
        self._streams = [
            (items[paired], n_pairs),
            (items[~paired], min(int((~paired).sum()), tuning.BATCH_ROWS - n_pairs)),
        ]

    def batch(self, turn: int, seed: tuple[int, ...]) -> Batch:
        """A function of its arguments alone, so that a resumed run draws the same batches."""
        pairs, lone = (_drawn(items, size, turn, seed) for items, size in self._streams)
        items, labels = np.r_[pairs, lone], self.training_set.labels
        having = [items[self._places[items, v] >= 0] for v in VIEWS]
        rows = [self._places[having[v], v] for v in VIEWS]
        return Batch(
            rows, [labels[part] for part in having] if labels.shape[1] else [], self.training_set.identities.keys[pairs]
        )

    def some(self, v: int, count: int, labelled: bool = False) -> tuple[Inputs, sp.csr_array]:
        """At most so many of view `v`'s rows, in the shares in which they are drawn, and their labels."""
        is_wanted = self._places[:, v] >= 0
        if labelled:
            is_wanted &= np.diff(self.training_set.labels.indptr) > 0
        items = self._items[is_wanted[self._items]]
        items = items[_shuffled(len(items), (0,))[:count]]
        return self.training_set.inputs[v].take(self._places[items, v]), self.training_set.labels[items]


def _drawn(items: np.ndarray, size: int, turn: int, seed: tuple[int, ...]) -> np.ndarray:
    if not size:
        return items[:0]
    epoch, place = divmod(turn, len(items) // size)
    return items[_shuffled(len(items), (*seed, epoch))[place * size : (place + 1) * size]]


@lru_cache(32)
def _shuffled(count: int, seed: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(seed).permutation(count).astype(np.int32)
