"""Typed columns, with what pandas and Hugging Face note about them."""

from __future__ import annotations

import json
import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sspch_dist.core.ids import TEXT, composed, refuse_rounded
from sspch_dist.errors import SspchError
from sspch_dist.readers import columns
from sspch_dist.readers.arrow import vectors
from sspch_dist.readers.arrow.cells import ArrowCells
from sspch_dist.readers.arrow.features import DenseColumns, Layout, SparseColumn, flattened
from sspch_dist.readers.arrow.file import ArrowFile, between
from sspch_dist.readers.formats import damage_named
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import (
    NO_ID,
    SAMPLE_ROWS,
    Cell,
    Features,
    IdColumn,
    Kind,
    OnlyHeader,
    Request,
    Row,
    Table,
    Trust,
    as_text,
    check_width,
    is_uuid,
)
from sspch_dist.readers.text import values
from sspch_dist.readers.working_copies import Absent, Counting
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK
from sspch_dist.storage.rows.sources import Shards, Source
from sspch_dist.storage.rows.stored import batches_of
from sspch_dist.storage.stores import exports
from sspch_dist.typing import JsonObject

ASCII_SPACES = "".join(filter(str.isspace, map(chr, range(128))))

PEEK_ROWS = 64


class ArrowTexts(Source):
    """With `is_required`, a blank cell is an error."""

    dtype = TEXT

    def __init__(self, file: ArrowFile, title: str, is_required: bool) -> None:
        self._file, self._title, self._is_required = file, title, is_required
        self.name, self.shape, self.key = file.path, (file.n_rows,), (file.pin, title, is_required)
        self.paths, self.origins, self.pins = (file.pin.path,), (file.path,), () if file.is_copy else (file.pin,)

    def texts(self, start: int, stop: int) -> pa.Array:
        file = self._file
        decode = partial(file.batches, titles=[self._title], rows=VECTOR_CHUNK)
        subject = f"{self.name}: column {self._title!r}"
        with damage_named(self.name):
            parts = [_spelt(batch[0], subject) for _, batch in between(self.key, file.edges, decode, start, stop)]
        texts = pa.concat_arrays(parts) if parts else pa.nulls(0, pa.string())
        blanks = np.flatnonzero(pc.binary_length(texts).to_numpy() == 0)
        if self._is_required and len(blanks):
            raise SspchError(f"{file.place(start + blanks[0], self._title)} {NO_ID}")
        return texts

    def matrix(self, start: int, stop: int) -> np.ndarray:
        return np.array(self.texts(start, stop).to_pylist(), TEXT)

    def identity(self) -> object:
        return [super().identity(), self._title]


def _spelt(array: pa.Array, subject: str) -> pa.Array:
    """As `as_text` spells each cell, and without a loop where it can."""
    is_text = array.type in (pa.string(), pa.large_string())
    if pa.types.is_integer(array.type) or (is_text and pc.all(pc.string_is_ascii(array)).as_py()):
        texts = pc.ascii_rtrim(pc.ascii_trim(array.cast(pa.string()), ASCII_SPACES), "\0")
        return texts.fill_null("") if texts.null_count else texts
    if pa.types.is_floating(array.type):
        refuse_rounded(array.to_numpy(zero_copy_only=False), subject)
    cells = array.to_pylist()
    binary = [cell for cell in cells if isinstance(cell, bytes)]
    if any(map(is_uuid, binary)) and set(map(len, binary)) == {16}:
        cells = [cell and uuid.UUID(bytes=cell) for cell in cells]
    return pa.array([composed(as_text(cell)) for cell in cells], pa.string())


def texts_of(source: Source, start: int, stop: int) -> pa.Array:
    """Some rows of any vector of names."""
    if isinstance(source, Shards):
        return pa.concat_arrays(source.each(texts_of, start, stop))
    if isinstance(source, ArrowTexts):
        return source.texts(start, stop)
    values = source.matrix(start, stop)
    if values.dtype.kind in "iu":
        return pa.array(values.astype(values.dtype.newbyteorder("="))).cast(pa.string())
    return pa.array(values.tolist(), pa.string())


class ArrowTable(Table):
    def __init__(self, path: str, file: ArrowFile, schema: pa.Schema, request: Request, options: ReadOptions) -> None:
        file.path = path
        if not file.n_rows:
            raise OnlyHeader(f"{file.path} has no rows. Check that the file was saved whole.")
        if len(set(schema.names)) < len(schema):
            raise SspchError(f"{file.path} has several columns of one name. Rename all but one.")
        self.name, self.selector, self.n_rows, self.file = file.path, request.selector, file.n_rows, file
        self._schema, self._learned, self._workspace = schema, request.learned, options.workspace
        header, self.types = schema.names, list(map(vectors.stored_type, schema.types))
        saved = (schema.pandas_metadata or {}).get("index_columns", [])
        index = [j for j, name in enumerate(header) if name in saved or (j == 0 and columns.is_index(name))]
        self._range = _saved_range(saved, file.n_rows, header)
        if self._range is not None:
            index.append(len(header))
            header.append(saved[0]["name"] or "__index_level_0__")
            self.types.append(pa.int64())
            file.saved_index, file.first_column = (header[-1], self._range), header[0]
        self.header, self.width, self.index = header, len(header), index
        self.is_export = exports.is_our_header(header)
        self._samples: dict[int, list[str]] = {}

    def used_columns(self) -> list[int]:
        return list(range(len(self._schema)))

    def count_rows(self) -> int:
        return self.n_rows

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
        return Kind.VECTOR if values.are_vectors(self.sample(column)) else Kind.TEXT

    def number_type(self, column: int) -> np.dtype | None:
        return vectors.cell_type(self.types[column]) if self.kind(column) is Kind.NUMBER else None

    def sample(self, column: int) -> list[str]:
        if column not in self._samples:
            cells = (cell for _, (array,) in self.batches([column], SAMPLE_ROWS, True) for cell in array.to_pylist())
            with damage_named(self.name):
                self._samples[column] = list(map(as_text, islice(cells, SAMPLE_ROWS)))
        return self._samples[column]

    def batches(self, chosen: Sequence[int], rows: int, is_peek: bool = False) -> Iterator[tuple[int, list[pa.Array]]]:
        """The first row's number, and the chosen columns."""
        titles, first = [self.header[j] for j in chosen], 0
        for group in range(len(self.file.edges) - 1):
            for batch in self.file.batches(group, titles, rows, is_peek):
                yield first, batch.columns
                first += len(batch)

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

    def texts(self, column: int, is_required: bool = False) -> Source | None:
        is_named = self.header[column] in self._class_names or (self.is_export and self.header[column] == "label")
        return None if is_named or vectors.is_list(self.types[column]) else self._texts(column, is_required)

    def _texts(self, column: int, is_required: bool) -> Source:
        if column == len(self._schema) and self._range and self._range.step == 1:
            counting = Counting([self.name], self._range.start, self.n_rows)
            counting.pins = (self.file.pin,)
            return counting
        return ArrowTexts(self.file, self.header[column], is_required)

    def ids(self, ids: IdColumn) -> Iterator[str]:
        names = self._texts(ids.column, ids.trust is Trust.GIVEN)
        return (name for batch in batches_of(names) for name in batch.tolist())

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
        return self._with_ids(self._features(chosen), ids)

    def cells(self, chosen: Sequence[int], ids: IdColumn | None) -> Features:
        titles = tuple(self.header[j] for j in chosen)
        if ("row bytes", titles) not in self._learned:
            sizes = ([len(cell.encode()) for cell in self.sample(j)] for j in chosen)
            self._learned["row bytes", titles] = float(sum(map(np.mean, sizes)))
        source = ArrowCells(self.file, titles, self._learned["row bytes", titles])
        return self._with_ids(Features(source, column_names=list(titles)), ids)

    def _with_ids(self, found: Features, ids: IdColumn | None) -> Features:
        if ids is not None:
            names = self._texts(ids.column, ids.trust is Trust.GIVEN)
            found.ids = lambda: names
        return found

    def _features(self, chosen: Sequence[int]) -> Features:
        key = tuple((self.header[j], self.types[j]) for j in chosen)
        layout = self._learned[key] = self._learned.get(key) or self._layout(chosen)
        if layout is None:
            return Features(Absent(self.name, self.n_rows))
        if layout.density is not None:
            return Features(SparseColumn(self.file, layout, layout.density))
        names = self._learned.setdefault(layout.titles, list(layout.titles) if layout.are_scalars else [])
        return Features(DenseColumns(self.file, layout, self._workspace), column_names=names)

    def _layout(self, chosen: Sequence[int]) -> Layout | None:
        """None if the table has no values there."""
        kinds = [self.kind(j) for j in chosen]
        for j, kind in zip(chosen, kinds, strict=True):
            if kind in (Kind.TEXT, Kind.OTHER):
                raise SspchError(
                    f"{self.name}: column {self.header[j]} ({self.types[j]}) is not numeric. If it holds ids, "
                    f"{self.naming_ids(j)}; to choose columns, write {self.choosing('a,b')}."
                )
        shapes = [self._shape(j) if kind is Kind.VECTOR else (1, None) for j, kind in zip(chosen, kinds, strict=True)]
        widths, density = tuple(width for width, _ in shapes), shapes[0][1] if len(shapes) == 1 else None
        if set(kinds) == {Kind.EMPTY} or not all(widths):
            return None
        check_width(self.name, sum(widths), density is not None)
        stored = {self.types[j] for j, kind in zip(chosen, kinds, strict=True) if kind is not Kind.EMPTY}
        dtype = np.result_type(np.float32, *(vectors.cell_type(kind) or np.float64 for kind in stored))
        titles = tuple(self.header[j] for j in chosen)
        return Layout(titles, widths, Kind.VECTOR not in kinds, dtype, density, self.name)

    def _shape(self, column: int) -> tuple[int, float | None]:
        """The length of the first vector, or 0 if there is none; and the density, if they are stored sparse."""
        for first, (array,) in self.batches([column], PEEK_ROWS, is_peek=True):
            sparse = np.zeros(1, bool)
            if vectors.is_spark(array.type):
                lengths, sparse = vectors.spark_sizes(array)
            else:
                lengths = flattened(self.file, first, self.header[column], array)[0]
            if lengths.any():
                density = len(array.field("values").flatten()) / lengths.sum() if sparse.any() else None
                return int(lengths[lengths > 0][0]), density
        return 0, None


def _saved_range(saved: list[str | JsonObject], n_rows: int, header: list[str]) -> range | None:
    """pandas keeps an evenly spaced index in the metadata only, which a part of the table may have inherited."""
    if len(saved) != 1 or not isinstance(saved[0], dict) or saved[0].get("name") in header:
        return None
    numbers = range(saved[0]["start"], saved[0]["stop"], saved[0]["step"])
    return numbers if len(numbers) == n_rows else None
