"""Commands that give classes: propagate, for the training rows, and predict, for new ones."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

from sspch_dist.cli import console, describe, outputs
from sspch_dist.cli.options import (
    Cluster,
    DatasetOrFiles,
    Json,
    ModelFile,
    OneView,
    Overwrite,
    ParquetFolder,
    TwoViews,
    argument,
    option,
    with_groups,
)
from sspch_dist.errors import SspchError

if TYPE_CHECKING:
    from sspch_dist.storage.stores.exports import Batch

WHERE = "A store for the scores, or a .csv or .parquet table of labels."


@with_groups
def propagate(
    model: ModelFile,
    files: TwoViews,
    cluster: Cluster,
    output: Annotated[str, option(WHERE, "--output", "-o", show_default=False)],
    dataset: DatasetOrFiles = None,
    graph: Annotated[bool, option("Also store the anchor graph Z.", "--graph")] = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Spread the labels to the unlabelled training rows.

    Writes the matrix F and the predicted labels.

    Example: sspch propagate model.sspch corpus.zarr -o labels.csv
    """
    from sspch_dist.passes.prediction import propagate_to
    from sspch_dist.storage.files import locations
    from sspch_dist.storage.stores import exports, model_file

    location, model = locations.absolute(output), locations.absolute(model)
    if exports.is_table(location) and graph:
        raise SspchError("Z does not fit in a table. With --graph, write a store: -o propagated.zarr.")
    outputs.check(location, overwrite, [model])
    trained = model_file.load_model(model, model_file.Parts.CLASSES)
    trained.propagator()  # refuses a model without labels before a cluster starts
    with (
        files.opened(dataset, location, cluster.on_demand()) as corpus,
        outputs.store_for(location, overwrite) as (store, table),
    ):
        outputs.check(location, overwrite, corpus.inputs)
        with cluster.connect_for(corpus):
            header = propagate_to(trained, corpus, store, graph, overwrite or store != location, cluster.block_rows)
        if table is not None:
            exports.export(table, exports.predictions(store))
    console.report(describe.store(location, header), as_json, console.facts)


@with_groups
def predict(
    model: ModelFile,
    source: Annotated[str, argument("A dataset store, or features in any format that `ingest` reads.")],
    view: Annotated[str, option("Which view the rows are, by name or number.", show_default=False)],
    files: OneView,
    cluster: Cluster,
    output: Annotated[str | None, option(f"{WHERE} Without it, they are printed.", "--output", "-o")] = None,
    is_folder: ParquetFolder = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Give the classes of new rows, from one view.

    Items without it are left out.

    Example: sspch predict model.sspch photos.npy --view image -o classes.csv
    """
    from sspch_dist.passes.prediction import predict_to
    from sspch_dist.storage.files import locations
    from sspch_dist.storage.rows.corpus import view_number
    from sspch_dist.storage.stores import exports, model_file

    if is_folder and not output:
        raise SspchError("--parquet-folder needs a place to write. Name it with -o.")
    location, model = locations.absolute(output) if output else None, locations.absolute(model)
    outputs.check(location, overwrite, [model], is_folder=is_folder)
    trained = model_file.load_model(model, model_file.Parts.CLASSES)
    v = view_number(view, trained.view_names)
    trained.predictor(v)  # refuses a model without classes before any file is read
    with (
        files.opened(source, trained.known_view(v), location, cluster.on_demand()) as corpus,
        outputs.store_for(location, overwrite, is_folder=is_folder) as (store, table),
    ):
        outputs.check(location, overwrite, corpus.inputs, is_folder=is_folder)
        with cluster.connect_for(corpus):
            header = predict_to(
                trained, corpus, v, store, overwrite or store != location, cluster.block_rows, is_folder
            )
        batches = ({name: batch[name] for name in batch if name != "given"} for batch in exports.predictions(store))
        if location is None:
            return _print_predictions(trained.id, batches, as_json)
        if table is not None:
            exports.export(table, batches)
    console.report(describe.store(location, header), as_json, console.facts)


def _print_predictions(model_id: str, batches: Iterable[Batch], as_json: bool) -> None:
    rows = [dict(zip(batch, row, strict=True)) for batch in batches for row in zip(*batch.values(), strict=True)]
    if as_json:
        console.report({"model_id": model_id, "results": rows}, as_json, print)
    else:
        console.table(("id", "label", "score"), ((str(row["id"]), row["labels"], row["score"]) for row in rows))
