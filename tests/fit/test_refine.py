"""The refine stage, through the estimator and the command line."""

import contextlib
import copy
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import SMALL_FLAGS, bent, corpus, cross_map, hide, partner_recall, set_constants, small, words

from sspch_dist import Dataset, SemiPairedHasher, SspchError
from sspch_dist.core import progress
from sspch_dist.estimator import model_of
from sspch_dist.fit.refiner import PROPER, TRIAL
from sspch_dist.method.network.trained import Slots
from sspch_dist.method.network.trainer import Trainer

pytestmark = pytest.mark.filterwarnings("ignore:There are no labels")

VIEWS, Y = bent(4000)
TEST_VIEWS, TEST_Y = bent(500, seed=1)


def by_partner(**params):
    return small(n_bits=32, favour="partner", **params)


@pytest.fixture(scope="module")
def refined():
    return by_partner().fit(*hide(VIEWS, Y))


def test_auto_keeps_a_gain_and_says_so(refined):
    closed = by_partner(refine=False).fit(*hide(VIEWS, Y))
    assert partner_recall(refined, TEST_VIEWS) > partner_recall(closed, TEST_VIEWS) + 0.03
    assert refined.choices_["refine"] and refined.choices_["refine_steps"] > 0
    assert refined.choices_["refine_reason"].startswith("kept: the held-out partner score went from")
    assert (closed.choices_["refine"], closed.choices_["refine_reason"]) == (False, "turned off")
    assert refined.model_id_ != closed.model_id_ and np.array_equal(refined.W_, closed.W_)


@pytest.mark.slow
@pytest.mark.parametrize("labelled", [False, True])
def test_auto_leaves_the_closed_form_alone_where_there_is_only_noise_to_learn(labelled):
    rng = np.random.default_rng(0)
    photos = rng.normal(size=(400, 30))  # each has five captions, by which it could be learned by heart
    views = [np.repeat(photos, 5, axis=0), np.repeat(rng.normal(size=(400, 30)), 5, axis=0)]
    views[1] += 0.1 * rng.normal(size=(2000, 30))
    y = np.repeat(rng.integers(4, size=400), 5) if labelled else None
    tried = small().fit(views, y)
    trial = tried.choices_["proposals"][-1]
    assert trial["proposal"] == "refinement" and trial["score_with"] < trial["score_without"] + 0.05
    if not labelled:  # with labels, a tie goes to refinement
        assert tried.choices_["refine_reason"].startswith("dropped") and not tried.choices_["refine"]
        assert tried.model_id_ == small(refine=False).fit(views, y).model_id_


def test_few_pairs_get_no_trial_unless_refinement_is_asked_for():
    assert "fewer than 500 pairs" in small().fit(*corpus()).choices_["refine_reason"]
    assert small(refine=True).fit(*corpus()).choices_["refine_reason"] == "asked for"


CASES = {
    "no labels": ({}, lambda views: views, None),
    "several labels a row": ({}, lambda views: views, np.column_stack([Y[:, None] == np.arange(6), Y < 3])),
    "sparse, with more words than slots": ({}, lambda views: [views[0], words(views[1])], Y),
    "float64, reduced": ({"pca": (20, None)}, lambda views: [view.astype(float) for view in views], Y),
    "linear features": ({"features": "linear"}, lambda views: views, Y),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("case", CASES)
def test_it_finds_more_partners_and_survives_saving(case, tmp_path):
    params, shaped, y = CASES[case]
    closed, refined = (by_partner(refine=on, **params).fit(shaped(VIEWS), y) for on in (False, True))
    test = shaped(TEST_VIEWS)
    assert partner_recall(refined, test) > partner_recall(closed, test) + 0.03
    refined.save(tmp_path / "model", statistics=False)
    loaded = SemiPairedHasher.load(tmp_path / "model")
    assert (loaded.get_params(), loaded.choices_) == (refined.get_params(), refined.choices_)
    for v in (0, 1):
        values = loaded.transform(test[v], v)
        assert np.array_equal(values, refined.transform(test[v], v))
        assert np.abs(values.mean(axis=0)).max() < 0.2 and np.abs(values.std(axis=0) - 1).max() < 0.2


@pytest.mark.parametrize("case", ["one column", "labelled", "constant columns", "huge units"])
def test_awkward_corpora_can_be_refined(case):
    x = np.array([[0.0], [0.1], [0.3], [5], [5.2], [5.3]])
    x = {"constant columns": np.hstack([x, 0 * x + 7]), "huge units": 1e12 * x}.get(case, x)
    y = [0, -1, 0, 1, 1, -1] if case != "one column" else None
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        hasher = SemiPairedHasher(8, refine=True, random_state=0).fit([x, -x], y)
    assert np.isfinite(hasher.transform(x, 0)).all()
    agreement = np.sign(hasher.transform(x, 0)) @ np.sign(hasher.transform(-x, 1)).T
    assert agreement[:3, :3].mean() > agreement[:3, 3:].mean()


def test_a_code_does_not_depend_on_its_batch(refined):
    codes = refined.encode(TEST_VIEWS[0], 0)
    assert np.array_equal(np.vstack([refined.encode(row[None], 0) for row in TEST_VIEWS[0][:30]]), codes[:30])
    assert np.array_equal(refined.encode(sp.csr_array(TEST_VIEWS[0]), 0), codes)


@pytest.mark.slow
def test_a_larger_budget_gives_better_codes():
    short, long = (by_partner(refine=True, refine_budget=b).fit(VIEWS) for b in (0.1, 3))
    assert long.choices_["refine_steps"] > 25 * short.choices_["refine_steps"]
    tests = [bent(500, seed=seed)[0] for seed in range(1, 7)]  # one set is too noisy for this gain
    gain = np.mean([partner_recall(long, test) - partner_recall(short, test) for test in tests])
    assert gain > 0.01  # it is 0.017 to 0.035, by the seed and the processor's rounding


@pytest.mark.parametrize(
    ("favour", "y", "is_kept"), [("class", None, False), ("partner", None, True), ("class", Y, True)]
)
def test_a_tie_goes_to_refinement_unless_partners_only_stand_in_for_classes(favour, y, is_kept, monkeypatch):
    set_constants(monkeypatch, CLEAR_GAIN=np.inf)
    hasher = small(favour=favour, refine_budget=0.1).fit(
        [view[:1500] for view in VIEWS], None if y is None else y[:1500]
    )
    assert hasher.choices_["refine"] == is_kept


@pytest.mark.slow
def test_dask_arrays_are_refined_too(refined, client):
    views, y = hide(VIEWS, Y)
    lazy = by_partner().fit([da.from_array(view, 700) for view in views], y)
    assert lazy.choices_["refine"]
    assert cross_map(lazy, TEST_VIEWS, TEST_Y) == pytest.approx(cross_map(refined, TEST_VIEWS, TEST_Y), abs=0.02)


def test_progress_counts_every_step():
    counts = {}

    @contextlib.contextmanager
    def listener(name, total):
        advances = []
        yield advances.append
        counts[name] = (sum(advances), total)

    token = progress.listener.set(listener)
    try:
        steps = by_partner().fit(VIEWS, Y).choices_["refine_steps"]
    finally:
        progress.listener.reset(token)
    assert counts["refine"] == (steps, steps) and counts["try refining"][0] == counts["try refining"][1] > 0


@pytest.mark.slow
def test_an_update_learns_new_classes_and_keeps_the_old(tmp_path):
    views, y = bent(12_000)
    old, old_test = y < 3, TEST_Y < 3
    whole, hasher = small(refine=True).fit(views, y), small(refine=True).fit([view[old] for view in views], y[old])
    hasher.save(tmp_path / "model")
    updated = SemiPairedHasher.load(tmp_path / "model").partial_fit([view[~old] for view in views], y[~old])
    assert updated.choices_["refine_reason"] == "continued from the earlier model"
    before, after, at_once = (cross_map(model, TEST_VIEWS, TEST_Y) for model in (hasher, updated, whole))
    # The worst case: every new row is of a new class. The update closes 0.57 to 0.71 of the gap, by the seed.
    assert after > before + 0.5 * (at_once - before) > before + 0.05
    for rows in (old_test, ~old_test):
        right = [(model.predict(TEST_VIEWS[1][rows], 1) == TEST_Y[rows]).mean() for model in (updated, whole)]
        assert right[0] > right[1] - 0.08


@pytest.mark.slow_after_first
@pytest.mark.parametrize("sparse", [False, True])
def test_a_small_update_starts_from_the_same_network(sparse):
    shaped = (lambda views: [views[0], words(views[1])]) if sparse else (lambda views: views)
    hasher, (views, y), test = small(refine=True).fit(shaped(VIEWS), Y), bent(10, seed=3), shaped(TEST_VIEWS)
    before = [hasher.transform(test[v], v) for v in (0, 1)]
    hasher.set_params(refine_budget=0.01).partial_fit(shaped(views), y)
    assert all(np.abs(hasher.transform(test[v], v) - before[v]).mean() < 0.05 for v in (0, 1))


def test_an_update_without_pairs_or_labels_keeps_the_network_and_one_without_refinement_drops_it():
    hasher = small(refine=True).fit(VIEWS, Y)
    codes = hasher.encode(TEST_VIEWS[0], 0)
    hasher.partial_fit(hide(*bent(300, seed=2), paired=0)[0])
    assert np.array_equal(hasher.encode(TEST_VIEWS[0], 0), codes) and "kept" in hasher.choices_["refine_reason"]
    assert not hasher.set_params(refine=False).partial_fit(*bent(300, seed=3)).choices_["refine"]


def test_a_table_whose_columns_wrap_around_keeps_its_layout_in_an_update(monkeypatch):
    """As version 2 stored a table for more than 65,536 columns."""
    views, test = [VIEWS[0], words(VIEWS[1])], words(TEST_VIEWS[1])
    with monkeypatch.context() as patch:
        patch.setattr(Slots, "by_frequency", lambda *_: Slots(2**16))
        hasher = small(refine=True).fit(views, Y)
    before, (more, y) = hasher.transform(test, 1), bent(10, seed=3)
    hasher.set_params(refine_budget=0.01).partial_fit([more[0], words(more[1])], y)
    assert model_of(hasher).refinement.network.corrections[1].slots is None
    assert np.abs(hasher.transform(test, 1) - before).mean() < 0.05


def test_an_update_ends_part_of_the_way_back_towards_the_earlier_weights(monkeypatch):
    base = small(refine=True, refine_budget=0.3).fit([view[:1000] for view in VIEWS])

    def change():
        updated = copy.deepcopy(base).partial_fit([view[1000:2000] for view in VIEWS])
        before, after = (model_of(hasher).refinement.network.corrections[0].hidden for hasher in (base, updated))
        return np.linalg.norm(after - before)

    usual = change()
    set_constants(monkeypatch, UPDATE_SHARE=1.0)
    assert usual / change() == pytest.approx(0.85, abs=0.01)


def test_the_first_labels_may_come_in_an_update():
    hasher = small(refine=True).fit(VIEWS).partial_fit(*bent(2000, seed=2))
    assert (hasher.predict(TEST_VIEWS[1], 1) == TEST_Y).mean() > 0.6


@pytest.fixture
def steps_taken(monkeypatch):
    """The number of the run, for each step in this process."""
    runs, step = [], Trainer.step
    monkeypatch.setattr(
        Trainer,
        "step",
        lambda self, batch_sampler, *rest: runs.append(batch_sampler.run) or step(self, batch_sampler, *rest),
    )
    return runs


@pytest.mark.slow
def test_the_trial_is_shorter_for_a_smaller_corpus(steps_taken):
    lengths = []
    for n_rows in (600, 2500, 4000):
        steps_taken.clear()
        small(favour="partner").fit([view[:n_rows] for view in VIEWS])
        lengths.append(steps_taken.count(TRIAL))
    assert 0 < lengths[0] < lengths[1] < lengths[2] and lengths[0] < lengths[2] / 2


@pytest.mark.slow
def test_the_command_line_says_what_was_decided(sspch, steps_taken):
    Dataset(VIEWS, Y).save("corpus.zarr")
    train = ("train", "corpus.zarr", *SMALL_FLAGS, "--favour", "partner", "--workers", 0, "--json", "-o")
    assert not sspch(*train, "closed", "--no-refine").json["choices"]["refine"]
    assert not steps_taken
    usual = sspch(*train, "usual", "--refine").json["choices"]["refine_steps"]
    assert steps_taken == [PROPER] * usual
    steps_taken.clear()
    doubled = sspch(*train, "model", "--refine-budget", 2).json["choices"]["refine_steps"]
    assert doubled == steps_taken.count(PROPER) == 2 * usual and TRIAL in steps_taken
    assert "kept: the held-out" in sspch("info", "model").out and "turned off" in sspch("info", "closed").out
    sspch(*train, "other", "--refine", "--method", "paper").refused("Only the default method")


@pytest.mark.parametrize("params", [{"refine": "yes"}, {"refine_budget": 0}, {"refine_budget": None}], ids=str)
def test_bad_settings_are_named(params):
    with pytest.raises(SspchError, match=f"{next(iter(params))} is"):
        small(**params).fit(VIEWS, Y)


@pytest.mark.parametrize("method", ["paper", "cca", "scm-orth", "spdh"])
def test_the_other_methods_are_not_refined(method, monkeypatch):
    monkeypatch.delattr("sspch_dist.fit.refine.Refiner")
    assert "refine" not in small(method=method).fit(VIEWS, Y).choices_


@pytest.mark.slow_after_first
@pytest.mark.parametrize("paired", [0, 1])
def test_an_update_may_be_the_first_to_refine(paired):
    def recall():  # one set of 500 is too noisy for this gain
        return np.mean([partner_recall(hasher, bent(500, seed=seed)[0]) for seed in range(3, 9)])

    hasher = by_partner(refine=False).fit(VIEWS)
    before = recall()
    hasher.set_params(refine="auto").partial_fit(hide(*bent(50, seed=2), paired=paired)[0])
    assert hasher.choices_["refine"] and recall() > before + 0.03
