"""From the files named on a command line to one corpus: paired by row, by the paper's layout, by id or by links."""

from __future__ import annotations

import functools
import posixpath
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from sspch_dist.core.blocks import VIEWS
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import feature_input as features
from sspch_dist.readers import label_input as label_files
from sspch_dist.readers import roles
from sspch_dist.readers.addresses import Address, check_complete
from sspch_dist.readers.feature_input import feature_input
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.pairing.doubtful_ids import (
    ShardList,
    check_alike,
    count_on,
    go_by_name,
    lacking_shards,
    merged,
    placed,
)
from sspch_dist.readers.pairing.interpretations import Input, Loaded, settle
from sspch_dist.readers.pairing.moves import moved, places_of
from sspch_dist.readers.pairing.names import Naming
from sspch_dist.readers.table import Trust
from sspch_dist.readers.working_copies import Counting
from sspch_dist.storage.rows.column_names import ColumnNames, plain
from sspch_dist.storage.rows.corpus import Corpus, Pairing
from sspch_dist.storage.rows.labels import Coded, LabelCoding, count_labelled
from sspch_dist.storage.rows.linked_corpus import link_by_link
from sspch_dist.storage.rows.links import Links
from sspch_dist.storage.rows.sources import Source

if TYPE_CHECKING:
    from sspch_dist.method.model import KnownView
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

    def with_pairing(self, pairing: Pairing) -> Assembled:
        return replace(self, corpus=replace(self.corpus, pairing=pairing))


def assemble(files: Files, options: ReadOptions) -> Assembled:
    opened, paths = _open(files, options)
    _note_if_items_are_columns(opened[0], opened[1])
    _check_complete(opened, options)
    with ExitStack() as stack:
        assembled = _paired(files, opened, paths, _lazy_join(stack, options), options)
    is_stated = files.paired is not None or bool(files.pairs or options.id_column or set(files.ids) - {LABELS})
    doubt = assembled.corpus.pairing.doubt
    return assembled.with_pairing(Pairing(tuple(files.views.values()), is_stated, doubt))


def _paired(
    files: Files, opened: list[Input], paths: set[str], join: Callable[[], IdJoin], options: ReadOptions
) -> Assembled:
    naming = Naming(opened, join)
    has_ids = any(view.names and view.names.trust is Trust.GIVEN for view in opened[:2])
    are_linked = files.pairs is not None or (files.paired == 0 and has_ids)
    is_row_by_row = all(view.n_rows == files.paired for view in opened[:2])
    if are_linked:
        named = naming.for_links()
    else:
        named = naming.for_pairing(is_row_by_row) if files.paired is None or is_row_by_row else naming.for_layout()
    views, labels = named[:2], named[2] if files.labels else None
    # Asked to match by id, a view without ids must not quietly be paired by row.
    bare = [view.name for view in views if not view.ids]
    if options.id_column and bare and not is_row_by_row:
        raise _no_id_column(bare[0], options)
    if are_linked:
        return _by_links(files, paths, views, labels, join(), options)
    if any(item.ids for item in named):
        assembled = _by_ids(files, views, labels, join())
    else:
        assembled = Assembled(_by_position(files, views, labels, options))
    return assembled.with_pairing(Pairing(doubt=naming.doubt)) if naming.doubt else assembled


def _check_complete(inputs: Sequence[Input], options: ReadOptions) -> None:
    """A shard that just one view has loses no items."""
    keys = [set(view.shards.keys if view.shards else ()) for view in inputs[:2]]
    for shards in filter(None, (item.shards for item in inputs)):
        check_complete(shards.name, shards.paths, options, keys[0] ^ keys[-1])


def assemble_view(
    address: str, wanted: KnownView | int | None, options: ReadOptions, id_file: str | None, transpose: bool
) -> Corpus:
    """One view. A model's width settles which way round it is. A bare number says that it is a side of a `match`."""
    view, number = (None, wanted or 0) if isinstance(wanted, int | None) else (wanted, wanted.number)
    hints = roles.Hints(options.id_column, prefers_text=isinstance(wanted, int)).of_model(None if transpose else view)
    found = feature_input(features.resolve(address, options, transpose), hints, id_file, transpose or None)
    _check_complete([found], options)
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
    return Corpus.of_view(loaded.source, number, found.ids, loaded.column_names)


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


def _open(files: Files, options: ReadOptions) -> tuple[list[Input], set[str]]:
    """The two views and any labels; and all their files. Every head is read before any body, to fail early."""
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
    views = [
        _with_aliases(feature_input(found[name], hints[name], files.ids.get(name), flips[name]), name, found[name])
        for name in files.views
    ]
    return [*views, *labels], {path for address in found.values() for path in address.files}


def _with_aliases(view: Input, name: str, address: Address) -> Input:
    stem = posixpath.basename(address.files[0]).partition(".")[0]
    return replace(view, aliases=(name, stem, *(view.names.own_titles if view.names else ())))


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
        corpus = _numbered_for_labels(files, views, labels, join.options)
    elif len(named) == 2 and not labels_by_row:
        if files.paired is not None and not (files.paired == named[0].shape[0] and join.same_order(*named)):
            raise SspchError("Both views have ids, which already say what is paired. Leave out --paired.")
        loaded = [view.load_alone() for view in views]
        ids, sources = _joined([view.source for view in loaded], named, join, files.keep_order)
        corpus = replace(_described(Corpus.of(sources, list(files.views)), loaded), ids=ids)
    else:
        _check_row_pairing(files, views, join, named)
        corpus = replace(_by_position(files, views, labels_by_row, join.options), ids=named[0])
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


def _numbered_for_labels(files: Files, views: list[Input], labels: Input | None, options: ReadOptions) -> Corpus:
    if labels is None or labels.names is None or not labels.names.may_be_row_numbers:
        raise SspchError(
            f"The labels have ids but the views have none to match them with. Give them some (--ids VIEW=FILE); if "
            f"the rows are in the labels' order, that is "
            f"--ids {next(iter(files.views))}={str(files.labels).split(':')[0]}."
        )
    return _by_position(files, views, None, options)


def _column_names(loaded: Sequence[Loaded]) -> tuple[ColumnNames, ...]:
    return tuple(view.column_names for view in loaded[:2])


def _described(corpus: Corpus, loaded: Sequence[Loaded]) -> Corpus:
    """With the names of its columns, and where its rows lay in the files if that is not plain."""
    orders = []
    for view, source, extent in zip(loaded, corpus.views, corpus.extents, strict=False):
        order, places = view.file_order, places_of(source) if source else None
        is_plain = order is None or (places is None and len(order.names) == 1 and not extent.first)
        orders.append(None if is_plain or order is None else replace(order, places=places, first=extent.first))
    return replace(corpus, column_names=_column_names(loaded), file_orders=tuple(orders))


def _by_position(files: Files, views: list[Input], labels: Input | None, options: ReadOptions) -> Corpus:
    if files.paired is None:
        _refuse_lost_order(views, labels)
    first, second = (view.shards for view in views)
    if files.paired is not None or first is None or second is None:
        is_row_by_row = files.paired in (None, max(view.n_rows for view in views))
        return _by_rows(files, views, labels, first or second if is_row_by_row else None, options)
    if go_by_name(first, second):
        return _by_shards(files, views, labels, (first, second), options)
    corpus = _by_rows(files, views, labels, first if first.paths[1:] else second, options)
    if not count_on(first, second):
        return corpus
    doubt = (
        f"{lacking_shards([first, second])}, unless one counts its shards from 0 and the other from 1. Restore those "
        f"shards; or, if the rows go together as they lie, pass --paired {corpus.n_rows}."
    )
    return replace(corpus, pairing=Pairing(doubt=doubt))


def _refuse_lost_order(views: list[Input], labels: Input | None) -> None:
    """Partitions sort a table's rows by some column. Only tables that are cut alike still line up."""
    inputs = [*views, *([labels] if labels else [])]
    cuts = {(tuple(item.shards.keys), tuple(item.shards.counts)) if item.shards else None for item in inputs}
    for item in inputs:
        if item.is_partitioned and item.shards and item.shards.paths[1:] and len(cuts) > 1:
            raise SspchError(
                f"{item.name} is partitioned, so its rows have lost their order, and cannot go by position with "
                "another input's. Give both a column of ids (--id-column), or save it as one file in the right order."
            )


def _by_shards(
    files: Files, views: list[Input], labels: Input | None, shards: Sequence[ShardList], options: ReadOptions
) -> Corpus:
    lacking, items = lacking_shards(shards), merged(*shards)
    if any(view.ids for view in views):
        raise SspchError(f"{lacking}, so the ids of one view do not name the other's rows. Restore those shards.")
    notice(f"Shards are paired by their numbers. As {lacking}, the other view's rows there have no partner.")
    loaded = [views[v].load(sum(shards[v].counts)) for v in VIEWS]
    sources = [placed(loaded[v].source, shards[v], items, options) for v in VIEWS]
    corpus = _described(Corpus.of(sources, list(files.views)), loaded)
    if labels is None:
        return corpus
    if labels.shards and go_by_name(items, labels.shards):
        return _with_labels_by_shards(corpus, labels, items, options)
    if labels.interpretation(corpus.n_rows) is None:
        raise SspchError(
            f"{labels.name} has {labels.n_rows:,} rows, and the views' shards make {corpus.n_rows:,} items. "
            "Restore the missing shards, or give a label for every item."
        )
    found = labels.load(corpus.n_rows)
    return replace(corpus, labels=found.source, coding=found.coding)


def _with_labels_by_shards(corpus: Corpus, labels: Input, items: ShardList, options: ReadOptions) -> Corpus:
    assert labels.shards is not None
    notice(f"Labels go with shards by their numbers, as {lacking_shards([items, labels.shards])}.")
    found = labels.load(sum(labels.shards.counts))
    coded = Coded(found.source, found.coding)
    spread = placed(coded, labels.shards, items, replace(options, start_runner=None))
    return replace(corpus, labels=spread, coding=LabelCoding(coded.coding.classes, count_labelled(spread)))


def _by_rows(
    files: Files, views: list[Input], labels: Input | None, items: ShardList | None, options: ReadOptions
) -> Corpus:
    if labels and labels.shards and items and go_by_name(items, labels.shards):
        return _with_labels_by_shards(_by_rows(files, views, None, None, options), labels, items, options)
    given = [*views, *([labels] if labels else [])]
    counts = settle(given, files.paired, may_doubt=not files.transpose)
    loaded = [item.load(count) for item, count in zip(given, counts, strict=True)]
    corpus = Corpus.of([view.source for view in loaded[:2]], list(files.views), files.paired)
    corpus = _described(corpus, loaded)
    if not corpus.n_rows:
        raise SspchError(f"{views[0].name} has no rows. Check that it was saved whole.")
    return replace(corpus, labels=loaded[2].source, coding=loaded[2].coding) if labels else corpus


def _by_links(
    files: Files, paths: set[str], views: list[Input], labels: Input | None, join: IdJoin, options: ReadOptions
) -> Assembled:
    from sspch_dist.readers.pairing.link_table import LinkedView, LinkFiles, LinkTable

    if files.paired is not None and files.pairs is not None:
        raise SspchError("--pairs already says what is paired. Leave out --paired.")
    given = None if files.pairs is None else LinkFiles.at(files.pairs, list(files.views), paths, options)
    loaded = [view.load_alone() for view in views]
    sources, ids = [view.source for view in loaded], [view.ids for view in views]
    for named in filter(None, ids):
        join.require_distinct(named)
    ends = [LinkedView(views[v].aliases, sources[v].shape[0], ids[v], _may_be_rows(views[v])) for v in VIEWS]
    table = LinkTable(given, ends, join)
    coded = _labels_by_row(labels, views[0], sources[0].shape[0]) if labels and not labels.ids else None
    movable = [not by_rows and not files.keep_order for by_rows in table.by_rows]
    table.put_in_order(movable)
    for v in (v for v in VIEWS if movable[v]):
        sources[v], ids[v] = moved(sources[v], table.places(v), sources[v].shape[0], options), table.ids(v)
    in_order: Source | None = coded
    classes, unmatched = coded.coding.classes if coded else (), 0
    if coded and movable[0]:
        in_order = moved(coded, table.places(0), coded.shape[0], replace(options, start_runner=None))
    elif labels and labels.ids:
        items = ids[0] or Counting([views[0].name], 0, sources[0].shape[0])
        in_order, coding, unmatched = _labels_by_id(labels, items, join, "with --pairs they must be the first view's")
        classes = coding.classes
    pairs = table.pairs(options.scratch_for(options.runner(sources[0])))
    links = Links.of(pairs, sources, in_order, [None if table.by_rows[v] else ids[v] for v in VIEWS])
    corpus = link_by_link(links, list(files.views), classes)
    corpus = replace(corpus, column_names=_column_names(loaded), pairing=Pairing(doubt=table.doubt))
    return Assembled(corpus, unmatched, table.unmatched)


def _may_be_rows(view: Input) -> str | None:
    names = view.names
    if names is None or not (names.is_index or names.is_bare_key):
        return None
    return f"If they are {names.what}, pass {names.option}; if they are row numbers, save the table without that."


def _labels_by_row(labels: Input, view: Input, n_items: int) -> Coded:
    _refuse_lost_order([view], labels)
    if view.shards and labels.shards:
        check_alike(view.shards, labels.shards, "labels")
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
    in_order: Source = coded
    if not join.same_order(ids, items):  # by this process, as they are light
        in_order = moved(coded, join.places(ids, items), items.shape[0], replace(join.options, start_runner=None))
    return in_order, LabelCoding(coded.coding.classes, count_labelled(in_order)), unmatched


def _check_row_pairing(files: Files, views: list[Input], join: IdJoin, named: list[Source]) -> None:
    if files.paired not in (None, max(view.n_rows for view in views)):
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
