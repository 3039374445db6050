"""A search from the command line, whose hits may be too many to hold."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sspch_dist.cli.queries import Queries
from sspch_dist.core.ids import as_text
from sspch_dist.errors import notice
from sspch_dist.method.hashing import pack
from sspch_dist.searching import hits, retrieval
from sspch_dist.searching.code_store import Contents
from sspch_dist.searching.held import Held
from sspch_dist.storage.files.file_outputs import FileOutput
from sspch_dist.storage.rows.spans import Span, split
from sspch_dist.storage.stores import exports
from sspch_dist.typing import Hits, JsonObject

HITS_AT_ONCE, HITS_WRITTEN_AT_ONCE = 2**21, 2**16  # a store that is not held is read once for each of the first
USUAL_WITHIN_RADIUS = 2**10


@dataclass(frozen=True)
class Search:
    asked: Queries
    k: int | None
    radius: int | None
    recall: float | None
    rerank: bool
    only: tuple[str, np.ndarray] | None  # a file of ids, and those ids

    def results(self, stored: Contents) -> list[JsonObject]:
        ((_, (distances, ids)),) = self._hits(stored, [(0, len(self.asked.names))])
        return [
            {"query": name, "ids": own_ids.tolist(), "distances": own.tolist()}
            for name, own_ids, own in zip(self.asked.names, ids, distances, strict=True)
        ]

    def export(self, target: FileOutput, stored: Contents) -> int:
        """Returns the number of hits."""
        counts = []

        def batches() -> Iterator[exports.Batch]:
            for columns in self._columns(stored):
                counts.append(len(columns[0]))
                for start, stop in split(counts[-1], HITS_WRITTEN_AT_ONCE):
                    yield dict(zip(exports.HIT_COLUMNS, (each[start:stop].tolist() for each in columns), strict=True))
            if not sum(counts):
                yield {name: [] for name in exports.HIT_COLUMNS}

        exports.export(target, batches())
        return sum(counts)

    def _columns(self, stored: Contents) -> Iterator[tuple[np.ndarray, ...]]:
        per_query = self.k or (hits.DEFAULT_K if self.radius is None else USUAL_WITHIN_RADIUS)
        spans = split(len(self.asked.names), max(1, HITS_AT_ONCE // per_query))
        for (start, stop), (distances, ids) in self._hits(stored, spans):
            counts = np.array(list(map(len, ids)))
            ranks = np.arange(1, counts.sum() + 1) - np.repeat(counts.cumsum() - counts, counts)
            names = np.repeat(np.array(self.asked.names[start:stop], object), counts)
            yield names, ranks, np.concatenate(ids), np.concatenate(distances)

    def _hits(self, stored: Contents, spans: list[Span]) -> Iterator[tuple[Span, Hits]]:
        asked, chosen = self.asked, None
        if self.only is not None:
            chosen = retrieval.searchable(stored).only(self.only[1])
            if not chosen.most_hits:
                notice(f"No id in {self.only[0]} is in the store, so there are no hits. Ids are compared as text.")
        for span in spans:
            among = chosen or retrieval.searchable(stored, self.recall, asked.view)
            among = among.for_one_search(len(asked.names)) if isinstance(among, Held) else among
            if asked.values is None:
                names = as_text(asked.names[slice(*span)])
                yield span, hits.like(retrieval.searchable(stored), names, self.k, self.radius, among)
            else:
                values = asked.values[slice(*span)]
                yield span, hits.find(among, pack(values), self.k, self.radius, values if self.rerank else None)
