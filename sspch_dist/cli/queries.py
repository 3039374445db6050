"""What `search` is asked: features, words, photos, or stored items."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from sspch_dist.cli.options import Cluster, OneView, note_unused, option
from sspch_dist.errors import SspchError, notice

if TYPE_CHECKING:
    import numpy as np

    from sspch_dist.method.model import Model


@dataclass(frozen=True)
class Queries:
    view: str
    names: Sequence[str | int]
    values: np.ndarray | None  # None for stored items
    inputs: tuple[str, ...] = ()
    originals: tuple[str, ...] = ()  # the embeddings stores that they come from


@dataclass
class Asking:
    queries: Annotated[
        str | None, option("The queries' features, in any format that `ingest` reads, or a dataset store.")
    ] = None
    text: Annotated[list[str] | None, option("Words to search by, if a view is text or came from `sspch embed`.")] = (
        None
    )
    image: Annotated[list[str] | None, option("A photo to search by, if a view came from `sspch embed`.")] = None
    like: Annotated[list[str] | None, option("The id of a stored item, to find its neighbours.")] = None
    view: Annotated[str | None, option("The queries' view; by default, the one that the codes are not.")] = None
    encoder: Annotated[str | None, option("Where the view's pretrained model is now, if it has moved.")] = None

    def check(self) -> None:
        if sum(map(bool, (self.queries, self.text, self.image, self.like))) != 1:
            raise SspchError("Say what to search for, with one of --queries, --text, --image and --like.")
        if not (self.text or self.image):
            note_unused("only --text and --image are embedded.", encoder=self.encoder)
        if self.like:
            note_unused("--like searches by the stored codes.", view=self.view)

    def read(
        self,
        trained: Model,
        stored_view: str,
        files: OneView,
        cluster: Cluster,
        output: str | None,
        used: Collection[str],
    ) -> Queries:
        """`used` are the flags of `files` that the command has another use for."""
        from sspch_dist.core.ids import composed
        from sspch_dist.storage.rows.corpus import view_number

        if not self.queries:
            files.note_unused("they are for the file of --queries.", but=used)
        if self.like:
            return Queries(stored_view, list(map(composed, self.like)), None)
        other = 1 - view_number(stored_view, trained.view_names)
        views = [other, 1 - other] if self.view is None else [view_number(self.view, trained.view_names)]
        if self.queries:
            return _from_features(trained, views[0], self.queries, files, cluster, output, used)
        return self._embedded(trained, views)

    def _embedded(self, trained: Model, views: list[int]) -> Queries:
        from sspch_dist.dataset import one_view
        from sspch_dist.embedding.embed import query_features
        from sspch_dist.passes.queries import query_values
        from sspch_dist.storage.files.locations import absolute

        kind, given = ("text", self.text) if self.text else ("image", self.image or [])
        kinds = [
            "text" if trained.plan.maps[v].vocabulary else encoder and encoder.kind
            for v, encoder in enumerate(trained.encoders)
        ]
        fitting = [v for v in views if kinds[v] == kind]
        if not fitting:
            names = " or ".join(repr(trained.view_names[v]) for v in views)
            either = "is text, or that " if self.text else ""
            raise SspchError(
                f"--{kind} needs a view that {either}`sspch embed` made from {kind}s, which is not so of {names}. "
                "Give features with --queries."
            )
        if not all(map(str.strip, given)):
            raise SspchError(f"A query of --{kind} is empty. Say what to search for.")
        is_text = trained.plan.maps[fitting[0]].vocabulary is not None
        features = given if is_text else query_features(trained, fitting[0], given, self.encoder)
        values = query_values(trained, one_view(features, fitting[0]), fitting[0])[0]
        return Queries(
            trained.view_names[fitting[0]],
            given,
            values,
            tuple(map(absolute, filter(None, [*(self.image or ()), self.encoder]))),
        )


def _from_features(
    trained: Model, v: int, source: str, files: OneView, cluster: Cluster, output: str | None, used: Collection[str]
) -> Queries:
    from sspch_dist.passes import conforming
    from sspch_dist.passes.queries import query_values
    from sspch_dist.readers.options import is_little

    with (
        files.opened(source, trained.known_view(v), output, cluster.on_demand(local=False), used) as whole,
        cluster.on_demand(local=False) as start_runner,
    ):
        corpus = conforming.one_view(trained, whole, v)
        (view,) = filter(None, corpus.views)
        values, present = query_values(trained, corpus, v, None if is_little(view) else start_runner(view))
        names = corpus.ids.matrix(0, corpus.n_rows)[present] if corpus.ids else present.nonzero()[0]
    if not present.any():
        raise SspchError(f"No query has the view {trained.view_names[v]!r}. Check --queries and --view.")
    if not present.all():
        notice(f"{(~present).sum():,} rows lack the view {trained.view_names[v]!r} and are not searched for.")
    return Queries(trained.view_names[v], names.tolist(), values, tuple(whole.inputs), tuple(corpus.originals))
