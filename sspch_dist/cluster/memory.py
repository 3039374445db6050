"""Block and span sizes from the workers' memory, by an estimate made before any work starts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sspch_dist.cluster import runner
from sspch_dist.cluster.runner import Runner
from sspch_dist.core import machine, progress, text
from sspch_dist.core.blocks import VIEWS, working_dtype
from sspch_dist.errors import SspchError, format_bytes
from sspch_dist.method import tuning
from sspch_dist.method.features import TILE_CELLS, TILE_ROWS
from sspch_dist.method.model import Model
from sspch_dist.method.network.recipe import Sizes
from sspch_dist.method.settings import MAX_PAPER_ANCHORS, Settings
from sspch_dist.method.text.vocabulary import MOST_TERMS
from sspch_dist.storage.rows.corpus import CorpusSize

MIB = 2**20
PROCESS_BYTES = 250 * MIB  # a worker with NumPy, SciPy and zarr loaded, BLAS's buffers, and freed memory kept for reuse
USABLE = 0.8  # distributed pauses a worker at this share of its limit
BLOCK_ROWS, BLOCK_BYTES, MIN_BLOCK_ROWS = 8192, 128 * MIB, 64
KEPT_SAMPLE_ROWS, SAMPLE_BYTES = 3000, 32 * MIB
WINDOW_BYTES, WINDOW_ROWS = 384 * MIB, 2**20  # refinement's rows that a team of replicas holds at once
TEAM_REPLICAS = 4
TRAINING_SET_BYTES, PART_BYTES = (
    96 * MIB,
    24 * MIB,
)  # a replica's rows are in training sets, which are put together from parts
CELL_ROWS, CELL_BYTES = 2**16, 96 * MIB  # of loose rows, in both views together, that one task searches
COMPILER_BYTES = 80 * MIB  # Numba, for a sparse view
TERMS_PER_BYTE = 2  # of text
COMPARED_COPIES = 8  # of a packed row of text, while its terms are made and compared
SPAN_ROWS, MIN_SPANS, MAX_SPANS = 2**17, 16, 1024
MAX_SCAN_SPANS = 2**16  # their sums are combined on the workers, so the driver sets no lower limit
SMALLER_FEATURES = 'reduce a view with --pca VIEW=K (pca=), or use the default features="rbf" with fewer landmarks'


@dataclass(frozen=True)
class Footprint:
    """What a pass needs on a worker, in bytes."""

    shared: float  # once per worker: the model or plan
    fixed: float  # per task, whatever the block size
    per_row: float  # per task, for each row of the block, beside reading it
    result_per_row: float = 0  # per task, for each row of the span
    min_spans: int = MIN_SPANS
    max_spans: int = MAX_SPANS


@dataclass(frozen=True)
class Layout:
    block_rows: int
    span_rows: int  # rows per task. It does not depend on the number of workers, so neither does any rounding.
    peak_bytes: int  # per worker


def sample_size(corpus: CorpusSize, settings: Settings) -> int:
    needed = max(settings.graph_size(corpus.n_rows)[0], settings.most_landmarks if settings.uses_kernel else 0, 256)
    return max(needed, min(KEPT_SAMPLE_ROWS, int(SAMPLE_BYTES / corpus.row_bytes)))


@dataclass(frozen=True)
class Shape:
    """The sizes that memory depends on, known before the plan is made."""

    features: list[int]
    anchors: int
    neighbors: int
    classes: int
    itemsize: int
    plan_bytes: float

    @classmethod
    def of(cls, corpus: CorpusSize, settings: Settings, n_classes: int | None = None) -> Shape:
        m, k = (min(size, corpus.n_rows) for size in settings.graph_size(min(corpus.n_rows, 10 * MAX_PAPER_ANCHORS)))
        landmarks = max(m, min(settings.most_landmarks, corpus.n_rows)) if settings.uses_kernel else m
        itemsize = max(working_dtype(view.dtype).itemsize for view in corpus.views)
        features, plan_bytes = [], 0.0
        for v in VIEWS:
            view, reduced = corpus.views[v], settings.pca[v]
            width, cells = view.width, view.width * view.density
            if text.is_text_width(width):
                width, cells = MOST_TERMS, TERMS_PER_BYTE * cells
            features.append(landmarks if settings.uses_kernel else reduced or width)
            if view.is_read:
                stored = reduced * itemsize if reduced else cells * (itemsize + 4 * view.sparse)
                plan_bytes += landmarks * stored + width * ((reduced or 0) + 3) * itemsize
        return cls(features, m, k, corpus.n_classes if n_classes is None else n_classes, itemsize, plan_bytes)

    @property
    def statistics_bytes(self) -> float:
        """With all six groups present."""
        d0, d1 = self.features
        m, c = self.anchors, self.classes
        return 8 * (4 * (d0**2 + d1**2) + 2 * d0 * d1 + 2 * (d0 + d1) * (m + c) + 3 * m * (m + c))

    def span_bytes(self, n_rows: int) -> float:
        """Of one span's sums: triangles, and no more classes than its rows are likely to have."""
        d0, d1 = self.features
        m, c = self.anchors, min(self.classes, n_rows)
        return 8 * (2 * (d0**2 + d1**2) + 2 * d0 * d1 + 2 * (d0 + d1) * (m + c) + 3 * m * (m / 2 + c))

    def transform_bytes(self, corpus: CorpusSize) -> tuple[float, float]:
        """Batches, and then each row's features and anchor weights."""
        widest = max(view.width for view in corpus.views if view.is_read)
        tiles = (
            4 * self.itemsize * (min(TILE_ROWS * widest, TILE_CELLS) + TILE_ROWS * max(*self.features, self.anchors))
        )
        return tiles, self.itemsize * (sum(self.features) + 8 * self.neighbors)


def scan_footprint(corpus: CorpusSize, settings: Settings) -> Footprint:
    shape = Shape.of(corpus, settings)
    tiles, per_row = shape.transform_bytes(corpus)
    sample = min(corpus.n_rows, 3 * sample_size(corpus, settings)) * corpus.row_bytes
    product = shape.itemsize * max(*shape.features, shape.anchors) ** 2
    # Very large sums take as long to send as to make, so there are fewer of them.
    min_spans = 4 if replace(shape, classes=0).statistics_bytes > 256 * MIB else MIN_SPANS
    span_rows = min(SPAN_ROWS, max(corpus.n_rows // min_spans, BLOCK_ROWS))
    # The sums being made, an earlier task's that have yet to be fetched, and one more to combine them with.
    n_sums = 2 if corpus.n_rows <= runner.FEW_SPANS * SPAN_ROWS else 3
    fixed = n_sums * shape.span_bytes(span_rows) + 2 * product + 2 * sample + tiles
    return Footprint(3 * shape.plan_bytes, fixed, per_row, min_spans=min_spans, max_spans=MAX_SCAN_SPANS)


def apply_footprint(corpus: CorpusSize, model: Model, per_row: float, result_per_row: float = 0) -> Footprint:
    """For a pass that applies a trained model."""
    shape = Shape.of(corpus, model.settings, len(model.classes))
    shared = 3 * shape.plan_bytes + 24 * sum(shape.features) * model.settings.n_bits
    if network := model.refinement.network:
        shared += 3 * sum(array.nbytes for array in network.arrays())
    return Footprint(shared, shape.transform_bytes(corpus)[0], per_row, result_per_row)


def check_driver(corpus: CorpusSize, settings: Settings) -> None:
    shape = Shape.of(corpus, settings)
    needed, have = PROCESS_BYTES + 5 * shape.statistics_bytes + 8 * shape.plan_bytes, machine.memory_limit()
    if needed > have:
        raise SspchError(
            f"Solving needs about {format_bytes(needed)}, mostly for {max(shape.features):,} × "
            f"{max(shape.features):,} Gram matrices, and this machine has {format_bytes(have)}. "
            f"To make it fit, {SMALLER_FEATURES}."
        )


def window_row_bytes(corpus: CorpusSize, sizes: Sequence[Sizes]) -> float:
    """The rows as read give way to the rows as the network takes them."""
    return max(corpus.row_bytes, sum(size.row_bytes for size in sizes))


def window_rows(corpus: CorpusSize, sizes: Sequence[Sizes]) -> int:
    return min(WINDOW_ROWS, math.ceil(WINDOW_BYTES / window_row_bytes(corpus, sizes)))


def cells_for(corpus: CorpusSize, counts: Sequence[int]) -> float:
    """How many cells so many loose rows of each view would fill."""
    n_bytes = sum(count * view.row_bytes for count, view in zip(counts, corpus.views, strict=True))
    return max(sum(counts) / CELL_ROWS, n_bytes / CELL_BYTES)


def replica_bytes(corpus: CorpusSize, sizes: Sequence[Sizes], n_rows: float, replicas: int, runner: Runner) -> int:
    """A worker's peak in refinement. Dask spills the rows and changes that no task is using; threads cannot."""
    state = sum(size.state_bytes for size in sizes)
    n_teams = math.ceil(replicas / TEAM_REPLICAS)
    rows = min(n_rows, n_teams * window_rows(corpus, sizes)) * window_row_bytes(corpus, sizes)
    running = min(replicas, runner.threads_per_worker)
    held = running if runner.spills else replicas
    batch = 16 * tuning.BATCH_ROWS * sum(size.directions + size.columns + size.units + size.n_bits for size in sizes)
    steps = 2 * state + running * (state + batch) + held * (rows / replicas + state * (replicas > 1))
    preparing = min(rows, runner.threads_per_worker * TRAINING_SET_BYTES) + (rows / replicas if runner.spills else rows)
    return int(PROCESS_BYTES + COMPILER_BYTES * any(size.slots for size in sizes) + max(steps, preparing))


def check_replicas(corpus: CorpusSize, sizes: Sequence[Sizes], n_rows: float, replicas: int, runner: Runner) -> None:
    """`n_rows` are the pairs and labelled rows."""
    needed = replica_bytes(corpus, sizes, n_rows, replicas, runner) / USABLE
    if needed > runner.worker_memory:
        remedy = "Raise --memory-limit, use fewer threads per worker" if runner.spills else "Run it on a cluster"
        raise SspchError(
            f"Refinement with {replicas} replica(s) needs about {format_bytes(needed)} per worker of "
            f"{runner.threads_per_worker} thread(s), and the limit is {format_bytes(runner.worker_memory)}. "
            f"{remedy}, ask for fewer bits, or pass --no-refine (refine=False)."
        )


def layout(stage: str, corpus: CorpusSize, runner: Runner, footprint: Footprint, block_rows: int | None) -> Layout:
    """The largest block up to the usual size that fits, or a refusal."""
    chunk, reading = corpus.chunk_rows, corpus.row_bytes

    def sized(rows: int) -> Layout:
        block = rows // chunk * chunk if chunk <= rows and not block_rows else rows
        unit = max(block, chunk)
        span = max(min(SPAN_ROWS, corpus.n_rows // footprint.min_spans), -(-corpus.n_rows // footprint.max_spans))
        if runner.from_graph:  # a dask block is in memory whole
            span = min(span, int(BLOCK_BYTES / 2 / reading))
        if footprint.result_per_row:
            span = min(span, int(BLOCK_BYTES / 2 / footprint.result_per_row))
        span = max(1, -(-span // unit)) * unit
        # A read holds the stored bytes, the decoded rows and the block before them.
        held = 3 * min(span if runner.from_graph else unit, corpus.n_rows) * reading
        task = (
            footprint.fixed + held + min(block, corpus.n_rows) * footprint.per_row + 2 * span * footprint.result_per_row
        )
        return Layout(block, span, int(PROCESS_BYTES + footprint.shared + runner.threads_per_worker * task))

    rows = block_rows or max(MIN_BLOCK_ROWS, min(BLOCK_ROWS, int(BLOCK_BYTES / (reading + footprint.per_row))))
    usable = USABLE * runner.worker_memory
    while not block_rows and rows >= 2 * MIN_BLOCK_ROWS and sized(rows).peak_bytes > usable:
        rows //= 2
    chosen = sized(rows)
    if chosen.peak_bytes > usable:
        if block_rows and block_rows * (reading + footprint.per_row) > footprint.fixed:
            remedy = "lower --block-rows"
        elif 3 * chunk * reading > footprint.fixed:
            remedy = f"rechunk the input (its chunks of {chunk:,} rows are read whole; `sspch ingest` rechunks)"
        else:
            remedy = SMALLER_FEATURES
        raise SspchError(
            f"The {stage} stage needs about {format_bytes(chosen.peak_bytes / USABLE)} per worker of "
            f"{runner.threads_per_worker} thread(s), and the limit is {format_bytes(runner.worker_memory)}. "
            f"Raise --memory-limit, use fewer threads per worker, or {remedy}."
        )
    progress.log(
        f"{stage}: {corpus.n_rows:,} rows in blocks of {chosen.block_rows:,}, on {runner.description}; "
        f"about {format_bytes(chosen.peak_bytes)} for each process"
    )
    return chosen
