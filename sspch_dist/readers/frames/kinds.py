"""Telling frames by their members, so that none of their libraries need be imported."""

from __future__ import annotations

from typing import Any, TypeAlias

Frame: TypeAlias = Any  # or one column of one


def is_pandas(data: object) -> bool:
    return hasattr(data, "reindex") and hasattr(data, "iloc")


class Computed:
    """Stands for a Dask frame whose partitions have been computed."""

    def __init__(self, frame: Frame, parts: list[Frame]) -> None:
        self.ndim, self.columns, self._parts = frame.ndim, frame.columns, parts

    def to_delayed(self) -> list[Frame]:
        return self._parts


def is_dask(data: object) -> bool:
    return isinstance(data, Computed) or hasattr(data, "map_partitions")


def is_tabular(data: object) -> bool:
    marks = ("__arrow_c_stream__", "__arrow_c_array__", "collect_schema")
    return is_dask(data) or is_pandas(data) or any(hasattr(type(data), mark) for mark in marks)


def is_column(data: Frame) -> bool:
    if is_dask(data) or is_pandas(data):
        return bool(data.ndim == 1)
    return not hasattr(type(data), "columns")
