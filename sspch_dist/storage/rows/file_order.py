"""Where a view's rows lay in the user's files, so that a finding can name the shard."""

from __future__ import annotations

import posixpath
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.rows.spans import split

PLACES_AT_ONCE = 2**18


@dataclass(frozen=True)
class FileOrder:
    """A position counts the rows of the files, laid end to end."""

    names: tuple[str, ...]
    ends: np.ndarray  # the position after each file
    places: Source | None = None  # each position's row in the corpus, unless that is `first` + the position
    first: int = 0

    @classmethod
    def of(cls, paths: Sequence[str], counts: Sequence[int]) -> FileOrder:
        """A file goes by its own name and its folder's."""
        common = posixpath.commonprefix(list(paths)).rpartition("/")[0]
        above = common.rfind("/") + 1
        return cls(tuple(path[above:] for path in paths), np.cumsum(counts))

    def rows_at(self, start: int, stop: int) -> np.ndarray:
        return self.first + np.arange(start, stop) if self.places is None else self.places.matrix(start, stop)

    def positions_of(self, rows: np.ndarray) -> np.ndarray:
        """Of rising rows that have the view."""
        if self.places is None:
            return rows - self.first
        positions = np.zeros(len(rows), np.int64)
        for start, stop in split(self.places.shape[0], PLACES_AT_ONCE):
            places = self.places.matrix(start, stop)
            hits = np.flatnonzero(np.isin(places, rows))
            positions[np.searchsorted(rows, places[hits])] = start + hits
        return positions

    def files_at(self, positions: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.ends, positions, "right")
