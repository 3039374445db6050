"""`match`: one-to-one links between two collections, or among a dataset's rows that have no partner."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from sspch_dist.cluster import memory
from sspch_dist.cluster.runners import runner_for_corpus
from sspch_dist.core.blocks import VIEWS
from sspch_dist.errors import SspchError, notice
from sspch_dist.link import proposals
from sspch_dist.link.margins import FEWEST_ROWS, Proposals
from sspch_dist.link.proposals import RowSet
from sspch_dist.method import tuning
from sspch_dist.method.model import Model
from sspch_dist.passes import conforming
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.sources import Source


@dataclass(frozen=True)
class Linked:
    links: np.ndarray  # (p, 2) row numbers, surest first
    scores: np.ndarray  # (p,) their margins
    precision: float | None  # as estimated; None if it cannot be
    n_rows: tuple[int, ...]  # that were searched, of each view
    ids: tuple[Source | None, ...]  # of each view's rows


def check_precision(precision: object) -> None:
    if not isinstance(precision, Real) or not 0 <= float(precision) < 1:
        raise SspchError(f"precision is {precision!r}; give a share from 0 up to, but not including, 1, such as 0.9.")


def between(model: Model, collections: Sequence[Corpus], precision: float, block_rows: int | None) -> Linked:
    """Links from the first collection's rows of view 0 to the second's rows of view 1."""
    sides = [conforming.one_view(model, collections[v], v) for v in VIEWS]
    proposals = _proposals(model, sides, block_rows)
    return _chosen(proposals, precision, tuple(side.ids for side in sides))


def within(model: Model, corpus: Corpus, precision: float, block_rows: int | None) -> Linked:
    """Links among the rows that have only one view."""
    corpus = replace(conforming.matched(model, corpus), labels=None)
    proposals, ids = _proposals(model, [corpus], block_rows), (corpus.ids,) * len(VIEWS)
    if corpus.links is not None:  # each view then numbers its own items
        items = [corpus.links.index.entries(proposals.links[:, v]).reshape(-1, 2)[:, v] for v in VIEWS]
        linked = _chosen(replace(proposals, links=np.column_stack(items)), precision, corpus.links.ids)
    else:
        linked = _chosen(proposals, precision, ids)
    if corpus.links is None and corpus.ids is None:
        linked = replace(linked, links=_as_given(linked.links, corpus))
    if model.matching.pairs and len(linked.links):
        notice(
            f"The model learned from {model.matching.pairs:,} links that it found itself, at an estimated precision of "
            f"{model.matching.precisions[-1]:.2f}. If these are its training rows, it repeats its own mistakes, and no "
            "higher precision can be estimated. A model trained with --no-match (match=False) has none to repeat."
        )
    return linked


def _as_given(links: np.ndarray, corpus: Corpus) -> np.ndarray:
    """From the corpus's rows to each view's own, which differ in the paper's layout and where shards are missing."""
    ends = []
    for rows, order, extent in zip(links.T, corpus.file_orders, corpus.extents, strict=True):
        rising, places = np.unique(rows, return_inverse=True)
        ends.append(order.positions_of(rising)[places] if order else rows - extent.first)
    return np.column_stack(ends)


def _proposals(model: Model, corpora: Sequence[Corpus], block_rows: int | None) -> Proposals:
    row_sets = []
    for corpus in corpora:
        runner = runner_for_corpus(corpus)
        footprint = memory.apply_footprint(corpus.size, model, 24 * model.settings.n_bits + corpus.size.row_bytes)
        layout = memory.layout("match", corpus.size, runner, footprint, block_rows)
        row_sets.append(RowSet.of_corpus(corpus, runner, layout.block_rows))
    return proposals.propose(model.hashes, row_sets)


def _chosen(proposals: Proposals, precision: float, ids: tuple[Source | None, ...]) -> Linked:
    fewest = min(proposals.n_rows)
    can_estimate = fewest >= FEWEST_ROWS
    count, estimates = proposals.count_at(precision, tuning.DOUBT if can_estimate else 0), proposals.precisions()
    if not fewest:
        notice("One of the views has no row to link, so there are no links.")
    elif not can_estimate:
        notice(
            f"The precision cannot be estimated from only {fewest} row(s) of one view, so these links may fall short "
            f"of it. It takes {FEWEST_ROWS} rows of each."
        )
    elif not count and estimates.max(initial=0):
        notice(
            f"No links reach a precision of {precision:g}. The best that can be shown is {estimates.max():.3f}, for "
            f"{estimates.argmax() + 1:,} links; ask for that."
        )
    elif not count:
        notice("There are no links: the best matches are no better than those of rows that have no partner.")
    estimate = float(estimates[count - 1]) if count and can_estimate else None
    return Linked(proposals.links[:count], proposals.margins[:count], estimate, proposals.n_rows, ids)
