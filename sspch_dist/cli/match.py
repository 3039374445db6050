"""The command that links two collections: match."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from sspch_dist.cli import console, outputs
from sspch_dist.cli.options import (
    STORE_IS_READY,
    Cluster,
    Json,
    OneView,
    Overwrite,
    ParquetFolder,
    Parsing,
    argument,
    named,
    note_unused,
    option,
    with_groups,
)
from sspch_dist.errors import SspchError

if TYPE_CHECKING:
    from sspch_dist.cli.records import Records
    from sspch_dist.link.collections import Linked
    from sspch_dist.link.links import Verdicts
    from sspch_dist.storage.files.file_outputs import FileOutput
    from sspch_dist.storage.rows.corpus import Corpus

FILES = "Reading files"


@with_groups
def match(
    model: Annotated[str, argument("The first collection, in any format that `ingest` reads; or a model.", "FIRST")],
    first: Annotated[str, argument("The second collection. After a model: the first, or a dataset store.", "SECOND")],
    output: Annotated[
        str,
        option(
            "The .csv or .parquet table of links, or an .html page to review them on.",
            "--output",
            "-o",
            show_default=False,
        ),
    ],
    files: Parsing,
    cluster: Cluster,
    second: Annotated[str | None, argument("After a model: the second collection.", "THIRD")] = None,
    pairs: Annotated[
        str | None, option("A table of known pairs. A column `match` may mark non-matches with 0.")
    ] = None,
    precision: Annotated[float, option("The share of the links that is to be right.")] = 0.9,
    many: Annotated[bool, option("Let a row have several partners.", "--many")] = False,
    unmatched: Annotated[str | None, option("Write the rows that get no link to this .csv or .parquet table.")] = None,
    ids: Annotated[list[str] | None, option("VIEW=FILE: the ids of its rows, one per line.", panel=FILES)] = None,
    transpose: Annotated[list[str] | None, option("A view that is features × samples.", panel=FILES)] = None,
    is_folder: ParquetFolder = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Link the rows of two collections.

    Two tables of text need no model and no known pair. Each link has two ids, a score and a probability.

    Example: sspch match shop.csv market.csv -o links.csv

    With a model from `sspch train`: sspch match model.sspch photos.npy texts.npy -o links.csv
    """
    from sspch_dist.cli import link_folder, records
    from sspch_dist.link import collections, unaided
    from sspch_dist.link.links import Verdicts
    from sspch_dist.linking import trained_on
    from sspch_dist.storage.files import file_outputs, locations
    from sspch_dist.storage.rows.corpus import view_number
    from sspch_dist.storage.stores import model_file, table_folder
    from sspch_dist.storage.stores.dataset_store import open_dataset

    wanted = collections.Wanted(precision, many, cluster.block_rows)
    has_model = second is not None or _is_model(locations.absolute(model))
    sources = list(filter(None, (first, second) if has_model else (model, first)))
    if pairs and len(sources) == 1:
        raise SspchError("--pairs goes with two collections. A dataset store has its pairs already.")
    targets = _checked_outputs(
        output, unmatched, overwrite, is_folder, locations.absolute(model) if has_model else None
    )
    trained = model_file.load_model(locations.absolute(model), model_file.Parts.HASHES) if has_model else None
    view_names = trained.view_names if trained else unaided.VIEW_NAMES
    id_files = {view_number(view, view_names): path for view, path in named("--ids", ids).items()}
    transposed = {view_number(view, view_names) for view in transpose or ()}
    with ExitStack() as stack:
        opened = [stack.enter_context(file_outputs.file_output(path, overwrite)) for path in targets[is_folder:]]
        folder = stack.enter_context(table_folder.staged(targets[0], overwrite, (), None)) if is_folder else None
        if len(sources) == 1:
            corpora = [open_dataset(first)[0]]
            files.note_unused(STORE_IS_READY.format(first))
            note_unused(STORE_IS_READY.format(first), ids=ids, transpose=transpose)
        else:
            corpora = []
            for v, source in enumerate(sources):
                side = OneView(**asdict(files), ids=id_files.get(v), transpose=v in transposed)
                view = trained.known_view(v) if trained else v
                corpora.append(stack.enter_context(side.opened(source, view, targets[0], cluster.on_demand())))
        verdicts = _verdicts(pairs, corpora, view_names, files, targets) if pairs else Verdicts.none()
        for location in targets:
            locations.refuse_overlap(location, [path for corpus in corpora for path in corpus.inputs])
        with cluster.connect_for(max(corpora, key=lambda corpus: corpus.n_rows)):
            if trained is None:
                sides = [corpus.only(v) for v, corpus in enumerate(corpora)]
                linked = unaided.link(sides, wanted, verdicts, trained_on)
            elif len(corpora) == 1:
                linked = collections.within(trained, corpora[0], wanted)
            else:
                linked = collections.between(trained, corpora, wanted, verdicts)
            named_sides = records.Records.of(linked, counts_in_files=len(corpora) == 1)
            parts = link_folder.write_parts(folder, linked, named_sides) if folder else []
        with _written(opened, linked, verdicts, named_sides, has_links=not is_folder):
            if folder:
                table_folder.publish(folder, parts, targets[0], overwrite)
    result = {"location": targets[0], "rows": list(map(len, linked.searched)), "links": linked.count}
    console.report(result | {"estimated_precision": linked.precision}, as_json, console.facts)


def _is_model(location: str) -> bool:
    """A file that is in no format of data is taken for one, and so is a missing file that is named like one."""
    from sspch_dist.readers import formats
    from sspch_dist.storage.files import archive, filesystem

    if filesystem.kind(location) != "file":
        return location.endswith(".sspch")
    return archive.is_archive(location) or not formats.is_data_file(location)


def _checked_outputs(
    output: str, unmatched: str | None, overwrite: bool, is_folder: bool, model: str | None
) -> list[str]:
    from sspch_dist.storage.files import file_outputs, locations
    from sspch_dist.storage.stores import exports, table_folder

    targets = [locations.absolute(path) for path in (output, unmatched) if path]
    if is_folder:
        table_folder.check(targets[0], overwrite, [model, *targets[1:]])
    else:
        outputs.check_table_or_page(output)
        file_outputs.check_file_output(targets[0], overwrite, [model])
    if unmatched:
        if locations.real(targets[0]) == locations.real(targets[1]):
            raise SspchError("The links and --unmatched would go to one file. Give each its own.")
        exports.check_export(targets[1], overwrite, [model])
    return targets


def _verdicts(
    pairs: str, corpora: Sequence[Corpus], view_names: Sequence[str], files: Parsing, targets: Sequence[str]
) -> Verdicts:
    from sspch_dist.link.links import Verdicts
    from sspch_dist.readers.pairing.join import IdJoin
    from sspch_dist.readers.pairing.link_table import LinkedView, LinkFiles, LinkTable
    from sspch_dist.storage.files import locations

    sides = [corpus.only(v) for v, corpus in enumerate(corpora)]
    stems = [[posixpath.basename(path).partition(".")[0] for path in side.inputs[-1:]] for side in sides]
    views = [LinkedView([view_names[v], *stems[v]], side.n_rows, side.ids) for v, side in enumerate(sides)]
    with files.reading(targets[0]) as options, IdJoin(options) as join:
        given = LinkFiles.at(pairs, view_names, (), options)
        for location in targets:
            locations.refuse_overlap(location, given.paths)
        return Verdicts.of(*LinkTable(given, views, join, keeps_non_matches=True).judged())


@contextmanager
def _written(
    targets: Sequence[FileOutput], linked: Linked, verdicts: Verdicts, sides: Sequence[Records], has_links: bool
) -> Iterator[None]:
    """The links, if it `has_links`, and the unmatched rows. All are written before any is published."""
    from sspch_dist.cli import records
    from sspch_dist.storage.stores import exports

    with ExitStack() as stack:
        for number, target in enumerate(targets):
            file = stack.enter_context(target.opened())
            if number or not has_links:
                exports.write(file, target.location, records.unmatched_batches(linked, sides))
            elif outputs.is_page(target.location):
                from sspch_dist.cli import review

                file.write(review.render(linked, sides, verdicts).encode())
            else:
                exports.write(file, target.location, records.link_batches(linked, sides))
            file.flush()
        yield
