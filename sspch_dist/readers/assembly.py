"""From the files named on a command line to one corpus: paired by row, by the paper's layout, by id or by links."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from sspch_dist.core.blocks import VIEWS, Rows, stack
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import addresses, inputs
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.readings import Input, Loaded, settle
from sspch_dist.readers.spools import spool_ids
from sspch_dist.storage.corpus import Corpus
from sspch_dist.storage.labels import LabelCoding, read_whole
from sspch_dist.storage.links import Links, checked_pairs
from sspch_dist.storage.sources import Source

if TYPE_CHECKING:
    from sspch_dist.readers.join import IdJoin

LABELS = "labels"


@dataclass(frozen=True)
class Files:
    views: Mapping[str, str]  # name → address
    labels: str | None = None
    paired: int | None = None
    ids: Mapping[str, str] = field(default_factory=dict)  # a view's name, or "labels" → address
    transpose: Sequence[str] = ()  # views' names, "labels" or "none"
    pairs: str | None = None


@dataclass(frozen=True)
class Assembled:
    corpus: Corpus
    unmatched_labels: int = 0
    unmatched_links: int | None = None  # None without --pairs


def assemble(files: Files, options: ReadOptions) -> Assembled:
    views, labels = _open(files, options)
    if files.pairs is not None:
        return _by_links(files, files.pairs, views, labels, options)
    if not any(item.ids for item in (*views, *([labels] if labels else []))):
        return Assembled(_by_position(files, views, labels))

    from sspch_dist.readers.join import IdJoin, Reordered

    with IdJoin(options) as join:
        tables = [f"view{v}" for v in VIEWS if views[v].ids]
        if not tables:
            raise SspchError(
                f"The labels have ids but the views have none to match them with. Give them some (--ids VIEW=FILE); if "
                f"the rows are in the labels' order, that is "
                f"--ids {next(iter(files.views))}={str(files.labels).split(':')[0]}."
            )
        for v in VIEWS:
            if ids := views[v].ids:
                join.add(f"view{v}", ids)
        labels_by_row = labels if labels and not labels.ids else None
        if len(tables) == 2 and not labels_by_row:
            if files.paired is not None:
                raise SspchError("Both views have ids, which already say what is paired. Leave out --paired.")
            sources = [view.load_alone().source for view in views]
            ids = spool_ids(
                join.items_from_union(*tables), [o for view in views if view.ids for o in view.ids.origins], options
            )
            placed = [
                Reordered(s, s.rows, join.places(table), ids.shape[0], options)
                for s, table in zip(sources, tables, strict=True)
            ]
            corpus = replace(Corpus.of(placed, list(files.views)), ids=ids)
        else:
            _check_row_pairing(files, views, join, tables)
            join.items_as_in(tables[0])
            corpus = replace(_by_position(files, views, labels_by_row), ids=views[0].ids or views[1].ids)
        return _with_labels_by_id(corpus, labels, join, options) if labels and labels.ids else Assembled(corpus)


def assemble_view(
    address: str, v: int, width: int, options: ReadOptions, id_file: str | None, transpose: bool
) -> Corpus:
    """One view to encode. The model's `width` settles which way round it is."""
    found = inputs.feature_input(address, options, id_file, transpose or None)
    last = found.readings[-1]
    if found.ids is None and last.flipped_from == width != last.rows[0]:
        source = found.load(last.rows[0]).source
    else:
        source = found.load_alone().source
    if found.ids is not None:
        from sspch_dist.readers.join import IdJoin

        with IdJoin(options) as join:
            join.add("view", found.ids)
    elif options.id_column:
        raise _no_id_column(address, options)
    return Corpus.of_view(source, v, found.ids)


def _no_id_column(name: str, options: ReadOptions) -> SspchError:
    wanted = " or ".join(map(repr, options.id_column))
    return SspchError(f"{name} has no id column {wanted}. Check its header, or give its ids in a file with --ids.")


def _open(files: Files, options: ReadOptions) -> tuple[list[Input], Input | None]:
    if len(files.views) != 2 or LABELS in files.views:
        raise SspchError(
            "Give exactly two views, with different names other than 'labels': --view image=FILE --view text=FILE."
        )
    known = [*files.views, *([LABELS] if files.labels else [])]
    for flag, names in (("--ids", files.ids), ("--transpose", set(files.transpose) - {"none"})):
        if unknown := [name for name in names if name not in known]:
            raise SspchError(f"{flag} names {unknown[0]!r}, which is no input. Use one of {', '.join(known)}.")

    def flip(name: str) -> bool | None:
        return name in files.transpose or (False if "none" in files.transpose else None)

    views = [inputs.feature_input(text, options, files.ids.get(name), flip(name)) for name, text in files.views.items()]
    labels = inputs.label_input(files.labels, options, files.ids.get(LABELS), flip(LABELS)) if files.labels else None
    # Asked to match by id, a view without ids must not quietly be paired by row.
    if options.id_column and (bare := [view.name for view in views if not view.ids]):
        raise _no_id_column(bare[0], options)
    return views, labels


def _by_position(files: Files, views: list[Input], labels: Input | None) -> Corpus:
    given = [*views, *([labels] if labels else [])]
    counts = settle(given, files.paired, may_doubt=not files.transpose)
    loaded = [item.load(count) for item, count in zip(given, counts, strict=True)]
    corpus = Corpus.of([view.source for view in loaded[:2]], list(files.views), files.paired)
    if not corpus.n_rows:
        raise SspchError(f"{views[0].name} has no rows. Check that it was saved whole.")
    return replace(corpus, labels=loaded[2].source, coding=loaded[2].coding) if labels else corpus


def _by_links(files: Files, pairs: str, views: list[Input], labels: Input | None, options: ReadOptions) -> Assembled:
    from sspch_dist.readers import link_files
    from sspch_dist.readers.join import IdJoin, Reordered

    if files.paired is not None:
        raise SspchError("--pairs already says what is paired. Leave out --paired.")
    sources, ids = [view.load_alone().source for view in views], [view.ids for view in views]
    with IdJoin(options) as join:
        for v, named in enumerate(ids):
            if named:
                join.add(f"view{v}", named)
            else:
                join.add_row_numbers(f"view{v}", sources[v].shape[0])
        links = link_files.read_links(pairs, list(files.views), join, options)
        matrix, classes, unmatched_labels = _first_views_labels(labels, sources[0], join)
        ranks = [join.ranks(f"view{v}") if ids[v] else np.arange(sources[v].shape[0]) for v in VIEWS]
        places = link_files.places_by_links(links.pairs, ranks, [named is not None for named in ids])
        for v, named in enumerate(ids):
            if named:
                sources[v] = Reordered(sources[v], sources[v].rows, iter([places[v]]), len(places[v]), options)
                ids[v] = spool_ids(join.ids_at(f"view{v}", places[v]), named.origins, options)
    placed = checked_pairs(np.column_stack([places[v][links.pairs[:, v]] for v in VIEWS]), sources)
    origins = tuple(path for text in filter(None, (pairs, files.labels)) for path in addresses.resolve(text).files)
    linked = Links(placed, tuple(sources), matrix[np.argsort(places[0])], tuple(ids), origins)
    return Assembled(linked.corpus(list(files.views), classes), unmatched_labels, links.unmatched)


def _first_views_labels(labels: Input | None, view: Source, join: IdJoin) -> tuple[sp.csr_array, tuple[str, ...], int]:
    """A row for each row of the view's file, the classes, and how many of the labels' ids match none."""
    n_items = view.shape[0]
    if labels is None:
        return *read_whole(None, None, n_items), 0
    if not labels.ids:
        if labels.reading(n_items) is None:
            raise SspchError(
                f"{labels.name} has {labels.n_rows:,} rows, but with --pairs the labels are those of the first view, "
                f"and {view.name} has {n_items:,}. Give a label for each, or give the labelled view first."
            )
        loaded = labels.load(n_items)
        return *read_whole(loaded.source, loaded.coding, n_items), 0
    loaded = labels.load_alone()
    matrix, classes = read_whole(loaded.source, loaded.coding, labels.ids.shape[0])
    join.add(LABELS, labels.ids)
    join.items_as_in("view0")
    unmatched = _report_unmatched(labels, join, "with --pairs they must be the first view's")
    no_label = sp.csr_array((1, len(classes)), dtype=bool)  # for the position -1
    return stack([matrix, no_label])[join.positions("view0", LABELS)], classes, unmatched


def _report_unmatched(labels: Input, join: IdJoin, wanted: str) -> int:
    unmatched, examples = join.unmatched(LABELS)
    if labels.ids and unmatched == labels.ids.shape[0]:
        raise SspchError(
            f"No id in {labels.name} matches an item: it has {examples}, and {wanted}. "
            "Ids are compared as text, so check leading zeros, case and endings."
        )
    if unmatched:
        notice(f"{unmatched:,} id(s) in {labels.name} match no item and are left out, such as {examples}.")
    return unmatched


def _check_row_pairing(files: Files, views: list[Input], join: IdJoin, tables: list[str]) -> None:
    if files.paired is not None:
        raise SspchError(
            "--paired pairs rows by position, so ids cannot name the items. Give ids for both views instead."
        )
    if len(tables) == 1:
        bare = next(view for view in views if not view.ids)
        notice(f"{bare.name} has no ids, so it is paired by row with the other view, whose ids name the items.")
    elif not join.same_order(*tables):
        raise SspchError(
            f"The views are joined by id, but {files.labels} has no ids to join on. Give it an id column "
            "(--id-column), or an id file: --ids labels=FILE."
        )


class _Coded(Source):
    """Labels of any form as a sparse 0/1 matrix."""

    sparse, dtype = True, np.dtype(bool)

    def __init__(self, source: Source, coding: LabelCoding) -> None:
        self._source, self._coding = source, coding
        self.name, self.shape, self.origins = source.name, (source.shape[0], len(coding.classes)), source.origins
        self.density = source.row_bytes / 5 / max(self.width, 1)  # so that a batch is sized by the raw rows

    def rows(self, start: int, stop: int) -> Rows:
        labels: sp.csr_array = self._coding.matrix(self._source.matrix(start, stop), start)
        return Rows.masked(labels, np.diff(labels.indptr) > 0)


def _with_labels_by_id(corpus: Corpus, labels: Input, join: IdJoin, options: ReadOptions) -> Assembled:
    from sspch_dist.readers.join import Reordered

    loaded: Loaded = labels.load_alone()
    assert labels.ids is not None and loaded.coding is not None and corpus.ids is not None
    join.add(LABELS, labels.ids)
    unmatched = _report_unmatched(labels, join, f"the views have ids like {corpus.ids.matrix(0, 1)[0]!r}")
    coded = _Coded(loaded.source, loaded.coding)
    placed = Reordered(coded, coded.rows, join.places(LABELS), corpus.n_rows, options)
    coding = LabelCoding(loaded.coding.classes, placed.n_placed)
    return Assembled(replace(corpus, labels=placed, coding=coding), unmatched)
