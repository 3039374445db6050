"""The user's choices, checked once and then passed around as one value."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

from sspch_dist.errors import SspchError
from sspch_dist.method import tuning

METHODS = ("default", "paper", "cca", "scm-orth", "spdh")
MAX_BITS = 4096
DEFAULT_NEIGHBORS = 5
MAX_PAPER_ANCHORS = 1024  # the paper's m = pairs / 10 with k = m is quadratic in n

_CHOICES = {
    "method": METHODS,
    "features": ("auto", "rbf", "linear"),
    "anchors": ("random", "kmeans"),
    "warp": ("auto", "none", "sqrt", "standard"),
    "favour": ("class", "partner"),
}
_SWITCHES = {"refine": "is refined", "match": "looks for partners", "shared_space": "can start from a shared space"}
_COUNTS = ("n_bits", "n_anchors", "n_neighbors", "n_landmarks", "max_iter", "block_rows")
_NEVER_NONE = ("n_bits", "max_iter", "tol", "refine_budget")
# A change to one of these changes the features or the graph, and so voids saved statistics.
PLAN_FIELDS = (
    "method",
    "features",
    "n_anchors",
    "n_neighbors",
    "anchors",
    "n_landmarks",
    "kernel_width",
    "warp",
    "pca",
)
CLOSED_FORM_FIELDS = ("beta", "gamma", "ridge", "pair_ridge", "pair_weight", "max_iter", "tol")


@dataclass(frozen=True)
class Settings:
    """The fields are the estimator's parameters, and are documented there."""

    n_bits: int
    method: str
    features: str
    favour: str
    beta: float | None
    gamma: float | None
    ridge: float | None
    pair_ridge: float | None
    pair_weight: float | None
    kernel_width: tuple[float | None, ...]
    warp: str
    n_landmarks: int | None
    n_anchors: int | None
    n_neighbors: int | None
    anchors: str
    pca: tuple[int | None, ...]
    max_iter: int
    tol: float
    refine: bool | str
    refine_budget: float
    match: bool | str
    shared_space: bool | str
    block_rows: int | None
    random_state: int

    @classmethod
    def checked(cls, params: dict[str, Any]) -> Settings:
        values = {field.name: params[field.name] for field in fields(cls)}
        for name, choices in _CHOICES.items():
            if values[name] not in choices:
                raise SspchError(f"{name} is {values[name]!r}; choose one of {', '.join(choices)}.")
        for name in _COUNTS:
            values[name] = _number(name, values[name], whole=True, positive=True)
        for name in ("beta", "gamma", "ridge", "pair_ridge", "pair_weight", "tol"):
            values[name] = _number(name, values[name], whole=False, positive=False)
        for name in _SWITCHES:
            values[name] = _switch(name, values[name], values["method"])
        values["refine_budget"] = _number("refine_budget", values["refine_budget"], whole=False, positive=True)
        values["random_state"] = _number("random_state", values["random_state"], whole=True, positive=False)
        for name in ("kernel_width", "pca"):
            both = values[name] if isinstance(values[name], list | tuple) else (values[name],) * 2
            if len(both) != 2:
                raise SspchError(f"{name} has {len(both)} entries; give one value, or one for each of the two views.")
            values[name] = tuple(_number(name, value, whole=name == "pca", positive=True) for value in both)
        if values["n_bits"] > MAX_BITS:
            raise SspchError(
                f"n_bits is {values['n_bits']}; the limit is {MAX_BITS}. Codes of 32 to 256 bits are usual."
            )
        return cls(**values)

    def with_(self, **changes: Any) -> Settings:
        return replace(self, **changes)

    @property
    def uses_kernel(self) -> bool:
        return self.features == "rbf" or (self.features == "auto" and self.method == "default")

    @property
    def most_landmarks(self) -> int:
        """The plan may choose fewer, unless they are given."""
        return self.n_landmarks or tuning.USUAL_LANDMARKS

    @property
    def uses_labels(self) -> bool:
        return self.method not in ("cca", "spdh")

    @property
    def penalties(self) -> tuple[float, float]:
        """β and γ."""
        usual_beta = 1.0 if self.method == "paper" else 1e-3
        return usual_beta if self.beta is None else self.beta, 0.1 if self.gamma is None else self.gamma

    def graph_size(self, n_pairs: float) -> tuple[int, int]:
        """m and k, before they are cut to the pairs that there are."""
        if self.method == "paper":
            m = self.n_anchors or min(max(50, round(n_pairs / 10)), MAX_PAPER_ANCHORS)
            return m, self.n_neighbors or m
        if self.method in ("cca", "scm-orth"):  # these never read the graph
            return self.n_anchors or 1, self.n_neighbors or 1
        return self.n_anchors or tuning.USUAL_ANCHORS, self.n_neighbors or DEFAULT_NEIGHBORS


def _switch(name: str, value: object, method: str) -> bool | str:
    if value not in ("auto", True, False):
        raise SspchError(f'{name} is {value!r}; choose "auto", True or False.')
    if value == "auto":
        return "auto"
    if value and method != "default":
        flag = name.replace("_", "-")
        raise SspchError(f'Only the default method {_SWITCHES[name]}, not "{method}". Leave out {name} (--{flag}).')
    return bool(value)


def _number(name: str, value: Any, whole: bool, positive: bool) -> Any:
    if value is None and name not in _NEVER_NONE:
        return None
    numeric = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not numeric or not math.isfinite(value) or value < 0 or (positive and value == 0):
        kind = "a whole number" if whole else "a finite number"
        raise SspchError(f"{name} is {value!r}; it must be {kind} {'above zero' if positive else 'from zero up'}.")
    return int(value) if whole else float(value)
