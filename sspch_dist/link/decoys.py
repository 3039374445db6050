"""How likely each link is to be right. See docs/matching.md.

Think of a bar that falls through the margins. A row is matched when the bar reaches its choice, and then goes on as a
decoy, which can find only strangers. So the rate at which decoys are matched, at any height of the bar, is the rate at
which chance matches the rows that are still waiting. This is Lynden-Bell's estimator for truncated data.

Real rows lie in clumps, so a row that has found one stranger is apt to find another, and the decoys overstate chance.
That gives a *low* estimate, which is the one to promise. The decoys' own decoys show about how much too low it is,
since all that a decoy finds is known to be false. That gives a *high* estimate, which is the one to learn by.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from sspch_dist.core.blocks import VIEWS
from sspch_dist.link import margins
from sspch_dist.link.margins import TIE, Candidates, Choices
from sspch_dist.method import tuning

FEWEST_ROWS = 100  # of each view; fewer give so few decoys that only flawless links pass


@dataclass(frozen=True)
class _Tally:
    """The rows that made one kind of choice, mutual or not, as the bar reaches them."""

    rows: np.ndarray
    n_matched: np.ndarray  # decoys that have made that kind of choice by then
    decoys_per_false_link: np.ndarray

    @classmethod
    def of(cls, choices: Choices, decoys: Choices, is_counted: np.ndarray, is_mutual: bool) -> _Tally:
        rows = np.flatnonzero(is_counted & np.isfinite(choices.margins))
        rows = rows[np.argsort(-choices.margins[rows], kind="stable")]
        steps, has_decoy = np.arange(len(rows)), np.isfinite(decoys.margins[rows])
        # A decoy is matched at the step that reaches its margin, but not before it has become a decoy.
        matched_at = np.maximum(np.searchsorted(-choices.margins[rows], -decoys.margins[rows] - TIE), steps)
        n_waiting_decoys = has_decoy.cumsum() - np.searchsorted(np.sort(matched_at[has_decoy]), steps)
        taken = steps[choices.is_mutual[rows] == is_mutual]
        of_kind = np.sort(matched_at[has_decoy & (decoys.is_mutual[rows] == is_mutual)])
        n_matched = np.searchsorted(of_kind, taken, side="right")
        return cls(rows[taken], n_matched, np.maximum(n_waiting_decoys[taken] / (len(rows) - taken), 1e-9))

    def false_shares(self) -> np.ndarray:
        """They can only rise as the margins fall. That pools the steps, so a few odd decoys decide nothing."""
        at_most = self.n_matched + tuning.DOUBT * np.sqrt(self.n_matched) + tuning.DOUBT**2
        shares = np.diff(at_most, prepend=0) / self.decoys_per_false_link
        return scipy.optimize.isotonic_regression(shares, weights=self.decoys_per_false_link).x

    def least_false_share(self) -> float:
        """Of all the rows together."""
        n_matched = self.n_matched.max(initial=0)
        return float((n_matched - tuning.DOUBT * np.sqrt(n_matched)) / max(self.decoys_per_false_link.sum(), 1))


def _of_view(candidates: Sequence[Candidates], choices: Sequence[Choices], v: int, is_fresh: np.ndarray) -> np.ndarray:
    decoys = margins.choose_again(candidates, v, [choices[v]], choices[1 - v])
    second_decoys = margins.choose_again(candidates, v, [choices[v], decoys], choices[1 - v])
    found = np.zeros((len(is_fresh), 2), np.float32)
    for is_mutual in (True, False):
        tally = _Tally.of(choices[v], decoys, is_fresh, is_mutual)
        overstatement = max(1, _Tally.of(decoys, second_decoys, is_fresh, is_mutual).least_false_share())
        found[tally.rows] = np.maximum(1 - tally.false_shares()[:, None] / [1, overstatement], 0)
    return found


def probabilities(
    candidates: Sequence[Candidates], choices: Sequence[Choices], are_fresh: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """For each view, (rows, 2): the low and the high estimate that a row's choice is right. Only fresh rows take part.

    Where one view has several rows for a thing, the other view's decoys find those, and are too gloomy. So a mutual
    choice takes the better of the two views' estimates.
    """
    found = [_of_view(candidates, choices, v, are_fresh[v]) for v in VIEWS]
    return [np.maximum(found[v], choices[v].is_mutual[:, None] * found[1 - v][choices[v].rows]) for v in VIEWS]
