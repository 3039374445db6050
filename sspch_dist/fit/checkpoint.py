"""An unfinished training job, as one file; and telling whether it is this job's."""

from __future__ import annotations

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, fields

from sspch_dist.errors import Interrupted, SspchError, StorageError, notice
from sspch_dist.link.found import Found, Tally
from sspch_dist.method.judge import Decision
from sspch_dist.method.learning import Learned
from sspch_dist.method.model import MatchReport, Model, ScanSummary
from sspch_dist.method.network.optimiser import Optimiser, Table
from sspch_dist.method.network.recipe import Recipe
from sspch_dist.method.network.trainer import Best, Trainer
from sspch_dist.method.plan import Plan
from sspch_dist.method.settings import Settings
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.archive import Archive, reading, writing
from sspch_dist.storage.files.locations import is_remote
from sspch_dist.storage.rows.spans import split
from sspch_dist.storage.stores import model_file
from sspch_dist.typing import JsonObject
from sspch_dist.version import __version__

CHECKPOINT_COST = 0.05  # at most this share of the driver's time goes into saving


@dataclass
class Refining:
    """A refinement in progress, with the closed form that it started from."""

    learned: Learned
    decisions: list[Decision]  # all that led to it
    trainer: Trainer


@dataclass
class Checkpoint:
    """The first `done` of the scan's spans are summed in `summary`."""

    job: object
    plan: Plan
    populations: tuple[float, ...]
    span_rows: int
    block_rows: int
    decisions: list[Decision]  # of the plan
    done: int = 0
    summary: ScanSummary | None = None
    found: Found | None = None
    refining: Refining | None = None

    def start_again(self, plan: Plan, decisions: list[Decision]) -> None:
        self.plan, self.decisions, self.done, self.summary = plan, list(decisions), 0, None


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

    def save(self, state: Checkpoint, only_if_due: bool = False) -> bool:
        """Whether no older state is left to resume from."""
        began = time.monotonic()
        if self._location is None or (only_if_due and began < self._due):
            return self._location is None
        with writing(self._location, "checkpoint", is_private=True) as (archive, header):
            header |= vars(state)
            header["plan"] = model_file.put_plan(archive, state.plan)
            header["summary"] = model_file.put_summary(archive, state.summary)
            header["found"] = None if state.found is None else _put_found(archive, state.found)
            header["decisions"] = list(map(asdict, state.decisions))
            header["refining"] = state.refining and _put_refining(archive, state.refining)
        self._due = began + (time.monotonic() - began) / CHECKPOINT_COST
        return True


def load_checkpoint(location: str) -> Checkpoint:
    with reading(location, "checkpoint", "Delete it to start afresh.") as (archive, header):
        if header.get("written_by") != __version__:
            raise SspchError(
                f"{location} is from another release ({header.get('written_by')}). Finish the job with that one, "
                "or delete the file to start afresh."
            )
        return Checkpoint(
            job=header["job"],
            plan=model_file.get_plan(archive, header["plan"]),
            populations=tuple(header["populations"]),
            span_rows=header["span_rows"],
            block_rows=header["block_rows"],
            done=header["done"],
            summary=model_file.get_summary(archive, header["summary"]),
            found=header["found"] and _get_found(archive, header["found"]),
            decisions=[Decision(**stored) for stored in header["decisions"]],
            refining=header["refining"] and _get_refining(archive, header["refining"]),
        )


def saved_seed(location: str) -> int | None:
    """Of the job whose checkpoint is there, if one is."""
    if not filesystem.exists(location):
        return None
    with reading(location, "checkpoint", "Delete it to start afresh.", in_ranges=is_remote(location)) as (_, header):
        return int(header["job"]["settings"]["random_state"])


def _put_found(archive: Archive, found: Found) -> JsonObject:
    return vars(found) | {
        "report": asdict(found.report),
        "tally": asdict(found.tally),
        "pieces": archive.put_all("found", found.pieces),
        "network": model_file.put_network(archive, found.network),
    }


def _get_found(archive: Archive, stored: JsonObject) -> Found:
    report, tally = MatchReport(**stored["report"]), Tally(**stored["tally"])
    pieces, network = archive.get_all(stored["pieces"]), model_file.get_network(archive, stored["network"])
    return Found(report, stored["scope"], tally, stored["folder"], pieces, network)


def _put_refining(archive: Archive, refining: Refining) -> JsonObject:
    trainer = refining.trainer

    def put(name: str, optimiser: Optimiser) -> JsonObject:
        parts = vars(optimiser) | {"table": optimiser.table._asdict()}
        return {part: archive.put_all(f"trainer/{name}/{part}", arrays) for part, arrays in parts.items()}

    return {
        "learned": model_file.put_learned(archive, refining.learned),
        "decisions": list(map(asdict, refining.decisions)),
        "recipe": asdict(trainer.recipe),
        "towers": [put(str(v), tower) for v, tower in enumerate(trainer.towers)],
        "classifier": trainer.classifier and put("classifier", trainer.classifier),
        "done": trainer.done,
        "best": trainer.best and [trainer.best.step, archive.put("trainer/best", trainer.best.scores)],
    }


def _get_refining(archive: Archive, stored: JsonObject) -> Refining:
    def get(optimiser: JsonObject) -> Optimiser:
        weights, means, squares, table = (archive.get_all(optimiser[field.name]) for field in fields(Optimiser))
        return Optimiser(weights, means, squares, Table(**table))

    towers, classifier = list(map(get, stored["towers"])), stored["classifier"] and get(stored["classifier"])
    best = stored["best"] and Best(stored["best"][0], archive.get(stored["best"][1]))
    trainer = Trainer(Recipe(**stored["recipe"]), towers, classifier, stored["done"], best)
    decisions = [Decision(**decision) for decision in stored["decisions"]]
    return Refining(model_file.get_learned(archive, stored["learned"]), decisions, trainer)


class OtherJob(SspchError):
    """A checkpoint that belongs to other data or settings."""


def job_identity(data: object, settings: Settings, base: Model | None) -> object:
    """As it comes back from JSON. `data` is the corpus's own identity."""
    if data is None:
        raise SspchError(
            "A checkpoint needs data in a store or in files, to tell that it is unchanged. Use Dataset.save."
        )
    # The block size may change: lowering it is the remedy for killed workers.
    identity = {"data": data, "settings": asdict(settings.with_(block_rows=None)), "base": base and base.id}
    return json.loads(json.dumps(identity))


def resumed(checkpoint: str, identity: object, n_rows: int) -> Checkpoint | None:
    if not filesystem.exists(checkpoint):
        return None
    state = load_checkpoint(checkpoint)
    if state.job != identity:
        raise OtherJob(
            f"{checkpoint} is from an unfinished job with other data or settings. Run that job again to finish it, "
            "or delete that file to start afresh."
        )
    done = f"{state.done} of {len(split(n_rows, state.span_rows))} spans were already scanned"
    if state.found is not None and state.found.tally.count:
        done += f", {state.found.tally.count:,} links found"
    if state.refining is not None:
        trainer = state.refining.trainer
        done += f", and {trainer.done / trainer.recipe.last_step:.0%} of refinement done"
    notice(f"Resuming: {done}.")
    return state
