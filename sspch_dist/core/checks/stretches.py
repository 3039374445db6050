"""Finding the interval of a sequence whose values are lowest, beyond chance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sspch_dist.core.checks.probe import CHANCE

FEWEST, GROWTH = 8, 1.2  # the lengths that are tried
LEAST_SPREAD = 0.2  # where nearly all values are 1, a few low ones are less rare than their variance suggests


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
