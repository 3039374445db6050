"""The names of rows and columns: what is joined, what is left out, and what is said about it."""

import os
import tarfile
import warnings

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from helpers import SMALL_FLAGS, complete, small
from places import FIXTURES

from sspch_dist import Codes, Dataset, SemiPairedHasher, SspchError, SspchWarning

FOREIGN = FIXTURES / "foreign"
(A, B), Y = complete(90, widths=(6, 6))
ORDER = np.random.default_rng(0).permutation(90)
NAMES = np.array([f"item{i:02}" for i in range(90)])
FLAGS = (*SMALL_FLAGS, "--workers", 0)


def frame(x, prefix="f", **columns):
    return pd.DataFrame(x).add_prefix(prefix).assign(**columns)


@pytest.fixture
def ingest(sspch):
    np.save("a.npy", A), np.save("b.npy", B)

    def run(a, b="b.npy", *more):
        outcome = sspch("ingest", "out", "--view", f"a={a}", "--view", f"b={b}", "--overwrite", "--json", *more)
        if not outcome.code:
            outcome.views, outcome.labels, outcome.ids = Dataset.open("out").read()
        return outcome

    return run


def is_corpus(outcome):
    outcome.succeeded()
    return np.array_equal(outcome.views[0], A) and np.array_equal(outcome.views[1], B)


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        ({"image_id": np.arange(90)}, {"caption_id": ORDER}, "the same numbers in other orders"),
        ({"file": NAMES}, {"file": np.char.add("x", NAMES[ORDER])}, "'item00' and 'xitem00'"),
        ({"file": NAMES}, {"file": np.char.add("other", ORDER.astype(str))}, "--paired 90"),
        ({"sku": NAMES}, {"sku": np.r_[[""], NAMES[ORDER[1:]]]}, "blank or repeat"),
        ({"sku": NAMES}, {"sku": np.r_[NAMES[ORDER[:-1]], NAMES[ORDER[:1]]]}, "blank or repeat"),
    ],
)
def test_names_that_cannot_be_joined_never_fall_back_to_position(first, second, reason, ingest):
    frame(A, **first).to_csv("a.csv", index=False), frame(B, **second).to_parquet("b.parquet")
    ingest("a.csv", "b.parquet").refused(reason)
    assert not os.path.exists("out")
    assert "blank" in reason or is_corpus(ingest("a.csv", "b.parquet", "--paired", 90))


def test_names_that_repeat_in_step_are_no_features(ingest):
    frame(A, image_id=np.arange(90) // 2).to_csv("a.csv", index=False)
    frame(B, image_id=np.arange(90) // 2).to_parquet("b.parquet")
    outcome = ingest("a.csv", "b.parquet")
    assert is_corpus(outcome) and "--pairs" in outcome.err


def test_an_index_left_by_a_split_is_joined_only_when_asked(ingest):
    frame(A).to_parquet("a.parquet"), frame(B).set_axis(ORDER).to_csv("b.csv")
    ingest("a.parquet", "b.csv").refused("--id-column index", "--paired 90")
    outcome = ingest("a.parquet", "b.csv", "--paired", 90)
    assert is_corpus(outcome) and not outcome.json["ids"]
    frame(B).loc[ORDER].to_csv("b.csv")
    outcome = ingest("a.parquet", "b.csv", "--id-column", "index")
    np.testing.assert_array_equal(outcome.views[1], B[outcome.ids.astype(int)])
    np.testing.assert_array_equal(outcome.views[0], A[outcome.ids.astype(int)])


def test_an_index_that_is_only_in_parquets_metadata_names_the_rows(ingest):
    frame(A).set_axis(pd.RangeIndex(100, 190)).to_parquet("a.parquet")
    frame(B).set_axis(np.arange(100, 190)).iloc[ORDER].to_parquet("b.parquet")
    assert is_corpus(ingest("a.parquet", "b.parquet"))


def test_names_that_agree_with_the_positions_leave_the_store_as_without_them(ingest):
    for name, x in (("a", A), ("b", B)):
        pd.DataFrame({"filename": NAMES[::-1], "v": x.tolist()}).to_parquet(f"{name}.parquet")
    assert ingest("a.parquet", "b.parquet").json["fingerprint"] == ingest("a.npy").json["fingerprint"]


def test_the_id_column_that_both_views_have_is_preferred(ingest):
    frame(A, image_id=np.arange(100, 190)).to_csv("a.csv", index=False)
    frame(B[ORDER], caption_id=np.arange(90), image_id=100 + ORDER).to_csv("b.csv", index=False)
    assert is_corpus(ingest("a.csv", "b.csv"))


def test_ids_that_went_through_floats_still_match(ingest):
    frame(A, image_id=np.arange(100.0, 190)).to_csv("a.csv", index=False)
    frame(B[ORDER], image_id=100 + ORDER).to_parquet("b.parquet")
    assert is_corpus(ingest("a.csv", "b.parquet"))


def test_whole_numbers_that_all_differ_are_a_feature_only_when_asked(ingest):
    frame(A, serial=7 * ORDER).to_csv("a.csv", index=False)
    ingest("a.csv").refused("--id-column serial", "a.csv:*")
    assert ingest("a.csv:*").views[0].shape[1] == 7


def test_genes_by_cells_is_joined_on_its_header(ingest):
    pd.DataFrame(A.T, list("abcdef"), NAMES).to_csv("a.csv")
    pd.DataFrame(B[ORDER].T, list("uvwxyy"), NAMES[ORDER]).to_csv("b.tsv", sep="\t", index_label="gene")
    assert "--transpose" in ingest("a.csv", "b.tsv").err
    outcome = ingest("a.csv", "b.tsv", "--transpose", "a", "--transpose", "b")
    assert is_corpus(outcome) and outcome.ids.tolist() == NAMES.tolist()


@pytest.mark.parametrize("header", [range(1, 7), range(400, 412, 2), [0, 1, 2, 3, 4, "extra"]])
def test_a_header_of_numbers_is_no_item(header, ingest):
    pd.DataFrame(A, columns=header).to_csv("a.csv", index=False)
    assert is_corpus(ingest("a.csv"))


def test_an_empty_column_is_noted(ingest):
    frame(A).assign(gap=np.nan).iloc[:, [0, 6, 1, 2, 3, 4, 5]].to_csv("a.csv", index=False, header=False)
    outcome = ingest("a.csv")
    assert is_corpus(outcome) and "column 2 is empty" in outcome.err


@pytest.mark.parametrize(("view", "labels"), [("a.csv", "a.csv:y"), ("a.csv:*", "a.csv:y"), ("bare.csv", "bare.csv:7")])
def test_the_label_column_is_no_feature(view, labels, ingest):
    frame(A, y=Y).to_csv("a.csv", index=False), frame(A, y=Y).to_csv("bare.csv", index=False, header=False)
    outcome = ingest(view, "b.npy", "--labels", labels)
    assert is_corpus(outcome) and outcome.labels.argmax(axis=1).tolist() == Y.tolist()


CELLS = np.arange(24.0).reshape(6, 4)[[3, 1, 5, 0, 4, 2]] * (np.arange(4) != 1)  # in the order of their names


@pytest.mark.slow_after_first
@pytest.mark.parametrize("path", [f"{FOREIGN}/cells.h5ad:", "cells.zarr:", "cells.zarr/"])
def test_anndata(path, ingest):
    with tarfile.open(FOREIGN / "cells.zarr.tar.gz") as archive:
        archive.extractall(filter="data")
    outcome = ingest(path[:-1], f"{path}obsm/protein", "--labels", f"{path}obs/kind", "--label-separator", "none")
    assert outcome.json["views"][0]["sparse"] and outcome.ids.tolist() == [f"cell{i}" for i in range(6)]
    assert outcome.views[0].tolist() == CELLS.tolist() and outcome.views[1].tolist() == CELLS[:, 2:].tolist()
    assert outcome.json["classes"] == ["B", "NK", "T, naive"]
    assert outcome.labels.tolist() == [[1, 0, 0], [0, 0, 1], [0, 1, 0], [1, 0, 0], [0, 1, 0], [0, 0, 0]]
    other = ingest(f"{path}layers/by_column", f"{path}obsm/X_pca", "--labels", f"{path}obs/batch")
    assert other.views[0].tolist() == CELLS.tolist() and other.json["labelled"] == 5


def test_packed_netcdf_is_decoded_and_joined_on_its_coordinate(ingest):
    pd.DataFrame(CELLS, [f"cell{i}" for i in range(6)]).to_csv("b.csv")
    outcome = ingest(FOREIGN / "cells.nc", "b.csv")
    outcome.succeeded()
    np.testing.assert_array_equal(outcome.views[0], np.vstack([CELLS[:5], np.full(4, np.nan)]))


def test_frames_are_joined_on_their_index():
    a, b, y = pd.DataFrame(A, NAMES), pd.DataFrame(B, NAMES), pd.Series(Y, NAMES)
    with pytest.warns(SspchWarning, match="joined on the index"):
        views, labels, _ = Dataset([a[:80], b.iloc[ORDER]], y[::-1]).read()
    items = [*range(80), *ORDER[ORDER >= 80]]
    assert views[1].tolist() == B[items].tolist() and labels.argmax(axis=1).tolist() == Y[items].tolist()
    assert views[0][:80].tolist() == A[:80].tolist() and np.isnan(views[0][80:]).all()
    with pytest.raises(SspchError, match=r"shuffled.*paired=90"):
        Dataset([frame(A), frame(B).set_axis(ORDER)])
    assert Dataset([frame(A), frame(B).set_axis(ORDER)], paired=90).read()[0][1].tolist() == B.tolist()
    with pytest.warns(SspchWarning, match="'image_id' is read as naming the rows"):
        views, _, ids = Dataset([frame(A, image_id=ORDER), B]).read()
    assert views[0].tolist() == A.tolist() and ids.tolist() == list(map(str, ORDER))


@pytest.mark.parametrize("params", [{}, {"features": "linear"}, {"method": "cca", "n_bits": 4}])
def test_fit_warns_of_views_in_different_orders_and_only_then(params):
    (first, second), y = complete(300, noise=4)
    with pytest.warns(SspchWarning, match="different orders"):
        small(**params).fit([first, second[::-1]], y)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*different orders")
        small(**params).fit([first, second], y)


def test_a_model_finds_its_columns_by_name(tmp_path):
    a, b = frame(A), frame(B, "g")
    small().fit(Dataset([a, b], Y).save(tmp_path / "store")).save(tmp_path / "model")
    hasher = SemiPairedHasher.load(tmp_path / "model")
    codes = hasher.encode(A, 0)
    assert (hasher.encode(a.iloc[:, ::-1].rename(columns=str.upper), 0) == codes).all()
    for links in (None, np.tile(np.arange(90)[:, None], 2)):
        turned = Dataset([a.iloc[:, ::-1], b], Y, pairs=links).save(tmp_path / "turned", overwrite=True)
        assert (np.asarray(hasher.encode(turned, 0)) == codes).all()
        np.testing.assert_allclose(hasher.propagate(turned), hasher.propagate([A, B], Y))
    with pytest.raises(SspchError, match="Swap the views"):
        hasher.encode(b, 0)
    with pytest.raises(SspchError, match="Swap the views"):
        hasher.partial_fit([b, a], Y)
    with pytest.raises(SspchError, match="lacks the columns 'f0'"):
        hasher.encode(a.drop(columns="f0").assign(other=1.0), 0)
    with pytest.warns(SspchWarning, match="matched by position"):
        assert (hasher.encode(frame(A, "e"), 0) == codes).all()
    with pytest.raises(SspchError, match="lacks the columns 'f0'"):
        hasher.encode(a.set_axis(list("uvwxyz"), axis=1), 0)
    assert hasher.search(A[:1], codes, 0, k=1)[0].tolist() == [[0]]


@pytest.mark.slow
def test_what_the_commands_write_is_read_back(sspch):
    upcs, names = [f"{36000291452 + i:012}" for i in range(90)], np.array(["=cat", "Smith, J", "1-2", "dog"])[Y]
    frame(A, id=upcs, y=Y).to_csv("a.csv", index=False), frame(B, "g", id=upcs).to_csv("b.csv", index=False)
    pd.DataFrame({"id": upcs, "label": names}).to_csv("y.csv", index=False)
    views = ("--view", "image=a.csv:f*", "--view", "text=b.csv")
    sspch("ingest", "store", *views, "--labels", "y.csv", "--label-separator", "none").succeeded()
    sspch("train", "store", "-o", "model", *FLAGS).succeeded()
    for table in ("p.csv", "p.parquet"):
        sspch("propagate", "model", "store", "-o", table, "--workers", 0).succeeded()
        for labels in (table, f"{table}:label"):
            again = sspch("ingest", "again", *views, "--labels", labels, "--overwrite", "--json").json
            assert again["fingerprint"] == sspch("info", "store", "--json").json["fingerprint"]
    for output in ("codes", "codes.parquet"):
        sspch("encode", "model", "a.csv", "--view", "image", "-o", output).succeeded()
    (codes, ids), table = Codes.open("codes").read(), pq.read_table("codes.parquet").to_pydict()
    assert table == {"id": ids.tolist(), "code": codes.tolist()} and not [n for n in os.listdir() if n[0] == "."]
    np.save("a.npy", A + 1), np.save("b.npy", B)
    update = ("update", "model", "-o", "new", "--workers", 0, "--overwrite")
    assert "'img' and 'txt'" in sspch(*update, "--view", "img=a.npy", "--view", "txt=b.npy").err
    sspch(*update, "--view", "text=b.npy", "--view", "img=a.npy").refused("opposite order")


def test_our_table_of_row_numbers_is_read_back(sspch, ingest):
    np.save("a.npy", np.where(np.arange(90)[:, None] == 4, np.nan, A)), np.save("y.npy", Y)
    sspch("train", "--view", "a=a.npy", "--view", "b=b.npy", "--labels", "y.npy", "-o", "model", *FLAGS).succeeded()
    sspch("predict", "model", "a.npy", "--view", "a", "-o", "p.csv").succeeded()
    labels = ingest("a.npy", "b.npy", "--labels", "p.csv").labels
    assert np.delete(labels, 4, 0).argmax(axis=1).tolist() == pd.read_csv("p.csv")["label"].tolist()


def test_info_describes_data_files(sspch):
    np.save("a.npy", A), np.savez("two.npz", a=A, y=Y), frame(A, sku=NAMES).to_csv("a.csv", index=False)
    assert sspch("info", "a.npy", "--json").json["shape"] == [90, 6]
    assert "array y" in sspch("info", "two.npz").out
    table = sspch("info", "a.csv", "--json").json
    assert (table["rows"], table["row_names"], len(table["features"])) == (90, "sku", 6)
    small().fit([A, B], Y).save("model.npz")
    assert sspch("info", "model.npz", "--json").json["kind"] == "model"
