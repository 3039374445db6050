"""A replica's rows as the network takes them: which they are, which repeat one another, and their batches."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block, bytes_of, working_dtype
from sspch_dist.core.checksums import checksums
from sspch_dist.method import tuning
from sspch_dist.method.judge import HeldOut
from sspch_dist.method.network.inputs import Inputs

ABSENT = -1
CODED_AT_ONCE = 2048


@dataclass(frozen=True)
class Identities:
    rows: np.ndarray  # (n,), their numbers
    keys: np.ndarray  # (n, 2), a checksum of each view. Equal rows are one item, whether from links or from copies

    @classmethod
    def of(cls, block: Block) -> Identities:
        keys = np.full((len(block), len(VIEWS)), ABSENT, np.int64)
        for v in VIEWS:
            keys[block.views[v].present, v] = checksums(block.views[v], working_dtype(block.views[v].values.dtype))
        return cls(block.rows, keys)

    @classmethod
    def join(cls, parts: Sequence[Identities]) -> Identities:
        return cls(np.concatenate([part.rows for part in parts]), np.concatenate([part.keys for part in parts]))

    def take(self, items: np.ndarray) -> Identities:
        return Identities(self.rows[items], self.keys[items])

    def without_keys(self) -> Identities:
        return Identities(self.rows, np.full_like(self.keys, ABSENT))

    @property
    def present(self) -> np.ndarray:
        return self.keys != ABSENT

    @property
    def paired(self) -> np.ndarray:
        return self.present[:, 0] & self.present[:, 1]

    def distinct_share(self) -> float:
        """Of the view that repeats its rows most."""
        return min(len(np.unique(keys)) / len(keys) for keys in map(self._keys_of, VIEWS))

    def among(self, other: Identities) -> np.ndarray:
        """The mask of the items that are `other`'s, or that repeat one of those in some view."""
        first, second = (np.isin(self.keys[:, v], other._keys_of(v)) for v in VIEWS)
        return np.isin(self.rows, other.rows) | first | second

    def _keys_of(self, v: int) -> np.ndarray:
        return self.keys[self.keys[:, v] != ABSENT, v]


def set_aside(window: Identities, held_out: HeldOut, most_share: float) -> tuple[HeldOut, Identities]:
    """The first of the rows to score by, and what a run on `window` must not see: at most that share of its pairs.

    That is those rows, and all that repeat one of them in some view. Otherwise a photo's other captions would show it
    to the run, and learning it by heart would pass for a gain.
    """
    chosen = held_out
    while chosen.by_class == held_out.by_class and len(chosen.block) >= tuning.FOLDS * tuning.FEWEST_QUERIES:
        withheld = Identities.of(chosen.block)
        if window.among(withheld)[window.paired].mean() <= most_share:
            return chosen, withheld
        chosen = chosen.first(len(chosen.block) * 2 // 3)
    # A view with so few distinct rows is a set of tags, and new items will repeat them too.
    return held_out, Identities.of(held_out.block).without_keys()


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
        self._planned: dict[int, np.ndarray] = {}  # the pairs of some turns
        # Rare pairs still get many negatives.
        n_pairs = min(int(paired.sum()), round(tuning.BATCH_ROWS * max(paired.mean(), 0.5)))
        self._streams = [
            (items[paired], n_pairs),
            (items[~paired], min(int((~paired).sum()), tuning.BATCH_ROWS - n_pairs)),
        ]

    def batch(self, turn: int, seed: tuple[int, ...]) -> Batch:
        """A function of its arguments alone, so that a resumed run draws the same batches."""
        pairs, lone = (_drawn(items, size, turn, seed) for items, size in self._streams)
        pairs = self._planned.get(turn, pairs)
        items, labels = np.r_[pairs, lone], self.training_set.labels
        having = [items[self._places[items, v] >= 0] for v in VIEWS]
        rows = [self._places[having[v], v] for v in VIEWS]
        return Batch(
            rows, [labels[part] for part in having] if labels.shape[1] else [], self.training_set.identities.keys[pairs]
        )

    def in_like_batches(
        self, turns: range, seed: tuple[int, ...], codes_of: Callable[[int, Inputs], np.ndarray]
    ) -> BatchSampler:
        """The same pairs in these turns, but dealt so that each meets some rivals that the codes find like it."""
        (items, size), sampler = self._streams[0], copy(self)
        if size < tuning.BATCH_ROWS // 2 or size % tuning.LIKE_PAIRS:
            return self
        drawn, rng = {turn: _drawn(items, size, turn, seed) for turn in turns}, np.random.default_rng([*seed, turns[0]])
        distinct, neighbourhoods = np.unique(list(drawn.values())), np.zeros(len(self._places), np.int64)

        def pair_codes(some: np.ndarray) -> np.ndarray:
            first, second = (codes_of(v, self.training_set.inputs[v].take(self._places[some, v])) for v in VIEWS)
            return first + second

        shuffled = rng.permutation(distinct)
        centres = pair_codes(shuffled[: len(distinct) // tuning.NEIGHBOURHOOD_PAIRS + 1])
        centres /= np.linalg.norm(centres, axis=1, keepdims=True) + 1e-12
        for some in np.array_split(shuffled, len(distinct) // CODED_AT_ONCE + 1):
            neighbourhoods[some] = (pair_codes(some) @ centres.T).argmax(axis=1)
        sampler._planned = {}
        for _, of_epoch in groupby(turns, lambda turn: turn // (len(items) // size)):  # or a pair would meet itself
            own_turns = list(of_epoch)
            pairs = np.concatenate([drawn[turn] for turn in own_turns])
            groups = pairs[np.argsort(neighbourhoods[pairs], kind="stable")].reshape(-1, tuning.LIKE_PAIRS)
            sampler._planned |= dict(zip(own_turns, rng.permutation(groups).reshape(-1, size), strict=True))
        return sampler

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
