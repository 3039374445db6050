"""A synthetic corpus of any size, made a block at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from dask.system import CPU_COUNT

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block, Matrix, Rows, stack
from sspch_dist.errors import SspchError
from sspch_dist.passes.ingest import ingest
from sspch_dist.storage.files.headers import Header
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.labels import LabelCoding, check_class_count
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.stores.dataset_writer import chunk_rows_for
from sspch_dist.typing import Location

LATENT = 16
LABELS = 2  # after the views
VIEW_NAMES = ("image", "text")


@dataclass(frozen=True)
class Recipe:
    """Each item is a point near its class's centre in a latent space; each view is a noisy linear image of it."""

    rows: int
    columns: tuple[int, int] = (150, 500)
    classes: int = 24
    paired: float = 0.5
    labelled: float = 0.5
    density: float = 1.0  # below 1, the second view is sparse word counts
    seed: int = 0  # of the classes and the views
    batch: int = 0  # another batch has other items of the same classes

    def check(self) -> None:
        if min(self.rows, *self.columns, self.classes) < 1 or min(self.seed, self.batch) < 0:
            raise SspchError("Rows, columns and classes must be at least 1, and seeds at least 0.")
        if not (0 <= self.paired <= 1 and 0 <= self.labelled <= 1 and 0 < self.density <= 1):
            raise SspchError("The paired and labelled shares must be from 0 to 1, and the density above 0 and up to 1.")
        check_class_count(self.classes, "The corpus")

    def block(self, start: int, block_rows: int) -> Block:
        rng = np.random.default_rng(self.seed)
        centres = rng.standard_normal((self.classes, LATENT), np.float32)
        mixing = [rng.standard_normal((LATENT, width), np.float32) / np.float32(LATENT**0.5) for width in self.columns]
        rng, n = np.random.default_rng([self.seed, self.batch, start]), min(block_rows, self.rows - start)
        classes = rng.integers(self.classes, size=n)
        latent = centres[classes] + rng.standard_normal((n, LATENT), np.float32)
        lone, side = rng.random(n) >= self.paired, rng.integers(2, size=n)
        present = [~lone | (side == v) for v in VIEWS]
        views = tuple(Rows.packed(self._view(v, latent[present[v]], mixing[v], rng), present[v]) for v in VIEWS)
        known = rng.random(n) < self.labelled
        parts = (np.ones(known.sum(), bool), classes[known], np.r_[0, np.cumsum(known)])
        return Block(views, sp.csr_array(parts, shape=(n, self.classes)), start + np.arange(n))

    def _view(self, v: int, latent: np.ndarray, mixing: np.ndarray, rng: np.random.Generator) -> Matrix:
        n, width = len(latent), self.columns[v]
        if v == 0 or self.density == 1:
            return latent @ mixing + 6 * (rng.random((n, width), np.float32) - np.float32(0.5))
        # Each word is drawn from a topic, the item's strong latent axes, and is one of that topic's columns.
        words = max(1, round(self.density * width))
        shares = np.exp(1.5 * np.hstack([latent, -latent])).cumsum(axis=1)
        topics = (rng.random((n, words, 1)) * shares[:, -1:, None] > shares[:, None]).sum(axis=2)
        columns = (topics + 2 * LATENT * (rng.random((n, words)) ** 3 * -(-width // (2 * LATENT))).astype(int)) % width
        return sp.csr_array(
            (np.ones(n * words, np.float32), (np.repeat(np.arange(n), words), columns.ravel())), (n, width)
        )

    def write(self, location: Location, overwrite: bool = False) -> Header:
        self.check()
        widest = max(4 * self.columns[0], self.columns[1] * (4 if self.density == 1 else 8 * self.density))
        first, second, labels = (_Generated(self, part, chunk_rows_for(self.rows, widest)) for part in (*VIEWS, LABELS))
        coding = LabelCoding(tuple(map(str, range(self.classes))), 0)
        try:
            return ingest(
                replace(Corpus.of([first, second], VIEW_NAMES), labels=labels, coding=coding), location, overwrite
            )
        finally:
            _block.cache_clear()


_block = lru_cache(2 * CPU_COUNT)(Recipe.block)  # each thread asks for both views and the labels in turn


class _Generated(Source):
    """One view of a recipe's corpus, or its labels. It is read in whole blocks."""

    name, in_memory = "the synthetic corpus", True

    def __init__(self, recipe: Recipe, part: int, block_rows: int) -> None:
        self._recipe, self._part, self.chunk_rows = recipe, part, block_rows
        self.shape = recipe.rows, (*recipe.columns, recipe.classes)[part]
        self.dtype, self.density = np.dtype(np.float32), recipe.density if part == 1 else 1
        self.sparse = part == LABELS or self.density < 1

    def _blocks(self, start: int, stop: int) -> list[Block]:
        return [_block(self._recipe, first, self.chunk_rows) for first in range(start, stop, self.chunk_rows)]

    def rows(self, start: int, stop: int) -> Rows:
        return Rows.join([block.views[self._part] for block in self._blocks(start, stop)])

    def matrix(self, start: int, stop: int) -> Matrix:
        return stack([block.labels for block in self._blocks(start, stop)])
