"""Names for the types of arguments and results, for use in annotations.

SciPy and pandas ship no types, and a union with an unknown type would let anything through. So arrays are described
by what they have.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import Any, Protocol, TypeAlias

__all__ = ["Array", "Hits", "Ids", "JsonObject", "Labels", "Location", "Result", "View"]


class Array(Protocol):
    """A NumPy, SciPy sparse, zarr or dask array, or a data frame or series."""

    @property
    def shape(self) -> tuple[float, ...]: ...  # dask's may hold NaN


View: TypeAlias = (
    Array | Sequence[Sequence[float]] | list[str] | list[str | None] | tuple[str | None, ...]
)  # a row for each item
Labels: TypeAlias = Array | list[Any] | tuple[object, ...] | range  # any sequence but a string
Ids: TypeAlias = Array | str | int | Iterable[object]
Location: TypeAlias = str | os.PathLike[str]  # a path, or an fsspec URL

# These depend on the arguments, and as unions they would have to be narrowed after every call.
Result: TypeAlias = Any  # a row for each item: in memory, or a dask array for lazy input
Hits: TypeAlias = tuple[Any, Any]  # distances and ids: two arrays or, with a radius, two lists of an array per query

JsonObject: TypeAlias = dict[str, Any]
