"""What all of refinement's tasks share, and the tasks themselves. Each is a function of its inputs alone.

After a round the replicas are averaged. Dense weights and their moments are averaged over all replicas. A table's
row is sent and averaged only by the replicas that used it, so a rare word learns as fast as it would in one run.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from sspch_dist.core.blocks import VIEWS, Block, bytes_of
from sspch_dist.core.sample import priority
from sspch_dist.method.network.early_stopping import EarlyStopping
from sspch_dist.method.network.inputs import Inputs, Scaling
from sspch_dist.method.network.optimiser import Optimiser, Table, Weights
from sspch_dist.method.network.recipe import Recipe
from sspch_dist.method.network.trained import Network
from sspch_dist.method.network.trainer import Trainer
from sspch_dist.method.network.training_set import BatchSampler, Identities, TrainingSet


@dataclass(frozen=True)
class RowChanges:
    """Sums over some replicas, for the rows of a table that they used."""

    rows: np.ndarray  # sorted
    users: np.ndarray
    vectors: np.ndarray  # a byte to each number, which errs far less than the steps scatter
    units: np.ndarray  # of each row's bytes
    squares: np.ndarray

    @classmethod
    def between(cls, before: Table, after: Table) -> RowChanges:
        rows = np.flatnonzero(after.squares != before.squares).astype(np.int32)
        vectors, units = np.empty((len(rows), after.vectors.shape[1]), np.int8), np.empty(len(rows), np.float32)
        if len(rows):
            from sspch_dist.method.network import table_kernels

            table_kernels.differences(after.vectors, before.narrowed().vectors, rows, vectors, units)
        return cls(rows, np.ones(len(rows), np.float32), vectors, units, after.squares[rows] - before.squares[rows])

    @classmethod
    def total(cls, parts: Sequence[RowChanges]) -> RowChanges:
        if len(parts) == 1 or not any(len(part.rows) for part in parts):
            return parts[0]
        from sspch_dist.method.network import table_kernels

        rows = reduce(np.union1d, (part.rows for part in parts))
        users, units, squares = np.zeros((3, len(rows)), np.float32)
        sums = np.zeros((len(rows), parts[0].vectors.shape[1]), np.float32)
        for part in parts:
            places = np.searchsorted(rows, part.rows).astype(np.int32)
            users[places] += part.users
            part.add_to(Table(sums, squares), places, np.ones(len(places), np.float32))
        table_kernels.in_bytes(sums, vectors := np.empty(sums.shape, np.int8), units)
        return cls(rows, users, vectors, units, squares)

    def add_to(self, table: Table, places: np.ndarray, shares: np.ndarray) -> None:
        if len(places):
            from sspch_dist.method.network import table_kernels

            table_kernels.add_rows(table.vectors, places, self.vectors, shares * self.units)
            table.squares[places] += shares * self.squares


@dataclass(frozen=True)
class Change:
    """Of some replicas together, for each part of the trainer."""

    replicas: int
    done: int
    sums: list[list[Weights]]  # of the dense weights and of both moments
    rows: list[RowChanges]

    @classmethod
    def between(cls, before: Trainer, after: Trainer) -> Change:
        sums = [[part.weights, part.means, part.squares] for part in after.parts]
        rows = [RowChanges.between(old.table, new.table) for old, new in zip(before.parts, after.parts, strict=True)]
        return cls(1, after.done, sums, rows)

    @classmethod
    def total(cls, parts: Sequence[Change]) -> Change:
        rows = [RowChanges.total(changes) for changes in zip(*(part.rows for part in parts), strict=True)]
        return cls(sum(part.replicas for part in parts), parts[0].done, _dense_total(parts, 1), rows)

    def __sizeof__(self) -> int:
        """Lets Dask account for it, and spill it."""
        dense = (array for part in self.sums for named in part for array in named.values())
        return bytes_of(*dense, *(array for changes in self.rows for array in vars(changes).values()))


def averaged(before: Trainer, changes: Sequence[Change]) -> Trainer:
    """`changes` are those of all the replicas, each of which started from `before`."""
    dense = _dense_total(changes, 1 / sum(change.replicas for change in changes))
    parts = [
        Optimiser(weights, means, squares, _averaged_table(part.table, [change.rows[i] for change in changes]))
        for i, (part, (weights, means, squares)) in enumerate(zip(before.parts, dense, strict=True))
    ]
    classifier = None if before.classifier is None else parts.pop()
    return replace(before, towers=parts, classifier=classifier, done=changes[0].done)


def _dense_total(changes: Sequence[Change], factor: float) -> list[list[Weights]]:
    def total(of_replicas: Sequence[Weights]) -> Weights:
        return {name: factor * reduce(np.add, (named[name] for named in of_replicas)) for name in of_replicas[0]}

    parts = zip(*(change.sums for change in changes), strict=True)
    return [[total(of_replicas) for of_replicas in zip(*part, strict=True)] for part in parts]


def _averaged_table(before: Table, changes: Sequence[RowChanges]) -> Table:
    table, users = before.wide_copy(), np.zeros(len(before.squares), np.float32)
    for change in changes:
        users[change.rows] += change.users
    for change in changes:
        change.add_to(table, change.rows, 1 / users[change.rows])
    np.maximum(table.squares, 0, out=table.squares)  # rounding can take a sum that has shrunk below zero
    return table


@dataclass(frozen=True)
class TrainingBlock:
    """Some training rows, as they were read."""

    block: Block
    identities: Identities

    @classmethod
    def of(cls, block: Block) -> TrainingBlock:
        return cls(block, Identities.of(block))

    def __sizeof__(self) -> int:
        """Lets Dask account for it, and spill it."""
        return self.block.__sizeof__() + self.identities.keys.nbytes


@dataclass(frozen=True)
class Run:
    """The trial and the run proper share their training sets, and differ in this."""

    recipe: Recipe
    starts: Sequence[np.ndarray]  # each view's projection to the starting values
    withheld: Identities | None = None
    early_stopping: EarlyStopping | None = None


@dataclass(frozen=True)
class Setup:
    scalings: Sequence[Scaling]
    runs: Sequence[Run]
    earlier: Network | None = None  # to go on from
    first_new_row: int = 0
    new_share: float = 1.0
    pairs_are_rare: bool = False  # every training set then gets them all

    def inputs(self, block: Block) -> list[Inputs]:
        return [Inputs.of(block.views[v], self.scalings[v], [run.starts[v] for run in self.runs]) for v in VIEWS]

    def shares(self, part: TrainingBlock, n_sets: int) -> list[TrainingSet]:
        """The part's rows as the network takes them, dealt at random to so many training sets."""
        whole = TrainingSet(part.identities, part.block.labels, self.inputs(part.block))
        if n_sets == 1:
            return [whole]
        owners = (n_sets * priority(part.identities.rows, self.runs[0].recipe.seed + 5)).astype(int)
        is_common = part.identities.paired & self.pairs_are_rare
        return [whole.take(np.flatnonzero((owners == number) | is_common)) for number in range(n_sets)]

    def training_set(self, shares: Sequence[TrainingSet]) -> TrainingSet:
        return TrainingSet.join(shares).for_runs(
            [run.withheld for run in self.runs], self.first_new_row, self.new_share
        )

    def begin(self, training_set: TrainingSet, run: int, has_replicas: bool) -> Trainer:
        trainer = Trainer.begin(self.runs[run].recipe, self.scalings, BatchSampler(training_set, run), self.earlier)
        return trainer.narrowed() if has_replicas else trainer

    def validated(self, trainer: Trainer, run: int) -> Trainer:
        early_stopping = self.runs[run].early_stopping
        return trainer if early_stopping is None else early_stopping.after_round(trainer, run)

    def merged(self, before: Trainer, changes: Sequence[Change], run: int) -> Trainer:
        return self.validated(averaged(before, changes), run).narrowed()

    def network(self, trainer: Trainer, training_set: TrainingSet, run: int) -> Network:
        return trainer.network(self.scalings, self.runs[run].starts, BatchSampler(training_set, run), self.earlier)
