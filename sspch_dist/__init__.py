"""Semi-supervised, semi-paired cross-view hashing, out of core on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING

from sspch_dist.errors import SspchError, SspchWarning
from sspch_dist.version import __version__

if TYPE_CHECKING:
    from sspch_dist.checking import check
    from sspch_dist.dataset import Dataset
    from sspch_dist.embedding.embed import embed
    from sspch_dist.estimator import SemiPairedHasher
    from sspch_dist.evaluation import evaluate, tune
    from sspch_dist.files import open_view
    from sspch_dist.index import Index
    from sspch_dist.linking import match
    from sspch_dist.searching.code_store import Codes
    from sspch_dist.searching.partitions.partitioning import partition
    from sspch_dist.searching.retrieval import search

__all__ = [
    "Codes",
    "Dataset",
    "Index",
    "SemiPairedHasher",
    "SspchError",
    "SspchWarning",
    "__version__",
    "check",
    "embed",
    "evaluate",
    "match",
    "open_view",
    "partition",
    "search",
    "tune",
]

# Imported on first use, so that `sspch --help` and the workers pay only for what they need.
_HOMES = {
    "Codes": "searching.code_store",
    "Dataset": "dataset",
    "Index": "index",
    "SemiPairedHasher": "estimator",
    "check": "checking",
    "embed": "embedding.embed",
    "evaluate": "evaluation",
    "match": "linking",
    "open_view": "files",
    "partition": "searching.partitions.partitioning",
    "search": "searching.retrieval",
    "tune": "evaluation",
}


def _imported(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'sspch_dist' has no attribute {name!r}")
    return getattr(import_module(f"sspch_dist.{_HOMES[name]}"), name)


if not TYPE_CHECKING:  # or a type checker would accept any name
    __getattr__ = _imported


def __dir__() -> list[str]:
    return list(__all__)
