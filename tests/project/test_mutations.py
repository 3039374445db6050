"""`make mutations` is too slow for CI, so its list is kept in step with the code here."""

from mutations import FAULTS
from places import ROOT


def test_each_deliberate_fault_has_one_place_in_the_code_and_tests_to_catch_it():
    stale = [
        (name, right) for _, name, right, _ in FAULTS if (ROOT / "sspch_dist" / name).read_text().count(right) != 1
    ]
    assert stale == []
    assert [file for tests, *_ in FAULTS for file in tests if not (ROOT / "tests" / file).exists()] == []
