"""The plan: anchors, landmarks, bandwidths and shifts, fixed from a bounded sample before the scan.

A landmark is no training row, but a blend of several near ones. Means of rows lie nearer the centre than rows do,
and span fewer directions, which costs wide views dearly. So each group is turned about its mean, at random. That
keeps its mean, its spread and its span.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block, Matrix, Rows, stack
from sspch_dist.errors import SspchError
from sspch_dist.method import shared_space, tuning
from sspch_dist.method.features import ViewMap, Warp, cells_per_row, rbf_features, squared_distances
from sspch_dist.method.settings import DEFAULT_NEIGHBORS, Settings

GROUP_ROWS = 8
MOST_WEIGHT = 0.75  # of one row in a landmark
NEAR_COPY = 0.01  # of the usual squared distance; a blend of copies would be the row itself
TURNS_TRIED = 16
SEEDING_ROWS = 64

BANDWIDTH_ROWS = 2000
# Takes the warped pairs of both views and m; gives each pair's cluster, grown from the first m pairs.
Clustering = Callable[[Sequence[Matrix], int], np.ndarray]


def blended(views: Sequence[Matrix], count: int) -> list[Matrix]:
    """A blend for each of the first `count` rows, with the same weights in every view. Later rows only fill groups."""
    if not count:
        return [x[:0] for x in views]
    distances = [_relative_distances(x) for x in views]
    are_copies, apart = np.any([each <= NEAR_COPY for each in distances], axis=0), np.sum(distances, axis=0)
    # Whoever could draw the same turns could undo them, so the seed is something that only the true rows tell.
    rng = np.random.default_rng(np.where(are_copies, np.inf, apart)[:SEEDING_ROWS].argmin(axis=1))
    weights, is_taken = np.zeros((count, len(apart))), np.arange(len(apart)) >= count
    for row in range(count):
        if not is_taken[row]:
            members = _group(row, apart, are_copies, is_taken)
            is_new = ~is_taken[members]
            weights[np.ix_(members[is_new], members)] = _turn(len(members), rng)[is_new]
            is_taken[members] = True
    return [(sp.csr_array(weights) @ x).astype(x.dtype) for x in views]


def _relative_distances(x: Matrix) -> np.ndarray:
    """Rounded, so that equal distances stay equal in any arithmetic."""
    distances = squared_distances(x.astype(np.float64), x.astype(np.float64))
    distinct = distances[distances > 1e-9 * distances.max()]
    return np.round(distances / (np.median(distinct) if len(distinct) else 1), 4)


def _group(row: int, apart: np.ndarray, are_copies: np.ndarray, is_taken: np.ndarray) -> np.ndarray:
    """The row and its nearest others, of which no two are copies. Rows that have a landmark already come last."""
    members, is_barred = [row], are_copies[row].copy()
    for other in np.lexsort((apart[row], is_taken)).tolist():
        if not is_barred[other]:
            members.append(other)
            is_barred |= are_copies[other]
        if len(members) == GROUP_ROWS:
            break
    if len(members) == 1 and apart[row].any():  # one view is all copies, and the other must still be hidden
        members.append(int(apart[row].argmax()))
    return np.array(members)


def _turn(size: int, rng: np.random.Generator) -> np.ndarray:
    """Weights that rotate so many rows about their mean."""
    columns = rng.normal(size=(2, TURNS_TRIED, size, size))
    columns[..., 0] = 1
    first, second = np.linalg.qr(columns)[0][..., 1:]  # bases of the weights that add up to nothing
    turn = min(first @ second.mT, key=np.max)
    return 1 / size + turn * min(1, (MOST_WEIGHT - 1 / size) / max(turn.max(), 1e-9))


@dataclass(frozen=True)
class Plan:
    maps: tuple[ViewMap, ...]
    kernel_widths: tuple[float | None, ...]
    sample_size: int
    takes_idle_rows: bool  # as a shared space's axes; they have neither partner nor label

    @property
    def is_shared(self) -> bool:
        return self.maps[0].is_shared


@dataclass(frozen=True)
class Kernel:
    """What the landmarks are made from."""

    sample: Block  # after PCA, and in random order, so that its first pairs are random anchors
    warps: Sequence[Warp]
    widths: tuple[float | None, ...]
    is_shared: bool
    takes_idle_rows: bool = False


def make_plan(
    kernel: Kernel, settings: Settings, n_pairs: float, sample_size: int, clustering: Clustering | None = None
) -> Plan:
    """Its maps take the kernel's own columns, which are those after any PCA."""
    sample = kernel.sample
    warped = [Rows.packed(kernel.warps[v](sample.views[v].matrix()), sample.views[v].present) for v in VIEWS]
    is_pair = sample.paired
    if kernel.is_shared:  # any row can then stand for a pair
        warped = [shared_space.pooled(warped, sample_size)] * len(VIEWS)
        is_pair = warped[0].present
    pairs = np.flatnonzero(is_pair)
    m, k = settings.graph_size(n_pairs)
    m = min(m, len(pairs))
    anchors = _anchors(warped, pairs, m, clustering, settings)
    maps = []
    for v in VIEWS:
        # The anchors are also the first landmarks, so one matrix product serves the graph and the features.
        others = np.setdiff1d(np.flatnonzero(warped[v].present), pairs[:m])
        usual = min(tuning.USUAL_LANDMARKS, tuning.LANDMARKS_PER_COLUMN * warped[v].values.shape[1])
        extra = others[: max(0, (settings.n_landmarks or usual) - m) if settings.uses_kernel else 0]
        rows = warped[v][np.r_[extra, pairs[:GROUP_ROWS]]].matrix()
        (more,) = [rows[: len(extra)]] if settings.method == "paper" else blended([rows], len(extra))
        landmarks = stack([anchors[v], more]).astype(rows.dtype, copy=False)
        maps.append(_view_map(kernel, v, warped[v].matrix()[:BANDWIDTH_ROWS], landmarks, m, k))
    return Plan(tuple(maps), kernel.widths, sample_size, kernel.takes_idle_rows)


def _anchors(
    warped: Sequence[Rows], pairs: np.ndarray, m: int, clustering: Clustering | None, settings: Settings
) -> list[Matrix]:
    anchors = [view[pairs[:m]].matrix() for view in warped]
    if clustering is not None and len(pairs) > m:
        paired = [view[pairs].matrix() for view in warped]
        averaging = _averaging(clustering(paired, m), m)
        anchors = [(averaging @ x).astype(x.dtype) for x in paired]
    if settings.method == "paper":
        return anchors
    spare = [view[pairs[m : m + GROUP_ROWS]].matrix() for view in warped]
    return blended([stack(rows) for rows in zip(anchors, spare, strict=True)], m)


def _view_map(kernel: Kernel, v: int, rows: Matrix, landmarks: Matrix, m: int, k: int) -> ViewMap:
    distances = squared_distances(rows.astype(np.float64), landmarks.astype(np.float64))
    spread = float(distances.mean())
    if not spread > 0:
        raise SspchError(f"View {v} is the same in every sampled row, so nothing can be learned. Check its source.")
    nearest = np.sort(distances[:, :m], axis=1)[:, :k]
    # With the paper's k = m the mean distance would make every row of Z nearly flat, so σ² narrows as k grows.
    narrowing = float(np.clip(DEFAULT_NEIGHBORS / nearest.shape[1], tuning.MAX_NARROWING, 1))
    sigma2 = max(narrowing * float(nearest.mean()), 1e-4 * spread)  # duplicates can put every neighbour at zero
    width = kernel.widths[v]
    bandwidth = None if width is None else width * spread
    shift = None if bandwidth is None else rbf_features(-distances / bandwidth).mean(axis=0).astype(landmarks.dtype)
    graph = m, min(k, m), sigma2
    view = ViewMap(rows.shape[1], None, kernel.warps[v], landmarks, *graph, bandwidth, shift, kernel.is_shared)
    return replace(view, row_cells=cells_per_row(rows))


def _averaging(clusters: np.ndarray, m: int) -> sp.csr_array:
    """The (m, pairs) matrix that averages each cluster. An emptied cluster keeps the pair that it started from."""
    emptied = np.setdiff1d(np.arange(m), clusters)
    rows, columns = np.r_[clusters, emptied], np.r_[np.arange(len(clusters)), emptied]
    return sp.csr_array((1 / np.bincount(rows)[rows], (rows, columns)), shape=(m, len(clusters)))
