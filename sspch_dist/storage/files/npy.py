"""NumPy's readers of .npy and .npz, made safe to call on several threads.

NumPy parses each header as Python source. Where two threads parse at once, some releases of Python 3.11 fail with a
SystemError (https://github.com/python/cpython/issues/106905). The other thread may be any library's, so a lock of
our own would not prevent it. The read is tried again instead.
"""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import IO, TypeVar

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix

Result = TypeVar("Result")
ArrayHeader = tuple[tuple[int, ...], bool, np.dtype]  # the shape, whether it is in Fortran order, and the type

PARSER_RACE = "recursion depth mismatch"


def read_header(file: IO[bytes]) -> ArrayHeader:
    if np.lib.format.read_magic(file) == (1, 0):
        return _parsed(np.lib.format.read_array_header_1_0, file)
    return _parsed(np.lib.format.read_array_header_2_0, file)


def read_array(file: IO[bytes]) -> np.ndarray:
    return _parsed(lambda source: np.lib.format.read_array(source, allow_pickle=False), file)


def read_named_arrays(saved: bytes) -> dict[str, np.ndarray]:
    return _parsed(lambda source: dict(np.load(source)), io.BytesIO(saved))


def read_sparse(path: str) -> Matrix:
    with open(path, "rb") as file:
        return _parsed(sp.load_npz, file)


def _parsed(read: Callable[[IO[bytes]], Result], file: IO[bytes]) -> Result:
    start = file.tell()
    while True:
        try:
            return read(file)
        except SystemError as error:
            if PARSER_RACE not in str(error):
                raise
        file.seek(start)
