"""Arrow files and streams, read in place: Feather, and what Hugging Face's `save_to_disk` writes."""

from __future__ import annotations

from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Request, Table

SUFFIXES = (".feather", ".arrow")
IN_PLACE = True


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    from sspch_dist.readers.arrow.arrow_table import ArrowTable
    from sspch_dist.readers.arrow.ipc_file import IpcFile

    return ArrowTable(path, *options.once(options.in_place(path), IpcFile.open), request, options)
