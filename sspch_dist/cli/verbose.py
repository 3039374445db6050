"""`--verbose`, which every command takes, and the log on standard error."""

from __future__ import annotations

import functools
import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

from sspch_dist import progress
from sspch_dist.cli import console
from sspch_dist.cli.options import option
from sspch_dist.version import __version__

Verbose = Annotated[bool, option("Log each stage and its time to standard error.", "--verbose", "-v")]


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
        console.say(self.format(record))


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
