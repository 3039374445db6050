"""Finding a pretrained model's files, and refusing any that could run code."""

from __future__ import annotations

import hashlib
import json
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

from sspch_dist.errors import SspchError
from sspch_dist.method.encoder import Encoder
from sspch_dist.typing import JsonObject

Pooling = Literal["mean", "unmasked"]
# These have neither a pooled output nor a class token, and their own classifiers take the mean over the picture.
MEAN_POOLED = ("cvt", "glpn", "ijepa", "poolformer", "pvt_v2", "segformer", "swiftformer")
MASKING = ("vit_mae",)  # it drops patches at random, also outside training
E5 = re.compile(r"\be5-(small|base|large)\b(?!-instruct)", re.IGNORECASE)
E5_PROMPTS = ("query: ", "passage: ")  # from the models' cards

DEFAULTS = {"image": "facebook/dinov2-small", "text": "sentence-transformers/all-MiniLM-L6-v2"}
PREPROCESSING = {"image": "upright, 8-bit RGB on white", "text": "trimmed, accents composed"}
LIBRARIES = ("torch", "transformers", "sentence_transformers", "huggingface_hub", "PIL")
MODEL_FILES = ("*.json", "*.safetensors", "*.txt", "*.model")  # stored digests cover these, so they never change
TOKENISER_FILES = ("*.codes", "*.spm", "*.tokenizer", "*.tiktoken", "*.jinja")
OTHER_RUNTIMES = ("onnx/*", "openvino/*", "coreml/*")
PICKLES = (".bin", ".pt", ".pth", ".ckpt", ".pkl")
TRUSTED_CLASSES = ("sentence_transformers.", "torch.nn.")
_changing_bars = threading.RLock()


def pooling(config: JsonObject) -> Pooling | None:
    """None for the model's pooled output, or else its class token."""
    family = config.get("model_type")
    return "mean" if family in MEAN_POOLED else "unmasked" if family in MASKING else None


def family_prompts(name: str, settings: JsonObject, query: str | None, document: str | None) -> tuple[str, str] | None:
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


@dataclass(frozen=True)
class Files:
    encoder: Encoder
    folder: str
    weight_bytes: int


def check_installed() -> None:
    if missing := [name for name in LIBRARIES if find_spec(name) is None]:
        raise SspchError(
            f"Embedding needs {', '.join(missing)}. Install the extra, in a clone of sspch_dist: pip install '.[embed]'"
        )


def fetch(
    kind: str, name: str | None, revision: str | None = None, prompts: tuple[str | None, str | None] = (None, None)
) -> Files:
    """`name` is a folder, or a model on Hugging Face, which is downloaded unless it is in the cache.

    `prompts` are for queries and for documents, where the user has chosen them.
    """
    check_installed()
    name = name or DEFAULTS[kind]
    local = os.path.expanduser(name)
    if os.path.isdir(local):
        name = folder = os.path.abspath(local)
    else:
        folder = _download(name, revision)
        revision = os.path.basename(folder)
    files, tokeniser_files = (_matching(Path(folder), patterns) for patterns in (MODEL_FILES, TOKENISER_FILES))
    weights = [path for path in files if path.suffix == ".safetensors"]
    _refuse_code(name, Path(folder), weights)
    _check_kind(name, kind, Path(folder))
    encoder = Encoder(kind, name, revision, _digest(files), PREPROCESSING[kind])
    if kind == "text":
        settings = _settings(Path(folder, "config_sentence_transformers.json")) or {}
        tokeniser = _digest(tokeniser_files) if tokeniser_files else None
        encoder = replace(encoder, prompts=family_prompts(name, settings, *prompts), tokeniser=tokeniser)
    elif prompts != (None, None):
        raise SspchError("A prompt goes before a text, and these are photos. Leave the prompts out.")
    else:
        encoder = replace(encoder, pooling=pooling(_settings(Path(folder, "config.json")) or {}))
    return Files(encoder, folder, sum(path.stat().st_size for path in weights))


def fetch_again(encoder: Encoder, name: str | None = None) -> Files:
    """The very model that made some features, which may since have moved to `name`."""
    files = fetch(encoder.kind, name or encoder.name, None if name else encoder.revision)
    if not files.encoder.has_files_of(encoder):
        raise SspchError(
            f"{files.encoder} is not the encoder that made the features, {encoder}. Restore that one, or embed anew."
        )
    if files.encoder.pooling != encoder.pooling:
        raise SspchError(
            f"The features were made by {encoder} with a pooling that does not suit it. Embed the photos again, and "
            "train afresh."
        )
    return replace(files, encoder=replace(files.encoder, prompts=encoder.prompts))  # whatever would be chosen now


def _download(name: str, revision: str | None) -> str:
    from huggingface_hub import snapshot_download

    if name.startswith(("/", ".", "~")):
        raise SspchError(f"The model's folder {name} does not exist. Restore it, or give its new place with --encoder.")
    try:
        with without_bars():
            wanted = [*MODEL_FILES, *TOKENISER_FILES]
            return snapshot_download(name, revision=revision, allow_patterns=wanted, ignore_patterns=[*OTHER_RUNTIMES])
    except Exception as error:  # from the hub, or from whichever HTTP library it uses
        raise SspchError(
            f"The model {name} is not a folder, is not in the cache, and could not be downloaded "
            f"({type(error).__name__}). Check its name and the network; or run `hf download {name} --local-dir DIR` "
            "on another machine, and give that folder as the model."
        ) from None


@contextmanager
def without_bars() -> Iterator[None]:
    """The hub's setting holds for the whole process, so threads take turns."""
    from huggingface_hub.utils import are_progress_bars_disabled, disable_progress_bars, enable_progress_bars

    with _changing_bars:
        were_off = are_progress_bars_disabled()
        if not were_off:
            disable_progress_bars()
        try:
            yield
        finally:
            if were_off != are_progress_bars_disabled():
                disable_progress_bars() if were_off else enable_progress_bars()


def _matching(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    def is_needed(path: Path) -> bool:
        is_aside = any(part.startswith(".") or f"{part}/*" in OTHER_RUNTIMES for part in path.parts)
        return not is_aside and any(map(path.match, patterns))

    return [path for path in sorted(folder.rglob("*")) if is_needed(path.relative_to(folder))]


def transformer_folders(folder: str) -> dict[str, str]:
    """Each folder of the model that holds a transformer, with that one's family."""
    configs = {str(path.parent): _settings(path) for path in _matching(Path(folder), ("config.json",))}
    return {part: config["model_type"] for part, config in configs.items() if "model_type" in config}


def _digest(files: list[Path]) -> str:
    digest = hashlib.sha256()
    for path in files:
        with open(path, "rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:32]


def _refuse_code(name: str, folder: Path, weights: list[Path]) -> None:
    """Besides pickles, a sentence-transformers model names classes to import, and the library would import any."""
    safe_folders = {path.parent for path in weights}
    modules = _settings(folder / "modules.json") or []
    folders = [folder, *(folder / module.get("path", "") for module in modules)]
    pickled = [path for part in set(folders) - safe_folders for path in part.glob("*") if path.suffix in PICKLES]
    if pickled or not weights:
        raise SspchError(
            f"{name} lacks safetensors weights, and pickled ones can run code, so they are never loaded. "
            "Choose another model, or convert it."
        )
    classes = [module.get("type", "") for module in modules]
    classes += [(_settings(part / "config.json") or {}).get("activation_function", "") for part in folders[1:]]
    own = [path for path in classes if "." in path and not path.startswith(TRUSTED_CLASSES)]
    if own:
        raise SspchError(f"{name} needs code of its own ({own[0]}), which is never run. Choose another model.")


def _check_kind(name: str, kind: str, folder: Path) -> None:
    takes_images = any((folder / file).exists() for file in ("preprocessor_config.json", "processor_config.json"))
    takes_text = any(folder.rglob("tokenizer*")) or any(folder.rglob("vocab*"))
    if not (takes_images if kind == "image" else takes_text):
        raise SspchError(f"{name} takes no {kind}s, or none that transformers can prepare. Try {DEFAULTS[kind]}.")


def _settings(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes()) if path.exists() else None
    except ValueError:
        raise SspchError(f"{path} is damaged. Download the model again.") from None
