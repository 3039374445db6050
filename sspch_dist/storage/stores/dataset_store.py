"""Opening a dataset store: two views, their pairing, labels and ids in one zarr group, as docs/formats.md lays out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sspch_dist.core import text
from sspch_dist.core.blocks import VIEWS, Rows
from sspch_dist.core.ids import TEXT
from sspch_dist.method.encoder import Encoder
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.headers import Header, Snapshot, open_complete, write_group
from sspch_dist.storage.files.locations import absolute
from sspch_dist.storage.rows.chunks import Appender, ChunkReader, create_array, write_rows
from sspch_dist.storage.rows.column_names import ColumnNames
from sspch_dist.storage.rows.corpus import Corpus, Extent
from sspch_dist.storage.rows.file_order import FileOrder
from sspch_dist.storage.rows.labels import LabelCoding
from sspch_dist.storage.rows.linked_corpus import link_by_link
from sspch_dist.storage.rows.links import Links
from sspch_dist.storage.rows.stored import StoredMatrix, StoredVector, batches_of
from sspch_dist.typing import JsonObject, Location

GROUP = "file_order"


def write_file_orders(folder: str, orders: Iterable[FileOrder | None]) -> None:
    named, group = [(v, order) for v, order in enumerate(orders) if order], f"{folder}/{GROUP}"
    if named:
        write_group(group)
    for v, order in named:
        # A file's name need not be valid Unicode.
        names = np.array([name.encode(errors="replace").decode() for name in order.names], TEXT)
        for name, values, dtype in ((f"names{v}", names, str), (f"ends{v}", np.r_[order.first, order.ends], np.int64)):
            create_array(f"{group}/{name}", values.shape, dtype, len(values))
            write_rows(group, 0, {name: values})
        if order.places is not None:
            places = Appender(f"{group}/places{v}", np.int64)
            for batch in batches_of(order.places):
                places.add(batch)
            places.close()


@dataclass(frozen=True)
class StoredFileOrders:
    snapshot: Snapshot

    def __iter__(self) -> Iterator[FileOrder | None]:
        stored = filesystem.children(f"{self.snapshot.folder}/{GROUP}")
        arrays = {name: StoredVector(self.snapshot, f"{GROUP}/{name}") for name in stored if name[-1].isdecimal()}
        for v in VIEWS:
            if f"names{v}" not in arrays or f"ends{v}" not in arrays:
                yield None
                continue
            names, ends = (arrays[name].matrix(0, arrays[name].shape[0]) for name in (f"names{v}", f"ends{v}"))
            yield FileOrder(tuple(names.tolist()), ends[1:], arrays.get(f"places{v}"), int(ends[0]))


class StoredView(StoredMatrix):
    def __init__(self, snapshot: Snapshot, v: int, header: Header) -> None:
        view = header["views"][v]
        shape = view.get("items", header["rows"]), view["columns"] * (text.STRIDE if view.get("text") else 1)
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
        pair_counts=(edges, np.r_[0, np.cumsum(pairs.read(0, pairs.shape[0]))]),
        file_orders=StoredFileOrders(snapshot),
        **described,
    )
    return corpus, header


def _column_names(snapshot: Snapshot, v: int) -> ColumnNames:
    reader = ChunkReader.of(snapshot, f"column_names/{v}")
    return tuple(reader.read(0, reader.shape[0]).tolist())


def _open_linked(snapshot: Snapshot, header: Header, views: tuple[StoredView, ...]) -> Corpus:
    classes = header["classes"]
    labels = StoredMatrix(snapshot, "labels", (views[0].shape[0], len(classes)), True, header["chunk_rows"])
    ids = tuple(StoredVector(snapshot, f"ids/{v}") if header["views"][v]["ids"] else None for v in VIEWS)
    links = Links.of(StoredVector(snapshot, "links"), views, labels, ids)
    return link_by_link(links, [view["name"] for view in header["views"]], classes)
