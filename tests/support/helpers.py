"""Small seeded corpora, and scoring that shares no code with the package."""

import re
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import zarr
from distributed import Client, LocalCluster
from zarr.storage import LocalStore

import sspch_dist
from sspch_dist import Codes, Dataset, SemiPairedHasher

SMALL = {"n_bits": 16, "n_landmarks": 64, "n_anchors": 24, "kernel_width": 0.5, "warp": "none", "random_state": 0}
WIDE = {"n_bits": 32, "n_landmarks": 128, "kernel_width": 2.0, "favour": "partner"}
SMALL_FLAGS = ("--bits", 16, "--landmarks", 64, "--anchors", 24, "--kernel-width", 0.5, "--warp", "none")


def small(**params):
    return SemiPairedHasher(**(SMALL | params))


def set_constants(patch, **values):
    """By name alone, wherever the package defines them. Mostly limits, so that small data takes the way of large."""
    for name, value in values.items():
        (home,) = _constants_homes()[name]
        patch.setattr(f"{home}.{name}", value)


@cache
def _constants_homes():
    package, homes = Path(sspch_dist.__file__).parent, defaultdict(list)
    for path in package.rglob("*.py"):
        for names in re.findall(r"^([A-Z][A-Z_, ]*) = ", path.read_text(), re.MULTILINE):
            for name in names.split(", "):
                homes[name].append(".".join(path.relative_to(package.parent).with_suffix("").parts))
    return homes


def complete(n=600, widths=(12, 9), classes=4, seed=0, noise=0.5):
    """Two noisy images of one latent space, and every item's class. The seed changes the items only."""
    world, rng = np.random.default_rng(99), np.random.default_rng(seed)
    y = rng.integers(classes, size=n)
    latent = 2 * world.normal(size=(classes, 5))[y] + 0.7 * rng.normal(size=(n, 5))
    return [latent @ world.normal(size=(5, d)) + noise * rng.normal(size=(n, d)) for d in widths], y


def hide(views, y, paired=0.5, labelled=0.5, seed=0):
    rng = np.random.default_rng(seed + 1000)
    lone, side = rng.random(len(y)) >= paired, rng.integers(2, size=len(y))
    hidden = [np.where((lone & (side == v))[:, None], np.nan, view) for v, view in enumerate(views)]
    return hidden, np.where(rng.random(len(y)) < labelled, y, -1)


def corpus(n=600, paired=0.5, labelled=0.5, seed=0, **more):
    return hide(*complete(n, seed=seed, **more), paired, labelled, seed)


def present(view):
    return view[~np.isnan(view[:, 0])]


def hamming(a, b):
    return np.unpackbits(np.asarray(a)[:, None] ^ np.asarray(b)[None], axis=2).sum(axis=2).astype(int)


def mean_average_precision(distances, relevant, cutoff=None):
    hits = np.take_along_axis(relevant, np.argsort(distances, axis=1, kind="stable")[:, :cutoff], axis=1)
    precision = hits.cumsum(axis=1) / np.arange(1, hits.shape[1] + 1)
    return ((precision * hits).sum(axis=1) / np.maximum(hits.sum(axis=1), 1)).mean()


def cross_map(hasher, views, y):
    distances = hamming(hasher.encode(views[0], 0), hasher.encode(views[1], 1))
    return mean_average_precision(distances, y[:, None] == y, 50)


def to_zarr(path, array, rows, **options):
    stored = zarr.create_array(
        str(path), shape=array.shape, dtype=array.dtype, **{"chunks": (rows, *array.shape[1:])} | options
    )
    stored[:] = array
    return stored


class CountingStore(LocalStore):
    """Logs each chunk read to a file, so that reads in worker processes count too."""

    async def get(self, key, prototype=None, byte_range=None):
        if key.startswith("c/"):
            with open(f"{self.root}.reads", "a") as log:
                log.write(f"{key}\n")
        return await super().get(key, prototype, byte_range)


def counted(path, array, rows):
    to_zarr(path, array, rows)
    return zarr.open_array(CountingStore(path, read_only=True), mode="r")


def take_reads(folder):
    logs = list(folder.glob("*.reads"))
    count = sum(len(log.read_text().split()) for log in logs)
    for log in logs:
        log.unlink()
    return count


def elsewhere(function, *arguments, **options):
    """As another job would call it."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function, *arguments, **options).result()


def files_of(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def contents_of(store):
    """A dataset's files, less its record of where the rows came from."""
    return {name: data for name, data in files_of(store).items() if not name.startswith("file_order/")}


def holds(location):
    """A codes store's items."""
    codes, ids = Codes.open(location).read()
    assert len(set(ids.tolist())) == len(ids) == len(Codes.open(location))
    return {str(name): code.tolist() for name, code in zip(ids.tolist(), codes, strict=True)}


def bent(n, seed=0, classes=6):
    """Views that are far from linear in their common cause, so that the closed form leaves much to gain."""
    world, rng = np.random.default_rng(98), np.random.default_rng(seed)
    y = rng.integers(classes, size=n)
    latent = world.normal(size=(classes, 8))[y] + rng.normal(size=(n, 8))
    first = np.abs(latent @ world.normal(size=(8, 40)) + world.normal(size=40))
    second = np.tanh(latent @ world.normal(size=(8, 30)))
    return [(view + 0.1 * rng.normal(size=view.shape)).astype(np.float32) for view in (first, second)], y


@cache
def translations(n=3000, dense=False):
    """Texts of eight words, each with a sloppy word-for-word translation, and the class of its first word."""
    rng = np.random.default_rng(0)
    words = rng.integers(300, size=(n, 8))
    translated = np.where(
        rng.random(words.shape) < 0.1, rng.integers(320, size=words.shape), rng.permutation(320)[words]
    )
    owners = np.repeat(np.arange(n), 8)
    views = [sp.csr_array((np.ones(8 * n, "f4"), (owners, part.ravel()))) for part in (words, translated)]
    return [view.toarray() for view in views] if dense else views, words[:, 0] % 4


def partner_recall(hasher, views, k=2):
    """Ties count against the partner."""
    distances = hamming(hasher.encode(views[0], 0), hasher.encode(views[1], 1))
    return ((distances <= np.diag(distances)[:, None]).sum(axis=1) <= k).mean()


def words(view, width=1_000_000):
    """Each column, cut into ranges, becomes words."""
    columns = np.digitize(view, [-0.8, -0.3, 0.3, 0.8]) + 5 * np.arange(view.shape[1])
    starts = np.arange(len(view) + 1) * view.shape[1]
    cells = np.ones(view.size, np.float32), width // 256 * columns.ravel(), starts
    return sp.csr_array(cells, (len(view), width))


def semi_paired(views, y=None, known=200, first=range(200, 1400), second=range(200, 1400)):
    """A dataset whose second view's loose rows are in an order of their own, and which item each row is."""
    items = [np.r_[:known, first], np.r_[:known, np.random.default_rng(1).permutation(second)]]
    pairs = np.tile(np.arange(known)[:, None], 2)
    return Dataset([views[v][items[v]] for v in (0, 1)], None if y is None else y[items[0]], pairs=pairs), items


@contextmanager
def open_cluster():
    """A user's own, which a command can join."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster, Client(cluster) as client:
        yield client
