"""Parquet, Arrow and .npy shards are read where they lie, and only as far as they are needed."""

import itertools
import os
import pickle
import threading
from collections import Counter
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from faulty_s3 import BUSY, faulty_s3
from helpers import complete, contents_of, corpus, files_of, open_cluster, present, set_constants, small
from lakes import table_of, vectors, write_shards, write_table

from sspch_dist import Codes, Dataset, Index, SspchError, open_view
from sspch_dist.cluster import tasks
from sspch_dist.files import corpus_of
from sspch_dist.passes import outputs
from sspch_dist.readers.arrow import features, file
from sspch_dist.readers.arrow.parquet_file import ParquetFile
from sspch_dist.readers.feature_input import feature_input, resolve
from sspch_dist.readers.options import InThisThread, ReadOptions, reading
from sspch_dist.readers.pairing.join import IdJoin
from sspch_dist.readers.roles import Hints
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.pinned import PinnedFile
from sspch_dist.storage.rows.spans import split

VIEWS, Y = corpus(900)
VIEWS = [view.astype(np.float32) for view in VIEWS]
IDS = np.array([f"item{i:04}" for i in range(len(Y))])
TABLE, HAS_IMAGE = table_of(VIEWS, Y, IDS), ~np.isnan(VIEWS[0][:, 0])
HASHER = small().fit(Dataset(VIEWS, Y, names=("image", "text")))
CODES = HASHER.encode(present(VIEWS[0]), 0)
ENCODE = ("encode", "model", "lake:image", "--view", "image", "-o", "codes")
IN_SPANS = ("--block-rows", 100)
INGEST = ("ingest", "store", "--view", "image=lake:image", "--view", "text=lake:text", "--labels", "lake:label")


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    set_constants(monkeypatch, GROUP_BYTES=1)
    HASHER.save("model")


@pytest.fixture
def reads(monkeypatch):
    """The bytes that this process has read in place, by file."""
    counts, read = Counter(), PinnedFile.read_ranges

    def counted(file, ranges):
        counts[os.path.basename(file.path)] += sum(stop - start for start, stop in ranges)
        return read(file, ranges)

    monkeypatch.setattr(PinnedFile, "read_ranges", counted)
    return counts


def source_of(address):
    return corpus_of(open_view(address), 0).views[0]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("form", [".parquet", ".feather", ".arrow", "columns", "columns, turned on disk"])
def test_any_range_of_any_shards_is_the_rows_that_were_saved(form, seed, monkeypatch):
    rng, x = np.random.default_rng(seed), VIEWS[0]
    table = pa.table({"kind": pa.array(Y.astype(str)).dictionary_encode(), "x": vectors(x), "other": Y})
    if form.startswith("columns"):
        table = pa.table({f"x{j}": column for j, column in enumerate(x.T)})
        set_constants(monkeypatch, OPEN_COLUMNS_BYTES=2**15, TURNED_BYTES=100 if "disk" in form else 2**20)
    monkeypatch.setattr(features, "BATCH_CELLS", 64)
    set_constants(monkeypatch, GROUP_BYTES=int(rng.choice([1, 5000])), FETCHED_BYTES=int(rng.choice([1, 2**20])))
    cuts, suffix = np.sort(rng.integers(len(x), size=3)), form if form[0] == "." else ".parquet"
    write_shards("lake", table, cuts, suffix, int(rng.integers(20, 400)))
    source = source_of("lake:x*")
    spans = [tuple(np.sort(rng.choice(len(x) + 1, 2, replace=False))) for _ in range(8)] + split(len(x), 77)
    for span, part in zip(spans, source.parts(spans), strict=True):
        for reader in (source, pickle.loads(pickle.dumps(part))):
            assert np.array_equal(reader.rows(*span).filled(), x[slice(*span)], equal_nan=True)


@pytest.mark.parametrize("suffix", [".parquet", ".feather"])
def test_opening_reads_footers_and_a_pass_only_its_own_column_once(suffix, reads):
    x = np.random.default_rng(0).random((12_000, 100), np.float32)
    write_shards("lake", pa.table({"x": vectors(x), "other": vectors(x + 1)}), 3, suffix, 2000)
    source = source_of("lake:x")
    assert max(reads[f"part-{number}{suffix}"] for number in (1, 2)) < 2**16 + 2**14
    reads.clear()
    assert np.array_equal(np.vstack([rows.matrix() for rows in source.blocks(0, len(x), 300)]), x)
    assert reads.total() < 1.2 * x.nbytes


def test_a_task_takes_whole_row_groups_where_they_are_long():
    write_shards("lake", TABLE, 3, group_rows=300)
    rows = corpus_of(open_view("lake:image"), 0)
    turns = tasks.in_turns(rows, split(900, 40), 40)
    assert [(spans[0].bounds[0], spans[-1].bounds[1]) for spans in turns] == [(0, 320), (320, 600), (600, 900)]


def test_an_idle_process_lets_go_of_its_open_files(monkeypatch):
    set_constants(monkeypatch, IDLE_SECONDS=0)
    held = file._OpenCursors()
    monkeypatch.setattr(file.threading.Thread, "start", lambda _: None)
    for key in range(6):
        held.put(key, key)
    assert [held.take(key) for key in (0, 1, 2)] == [None, None, 2]
    held._close_once_idle()
    assert held.take(5) is None


@pytest.mark.parametrize("ids", [IDS, np.arange(5, 905) * 3], ids=["sorted", "rising numbers"])
def test_ids_that_rise_are_checked_without_a_database(ids, sspch, monkeypatch):
    write_shards("lake", table_of(VIEWS, Y, ids))
    monkeypatch.delattr(IdJoin, "database")
    sspch(*ENCODE).succeeded()
    codes, stored = Codes.open("codes").read()
    assert np.array_equal(codes, CODES) and stored.tolist() == ids[HAS_IMAGE].astype(str).tolist()
    sspch(*INGEST, *["--keep-order"] * (ids is not IDS)).succeeded()
    assert np.array_equal(Dataset.open("store").read()[0][1], VIEWS[1], equal_nan=True)


@pytest.mark.parametrize("row", [1, 57, 180, 899])
@pytest.mark.parametrize(("fault", "message"), [("repeat", "1 duplicate id"), ("blank", "has no id")])
def test_a_repeated_or_blank_id_is_found_at_any_seam(row, fault, message, sspch, monkeypatch):
    set_constants(monkeypatch, FEW_FILES=0)  # so the ids are read in spans of 57
    ids = IDS.copy()
    ids[row] = ids[row - 1] if fault == "repeat" else " "
    write_shards("lake", table_of(VIEWS, Y, ids))
    sspch(*ENCODE).refused(message)


def test_python_takes_shards_wherever_it_takes_rows():
    write_shards("lake", TABLE.filter(pa.array(HAS_IMAGE)).rename_columns(["sku", "image", "text", "label"]))
    images, rows = open_view("lake:image", id_column="sku"), present(VIEWS[0])
    assert images.shape == rows.shape and np.array_equal(HASHER.encode(images, "image").compute(), CODES)
    assert np.array_equal(HASHER.predict(images, 0).compute(), HASHER.predict(rows, 0))
    stored = HASHER.encode_to(images, "codes", "image")
    assert stored.read()[1].tolist() == IDS[HAS_IMAGE].tolist()
    for search in (lambda x: HASHER.search(x, stored, 0, 3), lambda x: Index(HASHER, stored).search(x, 0, 3)):
        assert np.array_equal(search(images)[1], search(rows)[1])
    np.savetxt("texts.csv", present(VIEWS[1]), delimiter=",")
    by_files, by_arrays = HASHER.match(images, open_view("texts.csv"), 0), HASHER.match(rows, present(VIEWS[1]), 0)
    assert np.array_equal(by_files[0], by_arrays[0])
    with pytest.raises(SspchError, match="from_files"):
        Dataset([images, images])


def test_a_dataset_from_files_is_the_one_that_ingest_makes(sspch, tmp_path):
    write_shards("lake", TABLE.take(np.random.default_rng(0).permutation(len(Y))))
    sspch(*INGEST).succeeded()
    data = Dataset.from_files({"image": "lake:image", "text": "lake:text"}, "lake:label")
    data.save("from python")
    Dataset(VIEWS, Y, names=("image", "text"), ids=IDS).save("from arrays")
    assert files_of(tmp_path / "store") == files_of(tmp_path / "from python")
    assert contents_of(tmp_path / "store") == files_of(tmp_path / "from arrays")
    assert small().fit(data).model_id_ == HASHER.model_id_


def damaged(path):
    contents = bytearray(path.read_bytes())
    start = pq.read_metadata(path).row_group(1).column(1).data_page_offset
    contents[start + 200] ^= 1
    path.write_bytes(contents)


def narrower(path):
    write_table(table_of([view[540:720, :5] for view in VIEWS], Y[540:720], IDS[540:720]), path, 50)


FAULTS = {
    "damaged": damaged,
    "is damaged": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "5 values, but the first row of": narrower,
}


@pytest.mark.parametrize("command", [ENCODE, (*ENCODE, "--parquet-folder"), INGEST], ids=["store", "folder", "ingest"])
@pytest.mark.parametrize("message", FAULTS)
def test_a_bad_shard_is_named_and_nothing_is_left(message, command, sspch, tmp_path):
    write_shards("lake", TABLE)
    FAULTS[message](tmp_path / "lake/part-3.parquet")
    sspch(*command).refused("part-3.parquet", message)
    assert sorted(os.listdir()) == ["lake", "model", "model.statistics"]


@pytest.mark.parametrize("moment", ["before its read", "after its read"])
@pytest.mark.parametrize("change", ["changed", "was removed"])
@pytest.mark.parametrize("suffix", [".parquet", ".npy"])
def test_a_shard_that_changes_during_the_job_is_named(suffix, change, moment, sspch, tmp_path, monkeypatch):
    write_shards("lake", TABLE) if suffix == ".parquet" else os.mkdir("lake")
    for number, part in enumerate(np.split(VIEWS[0], 5) if suffix == ".npy" else ()):
        np.save(f"lake/part-{number}.npy", part)
    path, step = tmp_path / f"lake/part-3{suffix}", "create_array" if moment == "before its read" else "mark_done"

    def meddling(*arguments, usual=getattr(outputs, step)):  # noqa: B008
        path.unlink(missing_ok=True) if change == "was removed" else os.utime(path, ns=(1, 1))
        return usual(*arguments)

    monkeypatch.setattr(outputs, step, meddling)
    sspch("encode", "model", "lake" + ":image" * (suffix != ".npy"), *ENCODE[3:]).refused(f"{path} {change}")
    assert sorted(os.listdir()) == ["lake", "model", "model.statistics"]


def read_codes(table):
    return np.array(table["code"].tolist(), np.uint8), table["id"].tolist()


def test_a_folder_of_codes_or_predictions_opens_in_pandas_and_duckdb(sspch):
    write_shards("lake", TABLE)
    assert sspch(*ENCODE, *IN_SPANS, "--parquet-folder", "--json").json["files"] == len(os.listdir("codes")) - 1 > 1
    for table in (pd.read_parquet("codes"), duckdb.sql("FROM 'codes/*.parquet'").df()):
        codes, ids = read_codes(table)
        assert np.array_equal(codes, CODES) and ids == IDS[HAS_IMAGE].tolist()
    predict = ("predict", *ENCODE[1:-1])
    (
        sspch(*predict, "classes", *IN_SPANS, "--parquet-folder").succeeded(),
        sspch(*predict, "one.parquet", *IN_SPANS).succeeded(),
    )
    pd.testing.assert_frame_equal(pd.read_parquet("classes"), pd.read_parquet("one.parquet"))
    assert sorted(os.listdir()) == ["classes", "codes", "lake", "model", "model.statistics", "one.parquet"]


def test_a_folder_is_replaced_only_on_request_and_only_if_it_is_ours(sspch, tmp_path):
    write_shards("lake", TABLE)
    sspch(*ENCODE, "--parquet-folder").succeeded()
    sspch(*ENCODE, "--parquet-folder").refused("--overwrite")
    np.save("few.npy", VIEWS[0][:9])
    again = ("encode", "model", "few.npy", *ENCODE[3:], "--parquet-folder", "--overwrite")
    sspch(*again).succeeded()
    assert pd.read_parquet("codes")["id"].tolist() == np.flatnonzero(HAS_IMAGE[:9]).tolist()
    (tmp_path / "codes/notes.txt").write_text("mine")
    sspch(*again).refused("leaves it alone")
    sspch("encode", "model", "few.npy", "--view", "image", "-o", "lake", *again[-2:]).refused("leaves it alone")


@pytest.mark.parametrize("has_earlier", [False, True])
def test_a_folder_is_whole_or_unreadable_wherever_its_job_fails(has_earlier, sspch, monkeypatch):
    """On a file system that cannot rename a folder."""
    (images, _), _ = complete(3)
    place, call = f"memory://{os.path.basename(os.getcwd())}/codes", filesystem._call
    np.save("old.npy", images[:2]), np.save("new.npy", images)
    command = ("--view", "image", "-o", place, "--parquet-folder", "--overwrite")

    def rows_seen():
        try:
            return len(pd.read_parquet(place)) if filesystem.children(place) else 0
        except pa.ArrowInvalid:
            return None

    seen = set()
    for fatal in itertools.count():
        filesystem.remove(place)
        if has_earlier:
            sspch("encode", "model", "old.npy", *command).succeeded()
        writes = itertools.count()

        def failing(location, verb, action, writes=writes, fatal=fatal):
            if location.startswith(place) and verb in ("write", "remove") and next(writes) >= fatal:
                raise KeyboardInterrupt
            return call(location, verb, action)

        with monkeypatch.context() as patch:
            patch.setattr(filesystem, "_call", failing)
            if sspch("encode", "model", "new.npy", *command).code == 0:
                break
        seen.add(rows_seen())
        sspch("encode", "model", "new.npy", *command).succeeded()
        assert rows_seen() == 3
    assert seen == {2 * has_earlier, None, 3} and filesystem.children(place.rpartition("/")[0]) == ["codes"]


def test_a_web_server_that_ignores_ranges_serves_parquet(sspch):
    write_shards("lake", TABLE, 1)
    with ThreadingHTTPServer(("127.0.0.1", 0), SimpleHTTPRequestHandler) as web:
        threading.Thread(target=web.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{web.server_port}/lake/part-0.parquet:image"
        outcome = sspch("encode", "model", url, *ENCODE[3:])
        web.shutdown()
    outcome.succeeded()
    assert np.array_equal(Codes.open("codes").read()[0], CODES)


@pytest.mark.parametrize(("folder", "is_ahead"), [("s3://bucket", True), ("/lake", False), ("https://host", False)])
def test_only_files_in_object_storage_are_asked_about_ahead_of_need(folder, is_ahead, monkeypatch, tmp_path):
    set_constants(monkeypatch, FILES_PER_TASK=2)
    paths, asked = [f"{folder}/part-{number}.parquet" for number in range(5)], []
    options = ReadOptions(str(tmp_path), start_runner=lambda source: InThisThread())
    options.once_for_each(paths, asked.append, "read footers")
    assert asked == (paths if is_ahead else [])


def test_a_job_does_not_resume_on_the_same_files_in_another_order():
    rng = np.random.default_rng(0)
    for name in ("image", "text"):
        write_shards(name, TABLE.take(rng.permutation(len(Y))[:800]))
    views = {name: f"{name}:{name}" for name in ("image", "text")}
    first, again, kept = (Dataset.from_files(views, keep_order=keep)._corpus.only(1) for keep in (False, False, True))
    assert first.identity() == again.identity() and first.views[1].identity() != kept.views[1].identity()


@pytest.fixture
def server():
    with faulty_s3() as started:
        write_shards("lake", TABLE, 70)
        started.fs.put("lake", "bucket/lake", recursive=True)
        yield started


@pytest.mark.slow
def test_on_s3_a_shard_takes_few_requests_and_failures_are_retried(server, sspch):
    requests, failed = Counter(), set()

    def fault(request):
        path, part = request["PATH_INFO"], request.get("HTTP_RANGE")
        if path.endswith("7.parquet") and "lake" in path and (path, part) not in failed:
            failed.add((path, part))
            return BUSY
        requests[path] += 1

    server.fault = fault
    assert open_view("s3://bucket/lake:image").shape == VIEWS[0].shape and failed
    counts = [requests[f"/bucket/lake/part-{number}.parquet"] for number in range(1, 70)]
    assert np.median(counts) == 2 and max(counts) <= 3  # the footer and the ids, which two tasks may share
    sspch(
        "encode", "model", "s3://bucket/lake:image", *ENCODE[3:-1], "s3://bucket/codes", "--parquet-folder"
    ).succeeded()
    assert np.array_equal(read_codes(pd.read_parquet("bucket/codes", filesystem=server.fs))[0], CODES)
    assert server.fs.ls("bucket") == ["bucket/codes", "bucket/lake"]


@pytest.mark.slow
@pytest.mark.parametrize("step", ["create_array", "mark_done"])
def test_on_s3_a_shard_that_is_replaced_is_named(step, server, sspch, monkeypatch):
    def meddling(*arguments, usual=getattr(outputs, step)):  # noqa: B008
        server.fs.put_file("lake/part-2.parquet", "bucket/lake/part-1.parquet")
        return usual(*arguments)

    monkeypatch.setattr(outputs, step, meddling)
    sspch("encode", "model", "s3://bucket/lake:image", *ENCODE[3:]).refused("s3://bucket/lake/part-1.parquet changed")
    assert not os.path.exists("codes")


@pytest.mark.parametrize("suffix", [".npy", ".csv"])
def test_a_job_does_not_resume_on_a_square_matrix_the_other_way_round(suffix):
    square = np.random.default_rng(0).random((12, 12))
    np.save("x.npy", square)
    np.savetxt("x.csv", square, delimiter=",")
    identities = []
    for transpose in (False, True):
        with reading(None) as options:
            found = feature_input(resolve(f"x{suffix}", options, transpose), Hints(), None, transpose)
            identities.append(found.interpretations[0].load(12).source.identity())
    assert None not in identities and identities[0] != identities[1]


@pytest.mark.slow
def test_on_s3_the_workers_read_the_footers_and_a_damaged_shard_is_still_named(server, sspch, monkeypatch):
    set_constants(monkeypatch, FILES_PER_TASK=2)
    opened, open_file = [], ParquetFile.open
    monkeypatch.setattr(ParquetFile, "open", lambda path: opened.append(path) or open_file(path))
    with open_cluster() as client:
        command = (
            "encode",
            "model",
            "s3://bucket/lake:image",
            "--view",
            "image",
            "--scheduler",
            client.scheduler.address,
        )
        sspch(*command, "-o", "s3://bucket/codes").succeeded()
        assert len(opened) == 1 and np.array_equal(Codes.open("s3://bucket/codes").read()[0], CODES)
        bad = sorted(filesystem.children("s3://bucket/lake"))[3]
        filesystem.write(f"s3://bucket/lake/{bad}", b"no footer")
        sspch(*command, "-o", "s3://bucket/others").refused(bad, "damaged")
