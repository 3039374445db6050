"""Scoring a few embedded rows against one another, to choose between settings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sspch_dist.core.blocks import VIEWS, Block

MIN_ROWS = 20
MIN_LABELS_TO_TRUST = 150  # labelled queries, both directions together


class HeldOut:
    """Its methods take an embedding of each view's present rows, and give a figure per query."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self._labelled = [block.labelled[view.present] for view in block.views]
        self._paired = [block.paired[view.present] for view in block.views]
        items = [np.flatnonzero(block.labelled & view.present) for view in block.views]
        self._relevant = (block.labels[items[0]] @ block.labels[items[1]].T).toarray() > 0
        # In so small a database an item's own partner would weigh far more than it does in a real one.
        self._own = items[0][:, None] == items[1]
        self.has_classes = min(map(len, items)) >= MIN_ROWS and bool((self._relevant & ~self._own).any())
        self.trusts_classes = self.has_classes and sum(map(len, items)) >= MIN_LABELS_TO_TRUST
        self.has_pairs = int(block.paired.sum()) >= MIN_ROWS

    def class_precisions(self, embedded: Sequence[np.ndarray], cutoff: int | None = None) -> list[np.ndarray]:
        """AP (24) of each labelled query, for each direction. Rows are in random order, so ties fall at random."""
        similarity = _cosines([embedded[v][self._labelled[v]] for v in VIEWS])
        similarity[self._own] = -np.inf
        relevant = self._relevant & ~self._own
        return [
            _average_precisions(scores, wanted, cutoff or int(np.clip(scores.shape[1] // 8, 10, 50)))
            for scores, wanted in ((similarity, relevant), (similarity.T, relevant.T))
        ]

    def neighbour_precisions(self, embedded: Sequence[np.ndarray], neighbours: np.ndarray) -> list[np.ndarray]:
        """AP of each pair, for each direction, where `neighbours[i, j]` says that pair j is relevant to pair i."""
        similarity = _cosines([embedded[v][self._paired[v]] for v in VIEWS])
        cutoff = int(neighbours[0].sum())
        return [_average_precisions(scores, neighbours, cutoff) for scores in (similarity, similarity.T)]

    def partner_ranks(self, embedded: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The rank, from 1, of each pair's partner among the validation pairs, for each direction."""
        similarity = _cosines([embedded[v][self._paired[v]] for v in VIEWS])
        own = np.diag(similarity)[:, None]
        return [(scores >= own).sum(axis=1) for scores in (similarity, similarity.T)]

    def partner_odds(self, embedded: Sequence[np.ndarray], temperature: float) -> np.ndarray:
        """The partner's softmax, from the first view. It goes on rising once nearly every partner ranks first."""
        odds = np.exp((_cosines([embedded[v][self._paired[v]] for v in VIEWS]) - 1) / temperature)
        return np.diag(odds) / odds.sum(axis=1)


def _average_precisions(scores: np.ndarray, relevant: np.ndarray, cutoff: int) -> np.ndarray:
    count = min(cutoff, scores.shape[1])
    top = np.argpartition(-scores, count - 1, axis=1)[:, :count]
    top = np.take_along_axis(top, np.argsort(-np.take_along_axis(scores, top, axis=1), axis=1), axis=1)
    hits = np.take_along_axis(relevant, top, axis=1)
    precision = hits.cumsum(axis=1) / np.arange(1, count + 1)
    return (precision * hits).sum(axis=1) / np.maximum(hits.sum(axis=1), 1)


def _cosines(embedded: Sequence[np.ndarray]) -> np.ndarray:
    first, second = (rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300) for rows in embedded)
    # Rounding makes equal Hamming distances tie exactly.
    return np.round(first @ second.T, 9)


def gain_in_errors(after: np.ndarray, before: np.ndarray) -> float:
    """The queries' mean gain, in its standard errors."""
    gains = after - before
    return float(gains.mean() / max(gains.std() / np.sqrt(len(gains)), 1e-12))
