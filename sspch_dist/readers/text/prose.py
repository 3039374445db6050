"""The cells of a table of text as a view of text, through a working copy in Arrow's format."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from sspch_dist.readers.arrow.cells import ArrowCells, check_column_count
from sspch_dist.readers.arrow.ipc_file import IpcFile
from sspch_dist.readers.table import Features, IdColumn, Kind
from sspch_dist.readers.text.cells import TextCells
from sspch_dist.readers.text.dialect import Record, is_blank
from sspch_dist.readers.text.values import MISSING, NumberStyle
from sspch_dist.readers.working_copies import IdCopy

BATCH_ROWS = 4096


def read_cells(table: TextCells, chosen: Sequence[int], ids: IdColumn | None) -> Features:
    check_column_count(table.name, len(chosen))
    numeric = [j for j in chosen if table.kind(j) is Kind.NUMBER]
    sample = (cell for j in numeric for cell in table.sample(j))
    style = NumberStyle.detect(sample, table.dialect.delimiter, table.options.decimal, table.name)
    path, titles = table.options.scratch(), [str(j + 1) for j in chosen]
    id_copy, blank_rows, n_rows, n_bytes = IdCopy([table.name], table.options), list[int](), 0, 0
    with pa.ipc.new_file(path, pa.schema(dict.fromkeys(titles, pa.string()))) as writer:
        for batch in _batches(table, keep_blank=ids is None):
            columns = [[table.decoded(line, j, cells[j]) for line, cells in batch] for j in chosen]
            columns = [
                [_number(cell, style) for cell in column] if j in numeric else column
                for j, column in zip(chosen, columns, strict=True)
            ]
            written = pa.record_batch([pa.array(column, pa.string()) for column in columns], titles)
            writer.write_batch(written)
            blank_rows += [n_rows + i for i, (_, cells) in enumerate(batch) if is_blank(cells)]
            n_rows, n_bytes = n_rows + len(batch), n_bytes + written.nbytes
            if ids is not None:
                id_copy.add([table.id_in(line, ids, cells) for line, cells in batch])
    file, _ = IpcFile.open(path)
    file.path, file.is_copy = table.name, True
    found = Features(ArrowCells(file, titles, n_bytes / max(n_rows, 1)), blank_rows=np.array(blank_rows, np.int64))
    found.column_names = [table.header[j] for j in chosen] if table.header else []
    if ids is not None:
        names = id_copy.close()
        found.ids = lambda: names
    return found


def _batches(table: TextCells, keep_blank: bool) -> Iterator[list[Record]]:
    """In a lone column, an empty line is an item without this view."""
    batch: list[Record] = []
    for line, cells in table.records():
        if not is_blank(cells) or (keep_blank and (cells or table.width == 1)):
            batch.append((line, cells or [""]))
        if len(batch) == BATCH_ROWS:
            yield batch
            batch = []
    if batch:
        yield batch


def _number(cell: str, style: NumberStyle) -> str:
    """As a typed table would spell it. Digits alone stay as they are, since they may be a code."""
    if cell.isdecimal():
        return cell
    if cell.strip().lower() in MISSING:
        return ""
    with suppress(ValueError):
        return repr(style.parse(cell)).removesuffix(".0")
    return cell
