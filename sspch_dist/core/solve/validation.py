"""A validation set taken out of the statistics, so that scoring a setting reads no row again."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sspch_dist.core.blocks import VIEWS, Block, Matrix
from sspch_dist.core.features.maps import ViewMap
from sspch_dist.core.solve.moments import Moments
from sspch_dist.core.solve.statistics import Statistics

MAX_ROWS = 1000  # labelled rows, and again pairs
MIN_ROWS = 20


class SampleFeatures:
    """The features of a bounded block, ready to be projected many times."""

    def __init__(self, block: Block, maps: Sequence[ViewMap]) -> None:
        self.block = block
        self._features: list[Matrix] = [maps[v].transform(block.views[v])[0] for v in VIEWS]

    def embed(self, centres: Sequence[np.ndarray], projections: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [self._features[v] @ projections[v] - centres[v] @ projections[v] for v in VIEWS]


class Validation:
    """A third of the sample's labelled rows and of its pairs, and the moments of all the other rows."""

    def __init__(self, statistics: Statistics, sample: Block, maps: Sequence[ViewMap], centre_labels: bool) -> None:
        held = np.zeros(len(sample), bool)
        for stratum in (sample.labelled & sample.paired, sample.labelled & ~sample.paired):
            held[np.flatnonzero(stratum)[2::3][: MAX_ROWS * 2 // 3]] = True
        spare = max(0, MAX_ROWS - int((held & sample.paired).sum()))
        held[np.flatnonzero(sample.paired & ~sample.labelled)[2::3][:spare]] = True
        self.block = block = sample.take(held)
        self.moments = Moments(statistics.without(block, maps), maps, centre_labels)
        self._features = SampleFeatures(block, maps)

        self._labelled = [block.labelled[view.present] for view in block.views]
        self._paired = [block.paired[view.present] for view in block.views]
        items = [np.flatnonzero(block.labelled & view.present) for view in block.views]
        self._relevant = (block.labels[items[0]] @ block.labels[items[1]].T).toarray() > 0
        # In so small a database an item's own partner would weigh far more than it does in a real one.
        self._own = items[0][:, None] == items[1]
        self.has_classes = min(map(len, items)) >= MIN_ROWS and bool((self._relevant & ~self._own).any())
        self.has_pairs = int(block.paired.sum()) >= MIN_ROWS

    def embed(self, projections: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self._features.embed(self.moments.means, projections)

    def class_precisions(self, embedded: Sequence[np.ndarray], cutoff: int | None = None) -> list[np.ndarray]:
        """AP (24) of each labelled query, for each direction. Rows are in random order, so ties fall at random."""
        similarity = _cosines([embedded[v][self._labelled[v]] for v in VIEWS])
        similarity[self._own] = -np.inf
        relevant, precisions = self._relevant & ~self._own, []
        for scores, wanted in ((similarity, relevant), (similarity.T, relevant.T)):
            count = min(cutoff or int(np.clip(scores.shape[1] // 8, 10, 50)), scores.shape[1])
            top = np.argpartition(-scores, count - 1, axis=1)[:, :count]
            top = np.take_along_axis(top, np.argsort(-np.take_along_axis(scores, top, axis=1), axis=1), axis=1)
            hits = np.take_along_axis(wanted, top, axis=1)
            precision = hits.cumsum(axis=1) / np.arange(1, hits.shape[1] + 1)
            precisions.append((precision * hits).sum(axis=1) / np.maximum(hits.sum(axis=1), 1))
        return precisions

    def partner_ranks(self, embedded: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The rank, from 1, of each pair's partner among the validation pairs, for each direction."""
        similarity = _cosines([embedded[v][self._paired[v]] for v in VIEWS])
        own = np.diag(similarity)[:, None]
        return [(scores >= own).sum(axis=1) for scores in (similarity, similarity.T)]


def _cosines(embedded: Sequence[np.ndarray]) -> np.ndarray:
    first, second = (rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300) for rows in embedded)
    # Rounding makes equal Hamming distances tie exactly.
    return np.round(first @ second.T, 9)
