"""The links that a fit has found among its loose rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.method.model import MatchReport


@dataclass(frozen=True)
class Found:
    """All that the stage needs to go on after a round."""

    report: MatchReport = field(default_factory=MatchReport)
    links: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))  # row numbers, oldest first
    is_tentative: bool = False  # the links serve only to look again

    def after_round(self, kept: np.ndarray, new: np.ndarray, precision: float, is_tentative: bool = False) -> Found:
        counts, precisions = [*self.report.links, len(new)], [*self.report.precisions, round(float(precision), 3)]
        return Found(MatchReport("", counts, precisions), np.vstack([kept, new]), is_tentative)

    def ended(self, reason: str) -> Found:
        return (
            Found(MatchReport(reason)) if self.is_tentative else Found(replace(self.report, reason=reason), self.links)
        )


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
