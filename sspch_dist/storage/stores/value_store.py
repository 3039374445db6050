"""The values store of `encode --values`, and the files that are made of it. docs/formats.md has the layout."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from sspch_dist.storage.files.headers import open_complete
from sspch_dist.storage.rows.chunks import ChunkReader
from sspch_dist.storage.rows.spans import split


class Values:
    def __init__(self, location: str) -> None:
        self._header, self._snapshot = open_complete(location, "values")
        self.shape, self.numbered = (self._header["vectors"], self._header["bits"]), not self._header["ids"]

    def items(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The values and the ids of the rows that have the view, in batches."""
        values, present = (ChunkReader.of(self._snapshot, name) for name in ("values", "present"))
        ids = None if self.numbered else ChunkReader.of(self._snapshot, "ids")
        for span in split(self._header["rows"], present.chunk_rows):
            kept = np.flatnonzero(present.read(*span))
            yield values.read(*span)[kept], span[0] + kept if ids is None else ids.read(*span)[kept]


def in_columns(values: np.ndarray, ids: np.ndarray) -> dict[str, list[Any]]:
    return {"id": ids.tolist()} | {f"v{j}": column for j, column in enumerate(values.T.tolist())}
