"""Sketches, signals and the scorer, against dense arithmetic and scikit-learn."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from sspch_dist import catalogues
from sspch_dist.link import margins, sketch
from sspch_dist.link.scorer import UNKNOWN, Examples, _logistic, learn_scorer
from sspch_dist.link.signals import TextComparer
from sspch_dist.method.text.kinds import N_TERMS
from sspch_dist.method.text.terms import Terms
from sspch_dist.readers.arrow.cells import from_strings
from sspch_dist.searching.hamming import split_keys

WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, N_TERMS).astype(np.float32)


def packed(n):
    *tables, truth = catalogues.make(n)
    rows = [
        from_strings(table.drop(columns="id").astype(object).map(str, "ignore").to_numpy(), "x") for table in tables
    ]
    return rows, np.column_stack([truth[end].str[1:].astype(int) for end in truth])


def dense(rows):
    """Each side's cells, over the terms that either has; and those terms."""
    terms = [Terms.of(x).weighted(WEIGHTS) for x in rows]
    used = np.union1d(*(each.cells.indices for each in terms))
    tables = [np.zeros((x.shape[0], 3, len(used))) for x in rows]
    for table, each in zip(tables, terms, strict=True):
        table[np.repeat(np.arange(len(table)), np.diff(each.row_starts)), each.columns] = each.cells[:, used].toarray()
    return tables, used


def test_the_signals_are_as_defined():
    rows, truth = packed(40)
    pairs = np.vstack([truth, np.random.default_rng(0).integers(40, size=(60, 2))])
    comparer, (tables, used) = TextComparer(WEIGHTS), dense(rows)
    found = comparer.signals(comparer.prepared(0, rows[0]), comparer.prepared(1, rows[1]), pairs)
    for (i, j), signals in zip(pairs, found, strict=True):
        cells, wholes = (tables[0][i], tables[1][j]), (tables[0][i].sum(axis=0), tables[1][j].sum(axis=0))
        with np.errstate(invalid="ignore"):
            of_kinds = [[whole[used % 4 == kind] for whole in wholes] for kind in range(4)]
            cosines = [a @ b / np.sqrt((a @ a) * (b @ b)) for a, b in of_kinds]
            shares = [cells[v] ** 2 @ (wholes[1 - v] > 0) / (cells[v] ** 2).sum(axis=1) for v in (0, 1)]
        assert signals == pytest.approx(np.r_[cosines, shares[0], shares[1]], abs=1e-5, nan_ok=True)


def test_the_distance_of_two_sketches_gives_the_angle_of_their_rows():
    rows, truth = packed(60)
    first, second = (margins.unit(table.sum(axis=1))[truth[:, v]] for v, table in enumerate(dense(rows)[0]))
    codes = [sketch.sketched(rows[v], WEIGHTS)[0][truth[:, v]] for v in (0, 1)]
    errors = np.unpackbits(codes[0] ^ codes[1], axis=1).mean(axis=1) - np.arccos(np.vecdot(first, second)) / np.pi
    assert abs(errors.mean()) < 0.01 and errors.std() < 0.03


def test_the_bands_find_nearly_every_partner_that_a_full_search_does():
    rows, truth = packed(4000)
    rarities = np.log1p(4000 / (1 + np.bincount(Terms.of(rows[1]).cells.indices, minlength=N_TERMS))).astype("f4")
    (queries, draws), (codes, their_draws) = (sketch.sketched(x, rarities) for x in rows)
    distances, found = split_keys(sketch.Banded(codes, their_draws)((queries, draws)))
    assert np.array_equal(distances, np.unpackbits(queries[:, None] ^ codes[found], axis=2).sum(axis=2))
    assert (np.diff(distances) >= 0).all() and all(len(set(own)) == margins.SHORTLIST for own in found)
    hits = [
        (lists[truth[:, 0]] == truth[:, 1:]).any(axis=1) for lists in (found, margins.nearest_codes(codes, queries))
    ]
    assert hits[0].sum() > 0.97 * hits[1].sum() > 0.9 * len(truth)


def test_the_regression_is_scikit_learns():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(300, 4)), rng.uniform(0.5, 3, 300)
    y = x @ [1, -2, 0, 0.5] + rng.logistic(size=300) > 1
    expected = LogisticRegression(C=1 / 3, tol=1e-9).fit(x, y, weights).coef_[0]
    assert _logistic(x, y, weights, ridge=3) == pytest.approx(expected, abs=1e-4)


def test_a_signal_that_only_non_matches_tell_of_is_learned():
    """The last signal is higher in the best match of every row, but the user says that the highest are wrong."""
    rng, rows = np.random.default_rng(0), np.repeat(np.arange(300), 5)
    is_best, is_denied = np.arange(1500) % 5 == 0, (np.arange(1500) % 5 == 0) & (rows < 40)
    signals = rng.normal(0, 0.1, (1500, 2)) + np.c_[is_best, 0.1 * is_best + is_denied]
    pairs, weights = np.c_[rows, np.arange(1500)], []
    for verdicts in (np.full(1500, UNKNOWN), np.where(is_denied, 0, UNKNOWN)):
        weights.append(learn_scorer(Examples(pairs, signals, is_best, verdicts), (0, 1)).weights)
    assert weights[0][1] > 0 > weights[1][1] and min(weights[0][0], weights[1][0]) > 0
