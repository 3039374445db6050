"""An output that is a store or, by its name, a file."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from sspch_dist.errors import SspchError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sspch_dist.storage.files.file_outputs import FileOutput


def is_file(location: str, of_codes: bool) -> bool:
    from sspch_dist.searching import code_exports
    from sspch_dist.storage.stores import exports

    return exports.is_table(location) or (of_codes and code_exports.is_array_file(location))


def is_page(location: str) -> bool:
    return location.lower().endswith((".html", ".htm"))


def check_table_or_page(location: str) -> None:
    from sspch_dist.storage.stores import exports

    if not is_page(location) and not exports.is_table(location):
        raise SspchError(f"Cannot tell what format {location} should be. End its name in .csv, .parquet or .html.")


def check(
    location: str | None, overwrite: bool, inputs: Iterable[str], of_codes: bool = False, is_folder: bool = False
) -> None:
    from sspch_dist.searching import code_exports
    from sspch_dist.storage.files import transaction
    from sspch_dist.storage.stores import exports, table_folder

    if location is None:
        return
    if is_folder:
        table_folder.check(location, overwrite, inputs)
    elif not is_file(location, of_codes):
        transaction.check_store_output(location, overwrite, inputs)
    elif of_codes:
        code_exports.check(location, overwrite, inputs)
    else:
        exports.check_export(location, overwrite, inputs)


@contextmanager
def store_for(
    location: str | None, overwrite: bool, of_codes: bool = False, is_folder: bool = False
) -> Iterator[tuple[str, FileOutput | None]]:
    """Where the workers write, and the table to make of them, if any. A table has a passing store."""
    from sspch_dist.readers.options import workspace
    from sspch_dist.storage.files import file_outputs, headers, locations, transaction

    if location is None:
        with workspace(None) as folder:
            yield f"{folder}/rows", None
    elif is_folder or not is_file(location, of_codes):
        yield location, None
    elif locations.is_remote(location):
        store = locations.beside(location, "sspch-rows")
        with file_outputs.file_output(location, overwrite) as table:
            yield store, table
            header = headers.read_header(store)
            if header is not None and table.is_ours():  # or else that is the later job's
                transaction.discard(store, header)
    else:
        with file_outputs.file_output(location, overwrite) as table, workspace(f"{location}.rows") as folder:
            yield f"{folder}/rows", table


def plot_location(plot: str | None) -> str | None:
    from sspch_dist.storage.files import locations

    if plot and not plot.lower().endswith((".png", ".svg", ".pdf")):
        raise SspchError(f"Cannot tell what format {plot} should be. End its name in .png, .svg or .pdf.")
    return plot and locations.absolute(plot)


def save_plot(figure: Figure, location: str, overwrite: bool) -> None:
    from sspch_dist.storage.files import file_outputs

    with file_outputs.file_output(location, overwrite) as target, target.opened() as file:
        figure.savefig(file, format=location[-3:].lower(), dpi=130)
