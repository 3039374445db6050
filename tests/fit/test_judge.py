"""The judge of a fit: its arithmetic against a literal reading, and its decisions through the estimator."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats
from helpers import WIDE, bent, hide, partner_recall, set_constants, small, translations

from sspch_dist import Dataset, SemiPairedHasher
from sspch_dist.core.blocks import Block, Rows
from sspch_dist.fit import stages
from sspch_dist.link.working_rows import LinkedRows
from sspch_dist.method.judge import HeldOut, Judge, is_better
from sspch_dist.method.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore:There are no labels")


def pairs(numbers):
    view = Rows.packed(np.zeros((len(numbers), 1)), np.ones(len(numbers), bool))
    return Block((view, view), sp.csr_array((len(numbers), 0), dtype=bool), np.asarray(numbers))


def decision(hasher, proposal):
    (found,) = (made for made in hasher.choices_["proposals"] if made["proposal"] == proposal)
    return found


@pytest.mark.parametrize("seed", range(3))
def test_better_is_a_paired_t_test(seed):
    rng = np.random.default_rng(seed)
    others, noise, verdicts = rng.random(400), rng.normal(0, 0.1, 400), set()
    for gain in np.linspace(-0.03, 0.03, 41):
        t = scipy.stats.ttest_rel(others + noise + gain, others).statistic
        if abs(t - 1.5) > 0.01:
            verdicts.add(verdict := is_better(others + noise + gain, others))
            assert verdict == (t > 1.5)
    assert verdicts == {False, True} and not is_better(others, others)


def test_the_partner_score_is_the_log_of_its_rank_made_soft(monkeypatch):
    rng = np.random.default_rng(0)
    first = rng.normal(size=(50, 8))
    second = first + rng.normal(size=first.shape)
    cosines = 1 - scipy.spatial.distance.cdist(first, second, "cosine")
    ranks = [np.diag(scipy.stats.rankdata(-scores, axis=1)) for scores in (cosines, cosines.T)]
    hard, held_out = 1 - np.log(ranks[0] * ranks[1]) / np.log(50**2), HeldOut(pairs(range(50)), False)
    assert np.corrcoef(held_out.scores([first, second]), hard)[0, 1] > 0.9
    set_constants(monkeypatch, RANK_SOFTNESS=1e-7)
    assert held_out.scores([first, second]) == pytest.approx(hard, abs=1e-3)


def test_a_row_is_held_out_of_every_sample_or_of_none_and_few_rows_are_cross_validated():
    settings = Settings.checked(small().get_params())
    few, many = ([fold.block.rows.tolist() for fold in Judge(pairs(range(n)), settings).folds] for n in (150, 2400))
    assert len(few) == 3 and sorted(few[0] + few[1] + few[2]) == list(range(150))
    assert len(many) == 1 and 700 < len(many[0]) < 900 and [row for row in many[0] if row < 150] == few[0]
    assert not Judge(pairs(range(30)), settings).folds


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("known", "labelled"), [(100, False), (700, False), (100, True)])
def test_loose_rows_that_gain_nothing_leave_the_codes_as_the_pairs_alone_make_them(known, labelled):
    views, y = bent(3000)
    codes = []
    for loose in ([[], []], [range(1000, 2000), range(2000, 3000)]):
        rows = [np.r_[:known, loose[v]].astype(int) for v in (0, 1)]
        labels = np.where(rows[0] < known, y[rows[0]], -1) if labelled else None
        data = Dataset([views[v][rows[v]] for v in (0, 1)], labels, pairs=np.c_[:known, :known])
        codes.append(small(kernel_width=None, warp="auto", n_landmarks=256).fit(data).encode(views[0], 0))
    assert np.array_equal(*codes)


def test_links_that_held_out_pairs_contradict_are_dropped(monkeypatch):
    set_constants(monkeypatch, FEWEST_ALIGNED_ROWS=np.inf)
    views = translations()[0]
    data = Dataset([view[:1400] for view in views], pairs=np.c_[:200, :200])
    kept, unmatched = (small(**WIDE, refine=False, match=on).fit(data) for on in ("auto", False))
    assert decision(kept, "found links")["kept"] and kept.choices_["matched_pairs"] > 1000

    def shifted(links, as_pairs=LinkedRows.as_pairs):
        pairs = as_pairs(links)
        return Block((pairs.views[0], pairs.views[1][np.roll(np.arange(len(pairs)), 1)]), pairs.labels, pairs.rows)

    def with_shifted_links(*arguments, solve=stages.solve):
        monkeypatch.setattr(LinkedRows, "as_pairs", shifted)
        return solve(*arguments)

    monkeypatch.setattr(stages, "solve", with_shifted_links)
    dropped = small(**WIDE, refine=False).fit(data)
    assert not decision(dropped, "found links")["kept"] and dropped.choices_["matched_pairs"] == 0
    assert dropped.model_id_ == unmatched.model_id_


def test_a_shared_space_that_the_pairs_outgrow_is_dropped():
    """A few columns make the pairs close, and the others tell more but are in another order."""
    rng = np.random.default_rng(0)
    first = rng.normal(size=(1500, 30)) * np.r_[[3] * 4, [1] * 26]
    second = np.hstack([first[:, :4] + 1.5 * rng.normal(size=(1500, 4)), -first[:, :3:-1]])
    training, test = [first[:500], second[:500]], [first[500:], second[500:]]
    params = {"n_bits": 32, "n_landmarks": 256, "kernel_width": None, "favour": "partner", "refine": False}
    judged, forced = (small(**params, shared_space=on).fit(training) for on in ("auto", True))
    assert not decision(judged, "shared space")["kept"] and not judged.choices_["shared_space"]
    assert partner_recall(judged, test, k=1) > partner_recall(forced, test, k=1) + 0.02


def test_info_shows_each_proposal_with_its_scores(sspch):
    small(n_bits=32, favour="partner", refine_budget=0.3).fit(*hide(*bent(2000))).save("model")
    proposals = SemiPairedHasher.load("model").choices_["proposals"]
    assert proposals == sspch("info", "model", "--json").json["choices"]["proposals"]
    assert {made["proposal"].split(" ×")[0] for made in proposals} >= {"pair_ridge", "pair_weight", "refinement"}
    lines = [line.split() for line in sspch("info", "model").out.splitlines()[-len(proposals) :]]
    for line, made in zip(lines, proposals, strict=True):
        assert line[-3:] == [
            f"{made['score_without']:.3f}",
            f"{made['score_with']:.3f}",
            "yes" if made["kept"] else "no",
        ]
