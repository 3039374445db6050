"""A frame or a series as labels."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from sspch_dist.errors import SspchError
from sspch_dist.readers import roles
from sspch_dist.readers.frames.frame_table import FrameTable, are_numbers, in_memory, numbers, selected, titles_of
from sspch_dist.readers.frames.kinds import Frame, is_pandas
from sspch_dist.readers.frames.views import RowNames, id_column, names_in
from sspch_dist.readers.label_cells import Parser, Style, normal
from sspch_dist.readers.options import ReadOptions
from sspch_dist.storage.rows import labels
from sspch_dist.storage.rows.labels import LabelCoding
from sspch_dist.storage.rows.sources import MemorySource, Source
from sspch_dist.typing import JsonObject

NAME = "y"


@dataclass(frozen=True)
class FrameLabels:
    values: np.ndarray  # a label for each row, a flag for each class, or a list of parsed names
    titles: tuple[str, ...] = ()  # of the flags
    are_parsed: bool = False
    names: RowNames | None = None

    def reordered(self, rows: np.ndarray) -> FrameLabels:
        """These rows; unlabelled for -1."""
        values, is_absent = self.values[rows], rows < 0
        if is_absent.any():
            values = values if self.titles else values.astype(float if values.dtype.kind in "biuf" else object)
            values[is_absent] = False if self.titles else None
        return replace(self, values=values)

    def coded(self) -> tuple[Source, LabelCoding | None, JsonObject]:
        if self.are_parsed:
            return (*labels.from_names([names or [] for names in self.values], NAME), {})
        if not self.titles:
            return labels.as_labels(self.values)
        classes = labels.ordered_classes(self.titles, NAME)
        if len(classes) < len(self.titles):
            raise SspchError(f"{NAME} has two class columns of the same name. Rename one.")
        coding = LabelCoding(
            classes, int(self.values.any(axis=1).sum()), None, labels.positions_in(classes, self.titles)
        )
        return MemorySource(self.values, NAME), coding, {}


def labels_of(data: Frame, shared: Collection[str]) -> FrameLabels:
    frame = in_memory(data)
    if frame.shape[1] == 1 or not len(frame):
        return FrameLabels(cells(frame), names=names_in(frame, None, None, NAME))
    if are_numbers(frame) and not (np.abs(numbers(frame)) > 1).any():
        return _flags(frame, names_in(frame, None, None, NAME))
    head = FrameTable.of_head(frame, NAME)
    found = roles.of_labels(head, roles.Hints(shared=shared))
    names, frame = names_in(frame, head, id_column(head, found.ids), NAME), selected(frame, found.columns)
    if frame.shape[1] > 1 and are_numbers(frame):
        return _flags(frame, names)
    return FrameLabels(_parsed(FrameTable(frame, NAME)), are_parsed=True, names=names)


def cells(frame: Frame) -> np.ndarray:
    if is_pandas(frame):
        return np.asarray(frame.iloc[:, 0])
    if are_numbers(frame):
        return numbers(frame)[:, 0]
    return np.fromiter(frame.column(0).to_pylist(), object, len(frame))


def _flags(frame: Frame, names: RowNames | None) -> FrameLabels:
    return FrameLabels(
        numbers(frame) > 0, tuple(normal(title) or str(j) for j, title in enumerate(titles_of(frame))), names=names
    )


def _parsed(table: FrameTable) -> np.ndarray:
    """As the same cells in a file would be."""
    if table.width > 1:
        raise SspchError(
            f"{NAME} has several columns that may be the labels. Give one, with the ids if you like: "
            f"{table.choosing('id,' + table.header[-1])}."
        )
    rows, style = list(table.rows([0])), Style()
    for _, (cell,) in rows:
        style.add(cell)
    parser = Parser(NAME, [""], style, ReadOptions(""))
    parsed = np.fromiter((parser.classes(*row) for row in rows), object, len(rows))
    parser.report(list({name for names in parsed for name in names}))
    return parsed
