"""NumPy's .npz, and SciPy's sparse matrices in it."""

from __future__ import annotations

import shutil
import zipfile
from functools import partial

from sspch_dist.readers.arrays import flat
from sspch_dist.readers.arrays.array_table import ArrayTable, chosen_table
from sspch_dist.readers.arrays.catalogue import Catalogue, Entry
from sspch_dist.readers.options import ReadOptions, check_loadable
from sspch_dist.readers.table import Request, Table
from sspch_dist.storage.files import npy
from sspch_dist.storage.rows.sources import MemorySource, Source

SUFFIXES = (".npz",)


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    local = options.local_copy(path)

    def extracted(member: str, name: str) -> flat.FlatFile:
        copy = options.scratch()
        with zipfile.ZipFile(local) as archive, archive.open(f"{member}.npy") as packed, open(copy, "wb") as file:
            shutil.copyfileobj(packed, file)
        return flat.open_npy(copy, name)

    entries: Catalogue = {}
    with zipfile.ZipFile(local) as archive:
        size = sum(info.file_size for info in archive.infolist())
        for member in (name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(f"{member}.npy") as packed:
                shape, _, dtype = flat.npy_header(packed, f"{path}:{member}")
            entries[member] = Entry(shape, partial(extracted, member), pickled=dtype.hasobject)
    if not {"format", "shape", "data"} <= set(entries):
        return chosen_table(entries, path, request, options)
    if extracted("format", path).matrix(0, 1).astype(str).item() != "csr":
        return ArrayTable(_loaded_whole(local, path, size), path, options)
    shape = tuple(extracted("shape", path).matrix(0, 2).tolist())
    parts = (extracted(part, path) for part in ("data", "indices", "indptr"))
    return ArrayTable(flat.FlatCsr(path, shape, *parts), path, options)


def _loaded_whole(local: str, path: str, size: int) -> Source:
    check_loadable(path, size, "Save it in CSR form (matrix.tocsr()), which is read in parts.")
    matrix = npy.read_sparse(local)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return MemorySource(matrix, path)
