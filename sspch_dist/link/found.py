"""What the search for partners has found so far: a few numbers, and where the rest lies in the working store."""

from __future__ import annotations

import operator
from dataclasses import astuple, dataclass, field, replace

import numpy as np

from sspch_dist.link.working_rows import LinkedRows
from sspch_dist.method import tuning
from sspch_dist.method.model import MatchReport
from sspch_dist.method.network.trained import Network
from sspch_dist.storage.files.sorted_runs import Sort, Sorted

SAMPLE, WIDENING, WHOLE = "sample", "widening", "whole"  # which loose rows the next round searches


@dataclass(frozen=True)
class Tally:
    """Of some links."""

    count: int = 0
    n_sure: int = 0
    n_rows: int = 0
    low_worth: float = 0  # how many are expected to be right, by the low estimate
    worth: float = 0  # and by the high one
    best_hope: float = 0

    @classmethod
    def of(cls, links: LinkedRows) -> Tally:
        n_sure = int((links.probabilities >= tuning.SURE_PROBABILITY).sum())
        n_rows = len(links) + int((links.numbers == links.families).sum())
        low_worth, worth = float(links.probabilities.sum(dtype=float)), float(links.hopes.sum(dtype=float))
        return cls(len(links), n_sure, n_rows, low_worth, worth, float(links.hopes.max(initial=0)))

    def __add__(self, other: Tally) -> Tally:
        sums = Tally(*map(operator.add, astuple(self), astuple(other)))
        return replace(sums, best_hope=max(self.best_hope, other.best_hope))


@dataclass(frozen=True)
class Found:
    """All that the stage needs to go on after a round."""

    report: MatchReport = field(default_factory=MatchReport)
    scope: str = WHOLE
    tally: Tally = field(default_factory=Tally)
    folder: str | None = None  # of the working store
    pieces: dict[str, np.ndarray] = field(default_factory=dict)  # of each sort in it
    network: Network | None = None  # the last round's, if it learned from no link that may be let go

    def sorted(self, root: str, part: str) -> Sorted:
        return Sorted(Sort(f"{root}/{self.folder}/{part}"), self.pieces[part])

    def ended(self, reason: str) -> Found:
        return replace(self, report=replace(self.report, reason=reason, pairs=self.tally.count), network=None)
