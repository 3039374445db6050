"""Finding links between the rows of two views: shortlists by their codes, perhaps a second look, and the decoys.

The workers encode the rows, search their codes and compare them. The driver keeps the values and the candidates in
temporary files, and some numbers for each row in memory.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np

from sspch_dist.cluster.thread_runner import ThreadRunner
from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.ids import NO_ROWS
from sspch_dist.link import margins
from sspch_dist.link.by_values import ByValues
from sspch_dist.link.links import Links, links_among
from sspch_dist.link.margins import Candidates, Shortlists
from sspch_dist.link.rescoring import Pool, Rescoring
from sspch_dist.link.sides import Coder, RowSet, Side, encoded_sides
from sspch_dist.method import tuning
from sspch_dist.method.learned_links import LearnedLinks
from sspch_dist.storage.files.scratch import ScratchRows


@dataclass(frozen=True)
class Proposals:
    links: Links  # surest first
    of_copies: Links  # the same again, for the rows that repeat another
    leftovers: np.ndarray  # (p, 2): a best guess for rows that have no link, of which the decoys say nothing
    searched: Sequence[np.ndarray]  # each view's rows


def propose(
    coder: Coder, row_sets: Sequence[RowSet], learned: LearnedLinks, rescoring: Rescoring | None = None
) -> Proposals:
    """Among the loose rows. The first set's runner does the searching."""
    with ExitStack() as stack:
        sides = encoded_sides(coder, row_sets, stack)
        searched = [np.sort(np.r_[side.rows, side.copies[0]]) for side in sides]
        if not all(map(len, searched)):
            return Proposals(Links.none(), Links.none(), np.empty((0, 2), np.int64), searched)
        pool = None if rescoring is None else Pool(sides)
        candidates, groups = _candidates(coder.shortlists(row_sets[0].runner, sides), stack, pool)
        if pool is not None and rescoring is not None:
            rescored = pool.rescored(rescoring, row_sets, candidates)
            crowding = 1 if rescoring.comparer is None else tuning.CROWDING_OF_SCORES
            candidates = [Candidates(_kept(rescored[v], groups[1 - v], stack).parts, crowding) for v in VIEWS]
            learned = _with_known(learned, rescoring, sides)
        links = links_among(candidates, [side.checksums for side in sides], learned)
        left = margins.leftovers(candidates)
    if rescoring is not None and rescoring.comparer is not None:
        links = replace(links, hopes=links.probabilities)  # of scored links, the low estimate is not too low
    links = links.renumbered([side.rows for side in sides])
    of_copies = Links.join([links.of_copies(v, *sides[v].copies) for v in VIEWS])
    return Proposals(links, of_copies, np.column_stack([sides[v].rows[left[:, v]] for v in VIEWS]), searched)


def links_between(values: Sequence[np.ndarray]) -> Links:
    """Among some distinct rows of each view, whose float16 values are of unit length; on this process's threads."""
    with ExitStack() as stack:
        sides = []
        for of_view in values:
            details, places = stack.enter_context(ScratchRows(np.float16, of_view.shape[1:])), np.arange(len(of_view))
            details.append(of_view)
            sides.append(Side(places, places, margins.codes_of(of_view), details, (NO_ROWS, NO_ROWS)))
        candidates, _ = _candidates(ByValues.shortlists(ThreadRunner(), sides), stack)
        return links_among(candidates, [side.rows for side in sides], LearnedLinks())


def _candidates(
    searches: Generator[Iterator[Shortlists]], stack: ExitStack, pool: Pool | None = None
) -> tuple[list[Candidates], dict[int, np.ndarray]]:
    """Each view's, and the first row of each of its rows' groups."""
    candidates, groups = [], {}
    with closing(searches):
        for v in VIEWS:
            groups[1 - v] = np.concatenate([margins.groups_of(*part) for part in next(searches)])
            candidates.append(Candidates(_kept(next(searches), groups[1 - v], stack, pool, v).parts))
    return candidates, groups


def _kept(
    shortlists: Iterable[Shortlists], groups: np.ndarray, stack: ExitStack, pool: Pool | None = None, v: int = 0
) -> ScratchRows:
    """A row of each group. The `pool` also gets the nearest whatever their group, as signals may tell those apart."""
    kept = stack.enter_context(ScratchRows(margins.CANDIDATES))
    for part in shortlists:
        distinct = margins.best_of(*part, groups)
        if pool is not None:
            pool.add(v, len(kept), np.column_stack([distinct, margins.best_of(*part)]))
        kept.append(distinct)
    return kept


def _with_known(learned: LearnedLinks, rescoring: Rescoring, sides: Sequence[Side]) -> LearnedLinks:
    """So that a link which is known says nothing of the others."""
    known = rescoring.verdicts.among([side.rows for side in sides])
    checksums = np.column_stack([sides[v].checksums[known.ends[:, v]] for v in VIEWS])
    return learned.with_links(checksums, known.are_matches.astype(np.float32))
