"""Groups of options that several commands share. Each is a dataclass, spread into the command's signature."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypeVar, get_type_hints

import typer

from sspch_dist.errors import SspchError, notice

if TYPE_CHECKING:
    from sspch_dist.method.model import KnownView
    from sspch_dist.readers.options import ReadOptions, TaskRunner
    from sspch_dist.readers.pairing.assembly import Assembled
    from sspch_dist.storage.rows.corpus import Corpus
    from sspch_dist.storage.rows.sources import Source

Workers: TypeAlias = "AbstractContextManager[Callable[[Source], TaskRunner]]"  # from `Cluster.on_demand`
Number = TypeVar("Number", int, float)


def option(text: str, *flags: str, panel: str | None = None, **more: Any) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel=panel, **more)


def argument(text: str, shown_as: str | None = None) -> Any:
    return typer.Argument(help=text, metavar=shown_as, show_default=False)


Json = Annotated[bool, option("Print the result as JSON.", "--json")]
Overwrite = Annotated[bool, option("Replace the output, or another job's unfinished one.", "--overwrite")]
ParquetFolder = Annotated[
    bool, option("Make the output a folder of Parquet files, which the workers write.", "--parquet-folder")
]
ModelFile = Annotated[str, argument("A model from `sspch train`.")]
CodesStore = Annotated[str, argument("A codes store from `sspch encode`.")]
DatasetOrFiles = Annotated[str | None, argument("A store from `sspch ingest`; or leave it out and give --view twice.")]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter, and hand the command the dataclass."""
    parameters, groups = [], {}
    for parameter in inspect.signature(command, eval_str=True).parameters.values():
        group = parameter.annotation
        if not (isinstance(group, type) and dataclasses.is_dataclass(group)):
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
            continue
        groups[parameter.name] = group
        parameters += _fields(group)

    @functools.wraps(command)
    def run(**values: object) -> None:
        built = {name: group(**{f.name: values.pop(f.name) for f in _fields(group)}) for name, group in groups.items()}
        command(**values, **built)

    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


@functools.cache
def _fields(group: type) -> list[inspect.Parameter]:
    hints, keyword = get_type_hints(group, include_extras=True), inspect.Parameter.KEYWORD_ONLY
    return [
        inspect.Parameter(f.name, keyword, default=f.default, annotation=hints[f.name])
        for f in dataclasses.fields(group)
    ]


def note_unused(reason: str, **flags: object) -> None:
    """Name those of the flags that were given. They are not refused, since a script may pass them for every input."""
    given = [f"--{name.replace('_', '-')}" for name, value in flags.items() if value]
    if given:
        notice(f"{', '.join(given)} {'has' if len(given) == 1 else 'have'} no effect here: {reason}")


def named(flag: str, values: list[str] | None) -> dict[str, str]:
    """Repeated NAME=VALUE options."""
    pairs: dict[str, str] = {}
    for value in values or []:
        name, equals, rest = value.partition("=")
        if not (name and equals and rest) or name in pairs:
            raise SspchError(f"{flag} takes NAME=VALUE, once for each name, as in {flag} image=...; it got {value!r}.")
        pairs[name] = rest
    return pairs


def numbers(flag: str, text: str, kind: type[Number]) -> list[Number]:
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        raise SspchError(f"{flag} takes numbers separated by commas; it got {text!r}.") from None


FEW_ROWS = 50_000
_cluster = functools.partial(option, panel="Cluster")


@dataclasses.dataclass
class Cluster:
    scheduler: Annotated[
        str | None, _cluster("Address (or .json scheduler file) of a running cluster.", envvar="DASK_SCHEDULER_ADDRESS")
    ] = None
    workers: Annotated[
        int | None, _cluster("Local worker processes; one per core by default. 0 works in this process.", min=0)
    ] = None
    memory_limit: Annotated[str | None, _cluster("Per local worker, as in 1GiB.")] = None
    block_rows: Annotated[int | None, _cluster("Rows worked on at once; by default, from the memory limit.", min=1)] = (
        None
    )
    tls_ca_file: Annotated[str | None, _cluster("CA certificate, for a tls:// scheduler.")] = None
    tls_cert: Annotated[str | None, _cluster("This client's certificate.")] = None
    tls_key: Annotated[str | None, _cluster("This client's private key.")] = None

    _is_connected = False  # it has no annotation, and so is no flag

    def connect(self, local: bool = True, worker_bytes: int = 0) -> AbstractContextManager[object]:
        """Without `local`, threads do unless the user asks for worker processes."""
        if self._is_connected:
            return nullcontext()
        if not self.scheduler:
            tls_flags = {name: value for name, value in vars(self).items() if name.startswith("tls_")}
            note_unused("only a connection to --scheduler uses TLS.", **tls_flags)
        if self.workers == 0 and not self.scheduler:
            note_unused("--workers 0 starts no worker to limit.", memory_limit=self.memory_limit)
        if not self.scheduler and (self.workers == 0 or not (local or self.workers or self.memory_limit)):
            return nullcontext()
        from sspch_dist.cluster import connection

        if self.scheduler:
            if self.workers is not None or self.memory_limit:
                raise SspchError("--workers and --memory-limit size a local cluster. Leave them out with --scheduler.")
            tls = {"tls_ca_file": self.tls_ca_file, "tls_client_cert": self.tls_cert, "tls_client_key": self.tls_key}
            return self._kept(connection.remote_cluster(self.scheduler, tls))
        return self._kept(connection.local_cluster(self.workers, self.memory_limit, worker_bytes))

    @contextmanager
    def _kept(self, connection: AbstractContextManager[object]) -> Iterator[object]:
        with connection as client:
            self._is_connected = True
            try:
                yield client
            finally:
                self._is_connected = False

    @contextmanager
    def on_demand(self, local: bool = True) -> Iterator[Callable[[Source], TaskRunner]]:
        """For reading files: the first source that needs workers connects, and later passes use that connection."""
        with ExitStack() as stack:

            def start_runner(source: Source) -> TaskRunner:
                from sspch_dist.cluster.runners import runner_for_reading

                stack.enter_context(self.connect(local and not source.in_memory and source.shape[0] > FEW_ROWS))
                return runner_for_reading(source)

            yield start_runner

    def connect_for(self, corpus: Corpus) -> AbstractContextManager[object]:
        """No cluster is started for data that had to be loaded whole, or that is done before one has started."""
        is_loaded = any(view and view.in_memory for view in corpus.views)
        return self.connect(local=not is_loaded and corpus.n_rows > FEW_ROWS)


STORE_IS_READY = "{} is a store, which is read as it was made. Flags for reading files go to `sspch ingest`."
LIST_FLAGS = (
    "id_column",
    "encoding",
    "decimal",
    "missing_chunks",
    "allow_missing_shards",
)  # those that bear on a file of ids
_files = functools.partial(option, panel="Reading files")


@dataclasses.dataclass
class Parsing:
    id_column: Annotated[
        list[str] | None, _files("The tables' column of ids ('id' is found by itself). Repeat for other names.")
    ] = None
    encoding: Annotated[str | None, _files("Of text files that are not Unicode, as in cp1252.")] = None
    decimal: Annotated[str | None, _files("The decimal mark, '.' or ',', where a file leaves it in doubt.")] = None
    missing_chunks: Annotated[
        str, _files("Chunks that a zarr array lacks: auto, error, or fill (with its fill value).")
    ] = "auto"
    allow_missing_shards: Annotated[
        bool, _files("Go on though the shards' numbers show that some are missing.", "--allow-missing-shards")
    ] = False

    @contextmanager
    def reading(self, output: str | None, workers: Workers | None = None, **more: Any) -> Iterator[ReadOptions]:
        from sspch_dist.readers.options import reading

        if self.decimal not in (None, ".", ","):
            raise SspchError(f"--decimal is {self.decimal!r}; it must be '.' or ','.")
        settings = {"encoding": self.encoding, "decimal": self.decimal, "missing_chunks": self.missing_chunks, **more}
        settings["allow_missing_shards"] = self.allow_missing_shards
        # The workers stop before the working copies go.
        with (
            reading(output, id_column=tuple(self.id_column or ()), **settings) as options,
            workers or nullcontext() as start_runner,
        ):
            yield dataclasses.replace(options, start_runner=start_runner)

    def note_unused(self, reason: str, but: Collection[str] = ()) -> None:
        fields = [field for field in dataclasses.fields(self) if field.name not in but]
        note_unused(
            reason, **{field.name: getattr(self, field.name) not in (field.default, [], ()) for field in fields}
        )

    def listed_ids(self, source: str, output: str | None = None) -> list[str]:
        from sspch_dist.readers.id_input import listed_ids

        with self.reading(output) as options:
            return listed_ids(source, options)


@dataclasses.dataclass
class OneView(Parsing):
    ids: Annotated[str | None, _files("A file with the rows' ids, one per line.")] = None
    transpose: Annotated[bool, _files("The matrix is features × samples.", "--transpose")] = False

    @contextmanager
    def opened(
        self, source: str, view: KnownView | int, output: str | None, workers: Workers, used: Collection[str] = ()
    ) -> Iterator[Corpus]:
        """`used` are the flags that the command has another use for."""
        from sspch_dist.storage.files import headers, locations
        from sspch_dist.storage.stores import dataset_store

        header = headers.find_header(locations.absolute(source))
        if header and header["kind"] != "embeddings":
            self.note_unused(STORE_IS_READY.format(source), but=used)
            yield dataset_store.open_dataset(source)[0]
            return
        from sspch_dist.readers.pairing.assembly import assemble_view

        with self.reading(output, workers) as options:
            yield assemble_view(source, view, options, self.ids, self.transpose)


@dataclasses.dataclass
class TwoViews(Parsing):
    view: Annotated[
        list[str] | None, option("NAME=SOURCE, twice. A source is FILE, FILE:ARRAY, a folder or a quoted glob.")
    ] = None
    labels: Annotated[str | None, option("A source of labels; blank or -1 means unlabelled.")] = None
    pairs: Annotated[
        str | None, option("A table of links, many to many: two columns of ids. Labels are then the first view's.")
    ] = None
    paired: Annotated[
        int | None, _files("The paper's layout: the first view's last N rows pair with the second's first N.", min=0)
    ] = None
    ids: Annotated[
        list[str] | None, _files("NAME=FILE: the ids of a view's rows, or of the labels', one per line.")
    ] = None
    transpose: Annotated[list[str] | None, _files("A view (or labels) that is features × samples; or none.")] = None
    keep_order: Annotated[
        bool, _files("Keep the items in the files' order. Sorting them by id may copy every row.", "--keep-order")
    ] = False
    label_separator: Annotated[
        str | None, _files("What parts several labels in a cell, or none. By default ; | or a comma.")
    ] = None
    unlabelled: Annotated[list[str] | None, _files("A label that means unlabelled, in place of NA, NaN and null.")] = (
        None
    )

    @contextmanager
    def assembled(self, output: str | None, workers: Workers) -> Iterator[Assembled]:
        from sspch_dist.readers.pairing.assembly import Files, assemble

        files = Files(
            named("--view", self.view),
            self.labels,
            self.paired,
            named("--ids", self.ids),
            self.transpose or (),
            self.pairs,
            self.keep_order,
        )
        with self.reading(
            output, workers, label_separator=self.label_separator, unlabelled=tuple(self.unlabelled or ())
        ) as options:
            yield assemble(files, options)

    @contextmanager
    def opened(self, dataset: str | None, output: str | None, workers: Workers) -> Iterator[Corpus]:
        """A store, or files read in place."""
        from sspch_dist.storage.stores.dataset_store import open_dataset

        if (dataset is None) == (not self.view) or (dataset and (self.labels or self.pairs or self.paired is not None)):
            raise SspchError("Give either a dataset store, or files with --view NAME=SOURCE (twice) and --labels.")
        if dataset is not None:
            self.note_unused(STORE_IS_READY.format(dataset))
            yield open_dataset(dataset)[0]
        else:
            with self.assembled(output, workers) as assembled:
                yield assembled.corpus


_refining = functools.partial(option, panel="Refinement and matching")


@dataclasses.dataclass
class Refining:
    refine: Annotated[
        bool | None,
        _refining(
            "Go on from the closed form by gradient steps. By default, a short trial decides.",
            "--refine/--no-refine",
            show_default=False,
        ),
    ] = None
    refine_budget: Annotated[
        float | None,
        _refining("A factor on its steps and on the rows that it reads. It ends early if it stops gaining."),
    ] = None

    match: Annotated[
        bool | None,
        _refining(
            "Look for partners among the unpaired rows, and learn from them. By default, if a probe finds some.",
            "--match/--no-match",
            show_default=False,
        ),
    ] = None

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in dataclasses.asdict(self).items() if value is not None}


_model = functools.partial(option, panel="Model (chosen from the data unless given)")


@dataclasses.dataclass
class Learning:
    features: Annotated[str, _model("auto, rbf or linear.")] = "auto"
    favour: Annotated[str, _model("What to find first: the query's class, or its own partner.")] = "class"
    ridge: Annotated[float | None, _model("Of the class scores, as a share of the mean eigenvalue.")] = None
    pair_ridge: Annotated[float | None, _model("Of the pair directions, likewise.")] = None
    pair_weight: Annotated[float | None, _model("Of the pair directions beside the class scores.")] = None
    kernel_width: Annotated[float | None, _model("As a share of the mean squared distance.")] = None
    warp: Annotated[str, _model("Of the columns before the kernel: auto, none, sqrt or standard.")] = "auto"
    n_landmarks: Annotated[int | None, _model("RBF features per view.", "--landmarks")] = None
    n_anchors: Annotated[int | None, _model("Anchor pairs, m.", "--anchors")] = None
    n_neighbors: Annotated[int | None, _model("Nearest anchors per row, k.", "--neighbors")] = None
    kmeans: Annotated[bool, _model("Move the anchors by k-means.", "--kmeans")] = False
    pca: Annotated[list[str] | None, _model("VIEW=K: reduce a view to K principal components.")] = None
    max_iter: Annotated[int, _model("Solver iterations at most.")] = 30
    tol: Annotated[float, _model("Stop when the objective changes by less than this share.")] = 1e-4
    shared_space: Annotated[
        bool | None,
        _model(
            "The views already lie in one space, as CLIP's do; no pair is then needed.",
            "--shared-space/--no-shared-space",
            show_default=False,
        ),
    ] = None
    random_state: Annotated[int, _model("The same seed gives the same model.", "--seed")] = 0

    def params(self, view_names: tuple[str, ...]) -> dict[str, Any]:
        from sspch_dist.storage.rows.corpus import view_number

        params, pca = dataclasses.asdict(self), list[int | None]([None, None])
        for view, size in named("--pca", self.pca).items():
            pca[view_number(view, view_names)] = numbers("--pca", size, int)[0]
        params["anchors"] = "kmeans" if params.pop("kmeans") else "random"
        return params | {"pca": tuple(pca), "shared_space": "auto" if self.shared_space is None else self.shared_space}
