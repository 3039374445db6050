"""A fit's sample of loose rows, and its alignment. That is the same each time, so no checkpoint holds it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sspch_dist.core import progress, side_by_side
from sspch_dist.core.blocks import VIEWS, Block, Rows, stack
from sspch_dist.core.checksums import BLANK, checksums
from sspch_dist.fit.job import Job, LooseRows
from sspch_dist.link.alignment import Alignment, Axes
from sspch_dist.link.decoys import FEWEST_ROWS
from sspch_dist.method import tuning
from sspch_dist.method.features import ViewMap, Warp
from sspch_dist.method.network.trained import Network
from sspch_dist.method.plan import BANDWIDTH_ROWS
from sspch_dist.method.settings import Settings
from sspch_dist.method.usual import wide_columns


@dataclass(frozen=True)
class Aligned:
    network: Network
    stand_ins: np.ndarray  # (p, 2), the checksums of those that it last learned from


class Clouds:
    """An alignment confirms its own stand-ins. So some rows of the larger view are kept from it, to be searched."""

    def __init__(self, job: Job, pairs: Block, loose: LooseRows) -> None:
        self._job, self._pairs, self._seed = job, pairs, job.settings.random_state
        self._sample = job.without_outliers(loose.sample(tuning.ALIGNED_ROWS))
        self._rows, self._checksums = zip(*(_distinct(self._sample.views[v], job.maps[v]) for v in VIEWS), strict=True)
        self._larger = int(np.argmax(loose.counts))
        self._n_taught = list(map(len, self._rows))
        self._n_taught[self._larger] = int((1 - tuning.RESERVED_SHARE) * self._n_taught[self._larger])

    @property
    def have_shapes(self) -> bool:
        """A view that repeats a few rows is a set of tags."""
        return min(map(len, self._rows)) >= FEWEST_ROWS

    def first_rows(self, count: int) -> Block:
        """Of each view."""
        return self._sample.take(np.union1d(*(np.flatnonzero(view.present)[:count] for view in self._sample.views)))

    @cached_property
    def start(self) -> Alignment:
        def on_axes(v: int) -> tuple[Axes, np.ndarray, np.ndarray]:
            rows, pairs = self._rows[v], self._pairs.views[v]
            view = _with_warp_of(rows, self._job.maps[v], self._job.settings)
            axes = Axes.learn(view, Rows.join([rows, pairs]), self._seed)
            return axes, axes(rows), axes(pairs)

        return Alignment.begin(*zip(*side_by_side.each(on_axes, VIEWS), strict=True))

    @cached_property
    def _settled(self) -> Alignment:
        alignment = replace(self.start, loose=[self.start.loose[v][: self._n_taught[v]] for v in VIEWS])
        with progress.stage("align"):
            while not alignment.has_settled and len(alignment.likeness) < tuning.MOST_ALIGNING_ROUNDS:
                alignment = alignment.after_round(tuning.STAND_IN_ROWS, self._seed)
            return alignment.after_round(tuning.ALIGNED_ROWS, self._seed)

    def show_partners(self) -> bool:
        rows = list(self.start.loose)
        rows[self._larger] = rows[self._larger][self._n_taught[self._larger] :]
        return self._settled.best_hope(rows) >= tuning.STARTING_HOPE

    def first_search(self) -> tuple[Network, list[np.ndarray]]:
        """A network to find the first links with, and each view's checksums of the rows that it must not search."""
        skipped = [self._checksums[v][: self._n_taught[v] if v == self._larger else 0] for v in VIEWS]
        return self._network(self._settled, tuning.MATCHER_WIDTH, spread=1), skipped

    def start_from(self, pairs: Block) -> Network:
        """On the same axes, but from these pairs alone."""
        axes, loose = self.start.axes, self.start.loose
        alignment = Alignment.begin(axes, loose, side_by_side.each(lambda v: axes[v](pairs.views[v]), VIEWS))
        return self._network(alignment, tuning.MATCHER_WIDTH, tuning.STARTING_SPREAD)

    def final(self) -> Aligned:
        """After one more round, on all the rows."""
        alignment = replace(self._settled, loose=self.start.loose).after_round(tuning.ALIGNED_ROWS, self._seed)
        stand_ins = np.column_stack([self._checksums[v][alignment.stand_ins[v]] for v in VIEWS])
        return Aligned(self._network(alignment, self._job.settings.n_bits, spread=1), stand_ins)

    def _network(self, alignment: Alignment, width: int, spread: float) -> Network:
        return alignment.network(self._job.maps, width, spread, self._seed)


def _distinct(rows: Rows, view: ViewMap) -> tuple[Rows, np.ndarray]:
    """With their checksums. Copies and blanks would bend the axes."""
    rows = rows[rows.present]
    keys = checksums(rows, view.dtype)
    firsts = np.sort(np.unique(keys, return_index=True)[1])
    firsts = firsts[keys[firsts] != BLANK]
    return rows[firsts], keys[firsts]


def _with_warp_of(rows: Rows, view: ViewMap, settings: Settings) -> ViewMap:
    """The cloud keeps its own shape, unless a few columns would rule it."""
    x = stack([tile for _, tile in view.tiles(rows[:BANDWIDTH_ROWS])])
    name = settings.warp.replace("auto", "standard" if len(wide_columns(x)) else "none")
    return replace(view, warp=Warp.learn(name if settings.uses_kernel else "none", x, view.dtype, settings.uses_kernel))
