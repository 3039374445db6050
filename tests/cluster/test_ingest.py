"""Ingest as a pass: who reads the features, how rows reach their places, and what a kill costs."""

import os
import shutil
import subprocess
import sys
import uuid

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse as sp
import zarr
from distributed.diagnostics.plugin import SchedulerPlugin
from faulty_s3 import faulty_s3
from helpers import complete, contents_of, corpus, files_of, open_cluster, set_constants, small, words
from lakes import table_of, write_shards
from multi_host import wait_until

from sspch_dist import Codes, Dataset, SspchWarning
from sspch_dist.cluster import connection
from sspch_dist.errors import StorageError, Unseen
from sspch_dist.passes import ingest
from sspch_dist.readers.arrow.features import DenseColumns
from sspch_dist.readers.pairing import moves
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.sorted_runs import Sort
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK

VIEWS, Y = corpus(3000)
IDS = np.array([f"item{i:04}" for i in range(len(Y))])
TABLE = table_of(VIEWS, Y, IDS)
FILES = ("--view", "image=images:image", "--view", "text=texts:text", "--labels", "images:label")


@pytest.fixture(autouse=True)
def small_tasks(tmp_path, monkeypatch):
    """The driver makes these choices, so they hold on any worker."""
    monkeypatch.chdir(tmp_path)
    set_constants(monkeypatch, SPAN_BYTES=(1, 2**16), FEW_FILES=0)
    set_constants(monkeypatch, HELD_ROWS=100)
    set_constants(monkeypatch, RUN_BYTES=2**15, BUCKET_BYTES=2**14)


def write_views(order):
    """Each view's files have only the items that have it; the labels are with the images."""
    rng, has = np.random.default_rng(0), [np.flatnonzero(~np.isnan(view[:, 0])) for view in VIEWS]
    rows = {"whole": [np.arange(len(Y))] * 2, "with gaps": has, "shuffled": list(map(rng.permutation, has))}[order]
    write_shards("images", TABLE.take(rows[0]), 7), write_shards("texts", TABLE.take(rows[1]), 4)
    labels = np.where(np.isin(np.arange(len(Y)), rows[0]), Y, -1)
    Dataset(VIEWS, labels, names=("image", "text"), ids=IDS).save("expected")
    return rows


@pytest.mark.slow_after_first
@pytest.mark.parametrize("order", ["whole", "with gaps", "shuffled"])
@pytest.mark.parametrize("on_workers", [False, True])
def test_the_store_is_the_same_and_only_rows_out_of_order_are_copied(
    order, on_workers, request, sspch, tmp_path, monkeypatch
):
    write_views(order)
    flags, sorted_views, init = (), [], moves._Sorted.__init__
    monkeypatch.setattr(moves._Sorted, "__init__", lambda *given: sorted_views.append(given[1]) or init(*given))
    if on_workers:
        flags = "--scheduler", request.getfixturevalue("client").scheduler.address
        monkeypatch.delattr(DenseColumns, "matrix")  # in this process only
    else:
        monkeypatch.setattr(moves, "PLACES_AT_ONCE", 300)
    sspch("ingest", "store", *FILES, *flags).succeeded()
    assert contents_of(tmp_path / "store") == contents_of(tmp_path / "expected")
    assert len(sorted_views) == (3 if order == "shuffled" else 0)
    assert sorted(os.listdir()) == ["expected", "images", "store", "texts"]


def test_a_sort_that_fails_at_any_level_resumes_unless_the_files_have_changed(sspch, tmp_path, monkeypatch):
    set_constants(monkeypatch, MOST_PIECES=4, BRANCHES=2)
    write_views("shuffled")
    runs, write, fatal = [], Sort.write, [None]

    def counted(sort, run, places, columns, level=0):
        if sort.resumes and level == fatal[0] and any(done[1] == level for done in runs):
            raise StorageError("The disk is gone.")
        pieces = write(sort, run, places, columns, level)
        runs.extend([(sort.folder, level, run)] * sort.resumes)
        return pieces

    monkeypatch.setattr(Sort, "write", counted)
    for fatal[0] in (0, 1):
        sspch("ingest", "store", *FILES).refused("The disk is gone")
    shutil.copytree(".store.sspch-work", ".other.sspch-work")
    fatal[0] = None
    sspch("ingest", "store", *FILES).succeeded()
    assert len(set(runs)) == len(runs) and contents_of(tmp_path / "store") == contents_of(tmp_path / "expected")
    n_runs = len(runs)
    for path in (tmp_path / "images").iterdir():
        os.utime(path, (0, 0))
    sspch("ingest", "other", *FILES).succeeded()
    assert len(runs) == 2 * n_runs and sorted(os.listdir()) == ["expected", "images", "other", "store", "texts"]


def test_keep_order_gives_the_first_views_items_and_then_the_others(sspch):
    first, second = write_views("shuffled")
    sspch("ingest", "store", *FILES, "--keep-order").succeeded()
    order, (views, _, ids) = np.r_[first, second[~np.isin(second, first)]], Dataset.open("store").read()
    assert ids.tolist() == IDS[order].tolist()
    assert all(np.array_equal(views[v], VIEWS[v][order], equal_nan=True) for v in (0, 1))


@pytest.mark.slow
def test_workers_encode_predict_match_and_search_without_the_client_reading_a_row(client, sspch, monkeypatch):
    write_views("with gaps")
    hasher, on_workers = small().fit(Dataset.open("expected")), ("--scheduler", client.scheduler.address)
    hasher.save("model")
    monkeypatch.delattr(DenseColumns, "matrix")
    sspch("encode", "model", "texts:text", "--view", "text", "-o", "codes", *on_workers).succeeded()
    assert np.array_equal(Codes.open("codes").read()[0], hasher.encode(VIEWS[1][~np.isnan(VIEWS[1][:, 0])], 1))
    sspch("predict", "model", "texts:text", "--view", "text", "-o", "y", "--parquet-folder", *on_workers).succeeded()
    sspch("match", "model", "images:image", "texts:text", "-o", "links.csv", *on_workers).succeeded()
    hits = sspch("search", "model", "codes", "--queries", "images:image", "-k", 1, "--json", *on_workers).json
    assert [result["query"] for result in hits["results"]] == IDS[~np.isnan(VIEWS[0][:, 0])].tolist()


def test_a_sparse_view_is_written_by_tasks_whose_cells_cross_the_chunks_of_rows(client, tmp_path, monkeypatch):
    set_constants(monkeypatch, TASK_CELLS=VECTOR_CHUNK)
    x = sp.random_array((3000, 400), density=0.15, format="csr", rng=0)
    sp.save_npz("x.npz", x), np.save("y.npy", VIEWS[0])
    Dataset.from_files({"a": "x.npz", "b": "y.npy"}).save("store")
    parts = [zarr.open_array(f"store/views/0/{name}", mode="r")[:] for name in ("data", "indices", "indptr")]
    assert x.nnz > 2 * VECTOR_CHUNK and all(map(np.array_equal, parts, (x.data, x.indices, x.indptr)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dense", "sparse", "links"])
def test_a_run_that_fails_after_any_task_resumes_to_the_same_store(kind, sspch, tmp_path, monkeypatch):
    set_constants(monkeypatch, SPAN_BYTES=(2**17, 2**17))
    write_shards("images", TABLE), write_shards("texts", TABLE)
    sp.save_npz("words.npz", words(np.nan_to_num(VIEWS[1])))
    write_shards("links", pa.table({"image": IDS[::2], "text": IDS[:1500]}), 2)
    more = {"dense": FILES, "sparse": (*FILES[:3], "text=words.npz"), "links": (*FILES, "--pairs", "links")}[kind]
    calls, recorded, allowed = [], ingest._recorded, [10**6]

    def counted(*arguments):
        if arguments[-1][0] >= allowed[0]:
            raise StorageError("The disk is gone.")
        calls.append(recorded(*arguments))
        return calls[-1]

    monkeypatch.setattr(ingest, "_recorded", counted)
    sspch("ingest", "clean", *more).succeeded()
    n_tasks = len(calls)
    for n_done in {1, n_tasks // 2, n_tasks - 1}:
        allowed[0] = n_done
        sspch("ingest", n_done, *more).refused("The disk is gone", "resumes")
        sspch("ingest", n_done, *more, "--float32").refused("other data")
        allowed[0], n_calls = 10**6, len(calls)
        assert "Resuming" in sspch("ingest", n_done, *more).err and len(calls) - n_calls == n_tasks - n_done
        assert files_of(tmp_path / str(n_done)) == files_of(tmp_path / "clean")


def test_what_the_workers_cannot_see_is_copied_here_with_a_note(client, tmp_path):
    write_views("whole")
    place = f"memory://{uuid.uuid4().hex}"
    with pytest.warns(SspchWarning, match="cannot see.*this process does the work"):
        assert np.array_equal(Dataset.open("expected").save(place).read()[0][0], VIEWS[0], equal_nan=True)


def test_a_value_that_float32_cannot_hold_is_refused(sspch):
    np.save("x.npy", [[1.0], [1e60]])
    sspch("ingest", "store", "--view", "a=x.npy", "--view", "b=x.npy", "--float32").refused("x.npy", "too large")


@pytest.mark.slow
def test_workers_that_share_only_a_bucket_sort_the_rows_there(sspch, tmp_path, monkeypatch):
    write_views("shuffled")
    check, written = connection.check_visible, set()

    def without_this_machines_files(client, paths, *more):
        if any("://" not in path for path in paths):
            raise Unseen("Not here.")
        check(client, paths, *more)

    monkeypatch.setattr(connection, "check_visible", without_this_machines_files)
    with faulty_s3() as server, open_cluster() as client:
        for name in ("images", "texts"):
            server.fs.put(name, f"bucket/{name}", recursive=True)
        server.fs.pipe("bucket/.store.sspch-work/left/over", b"")
        server.fault = lambda request: written.add(request["PATH_INFO"].split("/")[2:3] == [".store.sspch-work"])
        monkeypatch.delattr(DenseColumns, "matrix")
        files = [word.replace("=", "=s3://bucket/") for word in FILES[:-1]] + ["s3://bucket/images:label"]
        made = sspch("ingest", "s3://bucket/store", *files, "--scheduler", client.scheduler.address, "--json").json
        assert made["fingerprint"] == sspch("info", "expected", "--json").json["fingerprint"] and True in written
        assert filesystem.children("s3://bucket") == ["images", "store", "texts"]


class Killer(SchedulerPlugin):
    """Kills the other worker, which is in the middle of its task, when the third one of a stage ends."""

    def __init__(self, stage, pids):
        self.stage, self.pids, self.count = stage, pids, 0

    def transition(self, key, start, finish, *_, worker=None, **__):
        self.count += (is_done := str(key).startswith(self.stage) and (start, finish) == ("processing", "memory"))
        if is_done and self.count == 3:
            os.kill(next(pid for address, pid in self.pids.items() if address != worker), 9)


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(sspch, tmp_path):
    write_views("shuffled")
    with open_cluster() as client:
        for stage in ("order", "write"):
            client.wait_for_workers(2)
            killer = Killer(stage, client.run(os.getpid))
            client.cluster.scheduler.add_plugin(killer, name=stage)
            sspch("ingest", stage, *FILES, "--scheduler", client.scheduler.address).succeeded()
            assert killer.count > 3 and contents_of(tmp_path / stage) == contents_of(tmp_path / "expected")


@pytest.mark.slow
def test_a_killed_command_resumes_while_its_tasks_still_run(client, tmp_path):
    x = np.random.default_rng(0).random((200_000, 128), np.float32)
    column = pa.FixedSizeListArray.from_arrays(x.ravel(), x.shape[1])
    write_shards("lake", pa.table({"id": np.arange(len(x)) + 10**6, "a": column, "b": column}), 8, group_rows=9000)
    flags = "--view", "a=lake:a", "--view", "b=lake:b", "--scheduler", client.scheduler.address
    clean, killed = ([sys.executable, "-m", "sspch_dist", "ingest", name, *flags] for name in ("clean", "killed"))
    subprocess.run(clean, check=True)
    with subprocess.Popen(killed) as process:
        wait_until(lambda: list(tmp_path.glob("killed/progress/*/*.done")), "a finished span")
        process.kill()
    assert "Resuming" in subprocess.run(killed, check=True, capture_output=True, text=True).stderr
    assert files_of(tmp_path / "killed") == files_of(tmp_path / "clean")


def test_rare_pairs_that_the_sample_misses_are_not_taken_for_a_wrong_key(sspch):
    views, y = complete(40_060)
    ids = np.array([f"item{i:05}" for i in range(len(y))])
    table = table_of(views, y, ids)
    write_shards("images", table[:20_060]), write_shards("texts", table[20_000:])
    assert sspch("ingest", "store", *FILES, "--json").json["pairs"] == 60
