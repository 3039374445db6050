"""Refinement by several replicas on several windows, at sizes that a test can afford."""

import os
import shutil
import time
from collections import Counter

import numpy as np
import pytest
from distributed.diagnostics.plugin import SchedulerPlugin
from helpers import (
    SMALL_FLAGS,
    bent,
    counted,
    cross_map,
    hide,
    partner_recall,
    set_constants,
    small,
    take_reads,
    to_zarr,
    words,
)

from sspch_dist import Dataset, SemiPairedHasher, SspchError, SspchWarning
from sspch_dist.cluster.connection import local_cluster
from sspch_dist.cluster.runner import Graph
from sspch_dist.cluster.thread_runner import _ThreadGraph
from sspch_dist.core import progress
from sspch_dist.estimator import model_of
from sspch_dist.fit import checkpoint
from sspch_dist.method.network import recipe
from sspch_dist.method.network.setup import Setup

pytestmark = pytest.mark.filterwarnings("ignore:There are no labels")

VIEWS, Y = bent(6000)
TEST_VIEWS, TEST_Y = bent(1000, seed=1)


def by_partner(**params):
    return small(**{"n_bits": 32, "favour": "partner", "refine": True} | params)


def mixed(views):
    return [views[0], words(views[1], width=2000)]


@pytest.fixture
def four_replicas(monkeypatch):
    """The driver makes these choices, so they hold on any worker."""
    set_constants(
        monkeypatch,
        REPLICA_STEPS=30,
        REPLICA_ROWS=1000,
        ROUND_STEPS=(8, 8),
        LONG_RUN_STEPS=100,
        KEPT_SAMPLE_ROWS=600,
        PART_BYTES=2**19,
    )


@pytest.fixture
def small_windows(monkeypatch):
    set_constants(monkeypatch, WINDOW_ROWS=2000, MIN_VISIT_STEPS=10)


@pytest.fixture
def training_sets(monkeypatch):
    """Every training set that is put together in this process."""
    found, training_set = [], Setup.training_set
    monkeypatch.setattr(Setup, "training_set", lambda *inputs: found.append(training_set(*inputs)) or found[-1])
    return found


def rows_of(training_sets):
    return [training_set.identities.rows for training_set in training_sets]


@pytest.mark.slow
@pytest.mark.parametrize("shaped", [list, mixed])
def test_four_replicas_gain_most_of_what_one_does_with_all_their_steps(shaped, four_replicas, monkeypatch):
    set_constants(monkeypatch, LONG_RUN_STEPS=10**6)
    four = by_partner().fit(shaped(VIEWS))
    set_constants(monkeypatch, MAX_REPLICAS=1)
    closed, one = (by_partner(refine=on).fit(shaped(VIEWS)) for on in (False, True))
    assert [hasher.choices_["refine_replicas"] for hasher in (four, one)] == [4, 1]
    assert four.choices_["refine_steps"] == one.choices_["refine_steps"]
    before, after, best = (partner_recall(hasher, shaped(TEST_VIEWS)) for hasher in (closed, four, one))
    assert after - before > 0.6 * (best - before) > 0.03


def test_the_replicas_share_out_every_row_once_and_none_trains_on_those_held_out(four_replicas, training_sets):
    by_partner().fit(VIEWS)
    assert len(training_sets) == 4 and sorted(np.concatenate(rows_of(training_sets))) == list(range(6000))
    assert min(map(len, rows_of(training_sets))) > 1300
    assert 6000 - sum(len(training_set.items[0]) for training_set in training_sets) == pytest.approx(180, abs=20)


def test_weights_that_are_relayed_give_the_same_model(four_replicas, monkeypatch):
    direct, submitted = by_partner(refine_budget=0.8).fit(mixed(VIEWS)), []
    submit = _ThreadGraph.submit
    monkeypatch.setattr(
        _ThreadGraph, "submit", lambda *given, **lane: submitted.append(given[1]) or submit(*given, **lane)
    )
    monkeypatch.setattr(Graph, "n_lanes", 4)
    set_constants(monkeypatch, FAN_OUT=2)
    assert by_partner(refine_budget=0.8).fit(mixed(VIEWS)).model_id_ == direct.model_id_
    assert submitted.count("replica") == 2 * submitted.count("relay") > 0


def test_rare_pairs_are_in_every_training_set(four_replicas, training_sets):
    views, y = hide(VIEWS, Y, paired=0.002, labelled=1)
    hasher = small(refine=True, match=False).fit(views, y)
    assert len(training_sets) == 4 and {
        int(training_set.identities.paired.sum()) for training_set in training_sets
    } == {model_of(hasher).counts["pairs"]}


@pytest.mark.slow
@pytest.mark.parametrize("many_windows", [False, True])
def test_the_chunks_do_not_decide_which_rows_are_seen(many_windows, four_replicas, training_sets, tmp_path, request):
    if many_windows:
        request.getfixturevalue("small_windows")
    order, recalls = np.argsort(Y), []
    for rows in (64, 6000):
        hasher = by_partner().fit([to_zarr(tmp_path / f"{rows}-{v}", VIEWS[v][order], rows) for v in (0, 1)])
        assert (
            len(np.unique(np.concatenate(rows_of(training_sets)))) == 6000 and (len(training_sets) > 4) == many_windows
        )
        assert all(len(set(Y[order][seen])) == 6 for seen in rows_of(training_sets))
        recalls.append(partner_recall(hasher, TEST_VIEWS))
        training_sets.clear()
    assert recalls[0] == pytest.approx(recalls[1], abs=0.01)


@pytest.mark.slow
def test_the_usual_budget_reads_a_fifth_of_a_large_corpus_and_a_larger_one_other_rows(
    training_sets, tmp_path, monkeypatch
):
    set_constants(
        monkeypatch, FREE_READ_BYTES=0, WINDOW_ROWS=9600, KEPT_SAMPLE_ROWS=256, USUAL_WORK=120 * recipe.LOSS_COST
    )
    views, y = bent(48_000)
    arrays, reads, seen = [counted(tmp_path / str(v), views[v], 300) for v in (0, 1)], [], []
    for params in ({"refine": False}, {"refine": True}, {"refine": True, "refine_budget": 2}):
        small(**params).fit(arrays, y)
        reads.append(take_reads(tmp_path) / (2 * 160))
        seen.append(len(np.unique(np.concatenate([[], *rows_of(training_sets)]))))
        training_sets.clear()
    assert np.diff(reads) == pytest.approx([0.2, 0.2]) and reads[1] <= 1.5
    assert seen[2] > 1.9 * seen[1] > 1.9 * 9600


@pytest.mark.slow
def test_chunks_larger_than_a_window_are_not_read_over_and_over(tmp_path, monkeypatch):
    set_constants(monkeypatch, FREE_READ_BYTES=0, WINDOW_ROWS=1000, KEPT_SAMPLE_ROWS=256, MIN_VISIT_STEPS=5, EPOCHS=2)
    views, y = bent(48_000)
    small(refine=True).fit([counted(tmp_path / str(v), views[v], 256) for v in (0, 1)], y)
    assert 1.2 < take_reads(tmp_path) / (2 * 188) <= 1.5


@pytest.mark.slow
def test_a_corpus_sorted_by_class_refines_as_well_in_many_windows(small_windows, training_sets, monkeypatch):
    set_constants(monkeypatch, KEPT_SAMPLE_ROWS=256, MIN_FREE_GROUP_SPANS=12)
    views, y = bent(12_000)
    shuffled, order = small(refine=True).fit(views, y), np.argsort(y)
    training_sets.clear()
    in_order = small(refine=True).fit([view[order] for view in views], y[order])
    assert len(training_sets) > 10 and all(
        len(rows) < 2600 and len(set(y[order][rows])) == 6 for rows in rows_of(training_sets)
    )
    assert cross_map(in_order, TEST_VIEWS, TEST_Y) > cross_map(shuffled, TEST_VIEWS, TEST_Y) - 0.02


class Killer(SchedulerPlugin):
    """Counts the replicas' tasks as they finish, and kills the worker that has just finished one of them."""

    def __init__(self, after, pids):
        self.after, self.pids, self.finished = after, pids, Counter()

    def transition(self, key, start, finish, *_, worker=None, **__):
        if str(key).startswith("replica") and (start, finish) == ("processing", "memory"):
            self.finished[key] += 1
            if self.finished.total() == self.after:
                os.kill(self.pids[worker], 9)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 3])
def test_the_model_is_the_same_on_threads_and_on_workers_and_a_lost_one_costs_a_round(workers, four_replicas, tmp_path):
    data = Dataset(mixed(VIEWS), Y).save(tmp_path / "store")
    on_threads = by_partner(refine_budget=1.5).fit(data)
    assert on_threads.choices_["refine_replicas"] == 4
    with local_cluster(workers) as client:
        counts = []
        for after in (None, 26):
            killer = Killer(after, client.run(os.getpid))
            client.cluster.scheduler.add_plugin(killer, name=f"killer-{after}")
            assert by_partner(refine_budget=1.5).fit(data).model_id_ == on_threads.model_id_
            counts.append(killer.finished.total())
        assert set(client.run(os.getpid).values()) != set(killer.pids.values())
        assert counts[0] == 36 and counts[1] <= 36 + 2 * 4  # the round in hand, and one that ends as the driver acts
        deadline = time.monotonic() + 10
        while client.cluster.scheduler.tasks and time.monotonic() < deadline:
            time.sleep(0.05)
        assert not client.cluster.scheduler.tasks


@pytest.mark.slow
def test_teams_on_many_windows_give_one_model_however_long_the_chains(
    four_replicas, small_windows, client, tmp_path, monkeypatch
):
    set_constants(monkeypatch, TEAM_REPLICAS=2)
    data = Dataset(VIEWS, Y).save(tmp_path / "store")
    on_workers = by_partner(refine="auto").fit(data)
    set_constants(monkeypatch, CHAIN_ROUNDS=1)
    monkeypatch.setattr("sspch_dist.core.clients.client_for_tasks", lambda: None)
    assert on_workers.choices_["refine"] and by_partner(refine="auto").fit(data).model_id_ == on_workers.model_id_


@pytest.mark.slow
@pytest.mark.parametrize("command", ["train", "update"])
def test_a_run_stopped_after_any_round_resumes_to_the_same_file(
    command, four_replicas, small_windows, sspch, tmp_path, monkeypatch
):
    Dataset(mixed(VIEWS), Y).save("corpus.zarr")
    more, more_y = bent(5000, seed=2, classes=7)
    Dataset(mixed(more), more_y).save("more.zarr")
    train = ("train", "corpus.zarr", *SMALL_FLAGS, "--refine", "--workers", 0, "-o")
    if command == "update":
        sspch(*train, "first").succeeded()
    arguments = train if command == "train" else ("update", "first", "more.zarr", "--workers", 0, "-o")
    saved, save = [], checkpoint.Saver.save

    def copying(self, state, only_if_due=False):
        save(self, state)
        if state.refining is not None:
            saved.append(shutil.copy("clean.resume", f"{len(saved)}.resume"))

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Saver, "save", copying)
        assert sspch(*arguments, "clean", "--json").json["choices"]["refine_replicas"] == 4
    assert len(saved) >= 6
    for stop in (0, len(saved) // 2, len(saved) - 1):
        assert "% of refinement done" in sspch(*arguments, stop).err
        assert (tmp_path / str(stop)).read_bytes() == (tmp_path / "clean").read_bytes()


def test_a_budget_that_cannot_help_ends_early_and_says_why(monkeypatch):
    set_constants(monkeypatch, LONG_RUN_STEPS=100, ROUND_STEPS=(20, 20))
    rng = np.random.default_rng(0)
    noise = [rng.normal(size=(3000, 20)) for _ in range(2)]
    noise[1][:, 0] = noise[0][:, 0] + rng.normal(size=3000)
    revisions = []
    token = progress.reviser.set(lambda *revision: revisions.append(revision))
    try:
        with pytest.warns(SspchWarning, match="ended early: held-out rows had stopped gaining at step"):
            choices = by_partner(refine_budget=50).fit(noise).choices_
    finally:
        progress.reviser.reset(token)
    assert "stopped gaining" in choices["refine_early_stop"] and choices["refine_steps"] < 1500
    assert (revisions[0][0], revisions[-1][0]) == (6000, choices["refine_steps"])
    assert all(remark.startswith("held-out partner score 0.") for _, remark in revisions)


@pytest.mark.slow
def test_a_run_that_gains_is_not_stopped(four_replicas):
    choices = by_partner(refine_budget=2).fit(mixed(VIEWS)).choices_
    assert "refine_early_stop" not in choices and choices["refine_steps"] >= 2 * 16 * 6000 / 512


@pytest.mark.slow
def test_with_ample_pairs_a_table_stands_alone_and_can_be_updated(monkeypatch, tmp_path):
    set_constants(monkeypatch, AMPLE_PAIRS=5000)
    test, closed = mixed(TEST_VIEWS), by_partner(refine=False).fit(mixed(VIEWS))
    by_partner(refine="auto").fit(mixed(VIEWS)).save(tmp_path / "model")
    hasher = SemiPairedHasher.load(tmp_path / "model")
    for _ in range(2):
        assert [projection.any() for projection in model_of(hasher).refinement.network.projections] == [True, False]
        assert partner_recall(hasher, test) > partner_recall(closed, test) + 0.03
        values = hasher.transform(test[1], 1)
        assert np.abs(values.mean(axis=0)).max() < 0.2 and np.abs(values.std(axis=0) - 1).max() < 0.2
        hasher.partial_fit(mixed(bent(500, seed=len(model_of(hasher).batches) + 5)[0]))


@pytest.mark.slow
def test_frequent_columns_stay_apart_wherever_they_lie():
    spaced = words(VIEWS[1], width=2**24)  # at multiples of 65,536, which would all wrap to one slot
    correction = model_of(by_partner(refine_budget=0.1).fit([VIEWS[0], spaced])).refinement.network.corrections[1]
    used = np.unique(spaced.indices)
    assert (np.bincount(correction.slots)[correction.slots[used]] == 1).all() and len(correction.direct) == 2**16


def test_replicas_that_cannot_fit_are_refused_before_the_scan(monkeypatch, tmp_path):
    monkeypatch.setattr("sspch_dist.core.machine.memory_limit", lambda: 2**30)
    views = [VIEWS[0], words(VIEWS[1], width=60_000)]
    assert by_partner(refine_budget=0.1).fit(views).choices_["refine"]
    monkeypatch.delattr("sspch_dist.fit.stages.scan_corpus")
    with pytest.raises(SspchError, match=r"Refinement with 1 replica.*needs about.*--no-refine"):
        by_partner(n_bits=2048).fit(Dataset(views).save(tmp_path / "store"), checkpoint=tmp_path / "checkpoint")
    assert not (tmp_path / "checkpoint").exists()
