"""Parquet."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Request, Table

if TYPE_CHECKING:
    from pyarrow import RecordBatch

SUFFIXES = (".parquet", ".pq", ".parq")


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    import pyarrow.parquet as pq

    from sspch_dist.readers.arrow.table import ArrowTable

    # Buffered, or a row group would be read whole however large it is.
    file = pq.ParquetFile(
        options.local_copy(path), buffer_size=2**16, pre_buffer=False, page_checksum_verification=True
    )

    def batches(names: Sequence[str], rows: int) -> Iterator[RecordBatch]:
        return file.iter_batches(rows, columns=list(names), use_threads=False)

    group_rows = max((file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)), default=0)
    return ArrowTable(path, file.schema_arrow, file.metadata.num_rows, group_rows, batches, request, options)
