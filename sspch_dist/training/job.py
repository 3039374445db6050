"""What every stage of a fit is given."""

from __future__ import annotations

from dataclasses import dataclass

from sspch_dist.cluster.runner import Runner
from sspch_dist.core.features.maps import ViewMap
from sspch_dist.core.model import Model
from sspch_dist.core.sample import Sampler
from sspch_dist.core.settings import Settings
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.sizes import CorpusSize
from sspch_dist.storage.stores.checkpoint import Checkpoint, Saver
from sspch_dist.training.data import TrainingData


@dataclass(frozen=True)
class Job:
    """A fit that has its plan."""

    data: TrainingData
    settings: Settings
    base: Model | None  # the model that the rows are added to
    runner: Runner
    state: Checkpoint
    saver: Saver

    @property
    def corpus(self) -> Corpus:
        return self.data.corpus

    @property
    def size(self) -> CorpusSize:
        return self.data.size

    @property
    def sampler(self) -> Sampler:
        # Not the plan's seed: validation rows that were also the landmarks would flatter narrow kernels.
        return Sampler(self.state.plan.sample_size, self.settings.random_state + 1, self.state.populations)

    @property
    def maps(self) -> tuple[ViewMap, ...]:
        return self.state.plan.maps

    @property
    def first_row(self) -> int:
        """An update's rows are numbered after those of earlier batches."""
        return self.base.summary.n_rows if self.base and self.base.summary else 0
