"""Parquet, read in place."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Request, Table

if TYPE_CHECKING:
    import pyarrow as pa

    from sspch_dist.readers.arrow.file import ArrowFile

SUFFIXES = (".parquet", ".pq", ".parq")
IN_PLACE = True


def read_footer(path: str) -> tuple[ArrowFile, pa.Schema]:
    from sspch_dist.readers.arrow.parquet_file import ParquetFile

    return ParquetFile.open(path)


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    from sspch_dist.readers.arrow.arrow_table import ArrowTable

    return ArrowTable(path, *options.once(options.in_place(path), read_footer), request, options)
