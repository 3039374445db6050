"""The rows of a linked collection as their owner knows them: by id, and by what they hold."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core import text
from sspch_dist.core.blocks import VIEWS
from sspch_dist.link.collections import Linked
from sspch_dist.link.unaided import VIEW_NAMES
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.sources import Source, gathered
from sspch_dist.storage.rows.spans import split
from sspch_dist.storage.stores.exports import LINK_COLUMNS, Batch

LINKS_AT_ONCE, RECORDS_AT_ONCE = 2**18, 2**14
UNMATCHED_COLUMNS = ("side", "id")


@dataclass(frozen=True)
class Records:
    corpus: Corpus
    v: int
    counts_in_files: bool  # without ids, a row goes by its number in its own files, and not in the corpus

    @classmethod
    def of(cls, linked: Linked, counts_in_files: bool) -> list[Records]:
        return [cls(linked.sides[v], v, counts_in_files) for v in VIEWS]

    @property
    def source(self) -> Source:
        (view,) = filter(None, self.corpus.views)
        return view

    @property
    def titles(self) -> list[str]:
        """Of the columns of text."""
        count = text.n_columns(self.source.width) if text.is_text(self.source) else 0
        names = self.corpus.column_names[self.v] if count else None
        return list(names or (["text"] if count == 1 else map(str, range(1, count + 1))))

    def ids(self, rows: np.ndarray) -> list[str | int]:
        return self.names(rows).tolist()

    def names(self, rows: np.ndarray) -> np.ndarray:
        """The `ids`, as an array."""
        if self.corpus.ids is not None:
            return self.corpus.ids.entries(rows)
        if not self.counts_in_files:
            return rows
        order, (rising, places) = tuple(self.corpus.file_orders)[self.v], np.unique(rows, return_inverse=True)
        return order.positions_of(rising)[places] if order else rows - self.corpus.extents[self.v].first

    def cells(self, rows: np.ndarray) -> np.ndarray:
        """A string for each of the `titles`."""
        if not self.titles:
            return np.empty((len(rows), 0), object)
        return text.unpacked(gathered(self.source, rows - self.corpus.extents[self.v].first).spread())


def link_batches(linked: Linked, records: Sequence[Records]) -> Iterator[Batch]:
    """At least one, so that a table without links still has its header."""
    for start, stop in split(linked.count, LINKS_AT_ONCE) or [(0, 0)]:
        ids = [records[v].ids(linked.ends[start:stop, v]) for v in VIEWS]
        numbers = [rounded(column[start:stop]) for column in (linked.scores, linked.probabilities)]
        yield dict(zip(LINK_COLUMNS, (*ids, *numbers), strict=True))


def rounded(numbers: np.ndarray) -> list[float]:
    return numbers.astype(float).round(6).tolist()


def unmatched_batches(linked: Linked, records: Sequence[Records]) -> Iterator[Batch]:
    """With a column for each title of either side. Of a file, even a row that is blank has got no link."""
    own_titles = [[f"{title}_" if title in UNMATCHED_COLUMNS else title for title in side.titles] for side in records]
    titles, is_empty = [*UNMATCHED_COLUMNS, *own_titles[0], *own_titles[1]], True
    for v, side in enumerate(records):
        offered = linked.searched[v] if side.corpus.location else np.arange(side.corpus.n_rows)
        rows = np.setdiff1d(offered, linked.links[:, v])
        for start, stop in split(len(rows), RECORDS_AT_ONCE):
            named = {"side": [VIEW_NAMES[v]] * (stop - start), "id": list(map(str, side.ids(rows[start:stop])))}
            cells = dict(zip(own_titles[v], side.cells(rows[start:stop]).T.tolist(), strict=True))
            yield {title: [""] * (stop - start) for title in titles} | named | cells
            is_empty = False
    if is_empty:
        yield {title: [] for title in titles}
