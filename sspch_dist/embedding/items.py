"""What is to be embedded: the photos of a folder or the texts of a table, listed into working copies."""

from __future__ import annotations

import hashlib
import os
import posixpath
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from urllib.parse import quote, unquote_to_bytes

from sspch_dist.embedding import photos
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import addresses, columns, roles
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Request
from sspch_dist.readers.working_copies import IdCopy, Texts
from sspch_dist.storage.files import filesystem, locations
from sspch_dist.storage.rows.column_names import listed
from sspch_dist.storage.rows.sources import Source

BATCH = 4096
JUNK = ("__MACOSX", "@eaDir", "Thumbs.db", "desktop.ini")

Item = tuple[str | None, str, object]  # id, input, and whatever shows that the input has changed


@dataclass(frozen=True)
class Items:
    kind: str
    source: str  # the photos' folder, or the table
    files: list[str]  # which an output must not overlap
    ids: Source | None
    inputs: Source  # texts, or quoted paths within `source`
    digest: str


def photo_at(folder: str, quoted: str) -> str:
    return f"{folder}/{os.fsdecode(unquote_to_bytes(quoted))}"


def kind_of(source: str) -> str:
    location = locations.absolute(source)
    if filesystem.kind(location) != "directory":
        return "image" if _is_photo(location) else "text"
    return "image"


def list_items(source: str, options: ReadOptions) -> Items:
    location = locations.absolute(source)
    if kind_of(source) == "text":
        request = Request(names=[columns.USUAL_ID], guess_header=False, is_prose=True)
        address = addresses.resolve(source, request, options)
        return _copied("text", location, address.files, _texts(address), options)
    if filesystem.kind(location) != "directory":
        raise SspchError(f"{source} is not a folder. Give the folder that holds the photos.")
    return _copied("image", location, [location], _photos(location), options)


def _copied(kind: str, source: str, files: list[str], items: Iterator[Item], options: ReadOptions) -> Items:
    ids, inputs, digest, has_ids = IdCopy([source], options), Texts(options), hashlib.sha256(), False
    while batch := list(islice(items, BATCH)):
        has_ids = batch[0][0] is not None
        ids.add([name for name, _, _ in batch if name is not None])
        inputs.add([text for _, text, _ in batch])
        digest.update(ascii(batch).encode())
    found = Items(kind, source, files, ids.close() if has_ids else None, inputs.close(), digest.hexdigest()[:32])
    if not found.inputs.shape[0]:
        raise SspchError(f"{source} holds no photos ({', '.join(photos.SUFFIXES)}). For texts, give TABLE:COLUMN.")
    _refuse_repeats(found, options)
    return found


def _refuse_repeats(items: Items, options: ReadOptions) -> None:
    from sspch_dist.readers.pairing.join import IdJoin

    if items.ids is None:
        return
    if items.ids.shape != items.inputs.shape:
        raise SspchError(f"Only some files of {items.source} have ids. Give them all the same columns.")
    with IdJoin(options) as join:
        count, examples = join.repeats(items.ids)
        rows = join.first_repeat(items.ids) if count else []
    if count and items.kind == "image":
        first, second = (photo_at(items.source, items.inputs.matrix(row, row + 1)[0]) for row in rows)
        raise SspchError(
            f"{first} and {second} have one id, as a photo's id is its name without the ending. {count:,} id(s) "
            f"repeat, such as {examples}. Rename or remove the files."
        )
    if count:
        raise SspchError(
            f"{items.source} has {count:,} repeated or blank id(s), such as {examples}. Give each text its own, and "
            "name that column with --id-column; `sspch ingest --pairs` links several texts to one photo."
        )


def _is_photo(path: str) -> bool:
    return path.lower().endswith(photos.SUFFIXES)


def _photos(folder: str) -> Iterator[Item]:
    others = Counter[str]()
    for path, stamp in filesystem.walk(folder, lambda name: name.startswith(".") or name in JUNK):
        stem, suffix = posixpath.splitext(posixpath.basename(path))
        if _is_photo(path):
            yield os.fsencode(stem).decode(errors="backslashreplace").strip() or stem, quote(os.fsencode(path)), stamp
        else:
            others[suffix.lower()] += 1
    if others:
        notice(f"{others.total():,} file(s) in {folder} are not photos, and are passed over: {listed(list(others))}.")


def _texts(address: addresses.Address) -> Iterator[Item]:
    hints = roles.Hints(address.options.id_column)
    for _, table in address.tables():
        found = roles.of_texts(table, hints)
        if found.ids is None and hints.id_columns:
            raise SspchError(f"{table.name} has no id column {hints.id_columns[0]!r}. {columns.listing(table)}")
        id_column = [found.ids.column] if found.ids else []
        for row, cells in table.rows([*found.columns, *id_column], skip_blank=found.ids is not None):
            name = table.checked_id(row, found.ids, cells.pop()) if found.ids else None
            parts = (cell if isinstance(cell, str) else ", ".join(cell) for cell in cells)
            yield name, " ".join(filter(None, parts)), None
