"""Models and checkpoints as one file: a zip of a JSON header and .npy arrays. docs/formats.md has the layout."""

from __future__ import annotations

import io
import json
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sspch_dist.core.blocks import VIEWS, Block, Rows
from sspch_dist.core.features.maps import Reduction, ViewMap, Warp
from sspch_dist.core.features.plan import Plan
from sspch_dist.core.model import Evidence, Model
from sspch_dist.core.settings import Settings
from sspch_dist.core.solve.learning import Learned
from sspch_dist.core.solve.solver import Solution
from sspch_dist.core.solve.statistics import Statistics
from sspch_dist.errors import SspchError
from sspch_dist.storage import locations
from sspch_dist.storage.transaction import FORMAT_VERSIONS, check_header
from sspch_dist.version import __version__

HEADER = "header.json"
SYMMETRIC = ("/x0x0", "/x1x1", "/zz")
_DAMAGE = (
    zipfile.BadZipFile,
    KeyError,
    ValueError,
    TypeError,
    EOFError,
    RuntimeError,
    zlib.error,
    struct.error,
    OSError,
)


class _Archive:
    """`put` stores an array and returns the JSON reference that `get` takes."""

    def __init__(self, file: zipfile.ZipFile) -> None:
        self._file = file

    def put(self, name: str, array: Any) -> Any:
        if array is None:
            return None
        if sp.issparse(array):
            parts = {part: self.put(f"{name}/{part}", getattr(array, part)) for part in ("data", "indices", "indptr")}
            return {**parts, "shape": list(map(int, array.shape))}
        # A bare ZipInfo has a fixed date, so equal models are equal files.
        with self._file.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
            np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        return f"{name}.npy"

    def get(self, reference: Any) -> Any:
        if reference is None:
            return None
        if isinstance(reference, dict):
            parts = tuple(self.get(reference[part]) for part in ("data", "indices", "indptr"))
            matrix = sp.csr_array(parts, shape=tuple(reference["shape"]))
            matrix.check_format(full_check=True)
            return matrix
        # Read whole, so that the CRC is checked before a byte is believed.
        return np.lib.format.read_array(io.BytesIO(self._file.read(reference)), allow_pickle=False)


@contextmanager
def _writing(location: str, kind: str) -> Iterator[tuple[_Archive, dict[str, Any]]]:
    header = {"kind": kind, "format_version": FORMAT_VERSIONS[kind], "written_by": __version__}
    with locations.atomic_file(location) as raw, zipfile.ZipFile(raw, "w") as file:
        yield _Archive(file), header
        file.writestr(zipfile.ZipInfo(HEADER), json.dumps(header, indent=1))


@contextmanager
def _reading(location: str, kind: str, remedy: str) -> Iterator[tuple[_Archive, dict[str, Any]]]:
    fs, path = locations.filesystem(location)
    if not fs.isfile(path):
        problem = "is a folder" if fs.exists(path) else "does not exist"
        raise SspchError(f"{location} {problem}; expected a {kind} file from `sspch train`. Check the path.")
    with fs.open(path, "rb") as raw:
        try:
            with zipfile.ZipFile(raw) as file:
                header = json.loads(file.read(HEADER))
                check_header(header, kind, location)
                yield _Archive(file), header
        except SspchError:
            raise
        except _DAMAGE as error:
            raise SspchError(f"{location} is damaged or is not an sspch {kind} ({error}). {remedy}") from None


def save_model(model: Model, location: str, statistics: bool = True) -> None:
    with _writing(location, "model") as (archive, header):
        header |= {
            "id": model.id,
            "settings": asdict(model.settings),
            "views": list(model.view_names),
            "classes": list(model.classes),
            "counts": model.counts,
            "plan": _put_plan(archive, model.plan),
            "learned": _put_learned(archive, model.learned),
            "evidence": _put_evidence(archive, model.evidence if statistics else None),
            "batches": [archive.put(f"batches/{i}", batch) for i, batch in enumerate(model.batches)],
        }
    locations.remove_partial_files(location)


def load_model(location: str) -> Model:
    with _reading(location, "model", "Restore it from a copy, or train it again.") as (archive, header):
        return Model(
            settings=Settings.checked(header["settings"]),
            view_names=tuple(header["views"]),
            classes=tuple(header["classes"]),
            counts=header["counts"],
            plan=_get_plan(archive, header["plan"]),
            learned=_get_learned(archive, header["learned"]),
            id=header["id"],
            evidence=_get_evidence(archive, header["evidence"]),
            batches=[archive.get(batch) for batch in header["batches"]],
        )


@dataclass
class Checkpoint:
    """A scan in progress: the first `done` of its spans are summed in `evidence`."""

    job: Any
    plan: Plan
    populations: tuple[float, ...]
    span_rows: int
    block_rows: int
    done: int = 0
    evidence: Evidence | None = None


def save_checkpoint(checkpoint: Checkpoint, location: str) -> None:
    with _writing(location, "checkpoint") as (archive, header):
        header |= vars(checkpoint)
        header |= {"plan": _put_plan(archive, checkpoint.plan), "evidence": _put_evidence(archive, checkpoint.evidence)}


def load_checkpoint(location: str) -> Checkpoint:
    with _reading(location, "checkpoint", "Delete it to start afresh.") as (archive, header):
        plan, evidence = _get_plan(archive, header["plan"]), _get_evidence(archive, header["evidence"])
        progress = header["span_rows"], header["block_rows"], header["done"]
        return Checkpoint(header["job"], plan, tuple(header["populations"]), *progress, evidence)


_VIEW_NUMBERS = ("width", "n_anchors", "n_neighbors", "sigma2", "bandwidth")


def _put_plan(archive: _Archive, plan: Plan) -> dict[str, Any]:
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
        references = {name: archive.put(f"plan/{v}/{name}", array) for name, array in arrays.items()}
        views.append({"warp": view.warp.name, "sparse": view.warp.sparse, **numbers, "arrays": references})
    return {"views": views, "kernel_widths": plan.kernel_widths, "sample_size": plan.sample_size}


def _get_plan(archive: _Archive, plan: dict[str, Any]) -> Plan:
    maps = []
    for view in plan["views"]:
        arrays = {name: archive.get(reference) for name, reference in view["arrays"].items()}
        reduction = None if arrays["pca_basis"] is None else Reduction(arrays["pca_mean"], arrays["pca_basis"])
        warp = Warp(view["warp"], view["sparse"], arrays["floor"], arrays["shift"], arrays["scale"])
        numbers = {name: view[name] for name in _VIEW_NUMBERS}
        points = {name: arrays[name] for name in ("landmarks", "kernel_shift")}
        maps.append(ViewMap(reduction=reduction, warp=warp, **points, **numbers))
    return Plan(tuple(maps), tuple(plan["kernel_widths"]), plan["sample_size"])


_SOLUTION_ARRAYS = ("W", "theta", "A", "label_mean", "objective")


def _put_learned(archive: _Archive, learned: Learned) -> dict[str, Any]:
    solution = None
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
    }


def _get_learned(archive: _Archive, learned: dict[str, Any]) -> Learned:
    solution = None
    if stored := learned["solution"]:
        arrays = {name: archive.get(stored[name]) for name in _SOLUTION_ARRAYS}
        solution = Solution(Q=[archive.get(Q) for Q in stored["Q"]], retained=stored["retained"], **arrays)
    centres, projections = ([archive.get(item) for item in learned[name]] for name in ("centres", "projections"))
    return Learned(centres, projections, solution, archive.get(learned["rotation"]), learned["choices"])


def _put_evidence(archive: _Archive, evidence: Evidence | None) -> dict[str, Any] | None:
    if evidence is None:
        return None
    sums = {
        key: archive.put(
            f"statistics/{key}", value[np.tri(len(value), dtype=bool)] if key.endswith(SYMMETRIC) else value
        )
        for key, value in sorted(evidence.statistics.sums.items())
    }
    sample = evidence.sample
    return {
        "n_rows": evidence.n_rows,
        "statistics": sums,
        "sample_views": [archive.put(f"sample/view{v}", sample.views[v].matrix()) for v in VIEWS],
        "sample_present": [archive.put(f"sample/present{v}", sample.views[v].present) for v in VIEWS],
        "sample_labels": archive.put("sample/labels", sample.labels),
        "sample_rows": archive.put("sample/rows", sample.rows),
    }


def _get_evidence(archive: _Archive, evidence: dict[str, Any] | None) -> Evidence | None:
    if evidence is None:
        return None
    sums = {
        key: _symmetric(archive.get(reference)) if key.endswith(SYMMETRIC) else archive.get(reference)
        for key, reference in evidence["statistics"].items()
    }
    views = tuple(
        Rows.packed(archive.get(evidence["sample_views"][v]), archive.get(evidence["sample_present"][v])) for v in VIEWS
    )
    sample = Block(views, archive.get(evidence["sample_labels"]), archive.get(evidence["sample_rows"]))
    return Evidence(Statistics(sums), sample, evidence["n_rows"])


def _symmetric(lower: np.ndarray) -> np.ndarray:
    size = int(np.sqrt(2 * len(lower)))
    matrix, mask = np.empty((size, size)), np.tri(size, dtype=bool)
    matrix[mask] = matrix.T[mask] = lower
    return matrix
