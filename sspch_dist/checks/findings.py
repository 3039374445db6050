"""What the checks say."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from sspch_dist.checks.mispairing import Mispaired
from sspch_dist.errors import LISTED, some
from sspch_dist.method.inspection import Outliers
from sspch_dist.typing import JsonObject

ENOUGH_PAIRS = 400  # for the weak likeness of some real corpora to show


@dataclass(frozen=True)
class Finding:
    kind: str
    serious: bool  # training would suffer
    message: str  # what is wrong, and what to do
    details: JsonObject = field(default_factory=dict)
    concerns_all: bool = False  # of the pairs

    def to_json(self) -> JsonObject:
        return {"kind": self.kind, "serious": self.serious, "message": self.message, **self.details}


def _out_of_step(offset: int, views: Sequence[str]) -> str:
    return f"row i of {views[0]!r} fits row i {'+' if offset > 0 else '-'} {abs(offset)} of {views[1]!r} best"


def mispaired_range(found: Mispaired, where: str, shards: Sequence[str], views: Sequence[str]) -> Finding:
    """`where` says what its positions count."""
    subject = f"The pairs in about {where.format(f'{found.start:,} to {found.stop - 1:,}')}"
    subject += f" ({some(shards)})" if shards else ""
    if found.offset:
        problem = f"are out of step: {_out_of_step(found.offset, views)}. Look for a lost or an extra row there."
    elif found.is_sure:
        problem = (
            "seem mispaired: unlike the others, they are no more alike than random rows. "
            "Look for a missing, repeated or reordered shard there."
        )
    else:
        problem = (
            "fit each other no better than their neighbours do. That is harmless if those items are nearly the same; "
            "if not, look for a reordered shard there."
        )
    details = {"start": found.start, "stop": found.stop, "shards": list(shards), "offset": found.offset}
    return Finding("mispaired", found.is_sure, f"{subject} {problem} Mend it, or leave those rows out.", details)


def shifted_views(offset: int, views: Sequence[str]) -> Finding:
    message = (
        f"The views are out of step: {_out_of_step(offset, views)}. "
        "Look for a header or a lost row in one of them, or join them on ids (--id-column)."
    )
    return Finding("mispaired", True, message, {"offset": offset}, concerns_all=True)


def random_pairs(n_pairs: int, are_links: bool, advice: str | None) -> Finding:
    usual = "Check that row i of each is the same item, or join them on ids (--id-column) or by links (--pairs)."
    if are_links:
        usual = "Check the links: their columns must be in the views' order, and row numbers count from 0."
    doubt = " With so few pairs, a weak likeness may not show." if n_pairs < ENOUGH_PAIRS and not advice else ""
    message = "The pairs are no more alike than random rows, so the views may be in different orders. "
    return Finding("mispaired", True, f"{message}{advice or usual}{doubt}", concerns_all=True)


def outlying_rows(outliers: Outliers, view: str, ids: Sequence[str], is_sample: bool) -> Finding:
    rows = some(outliers.first_rows, None if is_sample else outliers.count)
    count = f"{'at least ' * is_sample}{outliers.count:,} outlying row(s)"
    message = (
        f"View {view!r} has {count}, far from all the others: row {rows} (counting from 0"
        f"{'; id ' + some(list(map(repr, ids[:LISTED]))) if ids else ''}). If a number such as -999 marks missing data "
        "there, fill it in, or make the whole row NaN. If the values are real, take their logarithms."
    )
    details = {"view": view, "count": outliers.count, "rows": list(outliers.first_rows), "ids": list(ids)}
    return Finding("outlying_rows", True, message, details)


def constant_view(view: str) -> Finding:
    message = f"View {view!r} is the same in every sampled row, so nothing can be learned. Check its source."
    return Finding("constant_view", True, message, {"view": view})


def wide_columns(view: str, columns: Sequence[int | str], remedy: str) -> Finding:
    counting = " (counting from 0)" if isinstance(columns[0], int) else ""
    message = (
        f"In view {view!r}, column {some(list(map(repr, columns)))}{counting} varies over a hundred times as widely as "
        f"most, and can drown the others. {remedy}"
    )
    return Finding("wide_columns", False, message, {"view": view, "columns": list(columns)})
