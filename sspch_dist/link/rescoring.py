"""A second look at the candidates: by their signals, and by what the user knows of some of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.sample import first_drawn
from sspch_dist.link import margins
from sspch_dist.link.comparing import compared
from sspch_dist.link.links import Verdicts
from sspch_dist.link.margins import Candidates, Shortlists
from sspch_dist.link.scorer import UNKNOWN, Examples, learn_scorer
from sspch_dist.link.sides import RowSet, Side
from sspch_dist.link.signals import Comparer
from sspch_dist.method import tuning
from sspch_dist.storage.rows.spans import split

ROWS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Rescoring:
    comparer: Comparer | None
    verdicts: Verdicts
    many: bool


class Pool:
    """The candidates of both views together, since a pair may be on the shortlist of only one of its rows."""

    def __init__(self, sides: Sequence[Side]) -> None:
        self._sides, self._n_second = sides, len(sides[1].rows)
        self._parts: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, v: int, first_row: int, lists: np.ndarray) -> None:
        """`lists` are some rows' `CANDIDATES`, one or more for each."""
        own = first_row + np.arange(len(lists)).reshape(-1, 1, 1)
        others, is_listed = lists["rows"], lists["rows"] >= 0
        keys, firsts = np.unique(
            (self._key(others, own) if v else self._key(own, others))[is_listed], return_index=True
        )
        self._parts.append((keys, lists["cosines"][is_listed][firsts]))

    def _key(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first * self._n_second + second

    def rescored(
        self, rescoring: Rescoring, row_sets: Sequence[RowSet], candidates: Sequence[Candidates]
    ) -> list[Iterator[Shortlists]]:
        """Each view's shortlists, with scores in place of cosines."""
        known = rescoring.verdicts.among([side.rows for side in self._sides])
        self._parts.append((self._key(*known.ends.T), np.full(len(known.ends), np.nan, np.float32)))
        keys, firsts = np.unique(np.concatenate([keys for keys, _ in self._parts]), return_index=True)
        cosines = np.concatenate([cosines for _, cosines in self._parts])[firsts]
        self._parts.clear()
        verdicts = np.full(len(keys), UNKNOWN, np.int8)
        verdicts[np.searchsorted(keys, self._key(*known.ends.T))] = known.are_matches
        pairs, scores = np.column_stack(np.divmod(keys, self._n_second)), cosines
        del keys, firsts
        if rescoring.comparer is not None:
            examples = self._examples(rescoring.comparer, row_sets, pairs, cosines, verdicts, candidates)
            larger = int(len(self._sides[1].rows) >= len(self._sides[0].rows))
            scorer = learn_scorer(examples, [larger] if rescoring.many else VIEWS)
            scores = compared(rescoring.comparer, row_sets, self._in_corpus(pairs), cosines, scorer)
        scores[verdicts == 1], scores[verdicts == 0] = np.nanmax(scores), np.nanmin(scores)
        return [_shortlists(pairs[:, v], pairs[:, 1 - v], scores) for v in VIEWS]

    def _in_corpus(self, pairs: np.ndarray) -> np.ndarray:
        return np.column_stack([self._sides[v].rows[pairs[:, v]] for v in VIEWS])

    def _examples(
        self,
        comparer: Comparer,
        row_sets: Sequence[RowSet],
        pairs: np.ndarray,
        cosines: np.ndarray,
        verdicts: np.ndarray,
        candidates: Sequence[Candidates],
    ) -> Examples:
        choices, _ = margins.choose(candidates)
        is_likely = choices.is_mutual[pairs[:, 0]] & (choices.rows[pairs[:, 0]] == pairs[:, 1])
        likely, judged = (_some(np.flatnonzero(mask)) for mask in (is_likely, verdicts != UNKNOWN))
        centres = pairs[np.r_[likely, judged]]
        taken = np.flatnonzero(np.isin(pairs[:, 0], centres[:, 0]) | np.isin(pairs[:, 1], centres[:, 1]))
        signals = compared(comparer, row_sets, self._in_corpus(pairs[taken]), cosines[taken])
        return Examples(pairs[taken], signals, np.isin(taken, likely), verdicts[taken])


def _some(places: np.ndarray) -> np.ndarray:
    return places[first_drawn(places, 0, tuning.SCORER_LINKS)]


def _shortlists(own: np.ndarray, others: np.ndarray, scores: np.ndarray) -> Iterator[Shortlists]:
    """Every row has some pair. A short list repeats its last."""
    order, stops = np.lexsort((-scores, own)), np.bincount(own).cumsum()
    firsts = np.r_[0, stops[:-1]]
    for start, stop in split(len(stops), ROWS_AT_ONCE):
        places = firsts[start:stop, None] + np.arange(margins.SHORTLIST)
        chosen = order[np.minimum(places, stops[start:stop, None] - 1)]
        yield others[chosen], scores[chosen]
