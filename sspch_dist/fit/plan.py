"""The plan stage: a sample from a few chunks fixes the anchors, the landmarks and the kernel.

PCA and k-means run on one chunk in this process: dask-ml's results depend on chunking, and a model must not.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sspch_dist.checks import findings
from sspch_dist.cluster import memory
from sspch_dist.cluster.process import task_threads
from sspch_dist.cluster.runner import Runner
from sspch_dist.core import progress, text
from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block, Matrix, Rows, working_dtype
from sspch_dist.core.clients import computing_here
from sspch_dist.core.linalg import signs, top_eigenpairs
from sspch_dist.errors import SspchError, notice
from sspch_dist.fit.job import TrainingData
from sspch_dist.method import shared_space, tuning
from sspch_dist.method.features import Reduction, Warp, column_means, squared_norms
from sspch_dist.method.judge import Decision
from sspch_dist.method.kernel_choice import choose_kernel
from sspch_dist.method.network.recipe import stands_alone
from sspch_dist.method.plan import BANDWIDTH_ROWS, Kernel, Plan, make_plan
from sspch_dist.method.settings import Settings
from sspch_dist.method.text.vocabulary import Vocabulary, salts_of
from sspch_dist.method.usual import Usual, wide_columns, without_outliers
from sspch_dist.passes.counting import term_frequencies
from sspch_dist.passes.sampling import draw_sample
from sspch_dist.storage.rows.column_names import plain

KMEANS_COLUMNS = 256
KMEANS_ITERATIONS = 10


def fit_pca(x: Matrix, n_components: int, dtype: np.dtype, name: str) -> Reduction:
    if n_components > min(x.shape):
        raise SspchError(
            f"PCA of view {name!r} cannot keep {n_components} components: it has {x.shape[1]:,} columns and "
            f"{x.shape[0]:,} sampled rows. Ask for at most {min(x.shape):,}."
        )
    mean = column_means(x)
    if sp.issparse(x):
        # dask-ml takes dense blocks only. The sample has few rows, so its row Gram matrix gives the same axes.
        x = x.astype(np.float64)
        offsets = x @ mean
        values, vectors = top_eigenpairs((x @ x.T).toarray() - offsets - offsets[:, None] + mean @ mean, n_components)
        weights = vectors / np.sqrt(values)
        basis = x.T @ weights - np.outer(mean, weights.sum(axis=0))
    else:
        import dask.array as da
        from dask_ml.decomposition import PCA

        with computing_here():
            basis = PCA(n_components, svd_solver="full").fit(da.from_array(x - mean, chunks=-1)).components_.T
    return Reduction(mean.astype(dtype), np.ascontiguousarray(basis * signs(basis), dtype))


def cluster_pairs(views: Sequence[Matrix], m: int, seed: int) -> np.ndarray:
    """Each pair's k-means cluster, in both views at once and with equal weight."""
    import dask.array as da
    from dask_ml.cluster import KMeans

    parts = []
    for x in views:
        if sp.issparse(x) or x.shape[1] > KMEANS_COLUMNS:  # a random projection keeps the distances
            x = x @ np.random.default_rng(seed).standard_normal((x.shape[1], KMEANS_COLUMNS), np.float32)
        x = x - column_means(x)
        parts.append(x / np.sqrt(squared_norms(x).mean() or 1))
    joint = np.hstack(parts)
    with computing_here():
        kmeans = KMeans(m, init=joint[:m].copy(), max_iter=KMEANS_ITERATIONS).fit(da.from_array(joint, chunks=-1))
        return np.asarray(kmeans.labels_)


def plan_for(
    data: TrainingData, settings: Settings, runner: Runner, block_rows: int
) -> tuple[Plan, float, list[Decision]]:
    """The plan, the number of pairs as far as it is known, and what the judge has decided."""
    size, seed = memory.sample_size(data.size, settings), settings.random_state
    are_texts = [text.is_text_width(view.width) for view in data.size.views]
    may_go_unpaired = all(are_texts) and settings.method == "default" and settings.shared_space
    needs_pairs = settings.shared_space is not True and not may_go_unpaired
    sample, n_pairs = draw_sample(data.spans, runner, size, seed, block_rows, needs_pairs)
    usual = [Usual.learn(view.matrix()[:BANDWIDTH_ROWS]) for view in sample.views]
    widths = [view.values.shape[1] for view in sample.views]
    vocabularies = _vocabularies(data, are_texts, runner, n_pairs)
    sample = replace(sample, views=tuple(map(_reduced, sample.views, vocabularies)))
    cleaned = replace(sample, views=tuple(map(without_outliers, sample.views, usual)))
    sample = cleaned if 2 * cleaned.paired.sum() > sample.paired.sum() + 1 or not sample.paired.any() else sample
    dtypes = [working_dtype(view.dtype) for view in data.size.views]
    with progress.stage("plan"):
        reductions = [
            fit_pca(view.matrix(), n_components, dtype, name) if n_components else None
            for view, n_components, dtype, name in zip(
                sample.views, settings.pca, dtypes, data.corpus.view_names, strict=True
            )
        ]
        clustering = partial(cluster_pairs, seed=seed) if settings.anchors == "kmeans" else None
        may_share = shared_space.is_proposed(sample, settings, are_texts)
        reduced = replace(sample, views=tuple(map(_reduced, sample.views, reductions)))
        settings = _with_landmarks(settings, data, reduced, n_pairs, may_share)
        with task_threads(len(VIEWS), "sspch-plan"):
            kernel, decisions = choose_kernel(reduced, settings, n_pairs, dtypes, may_share)
            plan = make_plan(kernel, settings, n_pairs, size, clustering)
    maps = (
        replace(plan.maps[v], width=widths[v], reduction=reductions[v], usual=usual[v], vocabulary=vocabularies[v])
        for v in VIEWS
    )
    plan = replace(plan, maps=tuple(maps))
    for v in VIEWS:
        _note_wide_columns(data, v, sample.views[v].matrix()[:BANDWIDTH_ROWS], plan, settings)
    return plan, n_pairs, decisions


def _with_landmarks(settings: Settings, data: TrainingData, sample: Block, n_pairs: float, may_share: bool) -> Settings:
    """Fewer than usual, where refinement is going to replace the closed form."""
    is_free = settings.n_landmarks is None and settings.method == "default" and settings.uses_kernel
    if not is_free or not settings.refine or may_share or n_pairs < tuning.NETWORK_PAIRS:
        return settings
    widths = [view.values.shape[1] * sp.issparse(view.values) for view in sample.views]
    have_lone_tables = all(stands_alone(width, tuning.USUAL_LANDMARKS, n_pairs) for width in widths)
    if settings.favour == "partner" and not have_lone_tables:  # the network tells rows apart by weak directions too
        return settings
    # The closed form still spreads labels, and starts the search for partners.
    will_search = settings.match and data.size.n_rows - n_pairs > tuning.WORTHWHILE_SHARE * n_pairs
    count = tuning.USUAL_ANCHORS if data.n_labelled or will_search or not have_lone_tables else tuning.TOKEN_LANDMARKS
    return settings.with_(n_landmarks=count, n_anchors=settings.n_anchors or count)


def replanned(plan: Plan, sample: Block, warps: Sequence[Warp], settings: Settings) -> Plan:
    """With these warps, and with anchors and landmarks from the first rows of `sample`."""
    views = tuple(_reduced(sample.views[v], plan.maps[v].reduced) for v in VIEWS)
    kernel = Kernel(replace(sample, views=views), warps, plan.kernel_widths, is_shared=False)
    both = zip(make_plan(kernel, settings, sample.paired.sum(), plan.sample_size).maps, plan.maps, strict=True)
    maps = (
        replace(new, width=old.width, reduction=old.reduction, usual=old.usual, vocabulary=old.vocabulary)
        for new, old in both
    )
    return replace(plan, maps=tuple(maps))


def _reduced(view: Rows, reduction: Callable[[Matrix], Matrix] | None) -> Rows:
    return view if reduction is None else Rows.packed(reduction(view.matrix()), view.present)


def _vocabularies(
    data: TrainingData, are_texts: Sequence[bool], runner: Runner, n_pairs: float
) -> list[Vocabulary | None]:
    """Two views of text get the same terms and weights, so they share a space wherever they share strings."""
    if not any(are_texts):
        return [None, None]
    titles = [
        (names or [""] * text.n_columns(view.width)) if is_text else []
        for names, view, is_text in zip(data.corpus.column_names, data.size.views, are_texts, strict=True)
    ]
    salts = [salts_of(list(map(plain, names))) for names in titles]
    with_letters = n_pairs < tuning.LETTER_PAIRS
    first, second = term_frequencies(data.spans, runner, with_letters, salts, tuning.COUNTED_ROWS)
    joint = Vocabulary.of(first + second, salts[0], with_letters)
    return [replace(joint, salts=salts[v]) if are_texts[v] else None for v in VIEWS]


def _note_wide_columns(data: TrainingData, v: int, rows: Matrix, plan: Plan, settings: Settings) -> None:
    """Unless the warp has evened them out, or was chosen for how well it serves."""
    view, names = plan.maps[v], data.corpus.column_names[v]
    is_chosen = settings.uses_kernel and settings.warp == "auto" and not plan.is_shared
    if view.reduction is None and (is_chosen or view.warp.name == "standard"):
        return
    if wide := wide_columns(rows).tolist():
        columns = [names[j] for j in wide] if names else wide
        remedy = "Standardise the columns, or drop those."
        notice(findings.wide_columns(data.corpus.view_names[v], columns, remedy).message)
