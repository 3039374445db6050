"""An Arrow file or stream in place. Each record batch is a group.

pyarrow counts a batch's rows only by reading it. The counts stand in small flatbuffers, which are read here instead.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sspch_dist.readers.arrow.file import ArrowFile
from sspch_dist.storage.files.pinned import PinnedFile, PinnedReader, Range

MAGIC, CONTINUATION = b"ARROW1", -1
HEAD_BYTES, TAIL_BYTES = 2**12, 2**16
RECORD_BATCH = 3
# The numbers of fields, from the format's Message.fbs and File.fbs.
HEADER_TYPE, HEADER, BODY_LENGTH, BATCH_LENGTH, FOOTER_BATCHES = 1, 2, 3, 0, 3
BLOCK = np.dtype([("offset", "<i8"), ("head", "<i4"), ("padding", "<i4"), ("body", "<i8")])


@dataclass(frozen=True)
class _Table:
    """Of a flatbuffer."""

    buffer: memoryview
    start: int

    @classmethod
    def at(cls, buffer: memoryview, pointer: int = 0) -> _Table:
        return cls(buffer, pointer + struct.unpack_from("<I", buffer, pointer)[0])

    def place(self, field: int) -> int:
        """0 if the field is left out."""
        layout = self.start - struct.unpack_from("<i", self.buffer, self.start)[0]
        if 4 + 2 * field >= struct.unpack_from("<H", self.buffer, layout)[0]:
            return 0
        offset = struct.unpack_from("<H", self.buffer, layout + 4 + 2 * field)[0]
        return offset and self.start + offset

    def number(self, field: int, kind: str) -> int:
        place = self.place(field)
        return struct.unpack_from(kind, self.buffer, place)[0] if place else 0


@dataclass(frozen=True)
class _Message:
    start: int
    stop: int
    rows: int | None  # None for a schema or a dictionary

    @classmethod
    def at(cls, reader: PinnedReader, start: int) -> _Message | None:
        """None at the end of a stream."""
        head = reader.part(start, start + HEAD_BYTES)
        prefix = 8 if head and struct.unpack_from("<i", head)[0] == CONTINUATION else 4
        length = struct.unpack_from("<I", head, prefix - 4)[0] if head else 0
        if not length:
            return None
        head = head if prefix + length <= len(head) else reader.part(start, start + prefix + length)
        message = _Table.at(head[prefix:])
        stop = start + prefix + length + message.number(BODY_LENGTH, "<Q")
        if message.number(HEADER_TYPE, "<B") != RECORD_BATCH:
            return cls(start, stop, None)
        return cls(start, stop, _Table.at(message.buffer, message.place(HEADER)).number(BATCH_LENGTH, "<I"))


class IpcFile(ArrowFile):
    column_rows = 0

    def __init__(self, pin: PinnedFile, messages: Sequence[_Message], is_stream: bool) -> None:
        if any(message.stop > pin.size for message in messages):
            raise ValueError("it is cut off")
        self.pin, self._is_stream = pin, is_stream
        self._batches = np.array([(m.start, m.stop) for m in messages if m.rows is not None], np.int64)
        self._others: list[Range] = [(m.start, m.stop) for m in messages if m.rows is None]
        self.edges = np.cumsum([0, *(m.rows for m in messages if m.rows is not None)])

    @classmethod
    def open(cls, path: str) -> tuple[ArrowFile, pa.Schema]:
        pin, tail = PinnedFile.with_end(path, -TAIL_BYTES)
        reader, is_stream = PinnedReader(pin, tail), bytes(tail[-len(MAGIC) :]) != MAGIC
        with reader.own_failures():
            schema = (pa.ipc.open_stream if is_stream else pa.ipc.open_file)(reader).schema
        messages = _of_stream(reader) if is_stream else _of_file(reader, pin.size)
        return cls(pin, list(messages), is_stream), schema

    def decoded(self, group: int, titles: Sequence[str], rows: int, is_peek: bool) -> Iterator[pa.RecordBatch]:
        batch = (self._from_stream(group) if self._is_stream else self._from_file(group, titles)).select(titles)
        batch.validate(full=True)  # the format has no checksum, and a bad offset would be followed
        return (batch.slice(start, rows) for start in range(0, len(batch), rows))

    def _from_stream(self, group: int) -> pa.RecordBatch:
        """A stream of that batch alone, after the schema and the dictionaries that it needs."""
        start, stop = map(int, self._batches[group])
        ranges = [*(other for other in self._others if other[0] < start), (start, stop)]
        return pa.ipc.open_stream(pa.py_buffer(self.pin.read_ranges(ranges))).read_next_batch()

    def _from_file(self, group: int, titles: Sequence[str]) -> pa.RecordBatch:
        reader = PinnedReader(self.pin, self.pin.read(max(0, self.pin.size - TAIL_BYTES), self.pin.size))
        with reader.own_failures():
            schema = pa.ipc.open_file(reader).schema
            options = pa.ipc.IpcReadOptions(
                included_fields=list(map(schema.get_field_index, titles)), use_threads=False
            )
            return pa.ipc.open_file(reader, options=options).get_batch(group)


def _of_stream(reader: PinnedReader) -> Iterator[_Message]:
    message = _Message.at(reader, 0)
    while message is not None:
        yield message
        message = _Message.at(reader, message.stop)


def _of_file(reader: PinnedReader, size: int) -> Iterator[_Message]:
    end = size - len(MAGIC) - 4
    footer = _Table.at(reader.part(end - struct.unpack("<I", reader.part(end, end + 4))[0], end))
    if place := footer.place(FOOTER_BATCHES):
        vector = _Table.at(footer.buffer, place).start
        count = struct.unpack_from("<I", footer.buffer, vector)[0]
        for start in np.frombuffer(footer.buffer, BLOCK, count, vector + 4)["offset"].tolist():
            message = _Message.at(reader, start)
            if message is None or message.rows is None:
                raise ValueError("its footer lists a batch that is not there")
            yield message
