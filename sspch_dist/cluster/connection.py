"""Starting a local cluster or joining a scheduler, and checking that the workers can do the job."""

from __future__ import annotations

import logging
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes, parse_timedelta

from sspch_dist.core import machine
from sspch_dist.errors import Interrupted, SspchError, Unseen
from sspch_dist.storage.files import filesystem, locations
from sspch_dist.typing import JsonObject
from sspch_dist.version import __version__

if TYPE_CHECKING:
    from distributed import Client

Answer = TypeVar("Answer")
LOOPBACK = "127.0.0.1"
MIN_WORKER_BYTES = 2**30


def worker_timeout() -> float:
    return float(parse_timedelta(dask.config.get("sspch.worker-timeout", "120s")))


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask's nannies pass settings to their workers by setting them in this process."""
    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"]
    unset = [name for name in names if name not in os.environ]
    try:
        yield
    finally:
        for name in unset:
            os.environ.pop(name, None)


@contextmanager
def local_cluster(
    n_workers: int | None = None, memory_limit: str | None = None, worker_bytes: int = 0
) -> Iterator[Client]:
    """Single-threaded worker processes sized to the machine, every socket on loopback.

    Every user of the machine can reach loopback, so the cluster serves only those who have its key, which is new.
    """
    from distributed import Client, LocalCluster

    from sspch_dist.cluster.security import SteadySecurity

    spare = machine.memory_limit() * 3 // 4
    try:
        limit = parse_bytes(memory_limit) if memory_limit else None
    except ValueError:
        raise SspchError(f"Cannot read the memory limit {memory_limit!r}. Write it like 2GiB or 800MB.") from None
    if limit is not None and limit < MIN_WORKER_BYTES // 4:
        raise SspchError(
            f"A worker needs 256 MiB just to start, and the limit is {memory_limit}. Raise --memory-limit."
        )
    n_workers = n_workers or max(1, min(CPU_COUNT, spare // (limit or max(worker_bytes, MIN_WORKER_BYTES))))
    # The profiler and its kin cost each worker a few percent, and nobody looks at them here.
    quiet = {"distributed.worker.profile.enabled": False, "distributed.admin.system-monitor.gil.enabled": False}
    no_pages = {f"distributed.{role}.http.routes": list[str]() for role in ("scheduler", "worker")}  # they take no key
    with _environment_restored(), dask.config.set(quiet | no_pages), ExitStack() as stack:
        cluster = LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            memory_limit=limit or spare // n_workers,
            host=LOOPBACK,
            protocol="tls://",
            security=SteadySecurity.temporary(),
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster, direct_to_workers=True))
        try:
            yield client
        except BaseException:
            # A polite close waits for running tasks; their writes are atomic, so there is no need.
            for nanny in cluster.workers.values():
                nanny.status = type(nanny.status).closing_gracefully  # or it would restart the worker
                if nanny.process and nanny.process.process:
                    client.sync(nanny.process.process.kill)
            raise


@contextmanager
def remote_cluster(address: str, tls: dict[str, str | None]) -> Iterator[Client]:
    """`address` is a scheduler's, or its scheduler file. TLS files not given come from Dask's configuration."""
    from distributed.security import Security

    from sspch_dist.cluster.security import dask_setup

    dask_setup()
    given = {name: path for name, path in tls.items() if path}
    from_file = address.endswith(".json")
    for path in (*given.values(), *([address] if from_file else [])):
        if not filesystem.exists(locations.absolute(path)):
            raise SspchError(f"{path} does not exist. Check the path.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="(?s).*Mismatched versions")
            security = Security(require_encryption=True, **given) if given else None
            client = _connected(**{"scheduler_file" if from_file else "address": address}, security=security)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise SspchError(
            f"Cannot connect to the scheduler at {address}: {error.__cause__ or error}. Check the address, and for "
            "tls:// give --tls-ca-file, --tls-cert and --tls-key."
        ) from None
    with client, client.as_current():
        yield client


def _connected(**options: Any) -> Client:
    """A new client, or an error that leaves none behind.

    A default client changes Dask's configuration before it connects. And one that is left to the garbage collector
    may be closed from its own event loop, where it waits for itself.
    """
    from distributed import Client

    client = Client.__new__(Client)
    try:
        Client.__init__(client, set_as_default=False, **options)
    except Exception:
        with suppress(Exception):  # it may have failed before there was anything to close
            client.close()
        raise
    return client


def no_workers(client: Client) -> Interrupted:
    return Interrupted(
        f"The scheduler at {client.scheduler.address} has had no worker for {worker_timeout():g} s. Start workers, "
        "or wait longer by setting DASK_SSPCH__WORKER_TIMEOUT (10m, say)."
    )


def wait_for_workers(client: Client) -> dict[str, JsonObject]:
    """The workers, once there are any."""
    give_up_at, demand = time.monotonic() + worker_timeout(), None
    while not (workers := client.scheduler_info(n_workers=-1)["workers"]):
        if time.monotonic() > give_up_at:
            raise no_workers(client)
        if demand is None or demand.done():  # an adaptive cluster starts a worker only for a waiting task
            demand = client.submit(int, pure=False)
        time.sleep(0.05)
    return workers


def _ask(
    client: Client, workers: list[str] | None, question: Callable[..., Answer], *arguments: object
) -> dict[str, Answer]:
    """Each worker's answer; one that has just left gives none."""
    return client.run(question, *arguments, workers=workers, on_error="ignore")


def check_versions(client: Client, workers: list[str] | None = None) -> None:
    """Name any process with another version of the package."""

    def installed() -> str:  # nested, so that it is sent by value to processes that lack the package
        try:
            package = import_module("sspch_dist")
        except ImportError:
            return "no sspch_dist"
        return f"sspch_dist {getattr(package, '__version__', '(unknown version)')}"

    found = {f"Worker {address}": version for address, version in _ask(client, workers, installed).items()}
    found[f"The scheduler at {client.scheduler.address}"] = client.run_on_scheduler(installed)
    expected = f"sspch_dist {__version__}"
    wrong = [f"{who} has {version}." for who, version in found.items() if version != expected]
    if wrong:
        raise Interrupted(f"{' '.join(wrong[:5])} Install {expected}, as here, on the whole cluster.")


def check_visible(client: Client, paths: Sequence[str], workers: list[str] | None = None) -> None:
    for address, problem in _ask(client, workers, _first_unseen, list(paths)).items():
        if problem:
            raise Unseen(
                f"Worker {address} cannot see {problem}. Put the data and the output on storage that every worker "
                "shares, under the same path or URL, and give the workers its credentials."
            )


def _first_unseen(paths: Sequence[str]) -> str | None:
    for path in paths:
        try:
            if not filesystem.exists(path):
                return path
        except SspchError as error:
            return f"{path} ({error.__cause__ or error})"
    return None
