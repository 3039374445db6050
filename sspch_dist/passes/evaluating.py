"""A model's retrieval scores in each direction, beside their chance levels.

The scores come from counts: `total[q, d]` items lie at distance d from query q, and `relevant[q, d]` of them are
relevant. Counts add over blocks, so the database can be of any size, and the order that it is stored in cannot
matter.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import digamma

from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.errors import SspchError
from sspch_dist.method.model import Model
from sspch_dist.passes import scoring
from sspch_dist.passes.sampling import with_coding
from sspch_dist.passes.scoring import Queries, Scorer, Shortlists
from sspch_dist.searching import hamming
from sspch_dist.searching.rerank import shortlist_size
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.labels import LabelCoding, ordered_classes
from sspch_dist.storage.rows.linked_corpus import item_by_item
from sspch_dist.typing import JsonObject

TIE_DRAWS = 32

PARTNER_RANKS = (1, 10, 100)
MAX_UNEVENNESS = 32


def _before(counts: np.ndarray) -> np.ndarray:
    return counts.cumsum(axis=1) - counts


def precision_at(total: np.ndarray, relevant: np.ndarray, k: int) -> float:
    taken = np.clip(k - _before(total), 0, total)
    return float(((taken * relevant / np.maximum(total, 1)).sum(axis=1) / np.maximum(taken.sum(axis=1), 1)).mean())


def full_map(total: np.ndarray, relevant: np.ndarray) -> float:
    """The exact expectation of MAP over the whole ranking."""
    ahead, hits_ahead = _before(total), _before(relevant)
    # Given a hit at place j of its tie, the tie's earlier places hold (j − 1) × slope more hits on average.
    slope = (relevant - 1) / np.maximum(total - 1, 1)
    harmonic = digamma(ahead + total + 1.0) - digamma(ahead + 1.0)
    summed = relevant / np.maximum(total, 1) * ((hits_ahead + 1 - slope * (ahead + 1)) * harmonic + slope * total)
    return float((summed.sum(axis=1) / np.maximum(relevant.sum(axis=1), 1)).mean())


def map_at(total: np.ndarray, relevant: np.ndarray, cutoff: int, seed: int) -> float:
    """MAP@R (24). Its divisor depends on the order within ties, so seeded orders are drawn and averaged."""
    rng, queries, ends = np.random.default_rng(seed), np.arange(len(total)), total.cumsum(axis=1)
    hits_through = relevant.cumsum(axis=1)
    hits, summed = np.zeros((TIE_DRAWS, len(total))), np.zeros((TIE_DRAWS, len(total)))
    for place in range(min(cutoff, int(ends[:, -1].min()))):
        tie = (ends <= place).sum(axis=1)
        hit = rng.random(hits.shape) * (ends[queries, tie] - place) < hits_through[queries, tie] - hits
        hits += hit
        summed += hit * hits / (place + 1)
    return float((summed / np.maximum(hits, 1)).mean())


def recall_at(total: np.ndarray, distances: np.ndarray, k: int, partners: np.ndarray | int = 1) -> float:
    """How often any of the `partners[q]` items at `distances[q]` is in the top k."""
    queries = np.arange(len(total))
    tied = total[queries, distances]
    places = np.clip(k - _before(total)[queries, distances], 0, tied)
    missed = np.ones(len(total))
    for place in range(int(places.max())):
        stranger = np.maximum(tied - partners - place, 0) / np.maximum(tied - place, 1)
        missed *= np.where(place < places, stranger, 1)
    return float(1 - missed.mean())


def class_scores(total: np.ndarray, relevant: np.ndarray, cutoff: int, k: int, seed: int) -> dict[str, float]:
    return {
        "map_at_r": map_at(total, relevant, cutoff, seed),
        "map": full_map(total, relevant),
        "precision_at_k": precision_at(total, relevant, k),
    }


def retrieval_scores(
    model: Model,
    queries: Corpus,
    database: Corpus | None = None,
    block_rows: int | None = None,
    cutoff: int = 50,
    k: int = 10,
    max_queries: int = 2000,
    random_state: int = 0,
    rerank: bool = False,
) -> JsonObject:
    """`sspch_dist.evaluate` describes the arguments and the result."""
    for name, value, least in (
        ("cutoff", cutoff, 1),
        ("k", k, 1),
        ("max_queries", max_queries, 1),
        ("seed", random_state, 0),
    ):
        if value < least:
            raise SspchError(f"{name} is {value}; it must be at least {least}.")
    corpora = _in_common_classes([corpus for corpus in (queries, database) if corpus is not None])
    items = [item_by_item(corpus) for corpus in corpora]
    own, *other = (Scorer(model, corpus, block_rows) for corpus in items)
    sample = own.draw(max_queries * _unevenness(corpora[0]), random_state)
    if corpora[0].links is not None and corpora[0].links.pairs.shape[0]:
        linked = [scoring.of_links(model, corpora[0], v, max_queries, random_state, block_rows) for v in VIEWS]
    else:
        linked = [scoring.of_pairs(sample, v, max_queries) for v in VIEWS]
    for_partner = [Queries(part.values, np.zeros((len(part.values), sample.labels.shape[1]), bool)) for part in linked]
    for_class = [_labelled_queries(sample, v, max_queries) for v in VIEWS]
    if other:
        by_partner, by_class = own.count(for_partner), other[0].count(for_class)
    else:
        counts = own.count([for_partner[v] + for_class[v] for v in VIEWS])
        by_partner = [counts[v][: len(linked[v].values)] for v in VIEWS]
        by_class = [counts[v][len(linked[v].values) :] for v in VIEWS]
    partner_reports = [_partner_report(by_partner[v].sum(axis=2), linked[v]) for v in VIEWS]
    if rerank:
        size = shortlist_size(max(cutoff, k))
        lists = (other[0] if other else own).shortlists(for_class, size, random_state, labelled_only=True)
        by_class = [_reranked_counts(by_class[v], lists[v]) for v in VIEWS]
        lists = own.shortlists(for_partner, shortlist_size(PARTNER_RANKS[-1]), random_state, labelled_only=False)
        partner_reports = [
            report and report | _recalls(lists[v], linked[v]) for v, report in enumerate(partner_reports)
        ]

    directions = [
        {
            "from": model.view_names[v],
            "to": model.view_names[1 - v],
            "class": _class_report(by_class[v], cutoff, k, random_state),
            "partner": partner_reports[v],
        }
        for v in VIEWS
    ]
    if not any(direction["class"] or direction["partner"] for direction in directions):
        raise SspchError(
            "There is nothing to score: the queries have no pairs, and no labels that the database can match."
        )
    return {
        "model_id": model.id,
        "bits": model.settings.n_bits,
        "queries": corpora[0].location or "arrays",
        "database": (corpora[1].location or "arrays") if other else "the queries' own set",
        "cutoff": cutoff,
        "k": k,
        "seed": random_state,
        "ties": "random order",
        "rerank": rerank,
        "directions": directions,
    }


def _in_common_classes(corpora: list[Corpus]) -> list[Corpus]:
    if not all(corpus.n_rows for corpus in corpora):
        raise SspchError("There are no rows to evaluate. Check the data's source.")
    codings = [with_coding(corpus).coding or LabelCoding((), 0) for corpus in corpora]
    if len(codings) == 2 and all(c.classes for c in codings) and not set(codings[0].classes) & set(codings[1].classes):
        raise SspchError("The queries and the database have no class name in common. Label both with the same names.")
    classes = ordered_classes((name for coding in codings for name in coding.classes), "The data")
    return [replace(corpus, coding=coding.among(classes)) for corpus, coding in zip(corpora, codings, strict=True)]


def _unevenness(corpus: Corpus) -> int:
    """How much larger a sample of all the items must be to hold enough of the view that has fewer."""
    if corpus.links is None:
        return 1
    counts = [view.shape[0] for view in corpus.links.views]
    return min(MAX_UNEVENNESS, 1 + sum(counts) // max(min(counts), 1))


def _labelled_queries(sample: Block, v: int, size: int) -> Queries:
    items = np.flatnonzero(sample.labelled & sample.views[v].present)[:size]
    return Queries(sample.views[v][items].matrix(), sample.labels[items].toarray() > 0)


def _reranked_counts(counts: np.ndarray, lists: Shortlists) -> np.ndarray:
    """The shortlist's items leave their distances, and take a place each ahead of all the others."""
    rest, queries = counts.copy(), np.arange(len(counts))[:, None]
    np.subtract.at(rest, (queries, hamming.split_keys(lists.keys)[0], 1 + lists.relevant), 1)
    relevant = np.take_along_axis(lists.relevant, lists.order(lists.keys.shape[1]), axis=1)
    return np.hstack([np.stack([np.zeros_like(relevant), ~relevant, relevant], axis=2), rest])


def _recalls(lists: Shortlists, linked: scoring.Partners) -> dict[str, float]:
    found = linked.are_partners(lists.rows)
    firsts = {k: np.take_along_axis(found, lists.order(shortlist_size(k))[:, :k], axis=1) for k in PARTNER_RANKS}
    return {f"recall_at_{k}": float(hits.any(axis=1).mean()) for k, hits in firsts.items()}


def _class_report(counts: np.ndarray, cutoff: int, k: int, seed: int) -> JsonObject | None:
    total, relevant = counts[:, :, 1:].sum(axis=2), counts[:, :, 2]
    if not total.any():
        return None
    chance = class_scores(total.sum(axis=1, keepdims=True), relevant.sum(axis=1, keepdims=True), cutoff, k, seed)
    scores = class_scores(total, relevant, cutoff, k, seed)
    return {"queries": len(total), "database": int(total[0].sum()), **scores, "chance": chance}


def _partner_report(total: np.ndarray, linked: scoring.Partners) -> JsonObject | None:
    if not len(total):
        return None
    size = int(total[0].sum())
    scores = {f"recall_at_{k}": recall_at(total, linked.distances, k, linked.nearest) for k in PARTNER_RANKS}
    all_tied = total.sum(axis=1, keepdims=True), np.zeros_like(linked.distances)
    chance = {f"recall_at_{k}": recall_at(*all_tied, k, linked.counts) for k in PARTNER_RANKS}
    return {"queries": len(total), "database": size, **scores, "chance": chance}
