"""Each view's warp, and a first kernel width, from the plan's sample.

A good kernel lets a view predict what is known of its items from elsewhere: the partner view, and the labels.
Both are scored by the leave-one-out error of kernel ridge regression, which has a closed form.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from sspch_dist.core import tuning
from sspch_dist.core.blocks import Block, Matrix
from sspch_dist.core.checks.columns import wide_columns
from sspch_dist.core.features.maps import WARPS, Warp, squared_distances
from sspch_dist.core.linalg import top_eigenpairs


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
