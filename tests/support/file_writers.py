"""Every way to save a matrix, or labels, together with the names of the rows. Each returns the address to read."""

import json
import os
import warnings

import h5py
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import safetensors.numpy
import scipy.io
import scipy.sparse as sp
import xarray

SPARK = pa.struct(
    [("type", pa.int8()), ("size", pa.int32()), ("indices", pa.list_(pa.int32())), ("values", pa.list_(pa.float64()))]
)
VIEWS, LABELS = {}, {}


def writer(kinds, name, selector=""):
    def register(write):
        def run(stem, *data):
            path = stem + name.partition(" ")[0]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                write(path, *data)
            return path + selector

        kinds[name] = run
        return write

    return register


def frame(x, ids, name=None):
    return pd.DataFrame(x, pd.Index(ids, name=name)).add_prefix("f")


def printed(row):
    return np.array2string(row, max_line_width=20, floatmode="unique")


def with_sidecar(save):
    def write(path, x, ids):
        save(path, x)
        with open(os.path.splitext(path)[0] + ".ids.txt", "w", encoding="utf-8") as file:
            file.writelines(f"{name}\n" for name in ids)

    return write


def text_of(ids):
    return np.array(ids, object if isinstance(ids[0], str) else None)


for _name, _write in {
    ".npy": with_sidecar(np.save),
    ".npz sparse": with_sidecar(lambda path, x: sp.save_npz(path, sp.csr_array(x))),
    ".csv": lambda path, x, ids: frame(x, ids, "id").to_csv(path),
    ".csv numbered": lambda path, x, ids: pd.DataFrame(x, pd.Index(ids, name="image_id")).to_csv(path),
    ".csv european": lambda path, x, ids: frame(x, ids, "ItemID").to_csv(path, sep=";", decimal=",", encoding="cp1252"),
    ".tsv.gz": lambda path, x, ids: frame(x, ids, "filename").to_csv(path, sep="\t"),
    ".txt utf-16": lambda path, x, ids: frame(x, ids, "id").to_csv(path, sep="\t", encoding="utf-16"),
    ".csv id last": lambda path, x, ids: frame(x, range(len(x))).assign(sku=ids).to_csv(path),
    ".csv lists": lambda path, x, ids: pd.DataFrame({"id": ids, "v": x.tolist()}).to_csv(path, index=False),
    ".csv printed": lambda path, x, ids: pd.DataFrame({"key": ids, "v": list(map(printed, x))}).to_csv(path),
    ".xlsx": lambda path, x, ids: frame(x, ids, "id").to_excel(path),
    ".parquet index": lambda path, x, ids: frame(x, ids, "image_id").to_parquet(path),
    ".parquet list": lambda path, x, ids: pq.write_table(pa.table({"file": ids, "v": x.tolist()}), path),
    ".parquet nested": lambda path, x, ids: pq.write_table(pa.table({"id": ids, "v": x[:, None].tolist()}), path),
    ".parquet text": lambda path, x, ids: pq.write_table(
        pa.table({"id": ids, "v": list(map(json.dumps, x.tolist()))}), path
    ),
    ".jsonl": lambda path, x, ids: pl.DataFrame({"id": ids, "v": x}).write_ndjson(path),
    ".safetensors": with_sidecar(lambda path, x: safetensors.numpy.save_file({"x": x}, path)),
    ".feather": lambda path, x, ids: pa.feather.write_feather(
        pa.table({"id": ids, "v": pa.FixedShapeTensorArray.from_numpy_ndarray(x)}), path
    ),
}.items():
    writer(VIEWS, _name)(_write)


@writer(VIEWS, ".npz", ":x")
def _npz(path, x, ids):
    np.savez(path, x=x, ids=ids)


@writer(VIEWS, ".mat", ":x")
def _mat(path, x, ids):
    scipy.io.savemat(path, {"x": x, "names": text_of(ids)})


@writer(VIEWS, ".h5", ":set/x")
def _hdf5(path, x, ids):
    with h5py.File(path, "w") as file:
        file["set/x"], file["set/image_ids"] = x, text_of(ids)


@writer(VIEWS, ".h5 items")
def _hdf5_items(path, x, ids):
    with h5py.File(path, "w") as file:
        for name, row in zip(ids, x, strict=True):
            file[str(name)] = row


@writer(VIEWS, ".zarr xarray")
def _xarray(path, x, ids):
    xarray.Dataset({"x": (("item", "feature"), x)}, {"item": text_of(ids)}).to_zarr(path)


@writer(VIEWS, ".vec")
def _word2vec(path, x, ids):
    with open(path, "w", encoding="utf-8") as file:
        file.write(f"{len(x)} {x.shape[1]}\n")
        file.writelines(f"{name} {' '.join(map(str, row))} \n" for name, row in zip(ids, x, strict=True))


@writer(VIEWS, ".parquet spark")
def _spark(path, x, ids):
    dense = [{"type": 1, "values": row} for row in x.tolist()]
    sparse = [{"type": 0, "size": len(r), "indices": np.flatnonzero(r), "values": r[r != 0]} for r in x]
    mixed = [pair[i % 2] for i, pair in enumerate(zip(dense, sparse, strict=True))]
    table = pa.table({"id": ids, "features": pa.array(mixed, SPARK)})
    os.mkdir(path)
    for number, (start, count) in enumerate([(0, 0), (0, 7), (7, len(x))]):
        pq.write_table(table.slice(start, count), f"{path}/part-{number:05}.snappy.parquet")
    open(f"{path}/_SUCCESS", "w").close()


@writer(VIEWS, "-partitioned")
def _partitioned(path, x, ids):
    frame(x, ids, "id").assign(day=np.arange(len(x)) % 3).to_parquet(path, partition_cols=["day"])


@writer(VIEWS, "-delta")
def _delta(path, x, ids):
    import deltalake

    for values in (x + 1, x):
        deltalake.write_deltalake(path, pa.table({"id": ids, "v": values.tolist()}), mode="overwrite")


@writer(VIEWS, "-shards reordered")
def _csv_shards(path, x, ids):
    os.mkdir(path)
    table = frame(x, ids, "id").reset_index()
    table[:9].to_csv(f"{path}/a.csv", index=False)
    table[:0].to_csv(f"{path}/b.csv", index=False)
    table[9:].iloc[:, ::-1].to_csv(f"{path}/c.csv", index=False)


@writer(VIEWS, "-items")
def _per_item(path, x, ids):
    os.mkdir(path)
    for name, row in zip(ids, x, strict=True):
        np.save(f"{path}/{name}.npy", row[None])


def _hot(lists, classes):
    return [[name in names for name in classes] for names in lists]


for _name, _write in {
    ".csv": lambda path, y, ids, _: pd.DataFrame({"id": ids, "label": map(";".join, y)}).to_csv(path, index=False),
    ".csv lists": lambda path, y, ids, _: pd.DataFrame({"image_id": ids, "animal": y}).to_csv(path, index=False),
    ".csv printed": lambda path, y, ids, _: pd.DataFrame({"id": ids, "tags": map(np.array, y)}).to_csv(path),
    ".csv columns": lambda path, y, ids, c: pd.DataFrame(_hot(y, c), pd.Index(ids, name="id"), c).to_csv(path),
    ".parquet": lambda path, y, ids, _: pq.write_table(pa.table({"id": ids, "labels": y}), path),
}.items():
    writer(LABELS, _name)(_write)


@writer(LABELS, ".arrow hugging face")
def _hugging_face(path, y, ids, classes):
    names = classes[::-1]
    features = {"labels": {"_type": "List", "feature": {"_type": "ClassLabel", "names": names}}}
    table = pa.table({"id": ids, "labels": [list(map(names.index, row)) for row in y]})
    table = table.replace_schema_metadata({"huggingface": json.dumps({"info": {"features": features}})})
    with pa.ipc.new_stream(path, table.schema) as stream:
        stream.write_table(table)


@writer(LABELS, ".xlsx")
def _workbook(path, y, ids, _):
    book = openpyxl.Workbook()
    book.active.append(["Checked in May"])
    sheet = book.create_sheet("Data")
    for row in (["Our animals"], [], ["ID", "Category"], *zip(ids, map(" | ".join, y), strict=True)):
        sheet.append(row)
    book.save(path)
