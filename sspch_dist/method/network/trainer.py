"""The steps of gradient descent. The result depends on the rows and the seed, and not on any thread's timing."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial

import numpy as np

from sspch_dist.core import progress, side_by_side
from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS
from sspch_dist.method import tuning
from sspch_dist.method.network.inputs import Inputs, Scaling
from sspch_dist.method.network.optimiser import Gradients, Optimiser, Weights
from sspch_dist.method.network.recipe import Recipe
from sspch_dist.method.network.tower import Forward, first_weights, stored_form
from sspch_dist.method.network.trained import Classifier, Network
from sspch_dist.method.network.training_set import BatchSampler

SUMMARY_ROWS = 8192  # for the values' means and spreads, and the class means


def pair_gradients(codes: Sequence[np.ndarray], keys: np.ndarray, temperature: float) -> list[np.ndarray]:
    """InfoNCE on cosines, as the mean of both directions. `codes` are the (pairs, n_bits) of each view.

    Pairs that share a row, such as two captions of one photo, are not each other's negatives.
    """
    lengths = [np.sqrt(np.vecdot(part, part) + 1e-12)[:, None] for part in codes]
    first, second = (part / length for part, length in zip(codes, lengths, strict=True))
    odds = (first / temperature) @ second.T
    np.exp(odds, out=odds)
    for of_view in keys.T:
        _part_repeats(odds, of_view)
    ones = np.ones(len(odds), odds.dtype)  # BLAS adds faster than NumPy
    d_cosines = np.multiply(odds, 1 / (odds @ ones)[:, None] + 1 / (ones @ odds), out=odds)
    d_cosines[np.diag_indices(len(odds))] -= 2
    scale = 1 / (2 * max(len(odds), 1) * temperature)
    gradients = []
    for unit, length, d_unit in zip((first, second), lengths, (d_cosines @ second, d_cosines.T @ first), strict=True):
        gradients.append((d_unit - unit * np.vecdot(d_unit, unit)[:, None]) * (scale / length))
    return gradients


def _part_repeats(odds: np.ndarray, keys: np.ndarray) -> None:
    """Zero the odds between different pairs of one key."""
    _, owners, counts = np.unique(keys, return_inverse=True, return_counts=True)
    repeated = np.flatnonzero(counts[owners] > 1)
    is_rival = owners[repeated, None] != owners
    is_rival[np.arange(len(repeated)), repeated] = True
    odds[repeated] *= is_rival


def class_gradients(
    codes: Sequence[np.ndarray],
    labels: Sequence[sp.csr_array],
    n_pairs: int,
    classifier: Weights,
    weight: float,
) -> tuple[list[np.ndarray], Weights]:
    """`weight` × the views' mean cross-entropy: the gradients of the codes, and of the classifier.

    A row with several labels shares its target equally among them. A pair without a label takes the product of its
    two views' predictions as a fixed target, so that the surer view teaches the other; that moves only the codes.
    """

    def scores(part: np.ndarray) -> np.ndarray:
        logits = part @ classifier["weights"]
        logits += classifier["bias"]
        return logits

    def gradients(v: int) -> tuple[np.ndarray, ...]:
        part, known = codes[v], labels[v]
        counts = np.diff(known.indptr)
        n_labelled = int(np.count_nonzero(counts))
        errors = _softmax_in_place(logits[v])
        errors[np.repeat(np.arange(len(counts)), counts), known.indices] -= 1 / np.repeat(counts, counts)
        errors[unlabelled] -= agreed
        # The shares go on the narrow side of each product, as there may be thousands of classes.
        of_labelled = (counts > 0).astype(part.dtype) * part.dtype.type(weight / 2 / max(n_labelled, 1))
        shares = of_labelled.copy()
        shares[unlabelled] = weight / 2 / max(len(unlabelled), n_labelled, 1)
        d_part = shares[:, None] * (errors @ classifier["weights"].T)
        return d_part, (part.T * of_labelled) @ errors, of_labelled @ errors

    logits = side_by_side.each(scores, codes)
    unlabelled = np.flatnonzero(np.diff(labels[0].indptr[: n_pairs + 1]) == 0)
    agreed = _softmax_in_place(logits[0][unlabelled] + logits[1][unlabelled])
    d_codes, d_weights, d_bias = zip(*side_by_side.each(gradients, VIEWS), strict=True)
    return list(d_codes), {"weights": d_weights[0] + d_weights[1], "bias": d_bias[0] + d_bias[1]}


def _softmax_in_place(logits: np.ndarray) -> np.ndarray:
    logits -= logits.max(axis=1, keepdims=True)
    np.exp(logits, out=logits)
    logits /= logits.sum(axis=1, keepdims=True)
    return logits


def nearest_mean_classifier(codes: np.ndarray, labels: sp.csr_array) -> Weights:
    """Bayes's rule for round classes about their mean codes."""
    members = labels.T.astype(np.float32)
    counts = members.sum(axis=1)
    means = members @ codes / np.maximum(counts, 1)[:, None]
    sharpness = tuning.CLASS_SHARPNESS / codes.shape[1]
    bias = np.log((counts + 0.01) / (counts.sum() + 1)) - sharpness / 2 * np.vecdot(means, means)
    return {"weights": np.ascontiguousarray(sharpness * means.T, np.float32), "bias": bias.astype(np.float32)}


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

    def stepped(self, batch_samplers: Sequence[BatchSampler], replica: int, stop: int) -> Trainer:
        """A copy that has gone on to step `stop`, or to the end, taking its batches from each training set in turn."""
        trainer, count = deepcopy(self), len(batch_samplers)
        if self.recipe.has_like_batches:
            turns, seed = range(self.done // count, -(-stop // count)), (self.recipe.seed, replica)
            batch_samplers = [
                each.in_like_batches(turns, seed, partial(self._codes, each.run)) for each in batch_samplers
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
        if self.classifier is None:
            d_codes = [np.zeros_like(part) for part in codes]
        else:
            d_codes, d_classifier = class_gradients(
                codes, batch.labels, len(batch.keys), self.classifier.weights, recipe.class_weight
            )
            self.classifier.step(Gradients(d_classifier), number, rate * tuning.CLASSIFIER_RATE)

        def backward(v: int) -> None:
            d_codes[v][pairs] += of_pairs.result()[v]
            tower = self.towers[v]
            gradients = states[v].gradients(tower.weights, slope, codes[v], d_codes[v])
            tower.step(gradients, number, rate, rate * recipe.table_rate)

        side_by_side.each(backward, VIEWS)
        self.done += 1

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
