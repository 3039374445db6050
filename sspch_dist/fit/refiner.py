"""One refinement, laid out from a look at its first window: the recipe, the trial, and the visits to the windows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sspch_dist.cluster.process import task_threads
from sspch_dist.cluster.runner import Future, Graph
from sspch_dist.core import progress, side_by_side
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.fit.replicas import Replicas
from sspch_dist.fit.windows import Schedule, Windows
from sspch_dist.method import tuning
from sspch_dist.method.common_space import Mix
from sspch_dist.method.features import ViewMap
from sspch_dist.method.hashing import HashFunction
from sspch_dist.method.judge import HeldOut, Judge
from sspch_dist.method.learning import Learned, quantised
from sspch_dist.method.model import ScanSummary
from sspch_dist.method.network import early_stopping
from sspch_dist.method.network.inputs import Scaling, at_starting_spread
from sspch_dist.method.network.recipe import Recipe, Sizes, StepBudget, trial_steps
from sspch_dist.method.network.setup import Run, Setup, TrainingBlock
from sspch_dist.method.network.trained import Network, Slots, is_crowded
from sspch_dist.method.network.trainer import Trainer
from sspch_dist.method.network.training_set import Identities, set_aside
from sspch_dist.method.settings import Settings
from sspch_dist.method.validation import HeldOutFit, SampleFeatures, embedder_without

MAX_WITHHELD = 0.45  # of the pairs
FEW_REPEATS = 0.01  # of the withheld rows; so few cannot sway the verdict, and are not worth another solve

PROPER, TRIAL = 0, 1  # the numbers of the runs
RARE_PAIRS = 4 * tuning.BATCH_ROWS


class Survey:
    def __init__(
        self, graph: Graph, parts: list[Future], maps: Sequence[ViewMap], sizes: Sequence[Sizes], stage: str
    ) -> None:
        self._graph, self._parts, self._sizes = graph, parts, sizes
        crowded = {v: maps[v] for v in VIEWS if is_crowded(maps[v].n_columns, sizes[v].slots)}
        on_workers = graph.put(crowded)
        self._counts = {v: np.zeros(maps[v].n_columns, np.int64) for v in crowded}
        of_parts = []
        with progress.stage(stage, len(parts)) as advance:
            for future in [graph.submit("survey", _survey, on_workers, part) for part in parts]:
                identities, used = graph.result(future)
                of_parts.append(identities)
                for v, (columns, counts) in used.items():
                    self._counts[v][columns] += counts
                advance(1)
        self.identities = Identities.join(of_parts)

    def slots(self, v: int) -> Slots:
        most = self._sizes[v].slots
        return Slots.by_frequency(self._counts[v], most) if v in self._counts else Slots(most)

    def rows_among(self, wanted: Identities) -> Block:
        """In order of number."""
        futures = [self._graph.submit("survey", partial(_rows_among, wanted), part) for part in self._parts]
        rows = Block.join(list(map(self._graph.result, futures)))
        return rows.take(np.argsort(rows.rows, kind="stable"))


def _survey(crowded: dict[int, ViewMap], part: TrainingBlock) -> tuple[Identities, dict[int, tuple[np.ndarray, ...]]]:
    counts = {v: view.columns_used(part.block.views[v]) for v, view in crowded.items()}
    return part.identities, {v: (np.flatnonzero(of_view), of_view[of_view > 0]) for v, of_view in counts.items()}


def _rows_among(wanted: Identities, part: TrainingBlock) -> Block:
    return part.block.take(part.identities.among(wanted))


@dataclass(frozen=True)
class Trial:
    held_out: HeldOut
    withheld: Identities
    closed: Sequence[HashFunction]  # solved without the withheld rows

    def scores(self, hashes: Sequence[HashFunction]) -> np.ndarray:
        """Of the bits: refinement makes them nearly as good as their values, and ITQ does not."""
        return self.held_out.scores([np.sign(hashes[v].values(self.held_out.block.views[v])) for v in VIEWS])


def trial_rows(window: Identities, judge: Judge) -> tuple[HeldOut, Identities]:
    """The rows to score by, and what the trial must not see."""
    return set_aside(window, judge.folds[0], MAX_WITHHELD)


def closed_form_without(
    rows: Block, summary: ScanSummary, maps: Sequence[ViewMap], settings: Settings, learned: Learned
) -> list[HashFunction]:
    """`learned`, solved again with its own choices as if the scan had not seen `rows`."""
    fit = learned.held_out_fit
    if fit is None or len(np.setxor1d(rows.rows, fit.rows)) > FEW_REPEATS * len(rows):
        embedder = embedder_without(rows, summary.statistics, maps, settings)
        mix = Mix(**{"ridge": 0, "pair_weight": 1} | learned.choices)  # without labels, those two are not read
        fit = HeldOutFit(rows.rows, embedder.moments.means, embedder.projections(mix))
    projections = quantised(fit.projections, fit.centres, SampleFeatures(summary.sample, maps), settings)
    return [HashFunction(maps[v], fit.centres[v], projections[v]) for v in VIEWS]


class Refiner:
    """`tried` is an earlier trial, whose closed form is solved. `done` is the step that the run resumes at."""

    def __init__(
        self,
        graph: Graph,
        windows: Windows,
        learned: Learned,
        earlier: Network | None,
        with_trial: bool,
        tried: Trial | None = None,
        done: int = 0,
    ) -> None:
        self._graph, self._windows, self._learned, self._earlier = graph, windows, learned, earlier
        self._settings, self._maps, self._sample = windows.job.settings, windows.job.maps, windows.summary.sample
        # A fresh network has as much to learn from an update's old rows as from the new.
        self._n_rows = windows.n_rows + (0 if earlier else windows.n_old_rows)
        self._new_share = windows.new_share if earlier else 1.0
        self.step_budget = self._step_budget_at(self._settings.refine_budget)
        self._trial_steps = trial_steps(self.step_budget.steps, self._n_rows, self._settings.refine_budget)
        self._schedule = Schedule.of(windows, self.step_budget)
        self._covariances = [windows.summary.statistics.covariance(v, learned.centres[v]) for v in VIEWS]

        self._common = windows.common(graph)
        parts = windows.read(graph, 0) + self._common
        survey = Survey(graph, parts, self._maps, windows.sizes, "read rows to refine")
        # One BLAS thread to a view, so that the number of cores changes no bit.
        with task_threads(len(VIEWS), "sspch-refine"):
            self._trial = tried or (self._new_trial(survey) if with_trial else None)
            setup = self._setup(survey)
        self._replicas, self._visit = Replicas(graph, setup, self.step_budget), -1
        visit = self._schedule.visit_at(min(done, self.step_budget.steps - 1))
        if visit:
            parts.clear()
        self._load(visit, parts)

    def try_out(self) -> tuple[Trial, np.ndarray]:
        """The scores after a short run that sees nothing of the held-out rows."""
        assert self._trial is not None
        network = self._replicas.trained("try refining", TRIAL)
        return self._trial, self._trial.scores([HashFunction.refined(self._maps[v], network, v) for v in VIEWS])

    def begin(self) -> Trainer:
        return self._replicas.begin(PROPER)

    def rounds(self, trainer: Trainer) -> Iterator[Trainer]:
        while not trainer.is_finished:
            visit = self._schedule.visit_at(trainer.done)
            self._load(visit)
            for trainer in self._replicas.rounds(trainer, PROPER, self._schedule.steps_of(visit)):  # noqa: B020
                yield trainer

    def network(self, trainer: Trainer) -> Network:
        self._load(self._schedule.visit_at(trainer.done - 1))
        return self._replicas.network(trainer, PROPER)

    def _load(self, visit: int, first_window: list[Future] | None = None) -> None:
        if visit == self._visit:
            return
        self._visit = visit
        self._replicas.release()
        for number in self._schedule.windows_of(visit):
            parts = first_window or self._windows.read(self._graph, number) + self._common
            self._replicas.load(parts, self._schedule.team_size, self._schedule.sets_each)
        if self._schedule.n_visits == 1:
            self._common.clear()  # their memory is needed

    def _step_budget_at(self, budget: float) -> StepBudget:
        return StepBudget.of(self._n_rows, self._windows.sizes, self._sample.labels.shape[1], budget, self._new_share)

    def _new_trial(self, survey: Survey) -> Trial:
        held_out, withheld = trial_rows(survey.identities, self._windows.judge)
        rows, summary = survey.rows_among(withheld), self._windows.summary
        return Trial(held_out, withheld, closed_form_without(rows, summary, self._maps, self._settings, self._learned))

    def _setup(self, survey: Survey) -> Setup:
        windows, earlier = self._windows, self._earlier
        n_seen, distinct_share = self._n_rows * self._schedule.share_seen, survey.identities.distinct_share()
        recipe = Recipe.of(
            self._settings,
            windows.sizes,
            self.step_budget,
            n_seen,
            distinct_share,
            windows.labelled_share,
            self._new_share,
        )

        def scaling(v: int) -> Scaling:
            slots = earlier.corrections[v].slotting if earlier and windows.sizes[v].slots else survey.slots(v)
            of_view = self._learned.centres[v], self._covariances[v], self._sample.views[v]
            return Scaling.learn(self._maps[v], windows.sizes[v], slots, *of_view, recipe.directions)

        runs = [Run(recipe, earlier.projections if earlier else self._starts(self._learned.projections))]
        if self._trial is not None:
            starts = self._starts([function.projection for function in self._trial.closed])
            runs.append(Run(replace(recipe, steps=self._trial_steps), starts, self._trial.withheld))
        are_rare, scalings = windows.n_pairs < RARE_PAIRS, side_by_side.each(scaling, VIEWS)
        setup = Setup(scalings, runs, earlier, windows.job.first_row, windows.new_share, are_rare)
        return self._with_early_stopping(setup, survey)

    def _starts(self, projections: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Zero where a table stands alone."""
        starts = at_starting_spread(projections, self._covariances)
        return [starts[v] if self._windows.sizes[v].directions else np.zeros_like(starts[v]) for v in VIEWS]

    def _with_early_stopping(self, setup: Setup, survey: Survey) -> Setup:
        """A run that is long enough to be worth stopping holds some rows out."""
        chosen = early_stopping.hold_out(survey.identities, self._windows.judge, setup.first_new_row, self.step_budget)
        if chosen is None:
            return setup
        held_out, withheld = chosen
        earliest = early_stopping.earliest_stop(self.step_budget, self._step_budget_at(1))
        stopping = early_stopping.EarlyStopping(
            held_out, setup.inputs(held_out.block), earliest, self.step_budget.round_steps
        )
        return replace(
            setup, runs=[replace(setup.runs[PROPER], withheld=withheld, early_stopping=stopping), *setup.runs[1:]]
        )
