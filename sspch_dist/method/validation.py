"""Scoring closed forms on the judge's rows. Those are taken out of the sums, so no row is read again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sspch_dist.core.blocks import VIEWS, Block, Matrix
from sspch_dist.core.linalg import top_eigenpairs
from sspch_dist.method import tuning
from sspch_dist.method.common_space import Embedder, Mix
from sspch_dist.method.features import ViewMap
from sspch_dist.method.judge import HeldOut, Judge
from sspch_dist.method.moments import Moments
from sspch_dist.method.network.training_set import Identities
from sspch_dist.method.settings import Settings
from sspch_dist.method.statistics import Statistics


class SampleFeatures:
    """The features of a bounded block, ready to be projected many times."""

    def __init__(self, block: Block, maps: Sequence[ViewMap]) -> None:
        self.block, self.are_shared = block, maps[0].is_shared
        self._features: list[Matrix] = [maps[v].transform(block.views[v])[0] for v in VIEWS]

    def embed(self, centres: Sequence[np.ndarray], projections: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [self._features[v] @ projections[v] - centres[v] @ projections[v] for v in VIEWS]


@dataclass(frozen=True)
class HeldOutFit:
    """The closed form before ITQ, solved as if the scan had not seen some rows."""

    rows: np.ndarray  # their numbers
    centres: list[np.ndarray]
    projections: list[np.ndarray]


def usual_mix(settings: Settings, statistics: Statistics, maps: Sequence[ViewMap]) -> Mix:
    """The fewer the labels per class, the noisier the class scores and the more the pairs should count."""
    labels_per_class = statistics.counts()["labelled"] / max(len(statistics.classes), 1)
    weight = 3.0 if settings.favour == "partner" else float(np.clip(2 * max(labels_per_class, 1e-9) ** -0.25, 0.5, 3))
    usual = {"ridge": tuning.USUAL_RIDGE, "pair_ridge": tuning.USUAL_PAIR_RIDGE, "pair_weight": weight}
    given = {name: getattr(settings, name) for name in usual if getattr(settings, name) is not None}
    if maps[0].is_shared:
        usual |= {"pair_ridge": maps[0].n_features / tuning.SHARED_DIRECTIONS, "prior_pairs": tuning.USUAL_PRIOR_PAIRS}
    return Mix(**usual | given)


def at_each_ridge(usual: Mix, settings: Settings) -> list[Mix]:
    moves = range(-tuning.MOST_MOVES, 2) if settings.pair_ridge is None else [0]
    return [replace(usual, pair_ridge=usual.pair_ridge * tuning.RIDGE_STEP**move) for move in moves]


def embedder_without(rows: Block, statistics: Statistics, maps: Sequence[ViewMap], settings: Settings) -> Embedder:
    moments = Moments(statistics.without(rows, maps), maps, centre_labels=True)
    briefly = settings.with_(max_iter=min(settings.max_iter, tuning.TRIAL_ITERATIONS))
    return Embedder(moments, briefly, most_axes=tuning.TRIAL_AXES + settings.n_bits)


class Validation:
    """The closed form of some statistics, without each of the judge's folds.

    `links` are found pairs among those statistics. One whose row is held out would give that row's label away.
    """

    def __init__(
        self,
        judge: Judge,
        statistics: Statistics,
        maps: Sequence[ViewMap],
        settings: Settings,
        links: Block | None = None,
    ) -> None:
        self._judge, self._maps, self._settings = judge, maps, settings
        self._n_labelled = statistics.counts()["labelled"]
        self.usual = usual_mix(settings, statistics, maps)
        self._withheld = [_withheld(fold, links) for fold in judge.folds]
        self._embedders = [embedder_without(rows, statistics, maps, settings) for rows in self._withheld]
        self._features = [SampleFeatures(fold.block, maps) for fold in judge.folds]
        self._scores: dict[Mix, np.ndarray] = {}

    def scores(self, mix: Mix) -> np.ndarray:
        """By the angles that Hamming distance estimates, which spares an ITQ run and its noise."""
        if mix not in self._scores:
            folds = zip(self._judge.folds, self._embedders, self._features, strict=True)
            self._scores[mix] = np.concatenate([self._fold_scores(mix, *fold) for fold in folds])
        return self._scores[mix]

    def _fold_scores(self, mix: Mix, fold: HeldOut, embedder: Embedder, features: SampleFeatures) -> np.ndarray:
        rows = features.embed(embedder.moments.means, embedder.projections(mix))
        if rows[0].shape[1] > self._settings.n_bits:
            _, directions = top_eigenpairs(rows[0].T @ rows[0] + rows[1].T @ rows[1], self._settings.n_bits)
            rows = [part @ directions for part in rows]
        return fold.scores(rows)

    def at_best_ridge(self) -> np.ndarray:
        """The scores by which to compare it with other statistics, which may want another ridge."""
        return max(map(self.scores, at_each_ridge(self.usual, self._settings)), key=np.mean)

    def best_mix(self) -> Mix:
        """From the usual one, with each setting that the user has left free moved for as long as the judge agrees."""
        mix = self.usual
        for name in self._free_settings():
            mix = self._moved(mix, name)
        return mix

    def _moved(self, mix: Mix, name: str) -> Mix:
        def scaled(factor: float) -> Mix:
            return replace(mix, **{name: getattr(mix, name) * factor})

        step = tuning.WEIGHT_STEP if name == "pair_weight" else tuning.RIDGE_STEP
        return scaled(self._judge.best_factor(name, (1 / step, step), lambda factor: self.scores(scaled(factor))))

    def _free_settings(self) -> list[str]:
        """Partners say nothing of how much the classes should count, unless partners are all that is wanted."""
        by_class, settings = self._judge.by_class, self._settings
        can_judge = {
            "pair_weight": by_class or (settings.favour == "partner" and self._n_labelled > 0),
            "ridge": by_class,
            "pair_ridge": True,
            "prior_pairs": self._maps[0].is_shared,
        }
        return [name for name in can_judge if can_judge[name] and getattr(settings, name, None) is None]

    def held_out_fit(self, mix: Mix) -> HeldOutFit:
        embedder = self._embedders[0]
        return HeldOutFit(self._withheld[0].rows, embedder.moments.means, embedder.projections(mix))


def _withheld(fold: HeldOut, links: Block | None) -> Block:
    if links is None or not fold.by_class:
        return fold.block
    return Block.join([fold.block, links.take(Identities.of(links).among(Identities.of(fold.block)))])
