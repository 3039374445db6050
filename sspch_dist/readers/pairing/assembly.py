"""From the files named on a command line to one corpus: paired by row, by the paper's layout, by id or by links."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Rows, stack
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import feature_input as features
from sspch_dist.readers import roles
from sspch_dist.readers.addresses import Address
from sspch_dist.readers.feature_input import feature_input
from sspch_dist.readers.labels import input as label_files
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.pairing.names import Naming
from sspch_dist.readers.pairing.readings import Input, Loaded, settle
from sspch_dist.readers.spools import spool_ids
from sspch_dist.storage.rows.column_names import ColumnNames, plain
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.labels import LabelCoding, read_whole
from sspch_dist.storage.rows.links import Links, checked_pairs
from sspch_dist.storage.rows.sources import Source

if TYPE_CHECKING:
    from sspch_dist.core.model import KnownView
    from sspch_dist.readers.pairing.join import IdJoin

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
    opened = _open(files, options)
    _note_if_items_are_columns(opened[0], opened[1])
    with ExitStack() as stack:
        join = _lazy_join(stack, options)
        naming = Naming(opened, join)
        if files.pairs is not None:
            named = naming.for_links()
        else:
            named = naming.for_pairing() if files.paired is None else naming.for_layout()
        views, labels = named[:2], named[2] if files.labels else None
        # Asked to match by id, a view without ids must not quietly be paired by row.
        bare = [view.name for view in views if not view.ids]
        if options.id_column and bare:
            raise _no_id_column(bare[0], options)
        if files.pairs is not None:
            return _by_links(files, files.pairs, views, labels, join(), options)
        if any(item.ids for item in named):
            return _by_ids(files, views, labels, join(), options)
        return Assembled(_by_position(files, views, labels))


def assemble_view(address: str, view: KnownView, options: ReadOptions, id_file: str | None, transpose: bool) -> Corpus:
    """One view to encode. The model's width settles which way round it is."""
    hints = roles.Hints(options.id_column, model_columns=None if transpose else view.column_names)
    found = feature_input(features.resolve(address, options, transpose), hints, id_file, transpose or None)
    with ExitStack() as stack:
        join = _lazy_join(stack, options)
        (found,) = Naming([found], join).for_one_view()
        if found.ids is not None:
            join().add("view", found.ids)
        elif options.id_column:
            raise _no_id_column(address, options)
    last = found.readings[-1]
    is_flipped = found.ids is None and last.flipped_from == view.width != last.rows[0]
    loaded = found.load(last.rows[0]) if is_flipped else found.load_alone()
    return Corpus.of_view(loaded.source, view.number, found.ids, loaded.column_names)


def _note_if_items_are_columns(first: Input, second: Input) -> None:
    shared = set(first.column_names or ()) & set(second.column_names or ())
    if first.names and second.names and len(shared) > 4 * min(first.n_rows, second.n_rows):
        notice("The views have few rows, and many columns in common. If the items are the columns, pass --transpose.")


def _lazy_join(stack: ExitStack, options: ReadOptions) -> Callable[[], IdJoin]:
    @functools.cache
    def join() -> IdJoin:
        from sspch_dist.readers.pairing.join import IdJoin

        return stack.enter_context(IdJoin(options))

    return join


def _no_id_column(name: str, options: ReadOptions) -> SspchError:
    wanted = " or ".join(map(repr, options.id_column))
    return SspchError(f"{name} has no id column {wanted}. Check its header, or give its ids in a file with --ids.")


def _open(files: Files, options: ReadOptions) -> list[Input]:
    """The two views, and the labels if there are some. Every head is read before any body, to fail early."""
    if len(files.views) != 2 or LABELS in files.views:
        raise SspchError(
            "Give exactly two views, with different names other than 'labels': --view image=FILE --view text=FILE."
        )
    known = [*files.views, *([LABELS] if files.labels else [])]
    for flag, names in (("--ids", files.ids), ("--transpose", set(files.transpose) - {"none"})):
        if unknown := [name for name in names if name not in known]:
            raise SspchError(f"{flag} names {unknown[0]!r}, which is no input. Use one of {', '.join(known)}.")
    flips = {name: name in files.transpose or (False if "none" in files.transpose else None) for name in known}
    found = {name: features.resolve(text, options, flips[name]) for name, text in files.views.items()}
    found |= {LABELS: label_files.resolve(files.labels, options)} if files.labels else {}
    titles = {name: set(map(plain, address.table.header)) for name, address in found.items()}
    hints = {
        name: roles.Hints(options.id_column, set().union(*(titles[other] for other in known if other != name)))
        for name in known
    }
    labels = []
    if files.labels:
        chosen = roles.of_labels(found[LABELS].table, hints[LABELS])
        hints |= {name: _with_labels(hints[name], found[name], found[LABELS], chosen) for name in files.views}
        labels = [label_files.label_input(found[LABELS], hints[LABELS], chosen, files.ids.get(LABELS), flips[LABELS])]
    return [
        *(feature_input(found[name], hints[name], files.ids.get(name), flips[name]) for name in files.views),
        *labels,
    ]


def _with_labels(hints: roles.Hints, view: Address, labels: Address, chosen: roles.Roles) -> roles.Hints:
    titles = [labels.table.title(j) for j in chosen.columns]
    if labels.table.array is not None or view.table.array is not None:
        return hints
    if not set(view.files) & set(labels.files):
        return replace(hints, label_name=titles[0] if len(titles) == 1 and labels.table.header else None)
    return replace(hints, label_columns={j for j in range(view.table.width) if view.table.title(j) in titles})


def _by_ids(files: Files, views: list[Input], labels: Input | None, join: IdJoin, options: ReadOptions) -> Assembled:
    from sspch_dist.readers.pairing.join import Reordered

    tables = [f"view{v}" for v in VIEWS if views[v].ids]
    for v in VIEWS:
        if ids := views[v].ids:
            join.add(f"view{v}", ids)
    labels_by_row = labels if labels and not labels.ids else None
    if not tables:
        corpus = _numbered_for_labels(files, views, labels, join)
    elif len(tables) == 2 and not labels_by_row:
        if files.paired is not None:
            raise SspchError("Both views have ids, which already say what is paired. Leave out --paired.")
        loaded = [view.load_alone() for view in views]
        origins = [origin for view in views if view.ids for origin in view.ids.origins]
        ids = spool_ids(join.items_from_union(*tables), origins, options)
        placed = [
            Reordered(view.source, view.source.rows, join.places(table), ids.shape[0], options)
            for view, table in zip(loaded, tables, strict=True)
        ]
        corpus = replace(Corpus.of(placed, list(files.views)), ids=ids, column_names=_column_names(loaded))
    else:
        _check_row_pairing(files, views, join, tables)
        join.items_as_in(tables[0])
        corpus = replace(_by_position(files, views, labels_by_row), ids=views[0].ids or views[1].ids)
    return _with_labels_by_id(corpus, labels, join, options) if labels and labels.ids else Assembled(corpus)


def _numbered_for_labels(files: Files, views: list[Input], labels: Input | None, join: IdJoin) -> Corpus:
    if labels is None or labels.names is None or not labels.names.may_be_row_numbers:
        raise SspchError(
            f"The labels have ids but the views have none to match them with. Give them some (--ids VIEW=FILE); if "
            f"the rows are in the labels' order, that is "
            f"--ids {next(iter(files.views))}={str(files.labels).split(':')[0]}."
        )
    corpus = _by_position(files, views, None)
    join.add_row_numbers("numbers", corpus.n_rows)
    join.items_as_in("numbers")
    return corpus


def _column_names(loaded: Sequence[Loaded]) -> tuple[ColumnNames, ...]:
    return tuple(view.column_names for view in loaded[:2])


def _by_position(files: Files, views: list[Input], labels: Input | None) -> Corpus:
    given = [*views, *([labels] if labels else [])]
    counts = settle(given, files.paired, may_doubt=not files.transpose)
    loaded = [item.load(count) for item, count in zip(given, counts, strict=True)]
    corpus = Corpus.of([view.source for view in loaded[:2]], list(files.views), files.paired)
    corpus = replace(corpus, column_names=_column_names(loaded))
    if not corpus.n_rows:
        raise SspchError(f"{views[0].name} has no rows. Check that it was saved whole.")
    return replace(corpus, labels=loaded[2].source, coding=loaded[2].coding) if labels else corpus


def _by_links(
    files: Files, pairs: str, views: list[Input], labels: Input | None, join: IdJoin, options: ReadOptions
) -> Assembled:
    from sspch_dist.readers.pairing import links as link_files
    from sspch_dist.readers.pairing.join import Reordered

    if files.paired is not None:
        raise SspchError("--pairs already says what is paired. Leave out --paired.")
    address, loaded = link_files.resolve(pairs, list(files.views), options), [view.load_alone() for view in views]
    sources, ids = [view.source for view in loaded], [view.ids for view in views]
    for v, named in enumerate(ids):
        if named:
            join.add(f"view{v}", named)
        else:
            join.add_row_numbers(f"view{v}", sources[v].shape[0])
    links = link_files.read_links(address, list(files.views), join, options)
    matrix, classes, unmatched_labels = _first_views_labels(labels, sources[0], join)
    ranks = [join.ranks(f"view{v}") if ids[v] else np.arange(sources[v].shape[0]) for v in VIEWS]
    places = link_files.places_by_links(links.pairs, ranks, [named is not None for named in ids])
    for v, named in enumerate(ids):
        if named:
            sources[v] = Reordered(sources[v], sources[v].rows, iter([places[v]]), len(places[v]), options)
            ids[v] = spool_ids(join.ids_at(f"view{v}", places[v]), named.origins, options)
    placed = checked_pairs(np.column_stack([places[v][links.pairs[:, v]] for v in VIEWS]), sources)
    origins = (*address.files, *(label_files.resolve(files.labels, options).files if files.labels else ()))
    linked = Links(placed, tuple(sources), matrix[np.argsort(places[0])], tuple(ids), origins)
    corpus = replace(linked.corpus(list(files.views), classes), column_names=_column_names(loaded))
    return Assembled(corpus, unmatched_labels, links.unmatched)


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
    from sspch_dist.readers.pairing.join import Reordered

    loaded: Loaded = labels.load_alone()
    assert labels.ids is not None and loaded.coding is not None
    join.add(LABELS, labels.ids)
    example = corpus.ids.matrix(0, 1)[0] if corpus.ids else "0"
    unmatched = _report_unmatched(labels, join, f"the views have ids like {example!r}")
    coded = _Coded(loaded.source, loaded.coding)
    placed = Reordered(coded, coded.rows, join.places(LABELS), corpus.n_rows, options)
    coding = LabelCoding(loaded.coding.classes, placed.n_placed)
    return Assembled(replace(corpus, labels=placed, coding=coding), unmatched)
