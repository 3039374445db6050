"""Commands that rank: search, evaluate."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Annotated

from sspch_dist.cli import console, outputs
from sspch_dist.cli.options import (
    FEW_ROWS,
    LIST_FLAGS,
    Cluster,
    CodesStore,
    Json,
    ModelFile,
    OneView,
    Overwrite,
    argument,
    note_unused,
    option,
    with_groups,
)
from sspch_dist.cli.queries import Asking, Queries
from sspch_dist.errors import SspchError, notice
from sspch_dist.typing import JsonObject

if TYPE_CHECKING:
    from sspch_dist.storage.files.file_outputs import FileOutput

Rerank = Annotated[bool, option("Order the nearest codes by the query's unquantised values.", "--rerank")]


@with_groups
def search(
    model: ModelFile,
    codes: CodesStore,
    asking: Asking,
    files: OneView,
    cluster: Cluster,
    k: Annotated[int | None, option("Hits per query; 10 unless --radius is given.", "-k", min=1)] = None,
    radius: Annotated[int | None, option("Find every code within this Hamming distance.", min=0)] = None,
    only: Annotated[str | None, option("A file of the ids that may be hits, or FILE:COLUMN.")] = None,
    recall: Annotated[
        float | None, option("The share of the exact hits to find, as in 0.95; faster, after `sspch partition`.")
    ] = None,
    rerank: Rerank = False,
    output: Annotated[str | None, option("Write the hits to a .csv, .parquet or .html file.", "--output", "-o")] = None,
    show: Annotated[
        list[str] | None, option("A store from `sspch embed` whose photos or texts the page is to show. Repeatable.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find the stored items nearest to each query.

    The search is by Hamming distance, and exact without --recall. --text, --image and --like may be repeated.

    Example: sspch search model.sspch images.zarr --text "dark sunglasses" -o hits.html
    """
    from sspch_dist.cli.hits import Search
    from sspch_dist.core.ids import as_text
    from sspch_dist.searching import retrieval
    from sspch_dist.searching.code_store import contents_of
    from sspch_dist.storage.files import file_outputs, locations
    from sspch_dist.storage.stores import model_file

    asking.check()
    retrieval.check_recall(recall)
    if output:
        outputs.check_table_or_page(output)
    if asking.like and rerank:
        raise SspchError("A stored item has only its bits, so --like has nothing to re-rank by. Leave out --rerank.")
    model = locations.absolute(model)
    trained, stored = model_file.load_model(model, model_file.Parts.HASHES), contents_of(codes)
    stored.check_model(trained.id)
    output = locations.absolute(output) if output else None
    stores = [*map(locations.absolute, show)] if show else stored.header.get("originals", [])
    if not (output and outputs.is_page(output)):
        note_unused("only a page (-o hits.html) shows photos and texts.", show=show)
    asked = asking.read(trained, stored.header["view"], files, cluster, output, LIST_FLAGS if only else ())
    if output:
        file_outputs.check_file_output(output, overwrite, [model, stored.location, *asked.inputs, *stores])
    wanted = None if only is None else (only, as_text(files.listed_ids(only, output)))
    search = Search(asked, k, radius, recall, rerank, wanted)
    with cluster.connect(local=False):
        if output and not outputs.is_page(output):
            with file_outputs.file_output(output, overwrite) as target:
                n_hits = retrieval.on_latest(stored, partial(search.export, target))
        else:
            results = retrieval.on_latest(stored, search.results)
            n_hits = sum(len(result["ids"]) for result in results)
    if output and outputs.is_page(output):
        with file_outputs.file_output(output, overwrite) as target:
            _write_page(target, results, asking, asked, stores, stored.location)
    if output:
        console.report({"location": output, "queries": len(asked.names), "hits": n_hits}, as_json, console.facts)
    else:
        console.report({"model_id": trained.id, "results": results}, as_json, _show_hits)


def _write_page(
    target: FileOutput, results: list[JsonObject], asking: Asking, asked: Queries, stores: list[str], codes: str
) -> None:
    from sspch_dist.cli import page
    from sspch_dist.storage.files import locations

    if not stores:
        notice("The codes do not come from `sspch embed`, so the page has ids only. --show names stores that do.")
    items = page.originals(stores, (name for result in results for name in result["ids"]), codes)
    queries = page.originals(stores if asking.like else asked.originals, asked.names, codes)
    queries |= {path: page.Original((locations.absolute(path),)) for path in asking.image or ()}
    contents = page.render(results, queries, items).encode()
    with target.opened() as file:
        file.write(contents)


def _hits(results: list[JsonObject]) -> list[tuple[object, ...]]:
    return [
        (result["query"], rank, *hit)
        for result in results
        for rank, hit in enumerate(zip(result["ids"], result["distances"], strict=True), start=1)
    ]


def _show_hits(found: JsonObject) -> None:
    from sspch_dist.storage.stores.exports import HIT_COLUMNS

    console.table(HIT_COLUMNS, ([str(cell) for cell in hit] for hit in _hits(found["results"])))


@with_groups
def evaluate(
    model: ModelFile,
    dataset: Annotated[str, argument("A dataset store of queries, best unseen in training.")],
    cluster: Cluster,
    database: Annotated[str | None, option("The dataset store to search; by default, the queries' own.")] = None,
    cutoff: Annotated[int, option("R of MAP@R.", min=1)] = 50,
    k: Annotated[int, option("k of precision@k.", "-k", min=1)] = 10,
    max_queries: Annotated[int, option("Queries sampled per direction.", min=1)] = 2000,
    seed: Annotated[int, option("Of the sample, and of the order within ties.", min=0)] = 0,
    rerank: Rerank = False,
    as_json: Json = False,
) -> None:
    """Score retrieval in both directions, beside chance.

    Relevance is by class, and by an item's own partner.

    Example: sspch evaluate model.sspch test.zarr --database corpus.zarr
    """
    from sspch_dist import Dataset, SemiPairedHasher, evaluation

    hasher = SemiPairedHasher.load(model, statistics=False).set_params(block_rows=cluster.block_rows)
    queries, searched = Dataset.open(dataset), Dataset.open(database) if database else None
    with cluster.connect(local=len(queries) + len(searched or ()) > FEW_ROWS):
        result = evaluation.evaluate(
            hasher, queries, searched, cutoff=cutoff, k=k, max_queries=max_queries, random_state=seed, rerank=rerank
        )
    console.report(result, as_json, console.scores)
