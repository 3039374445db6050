"""NumPy's .npy, read in place."""

from __future__ import annotations

from sspch_dist.errors import SspchError
from sspch_dist.readers.arrays import flat
from sspch_dist.readers.arrays.array_table import ArrayTable
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import NoRows, Request, Table

SUFFIXES = (".npy",)
IN_PLACE = True


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    if request.selector is not None:
        raise SspchError(f"{path} holds one array, with no name. Leave out ':{request.selector}'.")
    array = flat.open_npy(path, path)
    if array.shape[:1] == (0,):  # a worker that got no items saves one of no width at all
        raise NoRows(f"{path} has no rows. Check that it was saved whole.")
    return ArrayTable(array, path, options)
