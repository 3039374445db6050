"""Cutting rows into spans, and keeping together those that one task had better read in turn."""

from __future__ import annotations

from collections.abc import Callable, Sequence

Span = tuple[int, int]
MOST_SKIPPED = 1 / 8  # rows that a task decodes only to reach its first, beside those of the task before it


def split(n_rows: int, span_rows: int) -> list[Span]:
    return [(start, min(start + span_rows, n_rows)) for start in range(0, n_rows, span_rows)]


def grouped(spans: Sequence[Span], skipped: Callable[[int], int]) -> list[slice]:
    """Which of the spans go to each task. A Parquet row group, say, can only be decoded from its start."""
    firsts = [0] if spans else []
    for number, (start, _) in enumerate(spans[1:], 1):
        follows_on = start == spans[number - 1][1]
        if not follows_on or skipped(start) <= MOST_SKIPPED * (start - spans[firsts[-1]][0]):
            firsts.append(number)
    return list(map(slice, firsts, [*firsts[1:], len(spans)]))
