"""Finding a pretrained model's files, and refusing any that could run code."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from sspch_dist.core.encoder import Encoder
from sspch_dist.errors import SspchError

DEFAULTS = {"image": "facebook/dinov2-small", "text": "sentence-transformers/all-MiniLM-L6-v2"}
PREPROCESSING = {"image": "upright, 8-bit RGB on white", "text": "trimmed, accents composed"}
LIBRARIES = ("torch", "transformers", "sentence_transformers", "huggingface_hub", "PIL")
NEEDED = ("*.json", "*.safetensors", "*.txt", "*.model")
OTHER_RUNTIMES = ("onnx/*", "openvino/*", "coreml/*")
PICKLES = (".bin", ".pt", ".pth", ".ckpt", ".pkl")
TRUSTED_CLASSES = ("sentence_transformers.", "torch.nn.")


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


def fetch(kind: str, name: str | None, revision: str | None = None) -> Files:
    """`name` is a folder, or a model on Hugging Face, which is downloaded unless it is in the cache."""
    check_installed()
    name = name or DEFAULTS[kind]
    local = os.path.expanduser(name)
    if os.path.isdir(local):
        name = folder = os.path.abspath(local)
    else:
        folder = _download(name, revision)
        revision = os.path.basename(folder)
    files = [path for path in sorted(Path(folder).rglob("*")) if _is_needed(path.relative_to(folder))]
    weights = [path for path in files if path.suffix == ".safetensors"]
    _refuse_code(name, Path(folder), weights)
    _check_kind(name, kind, Path(folder))
    encoder = Encoder(kind, name, revision, _digest(files), PREPROCESSING[kind])
    return Files(encoder, folder, sum(path.stat().st_size for path in weights))


def fetch_again(encoder: Encoder, name: str | None = None) -> Files:
    """The very model that made some features, which may since have moved to `name`."""
    files = fetch(encoder.kind, name or encoder.name, None if name else encoder.revision)
    if not files.encoder.agrees_with(encoder):
        raise SspchError(
            f"{files.encoder} is not the encoder that made the features, {encoder}. Restore that one, or embed anew."
        )
    return files


def _download(name: str, revision: str | None) -> str:
    from huggingface_hub import snapshot_download
    from huggingface_hub.utils import are_progress_bars_disabled, disable_progress_bars, enable_progress_bars

    if name.startswith(("/", ".", "~")):
        raise SspchError(f"The model's folder {name} does not exist. Restore it, or give its new place with --encoder.")
    were_off = are_progress_bars_disabled()
    disable_progress_bars()
    try:
        return snapshot_download(
            name, revision=revision, allow_patterns=list(NEEDED), ignore_patterns=list(OTHER_RUNTIMES)
        )
    except Exception as error:  # from the hub, or from whichever HTTP library it uses
        raise SspchError(
            f"The model {name} is not a folder, is not in the cache, and could not be downloaded "
            f"({type(error).__name__}). Check its name and the network; or run `hf download {name} --local-dir DIR` "
            "on another machine, and give that folder as the model."
        ) from None
    finally:
        if not were_off:
            enable_progress_bars()


def _is_needed(path: Path) -> bool:
    is_aside = any(part.startswith(".") or f"{part}/*" in OTHER_RUNTIMES for part in path.parts)
    return not is_aside and any(map(path.match, NEEDED))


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
