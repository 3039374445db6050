"""Links as one HTML page, on which a person marks them right or wrong and saves the marks as a table."""

from __future__ import annotations

import base64
import csv
import hashlib
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from importlib import resources

import numpy as np

from sspch_dist.cli import page
from sspch_dist.cli.records import Records, rounded
from sspch_dist.core.blocks import VIEWS, dense
from sspch_dist.errors import notice
from sspch_dist.link.collections import Linked
from sspch_dist.link.links import Verdicts
from sspch_dist.storage.rows.sources import gathered
from sspch_dist.storage.stores.exports import LINK_COLUMNS, spreadsheet_text

SHOWN_LINKS, SHOWN_DOUBTFUL = 2000, 200
SHOWN_NUMBERS, SHOWN_CHARACTERS = 8, 600
VERDICT_COLUMN = "match"
_WORD = re.compile(r"(\w+)")


@dataclass(frozen=True)
class _Record:
    name: str | int
    fields: list[tuple[str, str]]
    original: page.Original

    @property
    def words(self) -> set[str]:
        return {word.casefold() for _, cell in self.fields for word in _WORD.findall(cell)}


def render(linked: Linked, records: Sequence[Records], verdicts: Verdicts) -> str:
    """The known pairs are not shown again, but they are saved with the new marks."""
    n_known = len(verdicts.matches)
    first = max(n_known, linked.count - SHOWN_LINKS)
    if first > n_known:
        notice(f"The page shows the {SHOWN_LINKS:,} least sure links. For all {linked.count:,}, write a .csv file.")
    shown = slice(first, linked.count + SHOWN_DOUBTFUL)
    sides = [list(_records(records[v], linked.ends[shown, v])) for v in VIEWS]
    items = list(map(_item, *sides, rounded(linked.scores[shown]), rounded(linked.probabilities[shown])))
    n_above = linked.count - first
    script, style = (resources.files(__package__).joinpath(f"review.{end}").read_text("utf-8") for end in ("js", "css"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    summary = f"{linked.count:,} links" + (f", of which {n_known:,} were known" if n_known else "")
    summary += f". The {n_above:,} least sure are shown." if first > n_known else "."
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>Review links</title>
<style>{style}</style>
<header>
<h1>Review links</h1>
<a href="#cut">Go to the cut</a>
<output></output>
<button data-known="{escape(_known(records, verdicts))}">Save reviewed.csv</button>
</header>
<p>{summary} Mark some as right or wrong, save, and match again with <code>--pairs reviewed.csv</code>.
Those near the cut teach the most. Words that both records have are tinted.</p>
<h2>Linked, surest first</h2>
<ol id="linked">{"".join(items[:n_above])}</ol>
<h2 id="cut">Under the cut: not linked</h2>
<ol id="doubtful">{"".join(items[n_above:])}</ol>
<script>{script}</script>
"""


def _records(side: Records, rows: np.ndarray) -> Iterator[_Record]:
    ids, source = side.ids(rows), side.source
    originals = page.originals(source.originals, ids, side.corpus.location or source.name)
    cells, titles = side.cells(rows), side.titles
    if not titles and not source.originals:
        count = min(source.width, SHOWN_NUMBERS)
        titles = list(side.corpus.column_names[side.v] or map(str, range(count)))[:count]
        values = gathered(source, rows - side.corpus.extents[side.v].first)
        cells = np.char.mod("%.4g", dense(values.matrix()[:, :count]).astype(float))
    for name, own in zip(ids, cells.tolist(), strict=True):
        original = originals.get(str(name), page.Original())
        fields = [*zip(titles, own, strict=True), *(("text", given) for given in original.texts)]
        yield _Record(name, [(title, cell) for title, cell in fields if cell], original)


def _item(first: _Record, second: _Record, score: float, probability: float) -> str:
    is_guess = np.isnan(probability)
    numbers = ("", "") if is_guess else (score, probability)
    name, shared = escape(_csv_line([first.name, second.name, *numbers])), first.words & second.words
    marks = "".join(
        f'<label><input type="radio" name="{name}" value="{value}"> {word}</label>'
        for value, word in ((1, "Right"), (0, "Wrong"))
    )
    chance = "A guess" if is_guess else f"{probability:.0%}"
    verdict = f'<form><strong title="Probability">{chance}</strong>{marks}</form>'
    return f'<li data-row="{name}">{_record(first, shared)}{_record(second, shared)}{verdict}</li>\n'


def _record(record: _Record, shared: set[str]) -> str:
    fields = "".join(
        f"<dt>{page.shown(title)}</dt><dd dir=auto>{_tinted(cell, shared)}</dd>" for title, cell in record.fields
    )
    named = f"<dt>id</dt><dd dir=auto>{page.shown(record.name)}</dd>"
    return f"<article>{page.thumbnail(record.original)}<dl>{named}{fields}</dl></article>"


def _tinted(cell: str, shared: set[str]) -> str:
    pieces = _WORD.split(" ".join(cell[:SHOWN_CHARACTERS].split()))
    marked = (f"<mark>{page.shown(each)}</mark>" if each.casefold() in shared else page.shown(each) for each in pieces)
    return "".join(marked) + "…" * (len(cell) > SHOWN_CHARACTERS)


def _known(records: Sequence[Records], verdicts: Verdicts) -> str:
    """The start of the table that is saved."""
    ids = [records[v].ids(verdicts.ends[:, v]) for v in VIEWS]
    rows = [[*ends, "", "", int(is_match)] for *ends, is_match in zip(*ids, verdicts.are_matches, strict=True)]
    return "\n".join([_csv_line([*LINK_COLUMNS, VERDICT_COLUMN]), *map(_csv_line, rows)])


def _csv_line(cells: Sequence[object]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow([spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in cells])
    return line.getvalue().removesuffix("\r\n")
