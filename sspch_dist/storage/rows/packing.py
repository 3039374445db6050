"""The CF conventions, by which xarray and netCDF store numbers as scaled integers and mark the missing ones."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sspch_dist.core.blocks import working_dtype


@dataclass(frozen=True)
class Packing:
    scale: float
    offset: float
    missing: tuple[float, ...]
    unsigned: bool

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> Packing | None:
        """None if the values mean what they are."""
        marks = [mark for name in ("_FillValue", "missing_value") for mark in _numbers(attributes.get(name))]
        scale, offset = [*_numbers(attributes.get("scale_factor")), 1], [*_numbers(attributes.get("add_offset")), 0]
        unsigned = attributes.get("_Unsigned") in ("true", b"true") if "_Unsigned" in attributes else False
        packing = cls(scale[0], offset[0], tuple(mark for mark in marks if mark == mark), unsigned)
        return None if packing == cls(1, 0, (), False) else packing

    def dtype(self, stored: np.dtype, labels: bool) -> np.dtype:
        return np.dtype(np.float64) if labels or (self.offset and stored.kind != "f") else working_dtype(stored)

    def decoded(self, stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
        marks = np.array(self.missing, stored.dtype if stored.dtype.kind == "f" else None)
        is_wrapped = self.unsigned and stored.dtype.kind == "i"
        values = (stored.astype(f"u{stored.dtype.itemsize}") if is_wrapped else stored).astype(dtype)
        values = values * dtype.type(self.scale) + dtype.type(self.offset)
        values[np.isin(stored, marks)] = np.nan
        return values


def _numbers(attribute: Any) -> list[float]:
    try:
        if isinstance(attribute, str):  # how xarray keeps a float in JSON
            return np.frombuffer(base64.b64decode(attribute, validate=True), "<f8").tolist()
        values = np.ravel(attribute)
    except ValueError:
        return []
    return values.tolist() if values.dtype.kind in "iuf" else []
