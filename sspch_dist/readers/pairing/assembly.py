"""From the files named on a command line to one corpus: paired by row, by the paper's layout, by id or by links."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from sspch_dist.core.blocks import VIEWS
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import feature_input as features
from sspch_dist.readers import roles
from sspch_dist.readers.addresses import Address
from sspch_dist.readers.feature_input import feature_input
from sspch_dist.readers.labels import input as label_files
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.pairing.interpretations import Input, Loaded, settle
from sspch_dist.readers.pairing.moves import moved, places_of
from sspch_dist.readers.pairing.names import Naming
from sspch_dist.readers.pairing.numbered import Numbered
from sspch_dist.readers.working_copies import Counting
from sspch_dist.storage.rows.column_names import ColumnNames, plain
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.labels import Coded, LabelCoding, count_labelled
from sspch_dist.storage.rows.linked_corpus import link_by_link
from sspch_dist.storage.rows.links import Links
from sspch_dist.storage.rows.sources import Source

if TYPE_CHECKING:
    from sspch_dist.core.model import KnownView
    from sspch_dist.readers.pairing.join import IdJoin

LABELS = "labels"
LARGE_BYTES = 2**28


@dataclass(frozen=True)
class Files:
    views: Mapping[str, str]  # name → address
    labels: str | None = None
    paired: int | None = None
    ids: Mapping[str, str] = field(default_factory=dict)  # a view's name, or "labels" → address
    transpose: Sequence[str] = ()  # views' names, "labels" or "none"
    pairs: str | None = None
    keep_order: bool = False


@dataclass(frozen=True)
class Assembled:
    corpus: Corpus
    unmatched_labels: int = 0
    unmatched_links: int | None = None  # None without --pairs


def assemble(files: Files, options: ReadOptions) -> Assembled:
    assembled = _paired(files, options)
    return replace(assembled, corpus=replace(assembled.corpus, addresses=tuple(files.views.values())))


def _paired(files: Files, options: ReadOptions) -> Assembled:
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
            return _by_ids(files, views, labels, join())
        if files.paired is None and (numbered := Numbered.of(views)):
            return Assembled(_by_numbers(files, views, labels, numbered, options))
        return Assembled(_by_position(files, views, labels))


def assemble_view(
    address: str, view: KnownView | None, options: ReadOptions, id_file: str | None, transpose: bool
) -> Corpus:
    """One view to encode. The model's width, if it is known, settles which way round it is."""
    hints = roles.Hints(options.id_column, model_columns=view.column_names if view and not transpose else None)
    found = feature_input(features.resolve(address, options, transpose), hints, id_file, transpose or None)
    with ExitStack() as stack:
        join = _lazy_join(stack, options)
        (found,) = Naming([found], join).for_one_view()
        if found.ids is not None:
            join().require_distinct(found.ids)
        elif options.id_column:
            raise _no_id_column(address, options)
    last = found.interpretations[-1]
    is_flipped = view and found.ids is None and last.flipped_from == view.width != last.rows[0]
    loaded = found.load(last.rows[0]) if is_flipped else found.load_alone()
    return Corpus.of_view(loaded.source, view.number if view else 0, found.ids, loaded.column_names)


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


def _by_ids(files: Files, views: list[Input], labels: Input | None, join: IdJoin) -> Assembled:
    named = [view.ids for view in views if view.ids]
    for ids in named:
        join.require_distinct(ids)
    labels_by_row = labels if labels and not labels.ids else None
    if not named:
        corpus = _numbered_for_labels(files, views, labels)
    elif len(named) == 2 and not labels_by_row:
        if files.paired is not None:
            raise SspchError("Both views have ids, which already say what is paired. Leave out --paired.")
        loaded = [view.load_alone() for view in views]
        ids, placed = _joined([view.source for view in loaded], named, join, files.keep_order)
        corpus = replace(_described(Corpus.of(placed, list(files.views)), loaded), ids=ids)
    else:
        _check_row_pairing(files, views, join, named)
        corpus = replace(_by_position(files, views, labels_by_row), ids=named[0])
    if not (labels and labels.ids):
        return Assembled(corpus)
    items = corpus.ids or Counting([views[0].name], 0, corpus.n_rows)
    placed_labels, coding, unmatched = _labels_by_id(
        labels, items, join, f"the views have ids like {items.matrix(0, 1)[0]!r}"
    )
    return Assembled(replace(corpus, labels=placed_labels, coding=coding), unmatched)


def _joined(views: list[Source], named: list[Source], join: IdJoin, keep_order: bool) -> tuple[Source, list[Source]]:
    """Every id of either view, and the views with a row for each."""
    if join.same_order(*named):
        if keep_order or join.is_sorted(named[0]):
            return named[0], views
        if sum(view.shape[0] * view.row_bytes for view in views) > LARGE_BYTES:
            notice(
                "The rows are sorted by id, through a working copy. They pair as they lie, so --keep-order saves that."
            )
    items = join.union(named[0], named[1], keep_order)
    return items, [moved(views[v], join.places(named[v], items), items.shape[0], join.options) for v in VIEWS]


def _numbered_for_labels(files: Files, views: list[Input], labels: Input | None) -> Corpus:
    if labels is None or labels.names is None or not labels.names.may_be_row_numbers:
        raise SspchError(
            f"The labels have ids but the views have none to match them with. Give them some (--ids VIEW=FILE); if "
            f"the rows are in the labels' order, that is "
            f"--ids {next(iter(files.views))}={str(files.labels).split(':')[0]}."
        )
    return _by_position(files, views, None)


def _column_names(loaded: Sequence[Loaded]) -> tuple[ColumnNames, ...]:
    return tuple(view.column_names for view in loaded[:2])


def _described(corpus: Corpus, loaded: Sequence[Loaded]) -> Corpus:
    """With the names of its columns, and where its rows lay in the files if that is not plain."""
    orders = []
    for view, source, extent in zip(loaded, corpus.views, corpus.extents, strict=False):
        order, places = view.file_order, places_of(source) if source else None
        is_plain = order is None or (places is None and len(order.names) == 1)
        orders.append(None if is_plain or order is None else replace(order, places=places, first=extent.first))
    return replace(corpus, column_names=_column_names(loaded), file_orders=tuple(orders))


def _by_numbers(
    files: Files, views: list[Input], labels: Input | None, numbered: Numbered, options: ReadOptions
) -> Corpus:
    loaded = [views[v].load(numbered.n_rows(v)) for v in VIEWS]
    placed = [numbered.placed(loaded[v].source, v, options) for v in VIEWS]
    corpus = _described(Corpus.of(placed, list(files.views)), loaded)
    if labels is None:
        return corpus
    v = numbered.view_like(labels)
    if v is None and labels.interpretation(corpus.n_rows) is None:
        raise SspchError(
            f"{labels.name} has {labels.n_rows:,} rows, and the views' shards make {corpus.n_rows:,} items. "
            "Restore the missing shards, or give a label for every item."
        )
    found = labels.load(corpus.n_rows if v is None else numbered.n_rows(v))
    if v is None:
        return replace(corpus, labels=found.source, coding=found.coding)
    coded = Coded(found.source, found.coding)
    spread = numbered.placed(coded, v, replace(options, start_runner=None))
    return replace(corpus, labels=spread, coding=LabelCoding(coded.coding.classes, coded.coding.n_labelled))


def _by_position(files: Files, views: list[Input], labels: Input | None) -> Corpus:
    given = [*views, *([labels] if labels else [])]
    counts = settle(given, files.paired, may_doubt=not files.transpose)
    loaded = [item.load(count) for item, count in zip(given, counts, strict=True)]
    corpus = Corpus.of([view.source for view in loaded[:2]], list(files.views), files.paired)
    corpus = _described(corpus, loaded)
    if not corpus.n_rows:
        raise SspchError(f"{views[0].name} has no rows. Check that it was saved whole.")
    return replace(corpus, labels=loaded[2].source, coding=loaded[2].coding) if labels else corpus


def _by_links(
    files: Files, pairs: str, views: list[Input], labels: Input | None, join: IdJoin, options: ReadOptions
) -> Assembled:
    from sspch_dist.readers.pairing import links as link_files

    if files.paired is not None:
        raise SspchError("--pairs already says what is paired. Leave out --paired.")
    address, loaded = link_files.resolve(pairs, list(files.views), options), [view.load_alone() for view in views]
    sources = [view.source for view in loaded]
    ids = [view.ids or Counting([view.name], 0, source.shape[0]) for view, source in zip(views, sources, strict=True)]
    for named in ids:
        join.require_distinct(named)
    table = link_files.LinkTable(address, list(files.views), ids, join, [view.ids is None for view in views])
    coded = _labels_by_row(labels, sources[0]) if labels and not labels.ids else None
    movable = [view.ids is not None and not files.keep_order for view in views]
    table.put_in_order(movable)
    for v in (v for v in VIEWS if movable[v]):
        sources[v], ids[v] = moved(sources[v], table.places(v), ids[v].shape[0], options), table.ids(v)
    placed: Source | None = coded
    classes, unmatched = coded.coding.classes if coded else (), 0
    if coded and movable[0]:
        placed = moved(coded, table.places(0), coded.shape[0], replace(options, start_runner=None))
    elif labels and labels.ids:
        placed, coding, unmatched = _labels_by_id(labels, ids[0], join, "with --pairs they must be the first view's")
        classes = coding.classes
    scratch = options.scratch_for(options.runner(sources[0]))
    links = Links.of(table.pairs(scratch), sources, placed, [ids[v] if views[v].ids else None for v in VIEWS])
    corpus = replace(link_by_link(links, list(files.views), classes), column_names=_column_names(loaded))
    return Assembled(corpus, unmatched, table.unmatched)


def _labels_by_row(labels: Input, view: Source) -> Coded:
    n_items = view.shape[0]
    if labels.interpretation(n_items) is None:
        raise SspchError(
            f"{labels.name} has {labels.n_rows:,} rows, but with --pairs the labels are those of the first view, "
            f"and {view.name} has {n_items:,}. Give a label for each, or give the labelled view first."
        )
    loaded = labels.load(n_items)
    return Coded(loaded.source, loaded.coding)


def _labels_by_id(labels: Input, items: Source, join: IdJoin, wanted: str) -> tuple[Source, LabelCoding, int]:
    """A 0/1 row for each item, their coding, and how many of the labels' ids match none."""
    loaded, ids = labels.load_alone(), labels.ids
    assert ids is not None
    join.require_distinct(ids)
    unmatched, examples = join.unmatched(ids, items)
    if unmatched == ids.shape[0]:
        raise SspchError(
            f"No id in {labels.name} matches an item: it has {examples}, and {wanted}. "
            "Ids are compared as text, so check their case, prefixes and endings."
        )
    if unmatched:
        notice(f"{unmatched:,} id(s) in {labels.name} match no item and are left out, such as {examples}.")
    coded = Coded(loaded.source, loaded.coding)
    placed: Source = coded
    if not join.same_order(ids, items):  # by this process, as they are light
        placed = moved(coded, join.places(ids, items), items.shape[0], replace(join.options, start_runner=None))
    return placed, LabelCoding(coded.coding.classes, count_labelled(placed)), unmatched


def _check_row_pairing(files: Files, views: list[Input], join: IdJoin, named: list[Source]) -> None:
    if files.paired is not None:
        raise SspchError(
            "--paired pairs rows by position, so ids cannot name the items. Give ids for both views instead."
        )
    if len(named) == 1:
        bare = next(view for view in views if not view.ids)
        notice(f"{bare.name} has no ids, so it is paired by row with the other view, whose ids name the items.")
    elif not join.same_order(*named):
        raise SspchError(
            f"The views are joined by id, but {files.labels} has no ids to join on. Give it an id column "
            "(--id-column), or an id file: --ids labels=FILE."
        )
