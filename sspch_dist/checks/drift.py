"""Saying once when new rows are unlike those that a model was trained on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from sspch_dist.core.blocks import Block, Rows
from sspch_dist.core.clients import Messenger
from sspch_dist.method.model import Model
from sspch_dist.method.usual import Usual
from sspch_dist.storage.rows.corpus import Corpus

Outcome = TypeVar("Outcome")
FIRST_LOOKS, THEN_EVERY = 8, 16  # batches


@dataclass
class Drift:
    """Watches the batches of one view. With `is_sparing` it soon looks at only some, as they may be single queries."""

    usual: Usual | None
    view: str
    messenger: Messenger = field(default_factory=Messenger)
    is_sparing: bool = False
    _n_batches: int = 0

    @classmethod
    def of(cls, model: Model, v: int, is_sparing: bool = False) -> Drift:
        return cls(model.plan.maps[v].usual, model.view_names[v], is_sparing=is_sparing)

    def in_tasks(self) -> Drift:
        return replace(self, messenger=Messenger.for_tasks())

    def look(self, rows: Rows) -> None:
        usual, self._n_batches = self.usual, self._n_batches + 1
        if usual is None or (self.is_sparing and self._n_batches > FIRST_LOOKS and self._n_batches % THEN_EVERY):
            return
        if difference := usual.difference(rows):
            self.usual = None
            self.messenger.notice(
                f"Rows given as view {self.view!r} are {difference} those that the model was trained on, so their "
                "results may mean little. Check that they were made, scaled and normalised in the same way."
            )


def watched(model: Model, corpus: Corpus, v: int, kernel: Callable[[Block], Outcome]) -> Callable[[Block], Outcome]:
    is_here = all(view.in_memory for view in corpus.views if view)
    drift = Drift.of(model, v)
    return partial(_after_a_look, drift if is_here else drift.in_tasks(), v, kernel)


def _after_a_look(drift: Drift, v: int, kernel: Callable[[Block], Outcome], block: Block) -> Outcome:
    drift.look(block.views[v])
    return kernel(block)
