"""Shards, keys and links that would pair the wrong rows, and files that would be left out, without a word."""

import json
import os
import re
from pathlib import Path

import h5py
import ml_dtypes
import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
import scipy.sparse as sp
from helpers import complete, set_constants, to_zarr
from lakes import table_of, write_table

from sspch_dist import Dataset, SspchError, open_view

(A, B), Y = complete(120)
ORDER = np.random.default_rng(0).permutation(120)


@pytest.fixture
def ingest(sspch):
    np.save("a.npy", A), np.save("b.npy", B)

    def run(a, b="b.npy", *more):
        outcome = sspch("ingest", "out", "--view", f"a={a}", "--view", f"b={b}", "--overwrite", "--json", *more)
        if not outcome.code:
            outcome.views, outcome.labels, outcome.ids = Dataset.open("out").read()
        return outcome

    return run


def has_the_pairs(outcome):
    outcome.succeeded()
    return np.array_equal(*(x[np.argsort(x[:, 0])] for x in (np.hstack(outcome.views), np.hstack([A, B]))))


def shards(folder, x, lost=(), first=0, count=12):
    os.mkdir(folder)
    for number, part in enumerate(np.split(x, count)):
        if number not in lost:
            np.save(f"{folder}/{folder}_{first + number}.npy", part)
    return folder


@pytest.mark.parametrize(("lost_a", "lost_b"), [([3], [8]), ([], [0, 11]), ([4, 5], [5])])
@pytest.mark.parametrize("labels", ["shards", "whole"])
def test_numbered_shards_pair_by_number(lost_a, lost_b, labels, ingest):
    numbers = np.arange(120) // 10
    kept = ~np.isin(numbers, list(set(lost_a) & set(lost_b)))
    np.save("y.npy", Y[kept])
    y = shards("y", Y, lost_a) if labels == "shards" else "y.npy"
    outcome = ingest(
        shards("a", A, lost_a), shards("b", B, lost_b), "--labels", y, *["--allow-missing-shards"] * (not kept.all())
    )
    assert "paired by their numbers" in outcome.err
    for view, x, lost in zip(outcome.views, (A, B), (lost_a, lost_b), strict=True):
        np.testing.assert_array_equal(view, np.where(np.isin(numbers, lost)[:, None], np.nan, x)[kept])
    is_labelled = ~np.isin(numbers, lost_a if labels == "shards" else [])
    assert outcome.labels.tolist() == (np.eye(4, dtype=int)[Y] * is_labelled[:, None])[kept].tolist()


@pytest.mark.parametrize("other", [{"first": 1}, {"count": 6}])
def test_shards_that_count_from_one_or_are_cut_otherwise_pair_by_row(other, ingest):
    outcome = ingest(shards("a", A), shards("b", B, **other))
    assert has_the_pairs(outcome) and not outcome.err


def test_a_shard_that_both_views_lack_is_refused(ingest):
    ingest(shards("a", A, [7]), shards("b", B, [7])).refused("no shard numbered 7", "--allow-missing-shards")
    assert len(ingest("a", "b", "--allow-missing-shards").ids) == 110


@pytest.mark.parametrize(
    ("names", "problem"),
    [
        (["t-0-of-3", "t-1-of-3"], "no shard numbered 2"),
        (["t-0-of-1", "t-0-of-2", "t-1-of-2"], "count twice"),
        (["t_0", "t_1", "t_1 (1)"], "count twice"),
    ],
)
def test_shards_whose_names_show_a_loss_or_a_copy_are_refused(names, problem, ingest):
    os.mkdir("a")
    for name, part in zip(names, np.split(A, len(names)), strict=True):
        np.save(f"a/{name}.npy", part)
    ingest("a").refused(problem)
    with pytest.raises(SspchError, match=problem):
        open_view("a")


@pytest.mark.parametrize("other", ["view", "labels", "ids"])
def test_like_numbered_shards_must_have_equal_rows(other, ingest):
    os.mkdir("uneven")
    for number, part in enumerate(np.split({"view": B, "labels": Y, "ids": ORDER + 1000}[other], [29, 60, 90])):
        np.save(f"uneven/part_{number}.npy", part)
    flags = {"view": ["uneven"], "labels": ["b", "--labels", "uneven"], "ids": ["b", "--ids", "a=uneven"]}[other]
    shards("b", B, count=4)
    ingest(shards("a", A, count=4), *flags).refused("part_0.npy 29", "out of step")


def test_labels_that_lack_other_shards_than_the_views_go_by_number(ingest):
    outcome = ingest(
        shards("a", A, [3]), shards("b", B, [3]), "--labels", shards("y", Y, [8]), "--allow-missing-shards"
    )
    numbers = np.arange(120) // 10
    assert outcome.labels.tolist() == (np.eye(4, dtype=int)[Y] * (numbers != 8)[:, None])[numbers != 3].tolist()


def test_views_that_lack_opposite_ends_are_not_taken_to_count_from_one(ingest):
    ingest(shards("a", A, [0]), shards("b", B, [11])).refused("lacks shard 0", "lacks shard 11")


def test_a_glob_goes_through_linked_folders_and_refuses_a_broken_link(ingest):
    for i, folder in enumerate(("all/east", "elsewhere", "all/west")):
        os.makedirs(folder)
        np.save(f"{folder}/part.npy", A[40 * i : 40 * i + 40])
    os.symlink("../elsewhere", "all/south"), os.symlink("..", "all/east/loop")
    assert has_the_pairs(ingest("all/*/*.npy")) and has_the_pairs(ingest("all/**/*.npy"))
    os.rename("elsewhere", "unmounted")
    ingest("all/*/*.npy").refused("all/south is a link")


def test_an_empty_list_is_an_empty_shard(ingest):
    shards("a", A)
    np.save("a/a_12.npy", np.array([]))
    assert has_the_pairs(ingest("a"))


def test_tables_that_number_their_own_rows_are_not_joined_on_that(ingest):
    pd.DataFrame({"id": range(120), "v": A.tolist()}).to_parquet("a.parquet")
    pd.DataFrame({"id": range(100), "v": B[ORDER[:100]].tolist()}).to_parquet("b.parquet")
    ingest("a.parquet", "b.parquet").refused("only count the rows", "--pairs", "--paired 0")
    assert ingest("a.parquet", "b.parquet", "--paired", 0).json["pairs"] == 0
    assert ingest("a.parquet", "b.parquet", "--id-column", "id").json["pairs"] == 100
    pd.DataFrame({"id": range(120), "v": B[ORDER].tolist()}).to_parquet("b.parquet")
    ingest("a.parquet", "b.parquet").refused("only count the rows")
    pd.DataFrame({"id": range(120), "v": B.tolist()}).to_parquet("b.parquet")
    assert has_the_pairs(ingest("a.parquet", "b.parquet"))


def test_only_the_files_of_a_hugging_face_manifest_are_read(ingest):
    os.mkdir("saved")
    for name, rows in (("data-1", slice(60, None)), ("data-0", slice(60)), ("cache-ab12", ORDER)):
        write_table(table_of([A[rows], B[rows]]), Path(f"saved/{name}.arrow"), 50)
    Path("saved/state.json").write_text(json.dumps({"_data_files": [{"filename": f"data-{i}.arrow"} for i in (0, 1)]}))
    outcome = ingest("saved:image", "saved:text")
    assert has_the_pairs(outcome) and "1 file(s) that its state.json does not list" in outcome.err
    os.remove("saved/data-1.arrow")
    ingest("saved:image", "saved:text").refused("data-1.arrow, which is missing")


@pytest.mark.parametrize("n_at_top", [0, 10])
def test_subfolders_are_counted_and_the_pattern_reads_them(n_at_top, ingest):
    for i, row in enumerate(A):
        folder = Path("vectors") if i < n_at_top else Path("vectors", f"kind{i % 2}")
        folder.mkdir(parents=True, exist_ok=True)
        np.save(folder / f"p{i}.npy", row)
    pd.DataFrame({"file_name": [f"p{i}.JPG" for i in ORDER], "v": B[ORDER].tolist()}).to_parquet("b.parquet")
    (pattern,) = re.findall(r"'([^']*\*\*[^']*)'", ingest("vectors", "b.parquet").err)
    assert has_the_pairs(ingest(pattern, "b.parquet"))


def test_files_beside_the_shards_are_counted_and_not_read(ingest):
    shards("a", A)
    for name in ("README.md", "meta.jsonl", "a.log"):
        Path("a", name).write_text("{}")
    outcome = ingest("a")
    assert has_the_pairs(outcome) and "2 other file(s)" in outcome.err and has_the_pairs(ingest("a/*"))
    Path("a/a_12.npy.part").write_text("")
    ingest("a").refused("unfinished copy")


def test_a_shared_column_of_numbers_is_a_key(ingest):
    pd.DataFrame({"pmid": 977 * np.arange(120), "v": A.tolist()}).to_parquet("a.parquet")
    pd.DataFrame({"pmid": 977 * ORDER, "v": B[ORDER].tolist()}).to_parquet("b.parquet")
    assert has_the_pairs(ingest("a.parquet", "b.parquet"))
    np.save("links.npy", np.c_[ORDER, np.arange(120)])
    assert has_the_pairs(ingest("a.parquet", "b.parquet", "--pairs", "links.npy"))


def test_of_several_arrays_of_names_the_shared_one_is_the_key(ingest):
    paths = np.array([f"photos/{i}.jpg" for i in range(120)])
    np.savez("a.npz", x=A, image_ids=np.arange(120), paths=paths), np.savez("b.npz", x=B[ORDER], paths=paths[ORDER])
    assert has_the_pairs(ingest("a.npz:x", "b.npz:x"))


@pytest.mark.parametrize("first", [0, 1])
def test_links_count_from_zero_or_from_one(first, ingest):
    np.save("b.npy", B[ORDER])
    pd.DataFrame({"a": ORDER + first, "b": np.arange(120) + first}).to_csv("links.csv", index=False)
    outcome = ingest("a.npy", "b.npy", "--pairs", "links.csv")
    assert has_the_pairs(outcome) and ("counting from 1" in outcome.err) == bool(first)


def test_links_and_labels_may_spell_the_ids_otherwise(ingest):
    Path("a.ids.txt").write_text("\n".join(f"{i:04}.png" for i in range(120)))
    pd.DataFrame({"a": ORDER * 1.0, "b": ORDER}).to_csv("links.csv", index=False)
    pd.DataFrame({"id": ORDER, "label": Y[ORDER]}).to_csv("y.csv", index=False)
    outcome = ingest("a.npy", "b.npy", "--pairs", "links.csv", "--labels", "y.csv")
    assert has_the_pairs(outcome) and outcome.labels.argmax(axis=1).tolist() == Y.tolist()


def test_ids_that_one_input_keeps_apart_stay_apart(ingest):
    Path("a.ids.txt").write_text("\n".join(["train/1.jpg", "7", "007", *(f"p{i}" for i in range(117))]))
    Path("b.ids.txt").write_text("\n".join(["val/1.jpg", "07", "x", *(f"p{i}" for i in range(117))]))
    assert ingest("a.npy").json["pairs"] == 117


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_ids_that_have_lost_digits_are_refused(suffix, ingest):
    table = pd.DataFrame({"id": 1.4e18 + 1e6 * np.arange(120), "v": A.tolist()})
    getattr(table, f"to_{suffix}")(f"a.{suffix}", index=False)
    ingest(f"a.{suffix}").refused("lost digits")


@pytest.mark.parametrize("views", [("a.npy", "five.npy"), ("five.npy", "a.npy")])
def test_the_remedy_for_five_captions_to_a_photo_works(views, ingest):
    np.save("five.npy", np.repeat(A, 5, axis=0))
    exec(re.search(r"made by: (.*?\]\))", ingest(*views).err)[1], {"numpy": np})
    outcome = ingest(*views, "--pairs", "links.npy")
    assert outcome.json["pairs"] == 600 and (outcome.views[0] == outcome.views[1]).all()


@pytest.mark.parametrize("shape", [(120, 1, 12), (120, 12, 1, 1), (1, 120, 12)])
def test_axes_of_length_one_are_dropped(shape, ingest):
    x = A.reshape(shape)
    np.save("c.npy", x), np.save("f.npy", np.asfortranarray(x)), to_zarr("a.zarr", x, 50)
    with h5py.File("a.h5", "w") as file:
        file["x"] = x
    for source in ("c.npy", "f.npy", *(("a.zarr", "a.h5") if shape[0] > 1 else ())):
        assert has_the_pairs(ingest(source)), source
    assert (Dataset([x, B]).read()[0][0] == A).all()
    np.save("c.npy", A.reshape(120, 3, 4))
    ingest("c.npy").refused("x.mean(axis=1)")


@pytest.mark.parametrize("dtype", [np.float16, ml_dtypes.bfloat16, np.int8])
def test_safetensors(dtype, ingest):
    safetensors.numpy.save_file({"vectors": A.astype(dtype), "scale": np.array(1.0)}, "a.safetensors")
    assert (ingest("a.safetensors").views[0] == A.astype(dtype).astype("f4")).all()
    Path("a.safetensors").write_bytes(Path("a.safetensors").read_bytes()[:-9])
    ingest("a.safetensors").refused("damaged")


@pytest.mark.parametrize(("name", "selector"), [("{}", ""), ("{}", ":*"), ("train/{}/features", ":*/features")])
def test_hdf5_with_an_array_for_each_item(name, selector, ingest):
    with h5py.File("a.h5", "w") as file:
        for i in ORDER:
            file[name.format(f"video{i}")] = A[i]
    Path("b.ids.txt").write_text("\n".join(f"video{i}" for i in range(120)))
    assert has_the_pairs(ingest(f"a.h5{selector}"))
    with h5py.File("a.h5", "a") as file:
        file[name.format("long")] = A[:3]
    ingest(f"a.h5{selector or ':*'}").refused("long", "(3, 12)")


def test_cell_ranger(ingest):
    counts = np.random.default_rng(0).poisson(1, (120, 7))
    by_gene, cells = sp.csc_array(counts.T), [f"CELL{i:03}-1" for i in range(120)]
    with h5py.File("cells.h5", "w") as file:
        for part in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{part}"] = getattr(by_gene, part)
        file["matrix/barcodes"], file["matrix/features/id"] = np.array(cells, "S"), np.array(list("abcdefg"), "S")
        file["matrix/features/feature_type"] = np.array(["Gene Expression"] * 5 + ["Antibody Capture"] * 2, "S")
    outcome = ingest("cells.h5")
    assert (outcome.views[0] == counts).all() and outcome.ids.tolist() == cells
    outcome = ingest("cells.h5:Gene Expression", "cells.h5:Antibody Capture")
    assert (np.hstack(outcome.views) == counts).all() and outcome.json["views"][0]["sparse"]


def test_json_lines_may_nest_and_change_their_types(ingest, monkeypatch):
    set_constants(monkeypatch, BATCH_CHARACTERS=2000)
    x = np.where(np.arange(120)[:, None] < 60, A.round(), A)
    records = [
        {"id": i if i < 90 else f"p{i}", "answer": {"data": [{"embedding": [v if v % 1 else int(v) for v in row]}]}}
        | ({"label": "late"} if i > 100 else {})
        for i, row in enumerate(x.tolist())
    ]
    Path("a.jsonl").write_text("\r\n\r\n".join(map(json.dumps, records)), "utf-16")
    outcome = ingest("a.jsonl", "b.npy", "--labels", "a.jsonl:label")
    assert (outcome.views[0] == x).all() and outcome.ids[[0, 90]].tolist() == ["0", "p90"]
    assert outcome.json["labelled"] == 19
    Path("a.jsonl").write_text("\n".join(map(json.dumps, records))[:-9])
    ingest("a.jsonl").refused("line 120 is not JSON")


def test_json_vectors_may_have_their_numbers_in_quotes(ingest):
    records = [{"vector": list(map(str, row)), "label": ["007", "8", str(i % 2)]} for i, row in enumerate(A.tolist())]
    Path("a.jsonl").write_text("\n".join(map(json.dumps, records)))
    outcome = ingest("a.jsonl", "b.npy", "--labels", "a.jsonl:label")
    assert (outcome.views[0] == A).all() and "007" in outcome.json["classes"]
    records[3]["vector"] = ["n/a", *A[3, 1:].tolist()]
    Path("a.jsonl").write_text("\n".join(map(json.dumps, records)))
    ingest("a.jsonl").refused("row 3 (counting from 0), column 'vector' is empty")


@pytest.mark.parametrize("name", ["cat", "café"])
def test_the_padding_of_a_fixed_width_export_is_no_part_of_a_label(name, ingest):
    labels = pd.DataFrame({"label": [name, f"{name}\0\0", "dog"] * 40})
    labels.to_json("labels.jsonl", orient="records", lines=True), labels.to_parquet("labels.parquet")
    np.save("a.npy", A)
    for source in ("labels.jsonl", "labels.parquet"):
        assert ingest("a.npy", "b.npy", "--labels", source).json["classes"] == [name, "dog"]
