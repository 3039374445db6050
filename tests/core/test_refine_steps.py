"""Refinement's parts against their literal definitions."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import log_softmax, softmax

from sspch_dist.core.refine import optimiser
from sspch_dist.core.refine.network import in_slots
from sspch_dist.core.refine.optimiser import AdamW, RowGradient
from sspch_dist.core.refine.pool import Inputs, Pool
from sspch_dist.core.refine.recipe import Recipe
from sspch_dist.core.refine.trainer import Trainer

BITS, CLASSES, ITEMS = 5, 3, 14


class Recorder:
    """In an optimiser's place: keeps the gradients, and moves nothing."""

    def __init__(self, **weights):
        self.weights = weights

    def step(self, gradients, _number, _rate):
        self.gradients = dict(gradients)
        if "table" in gradients:
            self.gradients["table"] = np.zeros_like(self.weights["table"])
            self.gradients["table"][gradients["table"].rows] = gradients["table"].values


def tiny_problem(seed, labelled, dropout):
    """A dense view and a sparse one; lone items, repeated rows, and rows with no, one or several labels."""
    rng = np.random.default_rng(seed)
    present = [np.arange(ITEMS) < 11, np.arange(ITEMS) >= 2]
    inputs, towers = [], []
    for n, columns, units, slots in ((11, 4, 6, 0), (12, 0, 0, 7)):
        words = sp.csr_array(rng.normal(size=(n, slots)) * (rng.random((n, slots)) < 0.4))
        dense = rng.normal(size=(n, 3 + columns)).astype(np.float16)
        inputs.append(Inputs(rng.normal(size=(n, BITS)), dense, words, rng.integers(8, size=n)))
        shapes = {"linear": (3 + columns, BITS), "hidden": (columns, units), "bias": (units,)}
        shapes |= {"output": (units, BITS), "table": (slots, BITS)}
        towers.append(Recorder(**{name: 0.5 * rng.normal(size=shape) for name, shape in shapes.items()}))
    labels = sp.csr_array(rng.random((ITEMS, CLASSES if labelled else 0)) < 0.3)
    pool = Pool(inputs, [np.where(mask, np.cumsum(mask) - 1, -1) for mask in present], labels, np.arange(ITEMS))
    classifier = Recorder(weights=rng.normal(size=(BITS, CLASSES)), bias=rng.normal(size=CLASSES)) if labelled else None
    return Trainer(Recipe(10, 0.01, [dropout] * 2, 3, 0.3, 2.0, seed), towers, classifier, done=4), pool


def soft_bits(trainer, pool, batch, v):
    weights, rows, dropout = trainer.towers[v].weights, pool.inputs[v].take(batch.rows[v]), trainer.recipe.dropouts[v]
    bytes_of = np.random.default_rng([trainer.recipe.seed, 4, v + 1]).bit_generator.random_raw

    def dropped(x):
        draws = bytes_of(-(-x.size // 8)).view(np.uint8)[: x.size].reshape(x.shape)
        return x * (draws / 256 >= dropout) / (1 - dropout)

    dense, words = dropped(rows.dense), rows.sparse.copy()
    words.data = dropped(words.data)
    units = dropped(np.maximum(dense[:, 3:] @ weights["hidden"] + weights["bias"], 0))
    values = rows.start + dense @ weights["linear"] + units @ weights["output"] + words.toarray() @ weights["table"]
    return np.tanh(trainer.recipe.slope(4) * (values - values.mean(axis=0)) / values.std(axis=0))


def literal_loss(trainer, pool, fixed=None):
    """`fixed` holds the classifier and the targets that unlabelled pairs are scored by."""
    recipe, batch = trainer.recipe, pool.batch(4, trainer.recipe.seed)
    codes, p = [soft_bits(trainer, pool, batch, v) for v in (0, 1)], batch.n_pairs
    first, second = (part[:p] / np.linalg.norm(part[:p], axis=1, keepdims=True) for part in codes)
    keys = [pool.inputs[v].keys[batch.rows[v]] for v in (0, 1)]
    total = 0
    for i in range(p):
        rivals = [i, *(j for j in range(p) if keys[0][j] != keys[0][i] and keys[1][j] != keys[1][i])]
        for query, others in ((first, second), (second, first)):
            total -= log_softmax(others[rivals] @ query[i] / recipe.temperature)[0] / (2 * p)
    if trainer.classifier is None:
        return total, None
    labels = [part.toarray() for part in batch.labels]
    bare = np.flatnonzero(~labels[0][:p].any(axis=1))
    W, b = trainer.classifier.weights.values()
    fixed = fixed or (W.copy(), b.copy(), softmax((codes[0][bare] + codes[1][bare]) @ W + 2 * b, axis=1))
    for part, y in zip(codes, labels, strict=True):
        known = y.any(axis=1)
        given = y[known] / y[known].sum(axis=1, keepdims=True) * log_softmax(part[known] @ W + b, axis=1)
        guessed = fixed[2] * log_softmax(part[bare] @ fixed[0] + fixed[1], axis=1)
        total -= recipe.class_weight / 2 * (given.sum() / known.sum() + guessed.sum() / max(len(bare), known.sum()))
    return total, fixed


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("labelled", "dropout"), [(True, 0.0), (True, 0.25), (False, 0.25)])
def test_every_gradient_matches_finite_differences_of_the_literal_loss(seed, labelled, dropout):
    trainer, pool = tiny_problem(seed, labelled, dropout)
    with ThreadPoolExecutor(2) as threads:
        trainer.step(pool, threads)
    fixed = literal_loss(trainer, pool)[1]
    for part in filter(None, (*trainer.towers, trainer.classifier)):
        for name, weights in part.weights.items():
            direction, losses = np.random.default_rng(seed).normal(size=weights.shape), []
            for move in (1e-6, -2e-6):
                weights += move * direction
                losses.append(literal_loss(trainer, pool, fixed)[0])
            weights += 1e-6 * direction
            expected = (losses[0] - losses[1]) / 2e-6
            assert np.vdot(part.gradients[name], direction) == pytest.approx(expected, rel=1e-4, abs=1e-7), name


def test_the_optimiser_is_adamw_and_leaves_a_tables_unused_rows_alone():
    rng = np.random.default_rng(0)
    start = rng.normal(size=(4, 3))
    adam = AdamW.of({"dense": start.copy(), "table": start.copy()})
    dense, table, mean, square = start.copy(), start.copy(), 0, 0
    for t in range(1, 100):
        gradient = rng.normal(size=(4, 3))
        adam.step({"dense": gradient.copy(), "table": RowGradient(np.array([1, 3]), gradient[[1, 3]])}, t - 1, 0.01)
        mean, square = 0.9 * mean + 0.1 * gradient, 0.99 * square + 0.01 * gradient**2
        change = mean / (1 - 0.9**t) / (np.sqrt(square / (1 - 0.99**t)) + 1e-8)
        dense -= 0.01 * (change + optimiser.DECAY * dense)
        table[1::2] -= 0.01 * (optimiser.TABLE_RATE * change + optimiser.DECAY * table)[1::2]
    np.testing.assert_allclose(adam.weights["dense"], dense, atol=1e-9)
    np.testing.assert_allclose(adam.weights["table"], table, atol=1e-9)


def test_an_epoch_deals_each_item_once_and_the_next_in_another_order():
    index = [np.arange(2048), np.where(np.arange(2048) < 1024, np.arange(2048), -1)]
    pool = Pool([], index, sp.csr_array((2048, 0)), np.arange(2048))
    batches = [pool.batch(step, seed=0) for step in range(8)]
    epochs = [np.concatenate([batch.rows[0] for batch in part]) for part in (batches[:4], batches[4:])]
    assert sorted(epochs[0]) == sorted(epochs[1]) == list(range(2048)) and (epochs[0] != epochs[1]).any()
    assert all(np.array_equal(batch.rows[0][: batch.n_pairs], batch.rows[1]) for batch in batches)


def test_columns_past_the_last_slot_wrap_around():
    x = sp.csr_array(np.arange(12.0).reshape(2, 6))
    assert in_slots(x, 4).toarray().tolist() == [[4, 6, 2, 3], [16, 18, 8, 9]]
