"""The refine stage: workers read pools of rows, and the driver takes the steps in a fixed order."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from sspch_dist import progress
from sspch_dist.cluster.process import task_threads
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.hashing import HashFunction
from sspch_dist.core.refine import trial
from sspch_dist.core.refine.network import Network, Refinement
from sspch_dist.core.refine.pool import Inputs, Pool, Scaling, at_starting_spread, distinct_share
from sspch_dist.core.refine.recipe import Recipe, count_steps
from sspch_dist.core.refine.trainer import Trainer
from sspch_dist.core.refine.trial import Outcome, Verdict
from sspch_dist.core.solve.learning import Learned
from sspch_dist.storage.checkpoint import Checkpoint, Refining, Saver
from sspch_dist.training.pools import Pools

MIN_PAIRS = 500


def reason_against(pools: Pools, earlier: Network | None) -> str | None:
    """Why not even a trial is made, if so."""
    settings, n_pairs = pools.settings, pools.evidence.statistics.counts()["pairs"]
    if settings.method != "default":
        return "only the default method is refined"
    if not settings.refine:
        return "turned off"
    if n_pairs < 2:
        return "there are no pairs"
    if settings.refine == "auto" and earlier is None and n_pairs < MIN_PAIRS and not pools.n_guessed:
        return f"fewer than {MIN_PAIRS:,} pairs"
    return None


def refined(pools: Pools, learned: Learned, earlier: Network | None, state: Checkpoint, saver: Saver) -> Refinement:
    """Train from `earlier` if there is one, or else from `learned`; or go on with what `state` has begun."""
    if earlier is not None and not pools.n_rows:
        return Refinement("kept as it was, since the new rows have no pairs and no labels", 0, earlier)
    # One BLAS thread to a tower, so that the number of cores changes no bit.
    with task_threads(len(VIEWS), "sspch-refine") as threads:
        run = _Run(pools, learned, earlier, threads)
        if state.refining is None:
            verdict, trainer = run.begin()
            if trainer is None:
                return Refinement(verdict.reason)
            state.refining = Refining(learned, verdict.reason, trainer)
        trainer = state.refining.trainer
        with progress.stage("refine", trainer.recipe.steps) as advance, saver.on_interruption(state):
            advance(trainer.done)
            while trainer.done < trainer.recipe.steps:
                trainer.step(run.pool_at(trainer.done, trainer.recipe), threads)
                saver.save(state, only_if_due=True)
                advance(1)
        return Refinement(state.refining.reason, trainer.done, run.finish(trainer))


def try_out(pools: Pools, learned: Learned, closed: Sequence[HashFunction] | None = None) -> Outcome:
    """A trial by itself. `closed` is the closed form without the validation rows, if an earlier trial has solved it."""
    with task_threads(len(VIEWS), "sspch-refine") as threads:
        return _Run(pools, learned, None, threads).try_out(closed)


class _Run:
    """Holds one pool at a time."""

    def __init__(self, pools: Pools, learned: Learned, earlier: Network | None, threads: Executor) -> None:
        self._pools, self._learned, self._earlier, self._threads = pools, learned, earlier, threads
        statistics = pools.evidence.statistics
        self._covariances = [statistics.covariance(v, learned.centres[v]) for v in VIEWS]
        self._starts = earlier.projections if earlier else at_starting_spread(learned.projections, self._covariances)
        self._scalings: list[Scaling] = []
        self._loaded: dict[int, Pool] = {}

    def begin(self) -> tuple[Verdict, Trainer | None]:
        block, items = self._pools.draw(0)
        recipe = self._recipe(block)
        if self._earlier is None and self._pools.settings.refine == "auto" and not self._pools.n_guessed:
            outcome, (pool,) = self._try(block, items, recipe, [self._starts])
            verdict = trial.judge(outcome, self._pools.settings.favour)
        else:
            asked = (
                "asked for" if self._pools.settings.refine is True else "a gain on held-out rows, with guessed labels"
            )
            verdict = Verdict(True, "continued from the earlier model" if self._earlier else asked)
            (pool,) = self._prepare(block, items, recipe, [self._starts])
        self._loaded = {0: pool}
        return verdict, Trainer.begin(recipe, self._scalings, pool, self._earlier) if verdict.keep else None

    def try_out(self, closed: Sequence[HashFunction] | None) -> Outcome:
        block, items = self._pools.draw(0)
        return self._try(block, items, self._recipe(block), [], closed)[0]

    def pool_at(self, step: int, recipe: Recipe) -> Pool:
        number = step * self._pools.count_rounds(recipe.steps) // recipe.steps
        if number not in self._loaded:
            self._loaded.clear()
            (self._loaded[number],) = self._prepare(*self._pools.draw(number), recipe, [self._starts])
        return self._loaded[number]

    def finish(self, trainer: Trainer) -> Network:
        pool = self.pool_at(trainer.recipe.steps - 1, trainer.recipe)
        return trainer.network(self._scalings, self._starts, pool, self._earlier)

    def _recipe(self, block: Block) -> Recipe:
        pools = self._pools
        # A fresh network has as much to learn from an update's old rows as from the new.
        n_rows, new_share = (pools.n_rows, pools.new_share) if self._earlier else (pools.n_rows + pools.n_old_rows, 1.0)
        steps = count_steps(n_rows, pools.maps, block.labels.shape[1], pools.settings, new_share)
        n_seen = n_rows * pools.share_seen(steps)
        return Recipe.of(
            pools.settings, pools.maps, steps, n_seen, distinct_share(block), pools.labelled_share, new_share
        )

    def _prepare(
        self, block: Block, items: np.ndarray, recipe: Recipe, starts: Sequence[Sequence[np.ndarray]]
    ) -> list[Pool]:
        """A pool of these rows for each pair of starting projections."""
        maps, sample = self._pools.maps, self._pools.evidence.sample

        def scaling(v: int) -> Scaling:
            centre, covariance = self._learned.centres[v], self._covariances[v]
            return Scaling.learn(maps[v], centre, covariance, sample.views[v], recipe.directions)

        def inputs(v: int) -> list[Inputs]:
            return Inputs.of(block.views[v], self._scalings[v], [start[v] for start in starts])

        self._scalings = self._scalings or list(self._threads.map(scaling, VIEWS))
        return [Pool.of(block, both, items) for both in zip(*self._threads.map(inputs, VIEWS), strict=True)]

    def _try(
        self,
        block: Block,
        items: np.ndarray,
        recipe: Recipe,
        other_starts: Sequence[Sequence[np.ndarray]],
        closed: Sequence[HashFunction] | None = None,
    ) -> tuple[Outcome, list[Pool]]:
        """A short run that sees nothing of the validation rows. The pools for `other_starts` share its features."""
        maps, evidence, settings = self._pools.maps, self._pools.evidence, self._pools.settings
        short = recipe.for_trial()
        with progress.stage("try refining", short.steps) as advance:
            validation, withheld = trial.hold_out(block, evidence.sample)
            closed = closed or trial.closed_form_without(block.take(withheld), evidence, maps, settings, self._learned)
            starts = at_starting_spread([function.projection for function in closed], self._covariances)
            *pools, trial_pool = self._prepare(block, items, recipe, [*other_starts, starts])
            trial_pool = replace(trial_pool, items=items[~withheld[items]])
            trainer = Trainer.begin(short, self._scalings, trial_pool)
            while trainer.done < short.steps:
                trainer.step(trial_pool, self._threads)
                advance(1)
        network = trainer.network(self._scalings, starts, trial_pool)
        refined = [HashFunction.refined(maps[v], network, v) for v in VIEWS]
        return Outcome(validation, closed, refined), pools
