"""Holding new rows to the views and the columns that a model was trained on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sspch_dist.core import text
from sspch_dist.core.blocks import VIEWS
from sspch_dist.errors import SspchError, notice
from sspch_dist.method.model import Model
from sspch_dist.storage.rows import column_names
from sspch_dist.storage.rows.column_names import listed, plain
from sspch_dist.storage.rows.corpus import DEFAULT_VIEW_NAMES, Corpus


def matched(model: Model, corpus: Corpus) -> Corpus:
    """The corpus with its columns in the model's order."""
    _check_view_names(model, corpus)
    for v in VIEWS:
        if corpus.views[v] is not None:
            _check_encoder(model, corpus, v)
            corpus = _with_models_columns(model, _lone_text_widened(model, corpus, v), v)
            _check_width(model, corpus, v)
    return corpus


def _check_view_names(model: Model, corpus: Corpus) -> None:
    known, given = model.view_names, corpus.view_names
    is_one_view = given[0] == given[1]
    if given == known or is_one_view:
        return
    if given == known[::-1] or (given[0] == known[1] or given[1] == known[0]):
        raise SspchError(f"The views are in the opposite order to the model's, {known}. Give them in that order.")
    # Where the views differ in width or in their columns' names, a swap is refused for that.
    have_named_columns = all(corpus.column_names) and model.column_names[0] != model.column_names[1]
    can_tell = model.plan.maps[0].width != model.plan.maps[1].width or have_named_columns
    if DEFAULT_VIEW_NAMES not in (known, given) and not can_tell:
        raise SspchError(
            f"The model's views are {known[0]!r} and {known[1]!r}, and nothing shows which of {given[0]!r} and "
            f"{given[1]!r} is which. Give the views the model's names."
        )


def _check_encoder(model: Model, corpus: Corpus, v: int) -> None:
    known, given = model.encoders[v], corpus.encoders[v]
    if known is None or given is None or given.agrees_with(known):
        return
    if given.has_files_of(known):
        prompt = known.prompts[1] if known.prompts else ""
        how, remedy = "with another prompt", f"Embed them again with --document-prompt {prompt!r}"
        if known.kind == "image":
            how, remedy = "pooled in another way", "Embed the training photos again, and train afresh"
        raise SspchError(f"The model's view {model.view_names[v]!r} was trained on vectors of {known} {how}. {remedy}.")
    remedy = f"Embed them again with --model {known.name}" if given.kind == known.kind else "Check --view"
    raise SspchError(
        f"These features were made by the {given.kind} encoder {given}, but the model's view "
        f"{model.view_names[v]!r} was trained on those of {known}. {remedy}."
    )


def _lone_text_widened(model: Model, corpus: Corpus, v: int) -> Corpus:
    """The terms of all columns are pooled, so one text can stand for a whole record, whatever its column is called."""
    known, given, width = model.column_names, corpus.column_names[v], model.plan.maps[v].width
    is_others = given is not None and given == known[1 - v] != known[v]
    if corpus.extents[v].width != text.STRIDE or not text.is_text_width(width) or is_others:
        return corpus
    places, names = np.full(text.n_columns(width), -1), known[v] or ()
    places[names.index(given[0]) if given and given[0] in names else 0] = 0
    corpus = corpus.with_columns(v, places) if len(places) > 1 else corpus
    return replace(corpus, column_names=tuple(known[w] if w == v else corpus.column_names[w] for w in VIEWS))


def _with_models_columns(model: Model, corpus: Corpus, v: int) -> Corpus:
    known, given, view = model.column_names[v], corpus.column_names[v], corpus.views[v]
    if given is None or given == known or view is None or text.is_text(view) != bool(model.plan.maps[v].vocabulary):
        return corpus
    places = None if known is None else column_names.places(known, given)
    if places is not None:
        if extra := sorted(set(range(len(given))) - set(places.tolist())):
            notice(f"{view.name}: the model does not know {listed([given[j] for j in extra])}, which is left out.")
        return corpus.with_columns(v, places)
    if column_names.are_numbering(given):
        return corpus
    if given == model.column_names[1 - v]:
        raise SspchError(
            f"{view.name} has the columns of the model's view {model.view_names[1 - v]!r}, but is given as "
            f"{model.view_names[v]!r}. Swap the views, or check --view."
        )
    if known is None or column_names.are_numbering(known):
        return corpus
    position = {plain(name): j for j, name in enumerate(given)}
    lacking = listed([name for name in known if plain(name) not in position])
    have_moved = any(position.get(plain(name), j) != j for j, name in enumerate(known))
    problem = f"{view.name} lacks the columns {lacking} of the model's view {model.view_names[v]!r}"
    is_renumbered = column_names.are_a_series(known) and column_names.are_a_series(given) and not have_moved
    if len(known) != len(given) and not position.keys() & set(map(plain, known)):
        return corpus  # and is refused for its width
    if len(known) != len(given) or not is_renumbered:
        raise SspchError(f"{problem}. Add them, or give them the names that they had in training.")
    notice(f"{problem}, so its columns ({listed(given, 3)}) are matched by position.")
    return corpus


def _check_width(model: Model, corpus: Corpus, v: int) -> None:
    view, expected = corpus.views[v], model.plan.maps[v].width
    if view is None or view.width == expected:
        return
    hint = "Give the features that it was trained on."
    if text.is_text(view) and model.encoders[v] is not None:
        hint = "Turn the texts into features with `sspch embed` first."
    elif view.shape[0] == expected:
        hint = "If it is features × samples, transpose it (--transpose)."
    elif view.width == model.plan.maps[1 - v].width:
        hint = f"Is this view {model.view_names[1 - v]!r}?"
    raise SspchError(
        f"{view.name} has {text.described(view.width)}, but view {model.view_names[v]!r} of the model has "
        f"{text.described(expected).removesuffix(' columns')}. {hint}"
    )


def one_view(model: Model, corpus: Corpus, v: int) -> Corpus:
    """The corpus cut down to the model's view `v`, which a store may hold in the other position."""
    if corpus.view_names == model.view_names[::-1]:
        corpus = corpus.swapped()
    return matched(model, corpus if corpus.views[1 - v] is None and corpus.labels is None else corpus.only(v))
