"""Typed columns, with what pandas and Hugging Face note about them."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pyarrow as pa

from sspch_dist.errors import SspchError
from sspch_dist.readers import columns
from sspch_dist.readers.arrow import features, vectors
from sspch_dist.readers.formats import damage_named
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.spools import Counting, spool_ids
from sspch_dist.readers.table import SAMPLE_ROWS, Cell, Features, IdColumn, Kind, NoRows, Request, Row, Table, as_text
from sspch_dist.readers.text import lists
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK
from sspch_dist.storage.stores import exports
from sspch_dist.typing import JsonObject

Batches = Callable[[Sequence[str], int], Iterator[pa.RecordBatch]]  # (columns, rows at most) → record batches


class ArrowTable(Table):
    """`group_rows` is how many rows of a column the reader may hold at once; 0 if it reads every column anyway."""

    def __init__(
        self,
        path: str,
        schema: pa.Schema,
        n_rows: int,
        group_rows: int,
        batches: Batches,
        request: Request,
        options: ReadOptions,
    ) -> None:
        if not n_rows:
            raise NoRows(f"{path} has no rows. Check that the file was saved whole.")
        if len(set(schema.names)) < len(schema):
            raise SspchError(f"{path} has several columns of one name. Rename all but one.")
        self.name, self.selector, self.n_rows, self.group_rows = path, request.selector, n_rows, group_rows
        self._schema, self._batches, self.options = schema, batches, options
        header, self.types = schema.names, list(map(vectors.stored_type, schema.types))
        saved = (schema.pandas_metadata or {}).get("index_columns", [])
        index = [j for j, name in enumerate(header) if name in saved or (j == 0 and columns.is_index(name))]
        self._range = _saved_range(saved, n_rows, header)
        if self._range is not None:
            index.append(len(header))
            header.append(saved[0]["name"] or "__index_level_0__")
            self.types.append(pa.int64())
        self.header, self.width, self.index = header, len(header), index
        self.is_export = exports.is_our_header(header)
        self._samples: dict[int, list[str]] = {}

    def used_columns(self) -> list[int]:
        return list(range(len(self._schema)))

    def kind(self, column: int) -> Kind:
        kind = self.types[column]
        if vectors.is_number(kind):
            return Kind.NUMBER
        if vectors.cell_type(kind) is not None:
            return Kind.VECTOR
        if pa.types.is_null(kind) or (vectors.is_list(kind) and pa.types.is_null(kind.value_type)):
            return Kind.EMPTY
        if pa.types.is_nested(kind) or pa.types.is_binary(kind) or pa.types.is_large_binary(kind):
            return Kind.OTHER
        return Kind.VECTOR if lists.are_vectors(self.sample(column)) else Kind.TEXT

    def sample(self, column: int) -> list[str]:
        if column not in self._samples:
            _, (array,) = next(self.batches([column], SAMPLE_ROWS))
            self._samples[column] = list(map(as_text, array.to_pylist()))
        return self._samples[column]

    def batches(self, chosen: Sequence[int], rows: int) -> Iterator[tuple[int, list[pa.Array]]]:
        """The first row's number, and the chosen columns."""
        stored = [self.header[j] for j in dict.fromkeys(chosen) if j < len(self._schema)]
        first = 0
        with damage_named(self.name):
            for batch in self._batches(stored or self.header[:1], rows):
                yield first, [self._column(batch, j, first) for j in chosen]
                first += len(batch)
        if first != self.n_rows:
            raise SspchError(f"{self.name} is damaged: it has {first:,} of its {self.n_rows:,} rows. Save it again.")

    def _column(self, batch: pa.RecordBatch, column: int, first: int) -> pa.Array:
        if column < len(self._schema):
            return vectors.stored(batch[self.header[column]])
        assert self._range is not None
        return pa.array(self._range.start + self._range.step * np.arange(first, first + len(batch)))

    def rows(self, chosen: Sequence[int], skip_blank: bool = False) -> Iterator[Row]:
        if not chosen:
            yield from ((row, []) for row in range(self.n_rows))
            return
        for first, arrays in self.batches(chosen, max(64, VECTOR_CHUNK // 8 // len(chosen))):
            cells = [self._cells(j, array) for j, array in zip(chosen, arrays, strict=True)]
            yield from enumerate(map(list, zip(*cells, strict=True)), first)

    def _cells(self, column: int, array: pa.Array) -> list[Cell]:
        names = self._class_names.get(self.header[column])

        def text(value: object) -> str:
            if names is None or not isinstance(value, int) or value == -1:
                return as_text(value)
            if not 0 <= value < len(names):
                raise SspchError(
                    f"{self.name}: column {self.header[column]!r} has the class {value}, but its metadata names "
                    f"{len(names)} classes. Mend the file."
                )
            return names[value]

        values = array.to_pylist()
        if vectors.is_list(array.type):
            return [list(map(text, value)) if value else "" for value in values]
        if names is not None or (self.is_export and self.header[column] == "label"):
            return [[name] if name else "" for name in map(text, values)]  # a whole name, whatever is in it
        return list(map(text, values))

    def ids(self, ids: IdColumn) -> Iterator[str]:
        for first, (array,) in self.batches([ids.column], VECTOR_CHUNK):
            names = list(map(as_text, array.to_pylist()))
            if not all(names):
                self.checked_id(first + names.index(""), ids, "")
            yield from names

    @cached_property
    def _class_names(self) -> dict[str, list[str]]:
        found = {}
        with suppress(KeyError, ValueError, TypeError, AttributeError):
            for name, feature in json.loads(self._schema.metadata[b"huggingface"])["info"]["features"].items():
                feature = feature[0] if isinstance(feature, list) else feature.get("feature", feature)
                if isinstance(feature, dict) and feature.get("_type") == "ClassLabel" and feature.get("names"):
                    found[name] = list(map(as_text, feature["names"]))
        return found

    def features(self, chosen: Sequence[int], ids: IdColumn | None) -> Features:
        found = features.read(self, chosen)
        if ids is not None and ids.column == len(self._schema) and self._range and self._range.step == 1:
            counting = Counting([self.name], self._range.start, self.n_rows)
            found.ids = lambda: counting
        elif ids is not None:
            found.ids = lambda: spool_ids(self.ids(ids), [self.name], self.options)
        return found


def _saved_range(saved: list[str | JsonObject], n_rows: int, header: list[str]) -> range | None:
    """pandas keeps an evenly spaced index in the metadata only, which a part of the table may have inherited."""
    if len(saved) != 1 or not isinstance(saved[0], dict) or saved[0].get("name") in header:
        return None
    numbers = range(saved[0]["start"], saved[0]["stop"], saved[0]["step"])
    return numbers if len(numbers) == n_rows else None
