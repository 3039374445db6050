"""The gradients of the loss with respect to the soft bits: InfoNCE on the pairs, and cross-entropy on the classes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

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
    codes: Sequence[np.ndarray],
    labels: Sequence[sp.csr_array],
    n_pairs: int,
    classifier: Weights,
    weight: float,
    each: Callable[..., Iterable[Any]] = map,
) -> tuple[list[np.ndarray], Weights]:
    """`weight` × the views' mean cross-entropy: the gradients of the codes, and of the classifier.

    A row with several labels shares its target equally among them. A pair without a label takes the product of its
    two views' predictions as a fixed target, so that the surer view teaches the other; that moves only the codes.
    `each` maps a function over the views.
    """

    def scores(part: np.ndarray) -> np.ndarray:
        logits = part @ classifier["weights"]
        logits += classifier["bias"]
        return logits

    def gradients(part: np.ndarray, logits: np.ndarray, known: sp.csr_array) -> tuple[np.ndarray, ...]:
        counts = np.diff(known.indptr)
        n_labelled = int(np.count_nonzero(counts))
        errors = _softmax_in_place(logits)
        errors[np.repeat(np.arange(len(counts)), counts), known.indices] -= 1 / np.repeat(counts, counts)
        errors[unlabelled] -= agreed
        # The shares go on the narrow side of each product, as there may be thousands of classes.
        of_labelled = (counts > 0).astype(part.dtype) * part.dtype.type(weight / 2 / max(n_labelled, 1))
        shares = of_labelled.copy()
        shares[unlabelled] = weight / 2 / max(len(unlabelled), n_labelled, 1)
        d_part = shares[:, None] * (errors @ classifier["weights"].T)
        return d_part, (part.T * of_labelled) @ errors, of_labelled @ errors

    logits = list(each(scores, codes))
    unlabelled = np.flatnonzero(np.diff(labels[0].indptr[: n_pairs + 1]) == 0)
    agreed = _softmax_in_place(logits[0][unlabelled] + logits[1][unlabelled])
    d_codes, d_weights, d_bias = zip(*each(gradients, codes, logits, labels), strict=True)
    return list(d_codes), {"weights": d_weights[0] + d_weights[1], "bias": d_bias[0] + d_bias[1]}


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
    sharpness = CLASS_SHARPNESS / codes.shape[1]
    bias = np.log((counts + 0.01) / (counts.sum() + 1)) - sharpness / 2 * np.vecdot(means, means)
    return {"weights": np.ascontiguousarray(sharpness * means.T, np.float32), "bias": bias.astype(np.float32)}
