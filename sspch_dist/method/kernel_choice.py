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
from sspch_dist.core.ids import NO_ROWS
from sspch_dist.core.linalg import top_eigenpairs
from sspch_dist.method import tuning
from sspch_dist.method.common_space import Embedder
from sspch_dist.method.features import WARPS, ViewMap, Warp, squared_distances
from sspch_dist.method.judge import Decision, HeldOut, Judge
from sspch_dist.method.learning import quantised
from sspch_dist.method.moments import Moments
from sspch_dist.method.plan import BANDWIDTH_ROWS, Kernel, make_plan
from sspch_dist.method.settings import Settings
from sspch_dist.method.statistics import Statistics
from sspch_dist.method.usual import wide_columns
from sspch_dist.method.validation import SampleFeatures, Validation, usual_mix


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
        start = tuning.WIDTHS.index(width)
        for others in (reversed(tuning.WIDTHS[:start]), tuning.WIDTHS[start + 1 :]):
            for other in others:
                if score(name, other) <= score(name, width):
                    break
                width = other
            if width != tuning.USUAL_WIDTH:
                break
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
    rehearsal, teaching = _Rehearsal(sample, settings), _for_landmarks(sample, settings, n_pairs)
    judge = rehearsal.judge
    shared = _best_shared_kernel(sample, teaching, rehearsal, settings, dtypes) if may_share else None
    if shared is not None and (settings.shared_space is True or not judge.folds):
        return shared, judge.decisions
    kernel = _own_kernels(teaching, settings, dtypes)
    if shared is not None:
        separate, together = side_by_side.each(rehearsal.scores, (kernel, shared))
        if judge.keeps("shared space", separate, together, is_presumed=True):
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
        needed = min(settings.most_landmarks, round(n_pairs)) - int((view.present & sample.teaches).sum())
        index = view.index.copy()
        index[np.flatnonzero(view.present & ~sample.teaches)[max(0, needed) :]] = -1
        views.append(Rows(view.values, index))
    return replace(sample, views=tuple(views))


def _warps(sample: Block, name: str, settings: Settings, dtypes: Sequence[np.dtype]) -> list[Warp]:
    rows = [view.matrix()[:BANDWIDTH_ROWS] for view in sample.views]
    return [
        Warp.learn(name if settings.uses_kernel else "none", rows[v], dtypes[v], settings.uses_kernel) for v in VIEWS
    ]


def _best_shared_kernel(
    sample: Block, teaching: Block, rehearsal: _Rehearsal, settings: Settings, dtypes: Sequence[np.dtype]
) -> Kernel:
    """More rows give truer axes. But those are the axes of topics, and may tell single items apart less well."""
    width = (settings.kernel_width[0] or tuning.SHARED_WIDTH) if settings.uses_kernel else None

    def kernel_of(rows: Block) -> Kernel:
        warps = _warps(rows, settings.warp.replace("auto", "none"), settings, dtypes)
        return Kernel(rows, warps, (width, width), is_shared=True, takes_idle_rows=rows is sample)

    of_all = kernel_of(sample)
    if not rehearsal.judge.folds or not (sample.seen & ~sample.teaches).any():
        return of_all
    of_teaching = kernel_of(teaching)
    scores = side_by_side.each(rehearsal.bit_scores, (of_teaching, of_all))
    return (
        of_all if rehearsal.judge.keeps("axes from loose rows", scores[0], scores[1], is_presumed=True) else of_teaching
    )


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
        idle = sample.take(np.flatnonzero(sample.seen & ~sample.teaches)[: tuning.FOLDS * tuning.REHEARSAL_ROWS])
        idle = replace(idle, labels=idle.labels[:, : self._rows.labels.shape[1]])
        is_rival = np.arange(len(idle)) % tuning.FOLDS == 0
        self._rivals, self._idle = idle.take(is_rival), idle.take(~is_rival)
        landmarks = min(settings.most_landmarks, tuning.REHEARSAL_LANDMARKS)
        graph = {"n_anchors": min(landmarks, tuning.REHEARSAL_ANCHORS), "n_neighbors": None}
        features = "rbf" if settings.uses_kernel else "linear"
        self._settings = settings.with_(method="default", features=features, n_landmarks=landmarks, **graph)

    def scores(self, kernel: Kernel) -> np.ndarray:
        """At the kernel's best ridge."""
        maps, _, statistics = self._scanned(kernel, NO_ROWS)
        return Validation(self.judge, statistics, maps, self._settings).at_best_ridge()

    def bit_scores(self, kernel: Kernel) -> np.ndarray:
        """Among idle rivals, too. Idle rows change the rotation more than the values, which only bits show."""
        scores = []
        for fold in self.judge.folds:
            held_out = HeldOut(Block.join([fold.block, self._rivals]), fold.by_class)
            maps, rows, statistics = self._scanned(kernel, held_out.block.rows)
            embedder = Embedder(Moments(statistics, maps, centre_labels=True), self._settings)
            centres, projections = (
                embedder.moments.means,
                embedder.projections(usual_mix(self._settings, statistics, maps)),
            )
            projections = quantised(projections, centres, SampleFeatures(rows, maps), self._settings)
            values = SampleFeatures(held_out.block, maps).embed(centres, projections)
            scores.append(held_out.scores(list(map(np.sign, values))))
        return np.concatenate(scores)

    def _scanned(self, kernel: Kernel, unseen: np.ndarray) -> tuple[Sequence[ViewMap], Block, Statistics]:
        """The landmarks are the sample's last rows, as the queries themselves would flatter a narrow kernel."""
        backwards = np.flatnonzero(kernel.sample.seen & ~np.isin(kernel.sample.rows, unseen))[::-1]
        maps = make_plan(replace(kernel, sample=kernel.sample.take(backwards)), self._settings, 0, BANDWIDTH_ROWS).maps
        rows = Block.join([self._rows, self._idle]) if kernel.takes_idle_rows else self._rows
        rows = rows.take(~np.isin(rows.rows, unseen))
        statistics = Statistics(classes=np.arange(rows.labels.shape[1])).with_rows(rows, maps)
        return maps, rows, statistics.tempered(kernel.takes_idle_rows)
