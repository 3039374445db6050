"""Refinement's parts against their literal definitions."""

from copy import deepcopy
from dataclasses import replace

import ml_dtypes
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import log_softmax, softmax

from sspch_dist.core.blocks import Block, Rows
from sspch_dist.method import tuning
from sspch_dist.method.network import early_stopping, losses
from sspch_dist.method.network.inputs import QUANTUM, Inputs
from sspch_dist.method.network.optimiser import Gradients, Optimiser, Table
from sspch_dist.method.network.recipe import Recipe, Sizes, StepBudget
from sspch_dist.method.network.setup import Change, averaged
from sspch_dist.method.network.trained import Slots
from sspch_dist.method.network.trainer import Trainer
from sspch_dist.method.network.training_set import BatchSampler, Identities, TrainingSet

BITS, CLASSES, ITEMS = 5, 3, 14


class Recorder:
    """In an optimiser's place: keeps the gradients, and moves nothing."""

    def __init__(self, **weights):
        self.weights = self.all_weights = weights

    def step(self, gradients, *_):
        self.gradients = {name: np.zeros_like(value) for name, value in self.weights.items()} | gradients.dense
        if gradients.words is not None:
            self.gradients["table"] = gradients.words.T @ gradients.d_values


def tiny_problem(seed, labelled, dropout, optimised=Recorder):
    """A dense view and a sparse one; lone items, repeated rows, and rows with no, one or several labels."""
    rng = np.random.default_rng(seed)
    present = np.column_stack([np.arange(ITEMS) < 11, np.arange(ITEMS) >= 2])
    inputs, towers = [], []
    for n, columns, units, slots in ((11, 4, 6, 0), (12, 0, 0, 7)):
        words = sp.csr_array(rng.normal(size=(n, slots)) * (rng.random((n, slots)) < 0.4))
        dense = (rng.normal(size=(n, 3 + columns)) / QUANTUM).astype(np.int16)
        inputs.append(Inputs(rng.normal(size=(n, 1, BITS)), dense, words))
        shapes = {"linear": (3 + columns, BITS), "hidden": (columns, units), "bias": (units,)}
        shapes |= {"output": (units, BITS), "table": (slots, BITS)}
        towers.append(optimised(**{name: 0.5 * rng.normal(size=shape) for name, shape in shapes.items()}))
    labels = sp.csr_array(rng.random((ITEMS, CLASSES if labelled else 0)) < 0.3)
    identities = Identities(np.arange(ITEMS), np.where(present, rng.integers(8, size=(ITEMS, 2)), -1))
    classifier = optimised(weights=rng.normal(size=(BITS, CLASSES)), bias=rng.normal(size=CLASSES))
    trainer = Trainer(recipe_of(10, dropout, seed), towers, classifier if labelled else None, done=4)
    return trainer, BatchSampler(TrainingSet(identities, labels, inputs, [np.arange(ITEMS)]), run=0)


def recipe_of(steps, dropout=0.0, seed=0):
    return Recipe(steps, 0.01, [dropout] * 2, 3, 0.3, 2.0, seed, table_rate=10, final_slope=2.5)


def soft_bits(trainer, batch_sampler, batch, v):
    weights, dropout = trainer.towers[v].weights, trainer.recipe.dropouts[v]
    rows = batch_sampler.training_set.inputs[v].take(batch.rows[v])
    bytes_of = np.random.default_rng([trainer.recipe.seed, 4, v + 1, 0]).bit_generator.random_raw

    def dropped(x):
        draws = bytes_of(-(-x.size // 8)).view(np.uint8)[: x.size].reshape(x.shape)
        return x * (draws / 256 >= dropout) / (1 - dropout)

    dense, words = dropped(QUANTUM * rows.dense), rows.sparse.copy()
    units = dropped(np.maximum(dense[:, 3:] @ weights["hidden"] + weights["bias"], 0))
    words.data = dropped(words.data)
    values = dense @ weights["linear"] + units @ weights["output"] + words.toarray() @ weights["table"]
    values += rows.starts[:, 0]
    return np.tanh(trainer.recipe.slope(4) * (values - values.mean(axis=0)) / values.std(axis=0))


def literal_loss(trainer, batch_sampler, fixed=None):
    """`fixed` holds the classifier and the targets that unlabelled pairs are scored by."""
    recipe, batch = trainer.recipe, batch_sampler.batch(4, (trainer.recipe.seed, 0))
    codes, p = [soft_bits(trainer, batch_sampler, batch, v) for v in (0, 1)], len(batch.keys)
    first, second = (part[:p] / np.linalg.norm(part[:p], axis=1, keepdims=True) for part in codes)
    keys = batch.keys.T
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
    trainer, batch_sampler = tiny_problem(seed, labelled, dropout)
    trainer.step(batch_sampler, turn=4, replica=0)
    fixed = literal_loss(trainer, batch_sampler)[1]
    for part in filter(None, (*trainer.towers, trainer.classifier)):
        for name, weights in part.weights.items():
            direction, losses = np.random.default_rng(seed).normal(size=weights.shape), []
            for move in (1e-6, -2e-6):
                weights += move * direction
                losses.append(literal_loss(trainer, batch_sampler, fixed)[0])
            weights += 1e-6 * direction
            expected = (losses[0] - losses[1]) / 2e-6
            assert np.vdot(part.gradients[name], direction) == pytest.approx(expected, rel=1e-4, abs=1e-7), name


def test_the_optimiser_is_adamw_and_row_wise_rmsprop_and_leaves_unused_rows_alone():
    rng = np.random.default_rng(0)
    dense, table = rng.normal(size=(4, 3)), rng.normal(size=(40, 19))
    ours = Optimiser.of({"dense": dense.copy(), "table": table.copy()})
    first_table, mean, square, row_squares = table.copy(), 0, 0, np.zeros(40)
    for t in range(1, 100):
        gradient, d_values = rng.normal(size=(4, 3)), rng.normal(size=(6, 19))
        words = sp.csr_array(rng.normal(size=(6, 40)) * (rng.random((6, 40)) < 0.1) * (np.arange(40) % 2))
        words.data[::3] = 0  # as dropout leaves them
        ours.step(Gradients({"dense": gradient.copy()}, words, d_values), t - 1, 0.01, 0.3)
        mean, square = 0.9 * mean + 0.1 * gradient, 0.99 * square + 0.01 * gradient**2
        dense -= 0.01 * (mean / (1 - 0.9**t) / (np.sqrt(square / (1 - 0.99**t)) + 1e-8) + tuning.WEIGHT_DECAY * dense)
        used, of_table = words.toarray().any(axis=0), words.toarray().T @ d_values
        row_squares[used] = 0.9 * row_squares[used] + (of_table[used] ** 2).mean(axis=1)
        table[used] -= 0.3 * of_table[used] / np.sqrt(row_squares[used, None])
    np.testing.assert_allclose(ours.weights["dense"], dense, atol=1e-9)
    np.testing.assert_allclose(ours.table.vectors, table, atol=1e-9)
    assert np.array_equal(ours.table.vectors[::2], first_table[::2])


@pytest.mark.parametrize("seed", range(3))
def test_averaging_is_the_mean_of_the_replicas_and_of_those_that_used_each_row_of_a_table(seed):
    before, _ = tiny_problem(
        seed, True, 0, lambda **weights: Optimiser.of({n: w.astype("f4") for n, w in weights.items()})
    )
    before = before.narrowed().wide_copy()
    rng, replicas, used = np.random.default_rng(seed), [], []
    for _ in range(4):
        replicas.append(replace(deepcopy(before), done=9))
        used.append((rng.random(7) < 0.5) & (np.arange(7) > 0))
        for array in (array for part in replicas[-1].parts for array in part.arrays()):
            is_table = any(array is part for part in replicas[-1].towers[1].table)
            array[used[-1] if is_table else ...] += rng.random(array.shape)[used[-1] if is_table else ...]
    changes = [Change.between(before, after) for after in replicas]
    assert [change.rows[1].rows.tolist() for change in changes] == [np.flatnonzero(mask).tolist() for mask in used]
    mean = averaged(before, [Change.total(changes[:3]), changes[3]])
    assert mean.done == 9 and not before.towers[1].table.squares.any()
    for i, part in enumerate(mean.parts):
        for j, array in enumerate(part.arrays()[:-2]):
            np.testing.assert_allclose(
                array, np.mean([after.parts[i].arrays()[j] for after in replicas], axis=0), atol=1e-6
            )
    for row, mask in enumerate(np.transpose(used)):
        users = [after for after, is_user in zip(replicas, mask, strict=True) if is_user] or [before]
        for j, array in enumerate(mean.towers[1].table):
            expected = np.mean([user.towers[1].table[j][row] for user in users], axis=0)
            # Changes of at most 1 are rounded to a byte, and then again in the sum of three.
            np.testing.assert_allclose(array[row], expected, atol=1e-6 if j else 1 / 127)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_narrow_table_is_that_of_bfloat16(scale):
    vectors = np.random.default_rng(0).normal(scale=scale, size=(50, 19)).astype("f4")
    narrow = Table(vectors, np.zeros(50, "f4")).narrowed()
    assert narrow.vectors.nbytes == vectors.nbytes // 2 and narrow.narrowed() is narrow
    np.testing.assert_array_equal(narrow.wide_copy().vectors, vectors.astype(ml_dtypes.bfloat16).astype("f4"))


def test_sampled_classes_give_nearly_the_full_gradient_on_average(monkeypatch):
    rng, n_classes = np.random.default_rng(0), 400
    codes, y = list(np.tanh(rng.normal(size=(2, 30, BITS)))), rng.integers(n_classes, size=30)
    labels = [sp.csr_array((np.ones(30, bool), y, np.arange(31)), (30, n_classes))] * 2
    classifier = {"weights": 0.5 * rng.normal(size=(BITS, n_classes)), "bias": rng.normal(size=n_classes)}

    def flat(d_codes, d_classifier):
        return np.concatenate([part.ravel() for part in (*d_codes, *d_classifier.values())])

    full = flat(*losses.class_gradients(codes, labels, 30, classifier, 2))
    for drawn, repeats, error in ((n_classes, 1, 1e-9), (100, 1000, 0.05)):
        monkeypatch.setattr(tuning, "DRAWN_CLASSES", drawn)
        sampled = [flat(*losses.sampled_class_gradients(codes, labels, classifier, 2, rng)) for _ in range(repeats)]
        assert np.linalg.norm(np.mean(sampled, axis=0) - full) < error * np.linalg.norm(full)


def test_steps_leave_their_input_as_it_was_and_rounds_of_one_replica_are_one_run():
    before, batch_sampler = tiny_problem(0, True, 0.25, lambda **weights: Optimiser.of(weights))
    copy = deepcopy(before)
    whole, in_rounds = (
        before.stepped([batch_sampler], 0, 99),
        before.stepped([batch_sampler], 0, 6).stepped([batch_sampler], 0, 99),
    )

    def flat(trainer):
        return np.concatenate([array.ravel() for part in trainer.parts for array in part.arrays()])

    assert whole.done == 10 and np.array_equal(flat(whole), flat(in_rounds))
    assert np.array_equal(flat(before), flat(copy)) and not np.array_equal(flat(before), flat(whole))
    assert not np.array_equal(flat(before.stepped([batch_sampler], 1, 99)), flat(whole))


def test_an_epoch_deals_each_item_once_and_the_next_in_another_order():
    identities = Identities(np.arange(2048), np.column_stack([np.arange(2048), np.r_[:1024, [-1] * 1024]]))
    batch_sampler = BatchSampler(TrainingSet(identities, sp.csr_array((2048, 0)), [], [np.arange(2048)]), run=0)
    batches = [batch_sampler.batch(turn, seed=(0,)) for turn in range(8)]
    epochs = [np.concatenate([batch.rows[0] for batch in part]) for part in (batches[:4], batches[4:])]
    assert sorted(epochs[0]) == sorted(epochs[1]) == list(range(2048)) and (epochs[0] != epochs[1]).any()
    assert all(np.array_equal(batch.rows[0][: len(batch.keys)], batch.rows[1]) for batch in batches)


def test_a_table_that_came_narrow_takes_the_same_steps(monkeypatch):
    def in_float32(**weights):
        return Optimiser.of({name: array.astype("f4") for name, array in weights.items()})

    grouped_by = []
    trainer, sampler = tiny_problem(0, False, 0, in_float32)
    narrow = replace(trainer, recipe=replace(trainer.recipe, has_like_batches=True)).narrowed()
    inputs = sampler.some(1, ITEMS)[0]
    monkeypatch.setattr(
        BatchSampler, "in_like_batches", lambda own, turns, seed, codes: grouped_by.append(codes(1, inputs)) or own
    )
    first, second = (start.stepped([sampler], 0, stop=6) for start in (narrow, narrow.wide_copy()))
    np.testing.assert_array_equal(*grouped_by)
    np.testing.assert_array_equal(first.towers[1].table.vectors, second.towers[1].table.vectors)


def test_like_batches_have_an_epochs_pairs_and_set_like_ones_together():
    kinds, rng = np.arange(2048) % 4, np.random.default_rng(0)
    codes = np.eye(4)[kinds] + 0.05 * rng.normal(size=(2048, 4))
    inputs = Inputs(np.empty((2048, 0, 4)), codes, sp.csr_array((2048, 0)))
    identities = Identities(np.arange(2048), np.c_[:2048, :2048])
    plain = BatchSampler(TrainingSet(identities, sp.csr_array((2048, 0)), [inputs] * 2, [np.arange(2048)]), run=0)
    grouped = plain.in_like_batches(range(8), (0, 0), lambda _, rows: rows.dense)
    for turns in (range(4), range(4, 8)):
        drawn = np.concatenate([grouped.batch(turn, (0, 0)).rows[0] for turn in turns])
        assert sorted(drawn) == list(range(2048)) and (np.diff(kinds[drawn]) == 0).mean() > 0.9
    assert (np.diff(kinds[plain.batch(0, (0, 0)).rows[0]]) == 0).mean() < 0.35


def test_a_rows_checksum_does_not_depend_on_its_type_of_index():
    x = sp.random_array((20, 50), density=0.3, format="csr", rng=0)
    wide = sp.csr_array((x.data, x.indices.astype(np.int64), x.indptr.astype(np.int64)), x.shape)
    identities = Identities.of(Block(tuple(Rows(view, np.arange(20)) for view in (x, wide)), x[:, :0], np.arange(20)))
    assert np.array_equal(*identities.keys.T) and identities.distinct_share() == 1


def test_columns_past_the_last_slot_wrap_around_in_a_table_that_lists_none():
    x = sp.csr_array(np.arange(12.0).reshape(2, 6))
    assert Slots(4)(x).toarray().tolist() == [[4, 6, 2, 3], [16, 18, 8, 9]]


@pytest.mark.parametrize("seed", range(3))
def test_the_frequent_columns_have_slots_to_themselves(seed):
    counts = np.random.default_rng(seed).permutation(5000) // 2
    slots = Slots.by_frequency(counts, most=800)
    sharers = np.bincount(slots.of_columns)[slots.of_columns]
    assert slots.of_columns.max() + 1 == slots.count == 800
    assert counts[sharers == 1].min() >= counts[sharers > 1].max() and (sharers == 1).sum() == 700


DENSE = [Sizes(64, 768, 512, 320, 0, 0), Sizes(64, 768, 384, 320, 0, 0)]


def test_steps_and_replicas_grow_with_the_corpus_and_the_budget_and_a_small_corpus_has_one():
    by_rows = [StepBudget.of(n, DENSE, 10, 1, 1) for n in (1000, 30_000, 400_000, 10**7, 10**9)]
    by_budget = [StepBudget.of(10**7, DENSE, 10, budget, 1) for budget in (0.1, 1, 4, 16)]
    for efforts in (by_rows, by_budget):
        assert (np.diff([step_budget.replicas * step_budget.steps for step_budget in efforts]) > 0).all()
        assert (np.diff([step_budget.replicas for step_budget in efforts]) >= 0).all() and efforts[-1].replicas >= 16
    assert [step_budget.replicas for step_budget in by_rows[:3]] == [1, 1, 2]
    assert StepBudget.of(30_000, DENSE, 10, 100, 1).replicas == 1


def test_a_run_that_is_cut_short_still_cools_to_zero_without_a_jump():
    whole, short = recipe_of(1000), replace(recipe_of(1000), cut_short=[400, 500])
    rates = [short.rate(step) for step in range(short.last_step)]
    assert rates[:400] == [whole.rate(step) for step in range(400)] and short.slope(499) == whole.slope(999) == 2.5
    assert np.abs(np.diff(rates)).max() < 1e-4 and 0 < rates[-1] < 1e-4


@pytest.mark.parametrize(
    ("means", "has_stalled"),
    [
        (np.linspace(0.1, 0.5, 10), False),
        (0.3 + 0.004 * np.arange(10), False),  # no round gains clearly on the last, but they add up
        ([0.1, 0.2, 0.3] + [0.3] * 7, True),
        ([0.1, 0.2, 0.3] + [0.2] * 7, True),
        ([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.7, 0.7, 0.7], False),
        ([0.3] * 4, False),
    ],
)
def test_a_run_is_cut_short_once_it_has_long_gained_nothing(means, has_stalled):
    stopping = early_stopping.EarlyStopping(None, [], earliest=0, round_steps=50)
    trainer, noise = (
        Trainer(Recipe(10**4, 0.005, [0, 0], 64, 0.1, 0, 0, 1, 2), [], None),
        np.resize([0.025, -0.025], 100),
    )
    for number, mean in enumerate(means, start=1):
        trainer = stopping.given(replace(trainer, done=50 * number), mean + (-1) ** number * noise)
    assert (trainer.recipe.cut_short is not None) == has_stalled
