"""The plan: anchors, landmarks, bandwidths and shifts, fixed from a bounded sample before the scan."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sspch_dist.core import side_by_side
from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block, Matrix, Rows, dense, stack
from sspch_dist.core.features import shared_space
from sspch_dist.core.features.kernel_proposal import propose_kernel
from sspch_dist.core.features.kernel_width import choose_widths
from sspch_dist.core.features.landmarks import GROUP_ROWS, blended
from sspch_dist.core.features.maps import (
    WARPS,
    Reduction,
    ViewMap,
    Warp,
    cells_per_row,
    rbf_features,
    squared_distances,
)
from sspch_dist.core.settings import DEFAULT_NEIGHBORS, Settings
from sspch_dist.errors import SspchError

BANDWIDTH_ROWS = 2000
MAX_NARROWING = 0.03

# Takes the warped pairs of both views and m; gives each pair's cluster, grown from the first m pairs.
Clustering = Callable[[Sequence[Matrix], int], np.ndarray]


@dataclass(frozen=True)
class Plan:
    maps: tuple[ViewMap, ...]
    kernel_widths: tuple[float | None, ...]
    sample_size: int

    @property
    def is_shared(self) -> bool:
        return self.maps[0].is_shared


def make_plan(
    sample: Block,
    settings: Settings,
    n_pairs: float,
    sample_size: int,
    dtypes: Sequence[np.dtype],
    reductions: Sequence[Reduction | None],
    clustering: Clustering | None,
) -> Plan:
    """`sample` is in random order, so its first pairs are random anchors."""
    is_shared = shared_space.is_shared(sample, settings)
    widths = [view.values.shape[1] for view in sample.views]
    views = [_reduced(view, reduction) for view, reduction in zip(sample.views, reductions, strict=True)]
    # Landmarks cannot span a sparse or very wide view, so they should at least span the rows that teach.
    is_wide = [_is_wide(view, settings) and not is_shared for view in views]
    fewest = min(settings.n_landmarks, round(n_pairs))
    views = [_with_few_idle_rows(views[v], sample.teaches, fewest) if is_wide[v] else views[v] for v in VIEWS]
    sample = Block(tuple(views), sample.labels, sample.rows)
    warps, kernel_widths = _choose_warps(sample, settings, dtypes, is_shared)
    warped = [Rows.packed(warps[v](views[v].matrix()), views[v].present) for v in VIEWS]
    is_pair = sample.paired
    if is_shared:  # any row can then stand for a pair
        warped = [shared_space.pooled(warped, sample_size)] * len(VIEWS)
        is_pair = warped[0].present

    pairs = np.flatnonzero(is_pair)
    m, k = settings.graph_size(n_pairs)
    m = min(m, len(pairs))
    anchors = [view[pairs[:m]].matrix() for view in warped]
    if clustering is not None and len(pairs) > m:
        paired = [view[pairs].matrix() for view in warped]
        averaging = _averaging(clustering(paired, m), m)
        anchors = [(averaging @ x).astype(x.dtype) for x in paired]

    is_hidden = settings.method != "paper"
    if is_hidden:
        spare = [view[pairs[m : m + GROUP_ROWS]].matrix() for view in warped]
        anchors = blended([stack(rows) for rows in zip(anchors, spare, strict=True)], m)

    maps = []
    for v in VIEWS:
        # The anchors are also the first landmarks, so one matrix product serves the graph and the features.
        others = np.setdiff1d(np.flatnonzero(warped[v].present), pairs[:m])
        if is_wide[v]:
            others = others[np.argsort(~sample.teaches[others], kind="stable")]
        extra = others[: max(0, settings.n_landmarks - m) if settings.uses_kernel else 0]
        rows = warped[v][np.r_[extra, pairs[:GROUP_ROWS]]].matrix()
        (more,) = blended([rows], len(extra)) if is_hidden else [rows[: len(extra)]]
        landmarks = stack([anchors[v], more]).astype(dtypes[v], copy=False)
        distances = squared_distances(
            warped[v].matrix()[:BANDWIDTH_ROWS].astype(np.float64), landmarks.astype(np.float64)
        )
        spread = float(distances.mean())
        if not spread > 0:
            raise SspchError(f"View {v} is the same in every sampled row, so nothing can be learned. Check its source.")
        nearest = np.sort(distances[:, :m], axis=1)[:, :k]
        # With the paper's k = m the mean distance would make every row of Z nearly flat, so σ² narrows as k grows.
        narrowing = float(np.clip(DEFAULT_NEIGHBORS / nearest.shape[1], MAX_NARROWING, 1))
        sigma2 = max(narrowing * float(nearest.mean()), 1e-4 * spread)  # duplicates can put every neighbour at zero
        width = kernel_widths[v]
        bandwidth = None if width is None else width * spread
        shift = None if bandwidth is None else rbf_features(-distances / bandwidth).mean(axis=0).astype(dtypes[v])
        graph = m, min(k, m), sigma2
        view = ViewMap(widths[v], reductions[v], warps[v], landmarks, *graph, bandwidth, shift, is_shared)
        maps.append(replace(view, row_cells=cells_per_row(warped[v].matrix()[:BANDWIDTH_ROWS])))
    return Plan(tuple(maps), tuple(kernel_widths), sample_size)


def _reduced(view: Rows, reduction: Reduction | None) -> Rows:
    return view if reduction is None else Rows.packed(dense(reduction(view.matrix())), view.present)


def _is_wide(view: Rows, settings: Settings) -> bool:
    has_many_columns = sp.issparse(view.values) or view.values.shape[1] > settings.n_landmarks
    return settings.method == "default" and settings.uses_kernel and has_many_columns


def _with_few_idle_rows(view: Rows, teaches: np.ndarray, fewest: int) -> Rows:
    """Of the rows that have neither partner nor label, only enough to stand in for pairs that the sample missed."""
    idle = np.flatnonzero(view.present & ~teaches)
    needed = max(0, fewest - int((view.present & teaches).sum()))
    index = view.index.copy()
    index[idle[needed:]] = -1
    return Rows(view.values, index)


def _choose_warps(
    sample: Block, settings: Settings, dtypes: Sequence[np.dtype], is_shared: bool
) -> tuple[list[Warp], list[float | None]]:
    rows = [view.matrix()[:BANDWIDTH_ROWS] for view in sample.views]
    if not settings.uses_kernel:
        return [Warp.learn("none", rows[v], dtypes[v], rescale=False) for v in VIEWS], [None, None]
    if is_shared:
        name, width = settings.warp.replace("auto", "none"), settings.kernel_width[0] or shared_space.KERNEL_WIDTH
        return [Warp.learn(name, rows[v], dtypes[v]) for v in VIEWS], [width, width]
    candidates = [{name: Warp.learn(name, rows[v], dtypes[v]) for name in WARPS} for v in VIEWS]
    by_labels = settings.favour == "class"
    proposals = side_by_side.each(
        lambda v: propose_kernel(sample, v, candidates, settings.warp, settings.kernel_width[v], by_labels), VIEWS
    )
    warps = [candidates[v][proposals[v][0]] for v in VIEWS]
    return warps, list(choose_widths(sample, warps, [width for _, width in proposals], settings))


def _averaging(clusters: np.ndarray, m: int) -> sp.csr_array:
    """The (m, pairs) matrix that averages each cluster. An emptied cluster keeps the pair that it started from."""
    emptied = np.setdiff1d(np.arange(m), clusters)
    rows, columns = np.r_[clusters, emptied], np.r_[np.arange(len(clusters)), emptied]
    return sp.csr_array((1 / np.bincount(rows)[rows], (rows, columns)), shape=(m, len(clusters)))
