"""The command that links two collections: match."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from sspch_dist.cli import console
from sspch_dist.cli.options import (
    STORE_IS_READY,
    Cluster,
    Json,
    ModelFile,
    OneView,
    Overwrite,
    Parsing,
    argument,
    named,
    note_unused,
    option,
    with_groups,
)

if TYPE_CHECKING:
    from sspch_dist.link.collections import Linked
    from sspch_dist.storage.stores.exports import Batch

LINKS_AT_ONCE = 2**18
FILES = "Reading files"


@with_groups
def match(
    model: ModelFile,
    first: Annotated[str, argument("Rows of the model's first view; or, alone, a dataset store with unpaired rows.")],
    output: Annotated[str, option("The .csv or .parquet table of links.", "--output", "-o", show_default=False)],
    files: Parsing,
    cluster: Cluster,
    second: Annotated[str | None, argument("Rows of its second view, in any format that `ingest` reads.")] = None,
    precision: Annotated[float, option("The share of the links that is to be right.")] = 0.9,
    many: Annotated[bool, option("Let a row have several partners.", "--many")] = False,
    ids: Annotated[list[str] | None, option("VIEW=FILE: the ids of its rows, one per line.", panel=FILES)] = None,
    transpose: Annotated[list[str] | None, option("A view that is features × samples.", panel=FILES)] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Link the rows of two collections.

    The table has each link's two ids and its score, surest first. `ingest --pairs` takes it as it is.

    Example: sspch match model.sspch photos.npy captions.npy -o links.csv
    """
    from sspch_dist.link import collections
    from sspch_dist.passes import conforming
    from sspch_dist.storage.files import file_outputs, locations
    from sspch_dist.storage.rows.corpus import view_number
    from sspch_dist.storage.stores import exports, model_file
    from sspch_dist.storage.stores.dataset_store import open_dataset

    location, model = locations.absolute(output), locations.absolute(model)
    collections.check_precision(precision)
    exports.check_export(location, overwrite, [model])
    trained = model_file.load_model(model, model_file.Parts.HASHES)
    id_files = {view_number(view, trained.view_names): path for view, path in named("--ids", ids).items()}
    transposed = {view_number(view, trained.view_names) for view in transpose or ()}
    with ExitStack() as stack:
        table = stack.enter_context(file_outputs.file_output(location, overwrite))
        if second is None:
            corpora = [open_dataset(first)[0]]
            files.note_unused(STORE_IS_READY.format(first))
            note_unused(STORE_IS_READY.format(first), ids=ids, transpose=transpose)
        else:
            corpora = []
            for v, source in enumerate((first, second)):
                side = OneView(**asdict(files), ids=id_files.get(v), transpose=v in transposed)
                corpora.append(
                    stack.enter_context(side.opened(source, trained.known_view(v), location, cluster.on_demand()))
                )
        locations.refuse_overlap(location, [path for corpus in corpora for path in corpus.inputs])
        with cluster.connect_for(max(corpora, key=lambda corpus: corpus.n_rows)):
            if second is None:
                linked = collections.within(trained, corpora[0], precision, many, cluster.block_rows)
                linked = collections.as_in_files(linked, conforming.matched(trained, corpora[0]))
            else:
                linked = collections.between(trained, corpora, precision, many, cluster.block_rows)
        exports.export(table, _batches(linked))
    result = {"location": location, "rows": list(linked.n_rows), "links": len(linked.links)}
    console.report(result | {"estimated_precision": linked.precision}, as_json, console.facts)


def _batches(linked: Linked) -> Iterator[Batch]:
    """At least one, so that a table without links still has its header."""
    from sspch_dist.storage.stores.exports import LINK_COLUMNS

    for start in range(0, max(len(linked.links), 1), LINKS_AT_ONCE):
        part = slice(start, start + LINKS_AT_ONCE)
        ends = zip(linked.ids, linked.links[part].T, strict=True)
        columns = [*(rows if ids is None else ids.entries(rows) for ids, rows in ends), linked.scores[part]]
        yield {name: column.tolist() for name, column in zip(LINK_COLUMNS, columns, strict=True)}
