"""JSON records as an Arrow file. pyarrow's own reader takes only UTF-8, and refuses a field whose type changes."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa

from sspch_dist.errors import SspchError
from sspch_dist.readers.options import ReadOptions, check_loadable
from sspch_dist.readers.table import NoRows, as_text
from sspch_dist.readers.text import encodings
from sspch_dist.readers.text.values import NumberStyle
from sspch_dist.typing import JsonObject

BATCH_CHARACTERS, LONGEST_LINE = 2**22, 2**27
MOST_FIELDS = 10_000
LOADED_BYTES = 4  # for each byte of the text, as `check_loadable` counts
SHORTEST_VECTOR = 3
_POINTED = NumberStyle(".", certain=False)
_MISFITS = (pa.ArrowException, OverflowError)


def as_arrow(path: str, options: ReadOptions) -> str:
    """The copy's path. Each batch is first kept apart, since a later one may add a field or widen its type."""
    copy, parts, types = options.scratch(), list[tuple[str, int]](), dict[str, pa.DataType]()
    for records in _batches(path, options):
        names = list(dict.fromkeys(name for record in records for name in record))
        if len(names) + len(types) > 2 * MOST_FIELDS or len(names) > MOST_FIELDS:
            raise SspchError(f"{path} has over {MOST_FIELDS:,} fields. Save a record for each item, with its vector.")
        batch = pa.table({name: _column([record.get(name) for record in records]) for name in names})
        types |= {field.name: _wider(types.get(field.name, field.type), field.type) for field in batch.schema}
        parts.append((f"{copy}-{len(parts)}", len(records)))
        with pa.ipc.new_file(parts[-1][0], batch.schema) as writer:
            writer.write_table(batch)
    if not types:
        raise NoRows(f"{path} has no rows. Check that the file was saved whole.")
    with pa.ipc.new_file(copy, pa.schema(types)) as writer:
        for part, n_rows in parts:
            with pa.OSFile(part) as file:
                batch = pa.ipc.open_file(file).read_all()
            writer.write_table(pa.table({name: _as(batch, name, kind, n_rows) for name, kind in types.items()}))
            os.remove(part)
    return copy


def _batches(path: str, options: ReadOptions) -> Iterator[list[JsonObject]]:
    batch, size = [], 0
    for value, length in _values(path, options):
        batch.append(dict(_fields(value, "")))
        size += length
        if size >= BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _values(path: str, options: ReadOptions) -> Iterator[tuple[Any, int]]:
    """Each record, and about the length of its text."""
    local = options.local_copy(path)
    size = encodings.unpacked_size(path, local, "unpack it first, as JSON Lines")
    with encodings.opened(path, local, "rb") as file:
        encoding = encodings.find(file, path, options.encoding)
    with encodings.opened(path, local, "rt", encoding=encoding) as file:
        try:
            if _is_one_document(file):
                check_loadable(path, LOADED_BYTES * size, "Save it as JSON Lines.")
                text = file.read()
                records = _records(json.loads(text), path)
                yield from ((record, len(text) // len(records)) for record in records)
            else:
                yield from _lines(file, path)
        except UnicodeError:
            raise SspchError(f"{path} is not {encoding} text. Name its encoding with --encoding.") from None


def _is_one_document(file: IO[str]) -> bool:
    """Rather than a record on each line."""
    lines = filter(None, (line.strip(" \t\n\x1a") for line in iter(lambda: file.readline(LONGEST_LINE), "")))
    first, second = next(lines, ""), next(lines, "")
    file.seek(0)
    is_cut = len(first) > LONGEST_LINE // 2  # no single record is so long
    return bool(first) and (not second or is_cut or first in ("[", "{") or first.endswith(","))


def _records(document: Any, path: str) -> list[Any]:
    """A list of them, a mapping from ids to vectors, an answer that wraps such a list, or a single one."""
    if isinstance(document, list):
        return document if all(isinstance(value, dict | list) for value in document) else [document]
    if not isinstance(document, dict):
        raise SspchError(f"{path} holds no records. Save one on each line, with an id and a vector.")
    wrapped = [value for value in document.values() if isinstance(value, list) and value and isinstance(value[0], dict)]
    if len(wrapped) == 1:
        return wrapped[0]
    are_vectors = all(
        isinstance(value, list) and isinstance(next(iter(value), 0), int | float) for value in document.values()
    )
    if are_vectors and len(document) > 2:
        return [{"id": name, "vector": vector} for name, vector in document.items()]
    return [document]


def _lines(file: IO[str], path: str) -> Iterator[tuple[Any, int]]:
    for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE), ""), start=1):
        if len(line) == LONGEST_LINE:
            raise SspchError(f"{path}: line {number} is past the limit of {LONGEST_LINE:,} characters. Split it.")
        try:
            if text := line.strip(" \t\n\x1a\ufeff"):
                yield json.loads(text), len(line)
        except json.JSONDecodeError as error:
            raise SspchError(f"{path}: line {number} is not JSON ({error.msg}). Mend or remove it.") from None


def _fields(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], dict):  # as a service's answer has it
        value = value[0]
    if not isinstance(value, dict):
        yield name or "vector", value
        return
    for key, inner in value.items():
        yield from _fields(inner, f"{name}.{key}" if name else key)


def _column(values: list[Any]) -> pa.Array:
    try:
        column = pa.array(values)
    except _MISFITS:
        return _vectors_with_quotes(values) or _texts(values)
    if column.type == pa.list_(pa.string()):
        return _vectors_with_quotes(values) or column
    return column


def _vectors_with_quotes(values: list[Any]) -> pa.Array | None:
    """Lists such as `["0.5", "n/a", 1.5]`. Lists of labels may be numerals too, but are whole or differ in length."""
    lists = [value for value in values if value]
    if not all(isinstance(value, list) and len(value) == len(lists[0]) >= SHORTEST_VECTOR for value in lists):
        return None
    try:
        vectors = [[_POINTED.parse(as_text(item)) for item in value] if value else None for value in values]
    except ValueError:
        return None
    has_fractions = any(number % 1 > 0 for vector in vectors for number in vector or ())
    return pa.array(vectors) if has_fractions else None


def _texts(values: list[Any]) -> pa.Array:
    return pa.array([json.dumps(value) if isinstance(value, list) else as_text(value) for value in values], pa.string())


def _wider(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    try:
        return pa.unify_schemas([pa.schema({"": first}), pa.schema({"": second})], promote_options="permissive")[0].type
    except _MISFITS:
        return pa.string()


def _as(batch: pa.Table, name: str, kind: pa.DataType, n_rows: int) -> pa.Array:
    if name not in batch.column_names:
        return pa.nulls(n_rows, kind)
    if kind == pa.string() != batch[name].type:
        return _texts(batch[name].to_pylist())
    return batch[name].cast(kind, safe=False)
