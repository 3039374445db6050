"""Views that already lie in one space, as CLIP's do: telling so, and giving both the same landmarks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core import text
from sspch_dist.core.blocks import VIEWS, Block, Rows, dense, stack
from sspch_dist.errors import SspchError
from sspch_dist.method import tuning
from sspch_dist.method.features import column_means, squared_norms
from sspch_dist.method.settings import Settings
from sspch_dist.method.text.terms import word_counts

FEWEST_PAIRS, MOST_PAIRS = 10, 500


def is_proposed(sample: Block, settings: Settings, are_texts: Sequence[bool]) -> bool:
    """Texts are presumed to share one, until pairs say otherwise."""
    if settings.method != "default" or not settings.shared_space:
        return False
    obstacle = "only one is text" if len(set(are_texts)) > 1 else _obstacle(sample, settings)
    if settings.shared_space == "auto":
        is_presumed = all(are_texts) and sample.paired.sum() < FEWEST_PAIRS
        return obstacle is None and (is_presumed or _pairs_are_close(sample))
    if obstacle is not None:
        raise SspchError(f"The views cannot share a space, as {obstacle}. Mend that, or leave out shared_space.")
    return True


def lie_together(sample: Block) -> bool | None:
    """None if there are too few pairs to tell."""
    if all(text.is_text(view.values) for view in sample.views):
        sample = replace(
            sample, views=tuple(Rows.packed(word_counts(view.matrix()), view.present) for view in sample.views)
        )
    if _unlike_columns(sample):
        return False
    return _pairs_are_close(sample) if sample.paired.sum() >= FEWEST_PAIRS else None


def _unlike_columns(sample: Block) -> str | None:
    first, second = (view.values for view in sample.views)
    if first.shape[1] != second.shape[1]:
        return f"they have {first.shape[1]:,} and {second.shape[1]:,} columns"
    if sp.issparse(first) != sp.issparse(second):
        return "one is sparse and the other dense"
    return None


def _obstacle(sample: Block, settings: Settings) -> str | None:
    if unlike := _unlike_columns(sample):
        return unlike
    if any(settings.pca):
        return "PCA would give each its own axes"
    if settings.kernel_width[0] != settings.kernel_width[1]:
        return "they are given two kernel widths"
    return None


def _pairs_are_close(sample: Block) -> bool:
    """By cosine, with each view centred by itself."""
    pairs = np.flatnonzero(sample.paired)[:MOST_PAIRS]
    if len(pairs) < FEWEST_PAIRS:
        return False
    rows = [sample.views[v][pairs].matrix().astype(np.float64) for v in VIEWS]
    if not sp.issparse(rows[0]):
        rows = [x - column_means(x) for x in rows]
    lengths = [np.sqrt(squared_norms(x)) + 1e-300 for x in rows]
    cosines = dense(rows[0] @ rows[1].T) / lengths[0][:, None] / lengths[1]
    np.fill_diagonal(as_near := cosines >= np.diag(cosines)[:, None], False)
    return bool(as_near.sum() <= tuning.NEARER_SHARE * len(pairs) * (len(pairs) - 1))


def pooled(warped: Sequence[Rows], count: int) -> Rows:
    """Up to `count` rows of each view, in turn."""
    parts = [view.matrix()[:count] for view in warped]
    order = np.argsort(np.concatenate([np.arange(part.shape[0]) for part in parts]), kind="stable")
    return Rows(stack(parts)[order], np.arange(len(order)))
