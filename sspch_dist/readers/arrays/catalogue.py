"""The arrays of a file that holds several, and choosing one."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from sspch_dist.errors import SspchError
from sspch_dist.storage.rows.sources import Source

LISTED = 30


@dataclass
class Entry:
    shape: tuple[int, ...] | None  # None for a group
    open: Callable[[str], Source] | None = None  # takes the name to use in messages
    aliases: list[str] = field(default_factory=list)
    attributes: Mapping[str, Any] = field(default_factory=dict)
    axes: Sequence[str] = ()  # for each axis, the entry that may hold the names along it
    names_declared: bool = False  # whether the format says that those names are the items'
    is_default: bool = False
    pickled: bool = False

    def source(self, name: str) -> Source:
        assert self.open is not None
        source = self.open(name)
        source.name = name
        return source


Catalogue = dict[str, Entry]


class SeveralArrays(SspchError):
    def __init__(self, message: str, shapes: dict[str, Any]) -> None:
        super().__init__(message)
        self.shapes = shapes


def cell_names(name: str, shape: tuple[int, ...]) -> list[list[str]]:
    """MATLAB's two ways to name each cell, in its column-major order."""
    return [
        [f"{name}{{{i + 1}}}", f"{name}{{{i % shape[0] + 1},{i // shape[0] + 1}}}"] for i in range(math.prod(shape))
    ]


def choose(entries: Catalogue, selector: str | None, path: str, for_features: bool, remark: str) -> str:
    shapes = {name: entry.shape for name, entry in entries.items() if entry.shape is not None}
    if selector is None:
        axes = {axis for entry in entries.values() if len(entry.axes) > 1 for axis in entry.axes}
        defaults = [name for name in shapes if entries[name].is_default and for_features]
        candidates = defaults or [name for name in shapes if name not in axes]
    else:
        tidy = selector.replace(" ", "").strip("/")
        candidates = [name for name in shapes if name in (selector, tidy)]
        candidates = candidates or [name for name in shapes if tidy in entries[name].aliases]
    if len(candidates) == 1:
        return candidates[0]
    if not shapes:
        raise SspchError(f"{path} holds no array that can be read. Save the data as a plain matrix.{remark}")
    shown = [f"{name} ({' × '.join(map(str, shape))})" for name, shape in list(shapes.items())[:LISTED]]
    problem = "holds several arrays" if selector is None else f"has no array {selector!r}"
    example = max(shapes, key=lambda name: len(shapes[name]) == 2) if for_features else next(iter(shapes))
    each = f", or '{path}:*' if each is an item" if for_features and len(shapes[example]) == 1 else ""
    message = (
        f"{path} {problem}. Name one, as in {path}:{example}{each}. "
        f"It has: {', '.join(shown)}{', ...' if len(shapes) > LISTED else ''}.{remark}"
    )
    raise SeveralArrays(message, shapes) if selector is None else SspchError(message)
