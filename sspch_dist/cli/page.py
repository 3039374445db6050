"""Hits as one HTML page, which holds its own thumbnails and makes no request."""

from __future__ import annotations

import base64
import io
import posixpath
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape

from sspch_dist.cli.console import printable
from sspch_dist.core.ids import as_text
from sspch_dist.embedding import photos
from sspch_dist.embedding.items import photo_at
from sspch_dist.errors import SspchError, notice
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.stores.embedding_store import Embeddings
from sspch_dist.typing import JsonObject

MOST_HITS, THUMBNAIL_SIDE, LONGEST_TEXT = 5000, 240, 300
HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>Search results</title>
<style>
body { font: 15px/1.35 system-ui, sans-serif; color: #1c2024; background: #f4f5f7; max-width: 100rem;
  margin: 0 auto; padding: 0 1rem 2rem; overflow-wrap: anywhere }
header { display: flex; gap: 1rem; align-items: center; margin: 1.5rem 0 .75rem }
header img { width: 5rem; height: 5rem; flex: none; border-radius: .5rem }
h2 { font-size: 1.25rem; margin: 0 }
ol { display: grid; grid-template-columns: repeat(auto-fill, minmax(8.5rem, 1fr)); gap: .6rem; margin: 0; padding: 0 }
li { display: flex; flex-direction: column; gap: .35rem; padding: .6rem; background: white; border-radius: .5rem }
img { width: 100%; aspect-ratio: 1; object-fit: contain; background: white }
p { margin: 0; font-size: .85rem }
small { margin-top: auto; color: #596069; font-size: .75rem }
</style>
"""


@dataclass(frozen=True)
class Original:
    """What an item's features were made from."""

    photos: tuple[str, ...] = ()
    texts: tuple[str, ...] = ()


def originals(stores: Iterable[str], ids: Iterable[object], near: str) -> dict[str, Original]:
    """From embeddings stores. What has moved is looked for in the folder of `near`, as a project moves whole."""
    wanted, found = as_text(list(ids)), dict[str, Original]()
    for location in dict.fromkeys(stores):
        try:
            store = Embeddings(_here_or_near(location, near))
        except SspchError as error:
            notice(f"The page lacks what {location} would show: {error} Name its new place with --show.")
            continue
        folder = _here_or_near(store.header["source"], store.location) if store.encoder.kind == "image" else None
        for name, given in store.inputs_of(wanted).items():
            known = found.get(name, Original())
            if folder is None:
                found[name] = Original(known.photos, (*known.texts, given))
            else:
                found[name] = Original((*known.photos, photo_at(folder, given)), known.texts)
    return found


def _here_or_near(location: str, near: str) -> str:
    beside = f"{posixpath.dirname(near)}/{posixpath.basename(location)}"
    return beside if not filesystem.exists(location) and filesystem.exists(beside) else location


def render(results: Sequence[JsonObject], queries: Mapping[str, Original], items: Mapping[str, Original]) -> str:
    if sum(len(result["ids"]) for result in results) > MOST_HITS:
        raise SspchError(f"A page shows {MOST_HITS:,} hits at most. Ask for fewer, or write a .csv or .parquet file.")
    parts = [HEAD]
    for result in results:
        query = queries.get(str(result["query"]), Original())
        heading = f"<div><h2 dir=auto>{shown(result['query'])}</h2>{_paragraphs(query)}</div>"
        parts.append(f"<section>\n<header>{thumbnail(query)}{heading}</header>\n<ol>")
        for name, distance in zip(result["ids"], result["distances"], strict=True):
            item = items.get(str(name), Original())
            facts = f"<small><bdi>{shown(name)}</bdi> · distance&nbsp;{distance}</small>"
            parts.append(f"<li>{thumbnail(item)}{_paragraphs(item)}{facts}</li>")
        parts.append(f"</ol>{'' if result['ids'] else '<p>No hits.</p>'}\n</section>")
    return "\n".join(parts) + "\n"


def shown(value: object) -> str:
    return escape(printable(value))


def _paragraphs(item: Original) -> str:
    shortened = (" ".join(text.split()) for text in item.texts if text)
    return "".join(
        f"<p dir=auto>{shown(text[:LONGEST_TEXT])}{'…' * (len(text) > LONGEST_TEXT)}</p>" for text in shortened
    )


def thumbnail(item: Original) -> str:
    if not item.photos:
        return ""
    try:
        image = photos.load(item.photos[0])
    except photos.Unusable:
        return "<p><i>The photo cannot be read.</i></p>"
    image.thumbnail((THUMBNAIL_SIDE, THUMBNAIL_SIDE))
    image.info.clear()
    jpeg = io.BytesIO()
    image.save(jpeg, "JPEG", quality=85)
    return f'<img alt="" src="data:image/jpeg;base64,{base64.b64encode(jpeg.getvalue()).decode()}">'
