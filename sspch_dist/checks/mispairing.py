"""Which intervals of rows are mispaired.

Likeness varies along any real corpus, so a low interval is only a suspect. It is convicted if another offset fits its
rows better, or if no offset does and its pairs are no better than chance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sspch_dist.checks.likeness import CHANCE, Likeness, best_offset
from sspch_dist.core.blocks import Block

FEWEST, GROWTH = 8, 1.2  # the lengths that are tried
LEAST_SPREAD = 0.2  # where nearly all values are 1, a few low ones are less rare than their variance suggests

CONSECUTIVE_ROWS = 1024  # that are read to try offsets
SUSPECT_DROP, CLEAR_DROP, FAR_DROP = 4.0, 5.5, 3.5  # standard errors
SUSPECT_SHARE, LOST_SHARE, FAR_SHARE = 0.6, 0.3, 0.45  # of the likeness elsewhere
STRONG, STRONGER = (
    0.7,
    0.8,
)  # the likeness elsewhere beside which chance is telling, in a large interval and a small one
LARGE_SHARE = 0.025  # of the sample
MOST_FOUND = 20
Read = Callable[[int, int], Block]  # the rows between two positions


@dataclass(frozen=True)
class Interval:
    start: int
    stop: int

    def means(self, likeness: np.ndarray) -> tuple[float, float]:
        """Inside it, and outside."""
        inside, length = float(likeness[self.start : self.stop].sum()), self.stop - self.start
        return inside / length, (float(likeness.sum()) - inside) / (len(likeness) - length)

    def drop(self, likeness: np.ndarray) -> float:
        """In standard errors."""
        inside, outside = self.means(likeness)
        return (outside - inside) / _standard_error(likeness, self.stop - self.start)

    def share_left(self, likeness: np.ndarray) -> float:
        """Of the likeness beyond chance that the pairs outside it have."""
        inside, outside = self.means(likeness)
        return (inside - CHANCE) / (outside - CHANCE) if outside > CHANCE else 1.0


def _standard_error(likeness: np.ndarray, length: int) -> float:
    return max(float(likeness.std()), LEAST_SPREAD) * np.sqrt(1 / length + 1 / (len(likeness) - length))


def weakest(likeness: np.ndarray) -> Interval | None:
    """The one whose mean is most surely below that of the rest."""
    sums = np.r_[0, np.cumsum(likeness - likeness.mean())]
    best, lowest, length = None, 0.0, FEWEST
    while length <= len(likeness) - 4 * FEWEST:
        totals = sums[length:] - sums[:-length]
        start = int(totals.argmin())
        score = totals[start] / np.sqrt(length * (len(likeness) - length))
        if score < lowest:
            best, lowest = Interval(start, start + length), score
        length = int(np.ceil(GROWTH * length))
    return best and _trimmed(best, likeness)


def _trimmed(rough: Interval, likeness: np.ndarray) -> Interval:
    """With each end where the values cross from one level to the other."""
    sums = np.r_[0, np.cumsum(likeness - np.mean(rough.means(likeness)))]
    middle, reach = (rough.start + rough.stop) // 2, (rough.stop - rough.start) // 2
    first, last = max(0, rough.start - reach), min(len(likeness), rough.stop + reach)
    start, stop = first + int(sums[first:middle].argmax()), middle + 1 + int(sums[middle + 1 : last + 1].argmin())
    return Interval(start, stop) if FEWEST <= stop - start < len(likeness) else rough


@dataclass(frozen=True)
class Mispaired:
    members: np.ndarray  # of the sample
    start: int  # positions
    stop: int
    offset: int | None
    is_sure: bool  # or else its pairs are alike, but no more than neighbours are, as those of one class may be


def mispaired(
    likeness: Likeness, positions: np.ndarray, candidates: np.ndarray, read: Read, most_acquitted: int
) -> Iterator[Mispaired]:
    """`positions` put the sample's pairs in some order, and `candidates` masks those that are to be searched."""
    left = np.flatnonzero(candidates)[np.argsort(positions[candidates])]
    n_found = n_acquitted = 0
    while n_found < MOST_FOUND and n_acquitted < most_acquitted and len(left):
        searched, wide, near = left, likeness.wide[left], likeness.near[left]
        interval = weakest(wide + near)
        if interval is None or max(interval.drop(wide), interval.drop(near)) < SUSPECT_DROP:
            return
        members, left = left[interval.start : interval.stop], np.delete(left, np.s_[interval.start : interval.stop])
        start, stop = int(positions[members[0]]), int(positions[members[-1]]) + 1
        is_suspect = min(interval.share_left(wide), interval.share_left(near)) < SUSPECT_SHARE
        offset = offset_between(positions[members], read) if is_suspect else 0
        is_lost, is_doubtful = _verdict(likeness, searched, interval, len(members) >= LARGE_SHARE * len(positions))
        if offset or (offset is None and (is_lost or is_doubtful)):
            n_found += 1
            yield Mispaired(members, start, stop, offset, bool(offset) or is_lost)
        else:
            n_acquitted += 1


def offset_between(positions: np.ndarray, read: Read) -> int | None:
    """From the rows around the middle one of these rising positions."""
    start = max(int(positions[0]), int(positions[len(positions) // 2]) - CONSECUTIVE_ROWS // 2)
    return best_offset(read(start, min(start + CONSECUTIVE_ROWS, int(positions[-1]) + 1)))


def _verdict(likeness: Likeness, searched: np.ndarray, interval: Interval, is_large: bool) -> tuple[bool, bool]:
    """Whether its pairs are no better than random ones; and whether they are no better than neighbours."""
    members = searched[interval.start : interval.stop]
    weight = np.sqrt(likeness.distinct_share(members))

    def is_at_chance(values: np.ndarray, needed: float) -> bool:
        is_telling = interval.means(values)[1] >= needed and weight * interval.drop(values) >= CLEAR_DROP
        return is_telling and interval.share_left(values) < LOST_SHARE

    wide, near, close = likeness.wide[searched], likeness.near[searched], likeness.close[searched]
    # Some rows have nothing to show, and the map may have learned nothing of one class.
    are_far = interval.share_left(close) < FAR_SHARE and interval.drop(close) >= FAR_DROP
    is_lost = is_at_chance(wide, STRONG if is_large else STRONGER) and are_far and not likeness.are_of_one_kind(members)
    return is_lost, is_large and is_at_chance(near, STRONG)


def beyond_chance(likeness: np.ndarray) -> float:
    """In standard errors."""
    return float((likeness.mean() - CHANCE) * np.sqrt(len(likeness)) / max(likeness.std(), 0.1))
