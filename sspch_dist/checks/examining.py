"""The checks that ingest, train and check share, from the pairs that a pass sets aside. They read more on suspicion."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from sspch_dist.checks import findings, mispairing
from sspch_dist.checks.findings import Finding
from sspch_dist.checks.likeness import FEWEST_PAIRS, Likeness, look_random
from sspch_dist.checks.mispairing import Mispaired
from sspch_dist.cluster import tasks
from sspch_dist.cluster.runner import Runner
from sspch_dist.core.blocks import VIEWS, Block, Matrix, Rows, stack
from sspch_dist.errors import SspchError, notice
from sspch_dist.method.inspection import Inspection, Inspector, Outliers, Pairs
from sspch_dist.method.usual import Usual
from sspch_dist.storage.rows.corpus import Corpus, CorpusSize, CorpusSpan
from sspch_dist.storage.rows.file_order import FileOrder
from sspch_dist.storage.rows.linked_corpus import some_rows
from sspch_dist.storage.rows.spans import split

SAMPLE_PAIRS, SAMPLE_BYTES, FEWEST_SAMPLED = 2000, 2**24, 400
USUAL_ROWS = 1000
CLEARLY_ALIKE = 6  # standard errors
WEAK_AMONG_NEIGHBOURS = 0.62
STRETCHES_TRIED, MOST_SHARDS_TRIED = 20, 64

LINKS_AT_ONCE = 2**18
Picked = list[Pairs]
Picker = Callable[[Block], Picked]


def inspector_for(corpus: CorpusSize, n_pairs: float, usual: Sequence[Usual | None] = (None, None)) -> Inspector:
    size = np.clip(SAMPLE_BYTES / corpus.row_bytes, FEWEST_SAMPLED, SAMPLE_PAIRS)
    return Inspector(int(size), n_pairs, tuple(usual))


def note_findings(corpus: Corpus, inspection: Inspection, n_pairs: int, runner: Runner, has_outliers: bool) -> None:
    """`has_outliers` says whether the pass looked for them in every row."""
    examination = Examination(corpus, inspection, n_pairs, runner)
    of_pairing = examination.of_pairing()
    if any(finding.concerns_all for finding in of_pairing):
        if not corpus.pairing.is_stated and examination.other_keys:
            raise SspchError(f"The rows do not go together as they were read. {examination.other_keys}")
        if corpus.pairing.doubt:
            raise SspchError(f"The rows do not go together as they were read. {corpus.pairing.doubt}")
    for finding in (*examination.of_values(has_outliers), *of_pairing):
        if finding.serious:
            notice(finding.message)


def _whole(_shared: None, span: CorpusSpan) -> Block:
    return Block.join(list(span.blocks()))


def is_constant(x: Matrix) -> bool:
    # Not by a sum, for which SciPy 1.15 makes a number for each column of a sparse matrix.
    return x.shape[0] > 1 and not (x[1:2] != x[:1]).max() and not (x[1:] != x[:-1]).max()


@dataclass(frozen=True)
class _Order:
    """The corpus's own order, or that of a view's files."""

    positions: np.ndarray  # of the sampled pairs
    files: FileOrder | None = None
    view: str = ""


class Examination:
    """With `is_thorough`, offsets are tried all along the rows, and not only where the likeness is low."""

    def __init__(
        self, corpus: Corpus, inspection: Inspection, n_pairs: float, runner: Runner, is_thorough: bool = False
    ) -> None:
        self._n_pairs = n_pairs  # in the corpus. The sample may have far fewer, as after a resume
        self._corpus, self._inspection, self._runner, self._is_thorough = corpus, inspection, runner, is_thorough
        self.pairs = inspection.pairs() or Pairs((), np.empty(0, np.int64))

    @cached_property
    def _usual(self) -> list[Usual | None]:
        return list(map(Usual.learn, self.pairs.shuffled(USUAL_ROWS).views))

    @cached_property
    def _constant_views(self) -> list[int]:
        return [v for v in VIEWS if len(self.pairs) >= FEWEST_PAIRS and is_constant(self.pairs.views[v])]

    @cached_property
    def likeness(self) -> Likeness | None:
        is_testable = len(self.pairs) >= FEWEST_PAIRS and not self._constant_views
        return Likeness.of(self.pairs, self._usual) if is_testable else None

    def of_values(self, has_outliers: bool) -> Iterator[Finding]:
        for v, view in enumerate(self._corpus.view_names):
            outliers = self._inspection.outliers[v] if has_outliers else self._sampled_outliers(v)
            if outliers.count:
                is_sample = not has_outliers and len(self.pairs) < self._corpus.n_rows
                yield self._outlying_rows(outliers, v, is_sample)
            if v in self._constant_views:
                yield findings.constant_view(view)

    def _sampled_outliers(self, v: int) -> Outliers:
        usual = self._usual[v] if len(self.pairs) else None
        if usual is None:
            return Outliers()
        return Outliers.of(self.pairs.rows[usual.outlying(Rows(self.pairs.views[v], np.arange(len(self.pairs))))])

    def _outlying_rows(self, outliers: Outliers, v: int, is_sample: bool) -> Finding:
        rows, ids, links = np.array(outliers.first_rows), self._corpus.ids, self._corpus.links
        if links is not None:  # the view's own rows are what the user can look up
            rows, ids = np.unique(links.index.entries(rows)[:, v]), links.ids[v]
            is_sample = is_sample or outliers.count > len(outliers.first_rows)
            outliers = Outliers.of(rows)
        names = [] if ids is None else ids.entries(rows).tolist()
        return findings.outlying_rows(outliers, self._corpus.view_names[v], names, is_sample)

    def of_pairing(self) -> list[Finding]:
        corpus, likeness = self._corpus, self.likeness
        if likeness is None:
            advice = self.other_keys if self._n_pairs < FEWEST_PAIRS else None
            return [Finding("mispaired", True, f"Few items are paired. {advice}", concerns_all=True)] if advice else []
        is_alike = mispairing.beyond_chance(likeness.wide) > CLEARLY_ALIKE
        found = list(self._low_ranges(likeness)) if is_alike else []
        if not any(interval.is_sure for _, interval in found):
            if likeness.near.mean() < WEAK_AMONG_NEIGHBOURS:
                offsets = (self._offset(order, order.positions) for order in self._orders)
                if offset := next(filter(None, offsets), None):
                    return [findings.shifted_views(offset, corpus.view_names)]
            if not is_alike and look_random(self.pairs):
                return [findings.random_pairs(len(self.pairs), corpus.links is not None, self.other_keys)]
        found += self._shifted_ranges(found) if self._is_thorough else []
        return [self._described(*each) for each in sorted(found, key=lambda each: each[1].start)]

    @cached_property
    def other_keys(self) -> str | None:
        addresses = self._corpus.pairing.addresses
        if addresses is None:
            return None
        from sspch_dist.checks.other_keys import better_pairing

        return better_pairing(addresses, self._corpus.view_names)

    @cached_property
    def _in_files(self) -> list[_Order]:
        named = zip(self._corpus.file_orders, self._corpus.view_names, strict=True)
        return [_Order(files.positions_of(self.pairs.rows), files, view) for files, view in named if files]

    @cached_property
    def _orders(self) -> list[_Order]:
        """A join scatters the rows of a faulty shard, so they are also searched as they lay."""
        orders = [order for order in self._in_files if order.files and order.files.places is not None]
        orders += [_Order(self.pairs.rows)] if len(orders) < len(VIEWS) else []
        return orders[:1] if np.array_equal(orders[0].positions, orders[-1].positions) else orders

    def _low_ranges(self, likeness: Likeness) -> Iterator[tuple[_Order, Mispaired]]:
        candidates, most_acquitted = np.ones(len(self.pairs), bool), 8 if self._is_thorough else 2
        for order in self._orders:
            read = partial(self._read, order)
            for found in mispairing.mispaired(likeness, order.positions, candidates, read, most_acquitted):
                candidates[found.members] = False
                yield order, found

    def _shifted_ranges(self, known: Sequence[tuple[_Order, Mispaired]]) -> list[tuple[_Order, Mispaired]]:
        """Among rows of one class, a wrong partner is nearly as alike as the right one, but the offset still shows."""
        is_known, found = np.zeros(len(self.pairs), bool), list[tuple[_Order, Mispaired]]()
        for _, interval in known:
            is_known[interval.members] |= interval.is_sure
        for order in self._orders:
            for members in self._parts(order):
                positions = order.positions[members]
                offset = None if is_known[members].mean() > 0.25 else self._offset(order, positions)
                if not offset:
                    continue
                is_known[members] = True
                found.append((order, Mispaired(members, int(positions[0]), int(positions[-1]) + 1, offset, True)))
        return found

    def _parts(self, order: _Order) -> list[np.ndarray]:
        """The sampled pairs of each shard or, where those are too few or too many, of equal intervals."""
        members = np.argsort(order.positions)
        in_files = order if order.files else next(iter(self._in_files), order)
        cuts = np.linspace(0, len(members), STRETCHES_TRIED + 1).astype(int)[1:-1]
        if in_files.files and STRETCHES_TRIED // 2 <= len(in_files.files.names) <= MOST_SHARDS_TRIED:
            cuts = 1 + np.flatnonzero(np.diff(in_files.files.files_at(in_files.positions[members])))
        return [members[start:stop] for start, stop in pairwise([0, *cuts, len(members)]) if start < stop]

    def _offset(self, order: _Order, positions: np.ndarray) -> int | None:
        return mispairing.offset_between(np.sort(positions), partial(self._read, order))

    def _read(self, order: _Order, start: int, stop: int) -> Block:
        corpus = replace(self._corpus, labels=None, ids=None)
        stop = min(stop, start + max(FEWEST_SAMPLED, int(SAMPLE_BYTES / corpus.size.row_bytes)))
        if order.files is not None:
            corpus, start, stop = some_rows(corpus, order.files.rows_at(start, stop)), 0, stop - start
        (block,) = self._runner.map("check", _whole, None, tasks.corpus_spans(corpus, [(start, stop)], stop - start))
        return block

    def _described(self, order: _Order, found: Mispaired) -> Finding:
        where = "rows {}" if self._corpus.links is None else "links {}"
        where += f" of the files of {order.view!r}" if order.files else ""
        shards = [name for in_files in self._in_files for name in _shards_of(in_files, found.members)]
        return findings.mispaired_range(found, where, list(dict.fromkeys(shards)), self._corpus.view_names)


def _shards_of(order: _Order, members: np.ndarray) -> list[str]:
    """Those that lie mostly among these pairs; or else the one that most of these pairs lie in."""
    if order.files is None or len(order.files.names) == 1:
        return []
    files, count = order.files.files_at(order.positions), len(order.files.names)
    inside, in_all = np.bincount(files[members], minlength=count), np.bincount(files, minlength=count)
    chosen = (3 * inside > in_all) | (2 * inside > len(members))
    return [order.files.names[number] for number in np.flatnonzero(chosen)]


class Sampling:
    """Linked views are written one after the other, so their links are chosen first, and put together at the end."""

    def __init__(self, corpus: Corpus) -> None:
        links, pair_counts = corpus.links, corpus.pair_counts
        self._inspector = inspector_for(corpus.size, corpus.n_rows / 2 if pair_counts is None else pair_counts[1][-1])
        self._inspection, self._view = Inspection(self._inspector.size), 0
        self._links: np.ndarray | None = None
        self._items: list[Picked] = [[], []]
        if links is not None:
            sampled = [(np.empty(0, np.int64), np.empty((0, len(VIEWS)), np.int64))]
            for start, stop in split(corpus.n_rows, LINKS_AT_ONCE):
                index, rows = links.index.matrix(start, stop), np.arange(start, stop)
                chosen = (index >= 0).all(axis=1) & self._inspector.is_sampled(rows)
                sampled.append((rows[chosen], index[chosen]))
            self._rows, self._links = map(np.concatenate, zip(*sampled, strict=True))

    def picker(self, views: Sequence[int]) -> Picker:
        """For the pass that writes these views."""
        if self._links is None:
            return partial(_pairs, self._inspector)
        (self._view,) = views
        return partial(_items, self._view, np.unique(self._links[:, self._view]))

    def add(self, picked: Picked | None) -> None:
        if picked and self._links is None:
            self._inspection += Inspection(self._inspector.size, tuple(picked))
        elif picked:
            self._items[self._view] += picked

    def inspection(self) -> Inspection:
        if self._links is None or not all(self._items):
            return self._inspection
        items = [np.concatenate([part.rows for part in parts]) for parts in self._items]
        is_whole = np.isin(self._links[:, 0], items[0]) & np.isin(self._links[:, 1], items[1])
        places = [np.searchsorted(items[v], self._links[is_whole, v]) for v in VIEWS]
        views = tuple(stack([part.views[0] for part in self._items[v]])[places[v]] for v in VIEWS)
        return Inspection(self._inspector.size, (Pairs(views, self._rows[is_whole]),))


def _pairs(inspector: Inspector, block: Block) -> Picked:
    return list(inspector.inspect(block).parts)


def _items(v: int, wanted: np.ndarray, block: Block) -> Picked:
    view = block.views[v]
    chosen = view.present & np.isin(block.rows, wanted)
    return [Pairs((view.values[view.index[chosen]],), block.rows[chosen])] if chosen.any() else []
