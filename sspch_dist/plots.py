"""Figures, built without pyplot so that they need no display and leave no global state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from sspch_dist.typing import JsonObject


def grid_heat_map(points: Sequence[JsonObject]) -> Figure:
    """Draw MAP@50 by β and γ, with a panel for each code length.

    Parameters
    ----------
    points : list of dict
        From `sspch_dist.tune`.

    Returns
    -------
    matplotlib.figure.Figure
        Its `savefig` writes it to a file.

    Examples
    --------
    >>> from sspch_dist import SemiPairedHasher, digits, plots, tune
    >>> points = tune(SemiPairedHasher(method="paper"), *digits.load_halves(), bits=[16], betas=[0.1, 1], gammas=[1])
    >>> plots.grid_heat_map(points).savefig("grid.png")
    """
    bits, betas, gammas = (sorted({point[name] for point in points}) for name in ("bits", "beta", "gamma"))
    figure = Figure(figsize=(3.9 * len(bits) + 1, 4), layout="constrained")
    low, high = (extreme(point["map"] for point in points) for extreme in (min, max))
    for axes, n_bits in zip(figure.subplots(1, len(bits), squeeze=False)[0], bits, strict=True):
        scores = np.full((len(betas), len(gammas)), np.nan)
        for point in (point for point in points if point["bits"] == n_bits):
            row, column = betas.index(point["beta"]), gammas.index(point["gamma"])
            scores[row, column] = point["map"]
            colour = "black" if point["map"] > (low + high) / 2 else "white"
            axes.text(
                column,
                row,
                f"{point['map']:.3f}{'*' * point['collapsed']}",
                ha="center",
                va="center",
                color=colour,
                size=8,
            )
        image = axes.imshow(scores, vmin=low, vmax=high, origin="lower")
        axes.set(title=f"{n_bits} bits", xlabel="γ", ylabel="β")
        axes.set_xticks(range(len(gammas)), [f"{gamma:g}" for gamma in gammas])
        axes.set_yticks(range(len(betas)), [f"{beta:g}" for beta in betas])
    figure.colorbar(image, ax=figure.axes, label="MAP@50, mean of both directions", shrink=0.8)
    if any(point["collapsed"] for point in points):
        figure.supxlabel("* the solution collapsed", size=9)
    return figure


def curves(
    panels: Mapping[str, Mapping[str, Mapping[float, float] | Mapping[int, float]]], x_label: str, y_label: str
) -> Figure:
    """Draw lines in panels side by side.

    Parameters
    ----------
    panels : dict
        For each panel's title, a dict with a line for each name. A line maps x to y. One named "chance" is dotted.
    x_label, y_label : str
        The titles of the axes.

    Returns
    -------
    matplotlib.figure.Figure
        Its `savefig` writes it to a file.

    Examples
    --------
    >>> from sspch_dist import plots
    >>> plots.curves({"Squares": {"x²": {1: 1, 2: 4, 3: 9}}}, "x", "y").savefig("squares.png")
    """
    figure = Figure(figsize=(4.6 * len(panels), 3.4), layout="constrained")
    for axes, (title, series) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        for name, values in series.items():
            style = {"color": "grey", "linestyle": ":"} if name == "chance" else {"marker": "o", "markersize": 4}
            axes.plot(list(values), list(values.values()), label=name, **style)
        axes.set(title=title, xlabel=x_label, ylabel=y_label)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def likeness(result: JsonObject) -> Figure:
    """Draw the likeness of the pairs along the rows. A mispaired range is a dip to 0.5.

    Parameters
    ----------
    result : dict
        From `sspch_dist.check`.

    Returns
    -------
    matplotlib.figure.Figure
        Its `savefig` writes it to a file.

    Examples
    --------
    >>> from sspch_dist import check, digits, plots
    >>> plots.likeness(check(*digits.load_halves())).savefig("likeness.png")
    """
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes, rows = figure.subplots(), [point["row"] for point in result["curve"]]
    for key, label in (("likeness", "against any rows"), ("among_neighbours", "against neighbouring rows")):
        axes.plot(rows, [point[key] for point in result["curve"]], label=label, marker="." if len(rows) < 20 else "")
    axes.axhline(0.5, color="grey", linestyle=":", label="chance")
    axes.set(xlabel="row", ylabel="share of other rows that fit\nworse than the partner", ylim=(0.3, 1.02))
    axes.set_xlim(0, result["rows"])
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def retrieved_images(queries: np.ndarray, results: np.ndarray, correct: np.ndarray) -> Figure:
    """Draw each query's picture beside those of its hits.

    Parameters
    ----------
    queries : ndarray of shape (n, height, width)
        The queries' pictures.
    results : ndarray of shape (n, k, height, width)
        The hits' pictures.
    correct : ndarray of shape (n, k)
        A hit is framed in red where this is False.

    Returns
    -------
    matplotlib.figure.Figure
        Its `savefig` writes it to a file.

    Examples
    --------
    >>> import numpy as np
    >>> from sspch_dist import digits, plots
    >>> (left, right), y = digits.load_halves()
    >>> hits = np.array([[10, 20, 1]])
    >>> pictures = left[:1].reshape(1, 8, 4), right[hits].reshape(1, 3, 8, 4)
    >>> plots.retrieved_images(*pictures, y[hits] == y[0]).savefig("hits.png")
    """
    n_queries, k = correct.shape
    figure = Figure(figsize=(0.62 * (k + 2), 0.95 * n_queries + 0.4), layout="constrained")
    grid = figure.subplots(n_queries, k + 2, squeeze=False)
    for q, row in enumerate(grid):
        row[1].set_visible(False)
        for axes, picture, right in zip(
            [row[0], *row[2:]], [queries[q], *results[q]], [True, *correct[q]], strict=True
        ):
            axes.imshow(picture, cmap="gray_r")
            axes.set(xticks=[], yticks=[])
            axes.spines[:].set(color="lightgrey" if right else "red", linewidth=1 if right else 2.5)
    figure.suptitle("Left: the query. Then the nearest in the other view; red is another class.", size=10)
    return figure


def memory_use(samples: Mapping[str, Sequence[tuple[float, int]]]) -> Figure:
    """Draw the workers' memory over time.

    Parameters
    ----------
    samples : dict
        For each panel's title, a list of (seconds, bytes), as in the `samples` of distributed's `MemorySampler`.

    Returns
    -------
    matplotlib.figure.Figure
        Its `savefig` writes it to a file.

    Examples
    --------
    >>> from sspch_dist import plots
    >>> plots.memory_use({"train": [(0.0, 2**28), (1.0, 2**29)]}).savefig("memory.png")
    """
    panels = {
        name: {"all workers": {t - series[0][0]: size / 2**20 for t, size in series}}
        for name, series in samples.items()
    }
    figure = curves(panels, "seconds", "MiB")
    for axes in figure.axes:
        axes.set_ylim(bottom=0, top=1.1 * axes.get_ylim()[1])
    return figure
