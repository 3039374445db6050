"""Results as CSV or Parquet, written a batch at a time and atomically."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from sspch_dist.errors import SspchError
from sspch_dist.storage.files import file_outputs, filesystem
from sspch_dist.storage.files.headers import open_complete
from sspch_dist.storage.rows.chunks import ChunkReader

if TYPE_CHECKING:
    import pyarrow as pa

Batch = dict[str, list[Any]]  # column name → values

LIST_SEPARATOR = "; "
IDS_SUFFIX = ".ids.txt"

FAISS_SUFFIXES = (".faiss", ".index")
FAISS_MARK = b"IBxF"
LINK_COLUMNS = ("first_id", "second_id", "score", "probability")
HIT_COLUMNS = ("query", "rank", "id", "distance")
_HEADERS = (("id", "label", "labels", "score"), HIT_COLUMNS, ("id", "code"), LINK_COLUMNS[:3])
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n", "'")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# What a spreadsheet would turn into a number, a date, a truth value or an error.
_CONVERTED = re.compile(
    rf"[\s$€£(.,]*\d[\d\s.,:/%$€£)-]*(e[+-]?\d+|[ap]m?|t[\d:.]+z?)?|true|false|#.*|(\d+[\s/-]*)?{_MONTH}[\s/.-]*\d[\d\s,/-]*|\d+[\s/-]*{_MONTH}",
    re.IGNORECASE,
)
_SAFE_INTEGER = re.compile(r"0|[1-9]\d{0,10}")  # shown as written, and saved again as written


def spreadsheet_text(text: str) -> str:
    """A leading apostrophe keeps a cell from being run as a formula or converted; one is added only if needed."""
    risky = text.lstrip(" ").startswith(_FORMULA) or (_CONVERTED.fullmatch(text) and not _SAFE_INTEGER.fullmatch(text))
    return f"'{text}" if risky else text


def is_our_header(header: Sequence[str]) -> bool:
    return any(set(ours) <= set(header) for ours in _HEADERS)


def read_back(column: str, cell: str) -> str | list[str]:
    """What a cell of ours stood for. Class names come as lists, so that nothing splits them further."""
    text = cell[1:] if cell.startswith("'") and spreadsheet_text(cell[1:]) == cell else cell
    if text and column in ("label", "labels"):
        return text.split(LIST_SEPARATOR) if column == "labels" else [text]
    return text


def are_all_quoted(lines: Sequence[str]) -> bool:
    return bool(lines) and all(len(line) > 1 and line[0] == line[-1] == '"' for line in lines)


def unquoted_line(line: str) -> str:
    """Of a list of ids. Its quotes are its own, unless a CSV writer would have had to add just those."""
    is_cell = line.startswith('"') and re.fullmatch(r'"([^"]|"")*"', line) and re.search('[,"]', line[1:-1])
    return line[1:-1].replace('""', '"') if is_cell else line


def is_table(location: str) -> bool:
    return location.lower().endswith((".csv", ".parquet"))


def check_export(location: str, overwrite: bool, inputs: Iterable[str | None]) -> None:
    if not is_table(location):
        raise SspchError(f"Cannot tell what format {location} should be. End its name in .csv or .parquet.")
    file_outputs.check_file_output(location, overwrite, inputs)


def export(output: file_outputs.FileOutput, batches: Iterable[Batch]) -> None:
    with output.opened() as file:
        write(file, output.location, batches)


def write(file: IO[bytes], location: str, batches: Iterable[Batch]) -> None:
    """In the format that the location's name says."""
    (_write_csv if location.lower().endswith(".csv") else _write_parquet)(file, iter(batches))


def _write_csv(file: IO[bytes], batches: Iterator[Batch]) -> None:
    for number, batch in enumerate(batches):
        text = io.StringIO()
        writer = csv.writer(text)
        if number == 0:
            text.write("\ufeff")  # without the mark, Excel reads UTF-8 as the local code page
            writer.writerow(map(_csv_cell, batch))
        writer.writerows(zip(*([_csv_cell(value) for value in column] for column in batch.values()), strict=True))
        file.write(text.getvalue().encode())


def _csv_cell(value: object) -> object:
    value = LIST_SEPARATOR.join(value) if isinstance(value, list) else value
    return spreadsheet_text(value) if isinstance(value, str) else value


def _write_parquet(file: IO[bytes], batches: Iterator[Batch]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    first = pa.table(next(batches))
    with pq.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for batch in batches:
            writer.write_table(pa.table(batch, first.schema))


def predictions(location: str) -> Iterator[Batch]:
    """A propagation store's items that have a view: id, label, every predicted label, score, and whether given."""
    header, snapshot = open_complete(location, "propagation")
    names = ("scores", "predicted", "labelled", "present", *(["ids"] if header["ids"] else []))
    readers, classes = {name: ChunkReader.of(snapshot, name) for name in names}, np.array(header["classes"])
    step = readers["present"].chunk_rows
    for start in range(0, header["rows"], step):
        arrays = {name: reader.read(start, min(start + step, header["rows"])) for name, reader in readers.items()}
        if arrays["present"].any():
            yield _predicted(arrays, start, classes) | {"given": arrays["labelled"][arrays["present"]].tolist()}


def _predicted(arrays: dict[str, np.ndarray], first_row: int, classes: np.ndarray) -> Batch:
    kept = np.flatnonzero(arrays["present"])
    return {
        "id": (arrays["ids"][kept] if "ids" in arrays else first_row + kept).tolist(),
        "label": classes[arrays["scores"][kept].argmax(axis=1)].tolist(),
        "labels": [classes[row].tolist() for row in arrays["predicted"][kept]],
        "score": arrays["scores"][kept].max(axis=1).tolist(),
    }


def prediction_table(classes: Sequence[str], arrays: dict[str, np.ndarray], first_row: int) -> pa.Table:
    """Its types do not depend on its rows, of which it may have none."""
    import pyarrow as pa

    types = [pa.string() if "ids" in arrays else pa.int64(), pa.string(), pa.list_(pa.string()), pa.float64()]
    batch = _predicted(arrays, first_row, np.array(classes))
    return pa.table(batch, pa.schema(zip(batch, types, strict=True)))


def is_our_index(path: str) -> bool:
    return filesystem.read(path, 0, len(FAISS_MARK)) == FAISS_MARK
