"""One view's network while it trains: the forward and backward passes, and its stored form.

    values = start + [u, x] linear + relu(x hidden + bias) output + s table

u is the whitened features, x the standardised row if it is dense, and s the scaled row if it is sparse.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.refine.network import Correction
from sspch_dist.core.refine.optimiser import Gradients, RowGradient, Weights
from sspch_dist.core.refine.pool import Inputs, Scaling
from sspch_dist.core.refine.recipe import dense_columns, hidden_units, table_slots

HIDDEN_GAIN = 0.6  # the spread of a hidden unit's input at the start


def first_weights(scaling: Scaling, n_bits: int, rng: np.random.Generator, earlier: Correction | None) -> Weights:
    """Weights that add `earlier` to the starting values, or else nothing."""
    view, directions = scaling.view, scaling.whitener.shape[1]
    columns, units = dense_columns(view), hidden_units(view)
    weights = {
        "linear": np.zeros((directions + columns, n_bits)),
        "hidden": rng.standard_normal((columns, units)) * HIDDEN_GAIN / np.sqrt(max(columns, 1)),
        "bias": np.zeros(units),
        "output": np.zeros((units, n_bits)),
        "table": np.zeros((table_slots(view), n_bits)),
    }
    if earlier is not None and columns:
        weights["linear"][directions:] = earlier.direct * scaling.row_unit[:, None]
        weights["hidden"] = earlier.hidden * scaling.row_unit[:, None]
        weights["bias"] = earlier.bias + scaling.row_mean @ earlier.hidden
        weights["output"] = earlier.output
    elif earlier is not None and table_slots(view):
        weights["table"] = earlier.direct * scaling.row_unit[0]
    return {name: value.astype(np.float32) for name, value in weights.items()}


def stored_form(weights: Weights, scaling: Scaling, start: np.ndarray, sample: Inputs) -> tuple[np.ndarray, Correction]:
    """The projection and correction that give the tower's values, standardised on `sample`, from unscaled inputs."""
    values = Forward.of(weights, sample).values
    mean, unit = values.mean(axis=0, dtype=np.float64), _spread(values)
    of_features, of_row = np.split(weights["linear"], [scaling.whitener.shape[1]])
    projection = start + scaling.whitener @ of_features
    offset = -mean - scaling.centre @ projection
    if len(weights["table"]):
        direct, hidden = weights["table"] / scaling.row_unit[0], weights["hidden"]
    else:
        direct, hidden = of_row / scaling.row_unit[:, None], weights["hidden"] / scaling.row_unit[:, None]
        offset -= scaling.row_mean @ direct
    parts = direct / unit, hidden, weights["bias"] - scaling.row_mean @ hidden, weights["output"] / unit, offset / unit
    return projection / unit, Correction(*(part.astype(np.float32) for part in parts))


def _spread(values: np.ndarray) -> np.ndarray:
    return np.sqrt(values.var(axis=0) + 1e-8)


def _kept(shape: tuple[int, ...], dropout: float, rng: np.random.Generator) -> np.ndarray:
    """Random bytes cost a tenth of what random floats do."""
    size = int(np.prod(shape))
    draws = rng.bit_generator.random_raw(-(-size // 8)).view(np.uint8)[:size]
    return draws.reshape(shape) >= round(256 * dropout)


@dataclass(frozen=True)
class Forward:
    """The values of a batch, and what their gradient needs."""

    values: np.ndarray  # (n, n_bits)
    dense: np.ndarray  # the inputs after dropout
    sparse: sp.csr_array
    units: np.ndarray  # (n, units), after dropout
    gain: float  # makes up for what dropout takes

    @classmethod
    def of(
        cls, weights: Weights, inputs: Inputs, dropout: float = 0, rng: np.random.Generator | None = None
    ) -> Forward:
        dense, sparse, gain = inputs.dense, inputs.sparse, 256 / (256 - round(256 * dropout))
        if rng is not None:
            dense = dense * _kept(dense.shape, dropout, rng)
            dense *= gain
            words = sparse.data * _kept(sparse.data.shape, dropout, rng) * gain
            sparse = sp.csr_array((words, sparse.indices, sparse.indptr), shape=sparse.shape)
        units = _row_part(dense, weights) @ weights["hidden"]
        units += weights["bias"]
        np.maximum(units, 0, out=units)
        if rng is not None:
            units *= _kept(units.shape, dropout, rng)
        values = inputs.start + dense @ weights["linear"] + gain * (units @ weights["output"])
        if sparse.nnz:
            values += sparse @ weights["table"]
        return cls(values, dense, sparse, units, gain)

    def codes(self, slope: float) -> np.ndarray:
        """Soft bits: tanh of the values, standardised over the batch."""
        return np.tanh(slope * self._standardised)

    @cached_property
    def _standardised(self) -> np.ndarray:
        return (self.values - self.values.mean(axis=0)) / _spread(self.values)

    def gradients(self, weights: Weights, slope: float, codes: np.ndarray, d_codes: np.ndarray) -> Gradients:
        """Of the weights, given that of `codes`."""
        standardised = self._standardised
        d_standardised = slope * d_codes * (1 - codes**2)
        d_values = d_standardised - d_standardised.mean(axis=0)
        d_values -= standardised * (d_standardised * standardised).mean(axis=0)
        d_values /= _spread(self.values)
        d_units = (self.gain * d_values) @ weights["output"].T
        d_units *= self.units > 0
        used, columns = np.unique(self.sparse.indices, return_inverse=True)
        words = sp.csr_array((self.sparse.data, columns, self.sparse.indptr), shape=(len(codes), len(used)))
        return {
            "linear": self.dense.T @ d_values,
            "hidden": _row_part(self.dense, weights).T @ d_units,
            "bias": d_units.sum(axis=0),
            "output": self.units.T @ (self.gain * d_values),
            "table": RowGradient(used, words.T @ d_values),
        }


def _row_part(dense: np.ndarray, weights: Weights) -> np.ndarray:
    return dense[:, dense.shape[1] - len(weights["hidden"]) :]
