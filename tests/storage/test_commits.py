"""The invariants of docs/commits.md, each under the very failure that threatens it."""

import itertools
import os
import re
import uuid
from concurrent.futures import ThreadPoolExecutor, wait

import dask
import numpy as np
import pytest
from faulty_s3 import BUSY, CONFLICT, LATE_LANDING, LOST_ANSWER, faulty_s3
from helpers import complete, elsewhere, set_constants, small

from sspch_dist import Codes, Dataset, Index, SspchError
from sspch_dist.passes import outputs
from sspch_dist.searching import code_writer
from sspch_dist.storage.files import commits, file_outputs, filesystem, locations

(ROWS, OTHERS), _ = complete(200)


@pytest.fixture(scope="module")
def hasher():
    return small(refine=False, block_rows=32).fit(*complete())


@pytest.fixture
def server():
    with faulty_s3() as started, dask.config.set({"sspch.storage-timeout": "0.5s"}):
        yield started


@pytest.fixture
def url():
    return f"s3://bucket/{uuid.uuid4().hex}/codes"


def after_the_next_commit_is_sent(monkeypatch, is_carried_out, meanwhile):
    """Its sender then hears only that the condition failed."""
    real = filesystem.write_if

    def once(*request):
        monkeypatch.setattr(filesystem, "write_if", real)
        assert not is_carried_out or real(*request)
        meanwhile()
        return False

    monkeypatch.setattr(filesystem, "write_if", once)


def stored_once(location, hasher, rows):
    return sorted(Codes.open(location).read()[0].tolist()) == sorted(hasher.encode(rows, 0).tolist())


@pytest.mark.slow
@pytest.mark.parametrize("is_carried_out", [False, True])
@pytest.mark.parametrize("count", [3, 30], ids=["change", "rewrite"])
def test_a_writer_learns_its_fate_after_changes_and_rewrites(count, is_carried_out, server, url, hasher, monkeypatch):
    set_constants(monkeypatch, FOLD_FROM=5, FOLD_BY=20)
    first, second = Index(hasher, hasher.encode_to(ROWS[:4], url, 0)), Index(hasher, url)
    if count > code_writer.FOLD_BY:  # its rows are first written to a store of their own
        absorb = code_writer.absorb
        monkeypatch.setattr(code_writer, "absorb", lambda *stores: lose_reply() or absorb(*stores))

    def lose_reply():
        after_the_next_commit_is_sent(monkeypatch, is_carried_out, lambda: [second.add(row) for row in ROWS[4:11]])

    lose_reply() if count == 3 else None
    ids = first.add(ROWS[11 : 11 + count])
    assert ids.tolist() == [(4 if is_carried_out else 11) + row for row in range(count)]
    assert stored_once(url, hasher, ROWS[: 11 + count]) and len(filesystem.children(url)) == 2


def test_a_fate_that_is_forgotten_is_reported_and_never_guessed(server, url, hasher, monkeypatch):
    set_constants(monkeypatch, REMEMBERED=2)
    first, second = Index(hasher, hasher.encode_to(ROWS[:4], url, 0)), Index(hasher, url)
    after_the_next_commit_is_sent(monkeypatch, True, lambda: [second.add(row) for row in ROWS[4:6]])
    with pytest.raises(SspchError, match="may or may not have this write"):
        first.add(ROWS[6:20])
    assert stored_once(url, hasher, ROWS[:20])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("error", [LOST_ANSWER, CONFLICT, LATE_LANDING], ids=lambda error: error[0])
def test_each_commit_takes_effect_once_when_its_first_reply_is_wrong(error, server, url, hasher):
    sent = set()

    def fault(request):
        condition = request.get("HTTP_IF_MATCH") or request.get("HTTP_IF_NONE_MATCH")
        is_first = condition and (request["PATH_INFO"], condition) not in sent
        sent.add((request["PATH_INFO"], condition))
        return error if is_first else None

    server.fault = fault
    index = Index(hasher, hasher.encode_to(ROWS[:4], url, 0))
    assert [index.add(row).item() for row in ROWS[4:8]] == [4, 5, 6, 7]
    with file_outputs.file_output(f"{url}.txt", overwrite=False) as output, output.opened() as file:
        file.write(b"once")
    server.calm()
    assert stored_once(url, hasher, ROWS[:8]) and filesystem.read(f"{url}.txt") == b"once"


@pytest.mark.slow
def test_a_commit_that_lands_as_the_storage_fails_keeps_its_files(server, url, hasher):
    index, is_down = Index(hasher, hasher.encode_to(ROWS[:4], url, 0)), []

    def fault(request):
        if not is_down and "HTTP_IF_MATCH" in request:
            is_down.append(True)
            return LOST_ANSWER
        return BUSY if is_down and request["PATH_INFO"].endswith("zarr.json") else None

    server.fault = fault
    with pytest.raises(SspchError, match="may or may not"):
        index.add(ROWS[4:8])
    server.calm()
    assert stored_once(url, hasher, ROWS[:8])


def test_a_sweep_spares_a_file_that_is_about_to_be_published_and_takes_it_once_it_never_can_be(hasher):
    place = f"memory://{uuid.uuid4().hex}"
    index = Index(hasher, hasher.encode_to(ROWS[:4], place, 0))
    state = commits.State.read(place)
    following = commits.State(place, None, None, None, state.number + 1)
    folder = f"{place}/{state.header['folder']}/changes"
    filesystem.write(f"{folder}/{(name := following.new_name())}", b"")
    index.add(ROWS[4])
    assert name in filesystem.children(folder)
    index.add(ROWS[5])
    assert name not in filesystem.children(folder)


@pytest.mark.slow
@pytest.mark.parametrize("storage", ["memory", "s3 without conditions"])
def test_without_conditional_writes_writers_take_turns(storage, server, url, hasher, monkeypatch):
    server.fault = lambda request: [request.pop(f"HTTP_IF_{name}", None) for name in ("MATCH", "NONE_MATCH")] and None
    place = url if storage != "memory" else f"memory://{uuid.uuid4().hex}"
    first, second = Index(hasher, hasher.encode_to(ROWS[:4], place, 0)), Index(hasher, place)
    write, started = filesystem.write, []

    def overtaken(location, contents):
        if location == f"{place}/zarr.json" and not started:  # between the first writer's check and its write
            started.append(threads.submit(second.add, ROWS[4:6]))
            assert not wait(started, timeout=0.5).done
        write(location, contents)

    monkeypatch.setattr(filesystem, "write", overtaken)
    with ThreadPoolExecutor(1) as threads:
        assert first.add(ROWS[6:9]).tolist() == [4, 5, 6] and started[0].result().tolist() == [7, 8]
    assert stored_once(place, hasher, ROWS[:9])
    filesystem.write(f"{place}/.sspch-turn-{uuid.uuid4().hex}", b"")  # a killed writer's
    set_constants(monkeypatch, TURN_SECONDS=0.05)
    assert first.add(ROWS[9]).item() == 9 and len(filesystem.children(place)) == 2


@pytest.mark.parametrize("storage", ["disk", "memory"])
def test_a_rewrite_leaves_an_unfinished_job_and_the_users_files_alone(storage, hasher, tmp_path, monkeypatch):
    place = str(tmp_path / "codes") if storage == "disk" else f"memory://{uuid.uuid4().hex}"
    data, write = Dataset([ROWS, OTHERS]).save(tmp_path / "data"), outputs._Writer.write
    index = Index(hasher, hasher.encode_to(ROWS[:4], place, 0))
    filesystem.write(f"{place}/README.md", b"ours")

    def stopped(writer, span):
        write(writer, span)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(outputs._Writer, "write", stopped)
        hasher.encode_to(data, place, 0, overwrite=True)
    set_constants(monkeypatch, FOLD_FROM=2)
    index.add(ROWS[4:9])
    assert "changes" not in commits.State.read(place).header and stored_once(place, hasher, ROWS[:9])
    with pytest.warns(match="Resuming"):
        hasher.encode_to(data, place, 0, overwrite=True)
    assert stored_once(place, hasher, ROWS) and filesystem.read(f"{place}/README.md") == b"ours"


def test_changes_and_rewrites_at_any_step_of_an_overwrite_never_end_it(hasher, monkeypatch):
    set_constants(monkeypatch, FOLD_FROM=2)
    place, read = f"memory://{uuid.uuid4().hex}", commits.State.read
    for step in itertools.count():
        index, steps = Index(hasher, hasher.encode_to(ROWS[:4], place, 0, overwrite=True)), itertools.count()

        def then_overtaken(location, index=index, steps=steps, step=step):
            state = read(location)
            if next(steps) == step:
                elsewhere(index.add, ROWS[4:9])
            return state

        with monkeypatch.context() as patch:
            patch.setattr(commits.State, "read", then_overtaken)
            codes = hasher.encode_to(ROWS[100:], place, 0, overwrite=True).read()[0]
        assert np.array_equal(codes[:100], hasher.encode(ROWS[100:], 0)) and len(codes) in (100, 105)
        if next(steps) <= step:
            break
    assert step >= 4


def test_a_failed_first_write_leaves_nothing_on_s3(server, url):
    with pytest.raises(SspchError, match="infinite"):
        Dataset([np.full((3, 2), np.inf)] * 2).save(url)
    assert server.fs.find("bucket") == []


def test_a_new_file_never_replaces_one_that_was_published_during_its_upload(server, url, monkeypatch):
    with (
        pytest.raises(SspchError, match="already exists"),
        file_outputs.file_output(url, overwrite=False) as output,
        output.opened() as file,
    ):
        file.write(b"late")
        monkeypatch.setattr(output, "confirm", lambda: filesystem.write(url, b"first"))
    assert filesystem.read(url) == b"first"


def test_every_spelling_of_an_input_is_protected(tmp_path):
    (tmp_path / "real").mkdir(), (tmp_path / "real/a.csv").touch(), (tmp_path / "link").symlink_to("real")
    for output, source in (
        ("s3://bucket/a.csv", "s3a://bucket/a.csv"),
        ("s3://bucket/in", "simplecache::s3://bucket/in/a.csv"),
        ("memory://in/out", "memory:///in"),
        (f"{tmp_path}/link/a.csv", f"{tmp_path}/real/a.csv"),
        (f"{tmp_path}/link/new", f"simplecache::file://{tmp_path}/real"),
    ):
        with pytest.raises(SspchError, match="is, holds or lies inside"):
            locations.refuse_overlap(output, [source])
        locations.refuse_overlap(output, [re.sub(r"\b(real|in|a)\b", r"\g<1>2", source)])
    os.link(tmp_path / "real/a.csv", tmp_path / "copy.csv")
    locations.refuse_overlap(f"{tmp_path}/copy.csv", [f"{tmp_path}/real/a.csv"])


@pytest.mark.parametrize("root", ["here", "memory://overlap", "at:9"])
def test_no_file_that_a_command_reads_can_be_its_output(root, sspch, hasher):
    hasher.save("model"), hasher.encode_to(ROWS, "codes", 0), np.save("a.npy", ROWS), np.save("b.npy", OTHERS)
    listed = ("id,label\n" + "".join(f"{row},{row % 2}\n" for row in range(200))).encode()
    filesystem.write(locations.absolute(table := f"{root}/table.csv"), listed)
    search, views = ("search", "model", "codes", "--queries", "b.npy"), ("--view", "0=a.npy", "--view", "1=b.npy")
    for command in (
        (*search, "--only", f"{table}:id"),
        (*search, "--ids", f"{table}:id"),
        ("encode", "model", "a.npy", "--view", 0, "--ids", f"{table}:id"),
        ("predict", "model", "a.npy", "--view", 0, "--ids", f"{table}:id"),
        ("propagate", "model", *views, "--labels", f"{table}:label"),
        ("train", *views, "--pairs", table),
    ):
        sspch(*command, "-o", table, "--overwrite").refused("lies inside the input")
    assert filesystem.read(locations.absolute(table)) == listed
