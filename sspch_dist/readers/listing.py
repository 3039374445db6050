"""The data files that a folder or a glob names: all of them, or an error."""

from __future__ import annotations

import fnmatch
import glob
import posixpath
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from urllib.parse import unquote

from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import formats, lakes
from sspch_dist.readers.options import ReadOptions
from sspch_dist.storage.files import filesystem, locations
from sspch_dist.storage.files.filesystem import Entry
from sspch_dist.storage.rows.column_names import listed
from sspch_dist.storage.rows.labels import natural_key

SIDECAR = ".ids.txt"
COMPANIONS = (".txt", ".list", ".xlsx", ".xlsm")  # beside other files, these are notes or lists of ids
SIDE_FORMATS = (".safetensors", ".jsonl", ".ndjson", ".json")  # likewise, or a model's weights
UNFINISHED = (".part", ".partial", ".crdownload", ".download", ".incomplete", ".tmp", ".aria2")
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_NOTES = re.compile(r"(?i)(readme|licen[cs]e).*|(state|dataset_info|dataset_dict)\.json|.*\.ids\.txt")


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
    return lakes.live_files(sorted(set(found), key=natural_key), options)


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
    if lakes.is_table(folder, options):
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
