"""Arrays that lie flat in a file: .npy, CSR triples of them, and our own working copies."""

from __future__ import annotations

import io
import math
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix, Rows
from sspch_dist.errors import SspchError
from sspch_dist.storage.files import filesystem, locations
from sspch_dist.storage.rows.sources import Source

LONGEST_HEADER = 2**17


class FlatFile(Source):
    """Each read maps or fetches only its own range, so memory does not grow as the file is walked."""

    def __init__(
        self, path: str, name: str, shape: tuple[int, ...], dtype: DTypeLike, offset: int = 0, fortran: bool = False
    ) -> None:
        self.paths, self.name, self.shape, self.dtype = (path,), name, shape, np.dtype(dtype)
        self._offset, self._fortran = offset, fortran and len(shape) > 1

    def matrix(self, start: int, stop: int) -> np.ndarray:
        if not self._fortran:
            return self._cells(start * self.width, (stop - start) * self.width).reshape(stop - start, *self.shape[1:])
        if locations.is_remote(self.paths[0]):
            return np.column_stack([self._cells(j * self.shape[0] + start, stop - start) for j in range(self.width)])
        columns = np.empty((self.width, stop - start), self.dtype)
        with open(self.paths[0], "rb", buffering=0) as file:
            for j, column in enumerate(columns):
                file.seek(self._offset + (j * self.shape[0] + start) * self.dtype.itemsize)
                self._check_length(file.readinto(column.view(np.uint8)), column.nbytes)
        return np.ascontiguousarray(columns.T)

    def _cells(self, first: int, count: int) -> np.ndarray:
        begin = self._offset + first * self.dtype.itemsize
        if locations.is_remote(self.paths[0]) and count:
            cells = np.frombuffer(
                filesystem.read(self.paths[0], begin, begin + count * self.dtype.itemsize), self.dtype
            )
        else:
            cells = np.fromfile(self.paths[0], self.dtype, count, offset=begin) if count else np.empty(0, self.dtype)
        self._check_length(len(cells), count)
        return cells

    def _check_length(self, got: int | None, wanted: int) -> None:
        if got != wanted:
            raise SspchError(f"{self.name} got shorter while it was being read. Run again once nothing writes to it.")

    def transposed(self) -> FlatFile:
        return FlatFile(self.paths[0], self.name, self.shape[::-1], self.dtype, self._offset, not self._fortran)


def npy_header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, fortran, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
            file
        )
    except Exception:  # the header is parsed as Python source, which fails in many ways
        raise SspchError(
            f"{name} is not a .npy array: it is damaged, or a pickle (which is never loaded). Save it with numpy.save."
        ) from None
    return shape, fortran, dtype


def open_npy(path: str, name: str) -> FlatFile:
    with io.BytesIO(filesystem.read(path, 0, LONGEST_HEADER)) as file:
        (shape, fortran, dtype), offset = npy_header(file, name), file.tell()
    if dtype.hasobject:
        raise SspchError(
            f"{name} holds pickled Python objects, which can run code and are never loaded. "
            "Save it as plain numbers or strings: array.astype(float), or array.astype(str)."
        )
    if filesystem.size(path) < offset + math.prod(shape) * dtype.itemsize:
        raise SspchError(f"{name} is cut off: it is too short for its shape {shape}. Copy or save it again.")
    return FlatFile(path, name, shape, dtype, offset, fortran)


class FlatCsr(Source):
    sparse = True

    def __init__(
        self,
        name: str,
        shape: tuple[int, ...],
        data: Source,
        indices: Source,
        indptr: Source,
        present: Source | None = None,
    ) -> None:
        if indptr.shape != (shape[0] + 1,):
            raise SspchError(f"{name} is not a valid sparse matrix: its parts do not fit its shape. Save it again.")
        self._present = present
        self.name, self.shape, self.dtype, self._parts = name, shape, data.dtype, (data, indices, indptr)
        self.density = data.shape[0] / max(1, math.prod(shape))
        self.paths = (*data.paths, *indices.paths, *indptr.paths)

    def matrix(self, start: int, stop: int) -> Matrix:
        data, indices, indptr = self._parts
        ends = indptr.matrix(start, stop + 1)
        cells = int(ends[0]), int(ends[-1])
        try:
            rows = sp.csr_array(
                (data.matrix(*cells), indices.matrix(*cells), ends - ends[0]), (stop - start, self.width)
            )
            rows.check_format(full_check=True)
        except ValueError as error:
            raise SspchError(f"{self.name} is not a valid sparse matrix ({error}). Save it again.") from None
        return rows

    def rows(self, start: int, stop: int) -> Rows:
        rows = super().rows(start, stop)
        if self._present is None:
            return rows
        return Rows.masked(rows.values, rows.present & self._present.matrix(start, stop))
