"""`evaluate` scores a model's retrieval; `tune` scores a grid of β and γ from one scan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sspch_dist import progress
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.ranking import hamming, metrics
from sspch_dist.core.ranking.rerank import shortlist_size
from sspch_dist.core.settings import Settings
from sspch_dist.core.solve.grid import score_grid
from sspch_dist.dataset import Dataset, as_corpus
from sspch_dist.errors import SspchError
from sspch_dist.estimator import SemiPairedHasher, model_of, settings_of
from sspch_dist.passes import partners
from sspch_dist.passes.classes import with_coding
from sspch_dist.passes.scoring import Queries, Scorer, Shortlists
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.labels import LabelCoding, ordered_classes
from sspch_dist.storage.rows.links import item_by_item
from sspch_dist.training import fit
from sspch_dist.typing import JsonObject, Labels, View

PARTNER_RANKS = (1, 10, 100)
MAX_UNEVENNESS = 32
PAPER_GRID = (0.01, 0.1, 1.0, 10.0, 100.0, 1000.0)


def evaluate(
    hasher: SemiPairedHasher,
    queries: Dataset | Sequence[View],
    database: Dataset | Sequence[View] | None = None,
    *,
    cutoff: int = 50,
    k: int = 10,
    max_queries: int = 2000,
    random_state: int = 0,
    rerank: bool = False,
) -> JsonObject:
    """Retrieval scores in each direction, each beside its chance level. Both arguments are `Dataset`s.

    Class scores (MAP@`cutoff`, full MAP, precision@`k`) rank the labelled items of `database`, by default
    `queries` itself; an item is relevant if it shares a class with the query. Partner recall ranks the other view
    of `queries`, and needs no labels; with links, any linked item is a partner. Items at equal distance are taken in
    random order. With `rerank`, the scores are those of `Index.search(rerank=True)`.
    """
    for name, value, least in (
        ("cutoff", cutoff, 1),
        ("k", k, 1),
        ("max_queries", max_queries, 1),
        ("seed", random_state, 0),
    ):
        if value < least:
            raise SspchError(f"{name} is {value}; it must be at least {least}.")
    corpora = _in_common_classes([as_corpus(data) for data in (queries, database) if data is not None])
    model, items = model_of(hasher), [item_by_item(corpus) for corpus in corpora]
    own, *other = (Scorer(model, corpus, hasher.block_rows) for corpus in items)
    sample = own.draw(max_queries * _unevenness(corpora[0]), random_state)
    if corpora[0].links is not None and corpora[0].links.pairs.shape[0]:
        linked = [partners.of_links(model, corpora[0], v, max_queries, random_state, hasher.block_rows) for v in VIEWS]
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
            "from": hasher.view_names_[v],
            "to": hasher.view_names_[1 - v],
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
        "model_id": hasher.model_id_,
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


def tune(
    hasher: SemiPairedHasher,
    X: Sequence[View] | Dataset,
    y: Labels | None = None,
    *,
    bits: Sequence[int] = (16, 32, 64),
    betas: Sequence[float] = PAPER_GRID,
    gammas: Sequence[float] = PAPER_GRID,
) -> list[JsonObject]:
    """MAP@50 for every code length, β and γ, with `hasher`'s other parameters, from one scan of the data.

    Scores are on labelled training rows held out of the statistics. `hasher` itself is not changed.
    """
    settings = settings_of(hasher)
    if settings.method not in ("paper", "default"):
        raise SspchError(f'Method "{settings.method}" has no β and γ to tune. Use "paper" or "default".')
    for name, values in (("n_bits", bits), ("beta", betas), ("gamma", gammas)):
        if not len(values):
            raise SspchError(f"The grid has no value of {name}. Give at least one.")
        for value in values:
            Settings.checked(vars(settings) | {name: value})
    job = fit.plan(as_corpus(X, y), settings)
    evidence, maps = fit.scan(job), job.state.plan.maps
    points = []
    with progress.stage("grid", len(bits) * len(betas) * len(gammas)) as advance:
        for point in score_grid(evidence.statistics, evidence.sample, maps, settings, bits, betas, gammas):
            points.append(point)
            advance(1)
    return points
