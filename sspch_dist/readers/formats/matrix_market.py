"""Matrix Market, alone or as 10x Genomics lays it out: features × cells, beside lists of barcodes and features."""

from __future__ import annotations

import posixpath
import shutil
from functools import partial

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix
from sspch_dist.errors import SspchError
from sspch_dist.readers.arrays.array_table import ArrayTable, chosen_table
from sspch_dist.readers.arrays.catalogue import Entry
from sspch_dist.readers.options import ReadOptions, check_loadable
from sspch_dist.readers.table import Request, Table, check_width
from sspch_dist.readers.text import encodings
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.rows.sources import MemorySource

SUFFIXES = (".mtx",)
MARKERS = ("matrix.mtx.gz", "matrix.mtx")
ENTRY_BYTES = 16  # a value, its row and its column


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    if filesystem.kind(path) != "file":
        path = next(filter(filesystem.exists, (f"{path}/{name}" for name in MARKERS)))
    folder, name = posixpath.split(path)
    prefix = name.removesuffix(".gz").removesuffix("matrix.mtx")

    def beside(*stems: str) -> str | None:
        names = (f"{prefix}{stem}.tsv{packing}" for stem in stems for packing in (".gz", ""))
        return next((f"{folder}/{each}" for each in names if each in options.listing(folder)), None)

    matrix, barcodes, features = _matrix(path, options), beside("barcodes"), beside("features", "genes")
    if barcodes is not None:
        return _of_cells(path, sp.csr_array(matrix.T), barcodes, features, request, options)
    if features is not None:
        raise SspchError(f"{path} has a list of features but no barcodes.tsv beside it. Restore that.")
    if request.selector is not None:
        raise SspchError(f"{path} holds one array, with no name. Leave out ':{request.selector}'.")
    return ArrayTable(MemorySource(sp.csr_array(matrix) if sp.issparse(matrix) else matrix, path), path, options)


def _matrix(path: str, options: ReadOptions) -> Matrix:
    import scipy.io

    local = options.local_copy(path)
    encodings.unpacked_size(path, local)
    copy = options.scratch()  # given an open file, SciPy can abort the process
    with encodings.opened(path, local, "rb") as file, open(copy, "wb") as unpacked:
        shutil.copyfileobj(file, unpacked)
        unpacked.write(b"\n")
    n_rows, n_columns, n_entries = scipy.io.mminfo(copy)[:3]
    check_width(path, min(n_rows, n_columns), sparse=True)
    size = ENTRY_BYTES * (n_entries + max(n_rows, n_columns))
    check_loadable(path, size, "Save it as AnnData in CSR form, which is read in parts.")
    return scipy.io.mmread(copy, spmatrix=False)


def _of_cells(
    path: str, cells: sp.csr_array, barcodes: str, features: str | None, request: Request, options: ReadOptions
) -> Table:
    """In the layout of Cell Ranger's HDF5, so that a type of feature can be chosen in the same way."""
    parts = {name: getattr(cells, name) for name in ("data", "indices", "indptr")}
    parts |= {"shape": np.array(cells.shape[::-1]), "barcodes": _columns(barcodes, cells.shape[0], options)[0]}
    if features is not None:
        columns = _columns(features, cells.shape[1], options)
        parts |= {"features/id": columns[0]} | ({"features/feature_type": columns[2]} if len(columns) > 2 else {})
    entries = {f"matrix/{name}": Entry(part.shape, partial(MemorySource, part)) for name, part in parts.items()}
    table = chosen_table({"matrix": Entry(None)} | entries, path, request, options)
    table.array.in_memory = True
    return table


def _columns(path: str, n_rows: int, options: ReadOptions) -> list[np.ndarray]:
    encodings.unpacked_size(path, options.local_copy(path))
    with encodings.opened(path, options.local_copy(path), "rt", encoding="utf-8-sig") as file:
        rows = [line.rstrip("\n").split("\t") for line in file if line.strip()]
    if len(rows) != n_rows:
        raise SspchError(
            f"{path} has {len(rows):,} lines, but the matrix beside it needs {n_rows:,}. Give one for each."
        )
    return [np.array(column) for column in zip(*rows, strict=False)]
