"""`evaluate` scores a model's retrieval; `tune` scores a grid of β and γ from one scan."""

from __future__ import annotations

from collections.abc import Sequence

from sspch_dist import progress
from sspch_dist.core.settings import Settings
from sspch_dist.core.solve.grid import score_grid
from sspch_dist.dataset import Dataset, as_corpus
from sspch_dist.errors import SspchError
from sspch_dist.estimator import SemiPairedHasher, model_of, settings_of
from sspch_dist.passes.evaluating import retrieval_scores
from sspch_dist.training import fit
from sspch_dist.training.data import TrainingData
from sspch_dist.typing import JsonObject, Labels, View

PAPER_GRID = (0.01, 0.1, 1.0, 10.0, 100.0, 1000.0)


def evaluate(
    hasher: SemiPairedHasher,
    queries: Dataset | Sequence[View],
    database: Dataset | Sequence[View] | None = None,
    *,
    cutoff: int = 50,
    k: int = 10,
    max_queries: int = 2000,
    random_state: int = 0,
    rerank: bool = False,
) -> JsonObject:
    """Retrieval scores in each direction, each beside its chance level. Both arguments are `Dataset`s.

    Class scores (MAP@`cutoff`, full MAP, precision@`k`) rank the labelled items of `database`, by default
    `queries` itself; an item is relevant if it shares a class with the query. Partner recall ranks the other view
    of `queries`, and needs no labels; with links, any linked item is a partner. Items at equal distance are taken in
    random order. With `rerank`, the scores are those of `Index.search(rerank=True)`.
    """
    model, searched = model_of(hasher), None if database is None else as_corpus(database)
    options = cutoff, k, max_queries, random_state, rerank
    return retrieval_scores(model, as_corpus(queries), searched, hasher.block_rows, *options)


def tune(
    hasher: SemiPairedHasher,
    X: Sequence[View] | Dataset,
    y: Labels | None = None,
    *,
    bits: Sequence[int] = (16, 32, 64),
    betas: Sequence[float] = PAPER_GRID,
    gammas: Sequence[float] = PAPER_GRID,
) -> list[JsonObject]:
    """MAP@50 for every code length, β and γ, with `hasher`'s other parameters, from one scan of the data.

    Scores are on labelled training rows held out of the statistics. `hasher` itself is not changed.
    """
    settings = settings_of(hasher)
    if settings.method not in ("paper", "default"):
        raise SspchError(f'Method "{settings.method}" has no β and γ to tune. Use "paper" or "default".')
    for name, values in (("n_bits", bits), ("beta", betas), ("gamma", gammas)):
        if not len(values):
            raise SspchError(f"The grid has no value of {name}. Give at least one.")
        for value in values:
            Settings.checked(vars(settings) | {name: value})
    job = fit.plan(TrainingData.of(as_corpus(X, y), settings), settings)
    evidence, maps = fit.scan(job), job.state.plan.maps
    points = []
    with progress.stage("grid", len(bits) * len(betas) * len(gammas)) as advance:
        for point in score_grid(evidence.statistics, evidence.sample, maps, settings, bits, betas, gammas):
            points.append(point)
            advance(1)
    return points
