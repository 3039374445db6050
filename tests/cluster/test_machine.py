"""The memory that this process may use."""

import subprocess
import sys

import psutil
import pytest
from helpers import set_constants

from sspch_dist.core import machine


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, None),
        ({"memory.max": "max\n", "memory.high": "max\n"}, None),
        ({"memory.max": "300000000\n", "memory.high": "max\n"}, 300_000_000),
        ({"memory.max": "300000000\n", "memory.high": "200000000\n"}, 200_000_000),
        ({"memory/memory.limit_in_bytes": "400000000\n"}, 400_000_000),
        ({"memory/memory.limit_in_bytes": "9223372036854771712\n"}, None),  # how version 1 says that there is none
    ],
)
def test_a_containers_limit_holds_if_it_is_below_the_machines_memory(files, expected, tmp_path, monkeypatch):
    (tmp_path / "memory").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    set_constants(monkeypatch, CGROUPS=tmp_path)
    assert machine.memory_limit.__wrapped__() == (expected or psutil.virtual_memory().total)


AS_A_BATCH_JOB = """
import resource
resource.setrlimit(resource.RLIMIT_RSS, (2**29, 2**29))
from distributed.system import MEMORY_LIMIT
from sspch_dist.core.machine import memory_limit
assert memory_limit() == MEMORY_LIMIT == 2**29
"""


def test_a_batch_jobs_limit_holds_as_it_does_in_dask():
    subprocess.run([sys.executable, "-c", AS_A_BATCH_JOB], check=True)
