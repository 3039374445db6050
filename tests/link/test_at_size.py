"""Finding partners among more loose rows than fit in memory: the probe, the cells and the working store."""

import contextlib
import errno
import os
import stat
import tempfile

import numpy as np
import pytest
from helpers import WIDE, partner_recall, semi_paired, set_constants, small, translations

from sspch_dist import Dataset, SspchError, SspchWarning
from sspch_dist.cluster.dask_runner import DaskRunner
from sspch_dist.core import progress
from sspch_dist.core import sparse as sp
from sspch_dist.estimator import model_of
from sspch_dist.link import margins, round_tasks
from sspch_dist.link.cells import Cells
from sspch_dist.link.proposals import links_between
from sspch_dist.link.working_rows import LinkedRows, Loose
from sspch_dist.link.working_store import LINKS
from sspch_dist.storage.files import filesystem

pytestmark = pytest.mark.filterwarnings("ignore:There are no labels")
QUICK = WIDE | {"refine": True, "refine_budget": 0.1, "block_rows": 512}
MOST_LINKS = 1.02 * 1200  # so many have a partner, and a few take a further one


@pytest.fixture(autouse=True)
def small_cells(monkeypatch, tmp_path):
    """The driver makes these choices, so they hold on any worker."""
    set_constants(monkeypatch, CELL_ROWS=800, AMPLE_PAIRS=600, MATCHER_STEPS=(20, 20), SCANNED_LINKS=500)
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))


@contextlib.contextmanager
def stages_seen(fatal=None):
    names = []

    def listener(name, total):
        names.append(name)
        if name == fatal:
            raise KeyboardInterrupt
        return progress.silent(name, total)

    with contextlib.ExitStack() as stack:
        stack.callback(progress.listener.reset, progress.listener.set(listener))
        yield names


def test_the_default_finds_them_and_leaves_no_file(tmp_path, monkeypatch):
    set_constants(monkeypatch, MOST_RECORDED=700, WINDOW_ROWS=700)
    views, unseen = translations()[0], [view[2500:] for view in translations()[0]]
    with stages_seen() as stages:
        hasher = small(**WIDE, refine=True).fit(semi_paired(views)[0])
    n_links, model = hasher.choices_["matched_pairs"], model_of(hasher)
    assert 1000 < n_links < MOST_LINKS and model.summary.statistics.counts()["pairs"] == 200 + n_links
    assert len(model.learned_links.keys) == 700
    assert partner_recall(hasher, unseen) > partner_recall(small(**WIDE).fit([v[:200] for v in views]), unseen) + 0.05
    assert [sum(name.endswith(read) for name in stages) for read in (": probe", ": read loose rows")] == [1, 1]
    assert os.listdir(tmp_path / "temporary") == []


@pytest.mark.slow
def test_without_partners_only_the_probe_is_searched_unless_more_is_asked_for():
    views = translations()[0]
    data, _ = semi_paired(views, first=range(200, 1400), second=range(1400, 2600))
    alone = small(**WIDE, refine=False).fit([view[:200] for view in views])
    for match in ("auto", True):
        with stages_seen() as stages:
            hasher = small(**WIDE, refine=False, match=match).fit(data)
        assert hasher.choices_["match_reason"] == "no partners were found"
        assert any(name.endswith(": read loose rows") for name in stages) == (match is True)
        assert np.array_equal(hasher.encode(views[0], 0), alone.encode(views[0], 0))


def test_a_probe_that_leaves_nothing_to_find_is_no_chance(monkeypatch):
    set_constants(monkeypatch, AMPLE_PAIRS=100, PROBED_REGIONS=100, CELL_ROWS=500)
    things = np.random.default_rng(0).normal(size=(1100, 12))
    data = Dataset([things, things @ np.random.default_rng(1).normal(size=(12, 16))], pairs=np.c_[:500, :500])
    assert small(refine=False, features="linear").fit(data).choices_["matched_pairs"] > 550


def test_a_full_disk_is_named_and_nothing_is_left(monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(filesystem, "put", full)
    with pytest.raises(SspchError, match=r"temporary.*No space left"):
        small(refine=False).fit(
            semi_paired(translations()[0], known=600, first=range(600, 900), second=range(600, 900))[0]
        )
    assert os.listdir(tmp_path / "temporary") == []


@pytest.mark.parametrize("counts", [(1, 1), (1, 40), (40, 2)])
def test_a_cell_may_have_very_few_rows(counts):
    values = margins.unit(np.random.default_rng(0).normal(size=(40, 128))).astype(np.float16)
    links = links_between([values[:count] for count in counts])
    assert sorted(links.ends[links.is_mutual].tolist()) == [[row, row] for row in range(min(counts))]
    assert links.hopes.max() < 0.7


def test_an_update_finds_them_in_its_batch():
    views = translations()[0]
    hasher = small(**WIDE, refine=False).fit([view[:200] for view in views])
    hasher.partial_fit(Dataset([views[0][200:1400], views[1][1399:199:-1]], paired=0))
    assert 1000 < hasher.choices_["matched_pairs"] < MOST_LINKS


@pytest.mark.slow
@pytest.mark.parametrize("cell_rows", [800, 10**5], ids=["beyond memory", "in memory"])
def test_a_killed_fit_loses_only_its_round_and_ends_alike_on_any_workers(cell_rows, request, monkeypatch, tmp_path):
    set_constants(monkeypatch, CELL_ROWS=cell_rows, CHECKPOINT_COST=np.inf, LEAST_GROWTH=1.2)
    data, saved = semi_paired(translations()[0])[0].save(tmp_path / "data"), tmp_path / "saved"
    hasher, stages = small(**QUICK), []
    expected, n_rounds = hasher.fit(data).model_id_, len(hasher.choices_["match_links"])
    for fatal in ("match, round 2: learn from links", f"match, round {n_rounds}: find partners", "refine"):
        with stages_seen(fatal) as names, pytest.raises(KeyboardInterrupt):
            hasher.fit(data, checkpoint=saved)
        stages += names
        request.getfixturevalue("client")
        if cell_rows == 800:
            monkeypatch.setattr(round_tasks, "links_between", None)  # in this process only
        assert stat.S_IMODE((tmp_path / ".saved.links").stat().st_mode) == 0o700
    with pytest.warns(SspchWarning, match="links found"):
        assert hasher.fit(data, checkpoint=saved).model_id_ == expected
    counts = [stages.count(f"match, round {number + 1}: find partners") for number in range(n_rounds)]
    assert counts == [1] * (n_rounds - 1) + [2] and not (tmp_path / ".saved.links").exists()
    if cell_rows == 800:  # without its working files it finds the links again, here if the workers cannot see those
        monkeypatch.setattr(round_tasks, "links_between", links_between)
        monkeypatch.setattr(DaskRunner, "sees", lambda *_: False)
        with pytest.warns(SspchWarning, match=r"workers cannot see.*looks for partners by itself"):
            assert hasher.fit(data, checkpoint=saved).model_id_ == expected


def test_links_that_are_written_again_stay_in_small_pieces(tmp_path):
    """Refinement takes a piece whole, and its rows then grow several times larger."""
    (tmp_path / LINKS).mkdir()
    writer, numbers = round_tasks.Writer(str(tmp_path), seed=0, sample_share=0), np.arange(5120)
    side = Loose(numbers, numbers, np.ones((5120, 2), np.float32), sp.csr_array((5120, 0), dtype=np.float32))
    links = LinkedRows(numbers, numbers // 2, np.ones(5120), np.ones(5120), [side, side])
    for run, n_rows in enumerate((320, 20)):
        pieces = writer.sort(LINKS).of([writer.links(run, links).pieces[LINKS]])
        assert pieces.pieces["n_rows"].tolist() == [n_rows] * 16
        links = LinkedRows.read(pieces[:1])
        assert set(np.unique(links.families, return_counts=True)[1]) == {2}  # no family is parted


@pytest.mark.parametrize("count", [7, 900], ids=["one split", "crossed splits"])
def test_cells_are_even_and_keep_near_rows_together(count):
    rng = np.random.default_rng(0)
    values = margins.unit(rng.normal(size=(40_000, 16)) + 1.5 * (rng.random((40_000, 1)) < 0.7))
    cells = Cells.learn(values[:3000], count, seed=0)
    places = cells.assign(values)
    assert count <= len(cells) <= 1.1 * count and np.median(np.bincount(places)) > 0.3 * len(values) / count
    assert count > 100 or np.bincount(places).max() < 1.3 * len(values) / count
    assert (cells.assign(values + 0.01 * rng.normal(size=values.shape)) == places).mean() > 0.7


@pytest.mark.parametrize("seed", range(3))
def test_crossed_splits_divide_clumps_evenly(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(30, 32))[rng.integers(30, size=20_000)] + 0.7 * rng.normal(size=(20_000, 32))
    values = margins.unit(points @ rng.normal(size=(32, 128)))
    cells = Cells.learn(values[:3000], 1000, seed)
    places = cells.assign(values[3000:])
    size_of_own_cell = np.bincount(places)[places]
    assert len(cells.splits) == 2 and size_of_own_cell.mean() < 2 * len(places) / len(cells)
