"""Arrays that lie flat in a file: .npy, CSR triples of them, and our own working copies."""

from __future__ import annotations

import copy
import io
import math
from collections.abc import Sequence
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix
from sspch_dist.errors import SspchError
from sspch_dist.storage.files import npy
from sspch_dist.storage.files.pinned import PinnedFile
from sspch_dist.storage.rows.sources import Source

PREFIX_BYTES, USUAL_HEADER, LONGEST_HEADER = 12, 2**10, 2**17


class FlatFile(Source):
    """Each read fetches only its own range, so memory does not grow as the file is walked."""

    def __init__(
        self,
        file: str | PinnedFile,
        name: str,
        shape: tuple[int, ...],
        dtype: DTypeLike,
        offset: int = 0,
        fortran: bool = False,
    ) -> None:
        self._file = PinnedFile.of(file) if isinstance(file, str) else file
        self.paths, self.pins, self.name, self.shape, self.dtype = (
            (self._file.path,),
            (self._file,),
            name,
            shape,
            np.dtype(dtype),
        )
        self._offset, self._fortran = offset, fortran and len(shape) > 1

    def matrix(self, start: int, stop: int) -> np.ndarray:
        size = math.prod(self.shape[1:])
        if not self._fortran:
            return self._cells([start * size], (stop - start) * size).reshape(stop - start, *self.shape[1:])
        columns = self._cells(range(start, start + size * self.shape[0], self.shape[0] or 1), stop - start)
        return np.ascontiguousarray(columns.reshape(*self.shape[:0:-1], stop - start).T)

    def _cells(self, firsts: Sequence[int], count: int) -> np.ndarray:
        starts = [self._offset + first * self.dtype.itemsize for first in firsts]
        raw = self._file.read_ranges([(start, start + count * self.dtype.itemsize) for start in starts])
        return np.frombuffer(raw, self.dtype) if len(raw) else np.zeros(len(starts) * count, self.dtype)

    def reshaped(self, shape: tuple[int, ...]) -> FlatFile:
        """Less some axes of length one, which leaves every cell where it is."""
        other = copy.copy(self)
        other.shape = shape
        return other

    def transposed(self) -> FlatFile:
        return FlatFile(self._file, self.name, self.shape[::-1], self.dtype, self._offset, not self._fortran)


def npy_header(file: IO[bytes], name: str) -> npy.ArrayHeader:
    try:
        return npy.read_header(file)
    except Exception:  # the header is parsed as Python source, which fails in many ways
        raise SspchError(
            f"{name} is not a .npy array: it is damaged, or a pickle (which is never loaded). Save it with numpy.save."
        ) from None


def open_npy(path: str, name: str) -> FlatFile:
    pin, head = PinnedFile.with_end(path, USUAL_HEADER)
    if b"\n" not in bytes(head[PREFIX_BYTES:]):  # which ends the header
        head = pin.read(0, min(LONGEST_HEADER, pin.size))
    with io.BytesIO(head) as file:
        (shape, fortran, dtype), offset = npy_header(file, name), file.tell()
    if dtype.hasobject:
        raise SspchError(
            f"{name} holds pickled Python objects, which can run code and are never loaded. "
            "Save it as plain numbers or strings: array.astype(float), or array.astype(str)."
        )
    if pin.size < offset + math.prod(shape) * dtype.itemsize:
        raise SspchError(f"{name} is cut off: it is too short for its shape {shape}. Copy or save it again.")
    return FlatFile(pin, name, shape, dtype, offset, fortran)


class FlatCsr(Source):
    sparse = True

    def __init__(self, name: str, shape: tuple[int, ...], data: Source, indices: Source, indptr: Source) -> None:
        if indptr.shape != (shape[0] + 1,):
            raise SspchError(f"{name} is not a valid sparse matrix: its parts do not fit its shape. Save it again.")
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
