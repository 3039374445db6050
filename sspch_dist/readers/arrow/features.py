"""Features from typed columns, read in place."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from sspch_dist.core.blocks import Matrix, Rows, stack
from sspch_dist.errors import SspchError
from sspch_dist.readers.arrow import file, vectors
from sspch_dist.readers.arrow.file import ArrowFile
from sspch_dist.readers.formats import damage_named
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.text import values
from sspch_dist.readers.working_copies import BATCH_CELLS, GAP_REMEDY, RowCopy, first_gap
from sspch_dist.storage.files.scratch import temporary_space
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.rows.spans import split

# An open column holds a page and a dictionary, each encoded and decoded.
OPEN_COLUMN_BYTES, OPEN_COLUMNS_BYTES, BYTES_PER_OPEN_ROW = 2**22, 2**24, 32
TURNED_BYTES = 2**25  # a larger group of separate columns is turned into rows in a temporary file
SPARSE_BATCH_ROWS = 1024


@dataclass(frozen=True)
class Layout:
    titles: tuple[str, ...]
    widths: tuple[int, ...]
    are_scalars: bool
    dtype: np.dtype
    density: float | None  # of the first rows, if the vectors are to be kept sparse
    origin: str  # the shard that it was learned from


def flattened(file: ArrowFile, first: int, title: str, array: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Of lists, or of vectors that were printed as text: how many numbers each cell has, and all of them."""
    if vectors.is_list(array.type):
        return vectors.flattened(array)
    parsed = [values.vector(cell or "", file.place(row, title)) for row, cell in enumerate(array.to_pylist(), first)]
    return np.array(list(map(len, parsed))), pa.array(np.concatenate(parsed))


class _Columns(Source):
    def __init__(self, file: ArrowFile, layout: Layout) -> None:
        self._file, self._layout, self.seams = file, layout, file.edges[file.edges < file.n_rows]
        self.name, self.shape, self.dtype = file.path, (file.n_rows, sum(layout.widths)), layout.dtype
        self.paths, self.origins, self.pins = (file.pin.path,), (file.path,), () if file.is_copy else (file.pin,)

    def identity(self) -> object:
        return [super().identity(), self._layout.titles]

    def _batches(self, start: int, stop: int, rows: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        decode = partial(self._file.batches, titles=self._layout.titles, rows=rows)
        return file.between((self._file.pin, self._layout.titles), self._file.edges, decode, start, stop)

    def _check_lengths(self, first: int, title: str, lengths: np.ndarray, width: int) -> None:
        odd = np.flatnonzero((lengths != width) & (lengths != 0))
        if len(odd):
            whose = "" if self._layout.origin == self.name else f" of {self._layout.origin}"
            raise SspchError(
                f"{self._file.place(first + odd[0], title)} has {lengths[odd[0]]} values, but the first row{whose} has "
                f"{width}. Give every row the same length, or null where the view is absent."
            )


class SparseColumn(_Columns):
    """Of Spark's vectors."""

    sparse = True

    def __init__(self, file: ArrowFile, layout: Layout, density: float) -> None:
        super().__init__(file, layout)
        self.density = density

    def _read(self, start: int, stop: int) -> tuple[Matrix, np.ndarray]:
        matrices, present = [], []
        for first, batch in self._batches(start, stop, SPARSE_BATCH_ROWS):
            with damage_named(self.name):
                sizes = vectors.spark_sizes(batch[0])[0]
                self._check_lengths(first, self._layout.titles[0], sizes, self.width)
                matrices.append(vectors.spark_matrix(batch[0], self.width))
            present.append(sizes > 0)
        return stack(matrices), np.concatenate(present)

    def matrix(self, start: int, stop: int) -> Matrix:
        return self._read(start, stop)[0]

    def rows(self, start: int, stop: int) -> Rows:
        matrix, present = self._read(start, stop)
        rows = Rows.checked(matrix, self.name, start)
        return Rows.masked(rows.values, rows.present & present)


class DenseColumns(_Columns):
    """`workspace` takes a working copy, should the table have to be transposed."""

    def __init__(self, file: ArrowFile, layout: Layout, workspace: str) -> None:
        super().__init__(file, layout)
        self._workspace, self._batch_rows = workspace, max(1, 4 * BATCH_CELLS // self.width)
        self._at_once = OPEN_COLUMNS_BYTES // max(1, min(OPEN_COLUMN_BYTES, BYTES_PER_OPEN_ROW * file.column_rows))

    def matrix(self, start: int, stop: int) -> np.ndarray:
        values, layout = np.empty((stop - start, self.width), self.dtype), self._layout
        if layout.are_scalars and self.width > self._at_once:
            for first, rows in file.between(
                (self._file.pin, layout.titles), self._file.edges, self._turned, start, stop
            ):
                values[first - start : first - start + len(rows)] = rows
            return values
        edges = np.cumsum([0, *layout.widths]).tolist()
        for first, batch in self._batches(start, stop, self._batch_rows):
            rows = values[first - start : first - start + len(batch)]
            for j, array in enumerate(batch.columns):
                self._fill(rows[:, edges[j] : edges[j + 1]], first, layout.titles[j], array)
        return values

    def _fill(self, cells: np.ndarray, first: int, title: str, array: pa.Array) -> None:
        width = cells.shape[1]
        if vectors.is_number(array.type):
            cells[:, 0] = vectors.numbers(array, self.dtype)
            return
        lengths = np.zeros(len(array), int)
        with damage_named(self.name):
            if vectors.is_spark(array.type):
                lengths = vectors.spark_sizes(array)[0]
                self._check_lengths(first, title, lengths, width)
                cells[:] = vectors.spark_matrix(array, width).toarray()
            elif array.null_count < len(array):
                lengths, flat = flattened(self._file, first, title, array)
                self._check_lengths(first, title, lengths, width)
                cells[slice(None) if lengths.all() else lengths > 0] = vectors.numbers(flat, self.dtype).reshape(
                    -1, width
                )
        cells[lengths == 0] = np.nan

    def _turned(self, group: int) -> Iterator[np.ndarray]:
        """A group's rows. Its columns are decoded a few at a time, as each open one takes memory."""
        n_rows, size = int(np.diff(self._file.edges)[group]), self.dtype.itemsize
        with temporary_space(), tempfile.SpooledTemporaryFile(TURNED_BYTES, prefix="sspch-") as file:
            for start, stop in split(self.width, self._at_once):
                first = 0
                for batch in self._file.batches(
                    group, self._layout.titles[start:stop], BATCH_CELLS // self._at_once + 1
                ):
                    for j, array in enumerate(batch.columns, start):
                        file.seek((j * n_rows + first) * size)
                        file.write(vectors.numbers(array, self.dtype).data)
                    first += len(batch)
            for start, stop in split(n_rows, self._batch_rows):
                columns = np.empty((self.width, stop - start), self.dtype)
                for j, column in enumerate(columns):
                    file.seek((j * n_rows + start) * size)
                    file.readinto(column.view(np.uint8))
                yield columns.T

    def rows(self, start: int, stop: int) -> Rows:
        values = self.matrix(start, stop)
        try:
            return Rows.checked(values, self.name, start)
        except SspchError:
            row, column = first_gap(values) or (0, 0)
        title = np.repeat(self._layout.titles, self._layout.widths)[column]
        raise SspchError(f"{self._file.place(start + row, str(title))} {GAP_REMEDY}")

    def transposed(self) -> Source:
        row_copy = RowCopy(self.name, ReadOptions(self._workspace))
        for span in split(self.shape[0], self._batch_rows):
            row_copy.add(self.matrix(*span))
        return row_copy.close().transposed()
