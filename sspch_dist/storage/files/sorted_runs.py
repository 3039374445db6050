"""Sorting out of core, where each row's place is known.

A task sorts its own rows into a file, called a run, and cuts that into pieces. The places are cut into buckets, and a
bucket is read as one piece of each run that reaches it. A run that reaches many buckets is cut more coarsely, and its
pieces are sorted again, a level at a time. So no piece is tiny, and the reads grow as n log n.
"""

from __future__ import annotations

import io
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby, pairwise

import google_crc32c
import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix, stack
from sspch_dist.core.ids import TEXT
from sspch_dist.errors import SspchError
from sspch_dist.storage.files import filesystem, locations, npy
from sspch_dist.storage.files.requests import at_once

RUN_BYTES = 2**26  # what a task sorts at once
MOST_PIECES, BRANCHES = 128, 16  # of a run; and how many times as many buckets a piece has at each coarser level
PIECE = np.dtype(
    [(name, "<i8") for name in ("bucket", "n_buckets", "level", "run", "start", "stop", "n_rows", "checksum")]
)
DENSE, STRINGS = -1, -2  # where a sparse column has its width

Columns = Sequence[Matrix]  # arrays or sparse matrices, each with a row for every item
RunTasks = Callable[..., Iterable[np.ndarray]]  # a runner's `map`, for one stage


@dataclass(frozen=True)
class Sort:
    folder: str
    bucket_rows: int = 1
    resumes: bool = False  # each run then leaves a list of its pieces, and is not made twice

    def write(self, run: int, places: np.ndarray, columns: Columns, level: int = 0) -> np.ndarray:
        """Returns the run's pieces. Rows whose place is -1 are left out."""
        order = np.argsort(places, kind="stable")[np.count_nonzero(places < 0) :]
        buckets, n_buckets = places[order] // self.bucket_rows, 1
        while len(order) and (buckets[-1] - buckets[0]) // n_buckets >= MOST_PIECES:
            n_buckets *= BRANCHES
        firsts, starts = np.unique(buckets // n_buckets * n_buckets, return_index=True)
        pieces, contents, size = np.empty(len(firsts), PIECE), [], 0
        for number, members in enumerate(np.split(order, starts)[1:]):
            contents.append(_packed([column[members] for column in (places, *columns)]))
            start, size, checksum = size, size + len(contents[-1]), google_crc32c.value(contents[-1])
            pieces[number] = firsts[number], n_buckets, level, run, start, size, len(members), checksum
        if contents:
            filesystem.put(self.path(level, run), contents)
        if self.resumes:
            filesystem.put(f"{self.path(level, run)}.pieces", [pieces.tobytes()])
        return pieces

    def written(self, run: int, level: int = 0) -> np.ndarray | None:
        """The pieces of a run that an earlier try has finished."""
        listed = filesystem.read_if_any(f"{self.path(level, run)}.pieces") if self.resumes else None
        return np.frombuffer(listed, PIECE) if listed else None

    def path(self, level: int, run: int) -> str:
        return f"{self.folder}/{level}-{run}"

    def of(self, runs: Iterable[np.ndarray]) -> Sorted:
        pieces = np.concatenate([np.empty(0, PIECE), *runs])
        return Sorted(self, pieces[np.lexsort((pieces["n_buckets"], pieces["bucket"]))])

    def finished(self, runs: Iterable[np.ndarray], run_tasks: RunTasks) -> Sorted:
        """With every piece in one bucket."""
        found, level = self.of(runs), 0
        while (is_coarse := found.pieces["n_buckets"] > 1).any():
            coarse, level = found.pieces[is_coarse], level + 1
            parts = [part for of_range in Sorted(self, coarse).by_bucket() for part in of_range.split(RUN_BYTES)]
            found = self.of([found.pieces[~is_coarse], *run_tasks(_sort_again, level, list(enumerate(parts)))])
            for name in np.unique(coarse[["level", "run"]]).tolist():
                filesystem.remove(self.path(*name))
        return found


@dataclass(frozen=True)
class Sorted:
    """Some pieces of a sort."""

    sort: Sort
    pieces: np.ndarray

    def __len__(self) -> int:
        return int(self.pieces["n_rows"].sum())

    def __getitem__(self, pieces: slice | np.ndarray) -> Sorted:
        return replace(self, pieces=self.pieces[pieces])

    @property
    def sizes(self) -> np.ndarray:
        """Of each piece, in bytes."""
        return self.pieces["stop"] - self.pieces["start"]

    def reaching(self, start: int, stop: int) -> Sorted:
        """The buckets that have these places."""
        buckets = start // self.sort.bucket_rows, -(-stop // self.sort.bucket_rows)
        return self[slice(*np.searchsorted(self.pieces["bucket"], buckets))]

    def by_bucket(self) -> list[Sorted]:
        return self._cut_by(self.pieces[["bucket", "n_buckets"]].tolist())

    def split(self, part_bytes: float) -> list[Sorted]:
        """Into parts of about this size, in order."""
        return self._cut_by(((self.sizes.cumsum() - self.sizes) // part_bytes).tolist())

    def _cut_by(self, keys: Sequence[object]) -> list[Sorted]:
        ends = np.cumsum([0, *(len(list(group)) for _, group in groupby(keys))])
        return [self[start:stop] for start, stop in pairwise(ends)]

    def read(self) -> list[Matrix]:
        """The places, and then the columns. There must be a piece."""
        each = at_once if locations.is_remote(self.sort.folder) else map
        return [stack(parts) for parts in zip(*each(self._read_piece, self.pieces), strict=True)]

    def _read_piece(self, piece: np.void) -> list[Matrix]:
        path = self.sort.path(piece["level"], piece["run"])
        contents = filesystem.read_if_any(path, int(piece["start"]), int(piece["stop"]))
        if contents is None or google_crc32c.value(contents) != piece["checksum"]:
            raise SspchError(
                f"The working file {path} is missing or damaged. Delete its folder, and run the job again."
            )
        return list(_unpacked(io.BytesIO(contents)))


def _sort_again(level: int, task_input: tuple[int, Sorted]) -> np.ndarray:
    run, coarse = task_input
    if (pieces := coarse.sort.written(run, level)) is not None:
        return pieces
    places, *columns = coarse.read()
    return coarse.sort.write(run, places, columns, level)


def _packed(columns: Columns) -> bytes:
    def stored(column: Matrix) -> tuple[int, list[np.ndarray]]:
        if sp.issparse(column):
            return column.shape[1], [column.data, column.indices, column.indptr]
        if column.dtype == TEXT:
            return STRINGS, [np.array(json.dumps(column.tolist()).encode())]
        return DENSE, [column]

    file, (kinds, arrays) = io.BytesIO(), zip(*map(stored, columns), strict=True)
    for array in (np.array(kinds), *chain.from_iterable(arrays)):
        np.save(file, array, allow_pickle=False)
    return file.getvalue()


def _unpacked(file: io.BytesIO) -> Iterator[Matrix]:
    for kind in npy.read_array(file).tolist():
        values = npy.read_array(file)
        if kind >= 0:
            indices, starts = npy.read_array(file), npy.read_array(file)
            values = sp.csr_array((values, indices, starts), shape=(len(starts) - 1, kind))
        yield np.array(json.loads(values.item()), TEXT) if kind == STRINGS else values
