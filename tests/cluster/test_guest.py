"""The package leaves its host as it found it. Each case has a process of its own, as the state is global."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from places import SUPPORT

import sspch_dist


def run(code, **environment):
    environment = os.environ | {"PYTHONPATH": str(SUPPORT)} | environment
    subprocess.run([sys.executable, "-c", code], env=environment, check=True, timeout=120)


BLAS = """
import time, faiss, threadpoolctl  # FAISS brings an OpenMP build, whose limit is per thread
from helpers import corpus, small
from sspch_dist.cluster.process import task_threads
from sspch_dist.cluster.runner import Runner
def threads(_shared=None, pause=0):
    time.sleep(pause)
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}
assert threads() == {2}
assert list(Runner([]).map("test", threads, None, [0.05, 0.2])) == [{1}, {1}]  # the first to start ends first
with task_threads(2, "test") as pool:
    assert threads() == pool.submit(threads).result() == {1}
small(refine=True, refine_budget=0.05).fit(*corpus())
assert threads() == {2}
"""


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


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="asks glibc")
def test_a_fit_leaves_the_allocator_the_environment_and_no_threads(monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)  # another test's cluster may have left it
    run(ALLOCATOR)


def test_search_works_where_no_cache_can_be_written(tmp_path):
    shutil.copytree(Path(sspch_dist.__file__).parent, tmp_path / "sspch_dist", ignore=lambda *_: ["__pycache__"])
    (tmp_path / "sspch_dist/core/ranking/__pycache__").touch()  # a file in the way stops even root
    code = f"""
import os
os.chdir({str(tmp_path)!r})
import numpy as np, sspch_dist
codes = np.eye(4, dtype="u1")
assert sspch_dist.__file__.startswith(os.getcwd())
assert sspch_dist.search(codes, codes, 1)[1].ravel().tolist() == [0, 1, 2, 3]
"""
    run(code, HOME=os.devnull, XDG_CACHE_HOME=os.devnull, NUMBA_CACHE_DIR="", PYTHONPATH=str(tmp_path))
