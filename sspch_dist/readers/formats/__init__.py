"""A module for each format. Adding one to this folder is all that it takes.

It declares `SUFFIXES` and `open_table(path, request, options)`, and imports heavy libraries only when called. A format
whose files are folders also declares `MARKERS`, the names by which such a folder is known. One that opens a
file with a request or two, and keeps no copy or handle of it, declares `IN_PLACE`: its shards are opened side by side.
"""

from __future__ import annotations

import functools
import importlib
import os
import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from sspch_dist.errors import SspchError
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Request, Table
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.disk import NO_ROOM

PICKLE_SUFFIXES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")
OTHER_WORKBOOKS = (".xls", ".xlsb", ".ods", ".numbers")


@functools.cache
def by_suffix() -> dict[str, ModuleType]:
    modules = [importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)]
    return {suffix: module for module in modules for suffix in module.SUFFIXES}


def suffix_of(path: str) -> str:
    return os.path.splitext(path.lower().removesuffix(".gz"))[1]


def is_data_file(path: str) -> bool:
    return suffix_of(path) in (*by_suffix(), *PICKLE_SUFFIXES, *OTHER_WORKBOOKS)


def is_read_in_place(path: str) -> bool:
    return getattr(by_suffix().get(suffix_of(path)), "IN_PLACE", False)


def of_folder(path: str) -> ModuleType | None:
    """The format whose file this folder is."""
    if filesystem.kind(path) == "file":
        return None
    for module in by_suffix().values():
        if any(filesystem.exists(f"{path}/{marker}") for marker in getattr(module, "MARKERS", ())):
            return module
    return None


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    suffix = suffix_of(path)
    module = (None if is_read_in_place(path) else of_folder(path)) or by_suffix().get(suffix)
    if module is not None:
        with damage_named(path):
            return module.open_table(path, request, options)
    if suffix in PICKLE_SUFFIXES:
        raise SspchError(f"{path} is a pickle, which can run code and is never loaded. Save the array with numpy.save.")
    if suffix in OTHER_WORKBOOKS:
        raise SspchError(f'{path} is a workbook of a kind that is not read. Save it as .xlsx, or as "CSV UTF-8".')
    raise SspchError(f"{path} is of no known format. Use one of {', '.join(sorted(by_suffix()))}.")


@contextmanager
def damage_named(path: str) -> Iterator[None]:
    """Parsers raise almost anything on a damaged file."""
    try:
        yield
    except (SspchError, MemoryError, PermissionError):
        raise
    except Exception as error:
        if getattr(error, "errno", None) in NO_ROOM:
            raise
        kind = suffix_of(path) or "data"
        raise SspchError(f"{path} is damaged, or is not a {kind} file ({error}). Save it again.") from None
