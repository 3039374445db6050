"""A Parquet file in place: its footer, and then only the bytes of the columns that are wanted."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sspch_dist.readers.arrow.file import ArrowFile
from sspch_dist.storage.files.locations import is_remote
from sspch_dist.storage.files.pinned import PinnedFile, PinnedReader, Range

TAIL_BYTES = 2**16  # what pyarrow reads first, in the hope that the footer is no longer
GROUP_BYTES = 2**22  # smaller row groups are read several at a time
FETCHED_BYTES = 2**24  # remote columns up to this size are fetched whole, and larger ones as they are decoded
SMALLEST_BUFFER = 2**16


class ParquetFile(ArrowFile):
    def __init__(self, pin: PinnedFile, footer: pq.FileMetaData) -> None:
        row_groups = list(map(footer.row_group, range(footer.num_row_groups)))
        rows, sizes = (
            np.cumsum([0, *(getattr(g, name) for g in row_groups)]) for name in ("num_rows", "total_byte_size")
        )
        firsts = np.flatnonzero(np.diff(sizes[:-1] // GROUP_BYTES, prepend=-1))
        self._row_groups = np.r_[firsts, len(row_groups)]  # the first of each group, and the end
        self.pin, self.edges, self.column_rows = pin, rows[self._row_groups], int(np.diff(rows).max(initial=0))
        if self.n_rows != footer.num_rows:
            raise ValueError(f"its row groups have {self.n_rows:,} of its {footer.num_rows:,} rows")

    @classmethod
    def open(cls, path: str) -> tuple[ArrowFile, pa.Schema]:
        pin, tail = PinnedFile.with_end(path, -TAIL_BYTES)
        opened = _opened(pin, tail)
        return cls(pin, opened.metadata), opened.schema_arrow

    def decoded(self, group: int, titles: Sequence[str], rows: int, is_peek: bool) -> Iterator[pa.RecordBatch]:
        (footer, tail), row_groups = _footer(self.pin), range(*self._row_groups[group : group + 2])
        reader, ranges = PinnedReader(self.pin, tail), _ranges(footer, row_groups, titles)
        buffer = SMALLEST_BUFFER  # a longer page is read in one piece
        if is_remote(self.pin.path) and not is_peek:
            buffer = max(buffer, FETCHED_BYTES // 2 // max(len(ranges), 1))
            if sum(stop - start for start, stop in ranges) <= FETCHED_BYTES:
                reader.fetch(ranges)
        with reader.own_failures():
            options = {"buffer_size": buffer, "pre_buffer": False, "page_checksum_verification": True}
            file = pq.ParquetFile(reader, metadata=footer, **options)
            yield from file.iter_batches(rows, list(row_groups), list(titles), use_threads=False)


def _opened(pin: PinnedFile, tail: memoryview) -> pq.ParquetFile:
    reader = PinnedReader(pin, tail)
    with reader.own_failures():
        return pq.ParquetFile(reader, pre_buffer=False)


@lru_cache(8)
def _footer(pin: PinnedFile) -> tuple[pq.FileMetaData, memoryview]:
    """With the file's last bytes, which are all of a small one."""
    tail = pin.read(max(0, pin.size - TAIL_BYTES), pin.size)
    return _opened(pin, tail).metadata, tail


def _ranges(footer: pq.FileMetaData, row_groups: range, titles: Sequence[str]) -> list[Range]:
    wanted, schema = set(titles), footer.schema
    paths = (schema.column(leaf).path for leaf in range(footer.num_columns))
    leaves = [leaf for leaf, path in enumerate(paths) if path in wanted or path.partition(".")[0] in wanted]
    ranges = []
    for column in (row_group.column(leaf) for row_group in map(footer.row_group, row_groups) for leaf in leaves):
        start = min(filter(None, (column.dictionary_page_offset, column.data_page_offset)), default=0)
        ranges.append((start, start + column.total_compressed_size))
    return ranges
