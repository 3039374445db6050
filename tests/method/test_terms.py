"""Packing text, and cutting it into terms, against a literal reading."""

import re
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sspch_dist.core import text
from sspch_dist.method.text.kinds import LETTERS, NUMBERS, SERIALS, WORDS
from sspch_dist.method.text.terms import Terms
from sspch_dist.readers.arrow.cells import from_strings

CELLS = st.text(st.characters(exclude_categories=["Cs", "Cc", "Zs", "Zl", "Zp"]), max_size=12)


def terms(cell, kind=None):
    cells = Terms.of(from_strings([cell], "x")).cells
    found = dict(zip(cells.indices.tolist(), np.exp(cells.data - 1).round().astype(int).tolist(), strict=True))
    return {term: count for term, count in found.items() if kind in (None, term % 4)}


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(CELLS, CELLS, CELLS), min_size=1, max_size=6))
def test_any_table_comes_back_from_its_packing_and_each_cell_has_its_own_terms(rows):
    table = np.array(rows, object)
    packed = from_strings(table, "x")
    assert text.is_text(packed) and np.array_equal(text.unpacked(packed), table)
    moved = text.unpacked(text.with_columns(packed, [2, -1, 0]))
    assert np.array_equal(moved, np.c_[table[:, 2], [""] * len(table), table[:, 0]])
    cells = Terms.of(packed).cells
    for number, cell in enumerate(filter(None, table.ravel())):
        assert set(cells[[number]].indices) == set(terms(cell))


def literally(cell):
    joined = [word for word in (re.sub(r"[\W_]", "", word) for word in cell.lower().split()) if word]
    spaced = f" {' '.join(joined)} "
    return {
        WORDS: Counter(re.findall(r"[^\W_]+", cell.lower())),
        SERIALS: Counter(word for word in joined if re.search(r"\d", word)),
        LETTERS: Counter(spaced[i : i + n] for n in (3, 4) for i in range(len(spaced) - n + 1)),
    }


@pytest.mark.parametrize("seed", range(5))
def test_two_texts_share_just_the_terms_that_they_literally_share(seed):
    rng = np.random.default_rng(seed)
    first, second = ("x" + "".join(rng.choice(list("abAB12  -.,"), 80)) for _ in range(2))
    for kind, own in literally(first).items():
        assert sorted(terms(first, kind).values()) == sorted(own.values())
        assert len(terms(first, kind).keys() & terms(second, kind)) == len(own.keys() & literally(second)[kind])


@pytest.mark.parametrize(
    ("first", "second", "kind"),
    [
        ("Straße ÉTÉ", "STRASSE e\u0301te\u0301", None),
        ("ＫＸ１２ ｶﾒﾗ", "kx12 カメラ", None),
        ("Müller-Crème", "mullercreme", LETTERS),
        ("KX-12/b", "kx12B", SERIALS),
        ("$19.90", "19.9", None),
        ("19.9 €", "19.9", None),
    ],
)
def test_spellings_that_mean_the_same(first, second, kind):
    assert terms(first, kind) == terms(second, kind) != {}


@pytest.mark.parametrize(
    ("word", "sentence"),
    [
        ("京都", "私は京都に住む"),
        ("กรุงเทพ", "ฉันอยู่ที่กรุงเทพมหานคร"),
        ("서울", "나는 서울에서 산다"),
        ("दिल्ली", "मैं दिल्ली में"),
        ("🙂", "ok🙂"),
    ],
)
def test_a_word_is_found_in_a_sentence_of_any_script(word, sentence):
    assert set() < terms(word, WORDS).keys() < terms(sentence, WORDS).keys()


def test_numbers_share_more_bins_the_nearer_they_are():
    shared = [len(terms("100", NUMBERS).keys() & terms(other)) for other in ("100.0", "102", "130", "9000", "-100")]
    assert shared == sorted(shared, reverse=True) and len(set(shared[:4])) == 4 and shared[-1] == 0


def test_the_hashes_that_stored_models_depend_on_stay():
    assert sorted(terms("A1 京")) + sorted(terms("2.5"))[:2] == [
        432877,
        1074345,
        1345956,
        1345958,
        1714373,
        2702093,
        3138065,
        3208792,
        3455249,
        3562465,
        251087,
        306043,
    ]
