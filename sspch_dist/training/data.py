"""What a fit needs to know of its corpus. It is settled here, once, and no later stage changes it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from sspch_dist.core.model import Model
from sspch_dist.core.settings import Settings
from sspch_dist.core.solve.learning import check_labels
from sspch_dist.errors import SspchError
from sspch_dist.passes.classes import with_coding
from sspch_dist.passes.conforming import matched
from sspch_dist.passes.sampling import ShortSpans
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.labels import LabelCoding
from sspch_dist.storage.rows.sizes import CorpusSize
from sspch_dist.training import update


@dataclass(frozen=True)
class TrainingData:
    corpus: Corpus  # with its classes known; for an update, in the base's views and among its classes
    size: CorpusSize
    spans: ShortSpans  # for the stages that read only a part
    n_labelled: int

    @classmethod
    def of(cls, corpus: Corpus, settings: Settings, base: Model | None = None) -> TrainingData:
        """`base` is the model that the rows are added to. Rows that cannot be learned from are refused."""
        if base is not None:
            update.check_possible(base, settings)
            corpus = replace(matched(base, corpus), view_names=base.view_names, column_names=base.column_names)
        if not corpus.n_rows:
            raise SspchError("The views have no rows. Check their source.")
        coding = with_coding(corpus).coding if settings.uses_labels else None
        if coding is None or not coding.n_labelled:
            corpus, coding = replace(corpus, labels=None), LabelCoding((), 0)
        if base is None:
            check_labels(settings, coding.n_labelled, len(coding.classes))
        else:
            coding = update.with_earlier_classes(base, coding)
        corpus = replace(corpus, coding=coding)
        return cls(corpus, corpus.size, ShortSpans(corpus), coding.n_labelled)
