"""Values that are stale, packed, gone or never written: the right ones, or a message."""

import os
import struct
import sys
import warnings

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import xarray
import zarr
from file_writers import VIEWS
from helpers import complete, set_constants

from sspch_dist import Dataset, SspchError
from sspch_dist.readers import formats

(A, B), Y = complete(40, widths=(6, 3))
IDS = [f"{i:03}" for i in range(40)]


@pytest.fixture
def ingest(sspch):
    np.save("a.npy", A), np.save("b.npy", B)
    return lambda a, *more: sspch("ingest", "out", "--view", f"a={a}", "--view", "b=b.npy", "--overwrite", *more)


def stored(outcome, expected=A, **tolerance):
    outcome.succeeded()
    views, labels, _ = Dataset.open("out").read()
    np.testing.assert_allclose(views[0], expected, **tolerance)
    return labels


def test_a_delta_log_decides_which_files_count(ingest, monkeypatch):
    table = VIEWS["-delta"]("t", A, IDS)
    for address in (table, f"{table}/*", f"{table}/*.parquet:v"):
        stored(ingest(address))
    with monkeypatch.context() as without:
        without.setitem(sys.modules, "deltalake", None)
        ingest(table).refused("pip install deltalake")
    os.remove(max((f"{table}/{name}" for name in os.listdir(table) if "parquet" in name), key=os.path.getmtime))
    ingest(table).refused("missing")
    os.makedirs("hudi/.hoodie"), pd.DataFrame({"v": A.tolist()}).to_parquet("hudi/1.parquet")
    ingest("hudi").refused("Hudi")


def test_parquet_parts_may_be_empty_or_all_null(ingest):
    os.mkdir("parts"), open("parts/_SUCCESS", "w").close()
    nulls = [pa.nulls(3), pa.nulls(2, pa.list_(pa.float64())), pa.nulls(0)]
    for number, column in enumerate([*nulls, A[5:].tolist()]):
        pq.write_table(pa.table({"v": column}), f"parts/{number}.parquet")
    stored(ingest("parts/*"), np.vstack([np.full((5, 6), np.nan), A[5:]]))


def test_a_partition_gives_the_labels(ingest, sspch):
    order = np.argsort(Y, kind="stable")
    names = np.array(["a/b", "c", "d e", None])[Y]
    pd.DataFrame({"v": A.tolist(), "label": names}).to_parquet("parts", partition_cols=["label"])
    ingest("parts", "--labels", "parts").refused("lost their order", "--id-column")
    outcome = sspch("ingest", "out", "--view", "a=parts", "--view", "b=parts", "--labels", "parts", "--json")
    assert outcome.json["classes"] == ["a/b", "c", "d e"]
    labels = stored(outcome, A[np.roll(order, (Y == 3).sum())])
    assert labels.sum(axis=0).tolist() == np.bincount(Y)[:3].tolist()


def test_wide_parquet_is_read_a_few_columns_at_a_time(ingest, monkeypatch):
    set_constants(monkeypatch, OPEN_COLUMNS_BYTES=2000)
    pd.DataFrame(A).add_prefix("f").to_parquet("a.parquet", row_group_size=15)
    stored(ingest("a.parquet"))


def test_a_parquet_page_is_held_to_its_checksum(ingest, tmp_path):
    pq.write_table(pa.table({"v": list(A)}), "a.parquet", write_page_checksum=True, use_dictionary=False)
    raw = bytearray((tmp_path / "a.parquet").read_bytes())
    raw[raw.index(A[20, 3].tobytes()) + 7] ^= 0x80
    (tmp_path / "a.parquet").write_bytes(raw)
    ingest("a.parquet").refused("damaged", "checksum")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_what_xarray_packs_is_unpacked(zarr_format, ingest):
    values = np.where(np.arange(40)[:, None] < 10, np.nan, A)
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 1.0, "_FillValue": -32768}
    encoding = {"packed": packing, "marked": {"_FillValue": -9999.0}, "y": {"dtype": "uint8", "_FillValue": 255}}
    arrays = {"packed": (("i", "f"), values), "marked": (("i", "f"), values), "y": ("i", np.where(Y, Y, np.nan))}
    with warnings.catch_warnings(action="ignore"):
        xarray.Dataset(arrays).to_zarr("x.zarr", encoding=encoding, zarr_format=zarr_format)
    for address in ("x.zarr:packed", "x.zarr/marked"):
        assert stored(ingest(address, "--labels", "x.zarr:y"), values, atol=0.005).sum() == np.count_nonzero(Y)
    np.testing.assert_allclose(Dataset([zarr.open_array("x.zarr/packed"), B]).read()[0][0], values, atol=0.005)


def test_consolidated_metadata_is_not_believed(ingest):
    zarr.create_group("x.zarr").create_array("x", data=A[:10], chunks=(5, 6))
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata("x.zarr")
    zarr.open_array("x.zarr/x").append(A[10:])
    stored(ingest("x.zarr:x"))
    with pytest.raises(SspchError, match="consolidated"):
        Dataset([zarr.open_group("x.zarr", mode="r")["x"], B[:10]])


@pytest.mark.parametrize("where", ["start", "end"])
def test_a_chunk_that_a_shard_lacks_is_missing(where, ingest):
    shards = {"shape": (30, 6), "index_location": where}
    array = zarr.create_array("x.zarr", shape=A.shape, dtype=A.dtype, chunks=(5, 3), shards=shards)
    array[:35] = A[:35]
    array[35:, :3] = A[35:, :3]
    ingest("x.zarr").refused("rows 35 to 39", "missing")
    with pytest.raises(SspchError, match="missing"):
        Dataset([array, B]).read()
    array[:] = A
    stored(ingest("x.zarr"))


def test_hdf5_data_that_was_never_written_is_not_zeros(ingest):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("chunked", A.shape, "f8", chunks=(10, 6))[:30] = A[:30]
        file.create_dataset("absent", A.shape, "f8", chunks=(10, 6), fillvalue=np.nan)[:30] = A[:30]
        file.create_dataset("plain", A.shape, "f8")
    for name in ("chunked", "plain"):
        ingest(f"a.h5:{name}").refused("never written", "--missing-chunks fill")
    stored(ingest("a.h5:chunked", "--missing-chunks", "fill"), np.vstack([A[:30], np.zeros((10, 6))]))
    stored(ingest("a.h5:absent"), np.vstack([A[:30], np.full((10, 6), np.nan)]))


def test_hdf5_data_in_other_files_is_followed_or_missed(ingest):
    layout = h5py.VirtualLayout(A.shape, "f8")
    layout[:] = h5py.VirtualSource("other.h5", "x", A.shape)
    with h5py.File("other.h5", "w") as file:
        file["x"] = A
    with h5py.File("a.h5", "w") as file:
        file["x"], file["linked"], file["loop"] = -A, h5py.ExternalLink("other.h5", "/x"), h5py.SoftLink("/")
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("raw", data=A, external=[("raw.bin", 0, h5py.h5f.UNLIMITED)])
    for name in ("linked", "virtual", "raw"):
        stored(ingest(f"a.h5:{name}"))
    os.remove("other.h5"), os.truncate("raw.bin", 100)
    for name, gone in (("linked", "other.h5"), ("virtual", "other.h5"), ("raw", "raw.bin")):
        ingest(f"a.h5:{name}").refused(gone, "Restore")


def test_blosc_in_hdf5_is_read_with_the_plugin(ingest, monkeypatch):
    import hdf5plugin

    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", data=A, **hdf5plugin.Blosc())
    stored(ingest("a.h5"))
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    ingest("a.h5").refused("blosc", "pip install hdf5plugin")


def mat_element(kind, payload):
    return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)


@pytest.mark.parametrize("compressed", [False, True])
def test_objects_and_stray_bytes_in_a_mat_file_do_no_harm(compressed, ingest, tmp_path):
    scipy.io.savemat("a.mat", {"x": A}, do_compression=compressed)
    saved = (tmp_path / "a.mat").read_bytes()
    parts = [(6, struct.pack("<II", 17, 0)), (1, b"title"), (1, b"MCOS"), (1, b"string"), (14, b"")]
    opaque = mat_element(14, b"".join(mat_element(*part) for part in parts))
    (tmp_path / "a.mat").write_bytes(saved[:128] + opaque + saved[128:] + b"\r\n<html>stray")
    stored(ingest("a.mat"))
    ingest("a.mat:title").refused("cellstr")


def test_complex_numbers_are_refused_and_their_neighbours_read(ingest):
    scipy.io.savemat("a.mat", {"z": A * 1j, "s": {"z": A * 1j, "x": A}})
    ingest("a.mat:z").refused("complex"), ingest("a.mat:s.z").refused("complex")
    stored(ingest("a.mat:s.x"))


def test_a_shortened_vector_and_a_cut_off_word_list_are_refused(ingest, tmp_path):
    pd.DataFrame({"v": [np.arange(2000.0)] * 40}).to_csv("a.csv")
    ingest("a.csv").refused("shortened")
    path = tmp_path / VIEWS[".vec"]("a", A, ['"', ",", *IDS[2:]])
    stored(ingest(path))
    path.write_text("".join(path.read_text().splitlines(True)[:-1]))
    ingest(path).refused("first line says 40")


def test_a_table_past_the_column_limit_is_not_parsed(ingest, tmp_path, monkeypatch):
    (tmp_path / "wide.csv").write_text((",".join(["1"] * (2**20 + 1)) + "\n") * 2)
    monkeypatch.setattr("csv.reader", None)
    ingest("wide.csv").refused("1,048,577 columns", "limit")


def test_a_workbook_gives_ids_labels_and_links(sspch):
    book = openpyxl.Workbook()
    items, links = book.active, book.create_sheet("Links")
    for row in (["id", "label"], [7, "cat"], [8, None], [9, "dog"]):
        items.append(row)
    for row in (["a", "b"], ["007", 1], ["009", 0]):
        links.append(row)
    items.merge_cells("B2:B3")
    for (cell,) in items["A2:A4"]:
        cell.number_format = "000"
    book.save("all.xlsx"), np.save("a.npy", A[:3]), np.save("b.npy", B[:2])
    command = ("ingest", "out", "--view", "a=a.npy", "--view", "b=b.npy", "--ids", "a=all.xlsx:Sheet!id")
    command += ("--pairs", "all.xlsx:Links", "--labels", "all.xlsx")
    sspch(*command).succeeded()
    _, labels, ids = Dataset.open("out").read()
    assert ids.tolist() == [["009", "0"], ["007", "1"], ["008", ""]] and labels.argmax(axis=1).tolist() == [1, 0, 0]
    items["B4"] = "=B2"
    book.save("all.xlsx")
    sspch(*command, "--overwrite").refused("B4", "formula")


def test_a_format_is_added_with_one_file(ingest, tmp_path, monkeypatch):
    (tmp_path / "doubles.py").write_text(
        "from sspch_dist.readers.arrays.flat import FlatFile\n"
        "from sspch_dist.readers.arrays.array_table import ArrayTable\n"
        "SUFFIXES = ('.doubles',)\n"
        "def open_table(path, request, options):\n"
        "    return ArrayTable(FlatFile(path, path, (40, 6), 'f8'), path, options)\n"
    )
    monkeypatch.setattr(formats, "__path__", [*formats.__path__, str(tmp_path)])
    monkeypatch.setattr(formats, "by_suffix", formats.by_suffix.__wrapped__)
    A.tofile("a.doubles")
    stored(ingest("a.doubles"))
