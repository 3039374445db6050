"""Passes on real worker processes: reads, determinism, memory, and things that go wrong."""

import contextlib
import gc
import os
import pickle
import signal
import sys
import time
import warnings
from dataclasses import replace
from importlib import import_module
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
import zarr
from helpers import complete, corpus, counted, set_constants, small, take_reads, to_zarr
from places import ROOT
from zarr.storage import LocalStore

import sspch_dist
from sspch_dist import Dataset, SemiPairedHasher, SspchError, tune
from sspch_dist.cluster import memory, runner, tasks
from sspch_dist.cluster.connection import local_cluster
from sspch_dist.cluster.dask_runner import DaskRunner
from sspch_dist.cluster.runners import runner_for
from sspch_dist.cluster.thread_runner import ThreadRunner
from sspch_dist.core import progress
from sspch_dist.fit import scan, stages
from sspch_dist.fit.job import TrainingData
from sspch_dist.synthetic import Recipe

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}


@pytest.fixture(autouse=True)
def _helpers_by_value():
    """The workers cannot import the tests' modules."""
    import cloudpickle

    modules = [sys.modules["helpers"], sys.modules[__name__]]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    yield
    for module in modules:
        cloudpickle.unregister_pickle_by_value(module)


@pytest.mark.slow
def test_the_closed_form_reads_the_data_about_once_however_long_it_iterates(tmp_path, client):
    views, y = corpus(50_000)
    arrays, chunks = [counted(tmp_path / str(v), views[v], 500) for v in (0, 1)], 200
    reads = []
    for job in (
        lambda: small(max_iter=1, kernel_width=None, refine=False, match=False).fit(arrays, y),
        lambda: small(max_iter=40, tol=0, refine=False, match=False).fit(arrays, y),
        lambda: tune(small(method="paper"), arrays, y, bits=[8]),
    ):
        result = job()
        reads.append(take_reads(tmp_path))
    assert len(result) == 36 and chunks < reads[0] == reads[1] == reads[2] <= 1.3 * chunks
    small(refine=False).fit(arrays, y)
    assert take_reads(tmp_path) == reads[0] + chunks  # loose rows that fit in memory are read once for all rounds


@pytest.mark.slow
@pytest.mark.parametrize("few_spans", [runner.FEW_SPANS, 1], ids=["added by the driver", "added by the workers"])
def test_the_same_seed_gives_the_same_model_on_any_workers(few_spans, tmp_path, monkeypatch):
    set_constants(monkeypatch, FEW_SPANS=few_spans)
    Recipe(30_000, columns=(10, 14)).write(tmp_path / "store")
    data = Dataset.open(tmp_path / "store")
    models = {small(refine=False).fit(data).model_id_}
    for workers in (1, 3):
        with local_cluster(workers):
            models.add(small(refine=False).fit(data).model_id_)
    assert len(models) == 1 and small(random_state=1, refine=False).fit(data).model_id_ not in models


def test_workers_combine_in_one_fixed_tree_and_only_its_roots_are_fetched(client, monkeypatch):
    from distributed import Future

    def spelt(runner, task=lambda _, i: time.sleep(0.02 * (i % 3)) or str(i)):
        return list(
            runner.map_subtrees("test", task, None, range(11), lambda parts: "({} {})".format(*parts), [8, 3], 2)
        )

    fetched, fetch, here = [], Future.result, ThreadRunner()
    monkeypatch.setattr(Future, "result", lambda future: fetched.append(future.key) or fetch(future))
    assert spelt(runner_for([])) == spelt(here) == ["(((0 1) (2 3)) ((4 5) (6 7)))", "((8 9) 10)"]
    assert len(fetched) == 2
    with pytest.raises(ZeroDivisionError):
        spelt(runner_for([]), lambda _, i: 1 / (i - 5))


def test_subtrees_cover_the_spans_and_a_resumed_scan_has_the_same_ones():
    for n_spans in (1, 32, 33, 89, 7630):
        sizes = runner.subtree_sizes(n_spans)
        assert sum(sizes) == n_spans and len(sizes) <= max(32, n_spans**0.5)
        assert all(runner.subtree_sizes(n_spans, sum(sizes[:i])) == sizes[i:] for i in range(len(sizes) + 1))


def test_dask_arrays_train_encode_and_propagate_on_the_cluster(trained, client):
    hasher, views, y = trained
    lazy = [da.from_array(views[0], 100).persist(), da.from_array(views[1], (77, 3))]
    on_cluster = small(block_rows=64).fit(lazy, da.from_array(y, 250))
    np.testing.assert_allclose(on_cluster.propagate(lazy, y).compute(), hasher.propagate(views, y), atol=1e-8)
    np.testing.assert_allclose(on_cluster.anchor_graph(lazy).compute(), hasher.anchor_graph(views).toarray(), atol=1e-8)
    assert np.array_equal(
        hasher.encode(lazy[0], 0, absent="zeros").compute(), hasher.encode(views[0], 0, absent="zeros")
    )


def test_a_long_lived_cluster_serves_nothing_stale(trained, tmp_path, client):
    hasher, (first, second) = trained[0], (complete(seed=seed)[0][0] for seed in (1, 2))
    stored = to_zarr(tmp_path / "rows", first, 100)
    held = [hasher.encode(source, 0).persist() for source in (stored, da.from_zarr(stored))]
    assert all(np.array_equal(codes.compute(), hasher.encode(first, 0)) for codes in held)
    stored[:] = second
    for source in (stored, da.from_zarr(stored)):
        assert np.array_equal(hasher.encode(source, 0).compute(), hasher.encode(second, 0))


def test_relative_paths_reach_workers_that_started_elsewhere(trained, tmp_path, client, monkeypatch):
    hasher, views, y = trained
    monkeypatch.chdir(tmp_path)
    assert small().fit([to_zarr(f"view{v}", views[v], 600) for v in (0, 1)], y).model_id_ == hasher.model_id_


@pytest.mark.slow
def test_a_large_model_makes_no_large_graph(tmp_path, client):
    views, y = complete(1100, widths=(2000, 8))
    hasher = small(n_landmarks=1000, ridge=0.1, pair_ridge=0.1, pair_weight=1, max_iter=1).fit(views, y)
    assert len(pickle.dumps(hasher._model.plan)) > 10e6
    stored = to_zarr(tmp_path / "rows", views[0], 200)
    with warnings.catch_warnings(action="error", category=UserWarning):
        codes = hasher.encode(stored, 0).compute()
        assert np.array_equal(hasher.encode_to(stored, tmp_path / "codes", 0).read()[0], codes)


@pytest.fixture
def own_client():
    """For tests that kill workers: one that is killed while it restarts may stay dead."""
    with local_cluster(2, "1GiB") as client:
        yield client


class FatalStore(LocalStore):
    """Kills the worker that reads a chunk, for as many reads as there are files in the folder `fuse`."""

    async def get(self, key, prototype=None, byte_range=None):
        if key == "c/37/0":
            for charge in sorted((self.root.parent / "fuse").iterdir())[:1]:
                charge.unlink()
                os.kill(os.getpid(), signal.SIGKILL)
        return await super().get(key, prototype, byte_range)


def with_fuse(folder, monkeypatch, kills):
    """A corpus whose fuse is lit only once the plan is made, so that the kills land in the scan."""
    views, y = corpus(6000)
    arrays = [to_zarr(folder / str(v), views[v], 100) for v in (0, 1)]
    expected, real_scan = small(block_rows=100).fit(arrays, y), scan.scan_corpus
    (folder / "fuse").mkdir()

    def lit(*arguments):
        for charge in range(kills):
            (folder / "fuse" / str(charge)).touch()
        return real_scan(*arguments)

    monkeypatch.setattr("sspch_dist.fit.stages.scan_corpus", lit)
    return [zarr.open_array(FatalStore(folder / "0", read_only=True), mode="r"), arrays[1]], y, expected


@pytest.mark.slow
@pytest.mark.parametrize("few_spans", [runner.FEW_SPANS, 1], ids=["added by the driver", "added by the workers"])
def test_killed_workers_change_nothing(few_spans, tmp_path, own_client, monkeypatch):
    set_constants(monkeypatch, FEW_SPANS=few_spans)
    arrays, y, expected = with_fuse(tmp_path, monkeypatch, kills=2)
    assert small(block_rows=100).fit(arrays, y).model_id_ == expected.model_id_
    assert not list((tmp_path / "fuse").iterdir())


@pytest.mark.slow
def test_a_task_that_keeps_killing_workers_names_the_stage_and_the_setting(tmp_path, own_client, monkeypatch):
    arrays, y, _ = with_fuse(tmp_path, monkeypatch, kills=20)
    with pytest.raises(SspchError, match=r"scan stage killed.*--block-rows"):
        small(block_rows=100).fit(arrays, y)


@pytest.mark.slow
def test_the_shared_model_outlives_every_worker(own_client):
    shared = tasks.share(own_client, np.arange(2_000_000))
    shared.result()
    for pid in own_client.run(os.getpid).values():
        os.kill(pid, signal.SIGKILL)
    assert own_client.submit(np.sum, shared).result(timeout=60) == np.arange(2_000_000).sum()


def test_a_worker_with_another_version_or_none_is_named(store, client):
    worker = next(iter(client.nthreads()))

    def install(version):
        if "real_package" not in sys.modules:
            sys.modules["real_package"] = __import__("sspch_dist")
        package = sys.modules["real_package"]
        package.__version__, sys.modules["sspch_dist"] = version, package if version else None

    try:
        for version, message in (("0.0.1", "sspch_dist 0.0.1"), (None, "no sspch_dist")):
            client.run(install, version, workers=[worker])
            with pytest.raises(SspchError, match=f"Worker {worker} has {message}"):
                small().fit(Dataset.open(store))
    finally:
        client.run(install, sspch_dist.__version__, workers=[worker])


def test_a_worker_that_cannot_see_the_store_is_named(client):
    import fsspec

    data = Dataset(*corpus()).save("memory://only-here/corpus.zarr")
    with pytest.raises(SspchError, match=r"Worker tcp://127\.0\.0\.1.*cannot see memory://only-here"):
        small().fit(data)
    fsspec.filesystem("memory").rm("/only-here", recursive=True)


@pytest.mark.slow
def test_waiting_for_workers_times_out_with_the_address(store):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        Client(cluster),
        dask.config.set({"sspch.worker-timeout": "0.3s"}),
    ):
        with pytest.raises(SspchError, match=f"{cluster.scheduler_address} has had no worker"):
            small().fit(Dataset.open(store))
        cluster.scale(1)
        cluster.wait_for_workers(1)
        runner = runner_for([])
        cluster.scale(0)
        with pytest.raises(SspchError, match="has had no worker"):
            list(runner.map("test", lambda *_: time.sleep(5), None, [0]))


def high_water_mark():
    with open("/proc/self/status") as status:
        return 1024 * int(status.read().split("VmHWM:")[1].split()[0])


@pytest.mark.slow
@pytest.mark.skipif(not psutil.LINUX, reason="reads /proc")
@pytest.mark.parametrize(
    ("recipe", "params"),
    [
        (Recipe(20_000), {}),
        (Recipe(12_000, columns=(1500, 700)), {"method": "paper"}),
        (Recipe(30_000, columns=(40, 50_000), classes=300, density=0.001), {"n_landmarks": 512}),
    ],
    ids=["default", "wide linear", "sparse"],
)
def test_the_memory_estimate_bounds_the_measured_peak_and_every_socket_is_loopback(recipe, params, tmp_path):
    recipe.write(tmp_path / "store")
    data, hasher = (
        Dataset.open(tmp_path / "store"),
        SemiPairedHasher(random_state=0, kernel_width=0.5, warp="sqrt", **params),
    )

    def idle_with_libraries():
        import_module("sspch_dist.fit.scan"), import_module("scipy.linalg"), import_module("scipy.sparse")
        return high_water_mark()

    with local_cluster(1, "2GiB") as client:
        settings = hasher._settings()
        estimate = memory.layout(
            "scan", data._corpus.size, runner_for([]), memory.scan_footprint(data._corpus.size, settings), None
        )
        (idle,) = client.run(idle_with_libraries).values()
        stages.scan(stages.plan(TrainingData.of(data._corpus, settings), settings))
        (peak,) = client.run(high_water_mark).values()
        processes = [psutil.Process(), *(psutil.Process(pid) for pid in client.run(os.getpid).values())]
        listeners = {c.laddr.ip for process in processes for c in process.net_connections() if c.status == "LISTEN"}
    # The allowance for the process itself is so large that it would hide a wrong estimate for the data.
    for_data = estimate.peak_bytes - memory.PROCESS_BYTES
    assert idle < memory.PROCESS_BYTES and for_data / 4 < peak - idle < for_data
    assert listeners == {"127.0.0.1"}


@pytest.mark.slow
@pytest.mark.skipif(not psutil.LINUX, reason="reads /proc")
@pytest.mark.parametrize(
    "recipe", [Recipe(60_000), Recipe(60_000, columns=(40, 200_000), density=0.0002)], ids=["dense", "sparse"]
)
def test_replicas_finish_on_the_smallest_worker_that_their_estimate_accepts(recipe, tmp_path, monkeypatch):
    set_constants(monkeypatch, REPLICA_STEPS=10, REPLICA_ROWS=5000)
    recipe.write(tmp_path / "store")
    data, few = Dataset.open(tmp_path / "store"), {"n_landmarks": 128, "n_anchors": 64, "match": False}
    hasher = SemiPairedHasher(64, refine=True, refine_budget=0.2, favour="partner", random_state=0, **few)
    jobs, worker = [], SimpleNamespace(threads_per_worker=1, spills=True)
    with monkeypatch.context() as patch:
        patch.setattr(memory, "check_replicas", lambda *job: jobs.append(job[:-1]))
        stages.plan(TrainingData.of(data._corpus, hasher._settings()), hasher._settings())
    limit = 1.02 * memory.replica_bytes(*jobs[0], worker) / memory.USABLE
    with local_cluster(1, str(int(limit))) as client:
        first_worker = client.run(os.getpid)
        hasher.fit(data)
        (peak,) = client.run(high_water_mark).values()
        assert client.run(os.getpid) == first_worker
    assert hasher.choices_["refine_replicas"] >= 4 and limit / 2 < peak < limit


def test_a_tasks_memory_does_not_grow_with_its_rows(trained, tmp_path):
    import tracemalloc

    from sspch_dist.core.sample import Sampler

    views, y = corpus(64_000)
    rows, peaks = Dataset(views, y).save(tmp_path / "store")._corpus, []
    for stop in (8000, 64_000):
        tracemalloc.start()
        scan.scan_span(scan.ScanJob(trained[0]._model.plan.maps, Sampler(100, 0), 0, False), rows.span((0, stop), 4096))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.1 * sum(view[8000:].nbytes for view in views)


def unwritten(folder, rows, widths, chunk_rows):
    return [
        zarr.create_array(folder / f"{rows}-{width}", shape=(rows, width), chunks=(chunk_rows, width), dtype="f4")
        for width in widths
    ]


def test_a_job_that_cannot_fit_is_refused_before_any_read(tmp_path, client):
    with pytest.raises(SspchError, match=r"needs about [\d.]+ GiB.*limit is 1\.0 GiB.*rechunk"):
        small().fit(unwritten(tmp_path, 10**6, (150, 500), 500_000))
    with pytest.raises(SspchError, match=r"needs about [\d.]+ GiB.*limit is 1\.0 GiB.*--pca"):
        small(features="linear").fit(unwritten(tmp_path, 10**5, (4096, 1386), 256))


def test_blocks_shrink_to_fit_the_workers(tmp_path):
    rows, runner = Dataset(unwritten(tmp_path, 10**6, (150, 500), 64))._corpus, runner_for([])
    footprint, sizes = memory.scan_footprint(rows.size, SemiPairedHasher()._settings()), []
    runner.threads_per_worker, runner.worker_memory = 1, 2**32
    roomy = memory.layout("scan", rows.size, runner, footprint, None)
    for share in (1.01, 0.95):
        runner.worker_memory = share * roomy.peak_bytes / memory.USABLE
        sizes.append(memory.layout("scan", rows.size, runner, footprint, None).block_rows)
    assert roomy.block_rows == sizes[0] > sizes[1]


def test_the_graph_for_a_billion_rows_is_small(trained, tmp_path):
    views = unwritten(tmp_path, 10**9, (12, 9), 4096)
    graph = dict(trained[0].encode(views[0], 0).__dask_graph__())
    assert len(graph) < 5000 and len(pickle.dumps(graph)) < 5e6


@pytest.mark.slow
def test_sparse_stays_sparse_on_disk_and_in_the_plan(tmp_path):
    recipe = replace(Recipe(3000), columns=(10, 50_000), classes=4, density=0.001)
    recipe.write(tmp_path / "store")
    hasher = small().fit(Dataset.open(tmp_path / "store"))
    assert sum(file.stat().st_size for file in (tmp_path / "store/views/1").rglob("*")) < 1e6
    assert sp.issparse(hasher._model.plan.maps[1].landmarks) and sp.issparse(
        hasher._model.summary.sample.views[1].values
    )


def test_an_adaptive_cluster_grows_from_no_workers(trained, store):
    from distributed import Client, LocalCluster

    in_process = {"processes": False, "protocol": "tcp", "threads_per_worker": 1}
    with LocalCluster(n_workers=0, **in_process, **LOOPBACK) as cluster, Client(cluster):
        cluster.adapt(maximum=2, interval="50ms", wait_count=2)
        with dask.config.set({"sspch.worker-timeout": "20s"}):
            assert small().fit(Dataset.open(store)).model_id_ == trained[0].model_id_


def test_fits_inside_tasks_do_not_wait_for_their_own_threads(trained, store, client):
    def fit(politely):
        from distributed import get_client, worker_client

        get_client()
        with worker_client() if politely else contextlib.nullcontext():
            return small().fit(Dataset.open(store)).model_id_, isinstance(runner_for([]), DaskRunner)

    for politely in (False, True):
        fits = [client.submit(fit, politely, pure=False) for _ in client.nthreads()]
        assert {future.result(60) for future in fits} == {(trained[0].model_id_, politely)}


def test_a_worker_of_another_version_that_joins_late_does_no_work(client, tmp_path):
    def install(version):
        sys.modules["sspch_dist.cluster.tasks"].__version__ = version

    runner = runner_for([])
    client.gather([client.submit(tasks.paired, 1, 1, workers=[worker], pure=False) for worker in client.nthreads()])
    client.run(install, "0.0.1")
    try:
        with pytest.raises(SspchError, match=r"Worker tcp://\S+ has sspch_dist 0\.0\.1"):
            list(runner.map("test", lambda _, name: (tmp_path / name).touch(), None, ["a", "b"]))
    finally:
        client.run(install, sspch_dist.__version__)
    assert not list(tmp_path.iterdir())


def test_a_late_worker_that_cannot_see_the_data_is_named(client, tmp_path):
    runner = runner_for([], [str(tmp_path)])
    runner._checked.clear()  # as if they had all joined since
    tmp_path.rmdir()
    with pytest.raises(SspchError, match=f"Worker tcp://.* cannot see {tmp_path}"):
        list(runner.map("test", lambda _, path: os.listdir(path), None, [tmp_path]))


def test_a_local_cluster_starts_under_the_images_configuration_and_restores_the_environment(monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    before = dict(os.environ)
    secured = dask.config.collect_yaml([ROOT / "deploy/dask.yaml"])
    comm = {f"distributed.comm.{key}": value for key, value in next(iter(secured))["distributed"]["comm"].items()}
    with dask.config.set(comm), local_cluster(1) as client:
        assert client.submit(abs, -1).result() == 1
    assert dict(os.environ) == before


def test_a_retiring_worker_gives_up_its_task_at_the_next_block(tmp_path):
    def task(_, folder):
        from distributed import get_worker

        if (folder / "begun").exists():
            return "done by another"
        (folder / "begun").touch()
        worker = get_worker()
        worker.loop.add_callback(worker.close_gracefully)
        try:
            for _ in range(3000):
                progress.check_stop()
                time.sleep(0.01)
        except Exception:
            (folder / "stopped").touch()
            raise

    with local_cluster(2):
        assert list(runner_for([]).map("test", task, None, [tmp_path])) == ["done by another"]
    assert (tmp_path / "stopped").exists()


def test_a_result_that_was_waited_for_leaves_its_worker_without_a_garbage_collection(client, monkeypatch):
    set_constants(monkeypatch, POLL_SECONDS=0.02)

    def held():
        return [key for key in client.who_has() if str(key).startswith("slow")]

    gc.disable()
    try:
        assert list(runner_for([]).map("slow", lambda _, n: time.sleep(0.2) or n, None, range(4))) == [0, 1, 2, 3]
        give_up_at = time.monotonic() + 10
        while held() and time.monotonic() < give_up_at:
            time.sleep(0.05)
        assert held() == []
    finally:
        gc.enable()


@pytest.mark.slow
def test_a_local_cluster_loses_no_worker_as_it_starts():
    """One start in five did, where OpenSSL let one connection's broken pipe fail another's read."""
    for _ in range(10):
        with local_cluster(2, "1GiB") as client:
            assert len(client.nthreads()) == 2
