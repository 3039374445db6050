"""Do loose rows ever make the codes worse than the known pairs alone? docs/matching.md has the results."""

import csv
import lzma
import os
import tarfile
import warnings
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import quality
from corpora import Split, fashion, flickr8k, kyoto, multi30k
from harness import run_parts, verdict
from scipy.io import loadmat
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.preprocessing import normalize
from unpaired import for_partners, semi_paired

from sspch_dist import SspchWarning

KNOWN_PAIRS, SEEDS = (100, 1000), (0, 1, 2)
FEWEST_LOOSE = 200
TOLERANCE = 0.01
CATALOGUES = ("abt-buy", "amazon-google", "dblp-acm", "dblp-scholar", "walmart-amazon")


def data(name):
    return Path(os.environ["SSPCH_DATA_DIR"]) / name


def quartered(views):
    """A random quarter of the pairs is the test."""
    rows = np.random.default_rng(0).permutation(views[0].shape[0])
    test, training = np.split(rows, [len(rows) // 4])
    return Split([view[training] for view in views], None, [view[test] for view in views])


def small(name):
    return quartered(quality.load(name)[0])


def bbcsport():
    return quartered([view.tocsr() for view in loadmat(data("BBCSport.mat"))["X"].ravel()])


def bdgp():
    views = [view.T for view in loadmat(data("BDGP_fea_Per0.mat"))["data"].ravel()[:2]]
    is_paired = ~np.isnan(views[0][:, 0] + views[1][:, 0])
    return quartered([view[is_paired] for view in views])


def letters(texts):
    return TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 4), min_df=2, sublinear_tf=True, dtype=np.float32).fit(
        texts
    )


def massive():
    with lzma.open(data("massive.csv.xz"), "rt", encoding="utf-8", newline="") as file:
        requests = list(csv.DictReader(file))
    texts = [[row[language] for row in requests] for language in ("en", "tr")]
    reduction = TruncatedSVD(384, n_iter=2, random_state=0)
    return quartered([normalize(reduction.fit_transform(letters(part).transform(part))) for part in texts])


def catalogue(name):
    """The records that have a true link, with one vocabulary for both tables."""
    with tarfile.open(data("catalogues.tar.xz")) as archive:
        read = partial(pd.read_csv, dtype=str, keep_default_na=False, index_col=0)
        tables = [read(archive.extractfile(f"{name}/{side}.csv")) for side in ("first", "second")]
        truth = pd.read_csv(archive.extractfile(f"{name}/truth.csv"), dtype=str)
    truth = truth.drop_duplicates("first").drop_duplicates("second")
    texts = [table.loc[truth[side]].agg(" ".join, axis=1) for table, side in zip(tables, truth, strict=True)]
    return quartered(list(map(letters(pd.concat(texts)).transform, texts)))


def without_labels(split):
    return Split(split.views, None, split.test_views)


SETS = {
    **{name: partial(small, name) for name in quality.SETS},
    "bbcsport": bbcsport,
    "bdgp": bdgp,
    **{name: partial(catalogue, name) for name in CATALOGUES},
    "massive": massive,
    "flickr8k": lambda: flickr8k()[0],
    "fashion": lambda: without_labels(fashion(paired=1.0)),
    "multi30k": multi30k,
    "kyoto": kyoto,
}


def compare(name, *_):
    split = SETS[name]()

    def recalls(training, seed):
        return np.array(list(split.scores(for_partners(training, seed)).values()))

    @cache
    def alone(known, seed):
        return recalls(semi_paired(split.views, known, seed=seed)[1], seed)

    for known, partnered in product(KNOWN_PAIRS, (1, 0)):
        if split.views[0].shape[0] < known + FEWEST_LOOSE:
            continue
        before = np.array([alone(known, seed) for seed in SEEDS])
        after = np.array([recalls(semi_paired(split.views, known, partnered, seed)[0], seed) for seed in SEEDS])
        means = " and ".join(
            f"{a:.3f} to {b:.3f}" for a, b in zip(before.mean(axis=0), after.mean(axis=0), strict=True)
        )
        worst = (after - before).min()
        print(
            f"{name}, {known:,} pairs, partners {'present' if partnered else 'absent'}: R@1 and R@10 {means}; "
            f"worst change of any seed {worst:+.3f} ({verdict(worst >= -TOLERANCE)})",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", SspchWarning)
    run_parts(__doc__, {name: partial(compare, name) for name in SETS})
