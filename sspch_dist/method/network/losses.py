"""The gradients of refinement's two losses: that of the pairs, and that of the classes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from sspch_dist.core import side_by_side
from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS
from sspch_dist.method import tuning
from sspch_dist.method.network.optimiser import Weights


def pair_gradients(codes: Sequence[np.ndarray], keys: np.ndarray, temperature: float) -> list[np.ndarray]:
    """InfoNCE on cosines, as the mean of both directions. `codes` are the (pairs, n_bits) of each view.

    Pairs that share a row, such as two captions of one photo, are not each other's negatives.
    """
    lengths = [np.sqrt(np.vecdot(part, part) + 1e-12)[:, None] for part in codes]
    first, second = (part / length for part, length in zip(codes, lengths, strict=True))
    odds = (first / temperature) @ second.T
    np.exp(odds, out=odds)
    for of_view in keys.T:
        _part_repeats(odds, of_view)
    ones = np.ones(len(odds), odds.dtype)  # BLAS adds faster than NumPy
    d_cosines = np.multiply(odds, 1 / (odds @ ones)[:, None] + 1 / (ones @ odds), out=odds)
    d_cosines[np.diag_indices(len(odds))] -= 2
    scale = 1 / (2 * max(len(odds), 1) * temperature)
    gradients = []
    for unit, length, d_unit in zip((first, second), lengths, (d_cosines @ second, d_cosines.T @ first), strict=True):
        gradients.append((d_unit - unit * np.vecdot(d_unit, unit)[:, None]) * (scale / length))
    return gradients


def _part_repeats(odds: np.ndarray, keys: np.ndarray) -> None:
    """Zero the odds between different pairs of one key."""
    _, owners, counts = np.unique(keys, return_inverse=True, return_counts=True)
    repeated = np.flatnonzero(counts[owners] > 1)
    is_rival = owners[repeated, None] != owners
    is_rival[np.arange(len(repeated)), repeated] = True
    odds[repeated] *= is_rival


def class_gradients(
    codes: Sequence[np.ndarray],
    labels: Sequence[sp.csr_array],
    n_pairs: int,
    classifier: Weights,
    weight: float,
) -> tuple[list[np.ndarray], Weights]:
    """`weight` × the views' mean cross-entropy: the gradients of the codes, and of the classifier.

    A row with several labels shares its target equally among them. A pair without a label takes the product of its
    two views' predictions as a fixed target, so that the surer view teaches the other; that moves only the codes.
    """

    def scores(part: np.ndarray) -> np.ndarray:
        logits = part @ classifier["weights"]
        logits += classifier["bias"]
        return logits

    def gradients(v: int) -> tuple[np.ndarray, ...]:
        part, known = codes[v], labels[v]
        counts = np.diff(known.indptr)
        n_labelled = int(np.count_nonzero(counts))
        errors = _softmax_in_place(logits[v])
        errors[np.repeat(np.arange(len(counts)), counts), known.indices] -= 1 / np.repeat(counts, counts)
        errors[unlabelled] -= agreed
        # The shares go on the narrow side of each product, as there may be thousands of classes.
        of_labelled = (counts > 0).astype(part.dtype) * part.dtype.type(weight / 2 / max(n_labelled, 1))
        shares = of_labelled.copy()
        shares[unlabelled] = weight / 2 / max(len(unlabelled), n_labelled, 1)
        d_part = shares[:, None] * (errors @ classifier["weights"].T)
        return d_part, (part.T * of_labelled) @ errors, of_labelled @ errors

    logits = side_by_side.each(scores, codes)
    unlabelled = np.flatnonzero(np.diff(labels[0].indptr[: n_pairs + 1]) == 0)
    agreed = _softmax_in_place(logits[0][unlabelled] + logits[1][unlabelled])
    d_codes, d_weights, d_bias = zip(*side_by_side.each(gradients, VIEWS), strict=True)
    return list(d_codes), {"weights": d_weights[0] + d_weights[1], "bias": d_bias[0] + d_bias[1]}


def sampled_class_gradients(
    codes: Sequence[np.ndarray],
    labels: Sequence[sp.csr_array],
    classifier: Weights,
    weight: float,
    rng: np.random.Generator,
) -> tuple[list[np.ndarray], Weights]:
    """By a sampled softmax. Pairs without a label are not taught, as their class is seldom in the sample."""
    own = np.union1d(*(known.indices for known in labels))
    others = np.setdiff1d(np.arange(len(classifier["bias"])), own, assume_unique=True)
    classes = np.r_[own, rng.permutation(others)[: tuning.DRAWN_CLASSES]]
    seen = {name: array[..., classes] for name, array in classifier.items()}
    seen["bias"][len(own) :] += math.log(max(1, len(others) / tuning.DRAWN_CLASSES))
    d_codes, d_seen = class_gradients(codes, [known[:, classes] for known in labels], 0, seen, weight)
    d_classifier = {name: np.zeros_like(array) for name, array in classifier.items()}
    for name, gradient in d_seen.items():
        d_classifier[name][..., classes] = gradient
    return d_codes, d_classifier


def _softmax_in_place(logits: np.ndarray) -> np.ndarray:
    logits -= logits.max(axis=1, keepdims=True)
    np.exp(logits, out=logits)
    logits /= logits.sum(axis=1, keepdims=True)
    return logits


def nearest_mean_classifier(codes: np.ndarray, labels: sp.csr_array) -> Weights:
    """Bayes's rule for round classes about their mean codes."""
    members = labels.T.astype(np.float32)
    counts = members.sum(axis=1)
    means = members @ codes / np.maximum(counts, 1)[:, None]
    sharpness = tuning.CLASS_SHARPNESS / codes.shape[1]
    bias = np.log((counts + 0.01) / (counts.sum() + 1)) - sharpness / 2 * np.vecdot(means, means)
    return {"weights": np.ascontiguousarray(sharpness * means.T, np.float32), "bias": bias.astype(np.float32)}
