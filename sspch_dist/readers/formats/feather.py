"""Arrow files and streams: Feather, and what Hugging Face's `save_to_disk` writes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Request, Table

if TYPE_CHECKING:
    import pyarrow as pa

SUFFIXES = (".feather", ".arrow")


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    import pyarrow as pa

    from sspch_dist.readers.arrow.table import ArrowTable

    local = options.local_copy(path)

    def reader(file: pa.NativeFile) -> pa.RecordBatchFileReader | pa.RecordBatchStreamReader:
        is_stream = file.read(6) != b"ARROW1"
        file.seek(0)
        return pa.ipc.open_stream(file) if is_stream else pa.ipc.open_file(file)

    def stored() -> Iterator[pa.RecordBatch]:
        with pa.OSFile(local) as file:
            opened = reader(file)
            is_file = hasattr(opened, "num_record_batches")
            yield from map(opened.get_batch, range(opened.num_record_batches)) if is_file else opened

    def batches(names: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        for batch in stored():
            wanted = batch.select(names)
            wanted.validate(full=True)  # the format has no checksum, and a bad offset would be followed
            yield from (wanted.slice(start, rows) for start in range(0, len(wanted), rows))

    with pa.OSFile(local) as file:
        schema = reader(file).schema
    return ArrowTable(path, schema, sum(map(len, stored())), 0, batches, request, options)
