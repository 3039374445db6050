"""A model as a file, and what an update needs as a private file beside it. docs/formats.md has the layout."""

from __future__ import annotations

import enum
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import asdict, replace
from functools import partial
from typing import IO

from sspch_dist.core.blocks import VIEWS, Block, Rows
from sspch_dist.errors import SspchError
from sspch_dist.method.encoder import Encoder
from sspch_dist.method.features import Reduction, ViewMap, Warp, cells_per_row
from sspch_dist.method.judge import Decision
from sspch_dist.method.learned_links import LearnedLinks
from sspch_dist.method.learning import Discriminant, Learned
from sspch_dist.method.model import MatchReport, Model, ScanSummary
from sspch_dist.method.network.trained import Classifier, Correction, Network, Refinement
from sspch_dist.method.plan import Plan
from sspch_dist.method.seen_items import SeenItems
from sspch_dist.method.settings import Settings
from sspch_dist.method.solver import Solution
from sspch_dist.method.statistics import Statistics
from sspch_dist.method.text.vocabulary import Vocabulary
from sspch_dist.method.usual import Usual
from sspch_dist.storage.files import disk, filesystem
from sspch_dist.storage.files.archive import Archive, filling, is_archive, reading
from sspch_dist.storage.files.locations import is_remote, real
from sspch_dist.storage.files.pinned import Changed
from sspch_dist.typing import JsonObject

STATISTICS_SUFFIX = ".statistics"


def statistics_of(location: str) -> str:
    """Beside the file that a link leads to."""
    return real(location) + STATISTICS_SUFFIX


def check_output(location: str) -> None:
    beside = statistics_of(location)
    found = filesystem.kind(beside)
    if found and not (found == "file" and is_archive(beside)):
        raise SspchError(f"A model's statistics go in {beside}, but something else is there. Choose another output.")


def save_model(model: Model, location: str, opened: AbstractContextManager[IO[bytes]], statistics: bool) -> None:
    """Both files are written before either is published.

    A new model appears only after its statistics. An earlier model keeps its own until it has been replaced.
    """
    beside, has_statistics = statistics_of(location), statistics and model.summary is not None
    check_output(location)
    disk.remove_partial_files(beside)
    writers = [(opened, partial(_write_model, model, has_statistics=has_statistics))]
    if has_statistics:
        place = 0 if filesystem.exists(location) else 1  # the last to be opened is the first to be published
        writers.insert(place, (filesystem.atomic_file(beside, is_private=True), partial(_write_statistics, model)))
    with ExitStack() as stack:
        for opening, write in writers:
            write(file := stack.enter_context(opening))
            file.flush()
    if not has_statistics:
        filesystem.remove(beside)


def _write_statistics(model: Model, file: IO[bytes]) -> None:
    with filling(file, "statistics") as (archive, header):
        header |= {
            "id": model.id,
            "evidence": put_summary(archive, model.summary),
            "batches": [archive.put(f"batches/{i}", batch) for i, batch in enumerate(model.batches)],
        }


def _write_model(model: Model, file: IO[bytes], has_statistics: bool) -> None:
    with filling(file, "model") as (archive, header):
        header |= {
            "id": model.id,
            "settings": asdict(model.settings),
            "views": list(model.view_names),
            "classes": list(model.classes),
            "class_values": model.class_values,
            "column_names": [archive.put_text(f"column_names/{v}", model.column_names[v]) for v in VIEWS],
            "encoders": [encoder and encoder.to_json() for encoder in model.encoders],
            "counts": model.counts,
            "plan": put_plan(archive, model.plan),
            "learned": put_learned(archive, model.learned),
            "refinement": _put_refinement(archive, model.refinement),
            "matching": asdict(model.matching),
            "decisions": list(map(asdict, model.decisions)),
            "learned_links": archive.put_all("learned_links", vars(model.learned_links)),
            "has_statistics": has_statistics,
            "sample_codes": [archive.put(f"sample_codes/{v}", model.sample_codes(v)) for v in VIEWS],
            "n_batches": model.n_batches,
        }


class Parts(enum.IntEnum):
    """How much of a model is read. Each includes those before it."""

    HASHES = enum.auto()
    CLASSES = enum.auto()
    STATISTICS = enum.auto()


def load_model(location: str, parts: Parts = Parts.STATISTICS) -> Model:
    if parts < Parts.STATISTICS and is_remote(location):
        with suppress(Changed):  # it was replaced between two requests
            return _load(location, parts, in_ranges=True)
    return _load(location, parts, in_ranges=False)


def _load(location: str, parts: Parts, in_ranges: bool) -> Model:
    with reading(location, "model", "Restore it from a copy, or train it again.", in_ranges) as (archive, header):
        if header["format_version"] == 1:
            header["settings"] |= {"refine": False, "refine_budget": 1.0}
            header["learned"] |= {"class_gains": [1.0, 1.0], "discriminants": []}
            header["refinement"] = {"reason": "trained before there was refinement", "steps": 0, "network": None}
        if "matching" not in header:
            header["settings"] |= {"match": False, "shared_space": False}
            header["matching"] = {"reason": "trained before there was matching"}
        if parts < Parts.STATISTICS or header["format_version"] >= 4:  # until then they were in this file
            header["evidence"] = None
        if parts < Parts.CLASSES:
            header["learned"] |= {"solution": None, "discriminants": []}
        refinement = _get_refinement(archive, header["refinement"])
        if refinement.network is not None:  # an update could once record another length than its network's
            header["settings"]["n_bits"] = refinement.network.projections[0].shape[1]
        model = Model(
            settings=Settings.checked(header["settings"]),
            view_names=tuple(header["views"]),
            classes=tuple(header["classes"]),
            counts=header["counts"],
            plan=get_plan(archive, header["plan"]),
            learned=get_learned(archive, header["learned"]),
            id=header["id"],
            summary=get_summary(archive, header["evidence"]),
            batches=[archive.get(batch) for batch in header.get("batches", ())],
            n_batches=header.get("n_batches") or len(header["batches"]),
            refinement=refinement,
            matching=MatchReport(**header["matching"]),
            decisions=tuple(Decision(**stored) for stored in header.get("decisions", ())),
            learned_links=LearnedLinks(**archive.get_all(header.get("learned_links", {}))),
            column_names=tuple(map(archive.get_text, header.get("column_names", (None, None)))),
            encoders=tuple(stored and Encoder.from_json(stored) for stored in header.get("encoders", (None, None))),
            class_values=header.get("class_values", {}),
            format_version=header["format_version"],
            stored_codes=tuple(map(archive.get, header.get("sample_codes", (None, None)))),
        )
    return _with_statistics(model, location) if parts is Parts.STATISTICS and header.get("has_statistics") else model


def _with_statistics(model: Model, location: str) -> Model:
    """A model serves without them, so a failure matters only to an update."""
    beside, remedy = statistics_of(location), "Put the file that was saved with the model there, or train afresh."
    try:
        if not filesystem.exists(beside):
            raise SspchError(f"{beside} does not exist. {remedy}")
        with reading(beside, "statistics", remedy) as (archive, header):
            if header["id"] != model.id:
                raise SspchError(f"{beside} is another model's. {remedy}")
            batches = [archive.get(batch) for batch in header["batches"]]
            return replace(model, summary=get_summary(archive, header["evidence"]), batches=batches)
    except (SspchError, PermissionError) as error:
        return replace(model, lacks_statistics=f"This model cannot take more rows without its statistics: {error}")


_VIEW_NUMBERS = ("width", "n_anchors", "n_neighbors", "sigma2", "bandwidth", "is_shared", "row_cells")


def put_plan(archive: Archive, plan: Plan) -> JsonObject:
    views = []
    for v, view in enumerate(plan.maps):
        arrays = {
            "pca_mean": view.reduction and view.reduction.mean,
            "pca_basis": view.reduction and view.reduction.basis,
            "floor": view.warp.floor,
            "shift": view.warp.shift,
            "scale": view.warp.scale,
            "landmarks": view.landmarks,
            "kernel_shift": view.kernel_shift,
        }
        numbers = {name: getattr(view, name) for name in _VIEW_NUMBERS}
        references = archive.put_all(f"plan/{v}", arrays)
        numbers["usual"] = view.usual and archive.put_all(f"plan/{v}/usual", vars(view.usual))
        numbers["vocabulary"] = view.vocabulary and archive.put_all(f"plan/{v}/vocabulary", vars(view.vocabulary))
        views.append({"warp": view.warp.name, "sparse": view.warp.sparse, **numbers, "arrays": references})
    return {"views": views} | {name: value for name, value in vars(plan).items() if name != "maps"}


def get_plan(archive: Archive, plan: JsonObject) -> Plan:
    maps = []
    for view in plan["views"]:
        arrays = archive.get_all(view["arrays"])
        reduction = None if arrays["pca_basis"] is None else Reduction(arrays["pca_mean"], arrays["pca_basis"])
        warp = Warp(view["warp"], view["sparse"], arrays["floor"], arrays["shift"], arrays["scale"])
        numbers = {name: view[name] for name in _VIEW_NUMBERS if name in view}
        numbers.setdefault("row_cells", cells_per_row(arrays["landmarks"]))  # which were rows, up to version 3
        points = {name: arrays[name] for name in ("landmarks", "kernel_shift")}
        usual = Usual(**archive.get_all(view["usual"])) if view.get("usual") else None
        vocabulary = _get_vocabulary(archive, view["vocabulary"]) if view.get("vocabulary") else None
        maps.append(ViewMap(reduction=reduction, warp=warp, usual=usual, vocabulary=vocabulary, **points, **numbers))
    takes_idle_rows = plan.get("takes_idle_rows", maps[0].is_shared)
    return Plan(tuple(maps), tuple(plan["kernel_widths"]), plan["sample_size"], takes_idle_rows)


def _get_vocabulary(archive: Archive, stored: JsonObject) -> Vocabulary:
    arrays = archive.get_all(stored)
    return Vocabulary(arrays["terms"], arrays["weights"], arrays["salts"], bool(arrays["with_letters"]))


_SOLUTION_ARRAYS = ("W", "theta", "A", "label_mean", "objective")


def put_learned(archive: Archive, learned: Learned) -> JsonObject:
    solution: JsonObject | None = None
    if learned.solution is not None:
        solution = {name: archive.put(f"solution/{name}", getattr(learned.solution, name)) for name in _SOLUTION_ARRAYS}
        solution["Q"] = [archive.put(f"solution/Q{v}", learned.solution.Q[v]) for v in VIEWS]
        solution["retained"] = float(learned.solution.retained)
    return {
        "centres": [archive.put(f"hash/{v}/centre", learned.centres[v]) for v in VIEWS],
        "projections": [archive.put(f"hash/{v}/projection", learned.projections[v]) for v in VIEWS],
        "solution": solution,
        "rotation": archive.put("solution/R", learned.rotation),
        "choices": learned.choices,
        "class_gains": learned.class_gains,
        "discriminants": [
            archive.put_all(f"discriminant/{v}", asdict(found)) for v, found in enumerate(learned.discriminants or ())
        ],
    }


def get_learned(archive: Archive, learned: JsonObject) -> Learned:
    solution = None
    if stored := learned["solution"]:
        arrays = {name: archive.get(stored[name]) for name in _SOLUTION_ARRAYS}
        solution = Solution(Q=[archive.get(Q) for Q in stored["Q"]], retained=stored["retained"], **arrays)
    centres, projections = ([archive.get(item) for item in learned[name]] for name in ("centres", "projections"))
    rotation, gains = archive.get(learned["rotation"]), tuple(learned["class_gains"])
    discriminants = [Discriminant(**archive.get_all(stored)) for stored in learned["discriminants"]]
    return Learned(centres, projections, solution, rotation, learned["choices"], gains, discriminants or None)


def put_network(archive: Archive, network: Network | None) -> JsonObject | None:
    if network is None:
        return None
    return {
        "projections": [archive.put(f"network/{v}/projection", network.projections[v]) for v in VIEWS],
        "corrections": [archive.put_all(f"network/{v}", asdict(network.corrections[v])) for v in VIEWS],
        "classifier": network.classifier and archive.put_all("network/classifier", asdict(network.classifier)),
    }


def get_network(archive: Archive, stored: JsonObject | None) -> Network | None:
    if stored is None:
        return None
    return Network(
        [archive.get(projection) for projection in stored["projections"]],
        [Correction(**archive.get_all(correction)) for correction in stored["corrections"]],
        stored["classifier"] and Classifier(**archive.get_all(stored["classifier"])),
    )


def _put_refinement(archive: Archive, refinement: Refinement) -> JsonObject:
    return vars(refinement) | {"network": put_network(archive, refinement.network)}


def _get_refinement(archive: Archive, refinement: JsonObject) -> Refinement:
    network = get_network(archive, refinement["network"])
    return replace(Refinement(**refinement), network=network)


def put_summary(archive: Archive, summary: ScanSummary | None) -> JsonObject | None:
    if summary is None:
        return None
    statistics = summary.statistics
    sums = {key: archive.put(f"statistics/{key}", statistics.packed(key)) for key in sorted(statistics.sums)}
    return {
        "n_rows": summary.n_rows,
        "statistics": sums,
        **put_block(archive, "sample", summary.sample),
        "ledger": archive.put_all("ledger", vars(summary.seen_items)),
    }


def put_block(archive: Archive, name: str, block: Block) -> JsonObject:
    return {
        f"{name}_views": [archive.put(f"{name}/view{v}", block.views[v].matrix()) for v in VIEWS],
        f"{name}_present": [archive.put(f"{name}/present{v}", block.views[v].present) for v in VIEWS],
        f"{name}_labels": archive.put(f"{name}/labels", block.labels),
        f"{name}_rows": archive.put(f"{name}/rows", block.rows),
    }


def get_block(archive: Archive, name: str, stored: JsonObject) -> Block:
    parts = zip(stored[f"{name}_views"], stored[f"{name}_present"], strict=True)
    views = tuple(Rows.packed(archive.get(values), archive.get(present)) for values, present in parts)
    return Block(views, archive.get(stored[f"{name}_labels"]), archive.get(stored[f"{name}_rows"]))


def get_summary(archive: Archive, summary: JsonObject | None) -> ScanSummary | None:
    if summary is None:
        return None
    statistics = Statistics(archive.get_all(summary["statistics"]))
    statistics.unpack()
    sample = get_block(archive, "sample", summary)
    seen_items = SeenItems.stored(**archive.get_all(summary["ledger"])) if "ledger" in summary else SeenItems.empty()
    return ScanSummary(statistics, sample, summary["n_rows"], seen_items)
