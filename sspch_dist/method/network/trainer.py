"""The steps of gradient descent. The result depends on the rows and the seed, and not on any thread's timing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sspch_dist.core import progress, side_by_side
from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS
from sspch_dist.method import tuning
from sspch_dist.method.network.inputs import Inputs, Scaling
from sspch_dist.method.network.losses import (
    class_gradients,
    nearest_mean_classifier,
    pair_gradients,
    sampled_class_gradients,
)
from sspch_dist.method.network.optimiser import Gradients, Optimiser, Weights
from sspch_dist.method.network.recipe import Recipe
from sspch_dist.method.network.tower import Forward, first_weights, stored_form
from sspch_dist.method.network.trained import Classifier, Network
from sspch_dist.method.network.training_set import Batch, BatchSampler

SUMMARY_ROWS = 8192  # for the values' means and spreads, and the class means


@dataclass(frozen=True)
class Best:
    """The last round that did better on held-out rows than the best before it."""

    step: int
    scores: np.ndarray


@dataclass
class Trainer:
    """All that a run needs to go on from step `done`."""

    recipe: Recipe
    towers: list[Optimiser]
    classifier: Optimiser | None
    done: int = 0
    best: Best | None = None

    @classmethod
    def begin(
        cls, recipe: Recipe, scalings: Sequence[Scaling], batch_sampler: BatchSampler, earlier: Network | None
    ) -> Trainer:
        """`earlier` is a network to go on from, with its classes already in the training set's order."""
        rng = np.random.default_rng(recipe.seed)
        towers = [first_weights(scalings[v], rng, earlier.corrections[v] if earlier else None) for v in VIEWS]
        classifier = _first_classifier(towers, batch_sampler, earlier.classifier if earlier else None)
        return cls(recipe, list(map(Optimiser.of, towers)), Optimiser.of(classifier) if classifier else None)

    @property
    def parts(self) -> list[Optimiser]:
        return [*self.towers, *([self.classifier] if self.classifier else [])]

    @property
    def is_finished(self) -> bool:
        return self.done >= self.recipe.last_step

    def narrowed(self) -> Trainer:
        return replace(self, towers=[replace(tower, table=tower.table.narrowed()) for tower in self.towers])

    def wide_copy(self) -> Trainer:
        towers = [tower.wide_copy() for tower in self.towers]
        return replace(self, towers=towers, classifier=self.classifier and self.classifier.wide_copy())

    def stepped(self, batch_samplers: Sequence[BatchSampler], replica: int, stop: int) -> Trainer:
        """A copy that has gone on to step `stop`, or to the end, taking its batches from each training set in turn."""
        trainer, count = self.wide_copy(), len(batch_samplers)
        if self.recipe.has_like_batches:
            turns, seed = range(self.done // count, -(-stop // count)), (self.recipe.seed, replica)
            batch_samplers = [
                each.in_like_batches(turns, seed, partial(trainer._codes, each.run)) for each in batch_samplers
            ]
        while trainer.done < stop and not trainer.is_finished:
            progress.check_stop()
            turn, number = divmod(trainer.done, count)
            trainer.step(batch_samplers[number], turn, replica)
        return trainer

    def _codes(self, run: int, v: int, inputs: Inputs) -> np.ndarray:
        return Forward.of(self.towers[v].all_weights, inputs, run).codes(slope=1)

    def step(self, batch_sampler: BatchSampler, turn: int, replica: int) -> None:
        recipe, number = self.recipe, self.done
        batch, slope, rate = (
            batch_sampler.batch(turn, (recipe.seed, replica)),
            recipe.slope(number),
            recipe.rate(number),
        )

        def forward(v: int) -> tuple[Forward, np.ndarray]:
            rng = np.random.default_rng([recipe.seed, number, v + 1, replica])
            inputs = batch_sampler.training_set.inputs[v].take(batch.rows[v])
            state = Forward.of(self.towers[v].all_weights, inputs, batch_sampler.run, recipe.dropouts[v], rng)
            return state, state.codes(slope)

        states, codes = zip(*side_by_side.each(forward, VIEWS), strict=True)
        pairs = slice(len(batch.keys))
        of_pairs = side_by_side.start(pair_gradients, [c[pairs] for c in codes], batch.keys, recipe.temperature)
        d_codes = self._step_classifier(codes, batch, replica)

        def backward(v: int) -> None:
            d_codes[v][pairs] += of_pairs.result()[v]
            tower = self.towers[v]
            gradients = states[v].gradients(tower.weights, slope, codes[v], d_codes[v])
            tower.step(gradients, number, rate, rate * recipe.table_rate)

        side_by_side.each(backward, VIEWS)
        self.done += 1

    def _step_classifier(self, codes: Sequence[np.ndarray], batch: Batch, replica: int) -> list[np.ndarray]:
        """Returns the class loss's gradients of the codes."""
        if self.classifier is None:
            return [np.zeros_like(part) for part in codes]
        recipe, weights = self.recipe, self.classifier.weights
        if len(weights["bias"]) <= tuning.STEP_CLASSES:
            d_codes, d_weights = class_gradients(codes, batch.labels, len(batch.keys), weights, recipe.class_weight)
        else:
            rng = np.random.default_rng([recipe.seed, self.done, len(VIEWS) + 1, replica])
            d_codes, d_weights = sampled_class_gradients(codes, batch.labels, weights, recipe.class_weight, rng)
        self.classifier.step(Gradients(d_weights), self.done, recipe.rate(self.done) * tuning.CLASSIFIER_RATE)
        return d_codes

    def network(
        self,
        scalings: Sequence[Scaling],
        starts: Sequence[np.ndarray],
        batch_sampler: BatchSampler,
        earlier: Network | None,
    ) -> Network:
        """`starts` are the projections that gave the run's starting values, and `earlier` is as for `begin`."""
        towers = [tower.all_weights for tower in self.towers]
        classifier = self.classifier.weights if self.classifier else None
        if earlier is not None:
            first = Trainer.begin(self.recipe, scalings, batch_sampler, earlier)
            towers = [_part_way(first.towers[v].all_weights, towers[v]) for v in VIEWS]
            if classifier and first.classifier:
                classifier = _part_way(first.classifier.weights, classifier)
        projections, corrections = [], []
        for v in VIEWS:
            values = Forward.of(towers[v], batch_sampler.some(v, SUMMARY_ROWS)[0], batch_sampler.run).values
            projection, correction = stored_form(towers[v], scalings[v], starts[v], values)
            projections.append(projection)
            corrections.append(correction)
        return Network(projections, corrections, Classifier(**classifier) if classifier else None)

    def __sizeof__(self) -> int:
        """Lets Dask account for it, and spill it."""
        return sum(array.nbytes for part in self.parts for array in part.arrays())


def _part_way(first: Weights, last: Weights) -> Weights:
    """Weights between an update's first and last keep much of what the last forgot, and lose little that is new."""
    return {name: first[name] + tuning.UPDATE_SHARE * (last[name] - first[name]) for name in first}


def _first_classifier(
    towers: Sequence[Weights], batch_sampler: BatchSampler, earlier: Classifier | None
) -> Weights | None:
    """From the class means, except for the classes that `earlier` knows: those whose bias is finite."""
    codes, labels = [], []
    for v in VIEWS:
        inputs, known = batch_sampler.some(v, SUMMARY_ROWS, labelled=True)
        if known.shape[0]:
            codes.append(Forward.of(towers[v], inputs, batch_sampler.run).codes(1))
            labels.append(known)
    if not codes:
        return None
    classifier = nearest_mean_classifier(np.vstack(codes), sp.vstack(labels, "csr"))
    if earlier is not None:
        is_known = np.isfinite(earlier.bias)
        classifier["weights"][:, is_known] = earlier.weights[:, is_known]
        classifier["bias"][is_known] = earlier.bias[is_known]
    return classifier
