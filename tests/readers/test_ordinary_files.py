"""Files as other programs write them, values that are easily misread, and input past a limit."""

import gzip
import json
import os
import uuid
from pathlib import Path

import dask.dataframe as dd
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import zarr
from helpers import complete, set_constants, small

from sspch_dist import Dataset, SspchError, open_view
from sspch_dist.readers.text import json_records

pytestmark = [pytest.mark.filterwarnings("ignore::sspch_dist.SspchWarning"), pytest.mark.usefixtures("sspch")]
(A, B), Y = complete(60)
ORDER = np.random.default_rng(0).permutation(60)
NAMES = np.char.add("cell", np.arange(100, 160).astype(str))
COUNTS = np.random.default_rng(0).poisson(1, (60, 9)) + np.eye(60, 9, dtype=int)


def read(source, other=None, **more):
    """With the rows in the first view's order."""
    np.save("b.npy", B)
    return Dataset.from_files({"a": source, "b": other or "b.npy"}, keep_order=True, **more).read()


def keyed(ids):
    pd.DataFrame({"id": np.array(ids)[ORDER], "v": list(B[ORDER])}).to_parquet("b.parquet")
    return "b.parquet"


@pytest.mark.parametrize(("suffix", "dtype"), [("fvecs", "<f4"), ("ivecs", "<i4"), ("bvecs", "u1")])
def test_rows_that_begin_with_their_length(suffix, dtype):
    rows = [np.int32(9).tobytes() + row.astype(dtype).tobytes() for row in COUNTS]
    Path(f"x.{suffix}").write_bytes(b"".join(rows))
    assert read(f"x.{suffix}")[0][0].tolist() == COUNTS.tolist()
    for damaged, problem in ((b"".join(rows)[:-1], "cut off"), (b"".join([*rows[1:], rows[0][::-1]]), "damaged")):
        Path(f"x.{suffix}").write_bytes(damaged)
        with pytest.raises(SspchError, match=problem):
            read(f"x.{suffix}")


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
def test_matrix_market(form):
    scipy.io.mmwrite("x.mtx", form(COUNTS))
    assert read("x.mtx")[0][0].tolist() == COUNTS.tolist()


def test_a_10x_folder_has_a_row_for_each_barcode():
    os.mkdir("run")
    with gzip.open("run/matrix.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, sp.coo_array(COUNTS.T))
    Path("run/barcodes.tsv").write_text("\n".join(NAMES))
    kinds = ["Gene Expression"] * 6 + ["Antibody Capture"] * 3
    Path("run/features.tsv").write_text("".join(f"G{j}\tg\t{kind}\n" for j, kind in enumerate(kinds)))
    (a, b), _, ids = read("run", keyed(NAMES))
    assert (a.tolist(), b.tolist(), ids.tolist()) == (COUNTS.tolist(), B.tolist(), NAMES.tolist())
    assert read("run:Antibody Capture")[0][0].tolist() == COUNTS[:, 6:].tolist()
    Path("run/barcodes.tsv").write_text("\n".join(NAMES[1:]))
    with pytest.raises(SspchError, match="59 lines"):
        read("run")


def test_a_modality_is_its_matrix_and_not_its_mask():
    with h5py.File("x.h5mu", "w") as file:
        for root in ("", "mod/rna/"):
            file[f"{root}obs/_index"] = NAMES.astype("S")
        file["mod/rna/X"], file["obsm/rna"] = A, np.ones(60, bool)
    assert [x.tolist() for x in read("x.h5mu:rna", keyed(NAMES))[0]] == [A.tolist(), B.tolist()]


def test_a_json_list_may_be_longer_than_a_line(monkeypatch):
    monkeypatch.setattr(json_records, "LONGEST_LINE", 1000)
    Path("x.json").write_text(json.dumps([{"v": row} for row in A.tolist()]))
    assert read("x.json")[0][0].tolist() == A.tolist()


def test_a_formatted_cell_far_below_the_table_is_not_data():
    book = openpyxl.Workbook()
    for row in [["label"], *Y[:, None].tolist()]:
        book.active.append(row)
    book.active["XFD1048576"].number_format = "0.00"
    book.save("y.xlsx")
    assert read("b.npy", labels="y.xlsx")[1].argmax(axis=1).tolist() == Y.tolist()


@pytest.mark.parametrize("name", ["x.csv.gz", "x.json.gz", "x.mtx.gz"])
def test_a_small_gzip_that_unpacks_hugely_is_refused(name, monkeypatch):
    set_constants(monkeypatch, ANY_RATIO_BELOW=2**20)
    Path(name).write_bytes(gzip.compress(b"0,0\n" * 2**24))
    with pytest.raises(SspchError, match="200 times its size"):
        open_view(name)


def test_a_header_with_too_many_rows_is_refused():
    array = zarr.create_array("x.zarr", shape=(10**11, 4), chunks=(100, 4), dtype="f4", fill_value=np.nan)
    for opened in (lambda: open_view("x.zarr"), lambda: Dataset([array, array])):
        with pytest.raises(SspchError, match="limit is 10,000,000,000 rows"):
            opened()


@pytest.mark.parametrize("name", ["Total", "all items", None])
def test_a_row_of_totals_is_no_item(name):
    table = pd.DataFrame(np.vstack([A, A.sum(axis=0) * (name != "Total")]).round(3)).add_prefix("f")
    (table.set_axis([*NAMES, name]) if name else table).to_csv("x.csv", index=bool(name))
    with pytest.raises(SspchError, match="total of the rest"):
        open_view("x.csv")


@pytest.mark.parametrize(("form", "is_whole"), [("%.18e", True), ("%.5E", False), ("%g", False)])
def test_ids_in_scientific_form_count_only_with_all_their_digits(form, is_whole):
    ids = 10**7 + 1013 * np.arange(1, 61)
    np.save("a.npy", A), np.savetxt("a.ids.txt", ids, form)
    if is_whole:
        assert read("a.npy", keyed(ids))[0][1].tolist() == B.tolist()
    else:
        with pytest.raises(SspchError, match="lost digits"):
            read("a.npy", keyed(ids))


def test_binary_uuids_are_never_text():
    ids = [uuid.UUID(int=k) for k in range(1, 60)] + [uuid.UUID(bytes=b"sixteen letters!")]
    pd.DataFrame({"id": [each.bytes for each in ids], "v": list(A)}).to_parquet("a.parquet")
    assert read("a.parquet", keyed(list(map(str, ids))))[0][1].tolist() == B.tolist()


def test_exported_ids_read_back_and_never_name_another_files_rows(sspch):
    ids = ['"q"', '12" single', "a, b", '"Heroes" (live)', *NAMES[4:]]
    small().fit([A, B]).encode_to(Dataset([A, B], ids=ids), "codes", 0)
    np.save("a.npy", A)
    for output, source in (("out.csv", "out.csv:id"), ("out.npy", "out.ids.txt")):
        sspch("export", "codes", "-o", output).succeeded()
        assert read("a.npy", ids={"a": source})[2].tolist() == ids
    sspch("export", "codes", "-o", "a.faiss").refused("a.ids.txt", "a.npy")
    sspch("export", "codes", "-o", "later.faiss").succeeded()
    np.save("later.npy", A)
    with pytest.raises(SspchError, match=r"later\.faiss"):
        read("later.npy")


def test_lists_of_class_numbers_that_have_one_length_are_no_matrix():
    assert Dataset([A, B], [[k % 3, 3 + k % 2] for k in range(60)]).classes == tuple("01234")
    assert Dataset([A, B], [[k % 2, 1, 0] for k in range(60)]).classes == tuple("012")


def test_a_missing_label_that_became_text_is_no_class():
    with pytest.raises(SspchError, match="as None"):
        Dataset([A, B], ["cat", "dog", "nan"] * 20)
    assert Dataset([A, B], ["cat", "dog", ["nan"]] * 20).classes == ("cat", "dog", "nan")


@pytest.mark.parametrize("zones", [(None, None), ("UTC", "Asia/Tokyo")])
def test_moments_are_joined_in_any_unit_and_zone(zones):
    moments = pd.date_range("2024-01-01", periods=60, freq="h", tz=zones[0]).as_unit("ns")
    second = (moments.tz_convert(zones[1]) if zones[1] else moments).as_unit("s")
    assert Dataset([pd.DataFrame(A, moments), pd.DataFrame(B, second).iloc[ORDER]]).read()[0][1].tolist() == B.tolist()


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_frame_whose_order_can_change_is_computed_once(on_cluster, request):
    if on_cluster:
        request.getfixturevalue("client")
    whole = pd.DataFrame(np.hstack([A, B])).add_prefix("f").assign(label=Y)
    frame = dd.from_pandas(whole, npartitions=4).map_partitions(lambda part: part.sample(frac=1, ignore_index=True))
    data = Dataset([frame[list(whole)[:12]], frame[list(whole)[12:-1]]], frame["label"])
    (a, b), labels, _ = data.read()
    assert sorted(np.c_[a, b, labels.argmax(axis=1)].tolist()) == sorted(whole.to_numpy().tolist())
    assert data.read()[0][0].tolist() == a.tolist()
