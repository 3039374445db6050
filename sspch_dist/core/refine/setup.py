"""What all of refinement's tasks share, and the tasks themselves. Each is a function of its inputs alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.refine.averaging import Change, averaged
from sspch_dist.core.refine.identities import Identities
from sspch_dist.core.refine.inputs import Inputs, Scaling
from sspch_dist.core.refine.network import Network
from sspch_dist.core.refine.recipe import Recipe
from sspch_dist.core.refine.trainer import Trainer
from sspch_dist.core.refine.training_set import BatchSampler, TrainingSet
from sspch_dist.core.refine.watch import EarlyStopping
from sspch_dist.core.sample import priority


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

    def begin(self, training_set: TrainingSet, run: int) -> Trainer:
        return Trainer.begin(self.runs[run].recipe, self.scalings, BatchSampler(training_set, run), self.earlier)

    def validated(self, trainer: Trainer, run: int) -> Trainer:
        early_stopping = self.runs[run].early_stopping
        return trainer if early_stopping is None else early_stopping.after_round(trainer, run)

    def merged(self, before: Trainer, changes: Sequence[Change], run: int) -> Trainer:
        return self.validated(averaged(before, changes), run)

    def network(self, trainer: Trainer, training_set: TrainingSet, run: int) -> Network:
        return trainer.network(self.scalings, self.runs[run].starts, BatchSampler(training_set, run), self.earlier)
