"""The two ways to link collections: by a model's values, or by the strings that two views of text share."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sspch_dist.cluster import memory
from sspch_dist.cluster.runners import runner_for_corpus
from sspch_dist.core import text
from sspch_dist.core.blocks import VIEWS
from sspch_dist.link.by_strings import ByStrings
from sspch_dist.link.by_values import ByValues
from sspch_dist.link.links import Verdicts
from sspch_dist.link.proposals import Proposals, propose
from sspch_dist.link.rescoring import Rescoring
from sspch_dist.link.sides import RowSet
from sspch_dist.link.signals import Comparer, FeatureComparer, TextComparer
from sspch_dist.method import tuning
from sspch_dist.method.learned_links import LearnedLinks
from sspch_dist.method.model import Model
from sspch_dist.method.text.terms import Frequencies, by_kind
from sspch_dist.passes.counting import term_frequencies
from sspch_dist.passes.sampling import ShortSpans
from sspch_dist.storage.rows.corpus import Corpus


class Ways:
    """`corpora` are one that has both views, or one for each."""

    def __init__(self, corpora: Sequence[Corpus], verdicts: Verdicts, many: bool, block_rows: int | None) -> None:
        self._corpora, self._verdicts, self._many, self._block_rows = corpora, verdicts, many, block_rows
        self.are_texts = all(text.is_text_width(corpora[-v].extents[v].width) for v in VIEWS)

    def best_of(self, model: Model) -> Proposals:
        """A model that began from shared strings may have learned more than they say, or have lost their detail."""
        found = [self.by_values(model), *([self.by_strings()] if self.are_texts and model.plan.is_shared else [])]
        return max(found[::-1], key=lambda each: each.links.probabilities[each.links.is_mutual].sum())

    def by_values(self, model: Model) -> Proposals:
        comparer: Comparer | None = FeatureComparer(model.plan.maps) if model.plan.is_shared else None
        comparer = TextComparer(self._weights) if self.are_texts else comparer
        rescoring = Rescoring(comparer, self._verdicts, self._many) if comparer or len(self._verdicts.ends) else None
        row_sets = [self._row_set(corpus, model) for corpus in self._corpora]
        return propose(ByValues(model.hashes), row_sets, model.learned_links, rescoring)

    def by_strings(self) -> Proposals:
        rescoring = Rescoring(TextComparer(self._weights), self._verdicts, self._many)
        row_sets = [self._row_set(corpus, None) for corpus in self._corpora]
        return propose(self.strings, row_sets, LearnedLinks(), rescoring)

    @cached_property
    def strings(self) -> ByStrings:
        """A term that only one view has could only add noise to a code."""
        first, second = self._frequencies
        return ByStrings(self._weights * ((first.counts > 0) & (second.counts > 0)))

    @cached_property
    def _weights(self) -> np.ndarray:
        first, second = self._frequencies
        return (first + second).rarities() * by_kind(tuning.TERM_WEIGHTS)

    @cached_property
    def _frequencies(self) -> list[Frequencies]:
        counted = [term_frequencies(ShortSpans(corpus), runner_for_corpus(corpus)) for corpus in self._corpora]
        return [counted[0][0], counted[-1][1]]

    def _row_set(self, corpus: Corpus, model: Model | None) -> RowSet:
        runner, size = runner_for_corpus(corpus), corpus.size
        footprint = memory.Footprint(memory.COMPILER_BYTES, 0, memory.COMPARED_COPIES * size.row_bytes)
        if model is not None:
            footprint = memory.apply_footprint(size, model, 24 * model.settings.n_bits + size.row_bytes)
        layout = memory.layout("match", size, runner, footprint, self._block_rows)
        return RowSet.of_corpus(corpus, runner, layout.block_rows)
