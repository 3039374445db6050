"""Writers that meet readers, each other, stray tasks and power cuts. A URL has no locks, so it stands for S3."""

import contextlib
import copy
import errno
import itertools
import os
import shutil
import subprocess
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import zarr
from helpers import SMALL_FLAGS, complete, elsewhere, files_of, set_constants
from places import FIXTURES, SUPPORT
from stress import stress

from sspch_dist import Dataset, SspchError, search
from sspch_dist.fit import stages
from sspch_dist.passes import outputs
from sspch_dist.storage.files import file_outputs, filesystem, headers, locks, transaction

OLD, NEW = (complete(60, seed=seed) for seed in (0, 1))
FIRST_RELEASE = FIXTURES / "v1"


@pytest.fixture(params=["disk", "url"])
def place(request, tmp_path):
    if request.param == "disk":
        yield f"{tmp_path}/out"
    else:
        yield (url := f"memory://{uuid.uuid4().hex}/out")
        filesystem.remove(url)


def holds(place, data):
    return np.array_equal(Dataset.open(place).read()[0][1], data[0][1])


def test_a_store_from_files_is_overwritten_at_its_root_and_the_users_own_folder_stays(sspch, tmp_path):
    for data in (OLD, NEW):
        np.save("a.npy", data[0][0]), np.save("b.npy", data[0][1])
        sspch("ingest", "store", "--view", "a=a.npy", "--view", "b=b.npy", "--overwrite").succeeded()
        assert np.array_equal(zarr.open_array("store/views/1", mode="r")[:], data[0][1])
        if data is OLD:
            os.mkdir("store/files"), Path("store/files/notes.txt").write_text("mine")
    assert os.listdir("store/files") == ["notes.txt"]


@pytest.mark.parametrize("removed_first", [False, True])
def test_an_open_store_never_reads_its_replacement(removed_first, place, trained):
    hasher = trained[0]
    data, codes = Dataset(*OLD).save(place), hasher.encode_to(OLD[0][0], f"{place}2", 0)
    lazy = hasher.encode(data, 0)
    for location in (place, f"{place}2") if removed_first else ():
        filesystem.remove(location)
    Dataset(*NEW).save(place, overwrite=True)
    hasher.encode_to(NEW[0][0], f"{place}2", 0, overwrite=True)  # the same model and shape
    for read in (data.read, lazy.compute, codes.read, lambda: search(np.zeros((1, 2), "u1"), codes)):
        with pytest.raises(SspchError, match="was replaced or removed after it was opened"):
            read()


def test_a_first_release_store_is_replaced_as_safely(place):
    for name, contents in files_of(FIRST_RELEASE / "dataset.zarr").items():
        filesystem.write(f"{place}/{name}", contents)
    opened = Dataset.open(place)
    assert len(opened.read()[2]) == 48
    Dataset(*NEW).save(place, overwrite=True)
    with pytest.raises(SspchError, match="was replaced"):
        opened.read()
    assert holds(place, NEW) and "ids" not in filesystem.children(place)


def test_on_a_disk_the_arrays_end_at_the_root_unless_it_has_no_hard_links(tmp_path, monkeypatch):
    for data in (OLD, NEW):
        Dataset(*data).save(tmp_path / "store", overwrite=True)
        assert np.array_equal(zarr.open_array(tmp_path / "store/views/1", mode="r")[:], data[0][1])
    monkeypatch.setattr(os, "link", lambda *_: os.mkdir(tmp_path))  # fails
    Dataset(*OLD).save(tmp_path / "store", overwrite=True)
    assert holds(tmp_path / "store", OLD) and len(os.listdir(tmp_path / "store")) == 2


@pytest.mark.parametrize("removed_first", [False, True])
def test_a_stray_task_cannot_reach_the_next_jobs_store(removed_first, place, trained, monkeypatch):
    hasher, strays = trained[0], []

    def abandoned(*task):
        strays.append(task)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(outputs._Writer, "write", abandoned)
        patch.setattr(transaction.Output, "_withdraw", lambda *_: True)
        hasher.encode_to(OLD[0][0], place, 0)
    if removed_first:
        filesystem.remove(place)
    codes = hasher.encode_to(NEW[0][0], place, 0, overwrite=True)
    before = filesystem.descendants(place, folders=True)
    with pytest.raises(FileNotFoundError):
        outputs._Writer.write(*strays[0])
    assert np.array_equal(codes.read()[0], hasher.encode(NEW[0][0], 0))
    assert filesystem.descendants(place, folders=True) == before


def test_an_overwrite_takes_over_nothing_from_another_jobs_unfinished_output(place, trained, tmp_path, monkeypatch):
    hasher, write = copy.copy(trained[0]).set_params(block_rows=256), outputs._Writer.write
    old, new = (
        zarr.create_array(tmp_path / f"{seed}.zarr", data=complete(3000, seed=seed)[0][0], chunks=(256, 12))
        for seed in (0, 1)
    )

    def until_killed(writer, span):
        if span.bounds[1] == 3000:
            raise KeyboardInterrupt
        return write(writer, span)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(outputs._Writer, "write", until_killed)
        hasher.encode_to(old, place, 0)
    codes = hasher.encode_to(new, place, 0, overwrite=True)
    assert np.array_equal(codes.read()[0], hasher.encode(new[:], 0))


@contextlib.contextmanager
def at_step(step, action, monkeypatch, swaps_are_atomic=False):
    """Runs `action` just before this thread's given change to the storage, and tells whether it came to that."""
    steps, happened, owner = itertools.count(), [], threading.current_thread()

    def write_if(location, tag, contents, write=filesystem.write):
        is_met = filesystem.read_if_any(location) == tag
        if is_met:
            write(location, contents)
        return is_met

    def hooked(function):
        def call(*arguments):
            if threading.current_thread() is owner and next(steps) == step:
                happened.append(step)
                action()
            return function(*arguments)

        return call

    with monkeypatch.context() as patch:
        if swaps_are_atomic:  # as on S3; a turn would keep the action waiting for this very thread
            patch.setattr(filesystem, "has_conditional_writes", lambda _: True)
            patch.setattr(filesystem, "etag", filesystem.read_if_any)
            patch.setattr(filesystem, "write_if", hooked(write_if))
        for module, name in ((filesystem, "write"), (filesystem, "remove"), (os, "rename")):
            patch.setattr(module, name, hooked(getattr(module, name)))
        yield happened


class Killed(BaseException):
    pass


@pytest.mark.slow
def test_a_write_cut_at_any_step_leaves_the_old_or_the_new_and_blocks_nothing(place, monkeypatch):
    def kill():
        raise Killed

    monkeypatch.setattr(transaction.Output, "_withdraw", lambda *_: True)  # a killed process tidies nothing
    found = []
    for step in itertools.count():
        filesystem.remove(place)
        clean = len(Dataset(*OLD).save(place)), len(filesystem.descendants(place))
        with at_step(step, kill, monkeypatch) as happened, contextlib.suppress(Killed):
            Dataset(*NEW).save(place, overwrite=True)
        found.append(holds(place, NEW))
        assert found[-1] or holds(place, OLD)
        with monkeypatch.context() as patch:
            set_constants(patch, TURN_SECONDS=0)
            assert clean == (len(Dataset(*OLD).save(place, overwrite=True)), len(filesystem.descendants(place)))
        if not happened:
            break
    assert found == sorted(found) and 2 < sum(found) < len(found) - 3


def test_without_locks_a_second_writer_at_any_step_leaves_one_whole_store(monkeypatch):
    place, third, ends = f"memory://{uuid.uuid4().hex}/out", complete(60, seed=2), set()
    for step in itertools.count():
        Dataset(*OLD).save(place, overwrite=True)
        overtake = partial(elsewhere, Dataset(*third).save, place, overwrite=True)
        with at_step(step, overtake, monkeypatch, swaps_are_atomic=True) as happened:
            try:
                Dataset(*NEW).save(place, overwrite=True)
                assert holds(place, NEW) or holds(place, third)
                ends.add("published")
            except SspchError as error:
                assert "Another job began" in str(error) and holds(place, third)
                ends.add("gave way")
        if not happened:
            break
    assert len(ends) == 2


def test_on_a_disk_a_second_command_is_refused_and_harms_nothing(sspch, store, trained, tmp_path):
    trained[0].save("model")
    np.savetxt("a.csv", OLD[0][0], delimiter=",")
    for output, command in (
        ("out", ("ingest", "out", "--view", "a=a.csv", "--view", "b=a.csv")),
        ("out", ("train", store, "-o", "out")),
        ("out", ("update", "model", store, "-o", "out")),
        ("out", ("encode", "model", store, "--view", 0, "-o", "out")),
        ("out.csv", ("predict", "model", store, "--view", 0, "-o", "out.csv")),
    ):
        with contextlib.ExitStack() as stack, ThreadPoolExecutor(1) as first_job:
            first_job.submit(stack.enter_context, locks.name_locked(str(tmp_path / output))).result()
            filesystem.write(str(tmp_path / f".{output}.sspch-work/part"), b"the first job's")
            before = files_of(tmp_path)
            sspch(*command, "--overwrite").refused("Another job is writing")
            assert files_of(tmp_path) == before
            first_job.submit(stack.close).result()


def test_without_locks_the_earlier_of_two_trainings_gives_way(sspch, store, monkeypatch):
    place, train = f"memory://{uuid.uuid4().hex}/model", stages.train

    def overtaken(*arguments):
        with file_outputs.file_output(place, overwrite=True):
            filesystem.write(place, b"the second job's")
        return train(*arguments)

    monkeypatch.setattr(stages, "train", overtaken)
    sspch("train", store, "-o", place, *SMALL_FLAGS, "--workers", 0, "--overwrite").refused("Another job began")
    assert filesystem.read(place) == b"the second job's"


def test_a_prediction_of_nothing_leaves_the_old_output(sspch, trained, store):
    trained[0].save("model")
    np.save("none.npy", np.full((3, 12), np.nan))
    sspch("predict", "model", store, "--view", 0, "-o", "out").succeeded()
    before = files_of(Path("out"))
    sspch("predict", "model", "none.npy", "--view", 0, "-o", "out", "--overwrite").refused("No row has")
    assert files_of(Path("out")) == before


@pytest.mark.parametrize("kind", ["dataset", "codes"])
def test_all_that_a_header_or_a_marker_vouches_for_is_synced_first(kind, trained, tmp_path, monkeypatch):
    path, synced, checked = tmp_path / "out", set(), []
    real_sync, real_write, real_mark = os.fsync, filesystem.write, outputs.mark_done

    def check(folder, pattern="*"):
        entries = [entry for entry in folder.rglob(pattern) if not {"progress"} & set(entry.parts)]
        assert entries and all(entry.stat().st_ino in synced for entry in (folder, *entries))
        checked.append(folder)

    def publish(location, contents):
        if location == f"{path}/zarr.json":
            header = headers.header_in(contents, location)
            check(path / (header["folder"] or ("views" if kind == "dataset" else "codes")))
        real_write(location, contents)

    def mark(records, *span):
        check(path / Path(records).name / "codes")
        real_mark(records, *span)

    monkeypatch.setattr(os, "fsync", lambda file: synced.add(os.fstat(file).st_ino) or real_sync(file))
    monkeypatch.setattr(filesystem, "write", publish)
    monkeypatch.setattr(outputs, "mark_done", mark)
    for data in (OLD, NEW):
        synced.clear()
        if kind == "dataset":
            Dataset(*data).save(path, overwrite=True)
        else:
            trained[0].encode_to(data[0][0], path, 0, overwrite=True)
    assert len(checked) >= 3 and path.stat().st_ino in synced


@pytest.mark.slow
def test_a_short_stress_run(tmp_path):
    tally = stress(str(tmp_path), 48, 0)
    assert tally["published"] >= 2 and tally["whole reads"] and tally["add acknowledged"] > 48
    assert tally["partition acknowledged"] > 6 and tally["partitions checked"] > 6


@pytest.mark.slow
def test_a_really_full_disk_leaves_the_old_output_and_a_rerun_finishes(tmp_path):
    private = ["unshare", "--mount", "--map-root-user"]
    if not shutil.which("unshare") or subprocess.run([*private, "mount", "-t", "tmpfs", "tmpfs", tmp_path]).returncode:
        pytest.skip("a tmpfs cannot be mounted here")
    script = SUPPORT / "full_disk.py"
    drill = subprocess.run([*private, sys.executable, script, tmp_path / "disk"], capture_output=True, text=True)
    assert drill.returncode == 0, drill.stdout + drill.stderr


def test_a_passing_error_on_the_header_is_retried(store, monkeypatch):
    failures = [OSError(errno.EIO, "Input/output error")]

    def flaky(*arguments, **more):
        if failures:
            raise failures.pop()
        return open(*arguments, **more)

    monkeypatch.setattr("sspch_dist.storage.files.headers.open", flaky, raising=False)
    assert len(Dataset.open(store).read()[2]) == 600 and not failures
