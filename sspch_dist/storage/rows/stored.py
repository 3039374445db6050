"""The arrays of our own stores and working copies, as sources; and the writer of a sparse one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix
from sspch_dist.storage.files.headers import Snapshot, write_group
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK, Appender, ChunkReader
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.rows.spans import split


class StoredMatrix(Source):
    """A dense array, or a group of CSR vectors."""

    def __init__(self, snapshot: Snapshot, name: str, shape: tuple[int, int], sparse: bool, chunk_rows: int) -> None:
        self.name, self.paths = f"{snapshot.folder}/{name}", (snapshot.location,)
        self.shape, self.sparse, self.chunk_rows = shape, sparse, chunk_rows
        if sparse:
            self._indptr = ChunkReader.of(snapshot, f"{name}/indptr")
            self._indices = ChunkReader.of(snapshot, f"{name}/indices")
            self.density = self._indices.shape[0] / max(1, shape[0] * shape[1])
        self._data = ChunkReader.of(snapshot, f"{name}/data" if sparse else name)
        self.dtype = self._data.dtype

    def matrix(self, start: int, stop: int) -> Matrix:
        if not self.sparse:
            return self._data.read(start, stop)
        indptr = self._indptr.read(start, stop + 1)
        cells = int(indptr[0]), int(indptr[-1])
        parts = self._data.read(*cells), self._indices.read(*cells), (indptr - cells[0]).astype(np.int32)
        return sp.csr_array(parts, shape=(stop - start, self.shape[1]))


class StoredVector(Source):
    def __init__(self, snapshot: Snapshot, name: str) -> None:
        self._reader = ChunkReader.of(snapshot, name)
        self.name, self.paths = "ids", (snapshot.location,)
        self.shape, self.dtype, self.chunk_rows = self._reader.shape, self._reader.dtype, self._reader.chunk_rows

    @classmethod
    def of_scratch(cls, location: str) -> StoredVector:
        folder, _, name = location.rpartition("/")
        return cls(Snapshot.of_scratch(folder), name)

    def matrix(self, start: int, stop: int) -> np.ndarray:
        return self._reader.read(start, stop)


def batches_of(source: Source) -> Iterator[Matrix]:
    """Of ids, links or labels."""
    return (source.matrix(*span) for span in split(source.shape[0], VECTOR_CHUNK))


def canonical(matrix: sp.csr_array, dtype: DTypeLike) -> sp.csr_array:
    """As it is stored. It is a copy, so that the clean-up leaves the caller's alone."""
    matrix = matrix.astype(dtype)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


class SparseWriter:
    def __init__(self, location: str, dtype: np.dtype) -> None:
        write_group(location)
        dtypes: dict[str, DTypeLike] = {"indptr": np.int64, "indices": np.int32, "data": dtype}
        self._vectors = [Appender(f"{location}/{name}", kind) for name, kind in dtypes.items()]
        self._dtype, self._cells = dtype, 0
        self._vectors[0].add(np.zeros(1, np.int64))

    def add(self, matrix: sp.csr_array) -> list[np.ndarray]:
        """Returns what it adds to each vector."""
        matrix = canonical(matrix, self._dtype)
        parts = [matrix.indptr[1:].astype(np.int64) + self._cells, matrix.indices.astype(np.int32), matrix.data]
        self._cells += matrix.nnz
        for vector, part in zip(self._vectors, parts, strict=True):
            vector.add(part)
        return parts

    def close(self) -> None:
        for vector in self._vectors:
            vector.close()
