"""The embeddings store: a vector for each photo or text, with what it was made from. docs/formats.md has the layout."""

from __future__ import annotations

import numpy as np

from sspch_dist.core.ids import Lookup
from sspch_dist.method.encoder import Encoder
from sspch_dist.storage.files.headers import open_complete
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK, ChunkReader
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.rows.stored import StoredMatrix, StoredVector


class Embeddings:
    def __init__(self, location: str) -> None:
        self.location = location
        self.header, self._snapshot = open_complete(location, "embeddings")
        self.encoder = Encoder.from_json(self.header["encoder"])

    def vectors(self) -> Source:
        shape = self.header["rows"], self.header["columns"]
        source = StoredMatrix(self._snapshot, "vectors", shape, False, self.header["chunk_rows"])
        source.name, source.encoder, source.originals = self.location, self.encoder, (self.location,)
        return source

    def ids(self) -> Source | None:
        return StoredVector(self._snapshot, "ids") if self.header["ids"] else None

    def inputs_of(self, wanted: np.ndarray) -> dict[str, str]:
        """For those of the ids that are here, the text, or the photo's quoted path within the header's `source`."""
        ids, n_rows, lookup, found = self.ids(), self.header["rows"], Lookup(np.unique(wanted)), dict[str, str]()
        inputs = ChunkReader.of(self._snapshot, "inputs")
        for start in range(0, n_rows, VECTOR_CHUNK):
            stop = min(start + VECTOR_CHUNK, n_rows)
            names = np.arange(start, stop) if ids is None else ids.matrix(start, stop)
            rows = np.flatnonzero(lookup.contains(names))
            found |= dict(zip(map(str, names[rows].tolist()), inputs.take(start + rows).tolist(), strict=True))
        return found
