"""The dataset store: two views, their pairing, labels and ids in one zarr group. docs/formats.md has the layout."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sspch_dist import progress
from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block, Matrix, Rows, dense
from sspch_dist.core.encoder import Encoder
from sspch_dist.core.ids import TEXT
from sspch_dist.storage.files.headers import Header, Snapshot, open_complete, write_group
from sspch_dist.storage.files.locations import absolute
from sspch_dist.storage.files.transaction import Output
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK, Appender, ChunkReader, MatrixWriter, create_array
from sspch_dist.storage.rows.column_names import ColumnNames
from sspch_dist.storage.rows.corpus import Corpus, Extent
from sspch_dist.storage.rows.labels import LabelCoding
from sspch_dist.storage.rows.links import Links
from sspch_dist.storage.rows.sources import Source
from sspch_dist.typing import JsonObject, Location

CHUNK_BYTES = 2**23


def chunk_rows_for(n_rows: int, row_bytes: float) -> int:
    """At most 8 MiB, and at least 128 chunks where there are rows enough, so that the plan can read a few of them."""
    rows = min(CHUNK_BYTES / max(row_bytes, 1), max(n_rows / 128, 256), 8192)
    return min(2 ** int(np.log2(max(rows, 1))), max(n_rows, 1))


class StoredMatrix(Source):
    """A dense array, or a group of CSR vectors, in one of our stores."""

    def __init__(self, snapshot: Snapshot, name: str, shape: tuple[int, int], sparse: bool, chunk_rows: int) -> None:
        self.name, self.paths = f"{snapshot.folder}/{name}", (snapshot.location,)
        self.shape, self.sparse, self.chunk_rows = shape, sparse, chunk_rows
        if sparse:
            self._indptr = ChunkReader.of(snapshot, f"{name}/indptr")
            self._indices = ChunkReader.of(snapshot, f"{name}/indices")
            self.density = self._indices.shape[0] / max(1, shape[0] * shape[1])
        self._data = ChunkReader.of(snapshot, f"{name}/data" if sparse else name)
        self.dtype = self._data.dtype

    def matrix(self, start: int, stop: int) -> Matrix:
        if not self.sparse:
            return self._data.read(start, stop)
        indptr = self._indptr.read(start, stop + 1)
        cells = int(indptr[0]), int(indptr[-1])
        parts = self._data.read(*cells), self._indices.read(*cells), (indptr - cells[0]).astype(np.int32)
        return sp.csr_array(parts, shape=(stop - start, self.shape[1]))


class StoredVector(Source):
    def __init__(self, snapshot: Snapshot, name: str) -> None:
        self._reader = ChunkReader.of(snapshot, name)
        self.name, self.paths = "ids", (snapshot.location,)
        self.shape, self.dtype, self.chunk_rows = self._reader.shape, self._reader.dtype, self._reader.chunk_rows

    def matrix(self, start: int, stop: int) -> np.ndarray:
        return self._reader.read(start, stop)


class StoredView(StoredMatrix):
    def __init__(self, snapshot: Snapshot, v: int, header: Header) -> None:
        view = header["views"][v]
        shape = view.get("items", header["rows"]), view["columns"]
        super().__init__(snapshot, f"views/{v}", shape, view["sparse"], header["chunk_rows"])
        self._present = ChunkReader.of(snapshot, f"present/{v}")
        self.encoder = Encoder.from_json(view["encoder"]) if "encoder" in view else None
        self.originals = tuple(view.get("originals", ()))

    def rows(self, start: int, stop: int) -> Rows:
        """The values were checked when they were written, and checksums vouch for them since."""
        return Rows.masked(self.matrix(start, stop), self._present.read(start, stop))


def open_dataset(location: Location) -> tuple[Corpus, Header]:
    location = absolute(location)
    header, snapshot = open_complete(location, "dataset")
    n, classes = header["rows"], tuple(header["classes"])
    views = tuple(StoredView(snapshot, v, header) for v in VIEWS)
    names = tuple(_column_names(snapshot, v) if "column_names" in header["views"][v] else None for v in VIEWS)
    # The fingerprint is of the values alone, but what a model makes of them depends on the names too.
    fingerprint = header["fingerprint"] + "".join(view.get("column_names", "") for view in header["views"])
    described: JsonObject = {"fingerprint": fingerprint, "location": location, "column_names": names}
    described |= {"class_values": header.get("class_values", {})}
    if "links" in header:
        return replace(_open_linked(snapshot, header, views), **described), header
    pairs = ChunkReader.of(snapshot, "chunk_pairs")
    edges = np.minimum(np.arange(pairs.shape[0] + 1) * header["chunk_rows"], n)
    corpus = Corpus(
        n_rows=n,
        view_names=tuple(view["name"] for view in header["views"]),
        views=views,
        extents=tuple(Extent(0, n, view.width, view.dtype, view.sparse) for view in views),
        labels=StoredMatrix(snapshot, "labels", (n, len(classes)), True, header["chunk_rows"]) if classes else None,
        coding=LabelCoding(classes, header["labelled"]),
        ids=StoredVector(snapshot, "ids") if header["ids"] else None,
        pair_census=(edges, np.r_[0, np.cumsum(pairs.read(0, pairs.shape[0]))]),
        **described,
    )
    return corpus, header


def _column_names(snapshot: Snapshot, v: int) -> ColumnNames:
    reader = ChunkReader.of(snapshot, f"column_names/{v}")
    return tuple(reader.read(0, reader.shape[0]).tolist())


def _open_linked(snapshot: Snapshot, header: Header, views: tuple[StoredView, ...]) -> Corpus:
    n_items, classes = views[0].shape[0], header["classes"]
    labels = StoredMatrix(snapshot, "labels", (n_items, len(classes)), True, header["chunk_rows"]).matrix(0, n_items)
    pairs = ChunkReader.of(snapshot, "links").read(0, header["links"])
    ids = tuple(StoredVector(snapshot, f"ids/{v}") if header["views"][v]["ids"] else None for v in VIEWS)
    return Links(pairs, views, labels, ids).corpus([view["name"] for view in header["views"]], classes)


class SparseWriter:
    def __init__(self, location: str, dtype: np.dtype) -> None:
        write_group(location)
        dtypes: dict[str, DTypeLike] = {"indptr": np.int64, "indices": np.int32, "data": dtype}
        self._vectors = [Appender(f"{location}/{name}", kind) for name, kind in dtypes.items()]
        self._dtype, self._cells = dtype, 0
        self._vectors[0].add(np.zeros(1, np.int64))

    def add(self, matrix: sp.csr_array) -> list[np.ndarray]:
        matrix = matrix.astype(self._dtype)  # a copy, so that the clean-up leaves the caller's alone
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        parts = [matrix.indptr[1:].astype(np.int64) + self._cells, matrix.indices.astype(np.int32), matrix.data]
        self._cells += matrix.nnz
        for vector, part in zip(self._vectors, parts, strict=True):
            vector.add(part)
        return parts

    def close(self) -> None:
        for vector in self._vectors:
            vector.close()


class _ViewWriter:
    def __init__(self, folder: str, v: int, n_rows: int, extent: Extent, chunk_rows: int, names: ColumnNames) -> None:
        self.extent, self.count, self._named = extent, 0, {}
        if names is not None:
            write_group(f"{folder}/column_names")
            digest = hashlib.sha256()
            _write_ids(f"{folder}/column_names/{v}", [np.array(names, TEXT)], digest)
            self._named = {"column_names": digest.hexdigest()[:16]}
        self._dtype = extent.dtype.newbyteorder("=")
        self._present = Appender(f"{folder}/present/{v}", bool, compress=False)
        location = f"{folder}/views/{v}"
        if extent.sparse:
            self._sparse = SparseWriter(location, self._dtype)
        else:
            self._values = MatrixWriter(location, (n_rows, extent.width), self._dtype, chunk_rows)

    def add(self, rows: Rows) -> list[np.ndarray]:
        """Write one chunk, and return the arrays as stored."""
        present = rows.present
        self._present.add(present)
        self.count += int(present.sum())
        if self.extent.sparse:
            return [present, *self._sparse.add(rows.spread())]
        values = np.full((len(rows), self.extent.width), np.nan if self._dtype.kind == "f" else 0, self._dtype)
        with np.errstate(over="raise"):
            values[present] = dense(rows.matrix())
        self._values.add(values)
        return [present, values]

    def describe(self, name: str) -> JsonObject:
        columns, dtype, sparse = self.extent.width, self.extent.dtype.name, self.extent.sparse
        return {"name": name, "rows": self.count, "columns": columns, "dtype": dtype, "sparse": sparse, **self._named}

    def close(self) -> None:
        self._present.close()
        if self.extent.sparse:
            self._sparse.close()


def write_dataset(
    output: Output,
    n_rows: int,
    view_names: Sequence[str],
    extents: Sequence[Extent],
    classes: Sequence[str],
    chunk_rows: int,
    blocks: Iterable[Block],
    ids: Iterator[np.ndarray] | None = None,
    column_names: Sequence[ColumnNames] = (None, None),
    provenance: Sequence[JsonObject] = ({}, {}),
    versioned: JsonObject | None = None,
) -> Header:
    """Write blocks of `chunk_rows` rows each, commit the store, and return its header."""
    folder = output.folder
    for group in ("views", "present"):
        write_group(f"{folder}/{group}")
    views = [_ViewWriter(folder, v, n_rows, extents[v], chunk_rows, column_names[v]) for v in VIEWS]
    labels = SparseWriter(f"{folder}/labels", np.dtype(bool))
    chunk_pairs = Appender(f"{folder}/chunk_pairs", np.int64)
    digest = hashlib.sha256(repr((list(view_names), list(classes), [e.width for e in extents])).encode())
    pairs = labelled = seen = 0
    with progress.stage("write", n_rows) as advance:
        for block in blocks:
            _digest(digest, [*views[0].add(block.views[0]), *views[1].add(block.views[1]), *labels.add(block.labels)])
            chunk_pairs.add(np.array([block.paired.sum()]))
            pairs, labelled = pairs + int(block.paired.sum()), labelled + int(block.labelled.sum())
            seen += int(block.seen.sum())
            advance(len(block))
    for close in (views[0].close, views[1].close, labels.close, chunk_pairs.close):
        close()
    if ids is not None:
        _write_ids(f"{folder}/ids", ids, digest)
    return output.commit(
        **(versioned or {"format_version": 1}),
        rows=n_rows,
        chunk_rows=chunk_rows,
        views=[views[v].describe(view_names[v]) | provenance[v] for v in VIEWS],
        pairs=pairs,
        labelled=labelled,
        without_views=n_rows - seen,
        classes=list(classes),
        ids=ids is not None,
        fingerprint=digest.hexdigest()[:32],
    )


def write_corpus(output: Output, corpus: Corpus) -> Header:
    chunk_rows = chunk_rows_for(corpus.n_rows, max(view.row_bytes for view in corpus.views if view))
    if corpus.links is not None:
        return _write_linked(output, corpus, corpus.links, chunk_rows)
    classes, ids = corpus.coding.classes if corpus.coding else (), id_batches(corpus.ids) if corpus.ids else None
    blocks = corpus.blocks(chunk_rows)
    return write_dataset(
        output,
        corpus.n_rows,
        corpus.view_names,
        corpus.extents,
        classes,
        chunk_rows,
        blocks,
        ids,
        corpus.column_names,
        list(map(_provenance, corpus.views)),
        _versioned(corpus),
    )


def _write_linked(output: Output, corpus: Corpus, links: Links, chunk_rows: int) -> Header:
    folder, classes = output.folder, corpus.coding.classes if corpus.coding else ()
    for group in ("views", "present", "ids"):
        write_group(f"{folder}/{group}")
    digest = hashlib.sha256(repr((corpus.view_names, classes, [e.width for e in corpus.extents])).encode())
    views, present = [], []
    with progress.stage("write", sum(view.shape[0] for view in links.views)) as advance:
        for v, source in enumerate(links.views):
            n_items, masks = source.shape[0], [np.empty(0, bool)]
            writer = _ViewWriter(folder, v, n_items, corpus.extents[v], chunk_rows, corpus.column_names[v])
            for rows in source.runs(0, n_items, chunk_rows):
                _digest(digest, writer.add(rows))
                masks.append(rows.present)
                advance(len(rows))
            writer.close()
            if ids := links.ids[v]:
                _write_ids(f"{folder}/ids/{v}", id_batches(ids), digest)
            views.append(
                writer.describe(corpus.view_names[v]) | {"items": n_items, "ids": ids is not None} | _provenance(source)
            )
            present.append(np.concatenate(masks))
    labels = SparseWriter(f"{folder}/labels", np.dtype(bool))
    _digest(digest, [*labels.add(links.labels), links.pairs])
    labels.close()
    create_array(f"{folder}/links", links.pairs.shape, np.int64, VECTOR_CHUNK)[:] = links.pairs
    return output.commit(
        **_versioned(corpus),
        rows=corpus.n_rows,
        chunk_rows=chunk_rows,
        views=views,
        links=len(links.pairs),
        pairs=int((present[0][links.pairs[:, 0]] & present[1][links.pairs[:, 1]]).sum()),
        labelled=int(np.count_nonzero(np.diff(links.labels.indptr))),
        without_views=sum(int((~mask).sum()) for mask in present),
        classes=list(classes),
        ids=any(links.ids),
        fingerprint=digest.hexdigest()[:32],
    )


def _versioned(corpus: Corpus) -> JsonObject:
    """The lowest version of the format that can hold the corpus, so that more releases read it, and its extras."""
    if corpus.class_values:
        return {"format_version": 3, "class_values": corpus.class_values}
    if any(encoder and encoder.has_extras for encoder in corpus.encoders):
        return {"format_version": 3}
    return {"format_version": 1 if corpus.links is None else 2}


def _provenance(view: Source | None) -> JsonObject:
    return {"encoder": view.encoder.to_json(), "originals": list(view.originals)} if view and view.encoder else {}


def _digest(digest: Any, arrays: Iterable[np.ndarray]) -> None:
    for array in arrays:
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def _write_ids(location: str, batches: Iterable[np.ndarray], digest: Any) -> None:
    writer = Appender(location, str)
    for names in batches:
        writer.add(names.astype(TEXT))
        digest.update("\0".join([*names.tolist(), ""]).encode())
    writer.close()


def id_batches(ids: Source) -> Iterator[np.ndarray]:
    for start in range(0, ids.shape[0], VECTOR_CHUNK):
        yield ids.matrix(start, min(start + VECTOR_CHUNK, ids.shape[0]))
