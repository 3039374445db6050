"""What any release has stored opens whole."""

import json

import numpy as np
import pytest
from helpers import files_of, set_constants
from places import FIXTURES

from sspch_dist import Codes, Dataset, Index, SemiPairedHasher
from sspch_dist.estimator import model_of
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.headers import FORMAT_VERSIONS
from sspch_dist.storage.stores import exports


@pytest.fixture(params=sorted(FIXTURES.glob("v*")), ids=lambda path: path.name)
def release(request):
    return request.param, json.loads((request.param / "expected.json").read_text())


def test_the_newest_format_has_fixtures():
    assert (FIXTURES / f"v{max(FORMAT_VERSIONS.values())}").is_dir()


def test_the_dataset_opens_whole(release):
    folder, expected = release
    data = Dataset.open(folder / "dataset.zarr")
    (image, text), labels, ids = data.read()
    assert image[:40].tolist() == expected["image"][:40] and np.isnan(image[40:]).all()
    assert text[10:].tolist() == expected["text"][10:] and np.isnan(text[:10]).all()
    assert [data.classes[row.argmax()] if row.any() else "" for row in labels] == expected["labels"]
    assert ids.tolist() == expected["ids"] and data.view_names == ("image", "text")


@pytest.mark.parametrize("name", ["default", "paper"])
def test_models_encode_search_and_update_as_before(name, release):
    folder, expected = release
    hasher, rows = (
        SemiPairedHasher.load(folder / f"{name}.sspch"),
        [np.array(expected[view]) for view in ("image", "text")],
    )
    assert [hasher.encode(rows[v], v).tolist() for v in (0, 1)] == expected[name]
    codes, ids = Codes.open(folder / f"{name}-codes.zarr").read()
    assert codes.tolist() == expected[name][1][10:] and ids.tolist() == expected["ids"][10:]
    assert not hasher.search(rows[1][10:], folder / f"{name}-codes.zarr", "text", k=1)[0].any()
    assert hasher.partial_fit(rows, np.tile(["ant", "bee", "new"], 16)).classes_.tolist() == [
        "ant",
        "bee",
        "new",
        "zoë",
    ]


def test_stored_scores_are_what_the_model_still_gives(release):
    folder, expected = release
    scores = SemiPairedHasher.load(folder / "paper.sspch").propagate(Dataset.open(folder / "dataset.zarr")).compute()
    (stored,) = exports.predictions(str(folder / "paper-scores.zarr"))
    assert stored["id"] == expected["ids"] and stored["score"] == pytest.approx(scores.max(axis=1), abs=1e-5)


def test_version_1_models_stay_unrefined_and_can_predict(sspch):
    expected = json.loads((FIXTURES / "v1/expected.json").read_text())
    hasher, rows = SemiPairedHasher.load(FIXTURES / "v1/default.sspch"), np.array(expected["text"])
    assert hasher.refine is False and sspch("info", FIXTURES / "v1/default.sspch", "--json").json["format_version"] == 1
    assert np.packbits(hasher.transform(rows, 1) > 0, axis=1, bitorder="little").tolist() == expected["default"][1]
    assert (hasher.predict(rows, 1) == np.tile(["ant", "bee", "zoë"], 16)).mean() > 0.8


@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("v[2-9]*")), ids=lambda path: path.name)
def test_links_networks_and_classifiers_are_kept(folder):
    expected, (views, labels, ids) = (
        json.loads((folder / "expected.json").read_text()),
        Dataset.open(folder / "linked.zarr").read(),
    )
    assert [[int(a), int(b)] for a, b in ids.tolist() if a and b] == expected["links"] and len(ids) == 40 + 4 + 8
    assert views[0][:40].tolist() == [expected["image"][i] for i, _ in expected["links"]]
    assert views[1][:40].tolist() == expected["text"][:40]
    assert labels[:40:2].any(axis=1).tolist() == [bool(name) for name in expected["labels"][:20]]
    for name in ("default", "paper", "closed"):
        hasher = SemiPairedHasher.load(folder / f"{name}.sspch")
        assert hasher.predict(np.array(expected["image"]), 0).tolist() == expected[f"{name}-classes"]
        assert hasher.choices_.get("refine", False) == (name == "default")


@pytest.mark.parametrize("titles", sorted(FIXTURES.glob("v*/titles.zarr")), ids=lambda path: path.parent.name)
def test_embeddings_keep_their_vectors_ids_and_encoder(titles, sspch):
    made = sspch("ingest", "c.zarr", "--view", f"a={titles}", "--view", f"b={titles}", "--json").json
    (vectors, _), _, ids = Dataset.open("c.zarr").read()
    assert made["views"][0]["encoder"]["name"].endswith("all-MiniLM-L6-v2") and ids.tolist() == ["07", "08", "09"]
    assert np.linalg.norm(vectors, axis=1) == pytest.approx([1, np.nan, 1], abs=1e-5, nan_ok=True)


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("name", ["changed", "remote", "rewritten"])
@pytest.mark.parametrize("folder", [FIXTURES / "v2-12ee302", FIXTURES / "v3"], ids=lambda path: path.name)
def test_changed_codes_open_whole_and_take_more_changes(folder, name, remote, tmp_path, monkeypatch):
    place = f"memory://{tmp_path.name}" if remote else str(tmp_path / "codes")
    for key, contents in files_of(folder / f"{name}-codes.zarr").items():
        filesystem.write(f"{place}/{key}", contents)
    hasher, expected = (
        SemiPairedHasher.load(folder / "default.sspch"),
        json.loads((folder / "expected.json").read_text()),
    )
    new = hasher.encode(np.eye(6), 1).tolist()
    items = dict(zip(expected["ids"][11:], expected["default"][1][11:], strict=True)) | {"new": new[0], "011": new[1]}
    items |= {"last": new[2]} if name == "rewritten" else {}

    def stored():
        codes, ids = Codes.open(place).read()
        return sorted(zip(ids.tolist(), codes.tolist(), strict=True))

    assert stored() == sorted(items.items())
    Index(hasher, place).add(np.eye(6)[3], ["later"])
    set_constants(monkeypatch, FOLD_BY=1)
    Index(hasher, place).remove(["new"]), items.pop("new")
    assert stored() == sorted((items | {"later": new[3]}).items())


@pytest.mark.filterwarnings("ignore:There are no labels")
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("v*/matched.sspch")), ids=lambda path: path.parent.name)
def test_a_model_keeps_its_links_and_the_slots_of_its_table(path):
    expected, hasher = json.loads(path.with_suffix(".json").read_text()), SemiPairedHasher.load(path)
    rows, slots = list(map(np.array, expected["rows"])), model_of(hasher).refinement.network.corrections[1].slots
    assert [hasher.encode(rows[v], v).tolist() for v in (0, 1)] == expected["codes"]
    assert hasher.choices_["matched_pairs"] == expected["matched_pairs"] > 0 and len(set(slots)) < len(slots)
    assert model_of(hasher.partial_fit(rows)).refinement.network.corrections[1].slots.tolist() == slots.tolist()


def test_version_3_keeps_labels_as_text_and_the_encoders_prompts(sspch):
    folder = FIXTURES / "v3"
    hasher = SemiPairedHasher.load(folder / "text-labels.sspch")
    assert (
        hasher.classes_.tolist() == hasher.fit(Dataset.open(folder / "text-labels.zarr")).classes_.tolist() == [*"012"]
    )
    assert sspch("info", folder / "titles.zarr", "--json").json["encoder"]["prompts"] == ["", "title: "]
