"""The align stage: with few pairs, learn from the shape of the loose rows, if held-out pairs agree."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property, partial

import numpy as np

from sspch_dist.cluster.process import task_threads
from sspch_dist.core import progress, side_by_side
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.errors import notice
from sspch_dist.fit.clouds import Aligned, Clouds
from sspch_dist.fit.job import Job, LooseRows
from sspch_dist.fit.plan import replanned
from sspch_dist.link.alignment import Alignment
from sspch_dist.method import tuning
from sspch_dist.method.common_space import Embedder
from sspch_dist.method.judge import HeldOut, Judge, is_better
from sspch_dist.method.learning import quantised
from sspch_dist.method.model import ScanSummary
from sspch_dist.method.moments import Moments
from sspch_dist.method.plan import BANDWIDTH_ROWS, Plan
from sspch_dist.method.statistics import Statistics
from sspch_dist.method.validation import SampleFeatures, at_each_ridge, usual_mix

ALIGNMENT = "alignment"
FEWEST_PAIRS = 2 * tuning.FOLDS
SEEDS = range(tuning.TRIAL_ROTATIONS)


class Aligner:
    def __init__(self, job: Job, judge: Judge, summary: ScanSummary, loose: LooseRows) -> None:
        self._job, self._judge, self._summary, self._loose = job, judge, summary, loose
        settings, counts = job.settings, summary.statistics.counts()
        may_look = settings.method == "default" and bool(settings.match) and job.base is None
        has_room = counts["pairs"] < tuning.FEW_PAIRS and min(loose.counts) >= tuning.FEWEST_ALIGNED_ROWS
        self._is_proposed = may_look and has_room and not job.state.plan.is_shared
        self._favours_labels = settings.favour == "class" and counts["labelled"] > 0

    @cached_property
    def clouds(self) -> Clouds | None:
        """None unless the judge keeps their alignment."""
        earlier = self._judge.decision_on(ALIGNMENT)
        if not self._is_proposed or (earlier and not earlier.kept) or len(self._pairs) < FEWEST_PAIRS:
            return None
        clouds = Clouds(self._job, self._pairs, self._loose)
        return clouds if earlier or (clouds.have_shapes and self._is_kept(clouds)) else None

    def plan(self, clouds: Clouds) -> Plan:
        """A few pairs choose a warp badly, and give too few landmarks for the links to come. Loose rows mend both."""
        job, sample = self._job, self._job.without_outliers(self._summary.sample)
        rows = Block.join(
            [sample.take(sample.teaches), clouds.first_rows(job.settings.most_landmarks + BANDWIDTH_ROWS)]
        )
        with task_threads(len(VIEWS), "sspch-align"):
            return replanned(job.state.plan, rows, [axes.view.warp for axes in clouds.start.axes], job.settings)

    def final(self) -> Aligned | None:
        """For the codes of a model that is left with few pairs. It knows nothing of labels."""
        base, n_bits = self._job.base, self._job.settings.n_bits
        if self._favours_labels:
            return None
        if base is not None and base.refinement.network and base.refinement.is_aligned:
            return Aligned(base.refinement.network, np.empty((0, 2), int)) if base.settings.n_bits == n_bits else None
        if self.clouds is None:
            return None
        with task_threads(len(VIEWS), "sspch-align"):
            return self.clouds.final()

    def note_too_few_pairs(self) -> None:
        """Where no partner was found, and the pairs give too weak a model to have found any."""
        decision = self._judge.decision_on(ALIGNMENT)
        score = max(decision.score_with, decision.score_without) if decision else 0
        if self._is_proposed and not self._favours_labels and score < tuning.WEAK_SCORE:
            notice(
                f"The {len(self._pairs):,} known pairs are too few to start finding partners among the other rows. "
                "Give more pairs, or features that better tell one item from another. If both views come from one "
                "encoder, pass --shared-space (shared_space=True)."
            )

    @cached_property
    def _pairs(self) -> Block:
        sample = self._job.without_outliers(self._summary.sample)
        return sample.take(sample.paired)

    def _is_kept(self, clouds: Clouds) -> bool:
        """By bits, since much of the gain is a rotation that fits new rows, and not only the pairs."""
        judge = self._judge.among(clouds.first_rows(tuning.RIVAL_ROWS), self._pairs)
        with progress.stage("try aligning"), task_threads(len(VIEWS), "sspch-align"):
            closed = np.hstack(side_by_side.each(self._closed_scores, judge.folds))
            aligned = np.hstack(side_by_side.each(partial(self._aligned_scores, clouds.start), judge.folds))
            # A handful of pairs cannot show a slow start to be a gain, but the loose rows can.
            is_unclear = aligned.mean() > closed.mean() and not is_better(aligned, closed)
            return judge.keeps(ALIGNMENT, closed, aligned, is_presumed=is_unclear and clouds.show_partners())

    def _closed_scores(self, fold: HeldOut) -> np.ndarray:
        """The landmarks are made anew, as a pair that is one would stand out among the rivals."""
        plan, settings = self._job.state.plan, self._job.settings.with_(favour="partner")
        pairs = self._pairs.take(~np.isin(self._pairs.rows, fold.block.rows))
        maps = replanned(plan, pairs, [view.warp for view in plan.maps], settings).maps
        statistics = Statistics(classes=np.arange(pairs.labels.shape[1])).with_rows(pairs, maps)
        embedder, mix = Embedder(Moments(statistics, maps, True), settings), usual_mix(settings, statistics, maps)
        embed = partial(SampleFeatures(fold.block, maps).embed, embedder.moments.means)
        candidates = map(embedder.pair_part, at_each_ridge(mix, settings))
        best = max(candidates, key=lambda part: fold.scores(embed(part)).mean())
        features = SampleFeatures(pairs, maps)
        rotated = (
            quantised(best, embedder.moments.means, features, settings.with_(random_state=seed)) for seed in SEEDS
        )
        return _bit_scores(fold, map(embed, rotated))

    def _aligned_scores(self, start: Alignment, fold: HeldOut) -> np.ndarray:
        """After a few rounds without the fold's pairs."""
        settings, is_taught = self._job.settings, ~np.isin(self._pairs.rows, fold.block.rows)
        alignment = Alignment.begin(start.axes, start.loose, [rows[is_taught] for rows in start.pairs])
        for _ in range(tuning.TRIAL_ROUNDS):
            alignment = alignment.after_round(tuning.STAND_IN_ROWS, settings.random_state)
        rows = [start.axes[v](fold.block.views[v]) for v in VIEWS]
        rotated = (alignment.rotated_maps(settings.n_bits, seed) for seed in SEEDS)
        return _bit_scores(fold, ([rows[v] @ maps[v] for v in VIEWS] for maps in rotated))


def _bit_scores(fold: HeldOut, each_values: Iterable[Sequence[np.ndarray]]) -> np.ndarray:
    return np.mean([fold.scores(list(map(np.sign, values))) for values in each_values], axis=0)
