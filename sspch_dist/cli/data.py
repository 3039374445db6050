"""Commands that make, check and describe data: embed, ingest, check, synth, info."""

from __future__ import annotations

from functools import partial
from typing import Annotated

import typer

from sspch_dist.cli import console, describe, outputs
from sspch_dist.cli.options import (
    Cluster,
    DatasetOrFiles,
    Json,
    Overwrite,
    Parsing,
    TwoViews,
    argument,
    note_unused,
    numbers,
    option,
    with_groups,
)
from sspch_dist.errors import SspchError, notice
from sspch_dist.typing import JsonObject

NewStore = Annotated[str, argument("The dataset store to write, such as corpus.zarr or s3://bucket/corpus.zarr.")]


@with_groups
def ingest(
    store: NewStore,
    files: TwoViews,
    cluster: Cluster,
    float32: Annotated[
        bool, option("Store features as float32, which trains twice as fast as float64.", "--float32")
    ] = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Turn two views and their labels into a dataset store.

    Reads .npy, .npz, zarr, HDF5, AnnData, netCDF, MATLAB, Parquet, Arrow, safetensors, JSON Lines, CSV and .xlsx.

    Items are paired by id where both views have ids, and otherwise by row. --pairs links them many to many.
    It works on threads, unless --workers or --scheduler is given. After a kill, the same command resumes.

    Example: sspch ingest corpus.zarr --view image=data.mat:I_tr --view text=text.npy --labels labels.csv
    """
    from dataclasses import asdict, replace

    import numpy as np

    from sspch_dist.core.text import is_text_width
    from sspch_dist.passes.ingest import ingest as copy_to_store
    from sspch_dist.storage.files import locations, transaction

    note_unused("ingest works a chunk at a time.", block_rows=cluster.block_rows)
    location = locations.absolute(store)
    transaction.check_store_output(location, overwrite, ())
    with files.assembled(location, cluster.on_demand(local=False)) as assembled:
        corpus = assembled.corpus
        if float32:
            narrow = [e if is_text_width(e.width) else replace(e, dtype=np.dtype(np.float32)) for e in corpus.extents]
            corpus = replace(corpus, extents=tuple(narrow))
        with cluster.connect(local=False):
            header = copy_to_store(corpus, location, overwrite, asdict(files))
    if not header["pairs"]:
        notice(
            "No item has both views. Training needs pairs, unless the views share a space (train --shared-space). "
            "So check the ids or the pairing; if the items are the columns, see --transpose."
        )
    summary = describe.store(location, header) | {"unmatched_labels": assembled.unmatched_labels}
    if assembled.unmatched_links is not None:
        summary["unmatched_links"] = assembled.unmatched_links
    console.report(summary, as_json, console.facts)


def synth(
    store: NewStore,
    rows: Annotated[int, option("Items.")] = 100_000,
    columns: Annotated[str, option("Of the two views, image and text.")] = "150,500",
    classes: Annotated[int, option("Classes.")] = 24,
    paired: Annotated[float, option("The share of items with both views.")] = 0.5,
    labelled: Annotated[float, option("The share of items with a label.")] = 0.5,
    density: Annotated[float, option("Below 1, the text view is sparse, with this share of non-zeros.")] = 1.0,
    seed: Annotated[int, option("Fixes the classes and the views.")] = 0,
    batch: Annotated[int, option("Another number gives other items of the same classes.")] = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write a synthetic corpus of any size, block by block."""
    from sspch_dist.storage.files.locations import absolute
    from sspch_dist.synthetic import Recipe

    widths = numbers("--columns", columns, int)
    if len(widths) != 2:
        raise SspchError("--columns takes two numbers, as in 150,500.")
    recipe = Recipe(rows, (widths[0], widths[1]), classes, paired, labelled, density, seed, batch)
    header = recipe.write(store, overwrite)
    console.report(describe.store(absolute(store), header), as_json, console.facts)


def info(
    path: Annotated[str, argument("A store, a model, or data in any format that `ingest` reads.")],
    as_json: Json = False,
) -> None:
    """Describe a store, a model or a data file."""
    from sspch_dist.storage.files import headers, locations
    from sspch_dist.storage.stores import model_file

    location = locations.absolute(path)
    if header := headers.find_header(location):
        if header["kind"] not in headers.FORMAT_VERSIONS:
            raise SspchError(f"{location} holds {header['kind']}, which a later release wrote. Upgrade sspch_dist.")
        description = describe.opened_store(location, header["kind"])
    elif _is_data(location):
        description = {"location": location} | _described_data(path)
    else:
        description = describe.model(location, model_file.load_model(location))
    console.report(description, as_json, console.facts_in_full)


def _is_data(location: str) -> bool:
    """A model may have any name, so only its contents say that it is one."""
    from sspch_dist.readers import formats
    from sspch_dist.storage.files import archive, filesystem

    if filesystem.kind(location) != "file":
        return True
    return formats.is_data_file(location) and not archive.is_archive(location)


def _described_data(path: str) -> JsonObject:
    from sspch_dist.readers.describe import describe as describe_data

    try:
        with Parsing().reading(None) as options:
            return describe_data(path, options)
    except SspchError as error:
        raise SspchError(f"{path} is not an sspch store or model, nor data that can be read. {error}") from None


@with_groups
def check(
    files: TwoViews,
    cluster: Cluster,
    dataset: DatasetOrFiles = None,
    plot: Annotated[str | None, option("Draw the pairs' likeness along the rows, to a .png, .svg or .pdf.")] = None,
    every_row: Annotated[bool, option("Read every row. By default, at most 4 GiB, from end to end.", "--all")] = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Say what is wrong with a corpus, before you train on it.

    It looks for mispaired rows, outlying rows and columns, constant views, duplicates and tiny classes.
    The exit status is 1 if a finding is serious.

    Example: sspch check corpus.zarr --plot likeness.png
    """
    from sspch_dist.checks import full_check
    from sspch_dist.storage.files import file_outputs

    plot = outputs.plot_location(plot)
    with files.opened(dataset, plot, cluster.on_demand(local=False)) as corpus:
        if plot:
            file_outputs.check_file_output(plot, overwrite, corpus.inputs)
        with cluster.connect(local=False):
            result = full_check.check(corpus, every_row, cluster.block_rows)
    if plot:
        from sspch_dist import plots

        outputs.save_plot(plots.likeness(result), plot, overwrite)
    console.report(result, as_json, _show)
    if not result["ok"]:
        raise typer.Exit(1)


def _show(result: JsonObject) -> None:
    print(f"Read {result['rows_read']:,} of {result['rows']:,} rows, and compared {result['pairs_compared']:,} pairs.")
    if result["likeness"] is not None:
        print(f"The pairs' likeness is {result['likeness']:.2f}; random pairs give 0.50, and the best 1.")
    if result["shared_space"]:
        print("The views already share a space, so training needs few pairs.")
    elif result["shared_space"] is not None:
        print("The views do not share a space, so training will learn one from the pairs.")
    for finding in result["findings"]:
        print(console.printable(f"\n{'Serious' if finding['serious'] else 'Remark'}: {finding['message']}"))
    print("\nNothing serious was found." if result["ok"] else "\nMend what is serious before you train.")


@with_groups
def embed(
    source: Annotated[str, argument("A folder of photos, or TABLE:COLUMN of texts.")],
    output: Annotated[str, option("The embeddings store to write.", "--output", "-o", show_default=False)],
    files: Parsing,
    cluster: Cluster,
    model: Annotated[str | None, option("A pretrained model's name on Hugging Face, or its folder.")] = None,
    document_prompt: Annotated[
        str | None, option("Put before each text. By default the model's own; '' is none.")
    ] = None,
    query_prompt: Annotated[str | None, option("Put before each query of `search --text`, likewise.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Turn photos or texts into features, for `ingest`.

    It needs the embed extra. A photo's id is its name without the ending. After a kill, the same command resumes.

    Example: sspch embed products.csv:title -o titles.zarr
    """
    from sspch_dist.embedding.embed import run
    from sspch_dist.storage.files import locations

    location = locations.absolute(output)
    with files.reading(location) as options:
        prompts = (query_prompt, document_prompt)
        header = run(source, location, model, prompts, options, overwrite, partial(cluster.connect, True))
    console.report(describe.store(location, header), as_json, console.facts)
