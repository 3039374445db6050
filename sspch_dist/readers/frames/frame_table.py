"""A frame as a typed table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from sspch_dist.core.clients import compute
from sspch_dist.readers.arrow.arrow_table import ArrowTable
from sspch_dist.readers.arrow.file import ArrowFile
from sspch_dist.readers.frames.kinds import Frame, is_column, is_dask, is_pandas
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import SAMPLE_ROWS, IdColumn, Request, Trust, as_text
from sspch_dist.storage.files.pinned import PinnedFile


class _Held(ArrowFile):
    column_rows, is_copy = 0, True

    def __init__(self, table: pa.Table) -> None:
        self._table, self.edges, self.pin = table, np.array([0, len(table)]), PinnedFile("", 0, str(id(self)))

    def decoded(self, group: int, titles: Sequence[str], rows: int, is_peek: bool) -> Iterator[pa.RecordBatch]:
        return iter(self._table.select(titles).to_batches(rows))


class FrameTable(ArrowTable):
    def __init__(self, frame: Frame, name: str) -> None:
        table = _as_arrow(frame) if is_pandas(frame) else frame
        super().__init__(name, _Held(table), table.schema, Request(), ReadOptions(""))

    @classmethod
    def of_head(cls, frame: Frame, name: str) -> FrameTable:
        """Enough to give each column its role. An index of names stands for ids, as it does in a file."""
        if not is_pandas(frame):
            return cls(frame.slice(0, SAMPLE_ROWS), name)
        table = cls(frame.iloc[:SAMPLE_ROWS], name)
        if frame.index.dtype.kind not in "biuf":
            table.declared_ids = IdColumn(table.width, Trust.GIVEN)
        return table

    def naming_ids(self, column: int | None = None) -> str:
        return "rename it to 'id'"

    def choosing(self, titles: str) -> str:
        return f"frame[{titles.split(',')!r}]"

    def taking_all(self, pattern: str) -> str:
        return "give frame.astype(float)"

    def all_links(self, first: str, second: str) -> str:
        return f"give {self.choosing(f'{first},{second}')}"


def in_memory(data: Frame) -> Frame:
    """A pandas frame or an Arrow table."""
    if is_dask(data):
        import pandas as pd

        data = pd.concat(compute(*data.to_delayed()))
    if is_pandas(data):
        return data.to_frame() if is_column(data) else data
    data = data.collect() if hasattr(type(data), "collect") else data
    table = data.to_arrow() if hasattr(type(data), "to_arrow") else data
    if is_column(table):
        return pa.table({"0": table})
    table = table if isinstance(table, pa.Table) else pa.table(table)
    # pandas keeps a default index in the metadata alone.
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    return table.replace_schema_metadata() if any(isinstance(part, dict) for part in index) else table


def titles_of(frame: Frame) -> tuple[str, ...]:
    return tuple(map(str, frame.columns if is_pandas(frame) else frame.column_names))


def selected(frame: Frame, columns: Sequence[int]) -> Frame:
    if list(columns) == list(range(frame.shape[1])):
        return frame
    return frame.iloc[:, list(columns)] if is_pandas(frame) else frame.select(list(columns))


def are_numbers(frame: Frame, kinds: str = "biuf") -> bool:
    if is_pandas(frame):
        return all(dtype.kind in kinds for dtype in set(frame.dtypes))
    tests = {"b": pa.types.is_boolean, "i": pa.types.is_integer, "u": pa.types.is_integer, "f": pa.types.is_floating}
    return all(any(tests[kind](each) for kind in kinds) for each in set(frame.schema.types))


def numbers(frame: Frame) -> np.ndarray:
    """Of columns of numbers, with NaN for a null."""
    if not is_pandas(frame):
        return np.column_stack(list(map(_with_nans, frame.columns)))
    dtypes = set(frame.dtypes)
    kinds = {dtype.kind for dtype in dtypes}
    if all(isinstance(dtype, np.dtype) for dtype in dtypes) and ("b" not in kinds or kinds == {"b"}):
        return frame.to_numpy()
    return frame.to_numpy(np.float64, na_value=np.nan)


def _with_nans(column: pa.ChunkedArray) -> np.ndarray:
    needs_floats = column.null_count and not pa.types.is_floating(column.type)
    return (column.cast(pa.float64(), safe=False) if needs_floats else column).to_numpy()


def _as_arrow(frame: Frame) -> pa.Table:
    return pa.table([_array(frame.iloc[:, j]) for j in range(frame.shape[1])], list(titles_of(frame)))


def _array(column: Frame) -> pa.Array:
    for cells in (lambda: column, lambda: list(map(_flat, column))):
        try:
            return pa.array(cells(), from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            continue
    return pa.array(["" if is_null else as_text(cell) for cell, is_null in zip(column, column.isna(), strict=True)])


def _flat(cell: object) -> object:
    """Arrow takes no tensor, and no array of shape (1, d)."""
    return np.asarray(cell).ravel() if getattr(cell, "ndim", 0) else cell
