"""Each private name of another library that we use still means what we take it to mean."""

import os
import platform

import dask.array as da
import numba
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, get_worker, rejoin, secede
from numba.core.caching import NullCache
from zarr.storage import MemoryStore, WrapperStore

from sspch_dist.cluster.process import task_settings
from sspch_dist.core import library_internals


def test_default_clients_are_listed_newest_first(client):
    with Client(client.scheduler.address) as newer:
        assert library_internals.default_clients()[:2] == [newer, client]


def test_a_task_holds_a_thread_until_it_secedes(client):
    def before_and_after():
        before = library_internals.holds_a_thread_of(get_worker())
        secede()
        after = library_internals.holds_a_thread_of(get_worker())
        rejoin()
        return before, after

    assert client.submit(before_and_after, pure=False).result() == (True, False)


def test_a_dask_arrays_empty_block_shows_whether_it_is_sparse():
    array = da.ones((4, 3), chunks=2)
    assert isinstance(library_internals.empty_block_of(array), np.ndarray)
    assert sp.issparse(library_internals.empty_block_of(array.map_blocks(sp.csr_matrix)))


def test_a_wrapped_store_is_unwrapped():
    store = MemoryStore()
    assert library_internals.unwrapped(WrapperStore(store)) is library_internals.unwrapped(store) is store


def test_numba_asks_the_cache_that_it_is_given():
    asked = []

    class Cache(NullCache):
        def load_overload(self, signature, context):
            asked.append(signature)

    function = numba.njit(lambda x: x + 1)
    library_internals.use_cache(function, Cache())
    assert function(1) == 2 and len(asked) == 1


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="asks glibc")
def test_a_worker_reuses_freed_blocks_while_our_task_runs_and_not_afterwards(client):
    def mapped_afresh(count):
        import ctypes

        class Info(ctypes.Structure):
            _fields_ = [(name, ctypes.c_size_t) for name in ("a", "b", "c", "mapped", "d", "e", "f", "g", "h", "i")]

        libc = ctypes.CDLL(None)
        libc.mallinfo2.restype = Info
        before, kept = libc.mallinfo2().mapped, [np.empty(2**21) for _ in range(count)]
        return (libc.mallinfo2().mapped - before) / len(kept)

    def during_and_after():
        with task_settings():
            during = mapped_afresh(8)
        after = mapped_afresh(64)  # more than fit in what is still held
        return os.environ.get("MALLOC_TRIM_THRESHOLD_"), during, after

    setting, during, after = client.submit(during_and_after, pure=False).result()
    assert setting and during < 0.25 and after > 0.5


def test_a_sheet_has_only_the_cells_that_were_made():
    import openpyxl

    sheet = openpyxl.Workbook().active
    sheet["B2"], sheet["D9"] = 1, None
    assert {place: cell.value for place, cell in library_internals.cells_of(sheet).items()} == {(2, 2): 1, (9, 4): None}
