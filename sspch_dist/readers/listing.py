"""The data files that a folder or a glob names: all of them, or an error."""

from __future__ import annotations

import fnmatch
import glob
import json
import os
import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from urllib.parse import unquote

from sspch_dist.errors import SspchError, StorageError, notice
from sspch_dist.readers import formats
from sspch_dist.readers.options import ReadOptions
from sspch_dist.storage.files import filesystem, locations
from sspch_dist.storage.files.filesystem import Entry
from sspch_dist.storage.files.requests import is_denial
from sspch_dist.storage.rows.column_names import listed
from sspch_dist.storage.rows.labels import natural_key

DELTA_LOG = "_delta_log"
HUGGING_FACE_STATE, HUGGING_FACE_INFO = "state.json", "dataset_info.json"
UNREAD_FEATURES = {"deletionVectors": "delta.enableDeletionVectors", "columnMapping": "delta.columnMapping.mode"}
EXPORT = "Export the current rows to plain Parquet."

SIDECAR = ".ids.txt"
COMPANIONS = (".txt", ".list", ".xlsx", ".xlsm")  # beside other files, these are notes or lists of ids
SIDE_FORMATS = (".safetensors", ".jsonl", ".ndjson", ".json")  # likewise, or a model's weights
UNFINISHED = (".part", ".partial", ".crdownload", ".download", ".incomplete", ".tmp", ".aria2")
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_NOTES = re.compile(r"(?i)(readme|licen[cs]e).*|(state|dataset_info|dataset_dict)\.json|.*\.ids\.txt")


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


def files_of(path: str, options: ReadOptions) -> list[str]:
    """In natural order, unless a manifest gives another. A file is its own only file."""
    kind = filesystem.kind(path)
    if kind == "directory" and not formats.of_folder(path):
        found = _of_folder(path, options)
    elif kind is not None:
        return [path]
    elif glob.has_magic(path):
        found = _of_pattern(path, options)
    else:
        return []
    return live_files(sorted(set(found), key=natural_key), options)


def would_list(path: str, new_file: str) -> bool:
    """Whether a folder or a glob would name this file, if it were there."""
    if new_file.rpartition("/")[0] == path:
        return True
    is_as_deep = "**" in path or path.count("/") == new_file.count("/")
    return is_as_deep and fnmatch.fnmatchcase(new_file, path.replace("**/", "*"))


def partition_values(path: str) -> dict[str, str]:
    """The columns that folders such as `label=3/` stand for."""
    values: dict[str, str] = {}
    folder = posixpath.dirname(path)
    while "=" in posixpath.basename(folder):
        name, _, value = posixpath.basename(folder).partition("=")
        values = {unquote(name): "" if value == NULL_PARTITION else unquote(value)} | values
        folder = posixpath.dirname(folder)
    return values


def _of_folder(folder: str, options: ReadOptions) -> list[str]:
    if is_table(folder, options):
        return [path for path, _ in _matches(folder, ["**", "*.parquet"], options)]
    files, subfolders = _sorted_out(_matches(folder, ["*"], options), options)
    found = _without_companions(list(filter(_is_known, files)))
    suffixes = sorted(set(map(formats.suffix_of, found)))
    if len(suffixes) > 1:
        raise SspchError(
            f"{folder} mixes {' and '.join(suffixes)} files. Choose with a pattern: '{folder}/*{suffixes[0]}'."
        )
    _refuse_unread_subfolders(folder, found, subfolders, options)
    passed_over = sorted({*files, *subfolders} - set(found))
    others = [path.removeprefix(f"{folder}/") for path in passed_over if not _NOTES.fullmatch(posixpath.basename(path))]
    if found and others:
        notice(f"{folder}: {len(others):,} other file(s) or folder(s) are passed over: {listed(others, 3)}.")
    return found


def _of_pattern(pattern: str, options: ReadOptions) -> list[str]:
    """Folders that exist under their literal names, the current one among them, are not patterns."""
    parts = pattern.split("/")
    n_literal = next(i for i, part in enumerate(parts) if glob.has_magic(part))
    while n_literal < len(parts) - 1 and filesystem.kind("/".join(parts[: n_literal + 1])) == "directory":
        n_literal += 1
    folder = "/".join(parts[:n_literal])
    if filesystem.kind(folder or "/") != "directory":
        return []
    found, subfolders = _sorted_out(_matches(folder, parts[n_literal:], options), options)
    found = [name for name in found if not name.endswith(SIDECAR)] or found
    if "**" not in parts and not any(map(_is_known, found)) and subfolders:
        return [path for subfolder in subfolders for path in files_of(subfolder, options)]
    found = list(filter(_is_known, found)) or found
    found = [name for name in found if formats.suffix_of(name) not in SIDE_FORMATS] or _without_companions(found)
    _refuse_unread_subfolders(folder, found, [] if "**" in parts else subfolders, options)
    return found


def _matches(folder: str, pattern: Sequence[str], options: ReadOptions) -> list[tuple[str, bool]]:
    """Each path, and whether it is a folder. A folder that links make reachable in two ways is listed once."""
    visited = set()

    def below(parent: str, parts: Sequence[str]) -> Iterator[tuple[str, bool]]:
        place = locations.real(parent or "/"), tuple(parts)
        if place in visited:
            return
        visited.add(place)
        is_deep = parts[0] == "**"
        if is_deep:
            yield from below(parent, parts[1:] or ["*"])
        rest = parts if is_deep else parts[1:]
        for entry in options.once(parent or "/", filesystem.entries):
            path = f"{parent}/{entry.name}"
            if not rest:
                _refuse_unfinished(path, parts[0])
            if not _is_named(entry, parts[0]):
                continue
            if entry.marks is None:
                raise SspchError(f"{path} is a link to something that is not there. Restore that, or remove the link.")
            if not rest:
                yield path, entry.is_folder
            elif entry.is_folder and not (is_deep and formats.suffix_of(path) == ".zarr"):
                yield from below(path, rest)

    return list(below(folder, pattern))


def _is_named(entry: Entry, pattern: str) -> bool:
    """Markers, logs and unfinished parts start with a mark, and count only where the pattern spells that out."""
    name = entry.name
    # One file for each item may have any name, as a camera's _DSC0001 does.
    is_item = name.startswith("_") and formats.suffix_of(name) in (".npy", ".npz")
    is_hidden = name.startswith((".", "_", "~$")) and not is_item and name[0] != pattern[:1]
    return name == pattern or (not is_hidden and fnmatch.fnmatchcase(name, pattern))


def _refuse_unfinished(path: str, pattern: str) -> None:
    whole, ending = posixpath.splitext(path)
    is_wanted = ending in UNFINISHED and _is_named(Entry(posixpath.basename(whole), False, None), pattern)
    if is_wanted and _is_known(whole) and not filesystem.exists(whole):
        raise SspchError(f"{path} is an unfinished copy, so its rows would be missing. Finish it, or remove it.")


def _sorted_out(matches: Sequence[tuple[str, bool]], options: ReadOptions) -> tuple[list[str], list[str]]:
    """The files, with those of partitions such as `label=3/`; and the other folders."""
    files, subfolders = [], []
    for path, is_folder in matches:
        if not is_folder or _is_known(path):
            files.append(path)
        elif "=" in posixpath.basename(path):
            more_files, more_folders = _sorted_out(_matches(path, ["*"], options), options)
            files += more_files
            subfolders += more_folders
        else:
            subfolders.append(path)
    return files, subfolders


def _refuse_unread_subfolders(folder: str, found: list[str], subfolders: list[str], options: ReadOptions) -> None:
    suffixes = set(map(formats.suffix_of, found))
    for subfolder in subfolders:
        inner = [path for path, _ in _matches(subfolder, ["**", "*"], options) if _is_known(path)]
        inner = [path for path in _without_companions(inner) if not found or formats.suffix_of(path) in suffixes]
        if not inner:
            continue
        ending = f"*{formats.suffix_of(inner[0])}"
        if not found:
            raise SspchError(
                f"{folder} holds no data files, but its subfolders do. Name one, or read them all: "
                f"'{folder}/**/{ending}'."
            )
        raise SspchError(
            f"{folder} has data files in subfolders too, such as {inner[0]}. To read them all, give "
            f"'{folder}/**/{ending}'; for those at the top alone, '{folder}/{ending}'."
        )


def _is_known(path: str) -> bool:
    return formats.suffix_of(path) in formats.by_suffix()


def _without_companions(files: list[str]) -> list[str]:
    suffixes = Counter(formats.suffix_of(name) for name in files if not name.endswith(SIDECAR))
    kept = suffixes.keys() - {*COMPANIONS, *SIDE_FORMATS}
    n_companions = sum(suffixes[suffix] for suffix in COMPANIONS if not _are_all_notes(files, suffix))
    side = max(SIDE_FORMATS, key=lambda suffix: (bool(suffixes[suffix]) and suffix != ".json", suffixes[suffix]))
    kept = kept or ({side} if suffixes[side] > n_companions else set(COMPANIONS))
    return [name for name in files if formats.suffix_of(name) in kept]


def _are_all_notes(files: list[str], suffix: str) -> bool:
    return all(_NOTES.fullmatch(posixpath.basename(name)) for name in files if formats.suffix_of(name) == suffix)
