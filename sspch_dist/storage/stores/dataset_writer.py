"""Writing a dataset store. Tasks write the features and the ids, and each returns a small record of what it wrote.

From those records, in row order, the driver writes the light vectors: which rows are present, where sparse rows
begin, and the labels.
"""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core import text
from sspch_dist.core.blocks import Block, Rows, dense
from sspch_dist.core.ids import TEXT
from sspch_dist.errors import SspchError
from sspch_dist.storage.files import disk
from sspch_dist.storage.files.headers import write_group
from sspch_dist.storage.rows import chunks
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK, Appender, create_array, write_rows
from sspch_dist.storage.rows.column_names import ColumnNames
from sspch_dist.storage.rows.corpus import Corpus, CorpusSpan, Extent
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.rows.spans import Span, split
from sspch_dist.storage.rows.stored import SparseWriter, canonical
from sspch_dist.typing import JsonObject

CHUNK_BYTES = 2**23
TASK_CELLS = 32 * VECTOR_CHUNK  # of a sparse view
Record = dict[str, np.ndarray]


def chunk_rows_for(n_rows: int, row_bytes: float) -> int:
    """At most 8 MiB, and at least 128 chunks where there are rows enough, so that the plan can read a few of them."""
    rows = min(CHUNK_BYTES / max(row_bytes, 1), max(n_rows / 128, 256), 8192)
    return min(2 ** int(np.log2(max(rows, 1))), max(n_rows, 1))


def write_span(views: Sequence[int], folder: str, span: CorpusSpan, on_block: Callable[[Block], None]) -> Record:
    """Each block is one chunk. A sparse view is only counted, since its cells' places depend on all earlier rows."""
    found, written = defaultdict(list), []
    for block in span.blocks():
        on_block(block)
        found["label_counts"].append(np.diff(block.labels.indptr).astype(np.int16))
        found["label_classes"].append(block.labels.indices)
        for v in views:
            _check_range(block, v, span)
            rows, extent = block.views[v], span.extents[v]
            if extent.sparse:
                matrix = canonical(rows.spread(), _stored_type(extent))
                found[f"lengths{v}"].append(np.diff(matrix.indptr).astype(np.int32))
                checksums = list(map(chunks.checksum, (matrix.indices.astype(np.int32), matrix.data)))
            else:
                number = int(block.rows[0]) // span.block_rows
                path, checksum = chunks.write_plain(
                    f"{folder}/views/{v}", number, _chunk(rows, extent, span.block_rows)
                )
                checksums = [checksum]
                written.append(path)
            found[f"present{v}"].append(rows.present)
            found[f"checksums{v}"].append(np.array(checksums, np.uint32))
    disk.sync_files(written, f"{folder}/views")
    return {name: np.concatenate(parts) for name, parts in found.items()}


def _check_range(block: Block, v: int, span: CorpusSpan) -> None:
    values, dtype, source = block.views[v].values, span.extents[v].dtype, span.views[v]
    if source and not np.can_cast(values.dtype, dtype) and dtype.kind == "f":
        cells = block.views[v].matrix()
        if np.abs(cells.data if sp.issparse(cells) else cells).max(initial=0) > np.finfo(dtype).max:
            raise SspchError(
                f"{source.name} has a value that is too large for {dtype}, among the items {block.rows[0]} to "
                f"{block.rows[-1]}. Leave out --float32."
            )


def _stored_type(extent: Extent) -> np.dtype:
    return extent.dtype.newbyteorder("=")


def _chunk(rows: Rows, extent: Extent, chunk_rows: int) -> np.ndarray:
    """An absent row is NaN, or 0 among integers. Like zarr, it pads the last chunk with zeros."""
    dtype, present = _stored_type(extent), rows.present
    values = dense(rows.matrix()).astype(dtype, copy=False)
    if len(values) == chunk_rows:
        return values
    chunk = np.zeros((chunk_rows, extent.width), dtype)
    chunk[np.flatnonzero(~present)] = np.nan if dtype.kind == "f" else 0
    chunk[np.flatnonzero(present)] = values
    return chunk


@dataclass(frozen=True)
class Cells:
    """Whole chunks of a sparse view's `data` and `indices`, and the rows that hold them."""

    v: int
    span: Span  # of cells
    rows: Span
    first_cell: int  # of those rows


def write_cells(folder: str, work: tuple[Cells, CorpusSpan]) -> Record:
    cells, span = work
    dtype = _stored_type(span.extents[cells.v])
    matrices = [canonical(block.views[cells.v].spread(), dtype) for block in span.blocks()]
    own = slice(cells.span[0] - cells.first_cell, cells.span[1] - cells.first_cell)
    indices = np.concatenate([matrix.indices for matrix in matrices])[own].astype(np.int32, copy=False)
    data = np.concatenate([matrix.data for matrix in matrices])[own]
    write_rows(f"{folder}/views/{cells.v}", cells.span[0], {"indices": indices, "data": data})
    return {}


def write_ids(location: str, work: tuple[Source, Span]) -> Record:
    ids, span = work
    names = ids.matrix(*span).astype(TEXT, copy=False)
    folder, _, name = location.rpartition("/")
    write_rows(folder, span[0], {name: names})
    return {"checksums": np.array([chunks.checksum(np.frombuffer(_joined(names), np.uint8))], np.uint32)}


def _joined(names: np.ndarray) -> bytes:
    return "\0".join([*names.tolist(), ""]).encode()


class Fingerprint:
    """Of the contents. Each array has a digest of its own, so it does not matter how they were cut into spans."""

    def __init__(self, corpus: Corpus) -> None:
        about = list(corpus.view_names), list(corpus.classes), [extent.width for extent in corpus.extents]
        self._digests = defaultdict(hashlib.sha256, about=hashlib.sha256(repr(about).encode()))

    def add(self, name: str, values: np.ndarray) -> None:
        self._digests[name].update(values.tobytes())

    def __str__(self) -> str:
        parts = (name.encode() + self._digests[name].digest() for name in sorted(self._digests))
        return hashlib.sha256(b"".join(parts)).hexdigest()[:32]


class ViewWriter:
    """The driver's part in writing a view."""

    def __init__(self, folder: str, corpus: Corpus, v: int, chunk_rows: int, fingerprint: Fingerprint) -> None:
        self.v, self._corpus, self._chunk_rows, self._fingerprint = v, corpus, chunk_rows, fingerprint
        self._extent, self._location, self.count = corpus.extents[v], f"{folder}/views/{v}", 0
        self._names = _write_column_names(folder, v, corpus.column_names[v])
        self._present = Appender(f"{folder}/present/{v}", bool, compress=False)
        if self._extent.sparse:
            write_group(self._location)
            self._indptr, self._chunk_starts = Appender(f"{self._location}/indptr", np.int64), [0]
            self._indptr.add(np.zeros(1, np.int64))
        else:
            shape = corpus.n_rows, self._extent.width
            chunks.create_plain(self._location, shape, _stored_type(self._extent), chunk_rows)

    def add(self, record: Record) -> np.ndarray:
        """Returns which of the span's rows are present."""
        for name in {f"{kind}{self.v}" for kind in ("present", "lengths", "checksums")} & set(record):
            self._fingerprint.add(name, record[name])
        present = record[f"present{self.v}"]
        self._present.add(present)
        self.count += int(present.sum())
        if self._extent.sparse:
            ends = self._chunk_starts[-1] + np.cumsum(record[f"lengths{self.v}"], dtype=np.int64)
            self._indptr.add(ends)
            self._chunk_starts += [int(ends[stop - 1]) for _, stop in split(len(ends), self._chunk_rows)]
        return present

    def close(self) -> list[Cells]:
        """Returns what is left for `write_cells`."""
        self._present.close()
        if not self._extent.sparse:
            return []
        self._indptr.close()
        starts = np.array(self._chunk_starts)
        for name, dtype in (("indices", np.dtype(np.int32)), ("data", _stored_type(self._extent))):
            create_array(f"{self._location}/{name}", (int(starts[-1]),), dtype, VECTOR_CHUNK)
        return [self._cells(span, starts) for span in split(int(starts[-1]), TASK_CELLS)]

    def _cells(self, span: Span, starts: np.ndarray) -> Cells:
        first, last = int(np.searchsorted(starts, span[0], "right")) - 1, int(np.searchsorted(starts, span[1]))
        rows = first * self._chunk_rows, min(last * self._chunk_rows, self._corpus.n_rows)
        return Cells(self.v, span, rows, int(starts[first]))

    def describe(self) -> JsonObject:
        extent, view = self._extent, self._corpus.views[self.v]
        about = {"name": self._corpus.view_names[self.v], "rows": self.count, "columns": text.n_columns(extent.width)}
        about |= {"text": True} if text.is_text_width(extent.width) else {}
        about |= {"dtype": extent.dtype.name, "sparse": extent.sparse, **self._names}
        if view and view.encoder:
            about |= {"encoder": view.encoder.to_json(), "originals": list(view.originals)}
        return about


def _write_column_names(folder: str, v: int, names: ColumnNames) -> JsonObject:
    if names is None:
        return {}
    write_group(f"{folder}/column_names")
    texts = np.array(names, TEXT)
    create_array(f"{folder}/column_names/{v}", texts.shape, str, VECTOR_CHUNK)[:] = texts
    return {"column_names": hashlib.sha256(_joined(texts)).hexdigest()[:16]}


class LabelWriter:
    def __init__(self, folder: str, fingerprint: Fingerprint) -> None:
        self._writer, self._fingerprint = SparseWriter(f"{folder}/labels", np.dtype(bool)), fingerprint

    def add(self, labels: sp.csr_array) -> np.ndarray:
        """Returns which rows have a label."""
        ends, classes, _ = self._writer.add(labels)
        self._fingerprint.add("label ends", ends)
        self._fingerprint.add("label classes", classes)
        return np.diff(labels.indptr) > 0

    def close(self) -> None:
        self._writer.close()


def labels_in(record: Record, classes: Sequence[str]) -> sp.csr_array:
    starts, indices = np.r_[0, np.cumsum(record["label_counts"], dtype=np.int64)], record["label_classes"]
    return sp.csr_array((np.ones(len(indices), bool), indices, starts), shape=(len(starts) - 1, len(classes)))


def format_of(corpus: Corpus) -> JsonObject:
    """The lowest version of the format that can hold the corpus, so that more releases read it, and its extras."""
    if any(map(text.is_text, filter(None, corpus.views))):
        return {"format_version": 4} | ({"class_values": corpus.class_values} if corpus.class_values else {})
    if corpus.class_values:
        return {"format_version": 3, "class_values": corpus.class_values}
    if any(encoder and encoder.has_extras for encoder in corpus.encoders):
        return {"format_version": 3}
    return {"format_version": 1 if corpus.links is None else 2}
