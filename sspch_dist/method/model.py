"""A trained model, as a plain value."""

from __future__ import annotations

import hashlib
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial

import numpy as np

from sspch_dist.core.blocks import VIEWS, Block, move_classes
from sspch_dist.core.sample import Sampler
from sspch_dist.errors import SspchError
from sspch_dist.method.encoder import Encoder
from sspch_dist.method.hashing import HashFunction, Predictor, Propagator
from sspch_dist.method.inspection import Inspection
from sspch_dist.method.judge import Decision
from sspch_dist.method.learned_links import LearnedLinks
from sspch_dist.method.learning import Learned
from sspch_dist.method.network.trained import Network, Refinement
from sspch_dist.method.plan import Plan
from sspch_dist.method.seen_items import SeenItems
from sspch_dist.method.settings import Settings
from sspch_dist.method.statistics import Statistics
from sspch_dist.typing import JsonObject

SAMPLE_CODES = 2000


@dataclass
class ScanSummary:
    """All that is kept of the rows scanned: enough to solve again, and to take in more."""

    statistics: Statistics
    sample: Block  # bounded; for ITQ and validation
    n_rows: int  # the next batch's rows are numbered from here
    seen_items: SeenItems = field(default_factory=SeenItems.empty)  # of the rows that had ids
    inspection: Inspection = field(default_factory=Inspection)  # for the checks after the scan; never stored

    def __sizeof__(self) -> int:
        """Lets dask account for a result, and spill it."""
        return sum(value.nbytes for value in self.statistics.sums.values()) + self.inspection.__sizeof__()

    def absorb(self, other: ScanSummary, sampler: Sampler) -> None:
        self.statistics += other.statistics
        self.sample = sampler.merge([self.sample, other.sample])
        self.n_rows += other.n_rows
        self.seen_items = SeenItems.merged([self.seen_items, other.seen_items])
        self.inspection += other.inspection

    def with_pairs(self, pairs: ScanSummary, sampler: Sampler) -> ScanSummary:
        """Rows that have been counted alone, once more as the pairs that they were found to be."""
        sample = sampler.merge([self.sample.take(~np.isin(self.sample.rows, pairs.sample.rows)), pairs.sample])
        return ScanSummary(self.statistics.joined(pairs.statistics), sample, self.n_rows, self.seen_items)

    def tempered(self, takes_idle_rows: bool) -> ScanSummary:
        """As the default method learns from it."""
        sample = self.sample if takes_idle_rows else self.sample.take(self.sample.teaches)
        return ScanSummary(self.statistics.tempered(takes_idle_rows), sample, self.n_rows, self.seen_items)

    def with_classes(self, positions: np.ndarray, n_classes: int) -> ScanSummary:
        sample = Block(self.sample.views, move_classes(self.sample.labels, positions, n_classes), self.sample.rows)
        return ScanSummary(self.statistics.with_classes(positions, n_classes), sample, self.n_rows, self.seen_items)


@dataclass(frozen=True)
class KnownView:
    """What a model expects of new rows."""

    number: int
    width: int
    column_names: tuple[str, ...] | None


@dataclass(frozen=True)
class MatchReport:
    """What the search for partners did."""

    reason: str = ""  # why it ended; empty while it goes on
    links: list[int] = field(default_factory=list)  # that each round found, anew or again
    precisions: list[float] = field(default_factory=list)  # of those, as estimated
    pairs: int = 0  # that the fit learned from in the end

    def choices(self) -> JsonObject:
        rounds = {"match_links": self.links, "match_precision": self.precisions}
        return {"matched_pairs": self.pairs, "match_reason": self.reason, **rounds}


@dataclass(frozen=True)
class Model:
    settings: Settings
    view_names: tuple[str, ...]
    classes: tuple[str, ...]
    counts: dict[str, int]
    plan: Plan
    learned: Learned
    id: str
    summary: ScanSummary | None  # None if the model was saved without its statistics
    batches: list[np.ndarray]  # the signature of each batch of rows taken in; they go with the statistics
    n_batches: int
    refinement: Refinement
    matching: MatchReport
    decisions: tuple[Decision, ...]
    learned_links: LearnedLinks
    column_names: tuple[tuple[str, ...] | None, ...] = (None, None)
    encoders: tuple[Encoder | None, ...] = (None, None)
    class_values: JsonObject = field(default_factory=dict)  # labels as they were given, where their names do not tell
    format_version: int | None = None  # of the file that it was loaded from
    stored_codes: tuple[np.ndarray | None, ...] = (None, None)  # `sample_codes`, as that file has them
    lacks_statistics: str | None = None  # why they could not be read with it

    def known_view(self, v: int) -> KnownView:
        return KnownView(v, self.plan.maps[v].width, self.column_names[v])

    @cached_property
    def hashes(self) -> tuple[HashFunction, ...]:
        if self.refinement.network is not None:
            return tuple(HashFunction.refined(self.plan.maps[v], self.refinement.network, v) for v in VIEWS)
        return tuple(
            HashFunction(self.plan.maps[v], self.learned.centres[v], self.learned.projections[v]) for v in VIEWS
        )

    def sample_codes(self, v: int) -> np.ndarray | None:
        """The codes of some training rows, which stand in for queries when a store's partitions are calibrated."""
        if self.stored_codes[v] is not None or self.summary is None:
            return self.stored_codes[v]
        if v not in self._sample_codes:
            rows = self.summary.sample.views[v]
            self._sample_codes[v] = self.hashes[v].encode(rows[np.flatnonzero(rows.present)[:SAMPLE_CODES]])
        return self._sample_codes[v]

    @cached_property
    def _sample_codes(self) -> dict[int, np.ndarray]:
        return {}

    def propagator(self) -> Propagator:
        if self.learned.solution is None:
            raise SspchError("This model learned from no labels, so it has none to propagate. Train it with labels.")
        return Propagator(self.plan.maps, self.learned.centres, self.learned.solution)

    def predictor(self, v: int) -> Predictor:
        solution, network = self.learned.solution, self.refinement.network
        if solution is None:
            raise SspchError(
                "This model has learned no classes, so it cannot predict any. "
                'Train it with labels, by the method "default" or "paper".'
            )
        # The network's classifier shares one unit among the classes, which says nothing of how many a row has.
        if network is not None and network.classifier is not None and not self.multi_label:
            return Predictor(self.hashes[v], network.classifier.probabilities)
        if network is None and self.learned.discriminants is not None:
            return Predictor(self.hashes[v], self.learned.discriminants[v].probabilities)
        regression = HashFunction(self.plan.maps[v], self.learned.centres[v], solution.Q[v])
        return Predictor(regression, partial(solution.class_scores, gain=self.learned.class_gains[v]))

    @property
    def multi_label(self) -> bool:
        return self.counts["labels"] > self.counts["labelled"]

    def choices(self) -> JsonObject:
        """The settings in force, whether the user fixed them or training chose them."""
        maps, chosen = self.plan.maps, dict[str, object](self.learned.choices)
        chosen |= {"features": "rbf" if self.settings.uses_kernel else "linear"}
        chosen |= {"n_anchors": maps[0].n_anchors, "n_neighbors": maps[0].n_neighbors}
        if self.settings.uses_kernel:
            chosen |= {"n_landmarks": [view.n_features for view in maps]}
            chosen |= {"warp": [view.warp.name for view in maps], "kernel_width": list(self.plan.kernel_widths)}
        if self.learned.solution is not None:
            chosen |= dict(zip(("beta", "gamma"), self.settings.penalties, strict=True))
        if self.settings.method == "default":
            chosen |= {"refine": self.refinement.is_kept, "refine_reason": self.refinement.reason}
            chosen |= {"refine_steps": self.refinement.steps}
            chosen |= {"refine_replicas": self.refinement.replicas if self.refinement.is_kept else 0}
            chosen |= {"refine_early_stop": self.refinement.early_stop} if self.refinement.early_stop else {}
            chosen |= {"self_labelled": self.refinement.guessed, "self_label_reason": self.refinement.guessing_reason}
            chosen |= self.matching.choices() | {"shared_space": self.plan.is_shared}
            chosen |= {"aligned": self.refinement.is_aligned}
            chosen |= {"proposals": list(map(asdict, self.decisions))}
        return chosen


def model_id(plan: Plan, learned: Learned, network: Network | None) -> str:
    """Equal for two models only if they are the same hash functions."""
    digest = hashlib.sha256()
    closed_form = [*(view.warp.shift for view in plan.maps), *learned.centres, *learned.projections]
    for array in (*closed_form, *(network.arrays() if network else ())):
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:16]
