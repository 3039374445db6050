"""`match`: links between two collections, or among a dataset's rows that have no partner."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import scipy

from sspch_dist.cluster import memory
from sspch_dist.cluster.runners import runner_for_corpus
from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.ids import NO_ROWS
from sspch_dist.errors import SspchError, notice
from sspch_dist.link import proposals
from sspch_dist.link.decoys import FEWEST_ROWS
from sspch_dist.link.links import Links
from sspch_dist.link.proposals import Proposals, RowSet
from sspch_dist.method.model import Model
from sspch_dist.passes import conforming
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.sources import Source

WORTH_ASKING = 0.3  # a lower precision may be the decoys' own noise


@dataclass(frozen=True)
class Linked:
    links: np.ndarray  # (p, 2) row numbers, surest first
    scores: np.ndarray  # (p,) their margins
    precision: float | None  # as estimated; None if there are no links
    n_rows: tuple[int, ...]  # that were searched, of each view
    ids: tuple[Source | None, ...]  # of each view's rows


def check_precision(precision: object) -> None:
    if not isinstance(precision, Real) or not 0 <= float(precision) < 1:
        raise SspchError(f"precision is {precision!r}; give a share from 0 up to, but not including, 1, such as 0.9.")


def between(
    model: Model, collections: Sequence[Corpus], precision: float, many: bool, block_rows: int | None
) -> Linked:
    """Links from the first collection's rows of view 0 to the second's rows of view 1."""
    sides = [conforming.one_view(model, collections[v], v) for v in VIEWS]
    return _linked(model, sides, precision, many, block_rows)


def within(model: Model, corpus: Corpus, precision: float, many: bool, block_rows: int | None) -> Linked:
    """Links among the rows that have only one view."""
    corpus = replace(conforming.matched(model, corpus), labels=None)
    linked = _linked(model, [corpus], precision, many, block_rows)
    if corpus.links is not None:  # each view then numbers its own items
        items = [corpus.links.index.entries(linked.links[:, v]).reshape(-1, 2)[:, v] for v in VIEWS]
        return replace(linked, links=np.column_stack(items), ids=corpus.links.ids)
    return linked


def as_in_files(linked: Linked, corpus: Corpus) -> Linked:
    """From the corpus's rows to each file's own, which differ in the paper's layout and where shards are missing."""
    if corpus.links is not None or corpus.ids is not None:
        return linked
    ends = []
    for rows, order, extent in zip(linked.links.T, corpus.file_orders, corpus.extents, strict=True):
        rising, places = np.unique(rows, return_inverse=True)
        ends.append(order.positions_of(rising)[places] if order else rows - extent.first)
    return replace(linked, links=np.column_stack(ends))


def _proposals(model: Model, corpora: Sequence[Corpus], block_rows: int | None) -> Proposals:
    row_sets = []
    for corpus in corpora:
        runner = runner_for_corpus(corpus)
        footprint = memory.apply_footprint(corpus.size, model, 24 * model.settings.n_bits + corpus.size.row_bytes)
        layout = memory.layout("match", corpus.size, runner, footprint, block_rows)
        row_sets.append(RowSet.of_corpus(corpus, runner, layout.block_rows))
    return proposals.propose(model.hashes, row_sets, [NO_ROWS] * len(VIEWS), model.learned_links)


def _linked(model: Model, corpora: Sequence[Corpus], precision: float, many: bool, block_rows: int | None) -> Linked:
    found = _proposals(model, corpora, block_rows)
    ranked = Links.join([found.links, found.of_copies]).surest_first() if many else found.links[found.links.is_mutual]
    ranked = replace(ranked, probabilities=np.minimum(ranked.probabilities, _ceiling(model)))
    links = ranked.at_precision(precision)
    if not len(links):
        notice(_why_none(model, ranked, precision, min(found.n_rows)))
    # Learned links and further partners are ranked apart from their margins, and a score must follow the rank.
    scores = scipy.optimize.isotonic_regression(ranked.margins, increasing=False).x[: len(links)].astype(np.float32)
    estimate = float(links.precisions()[-1]) if len(links) else None
    return Linked(links.ends, scores, estimate, found.n_rows, (corpora[0].ids, corpora[-1].ids))


def _ceiling(model: Model) -> float:
    """A model in version 3 kept no record of the links that it learned, so any link may be one of those."""
    has_no_record = model.matching.pairs and not len(model.learned_links.keys)
    return model.matching.precisions[-1] if has_no_record else 1


def _why_none(model: Model, ranked: Links, precision: float, fewest_rows: int) -> str:
    best = ranked.probabilities.max(initial=0)
    if not fewest_rows:
        return "One of the views has no row to link, or only blank ones, so there are no links."
    if fewest_rows < FEWEST_ROWS:
        return (
            f"There are no links: a precision of {precision:g} cannot be shown from only {fewest_rows} row(s) of one "
            "view. Give more rows, or ask for a precision of 0 to get every best match."
        )
    if _ceiling(model) < precision:
        return (
            f"There are no links: this model learned from links of its own, at a precision of {_ceiling(model):.2f}, "
            "and cannot tell those from others. Ask for less, or train it afresh."
        )
    if best < WORTH_ASKING:
        return "There are no links: the best matches are no better than those of rows that have no partner."
    shown = math.floor(1000 * best) / 1000
    return (
        f"No links reach a precision of {precision:g}. The best that can be shown is {shown:g}, for "
        f"{len(ranked.at_precision(shown)):,} links; ask for that."
    )
