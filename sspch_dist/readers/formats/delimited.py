"""CSV and its kin, word2vec text among them."""

from __future__ import annotations

from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Request, Table
from sspch_dist.readers.text.dialect import Dialect
from sspch_dist.readers.text.text_table import TextTable

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".list", ".vec")


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    return TextTable(Dialect.of(path, request, options), request, options)
