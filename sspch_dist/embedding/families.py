"""What a family of pretrained models needs, and its files do not say."""

from __future__ import annotations

import re
from typing import Literal

from sspch_dist.typing import JsonObject

Pooling = Literal["mean", "unmasked"]

# These have neither a pooled output nor a class token, and their own classifiers take the mean over the picture.
MEAN_POOLED = ("cvt", "glpn", "ijepa", "poolformer", "pvt_v2", "segformer", "swiftformer")
MASKING = ("vit_mae",)  # it drops patches at random, also outside training
E5 = re.compile(r"\be5-(small|base|large)\b(?!-instruct)", re.IGNORECASE)
E5_PROMPTS = ("query: ", "passage: ")  # from the models' cards


def pooling(config: JsonObject) -> Pooling | None:
    """None for the model's pooled output, or else its class token."""
    family = config.get("model_type")
    return "mean" if family in MEAN_POOLED else "unmasked" if family in MASKING else None


def prompts(name: str, settings: JsonObject, query: str | None, document: str | None) -> tuple[str, str] | None:
    """What goes before a query and before a document; None if both get the model's default, which is often nothing.

    `settings` are those of sentence-transformers. `query` and `document` are the user's choices.
    """
    declared = settings.get("prompts") or {}
    default = declared.get(settings.get("default_prompt_name")) or ""
    for_documents = next(filter(None, map(declared.get, ("document", "passage", "corpus"))), default)
    usual = (declared.get("query") or default, for_documents)
    if not any(usual) and E5.search(name):
        usual = E5_PROMPTS
    chosen = (usual[0] if query is None else query, usual[1] if document is None else document)
    return None if chosen == (default, default) else chosen
