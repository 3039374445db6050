"""Telling frames by their members, without importing their libraries; and computing a Dask frame once."""

from __future__ import annotations

import atexit
import tempfile
from collections.abc import Sequence
from itertools import islice
from typing import Any, TypeAlias

from sspch_dist.core.clients import compute, current_client

Frame: TypeAlias = Any  # or one column of one

STEADY_STEPS = {"FromPandas", "ReadParquet", "Elemwise", "Filter"}  # Dask's classes of expression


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


def computed_once(inputs: Sequence[Any]) -> list[Any]:
    """All in one computation, as two views may be columns of one shuffled frame."""
    unsteady = {i: data for i, data in enumerate(inputs) if is_dask(data) and not _is_steady(data)}
    if not unsteady:
        return list(inputs)
    # Optimising each frame by itself would give each its own copy of the steps that they share.
    lazy = {i: data.to_delayed(optimize_graph=False) for i, data in unsteady.items()}
    parts = iter(_kept([part for own in lazy.values() for part in own]))
    kept = {i: Computed(unsteady[i], list(islice(parts, len(own)))) for i, own in lazy.items()}
    return [kept.get(i, data) for i, data in enumerate(inputs)]


def _is_steady(frame: Frame) -> bool:
    return all(STEADY_STEPS & {kind.__name__ for kind in type(step).__mro__} for step in frame.expr.walk())


def _kept(parts: list[Frame]) -> list[Frame]:
    """On the workers; or else in working copies, which last until the program ends."""
    import dask
    import pandas as pd

    if client := current_client():
        return list(client.persist(parts))
    folder = tempfile.TemporaryDirectory(prefix="sspch-")
    atexit.register(folder.cleanup)
    paths = [f"{folder.name}/{i}" for i in range(len(parts))]
    compute(*(part.to_pickle(path) for part, path in zip(parts, paths, strict=True)))
    return list(map(dask.delayed(pd.read_pickle), paths))
