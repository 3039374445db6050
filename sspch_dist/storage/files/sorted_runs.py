"""Sorting out of core, where each row's place is known.

A task sorts its own rows into a file, called a run. The places are cut into buckets, and a bucket is then a short read
of each run that reaches it. A run begins with its records' offsets, and has a record of some arrays for each bucket.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.storage.files import filesystem, locations, npy
from sspch_dist.storage.files.requests import at_once

OFFSET = np.dtype("<i8")


@dataclass(frozen=True)
class Run:
    name: int
    buckets: tuple[int, int]  # the first, and the one after the last


@dataclass(frozen=True)
class Sort:
    folder: str
    bucket_rows: int
    n_arrays: int  # in a record, beside its places

    def write(self, name: int, places: np.ndarray, record: Callable[[np.ndarray], Sequence[np.ndarray]]) -> Run | None:
        """`record` gives the arrays of some of the rows. Those whose place is -1 are left out."""
        order = np.argsort(places, kind="stable")[np.count_nonzero(places < 0) :]
        if not len(order):
            return None
        buckets = places[order] // self.bucket_rows
        run, records, ends = Run(name, (int(buckets[0]), int(buckets[-1]) + 1)), io.BytesIO(), [0]
        for members in np.split(order, np.searchsorted(buckets, np.arange(*run.buckets)[1:])):
            for array in (places[members], *record(members)) if len(members) else ():
                np.save(records, array, allow_pickle=False)
            ends.append(records.tell())
        offsets = np.array(ends, OFFSET) + len(ends) * OFFSET.itemsize
        filesystem.put(f"{self.folder}/{name}", [offsets.astype(OFFSET).tobytes(), records.getbuffer()])
        return run

    def read(self, runs: Sequence[Run], start: int, stop: int) -> Iterator[list[np.ndarray]]:
        """The records of the buckets that have these places. Each begins with its own places."""
        first, last = start // self.bucket_rows, -(-stop // self.bucket_rows)
        reaching = [run for run in runs if run.buckets[0] < last and first < run.buckets[1]]
        each = at_once if locations.is_remote(self.folder) else map
        for contents in each(lambda run: self._records(run, first, last), reaching):
            file = io.BytesIO(contents)
            while file.tell() < len(contents):
                yield [npy.read_array(file) for _ in range(1 + self.n_arrays)]

    def _records(self, run: Run, first: int, last: int) -> bytes:
        path, origin = f"{self.folder}/{run.name}", run.buckets[0]
        first, last = max(first, origin) - origin, min(last, run.buckets[1]) - origin
        offsets = np.frombuffer(filesystem.read(path, first * OFFSET.itemsize, (last + 1) * OFFSET.itemsize), OFFSET)
        return filesystem.read(path, int(offsets[0]), int(offsets[-1])) if offsets[0] < offsets[-1] else b""
