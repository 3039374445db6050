"""A Parquet or Arrow file that is read in place, a group of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from sspch_dist.errors import SspchError
from sspch_dist.readers.arrow import vectors
from sspch_dist.readers.formats import damage_named
from sspch_dist.storage.files.pinned import PinnedFile


class ArrowFile:
    """Only what its footer says, so it is small enough to travel in a task."""

    pin: PinnedFile
    path: str  # as the user named it
    edges: np.ndarray  # the first row of each group, and the end. A group can only be decoded from its start
    column_rows: int  # how many rows of a column its reader may hold at once; 0 if it reads a group whole anyway
    saved_index: tuple[str, range] | None = None  # a column that pandas keeps in the metadata only
    first_column = ""
    is_copy = False  # a working copy of the user's file

    @property
    def n_rows(self) -> int:
        return int(self.edges[-1])

    def decoded(self, group: int, titles: Sequence[str], rows: int, is_peek: bool) -> Iterator[pa.RecordBatch]:
        """The group's batches, of `rows` at most. In a peek, only the first may be wanted."""
        raise NotImplementedError

    def batches(self, group: int, titles: Sequence[str], rows: int, is_peek: bool = False) -> Iterator[pa.RecordBatch]:
        """With the columns in this order, and without their wrappings."""
        first, stop = map(int, self.edges[group : group + 2])
        index_title, numbers = self.saved_index or (None, range(0))
        stored = [title for title in dict.fromkeys(titles) if title != index_title]
        with damage_named(self.path):
            for batch in self.decoded(group, stored or [self.first_column], rows, is_peek):
                columns = {title: vectors.stored(batch[title]) for title in stored}
                if index_title is not None and index_title in titles:
                    columns[index_title] = pa.array(numbers.start + numbers.step * np.arange(first, first + len(batch)))
                first += len(batch)
                if first > stop:
                    break
                yield pa.record_batch([columns[title] for title in titles], list(titles))
        if first != stop:
            raise SspchError(
                f"{self.path} is damaged: it has {first:,} rows where it should have {stop:,}. Save it again."
            )

    def place(self, row: int, title: str) -> str:
        return f"{self.path}: row {row} (counting from 0), column {title!r}"
