"""An output that is a store or, by its name, a table."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sspch_dist.storage.claims import FileOutput


def check(location: str | None, overwrite: bool, inputs: Iterable[str]) -> None:
    from sspch_dist.storage import exports, transaction

    if location is not None:
        checked = exports.check_export if exports.is_table(location) else transaction.check_store_output
        checked(location, overwrite, inputs)


@contextmanager
def store_for(location: str | None, overwrite: bool) -> Iterator[tuple[str, FileOutput | None]]:
    """Where the workers write, and the table to make of them, if any. A table has a passing store."""
    from sspch_dist.readers.options import workspace
    from sspch_dist.storage import claims, exports, filesystem, locations

    if location is None:
        with workspace(None) as folder:
            yield f"{folder}/rows", None
    elif not exports.is_table(location):
        yield location, None
    elif locations.is_remote(location):
        store = locations.beside(location, "sspch-rows")
        with claims.file_output(location, overwrite) as table:
            yield store, table
            filesystem.remove(store)
    else:
        with claims.file_output(location, overwrite) as table, workspace(f"{location}.rows") as folder:
            yield f"{folder}/rows", table
