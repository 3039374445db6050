"""One view's network while it trains: the forward and backward passes, and its stored form.

    values = start + [u, x] linear + relu(x hidden + bias) output + s table

u is the whitened features, x the standardised row if it is dense, and s the scaled row if it is sparse.
"""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.method import tuning
from sspch_dist.method.network.inputs import QUANTUM, Inputs, Scaling
from sspch_dist.method.network.optimiser import Gradients, Weights
from sspch_dist.method.network.trained import Correction


def first_weights(scaling: Scaling, rng: np.random.Generator, earlier: Correction | None) -> Weights:
    """Weights that add `earlier` to the starting values, or else nothing."""
    directions, n_bits, slots = scaling.whitener.shape[1], scaling.sizes.n_bits, scaling.slots.count
    columns, units = scaling.sizes.columns, scaling.sizes.units
    weights = {
        "linear": np.zeros((directions + columns, n_bits)),
        "hidden": rng.standard_normal((columns, units)) * tuning.HIDDEN_GAIN / np.sqrt(max(columns, 1)),
        "bias": np.zeros(units),
        "output": np.zeros((units, n_bits)),
        "table": np.zeros((slots, n_bits), np.float32),
    }
    if earlier is not None and columns:
        weights["linear"][directions:] = earlier.direct * scaling.row_unit[:, None]
        if earlier.hidden.size:  # an alignment has none
            weights["hidden"] = earlier.hidden * scaling.row_unit[:, None]
            weights["bias"] = earlier.bias + scaling.row_mean @ earlier.hidden
            weights["output"] = earlier.output
    elif earlier is not None and slots:
        weights["table"] = earlier.direct * np.float32(scaling.row_unit[0])
    elif not scaling.sizes.directions:
        weights["table"] = tuning.LONE_TABLE_SPREAD * rng.standard_normal((slots, n_bits), np.float32)
    return {name: np.ascontiguousarray(value, np.float32) for name, value in weights.items()}


def stored_form(
    weights: Weights, scaling: Scaling, start: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, Correction]:
    """The projection and correction that give the tower's values from unscaled inputs, with `values` standardised."""
    mean, unit = values.mean(axis=0, dtype=np.float64), _spread(values)
    of_features, of_row = np.split(weights["linear"], [scaling.whitener.shape[1]])
    projection = start + scaling.whitener @ of_features
    offset = -mean - scaling.centre @ projection
    if len(weights["table"]):
        direct, hidden = weights["table"] / (scaling.row_unit[0] * unit).astype(np.float32), weights["hidden"]
    else:
        direct, hidden = of_row / scaling.row_unit[:, None], weights["hidden"] / scaling.row_unit[:, None]
        offset -= scaling.row_mean @ direct
        direct /= unit
    parts = direct, hidden, weights["bias"] - scaling.row_mean @ hidden, weights["output"] / unit, offset / unit
    direct, hidden, bias, output, offset = (part.astype(np.float32, copy=False) for part in parts)
    return projection / unit, Correction(direct, hidden, bias, output, offset, scaling.slots.of_columns)


def _spread(values: np.ndarray) -> np.ndarray:
    return np.sqrt(values.var(axis=0) + 1e-8)


def _kept(shape: tuple[int, ...], dropout: float, rng: np.random.Generator) -> np.ndarray:
    """Random bytes cost a tenth of what random floats do."""
    size = math.prod(shape)
    draws = rng.bit_generator.random_raw(-(-size // 8)).view(np.uint8)[:size]
    return draws.reshape(shape) >= round(256 * dropout)


@dataclass(frozen=True)
class Forward:
    """The values of a batch, and what their gradient needs."""

    values: np.ndarray  # (n, n_bits)
    dense: np.ndarray  # the inputs after dropout
    words: sp.csr_array | None
    units: np.ndarray  # (n, units), after dropout
    gain: float  # makes up for what dropout takes

    @classmethod
    def of(
        cls, weights: Weights, inputs: Inputs, run: int, dropout: float = 0, rng: np.random.Generator | None = None
    ) -> Forward:
        dtype, gain = weights["linear"].dtype, 256 / (256 - round(256 * dropout))
        quanta = inputs.dense if rng is None else inputs.dense * _kept(inputs.dense.shape, dropout, rng)
        dense = np.multiply(quanta, gain * QUANTUM, dtype=dtype)
        units = _row_part(dense, weights) @ weights["hidden"]
        units += weights["bias"]
        np.maximum(units, 0, out=units)
        if rng is not None:
            units *= _kept(units.shape, dropout, rng)
        values = dense @ weights["linear"]
        if units.size:
            values += gain * (units @ weights["output"])
        if inputs.starts.size:
            values += inputs.starts[:, run]
        words = inputs.sparse if inputs.sparse.nnz else None
        if words is not None:
            from sspch_dist.method.network import table_kernels

            if rng is not None:
                words = copy(words)
                words.data = words.data * _kept(words.data.shape, dropout, rng) * gain
            table_kernels.add_product(words.indptr, words.indices, words.data, weights["table"], values)
        return cls(values, dense, words, units, gain)

    def codes(self, slope: float) -> np.ndarray:
        """Soft bits: tanh of the values, standardised over the batch."""
        return np.tanh(slope * self._standardised[0])

    @cached_property
    def _standardised(self) -> tuple[np.ndarray, np.ndarray]:
        """With the spreads that they were divided by."""
        centred = self.values - _means(self.values)
        spreads = np.sqrt(_means(centred * centred) + 1e-8)
        return np.divide(centred, spreads, out=centred), spreads

    def gradients(self, weights: Weights, slope: float, codes: np.ndarray, d_codes: np.ndarray) -> Gradients:
        """Of the weights, given that of `codes`."""
        standardised, spreads = self._standardised
        d_standardised = d_codes * (1 - codes**2)
        d_values = d_standardised - _means(d_standardised)
        d_values -= standardised * _means(d_standardised * standardised)
        d_values *= slope / spreads
        dense = {"linear": self.dense.T @ d_values} if self.dense.size else {}
        if self.units.size:
            d_units = (self.gain * d_values) @ weights["output"].T
            d_units *= self.units > 0
            dense["hidden"] = _row_part(self.dense, weights).T @ d_units
            dense["bias"] = d_units.sum(axis=0)
            dense["output"] = self.units.T @ (self.gain * d_values)
        return Gradients(dense, self.words, d_values)


def _means(values: np.ndarray) -> np.ndarray:
    """Of the columns. BLAS adds them several times as fast as NumPy."""
    return np.full(len(values), 1 / len(values), values.dtype) @ values


def _row_part(dense: np.ndarray, weights: Weights) -> np.ndarray:
    return dense[:, dense.shape[1] - len(weights["hidden"]) :]
