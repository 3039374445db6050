"""The links that a fit has found among its loose rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.typing import JsonObject


@dataclass(frozen=True)
class Report:
    """What the stage did, as a model keeps it."""

    reason: str = ""  # why it ended; empty while it goes on
    links: list[int] = field(default_factory=list)  # that each round found, anew or again
    precisions: list[float] = field(default_factory=list)  # of those, as estimated
    pairs: int = 0  # that the fit learned from in the end

    def choices(self) -> JsonObject:
        rounds = {"match_links": self.links, "match_precision": self.precisions}
        return {"matched_pairs": self.pairs, "match_reason": self.reason, **rounds}


@dataclass(frozen=True)
class Found:
    """All that the stage needs to go on after a round."""

    report: Report = field(default_factory=Report)
    links: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))  # row numbers, oldest first
    is_tentative: bool = False  # the links serve only to look again

    def after_round(self, kept: np.ndarray, new: np.ndarray, precision: float, is_tentative: bool = False) -> Found:
        counts, precisions = [*self.report.links, len(new)], [*self.report.precisions, round(float(precision), 3)]
        return Found(Report("", counts, precisions), np.vstack([kept, new]), is_tentative)

    def ended(self, reason: str) -> Found:
        return Found(Report(reason)) if self.is_tentative else Found(replace(self.report, reason=reason), self.links)


def as_pairs(rows: Block, links: np.ndarray) -> Block:
    """`rows` has those that the links name, in order of number. A pair gets the number of its row of view 0.

    Rows that are labelled with different classes are not joined.
    """
    ends = [np.searchsorted(rows.rows, links[:, v]) for v in VIEWS]
    first, second = (rows.labels[end] for end in ends)
    has_label = [np.diff(labels.indptr) > 0 for labels in (first, second)]
    agree = ~(has_label[0] & has_label[1]) | (first.multiply(second).sum(axis=1) > 0)
    labels = sp.csr_array(rows.labels[np.where(has_label[0], *ends)])
    return Block(tuple(rows.views[v][ends[v]] for v in VIEWS), labels, links[:, 0]).take(agree)
