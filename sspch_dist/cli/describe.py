"""Stores and models as plain dictionaries, for `info` and for each command's closing summary."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sspch_dist.typing import JsonObject

if TYPE_CHECKING:
    from sspch_dist.method.model import Model


def store(location: str, header: JsonObject) -> JsonObject:
    return {"location": location} | {
        key: value
        for key, value in header.items()
        if key not in ("folder", "job", "complete", "stamp", "next", "queries")
    }


def opened_store(location: str, kind: str) -> JsonObject:
    from sspch_dist.searching import code_store
    from sspch_dist.searching.code_store import Contents
    from sspch_dist.storage.files.headers import open_complete

    header = open_complete(location, kind)[0]
    if "changes" not in header and "partitions" not in header:
        return store(location, header)
    now = Contents(location)
    counts = {"rows": now.count, "codes": now.count, "changes": now.n_changed}
    partitions = {"partitioning": code_store.summary(now)} if "partitions" in now.header else {}
    return store(
        location, {key: value for key, value in now.header.items() if key != "partitions"} | counts | partitions
    )


def model(location: str, trained: Model) -> JsonObject:
    from sspch_dist.core.text import n_columns
    from sspch_dist.storage.files.headers import FORMAT_VERSIONS

    counts, solution = trained.counts, trained.learned.solution
    description = {
        "location": location,
        "kind": "model",
        "format_version": trained.format_version or FORMAT_VERSIONS["model"],
        "model_id": trained.id,
        "method": trained.settings.method,
        "bits": trained.settings.n_bits,
        "seed": trained.settings.random_state,
        "rows": counts["rows"],
        "views": [
            {"name": name, "rows": counts[key], "columns": n_columns(view.width)}
            | ({"text": True, "terms": len(view.vocabulary.terms)} if view.vocabulary else {})
            | ({"encoder": encoder.to_json()} if encoder else {})
            for name, key, view, encoder in zip(
                trained.view_names, ("first", "second"), trained.plan.maps, trained.encoders, strict=True
            )
        ],
        "pairs": counts["pairs"],
        "labelled": counts["labelled"],
        "classes": list(trained.classes),
        "batches": trained.n_batches,
        "can_update": trained.summary is not None,
        "choices": trained.choices(),
    }
    if solution is None:
        return description
    return description | {
        "theta": solution.theta.tolist(),
        "iterations": len(solution.objective),
        "objective": solution.objective.tolist(),
    }
