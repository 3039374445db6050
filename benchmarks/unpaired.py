"""What rows without a partner add, and what looking for their partners costs. docs/matching.md has the results."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
from corpora import Split, embeddings, fashion, fit, flickr8k, multi30k, text
from harness import best_of, run_parts, verdict

from sspch_dist import Dataset, SemiPairedHasher, SspchWarning, plots

KNOWN_PAIRS, SEEDS = (10, 25, 100, 300, 1000), (0, 1, 2)
LINES = "the known pairs alone", "loose rows without partners", "loose rows with partners"
PRECISIONS = (0.8, 0.9, 0.99)


def semi_paired(views, known, partnered=1.0, seed=0):
    """`known` pairs, and the other rows in an order of each view's own. A share of those has its partner there."""
    rng = np.random.default_rng(seed)
    pairs, rest = np.split(rng.permutation(views[0].shape[0]), [known])
    each = round(len(rest) / (2 - partnered))
    rows = [np.r_[pairs, rng.permutation(loose)] for loose in (rest[:each], rest[-each:])]
    links = np.c_[:known, :known]
    everything = Dataset([views[v][rows[v]] for v in (0, 1)], pairs=links)
    return everything, Dataset([view[pairs] for view in views], pairs=links)


def for_partners(data, seed=0, **params):
    return SemiPairedHasher(64, favour="partner", random_state=seed, **params).fit(data)


def with_and_without(split, known, seed, score):
    """The pairs alone; with loose rows that have no partner; and with loose rows that all have one."""
    present, alone = semi_paired(split.views, known, seed=seed)
    absent, _ = semi_paired(split.views, known, partnered=0, seed=seed)
    return [split.scores(for_partners(data, seed))[score] for data in (alone, absent, present)]


def over_seeds(title, split, known, score):
    runs = np.array([with_and_without(split, known, seed, score) for seed in SEEDS])
    cells = (
        f"{name} {run.mean():.3f} ({run.min():.3f} to {run.max():.3f})" for name, run in zip(LINES, runs.T, strict=True)
    )
    print(f"{title}, {known:,} pairs, {score}: {'; '.join(cells)}", flush=True)
    return runs


def curve(*_):
    """Also draws the README's figure."""
    split = multi30k()
    ceiling = split.scores(fit(split.views))["R@1"]
    print(f"all pairs known: R@1 {ceiling:.3f}", flush=True)
    draw(np.array([over_seeds("Multi30k", split, known, "R@1") for known in KNOWN_PAIRS]), ceiling)


def draw(scores, ceiling):
    """`scores` are by the number of pairs, the seed and the line."""
    runs = dict(zip(LINES[::-1], scores.transpose(2, 0, 1)[::-1], strict=True))
    lines = {name: dict(zip(KNOWN_PAIRS, run.mean(axis=1), strict=True)) for name, run in runs.items()}
    figure = plots.curves({"Multi30k, 64 bits": lines}, "known pairs, of 29,000", "partner first, on unseen items")
    figure.set_size_inches(7.2, 3.8)
    axes = figure.axes[0]
    for line, run in zip(axes.lines, runs.values(), strict=True):
        axes.fill_between(KNOWN_PAIRS, run.min(axis=1), run.max(axis=1), color=line.get_color(), alpha=0.2, lw=0)
    axes.axhline(ceiling, color="grey", linestyle=":")
    axes.text(KNOWN_PAIRS[0], ceiling + 0.02, "all pairs known", color="grey")
    axes.set(xscale="log", ylim=(0, 1))
    axes.set_xticks(KNOWN_PAIRS, [f"{known:,}" for known in KNOWN_PAIRS])
    axes.minorticks_off()
    figure.savefig(Path(__file__).parent.parent / "docs/unpaired.png", dpi=100)


def photos(*_):
    """The two views are less alike in shape than two languages are."""
    products = fashion(paired=1.0)
    for title, split in (("Flickr8k", flickr8k()[0]), ("Fashion", Split(products.views, None, products.test_views))):
        over_seeds(title, split, 100, "R@10")


def shares(*_):
    """Only some loose rows have their partners there, or none."""
    split = multi30k()
    print(f"Multi30k, 1,000 pairs alone: {text(split.scores(for_partners(semi_paired(split.views, 1000)[1])))}")
    for partnered in (0.7, 0.3, 0):
        hasher = for_partners(semi_paired(split.views, 1000, partnered)[0])
        print(f"  {partnered:.0%} of the loose rows have a partner: {text(split.scores(hasher))}", flush=True)
    split = fashion(labelled=1.0, paired=1.0)
    views, y = hidden(split.views, split.y, known=500)
    for title, rows in (("alone", slice(500)), ("with loose rows that have no partner", slice(None))):
        hasher = fit([view[rows] for view in views], y[rows])
        print(f"Fashion, 500 labelled pairs {title}: {text(split.scores(hasher))}", flush=True)


def hidden(views, y, known):
    """After the first `known` items, each has one view and no label."""
    items = np.arange(len(views[0]))
    lone = [np.where(((items >= known) & (items % 2 == v))[:, None], np.nan, views[v]) for v in (0, 1)]
    return lone, None if y is None else np.where(items < known, y, -1)


def shared(*_):
    """Two captions of each Flickr8k photo, from one encoder. The peer hashes them without any pair."""
    import faiss

    arrays = embeddings("flickr8k")
    captions = np.argsort(arrays["image_of"], kind="stable").reshape(-1, 5)
    views = [arrays["texts"][captions[:, v]].astype(np.float32) for v in (0, 1)]
    training, test = [view[:-2000] for view in views], [view[-2000:] for view in views]
    for bits in (64, 256):
        itq = faiss.ITQTransform(views[0].shape[1], bits, True)
        itq.train(np.vstack(training))
        split = Split(training, None, test)
        print(f"{bits} bits, FAISS's PCA + ITQ: R@1 {split.headline(lambda rows, _, itq=itq: itq.apply(rows)):.3f}")
        for known in (0, 200, 1000, len(training[0])):
            hasher = SemiPairedHasher(bits, favour="partner", shared_space=True, random_state=0)
            hasher.fit(*hidden(training, None, known))
            print(f"  {known:,} pairs: R@1 {split.headline(hasher.transform):.3f}", flush=True)


def precision(*_):
    """Two sets of rows that the model has not seen, of which half have a partner, and then none."""
    photos = [view[::5] for view in flickr8k()[0].views]  # a caption for each
    for title, views, known, each in (("Multi30k", multi30k().views, 9000, 12_000), ("Flickr8k", photos, 3000, 2000)):
        pairs, rest = np.split(np.random.default_rng(0).permutation(views[0].shape[0]), [known])
        hasher = fit([view[pairs] for view in views])
        for sides in ((rest[:each], rest[each // 2 :][:each]), np.array_split(rest, 2)):
            partners = len(np.intersect1d(*sides))
            for asked in (0, 0.5, *PRECISIONS):
                links, _ = hasher.match(views[0][sides[0]], views[1][sides[1]], precision=asked)
                right = (sides[0][links[:, 0]] == sides[1][links[:, 1]]).sum()
                got = f", precision {right / len(links):.3f}, recall {right / partners:.3f}" if right else ""
                print(f"{title}, {partners:,} partners, asked {asked}: {len(links):,} links{got}", flush=True)


def nothing(*_):
    """The price of looking where there is nothing to find."""
    for title, split, known in (("Multi30k", multi30k(), 1000), ("Fashion", fashion(paired=1.0), 300)):
        data, _ = semi_paired(split.views, known, partnered=0)
        looking, not_looking = best_of(3, partial(for_partners, data), partial(for_partners, data, match=False))
        times, ratio = f"{looking:.1f} s, against {not_looking:.1f} s with match=False", looking / not_looking
        print(f"{title}, {known:,} pairs: {times}: {ratio:.2f}x ({verdict(ratio <= 1.5)})", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", SspchWarning)
    run_parts(__doc__, {part.__name__: part for part in (curve, photos, shares, shared, precision, nothing)})
