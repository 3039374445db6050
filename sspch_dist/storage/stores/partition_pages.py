"""Files of pages: Arrow record batches of a thousand items, each with its checksum, so that one can be read alone."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sspch_dist.core.ids import TEXT
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.archive import Damaged
from sspch_dist.storage.rows.chunks import CHECKSUM_BYTES, checksum

if TYPE_CHECKING:
    import pyarrow as pa

PAGE_ITEMS = 1024


def damaged(path: str, reason: str) -> Damaged:
    return Damaged(f"{path} is damaged ({reason}). Run `sspch partition` again, or search without --recall.")


def as_table(columns: Mapping[str, np.ndarray]) -> pa.Table:
    """A matrix of bytes becomes a column of fixed width."""
    import pyarrow as pa

    def column(values: np.ndarray) -> pa.Array:
        if values.ndim == 2:
            buffers = [None, pa.py_buffer(np.ascontiguousarray(values))]
            return pa.Array.from_buffers(pa.binary(values.shape[1]), len(values), buffers)
        return pa.array(values.tolist(), pa.large_string()) if values.dtype == TEXT else pa.array(values)

    return pa.table({name: column(values) for name, values in columns.items()})


def as_numpy(column: pa.ChunkedArray | pa.Array) -> np.ndarray:
    import pyarrow as pa

    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    if pa.types.is_fixed_size_binary(column.type):
        width = column.type.byte_width
        values = np.frombuffer(column.buffers()[1], np.uint8, len(column) * width, column.offset * width)
        return values.reshape(-1, width)
    return np.array(column.to_pylist(), TEXT) if pa.types.is_large_string(column.type) else column.to_numpy()


def write(path: str, table: pa.Table) -> np.ndarray:
    """Returns the bytes of each page."""
    pages = [batch.serialize() for batch in table.combine_chunks().to_batches(PAGE_ITEMS)]
    filesystem.put(path, [part for page in pages for part in (memoryview(page), _checksum(page))])
    return np.array([len(page) + CHECKSUM_BYTES for page in pages], np.int64)


def _checksum(page: pa.Buffer | np.ndarray) -> bytes:
    return checksum(np.frombuffer(page, np.uint8)).to_bytes(CHECKSUM_BYTES, "little")


@dataclass(frozen=True)
class Pages:
    """Consecutive pages of a file."""

    path: str
    offsets: np.ndarray  # where each begins, and where the last ends

    def read(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        import pyarrow as pa

        contents = np.empty(self.offsets[-1] - self.offsets[0], np.uint8)
        if not filesystem.read_into(self.path, int(self.offsets[0]), contents.data):
            raise damaged(self.path, "it is missing or cut short")
        for page in np.split(contents, self.offsets[1:-1] - self.offsets[0]):
            body = page[:-CHECKSUM_BYTES].copy()  # Arrow needs it aligned
            if _checksum(body) != page[-CHECKSUM_BYTES:].tobytes():
                raise damaged(self.path, "a checksum does not match")
            yield pa.ipc.read_record_batch(pa.py_buffer(body), schema)
