"""Working copies of what can only be read from front to back, so that it can then be read in any range."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from sspch_dist.errors import SspchError
from sspch_dist.readers.flat import FlatFile
from sspch_dist.readers.options import ReadOptions
from sspch_dist.storage.chunks import VECTOR_CHUNK, Appender
from sspch_dist.storage.dataset_store import TEXT, StoredVector
from sspch_dist.storage.headers import Snapshot
from sspch_dist.storage.sources import Source

BATCH_CELLS = 2**18


@dataclass
class FeatureFile:
    """One file's features, before it is known how they line up with the other inputs."""

    source: Source
    ids: Source | None = None
    blank_rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # absent items, or just spacing
    header: list[str] = field(default_factory=list)
    gap: str | None = None  # the first partly empty row's error, which is void if the file is to be transposed


class Spool:
    """Takes a table's features, and its ids if it has some, a batch at a time."""

    def __init__(self, path: str, options: ReadOptions, with_ids: bool) -> None:
        self._origin, self._path, self._id_path = path, options.scratch(), options.scratch()
        self._ids = Appender(self._id_path, str) if with_ids else None
        self.n_rows = 0
        self._last: np.ndarray | None = None

    def add(self, values: np.ndarray, ids: Sequence[str] = ()) -> None:
        with open(self._path, "ab") as file:
            file.write(np.ascontiguousarray(values).data)
        if self._ids is not None:
            self._ids.add(_as_ids(ids))
        self.n_rows, self._last = self.n_rows + len(values), values[:0].copy()

    def close(self) -> FeatureFile:
        if self._last is None:
            raise SspchError(f"{self._origin} has no rows. Check that the file was saved whole.")
        source = FlatFile(self._path, self._origin, (self.n_rows, self._last.shape[1]), self._last.dtype)
        source.origins = (self._origin,)
        return FeatureFile(source, _closed(self._ids, self._id_path, [self._origin]) if self._ids else None)


def spool_ids(ids: Iterable[str], origins: Sequence[str], options: ReadOptions) -> Source:
    writer, remaining = Appender(path := options.scratch(), str), iter(ids)
    while batch := list(islice(remaining, VECTOR_CHUNK)):
        writer.add(_as_ids(batch))
    return _closed(writer, path, origins)


def _as_ids(names: Sequence[str]) -> np.ndarray:
    """Accents are composed, as macOS writes file names one way and spreadsheets the other."""
    return np.array([name if name.isascii() else unicodedata.normalize("NFC", name) for name in names], TEXT)


def _closed(writer: Appender, path: str, origins: Sequence[str]) -> Source:
    writer.close()
    source = StoredVector(Snapshot.of_scratch(os.path.dirname(path)), os.path.basename(path))
    source.name, source.origins = origins[0], tuple(origins)
    return source


def first_gap(values: np.ndarray) -> tuple[int, int] | None:
    """The row and column of the first value that is not finite, outside rows that are all NaN."""
    bad = ~np.isfinite(values)
    bad[np.isnan(values).all(axis=1)] = False
    return divmod(int(bad.argmax()), values.shape[1]) if bad.any() else None


GAP_REMEDY = "is empty, NaN or infinite. Fill it in, or empty the whole row to mark this view as absent."
