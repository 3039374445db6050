"""When the pairs look random: whether other columns of the same tables would have paired the rows better."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np

from sspch_dist.checks.likeness import FEWEST_PAIRS, MOST_PAIRS, look_random
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.errors import SspchError, unnoticed
from sspch_dist.method.inspection import Pairs
from sspch_dist.readers import feature_input, id_input, roles
from sspch_dist.readers.addresses import Address
from sspch_dist.readers.options import ReadOptions, reading
from sspch_dist.readers.pairing.join import IdJoin
from sspch_dist.storage.rows.sources import Source, gathered

MOST_KEYS = 4  # of each table
SAMPLE_BYTES = 2**25


@dataclass(frozen=True)
class _Key:
    path: str
    title: str
    values: Source
    are_distinct: bool

    def __str__(self) -> str:
        return f"{self.path}:{self.title}"


def better_pairing(addresses: Sequence[str], view_names: Sequence[str]) -> str | None:
    """A sentence that names the columns, and the options that pair by them."""
    with suppress(SspchError), unnoticed(), reading(None) as options, IdJoin(options) as join:
        found = [feature_input.resolve(text, options) for text in addresses]
        if found[0].files == found[1].files:
            return None
        keys = [list(_keys(address, options, join)) for address in found]
        if len(keys[0]) * len(keys[1]) == 0:
            return None
        views = [feature_input.feature_input(address, roles.Hints(), None, False) for address in found]
        sources = [view.load(view.n_rows).source for view in views]
        for pair in product(*keys):
            options_needed = _options(pair, keys, view_names)
            if options_needed and _fits(pair, sources, join):
                return f"They are alike when {pair[0]} is matched with {pair[1]}, so pass {options_needed}."
    return None


def _keys(address: Address, options: ReadOptions, join: IdJoin) -> Iterator[_Key]:
    table, selector = address.table, address.request.selector
    path = address.text.removesuffix(f":{selector}") if selector else address.text
    for column in roles.possible_keys(table)[:MOST_KEYS]:
        with suppress(SspchError):  # some cells are blank
            values = id_input.id_source(f"{path}:{table.title(column)}", options, set())
            yield _Key(path, table.title(column), values, not join.repeats(values)[0])


def _fits(pair: Sequence[_Key], sources: Sequence[Source], join: IdJoin) -> bool:
    if any(key.values.shape[0] != source.shape[0] for key, source in zip(pair, sources, strict=True)):
        return False
    count = int(np.clip(SAMPLE_BYTES / sum(source.row_bytes for source in sources), 4 * FEWEST_PAIRS, MOST_PAIRS))
    matched = f"{join.table(pair[0].values)} a JOIN {join.table(pair[1].values)} b USING (id)"
    links = np.array(join.rows(f"SELECT a.position, b.position FROM {matched} ORDER BY ALL LIMIT {count}"))
    if len(links) < FEWEST_PAIRS:
        return False
    block = Block(tuple(gathered(sources[v], links[:, v]) for v in VIEWS), None, np.arange(len(links)))
    return bool(block.paired.sum() >= FEWEST_PAIRS) and not look_random(Pairs.of(block, block.paired))


def _options(pair: Sequence[_Key], keys: Sequence[Sequence[_Key]], view_names: Sequence[str]) -> str | None:
    """A key that repeats links its table's rows, which then need distinct ids of their own."""
    named, links = list(pair), ""
    for v in (v for v in VIEWS if not pair[v].are_distinct):
        own = next((key for key in keys[v] if key.are_distinct), None)
        if own is None or links:
            return None
        titles = (pair[v].title, own.title) if v else (own.title, pair[v].title)
        named[v], links = own, "--pairs " + shlex.quote(f"{own.path}:{','.join(titles)}") + " "
    return links + " ".join("--ids " + shlex.quote(f"{view_names[v]}={named[v]}") for v in VIEWS)
