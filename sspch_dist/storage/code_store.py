"""The codes store: packed codes with their ids, bit count and model. docs/formats.md has the layout."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sspch_dist.storage.chunks import ChunkReader
from sspch_dist.storage.headers import open_complete
from sspch_dist.storage.locations import Location, absolute


class Codes:
    """Codes written by `SemiPairedHasher.encode_to` or `sspch encode`. `len` counts the items that have a code."""

    def __init__(self, location: Location) -> None:
        self.location = absolute(location)
        header, snapshot = open_complete(self.location, "codes")
        self.n_bits: int = header["bits"]
        self.model_id: str = header["model_id"]
        self.view: str = header["view"]
        self._count: int = header["codes"]
        self._codes = ChunkReader.of(snapshot, "codes")
        self._present = ChunkReader.of(snapshot, "present") if header["codes"] < header["rows"] else None
        self._ids = ChunkReader.of(snapshot, "ids") if header["ids"] else None

    @classmethod
    def open(cls, location: Location) -> Codes:
        return cls(location)

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"<Codes {self.location}: {len(self):,} × {self.n_bits} bits of view {self.view!r}>"

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """All the codes, and their ids, in memory."""
        rows = np.arange(self._codes.shape[0])
        rows = rows if self._present is None else rows[self._present.read(0, len(rows))]
        return self._codes.take(rows), self._ids_of(rows)

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The same, a part at a time."""
        for codes, rows in self._blocks(0, self._codes.shape[0]):
            yield codes, self._ids_of(rows + np.arange(len(codes)) if isinstance(rows, int) else rows)

    def _ids_of(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._ids is None else self._ids.take(rows.ravel()).reshape(rows.shape)

    def _blocks(self, start: int, stop: int) -> Iterator[tuple[np.ndarray, np.ndarray | int]]:
        step = self._codes.chunk_rows * max(1, 2**20 // self._codes.chunk_rows)
        for first in range(start, stop, step):
            codes = self._codes.read(first, min(first + step, stop))
            if self._present is None:
                yield codes, first
            else:
                present = self._present.read(first, first + len(codes))
                yield np.compress(present, codes, axis=0), first + np.flatnonzero(present)
