"""A client whose connection failed gets no work. Each case has a process of its own, as Dask's state is global."""

import subprocess
import sys

import dask
import pytest
from distributed import Client

from sspch_dist import SspchError
from sspch_dist.cluster.connection import remote_cluster
from sspch_dist.core.clients import current_client

AFTER_A_FAILURE = """
import sys
import dask.array as da, numpy as np
from distributed import Client
from sspch_dist import Dataset, SemiPairedHasher
from sspch_dist.core.clients import current_client

earlier = Client(sys.argv[2]) if sys.argv[2:] else None
try:
    Client("nonsense://x")
except ValueError as error:
    kept = error  # as a notebook keeps its last traceback
assert current_client() is earlier
x = np.random.default_rng(0).normal(size=(200, 6))
lazy = Dataset([da.from_array(x, 50), da.from_array(-x, 50)])
for data in (lazy, lazy.save(sys.argv[1])):
    assert SemiPairedHasher(4, method="cca").fit(data).encode(x, 0).shape == (200, 1)
"""


@pytest.mark.slow
def test_work_goes_to_threads_after_a_failed_connection(tmp_path):
    subprocess.run([sys.executable, "-c", AFTER_A_FAILURE, tmp_path / "store"], check=True, timeout=120)


@pytest.mark.slow
def test_a_failed_connection_does_not_hide_an_earlier_client(tmp_path, two_workers):
    subprocess.run([sys.executable, "-c", AFTER_A_FAILURE, tmp_path / "store", two_workers], check=True, timeout=120)


def test_our_own_failed_connection_leaves_dask_as_it_was():
    before = dask.config.get("scheduler", None)
    with pytest.raises(SspchError, match="Cannot connect"), remote_cluster("nonsense://x", {}):
        pass
    assert dask.config.get("scheduler", None) == before and current_client() is None
    assert not [client for client in Client._instances if client.status == "connecting"]
