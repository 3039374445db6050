"""How the chosen columns of a typed table make up a row of features. One shard's first rows tell it for all."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sspch_dist.readers.arrow import vectors
from sspch_dist.readers.arrow.file import ArrowFile
from sspch_dist.readers.text import lists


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
    parsed = [lists.vector(cell or "", file.place(row, title)) for row, cell in enumerate(array.to_pylist(), first)]
    return np.array(list(map(len, parsed))), pa.array(np.concatenate(parsed))
