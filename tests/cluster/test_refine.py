"""The refine stage, through the estimator and the command line."""

import contextlib
import shutil
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import SMALL_FLAGS, bent, corpus, counted, cross_map, hide, partner_recall, small, take_reads

from sspch_dist import Dataset, SemiPairedHasher, SspchError, progress
from sspch_dist.cluster.connection import local_cluster
from sspch_dist.core.refine.trainer import Trainer
from sspch_dist.storage import checkpoint
from sspch_dist.training import pools

pytestmark = pytest.mark.filterwarnings("ignore:There are no labels")

VIEWS, Y = bent(4000)
TEST_VIEWS, TEST_Y = bent(500, seed=1)


def by_partner(**params):
    return small(n_bits=32, favour="partner", **params)


@pytest.fixture(scope="module")
def refined():
    return by_partner().fit(*hide(VIEWS, Y))


@pytest.fixture
def small_pools(monkeypatch):
    """So that a corpus of a few thousand rows takes several."""
    for name, value in {"MAX_POOL_ROWS": 700, "MIN_GROUP_RUNS": 4, "MIN_ROUND_STEPS": 20}.items():
        monkeypatch.setattr(pools, name, value)


@pytest.fixture
def drawn(monkeypatch):
    """The row numbers of each pool that is drawn, less those of the scan's sample."""
    found, draw = [], pools.Pools.draw

    def spy(self, number):
        block, items = draw(self, number)
        found.append(np.setdiff1d(block.rows, self.evidence.sample.rows))
        return block, items

    monkeypatch.setattr(pools.Pools, "draw", spy)
    return found


def test_auto_keeps_a_gain_and_says_so(refined):
    closed = by_partner(refine=False).fit(*hide(VIEWS, Y))
    assert partner_recall(refined, TEST_VIEWS) > partner_recall(closed, TEST_VIEWS) + 0.03
    assert refined.choices_["refine"] and refined.choices_["refine_steps"] > 0
    assert refined.choices_["refine_reason"].startswith("a gain on held-out rows")
    assert (closed.choices_["refine"], closed.choices_["refine_reason"]) == (False, "turned off")
    assert refined.model_id_ != closed.model_id_ and np.array_equal(refined.W_, closed.W_)


@pytest.mark.parametrize("labelled", [False, True])
def test_auto_leaves_the_closed_form_alone_where_there_is_only_noise_to_learn(labelled):
    rng = np.random.default_rng(0)
    photos = rng.normal(size=(400, 30))  # each has five captions, by which it could be learned by heart
    views = [np.repeat(photos, 5, axis=0), np.repeat(rng.normal(size=(400, 30)), 5, axis=0)]
    views[1] += 0.1 * rng.normal(size=(2000, 30))
    y = np.repeat(rng.integers(4, size=400), 5) if labelled else None
    tried = small().fit(views, y)
    assert tried.choices_["refine_reason"].startswith("no clear gain") and not tried.choices_["refine"]
    assert tried.model_id_ == small(refine=False).fit(views, y).model_id_


def test_few_pairs_get_no_trial_unless_refinement_is_asked_for():
    assert "fewer than 500 pairs" in small().fit(*corpus()).choices_["refine_reason"]
    assert small(refine=True).fit(*corpus()).choices_["refine_reason"] == "asked for"


def words(view):
    """Each column, cut into ranges, becomes words."""
    columns = np.digitize(view, [-0.8, -0.3, 0.3, 0.8]) + 5 * np.arange(view.shape[1])
    starts = np.arange(len(view) + 1) * view.shape[1]
    return sp.csr_array((np.ones(view.size, np.float32), 997 * columns.ravel(), starts), (len(view), 150_000))


CASES = {
    "no labels": ({}, lambda views: views, None),
    "several labels a row": ({}, lambda views: views, np.column_stack([Y[:, None] == np.arange(6), Y < 3])),
    "sparse, with more words than slots": ({}, lambda views: [views[0], words(views[1])], Y),
    "float64, reduced": ({"pca": (20, None)}, lambda views: [view.astype(float) for view in views], Y),
    "linear features": ({"features": "linear"}, lambda views: views, Y),
}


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


def test_a_larger_budget_gives_better_codes():
    short, long = (by_partner(refine=True, refine_budget=b).fit(VIEWS) for b in (0.1, 3))
    assert long.choices_["refine_steps"] > 25 * short.choices_["refine_steps"]
    assert partner_recall(long, TEST_VIEWS) > partner_recall(short, TEST_VIEWS) + 0.03


def test_a_larger_budget_reads_other_rows_and_the_usual_one_a_quarter(small_pools, drawn, tmp_path, monkeypatch):
    monkeypatch.setattr(pools, "FREE_READ_BYTES", 0)
    monkeypatch.setattr(pools, "MAX_POOL_ROWS", 4000)
    monkeypatch.setattr("sspch_dist.core.refine.recipe.MAX_STEPS", 120)
    views, y = bent(48_000)
    arrays, reads, seen = [counted(tmp_path / str(v), views[v], 500) for v in (0, 1)], [], []
    for params in ({"refine": False}, {"refine": True}, {"refine": True, "refine_budget": 2}):
        small(**params).fit(arrays, y)
        reads.append(take_reads(tmp_path) / (2 * 96))
        seen.append(np.concatenate([[], *drawn]))
        drawn.clear()
    assert np.diff(reads) == pytest.approx([0.25, 0.25]) and reads[1] <= 1.5
    assert len(np.unique(seen[2])) == len(seen[2]) > 1.9 * len(seen[1])


def test_a_corpus_sorted_by_class_refines_as_well_in_many_pools(small_pools, drawn, monkeypatch):
    monkeypatch.setattr("sspch_dist.cluster.memory.SAMPLE_ROWS", 256)
    monkeypatch.setattr(pools, "MIN_GROUP_RUNS", 12)
    views, y = bent(12_000)
    shuffled, order = small(refine=True).fit(views, y), np.argsort(y)
    drawn.clear()
    in_order = small(refine=True).fit([view[order] for view in views], y[order])
    assert len(drawn) > 10 and all(len(rows) <= 700 and len(set(y[order][rows])) == 6 for rows in drawn)
    assert cross_map(in_order, TEST_VIEWS, TEST_Y) > cross_map(shuffled, TEST_VIEWS, TEST_Y) - 0.02


def test_the_model_is_the_same_on_threads_one_worker_and_three(small_pools, drawn, tmp_path):
    data = Dataset(*hide(VIEWS, Y)).save(tmp_path / "store")
    on_threads = by_partner().fit(data)
    assert on_threads.choices_["refine"] and len(drawn) > 1
    for workers in (1, 3):
        with local_cluster(workers):
            assert by_partner().fit(data).model_id_ == on_threads.model_id_


def test_dask_arrays_are_refined_too(refined, client):
    views, y = hide(VIEWS, Y)
    lazy = by_partner().fit([da.from_array(view, 700) for view in views], y)
    assert lazy.choices_["refine"]
    assert cross_map(lazy, TEST_VIEWS, TEST_Y) == pytest.approx(cross_map(refined, TEST_VIEWS, TEST_Y), abs=0.02)


@pytest.mark.parametrize("command", ["train", "update"])
def test_a_run_stopped_at_any_step_resumes_to_the_same_file(command, small_pools, sspch, tmp_path, monkeypatch):
    Dataset(*hide(VIEWS, Y)).save("corpus.zarr")
    Dataset(*bent(2000, seed=2, classes=7)).save("more.zarr")
    train = ("train", "corpus.zarr", *SMALL_FLAGS, "--refine", "--workers", 0, "-o")
    sspch(*train, "first").succeeded()
    words = train if command == "train" else ("update", "first", "more.zarr", "--workers", 0, "-o")
    steps, step = sspch(*words, "clean", "--json").json["choices"]["refine_steps"], Trainer.step
    monkeypatch.setattr(checkpoint, "CHECKPOINT_COST", 1e9)
    for stop in (1, steps // 2, steps - 1):

        def stopping(self, *arguments, stop=stop):
            if self.done == stop:
                raise KeyboardInterrupt
            step(self, *arguments)

        monkeypatch.setattr(Trainer, "step", stopping)
        assert sspch(*words, "model").code == 130
        shutil.copy("model.resume", f"{stop}.resume")
    monkeypatch.setattr(Trainer, "step", step)
    for stop in (1, steps // 2, steps - 1):
        assert f"and {stop} of {steps} steps of refinement taken" in sspch(*words, stop).err
        assert (tmp_path / str(stop)).read_bytes() == (tmp_path / "clean").read_bytes()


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


def test_an_update_learns_new_classes_and_keeps_the_old(tmp_path):
    views, y = bent(12_000)
    old, old_test = y < 3, TEST_Y < 3
    whole, hasher = small(refine=True).fit(views, y), small(refine=True).fit([view[old] for view in views], y[old])
    hasher.save(tmp_path / "model")
    updated = SemiPairedHasher.load(tmp_path / "model").partial_fit([view[~old] for view in views], y[~old])
    assert updated.choices_["refine_reason"] == "continued from the earlier model"
    before, after, at_once = (cross_map(model, TEST_VIEWS, TEST_Y) for model in (hasher, updated, whole))
    assert after > before + 0.6 * (at_once - before) > before + 0.05  # the worst case: every new row is of a new class
    for rows in (old_test, ~old_test):
        right = [(model.predict(TEST_VIEWS[1][rows], 1) == TEST_Y[rows]).mean() for model in (updated, whole)]
        assert right[0] > right[1] - 0.08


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


def test_the_first_labels_may_come_in_an_update():
    hasher = small(refine=True).fit(VIEWS).partial_fit(*bent(2000, seed=2))
    assert (hasher.predict(TEST_VIEWS[1], 1) == TEST_Y).mean() > 0.6


def test_the_command_line_says_what_was_decided(sspch):
    Dataset(VIEWS, Y).save("corpus.zarr")
    train = ("train", "corpus.zarr", *SMALL_FLAGS, "--favour", "partner", "--workers", 0, "--json", "-o")
    assert not sspch(*train, "closed", "--no-refine").json["choices"]["refine"]
    assert sspch(*train, "model", "--refine-budget", 2).json["choices"]["refine_steps"] == 2 * 16 * 4000 // 512
    assert "a gain on held-out rows" in sspch("info", "model").out and "turned off" in sspch("info", "closed").out
    sspch(*train, "other", "--refine", "--method", "paper").refused("Only the default method")


@pytest.mark.parametrize("params", [{"refine": "yes"}, {"refine_budget": 0}, {"refine_budget": None}], ids=str)
def test_bad_settings_are_named(params):
    with pytest.raises(SspchError, match=f"{next(iter(params))} is"):
        small(**params).fit(VIEWS, Y)


@pytest.mark.parametrize("method", ["paper", "cca", "scm-orth", "spdh"])
def test_the_other_methods_are_not_refined(method, drawn):
    assert "refine" not in small(method=method).fit(VIEWS, Y).choices_ and not drawn


@pytest.mark.parametrize("paired", [0, 1])
def test_an_update_may_be_the_first_to_refine(paired):
    def recall():  # one set of 500 is too noisy for this gain
        return np.mean([partner_recall(hasher, bent(500, seed=seed)[0]) for seed in range(3, 9)])

    hasher = by_partner(refine=False).fit(VIEWS)
    before = recall()
    hasher.set_params(refine="auto").partial_fit(hide(*bent(50, seed=2), paired=paired)[0])
    assert hasher.choices_["refine"] and recall() > before + 0.03
