"""The tasks of a round: take loose rows from the corpus, deal them to cells, and search each cell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sspch_dist.core import progress
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.sample import priority
from sspch_dist.link import margins
from sspch_dist.link.cells import Cells
from sspch_dist.link.found import Tally
from sspch_dist.link.proposals import links_between
from sspch_dist.link.sides import HasBlocks
from sspch_dist.link.working_rows import LinkedRows, Loose
from sspch_dist.link.working_store import CELLS, LINKS, REST
from sspch_dist.method.features import ViewMap
from sspch_dist.method.hashing import HashFunction
from sspch_dist.storage.files.sorted_runs import Sort, Sorted
from sspch_dist.storage.rows.spans import split

ROWS_AT_ONCE = 8192
LINK_BUCKETS = 16  # a task's links are cut into so many pieces, so that each is small and some are a fair sample of all


@dataclass
class Written:
    """What one task has put in a round's folder."""

    pieces: dict[str, np.ndarray] = field(default_factory=dict)
    tally: Tally = field(default_factory=Tally)


@dataclass(frozen=True)
class Writer:
    folder: str
    seed: int
    sample_share: float  # of the rows that are left go to the first bucket, from which the next cells are learned

    def sort(self, part: str) -> Sort:
        return Sort(f"{self.folder}/{part}")

    def rest(self, run: int, v: int, loose: Loose) -> dict[str, np.ndarray]:
        places = (priority(loose.numbers, self.seed + 8) >= self.sample_share).astype(np.int64)
        return {REST[v]: self.sort(REST[v]).write(run, places, loose.columns)}

    def links(self, run: int, links: LinkedRows) -> Written:
        # By rank: links that are written again have a narrow range of priorities, and would merge into one large piece.
        distinct, ranks = np.unique(priority(links.families, self.seed + 9), return_inverse=True)
        places = LINK_BUCKETS * ranks // max(len(distinct), 1)
        return Written({LINKS: self.sort(LINKS).write(run, places, links.columns)}, Tally.of(links))


@dataclass(frozen=True)
class Release:
    """A model confirms any link that it has learned. So a link that is to be found again is not learned from."""

    seed: int
    turn: int
    share: float = 0  # of all links, in turns, so that those which have waited longest go first
    least_probability: float = 0

    def keeps(self, links: LinkedRows) -> np.ndarray:
        waits = (priority(links.families, self.seed + 3) - self.share * self.turn) % 1
        return (waits >= self.share) & (links.probabilities >= self.least_probability)

    def n_kept(self, tally: Tally) -> int:
        """As expected."""
        return round((1 - self.share) * (tally.n_sure if self.least_probability else tally.count))

    def kept_pairs(self, pieces: Sorted) -> Block:
        links = LinkedRows.read(pieces)
        return links.as_pairs().take(self.keeps(links))


@dataclass(frozen=True)
class Placer:
    functions: Sequence[HashFunction]
    cells: Cells = field(default_factory=Cells)

    def placed(self, v: int, loose: Loose) -> tuple[np.ndarray, np.ndarray]:
        """Each row's cell, and its values."""
        cells, rows = np.empty(len(loose), np.int64), loose.rows
        values = np.empty((len(loose), self.functions[v].projection.shape[1]), np.float16)
        for start, stop in split(len(loose), ROWS_AT_ONCE):
            progress.check_stop()
            values[start:stop] = part = margins.unit(self.functions[v].values(rows[start:stop]))
            cells[start:stop] = self.cells.assign(part)
        return cells, values


@dataclass(frozen=True)
class Intake:
    """Which loose rows of the corpus are to be searched."""

    maps: Sequence[ViewMap]
    linked: Sequence[np.ndarray]  # each view's checksums of the rows that are left out
    placer: Placer | None = None
    chosen: Sequence[int] = ()  # of the placer's cells

    def taken(self, span: HasBlocks) -> list[Loose]:
        parts = [[self._of_view(block, v) for v in VIEWS] for block in span.blocks()]
        return [Loose.join([part[v] for part in parts]) for v in VIEWS]

    def _of_view(self, block: Block, v: int) -> Loose:
        loose = Loose.of(block, v, self.maps[v])
        is_wanted = ~np.isin(loose.checksums, self.linked[v])
        if self.placer is not None:
            is_wanted &= np.isin(self.placer.placed(v, loose)[0], self.chosen)
        return loose[is_wanted]


def stored(writer: Writer, sides: Sequence[Loose]) -> Written:
    written = Written()
    for v in (v for v in VIEWS if len(sides[v])):
        written.pieces |= writer.rest(int(sides[v].numbers[0]), v, sides[v])
    return written


def take_in(job: tuple[Intake, Writer], span: HasBlocks) -> Written:
    intake, writer = job
    return stored(writer, intake.taken(span))


def deal(job: tuple[Writer, Placer, Release], task_input: tuple[int, str, Sorted]) -> Written:
    """Some rows that were left go to their cells. Of some links, so do the rows of those that are let go."""
    (writer, placer, release), (run, part, pieces) = job, task_input
    if part == LINKS:
        links = LinkedRows.read(pieces)
        is_kept = release.keeps(links)
        written, sides = writer.links(run, links[is_kept]), dict(enumerate(links[~is_kept].sides))
    else:
        written, sides = Written(), {REST.index(part): Loose.read(pieces)}
    for v, loose in sides.items():
        cells, values = placer.placed(v, loose)
        written.pieces[CELLS[v]] = writer.sort(CELLS[v]).write(run, cells, [*loose.columns, values])
    return written


def search(job: tuple[Writer, Sequence[np.ndarray]], task_input: tuple[int, Sequence[Sorted]]) -> Written:
    """One cell's links, and the rows that are left. Each view's `skipped` checksums sit this round out."""
    (writer, skipped), (run, pieces) = job, task_input
    sides = {v: _distinct(pieces[v]) for v in VIEWS if len(pieces[v])}
    searched = [np.flatnonzero(~np.isin(loose.checksums, skipped[v])) for v, (loose, _) in sides.items()]
    written, linked = Written(), [np.empty(0, np.int64)] * len(VIEWS)
    if len(sides) == len(VIEWS) and all(map(len, searched)):
        ranked = links_between([sides[v][1][searched[v]] for v in VIEWS]).renumbered(searched)
        links = LinkedRows.of(ranked, [sides[v][0] for v in VIEWS])
        written, linked = writer.links(run, links), [side.numbers for side in links.sides]
    for v, (loose, _) in sides.items():
        written.pieces |= writer.rest(run, v, loose[~np.isin(loose.numbers, linked[v])])
    return written


def _distinct(pieces: Sorted) -> tuple[Loose, np.ndarray]:
    """In order of number, with their values. A copy of a row could teach nothing more, and is dropped for good."""
    _, *columns, values = pieces.read()
    loose = Loose(*columns)
    order = np.argsort(loose.numbers, kind="stable")
    firsts = order[np.sort(np.unique(loose.checksums[order], return_index=True)[1])]
    return loose[firsts], values[firsts]
