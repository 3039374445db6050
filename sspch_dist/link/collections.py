"""`match`: links between two collections, or among a dataset's rows that have no partner."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import scipy

from sspch_dist.core.blocks import VIEWS
from sspch_dist.errors import SspchError, notice
from sspch_dist.link.decoys import FEWEST_ROWS
from sspch_dist.link.links import Links, Verdicts
from sspch_dist.link.proposals import Proposals
from sspch_dist.link.ways import Ways
from sspch_dist.method.model import Model
from sspch_dist.passes import conforming
from sspch_dist.storage.rows.corpus import Corpus

WORTH_ASKING = 0.3  # a lower precision may be the decoys' own noise


@dataclass(frozen=True)
class Wanted:
    precision: float
    many: bool
    block_rows: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.precision, Real) or not 0 <= float(self.precision) < 1:
            raise SspchError(
                f"precision is {self.precision!r}; give a share from 0 up to, but not including, 1, such as 0.9."
            )


@dataclass(frozen=True)
class Linked:
    """The best matches, surest first. The first `count` are the links, and the others fall under the cut.

    The last of those are guesses for the rows that are left. Their scores and probabilities are NaN.
    """

    ends: np.ndarray  # (p, 2), rows of the `sides`
    scores: np.ndarray
    probabilities: np.ndarray
    count: int
    sides: Sequence[Corpus]  # each with one view
    searched: Sequence[np.ndarray]  # each side's rows

    @property
    def links(self) -> np.ndarray:
        return self.ends[: self.count]

    @property
    def precision(self) -> float | None:
        """As estimated."""
        return float(self.probabilities[: self.count].mean(dtype=float)) if self.count else None


def between(model: Model, collections: Sequence[Corpus], wanted: Wanted, verdicts: Verdicts) -> Linked:
    """Links from the first collection's rows of view 0 to the second's rows of view 1."""
    sides = [conforming.one_view(model, collections[v], v) for v in VIEWS]
    found = Ways(sides, verdicts, wanted.many, wanted.block_rows).best_of(model)
    return cut(found, sides, wanted, verdicts, _ceiling(model))


def within(model: Model, corpus: Corpus, wanted: Wanted) -> Linked:
    """Links among the rows that have only one view."""
    corpus = replace(conforming.matched(model, corpus), labels=None)
    found = Ways([corpus], Verdicts.none(), wanted.many, wanted.block_rows).best_of(model)
    linked = cut(found, [corpus.only(v) for v in VIEWS], wanted, Verdicts.none(), _ceiling(model))
    if corpus.links is None:
        return linked
    index = corpus.links.index

    def items(rows: np.ndarray, v: int) -> np.ndarray:
        return index.entries(rows).reshape(-1, len(VIEWS))[:, v]

    ends = np.column_stack([items(linked.ends[:, v], v) for v in VIEWS])
    return replace(linked, ends=ends, searched=[items(linked.searched[v], v) for v in VIEWS])


def cut(found: Proposals, sides: Sequence[Corpus], wanted: Wanted, verdicts: Verdicts, ceiling: float = 1) -> Linked:
    """The known matches come first. They do not count towards the precision, or they would let wrong links in."""
    ranked = (
        Links.join([found.links, found.of_copies]).surest_first() if wanted.many else found.links[found.links.is_mutual]
    )
    ranked = ranked[verdicts.leave_open(ranked.ends, wanted.many)]
    ranked = replace(ranked, probabilities=np.minimum(ranked.probabilities, ceiling))
    count = len(ranked.at_precision(wanted.precision))
    if not count:
        why = _why_none(ranked, wanted.precision, min(map(len, found.searched)), ceiling)
        notice(
            why.replace(" no links", " no new links").replace("No links", "No new links")
            if len(verdicts.matches)
            else why
        )
    # Learned links and further partners are ranked apart from their margins, and a score must follow the rank.
    scores = scipy.optimize.isotonic_regression(ranked.margins, increasing=False).x
    n_known = len(verdicts.matches)
    guesses = found.leftovers[verdicts.leave_open(found.leftovers, wanted.many)]
    guesses = guesses[~Verdicts.of(ranked.ends).has(guesses)]
    unknown = np.full(len(guesses), np.nan)
    return Linked(
        ends=np.vstack([verdicts.matches, ranked.ends, guesses]),
        scores=np.r_[np.full(n_known, scores.max(initial=0)), scores, unknown].astype(np.float32),
        probabilities=np.r_[np.ones(n_known), ranked.probabilities, unknown].astype(np.float32),
        count=n_known + count,
        sides=sides,
        searched=found.searched,
    )


def _ceiling(model: Model) -> float:
    """A model in version 3 kept no record of the links that it learned, so any link may be one of those."""
    has_no_record = model.matching.pairs and not len(model.learned_links.keys)
    return model.matching.precisions[-1] if has_no_record else 1


def _why_none(ranked: Links, precision: float, fewest_rows: int, ceiling: float) -> str:
    best = ranked.probabilities.max(initial=0)
    if not fewest_rows:
        return "One of the views has no row to link, or only blank ones, so there are no links."
    if fewest_rows < FEWEST_ROWS:
        return (
            f"There are no links: a precision of {precision:g} cannot be shown from only {fewest_rows} row(s) of one "
            "view. Give more rows, or ask for a precision of 0 to get every best match."
        )
    if ceiling < precision:
        return (
            f"There are no links: this model learned from links of its own, at a precision of {ceiling:.2f}, "
            "and cannot tell those from others. Ask for less, or train it afresh."
        )
    if best < WORTH_ASKING:
        return "There are no links: the best matches are no better than those of rows that have no partner."
    shown = math.floor(1000 * best) / 1000
    return (
        f"No links reach a precision of {precision:g}. The best that can be shown is {shown:g}, for "
        f"{len(ranked.at_precision(shown)):,} links; ask for that."
    )
