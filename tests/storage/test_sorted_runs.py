"""Sorting out of core."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import set_constants

from sspch_dist import SspchError
from sspch_dist.core.ids import TEXT
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.sorted_runs import Sort

RUN_ROWS, BUCKET_ROWS = 64, 32


def in_this_thread(task, shared, work):
    return [task(shared, task_input) for task_input in work]


def sorted_by(places, columns, folder):
    folder.mkdir()
    sort, starts = Sort(str(folder), BUCKET_ROWS), range(0, len(places), RUN_ROWS)
    runs = [sort.write(at, places[at : at + RUN_ROWS], [c[at : at + RUN_ROWS] for c in columns]) for at in starts]
    return sort.finished(runs, in_this_thread)


@pytest.mark.parametrize("seed", range(3))
def test_every_kind_of_column_comes_to_its_place_through_several_levels(seed, tmp_path, monkeypatch):
    set_constants(monkeypatch, MOST_PIECES=3, BRANCHES=2, RUN_BYTES=20_000)
    rng = np.random.default_rng(seed)
    places = np.where(rng.random(600) < 0.1, -1, np.r_[:100, 100 + rng.permutation(500)])
    names = np.array([f"é\0{row}\0" for row in range(600)], TEXT)
    columns = [rng.normal(size=(600, 3)), sp.random_array((600, 9), density=0.3, format="csr", rng=rng), names]
    result = sorted_by(places, columns, tmp_path / "sort")
    assert result.pieces["level"].max() > 1 and len(result) == (places >= 0).sum()
    for start in range(0, 600, BUCKET_ROWS):
        found, dense, sparse, texts = result.reaching(start, start + BUCKET_ROWS).read()
        rows = [np.flatnonzero(places == place)[0] for place in found]
        assert set(found) == set(places) & set(range(start, start + BUCKET_ROWS))
        assert np.array_equal(dense, columns[0][rows]) and (sparse != columns[1][rows]).nnz == 0
        assert texts.tolist() == names[rows].tolist()


def test_reads_grow_far_slower_than_the_square_of_the_rows(tmp_path, monkeypatch):
    set_constants(monkeypatch, MOST_PIECES=4, BRANCHES=4, RUN_BYTES=4000)
    reads, read = [], filesystem.read
    monkeypatch.setattr(filesystem, "read", lambda *given: reads.append(1) or read(*given))
    counts = []
    for n in (512, 8192):
        for bucket in sorted_by(np.random.default_rng(0).permutation(n), [], tmp_path / str(n)).by_bucket():
            bucket.read()
        counts.append(len(reads) - sum(counts))
    assert counts[1] < 16 * 3 * counts[0]  # with one level it is over 150 times


def test_a_damaged_or_missing_run_is_refused(tmp_path):
    result = sorted_by(np.arange(10), [np.ones(10)], tmp_path / "sort")
    (run,) = (tmp_path / "sort").iterdir()
    run.write_bytes(run.read_bytes()[:-8] + bytes(8))
    with pytest.raises(SspchError, match="missing or damaged"):
        result.read()
    run.unlink()
    with pytest.raises(SspchError, match="missing or damaged"):
        result.read()
