"""Which of the names that the inputs have for their rows are to be the items' ids."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING

from sspch_dist.errors import notice
from sspch_dist.readers.pairing import spelling
from sspch_dist.readers.pairing.interpretations import Input
from sspch_dist.readers.table import Trust
from sspch_dist.readers.working_copies import Counting
from sspch_dist.storage.rows.sources import Source

if TYPE_CHECKING:
    from sspch_dist.readers.pairing.join import IdJoin

LABELS = 2  # its place after the views
SCATTERED = 4  # whole numbers that fill less than this share of their range do not match by chance


class Naming:
    """Guessed names that cannot serve are dropped, with a note that says why. Given ones always stay."""

    def __init__(self, inputs: Sequence[Input], join: Callable[[], IdJoin]) -> None:
        self._inputs, self._join = inputs, join
        self._names = {i: item.names for i, item in enumerate(inputs) if item.names is not None}
        for i, names in list(self._names.items()):
            if names.is_index and isinstance(names.ids, Counting) and names.ids.first in (0, 1):
                del self._names[i]  # a default index says nothing

    def for_one_view(self) -> list[Input]:
        self._drop_possible("nothing calls for them")
        self._drop_repeating()
        return self._result()

    def for_links(self) -> list[Input]:
        for i in [i for i, names in self._names.items() if names.is_index]:
            self._drop(i, "links name such rows by their numbers")
        for i in [i for i, names in self._names.items() if names.is_bare_key]:
            del self._names[i]
        self._drop_repeating()
        self._respell(LABELS, like=[0])
        self._check_labels(views=[0])
        return self._result()

    def for_layout(self) -> list[Input]:
        for i in self._guessed():
            self._drop(i, "--paired goes by position")
        return self._result()

    def for_pairing(self) -> list[Input]:
        if len(self._names) == 1:
            self._drop_possible("no other input names its rows")
        self._drop_repeating()
        self._respell(1, like=[0])
        if {0, 1} <= set(self._names) and not self._can_join(0, 1):
            self._keep_one_view()
        self._respell(LABELS, like=[0, 1])
        self._check_labels(views=[0, 1])
        self._drop_needless()
        return self._result()

    def _guessed(self) -> list[int]:
        return [i for i, names in self._names.items() if names.trust < Trust.GIVEN]

    def _drop(self, i: int, reason: str) -> None:
        names = self._names.pop(i)
        remedy = f" If those are the items' ids, pass {names.option}." if names.option else ""
        notice(f"The rows of {self._inputs[i].name} go by position, not by {names.what}: {reason}.{remedy}")

    def _drop_possible(self, reason: str) -> None:
        for i in [i for i, names in self._names.items() if names.trust is Trust.POSSIBLE]:
            self._drop(i, reason)

    def _ids(self, i: int) -> Source:
        return self._names[i].ids

    def _respell(self, i: int, like: Sequence[int]) -> None:
        model = next((self._ids(j) for j in like if j in self._names and i in self._names), None)
        if model is not None and spelling.may_differ(self._ids(i), model):
            ids = spelling.respelt(self._join(), self._ids(i), model, self._inputs[i].name)
            self._names[i] = replace(self._names[i], load=lambda: ids)

    def _drop_repeating(self) -> None:
        for i in self._guessed():
            count, examples = self._join().repeats(self._ids(i))
            if count:
                self._drop(i, f"some repeat or are blank, such as {examples}; for many to many, see --pairs")

    def _can_join(self, i: int, j: int) -> bool:
        first, second = self._names[i], self._names[j]
        if first.trust is second.trust is Trust.GIVEN or self._join().same_order(self._ids(i), self._ids(j)):
            return True
        shared = self._join().n_shared(self._ids(i), self._ids(j))
        guesses = [names for names in (first, second) if names.trust < Trust.GIVEN]
        same_title = first.title == second.title
        is_one_key = same_title and not first.is_index and not first.is_bare_key
        if is_one_key or not any(names.are_numbers for names in guesses):
            return shared > 0
        # Numbers of different things, such as image_id and caption_id, match by chance.
        is_general = any(names.title in ("id", "file", "") and not names.is_index for names in (first, second))
        is_meant = same_title or (is_general and all(names.trust is Trust.LIKELY for names in guesses))
        is_meant = is_meant or (is_general and LABELS in (i, j) and not any(names.is_index for names in guesses))
        is_scattered = self._join().spread(self._ids(i)) > SCATTERED * first.ids.shape[0]
        return 2 * shared >= min(first.ids.shape[0], second.ids.shape[0]) and (is_meant or is_scattered)

    def _unlike(self, i: int, j: int) -> str:
        mine, theirs = (self._names[k].ids.matrix(0, 1)[0] for k in (i, j))
        return f"those, like {mine!r}, do not clearly match {self._names[j].what}, like {theirs!r}"

    def _keep_one_view(self) -> None:
        def merit(v: int) -> tuple[bool, bool, Trust, int]:
            trust = self._names[v].trust
            return trust is Trust.GIVEN, LABELS in self._names and self._can_join(v, LABELS), trust, -v

        kept = max((0, 1), key=merit)
        self._drop(1 - kept, self._unlike(1 - kept, kept))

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
