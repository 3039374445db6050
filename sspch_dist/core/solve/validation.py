"""A validation set taken out of the statistics, so that scoring a setting reads no row again."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sspch_dist.core.blocks import VIEWS, Block, Matrix
from sspch_dist.core.features.maps import ViewMap
from sspch_dist.core.ranking.held_out import HeldOut
from sspch_dist.core.solve.moments import Moments
from sspch_dist.core.solve.statistics import Statistics

MAX_ROWS = 1000  # labelled rows, and again pairs


class SampleFeatures:
    """The features of a bounded block, ready to be projected many times."""

    def __init__(self, block: Block, maps: Sequence[ViewMap]) -> None:
        self.block = block
        self._features: list[Matrix] = [maps[v].transform(block.views[v])[0] for v in VIEWS]

    def embed(self, centres: Sequence[np.ndarray], projections: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [self._features[v] @ projections[v] - centres[v] @ projections[v] for v in VIEWS]


def validation_rows(sample: Block) -> Block:
    """A third of the sample's labelled rows and of its pairs."""
    held = np.zeros(len(sample), bool)
    for stratum in (sample.labelled & sample.paired, sample.labelled & ~sample.paired):
        held[np.flatnonzero(stratum)[2::3][: MAX_ROWS * 2 // 3]] = True
    spare = max(0, MAX_ROWS - int((held & sample.paired).sum()))
    held[np.flatnonzero(sample.paired & ~sample.labelled)[2::3][:spare]] = True
    return sample.take(held)


class Validation(HeldOut):
    """The validation rows, and the moments of all the others."""

    def __init__(self, statistics: Statistics, sample: Block, maps: Sequence[ViewMap], centre_labels: bool) -> None:
        block = validation_rows(sample)
        super().__init__(block)
        self.moments = Moments(statistics.without(block, maps), maps, centre_labels)
        self._features = SampleFeatures(block, maps)

    def embed(self, projections: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self._features.embed(self.moments.means, projections)
