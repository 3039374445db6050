"""Choosing the ridges and the pair weight against the validation set.

The search starts from a prior and moves only for a gain beyond its own standard error, so with a few dozen
labels it stays where it is safe. Candidates are scored by the angles that Hamming distance estimates, which
spares an ITQ run and its noise.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from sspch_dist.core import side_by_side
from sspch_dist.core.blocks import Block
from sspch_dist.core.features.maps import ViewMap
from sspch_dist.core.linalg import top_eigenpairs
from sspch_dist.core.ranking.held_out import gain_in_errors
from sspch_dist.core.settings import Settings
from sspch_dist.core.solve.embedding import Embedder, Mix
from sspch_dist.core.solve.statistics import Statistics
from sspch_dist.core.solve.validation import Validation

USUAL_RIDGE = 0.02
USUAL_PAIR_RIDGE = 0.15
SHARED_DIRECTIONS = 32  # in a shared space the ridge is the total variance over this, so only the strongest are evened
USUAL_PRIOR_PAIRS = 1500.0
RIDGE_STEP = 5.0
WEIGHT_STEP = 1.6
MAX_STEPS = 2
TRIAL_ITERATIONS = 6  # enough to rank candidates; the chosen one is solved in full

Score = Callable[[Mix], np.ndarray]  # one figure per validation query; higher is better


@dataclass(frozen=True)
class HeldOutFit:
    """The closed form before ITQ, solved as if the scan had not seen some rows."""

    rows: np.ndarray  # their numbers
    centres: list[np.ndarray]
    projections: list[np.ndarray]


def prior(settings: Settings, labels_per_class: float, maps: Sequence[ViewMap]) -> Mix:
    """The fewer the labels per class, the noisier the class scores and the more the pairs should count."""
    weight = 3.0 if settings.favour == "partner" else float(np.clip(2 * max(labels_per_class, 1e-9) ** -0.25, 0.5, 3))
    usual = {"ridge": USUAL_RIDGE, "pair_ridge": USUAL_PAIR_RIDGE, "pair_weight": weight}
    given = {name: getattr(settings, name) for name in usual if getattr(settings, name) is not None}
    if maps[0].is_shared:
        usual |= {"pair_ridge": maps[0].n_features / SHARED_DIRECTIONS, "prior_pairs": USUAL_PRIOR_PAIRS}
    return Mix(**usual | given)


def choose_mix(
    statistics: Statistics, sample: Block, maps: Sequence[ViewMap], settings: Settings
) -> tuple[Mix, HeldOutFit | None]:
    """The mix; and the closed form with it, without the validation rows, if the search has solved that."""
    n_labelled = statistics.counts()["labelled"]
    mix = prior(settings, n_labelled / max(sample.labels.shape[1], 1), maps)
    free = [name for name in ("pair_weight", "ridge", "pair_ridge") if getattr(settings, name) is None]
    of_pairs = {"pair_ridge", "prior_pairs"}
    free += ["prior_pairs"] if maps[0].is_shared else []
    if not free or not statistics.n_teaching():
        return mix, None
    validation = Validation(statistics, sample, maps, centre_labels=True)
    embedder = Embedder(validation.moments, settings.with_(max_iter=min(settings.max_iter, TRIAL_ITERATIONS)))

    def embedded(projections: Sequence[np.ndarray]) -> list[np.ndarray]:
        rows = validation.embed(projections)
        _, directions = top_eigenpairs(rows[0].T @ rows[0] + rows[1].T @ rows[1], settings.n_bits)
        return [part @ directions for part in rows]

    @cache
    def by_class(mix: Mix) -> np.ndarray:
        return np.concatenate(validation.class_precisions(embedded(embedder.projections(mix))))

    @cache
    def by_partner(mix: Mix) -> np.ndarray:
        return -np.log(np.concatenate(validation.partner_ranks(embedded(embedder.projections(mix)))))

    @cache
    def pairs_alone(mix: Mix) -> np.ndarray:
        return -np.sqrt(np.concatenate(validation.partner_ranks(embedded(embedder.pair_part(mix)))))

    scores: dict[str, Score] = {}
    if settings.favour == "class" and validation.trusts_classes:
        scores = dict.fromkeys(free, by_class)
    elif settings.favour == "partner" and validation.has_pairs:
        scores = dict.fromkeys(of_pairs | {"pair_weight"} if n_labelled else of_pairs, by_partner)
    elif validation.has_pairs:
        scores = dict.fromkeys(of_pairs, pairs_alone)
    for name in free:
        if name in scores:
            mix = _climb(mix, name, WEIGHT_STEP if name == "pair_weight" else RIDGE_STEP, scores[name])
    if not scores or (n_labelled and pairs_alone in scores.values()):
        return mix, None
    return mix, HeldOutFit(validation.block.rows, validation.moments.means, embedder.projections(mix))


def _climb(mix: Mix, name: str, step: float, score: Score) -> Mix:
    def scaled(mix: Mix, factor: float) -> Mix:
        return replace(mix, **{name: getattr(mix, name) * factor})

    best, factors = score(mix), (1 / step, step)
    side_by_side.look_ahead(score, [scaled(mix, factor) for factor in factors])
    for factor in factors:
        moved = False
        for _ in range(MAX_STEPS):
            candidate = scaled(mix, factor)
            scores = score(candidate)
            if gain_in_errors(scores, best) <= 1:
                break
            mix, best, moved = candidate, scores, True
        if moved:
            break
    return mix
