"""Commands that use a model: encode, search, evaluate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from sspch_dist.cli import console, describe, outputs
from sspch_dist.cli.options import Cluster, Json, ModelFile, OneView, Overwrite, argument, option, with_groups
from sspch_dist.errors import SspchError, notice

if TYPE_CHECKING:
    from sspch_dist.core.model import Model
    from sspch_dist.storage.corpus import Corpus

HIT_COLUMNS = ("query", "rank", "id", "distance")


@with_groups
def encode(
    model: ModelFile,
    source: Annotated[str, argument("A dataset store, or features in any format that `ingest` reads.")],
    view: Annotated[str, option("Which view to encode, by name or number.", show_default=False)],
    output: Annotated[
        str, option("The codes store to write, or a .parquet or .csv table.", "--output", "-o", show_default=False)
    ],
    files: OneView,
    cluster: Cluster,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Encode one view to packed codes.

    Items without it are left out. After a kill, the same command resumes.

    Example: sspch encode model.sspch corpus.zarr --view text -o text.zarr
    """
    from sspch_dist.cluster.passes import encoding
    from sspch_dist.storage import code_exports, locations, model_file
    from sspch_dist.storage.code_store import Codes
    from sspch_dist.storage.corpus import view_number

    location, model = locations.absolute(output), locations.absolute(model)
    outputs.check(location, overwrite, [model])
    trained = model_file.load_model(model)
    v = view_number(view, trained.view_names)
    with (
        files.opened(source, trained.known_view(v), location) as corpus,
        outputs.store_for(location, overwrite) as (store, table),
    ):
        outputs.check(location, overwrite, corpus.inputs)
        with cluster.connect_for_view(corpus):
            header = encoding.encode_to(trained, corpus, v, store, overwrite or store != location, cluster.block_rows)
        if table is not None:
            code_exports.export(table, Codes.open(store))
    console.report(describe.store(location, header), as_json, console.facts)


@with_groups
def search(
    model: ModelFile,
    codes: Annotated[str, argument("A codes store from `sspch encode`, made with this model.")],
    queries: Annotated[
        str, option("The queries' features, in any format that `ingest` reads, or a dataset store.", show_default=False)
    ],
    files: OneView,
    cluster: Cluster,
    view: Annotated[str | None, option("The queries' view; by default, the one that the codes are not.")] = None,
    k: Annotated[int | None, option("Hits per query; 10 unless --radius is given.", "-k", min=1)] = None,
    radius: Annotated[int | None, option("Find every code within this Hamming distance.", min=0)] = None,
    output: Annotated[str | None, option("Write the hits to a .csv or .parquet file.", "--output", "-o")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find the stored items nearest to each query.

    The search is exact, by Hamming distance.

    Example: sspch search model.sspch text.zarr --queries queries.npy --view image -k 10
    """
    from sspch_dist import retrieval
    from sspch_dist.storage import claims, exports, locations, model_file
    from sspch_dist.storage.code_store import Codes
    from sspch_dist.storage.corpus import view_number

    trained, stored = model_file.load_model(model := locations.absolute(model)), Codes.open(codes)
    retrieval.check_model(stored, trained.id)
    v = 1 - view_number(stored.view, trained.view_names) if view is None else view_number(view, trained.view_names)
    with files.opened(queries, trained.known_view(v), None) as corpus:
        if output:
            exports.check_export(
                output := locations.absolute(output), overwrite, [model, stored.location, *corpus.inputs]
            )
        query_codes, names = _encoded_queries(trained, corpus, v)
    with cluster.connect(local=False):
        distances, ids = retrieval.search(query_codes, stored, k, radius=radius)
    results = [
        {"query": name, "ids": i.tolist(), "distances": d.tolist()}
        for name, i, d in zip(names, ids, distances, strict=True)
    ]
    if output:
        hits = _hits(results)
        with claims.file_output(output, overwrite) as target:
            exports.export(target, [{name: [hit[j] for hit in hits] for j, name in enumerate(HIT_COLUMNS)}])
        console.report({"location": output, "queries": len(results), "hits": len(hits)}, as_json, console.facts)
    else:
        console.report({"model_id": trained.id, "results": results}, as_json, _show_hits)


def _encoded_queries(trained: Model, corpus: Corpus, v: int) -> tuple[Any, list[Any]]:
    import numpy as np

    from sspch_dist.cluster import memory
    from sspch_dist.cluster.passes import encoding

    corpus = encoding.one_view(trained, corpus, v)
    codes, rows = [], []
    for block in corpus.blocks(max(1, min(memory.BLOCK_ROWS, int(memory.SAMPLE_BYTES / memory.row_bytes(corpus))))):
        codes.append(trained.hashes[v].encode(block.views[v])[block.views[v].present])
        rows += block.rows[block.views[v].present].tolist()
    if not rows:
        raise SspchError(f"No query has the view {trained.view_names[v]!r}. Check --queries and --view.")
    if len(rows) < corpus.n_rows:
        notice(f"{corpus.n_rows - len(rows):,} rows lack the view {trained.view_names[v]!r} and are not searched for.")
    return np.vstack(codes), corpus.ids.matrix(0, corpus.n_rows)[rows].tolist() if corpus.ids else rows


def _hits(results: list[dict[str, Any]]) -> list[tuple[Any, ...]]:
    return [
        (result["query"], rank, *hit)
        for result in results
        for rank, hit in enumerate(zip(result["ids"], result["distances"], strict=True), start=1)
    ]


def _show_hits(found: dict[str, Any]) -> None:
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
    as_json: Json = False,
) -> None:
    """Score retrieval in both directions, beside chance.

    Relevance is by class, and by an item's own partner.

    Example: sspch evaluate model.sspch test.zarr --database corpus.zarr
    """
    from sspch_dist import Dataset, SemiPairedHasher, evaluation

    hasher = SemiPairedHasher.load(model).set_params(block_rows=cluster.block_rows)
    queries, searched = Dataset.open(dataset), Dataset.open(database) if database else None
    with cluster.connect():
        result = evaluation.evaluate(
            hasher, queries, searched, cutoff=cutoff, k=k, max_queries=max_queries, random_state=seed
        )
    console.report(result, as_json, console.scores)
