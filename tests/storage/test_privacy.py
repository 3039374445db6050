"""What a model gives away, who may read an output, and whose files an overwrite deletes."""

import os
import stat
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from helpers import SMALL_FLAGS, complete, small
from scipy.spatial.distance import cdist

from sspch_dist import Codes, Dataset, SemiPairedHasher, SspchError
from sspch_dist.core.blocks import dense
from sspch_dist.estimator import model_of
from sspch_dist.method.plan import blended

pytestmark = pytest.mark.filterwarnings("ignore::sspch_dist.SspchWarning")
(A, B), Y = complete(200)


@pytest.fixture(autouse=True)
def _usual_umask():
    earlier = os.umask(0o022)
    yield
    os.umask(earlier)


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@pytest.mark.parametrize(
    "params",
    [{}, {"features": "linear"}, {"anchors": "kmeans"}, {"method": "cca"}, {"n_anchors": 20, "n_landmarks": 21}],
)
@pytest.mark.parametrize("rows", ["plain", "repeated", "sparse"])
def test_no_landmark_is_a_training_row(params, rows):
    order = np.arange(200) % (12 if rows == "repeated" else 200)
    views = [A[order], sp.csr_array(B * (B > 0)) if rows == "sparse" else B[order]]
    maps = model_of(small(refine=False, **params).fit(views, Y[order])).plan.maps
    for view, x in zip(maps, views, strict=True):
        distances = cdist(dense(view.landmarks), dense(view.warp(x)))
        assert distances.min() > 0.02 * distances.mean()


@pytest.mark.parametrize("seed", range(3))
def test_blends_keep_the_mean_the_spread_and_the_pairs(seed):
    x = np.random.default_rng(seed).normal(size=(64, 100))
    first, second = blended([x, sp.csr_array(2 * x)], 64)
    np.testing.assert_allclose(second.toarray(), 2 * first, atol=1e-12)
    np.testing.assert_allclose(first.mean(axis=0), x.mean(axis=0), atol=1e-12)
    assert first.var() == pytest.approx(x.var(), rel=0.05) and (first @ np.linalg.pinv(x)).max() <= 0.75 + 1e-9


def test_the_statistics_lie_in_a_private_file_that_only_an_update_needs(sspch):
    Dataset([A[:100], B[:100]], Y[:100]).save("old"), Dataset([A[100:], B[100:]], Y[100:]).save("new")
    sspch("train", "old", "-o", "m", *SMALL_FLAGS).succeeded()
    assert (mode("m"), mode("m.statistics")) == (0o644, 0o600)
    assert A[0].tobytes() in Path("m.statistics").read_bytes() and A[0].tobytes() not in Path("m").read_bytes()
    assert sspch("update", "m", "new", "-o", "m2", "--json").json["batches"] == 2
    os.replace("m2.statistics", "m.statistics")
    sspch("update", "m", "new", "-o", "m3").refused("m.statistics is another model's")
    sspch("update", "m2", "old", "-o", "m3").refused("m2.statistics does not exist")
    assert SemiPairedHasher.load("m2").encode(A, 0).shape[0] == 200
    sspch("train", "old", "-o", "m", "--overwrite", "--slim", *SMALL_FLAGS).succeeded()
    assert not os.path.exists("m.statistics")
    Path("m.statistics").write_text("mine")
    sspch("train", "old", "-o", "m", "--overwrite", *SMALL_FLAGS).refused("something else is there")


def test_an_overwrite_keeps_the_permissions_of_what_it_replaces(sspch):
    hasher = small().fit([A, B], Y)
    np.save("a.npy", A)

    def write_all():
        hasher.save("model")
        for output in (["codes"], ["tables", "--parquet-folder"]):
            sspch("encode", "model", "a.npy", "--view", 0, "--overwrite", "-o", *output).succeeded()
        sspch("export", "codes", "-o", "codes.csv", "--overwrite").succeeded()
        return [path for path in Path().rglob("*") if path.name not in ("a.npy", "codes", "_SUCCESS")]

    for path in write_all():
        path.chmod(0o750 if path.is_dir() else 0o640)
    assert {(path.is_dir(), mode(path)) for path in write_all()} == {(True, 0o750), (False, 0o640)}


def test_an_overwrite_deletes_only_what_we_wrote(tmp_path):
    hasher, store = small().fit([A, B], Y), tmp_path / "store"
    hasher.encode_to(A, store, 0)
    folders = ("scores", "labels", "ids", "codes", "codes/c", "changes", "partitions", "progress", "replacement")
    for folder in folders:
        (store / folder).mkdir(exist_ok=True)
        (store / folder / "mine.txt").write_text("the only copy")
    zarr.create_array(store / "inputs", data=A)
    for data in (Dataset([A, B], ids=np.arange(200) + 7), Dataset([A[:50], B[:50]])):
        hasher.encode_to(data, store, 0, overwrite=True)
        assert all((store / folder / "mine.txt").exists() for folder in folders)
        assert np.array_equal(zarr.open_array(store / "inputs")[:], A)
        assert np.array_equal(zarr.open_array(store / "codes")[:], hasher.encode(A[: len(data)], 0))
    zarr.create_array(store / "ids/", data=Y, overwrite=True)
    with pytest.raises(SspchError, match="ids is no part of the store"):
        hasher.encode_to(Dataset([A, B], ids=np.arange(200) + 7), store, 0, overwrite=True)
    assert np.array_equal(zarr.open_array(store / "ids")[:], Y) and len(Codes.open(store)) == 50


def test_a_local_cluster_serves_only_the_process_that_started_it():
    from distributed import Client
    from distributed.security import Security

    from sspch_dist.cluster.connection import local_cluster

    with local_cluster(1) as client:
        assert client.submit(int, "7").result() == 7
        for address in (client.scheduler.address, *client.scheduler_info()["workers"]):
            assert address.startswith("tls://127.0.0.1:")
        for address, security in (
            (client.scheduler.address.replace("tls", "tcp"), None),
            (client.scheduler.address, Security.temporary()),
        ):
            with pytest.raises(OSError):
                Client(address, security=security, timeout=1, set_as_default=False)
