"""What the names of columns say, and finding columns by name."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Sequence

from sspch_dist.errors import SspchError
from sspch_dist.readers.table import Table
from sspch_dist.storage.rows.column_names import plain

USUAL_ID = "id"
LABEL_NAMES = ("label", "labels", "class", "classes", "category", "categories", "tag", "tags", "target")
NEVER_FEATURES = LABEL_NAMES[:3]  # unless they are asked for by name
NOT_A_FEATURE = "If the column holds ids, name it with --id-column; to choose columns, write FILE:a,b or FILE:emb_*."
# Any of these may also be a word in a bag of words, so its values must bear the name out.
_OFTEN_IDS = re.compile(
    r"(\w+_)?(file_?names?|names?|files?|paths?|keys?|urls?|idx|index|no|nr|number|code|barcodes?|sku|asin|isbn|upc"
    r"|ean|gtin|uid|pk|accession|identifier)|(image|img|photo|item|sample|cell|doc|document|product|row|user)s?(_?id)?"
)
_SAYS_ID = re.compile(r"(.*[_.])?(ids?|uuids?|guids?)|id_[a-z]{3,}")
_CAMEL_ID = re.compile(r".*[a-z]I[dD]")
_CAMEL_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])")
_INDEX_NAME = re.compile(r"|index|level_0|unnamed:_0(\.\d+)?|__index_level_\d+__|__null_dask_index__")
_NUMBER_RANGE = re.compile(r"\s*([0-9]{1,9})(?:-([0-9]{1,9}))?\s*")


def is_index(name: str) -> bool:
    """The names that pandas, Dask and R give to a row index that has none."""
    return bool(_INDEX_NAME.fullmatch(plain(name)))


def says_id(name: str) -> bool:
    """As `image_id` and `ImageID` do."""
    return bool(_SAYS_ID.fullmatch(plain(name)) or _CAMEL_ID.fullmatch(name.strip()))


def suggests_id(name: str) -> bool:
    return len(name) < 64 and (says_id(name) or bool(_OFTEN_IDS.fullmatch(plain(name))))


def mentions(title: str, names: Sequence[str]) -> bool:
    """As `image_id`, `idImage` and `image_file` mention `image` or `images`."""
    words = set(_words(title))
    return any((own := set(_words(name))) and own <= words for name in names)


def _words(name: str) -> list[str]:
    return [word.removesuffix("s") or word for word in re.findall(r"[^\W_]+", plain(_CAMEL_BREAK.sub("_", name)))]


def family(title: str) -> str:
    """What numbered columns, such as f0 and f1, have in common."""
    return re.sub("[0-9]+", "0", plain(title))


def find(table: Table, wanted: Sequence[str]) -> int | None:
    """The first of the names that the table has."""
    for name in wanted:
        found = [j for j, cell in enumerate(table.header) if cell == name]
        found = found or [j for j, cell in enumerate(table.header) if plain(cell) == plain(name)]
        if len(found) > 1:
            raise SspchError(f"{table.name} has {len(found)} columns called {name!r}. Rename all but one.")
        if found:
            return found[0]
    return None


def by_number(table: Table, text: str) -> list[int]:
    """`3` or `2-5`, counting from 1, in a table without a header."""
    numbers = _NUMBER_RANGE.fullmatch(text)
    if table.header or not numbers:
        return []
    first, last = int(numbers[1]), int(numbers[2] or numbers[1])
    return list(range(first - 1, last)) if first >= 1 and last <= table.width else []


def select(table: Table, selector: str) -> list[int]:
    """The columns named by a list of names, patterns or numbers, such as `a,b` or `emb_*`."""
    whole = find(table, [selector])
    if whole is not None:
        return [whole]
    chosen, names = [], list(map(plain, table.header))
    for pattern in selector.split(","):
        wanted = plain(pattern)
        found = [j for j, name in enumerate(names) if name == wanted]
        found = found or [j for j, name in enumerate(names) if fnmatch.fnmatchcase(name, wanted)]
        found = found or by_number(table, pattern)
        if not found:
            raise SspchError(f"{table.name} has no column {pattern!r}. {listing(table)}")
        chosen += found
    return list(dict.fromkeys(chosen))


def listing(table: Table) -> str:
    if not table.header:
        return f"It has no header row, so its columns go by their numbers, 1 to {table.width}."
    return f"Its columns are: {', '.join(map(repr, table.header[:12]))}{', ...' if table.width > 12 else ''}."
