"""One small corpus in every array format, layout and orientation."""

import os
import pickle

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse as sp
import zarr
from helpers import SMALL_FLAGS, contents_of, corpus, set_constants

from sspch_dist import Codes, Dataset

(IMAGE, TEXT), Y = corpus(120, widths=(7, 5))
ONE_HOT = (Y[:, None] == np.arange(4)).astype(np.uint8)
IDS = np.array([f"{i:03}" for i in range(120)])


def matlab73(path, **arrays):
    """As MATLAB writes it: a text header, reversed axes, cells as references, sparse as CSC."""

    def put(group, name, value):
        if isinstance(value, list):
            references = [
                put(group.file.require_group("#refs#"), f"{name}{i}", item).ref for i, item in enumerate(value)
            ]
            node = group.create_dataset(name, data=np.array(references, h5py.ref_dtype)[:, None])
        elif sp.issparse(value):
            node, csc = group.create_group(name), sp.csc_array(value)
            node.update(data=csc.data, ir=csc.indices.astype("u8"), jc=csc.indptr.astype("u8"))
            node.attrs["MATLAB_sparse"] = value.shape[0]
        else:
            text = isinstance(value, str)
            node = group.create_dataset(
                name, data=np.frombuffer(value.encode("utf-16-le"), "u2")[:, None] if text else value.T
            )
            node.attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def cell(*items):
    cells = np.empty((1, len(items)), object)
    for i, item in enumerate(items):
        cells[0, i] = item
    return cells


def hdf5(path, x):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/x", data=x, chunks=(min(16, len(x)), 2), compression="gzip")
        file["other"] = [1]


def as_list(x, **more):
    return pa.table({"embedding": [None if np.isnan(row[0]) else row for row in x], **more})


def shards(path, x, write=np.save, ending=".npy"):
    os.mkdir(path)
    for number, part in enumerate(np.array_split(x, 12), start=1):
        write(f"{path}/part-{number}{ending}", part)
    open(f"{path}/_SUCCESS", "w").close()


def as_csv(path, x):
    pd.DataFrame(x).add_prefix("f").to_csv(path, index=False)


FORMATS = {
    "x.npy": np.save,
    "fortran.npy": lambda path, x: np.save(path, np.asfortranarray(x)),
    "big-endian.npy": lambda path, x: np.save(path, x.astype(">f8")),
    "x.npz:x": lambda path, x: np.savez_compressed(path, x=x, other=[1]),
    "csr.npz": lambda path, x: sp.save_npz(path, sp.csr_array(x)),
    "coo.npz": lambda path, x: sp.save_npz(path, sp.coo_matrix(x)),
    "v2.zarr": lambda path, x: zarr.create_array(path, data=x, chunks=(50, 3), zarr_format=2),
    "v3.zarr:in/x": lambda path, x: zarr.create_group(path).create_array(
        "in/x", data=x, chunks=(10, 7), shards=(40, 7)
    ),
    "x.h5:group/x": hdf5,
    "v5.mat": lambda path, x: scipy.io.savemat(path, {"x": x}),
    "v5-sparse.mat": lambda path, x: scipy.io.savemat(path, {"x": sp.csc_array(x)}),
    "v5-cell.mat:X{2}": lambda path, x: scipy.io.savemat(path, {"X": cell(np.ones(3), x)}),
    "v5-struct.mat:s.x": lambda path, x: scipy.io.savemat(path, {"s": {"x": x, "n": 1}}),
    "v73.mat": lambda path, x: matlab73(path, x=x),
    "v73-sparse.mat": lambda path, x: matlab73(path, x=sp.csc_array(x)),
    "v73-cell.mat:X{1,2}": lambda path, x: matlab73(path, X=[np.ones((3, 1)), x]),
    "list.parquet": lambda path, x: pq.write_table(as_list(x), path, row_group_size=50),
    "wide.parquet": lambda path, x: pd.DataFrame(x, index=np.arange(len(x)) ** 2).add_prefix("f").to_parquet(path),
    "x.csv": as_csv,
    "pandas.csv": lambda path, x: pd.DataFrame(x).to_csv(path),
    "x.csv.gz": as_csv,
    "x.tsv": lambda path, x: np.savetxt(path, x, delimiter="\t"),
    "x.txt": np.savetxt,
    "shards": shards,
    "csv-shards": lambda path, x: shards(path, x, as_csv, ".csv"),
}


@pytest.fixture
def ingest(sspch):
    np.save("image.npy", IMAGE), np.save("text.npy", TEXT), np.save("y.npy", Y)

    def run(image="image.npy", text="text.npy", labels="y.npy", *more, store="out.zarr"):
        views = ("--view", f"image={image}", "--view", f"text={text}")
        return sspch("ingest", store, *views, *(("--labels", labels) if labels else ()), "--json", "--overwrite", *more)

    return run


def check_store(outcome, labels=ONE_HOT, image=IMAGE):
    summary, (views, stored_labels, ids) = outcome.json, Dataset.open("out.zarr").read()
    np.testing.assert_array_equal(views[0], image)
    np.testing.assert_array_equal(views[1], TEXT)
    np.testing.assert_array_equal(stored_labels, labels)
    assert (
        summary["pairs"] == (~np.isnan(image[:, 0] + TEXT[:, 0])).sum()
        and summary["labelled"] == labels.any(axis=1).sum()
    )
    return ids


@pytest.mark.parametrize("address", FORMATS)
def test_every_format_gives_the_same_corpus(address, ingest):
    FORMATS[address](address.split(":")[0], IMAGE)
    check_store(ingest(address))
    assert not [name for name in os.listdir() if name.startswith(".")]


@pytest.mark.parametrize("address", ["x.npy", "v2.zarr", "x.h5:group/x", "v5.mat", "v73.mat", "csr.npz", "x.tsv"])
def test_features_by_samples_is_settled_by_the_other_inputs(address, ingest):
    FORMATS[address](address.split(":")[0], IMAGE.T)
    check_store(outcome := ingest(address))
    assert "features × samples" in outcome.err


def test_an_orientation_that_nothing_settles_names_the_flag(ingest):
    np.save("a.npy", TEXT.T), np.save("b.npy", TEXT.T)
    ingest("a.npy", "b.npy", None).refused("--transpose")
    assert ingest("a.npy", "b.npy", None, "--transpose", "image", "--transpose", "text").json["rows"] == 120
    np.save("short.npy", TEXT[:100])
    ingest("short.npy", "text.npy", None).refused("different numbers of rows", "100", "120")


def test_a_glob_takes_shards_in_natural_order(ingest):
    shards("parts", IMAGE)
    check_store(ingest("parts/part-*.npy"))
    np.save("parts/part-13.npy", IMAGE[:10, :3])
    ingest("parts").refused("part-13.npy has 3 columns")


NAMES = np.array(["ant", "bee", "cat", "dog", ""])[Y]
LABELS = {
    "from1.npy": lambda path: np.save(path, np.where(Y < 0, -1, Y + 1)),
    "floats.npy": lambda path: np.save(path, np.where(Y < 0, np.nan, Y)[:, None]),
    "names.npy": lambda path: np.save(path, NAMES),
    "one-hot.npy": lambda path: np.save(path, ONE_HOT.astype(bool)),
    "signs.npy": lambda path: np.save(path, 2 * ONE_HOT.T.astype(int) - 1),
    "sparse.npz": lambda path: sp.save_npz(path, sp.csr_array(ONE_HOT)),
    "row.mat": lambda path: scipy.io.savemat(path, {"y": Y}),
    "cellstr.mat": lambda path: scipy.io.savemat(path, {"y": cell(*NAMES)}),
    "cellstr73.mat": lambda path: matlab73(path, y=[name or "-1" for name in NAMES.tolist()]),
    "names.csv": lambda path: pd.DataFrame({"label": NAMES}).to_csv(path, index=False),
    "odd-header.csv": lambda path: pd.DataFrame({"Animal": NAMES}).to_csv(path, index=False),
    "gaps.csv": lambda path: pd.DataFrame({"y": np.where(Y < 0, np.nan, Y)}).to_csv(path),
    "one-hot.csv": lambda path: pd.DataFrame(ONE_HOT[:, ::-1], columns=list("dcba")).to_csv(path, index=False),
    "lines.txt": lambda path: np.savetxt(path, NAMES, "%s"),
    "savetxt.txt": lambda path: np.savetxt(path, Y),
    "lists.parquet": lambda path: pq.write_table(
        pa.table({"tags": [[name] if name else None for name in NAMES.tolist()]}), path
    ),
}


@pytest.mark.parametrize("name", LABELS)
def test_every_form_of_labels_gives_the_same_matrix(name, ingest):
    LABELS[name](name)
    check_store(ingest(labels=name))


def test_the_papers_layout(ingest):
    np.save("first.npy", np.ones((70, 7))), np.save("second.npy", np.ones((80, 5)))
    summary = ingest("first.npy", "second.npy", "y.npy", "--paired", 30).json
    views = Dataset.open("out.zarr").read()[0]
    assert summary["pairs"] == 30 and np.isnan(views[0][70:]).all() and np.isnan(views[1][:40]).all()
    ingest("first.npy", "second.npy", "y.npy", "--paired", 31).refused("--paired 31")


def write_shuffled(seed):
    rng = np.random.default_rng(seed)
    image, text, known = (
        rng.permutation(np.flatnonzero(mask)) for mask in (~np.isnan(IMAGE[:, 0]), ~np.isnan(TEXT[:, 0]), Y >= 0)
    )
    (
        np.save("a.npy", IMAGE[image]),
        sp.save_npz("a.npz", sp.csr_array(IMAGE[image])),
        np.savetxt("a.txt", IDS[image], "%s"),
    )
    pq.write_table(as_list(TEXT[text], Key=IDS[text]), "b.parquet")
    pd.DataFrame({" KEY ": [*IDS[known], "7", "stray"], "Label": [*NAMES[known], "cat", "cat"]}).to_csv(
        "y.csv", index=False
    )
    return "b.parquet", "y.csv", "--ids", "image=a.txt", "--id-column", "key"


@pytest.mark.parametrize("image", ["a.npy", "a.npz"])
def test_a_join_on_shuffled_ids_gives_one_store(image, ingest, tmp_path, monkeypatch):
    set_constants(monkeypatch, BUCKET_BYTES=1000, RUN_BYTES=3000)
    outcome = ingest(image, *write_shuffled(0))
    assert check_store(outcome).tolist() == IDS.tolist()
    assert outcome.json["classes"] == ["ant", "bee", "cat", "dog"] and outcome.json["unmatched_labels"] == 2
    assert "'7', 'stray'" in outcome.err  # "007" is an item; 7 is not
    ingest(image, *write_shuffled(1), store="again.zarr")
    assert contents_of(tmp_path / "out.zarr") == contents_of(tmp_path / "again.zarr")


def test_a_folder_with_a_vector_per_item_is_joined_by_file_name(ingest):
    text, labels, _, _, *id_column = write_shuffled(0)
    os.mkdir("images")
    for name, row in zip(IDS, IMAGE, strict=True):
        if not np.isnan(row[0]):
            np.save(f"images/{name}.npy", row)
    check_store(ingest("images", text, labels, *id_column))


def test_ids_that_cannot_be_joined_are_refused(ingest, tmp_path):
    arguments = write_shuffled(0)
    ingest("a.npy", arguments[0], "y.npy", *arguments[2:]).refused("no ids to join on")
    ingest("a.npy", *arguments[:2], "--id-column", "key").refused("a.npy has no id column")
    ids = (tmp_path / "a.txt").read_text().split()
    (tmp_path / "a.txt").write_text("\n".join([*ids[:-1], ids[0]]))
    ingest("a.npy", *arguments).refused("duplicate", ids[0])
    (tmp_path / "a.txt").write_text("\n".join(ids[:-1]))
    ingest("a.npy", *arguments).refused(f"{len(ids)} rows", f"{len(ids) - 1} ids")
    assert not (tmp_path / "out.zarr").exists()


def test_train_encode_and_search_read_files_in_place(ingest, sspch):
    text, labels, *more = write_shuffled(0)
    views = ("--view", "image=a.npy", "--view", f"text={text}", "--labels", labels)
    direct = sspch("train", *views, *more, "-o", "model", *SMALL_FLAGS, "--workers", 0, "--json").json
    ingest("a.npy", text, labels, *more)
    assert (
        sspch("train", "out.zarr", "-o", "other", *SMALL_FLAGS, "--workers", 0, "--json").json["model_id"]
        == direct["model_id"]
    )
    for number, source in enumerate(("out.zarr", text)):
        assert (
            sspch("encode", "model", source, "--view", "text", "--id-column", "key", "-o", f"codes{number}").code == 0
        )
    by_id = [
        dict(zip(ids.tolist(), codes.tolist(), strict=True))
        for codes, ids in (Codes.open(f"codes{i}").read() for i in (0, 1))
    ]
    assert by_id[0] == by_id[1]
    np.save("flipped.npy", np.load("a.npy").T)
    found = [sspch("search", "model", "codes0", "--queries", name, "--json").json for name in ("a.npy", "flipped.npy")]
    assert found[0] == found[1] and set(found[0]["results"][0]["ids"]) <= set(IDS)


def test_several_arrays_are_listed_with_their_shapes(ingest):
    np.savez("two.npz", a=IMAGE, b=TEXT)
    scipy.io.savemat("two.mat", {"X": cell(IMAGE, TEXT), "y": Y})
    ingest("two.npz").refused("a (120 × 7)", "b (120 × 5)")
    ingest("two.mat").refused("X{1} (120 × 7)", "X{2} (120 × 5)")
    ingest("two.mat:X{3}").refused("no array 'X{3}'")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def test_no_format_runs_code(ingest, tmp_path):
    import json

    trap = np.full((120, 1), Trap(), object)
    np.save("x.npy", trap), np.savez("x.npz", x=trap)
    for name in ("x.pkl", "renamed.npy"):
        (tmp_path / name).write_bytes(pickle.dumps(Trap()))
    zarr.create_array("x.zarr", data=IMAGE, chunks=IMAGE.shape, zarr_format=2)
    metadata = json.loads((tmp_path / "x.zarr/.zarray").read_text())
    (tmp_path / "x.zarr/.zarray").write_text(json.dumps(metadata | {"compressor": {"id": "pickle"}}))
    (tmp_path / "x.zarr/0.0").write_bytes(pickle.dumps(Trap()))
    for name in ("x.npy", "x.npz", "x.pkl", "renamed.npy", "x.zarr"):
        ingest(name).refused("pickle")
        ingest(labels=name).refused("pickle")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "address", ["x.npy", "x.npz:x", "csr.npz", "x.h5:group/x", "v5.mat", "v73.mat", "list.parquet", "x.csv.gz"]
)
def test_a_cut_off_file_is_named(address, ingest, tmp_path):
    path = tmp_path / address.split(":")[0]
    FORMATS[address](str(path), IMAGE)
    for size in (path.stat().st_size // 2, 0):
        os.truncate(path, size)
        ingest(address).refused(path.name)


def test_input_past_a_limit_is_refused(ingest, monkeypatch):
    sp.save_npz("wide.npz", sp.csr_array((120, 2**25)))
    ingest("wide.npz").refused("33,554,432 columns", "limit")
    np.save("many.npy", np.zeros((120, 10_001), bool))
    ingest(labels="many.npy").refused("10,000 classes")
    scipy.io.savemat("x.mat", {"x": IMAGE})
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 1000}))
    ingest("x.mat").refused("loaded whole", "-v7.3")
