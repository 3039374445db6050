"""Peak memory of `sspch ingest` at ten times the rows, for each streamed format; and a join of ten million ids."""

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet as pq
import scipy.sparse as sp
import zarr
from harness import MIB, run_parts, sspch

COLUMNS = 100


def write_hdf5(path, x, matlab=False):
    with h5py.File(path, "w") as file:
        file["x"] = x.T if matlab else x
        file["x"].attrs.update({"MATLAB_class": "single"} if matlab else {})


def write_shards(path, x):
    path.mkdir(exist_ok=True)
    for i, part in enumerate(np.array_split(x, 12)):
        np.save(path / f"part-{i}.npy", part)


def write_anndata(path, x):
    counts = sp.csr_array(x * (x > 0.8))
    with h5py.File(path, "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": counts.shape})
        group.update(data=counts.data, indices=counts.indices, indptr=counts.indptr)


def write_cells(path, x):
    with open(path, "w") as file:
        file.writelines(f'"{row[:10].tolist()}"\n' for row in x)


def wide(x):
    return pa.table({f"f{j}": column for j, column in enumerate(x.T)})


def listed(x, **more):
    return pa.table({"x": pa.FixedSizeListArray.from_arrays(x.ravel(), x.shape[1]), **more})


WRITERS = {
    "x.npy": np.save,
    "x.npz": np.savez,
    "sparse.npz": lambda path, x: sp.save_npz(path, sp.csr_array(x * (x > 0.8)), compressed=False),
    "x.zarr": lambda path, x: zarr.create_array(path, data=x, chunks=(10_000, COLUMNS), overwrite=True),
    "x.h5": write_hdf5,
    "v73.mat": lambda path, x: write_hdf5(path, x, matlab=True),
    "list.parquet": lambda path, x: pq.write_table(listed(x), path),
    "wide.parquet": lambda path, x: pq.write_table(wide(x), path),
    "x.csv": lambda path, x: pyarrow.csv.write_csv(wide(x), path),
    "shards": write_shards,
    "x.h5ad": write_anndata,
    "x.feather": lambda path, x: pyarrow.feather.write_feather(listed(x), path),
    "cells.csv": write_cells,
}


def ingest(folder, first, second, *more):
    return sspch("ingest", folder / "out.zarr", "--view", f"a={first}", "--view", f"b={second}", "--overwrite", *more)


def formats(folder, rows):
    x = np.random.default_rng(0).random((rows, COLUMNS), np.float32)
    for name, write in WRITERS.items():
        runs = []
        for n in (rows // 10, rows):
            write(folder / name, x[:n])
            np.save(folder / "other.npy", x[:n, :4])
            runs.append(ingest(folder, folder / name, folder / "other.npy"))
        peaks = " -> ".join(f"{run.driver_peak / MIB:.0f}" for run in runs)
        print(f"{name}: {peaks} MiB for {rows // 10:,} -> {rows:,} rows ({runs[1].seconds:.1f} s)")


def join(folder, _rows):
    rng = np.random.default_rng(0)
    for n, width in ((10**6, 4), (10**6, 400), (10**7, 4)):
        ids = np.strings.add("item-", np.arange(n).astype("U8"))
        for name, part in (("a", ids[: n * 3 // 4]), ("b", ids[n // 4 :])):
            pq.write_table(
                listed(rng.random((len(part), width), np.float32), id=rng.permutation(part)), folder / f"{name}.parquet"
            )
        labelled = rng.permutation(ids)[: n // 10]
        pyarrow.csv.write_csv(
            pa.table({"id": labelled, "label": rng.integers(24, size=len(labelled))}), folder / "labels.csv"
        )
        usage = ingest(folder, folder / "a.parquet", folder / "b.parquet", "--labels", folder / "labels.csv")
        print(f"join of {n:,} shuffled ids, {width} columns a view: {usage}")


if __name__ == "__main__":
    run_parts(__doc__, {"formats": formats, "join": join}, rows=1_000_000)
