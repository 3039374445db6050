"""From raw photos and titles ($SSPCH_DATA_DIR/products.tar.gz) to a search by words; and the speed of `embed`."""

import csv
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
from harness import run_parts, seconds, sspch, verdict

from sspch_dist import Index, SemiPairedHasher
from sspch_dist.embedding.hub import DEFAULTS

MODELS = {
    "image": ["facebook/dinov2-small", "microsoft/resnet-50"],
    "text": ["sentence-transformers/all-MiniLM-L6-v2", "intfloat/e5-small-v2"],
}
# One for each category with at least 28 photos, written before any was tried.
QUERIES = {
    "Tshirts": "a t-shirt", "Shirts": "a checked shirt", "Casual Shoes": "casual shoes", "Watches": "a wrist watch",
    "Sports Shoes": "running shoes", "Tops": "a woman's top", "Handbags": "a handbag", "Kurtas": "a kurta",
    "Heels": "high heels", "Wallets": "a leather wallet", "Sandals": "sandals", "Flip Flops": "flip flops",
    "Backpacks": "a backpack", "Belts": "a belt", "Sunglasses": "dark sunglasses", "Socks": "a pair of socks",
    "Jeans": "blue jeans", "Briefs": "briefs", "Perfume and Body Mist": "a bottle of perfume",
    "Formal Shoes": "formal shoes", "Flats": "women's flats", "Trousers": "trousers", "Shorts": "shorts",
    "Dresses": "a dress", "Sarees": "a sari", "Bra": "a bra", "Deodorant": "deodorant", "Earrings": "earrings",
}  # fmt: skip
PLAIN_LOOP = """
import csv, pathlib, sys, numpy as np, torch
kind, name, source = sys.argv[1:]
if kind == "text":
    from sentence_transformers import SentenceTransformer
    vectors = SentenceTransformer(name).encode([row["title"] for row in csv.DictReader(open(source))])
else:
    from PIL import Image
    from transformers import AutoModel
    from transformers.models.auto.image_processing_auto import AutoImageProcessor
    processor, model = AutoImageProcessor.from_pretrained(name, backend="pil"), AutoModel.from_pretrained(name)
    paths, vectors = sorted(pathlib.Path(source).iterdir()), []
    with torch.inference_mode():
        for start in range(0, len(paths), 32):
            images = [Image.open(path).convert("RGB") for path in paths[start : start + 32]]
            vectors.append(model(**processor(images, return_tensors="pt")).pooler_output.numpy())
"""


def products(folder):
    if not (folder / "products.csv").exists():
        with tarfile.open(Path(os.environ["SSPCH_DATA_DIR"]) / "products.tar.gz") as archive:
            archive.extractall(folder, filter="data")
    with open(folder / "products.csv", encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def table(path, rows):
    with open(path, "w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    return path


def embedded(folder, source, model):
    store = folder / f"{Path(source).name.replace(':', '-')}-{Path(model).name}.zarr"
    if not (store / "zarr.json").exists():
        print(f"{store.name}: {sspch('embed', source, '-o', store, '--model', model)}", flush=True)
    return store


def precision(folder, share, image_model, text_model):
    rows = products(folder)
    kept = table(
        folder / f"{share}.csv",
        [rows[i] for i in np.random.default_rng(0).permutation(len(rows))[: int(share * len(rows))]],
    )
    photos, titles = embedded(folder, folder / "photos", image_model), embedded(folder, f"{kept}:title", text_model)
    corpus, model, codes = (folder / name for name in ("c.zarr", "m.sspch", "images.zarr"))
    views = "--view", f"image={photos}", "--view", f"text={titles}"
    sspch("ingest", corpus, *views, "--labels", f"{kept}:category", "--overwrite")
    sspch("train", corpus, "-o", model, "--overwrite", "--workers", 0)
    sspch("encode", model, corpus, "--view", "image", "-o", codes, "--overwrite")
    hasher, category = SemiPairedHasher.load(model), {row["id"]: row["category"] for row in rows}
    index, features = Index(hasher, codes), hasher.embed(list(QUERIES.values()), "text")
    for rerank in (False, True):
        hits = zip(QUERIES, index.search(features, "text", rerank=rerank)[1], strict=True)
        right = {name: np.mean([category[hit] == name for hit in ids]) for name, ids in hits}
        mean, low = np.mean(list(right.values())), {name: float(p) for name, p in right.items() if p < 0.7}
        title = f"{image_model}, {text_model}, {share:.0%} kept{', re-ranked' * rerank}"
        print(f"{title}: {mean:.3f} ({verdict(mean >= 0.7)}); below 0.7: {low}", flush=True)


def quality(folder, _rows):
    for share in (1.0, 0.1):
        precision(folder, share, DEFAULTS["image"], DEFAULTS["text"])


def picture(folder, _rows):
    """The README's: the page of hits as a browser shows it."""
    from playwright.sync_api import sync_playwright

    precision(folder, 1.0, DEFAULTS["image"], DEFAULTS["text"])
    queries = [word for name in ("Sunglasses", "Watches") for word in ("--text", QUERIES[name])]
    hits = folder / "hits.html"
    sspch("search", folder / "m.sspch", folder / "images.zarr", *queries, "-k", 8, "-o", hits, "--overwrite")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_viewport_size({"width": 1280, "height": 400})
        page.goto(hits.as_uri())
        page.screenshot(path=Path(__file__).parent.parent / "docs/search.png", full_page=True)


def models(folder, _rows):
    """Each other candidate in place of the default, with a tenth kept, where the encoders matter most."""
    for kind, names in MODELS.items():
        for name in set(names) - {DEFAULTS[kind]}:
            precision(folder, 0.1, *(DEFAULTS | {kind: name}).values())


def some(folder, kind, count):
    rows = products(folder)
    if kind == "text":
        return table(folder / f"{count}-titles.csv", [rows[i % len(rows)] | {"id": i} for i in range(count)])
    (photos := folder / f"{count}-photos").mkdir(exist_ok=True)
    for i in range(count):
        if not (photos / f"{i}.jpg").exists():
            os.link(folder / f"photos/{rows[i % len(rows)]['id']}.jpg", photos / f"{i}.jpg")
    return photos


def speed(folder, rows):
    """Both are whole programs, from start to end."""
    for kind, count in (("text", 15 * rows), ("image", rows)):
        runs = []
        for n in (count // 10, count):
            source = f"{some(folder, kind, n)}{':title' * (kind == 'text')}"
            runs.append(sspch("embed", source, "-o", folder / "speed.zarr", "--overwrite"))
            print(f"{n:,} {kind}s: {runs[-1]}", flush=True)
        loop = [sys.executable, "-c", PLAIN_LOOP, kind, DEFAULTS[kind], some(folder, kind, count)]
        plain = seconds(lambda loop=loop: subprocess.run(loop, check=True, capture_output=True))
        ratio = plain / runs[1].seconds
        print(f"the library's loop: {plain:.1f} s; ours has {ratio:.2f} of its speed ({verdict(ratio >= 0.9)})")


if __name__ == "__main__":
    run_parts(__doc__, {"quality": quality, "models": models, "speed": speed, "picture": picture}, rows=1000)
