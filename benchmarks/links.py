"""Linking tables, and text as a view. docs/linking.md has the methods and the results."""

import os
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from corpora import KYOTO_PAIRS, Split
from harness import run_parts, sspch, verdict

from sspch_dist import SemiPairedHasher, catalogues

NAMES = ("abt-buy", "amazon-google", "dblp-acm", "dblp-scholar", "walmart-amazon")
REVIEWED = (50, 200)
EDGES = (0, 0.2, 0.4, 0.6, 0.8, 0.95, 1.001)
FEWEST_IN_BIN = 15


def data(name):
    return Path(os.environ["SSPCH_DATA_DIR"]) / name


def read(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


@dataclass
class Tables:
    folder: Path

    @classmethod
    def real(cls, folder, name):
        with tarfile.open(data("catalogues.tar.xz")) as archive:
            archive.extractall(folder, filter="data")
        return cls(folder / name)

    @classmethod
    def of(cls, folder, first, second, truth):
        folder.mkdir(exist_ok=True)
        for name, table in (("first", first), ("second", second), ("truth", truth)):
            table.to_csv(folder / f"{name}.csv", index=False)
        return cls(folder)

    def __post_init__(self):
        self.paths, self.output = [self.folder / "first.csv", self.folder / "second.csv"], self.folder / "links.csv"
        truth = read(self.folder / "truth.csv")
        self.truth = set(truth.itertuples(index=False, name=None))
        self.many = ["--many"] * bool(truth.iloc[:, 0].duplicated().mean() > 0.1)

    def thinned(self):
        """Every other first row is gone, and two thirds of the rest have lost their partners."""
        first, second = map(read, self.paths)
        first = first[1::2]
        kept, bereft = set(first["id"][::3]), set(first["id"]) - set(first["id"][::3])
        second = second[~second["id"].isin({b for a, b in self.truth if a in bereft})]
        truth = pd.DataFrame([(a, b) for a, b in sorted(self.truth) if a in kept and b in set(second["id"])])
        return Tables.of(self.folder / "thinned", first, second, truth)

    def matched(self, *options):
        usage = sspch("match", *self.paths, "-o", self.output, "--overwrite", *self.many, *options)
        return self.links(), usage

    def by_peer(self, method):
        script, python = Path(__file__).with_name("link_peers.py"), os.environ.get("PEERS_PYTHON", sys.executable)
        usage = sspch(method, *self.paths, self.output, *self.many, program=(script,), python=python)
        return self.links(), usage

    def links(self):
        links = read(self.output)
        return links.assign(right=[pair in self.truth for pair in zip(links.first_id, links.second_id, strict=True)])

    def best_f1(self, links):
        return (2 * links["right"].cumsum() / (np.arange(1, len(links) + 1) + len(self.truth))).max()

    def described(self, links):
        right = links["right"].sum()
        return f"{len(links):,} links, precision {right / max(len(links), 1):.3f}, recall {right / len(self.truth):.3f}"


def peers(folder, _rows):
    for name in NAMES:
        tables = Tables.real(folder, name)
        results = {"sspch": tables.matched("--precision", 0)} | {m: tables.by_peer(m) for m in ("tfidf", "splink")}
        cells = [f"{key} {tables.best_f1(links):.3f} in {used.seconds:.1f} s" for key, (links, used) in results.items()]
        print(f"{name}: {'; '.join(cells)}; by default {tables.described(tables.matched()[0])}", flush=True)


def reviewed(folder, _rows):
    """The truth stands in for a person, who marks the best matches whose probability is nearest to a half."""
    for name in NAMES:
        tables = Tables.real(folder, name)
        links, _ = tables.matched("--precision", 0)
        doubtful = links.iloc[np.argsort(np.abs(links["probability"].astype(float) - 0.5), kind="stable")]
        if links["probability"].astype(float).min() > 0.5:
            doubtful = links[::-1]
        cells = [f"{tables.best_f1(links):.3f}"]
        for count in REVIEWED:
            marks = doubtful[:count].rename(columns={"right": "match"})
            marks.to_csv(folder / "reviewed.csv", index=False)
            again, _ = tables.matched("--precision", 0, "--pairs", folder / "reviewed.csv")
            by_hand = pd.concat([doubtful[:count].query("right"), links.drop(marks.index)])
            cells.append(
                f"{count} reviewed {tables.best_f1(again):.3f} (the marks alone {tables.best_f1(by_hand):.3f})"
            )
        print(f"{name}: {'; '.join(cells)}", flush=True)


def reliability(folder, _rows):
    from matplotlib.figure import Figure

    figure = Figure((9, 4.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for name in NAMES:
        whole = Tables.real(folder, name)
        for panel, tables in zip(panels, (whole, whole.thinned()), strict=True):
            links = tables.matched("--precision", 0)[0].astype({"probability": float})
            bins = links.groupby(pd.cut(links["probability"], EDGES, right=False), observed=True)
            means = bins[["probability", "right"]].mean()[bins.size() >= FEWEST_IN_BIN]
            panel.plot(means["probability"], means["right"], alpha=0.5)
            panel.scatter(*means.T.to_numpy(), s=4 * np.sqrt(bins.size()[means.index]), label=name)
            error = np.average(np.abs(means["probability"] - means["right"]), weights=bins.size()[means.index])
            print(f"{tables.folder.relative_to(folder)}: calibration error {error:.3f}", flush=True)
    for panel, title in zip(panels, ("The whole tables", "Two thirds of the partners removed"), strict=True):
        panel.plot([0, 1], [0, 1], color="grey", linestyle=":", zorder=0)
        panel.set(title=title, xlabel="probability")
    panels[0].set_ylabel("share of the links that is right")
    for handle in panels[0].legend(frameon=False).legend_handles:
        handle.set_sizes([40])
    figure.savefig(Path(__file__).parent.parent / "docs/reliability.png", dpi=100)


def scale(folder, rows):
    seconds = []
    for count in (rows // 10, rows):
        tables = Tables.of(folder / str(count), *catalogues.make(count))
        links, usage = tables.matched("--workers", 2, "--memory-limit", "2GiB", "--verbose")
        print(f"{count:,} rows: {usage}; {usage.workers_started} workers; {tables.described(links)}", flush=True)
        seconds.append(usage.seconds)
    print(f"{seconds[1] / seconds[0]:.1f} times as long ({verdict(seconds[1] <= 15 * seconds[0])})")


def languages(folder, _rows):
    for file, n_pairs, columns in (
        ("multi30k.csv.gz", 29_000, ("en", "de")),
        ("kyoto.csv.xz", KYOTO_PAIRS, ("ja", "en")),
    ):
        table = read(data(file))
        table[:n_pairs].to_csv(folder / "pairs.csv", index=False)
        views = [word for column in columns for word in ("--view", f"{column}={folder}/pairs.csv:{column}")]
        sspch("ingest", folder / "pairs.zarr", *views, "--overwrite")
        usage = sspch("train", folder / "pairs.zarr", "-o", folder / "model", "--favour", "partner", "--overwrite")
        split = Split([], None, [table[column][n_pairs:].tolist() for column in columns])
        print(
            f"{file}: R@1 {split.headline(SemiPairedHasher.load(folder / 'model').transform):.3f}; {usage}", flush=True
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, reviewed, reliability, scale, languages)}
    run_parts(__doc__, parts, rows=1_000_000)
