"""The align stage: with few pairs, learn from the shape of the loose rows, if held-out pairs agree."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sspch_dist.cluster.process import task_threads
from sspch_dist.core import progress, side_by_side
from sspch_dist.core.blocks import VIEWS, Block, Rows, stack
from sspch_dist.core.checksums import BLANK, checksums
from sspch_dist.errors import notice
from sspch_dist.fit.job import Job, LooseRows
from sspch_dist.fit.plan import replanned
from sspch_dist.link.alignment import Alignment, Axes
from sspch_dist.link.decoys import FEWEST_ROWS
from sspch_dist.method import tuning
from sspch_dist.method.common_space import Embedder
from sspch_dist.method.features import ViewMap, Warp
from sspch_dist.method.judge import HeldOut, Judge, is_better
from sspch_dist.method.learning import quantised
from sspch_dist.method.model import ScanSummary
from sspch_dist.method.moments import Moments
from sspch_dist.method.network.trained import Network
from sspch_dist.method.plan import BANDWIDTH_ROWS, Plan
from sspch_dist.method.settings import Settings
from sspch_dist.method.statistics import Statistics
from sspch_dist.method.usual import wide_columns
from sspch_dist.method.validation import SampleFeatures, at_each_ridge, usual_mix

ALIGNMENT = "alignment"
FEWEST_PAIRS = 2 * tuning.FOLDS


@dataclass(frozen=True)
class Aligned:
    network: Network
    stand_ins: np.ndarray  # (p, 2), the checksums of those that it last learned from


class Aligner:
    """It is the same each time, so a resumed job works it out again, if it still needs it.

    The trial scores bits, since much of the gain is a rotation that fits new rows, and not only the pairs.
    """

    def __init__(self, job: Job, judge: Judge, summary: ScanSummary, loose: LooseRows) -> None:
        self._job, self._judge, self._summary, self._loose = job, judge, summary, loose
        self._seed = job.settings.random_state

    @property
    def _has_room_to_gain(self) -> bool:
        job, n_pairs = self._job, self._summary.statistics.counts()["pairs"]
        may_look = job.settings.method == "default" and bool(job.settings.match) and job.base is None
        has_rows = min(self._loose.counts) >= tuning.FEWEST_ALIGNED_ROWS
        return may_look and has_rows and n_pairs < tuning.FEW_PAIRS and not job.state.plan.is_shared

    @property
    def _favours_labels(self) -> bool:
        return self._job.settings.favour == "class" and self._summary.statistics.counts()["labelled"] > 0

    @cached_property
    def is_kept(self) -> bool:
        if decision := self._judge.decision_on(ALIGNMENT):
            return decision.kept
        if not self._has_room_to_gain or len(self._pairs) < FEWEST_PAIRS or not self._has_shapes:
            return False
        judge = self._judge.among(self._first_rows(tuning.RIVAL_ROWS), self._pairs)
        with progress.stage("try aligning"), task_threads(len(VIEWS), "sspch-align"):
            closed = np.hstack(side_by_side.each(self._closed_scores, judge.folds))
            aligned = np.hstack(side_by_side.each(partial(self._aligned_scores, self._start), judge.folds))
            # A handful of pairs cannot show a slow start to be a gain, but the loose rows can.
            is_unclear = aligned.mean() > closed.mean() and not is_better(aligned, closed)
            is_presumed = is_unclear and self._finds_partners()
        return judge.keeps(ALIGNMENT, closed, aligned, is_presumed)

    def _finds_partners(self) -> bool:
        v, rows = self._larger_view, list(self._start.loose)
        rows[v] = rows[v][self._n_taught[v] :]
        return self._settled.best_hope(rows) >= tuning.STARTING_HOPE

    def plan(self) -> Plan:
        """A few pairs choose a warp badly, and give too few landmarks for the links to come. Loose rows mend both."""
        job, sample = self._job, self._job.without_outliers(self._summary.sample)
        rows = Block.join([sample.take(sample.teaches), self._first_rows(job.settings.n_landmarks + BANDWIDTH_ROWS)])
        with task_threads(len(VIEWS), "sspch-align"):
            return replanned(job.state.plan, rows, [axes.view.warp for axes in self._start.axes], job.settings)

    def first_search(self) -> tuple[Network, list[np.ndarray]]:
        """A network to find the first links with, and each view's checksums of the rows that it must not search."""
        with task_threads(len(VIEWS), "sspch-align"):
            network = self._network(self._settled, tuning.MATCHER_WIDTH, spread=1)
        keys = self._checksums
        return network, [keys[v][: self._n_taught[v] * (v == self._larger_view)] for v in VIEWS]

    def start_from(self, pairs: Block) -> Network:
        """On the same axes, but from these pairs alone."""
        with task_threads(len(VIEWS), "sspch-align"):
            start = self._start
            on_axes = side_by_side.each(lambda v: start.axes[v](pairs.views[v]), VIEWS)
            alignment = Alignment.begin(start.axes, start.loose, on_axes)
            return self._network(alignment, tuning.MATCHER_WIDTH, tuning.STARTING_SPREAD)

    def final(self) -> Aligned | None:
        """For the codes of a model that is left with few pairs. It knows nothing of labels."""
        base, n_bits = self._job.base, self._job.settings.n_bits
        if self._favours_labels:
            return None
        if base is not None and base.refinement.network and base.refinement.is_aligned:
            return Aligned(base.refinement.network, np.empty((0, 2), int)) if base.settings.n_bits == n_bits else None
        if not self.is_kept:
            return None
        with task_threads(len(VIEWS), "sspch-align"):
            alignment = replace(self._settled, loose=self._start.loose).after_round(tuning.ALIGNED_ROWS, self._seed)
            stand_ins = np.column_stack([self._checksums[v][alignment.stand_ins[v]] for v in VIEWS])
            return Aligned(self._network(alignment, n_bits, spread=1), stand_ins)

    def _network(self, alignment: Alignment, width: int, spread: float) -> Network:
        return alignment.network(self._job.maps, width, spread, self._seed)

    def note_too_few_pairs(self) -> None:
        """Where no partner was found, and the pairs give too weak a model to have found any."""
        decision = self._judge.decision_on(ALIGNMENT)
        score = max(decision.score_with, decision.score_without) if decision else 0
        if self._has_room_to_gain and not self._favours_labels and score < tuning.WEAK_SCORE:
            notice(
                f"The {len(self._pairs):,} known pairs are too few to start finding partners among the other rows. "
                "Give more pairs, or features that better tell one item from another. If both views come from one "
                "encoder, pass --shared-space (shared_space=True)."
            )

    @cached_property
    def _pairs(self) -> Block:
        sample = self._job.without_outliers(self._summary.sample)
        return sample.take(sample.paired)

    @cached_property
    def _sample(self) -> Block:
        return self._job.without_outliers(self._loose.sample(tuning.ALIGNED_ROWS))

    def _first_rows(self, count: int) -> Block:
        return self._sample.take(np.union1d(*(np.flatnonzero(view.present)[:count] for view in self._sample.views)))

    @cached_property
    def _clouds(self) -> list[Rows]:
        return [_distinct(self._sample.views[v], self._job.maps[v]) for v in VIEWS]

    @property
    def _has_shapes(self) -> bool:
        """A view that repeats a few rows is a set of tags."""
        return min(map(len, self._clouds)) >= FEWEST_ROWS

    @cached_property
    def _start(self) -> Alignment:
        clouds = self._clouds

        def on_axes(v: int) -> tuple[Axes, np.ndarray, np.ndarray]:
            cloud, pairs = clouds[v], self._pairs.views[v]
            view = _with_warp_of(cloud, self._job.maps[v], self._job.settings)
            axes = Axes.learn(view, Rows.join([cloud, pairs]), self._seed)
            return axes, axes(cloud), axes(pairs)

        return Alignment.begin(*zip(*side_by_side.each(on_axes, VIEWS), strict=True))

    def _closed_scores(self, fold: HeldOut) -> np.ndarray:
        """The landmarks are made anew, as a pair that is one would stand out among the rivals."""
        plan, settings = self._job.state.plan, self._job.settings.with_(favour="partner")
        pairs = self._pairs.take(~np.isin(self._pairs.rows, fold.block.rows))
        maps = replanned(plan, pairs, [view.warp for view in plan.maps], settings).maps
        statistics = Statistics(classes=np.arange(pairs.labels.shape[1])).with_rows(pairs, maps)
        embedder, mix = Embedder(Moments(statistics, maps, True), settings), usual_mix(settings, statistics, maps)
        embed = partial(SampleFeatures(fold.block, maps).embed, embedder.moments.means)
        best = max(
            map(embedder.pair_part, at_each_ridge(mix, settings)), key=lambda part: fold.scores(embed(part)).mean()
        )
        rotated = quantised(best, embedder.moments.means, SampleFeatures(pairs, maps), settings)
        return fold.scores(list(map(np.sign, embed(rotated))))

    def _aligned_scores(self, start: Alignment, fold: HeldOut) -> np.ndarray:
        """After a few rounds without the fold's pairs."""
        is_taught = ~np.isin(self._pairs.rows, fold.block.rows)
        alignment = Alignment.begin(start.axes, start.loose, [rows[is_taught] for rows in start.pairs])
        for _ in range(tuning.TRIAL_ROUNDS):
            alignment = alignment.after_round(tuning.STAND_IN_ROWS, self._seed)
        maps = alignment.rotated_maps(self._job.settings.n_bits, self._seed)
        return fold.scores([np.sign(start.axes[v](fold.block.views[v]) @ maps[v]) for v in VIEWS])

    @cached_property
    def _checksums(self) -> list[np.ndarray]:
        return [checksums(self._clouds[v], self._job.maps[v].dtype) for v in VIEWS]

    @property
    def _larger_view(self) -> int:
        return int(np.argmax(self._loose.counts))

    @property
    def _n_taught(self) -> list[int]:
        """An alignment confirms its own stand-ins. So some rows of one view are kept from it, for the first search."""
        return [int(len(self._clouds[v]) * (1 - tuning.RESERVED_SHARE * (v == self._larger_view))) for v in VIEWS]

    @cached_property
    def _settled(self) -> Alignment:
        alignment = replace(self._start, loose=[self._start.loose[v][: self._n_taught[v]] for v in VIEWS])
        with progress.stage("align"):
            while not alignment.has_settled and len(alignment.likeness) < tuning.MOST_ALIGNING_ROUNDS:
                alignment = alignment.after_round(tuning.STAND_IN_ROWS, self._seed)
            return alignment.after_round(tuning.ALIGNED_ROWS, self._seed)


def _distinct(rows: Rows, view: ViewMap) -> Rows:
    """Copies and blanks would bend the axes."""
    rows = rows[rows.present]
    keys, firsts = np.unique(checksums(rows, view.dtype), return_index=True)
    return rows[np.sort(firsts[keys != BLANK])]


def _with_warp_of(rows: Rows, view: ViewMap, settings: Settings) -> ViewMap:
    """The cloud keeps its own shape, unless a few columns would rule it."""
    x = stack([tile for _, tile in view.tiles(rows[:BANDWIDTH_ROWS])])
    name = settings.warp.replace("auto", "standard" if len(wide_columns(x)) else "none")
    return replace(view, warp=Warp.learn(name if settings.uses_kernel else "none", x, view.dtype, settings.uses_kernel))
