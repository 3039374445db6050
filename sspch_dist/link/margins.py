"""Each row's best match in the other view, and what it would have matched without that one. See docs/matching.md.

A candidate's margin is twice its cosine, less each row's mean cosine to its nearest. Near-duplicates are gathered into
groups first, and a group counts as one neighbour.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.linalg import random_frame
from sspch_dist.method import tuning
from sspch_dist.method.hashing import pack
from sspch_dist.searching import hamming

KEPT = tuning.MARGIN_NEIGHBOURS + 2  # so that as many are left when two have been taken away
SHORTLIST = 24
FEWEST_BITS = 128  # of the codes that make the shortlist
FEW_COSINES = 2**22  # cost less than loading the Hamming kernels
# Best first; the row is -1 where none is left.
CANDIDATES = np.dtype([("rows", np.int64, KEPT), ("cosines", np.float32, KEPT)])

TIE = 1e-5
ROUNDING = 1e-3  # of a cosine of float16 values
NEAREST = slice(tuning.MARGIN_NEIGHBOURS)
Shortlists = tuple[np.ndarray, np.ndarray]  # for each query, some rows of the other side, and their cosines


def unit(values: np.ndarray) -> np.ndarray:
    largest = np.abs(values).max(axis=1, keepdims=True, initial=0)
    values = values / np.maximum(largest, 1e-30)  # or squares may underflow
    return (values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)).astype(np.float32)


def codes_of(values: np.ndarray) -> np.ndarray:
    """A short code has too few distances, so its values are spread over more bits."""
    if values.shape[1] < FEWEST_BITS:
        values = values @ random_frame(values.shape[1], FEWEST_BITS, 0).astype(np.float32)
    return pack(values)


def nearest_keys(codes: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """For each query, the keys of its nearest codes, in order."""
    return np.sort(hamming.top_k(queries, [hamming.CodeBlock(codes, 0)], min(SHORTLIST, len(codes))), axis=1)


def nearest_codes(codes: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """For each query, the rows of its nearest codes."""
    return hamming.split_keys(nearest_keys(codes, queries))[1]


def exact(queries: np.ndarray, values: np.ndarray) -> Shortlists:
    cosines, count = queries @ values.T, min(SHORTLIST, len(values))
    is_near = cosines >= np.partition(cosines, -count, axis=1)[:, -count, None]  # twice as fast as `argpartition`
    tied = np.flatnonzero(np.count_nonzero(is_near, axis=1) != count)
    is_near[tied] = False
    is_near[tied[:, None], np.argpartition(-cosines[tied], count - 1, axis=1)[:, :count]] = True
    rows = np.flatnonzero(is_near).reshape(-1, count) % len(values)
    return rows, np.take_along_axis(cosines, rows, axis=1)


def _ordered(order: np.ndarray, *tables: np.ndarray) -> list[np.ndarray]:
    return [np.take_along_axis(table, order, axis=1) for table in tables]


def groups_of(rows: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """The first row of each query's group, from its shortlist in its own view.

    A group ends at a jump in the distances that is both large and unlikely. Among scattered rows, j times the logarithm
    of the jump after the j-th neighbour is exponentially distributed, with a scale that the dimension sets.
    """
    rows, cosines = _ordered(np.argsort(-cosines, axis=1, kind="stable"), rows, cosines)
    jumps = np.diff(np.log(np.maximum(1 - cosines[:, 1:], ROUNDING)), axis=1)
    if not jumps.size:
        return rows[:, 0]
    surprises = jumps * np.arange(1, jumps.shape[1] + 1)
    scale = np.median(surprises) / np.log(2)
    is_end = (jumps > np.log(tuning.GROUP_GAP)) & (surprises > -np.log(tuning.GROUP_CHANCE) * scale)
    n_twins = (is_end * np.arange(1, jumps.shape[1] + 1)).max(axis=1)
    return np.where(np.arange(rows.shape[1]) <= n_twins[:, None], rows, rows[:, :1]).min(axis=1)


def best_of(rows: np.ndarray, cosines: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
    """`CANDIDATES` from shortlists: a row of each group. A list that is too short is filled with its last cosine."""
    rows, cosines = _ordered(np.argsort(-cosines, axis=1, kind="stable"), rows, cosines)
    if groups is not None:
        owners = groups[rows]
        by_owner, is_repeat = np.argsort(owners, axis=1, kind="stable"), np.zeros(rows.shape, bool)
        np.put_along_axis(is_repeat, by_owner[:, 1:], np.diff(np.sort(owners, axis=1)) == 0, axis=1)
        marked = np.where(is_repeat, -1, rows), np.where(is_repeat, np.inf, cosines)
        rows, cosines = _ordered(np.argsort(is_repeat, axis=1, kind="stable"), *marked)
    padding = ((0, 0), (0, max(KEPT - rows.shape[1], 0)))
    found = np.empty(len(rows), CANDIDATES)
    found["rows"] = np.pad(rows[:, :KEPT], padding, constant_values=-1)
    found["cosines"] = np.minimum.accumulate(np.pad(cosines[:, :KEPT], padding, mode="edge"), axis=1)
    return found


@dataclass(frozen=True)
class Choices:
    """The best match of each row of one view."""

    rows: np.ndarray  # of the other view
    margins: np.ndarray
    is_mutual: np.ndarray  # the other row chooses this one too


@dataclass(frozen=True)
class Candidates:
    """Of one view."""

    batches: Callable[[], Iterable[np.ndarray]]  # of `CANDIDATES`, in order
    crowding: float = 1  # how much a row's other near matches count against a candidate

    @cached_property
    def means(self) -> np.ndarray:
        return np.concatenate([batch["cosines"][:, NEAREST].mean(axis=1) for batch in self.batches()])


def _best(rows: np.ndarray, cosines: np.ndarray, others: Candidates) -> tuple[np.ndarray, np.ndarray]:
    """Each row's candidate of the highest margin, and that margin."""
    crowds = cosines.mean(axis=1, keepdims=True) + others.means[rows]
    margins = np.where(rows >= 0, 2 * cosines - others.crowding * crowds, -np.inf)
    return rows[np.arange(len(rows)), margins.argmax(axis=1)], margins.max(axis=1)


def choose(candidates: Sequence[Candidates]) -> list[Choices]:
    best = []
    for own, others in (candidates, candidates[::-1]):
        parts = [_best(batch["rows"][:, NEAREST], batch["cosines"][:, NEAREST], others) for batch in own.batches()]
        best.append(list(map(np.concatenate, zip(*parts, strict=True))))
    rows, margins = zip(*best, strict=True)
    return [Choices(rows[v], margins[v], rows[1 - v][rows[v]] == np.arange(len(rows[v]))) for v in VIEWS]


def choose_again(candidates: Sequence[Candidates], v: int, taken: Sequence[Choices], others: Choices) -> Choices:
    """For each row of view `v`, without the groups that it has `taken`. The margin is −∞ where none is left.

    Such a choice is mutual if the other row would prefer it to its own, which is among `others`.
    """
    parts, start = [], 0
    for batch in candidates[v].batches():
        is_taken = np.any([batch["rows"] == each.rows[start : start + len(batch), None] for each in taken], axis=0)
        left = np.argsort(is_taken, axis=1, kind="stable")[:, NEAREST]
        rows, cosines = _ordered(left, np.where(is_taken, -1, batch["rows"]), batch["cosines"])
        parts.append(_best(rows, cosines, candidates[1 - v]))
        start += len(batch)
    rows, margins = map(np.concatenate, zip(*parts, strict=True))
    return Choices(rows, margins, margins >= others.margins[rows] - TIE)


def leftovers(candidates: Sequence[Candidates]) -> np.ndarray:
    """Among the rows without a mutual choice, each first row with its best second row; best first."""
    is_free = [~choices.is_mutual for choices in choose(candidates)]
    parts = []
    for batch in candidates[0].batches():
        free = np.where(is_free[1][batch["rows"]], batch["rows"], -1)
        parts.append(_best(free, batch["cosines"], candidates[1]))
    rows, margins = map(np.concatenate, zip(*parts, strict=True))
    own = np.flatnonzero(is_free[0] & (rows >= 0))
    own = own[np.argsort(-margins[own], kind="stable")]
    return np.column_stack([own, rows[own]])
