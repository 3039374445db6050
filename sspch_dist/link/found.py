"""The links that a fit has found among its loose rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.link.links import Links
from sspch_dist.method import tuning
from sspch_dist.method.model import MatchReport


@dataclass(frozen=True)
class Found:
    """All that the stage needs to go on after a round."""

    report: MatchReport = field(default_factory=MatchReport)
    links: Links = field(default_factory=Links.none)  # oldest first

    def kept(self) -> Links:
        """What the next round learns from: not the oldest links, nor any that share a row with those."""
        released = self.links.ends[: int(tuning.RELEASED_SHARE * len(self.links))]
        return self.links[np.flatnonzero(~np.isin(self.links.ends, released).any(axis=1))]

    def after_round(self, kept: Links, new: Links) -> Found:
        precisions = [*self.report.precisions, round(float(new.probabilities.mean()), 3)]
        return Found(MatchReport("", [*self.report.links, len(new)], precisions), Links.join([kept, new]))

    def ended(self, reason: str) -> Found:
        return replace(self, report=replace(self.report, reason=reason))


def as_pairs(rows: Block, links: np.ndarray) -> Block:
    """`rows` has those that the links name, in order of number.

    A pair gets the number of its row of view 0, or that of its other row if an earlier pair has taken that. Rows that
    are labelled with different classes are not joined.
    """
    ends = [np.searchsorted(rows.rows, links[:, v]) for v in VIEWS]
    first, second = (rows.labels[end] for end in ends)
    has_label = [np.diff(labels.indptr) > 0 for labels in (first, second)]
    agree = ~(has_label[0] & has_label[1]) | (first.multiply(second).sum(axis=1) > 0)
    labels = sp.csr_array(rows.labels[np.where(has_label[0], *ends)])
    numbers, firsts = links[:, 1].copy(), np.unique(links[:, 0], return_index=True)[1]
    numbers[firsts] = links[firsts, 0]
    return Block(tuple(rows.views[v][ends[v]] for v in VIEWS), labels, numbers).take(agree)
