"""The plan stage: a sample from a few chunks fixes the anchors, the landmarks and the kernel."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from sspch_dist import progress
from sspch_dist.cluster import memory
from sspch_dist.cluster.process import task_threads
from sspch_dist.cluster.runner import Runner
from sspch_dist.core.blocks import VIEWS, working_dtype
from sspch_dist.core.features.plan import Plan, make_plan
from sspch_dist.core.settings import Settings
from sspch_dist.passes.sampling import draw_sample
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.training import pca_kmeans


def plan_for(corpus: Corpus, settings: Settings, runner: Runner, block_rows: int) -> tuple[Plan, float]:
    """The plan, and the number of pairs as far as it is known."""
    size, seed = memory.sample_size(corpus, settings), settings.random_state
    needs_pairs = settings.shared_space is not True
    sample, n_pairs = draw_sample(replace(corpus, ids=None), runner, size, seed, block_rows, needs_pairs)
    dtypes = [working_dtype(extent.dtype) for extent in corpus.extents]
    with progress.stage("plan"):
        reductions = [
            pca_kmeans.fit_pca(view.matrix(), n_components, dtype, name) if n_components else None
            for view, n_components, dtype, name in zip(
                sample.views, settings.pca, dtypes, corpus.view_names, strict=True
            )
        ]
        clustering = partial(pca_kmeans.cluster_pairs, seed=seed) if settings.anchors == "kmeans" else None
        with task_threads(len(VIEWS), "sspch-plan"):
            return make_plan(sample, settings, n_pairs, size, dtypes, reductions, clustering), n_pairs
