"""Stores and models on a real S3-protocol server on loopback, and on other file systems."""

import itertools
import os
from urllib.parse import parse_qs

import dask
import fsspec
import numpy as np
import pytest
from faulty_s3 import BUSY, DENIED, EXPIRED, LOST_ANSWER, faulty_s3
from fsspec.implementations.local import LocalFileSystem
from helpers import SMALL_FLAGS, complete, files_of, present, set_constants, small
from stress import stress

from sspch_dist import Codes, Dataset, SemiPairedHasher, SspchError
from sspch_dist.passes import outputs
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.locations import absolute


@pytest.fixture
def server():
    with faulty_s3() as started, dask.config.set({"sspch.storage-timeout": "0.5s"}):
        yield started


@pytest.fixture
def s3(server):
    return server.fs


@pytest.mark.slow
def test_the_whole_job_runs_on_urls(s3, sspch, trained, tmp_path):
    _, views, y = trained
    for name, array in (("a", views[0]), ("y", y)):
        np.save(tmp_path / f"{name}.npy", array)
    np.savetxt(tmp_path / "b.csv", views[1], delimiter=",")
    for name in ("a.npy", "b.csv", "y.npy"):
        s3.put_file(tmp_path / name, f"bucket/{name}")
    results = []
    for at in ("s3://bucket", tmp_path):
        sspch(
            "ingest", f"{at}/c.zarr", "--view", f"a={at}/a.npy", "--view", f"b={at}/b.csv", "--labels", f"{at}/y.npy"
        ).succeeded()
        assert (
            sspch("train", f"{at}/c.zarr", "-o", f"{at}/model", *SMALL_FLAGS, "--workers", 0, "--json").json["rows"]
            == 600
        )
        for view in ("a", "b"):
            sspch("encode", f"{at}/model", f"{at}/c.zarr", "--view", view, "-o", f"{at}/codes.zarr", "--overwrite")
        sspch("propagate", f"{at}/model", f"{at}/c.zarr", "-o", f"{at}/labels.csv", "--workers", 0)
        results.append(sspch("search", f"{at}/model", f"{at}/codes.zarr", "--queries", f"{at}/a.npy", "--json").json)
    assert results[0] == results[1] and s3.cat_file("bucket/labels.csv") == (tmp_path / "labels.csv").read_bytes()
    entries = [[name.rsplit("/", 1)[1] for name in s3.ls(folder)] for folder in ("bucket", "bucket/codes.zarr")]
    assert entries[0] == ["a.npy", "b.csv", "c.zarr", "codes.zarr", "labels.csv", "model", "model.statistics", "y.npy"]
    assert len(entries[1]) == 2  # the header, and one folder of arrays


@pytest.mark.slow
def test_an_interrupted_encode_resumes_on_s3(s3, monkeypatch):
    views, y = complete(1000)
    data = Dataset(views, y).save("s3://bucket/resume/corpus.zarr")
    hasher, real = small(block_rows=256).fit(data), outputs._Writer.write

    def interrupted(writer, span):
        if span.bounds[0] >= 512:
            raise KeyboardInterrupt
        return real(writer, span)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(outputs._Writer, "write", interrupted)
        hasher.encode_to(data, "s3://bucket/resume/codes.zarr", 0)
    with pytest.raises(SspchError, match="unfinished"):
        Codes.open("s3://bucket/resume/codes.zarr")
    with pytest.warns(match="Resuming: 2 of 4"):
        codes = hasher.encode_to(data, "s3://bucket/resume/codes.zarr", 0)
    assert np.array_equal(codes.read()[0], hasher.encode(views[0], 0))


@pytest.mark.slow
def test_damage_and_wrong_places_are_named(s3, trained):
    data = Dataset(*complete()).save("s3://bucket/damaged.zarr")
    s3.rm("bucket/damaged.zarr/*/views/0/c/1/0")
    with pytest.raises(
        SspchError, match=r"s3://bucket/damaged\.zarr/.*/views/0: the chunk for rows 256 to 511 is missing"
    ):
        small().fit(data)
    with pytest.raises(SspchError, match="does not exist"):
        SemiPairedHasher.load("s3://bucket/no-model")
    with pytest.raises(SspchError, match="bucket"):
        trained[0].save("s3://no-such-bucket/model")


@pytest.mark.slow
def test_no_name_is_read_as_a_pattern(s3, sspch, trained):
    hasher, rows = trained[0], complete(50)[0][0]
    hasher.encode_to(rows, "s3://bucket/codes1.zarr", 0)
    others = s3.cat(s3.find("bucket"))
    for name in ("codes[1].zarr", "codes*", "codes?.zarr"):
        for part in (rows, rows[:9]):
            assert len(hasher.encode_to(part, f"s3://bucket/{name}", 0, overwrite=True)) == len(part)
    assert s3.cat(list(others)) == others and len(s3.find("bucket")) == 4 * len(others)


@pytest.mark.slow
@pytest.mark.parametrize("root", ["s3://bucket", "."])
def test_a_pattern_is_not_sought_in_folders_that_exist(root, s3, sspch, trained, tmp_path):
    trained[0].save("model")
    for folder, count in (("run[1]", 5), ("run1", 7)):
        with filesystem.atomic_file(absolute(f"{root}/{folder}/a.npy")) as file:
            np.save(file, complete(count)[0][0])
    for pattern, count in (("run[1]/*.npy", 5), ("run[01]/*.npy", 7), ("run*/a.npy", 12), ("**/a.npy", 12)):
        said = sspch("encode", "model", f"{root}/{pattern}", "--view", 0, "-o", "out", "--overwrite", "--json")
        assert said.json["codes"] == count


@pytest.mark.slow
@pytest.mark.parametrize("error", [BUSY, EXPIRED, LOST_ANSWER], ids=lambda error: error[1])
def test_passing_errors_change_nothing(error, server, sspch, trained, monkeypatch):
    hasher, views, y = trained
    requests = itertools.count()
    set_constants(monkeypatch, FIRST_PAUSE=0.001)
    server.fault = lambda _: error if next(requests) % 29 == 3 else None
    with dask.config.set({"sspch.storage-timeout": "30s"}):
        Dataset(views, y).save("s3://bucket/c.zarr")
        sspch("train", "s3://bucket/c.zarr", "-o", "s3://bucket/model", *SMALL_FLAGS, "--workers", 0).succeeded()
        sspch("encode", "s3://bucket/model", "s3://bucket/c.zarr", "--view", 0, "-o", "s3://bucket/codes").succeeded()
        assert np.array_equal(Codes.open("s3://bucket/codes").read()[0], hasher.encode(present(views[0]), 0))


@pytest.mark.parametrize(("contents", "start", "end"), [(b"", None, None), (b"whole", None, None), (b"a part", 2, 5)])
def test_a_read_takes_one_request(contents, start, end, server):
    filesystem.write("s3://bucket/file", contents)
    methods = []
    server.fault = lambda request: methods.append(request["REQUEST_METHOD"])
    assert filesystem.read("s3://bucket/file", start, end) == contents[start:end]
    assert methods == ["GET"]


def test_a_retry_reads_the_credentials_again(server, monkeypatch):
    filesystem.write("s3://bucket/file", b"contents")

    def rotated(request):
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy-newer-key")
        return None if "dummy-newer-key" in request["HTTP_AUTHORIZATION"] else EXPIRED

    server.fault = rotated
    assert filesystem.read("s3://bucket/file") == b"contents"


@pytest.mark.slow
def test_a_lasting_error_keeps_the_finished_work(server, sspch, trained):
    Dataset(*complete(2048)).save("s3://bucket/c.zarr")
    trained[0].save("model")
    flags = ("--workers", 0, "--block-rows", 256)
    for command, begun in (
        (("train", "s3://bucket/c.zarr", "-o", "new", *SMALL_FLAGS, "--no-refine", *flags), "new.resume"),
        (("encode", "model", "s3://bucket/c.zarr", "--view", 1, "-o", "codes", *flags), "codes"),
    ):
        server.fault = lambda request, begun=begun: (
            EXPIRED if request["PATH_INFO"].endswith("views/1/c/7/0") and os.path.exists(begun) else None
        )
        sspch(*command).refused("views/1/c/7/0", "credentials")
        server.fault = lambda _: None
        rerun = sspch(*command)
        assert rerun.code == 0 and "Resuming: 7 of 8" in rerun.err


@pytest.mark.slow
def test_a_failure_is_not_taken_for_absence_or_damage(server, trained):
    trained[0].save("s3://bucket/model")
    Dataset(*complete(50)).save("s3://bucket/c.zarr")
    server.fault = lambda _: BUSY
    for opener, name in ((SemiPairedHasher.load, "model"), (Dataset.open, "c.zarr")):
        with pytest.raises(SspchError, match=f"Could not read s3://bucket/{name}"):
            opener(f"s3://bucket/{name}")


@pytest.mark.slow
@pytest.mark.parametrize("missing_is_denied", [False, True])
def test_credentials_for_one_prefix_do_the_whole_job(missing_is_denied, server, sspch, trained):
    def scoped(request):
        path, method = request["PATH_INFO"].strip("/"), request["REQUEST_METHOD"]
        if path == "bucket":
            prefix = parse_qs(request["QUERY_STRING"]).get("prefix", [""])[0]
            return None if prefix.startswith("team/") or method == "POST" else DENIED
        hidden = missing_is_denied and method in ("GET", "HEAD") and not server.holds(path)
        return DENIED if hidden or not path.startswith("bucket/team/") else None

    server.fault, at = scoped, "s3://bucket/team"
    Dataset(*complete(200)).save(f"{at}/c.zarr")
    sspch("train", f"{at}/c.zarr", "-o", f"{at}/model", *SMALL_FLAGS, "--workers", 0).succeeded()
    for view in (0, 1):
        sspch("encode", f"{at}/model", f"{at}/c.zarr", "--view", view, "-o", f"{at}/codes", "--overwrite").succeeded()
    sspch("partition", f"{at}/codes").succeeded()
    sspch("search", f"{at}/model", f"{at}/codes", "--like", 3, "--recall", 0.9).succeeded()
    sspch("predict", f"{at}/model", f"{at}/c.zarr", "--view", 0, "-o", f"{at}/classes.csv").succeeded()
    sspch("train", f"{at}/c.zarr", "-o", "s3://bucket/other/model").refused("s3://bucket/other")


class FoldersFirst(LocalFileSystem):
    """As SFTP or SMB: a file needs its folder, and can be seen half written."""

    protocol = "folders"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("folders://"))


def test_a_file_system_with_real_folders_does_the_whole_job(sspch, tmp_path):
    fsspec.register_implementation("folders", FoldersFirst, clobber=True)
    at = f"folders://{tmp_path}/not/there"
    for seed in (0, 1):
        Dataset(*complete(200, seed=seed)).save(f"{at}/c.zarr", overwrite=True)
    sspch("train", f"{at}/c.zarr", "-o", f"{at}/m/model", *SMALL_FLAGS, "--workers", 0).succeeded()
    sspch("encode", f"{at}/m/model", f"{at}/c.zarr", "--view", 0, "-o", f"{at}/codes").succeeded()
    expected = small().fit(*complete(200, seed=1)).encode(complete(200, seed=1)[0][0], 0)
    assert np.array_equal(Codes.open(tmp_path / "not/there/codes").read()[0], expected)
    assert len(os.listdir(tmp_path / "not/there/c.zarr")) == 2
    assert sorted(files_of(tmp_path / "not/there/m")) == ["model", "model.statistics"]


@pytest.mark.slow
def test_a_short_stress_run(server):
    tally = stress("s3://bucket", 16, 0, server, overwriting_share=0.25)
    assert tally["published"] >= 2 and tally["whole reads"] and tally["add acknowledged"] > 12
    assert tally["partition acknowledged"] and tally["partitions checked"]
