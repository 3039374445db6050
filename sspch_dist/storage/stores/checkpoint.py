"""An unfinished training job, as one file."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, fields

from sspch_dist.core.features.plan import Plan
from sspch_dist.core.matching.found import Found, Report
from sspch_dist.core.model import Evidence
from sspch_dist.core.refine.optimiser import Optimiser, Table
from sspch_dist.core.refine.recipe import Recipe
from sspch_dist.core.refine.trainer import Trainer
from sspch_dist.core.refine.trial import Verdict
from sspch_dist.core.solve.learning import Learned
from sspch_dist.errors import Interrupted, StorageError
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.archive import Archive, reading, writing
from sspch_dist.storage.files.locations import is_remote
from sspch_dist.storage.stores import model_file
from sspch_dist.typing import JsonObject

CHECKPOINT_COST = 0.05  # at most this share of the driver's time goes into saving


@dataclass
class Refining:
    """A refinement in progress, with the closed form that it started from and the reason for it."""

    learned: Learned
    reason: str
    trainer: Trainer


@dataclass
class Checkpoint:
    """The first `done` of the scan's spans are summed in `evidence`."""

    job: object
    plan: Plan
    populations: tuple[float, ...]
    span_rows: int
    block_rows: int
    done: int = 0
    evidence: Evidence | None = None
    found: Found | None = None
    labelling: Verdict | None = None  # whether guessed labels are used
    refining: Refining | None = None


class Saver:
    """Saves a job's state to `location`, if there is one."""

    def __init__(self, location: str | None) -> None:
        self._location, self._due = location, 0.0

    @contextmanager
    def on_interruption(self, state: Checkpoint) -> Iterator[None]:
        """The cluster and the storage fail between two updates of the state, so all that was done can be kept."""
        try:
            yield
        except Interrupted:
            with suppress(StorageError):
                self.save(state)
            raise

    def save(self, state: Checkpoint, only_if_due: bool = False) -> None:
        began = time.monotonic()
        if self._location is None or (only_if_due and began < self._due):
            return
        with writing(self._location, "checkpoint", is_private=True) as (archive, header):
            header |= vars(state)
            header["plan"] = model_file.put_plan(archive, state.plan)
            header["evidence"] = model_file.put_evidence(archive, state.evidence)
            header["found"] = None if state.found is None else _put_found(archive, state.found)
            header["labelling"] = state.labelling and asdict(state.labelling)
            header["refining"] = state.refining and _put_refining(archive, state.refining)
        self._due = began + (time.monotonic() - began) / CHECKPOINT_COST


def load_checkpoint(location: str) -> Checkpoint:
    with reading(location, "checkpoint", "Delete it to start afresh.") as (archive, header):
        return Checkpoint(
            job=header["job"],
            plan=model_file.get_plan(archive, header["plan"]),
            populations=tuple(header["populations"]),
            span_rows=header["span_rows"],
            block_rows=header["block_rows"],
            done=header["done"],
            evidence=model_file.get_evidence(archive, header["evidence"]),
            found=_get_found(archive, header["found"]) if header.get("found") else None,
            labelling=Verdict(**header["labelling"]) if header.get("labelling") else None,
            refining=_get_refining(archive, header["refining"]) if _can_go_on(header.get("refining")) else None,
        )


def saved_seed(location: str) -> int | None:
    """Of the job whose checkpoint is there, if one is."""
    if not filesystem.exists(location):
        return None
    with reading(location, "checkpoint", "Delete it to start afresh.", in_ranges=is_remote(location)) as (_, header):
        return int(header["job"]["settings"]["random_state"])


def _put_found(archive: Archive, found: Found) -> JsonObject:
    return asdict(found) | {"links": archive.put("found/links", found.links)}


def _get_found(archive: Archive, stored: JsonObject) -> Found:
    return Found(Report(**stored["report"]), archive.get(stored["links"]), stored["is_tentative"])


def _put_refining(archive: Archive, refining: Refining) -> JsonObject:
    trainer = refining.trainer

    def put(name: str, optimiser: Optimiser) -> JsonObject:
        parts = vars(optimiser) | {"table": optimiser.table._asdict()}
        return {part: archive.put_all(f"trainer/{name}/{part}", arrays) for part, arrays in parts.items()}

    return {
        "learned": model_file.put_learned(archive, refining.learned),
        "reason": refining.reason,
        "recipe": asdict(trainer.recipe),
        "towers": [put(str(v), tower) for v, tower in enumerate(trainer.towers)],
        "classifier": trainer.classifier and put("classifier", trainer.classifier),
        "done": trainer.done,
        "scores": trainer.scores,
    }


def _can_go_on(refining: JsonObject | None) -> bool:
    """Version 2 was saved by another optimiser. Its scan is kept, and refinement begins again."""
    return refining is not None and "scores" in refining


def _get_refining(archive: Archive, stored: JsonObject) -> Refining:
    def get(optimiser: JsonObject) -> Optimiser:
        weights, means, squares, table = (archive.get_all(optimiser[field.name]) for field in fields(Optimiser))
        return Optimiser(weights, means, squares, Table(**table))

    towers, classifier = list(map(get, stored["towers"])), stored["classifier"] and get(stored["classifier"])
    trainer = Trainer(Recipe(**stored["recipe"]), towers, classifier, stored["done"], stored["scores"])
    return Refining(model_file.get_learned(archive, stored["learned"]), stored["reason"], trainer)
