"""One round's passes over the loose rows, as the driver lays them out. It holds only a sample of those rows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sspch_dist.cluster import memory
from sspch_dist.cluster.process import task_threads
from sspch_dist.cluster.runner import Runner
from sspch_dist.cluster.tasks import Outcome, Shared, Task
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.fit.job import Job, LooseRows
from sspch_dist.link import margins, round_tasks
from sspch_dist.link.cells import Cells
from sspch_dist.link.found import SAMPLE, WHOLE, WIDENING, Found, Tally
from sspch_dist.link.found_pairs import first_rows, in_parts
from sspch_dist.link.round_tasks import Intake, Placer, Release, Writer, Written
from sspch_dist.link.working_rows import LinkedRows, Loose
from sspch_dist.link.working_store import CELLS, LINKS, REST, WorkingStore
from sspch_dist.method import tuning
from sspch_dist.method.hashing import HashFunction
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.sorted_runs import Sorted

CENTRE_ROWS = 8192  # from which the cells are learned
PROBED_REGIONS = 4  # each of half a cell
MOST_CELLS_AT_ONCE = 1.5  # by size; a cell that is larger is searched in parts


class Passes:
    """`sample` is the scan's. The `runner` can see the `store`."""

    def __init__(self, job: Job, sample: Block, loose: LooseRows, store: WorkingStore, runner: Runner) -> None:
        self._job, self._sample, self._loose, self._store = job, sample, loose, store
        self.runner, self.root, self.are_light = runner, store.root, loose.fit_in_memory
        self._seed = job.settings.random_state

    def round(
        self, found: Found, functions: Sequence[HashFunction], release: Release, skipped: Sequence[np.ndarray]
    ) -> tuple[Found, Tally]:
        """The links and the rows that are left afterwards, and the tally of the new links."""
        links = {LINKS: found.sorted(self.root, LINKS)} if found.tally.count else {}
        if found.folder is None or found.scope == WIDENING:
            rest = self._taken_in(found.scope == SAMPLE, functions, links.get(LINKS))
        else:
            rest = [found.sorted(self.root, part) for part in REST]
        n_released = found.tally.count - release.n_kept(found.tally)
        counts = [len(rest[v]) + n_released for v in VIEWS]
        folder, writer = self._new_writer(counts)
        placer = Placer(functions, self._cells(functions, rest, links.get(LINKS), release, counts))
        parts = self._parts(dict(zip(REST, rest, strict=True)) | links)
        dealt = list(self._map("encode", round_tasks.deal, (writer, placer, release), parts))
        by_cell = [writer.sort(part).finished(_pieces(dealt, part), partial(self._map, "sort")) for part in CELLS]
        cells = list(enumerate(self._searches(by_cell), start=len(parts)))
        searched = list(self._map("find partners", round_tasks.search, (writer, skipped), cells))
        for pieces in by_cell:
            filesystem.remove(pieces.sort.folder)
        new, kept = (sum((each.tally for each in written), Tally()) for written in (searched, dealt))
        pieces_left = {part: writer.sort(part).of(_pieces([*dealt, *searched], part)).pieces for part in (*REST, LINKS)}
        scope = SAMPLE if found.scope == SAMPLE else WHOLE
        return Found(found.report, scope, kept + new, folder, pieces_left), new

    def _map(
        self, stage: str, task: Task[Shared, Outcome], shared: Shared, work: Sequence[object]
    ) -> Iterator[Outcome]:
        return self.runner.map(stage, task, shared, work, writes=True)

    def _new_writer(self, counts: Sequence[float]) -> tuple[str, Writer]:
        folder, n_rows = self._store.new_folder(), min(CENTRE_ROWS, memory.SAMPLE_BYTES / self._job.size.row_bytes)
        return folder, Writer(f"{self.root}/{folder}", self._seed, n_rows / max(sum(counts), 1))

    def _taken_in(self, is_probe: bool, functions: Sequence[HashFunction], links: Sorted | None) -> list[Sorted]:
        """The corpus's loose rows, but for those of the `links`, which a sample gave. A probe takes a few regions."""
        checksums = [LinkedRows.read(part).checksums for part in (in_parts(links) if links else ())]
        intake, share = Intake(self._job.maps, list(np.vstack([np.empty((0, 2), np.int64), *checksums]).T)), 1.0
        if is_probe:
            placer, chosen = self._probed_regions(functions)
            intake, share = replace(intake, placer=placer, chosen=chosen), len(chosen) / len(placer.cells)
        _, writer = self._new_writer([share * count for count in self._loose.counts])
        rows, stage = self._loose.row_set, "probe" if is_probe else "read loose rows"
        if rows.runner is self.runner:
            written = list(rows.map(stage, round_tasks.take_in, (intake, writer)))
        else:
            written = [round_tasks.stored(writer, sides) for sides in rows.map(stage, Intake.taken, intake)]
        return [writer.sort(part).of(_pieces(written, part)) for part in REST]

    def _probed_regions(self, functions: Sequence[HashFunction]) -> tuple[Placer, list[int]]:
        """Two samples of rows would share almost no partners, but a region's rows do.

        Those that hold the most known pairs are chosen, as the model is at its best there.
        """
        sample = self._job.without_outliers(self._sample)
        count = math.ceil(2 * memory.cells_for(self._job.size, self._loose.counts))
        with task_threads(len(VIEWS), "sspch-match"):
            values = [margins.unit(functions[v].values(sample.views[v][sample.loose])) for v in VIEWS]
            cells = Cells.learn(np.vstack(values), count, self._seed)
            first, second = (cells.assign(functions[v].values(sample.views[v][sample.paired])) for v in VIEWS)
        has_rows = np.bincount(cells.assign(np.vstack(values)), minlength=len(cells)) > 0
        n_pairs = np.bincount(first[first == second], minlength=len(cells))
        return Placer(functions, cells), np.lexsort((-n_pairs, ~has_rows))[:PROBED_REGIONS].tolist()

    def _cells(
        self,
        functions: Sequence[HashFunction],
        rest: Sequence[Sorted],
        links: Sorted | None,
        release: Release,
        counts: Sequence[int],
    ) -> Cells:
        """New ones in each round, so that two partners are seldom parted for long."""
        count = math.ceil(memory.cells_for(self._job.size, counts))
        if count < 2:
            return Cells()
        drawn = [pieces.reaching(0, 1) for pieces in rest]
        samples = [(v, Loose.read(drawn[v])) for v in VIEWS if len(drawn[v])]
        if links is not None:  # about as large a share of the rows that are let go
            wanted = math.ceil(len(links) * min(1, CENTRE_ROWS / sum(counts)))
            some = LinkedRows.read(first_rows(links, wanted))
            samples += enumerate(some[~release.keeps(some)].sides)
        with task_threads(len(VIEWS), "sspch-match"):
            values = [Placer(functions).placed(v, loose)[1] for v, loose in samples]
            return (
                Cells.learn(np.vstack(values, dtype=np.float32), count, self._seed + release.turn)
                if values
                else Cells()
            )

    def _parts(self, sorts: dict[str, Sorted]) -> list[tuple[int, str, Sorted]]:
        """The inputs of the tasks that deal the rows."""
        row_bytes = self._job.size.row_bytes / 2 + 2 * tuning.MATCHER_WIDTH
        parts = [(name, part) for name, pieces in sorts.items() for part in in_parts(pieces, row_bytes)]
        return [(run, *part) for run, part in enumerate(parts)]

    def _searches(self, by_cell: Sequence[Sorted]) -> Iterator[list[Sorted]]:
        """For each task, the pieces of each view."""
        for cell in np.union1d(*(pieces.pieces["bucket"] for pieces in by_cell)).tolist():
            sides = [pieces.reaching(cell, cell + 1) for pieces in by_cell]
            count = math.ceil(memory.cells_for(self._job.size, list(map(len, sides))) / MOST_CELLS_AT_ONCE)
            yield from ([side[number::count] for side in sides] for number in range(count))


def _pieces(written: Iterable[Written], part: str) -> list[np.ndarray]:
    return [each.pieces[part] for each in written if part in each.pieces]
