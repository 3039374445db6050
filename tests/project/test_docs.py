"""Each page's commands and Python run as written and in order, on small files of the names that it uses."""

import contextlib
import logging
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from faulty_s3 import faulty_s3
from helpers import WIDE, complete, small, translations
from lakes import table_of, write_shards
from PIL import Image
from places import ROOT

from sspch_dist import Dataset

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOT_RUN = "# Needs a cluster"
N = 240
# CI calls `make test` itself, so here make only shows that it knows the targets.
PRELUDE = f'set -euo pipefail\nmake() {{ command make --dry-run -C "{ROOT}" "$@"; }}\n'


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def runnable(page, embeds):
    found = [(language, code) for language, code in blocks(page) if not code.startswith(NOT_RUN)]
    return [(language, code) for language, code in found if bool(re.search(r"\bembed\b", code)) == embeds]


def arrays():
    (images, texts), y = complete(N)
    np.save("images.npy", images), np.save("texts.npy", texts), np.save("queries.npy", images[:5])
    pd.DataFrame({"label": y}).to_csv("labels.csv", index=False)
    return images, texts


def clone():
    arrays()
    os.symlink(sys.prefix, ".venv")


def features():
    images, texts = arrays()
    zarr.save_array("images.zarr", images), zarr.save_array("texts.zarr", texts)
    Dataset(*complete(N, seed=1), names=("image", "text")).save("test.zarr")


def recipes():
    shutil.copytree(ROOT / "deploy", "deploy")


def tables():
    (images, texts), y = complete(N)
    ids = [f"item{i}" for i in range(N)]
    os.mkdir("embeddings")
    np.save("embeddings/part-1.npy", images[:100]), np.save("embeddings/part-2.npy", images[100:])
    Path("image_ids.txt").write_text("\n".join(ids))
    pd.DataFrame({"sku": ids, "vector": list(images)}).to_parquet("photos.parquet")
    pd.DataFrame({"sku": ids, "vector": list(texts)}).to_parquet("captions.parquet")
    pd.DataFrame({"sku": ids, "label": y}).to_csv("labels.csv", index=False)
    pd.DataFrame({"en": ["a red hat", "two dogs"], "de": ["ein roter Hut", "zwei Hunde"]}).to_csv("sentences.csv")
    pd.DataFrame({"image": ids, "text": ids}).to_csv("links.csv", index=False)


def trained():
    (images, texts), y = complete(N)
    corpus = Dataset([images, texts], y, names=("image", "text")).save("corpus.zarr")
    Dataset(*complete(N, seed=1), names=("image", "text")).save("more.zarr")
    hasher = small().fit(corpus)
    hasher.save("model.sspch"), hasher.encode_to(corpus, "images.zarr", "image")
    np.save("queries.npy", texts[:5]), np.save("new_images.npy", images[:2])


def linkable():
    views, _ = translations(dense=True)
    small(**WIDE).fit(Dataset([view[:1000] for view in views], names=("image", "text"))).save("model.sspch")
    np.save("images.npy", views[0][1000:1500]), np.save("texts.npy", views[1][1499:999:-1])


@contextlib.contextmanager
def bucket():
    for seed, name in enumerate(("products", "new")):
        write_shards(name, table_of(*complete(N, seed=seed), [f"{name}{i:03}" for i in range(N)]))
    with faulty_s3() as server:
        for name in ("products", "new"):
            server.fs.put(name, f"bucket/{name}", recursive=True)
        yield


def products():
    os.mkdir("photos")
    colours = ["red", "green", "blue"] * 6
    for i, colour in enumerate(colours):
        Image.new("RGB", (40 + i, 40), colour).save(f"photos/{i}.jpg")
    titles = [f"a {colour} scarf, size {i}" for i, colour in enumerate(colours)]
    pd.DataFrame({"id": range(18), "title": titles, "category": colours}).to_csv("products.csv", index=False)


FILES = {
    "README": clone,
    "checking": trained,
    "cli": features,
    "data": tables,
    "deploy": recipes,
    "linking": linkable,
    "partitions": trained,
    "serving": trained,
    "settings": trained,
    "shards": bucket,
    "updating": trained,
}
RUNS = [
    pytest.param(
        page, embeds, id=page.stem + "-embed" * embeds, marks=pytest.mark.embed if embeds else pytest.mark.slow
    )
    for page in PAGES
    for embeds in (False, True)
    if runnable(page, embeds)
]


@pytest.mark.parametrize(("page", "embeds"), RUNS)
def test_the_page_runs(page, embeds, tmp_path, monkeypatch, caplog):
    # A page may set up logging, which later tests must not inherit.
    caplog.set_level(logging.NOTSET, "sspch_dist")
    monkeypatch.setattr(logging.root, "handlers", logging.root.handlers.copy())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    with (products if embeds else FILES.get(page.stem, lambda: None))() or contextlib.nullcontext():
        run_blocks(page, embeds)


def run_blocks(page, embeds):
    variables = {}
    for language, code in runnable(page, embeds):
        if language == "python":
            exec(code, variables)
        else:
            run = subprocess.run(["bash", "-c", PRELUDE + code], capture_output=True, text=True)
            assert run.returncode == 0, code + run.stderr


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_block_has_a_language_and_every_link_leads_somewhere(page):
    assert {language for language, _ in blocks(page)} <= {"sh", "python"}
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{path}#{anchor}"
