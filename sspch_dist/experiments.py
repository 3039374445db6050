"""The paper's protocol and experiments on data that fits in memory; the notebooks and benchmarks call these."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sspch_dist.dataset import Dataset, as_dataset
from sspch_dist.estimator import SemiPairedHasher
from sspch_dist.evaluation import evaluate
from sspch_dist.readers.options import ReadOptions, workspace
from sspch_dist.readers.pairing.assembly import Files, assemble

__all__ = ["Split", "convergence", "load", "map_at_50", "paper_table", "split", "sweep"]

DIRECTIONS = ("image → text", "text → image")
BITS = (16, 32, 64)
ROWS = {  # the tables' rows: method, share of pairs, share of labels
    "paper (100%)": ("paper", 1.0, 0.5),
    "paper (50%)": ("paper", 0.5, 0.5),
    "SPDH (100%)": ("spdh", 1.0, 0.0),
    "SPDH (50%)": ("spdh", 0.5, 0.0),
    "SCM-orth": ("scm-orth", 1.0, 1.0),
    "CCA": ("cca", 1.0, 0.0),
    "default (100%)": ("default", 1.0, 0.5),
    "default (50%)": ("default", 0.5, 0.5),
}
# Tables 1 and 2 of Yu, Wu and Kittler: image → text at 16, 32 and 64 bits, then text → image.
PUBLISHED = {
    "mirflickr": {
        "paper (100%)": (0.5897, 0.5991, 0.6079, 0.5881, 0.5997, 0.6047),
        "paper (50%)": (0.5798, 0.5828, 0.5871, 0.5638, 0.5833, 0.5962),
        "SPDH (100%)": (0.5698, 0.5719, 0.5745, 0.5706, 0.5736, 0.5762),
        "SPDH (50%)": (0.5422, 0.5499, 0.5486, 0.5382, 0.5413, 0.5486),
        "SCM-orth": (0.5552, 0.5570, 0.5546, 0.5460, 0.5473, 0.5521),
        "CCA": (0.5559, 0.5583, 0.5590, 0.5377, 0.5456, 0.5476),
    },
    "wiki": {
        "paper (100%)": (0.2429, 0.2633, 0.2529, 0.2979, 0.3306, 0.3186),
        "paper (50%)": (0.2219, 0.2442, 0.2328, 0.2663, 0.3053, 0.2963),
        "SPDH (100%)": (0.2179, 0.2264, 0.2319, 0.2701, 0.3019, 0.3294),
        "SPDH (50%)": (0.2077, 0.2127, 0.2246, 0.2501, 0.2961, 0.3037),
        "SCM-orth": (0.2023, 0.2289, 0.2068, 0.2973, 0.2641, 0.2157),
        "CCA": (0.2136, 0.2583, 0.2396, 0.3228, 0.2610, 0.2230),
    },
}
Data = tuple[list[np.ndarray], np.ndarray]  # two complete views, and their labels


def load(*parts: Sequence[str]) -> Data:
    """Read a public data set into memory, and keep the items that have both views.

    Parameters
    ----------
    *parts : (str, str, str)
        The sources of the first view, the second view and the labels, as on the command line. Parts are stacked.

    Returns
    -------
    views : list of two ndarray
        The features.
    y : ndarray of shape (n, n_classes)
        1 where an item has the class.

    Examples
    --------
    >>> import numpy as np
    >>> from sspch_dist import digits, experiments
    >>> (left, right), y = digits.load_halves()
    >>> np.savez("digits.npz", left=left, right=right, y=y)
    >>> views, labels = experiments.load(["digits.npz:left", "digits.npz:right", "digits.npz:y"])
    >>> labels.shape
    (1797, 10)
    """
    loaded = []
    for first, second, labels in parts:
        with workspace(None) as folder:
            corpus = assemble(Files({"0": first, "1": second}, labels), ReadOptions(folder)).corpus
            views, y, _ = as_dataset(corpus).read()
            loaded.append([*views, y])
    first_view, second_view, y = map(np.vstack, zip(*loaded, strict=True))
    paired = ~np.isnan(first_view[:, 0] + second_view[:, 0])
    return [first_view[paired], second_view[paired]], y[paired]


@dataclass(frozen=True)
class Split:
    """The three datasets that `split` makes.

    Parameters
    ----------
    training : Dataset
        The training items, with some views and labels hidden.
    seen : Dataset
        The same items with nothing hidden.
    unseen : Dataset
        The test items.

    Examples
    --------
    >>> from sspch_dist import digits, experiments
    >>> parts = experiments.split(digits.load_halves())
    >>> len(parts.training) == len(parts.seen)
    True
    """

    training: Dataset
    seen: Dataset
    unseen: Dataset


def split(
    data: Data,
    *,
    pairs: float = 0.5,
    labelled: float = 0.5,
    train: float = 0.75,
    seed: int = 0,
    names: Sequence[str] = ("0", "1"),
) -> Split:
    """Shuffle and split the items, and hide some of the training items' views and labels.

    Parameters
    ----------
    data : (list of two ndarray, ndarray)
        Two complete views and their labels, as from `load`.
    pairs, labelled : float
        The shares of the training items that keep both views, and their label.
    train : float
        The share of the items to train on.
    seed : int
        Of the shuffle.
    names : two strings
        The views' names.

    Returns
    -------
    Split
        The unpaired training items are divided evenly between the views.

    Examples
    --------
    >>> from sspch_dist import digits, experiments
    >>> len(experiments.split(digits.load_halves(), train=0.75).unseen)
    450
    """
    (views, y), rng = data, np.random.default_rng(seed)
    seen, unseen = np.split(rng.permutation(len(y)), [int(train * len(y))])
    partial = [view[seen].astype(np.result_type(view.dtype, np.float32)) for view in views]
    lone = int(len(seen) * (1 - pairs) / 2)
    partial[0][len(seen) - lone :] = partial[1][:lone] = np.nan
    known = y[seen].astype(np.int64)
    known[rng.random(len(seen)) >= labelled] = -1
    whole = (Dataset([view[rows] for view in views], y[rows], names=names, ids=rows) for rows in (seen, unseen))
    return Split(Dataset(partial, known, names=names, ids=seen), *whole)


def map_at_50(
    data: Data,
    *,
    seeds: Sequence[int],
    unseen_database: bool = False,
    pairs: float = 0.5,
    labelled: float = 0.5,
    train: float = 0.75,
    **params: Any,
) -> np.ndarray:
    """Train and score by the paper's protocol.

    Parameters
    ----------
    data : (list of two ndarray, ndarray)
        Two complete views and their labels, as from `load`.
    seeds : list of int
        There is a split and a model for each.
    unseen_database : bool
        Search the test items. The paper searches the training items.
    pairs, labelled : float
        The shares of the training items that keep both views, and their label.
    train : float
        The share of the items to train on.
    **params
        For `SemiPairedHasher`.

    Returns
    -------
    ndarray of shape (3,)
        MAP@50 from the first view to the second, from the second to the first, and by chance; the mean over the seeds.

    Examples
    --------
    >>> from sspch_dist import digits, experiments
    >>> forward, back, chance = experiments.map_at_50(digits.load_halves(), seeds=[0], method="paper")
    >>> bool(min(forward, back) > 2 * chance)
    True
    """
    scores = []
    for seed in seeds:
        parts = split(data, pairs=pairs, labelled=labelled, train=train, seed=seed)
        hasher = SemiPairedHasher(random_state=seed, **params).fit(parts.training)
        forward, back = (
            d["class"] for d in evaluate(hasher, parts.unseen, None if unseen_database else parts.seen)["directions"]
        )
        scores.append([forward["map_at_r"], back["map_at_r"], forward["chance"]["map_at_r"]])
    return np.mean(scores, axis=0)


def paper_table(
    data: Data,
    published: str | None,
    *,
    seeds: Sequence[int],
    bits: Sequence[int] = BITS,
    train: float = 0.75,
    **params: Any,
) -> str:
    """Make the paper's Table 1 or 2.

    Parameters
    ----------
    data : (list of two ndarray, ndarray)
        Two complete views and their labels, as from `load`.
    published : {"mirflickr", "wiki"} or None
        Whose published figures go in brackets.
    seeds : list of int
        The scores are the mean over these.
    bits : list of int
        The code lengths.
    train : float
        The share of the items to train on.
    **params
        For `SemiPairedHasher`.

    Returns
    -------
    str
        A table in Markdown.

    Examples
    --------
    >>> from sspch_dist import digits, experiments
    >>> table = experiments.paper_table(digits.load_halves(), None, seeds=[0], bits=[16], features="linear")
    >>> print(table.splitlines()[0])
    | method (pairs) | I→T, 16 | T→I, 16 |
    """
    titles = [f"{direction}, {n_bits}" for direction in ("I→T", "T→I") for n_bits in bits]
    lines = [f"| method (pairs) | {' | '.join(titles)} |", "|---" * (len(titles) + 1) + "|"]
    for name, (method, pairs, labelled) in ROWS.items():
        shares: dict[str, Any] = {"pairs": pairs, "labelled": labelled, "train": train}
        scores = {r: map_at_50(data, seeds=seeds, n_bits=r, method=method, **shares, **params) for r in bits}
        known = PUBLISHED[published].get(name) if published else None
        cells = [
            f"{scores[r][v]:.3f}" + (f" ({known[3 * v + BITS.index(r)]:.3f})" if known and r in BITS else "")
            for v in (0, 1)
            for r in bits
        ]
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join([*lines, "", f"Chance is {scores[bits[0]][2]:.3f}."])


def sweep(
    data: Data, share: str, values: Sequence[float], *, methods: Sequence[str] = ("paper", "default"), **params: Any
) -> dict[str, dict[str, dict[float, float]]]:
    """Score 32-bit codes as the share of labels or of pairs varies: the paper's Figures 2 and 3.

    Parameters
    ----------
    data : (list of two ndarray, ndarray)
        Two complete views and their labels, as from `load`.
    share : {"labelled", "pairs"}
        What varies.
    values : list of float
        Its values.
    methods : list of str
        There is a line for each.
    **params
        For `map_at_50`, which needs `seeds`.

    Returns
    -------
    dict
        MAP@50 by direction, method and value, for `plots.curves`.

    Examples
    --------
    >>> from sspch_dist import digits, experiments
    >>> panels = experiments.sweep(digits.load_halves(), "labelled", [0.1, 0.5], methods=["paper"], seeds=[0])
    >>> list(panels["image → text"]["paper"])
    [0.1, 0.5]
    """
    settings: dict[float, dict[str, Any]] = {value: {"n_bits": 32, share: value, **params} for value in values}
    scores = {
        method: {value: map_at_50(data, method=method, **settings[value]) for value in values} for method in methods
    }
    chance = {value: float(score[2]) for value, score in scores[methods[0]].items()}
    return {
        direction: {method: {value: float(s[v]) for value, s in scores[method].items()} for method in methods}
        | {"chance": chance}
        for v, direction in enumerate(DIRECTIONS)
    }


def convergence(data: Data, *, iterations: int = 30, seed: int = 0) -> dict[str, dict[str, dict[int, float]]]:
    """Follow the objective of the paper's method: its Figure 4.

    Parameters
    ----------
    data : (list of two ndarray, ndarray)
        Two complete views and their labels, as from `load`.
    iterations : int
        How many to run.
    seed : int
        Of the split and the model.

    Returns
    -------
    dict
        The objective after each iteration, for `plots.curves`.

    Examples
    --------
    >>> from sspch_dist import digits, experiments
    >>> objective = experiments.convergence(digits.load_halves(), iterations=5)["Algorithm 1"]["paper, 32 bits"]
    >>> bool(objective[5] < objective[1])
    True
    """
    hasher = SemiPairedHasher(32, method="paper", max_iter=iterations, tol=0, random_state=seed)
    return {
        "Algorithm 1": {"paper, 32 bits": dict(enumerate(hasher.fit(split(data, seed=seed).training).objective_, 1))}
    }
