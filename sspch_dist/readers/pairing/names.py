"""Which of the names that the inputs have for their rows are the items' ids, in files and in frames alike.

Rows go by position only if no two inputs have names that speak against it. Where names and positions disagree and the
names cannot be joined on, nothing is guessed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import TYPE_CHECKING

from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import columns
from sspch_dist.readers.pairing import doubtful_ids
from sspch_dist.readers.pairing.interpretations import Input, Names
from sspch_dist.readers.roles import MOSTLY
from sspch_dist.readers.table import Trust
from sspch_dist.readers.working_copies import Counting
from sspch_dist.storage.rows.sources import Source

if TYPE_CHECKING:
    from sspch_dist.readers.pairing.join import IdJoin

LABELS = 2  # its place after the views
SCATTERED = 4  # whole numbers that fill less than this share of their range do not match by chance


@dataclass(frozen=True)
class Remedies:
    """How a caller says what is meant."""

    links: str
    position: str  # takes the number of pairs
    ids: str  # for names that have no option of their own


FOR_FILES = Remedies("--pairs", "--paired {}", "give them with --ids")
FOR_FRAMES = Remedies("pairs=", "paired={}", "align the frames, as in b.loc[a.index], or give them as links (pairs=)")


class Naming:
    """Guessed names that nothing needs are dropped, with a note that says why. Given ones always stay."""

    def __init__(self, inputs: Sequence[Input], join: Callable[[], IdJoin], remedies: Remedies = FOR_FILES) -> None:
        self._inputs, self._join, self._remedies = inputs, join, remedies
        self._names = {i: item.names for i, item in enumerate(inputs) if item.names is not None}
        self._default_indexes = {i: self._names.pop(i) for i, names in list(self._names.items()) if _is_default(names)}
        self._goes_by_position = False  # as the user has said
        self.doubt: str | None = None  # what to say if the pairs turn out to look random

    def for_one_view(self) -> list[Input]:
        self._drop_possible("nothing calls for them")
        self._refuse_broken_keys(list(self._names))
        self._drop_repeating()
        return self._result()

    def for_links(self) -> list[Input]:
        """Names that may be mere numbering stay, for the links to decide on."""
        self._refuse_shuffled_index([0, LABELS])
        self._respell(LABELS, like=[0])
        self._hold_against(0, LABELS)
        # Without its key, a view would take links of numbers for its row numbers.
        self._refuse_broken_keys([v for v in (0, 1) if v in self._names and self._names[v].are_numbers])
        self._drop_repeating()
        self._check_labels(views=[0])
        return self._result()

    def for_layout(self) -> list[Input]:
        has_one_key = LABELS in self._guessed() and 0 in self._names and self._can_join(0, LABELS)
        if has_one_key and not self._join().begins_with(self._ids(LABELS), self._ids(0)):
            raise SspchError(
                f"The paper's layout goes by position, but {self._names[LABELS].what} is in another order than "
                f"{self._names[0].what}. Sort the labels as the items are, or join all by id instead."
            )
        for i in self._guessed():
            self._drop(i, "--paired goes by position")
        return self._result()

    def for_pairing(self, by_position: bool = False) -> list[Input]:
        """`by_position` says that the user has paired the views row by row."""
        self._goes_by_position = by_position
        self._refuse_shuffled_index([0, 1, LABELS])
        if len(self._names) == 1:
            self._drop_possible("no other input names its rows")
        self._respell(1, like=[0])
        if by_position and {0, 1} <= set(self._names) and not self._are_given_keys():
            self._keep_one_view("the views are paired row by row")
        self._hold_against(0, 1)
        self._refuse_own_numbering()
        self._respell(LABELS, like=[0, 1])
        if not any(self._is_sound_join(v, LABELS) for v in (0, 1)):
            self._hold_against(0, LABELS)
            self._hold_against(1, LABELS)
        self._drop_repeating()
        if {0, 1} <= set(self._names) and not self._can_join(0, 1):
            self._keep_one_view()
        self._check_labels(views=[0, 1])
        self._drop_needless()
        return self._result()

    def _guessed(self) -> list[int]:
        return [i for i, names in self._names.items() if names.trust < Trust.GIVEN]

    def _ids(self, i: int) -> Source:
        return self._names[i].ids

    def _are_given_keys(self) -> bool:
        """Whether both views have ids that say by themselves what is paired."""
        if {0, 1} & set(self._guessed()) or not self._join().n_shared(self._ids(0), self._ids(1)):
            return False
        return any(self._join().first_count(self._ids(v)) is None for v in (0, 1))

    def _drop(self, i: int, reason: str) -> None:
        names = self._names.pop(i)
        remedy = f" If those are the items' ids, pass {names.option}." if names.option else ""
        notice(f"The rows of {self._inputs[i].name} go by position, not by {names.what}: {reason}.{remedy}")

    def _drop_possible(self, reason: str) -> None:
        for i in [i for i, names in self._names.items() if names.trust is Trust.POSSIBLE]:
            self._drop(i, reason)

    def _drop_repeating(self) -> None:
        for i in self._guessed():
            count, examples = self._join().repeats(self._ids(i))
            if count:
                self._drop(i, f"some repeat or are blank, such as {examples}; for many to many, see --pairs")

    def _respell(self, i: int, like: Sequence[int]) -> None:
        model = next((self._ids(j) for j in like if j in self._names and i in self._names), None)
        if model is not None and doubtful_ids.may_differ(self._ids(i), model):
            ids = doubtful_ids.respelt(self._join(), self._ids(i), model, self._inputs[i].name)
            self._names[i] = replace(self._names[i], load=lambda: ids)

    def _can_join(self, i: int, j: int) -> bool:
        first, second = self._names[i], self._names[j]
        if first.trust is second.trust is Trust.GIVEN or self._join().same_order(first.ids, second.ids):
            return True
        shared, is_mostly_shared = self._join().n_shared(first.ids, second.ids), self._share_most(i, j)
        guesses = [names for names in (first, second) if names.trust < Trust.GIVEN]
        same_title = first.title == second.title
        is_one_key = same_title and not first.is_index and not first.is_bare_key
        if is_one_key or not any(names.are_numbers for names in guesses):
            # Texts in two languages have a few cells in common, and are no key.
            return shared > 0 and (is_mostly_shared or all(map(_is_titled_as_key, guesses)))
        # Numbers of different things, such as image_id and caption_id, match by chance.
        is_general = any(names.title in ("id", "file", "") and not names.is_index for names in (first, second))
        is_meant = same_title or (is_general and all(names.trust is Trust.LIKELY for names in guesses))
        is_meant = is_meant or (is_general and LABELS in (i, j) and not any(names.is_index for names in guesses))
        is_scattered = self._join().spread(first.ids) > SCATTERED * first.ids.shape[0]
        return is_mostly_shared and (is_meant or is_scattered)

    def _share_most(self, i: int, j: int) -> bool:
        first, second = self._ids(i), self._ids(j)
        return 2 * self._join().n_shared(first, second) >= min(first.shape[0], second.shape[0])

    def _is_sound_join(self, i: int, j: int) -> bool:
        if not {i, j} <= set(self._names) or any(self._join().repeats(self._ids(k))[0] for k in (i, j)):
            return False
        return self._can_join(i, j) and (self._join().same_order(self._ids(i), self._ids(j)) or self._share_most(i, j))

    def _hold_against(self, i: int, j: int) -> None:
        """Refuse two inputs whose names can neither be joined on nor be passed over."""
        if not {i, j} <= set(self._names) or self._join().same_order(self._ids(i), self._ids(j)):
            return
        first, second, join = self._names[i], self._names[j], self._join()
        can_join, are_given = self._can_join(i, j), first.trust is second.trust is Trust.GIVEN
        for names in (first, second) if can_join and not are_given else ():
            self._refuse_repeats(names)
        if self._goes_by_position:
            return
        if self._share_most(i, j):
            if not can_join and not (join.rises(first.ids) and join.rises(second.ids)):
                raise self._undecided(i, j, "have the same numbers in other orders, which may be chance")
            return
        has_bare_numbers = any(str(names.ids.matrix(0, 1)[0]).isdecimal() for names in (first, second))
        alike = doubtful_ids.resemblance(join, first.ids, second.ids, by_digits=has_bare_numbers or not are_given)
        if alike is not None and (are_given or can_join or not alike[2]):
            raise SspchError(
                f"{first.what} and {second.what} seem to spell the same ids in two ways, as in {alike[0]!r} and "
                f"{alike[1]!r}. Make their case, prefixes and endings agree. {self._otherwise(i, j)}"
            )
        is_one_key = first.title == second.title and _is_titled_as_key(first) and not first.is_index
        if alike is None and not can_join and is_one_key and not (first.are_numbers and not first.title):
            examples = " and ".join(repr(names.ids.matrix(0, 1).tolist()[0]) for names in (first, second))
            raise SspchError(
                f"{first.what} and {second.what} have no id in common: they begin with {examples}. Make them agree. "
                + self._otherwise(i, j)
            )

    def _refuse_repeats(self, names: Names) -> None:
        count, examples = self._join().repeats(names.ids)
        if count:
            raise SspchError(
                f"{names.what} names the rows, but {count:,} of its ids are blank or repeat, such as {examples}. Give "
                f"each row its own, or remove that column. For many to many, give links ({self._remedies.links})."
            )

    def _refuse_broken_keys(self, chosen: Sequence[int]) -> None:
        """A column that repeats throughout names something else, such as a caption's photo."""
        for names in (self._names[i] for i in chosen if i in self._guessed() and not self._names[i].is_index):
            if self._join().repeats(names.ids)[0] and self._join().n_distinct(names.ids) >= MOSTLY * names.ids.shape[0]:
                self._refuse_repeats(names)

    def _refuse_shuffled_index(self, chosen: Sequence[int]) -> None:
        """Beside a default index it may name the same items, or be left over from before the other was made."""
        indexes = [i for i in chosen if i in self._names and self._names[i].are_numbers and not self._names[i].title]
        for i, j in product(indexes, (j for j in chosen if j in self._default_indexes)):
            ids, default, join = self._ids(i), self._default_indexes[j], self._join()
            is_shuffled = not join.rises(ids) and not join.repeats(ids)[0]
            if is_shuffled and not self._goes_by_position and join.n_shared(ids, default.ids) == ids.shape[0]:
                self._names[j] = default
                raise self._undecided(i, j, "have the same numbers, but one is shuffled")

    def _refuse_own_numbering(self) -> None:
        """Two tables may each number their own rows, so that equal ids mean nothing."""
        if not {0, 1} <= set(self._names) or any(self._names[v].is_stated or not self._names[v].title for v in (0, 1)):
            return
        from sspch_dist.readers.pairing.join import are_one

        if self._goes_by_position or are_one(self._ids(0), self._ids(1)) or not self._can_join(0, 1):
            return
        self._refuse_reference(0, 1)
        self._refuse_reference(1, 0)
        join, (first, second) = self._join(), (self._names[v] for v in (0, 1))
        starts = [join.first_count(names.ids) for names in (first, second)]
        if None in starts:
            return
        self.doubt = (
            f"{first.what} and {second.what} only count the rows, so equal ids need not be one item. If they are, "
            f"{self._as_ids(first)}. {self._otherwise(0, 1)}"
        )
        if join.rises(first.ids) and join.rises(second.ids) and not join.same_order(first.ids, second.ids):
            raise SspchError(self.doubt)

    def _refuse_reference(self, v: int, other: int) -> None:
        """As with a table of captions that has its own `id`, and an `image_id`."""
        join, own, theirs = self._join(), self._names[v], self._names[other]
        for title, values in own.others():
            n_named = join.n_shared(theirs.ids, values)
            is_reference = 2 * n_named > theirs.ids.shape[0] or columns.mentions(title, self._inputs[other].aliases)
            if is_reference and n_named > MOSTLY * join.n_distinct(values) and not join.same_order(values, own.ids):
                raise SspchError(
                    f"Beside {own.what} there is {title!r}, which seems to name the items of "
                    f"{self._inputs[other].name}. If so, give those two columns as links ({self._remedies.links}). If "
                    f"equal ids are one item, {self._as_ids(own)}."
                )

    def _undecided(self, i: int, j: int, problem: str) -> SspchError:
        first, second = self._names[i], self._names[j]
        return SspchError(
            f"{first.what} and {second.what} {problem}. If they name the same items, {self._as_ids(first, second)}. "
            + self._otherwise(i, j)
        )

    def _as_ids(self, *names: Names) -> str:
        options = " ".join(dict.fromkeys(each.option for each in names if each.option))
        return f"pass {options}" if options else self._remedies.ids

    def _otherwise(self, i: int, j: int) -> str:
        remedies, n_rows = self._remedies, self._ids(min(i, j)).shape[0]
        by_row = f"If the rows go together as they lie, pass {remedies.position.format(n_rows)}."
        by_links = (
            f"If a table lists the pairs, give it as {remedies.links}; if none is known, {remedies.position.format(0)}."
        )
        if LABELS in (i, j):
            return by_row
        return f"{by_row} {by_links}" if self._ids(i).shape == self._ids(j).shape else by_links

    def _unlike(self, i: int, j: int) -> str:
        mine, theirs = (self._names[k].ids.matrix(0, 1)[0] for k in (i, j))
        return f"those, like {mine!r}, do not clearly match {self._names[j].what}, like {theirs!r}"

    def _keep_one_view(self, reason: str | None = None) -> None:
        def merit(v: int) -> tuple[bool, bool, Trust, int]:
            trust = self._names[v].trust
            return trust is Trust.GIVEN, LABELS in self._names and self._can_join(v, LABELS), trust, -v

        kept = max((0, 1), key=merit)
        self._drop(1 - kept, reason or self._unlike(1 - kept, kept))

    def _check_labels(self, views: Sequence[int]) -> None:
        named = [v for v in views if v in self._names]
        if LABELS not in self._guessed() or any(self._can_join(v, LABELS) for v in named):
            return
        self._drop(LABELS, self._unlike(LABELS, named[0]) if named else "the views have no ids")

    def _drop_needless(self) -> None:
        """Where every input has its rows in one order, position says the same."""
        possible = [i for i, names in self._names.items() if names.trust is Trust.POSSIBLE]
        kept = set(self._names) - set(possible)
        if not possible or kept == {LABELS}:
            return
        if all(self._join().same_order(self._ids(i), self._ids(j)) for i, j in combinations(self._names, 2)):
            self._names = {i: self._names[i] for i in kept}
        elif {0, 1} <= set(self._names) and set(possible) & {0, 1}:
            notice(f"The views are joined by {self._names[0].what} and {self._names[1].what}.")

    def _result(self) -> list[Input]:
        return [replace(item, names=self._names.get(i)) for i, item in enumerate(self._inputs)]


def _is_default(names: Names) -> bool:
    """A default index says nothing by itself."""
    return names.is_index and isinstance(names.ids, Counting) and names.ids.first in (0, 1)


def _is_titled_as_key(names: Names) -> bool:
    return not names.title or columns.suggests_id(names.title)
