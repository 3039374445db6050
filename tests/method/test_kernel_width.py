"""The kernel's width is judged by retrieval."""

import numpy as np
import pytest
from helpers import cross_map
from sklearn.datasets import load_digits

from sspch_dist import SemiPairedHasher
from sspch_dist.method import kernel_choice


def two_digit_numbers(n, seed):
    """A hundred classes, which only weak directions tell apart. The views are the numbers' upper and lower halves."""
    digits, rng = load_digits(), np.random.default_rng(seed)
    rows = rng.choice(np.arange(seed % 2, len(digits.target), 2), (n, 2))
    views = [half[rows].reshape(n, -1) for half in np.split(digits.data, 2, axis=1)]
    return views, digits.target[rows] @ [10, 1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are no labels")
def test_a_width_that_regression_prefers_gives_way_to_one_that_retrieves_better(monkeypatch):
    (views, _), test = two_digit_numbers(700, 0), two_digit_numbers(600, 1)
    monkeypatch.setattr(kernel_choice, "propose_kernel", lambda *_: ("none", 0.25))
    chosen, proposed = (
        SemiPairedHasher(32, kernel_width=width, refine=False, random_state=0).fit(views) for width in (None, 0.25)
    )
    assert proposed.choices_["kernel_width"] == [0.25, 0.25] and min(chosen.choices_["kernel_width"]) >= 0.5
    assert cross_map(chosen, *test) > cross_map(proposed, *test) + 0.02


def test_a_given_width_stays_while_the_other_views_is_chosen():
    hasher = SemiPairedHasher(16, kernel_width=(0.1, None), n_landmarks=64, n_anchors=24, refine=False, random_state=0)
    first, second = hasher.fit(*two_digit_numbers(500, 0)).choices_["kernel_width"]
    assert first == 0.1 and 0.25 <= second <= 2
