"""Which columns of a table of links name each view's items, and which rows are marked as no match."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from sspch_dist.errors import SspchError
from sspch_dist.readers import columns
from sspch_dist.readers.table import Kind, Table
from sspch_dist.readers.text.numbers import MISSING
from sspch_dist.storage.rows.column_names import listed, plain
from sspch_dist.storage.stores.exports import LINK_COLUMNS

SIDES = ("first", "left", "ltable"), ("second", "right", "rtable")
VERDICTS = ("match", "matches", "matched", "matching", "duplicate", "same", "relevant", "correct", "verdict")
LABELS = ("label", "gold", "truth", "target", "class", "decision", "judgement", "judgment")
SCORES = ("score", "relevance", "rel", "grade", "probability", "prob", "confidence", "similarity")
YES = {"true", "t", "yes", "y", "match", "same", "positive", "pos", "relevant", "correct", "right"}
NO = {"false", "f", "no", "n", "non_match", "no_match", "not_match", "nonmatch", "mismatch", "different", "distinct"}
NO |= {"negative", "neg", "irrelevant", "incorrect", "wrong"}
NO_MARK = "none"  # in the place of the mark's column


@dataclass(frozen=True)
class Mark:
    """A column that may say of each row whether it is a link."""

    column: int
    title: str
    is_verdict: bool  # its title or the user says so
    has_grades: bool  # so that 2 is a better match, and no class
    remedy: str

    def non_matches(self, values: Collection[str], table: str) -> list[str]:
        """Of the column's distinct values."""
        grades = {value: _grade(value) for value in values}
        known = [grade for grade in grades.values() if grade is not None]
        has_blanks = any(value.lower() in MISSING for value in values)
        # A few words that we do not know may be yes and no in another language; many are classes.
        may_be_verdicts = not known and (len(values) in (2, 3) or (has_blanks and len(values) == 1))
        if all(grade >= 0.5 for grade in known) and not (has_blanks and set(known) == {1}) and not may_be_verdicts:
            return []
        are_clear = all(grade in (-1, 0, 1) or (self.has_grades and grade % 1 == 0) for grade in known)
        if self.is_verdict and are_clear and len(known) == len(grades):
            return [value for value, grade in grades.items() if grade is not None and grade <= 0]
        raise SspchError(
            f"{table}: column {self.title!r} has {listed(sorted(values), 5)}, and may mark some rows as non-matches. "
            f"If it does, call it 'match', and give every row 1 or 0. If every row is a link, {self.remedy}."
        )


def _grade(value: str) -> float | None:
    word = plain(value).replace("-", "_")
    if word in YES | NO:
        return float(word in YES)
    try:
        return None if value.lower() in MISSING else float(value.replace(",", "."))
    except ValueError:
        return None


@dataclass(frozen=True)
class LinkColumns:
    ends: list[int]  # view 0's, then view 1's
    are_named: bool  # their titles say which is which
    mark: Mark | None

    @classmethod
    def of(cls, table: Table, aliases: Sequence[Sequence[str]], has_items: bool) -> LinkColumns:
        """Each view's `aliases` begin with its name. With `has_items` the table is also a view, or the labels."""
        selector = table.selector or ""
        takes_all = selector.count(",") == 2 and selector.endswith(f",{NO_MARK}")
        selector = selector.removesuffix(f",{NO_MARK}") if takes_all else selector
        chosen = columns.select(table, selector) if selector else []
        ends = chosen[:2] if len(chosen) in (2, 3) else chosen or _unchosen_ends(table, aliases)
        if len(ends) != 2:
            raise SspchError(
                f"{table.name} must have two columns of ids, one for each view. If it has more, choose them as in "
                f"{table.choosing('A,B')}, and add any column that marks the matches with 1. {columns.listing(table)}"
            )
        sides = _sides(table, ends, aliases)
        remedy = table.all_links(*map(table.title, ends))
        mark = None
        if len(chosen) == 3:
            mark = Mark(chosen[2], table.title(chosen[2]), True, True, remedy)
        elif not takes_all and set(table.header) != set(LINK_COLUMNS):
            mark = _mark(table, ends, remedy, has_items, by_values=not chosen)
        is_turned = ends[1] in sides[0] or ends[0] in sides[1]
        return cls(ends[::-1] if is_turned else ends, any(sides), mark)


def _unchosen_ends(table: Table, aliases: Sequence[Sequence[str]]) -> list[int]:
    used = table.used_columns()
    if len(used) == 2:
        return used
    used = [j for j in used if j not in table.index or not columns.is_index(table.title(j))]
    sides = _sides(table, used, aliases)
    if all(len(side) == 1 for side in sides):
        return [side[0] for side in sides]
    return [j for j in used if not columns.mentions(table.title(j), (*VERDICTS, *LABELS, *SCORES)) or len(used) == 2]


def _sides(table: Table, among: Sequence[int], aliases: Sequence[Sequence[str]]) -> list[list[int]]:
    """Each view's columns, by the plainest kind of name that the titles have."""
    titles = {j: table.title(j) for j in among if table.header}
    exact = [[j for j in titles if plain(titles[j]) in (plain(own[0]), plain(own[0]) + "_id")] for own in aliases]
    if all(exact):
        return exact
    for names in ([own[:1] for own in aliases], [own[1:] for own in aliases], SIDES):
        words = [[name for name in own if not name.isdecimal()] for own in names]  # id_1 is no sign of view "1"
        named = [{j for j in titles if columns.mentions(titles[j], own)} for own in words]
        sides = [sorted(named[v] - named[1 - v]) for v in (0, 1)]
        if any(sides) and (len(among) > 2 or max(map(len, sides)) == 1):
            return [[j for j in side if columns.says_id(titles[j])] or side for side in sides]
    return [[], []]


def _mark(table: Table, ends: Sequence[int], remedy: str, has_items: bool, by_values: bool) -> Mark | None:
    others = [j for j in table.used_columns() if j not in ends and j not in table.index and table.header]
    others = [j for j in others if table.kind(j) is not Kind.VECTOR and not columns.says_id(table.title(j))]
    flags = [j for j in others if {_grade(cell) for cell in table.sample(j) if cell} in ({0}, {1}, {0, 1}, {-1, 1})]
    for titles in (VERDICTS,) if has_items else (VERDICTS, LABELS, SCORES):
        titled = [j for j in others if columns.mentions(table.title(j), titles)]
        for j in sorted(titled, key=lambda j: j not in flags):
            is_denial = columns.mentions(table.title(j), ("non", "not", "no"))
            return Mark(j, table.title(j), not is_denial, titles is SCORES, remedy)
    return next((Mark(j, table.title(j), False, False, remedy) for j in flags if by_values and not has_items), None)
