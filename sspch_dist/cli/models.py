"""Commands that learn: train, update, tune."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated

from sspch_dist.cli import console, describe, outputs
from sspch_dist.cli.options import (
    Cluster,
    DatasetOrFiles,
    Json,
    Learning,
    ModelFile,
    Overwrite,
    Refining,
    TwoViews,
    numbers,
    option,
    with_groups,
)
from sspch_dist.errors import Interrupted, SspchError
from sspch_dist.typing import JsonObject

if TYPE_CHECKING:
    from sspch_dist.method.model import Model
    from sspch_dist.storage.files.file_outputs import FileOutput

NewModel = Annotated[str, option("The model file to write.", "--output", "-o", show_default=False)]
Slim = Annotated[bool, option("Write no MODEL.statistics beside the model, which then cannot be updated.", "--slim")]
USUAL_REFINING = {"refine": "auto", "refine_budget": 1.0, "match": "auto"}
GRID = "0.01,0.1,1,10,100,1000"


@with_groups
def train(
    files: TwoViews,
    learning: Learning,
    refining: Refining,
    cluster: Cluster,
    output: NewModel,
    dataset: DatasetOrFiles = None,
    bits: Annotated[int, option("The code length.")] = 64,
    method: Annotated[str, option("default, paper, or a baseline: cca, scm-orth, spdh.")] = "default",
    beta: Annotated[float | None, option("The paper's beta: 1, or 0.001 in the default method.")] = None,
    gamma: Annotated[float | None, option("The paper's gamma: 0.1.")] = None,
    slim: Slim = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Train a model: one pass over the data, then refinement on part of it.

    After a kill, the same command resumes.

    Example: sspch train corpus.zarr -o model.sspch --bits 64
    """
    from sspch_dist.cluster import memory
    from sspch_dist.fit import stages
    from sspch_dist.method.settings import Settings
    from sspch_dist.storage.files import file_outputs, locations

    location = locations.absolute(output)
    with (
        file_outputs.file_output(location, overwrite) as target,
        files.opened(dataset, location, cluster.on_demand()) as corpus,
    ):
        locations.refuse_overlap(location, corpus.inputs)
        chosen = {"n_bits": bits, "method": method, "beta": beta, "gamma": gamma, "block_rows": cluster.block_rows}
        settings = Settings.checked(learning.params(corpus.view_names) | chosen | USUAL_REFINING | refining.given())
        memory.check_driver(corpus.size, settings)  # before a cluster is started in vain
        with cluster.connect_for(corpus):
            _fit_and_save(partial(stages.train, corpus, settings), target, slim, overwrite, as_json)


@with_groups
def update(
    model: ModelFile,
    files: TwoViews,
    refining: Refining,
    cluster: Cluster,
    output: NewModel,
    dataset: DatasetOrFiles = None,
    slim: Slim = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Fold new rows and classes into a model.

    The old data is not read. The result is a new model, so earlier codes become stale.

    Example: sspch update model.sspch new.zarr -o model-2.sspch
    """
    from sspch_dist.fit import stages
    from sspch_dist.method.settings import Settings
    from sspch_dist.storage.files import file_outputs, locations
    from sspch_dist.storage.stores import model_file

    location = locations.absolute(output)
    model = locations.absolute(model)
    file_outputs.check_file_output(location, overwrite, [model, model_file.statistics_of(model)])
    base = model_file.load_model(model)
    settings = Settings.checked(vars(base.settings) | {"block_rows": cluster.block_rows} | refining.given())
    with (
        file_outputs.file_output(location, overwrite) as target,
        files.opened(dataset, location, cluster.on_demand()) as corpus,
    ):
        locations.refuse_overlap(location, corpus.inputs)
        with cluster.connect_for(corpus):
            _fit_and_save(partial(stages.train, corpus, settings, base=base), target, slim, overwrite, as_json)


def _fit_and_save(fit: Callable[[str], Model], target: FileOutput, slim: bool, overwrite: bool, as_json: bool) -> None:
    from sspch_dist.fit.checkpoint import OtherJob
    from sspch_dist.storage.files import disk, filesystem
    from sspch_dist.storage.stores import model_file

    location, checkpoint = target.location, f"{target.location}.resume"
    model_file.check_output(location)
    resuming = filesystem.exists(checkpoint)
    try:
        try:
            trained = fit(checkpoint)
        except OtherJob as error:
            if not overwrite:
                raise OtherJob(f"{error} --overwrite does so too.") from None
            filesystem.remove(checkpoint)
            trained = fit(checkpoint)
    except SspchError as error:
        # Once bad input is mended the job is another one; but what an earlier run saved is not ours to drop.
        if not resuming and not isinstance(error, Interrupted) and target.is_ours():
            filesystem.remove(checkpoint)
        raise
    model_file.save_model(trained, location, target.opened(), statistics=not slim)
    if target.is_ours():  # or else the checkpoint is a later job's
        filesystem.remove(checkpoint)
    disk.remove_partial_files(checkpoint)
    console.report(describe.model(location, trained) | {"can_update": not slim}, as_json, console.facts)


@with_groups
def tune(
    files: TwoViews,
    learning: Learning,
    cluster: Cluster,
    dataset: DatasetOrFiles = None,
    bits: Annotated[str, option("Code lengths.")] = "16,32,64",
    betas: Annotated[str, option("Values of beta.")] = GRID,
    gammas: Annotated[str, option("Values of gamma.")] = GRID,
    method: Annotated[str, option("paper or default.")] = "paper",
    plot: Annotated[str | None, option("Draw the heat map to this .png, .svg or .pdf file.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Score the paper's grid of beta and gamma from one scan.

    Scores are on training rows that are held out of the statistics.

    Example: sspch tune corpus.zarr --plot grid.png
    """
    from sspch_dist import SemiPairedHasher, evaluation
    from sspch_dist.dataset import as_dataset
    from sspch_dist.storage.files import file_outputs

    lengths = numbers("--bits", bits, int)
    beta_values, gamma_values = numbers("--betas", betas, float), numbers("--gammas", gammas, float)
    plot = outputs.plot_location(plot)
    with files.opened(dataset, plot, cluster.on_demand()) as corpus:
        if plot:
            file_outputs.check_file_output(plot, overwrite, corpus.inputs)
        hasher = SemiPairedHasher(method=method, block_rows=cluster.block_rows, **learning.params(corpus.view_names))
        with cluster.connect_for(corpus):
            points = evaluation.tune(hasher, as_dataset(corpus), bits=lengths, betas=beta_values, gammas=gamma_values)
    if plot:
        from sspch_dist.plots import grid_heat_map

        outputs.save_plot(grid_heat_map(points), plot, overwrite)
    best = max(points, key=lambda point: (not point["collapsed"], point["map"]))
    console.report({"method": method, "seed": learning.random_state, "best": best, "grid": points}, as_json, _show_grid)


def _show_grid(result: JsonObject) -> None:
    cells = {(p["bits"], p["beta"], p["gamma"]): f"{p['map']:.3f}{'*' * p['collapsed']}" for p in result["grid"]}
    bits, betas, gammas = (sorted(set(values)) for values in zip(*cells, strict=True))
    rows = [(r, f"{beta:g}", *(cells[r, beta, gamma] for gamma in gammas)) for r in bits for beta in betas]
    console.table(("bits", "beta \\ gamma", *(f"{gamma:g}" for gamma in gammas)), rows)
    best = result["best"]
    print("MAP@50 on held-out rows, the mean of both directions; * marks a collapsed solution.")
    print(
        f"Best, {best['map']:.3f}: --method {result['method']} "
        f"--bits {best['bits']} --beta {best['beta']:g} --gamma {best['gamma']:g}"
    )
