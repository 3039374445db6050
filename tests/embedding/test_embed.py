"""`embed`, and searching by words and photos, with real pretrained models and a real browser: `make test-embed`."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from faulty_s3 import faulty_s3
from helpers import SMALL_FLAGS, files_of
from PIL import Image, ImageDraw

from sspch_dist import Index, SemiPairedHasher, SspchError, SspchWarning, embed
from sspch_dist.embedding import hub

pytestmark = pytest.mark.embed
COLOURS = ("red", "green", "blue")
SCRIPT = "<script>document.title='ran'<\u2215script><img src=x onerror=document.title='ran'>"  # no / in a file's name
TITLE = "</p><script>document.title='ran'</script> a red disc & more"


def disc(colour, size):
    image = Image.new("RGB", (64, 48), "white")
    ImageDraw.Draw(image).ellipse((4, 4, 14 + size, 14 + size), colour)
    return image


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    ids = [SCRIPT, *(f"{i:03}" for i in range(1, 30))]
    for i, name in enumerate(ids):
        (folder / "photos" / COLOURS[i % 3]).mkdir(parents=True, exist_ok=True)
        disc(COLOURS[i % 3], i).save(folder / "photos" / COLOURS[i % 3] / f"{name}.{('png', 'JPG', 'webp')[i // 10]}")
    (folder / "photos/notes.txt").write_text("stray"), (folder / "photos/._001.jpg").write_text("a resource fork")
    (folder / "photos/broken.jpg").write_bytes(b"\xff\xd8\xff")
    titles = [TITLE, *(f"a {COLOURS[i % 3]} disc, size {i}" for i in range(1, 29)), " "]
    pd.DataFrame({"id": ids, "title": titles, "colour": COLOURS * 10}).to_csv(folder / "shop.csv", index=False)
    with pytest.warns(SspchWarning) as notes:
        embed(folder / "photos", folder / "photos.zarr"), embed(f"{folder}/shop.csv:title", folder / "titles.zarr")
    said = " ".join(str(note.message) for note in notes)
    assert all(part in said for part in ("1 file(s)", "1 photo(s) cannot be read", "1 text(s) are empty"))
    return folder


@pytest.fixture
def trained_shop(shop, sspch):
    views = ("--view", f"image={shop}/photos.zarr", "--view", f"text={shop}/titles.zarr")
    assert sspch("ingest", "c.zarr", *views, "--labels", f"{shop}/shop.csv:colour", "--json").json["pairs"] == 29
    sspch("train", "c.zarr", "-o", "m", *SMALL_FLAGS[:2], "--workers", 0).succeeded()
    sspch("encode", "m", "c.zarr", "--view", "image", "-o", "images.zarr").succeeded()
    return lambda *flags: sspch("search", "m", "images.zarr", *flags)


def test_the_vectors_are_the_librarys_own(shop):
    import torch
    from sentence_transformers import SentenceTransformer
    from transformers import AutoModel
    from transformers.models.auto.image_processing_auto import AutoImageProcessor

    titles, name = zarr.open_group(shop / "titles.zarr"), hub.DEFAULTS["image"]
    expected = SentenceTransformer(hub.DEFAULTS["text"]).encode(pd.read_csv(shop / "shop.csv")["title"].tolist()[:29])
    np.testing.assert_allclose(titles["vectors"][:29], expected, atol=1e-5)
    assert np.isnan(titles["vectors"][29]).all()
    photos, paths = zarr.open_group(shop / "photos.zarr"), sorted(shop.glob("photos/blue/*"))[2::3]
    pixels = AutoImageProcessor.from_pretrained(name, backend="pil")(list(map(Image.open, paths)), return_tensors="pt")
    with torch.inference_mode():
        expected = AutoModel.from_pretrained(name)(**pixels).pooler_output.flatten(1)
    rows = [photos["ids"][:].tolist().index(path.stem) for path in paths]
    np.testing.assert_allclose(photos["vectors"][:][rows], expected, atol=1e-3)


def test_words_and_photos_find_items(shop, trained_shop, sspch):
    by_words = trained_shop("--text", "something blue", "--text", "green", "-k", 5, "--json").json
    assert [{int(name) % 3 for name in result["ids"]} for result in by_words["results"]] == [{2}, {1}]
    by_features = trained_shop("--queries", shop / "titles.zarr", "--json").json
    assert by_features.keys() == by_words.keys() and by_features["results"][0].keys() == by_words["results"][0].keys()
    by_photo = trained_shop("--image", shop / "photos/green/004.png", "--radius", 0, "--json").json
    assert "004" in by_photo["results"][0]["ids"]
    hasher = SemiPairedHasher.load("m")
    found = Index(hasher, "images.zarr").search(hasher.embed("green", "text"), "text", k=5)[1]
    assert found[0].tolist() == by_words["results"][1]["ids"]
    assert sspch("info", "m", "--json").json["views"][1]["encoder"]["name"] == hub.DEFAULTS["text"]
    trained_shop("--text", " ").refused("empty"), trained_shop("--image", shop / "shop.csv").refused("no photo")
    trained_shop("--text", "red", "--view", "image").refused("--queries")


def test_only_the_same_encoder_is_accepted(shop, trained_shop, sspch):
    copy = Path(shutil.copytree(hub.fetch("text", None).folder, "copy"))
    embedding = ("embed", f"{shop}/shop.csv:title", "-o", "again.zarr", "--model", copy, "--workers", 0, "--overwrite")
    sspch(*embedding).succeeded()
    trained_shop("--queries", "again.zarr").succeeded(), trained_shop("--text", "red", "--encoder", copy).succeeded()
    (copy / "sentence_bert_config.json").write_text(json.dumps({"max_seq_length": 4}))
    sspch(*embedding).succeeded()
    trained_shop("--queries", "again.zarr").refused("Embed them again")
    trained_shop("--text", "red", "--encoder", copy).refused("is not the encoder")
    views = ("--view", f"image={shop}/photos.zarr", "--view", "text=again.zarr")
    sspch("update", "m", *views, "-o", "m2", "--workers", 0).refused("Embed them again")


def test_no_model_runs_code_or_loads_a_pickle(shop, tmp_path):
    folder, ran = Path(shutil.copytree(hub.fetch("text", None).folder, tmp_path / "model")), tmp_path / "ran"
    (folder / "own.py").write_text(f"open({str(ran)!r}, 'w')")
    settings = {name: json.loads((folder / name).read_text()) for name in ("config.json", "modules.json")}
    for name, changed in (
        ("config.json", settings["config.json"] | {"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}),
        ("modules.json", [settings["modules.json"][0] | {"type": "own.Module"}]),
    ):
        (folder / name).write_text(json.dumps(changed))
        with pytest.raises(SspchError, match="code of its own"):
            embed(f"{shop}/shop.csv:title", tmp_path / "out", model=folder)
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
    with pytest.raises(SspchError, match="pickled"):
        embed(f"{shop}/shop.csv:title", tmp_path / "out", model=folder)
    assert not ran.exists() and not (tmp_path / "out").exists()


def test_what_is_lacking_is_named(shop, sspch, tmp_path):
    command = [sys.executable, "-m", "sspch_dist", "embed", shop / "photos", "-o", tmp_path / "out"]
    offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(tmp_path / "cache")}
    failed = subprocess.run(command, env=offline, capture_output=True, text=True)
    assert failed.returncode == 1 and f"hf download {hub.DEFAULTS['image']}" in failed.stderr
    sspch(*command[3:], "--model", hub.DEFAULTS["text"]).refused("takes no images")
    sspch(*command[3:], "--workers", 1, "--memory-limit", "1GiB").refused("--memory-limit")


def test_photos_on_s3(shop, tmp_path):
    with faulty_s3() as server:
        server.fs.put_file(shop / "photos/green/004.png", "bucket/in [1]/deep/004.png")
        assert embed("s3://bucket/in [1]", "s3://bucket/out")["embedded"] == 1
        server.fs.get("bucket/out", str(tmp_path / "out"), recursive=True)
    local, remote = zarr.open_group(shop / "photos.zarr"), zarr.open_array(next(tmp_path.glob("out/data-*/vectors")))
    np.testing.assert_allclose(remote[0], local["vectors"][local["ids"][:].tolist().index("004")], atol=1e-3)


def test_a_killed_run_resumes_to_the_same_store(tmp_path):
    (tmp_path / "lines.txt").write_text("".join(f'item, "{i}\n' for i in range(1600)))
    command = [sys.executable, "-m", "sspch_dist", "embed", tmp_path / "lines.txt", "--workers", "1", "-o"]
    killed = subprocess.Popen([*command, tmp_path / "resumed"], start_new_session=True)
    while killed.poll() is None and not list(tmp_path.glob("resumed/progress/*/*.done")):
        time.sleep(0.01)
    os.killpg(killed.pid, signal.SIGKILL), killed.wait()
    said = [
        subprocess.run([*command, tmp_path / name], capture_output=True, text=True) for name in ("resumed", "whole")
    ]
    assert "Resuming" in said[0].stderr and [run.returncode for run in said] == [0, 0]
    assert files_of(tmp_path / "resumed") == files_of(tmp_path / "whole")
    assert zarr.open_array(tmp_path / "whole/inputs")[7] == 'item, "7'


def test_the_page_shows_text_as_text_and_asks_for_nothing(trained_shop, tmp_path):
    from playwright.sync_api import sync_playwright

    trained_shop("--text", TITLE, "-k", 30, "-o", "hits.html").succeeded()
    page_file, requests = tmp_path / "hits.html", []
    # Without its policy too, which is only the second line of defence.
    page_file.with_name("bare.html").write_text(page_file.read_text().replace("Content-Security-Policy", "none"))
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.on("request", lambda request: requests.append(request.url))
        for name, width in (("hits.html", 1280), ("bare.html", 360)):
            page.set_viewport_size({"width": width, "height": 700})
            page.goto(page_file.with_name(name).as_uri())
            shown = page.inner_text("ol")
            assert page.title() == "Search results" and page.inner_text("h2") == TITLE
            assert TITLE in shown and SCRIPT in shown and not page.query_selector("script")
            assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [64] * 30
            assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert [url.rpartition("/")[2] for url in requests if not url.startswith("data:")] == ["hits.html", "bare.html"]
