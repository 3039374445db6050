"""The paper's grid of β and γ, scored on a validation set from one scan's statistics."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from sspch_dist.core.blocks import Block
from sspch_dist.errors import SspchError
from sspch_dist.method import tuning
from sspch_dist.method.common_space import Embedder
from sspch_dist.method.judge import labelled_fold
from sspch_dist.method.learning import has_collapsed, quantised, solve_paper
from sspch_dist.method.moments import Moments
from sspch_dist.method.plan import Plan
from sspch_dist.method.settings import Settings
from sspch_dist.method.solver import Solver
from sspch_dist.method.statistics import Statistics
from sspch_dist.method.validation import SampleFeatures, usual_mix
from sspch_dist.typing import JsonObject

CUTOFF = 50


def score_grid(
    statistics: Statistics,
    sample: Block,
    plan: Plan,
    settings: Settings,
    bits: Sequence[int],
    betas: Sequence[float],
    gammas: Sequence[float],
) -> Iterator[JsonObject]:
    """MAP@50 of the binary codes in both directions, for each point."""
    maps = plan.maps
    statistics = statistics.tempered(plan.takes_idle_rows) if settings.method == "default" else statistics
    held_out = labelled_fold(sample, settings.random_state)
    if held_out is None:
        needed = tuning.FOLDS * tuning.FEWEST_QUERIES
        raise SspchError(f"Tuning needs about {needed} labelled rows in each view to score on. Label more rows.")
    statistics = statistics.without(held_out.block, maps)
    moments = Moments(statistics, maps, centre_labels=settings.method == "default")
    features = SampleFeatures(sample.take(~np.isin(sample.rows, held_out.block.rows)), maps)
    queries, mix = SampleFeatures(held_out.block, maps), usual_mix(settings, statistics, maps)
    solver = Solver(moments, settings.ridge or 0) if settings.method == "paper" else None
    for n_bits in bits:
        embedder = Embedder(moments, settings.with_(n_bits=n_bits))
        for beta, gamma in product(betas, gammas):
            embedder.set_penalties(beta, gamma)
            point = settings.with_(n_bits=n_bits, beta=beta, gamma=gamma)
            if solver:
                learned = solve_paper(solver, features, point)
                projections, solution = learned.projections, learned.solution
            else:
                projections = quantised(embedder.projections(mix), moments.means, features, point)
                solution = embedder.solution(mix.ridge)
            signs = [np.where(values > 0, 1.0, -1.0) for values in queries.embed(moments.means, projections)]
            forward, back = (float(scores.mean()) for scores in held_out.class_precisions(signs, CUTOFF))
            scores = {"map_0_to_1": forward, "map_1_to_0": back, "map": (forward + back) / 2}
            yield {"bits": n_bits, "beta": beta, "gamma": gamma, **scores, "collapsed": has_collapsed(solution)}
