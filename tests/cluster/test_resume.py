"""kill -9 and Ctrl-C of the driver."""

import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from helpers import SMALL_FLAGS, corpus, files_of, set_constants, small
from multi_host import hear_ctrl_c, wait_until

from sspch_dist import Codes, Dataset, SemiPairedHasher, SspchError
from sspch_dist.errors import StorageError
from sspch_dist.fit import scan
from sspch_dist.passes import outputs
from sspch_dist.synthetic import Recipe

pytestmark = pytest.mark.slow

# Runs the command line, and dies just before its Nth rename: every write of a chunk, header or model ends in one.
DOOMED = """
import itertools, os, signal, sys
from sspch_dist.cli import main
from sspch_dist.fit import checkpoint
checkpoint.CHECKPOINT_COST = 1e9
fatal, renames = int(sys.argv.pop(1)), itertools.count(1)
def hook(event, _):
    if event == "os.rename" and next(renames) == fatal:
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(hook)
try:
    main()
finally:
    print(next(renames) - 1)
"""
IN_PROCESS = ("--workers", 0, "--block-rows", 256)
COMMANDS = {
    "ingest": ("corpus.zarr", "--view", "image=a.npy", "--view", "text=b.csv", "--labels", "y.npy"),
    "train": ("corpus.zarr", "-o", "model.sspch", *SMALL_FLAGS, *IN_PROCESS, "--no-refine"),
    "encode": ("model.sspch", "corpus.zarr", "--view", "text", "-o", "codes.zarr", *IN_PROCESS),
}
OUTPUTS = {"ingest": "corpus.zarr", "train": "model.sspch", "encode": "codes.zarr"}
OPENERS = {"ingest": Dataset.open, "train": SemiPairedHasher.load, "encode": Codes.open}


def run_doomed(folder, name, fatal):
    command = [sys.executable, "-c", DOOMED, *map(str, (fatal, name, *COMMANDS[name]))]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    """A folder in which all three commands have run, and how many renames each made."""
    folder, (views, y) = tmp_path_factory.mktemp("clean"), corpus(2500)
    np.save(folder / "a.npy", views[0])
    np.savetxt(folder / "b.csv", views[1], delimiter=",")
    np.save(folder / "y.npy", y)
    return folder, {name: int(run_doomed(folder, name, 0).stdout.split()[-1]) for name in COMMANDS}


def kill(uninterrupted, folder, name, share):
    clean, renames = uninterrupted
    shutil.copytree(clean, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns(OUTPUTS[name]))
    assert run_doomed(folder, name, 1 + int(share * renames[name])).returncode == -signal.SIGKILL


@pytest.mark.parametrize("seed", range(20))
def test_a_rerun_after_a_kill_gives_the_uninterrupted_bytes(seed, uninterrupted, sspch, tmp_path):
    name = list(COMMANDS)[seed % 3]
    kill(uninterrupted, tmp_path, name, np.random.default_rng(seed).random())
    with pytest.raises(SspchError, match=r"unfinished|does not exist|is not an sspch"):
        OPENERS[name](tmp_path / OUTPUTS[name])
    rerun = sspch(name, *COMMANDS[name])
    assert rerun.code == 0, rerun.err
    assert files_of(tmp_path) == files_of(uninterrupted[0])


def test_a_kill_during_refinement_resumes_to_the_uninterrupted_bytes(uninterrupted, sspch, tmp_path):
    shutil.copytree(uninterrupted[0] / "corpus.zarr", tmp_path / "corpus.zarr")
    words = ("train", "corpus.zarr", *SMALL_FLAGS, *IN_PROCESS, "--no-match", "--refine", "--refine-budget", 5, "-o")
    sspch(*words, "clean").succeeded()
    after_first_round = 14  # renames; twelve belong to the plan and the scan
    command = [sys.executable, "-c", DOOMED, *map(str, (after_first_round, *words, "model"))]
    assert subprocess.run(command, capture_output=True).returncode == -signal.SIGKILL
    assert "% of refinement done" in sspch(*words, "model").err
    assert (tmp_path / "model").read_bytes() == (tmp_path / "clean").read_bytes()


@pytest.mark.parametrize(
    ("name", "owner", "task"), [("train", scan, "scan_span"), ("encode", outputs._Writer, "write")]
)
def test_only_unfinished_spans_are_redone_and_another_job_is_refused(
    name, owner, task, uninterrupted, sspch, tmp_path, monkeypatch
):
    late_in_the_pass = 8.5 / uninterrupted[1][name] if name == "train" else 0.7  # most of its renames follow the scan
    kill(uninterrupted, tmp_path, name, late_in_the_pass)
    sspch(name, *COMMANDS[name], *(("--bits", 8) if name == "train" else ("--view", "image"))).refused(
        "other data", "--overwrite"
    )
    Dataset(*corpus(2500, seed=1), names=("image", "text")).save(tmp_path / "other.zarr")
    sspch(name, *("other.zarr" if word == "corpus.zarr" else word for word in COMMANDS[name])).refused("other data")

    redone, real = [], getattr(owner, task)
    monkeypatch.setattr(owner, task, lambda shared, span: redone.append(span.bounds) or real(shared, span))
    said = sspch(name, *COMMANDS[name]).err
    assert f"Resuming: {10 - len(redone)} of 10" in said and 0 < len(redone) <= 5


def test_a_scan_in_subtrees_resumes_after_the_last_whole_one(tmp_path, monkeypatch):
    set_constants(monkeypatch, FEW_SPANS=1)
    data, hasher = Dataset(*corpus(4096)).save(tmp_path / "corpus"), small(block_rows=256, refine=False)
    expected, real, starts = hasher.fit(data).model_id_, scan.scan_span, []

    def failing(job, span):
        if span.bounds[0] == 10 * 256:
            raise StorageError("gone")
        return real(job, span)

    monkeypatch.setattr(scan, "scan_span", failing)
    with pytest.raises(StorageError):
        hasher.fit(data, checkpoint=tmp_path / "state")
    monkeypatch.setattr(scan, "scan_span", lambda job, span: starts.append(span.bounds[0]) or real(job, span))
    with pytest.warns(UserWarning, match="8 of 16 spans"):
        assert hasher.fit(data, checkpoint=tmp_path / "state").model_id_ == expected
    assert sorted(starts) == list(range(8 * 256, 4096, 256))


@pytest.fixture(scope="module")
def long_job(tmp_path_factory):
    """A corpus whose passes last long enough to be stopped, and the model of an uninterrupted run."""
    folder = tmp_path_factory.mktemp("long")
    store, model = folder / "corpus.zarr", folder / "clean.sspch"
    Recipe(150_000, columns=(8, 8)).write(store)
    small(refine=False, match=False, block_rows=256).fit(Dataset.open(store)).save(model)
    return store, model


@pytest.mark.parametrize(
    ("stop", "name"), [(signal.SIGKILL, "train"), (signal.SIGINT, "train"), (signal.SIGINT, "encode")]
)
def test_a_stopped_driver_leaves_no_process_and_the_job_resumes(stop, name, long_job, sspch, tmp_path):
    store, model = long_job
    train = ("train", store, *SMALL_FLAGS, "--no-refine", "--no-match", "--block-rows", 256, "-o")
    encode = ("encode", model, store, "--view", 1, "--block-rows", 8, "-o")
    command, sign = {"train": (train, "out.resume"), "encode": (encode, "out/progress/*/*.done")}[name]
    words = [sys.executable, "-m", "sspch_dist", *map(str, (*command, "out", "--workers", 2))]
    with psutil.Popen(
        words, stderr=subprocess.PIPE, text=True, start_new_session=True, preexec_fn=hear_ctrl_c
    ) as driver:
        wait_until(lambda: any(tmp_path.glob(sign)), "the pass")
        family = driver.children(recursive=True)
        # A terminal sends Ctrl-C to the whole group.
        os.killpg(driver.pid, stop) if stop == signal.SIGINT else driver.kill()
        wait_until(
            lambda: all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in (driver, *family)),
            "the end",
            20,
        )
        assert len(family) >= 2 and driver.wait() != 0 and "Traceback" not in driver.stderr.read()
    rerun = sspch(*command, "out", "--workers", 0, "--block-rows", 256, "--json")
    assert "Resuming" in rerun.err and rerun.json["model_id"] == SemiPairedHasher.load(model).model_id_


STUCK = """
import pathlib, sys, hashlib
from sspch_dist.cli import main
from sspch_dist.fit import scan
def stuck(*_):
    pathlib.Path("stuck").touch()
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)  # minutes in one call, which no signal interrupts
scan.scan_span = stuck
main()
"""


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_does_not_wait_for_a_task_in_this_process(stop, store, tmp_path):
    words = [sys.executable, "-c", STUCK, *map(str, ("train", store, "-o", "model", *SMALL_FLAGS, *IN_PROCESS))]
    with subprocess.Popen(words, cwd=tmp_path, stderr=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c) as driver:
        try:
            wait_until((tmp_path / "stuck").exists, "the scan")
            driver.send_signal(stop)
            assert driver.wait(20) == 130 and "Traceback" not in driver.stderr.read()
        finally:
            driver.kill()


HALF_BUILT = """
import logging, signal, sys
from sspch_dist import cli
class HalfBuilt:
    def __init__(self):
        signal.raise_signal(int(sys.argv[1]))
    def __del__(self):
        logging.error("closed", stack_info=True)
        raise AttributeError
cli.app = lambda **_: HalfBuilt()
cli.main()
"""


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_inside_a_library_is_silent(stop):
    words = [sys.executable, "-c", HALF_BUILT, str(int(stop))]
    ended = subprocess.run(words, capture_output=True, text=True, preexec_fn=hear_ctrl_c)
    assert (ended.returncode, ended.stderr) == (130, "")


def test_a_checkpoint_of_another_release_is_refused(tmp_path, monkeypatch):
    data = Dataset(*corpus(100)).save(tmp_path / "data")
    with monkeypatch.context() as patch:
        patch.setattr("sspch_dist.storage.files.archive.__version__", "0.0.1")
        small().fit(data, checkpoint=tmp_path / "saved")
    with pytest.raises(SspchError, match=r"another release \(0.0.1\).*delete the file"):
        small().fit(data, checkpoint=tmp_path / "saved")
