"""The `sspch` command. Commands import what they need when they run, so that `--help` is quick."""

from __future__ import annotations

import os
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from sspch_dist.cli import classes, codes, console, data, demo, match, models, search, stopping
from sspch_dist.cli.console import with_verbose
from sspch_dist.errors import SspchError
from sspch_dist.version import __version__


class _PlainOverview(TyperGroup):
    """Rich's import takes as long as all the rest of `sspch --help`. Each command's own help still uses it."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        self.rich_markup_mode = None
        super().format_help(ctx, formatter)


app = typer.Typer(
    cls=_PlainOverview,
    name="sspch",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    demo.demo,
    data.embed,
    data.ingest,
    data.check,
    models.train,
    codes.encode,
    codes.partition,
    search.search,
    match.match,
    codes.remove,
    codes.export,
    search.evaluate,
    models.tune,
    models.update,
    classes.propagate,
    classes.predict,
    data.info,
    data.synth,
):
    app.command()(with_verbose(command))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"sspch {__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Learn short binary codes so that a query in one view (say, an image) finds items in another (text).

    Try `sspch demo`. On your own data: ingest, check, train, encode, search; from photos and texts, embed first.
    """


def main() -> None:
    console.spell_out_unprintable()
    try:
        with stopping.prompt_stops(), console.reporting():
            app(prog_name="sspch")
    except KeyboardInterrupt:
        sys.exit(stopping.INTERRUPTED)
    except Exception as error:
        if os.environ.get("SSPCH_DEBUG"):
            raise
        console.say(f"Error: {_explained(error)}")
        sys.exit(1)


def _explained(error: Exception) -> str:
    if isinstance(error, SspchError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Lower --block-rows, or use a machine with more memory."
    if isinstance(error, OSError):
        return f"{error}. Check the path, its permissions and the free space, then run the command again."
    return f"Unexpected {type(error).__name__}: {error}. This is a bug; set SSPCH_DEBUG=1 to see where it happened."
