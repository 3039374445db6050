"""How the chosen columns of a typed table make up a row of features. One shard's first rows tell it for all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from sspch_dist.errors import SspchError
from sspch_dist.readers.arrow import vectors
from sspch_dist.readers.arrow.file import ArrowFile
from sspch_dist.readers.table import Kind, check_width
from sspch_dist.readers.text import lists

if TYPE_CHECKING:
    from sspch_dist.readers.arrow.table import ArrowTable

PEEK_ROWS = 64


@dataclass(frozen=True)
class Layout:
    titles: tuple[str, ...]
    widths: tuple[int, ...]
    are_scalars: bool
    dtype: np.dtype
    density: float | None  # of the first rows, if the vectors are to be kept sparse
    origin: str  # the shard that it was learned from

    @classmethod
    def of(cls, table: ArrowTable, chosen: Sequence[int]) -> Layout | None:
        """None if the table has no values there."""
        kinds = [table.kind(j) for j in chosen]
        for j, kind in zip(chosen, kinds, strict=True):
            if kind in (Kind.TEXT, Kind.OTHER):
                raise SspchError(
                    f"{table.name}: column {table.header[j]} ({table.types[j]}) is not numeric. If it holds ids, "
                    f"{table.naming_ids(j)}; to choose columns, write {table.choosing('a,b')}."
                )
        shapes = [_shape(table, j) if kind is Kind.VECTOR else (1, None) for j, kind in zip(chosen, kinds, strict=True)]
        widths, density = tuple(width for width, _ in shapes), shapes[0][1] if len(shapes) == 1 else None
        if set(kinds) == {Kind.EMPTY} or not all(widths):
            return None
        check_width(table.name, sum(widths), density is not None)
        stored = {table.types[j] for j, kind in zip(chosen, kinds, strict=True) if kind is not Kind.EMPTY}
        dtype = np.result_type(np.float32, *(vectors.cell_type(kind) or np.float64 for kind in stored))
        return cls(tuple(table.header[j] for j in chosen), widths, Kind.VECTOR not in kinds, dtype, density, table.name)


def _shape(table: ArrowTable, column: int) -> tuple[int, float | None]:
    """The length of the first vector, or 0 if there is none; and the density, if they are stored sparse."""
    for first, (array,) in table.batches([column], PEEK_ROWS, is_peek=True):
        sparse = np.zeros(1, bool)
        if vectors.is_spark(array.type):
            lengths, sparse = vectors.spark_sizes(array)
        else:
            lengths = flattened(table.file, first, table.header[column], array)[0]
        if lengths.any():
            density = len(array.field("values").flatten()) / lengths.sum() if sparse.any() else None
            return int(lengths[lengths > 0][0]), density
    return 0, None


def flattened(file: ArrowFile, first: int, title: str, array: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Of lists, or of vectors that were printed as text: how many numbers each cell has, and all of them."""
    if vectors.is_list(array.type):
        return vectors.flattened(array)
    parsed = [lists.vector(cell or "", file.place(row, title)) for row, cell in enumerate(array.to_pylist(), first)]
    return np.array(list(map(len, parsed))), pa.array(np.concatenate(parsed))
