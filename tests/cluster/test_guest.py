"""The package leaves its host as it found it. Each case has a process of its own, as the state is global."""

import asyncio
import copy
import os
import pickle
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import complete, small
from places import SUPPORT

import sspch_dist
from sspch_dist import Dataset, Index, SspchError, SspchWarning


def run(code, **environment):
    environment = os.environ | {"PYTHONPATH": str(SUPPORT)} | environment
    subprocess.run([sys.executable, "-c", code], env=environment, check=True, timeout=120)


BLAS = """
import time, faiss, threadpoolctl  # FAISS brings an OpenMP build, whose limit is per thread
from helpers import corpus, small
from sspch_dist.cluster.process import task_threads
from sspch_dist.cluster.runners import runner_for
def threads(_shared=None, pause=0):
    time.sleep(pause)
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}
assert threads() == {2}
assert list(runner_for([]).map("test", threads, None, [0.05, 0.2])) == [{1}, {1}]  # the first to start ends first
with task_threads(2, "test") as pool:
    assert threads() == pool.submit(threads).result() == {1}
small(refine=True, refine_budget=0.05).fit(*corpus())
assert threads() == {2}
"""


@pytest.mark.slow
@pytest.mark.skipif(os.cpu_count() < 2, reason="BLAS would have one thread anyway")
def test_the_working_thread_has_one_blas_thread_and_the_callers_limit_comes_back():
    run(BLAS, OPENBLAS_NUM_THREADS="2", OMP_NUM_THREADS="2")


ALLOCATOR = """
import ctypes, os, threading, numpy as np
from helpers import corpus, small
class Info(ctypes.Structure):
    _fields_ = [(name, ctypes.c_size_t) for name in "a b c mapped d e f g h i".split()]
libc = ctypes.CDLL(None)
libc.mallinfo2.restype = Info
def mapped_afresh():
    np.ones(2**21)  # freeing it raises glibc's threshold, unless mallopt has fixed that
    before, kept = libc.mallinfo2().mapped, [np.ones(2**20) for _ in range(20)]
    return libc.mallinfo2().mapped - before
os.environ["MALLOC_TRIM_THRESHOLD_"] = "65536"  # as a LocalCluster leaves it
before = mapped_afresh(), dict(os.environ), np.random.get_state()[1].tolist()
small(refine=True, refine_budget=0.05).fit(*corpus())
assert before == (mapped_afresh(), dict(os.environ), np.random.get_state()[1].tolist())
assert not [thread for thread in threading.enumerate() if thread.name.startswith("sspch")]
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="asks glibc")
def test_a_fit_leaves_the_allocator_the_environment_and_no_threads(monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)  # another test's cluster may have left it
    run(ALLOCATOR)


@pytest.mark.slow
def test_search_works_where_no_cache_can_be_written(tmp_path):
    shutil.copytree(Path(sspch_dist.__file__).parent, tmp_path / "sspch_dist", ignore=lambda *_: ["__pycache__"])
    (tmp_path / "sspch_dist/searching/__pycache__").touch()  # a file in the way stops even root
    code = f"""
import os
os.chdir({str(tmp_path)!r})
import numpy as np, sspch_dist
codes = np.eye(4, dtype="u1")
assert sspch_dist.__file__.startswith(os.getcwd())
assert sspch_dist.search(codes, codes, 1)[1].ravel().tolist() == [0, 1, 2, 3]
"""
    run(code, HOME=os.devnull, XDG_CACHE_HOME=os.devnull, NUMBA_CACHE_DIR="", PYTHONPATH=str(tmp_path))


FAILING_CACHE = """
import glob, os, resource, signal, numpy as np
if os.environ["FAULT"] == "full":
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
for path in glob.glob(os.environ["NUMBA_CACHE_DIR"] + "/*/*." + os.environ["FAULT"]):
    os.truncate(path, 9)
from sspch_dist import search
from sspch_dist.searching.popcount import visit_in_place as kernel
codes = np.eye(4, dtype="u1")
assert search(codes[2], codes, 1)[1].item() == 2
assert bool(kernel.stats.cache_hits) == (os.environ["FAULT"] == "none")
"""


@pytest.mark.slow
def test_a_failing_cache_only_costs_time_and_then_works_again(tmp_path):
    for fault in ("full", "nbi", "nbc", "none"):
        run(FAILING_CACHE, FAULT=fault, NUMBA_CACHE_DIR=str(tmp_path))


ONE_QUERY = """
import numpy as np
from sspch_dist import search
from sspch_dist.searching import popcount
codes = np.eye(4, dtype="u1")
search(codes[2], codes, 1), search(codes[3], codes, 2)
print(*(name for name, kernel in vars(popcount).items() if getattr(kernel, "signatures", None)))
"""


@pytest.mark.slow
def test_a_first_search_compiles_one_kernel_and_says_so_once(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for n_lines in (1, 0):
        ran = subprocess.run([sys.executable, "-c", ONE_QUERY], env=environment, capture_output=True, text=True)
        assert ran.stdout.split() == ["visit_in_place"] and ran.stderr.count("Compiling") == n_lines, ran.stderr


ON_THREADS = """
import copy, os, sys, warnings
from concurrent.futures import ThreadPoolExecutor
import dask, numpy as np, pandas as pd, scipy.io, threadpoolctl
from PIL import Image
from helpers import complete, small
from sspch_dist import Dataset, evaluate
from sspch_dist.embedding import photos
from sspch_dist.readers.describe import describe
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.formats import matlab
os.chdir(os.environ["FOLDER"])
views, y = complete(200)
pd.DataFrame(views[0]).to_excel("a.xlsx"), scipy.io.savemat("a.mat", {"x": 1j * views[0]})
Image.new("RGB", (400, 400)).save("a.jpg")
def work(number):
    for _ in range(5):
        photos.load(os.path.abspath("a.jpg")), describe("a.xlsx", ReadOptions(".")), matlab._load("a.mat", "x")
    data = Dataset(views, y).save(f"data{number}")
    hasher = small(pca=4, anchors="kmeans", refine=True, refine_budget=0.02).fit(data)
    hasher.encode_to(data, f"codes{number}", 0), evaluate(hasher, data)
    return hasher.model_id_
def state():
    return list(warnings.filters), copy.deepcopy(dask.config.config), threadpoolctl.threadpool_info()
first = work("first")  # importing a library may add filters and settings of its own
sys.setswitchinterval(1e-4)
for scheduler in ({}, {"scheduler": "processes"}):
    with dask.config.set(scheduler), ThreadPoolExecutor(3) as threads:
        before = state()
        assert set(threads.map(work, [f"{number}{len(scheduler)}" for number in range(3)])) == {first}
        for was, now in zip(before, state()):
            assert was == now, (was, now)
"""


@pytest.mark.slow
def test_calls_on_several_threads_leave_filters_settings_and_limits_as_they_were(tmp_path):
    run(ON_THREADS, FOLDER=str(tmp_path), OPENBLAS_NUM_THREADS="2")


def test_warnings_point_at_the_callers_line(store, tmp_path):
    with pytest.warns(SspchWarning) as caught:
        hasher = small(refine=False).fit(complete(100)[0])
        index = Index(hasher, hasher.encode_to(Dataset.open(store), tmp_path / "codes", 0))
        index.remove(["nobody"])
        index.add(np.full((1, 12), np.nan), ["x"])
    assert [warning.filename for warning in caught] == [__file__] * 3


IMPORT_BESIDE_TASKS = """
import sys, threading
from sspch_dist.cluster.process import task_settings

imported = threading.Event()

def start_tasks():
    while not imported.is_set():
        with task_settings():
            pass

sys.setswitchinterval(1e-5)
tasks = threading.Thread(target=start_tasks)
tasks.start()
import scipy.stats
imported.set()
tasks.join()
"""


@pytest.mark.slow
def test_the_host_may_load_compiled_modules_while_tasks_start():
    run(IMPORT_BESIDE_TASKS)  # a deadlock ends in the timeout


def test_handles_are_pickled_and_copied_after_use(trained, store, tmp_path):
    hasher, data, queries = trained[0], Dataset.open(store), complete(3)[0][1]
    codes = hasher.encode_to(data, tmp_path / "codes", 0)
    index = Index(hasher, codes)
    index.add(complete(2)[0][0], ["a", "b"])
    changed = sspch_dist.Codes.open(codes.location)
    for handle, use in (
        (hasher, lambda it: it.predict(queries, 1)),
        (data, lambda it: it.read()[1]),
        (codes, lambda it: hasher.search(queries, it, 1)[1]),
        (changed, lambda it: hasher.search(queries, it, 1, k=999)[1]),
        (index, lambda it: it.search(queries, 1, k=999, rerank=True)[1]),
    ):
        expected = use(handle)
        assert all(
            np.array_equal(use(it), expected) for it in (pickle.loads(pickle.dumps(handle)), copy.deepcopy(handle))
        )


def test_an_asynchronous_client_is_named_on_its_loop_and_used_from_another_thread(two_workers, store, trained):
    from distributed import Client

    async def serve():
        async with Client(two_workers, asynchronous=True) as client:
            with pytest.raises(SspchError, match=r"asynchronous.*to_thread"):
                small().fit(Dataset.open(store))
            assert trained[0].encode(complete(9000)[0][0], 0).shape == (9000, 2)  # arrays need no cluster
            await client.get_task_stream()  # starts the record
            hasher = await asyncio.to_thread(small().fit, Dataset.open(store))
            assert any(str(task["key"]).startswith("scan") for task in await client.get_task_stream())
            return hasher.model_id_

    assert asyncio.run(serve()) == trained[0].model_id_
