"""Links between the rows of two views, each with its probability."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sspch_dist.core.blocks import VIEWS
from sspch_dist.link import decoys, margins
from sspch_dist.link.margins import Candidates
from sspch_dist.method import tuning
from sspch_dist.method.learned_links import LearnedLinks


@dataclass(frozen=True)
class Links:
    ends: np.ndarray  # (p, 2), a row of each view
    checksums: np.ndarray  # (p, 2), of those rows
    margins: np.ndarray
    probabilities: np.ndarray  # the low estimate
    hopes: np.ndarray  # the high one
    is_mutual: np.ndarray  # or else one end is a further partner of a row that has a mutual link

    @classmethod
    def none(cls) -> Links:
        ends, numbers = np.empty((0, 2), np.int64), np.empty(0, np.float32)
        return cls(ends, ends, numbers, numbers, numbers, np.empty(0, bool))

    @classmethod
    def join(cls, parts: Sequence[Links]) -> Links:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, items: slice | np.ndarray) -> Links:
        return Links(*(column[items] for column in vars(self).values()))

    def surest_first(self) -> Links:
        return self[np.lexsort((-self.margins, -self.probabilities))]

    def precisions(self) -> np.ndarray:
        """Entry i is the share of the first i + 1 links that is expected to be right."""
        return self.probabilities.cumsum(dtype=float) / np.arange(1, len(self) + 1)

    def at_precision(self, precision: float) -> Links:
        """As many of the first as can be taken. Sure links make no room for one that is probably wrong even at best."""
        at_best = np.where(self.is_mutual, self.hopes, self.probabilities)  # a further partner has many more rivals
        can_be_taken = (at_best >= min(precision, tuning.LEAST_PROBABILITY)) & (self.precisions() >= precision)
        return self[: int(np.logical_and.accumulate(can_be_taken).sum())]

    def renumbered(self, rows: Sequence[np.ndarray]) -> Links:
        return replace(self, ends=np.column_stack([rows[v][self.ends[:, v]] for v in VIEWS]).astype(np.int64))

    def of_copies(self, v: int, rows: np.ndarray, checksums: np.ndarray) -> Links:
        """For each of these rows of view `v`, the first link of the row that it is a copy of."""
        linked, firsts = np.unique(self.checksums[:, v], return_index=True)
        has_link = np.isin(checksums, linked)
        links = self[firsts[np.searchsorted(linked, checksums[has_link])]]
        links.ends[:, v], links.is_mutual[:] = rows[has_link], False
        return links


@dataclass(frozen=True)
class Verdicts:
    """Pairs of rows that the user has judged."""

    ends: np.ndarray  # (p, 2)
    are_matches: np.ndarray

    @classmethod
    def of(cls, matches: np.ndarray, non_matches: np.ndarray | None = None) -> Verdicts:
        ends = matches if non_matches is None else np.vstack([matches, non_matches])
        return cls(ends.astype(np.int64), np.arange(len(ends)) < len(matches))

    @classmethod
    def none(cls) -> Verdicts:
        return cls.of(np.empty((0, 2)))

    @property
    def matches(self) -> np.ndarray:
        return self.ends[self.are_matches]

    def among(self, rows: Sequence[np.ndarray]) -> Verdicts:
        """Those of each view's rising `rows`, by their places in those."""
        is_kept = np.isin(self.ends[:, 0], rows[0]) & np.isin(self.ends[:, 1], rows[1])
        places = [np.searchsorted(rows[v], self.ends[is_kept, v]) for v in VIEWS]
        return Verdicts(np.column_stack(places), self.are_matches[is_kept])

    def has(self, ends: np.ndarray) -> np.ndarray:
        width = max(ends.max(initial=0), self.ends.max(initial=0)) + 1
        return np.isin(ends @ [width, 1], self.ends @ [width, 1])

    def leave_open(self, ends: np.ndarray, many: bool) -> np.ndarray:
        """A mask of the pairs that are neither judged, nor ruled out by a known match."""
        is_taken = np.isin(ends[:, 0], self.matches[:, 0]) | np.isin(ends[:, 1], self.matches[:, 1])
        return ~self.has(ends) & (many | ~is_taken)


def links_among(candidates: Sequence[Candidates], checksums: Sequence[np.ndarray], learned: LearnedLinks) -> Links:
    """Every mutual choice, and every other choice of a row that has one; surest first.

    A model confirms whatever it has learned. So a `learned` link has the probability with which it was first found.
    """
    choices = margins.choose(candidates)

    def ends_of(v: int, rows: np.ndarray, names: Sequence[np.ndarray] | None = None) -> np.ndarray:
        ends = [choices[v].rows[rows], rows] if v else [rows, choices[v].rows[rows]]
        return np.column_stack([names[side][ends[side]] for side in VIEWS] if names else ends)

    earlier = [learned.probabilities_of(ends_of(v, np.arange(len(checksums[v])), checksums)) for v in VIEWS]
    fresh = decoys.probabilities(candidates, choices, list(map(np.isnan, earlier)))
    parts = []
    for v, own in enumerate(choices):
        is_listed_already = own.is_mutual & (v == 1)
        rows = np.flatnonzero(choices[1 - v].is_mutual[own.rows] & ~is_listed_already)
        # A further partner is apt to be right only if the mutual link is.
        of_mutual = np.fmax(fresh[1 - v], earlier[1 - v][:, None])[own.rows[rows]]
        found = np.fmax(fresh[v][rows] * np.where(own.is_mutual[rows, None], 1, of_mutual), earlier[v][rows, None])
        ends = ends_of(v, rows), ends_of(v, rows, checksums)
        parts.append(Links(*ends, own.margins[rows], found[:, 0], found[:, 1], own.is_mutual[rows]))
    return Links.join(parts).surest_first()
