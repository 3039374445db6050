"""What every reader is told, what runs its heavy parts, and where it keeps working copies."""

from __future__ import annotations

import hashlib
import json
import os
import tempfile
import uuid
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from sspch_dist.core import progress
from sspch_dist.errors import SspchError, format_bytes, is_final
from sspch_dist.storage.files import disk, filesystem, locations, locks
from sspch_dist.storage.files.requests import at_once
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.rows.spans import Span, split
from sspch_dist.version import __version__

Outcome = TypeVar("Outcome")
MOST_ROWS, MIN_SPANS, FEW_FILES = 2**18, 16, 16
FILES_PER_TASK = 128
SourceSpan = tuple[Source, Span]

Found = TypeVar("Found")
WEB_URLS = ("http://", "https://", "ftp://")
WORKSPACE, KEPT = "sspch-work", "kept"  # the second is a folder in the first, for what a rerun can use
COPIES_IN_LOADING = 3  # parsing takes a copy or two beside the result
_in_use: ContextVar[frozenset[str]] = ContextVar("in_use", default=frozenset())


class TaskRunner(Protocol):
    """Threads or a cluster's workers; see `cluster.runner.Runner`."""

    threads: int

    def map(
        self,
        stage: str,
        task: Callable[[Any, Any], Outcome],
        shared: Any,
        work: Sequence[Any],
        *,
        writes: bool = False,
    ) -> Generator[Outcome]: ...

    def sees(self, paths: Sequence[str]) -> bool: ...


class InThisThread:
    """The calling thread, for little work. It needs no Dask."""

    threads = 1

    def map(
        self,
        stage: str,
        task: Callable[[Any, Any], Outcome],
        shared: Any,
        work: Sequence[Any],
        *,
        writes: bool = False,
    ) -> Generator[Outcome]:
        with progress.stage(stage, len(work)) as advance:
            for task_input in work:
                yield task(shared, task_input)
                advance(1)

    def sees(self, paths: Sequence[str]) -> bool:
        return True


def is_little(source: Source) -> bool:
    return source.shape[0] * source.row_bytes <= 2**20 and len(source.pins) <= FEW_FILES


def parts_of(source: Source, most_rows: int = MOST_ROWS, like: Source | None = None) -> list[SourceSpan]:
    """A task's input for each span of the source, which is cut as `like` would be."""
    n_rows = source.shape[0]
    spans = split(n_rows, max(1, min(most_rows, n_rows if is_little(like or source) else -(-n_rows // MIN_SPANS))))
    return list(zip(source.parts(spans), spans, strict=True))


class _Files(Source):
    """Stands for files that have yet to be opened, so that a runner can be chosen for them."""

    def __init__(self, paths: Sequence[str]) -> None:
        self.name, self.shape, self.paths = paths[0], (len(paths),), tuple(paths)


def _answers(request: Callable[[str], Found], paths: Sequence[str]) -> dict[str, Found]:
    found = {}
    with suppress(Exception):  # the caller meets it again, and can explain it
        for path, answer in zip(paths, at_once(request, paths), strict=True):
            found[path] = answer
    return found


@dataclass(frozen=True)
class ReadOptions:
    workspace: str
    id_column: tuple[str, ...] = ()
    encoding: str | None = None
    decimal: str | None = None
    label_separator: str | None = None
    unlabelled: tuple[str, ...] = ()
    missing_chunks: str = "auto"
    allow_missing_shards: bool = False
    output: str | None = None  # of the job, which nothing that it reads may overlap
    start_runner: Callable[[Source], TaskRunner] | None = None  # which may start a cluster
    _copies: dict[str, str] = field(default_factory=dict)
    _found: dict[Hashable, Any] = field(default_factory=dict)
    _cleanup: ExitStack = field(default_factory=ExitStack)

    def once(self, path: str, request: Callable[[str], Found]) -> Found:
        """Both views and the labels may be in the same files."""
        key = path, request.__qualname__
        if key not in self._found:
            self._found[key] = request(path)
        return self._found[key]

    def once_for_each(self, paths: Sequence[str], request: Callable[[str], object], stage: str) -> None:
        """As `once`, ahead of need, by the workers, for files in object storage. What fails is left for `once`."""
        stored = [path for path in paths if locations.is_remote(path) and not path.startswith(WEB_URLS)]
        wanted = [path for path in stored if (path, request.__qualname__) not in self._found]
        if self.start_runner is None or len(wanted) <= FILES_PER_TASK:
            return
        batches = [wanted[start:stop] for start, stop in split(len(wanted), FILES_PER_TASK)]
        for found in self.start_runner(_Files(wanted)).map(stage, _answers, request, batches):
            self._found.update({(path, request.__qualname__): answer for path, answer in found.items()})

    def listing(self, folder: str) -> frozenset[str]:
        """The names in a folder that exists."""
        return self.once(folder, self._names_in)

    def has_listed(self, folder: str) -> bool:
        return (folder, filesystem.entries.__qualname__) in self._found

    def _names_in(self, folder: str) -> frozenset[str]:
        return frozenset(entry.name for entry in self.once(folder, filesystem.entries))

    def runner(self, source: Source) -> TaskRunner:
        return InThisThread() if self.start_runner is None or is_little(source) else self.start_runner(source)

    def runner_for_texts(self, source: Source) -> TaskRunner:
        """A working copy of ids is read by the process that has just written it."""
        return self.runner(source) if source.key else InThisThread()

    def runner_with_scratch(self, source: Source) -> TaskRunner:
        runner = self.runner(source)
        return runner if locations.is_remote(self.output or "") or runner.sees([self.workspace]) else InThisThread()

    def scratch_for(self, runner: TaskRunner) -> str:
        """As `scratch`, but beside a remote output if the runner cannot see this machine's files."""
        folder = self._workspace_for(runner)
        return self.scratch() if folder == self.workspace else f"{folder}/{uuid.uuid4().hex}"

    def kept_scratch(self, runner: TaskRunner, identity: object) -> str | None:
        """A path at which a rerun finds what this run has made of the input with that `identity`, if there is one."""
        if self.start_runner is None:  # the work is light
            return None
        described = json.dumps([identity, self.encoding, self.decimal, self.missing_chunks, __version__], default=str)
        return f"{self._workspace_for(runner)}/{KEPT}/{hashlib.sha256(described.encode()).hexdigest()[:32]}"

    def _workspace_for(self, runner: TaskRunner) -> str:
        if not locations.is_remote(self.output or "") or runner.sees([self.workspace]):
            return self.workspace
        return self.once(locations.beside(str(self.output), WORKSPACE), self._entered)

    def _entered(self, folder: str) -> str:
        self._cleanup.enter_context(_cleared(folder))
        return folder

    def local_copy(self, path: str) -> str:
        if locations.is_remote(path) and path not in self._copies:
            copy = self.scratch()
            filesystem.download(path, copy)
            self._copies[path] = copy
        return self._copies.get(path, path)

    def in_place(self, path: str) -> str:
        """A web server need not answer a request for a part of a file, so its files are fetched."""
        return self.local_copy(path) if path.startswith(WEB_URLS) else path

    def scratch(self) -> str:
        """A path that nothing uses yet."""
        return os.path.join(tempfile.mkdtemp(dir=self.workspace), "part")


@contextmanager
def reading(output: str | None, **settings: Any) -> Iterator[ReadOptions]:
    """The options of a job, whose working copies are removed when it ends."""
    with workspace(output) as folder, ExitStack() as cleanup:
        yield ReadOptions(folder, output=output, _cleanup=cleanup, **settings)


@contextmanager
def workspace(output: str | None) -> Iterator[str]:
    """A folder for working copies, on the output's disk because the temporary folder may be memory.

    Its name follows from the output's, so a rerun clears what a killed run left.
    """
    with ExitStack() as stack:
        folder = None
        if output is not None and not locations.is_remote(output):
            with suppress(locks.ReadOnly):  # a store may be writable though the folder around it is not
                stack.enter_context(locks.name_locked(output))
                folder = locations.beside(os.path.realpath(output), WORKSPACE)
        if output is None or folder is None:
            stack.enter_context(disk.full_disk_named(tempfile.gettempdir()))
            yield stack.enter_context(tempfile.TemporaryDirectory(prefix="sspch-"))
            return
        if folder not in _in_use.get():  # one job may read several inputs at once
            stack.enter_context(_cleared(folder))
            stack.callback(_in_use.reset, _in_use.set(_in_use.get() | {folder}))
        with disk.full_disk_named(output):
            os.makedirs(folder, exist_ok=True)
            yield folder


@contextmanager
def _cleared(folder: str) -> Iterator[None]:
    """Before and after a job. What it has `KEPT` outlasts a kill, and a failure that is not the input's."""

    def clear(is_over: bool) -> None:
        names = filesystem.children(folder)
        for path in [folder] if is_over or KEPT not in names else [f"{folder}/{n}" for n in names if n != KEPT]:
            filesystem.remove(path)

    clear(is_over=False)
    try:
        yield
    except BaseException as error:
        clear(is_over=is_final(error))
        raise
    clear(is_over=True)


def most_loadable() -> int:
    from sspch_dist.core.machine import free_memory

    return free_memory() // COPIES_IN_LOADING


def check_loadable(name: str, size: float, remedy: str) -> None:
    """For formats that cannot be read in part."""
    if size > (most := most_loadable()):
        raise SspchError(
            f"{name} can only be loaded whole, which needs {format_bytes(COPIES_IN_LOADING * size)} or more, and "
            f"{format_bytes(COPIES_IN_LOADING * most)} is free. {remedy}"
        )
