"""The command that checks a corpus."""

from __future__ import annotations

from typing import Annotated

import typer

from sspch_dist.cli import console, outputs
from sspch_dist.cli.options import Cluster, DatasetOrFiles, Json, Overwrite, TwoViews, option, with_groups
from sspch_dist.typing import JsonObject


@with_groups
def check(
    files: TwoViews,
    cluster: Cluster,
    dataset: DatasetOrFiles = None,
    plot: Annotated[str | None, option("Draw the pairs' likeness along the rows, to a .png, .svg or .pdf.")] = None,
    every_row: Annotated[bool, option("Read every row. By default, at most 4 GiB, from end to end.", "--all")] = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Say what is wrong with a corpus, before you train on it.

    It looks for mispaired rows, outlying rows and columns, constant views, duplicates and tiny classes.
    The exit status is 1 if a finding is serious.

    Example: sspch check corpus.zarr --plot likeness.png
    """
    from sspch_dist.passes import checking
    from sspch_dist.storage.files import file_outputs

    plot = outputs.plot_location(plot)
    with files.opened(dataset, plot, cluster.on_demand(local=False)) as corpus:
        if plot:
            file_outputs.check_file_output(plot, overwrite, corpus.inputs)
        with cluster.connect(local=False):
            result = checking.check(corpus, every_row, cluster.block_rows)
    if plot:
        from sspch_dist import plots

        outputs.save_plot(plots.likeness(result), plot, overwrite)
    console.report(result, as_json, _show)
    if not result["ok"]:
        raise typer.Exit(1)


def _show(result: JsonObject) -> None:
    print(f"Read {result['rows_read']:,} of {result['rows']:,} rows, and compared {result['pairs_compared']:,} pairs.")
    if result["likeness"] is not None:
        print(f"The pairs' likeness is {result['likeness']:.2f}; random pairs give 0.50, and the best 1.")
    if result["shared_space"]:
        print("The views already share a space, so training needs few pairs.")
    elif result["shared_space"] is not None:
        print("The views do not share a space, so training will learn one from the pairs.")
    for finding in result["findings"]:
        print(console.printable(f"\n{'Serious' if finding['serious'] else 'Remark'}: {finding['message']}"))
    print("\nNothing serious was found." if result["ok"] else "\nMend what is serious before you train.")
