"""Linking two collections for which there is no model yet."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sspch_dist.core import text
from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.sample import first_drawn
from sspch_dist.errors import SspchError, notice
from sspch_dist.link import collections, margins
from sspch_dist.link.by_strings import ByStrings
from sspch_dist.link.collections import Linked, Wanted
from sspch_dist.link.links import Verdicts
from sspch_dist.link.ways import Ways
from sspch_dist.method import tuning
from sspch_dist.method.model import Model
from sspch_dist.method.shared_space import FEWEST_PAIRS, MOST_PAIRS
from sspch_dist.storage.rows import column_names
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.linked_corpus import link_by_link
from sspch_dist.storage.rows.links import Links, checked_pairs
from sspch_dist.storage.rows.sources import Source, gathered
from sspch_dist.typing import JsonObject

VIEW_NAMES = ("first", "second")
RIVALS = 2000


def link(
    sides: Sequence[Corpus], wanted: Wanted, verdicts: Verdicts, train: Callable[[Corpus, JsonObject], Model]
) -> Linked:
    """Each side has its one view. Texts are linked by their strings, unless the known matches show that to fail."""
    ways = Ways(sides, verdicts, wanted.many, wanted.block_rows)
    has_pairs = len(verdicts.matches) >= FEWEST_PAIRS
    if ways.are_texts and (not has_pairs or _finds(ways.strings, _views(sides), verdicts.matches)):
        return collections.cut(ways.by_strings(), sides, wanted, verdicts)
    settings: JsonObject = {"favour": "partner", "block_rows": wanted.block_rows, "random_state": 0}
    sides = _in_one_order(sides)
    if not has_pairs:
        _check_comparable(sides)
        has_units = sides[0].column_names[0] and not column_names.are_a_series(sides[0].column_names[0])
        settings |= {"shared_space": True, "warp": "standard" if has_units else "auto"}
    return collections.between(train(_corpus_of(sides, verdicts), settings), sides, wanted, verdicts)


def _views(sides: Sequence[Corpus]) -> list[Source]:
    return [view for side in sides for view in side.views if view]


def _finds(strings: ByStrings, views: Sequence[Source], matches: np.ndarray) -> bool:
    """Whether most of the known partners come first, among some other rows."""
    matches = matches[first_drawn(np.arange(len(matches)), 0, MOST_PAIRS)]
    others = np.union1d(matches[:, 1], np.arange(min(RIVALS, views[1].shape[0])))
    queries, rows = gathered(views[0], matches[:, 0]), gathered(views[1], others)
    if not queries.present.any() or not rows.present.any():
        return True
    nearest = margins.nearest_codes(strings.encoded(1, rows)[0], strings.encoded(0, queries)[0])
    found = np.column_stack([matches[queries.present, 0], others[rows.present][nearest[:, 0]]])
    return bool(Verdicts.of(matches).has(found).mean() >= tuning.FOUND_BY_STRINGS)


def _in_one_order(sides: Sequence[Corpus]) -> Sequence[Corpus]:
    """If both have the same columns."""
    first, second = (sides[v].column_names[v] for v in VIEWS)
    is_comparable = first and second and first != second and len(first) == len(second)
    places = column_names.places(first, second) if is_comparable and first and second else None
    return sides if places is None else [sides[0], sides[1].with_columns(1, places)]


def _check_comparable(sides: Sequence[Corpus]) -> None:
    first, second = _views(sides)
    if first.width != second.width:
        raise SspchError(
            f"{first.name} has {text.described(first.width)} and {second.name} has {text.described(second.width)}, so "
            f"their rows cannot be compared as they are. Give at least {FEWEST_PAIRS} known pairs to learn from "
            "(--pairs, pairs=), or a model from `sspch train`."
        )
    titles = [list(map(column_names.plain, sides[v].column_names[v] or ())) for v in VIEWS]
    if all(titles) and titles[0] != titles[1]:
        notice(f"The columns of {first.name} and {second.name} have other names, and are compared by position.")


def _corpus_of(sides: Sequence[Corpus], verdicts: Verdicts) -> Corpus:
    views = _views(sides)
    links = Links.of(checked_pairs(verdicts.matches, views), views, None, [None, None])
    return replace(link_by_link(links, VIEW_NAMES, ()), column_names=tuple(sides[v].column_names[v] for v in VIEWS))
