"""Commands that make, change and export a codes store: encode, partition, remove, export."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from sspch_dist.cli import console, describe, outputs
from sspch_dist.cli.options import (
    Cluster,
    CodesStore,
    Json,
    ModelFile,
    OneView,
    Overwrite,
    ParquetFolder,
    Parsing,
    argument,
    note_unused,
    option,
    with_groups,
)
from sspch_dist.errors import SspchError
from sspch_dist.typing import JsonObject

if TYPE_CHECKING:
    from sspch_dist.method.model import Model


@with_groups
def encode(
    model: ModelFile,
    source: Annotated[str, argument("A dataset store, or features in any format that `ingest` reads.")],
    view: Annotated[str, option("Which view to encode, by name or number.", show_default=False)],
    output: Annotated[
        str, option("The codes store to write, or a file as for `export`.", "--output", "-o", show_default=False)
    ],
    files: OneView,
    cluster: Cluster,
    append: Annotated[bool, option("Add to the store; an item with a known id is replaced.", "--append")] = False,
    values: Annotated[bool, option("Write the float32 vectors whose signs are the codes.", "--values")] = False,
    is_folder: ParquetFolder = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Encode one view to packed codes.

    Items without it are left out. After a kill, the same command resumes.

    Example: sspch encode model.sspch corpus.zarr --view text -o text.zarr
    """
    from sspch_dist.passes import encoding
    from sspch_dist.searching import code_exports
    from sspch_dist.searching.code_store import Contents
    from sspch_dist.storage.files import filesystem, locations
    from sspch_dist.storage.rows.corpus import view_number
    from sspch_dist.storage.stores import model_file
    from sspch_dist.storage.stores.exports import FAISS_SUFFIXES
    from sspch_dist.storage.stores.value_store import Values

    location, model = locations.absolute(output), locations.absolute(model)
    if append and (overwrite or is_folder or outputs.is_file(location, of_codes=True)):
        raise SspchError("--append adds to a codes store. Name one with -o, and leave out --overwrite.")
    if values and (append or location.lower().endswith(FAISS_SUFFIXES)):
        raise SspchError(
            "--values writes a new .npy, .parquet or .csv file, or a new store. Name one, without --append."
        )
    append = append and filesystem.exists(location)
    if not append:
        outputs.check(location, overwrite, [model], of_codes=True, is_folder=is_folder)
    trained = model_file.load_model(model, model_file.Parts.HASHES)
    v = view_number(view, trained.view_names)
    if append:
        return console.report(_append(trained, v, source, location, files, cluster), as_json, console.facts)
    with (
        files.opened(source, trained.known_view(v), location, cluster.on_demand()) as corpus,
        outputs.store_for(location, overwrite, of_codes=True, is_folder=is_folder) as (store, table),
    ):
        outputs.check(location, overwrite, corpus.inputs, of_codes=True, is_folder=is_folder)
        with cluster.connect_for(corpus):
            write = encoding.transform_to if values else encoding.encode_to
            header = write(trained, corpus, v, store, overwrite or store != location, cluster.block_rows, is_folder)
        if table is not None:
            code_exports.export(table, Values(store) if values else Contents(store))
    console.report(describe.store(location, header), as_json, console.facts)


def _append(trained: Model, v: int, source: str, location: str, files: OneView, cluster: Cluster) -> JsonObject:
    import uuid

    from sspch_dist.passes import appending
    from sspch_dist.searching.code_store import Contents

    store = Contents(location)
    store.check_model(trained.id)
    if store.header["view"] != trained.view_names[v]:
        raise SspchError(f"{location} holds the view {store.header['view']!r}. Give that as --view, or another store.")
    # A workspace of its own, so that several appends can wait their turns.
    with files.opened(
        source, trained.known_view(v), f"{location}.{uuid.uuid4().hex[:8]}", cluster.on_demand()
    ) as corpus:
        with cluster.connect_for(corpus):
            _, added = appending.append(trained, corpus, store, cluster.block_rows)
        numbered = {"first_id": int(added[0])} if corpus.only(v).ids is None and len(added) else {}
    return {"location": location, "added": len(added), **numbered}


@with_groups
def partition(
    codes: CodesStore,
    cluster: Cluster,
    queries: Annotated[
        str | None,
        option("A codes store of queries like the real ones, to calibrate recall on; by default, training rows."),
    ] = None,
    partitions: Annotated[
        int | None, option("How many; by default, twice the square root of the codes.", min=1, max=2**16)
    ] = None,
    seed: Annotated[int, option("Of the samples.", min=0)] = 0,
    as_json: Json = False,
) -> None:
    """Prepare a codes store for `search --recall`.

    Such a search scans only the partitions near its query. The store can be searched and changed meanwhile.

    Example: sspch partition images.zarr
    """
    import sspch_dist

    note_unused("the codes are read in whole chunks.", block_rows=cluster.block_rows)
    store = sspch_dist.Codes.open(codes)
    with cluster.connect(local=False):
        sspch_dist.partition(store, queries, n_partitions=partitions, random_state=seed)
    console.report(describe.opened_store(store.location, "codes"), as_json, console.facts)


@with_groups
def remove(
    codes: CodesStore,
    files: Parsing,
    ids: Annotated[list[str] | None, argument("The ids of the items.")] = None,
    id_file: Annotated[str | None, option("A file of ids, one per line, or FILE:COLUMN.", "--ids")] = None,
    as_json: Json = False,
) -> None:
    """Take items out of a codes store.

    Example: sspch remove images.zarr 1163 1164
    """
    from sspch_dist.core.ids import as_text, composed
    from sspch_dist.searching import code_writer
    from sspch_dist.searching.code_store import contents_of

    if not ids and id_file is None:
        raise SspchError("Name the items to remove: give their ids, or --ids FILE.")
    if id_file is None:
        files.note_unused("no file is read without --ids.")
    store = contents_of(codes)
    wanted = as_text([*map(composed, ids or ()), *(files.listed_ids(id_file) if id_file else ())])
    held = store.small_copy if store.base.n_rows <= code_writer.FOLD_BY else None
    changed = code_writer.remove(store, wanted, held)
    result = {"location": changed.location, "ids": len(set(wanted.tolist()))}
    console.report(result | ({"removed": held.only(wanted).most_hits} if held else {}), as_json, console.facts)


def export(
    codes: CodesStore,
    output: Annotated[str, option("A .parquet, .csv, .npy or .faiss file.", "--output", "-o", show_default=False)],
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write a store's ids and codes for other programs.

    Beside a .npy or .faiss file, NAME.ids.txt has the id of each row.

    Example: sspch export images.zarr -o images.faiss
    """
    from sspch_dist.searching import code_exports
    from sspch_dist.searching.code_store import contents_of
    from sspch_dist.storage.files import file_outputs, locations

    store, location = contents_of(codes), locations.absolute(output)
    code_exports.check(location, overwrite, [store.location])
    with file_outputs.file_output(location, overwrite) as target:
        code_exports.export(target, store)
    id_file = code_exports.id_file_of(location)
    result = {"location": location, "codes": store.count, "bits": store.header["bits"]}
    console.report(result | ({"ids": id_file} if id_file else {}), as_json, console.facts)
