"""The arithmetic of links, against a literal reading and against rows whose partners are known."""

import numpy as np
import pytest
import scipy.sparse as sp

from sspch_dist.core.blocks import Rows
from sspch_dist.core.checksums import BLANK, checksums
from sspch_dist.link import margins
from sspch_dist.link.links import links_among
from sspch_dist.link.shortlists import fill_cosines
from sspch_dist.method.learned_links import LearnedLinks


def candidates(*sides):
    sides = list(map(margins.unit, sides))
    groups = [margins.groups_of(*margins.exact(side, side)) for side in sides]
    found = [margins.best_of(*margins.exact(sides[v], sides[1 - v]), groups[1 - v]) for v in (0, 1)]
    return [margins.Candidates(lambda tiles=tiles: np.array_split(tiles, 3)) for tiles in found]


def linked(first, second, many=False):
    links = links_among(candidates(first, second), [np.arange(len(first)), np.arange(len(second))], LearnedLinks())
    return links if many else links[links.is_mutual]


@pytest.mark.parametrize("seed", range(3))
def test_choices_and_decoys_are_as_defined(seed):
    rng = np.random.default_rng(seed)
    sides = [margins.unit(rng.normal(size=(n, 12))) for n in (40, 55)]
    cosines = [sides[0] @ sides[1].T, sides[1] @ sides[0].T]
    means = [np.sort(part)[:, -5:].mean(axis=1) for part in cosines]

    def best(v, row, without=()):
        nearest = [other for other in np.argsort(-cosines[v][row]) if other not in without][:5]
        own_mean = cosines[v][row, nearest].mean()
        return max((2 * cosines[v][row, other] - own_mean - means[1 - v][other], other) for other in nearest)

    mutual = [(*best(0, row), row) for row in range(40) if best(1, best(0, row)[1])[1] == row]
    links, nearest = linked(*sides), candidates(*sides)
    assert links.ends.tolist() == [[row, other] for _, other, row in sorted(mutual, reverse=True)]
    assert links.margins == pytest.approx(sorted((margin for margin, *_ in mutual), reverse=True), abs=1e-5)
    choices = margins.choose(nearest)
    for v in (0, 1):
        taken = [choices[v]]
        for _ in range(2):
            decoys = margins.choose_again(nearest, v, taken, choices[1 - v])
            for row in range(len(sides[v])):
                margin, other = best(v, row, [each.rows[row] for each in taken])
                assert (decoys.rows[row], decoys.margins[row]) == (other, pytest.approx(margin, abs=1e-5))
                assert decoys.is_mutual[row] == (margin >= best(1 - v, other)[0])
            taken.append(decoys)


@pytest.mark.parametrize("sizes", [(1000, 1000), (200, 4000), (2500, 300)])
@pytest.mark.parametrize("width", [4, 16, 64])
def test_the_precision_is_got_and_unrelated_rows_get_no_links(sizes, width):
    """Featureless noise is the hardest case for the decoys."""
    rng = np.random.default_rng(width)
    first, second = (rng.normal(size=(n, width)) for n in sizes)
    assert not len(linked(first, second, many=True).at_precision(0.7))
    shared = min(sizes) * 2 // 3
    second[:shared] = first[:shared] + {4: 0.02, 16: 0.5, 64: 1.4}[width] * second[:shared]
    for many in (False, True):
        found = linked(first, second, many)
        for precision in (0.8, 0.9, 0.95):
            ends = found.at_precision(precision).ends
            assert ((ends[:, 0] == ends[:, 1]) & (ends[:, 0] < shared)).sum() >= (precision - 0.03) * len(ends)
        assert width == 4 or len(found.at_precision(0.8)) > shared / 2


@pytest.mark.parametrize("records", [(1, 5), (3, 3), (30, 1)])
def test_several_records_of_a_thing_hide_no_link_and_invent_none(records):
    rng = np.random.default_rng(0)
    things = rng.normal(size=(200, 16))

    def of(first_things, second_things):
        owners = [np.repeat(first_things, records[0]), np.repeat(second_things, records[1])]
        sides = [things[owner] + 0.2 * rng.normal(size=(len(owner), 16)) for owner in owners]
        ends = linked(*sides, many=True).at_precision(0.9).ends
        return owners[0][ends[:, 0]], owners[1][ends[:, 1]]

    first, second = of(np.arange(100), np.arange(100))
    assert (first == second).mean() > 0.97 and len(set(first)) > 95 and len(first) > 90 * max(records)
    assert not len(of(np.arange(100), np.arange(100, 200))[0])


def test_scattered_rows_are_not_taken_for_near_duplicates():
    rng = np.random.default_rng(0)
    for width in (3, 8, 64):
        rows = margins.unit(rng.normal(size=(1000, width)))
        assert len(np.unique(margins.groups_of(*margins.exact(rows, rows)))) > 980


def test_a_few_odd_rows_decide_nothing_for_the_others():
    """The surest rows have two partners in each view, too far apart to be a group."""
    rng = np.random.default_rng(0)
    things = rng.normal(size=(1000, 32))
    sides = [np.vstack([things, things[:3]]) + 0.6 * rng.normal(size=(1003, 32)) for _ in range(2)]
    sides[1][:3], sides[1][-3:] = sides[0][:3], sides[0][-3:]
    assert len(linked(*sides).at_precision(0.9)) > 950


def test_a_checksum_tells_rows_apart_in_any_container():
    rows = np.random.default_rng(0).integers(-1, 2, (5000, 40)) * 1.0
    rows[0] = -0.0
    for dtype in (np.float32, np.float64):
        forms = rows, rows.astype(np.int8), sp.csr_array(rows)
        first, *others = (checksums(Rows.masked(x, np.ones(5000, bool)), np.dtype(dtype)) for x in forms)
        assert first[0] == BLANK and len(set(first)) == 5000 and all(np.array_equal(first, each) for each in others)


def test_cosines_with_every_float16_up_to_one_are_numpys():
    sizes, rng = np.arange(0x3C01, dtype=np.uint16).view(np.float16), np.random.default_rng(0)
    for width in (1, 37):
        values = np.resize(rng.permutation(np.r_[sizes, -sizes]), (2 * len(sizes) // width, width))
        queries, rows = rng.uniform(-1, 1, (2, width)).astype(np.float16), np.tile(np.arange(len(values) + 9), (2, 1))
        found = np.full(rows.shape, 7, np.float32)
        fill_cosines(queries, rows, values, 4, found)
        expected = np.pad(queries.astype(float) @ values.astype(float).T, ((0, 0), (4, 5)), constant_values=7)
        assert np.allclose(found, expected, rtol=1e-6, atol=1e-6 * (width > 1))


def test_an_exact_shortlist_has_the_nearest_rows_even_where_they_tie():
    rng = np.random.default_rng(0)
    queries, values = (rng.integers(-4, 5, (n, 6)).astype("f4") for n in (200, 300))
    rows, cosines = margins.exact(queries, values)
    assert (np.diff(rows) > 0).all()
    np.testing.assert_array_equal(np.sort(cosines), np.sort(queries @ values.T)[:, -margins.SHORTLIST :])
