"""`check`: what is wrong with a corpus, before a night is spent training on it."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike

from sspch_dist.checks import full_check
from sspch_dist.dataset import Dataset, as_corpus
from sspch_dist.errors import SspchError
from sspch_dist.typing import JsonObject, Labels, Location, View


def check(X: Sequence[View] | Dataset | Location, y: Labels | None = None, *, every_row: bool = False) -> JsonObject:
    """Look for mispaired rows, outlying rows and columns, constant views, duplicates and tiny classes.

    Parameters
    ----------
    X : Dataset, two arrays, or the location of a store
        The corpus.
    y : array, optional
        The labels of two arrays, as for `Dataset`.
    every_row : bool
        Read all of a corpus of over 4 GiB, rather than that much of it in ranges from end to end.

    Returns
    -------
    dict
        `ok` is False if any finding is serious. Each of the `findings` has a `kind`, `serious`, and a `message` that
        says what to do. `likeness` is 0.5 for random pairs and 1 at best, and `curve` gives it along the rows, for
        `sspch_dist.plots.likeness`. `shared_space` says whether the views already lie in one space.

    Examples
    --------
    >>> from sspch_dist import check, digits
    >>> (left, right), y = digits.load_halves()
    >>> check([left, right], y)["ok"]
    True
    >>> check([left[1:], right[:-1]])["findings"][0]["offset"]
    1
    """
    corpus = as_corpus(Dataset.open(X) if isinstance(X, str | PathLike) else X, y)
    if not corpus.n_rows:
        raise SspchError("The views have no rows. Check their source.")
    return full_check.check(corpus, every_row, None)
