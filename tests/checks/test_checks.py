"""Data that opens well but would give a bad model, or bad hits, is named; and sound data is left in peace."""

import json
import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import SMALL_FLAGS, bent, complete, corpus, cross_map, set_constants, small, translations
from lakes import table_of, write_shards
from PIL import Image

from sspch_dist import Dataset, Index, SemiPairedHasher, SspchWarning, check
from sspch_dist.method.inspection import Inspection, Inspector

N, SHARD = 4000, 200
(A, B), Y = complete(N)
FAULTS = {
    "late": (lambda rows: np.roll(rows, 1), 1),
    "early": (lambda rows: np.roll(rows, -9), -9),
    "shuffled": (lambda rows: np.random.default_rng(0).permutation(rows), None),
}


@contextmanager
def notes():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SspchWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield (said := [])
    said += [str(warning.message) for warning in caught if warning.category is SspchWarning]


def with_fault(start, stop, fault="late", n=N):
    order = np.arange(n)
    order[start:stop] = FAULTS[fault][0](order[start:stop])
    return order


def found(result, kind):
    return [finding for finding in result["findings"] if finding["kind"] == kind]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("ids", [None, "in order", "scattering"])
def test_the_faulty_shard_is_named_by_ingest_train_and_check(fault, ids, sspch):
    names = {None: None, "in order": np.arange(N) + N, "scattering": np.random.default_rng(1).permutation(N)}[ids]
    write_shards("lake", table_of([A, B[with_fault(7 * SHARD, 8 * SHARD, fault)]], ids=names), 20)
    views = ("--view", "image=lake:image", "--view", "text=lake:text")
    assert "(lake/part-7.parquet)" in sspch("ingest", "store", *views).err
    assert "(lake/part-7.parquet)" in sspch("train", "store", "-o", "m", *SMALL_FLAGS, "--no-refine").err
    for source in (("store",), views):
        outcome = sspch("check", *source, "--json")
        (finding,) = found(json.loads(outcome.out), "mispaired")
        assert outcome.code == 1 and finding["serious"] and finding["shards"] == ["lake/part-7.parquet"]
        assert finding["offset"] == FAULTS[fault][1]
        assert abs(finding["start"] - 7 * SHARD) < 30 and abs(finding["stop"] - 8 * SHARD) < 30


@pytest.mark.parametrize("seed", range(6))
def test_any_stretch_of_any_layout_is_found_and_nothing_else(seed):
    rng = np.random.default_rng(seed)
    views = [bent(N)[0], translations(N)[0], [A, B]][seed % 3]
    length = int(rng.integers(300, 2000))
    start = int(rng.integers(N - length))
    order = with_fault(start, start + length, list(FAULTS)[seed // 2])
    (finding,) = found(check([views[0], views[1][order]]), "mispaired")
    assert abs(finding["start"] - start) < 40 and abs(finding["stop"] - start - length) < 40
    assert check(views)["findings"] == []


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(4))
def test_sound_data_sorted_by_class_raises_no_alarm(seed, tmp_path):
    views, y = corpus(N, seed=seed, classes=3 + 9 * seed, noise=1 + seed, labelled=1)
    order = np.argsort(y, kind="stable")
    with notes() as said:
        data = Dataset([view[order] for view in views], y[order]).save(tmp_path / "store")
        small(refine=False, match=False).fit(data).encode_to(data, tmp_path / "codes", 0)
    assert said == [] and check(tmp_path / "store")["findings"] == []


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_header_row_in_one_view_is_found(is_sorted, tmp_path):
    order = np.argsort(Y, kind="stable") if is_sorted else np.arange(N)
    with pytest.warns(SspchWarning, match=r"row i of '0' fits row i \+ 1 of '1'"):
        Dataset([A[order][1:], B[order][:-1]]).save(tmp_path / "store")


def test_wrong_links_are_found_as_they_are_stored(tmp_path):
    order = np.random.default_rng(0).permutation(N)
    with notes() as said:
        Dataset([A, B[order]], pairs=np.c_[order, np.arange(N)]).save(tmp_path / "right")
    assert said == []
    with pytest.warns(SspchWarning, match="Check the links"):
        Dataset([A, B[order]], pairs=np.c_[order, np.roll(np.arange(N), 1)]).save(tmp_path / "wrong")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("suffix", ["parquet", "jsonl"])
@pytest.mark.parametrize("each", [1, 5])
def test_the_key_that_was_passed_over_is_named_and_the_remedy_works(suffix, each, sspch):
    owners = np.random.default_rng(0).permutation(np.repeat(np.arange(200), each))
    tables = {
        "photos": pd.DataFrame({"id": np.arange(200), "v": A[:200].tolist()}),
        "captions": pd.DataFrame({"id": np.arange(len(owners)), "of": owners, "v": B[owners].tolist()}),
    }
    for name, table in tables.items():
        path = f"{name}.{suffix}"
        table.to_parquet(path) if suffix == "parquet" else table.to_json(path, orient="records", lines=True)
    command = ("ingest", "store", "--overwrite", "--view", f"a=photos.{suffix}:v", "--view", f"b=captions.{suffix}:v")
    refusal = sspch(*command)
    refusal.refused("--pairs" if each > 1 else f"--ids b=captions.{suffix}:of")
    remedy = "--ids a=photos.{0}:id --ids b=captions.{0}:" + ("id --pairs captions.{0}:of,id" if each > 1 else "of")
    remedy = remedy.format(suffix)
    assert not os.path.exists("store")
    mended = sspch(*command, *remedy.split(), "--json")
    assert mended.json["pairs"] == len(owners) and "random" not in mended.err
    assert check("store")["likeness"] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("mark", [-999, 9.97e36])
@pytest.mark.parametrize("params", [{}, {"refine": True}, {"pca": 6}])
def test_a_row_of_marks_is_named_and_does_no_harm(mark, params):
    views = [A[:600].astype("f4"), B[:600].astype("f4")]
    settings = params | {"warp": "auto", "kernel_width": None}
    wanted = cross_map(small(**settings).fit(views, Y[:600]), [A[-500:], B[-500:]], Y[-500:])
    views[0][7] = mark
    with notes() as said:
        hasher = small(**settings).fit(Dataset(views, Y[:600], ids=[f"p{i}" for i in range(600)]))
    assert len(said) == 1 and "row 7 (counting from 0; id 'p7')" in said[0]
    assert cross_map(hasher, [A[-500:], B[-500:]], Y[-500:]) > wanted - 0.03


@pytest.mark.slow
def test_outliers_are_found_in_every_row_and_not_only_in_a_sample(client, tmp_path):
    (a, b), y = complete(30_000)
    a[[11, 29_000], 3], b = 1e5, sp.csr_array(b * (1 + 1e4 * (np.arange(len(b)) == 17_000))[:, None])
    with notes():
        data = Dataset([a, b], y).save(tmp_path / "store")
    assert [finding["rows"] for finding in found(check(data), "outlying_rows")] == [[11, 29_000], [17_000]]
    with notes() as said:
        small(refine=False).fit(data)
    assert "row 11, 29000 " in said[0] and "row 17000 " in said[1]


@pytest.mark.slow
@pytest.mark.parametrize("n_pairs", [600, 25])
def test_a_wide_column_does_not_drown_the_others(n_pairs):
    a = np.column_stack([A, 1e7 * np.random.default_rng(0).random(N)])
    b = np.where(np.arange(600)[:, None] < n_pairs, B[:600], np.nan)
    scores = [
        cross_map(small(warp="auto", kernel_width=None).fit([x[:600], b]), [x[-500:], B[-500:]], Y[-500:])
        for x in (a, A)
    ]
    assert scores[0] > scores[1] - 0.1
    assert found(check([pd.DataFrame(a).add_prefix("f"), B]), "wide_columns")[0]["columns"] == ["f12"]
    with pytest.warns(SspchWarning, match="column 12 .* Standardise"):
        small(features="linear").fit([a[:600], b])


def test_check_names_constant_views_duplicates_tiny_classes_and_a_shared_space():
    assert found(check([np.ones((100, 3)), B[:100]]), "constant_view")[0]["serious"]
    twice, y = np.r_[np.arange(900), np.arange(100)], np.r_[["rare"] * 2, ["common"] * 998]
    result = check([A[twice], sp.csr_array(B[twice])], y)
    assert result["ok"] and result["shared_space"] is False
    assert [finding["share"] for finding in found(result, "duplicates")] == pytest.approx([0.1] * 3)
    assert found(result, "tiny_classes")[0]["classes"] == ["rare"]
    assert check([A, A + 0.1])["shared_space"] and not check(Dataset([A, B], paired=0))["ok"]


def test_the_share_of_duplicates_is_estimated_in_bounded_memory(monkeypatch):
    set_constants(monkeypatch, MOST_HASHES=1000)
    rows = np.r_[np.arange(3000), np.arange(1000)]
    assert found(check([A[rows], B[rows]]), "duplicates")[0]["share"] == pytest.approx(0.25, abs=0.06)


def test_a_huge_store_is_read_in_part_unless_every_row_is_asked_for(monkeypatch, tmp_path):
    (a, b), _ = complete(40_000)
    with notes():
        data = Dataset([a, b[with_fault(30_000, 36_000, "shuffled", len(b))]]).save(tmp_path / "store")
    set_constants(monkeypatch, MOST_CHECKED_BYTES=(a.nbytes + b.nbytes) // 4)
    result = check(data)
    assert result["rows_read"] < 10_000 and abs(found(result, "mispaired")[0]["start"] - 30_000) < 2000
    assert check(data, every_row=True)["rows_read"] == 40_000


def test_the_sample_does_not_depend_on_the_blocks():
    rows, inspector = Dataset([A, B])._corpus, Inspector(100, N / 8)
    samples = [
        sum(map(inspector.inspect, rows.span((0, N), step).blocks()), Inspection()).pairs() for step in (37, 1000, N)
    ]
    assert len(samples[0]) == 100
    for sample in samples:
        assert sample.rows.tolist() == samples[0].rows.tolist() and (sample.views[1] == B[sample.rows]).all()


def test_the_command_reports_and_draws(sspch):
    Dataset([A, B], Y).save("store")
    outcome = sspch("check", "store", "--plot", "likeness.png")
    assert outcome.code == 0 and "Nothing serious" in outcome.out and Image.open("likeness.png").width > 500
    sspch("check", "store", "--plot", "likeness.png").refused("--overwrite")
    sspch("check", "nowhere").refused("nowhere")


CHANGES = {"longer": lambda x: 30 * x, "shorter": lambda x: x / 255, "far from": lambda x: -x}
OFFSET = A + 20


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("drift") / "model"
    small(refine=False).fit([OFFSET[:600], B[:600]], Y[:600]).save(path, statistics=False)
    return path


@pytest.mark.parametrize("change", CHANGES)
def test_rows_on_another_scale_are_noted_once_by_every_call(change, saved, tmp_path):
    hasher = SemiPairedHasher.load(saved).set_params(block_rows=512)
    index = Index(hasher, hasher.encode_to(B, tmp_path / "texts", 1))
    calls = [
        lambda x: hasher.encode(x, 0),
        lambda x: hasher.transform(sp.csr_array(x), 0),
        lambda x: hasher.predict(x[:50], 0),
        lambda x: hasher.encode_to(x, tmp_path / "codes", 0, overwrite=True),
        lambda x: hasher.search(x[:50], tmp_path / "texts", 0),
        lambda x: [index.search(row, 0) for row in x[:40]],
    ]
    for call in calls:
        with notes() as said:
            call(OFFSET[600:])
        assert said == []
        with notes() as said:
            call(CHANGES[change](OFFSET))
        assert len(set(said)) == 1 and len(said) <= 2 and change in said[0]  # two threads may see it at once


@pytest.mark.slow
def test_one_shard_on_another_scale_is_noted_from_the_workers(saved, sspch, two_workers):
    scales = np.where(np.arange(N) // 1000 == 2, 30, 1)[:, None]
    write_shards("lake", table_of([scales * OFFSET, B]), 4)
    command = [sys.executable, "-m", "sspch_dist", "encode", saved, "lake:image", "--view", "0", "-o", "codes"]
    run = subprocess.run([*command, "--scheduler", two_workers, "--block-rows", "500"], capture_output=True, text=True)
    assert run.returncode == 0 and run.stderr.count("Note: Rows given as view '0' are much longer") == 1


def test_output_survives_an_ascii_terminal(tmp_path):
    Dataset([A[:50], B[:50]], ["café"] * 50).save(tmp_path / "store")
    command = [Path(sys.executable).parent / "sspch", "info", tmp_path / "store"]
    run = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert run.returncode == 0 and "50 rows x 12 columns" in run.stdout and "caf\\xe9" in run.stdout
