"""The plan stage: a sample from a few chunks fixes the anchors, the landmarks and the kernel."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from sspch_dist import progress
from sspch_dist.cluster import memory
from sspch_dist.cluster.process import task_threads
from sspch_dist.cluster.runner import Runner
from sspch_dist.core.blocks import VIEWS, Matrix, Rows, dense, working_dtype
from sspch_dist.core.checks import findings
from sspch_dist.core.checks.columns import wide_columns
from sspch_dist.core.checks.usual import Usual, without_outliers
from sspch_dist.core.features import shared_space
from sspch_dist.core.features.kernel_choice import choose_kernel
from sspch_dist.core.features.maps import Reduction
from sspch_dist.core.features.plan import BANDWIDTH_ROWS, Plan, make_plan
from sspch_dist.core.judge import Decision
from sspch_dist.core.settings import Settings
from sspch_dist.errors import notice
from sspch_dist.passes.sampling import draw_sample
from sspch_dist.training import pca_kmeans
from sspch_dist.training.data import TrainingData


def plan_for(
    data: TrainingData, settings: Settings, runner: Runner, block_rows: int
) -> tuple[Plan, float, list[Decision]]:
    """The plan, the number of pairs as far as it is known, and what the judge has decided."""
    size, seed = memory.sample_size(data.size, settings), settings.random_state
    needs_pairs = settings.shared_space is not True
    sample, n_pairs = draw_sample(data.spans, runner, size, seed, block_rows, needs_pairs)
    usual = [Usual.learn(view.matrix()[:BANDWIDTH_ROWS]) for view in sample.views]
    cleaned = replace(sample, views=tuple(map(without_outliers, sample.views, usual)))
    sample = cleaned if 2 * cleaned.paired.sum() > sample.paired.sum() + 1 or not sample.paired.any() else sample
    dtypes = [working_dtype(view.dtype) for view in data.size.views]
    with progress.stage("plan"):
        reductions = [
            pca_kmeans.fit_pca(view.matrix(), n_components, dtype, name) if n_components else None
            for view, n_components, dtype, name in zip(
                sample.views, settings.pca, dtypes, data.corpus.view_names, strict=True
            )
        ]
        clustering = partial(pca_kmeans.cluster_pairs, seed=seed) if settings.anchors == "kmeans" else None
        may_share = shared_space.is_proposed(sample, settings)
        reduced = replace(sample, views=tuple(map(_reduced, sample.views, reductions)))
        with task_threads(len(VIEWS), "sspch-plan"):
            kernel, decisions = choose_kernel(reduced, settings, n_pairs, dtypes, may_share)
            plan = make_plan(kernel, settings, n_pairs, size, clustering)
    widths = [view.values.shape[1] for view in sample.views]
    maps = (replace(plan.maps[v], width=widths[v], reduction=reductions[v], usual=usual[v]) for v in VIEWS)
    plan = replace(plan, maps=tuple(maps))
    for v in VIEWS:
        _note_wide_columns(data, v, sample.views[v].matrix()[:BANDWIDTH_ROWS], plan, settings)
    return plan, n_pairs, decisions


def _reduced(view: Rows, reduction: Reduction | None) -> Rows:
    return view if reduction is None else Rows.packed(dense(reduction(view.matrix())), view.present)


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
