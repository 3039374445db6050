"""Putting an input's files end to end, either way round."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from sspch_dist.errors import SspchError
from sspch_dist.readers.arrays.table import transposed
from sspch_dist.readers.pairing.interpretations import Interpretation, Loaded, exactly
from sspch_dist.readers.working_copies import joined
from sspch_dist.storage.rows.sources import Source


def orientations(
    sources: Sequence[Source], name: str, transpose: bool | None, finish: Callable[[Source], Loaded], what: str
) -> list[Interpretation]:
    """The plain and the transposed interpretation, or only the one that `transpose` demands."""
    interpretations = []
    agree = [len({source.shape[1 - axis : 2 - axis] for source in sources}) == 1 for axis in (0, 1)]
    if not transpose and (agree[0] or not agree[1] or transpose is False):
        plain = joined(sources, name)
        interpretations.append(Interpretation(exactly(plain.shape[0]), lambda _: finish(plain)))
    if transpose is not False and all(len(source.shape) == 2 for source in sources) and (agree[1] or transpose):
        note = "" if transpose else f"is read as {what} × samples, since only so does it fit the other inputs."

        def flipped(_n_rows: int) -> Loaded:
            return finish(joined([transposed(source) for source in sources], name))

        if not interpretations and not transpose:
            joined(sources, name)  # raises: shards of unequal width may as well be a mistake
        rows = exactly(sum(source.width for source in sources))
        interpretations.append(
            Interpretation(rows, flipped, note, *((0, 0) if transpose else (1, sources[0].shape[0])))
        )
    if not interpretations:
        raise SspchError(f"{name} is not a matrix, so it cannot be transposed. Leave out --transpose.")
    return interpretations
