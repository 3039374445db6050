"""`evaluate` scores a model's retrieval; `tune` scores a grid of β and γ from one scan."""

from __future__ import annotations

from collections.abc import Sequence

from sspch_dist.core import progress
from sspch_dist.dataset import Dataset, as_corpus
from sspch_dist.errors import SspchError
from sspch_dist.estimator import SemiPairedHasher, model_of, settings_of
from sspch_dist.fit import stages
from sspch_dist.fit.job import TrainingData
from sspch_dist.method.grid import score_grid
from sspch_dist.method.settings import Settings
from sspch_dist.passes.evaluating import retrieval_scores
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
    """Score a model's retrieval in each direction, beside what chance would give.

    Items at equal distance are taken in random order, so the stored order cannot matter.

    Parameters
    ----------
    hasher : SemiPairedHasher
        A fitted model.
    queries : Dataset, or list of two arrays
        Items that the model was not trained on.
    database : Dataset, or list of two arrays, optional
        The items that are ranked for the class scores. By default, `queries` itself.
    cutoff : int
        The R of MAP@R.
    k : int
        The k of precision@k.
    max_queries : int
        A sample of so many queries is used in each direction.
    random_state : int
        The seed of that sample, and of the order among ties.
    rerank : bool
        Score the hits of `Index.search(rerank=True)`.

    Returns
    -------
    dict
        Each of its two `directions` has `from`, `to`, `class` and `partner`. The last two have their `chance` levels.

        `class` has `map_at_r`, `map` and `precision_at_k` among the labelled items, where an item is relevant if it
        shares a class with the query. It is None without labels. MAP@R is the mean over 32 orders of the ties, and the
        other scores are exact expectations.

        `partner` has `recall_at_1`, `recall_at_10` and `recall_at_100`: how often an item's own partner is that high
        among the other view of `queries`. With links, any linked item is a partner. It is None without pairs.

    Examples
    --------
    >>> from sspch_dist import Dataset, SemiPairedHasher, digits, evaluate
    >>> data = Dataset(*digits.load_halves())
    >>> hasher = SemiPairedHasher(n_bits=32, features="linear", refine=False, random_state=0).fit(data[:1000])
    >>> scores = evaluate(hasher, data[1000:])["directions"][0]["class"]
    >>> scores["map_at_r"] > 2 * scores["chance"]["map_at_r"]
    True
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
    """Score a grid of code lengths, β and γ, from one pass over the data.

    The scores are on labelled training rows that are held out of the solution.

    Parameters
    ----------
    hasher : SemiPairedHasher
        It gives the other parameters, and is not changed. Its method is "paper" or "default".
    X : list of two arrays, or Dataset
        The two views. An all-NaN row means that the item lacks that view; see `Dataset`.
    y : array, optional
        The labels, with -1 for none. A `Dataset` may carry its own.
    bits, betas, gammas : list of numbers
        The values to try. By default, the paper's grid.

    Returns
    -------
    list of dict
        For each point: `bits`, `beta`, `gamma`, its MAP@50 as `map`, and whether the solution `collapsed`.

    Examples
    --------
    >>> from sspch_dist import SemiPairedHasher, digits, tune
    >>> views, y = digits.load_halves()
    >>> points = tune(SemiPairedHasher(method="paper"), views, y, bits=[16], betas=[0.1, 1], gammas=[0.1])
    >>> [point["beta"] for point in points]
    [0.1, 1]
    """
    settings = settings_of(hasher)
    if settings.method not in ("paper", "default"):
        raise SspchError(f'Method "{settings.method}" has no β and γ to tune. Use "paper" or "default".')
    for name, values in (("n_bits", bits), ("beta", betas), ("gamma", gammas)):
        if not len(values):
            raise SspchError(f"The grid has no value of {name}. Give at least one.")
        for value in values:
            Settings.checked(vars(settings) | {name: value})
    job = stages.plan(TrainingData.of(as_corpus(X, y), settings), settings)
    summary = stages.scan(job)
    points = []
    with progress.stage("grid", len(bits) * len(betas) * len(gammas)) as advance:
        for point in score_grid(summary.statistics, summary.sample, job.state.plan, settings, bits, betas, gammas):
            points.append(point)
            advance(1)
    return points
