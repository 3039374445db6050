"""A model's retrieval scores in each direction, beside their chance levels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.model import Model
from sspch_dist.core.ranking import hamming, metrics
from sspch_dist.core.ranking.rerank import shortlist_size
from sspch_dist.errors import SspchError
from sspch_dist.passes import partners
from sspch_dist.passes.classes import with_coding
from sspch_dist.passes.scoring import Queries, Scorer, Shortlists
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.labels import LabelCoding, ordered_classes
from sspch_dist.storage.rows.linked_corpus import item_by_item
from sspch_dist.typing import JsonObject

PARTNER_RANKS = (1, 10, 100)
MAX_UNEVENNESS = 32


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
        linked = [partners.of_links(model, corpora[0], v, max_queries, random_state, block_rows) for v in VIEWS]
    else:
        linked = [partners.of_pairs(sample, v, max_queries) for v in VIEWS]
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


def _recalls(lists: Shortlists, linked: partners.Partners) -> dict[str, float]:
    found = linked.are_partners(lists.rows)
    firsts = {k: np.take_along_axis(found, lists.order(shortlist_size(k))[:, :k], axis=1) for k in PARTNER_RANKS}
    return {f"recall_at_{k}": float(hits.any(axis=1).mean()) for k, hits in firsts.items()}


def _class_report(counts: np.ndarray, cutoff: int, k: int, seed: int) -> JsonObject | None:
    total, relevant = counts[:, :, 1:].sum(axis=2), counts[:, :, 2]
    if not total.any():
        return None
    chance = metrics.class_scores(
        total.sum(axis=1, keepdims=True), relevant.sum(axis=1, keepdims=True), cutoff, k, seed
    )
    scores = metrics.class_scores(total, relevant, cutoff, k, seed)
    return {"queries": len(total), "database": int(total[0].sum()), **scores, "chance": chance}


def _partner_report(total: np.ndarray, linked: partners.Partners) -> JsonObject | None:
    if not len(total):
        return None
    size = int(total[0].sum())
    scores = {f"recall_at_{k}": metrics.recall_at(total, linked.distances, k, linked.nearest) for k in PARTNER_RANKS}
    all_tied = total.sum(axis=1, keepdims=True), np.zeros_like(linked.distances)
    chance = {f"recall_at_{k}": metrics.recall_at(*all_tied, k, linked.counts) for k in PARTNER_RANKS}
    return {"queries": len(total), "database": size, **scores, "chance": chance}
