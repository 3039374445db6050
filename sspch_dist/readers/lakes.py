"""Folders in which a log or a manifest, and not the listing, says which files make up the table."""

from __future__ import annotations

import json
import os
import posixpath
from collections import defaultdict
from collections.abc import Callable
from urllib.parse import unquote

from sspch_dist.errors import SspchError, StorageError, notice
from sspch_dist.readers.options import ReadOptions
from sspch_dist.storage.files import filesystem, locations
from sspch_dist.storage.files.retries import is_denial

DELTA_LOG = "_delta_log"
HUGGING_FACE_STATE, HUGGING_FACE_INFO = "state.json", "dataset_info.json"
UNREAD_FEATURES = {"deletionVectors": "delta.enableDeletionVectors", "columnMapping": "delta.columnMapping.mode"}
EXPORT = "Export the current rows to plain Parquet."


def is_table(folder: str, options: ReadOptions) -> bool:
    """Whether this is the top of a table whose files may lie at any depth."""
    return _kind_of(folder, options.listing(folder).__contains__) is not None


def live_files(files: list[str], options: ReadOptions) -> list[str]:
    """Of the files that a folder or a glob names, those that still count. They may belong to several tables."""
    by_table = defaultdict[tuple[str, str | None], list[str]](list)
    for path in files:
        folder = posixpath.dirname(path)
        table = _table_around(folder, options) if path.endswith(".parquet") else None
        by_table[table or (folder, HUGGING_FACE_STATE if path.endswith(".arrow") else None)].append(path)
    if not any(kind for _, kind in by_table):
        return files
    return [path for (folder, kind), own in by_table.items() for path in _live(own, folder, kind, options)]


def _kind_of(folder: str, has: Callable[[str], bool]) -> str | None:
    if has(DELTA_LOG):
        return DELTA_LOG
    if has(".hoodie"):
        return "a Hudi"
    is_iceberg = has("metadata") and any(
        name.endswith((".metadata.json", ".metadata.json.gz")) for name in filesystem.children(f"{folder}/metadata")
    )
    return "an Iceberg" if is_iceberg else None


def _table_around(folder: str, options: ReadOptions) -> tuple[str, str] | None:
    """The nearest table's folder, and its kind. Folders above the pattern may be too large to list."""

    def kind_of(place: str) -> str | None:
        if options.has_listed(place):
            return _kind_of(place, options.listing(place).__contains__)
        return _kind_of(place, lambda name: _may_see(f"{place}/{name}"))

    while folder and not folder.endswith(":/"):
        if kind := options.once(folder, kind_of):
            return folder, kind
        folder = folder.rpartition("/")[0]
    return None


def _may_see(path: str) -> bool:
    """Credentials that are limited to a prefix say nothing of the folders above it."""
    try:
        return filesystem.exists(path)
    except StorageError as error:
        if not is_denial(error.__cause__):
            raise
    return False


def _live(files: list[str], folder: str, kind: str | None, options: ReadOptions) -> list[str]:
    if kind is None:
        return files
    if kind == DELTA_LOG:
        live, manifest = _in_delta_log(folder, options), "Delta log"
    elif kind != HUGGING_FACE_STATE:
        raise SspchError(f"{folder} is {kind} table, whose files include rows that it has deleted. {EXPORT}")
    elif HUGGING_FACE_STATE in options.listing(folder) and (saved := _in_saved_state(folder)):
        live, manifest = set(saved), HUGGING_FACE_STATE
        files = sorted(files, key=lambda path: saved.get(path, -1))
    elif HUGGING_FACE_INFO in options.listing(folder):  # its download cache, which has no list
        live, manifest = {path for path in files if not posixpath.basename(path).startswith("cache-")}, "dataset"
        live = live or set(files)
    else:
        return files
    for path in sorted(live.difference(files)):
        if not filesystem.exists(path):
            raise SspchError(f"The {manifest} of {folder} lists {path}, which is missing. Restore it.")
    kept = [path for path in files if path in live]
    if len(kept) < len(files):
        notice(f"{folder}: {len(files) - len(kept):,} file(s) that its {manifest} does not list are left out.")
    return kept


def _in_saved_state(folder: str) -> dict[str, int]:
    """Each file of a Hugging Face dataset, and its place. Mapping or shuffling one leaves copies beside them."""
    try:
        listed = json.loads(filesystem.read(f"{folder}/{HUGGING_FACE_STATE}"))["_data_files"]
        return {f"{folder}/{file['filename']}": place for place, file in enumerate(listed)}
    except (KeyError, TypeError, json.JSONDecodeError, UnicodeError):  # another program's
        return {}


def _in_delta_log(folder: str, options: ReadOptions) -> set[str]:
    try:
        import deltalake
        import pyarrow as pa
    except ImportError:
        raise SspchError(
            f"{folder} is a Delta table, whose log says which files count. To read it: pip install deltalake"
        ) from None
    # The library would reach a URL with credentials of its own, and read a local name as a URL.
    copy = options.scratch()
    os.makedirs(f"{copy}/{DELTA_LOG}")
    for name in filesystem.descendants(f"{folder}/{DELTA_LOG}"):
        source, target = f"{folder}/{DELTA_LOG}/{name}", f"{copy}/{DELTA_LOG}/{name}"
        os.makedirs(os.path.dirname(target), exist_ok=True)
        filesystem.download(source, target) if locations.is_remote(folder) else os.symlink(source, target)
    try:
        table = deltalake.DeltaTable(copy)
        settings = table.metadata().configuration
        paths = pa.table(table.get_add_actions())["path"].to_pylist()
    except Exception as error:
        raise SspchError(f"The Delta log of {folder} cannot be read ({error}). {EXPORT}") from None
    for feature, setting in UNREAD_FEATURES.items():
        is_declared = feature == "deletionVectors" and feature in (table.protocol().reader_features or ())
        if is_declared or settings.get(setting, "none") not in ("none", "false"):
            raise SspchError(f"{folder} is a Delta table that uses {feature}, which are not read. {EXPORT}")
    return {f"{folder}/{unquote(path)}" for path in paths}
