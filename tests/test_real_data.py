"""Public data sets, byte for byte as published. They are not part of the project; see docs/quality.md."""

import numpy as np
import pytest
from helpers import files_of
from scipy.io import loadmat

from sspch_dist import Dataset

FILES = {  # the two views, the labels, and the items and classes that they hold
    "wikiData.mat": ("I_tr", "T_tr", "L_tr", 2173, 10),
    "wiki_data.mat": ("I_tr", "T_tr", "L_tr", 2173, 10),
    "Handwritten.mat": ("X{2}", "X{6}", "y", 2000, 10),
    "yeast.mat": ("view{1}", "view{2}", "label", 2417, 14),
    "Scene15.mat": ("X{1}", "X{2}", "Y", 4485, 15),
    "BDGP_fea_Per0.mat": ("data{1}", "data{2}", "truelabel{1}", 2500, 5),
    "BBCSport.mat": ("X{1}", "X{2}", "Y", 544, 5),
}


def ingest(sspch, store, path, first, second, labels):
    views = ("--view", f"image={path}:{first}", "--view", f"text={path}:{second}")
    return sspch("ingest", store, *views, "--labels", f"{path}:{labels}", "--json").json


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FILES if name != "wiki_data.mat"])
def test_each_file_trains_and_encodes_as_it_is(name, sspch, data_dir):
    summary = ingest(sspch, "corpus.zarr", data_dir / name, *FILES[name][:3])
    assert (summary["rows"], len(summary["classes"])) == FILES[name][3:]
    sspch("train", "corpus.zarr", "-o", "model", "--bits", 32, "--landmarks", 200, "--anchors", 100, "--workers", 0)
    codes = sspch("encode", "model", "corpus.zarr", "--view", "text", "-o", "codes", "--json").json
    assert codes["codes"] == summary["views"][1]["rows"]
    for direction in sspch("evaluate", "model", "corpus.zarr", "--workers", 0, "--json").json["directions"]:
        assert direction["class"]["map_at_r"] > direction["class"]["chance"]["map_at_r"] + 0.02


def test_matlab_v5_and_v73_give_identical_stores(sspch, data_dir, tmp_path):
    for name in ("wikiData.mat", "wiki_data.mat"):
        ingest(sspch, f"{name}.zarr", data_dir / name, *FILES[name][:3])
    assert files_of(tmp_path / "wikiData.mat.zarr") == files_of(tmp_path / "wiki_data.mat.zarr")


def test_corel16ks_transposed_sign_labels(sspch, data_dir):
    ingest(sspch, "corpus.zarr", path := data_dir / "Corel16k001.mat", "data", "data", "target")
    assert np.array_equal(Dataset.open("corpus.zarr").read()[1], loadmat(path)["target"].T == 1)


def test_wiki_from_files_to_scores_with_the_papers_method(sspch, data_dir):
    path = data_dir / "wikiData.mat"
    for part in ("tr", "te"):
        ingest(sspch, f"{part}.zarr", path, f"I_{part}", f"T_{part}", f"L_{part}")
    sspch("train", "tr.zarr", "-o", "model", "--bits", 32, "--method", "paper", "--workers", 0)
    sspch("encode", "model", "tr.zarr", "--view", "image", "-o", "images.zarr")
    hits = sspch("search", "model", "images.zarr", "--queries", f"{path}:T_te", "--view", "text", "--json").json[
        "results"
    ]
    mat = loadmat(path)
    assert (mat["L_tr"].ravel()[[hit["ids"] for hit in hits]] == mat["L_te"]).mean() > 0.3
    scores = sspch("evaluate", "model", "te.zarr", "--database", "tr.zarr", "--workers", 0, "--json").json["directions"]
    assert scores[0]["class"]["map_at_r"] > 0.23 and scores[1]["class"]["map_at_r"] > 0.3306
