"""safetensors, read in place."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from sspch_dist.errors import SspchError
from sspch_dist.readers.arrays.array_table import chosen_table
from sspch_dist.readers.arrays.catalogue import Entry
from sspch_dist.readers.formats import damage_named
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Request, Table
from sspch_dist.storage.files.pinned import PinnedFile, check_unchanged
from sspch_dist.storage.rows.sources import Source

SUFFIXES = (".safetensors",)
_TYPES = {"BOOL": "?", "BF16": "f4"} | {
    f"{kind}{8 * size}": f"{kind.lower()}{size}" for kind in "FIU" for size in (1, 2, 4, 8) if (kind, size) != ("F", 1)
}


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    pin, entries = PinnedFile.of(options.local_copy(path)), {}
    with _opened(pin.path) as file:
        for key in file.keys():  # noqa: SIM118  (it is no mapping)
            tensor = file.get_slice(key)
            shape = tuple(tensor.get_shape())
            entries[key] = Entry(shape or None, partial(_Tensor, pin, key, shape, tensor.get_dtype()))
    return chosen_table(entries, path, request, options)


def _opened(path: str) -> Any:
    import ml_dtypes  # noqa: F401  (it teaches NumPy bfloat16)
    from safetensors import safe_open

    return safe_open(path, "numpy")


class _Tensor(Source):
    def __init__(self, pin: PinnedFile, key: str, shape: tuple[int, ...], kind: str, name: str) -> None:
        if kind not in _TYPES:
            raise SspchError(f"{name} holds {kind} numbers, which are not read. Save tensor.float() instead.")
        self.name, self.shape, self.dtype = name, shape, np.dtype(_TYPES[kind])
        self.paths, self.pins, self._key = (pin.path,), (pin,), key

    def matrix(self, start: int, stop: int) -> np.ndarray:
        if start == stop:
            return np.empty((0, *self.shape[1:]), self.dtype)
        check_unchanged(self.pins)
        with damage_named(self.origins[0] if self.origins else self.paths[0]), _opened(self.paths[0]) as file:
            return file.get_slice(self._key)[int(start) : int(stop)].astype(self.dtype, copy=False)
