"""Refinement on the larger public corpora in $SSPCH_DATA_DIR. docs/quality.md has the protocol and the results."""

import csv
import gzip
import lzma
import os
import time
import warnings
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import quality
from harness import run_parts, verdict
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sspch_dist import Dataset, SemiPairedHasher, evaluate, experiments

SHARES = (0.125, 0.25, 0.5, 1.0)
LARGER_BUDGET = 4
KYOTO_PAIRS = 413_020
CUTOFF = 50
SCORES = {"MAP@50": ("class", "map_at_r"), "R@1": ("partner", "recall_at_1"), "R@10": ("partner", "recall_at_10")}


@dataclass(frozen=True)
class Split:
    views: list
    y: np.ndarray | None
    test_views: list
    test_y: np.ndarray | None = None

    def rows(self, chosen):
        return [view[chosen] for view in self.views], None if self.y is None else self.y[chosen]

    def scores(self, hasher, **options):
        """Each is the mean of both directions."""
        directions = evaluate(hasher, Dataset(self.test_views, self.test_y), **options)["directions"]
        known = {name: where for name, where in SCORES.items() if directions[0][where[0]]}
        return {name: np.mean([d[kind][key] for d in directions]) for name, (kind, key) in known.items()}

    def headline(self, values):
        """R@1 with ties shared out or, where there are labels, MAP@50; of all the queries, in both directions."""
        signs = [np.where(values(self.test_views[v], v) > 0, 1, -1).astype(np.float32) for v in (0, 1)]
        agreement, found = signs[0] @ signs[1].T, []
        for scores in (agreement, agreement.T):
            if self.test_y is None:
                is_best = scores == scores.max(axis=1, keepdims=True)
                found.append(np.diag(is_best) / is_best.sum(axis=1))
            else:
                hits = self.test_y[np.argsort(-scores, axis=1, kind="stable")[:, :CUTOFF]] == self.test_y[:, None]
                precisions = hits.cumsum(axis=1) / np.arange(1, CUTOFF + 1)
                found.append((hits * precisions).sum(axis=1) / np.maximum(hits.sum(axis=1), 1))
        return np.mean(found)


def embeddings(name):
    """The file's arrays, with the two views brought back from 8 bits."""
    arrays = dict(np.load(Path(os.environ["SSPCH_DATA_DIR"]) / f"{name}.npz"))
    for view in ("images", "texts"):
        arrays[view] = arrays[f"{view}_low"] + arrays[f"{view}_step"] * arrays[view]
    return arrays


@cache
def fashion(labelled=0.5, paired=0.5):
    arrays, rng = embeddings("fashion"), np.random.default_rng(0)
    views, y = [arrays["images"], arrays["texts"][arrays["text_of"]]], arrays["y"].astype(int)
    n = len(y) - 4000
    lone, side = rng.random(n) >= paired, rng.integers(2, size=n)
    hidden = [np.where((lone & (side == v))[:, None], np.nan, view[:n]) for v, view in enumerate(views)]
    return Split(hidden, np.where(rng.random(n) < labelled, y[:n], -1), [view[n:] for view in views], y[n:])


@cache
def multi30k():
    with gzip.open(Path(os.environ["SSPCH_DATA_DIR"]) / "multi30k.csv.gz", "rt", encoding="utf-8", newline="") as file:
        sentences = list(csv.DictReader(file))
    views, test_views = [], []
    for language in ("en", "de"):
        texts = [row[language] for row in sentences]
        tfidf = TfidfVectorizer(min_df=2, sublinear_tf=True, dtype=np.float32)
        views.append(tfidf.fit_transform(texts[:29_000]))
        test_views.append(tfidf.transform(texts[29_000:]))
    return Split(views, None, test_views)


@cache
def kyoto():
    """The test sentences come from other articles than the training ones."""
    with lzma.open(Path(os.environ["SSPCH_DATA_DIR"]) / "kyoto.csv.xz", "rt", encoding="utf-8", newline="") as file:
        sentences = list(csv.DictReader(file))
    views = []
    for language, options in (("ja", {"analyzer": "char", "ngram_range": (1, 2)}), ("en", {})):
        tfidf = TfidfVectorizer(min_df=5, sublinear_tf=True, dtype=np.float32, **options)
        views.append(tfidf.fit_transform(row[language] for row in sentences))
    return Split([view[:KYOTO_PAIRS] for view in views], None, [view[KYOTO_PAIRS:] for view in views])


def fit(*data, **params):
    return SemiPairedHasher(64, random_state=0, **params).fit(*data)


def text(scores):
    return ", ".join(f"{name} {value:.3f}" for name, value in scores.items())


def table(*_):
    for labelled, favour in product((0.5, 0.05), ("class", "partner")):
        split = fashion(labelled)
        scores = split.scores(fit(split.views, split.y, favour=favour))
        print(f"Fashion, {labelled:.0%} labels, favour={favour}: {text(scores)}", flush=True)


def curve(*_):
    for (title, split), share in product((("Multi30k", multi30k()), ("Fashion", fashion())), SHARES):
        n = int(share * split.views[0].shape[0])
        for name, refine in (("default", "auto"), ("closed form", False)):
            hasher = fit(*split.rows(slice(n)), refine=refine)
            scores = text(split.scores(hasher))
            print(f"{title}, {n:,} rows, {name} (refined: {hasher.choices_['refine']}): {scores}", flush=True)


def budget(*_):
    for title, split, favour in (
        ("fashion", fashion(), "class"),
        ("fashion", fashion(), "partner"),
        ("Multi30k", multi30k(), "class"),
    ):
        start = time.perf_counter()
        hasher = fit(split.views, split.y, favour=favour, refine_budget=LARGER_BUDGET)
        took = time.perf_counter() - start
        print(
            f"{title}, favour={favour}, budget {LARGER_BUDGET}: {text(split.scores(hasher))}; {took:.0f} s", flush=True
        )


def rerank(*_):
    for title, split, favour in (
        ("Multi30k", multi30k(), "class"),
        ("Flickr8k", flickr8k()[0], "class"),
        ("fashion", fashion(), "class"),
        ("fashion, 5% labels", fashion(0.05), "partner"),
    ):
        hasher = fit(split.views, split.y, favour=favour)
        print(f"{title}: {text(split.scores(hasher))}; re-ranked {text(split.scores(hasher, rerank=True))}", flush=True)
    for name, labelled in product(quality.SETS, (0.5, 0.05)):
        parts = experiments.split(quality.load(name), labelled=labelled)
        hasher = SemiPairedHasher(32, random_state=0).fit(parts.training)
        split = Split([], None, *parts.unseen.read()[:2])
        plain, reranked = (text(split.scores(hasher, rerank=flag)) for flag in (False, True))
        print(f"{name}, {labelled:.0%} labels: {plain}; re-ranked {reranked}", flush=True)


def order(*_):
    """Fashion at once, sorted by class, and in two batches."""
    split = fashion()
    n, classes = len(split.y), embeddings("fashion")["y"][: len(split.y)]
    whole = split.scores(fit(split.views, split.y))
    print(f"shuffled: {text(whole)}", flush=True)
    in_order = split.scores(fit(*split.rows(np.argsort(classes, kind="stable"))))
    print(f"sorted by class: {text(in_order)} ({verdict(in_order['MAP@50'] >= whole['MAP@50'] - 0.01)})", flush=True)
    for title, first in (("half of the rows", np.arange(n) < n // 2), ("half of the classes", classes % 2 == 0)):
        updated = split.scores(fit(*split.rows(first)).partial_fit(*split.rows(~first)))
        print(f"{title}, then the rest: {text(updated)}, {updated['MAP@50'] - whole['MAP@50']:+.3f}", flush=True)


def flickr8k():
    """A row for each caption, and the same as links."""
    arrays = embeddings("flickr8k")
    images, texts, image_of = arrays["images"], arrays["texts"], arrays["image_of"]
    unseen = np.random.default_rng(0).permutation(len(images))[:1000]
    first_captions = np.unique(image_of, return_index=True)[1]
    captions = np.flatnonzero(~np.isin(image_of, unseen))
    photos, owners = np.unique(image_of[captions], return_inverse=True)
    split = Split([images[image_of[captions]], texts[captions]], None, [images[unseen], texts[first_captions[unseen]]])
    linked = Dataset([images[photos], texts[captions]], pairs=np.column_stack([owners, np.arange(len(captions))]))
    return split, linked


def links(*_):
    split, linked = flickr8k()
    print(f"Flickr8k by links: {text(split.scores(fit(linked)))}", flush=True)
    print(f"Flickr8k by copies: {text(split.scores(fit(split.views)))}", flush=True)


def classes(*_):
    """Accuracy on unseen photos, after 8,000 paired rows."""
    for labelled in (1.0, 0.05):
        split = fashion(labelled, paired=1.0)
        (photos, titles), y = split.rows(slice(8000))
        peer = make_pipeline(StandardScaler(), LogisticRegression(C=0.1, max_iter=500)).fit(photos[y >= 0], y[y >= 0])
        found = {"logistic regression": peer.predict(split.test_views[0])}
        for name, refine in (("default", "auto"), ("closed form", False)):
            found[name] = fit([photos, titles], y, refine=refine).predict(split.test_views[0], 0)
        print(f"{labelled:.0%} labels: {text({name: (p == split.test_y).mean() for name, p in found.items()})}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "There are no labels")
    run_parts(__doc__, {part.__name__: part for part in (table, curve, budget, rerank, order, links, classes)})
