"""The vector files of nearest-neighbour benchmarks, in which each row begins with its length."""

from __future__ import annotations

import numpy as np

from sspch_dist.errors import SspchError
from sspch_dist.readers.arrays.array_table import ArrayTable
from sspch_dist.readers.arrays.flat import FlatFile
from sspch_dist.readers.formats import suffix_of
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import NoRows, Request, Table, check_width
from sspch_dist.storage.files.pinned import PinnedFile
from sspch_dist.storage.rows.sources import Source

CELLS: dict[str, np.dtype] = {".fvecs": np.dtype("<f4"), ".ivecs": np.dtype("<i4"), ".bvecs": np.dtype("u1")}
SUFFIXES = tuple(CELLS)
IN_PLACE = True
LENGTH = np.dtype("<i4")


class _Vectors(Source):
    def __init__(self, pin: PinnedFile, width: int, dtype: np.dtype) -> None:
        row = np.dtype([("length", LENGTH), ("cells", dtype, (width,))])
        self._rows = FlatFile(pin, pin.path, (pin.size // row.itemsize,), row)
        self._stand_for(self._rows)
        self.shape, self.dtype = (self._rows.shape[0], width), dtype

    def matrix(self, start: int, stop: int) -> np.ndarray:
        rows = self._rows.matrix(start, stop)
        if (rows["length"] != self.width).any():
            raise SspchError(f"{self.name} is damaged: not every row has {self.width:,} values. Save it again.")
        return np.ascontiguousarray(rows["cells"])


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    if request.selector is not None:
        raise SspchError(f"{path} holds one array, with no name. Leave out ':{request.selector}'.")
    pin, dtype = PinnedFile.of(options.in_place(path)), CELLS[suffix_of(path)]
    if not pin.size:
        raise NoRows(f"{path} has no rows. Check that it was saved whole.")
    width = int.from_bytes(pin.read(0, LENGTH.itemsize), "little", signed=True)
    if width < 1 or pin.size % (LENGTH.itemsize + width * dtype.itemsize):
        raise SspchError(f"{path} is cut off, or is not a {suffix_of(path)} file. Copy it again, and unpack it.")
    check_width(path, width)
    return ArrayTable(_Vectors(pin, width, dtype), path, options)
