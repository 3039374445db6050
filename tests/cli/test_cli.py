"""The commands, as a user runs them."""

import csv
import os
import pty
import subprocess
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest
import zarr
from helpers import SMALL_FLAGS, complete, corpus

from sspch_dist import Dataset, SemiPairedHasher
from sspch_dist.storage.stores.exports import spreadsheet_text

HERE = ("--workers", 0)
SSPCH = [sys.executable, "-m", "sspch_dist"]


@pytest.fixture
def model(sspch, store):
    assert sspch("train", store, "-o", "model.sspch", *SMALL_FLAGS, *HERE).code == 0
    return "model.sspch"


@pytest.mark.slow
def test_the_demo_beats_chance_and_leaves_nothing_behind(sspch, tmp_path):
    result = sspch("demo", "--json").json
    assert all(d["class"]["map_at_r"] > 0.7 > 0.2 > d["class"]["chance"]["map_at_r"] for d in result["directions"])
    assert result["samples"][0]["digits"] and not list(tmp_path.iterdir())


def test_the_whole_job_on_a_scheduler(sspch, store, two_workers):
    remote = ("--scheduler", two_workers)
    np.save("queries.npy", complete(3)[0][0])
    trained = sspch("train", store, "-o", "model.sspch", *SMALL_FLAGS, *remote, "--json").json
    codes = sspch("encode", "model.sspch", store, "--view", "text", "-o", "text.zarr", *remote, "--json").json
    assert codes["model_id"] == trained["model_id"] and codes["codes"] == trained["views"][1]["rows"]
    hits = sspch("search", "model.sspch", "text.zarr", "--queries", "queries.npy", "-k", 4, *remote, "--json").json[
        "results"
    ]
    assert [len(result["ids"]) for result in hits] == [4, 4, 4] and len(hits[0]["ids"][0]) == len("0001")
    report = sspch("evaluate", "model.sspch", store, *remote).out
    assert "image -> text  MAP@50" in report and "text -> image" in report and "chance" in report
    assert sspch("info", "model.sspch", "--json").json == trained
    assert sspch("info", "text.zarr", "--json").json == codes
    assert "pairs" in sspch("info", store).out and "kernel width" in sspch("info", "model.sspch").out


def test_a_lone_vector_is_one_query(sspch, store, model):
    np.save("query.npy", complete(1)[0][0][0])
    sspch("encode", model, store, "--view", "text", "-o", "text.zarr").succeeded()
    assert len(sspch("search", model, "text.zarr", "--queries", "query.npy", "--json").json["results"]) == 1


def test_update_makes_old_codes_stale_and_notices_a_repeat(sspch, store, model):
    Dataset(*corpus(seed=1, classes=5)).save("more.zarr")
    sspch("encode", model, store, "--view", "text", "-o", "text.zarr")
    updated = sspch("update", model, "more.zarr", "-o", "new.sspch", *HERE, "--json").json
    assert (updated["rows"], updated["batches"], len(updated["classes"])) == (1200, 2, 5)
    sspch("search", "new.sspch", "text.zarr", "--queries", store).refused("another model", "stale")
    sspch("update", "new.sspch", "more.zarr", "-o", "again.sspch", *HERE).refused("already in the model")
    assert not [name for name in os.listdir() if "again" in name]


def test_tune_prints_the_grid_and_draws_it(sspch, store, tmp_path):
    result = sspch("tune", store, "--bits", "8,16", "--plot", "grid.png", *HERE, "--json").json
    assert len(result["grid"]) == 72 and result["best"]["map"] > 0.8 and result["grid"][-1]["collapsed"]
    assert (tmp_path / "grid.png").read_bytes().startswith(b"\x89PNG")
    assert (
        "Best, 0."
        in sspch("tune", store, "--method", "default", *SMALL_FLAGS, "--betas", "0.001,1", "--gammas", 0.1, *HERE).out
    )


def test_exports_keep_ids_and_class_names_as_text(sspch):
    views, y = corpus(200)
    ids = ["007", "=1+1", "1e5", "@home", 'Zoë, "Z"', "1-2", *(f"item{i}" for i in range(194))]
    Dataset(views, np.array(["=cmd()", "SEPT2", "+1", "plain", ""])[y], ids=ids).save("corpus.zarr")
    sspch("train", "corpus.zarr", "-o", "model", *SMALL_FLAGS, *HERE)
    sspch("encode", "model", "corpus.zarr", "--view", 1, "-o", "codes")
    for ending in ("csv", "parquet"):
        assert sspch("propagate", "model", "corpus.zarr", "-o", f"labels.{ending}", *HERE).code == 0
        assert (
            sspch("search", "model", "codes", "--queries", "corpus.zarr", "--radius", 16, "-o", f"hits.{ending}").code
            == 0
        )
    labels = pq.read_table("labels.parquet").to_pydict()
    assert labels["id"] == ids and labels["given"] == (y >= 0).tolist()
    assert (np.array(labels["label"]) == np.array(["=cmd()", "SEPT2", "+1", "plain"])[complete(200)[1]]).mean() > 0.9
    for name, columns in (("labels", ("id", "label")), ("hits", ("query", "id"))):
        with open(f"{name}.csv", encoding="utf-8-sig", newline="") as file:
            rows, exact = list(csv.DictReader(file)), pq.read_table(f"{name}.parquet").to_pydict()
        for column in columns:
            guarded = ["'" * (not text.startswith(("item", "plain", "Zo"))) + text for text in exact[column]]
            assert [row[column] for row in rows] == guarded
    assert sspch("propagate", "model", "corpus.zarr", "-o", "F.zarr", "--graph", *HERE).code == 0
    assert zarr.open_group("F.zarr", mode="r")["anchor_graph"].shape == (200, 24)


def test_only_cells_that_a_spreadsheet_would_change_are_guarded():
    changed = [
        "007",
        "1.10",
        "12345678901234567",
        "3/4",
        "2024-01-02",
        "TRUE",
        "-x",
        " =1",
        "#N/A",
        "'a",
        "5%",
        "1 Mar",
    ]
    assert [spreadsheet_text(text) for text in changed] == [f"'{text}" for text in changed]
    assert all(spreadsheet_text(text) == text for text in ["cat", "7", "img_001.jpg", "a=b", "market", "3d"])


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ("train nowhere.zarr -o m", "does not exist"),
        ("train corpus.zarr -o model.sspch", "--overwrite"),
        ("train corpus.zarr -o corpus.zarr/m", "inside"),
        ("train corpus.zarr -o model.sspch/m", "not a writable folder"),
        ("train corpus.zarr -o m --bits 0", "above zero"),
        ("train corpus.zarr -o m --pca sound=3", "no view 'sound'"),
        ("train corpus.zarr -o m --memory-limit lots", "like 2GiB"),
        ("train corpus.zarr -o m --scheduler nonsense://x", "Cannot connect"),
        ("train model.sspch -o m", "not an sspch dataset"),
        ("train -o m", "--view"),
        ("encode model.sspch corpus.zarr --view sound -o c", "'image' (0) and 'text' (1)"),
        ("encode corpus.zarr model.sspch --view text -o c", "expected a model"),
        ("encode model.sspch corpus.zarr --view text -o corpus.zarr --overwrite", "inside"),
        ("search model.sspch corpus.zarr --queries corpus.zarr", "holds dataset, not codes"),
        ("ingest new.zarr --view image", "NAME=VALUE"),
        ("ingest new.zarr --view a=missing.npy --view b=missing.npy", "missing.npy does not exist"),
        ("synth new.zarr --paired 2", "from 0 to 1"),
        ("info .", "not an sspch store"),
    ],
)
def test_mistakes_get_a_message_and_write_nothing(arguments, phrase, sspch, model):
    sspch(*arguments.split()).refused(phrase)
    assert sorted(os.listdir()) == ["corpus.zarr", "model.sspch", "model.sspch.statistics"]


def test_the_command_line_and_the_estimator_share_their_defaults(sspch, store):
    sspch("train", store, "-o", "model", "--method", "paper", *HERE)
    assert SemiPairedHasher.load("model").get_params() == SemiPairedHasher(method="paper", random_state=0).get_params()


def test_help_imports_nothing_heavy():
    loaded = subprocess.run(
        [sys.executable, "-X", "importtime", *SSPCH[1:], "--help"], capture_output=True, text=True, check=True
    )
    assert "ingest" in loaded.stdout and not any(f" {name}\n" in loaded.stderr for name in ("numpy", "dask", "zarr"))


def test_progress_shows_on_a_terminal_and_not_in_a_pipe(tmp_path):
    command = [*SSPCH, "synth", tmp_path / "store", "--rows", "3000", "--overwrite"]
    assert subprocess.run(command, capture_output=True, check=True).stderr == b""
    screen, terminal = pty.openpty()
    subprocess.run(command, stderr=terminal, stdout=subprocess.DEVNULL, check=True, env=os.environ | {"TERM": "xterm"})
    assert b"write" in os.read(screen, 2**16)
    os.close(screen), os.close(terminal)
