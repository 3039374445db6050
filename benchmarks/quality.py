"""Retrieval quality on the public data sets in $SSPCH_DATA_DIR. docs/quality.md has the protocol and the results."""

import os
from pathlib import Path

import numpy as np
from harness import run_parts

from sspch_dist import SemiPairedHasher, digits, evaluate, experiments, plots

SETS = {
    "wiki": ("wikiData.mat", ("I_tr", "T_tr", "L_tr"), ("I_te", "T_te", "L_te")),
    "mfeat": ("Handwritten.mat", ("X{2}", "X{3}", "y")),
    "yeast": ("yeast.mat", ("view{1}", "view{2}", "label")),
    "scene15": ("Scene15.mat", ("X{1}", "X{2}", "Y")),
}
SEEDS = range(3)


def load(name):
    file, *parts = SETS[name]
    return experiments.load(*([f"{os.environ['SSPCH_DATA_DIR']}/{file}:{array}" for array in part] for part in parts))


def score(data, seeds=SEEDS, **params):
    return experiments.map_at_50(data, seeds=seeds, unseen_database=True, n_bits=32, **params)


def table(*_):
    print(experiments.paper_table(load("wiki"), "wiki", seeds=SEEDS))


def panel(*_):
    for name in SETS:
        for labelled in (0.5, 0.05):
            ours, paper = (score(load(name), labelled=labelled, method=method) for method in ("default", "paper"))
            print(
                f"{name}, {labelled:.0%} labels: default {ours[:2].mean():.3f}, "
                f"paper {paper[:2].mean():.3f}, chance {ours[2]:.3f}"
            )


def units(*_):
    for name in ("wiki", "mfeat"):
        (first, second), y = load(name)
        by_seed = [score(([first, second], y), [seed])[:2].mean() for seed in SEEDS]
        moved = [score(([view, second], y), [0])[:2].mean() - by_seed[0] for view in (1000 * first, first + 1000)]
        print(f"{name}: x 1,000 moves it {moved[0]:+.4f}, + 1,000 by {moved[1]:+.4f}; seeds span {np.ptp(by_seed):.4f}")


def partners(*_):
    parts = experiments.split(load("mfeat"))
    for favour in ("class", "partner"):
        hasher = SemiPairedHasher(32, favour=favour, random_state=0).fit(parts.training)
        directions = evaluate(hasher, parts.unseen)["directions"]
        found, by_class = (
            np.mean([d[kind][key] for d in directions])
            for kind, key in (("partner", "recall_at_10"), ("class", "map_at_r"))
        )
        print(f"mfeat, favour={favour}: partner in the top ten {found:.3f}, MAP@50 {by_class:.3f}")


def plot(*_):
    """The figure of docs/quality.md."""
    panels, shares = {}, (0.02, 0.1, 0.25, 0.5, 1.0)
    for title, data in (("Digits, left and right halves", digits.load_halves()), ("Scene-15", load("scene15"))):
        lines = {
            method: {s: score(data, [0], labelled=s, method=method) for s in shares}
            for method in ("default", "paper", "cca")
        }
        panels[title] = {name: {s: scores[:2].mean() for s, scores in line.items()} for name, line in lines.items()}
        panels[title]["chance"] = {s: scores[2] for s, scores in lines["default"].items()}
    figure = plots.curves(panels, "share of training rows with a label", "MAP@50 on unseen items, 32 bits")
    figure.savefig(Path(__file__).parent.parent / "docs/quality.png", dpi=100)


if __name__ == "__main__":
    run_parts(__doc__, {"table": table, "panel": panel, "units": units, "partners": partners, "plot": plot})
