"""The gradients of the loss with respect to the soft bits: InfoNCE on the pairs, and cross-entropy on the classes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from sspch_dist.core import sparse as sp
from sspch_dist.core.refine.optimiser import Weights

CLASS_SHARPNESS = 11.0  # the first logits are this times a code's mean agreement with each class


def pair_gradients(codes: Sequence[np.ndarray], keys: Sequence[np.ndarray], temperature: float) -> list[np.ndarray]:
    """InfoNCE on cosines, as the mean of both directions. `codes` are the (pairs, n_bits) of each view.

    Pairs that share a row, such as two captions of one photo, are not each other's negatives.
    """
    lengths = [np.sqrt(np.vecdot(part, part) + 1e-12)[:, None] for part in codes]
    first, second = (part / length for part, length in zip(codes, lengths, strict=True))
    odds = np.exp((first / temperature) @ second.T)
    rivals = (keys[0][:, None] != keys[0]) & (keys[1][:, None] != keys[1])
    np.fill_diagonal(rivals, True)
    odds *= rivals
    d_cosines = odds * (1 / odds.sum(axis=1, keepdims=True) + 1 / odds.sum(axis=0))
    d_cosines[np.diag_indices(len(odds))] -= 2
    scale = 1 / (2 * max(len(odds), 1) * temperature)
    gradients = []
    for unit, length, d_unit in zip((first, second), lengths, (d_cosines @ second, d_cosines.T @ first), strict=True):
        gradients.append((d_unit - unit * np.vecdot(d_unit, unit)[:, None]) * (scale / length))
    return gradients


def class_gradients(
    codes: Sequence[np.ndarray], labels: Sequence[sp.csr_array], n_pairs: int, classifier: Weights, weight: float
) -> tuple[list[np.ndarray], Weights]:
    """`weight` × the views' mean cross-entropy: the gradients of the codes, and of the classifier.

    A row with several labels shares its target equally among them. A pair without a label takes the product of its
    two views' predictions as a fixed target, so that the surer view teaches the other; that moves only the codes.
    """
    logits = [part @ classifier["weights"] + classifier["bias"] for part in codes]
    unlabelled = np.flatnonzero(np.diff(labels[0].indptr[: n_pairs + 1]) == 0)
    agreed = softmax(logits[0][unlabelled] + logits[1][unlabelled], axis=1)
    d_classifier = {name: np.zeros_like(value) for name, value in classifier.items()}
    d_codes = []
    for part, scores, known in zip(codes, logits, labels, strict=True):
        counts = np.diff(known.indptr)
        labelled = np.flatnonzero(counts)
        d_logits = softmax(scores, axis=1)
        d_logits[np.repeat(np.arange(len(counts)), counts), known.indices] -= 1 / np.repeat(counts, counts)
        d_logits[unlabelled] -= agreed
        shares = np.zeros((len(part), 1), part.dtype)
        shares[labelled] = weight / 2 / max(len(labelled), 1)
        shares[unlabelled] = weight / 2 / max(len(unlabelled), len(labelled), 1)
        d_logits *= shares
        d_codes.append(d_logits @ classifier["weights"].T)
        d_classifier["weights"] += part[labelled].T @ d_logits[labelled]
        d_classifier["bias"] += d_logits[labelled].sum(axis=0)
    return d_codes, d_classifier


def nearest_mean_classifier(codes: np.ndarray, labels: sp.csr_array) -> Weights:
    """Bayes's rule for round classes about their mean codes."""
    members = labels.T.astype(np.float32)
    counts = members.sum(axis=1)
    means = members @ codes / np.maximum(counts, 1)[:, None]
    sharpness = CLASS_SHARPNESS / codes.shape[1]
    bias = np.log((counts + 0.01) / (counts.sum() + 1)) - sharpness / 2 * np.vecdot(means, means)
    return {"weights": np.ascontiguousarray(sharpness * means.T, np.float32), "bias": bias.astype(np.float32)}
