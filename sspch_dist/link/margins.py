"""From each row's nearest rows to one-to-one links, and the share of them that is right. See docs/matching.md.

A candidate's margin is twice its cosine, less each row's mean cosine to its nearest. Two rows are linked if each is the
other's best by margin. Each end of a link is also a decoy: with its partner taken away, it is matched again. Whatever a
decoy finds is false, so decoys show how often chance alone reaches a margin.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.linalg import random_frame
from sspch_dist.method import tuning
from sspch_dist.method.hashing import pack
from sspch_dist.searching import hamming

KEPT = tuning.MARGIN_NEIGHBOURS + 1  # so that as many are left when the best is taken away
SHORTLIST = 24
FEWEST_BITS = 128  # of the codes that make the shortlist
# Best first; the row is -1 where none is left.
CANDIDATES = np.dtype([("rows", np.int64, KEPT), ("cosines", np.float32, KEPT)])

FEWEST_ROWS = 100  # of each view, for the decoys to be enough
TIE = 1e-5
Batches = Callable[[], Iterable[np.ndarray]]  # one view's candidates, in order, a part at a time


def unit(values: np.ndarray) -> np.ndarray:
    largest = np.abs(values).max(axis=1, keepdims=True, initial=0)
    values = values / np.maximum(largest, 1e-30)  # or squares may underflow
    return (values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)).astype(np.float32)


def codes_of(values: np.ndarray) -> np.ndarray:
    """A short code has too few distances, so its values are spread over more bits."""
    if values.shape[1] < FEWEST_BITS:
        values = values @ random_frame(values.shape[1], FEWEST_BITS, 0).astype(np.float32)
    return pack(values)


def shortlists(codes: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """For each query, the rows of its nearest codes."""
    keys = hamming.top_k(queries, [hamming.CodeBlock(codes, 0)], min(SHORTLIST, len(codes)))
    return hamming.split_keys(np.sort(keys, axis=1))[1]


def best_of(rows: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """`CANDIDATES` from each query's shortlist. A list that is too short is filled with its last cosine."""
    if cosines.shape[1] > 4 * SHORTLIST:
        top = np.sort(np.argpartition(-cosines, KEPT, axis=1)[:, :KEPT], axis=1)
        rows, cosines = np.take_along_axis(rows, top, axis=1), np.take_along_axis(cosines, top, axis=1)
    order = np.argsort(-cosines, axis=1, kind="stable")[:, :KEPT]
    padding = ((0, 0), (0, KEPT - order.shape[1]))
    found = np.empty(len(rows), CANDIDATES)
    found["rows"] = np.pad(np.take_along_axis(rows, order, axis=1), padding, constant_values=-1)
    found["cosines"] = np.pad(np.take_along_axis(cosines, order, axis=1), padding, mode="edge")
    return found


def exact(queries: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For so few rows that every cosine costs less than loading the Hamming kernels."""
    cosines = queries @ values.T
    return best_of(np.broadcast_to(np.arange(len(values)), cosines.shape), cosines)


@dataclass(frozen=True)
class Proposals:
    """Every mutual best match, surest first."""

    links: np.ndarray  # (p, 2), a row of each view
    margins: np.ndarray  # (p,)
    decoy_margins: np.ndarray  # (p, 2); -inf where the decoy finds no row that would take it
    n_rows: tuple[int, ...]  # of each view

    def false_shares(self, doubt: float = 0) -> np.ndarray:
        """Entry i is the share of the first i + 1 links that chance would give, if the decoys are typical rows."""
        count = np.arange(1, len(self.links) + 1)
        matched = [self._count_matched(v) for v in VIEWS]
        # In each view, false links are to the rows without a link as matched decoys are to the others.
        chances = sum((count - matched[v]) / np.maximum(self.n_rows[v] - count, 1) for v in VIEWS)
        total, per_decoy = matched[0] + matched[1], 1 / (count * np.maximum(chances, 1e-9))
        # The share cannot fall as less sure links join, though it seems to when few rows are left without a link.
        at_least = np.maximum.accumulate((total - tuning.DOUBT * np.sqrt(total)) * per_decoy)
        return np.maximum((total + doubt * np.sqrt(total) + doubt**2) * per_decoy, at_least)

    def _count_matched(self, v: int) -> np.ndarray:
        """A decoy counts once its own link is among those taken, and their lowest margin has fallen to its own."""
        reached = np.searchsorted(-self.margins, -self.decoy_margins[:, v] - TIE)
        counted_from = np.maximum(reached, np.arange(len(self.links)))
        return np.bincount(counted_from, minlength=len(self.links) + 1)[:-1].cumsum()

    def precisions(self, doubt: float = tuning.DOUBT) -> np.ndarray:
        """Entry i estimates the share that is right of the first i + 1 links. It errs on the low side."""
        # With a false share f, the decoys show f (1 − (1 − weight) f). Past its peak, all may be false.
        lost = 1 - tuning.FALSE_LINKS_WEIGHT
        discriminant = 1 - 4 * lost * self.false_shares(doubt)
        return np.where(discriminant >= 0, 1 - (1 - np.sqrt(np.abs(discriminant))) / (2 * lost), 0)

    def count_at(self, precision: float, doubt: float = tuning.DOUBT) -> int:
        """The most links that can be taken at this precision."""
        return int(np.flatnonzero(self.precisions(doubt) >= precision).max(initial=-1)) + 1

    def renumbered(self, rows: Sequence[np.ndarray] | np.ndarray) -> Proposals:
        links = np.column_stack([rows[v][self.links[:, v]] for v in VIEWS]).astype(np.int64)
        return Proposals(links, self.margins, self.decoy_margins, self.n_rows)

    @classmethod
    def none(cls, n_rows: tuple[int, ...]) -> Proposals:
        return cls(np.empty((0, 2), np.int64), np.empty(0, np.float32), np.empty((0, 2), np.float32), n_rows)


def propose(candidates: Sequence[Batches]) -> Proposals:
    means = [
        np.concatenate([batch["cosines"][:, : tuning.MARGIN_NEIGHBOURS].mean(axis=1) for batch in batches()])
        for batches in candidates
    ]
    choices, margins = [], []
    for v in VIEWS:
        nearest = (
            (batch["rows"][:, : tuning.MARGIN_NEIGHBOURS], batch["cosines"][:, : tuning.MARGIN_NEIGHBOURS])
            for batch in candidates[v]()
        )
        found = [_best(rows, cosines, means[1 - v]) for rows, cosines in nearest]
        choices.append(np.concatenate([rows for rows, _ in found]))
        margins.append(np.concatenate([best for _, best in found]))
    firsts = np.flatnonzero(choices[1][choices[0]] == np.arange(len(choices[0])))
    firsts = firsts[np.argsort(-margins[0][firsts], kind="stable")]
    links = np.column_stack([firsts, choices[0][firsts]])
    decoys = [_decoy_margins(candidates[v], choices[v], means[1 - v], margins[1 - v])[links[:, v]] for v in VIEWS]
    return Proposals(links, margins[0][firsts], np.column_stack(decoys), tuple(map(len, means)))


def _best(rows: np.ndarray, cosines: np.ndarray, others_means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's candidate of the highest margin, and that margin."""
    margins = np.where(rows >= 0, 2 * cosines - cosines.mean(axis=1, keepdims=True) - others_means[rows], -np.inf)
    return rows[np.arange(len(rows)), margins.argmax(axis=1)], margins.max(axis=1)


def _decoy_margins(
    batches: Batches, choices: np.ndarray, others_means: np.ndarray, others_best: np.ndarray
) -> np.ndarray:
    parts, start = [], 0
    for batch in batches():
        rest = batch["rows"] != choices[start : start + len(batch), None]
        rows, cosines = (batch[name][rest].reshape(-1, KEPT - 1) for name in ("rows", "cosines"))
        rows, margins = _best(rows, cosines, others_means)
        parts.append(np.where(margins >= others_best[rows] - TIE, margins, -np.inf))
        start += len(batch)
    return np.concatenate(parts)
