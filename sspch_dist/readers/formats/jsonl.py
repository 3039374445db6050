"""JSON Lines, through a working copy in Arrow's format. A nested field is a column with a dotted name."""

from __future__ import annotations

from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Request, Table

SUFFIXES = (".jsonl", ".ndjson", ".json")


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    from sspch_dist.readers.arrow.arrow_table import ArrowTable
    from sspch_dist.readers.arrow.ipc_file import IpcFile
    from sspch_dist.readers.text.json_records import as_arrow

    def copied(path: str) -> str:
        return as_arrow(path, options)

    file, schema = IpcFile.open(options.once(path, copied))
    file.is_copy = True
    return ArrowTable(path, file, schema, request, options)
