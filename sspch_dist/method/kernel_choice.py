"""Choosing the kernel: whether the views share a space, each view's warp, and how wide it is.

A good kernel lets a view predict what is known of its items from elsewhere: the partner view, and the labels. The
warps and first widths are proposed by the leave-one-out error of kernel ridge regression, which has a closed form.

That error is ruled by the few strongest directions, and those like a narrow kernel. A code also needs the weak ones.
So wider ones are proposed too. The judge sees each kernel's closed form, with fewer landmarks, on the sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from sspch_dist.core import side_by_side
from sspch_dist.core.blocks import VIEWS, Block, Matrix, Rows
from sspch_dist.core.linalg import top_eigenpairs
from sspch_dist.method import tuning
from sspch_dist.method.features import WARPS, Warp, squared_distances
from sspch_dist.method.judge import Decision, Judge
from sspch_dist.method.plan import BANDWIDTH_ROWS, Kernel, make_plan
from sspch_dist.method.settings import Settings
from sspch_dist.method.statistics import Statistics
from sspch_dist.method.usual import wide_columns
from sspch_dist.method.validation import Validation


def _relative_distances(warp: Warp, x: Matrix) -> np.ndarray:
    warped = warp(x)
    distances = squared_distances(warped, warped).astype(np.float64)
    return distances / (distances.mean() or 1)


def _centred_kernel(distances: np.ndarray, width: float) -> np.ndarray:
    kernel = np.exp(-distances / width)
    kernel -= kernel.mean(axis=0)
    return kernel - kernel.mean(axis=1, keepdims=True)


def _explained(distances: np.ndarray, width: float, each_targets: Sequence[np.ndarray]) -> float:
    """The share of the (centred) targets' variance that is predicted leave-one-out, at the best ridge; summed."""
    values, vectors = np.linalg.eigh(_centred_kernel(distances, width))
    shrinks = np.maximum(values, 0)[:, None] / (np.maximum(values, 0)[:, None] + tuning.PROPOSAL_RIDGES)
    leverages, total = vectors**2 @ shrinks + 1 / len(values), 0.0
    for targets in each_targets:
        rotated, errors = vectors.T @ targets, []
        for shrink, leverage in zip(shrinks.T, leverages.T, strict=True):
            errors.append(np.square((targets - vectors @ (shrink[:, None] * rotated)) / (1 - leverage)[:, None]).sum())
        total += 1 - min(errors) / (np.square(targets).sum() or 1)
    return total


def propose_kernel(
    sample: Block, v: int, warps: Sequence[dict[str, Warp]], fixed_warp: str, fixed_width: float | None, by_labels: bool
) -> tuple[str, float]:
    """The warp's name and the width for view `v`. `warps` holds each view's candidates."""
    tasks = _tasks(sample, v, warps[1 - v], by_labels)

    @cache
    def distances(name: str) -> list[np.ndarray]:
        return [_relative_distances(warps[v][name], x) for x, _ in tasks]

    @cache
    def score(name: str, width: float) -> float:
        # Each task counts by its rows, so a few dozen labels cannot outvote hundreds of pairs.
        return sum(len(d) * _explained(d, width, t) for d, (_, t) in zip(distances(name), tasks, strict=True))

    width = fixed_width or tuning.USUAL_WIDTH
    if fixed_warp == "auto" and not tasks and len(wide_columns(sample.views[v].matrix())):
        fixed_warp = "standard"
    name = fixed_warp if fixed_warp != "auto" else max(WARPS, key=lambda name: score(name, width))
    if fixed_width is None:
        position = tuning.WIDTHS.index(width)
        for step in (-1, 1):
            while 0 <= position + step < len(tuning.WIDTHS) and score(name, tuning.WIDTHS[position + step]) > score(
                name, width
            ):
                position += step
                width = tuning.WIDTHS[position]
    return name, width


def _tasks(
    sample: Block, v: int, partner_warps: dict[str, Warp], by_labels: bool
) -> list[tuple[Matrix, list[np.ndarray]]]:
    """Rows of view `v`, each with the targets to predict from them. The same rows need only one decomposition."""
    tasks: dict[tuple[int, ...], list[np.ndarray]] = {}
    pairs = np.flatnonzero(sample.paired)[: tuning.PROPOSAL_ROWS]
    if len(pairs) >= tuning.FEWEST_QUERIES:
        # The partner is seen through all its warps at once, so that the two views' choices are independent.
        partner = sample.views[1 - v][pairs].matrix()
        kernel = sum(
            _centred_kernel(_relative_distances(w, partner), tuning.USUAL_WIDTH) for w in partner_warps.values()
        )
        values, vectors = top_eigenpairs(np.asarray(kernel), tuning.PARTNER_COMPONENTS)
        tasks[tuple(pairs)] = [vectors * np.sqrt(values)]
    labelled = np.flatnonzero(sample.labelled & sample.views[v].present)[: tuning.PROPOSAL_ROWS]
    if by_labels and len(labelled) >= tuning.FEWEST_QUERIES:
        labels = sample.labels[labelled]
        targets = labels[:, np.unique(labels.indices)].toarray().astype(np.float64)
        tasks.setdefault(tuple(labelled), []).append(targets - targets.mean(axis=0))
    return [(sample.views[v][np.array(rows)].matrix(), targets) for rows, targets in tasks.items()]


def choose_kernel(
    sample: Block, settings: Settings, n_pairs: float, dtypes: Sequence[np.dtype], may_share: bool
) -> tuple[Kernel, list[Decision]]:
    """`may_share` says that the user or the pairs' closeness proposes a shared space."""
    rehearsal = _Rehearsal(sample, settings)
    judge = rehearsal.judge
    shared = _shared_kernel(sample, settings, dtypes) if may_share else None
    if shared is not None and (settings.shared_space is True or not judge.folds):
        return shared, []
    kernel = _own_kernels(_for_landmarks(sample, settings, n_pairs), settings, dtypes)
    if shared is not None:
        scores = side_by_side.each(rehearsal.scores, (kernel, shared))
        if judge.keeps("shared space", scores[0], scores[1], is_presumed=True):
            return shared, judge.decisions
    if settings.uses_kernel and judge.folds and None in settings.kernel_width:
        kernel = _with_best_widths(kernel, rehearsal, settings)
    return kernel, judge.decisions


def _for_landmarks(sample: Block, settings: Settings, n_pairs: float) -> Block:
    """Of the rows that have neither partner nor label, only enough to stand in for pairs that the sample missed.

    Landmarks among the rows that teach span all that can be learned from those. So idle rows change nothing here.
    """
    if settings.method != "default":
        return sample
    views = []
    for view in sample.views:
        needed = min(settings.n_landmarks, round(n_pairs)) - int((view.present & sample.teaches).sum())
        index = view.index.copy()
        index[np.flatnonzero(view.present & ~sample.teaches)[max(0, needed) :]] = -1
        views.append(Rows(view.values, index))
    return replace(sample, views=tuple(views))


def _warps(sample: Block, name: str, settings: Settings, dtypes: Sequence[np.dtype]) -> list[Warp]:
    rows = [view.matrix()[:BANDWIDTH_ROWS] for view in sample.views]
    return [
        Warp.learn(name if settings.uses_kernel else "none", rows[v], dtypes[v], settings.uses_kernel) for v in VIEWS
    ]


def _shared_kernel(sample: Block, settings: Settings, dtypes: Sequence[np.dtype]) -> Kernel:
    width = (settings.kernel_width[0] or tuning.SHARED_WIDTH) if settings.uses_kernel else None
    return Kernel(sample, _warps(sample, settings.warp.replace("auto", "none"), settings, dtypes), (width, width), True)


def _own_kernels(sample: Block, settings: Settings, dtypes: Sequence[np.dtype]) -> Kernel:
    if not settings.uses_kernel:
        return Kernel(sample, _warps(sample, "none", settings, dtypes), (None, None), False)
    by_name = {name: _warps(sample, name, settings, dtypes) for name in WARPS}
    warps = [{name: by_name[name][v] for name in WARPS} for v in VIEWS]

    def proposed(v: int) -> tuple[str, float]:
        return propose_kernel(sample, v, warps, settings.warp, settings.kernel_width[v], settings.favour == "class")

    names, widths = zip(*side_by_side.each(proposed, VIEWS), strict=True)
    return Kernel(sample, [warps[v][names[v]] for v in VIEWS], widths, False)


def _with_best_widths(kernel: Kernel, rehearsal: _Rehearsal, settings: Settings) -> Kernel:
    def widths(factor: float) -> tuple[float, ...]:
        scaled = np.minimum(factor * np.array(kernel.widths), max(tuning.WIDTHS)).tolist()
        return tuple(settings.kernel_width[v] or scaled[v] for v in VIEWS)

    @cache
    def scores(widths: tuple[float, ...]) -> np.ndarray:
        return rehearsal.scores(replace(kernel, widths=widths))

    factor = rehearsal.judge.best_factor("kernel_width", [tuning.WIDTH_STEP], lambda factor: scores(widths(factor)))
    return replace(kernel, widths=widths(factor))


class _Rehearsal:
    """The default method on the sample's first pairs and labelled rows."""

    def __init__(self, sample: Block, settings: Settings) -> None:
        firsts = (np.flatnonzero(stratum)[: tuning.REHEARSAL_ROWS] for stratum in (sample.paired, sample.labelled))
        self._rows = sample.take(np.union1d(*firsts))
        self.judge = Judge(self._rows, settings)
        if not self.judge.by_class:  # the solver would then only take time
            self._rows = replace(self._rows, labels=self._rows.labels[:, :0]).take(self._rows.paired)
            self.judge = Judge(self._rows, settings)
        landmarks = min(settings.n_landmarks, tuning.REHEARSAL_LANDMARKS)
        graph = {"n_anchors": min(landmarks, tuning.REHEARSAL_ANCHORS), "n_neighbors": None}
        features = "rbf" if settings.uses_kernel else "linear"
        self._settings = settings.with_(method="default", features=features, n_landmarks=landmarks, **graph)

    def scores(self, kernel: Kernel) -> np.ndarray:
        """At the kernel's best ridge. Landmarks that were also the queries would flatter a narrow one."""
        backwards = kernel.sample.take(np.flatnonzero(kernel.sample.seen)[::-1])
        maps = make_plan(replace(kernel, sample=backwards), self._settings, 0, BANDWIDTH_ROWS).maps
        statistics = Statistics(classes=np.arange(self._rows.labels.shape[1])).with_rows(self._rows, maps)
        return Validation(self.judge, statistics, maps, self._settings).at_best_ridge()
