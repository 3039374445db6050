"""Rows that this process writes once and reads again, kept in a temporary file so that they take no memory."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

from sspch_dist.errors import StorageError

MAPPED_BYTES = 2**25


@contextmanager
def temporary_space() -> Iterator[None]:
    """Around writes to a temporary file."""
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"Could not write to the temporary folder {tempfile.gettempdir()}: {error.strerror}. "
            "Free some space there, or name another in TMPDIR."
        ) from None


class ScratchRows:
    def __init__(self, dtype: DTypeLike, row_shape: tuple[int, ...] = ()) -> None:
        self._dtype, self._row_shape, self._count = np.dtype(dtype), row_shape, 0
        self._row_bytes = self._dtype.itemsize * int(np.prod(row_shape))
        self._file = tempfile.TemporaryFile(prefix="sspch-")  # noqa: SIM115

    def __len__(self) -> int:
        return self._count

    def __enter__(self) -> ScratchRows:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def append(self, rows: np.ndarray) -> None:
        with temporary_space():
            self._file.write(rows.astype(self._dtype).tobytes())
            self._file.flush()
        self._count += len(rows)

    def keep(self, is_kept: np.ndarray) -> None:
        """Drop the other rows, in place."""
        if is_kept.all():
            return
        parts, start, self._count = list(self.parts()), 0, 0
        self._file.seek(0)
        while parts:
            part = parts.pop(0)
            self.append(part[is_kept[start : start + len(part)]])
            start += len(part)

    def mapped(self, start: int, stop: int) -> np.ndarray:
        """Only the rows that are used are read, and their memory is freed with the array."""
        shape = (min(stop, self._count) - start, *self._row_shape)
        return np.asarray(np.memmap(self._file, self._dtype, "r", start * self._row_bytes, shape))

    def parts(self) -> Iterator[np.ndarray]:
        step = max(1, MAPPED_BYTES // self._row_bytes)
        return (self.mapped(start, start + step) for start in range(0, self._count, step))
