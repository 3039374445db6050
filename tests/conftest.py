import os

# Tests run side by side, so each keeps to one BLAS thread. No test may look for cloud credentials.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ.pop("DASK_SCHEDULER_ADDRESS", None)
# An idle cluster would spend a quarter of a core on watching itself.
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
os.environ["DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED"] = "False"
os.environ["DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL"] = "500ms"

import gc
import json
import logging
import signal
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import dask
import pytest
import typer
from faulty_s3 import faulty_s3
from helpers import corpus, small

from sspch_dist import Dataset
from sspch_dist.cli import main
from sspch_dist.storage.files import filesystem, headers, staging

os.fsync = os.fstat  # no test outlives a power cut, so none need wait for the disk
typer.main.get_command = cache(typer.main.get_command)  # or each command would build all the others again

# Whether a test is the first to compile a kernel depends on the tests before it.
logging.getLogger("sspch_dist").addFilter(lambda record: not record.getMessage().startswith("Compiling"))


@pytest.hookimpl(tryfirst=True)  # before the tests are chosen by their marks
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("slow_after_first") and item.function in seen:
            item.add_marker("slow")
        seen.add(item.function)
    gc.freeze()  # or every full collection would walk all the libraries and tests


@pytest.fixture(autouse=True)
def _only_listed_contents_are_published(monkeypatch):
    """A file that `own_files` does not know would outlive an overwrite, and stand in the way of its successor."""
    publish = staging._published_on_disk

    def checked(state, staged, header, claim):
        folder = f"{state.location}/{staged}"
        files = set(filesystem.descendants(folder)) - {headers.METADATA}
        assert not [name for name in files if not staging.is_ours(name)]
        assert {name.partition("/")[0] for name in files} <= staging.names_of(header)
        return publish(state, staged, header, claim)

    monkeypatch.setattr(staging, "_published_on_disk", checked)


@pytest.fixture(scope="session")
def two_workers():
    """A scheduler's address."""
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GiB", **loopback) as cluster:
        yield cluster.scheduler_address


@pytest.fixture
def client(two_workers):
    """A client of two worker processes."""
    from distributed import Client

    with Client(two_workers) as connected:
        connected.wait_for_workers(2, timeout=60)
        yield connected
    # Dask keeps this setting if a test closes the client itself, and later tests would fail.
    assert dask.config.get("scheduler", None) is None


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("SSPCH_DATA_DIR"):
        pytest.skip("SSPCH_DATA_DIR does not name the folder of public data sets (see docs/quality.md)")
    return Path(os.environ["SSPCH_DATA_DIR"]).absolute()


@pytest.fixture(scope="session")
def trained():
    """A fitted hasher, with the views and labels that it was fitted on."""
    views, y = corpus()
    return small().fit(views, y), views, y


@pytest.fixture
def store(tmp_path, trained):
    _, views, y = trained
    Dataset(views, y, names=("image", "text"), ids=[f"{i:04}" for i in range(len(y))]).save(tmp_path / "corpus.zarr")
    return tmp_path / "corpus.zarr"


@pytest.fixture(params=["disk", "s3"])
def anywhere(request, tmp_path):
    """A location for a store, and its server if it has one."""
    if request.param == "disk":
        yield str(tmp_path / "codes"), None
    else:
        with faulty_s3() as server, dask.config.set({"sspch.storage-timeout": "5s"}):
            yield "s3://bucket/codes[1]", server


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    def succeeded(self):
        assert self.code == 0, self.err

    @property
    def json(self):
        self.succeeded()
        return json.loads(self.out)

    def refused(self, *phrases):
        assert self.code != 0 and "Traceback" not in self.err and "Unexpected" not in self.err, self.err
        assert all(phrase in self.err for phrase in phrases), self.err


@pytest.fixture
def sspch(monkeypatch, capsys, tmp_path):
    """Runs the command line in this process, in the test's own folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["sspch", *map(str, arguments)])
        capsys.readouterr()
        with mock.patch.object(signal, "signal"), pytest.raises(SystemExit) as stop:
            main()
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run
