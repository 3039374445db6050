"""Choosing the kernel: whether the views share a space, and how wide it is.

Regression error, which proposes the widths, is ruled by the few strongest directions, and those like a narrow kernel.
A code also needs the weak ones. So wider ones are proposed too. The judge sees each kernel's closed form, with fewer
landmarks, on the sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from sspch_dist.core import side_by_side, tuning
from sspch_dist.core.blocks import VIEWS, Block, Rows
from sspch_dist.core.features.kernel_proposal import propose_kernel
from sspch_dist.core.features.maps import WARPS, Warp
from sspch_dist.core.features.plan import BANDWIDTH_ROWS, Kernel, make_plan
from sspch_dist.core.judge import Decision, Judge
from sspch_dist.core.settings import Settings
from sspch_dist.core.solve.statistics import Statistics
from sspch_dist.core.solve.validation import Validation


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
