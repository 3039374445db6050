"""The command that makes features: embed."""

from __future__ import annotations

from functools import partial
from typing import Annotated

from sspch_dist.cli import console, describe
from sspch_dist.cli.options import Cluster, Json, Overwrite, Parsing, argument, option, with_groups


@with_groups
def embed(
    source: Annotated[str, argument("A folder of photos, or TABLE:COLUMN of texts.")],
    output: Annotated[str, option("The embeddings store to write.", "--output", "-o", show_default=False)],
    files: Parsing,
    cluster: Cluster,
    model: Annotated[str | None, option("A pretrained model's name on Hugging Face, or its folder.")] = None,
    document_prompt: Annotated[
        str | None, option("Put before each text. By default the model's own; '' is none.")
    ] = None,
    query_prompt: Annotated[str | None, option("Put before each query of `search --text`, likewise.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Turn photos or texts into features, for `ingest`.

    It needs the embed extra. A photo's id is its name without the ending. After a kill, the same command resumes.

    Example: sspch embed products.csv:title -o titles.zarr
    """
    from sspch_dist import pretrained
    from sspch_dist.storage.files import locations

    location = locations.absolute(output)
    with files.reading(location) as options:
        prompts = (query_prompt, document_prompt)
        header = pretrained.run(source, location, model, prompts, options, overwrite, partial(cluster.connect, True))
    console.report(describe.store(location, header), as_json, console.facts)
