"""From the scan's statistics to hash functions: the central part of training, for every method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
import scipy

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.linalg import random_frame, top_eigenpairs
from sspch_dist.errors import SspchError, notice
from sspch_dist.method import baselines, tuning
from sspch_dist.method.common_space import Embedder
from sspch_dist.method.features import ViewMap
from sspch_dist.method.moments import Moments
from sspch_dist.method.settings import Settings
from sspch_dist.method.solver import Solution, Solver
from sspch_dist.method.statistics import Statistics
from sspch_dist.method.validation import HeldOutFit, SampleFeatures, Validation, usual_mix

MAX_UNSAMPLED = 0.02  # the share of labels whose classes the sample may lack

ITQ_ITERATIONS = 50
INERTIA = 1e-2

COLLAPSED = 0.01  # of the starting solution's fitted variance


def class_gains(solution: Solution, sample: Block, projected: Sequence[np.ndarray]) -> tuple[float, ...]:
    """Few labels shrink the regression's scores towards the mean. A factor for each view undoes that."""
    gains = []
    for view, rows in zip(sample.views, projected, strict=True):
        known, labels = rows[sample.labelled[view.present]], sample.labels[sample.labelled & view.present]
        fit = np.vdot(known, labels @ solution.W.T - solution.W @ solution.label_mean)
        squares = np.vdot(known @ (solution.W @ solution.W.T), known)
        gains.append(float(fit / squares) if fit > 0 and squares > 0 else 1.0)
    return tuple(gains)


@dataclass(frozen=True)
class Discriminant:
    """Linear discriminant analysis of the direction of a code's values.

    With one label to a row it beats the regression, in which rare classes are masked by common ones.
    """

    weights: np.ndarray  # (n_bits, c)
    bias: np.ndarray  # (c,)

    def probabilities(self, values: np.ndarray) -> np.ndarray:
        return scipy.special.softmax(_directions(values) @ self.weights + self.bias, axis=1)


def discriminants(sample: Block, values: Sequence[np.ndarray], class_counts: np.ndarray) -> list[Discriminant] | None:
    """One for each view; None if the sample is too small for so many classes."""
    labels = sp.vstack([sample.labels[sample.labelled & view.present] for view in sample.views], "csr")
    sampled = labels.sum(axis=0) > 0
    if class_counts[~sampled].sum() > MAX_UNSAMPLED * class_counts.sum():
        return None
    known = [_directions(values[v][sample.labelled[sample.views[v].present]]) for v in VIEWS]
    rows, view_of = np.vstack(known), np.repeat(VIEWS, [len(part) for part in known])
    priors = np.log(np.where(sampled, class_counts, 1e-30))
    found = []
    for v in VIEWS:
        shares = np.where(view_of == v, 1, tuning.OTHER_VIEW_WEIGHT)[:, None]
        means = labels.T @ (shares * rows) / np.maximum(labels.T @ shares, 1e-30)
        residuals = rows - labels @ means
        covariance = (shares * residuals).T @ residuals / shares.sum()
        covariance += tuning.CLASS_SHRINKAGE * (rows.var(axis=0).mean() or 1) * np.eye(len(covariance))
        weights = np.linalg.solve(covariance, means.T)
        found.append(Discriminant(weights, priors - (means.T * weights).sum(axis=0) / 2))
    return found


def _directions(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)


def itq_rotation(embedded: np.ndarray, n_bits: int, seed: int, iterations: int = ITQ_ITERATIONS) -> np.ndarray:
    """The (k, n_bits) map from rows of `embedded` (both views, stacked) to values whose signs are the code.

    It keeps the top principal directions, at most `n_bits`, and rotates them. Working in their span leaves no
    arbitrary part in the SVD when there are fewer directions than bits.
    """
    embedded = embedded / (np.abs(embedded).max(initial=0) or 1)
    _, directions = top_eigenpairs(embedded.T @ embedded, n_bits)
    projected = embedded @ directions
    rotation = random_frame(directions.shape[1], n_bits, seed)
    for _ in range(iterations if directions.size else 0):
        target = projected.T @ np.copysign(1.0, projected @ rotation)
        # Two bits can coincide, which leaves the SVD free to follow rounding; a slight pull back settles it.
        left, _, right = np.linalg.svd(target + INERTIA * np.abs(target).max() * rotation, full_matrices=False)
        rotation = left @ right
    return directions @ rotation


def completed_rotation(partial: np.ndarray, seed: int) -> np.ndarray:
    """An orthogonal matrix that acts as the square, rank-deficient rotation `partial` does on its range."""
    identity, frame = np.eye(len(partial)), random_frame(len(partial), len(partial), seed)
    rest = (identity - partial @ partial.T) @ frame @ (identity - partial.T @ partial)
    left, _, right = np.linalg.svd(partial + rest)
    return left @ right


@dataclass(frozen=True)
class Learned:
    centres: list[np.ndarray]  # (n_features,) per view, relative to the plan's shift
    projections: list[np.ndarray]  # (n_features, n_bits) per view
    solution: Solution | None  # None for the baselines and without labels
    rotation: np.ndarray | None  # R of (23), in the paper's method
    choices: dict[str, float]
    class_gains: tuple[float, ...] = (1.0, 1.0)  # per view, on the class scores of new rows
    discriminants: list[Discriminant] | None = None
    held_out_fit: HeldOutFit | None = None  # for refinement's trial; it is not kept in the model


def check_labels(settings: Settings, n_labelled: int, n_classes: int) -> None:
    if settings.method in ("paper", "scm-orth") and not n_labelled:
        raise SspchError(
            f'There are no labels, and method "{settings.method}" needs some. '
            "Label some rows, or use the default method, which can learn from the pairs alone."
        )
    if settings.uses_labels and n_labelled and n_classes < 2:
        raise SspchError(
            "The labels hold only one class (-1 means unlabelled), which tells no items apart. "
            "Label a second class, or leave the labels out to learn from the pairs alone."
        )


def learn(
    statistics: Statistics,
    sample: Block,
    maps: Sequence[ViewMap],
    settings: Settings,
    validation: Validation | None = None,
) -> Learned:
    """With a `validation` of these statistics, the default method's ridges are chosen by it."""
    features = SampleFeatures(sample, maps)
    if settings.method == "default":
        mix = validation.best_mix() if validation else usual_mix(settings, statistics, maps)
        held_out_fit = validation.held_out_fit(mix) if validation else None
        moments = Moments(statistics, maps, centre_labels=True)
        embedder = Embedder(moments, settings)
        centres = moments.means
        projections = quantised(embedder.projections(mix), centres, features, settings)
        solution = embedder.solution(mix.ridge)
        unread = ([] if solution else ["ridge", "pair_weight"]) + ([] if maps[0].is_shared else ["prior_pairs"])
        choices = {name: value for name, value in asdict(mix).items() if name not in unread}
        learned = Learned(centres, projections, solution, None, choices, held_out_fit=held_out_fit)
    else:
        moments = Moments(statistics, maps, centre_labels=False)
        if settings.method == "paper":
            learned = solve_paper(Solver(moments, settings.ridge or 0), features, settings)
        elif settings.method == "spdh":
            learned = Learned(*baselines.spdh(moments, features, settings), None, None, {})
        else:
            method = baselines.cca if settings.method == "cca" else baselines.scm_orth
            learned = Learned(*method(moments, settings), None, None, {})
    _report_weak_bits(learned, features, settings)
    if learned.solution is not None:
        learned = replace(learned, solution=learned.solution.by_class(moments.class_basis))
    return _able_to_predict(learned, features, statistics, settings)


def _able_to_predict(learned: Learned, features: SampleFeatures, statistics: Statistics, settings: Settings) -> Learned:
    if learned.solution is None:
        return learned
    gains = class_gains(learned.solution, features.block, features.embed(learned.centres, learned.solution.Q))
    counts = statistics.counts()
    if settings.method != "default" or counts["labels"] > counts["labelled"]:
        return replace(learned, class_gains=gains)
    values = features.embed(learned.centres, learned.projections)
    found = discriminants(features.block, values, statistics.class_counts())
    return replace(learned, class_gains=gains, discriminants=found)


def quantised(
    projections: list[np.ndarray], centres: list[np.ndarray], features: SampleFeatures, settings: Settings
) -> list[np.ndarray]:
    # A shared space's axes are those of topics. ITQ would give a topic's items one code, and so hide their partners.
    iterations = 0 if features.are_shared and settings.favour == "partner" else ITQ_ITERATIONS
    embedded = np.vstack(features.embed(centres, projections))
    rotation = itq_rotation(embedded, settings.n_bits, settings.random_state, iterations)
    return [projection @ rotation for projection in projections]


def solve_paper(solver: Solver, features: SampleFeatures, settings: Settings) -> Learned:
    seed, centres = settings.random_state, solver.moments.means
    solution = solver.solve(settings.n_bits, *settings.penalties, settings.max_iter, settings.tol).padded(
        settings.n_bits
    )
    rotation = completed_rotation(
        itq_rotation(np.vstack(features.embed(centres, solution.Q)), settings.n_bits, seed), seed
    )
    return Learned(centres, [Q @ rotation for Q in solution.Q], solution, rotation, {})


def has_collapsed(solution: Solution | None) -> bool:
    return solution is not None and not solution.retained > COLLAPSED


def check_learnable(statistics: Statistics, settings: Settings, is_shared: bool) -> None:
    counts = statistics.counts()
    if counts["pairs"] < 2 and not is_shared:
        raise SspchError("Fewer than two items have both views, so nothing links the views. Add pairs.")
    if not all(np.isfinite(value).all() for value in statistics.sums.values()):
        raise SspchError("The features are so large that their squares overflow. Scale them down, or use float64.")
    check_labels(settings, counts["labelled"], int(np.count_nonzero(statistics.class_counts())))
    if settings.method == "default" and settings.favour == "class" and counts["pairs"] and not counts["labelled"]:
        notice("There are no labels, so the codes are learned from the pairs alone.")


def _report_weak_bits(learned: Learned, features: SampleFeatures, settings: Settings) -> None:
    bits = [values > 0 for values in features.embed(learned.centres, learned.projections)]
    constant = np.any([bits[v].all(axis=0) | ~bits[v].any(axis=0) for v in VIEWS], axis=0)
    beta, gamma = settings.penalties
    collapse = f"The solution collapsed towards zero: beta × gamma = {beta * gamma:g} is too large. Lower either one."
    if constant.all():
        other = "Every bit is constant: the views share nothing that this method can find. Check pairs and labels."
        raise SspchError(collapse if has_collapsed(learned.solution) else other)
    if has_collapsed(learned.solution):
        notice(f"{collapse} These codes may retrieve little better than chance.")
    elif constant.any():
        notice(f"{constant.sum()} of {len(constant)} bits are constant and tell no items apart. Use fewer bits.")
