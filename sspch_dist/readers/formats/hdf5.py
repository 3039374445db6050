"""HDF5, with what is built on it: AnnData, netCDF 4, and MATLAB v7.3 under another suffix."""

from __future__ import annotations

from sspch_dist.readers.arrays.array_table import chosen_table
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Request, Table

SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".h5ad", ".h5mu", ".nc")


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    from sspch_dist.readers.arrays import hdf5

    return chosen_table(hdf5.catalogue(options.local_copy(path), request, options), path, request, options)
