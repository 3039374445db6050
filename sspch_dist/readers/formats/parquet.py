"""Parquet, read in place."""

from __future__ import annotations

from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Request, Table

SUFFIXES = (".parquet", ".pq", ".parq")
IN_PLACE = True


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    from sspch_dist.readers.arrow.arrow_table import ArrowTable
    from sspch_dist.readers.arrow.parquet_file import ParquetFile

    return ArrowTable(path, *options.once(options.in_place(path), ParquetFile.open), request, options)
