"""What the user sees: results on standard output; notices, progress and the log on standard error."""

from __future__ import annotations

import codecs
import functools
import inspect
import io
import json
import logging
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

from sspch_dist.cli.options import option
from sspch_dist.core import progress
from sspch_dist.errors import SspchWarning
from sspch_dist.typing import JsonObject
from sspch_dist.version import __version__

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")

Verbose = Annotated[bool, option("Log each stage and its time to standard error.", "--verbose", "-v")]


def printable(text: object) -> str:
    """Ids and names come from users' files, and must not steer the terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], str(text))


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].replace("×", "x")
    return text.encode("ascii", "backslashreplace").decode(), error.end


def spell_out_unprintable() -> None:
    """What the terminal's encoding lacks is written as an escape."""
    codecs.register_error("sspch", _in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            stream.reconfigure(errors="sspch")


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def reporting() -> Iterator[None]:
    with warnings.catch_warnings():
        usual, said = warnings.showwarning, set[str]()

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if not issubclass(category, SspchWarning):
                usual(message, category, *where, **more)
            elif str(message) not in said:  # one file may be opened for several roles
                said.add(str(message))
                say(f"Note: {message}")

        warnings.showwarning = show
        warnings.simplefilter("always", SspchWarning)
        if sys.stderr.isatty():
            progress.listener.set(_bar)
        yield


@contextmanager
def _bar(name: str, total: int | None) -> Iterator[progress.Advance]:
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        Progress,
        TaskProgressColumn,
        TextColumn,
        TimeElapsedColumn,
        TimeRemainingColumn,
    )

    title = TextColumn("{task.description}", markup=False)
    remark = TextColumn("{task.fields[remark]}", markup=False)
    columns = (title, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TimeRemainingColumn(), remark)
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(printable(name), total=total, remark="")
        # One bar at a time: a stage within this one shows none.
        outer = progress.listener.set(progress.silent)
        reviser = progress.reviser.set(lambda total, remark: bar.update(task, total=total, remark=remark))
        try:
            yield lambda steps: bar.advance(task, steps)
        finally:
            progress.reviser.reset(reviser)
            progress.listener.reset(outer)


def report(result: JsonObject, as_json: bool, show: Callable[[JsonObject], None]) -> None:
    if as_json:
        print(json.dumps(result, indent=1))
    else:
        show(result)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Plain aligned columns: nothing is wrapped or cut, so the output can be piped."""
    lines = [[_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines if any(header) else lines[1:]:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def _cell(value: object) -> str:
    if value is None:
        return "unknown"
    if isinstance(value, float):
        return f"{value:.3g}"
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value[:12])) + (f", ... ({len(value):,} in all)" if len(value) > 12 else "")
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:,}" if isinstance(value, int) else printable(value).replace("\n", "\\n")


def facts(description: JsonObject) -> None:
    """A store's or a model's description."""
    rows = []
    for key, value in description.items():
        if key == "views":
            rows += [(f"view {view['name']}", _view(view)) for view in value]
        elif key == "encoder":
            rows += [(f"encoder {name}", item) for name, item in value.items() if item]
        elif key == "arrays":
            rows += [(f"array {array['name']}", " × ".join(map(str, array["shape"]))) for array in value]
        elif key == "classes":
            rows.append((key, f"{len(value):,}: {_cell(value)}" if value else "none"))
        elif isinstance(value, dict):
            rows += [(name.replace("_", " "), item) for name, item in value.items() if name != "proposals"]
        elif key != "objective":
            rows.append((key.replace("_", " "), value))
    table(("", ""), rows)


def facts_in_full(description: JsonObject) -> None:
    """For a model, also what was put to the judge."""
    facts(description)
    if proposals := description.get("choices", {}).get("proposals"):
        print()
        rows = [
            (p["proposal"], p["objective"], f"{p['score_without']:.3f}", f"{p['score_with']:.3f}", p["kept"])
            for p in proposals
        ]
        table(("proposal", "held-out score", "without", "with", "kept"), rows)


def _view(view: JsonObject) -> str:
    kind = f", {'sparse ' * view['sparse']}{view['dtype']}" if "dtype" in view else ""
    kind = " of text" if view.get("text") else kind
    origin = f", from {view['encoder']['name']}" if "encoder" in view else ""
    return f"{view['rows']:,} rows × {view['columns']:,} columns{kind}{origin}"


def scores(result: JsonObject) -> None:
    titles = {"map_at_r": f"MAP@{result['cutoff']}", "map": "MAP", "precision_at_k": f"precision@{result['k']}"}
    rows = []
    for direction in result["directions"]:
        for part in filter(None, (direction["class"], direction["partner"])):
            for key, chance in part["chance"].items():
                title = titles.get(key) or f"partner in top {key.rsplit('_', 1)[1]}"
                arrow = f"{direction['from']} -> {direction['to']}"
                rows.append((arrow, title, f"{part[key]:.3f}", f"{chance:.3f}", part["queries"], part["database"]))
    table(("direction", "measure", "score", "chance", "queries", "database"), rows)
    print(printable(f"Queries: {result['queries']}. Database: {result['database']}."))
    print(f"{result['bits']} bits{', re-ranked' * result['rerank']}; ties in {result['ties']}; seed {result['seed']}.")


def with_verbose(command: Callable[..., None]) -> Callable[..., None]:
    """The command with one more flag."""
    flag = inspect.Parameter("verbose", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Verbose)
    parameters = [*inspect.signature(command, eval_str=True).parameters.values(), flag]

    @functools.wraps(command)
    def run(verbose: bool, **values: object) -> None:
        # The arguments are left out of the log, since a URL may hold a credential.
        with _logging_to_console(verbose), progress.logged(f"sspch {__version__} {command.__name__}"):
            command(**values)

    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


class _Console(logging.Handler):
    """It looks standard error up for each line, so a progress bar can keep the lines above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        say(self.format(record))


@contextmanager
def _logging_to_console(is_verbose: bool) -> Iterator[None]:
    handler, level = _Console(logging.INFO if is_verbose else logging.WARNING), progress.logger.level
    if is_verbose:
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
        progress.logger.setLevel(logging.INFO)
    progress.logger.addHandler(handler)
    try:
        yield
    finally:
        progress.logger.removeHandler(handler)
        progress.logger.setLevel(level)
