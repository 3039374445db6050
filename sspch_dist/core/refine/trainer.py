"""The steps of gradient descent. The result depends on the pools and the seed, and not on any thread's timing."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.refine import loss
from sspch_dist.core.refine.network import Classifier, Network
from sspch_dist.core.refine.optimiser import AdamW, Weights
from sspch_dist.core.refine.pool import Pool, Scaling
from sspch_dist.core.refine.recipe import CLASSIFIER_RATE, UPDATE_SHARE, Recipe
from sspch_dist.core.refine.tower import Forward, first_weights, stored_form

SUMMARY_ROWS = 8192  # for the values' means and spreads, and the class means


@dataclass
class Trainer:
    """All that a run needs to go on from step `done`."""

    recipe: Recipe
    towers: list[AdamW]
    classifier: AdamW | None
    done: int = 0

    @classmethod
    def begin(cls, recipe: Recipe, scalings: Sequence[Scaling], pool: Pool, earlier: Network | None = None) -> Trainer:
        """`earlier` is a network to go on from, with its classes already in the pool's order."""
        rng, n_bits = np.random.default_rng(recipe.seed), pool.inputs[0].start.shape[1]
        towers = [first_weights(scalings[v], n_bits, rng, earlier.corrections[v] if earlier else None) for v in VIEWS]
        classifier = _first_classifier(towers, pool, earlier.classifier if earlier else None)
        return cls(recipe, [AdamW.of(weights) for weights in towers], AdamW.of(classifier) if classifier else None)

    def step(self, pool: Pool, threads: Executor) -> None:
        """The two towers work side by side."""
        recipe, number = self.recipe, self.done
        batch, slope, rate = pool.batch(number, recipe.seed), recipe.slope(number), recipe.rate(number)

        def forward(v: int) -> tuple[Forward, np.ndarray]:
            rng = np.random.default_rng([recipe.seed, number, v + 1])
            state = Forward.of(self.towers[v].weights, pool.inputs[v].take(batch.rows[v]), recipe.dropouts[v], rng)
            return state, state.codes(slope)

        states, codes = zip(*threads.map(forward, VIEWS), strict=True)
        pairs = slice(batch.n_pairs)
        keys = [pool.inputs[v].keys[batch.rows[v][pairs]] for v in VIEWS]
        of_pairs = threads.submit(loss.pair_gradients, [part[pairs] for part in codes], keys, recipe.temperature)
        if self.classifier is None:
            d_codes = [np.zeros_like(part) for part in codes]
        else:
            d_codes, d_classifier = loss.class_gradients(
                codes, batch.labels, batch.n_pairs, self.classifier.weights, recipe.class_weight, threads.map
            )
            self.classifier.step(d_classifier, number, rate * CLASSIFIER_RATE)

        def backward(v: int) -> None:
            d_codes[v][pairs] += of_pairs.result()[v]
            tower = self.towers[v]
            tower.step(states[v].gradients(tower.weights, slope, codes[v], d_codes[v]), number, rate)

        list(threads.map(backward, VIEWS))
        self.done += 1

    def network(
        self, scalings: Sequence[Scaling], starts: Sequence[np.ndarray], pool: Pool, earlier: Network | None = None
    ) -> Network:
        """`starts` are the projections that gave the pool's starting values, and `earlier` is as for `begin`."""
        towers = [tower.weights for tower in self.towers]
        classifier = self.classifier.weights if self.classifier else None
        if earlier is not None:
            first = Trainer.begin(self.recipe, scalings, pool, earlier)
            towers = [_part_way(first.towers[v].weights, towers[v]) for v in VIEWS]
            if classifier and first.classifier:
                classifier = _part_way(first.classifier.weights, classifier)
        projections, corrections = [], []
        for v in VIEWS:
            sample = pool.inputs[v].take(pool.index[v][_some(pool, pool.index[v] >= 0)])
            projection, correction = stored_form(towers[v], scalings[v], starts[v], sample)
            projections.append(projection)
            corrections.append(correction)
        return Network(projections, corrections, Classifier(**classifier) if classifier else None)


def _part_way(first: Weights, last: Weights) -> Weights:
    """Weights between an update's first and last keep much of what the last forgot, and lose little that is new."""
    return {name: first[name] + UPDATE_SHARE * (last[name] - first[name]) for name in first}


def _some(pool: Pool, wanted: np.ndarray) -> np.ndarray:
    """A bounded number of the pool's wanted items, in the shares in which they are dealt."""
    items = pool.items[wanted[pool.items]]
    return items[:: max(1, -(-len(items) // SUMMARY_ROWS))]


def _first_classifier(towers: Sequence[Weights], pool: Pool, earlier: Classifier | None) -> Weights | None:
    """From the class means, except for the classes that `earlier` knows: those whose bias is finite."""
    codes, labels = [], []
    for v in VIEWS:
        items = _some(pool, (pool.index[v] >= 0) & (np.diff(pool.labels.indptr) > 0))
        if len(items):
            codes.append(Forward.of(towers[v], pool.inputs[v].take(pool.index[v][items])).codes(1))
            labels.append(pool.labels[items])
    if not codes:
        return None
    classifier = loss.nearest_mean_classifier(np.vstack(codes), sp.vstack(labels, "csr"))
    if earlier is not None:
        known = np.isfinite(earlier.bias)
        classifier["weights"][:, known] = earlier.weights[:, known]
        classifier["bias"][known] = earlier.bias[known]
    return classifier
