"""What adding rows to a model needs beyond a fit: joining their classes and sums, and refusing a repeat."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sspch_dist.core.sample import Sampler
from sspch_dist.errors import SspchError, notice
from sspch_dist.method.model import Model, ScanSummary
from sspch_dist.method.network.trained import Network
from sspch_dist.method.seen_items import Overlap
from sspch_dist.method.settings import CLOSED_FORM_FIELDS, PLAN_FIELDS, Settings
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.labels import LabelCoding, ordered_classes, positions_in
from sspch_dist.storage.rows.sources import Source
from sspch_dist.typing import JsonObject

IDS_SEEN = 4096
ROUNDING = 2e-6  # of float32 sums. Two random batches of n rows differ by about 1 / √n, which is far more


def check_possible(base: Model, settings: Settings) -> None:
    if base.summary is None:
        raise SspchError(
            base.lacks_statistics
            or "This model was saved or loaded without its statistics, so it cannot take more rows. Use the full model."
        )
    if settings.shared_space not in ("auto", base.plan.is_shared):
        raise SspchError("shared_space cannot change in an update, as the landmarks depend on it. Train afresh.")
    for name in (*PLAN_FIELDS, "random_state"):
        if getattr(settings, name) != getattr(base.settings, name):
            raise SspchError(f"{name} cannot change in an update, as the saved statistics depend on it. Train afresh.")
    if base.refinement.network is None or not settings.refine:
        return
    if settings.n_bits != base.settings.n_bits:
        raise SspchError(
            f"n_bits cannot change in an update of a refined model, whose network gives {base.settings.n_bits} bits. "
            "Train afresh, or set refine=False to solve for the new length without the network."
        )
    changed = [name for name in CLOSED_FORM_FIELDS if getattr(settings, name) != getattr(base.settings, name)]
    if changed:
        notice(f"A refined model goes on from its network, so the new {', '.join(changed)} will not change its codes.")


def class_values(base: Model, given: JsonObject) -> JsonObject:
    """A class keeps the form in which it was first given."""
    known = set(base.classes)
    return base.class_values | {name: value for name, value in given.items() if name not in known}


def with_earlier_classes(base: Model, coding: LabelCoding) -> LabelCoding:
    return coding.among(ordered_classes((*base.classes, *coding.classes), "The updated model"))


def joined(base: Model, batch: ScanSummary, corpus: Corpus, sampler: Sampler) -> ScanSummary:
    """The summary of the base's rows and of the batch's, which must be new."""
    assert base.summary is not None
    _refuse_repeat(base, batch.statistics.signature())
    _check_overlap(base.summary.seen_items.overlap(batch.seen_items), corpus)
    summary = base.summary.with_classes(positions_in(corpus.classes, base.classes), len(corpus.classes))
    summary.absorb(batch, sampler)
    return summary


def counts(base: Model, batch: ScanSummary) -> dict[str, int]:
    """Of the rows as they were given. The summary also has the links that were found."""
    return {name: base.counts[name] + count for name, count in batch.statistics.counts().items()}


def earlier_network(base: Model, classes: Sequence[str]) -> Network | None:
    network = base.refinement.network
    if network is None or network.classifier is None:
        return network
    classifier = network.classifier.with_classes(positions_in(classes, base.classes), len(classes))
    return replace(network, classifier=classifier)


def _refuse_repeat(base: Model, signature: np.ndarray) -> None:
    n_rows, products = int(signature[0]), signature[1:]
    if not n_rows:
        raise SspchError("No row of this batch has either view, so there is nothing to add. Check its source.")
    for number, earlier in enumerate(base.batches, start=1):
        shared = products[: len(earlier) - 1]  # a signature in version 2 has the squares alone
        if earlier[0] == n_rows and np.abs(earlier[1:] - shared).sum() <= ROUNDING * np.abs(shared).sum():
            raise SspchError(
                f"These {n_rows:,} rows are already in the model (batch {number} of {len(base.batches)}), "
                "and would count twice. Give rows that it has not seen."
            )


def _check_overlap(overlap: Overlap, corpus: Corpus) -> None:
    about = "" if overlap.exact else "about "
    if overlap.same_item:
        raise SspchError(
            f"This batch overlaps an earlier one: {about}{overlap.same_item:,} of its items are already in the model, "
            "with the same ids and features, and would count twice. Leave them out, or train afresh on all the rows."
        )
    if not overlap.same_id:
        return
    known = f"The ids of {about}{overlap.same_id:,} items are already in the model, with other features."
    if overlap.are_related or not all(
        map(_only_count, filter(None, corpus.links.ids if corpus.links else [corpus.ids]))
    ):
        raise SspchError(
            f"{known} As revisions they would count twice, so leave them out, or train afresh. If they are new items, "
            "give them new ids."
        )
    notice(f"{known} These ids only count the batch's rows, so they are added as new items.")


def _only_count(ids: Source) -> bool:
    """As item0, item1, ... do, where each batch starts again."""
    parts = [re.fullmatch(r"(\D*)([0-9]+)(\D*)", str(name)) for name in ids.matrix(0, min(IDS_SEEN, ids.shape[0]))]
    forms = {(part[1], part[3]) if part and int(part[2]) <= ids.shape[0] else None for part in parts}
    return len(forms) == 1 and None not in forms
