"""Choosing the kernel widths by how well a small model retrieves rows that it has not seen.

Regression error, which proposes the widths, is ruled by the few strongest directions, and those like a narrow
kernel. A code also needs the weak ones. So the default method is rehearsed in miniature, by cross-validation.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy as np

from sspch_dist.core import side_by_side
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.features.maps import Warp, rbf_features, squared_distances
from sspch_dist.core.linalg import ridge_amount, top_eigenpairs
from sspch_dist.core.ranking.held_out import HeldOut, gain_in_errors
from sspch_dist.core.settings import Settings
from sspch_dist.core.solve.cca import canonical

NARROWEST, WIDEST, STEP = 0.25, 2.0, 2.0
ROWS = 900  # pairs, and again labelled rows; bounds the cost whatever the sample's size
LANDMARKS, DIRECTIONS = 400, 200
FOLDS = 3
PAIR_RIDGES, CLASS_RIDGE = (0.006, 0.03, 0.15, 0.75), 0.02
NEIGHBOUR_SHARE = 0.1
CLEAR_GAIN = 1.0  # standard errors


def choose_widths(sample: Block, warps: Sequence[Warp], proposed: Sequence[float], settings: Settings) -> list[float]:
    """The proposed widths, doubled or halved together for as long as that clearly retrieves better."""
    free = [width is None for width in settings.kernel_width]
    if not any(free):
        return list(proposed)
    rehearsal = _Rehearsal(sample, warps, settings)
    if not rehearsal.can_judge:
        return list(proposed)

    def scaled(factor: float) -> tuple[float, ...]:
        return tuple(float(np.clip(factor * proposed[v], NARROWEST, WIDEST)) if free[v] else proposed[v] for v in VIEWS)

    scores, best = cache(rehearsal.scores), 1.0
    for step in (STEP, 1 / STEP):
        while gain_in_errors(scores(scaled(best * step)), scores(scaled(best))) > CLEAR_GAIN:
            best *= step
        if best != 1:
            break
    return list(scaled(best))


class _Rehearsal:
    """Kernel CCA of the pairs, beside a regression of the labels if there are enough of them to judge by."""

    def __init__(self, sample: Block, warps: Sequence[Warp], settings: Settings) -> None:
        rows = np.union1d(np.flatnonzero(sample.paired)[:ROWS], np.flatnonzero(sample.labelled)[:ROWS])
        self._block = block = sample.take(rows)
        self._settings, self._warps = settings, warps
        self._folds = np.arange(len(block)) % FOLDS
        self._held_out = [HeldOut(block.take(self._folds == fold)) for fold in range(FOLDS)]
        self.can_judge = all(held.has_pairs for held in self._held_out)
        self._by_class = settings.favour == "class" and all(held.trusts_classes for held in self._held_out)
        self._distances = []
        for warp, view, every in zip(warps, block.views, sample.views, strict=True):
            landmarks = warp(every.matrix()[-LANDMARKS:])
            distances = squared_distances(warp(view.matrix()), landmarks).astype(np.float64)
            self._distances.append(distances / (distances.mean() or 1))

    def scores(self, widths: tuple[float, ...]) -> np.ndarray:
        """A figure per query, at the best ridge; higher is better."""
        features = [rbf_features(-distances / width) for distances, width in zip(self._distances, widths, strict=True)]
        by_fold = side_by_side.each(lambda fold: list(self._fold_scores(features, fold)), range(FOLDS))
        return max((np.concatenate(parts) for parts in zip(*by_fold, strict=True)), key=np.mean)

    def _fold_scores(self, features: Sequence[np.ndarray], fold: int) -> Iterator[np.ndarray]:
        """For each ridge."""
        block, training = self._block, self._folds != fold
        rows = [np.flatnonzero(view.present) for view in block.views]
        pairs = [features[v][(training & block.paired)[rows[v]]] for v in VIEWS]
        queries = [features[v][~training[rows[v]]] - pairs[v].mean(axis=0) for v in VIEWS]
        pairs = [x - x.mean(axis=0) for x in pairs]
        variances, axes = zip(*(top_eigenpairs(x.T @ x, DIRECTIONS) for x in pairs), strict=True)
        cross = (pairs[0] @ axes[0]).T @ (pairs[1] @ axes[1])
        of_classes = [self._class_part(features[v], rows[v], training) for v in VIEWS]
        for ridge in PAIR_RIDGES:
            gains = [1 / np.sqrt(variances[v] + ridge * np.square(pairs[v]).sum() / len(axes[v])) for v in VIEWS]
            whiteners = [axes[v] * gains[v] for v in VIEWS]
            found = canonical(whiteners, gains[0][:, None] * cross * gains[1], self._settings.n_bits)
            weights = found.correlations ** (2 if self._settings.favour == "class" else 1)
            of_pairs = [_unit(queries[v] @ found.directions[v] * weights) for v in VIEWS]
            yield np.concatenate(self._judge(fold, [np.hstack([of_pairs[v], of_classes[v]]) for v in VIEWS]))

    def _class_part(self, features: np.ndarray, rows: np.ndarray, training: np.ndarray) -> np.ndarray:
        queries = features[~training[rows]]
        if not self._by_class:
            return queries[:, :0]
        known = (training & self._block.labelled)[rows]
        mean = features[known].mean(axis=0)
        centred = features[known] - mean
        gram = centred.T @ centred
        gram += ridge_amount(gram, CLASS_RIDGE) * np.eye(len(gram))
        labels = self._block.labels[:, np.unique(self._block.labels.indices)][rows[known]]
        return _unit((queries - mean) @ np.linalg.solve(gram, (labels.T @ centred).T))

    def _judge(self, fold: int, embedded: Sequence[np.ndarray]) -> list[np.ndarray]:
        held_out = self._held_out[fold]
        if self._by_class:
            return held_out.class_precisions(embedded)
        if self._settings.favour == "class":
            return held_out.neighbour_precisions(embedded, self._neighbours[fold])
        return [-np.sqrt(ranks) for ranks in held_out.partner_ranks(embedded)]

    @cached_property
    def _neighbours(self) -> list[np.ndarray]:
        """What stands in for a held-out pair's class: the pairs nearest to it in both views together."""
        masks = []
        for held_out in self._held_out:
            pairs = held_out.block.take(held_out.block.paired)
            warped = [warp(view.matrix()) for warp, view in zip(self._warps, pairs.views, strict=True)]
            distances = sum(part / (part.std() or 1) for part in (squared_distances(x, x) for x in warped))
            masks.append(np.argsort(np.argsort(distances)) < max(3, int(NEIGHBOUR_SHARE * len(pairs))))
        return masks


def _unit(part: np.ndarray) -> np.ndarray:
    return part / (np.linalg.norm(part) or 1)
