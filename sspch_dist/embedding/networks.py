"""Running a pretrained model. A process loads it once, and its threads take turns, each with all the cores."""

from __future__ import annotations

import enum
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from sspch_dist.core import progress
from sspch_dist.core.ids import composed
from sspch_dist.embedding import hub, photos
from sspch_dist.errors import SspchError
from sspch_dist.method.encoder import Encoder

if TYPE_CHECKING:
    from PIL.Image import Image

BATCH = {"image": 16, "text": 32}
CLASS_TOKEN = re.compile("cls_token|class_token|class_embedding")
_turn = threading.Lock()


class Fault(enum.IntEnum):
    NONE = 0
    UNREADABLE = 1
    TOO_LARGE = 2
    EMPTY = 3


def vectors(
    encoder: Encoder, inputs: Sequence[str], threads: int | None = None, as_queries: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """For texts, or photos' locations: a float32 row each, NaN where there is none; and each one's `Fault`."""
    with _turn:
        network = _loaded(encoder)
    found, faults = np.full((len(inputs), network.width), np.nan, np.float32), np.zeros(len(inputs), np.uint8)
    # Texts of like lengths need little padding.
    order = np.argsort([-len(text) for text in inputs], kind="stable") if encoder.kind == "text" else range(len(inputs))
    for start in range(0, len(inputs), BATCH[encoder.kind]):
        progress.check_stop()
        ready: dict[int, Any] = {}
        for row in order[start : start + BATCH[encoder.kind]]:
            try:
                ready[row] = network.prepared(inputs[row])
            except photos.TooLarge:
                faults[row] = Fault.TOO_LARGE
            except photos.Unusable:
                faults[row] = Fault.EMPTY if encoder.kind == "text" else Fault.UNREADABLE
        if ready:
            with _turn, _inference(threads):
                found[list(ready)] = network(list(ready.values()), as_queries)
    return found, faults


@contextmanager
def _inference(threads: int | None) -> Iterator[None]:
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(threads or before)
    try:
        with torch.inference_mode():
            yield
    finally:
        torch.set_num_threads(before)


@lru_cache(2)  # one for each view
def _loaded(encoder: Encoder) -> _Images | _Texts:
    folder = hub.fetch_again(encoder).folder
    try:
        with _quietly():
            return _Images(folder, encoder.pooling) if encoder.kind == "image" else _Texts(folder, encoder.prompts)
    except (SspchError, MemoryError):
        raise
    except Exception as error:
        reason = "it needs code of its own, which is never run" if "remote_code" in str(error) else str(error)[:300]
        raise SspchError(
            f"{encoder.name} cannot be used as a model of {encoder.kind}s: {reason.strip()}. "
            f"Try {hub.DEFAULTS[encoder.kind]}."
        ) from None


@contextmanager
def _quietly() -> Iterator[None]:
    """Also keeps the caller's random numbers, which filling in a missing pooler would use up."""
    import torch
    from transformers.utils import logging

    with hub.without_bars(), torch.random.fork_rng(devices=[]):
        level, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
        logging.set_verbosity_error()
        logging.disable_progress_bar()
        try:
            yield
        finally:
            logging.set_verbosity(level)
            if had_bars:
                logging.enable_progress_bar()


def _whole_model(kind: Any, folder: str, **settings: object) -> tuple[Any, bool]:
    """The model in float32, and whether its files have the pooler, which a classifier's lack."""
    import torch

    model, loading = kind.from_pretrained(
        folder, trust_remote_code=False, use_safetensors=True, dtype=torch.float32, output_loading_info=True, **settings
    )
    lacking = sorted(name for name in loading["missing_keys"] if "num_batches_tracked" not in name)
    needed = [name for name in lacking if "pooler" not in name]
    if needed:  # the library would leave them random
        raise ValueError(f"its files lack the weights {needed[0]}")
    return model, not lacking


class _Texts:
    def __init__(self, folder: str, prompts: tuple[str, str] | None) -> None:
        import torch
        from sentence_transformers import SentenceTransformer
        from transformers import PreTrainedModel

        safely = {"use_safetensors": True, "dtype": torch.float32}
        self._model = SentenceTransformer(folder, trust_remote_code=False, local_files_only=True, model_kwargs=safely)
        self._prompts = prompts or (None, None)
        # sentence-transformers does not say which weights were missing, so each transformer is loaded once more.
        parts = [part for part in self._model.modules() if isinstance(part, PreTrainedModel)]
        kinds = {part.config.model_type: type(part) for part in reversed(parts)}  # the outermost of each family
        for path, family in hub.transformer_folders(folder).items():
            if family in kinds:
                _whole_model(kinds[family], path)
        self.width = self(["a"]).shape[1]

    def prepared(self, text: str) -> str:
        if not text.strip():
            raise photos.Unusable
        return composed(text.strip())

    def __call__(self, texts: list[str], as_queries: bool = False) -> np.ndarray:
        prompt, task = (self._prompts[0], "query") if as_queries else (self._prompts[1], "document")
        return self._model.encode(texts, prompt=prompt, task=task, batch_size=len(texts), show_progress_bar=False)


class _Images:
    def __init__(self, folder: str, pooling: str | None) -> None:
        import torch
        from PIL import Image
        from transformers import AutoModel
        from transformers.models.auto.image_processing_auto import AutoImageProcessor

        # Pillow's resizing, so that the vectors do not depend on whether torchvision is installed.
        self._processor = AutoImageProcessor.from_pretrained(folder, trust_remote_code=False, backend="pil")
        model, self._has_pooler = _whole_model(
            AutoModel, folder, **({"mask_ratio": 0.0} if pooling == "unmasked" else {})
        )
        self._pooling = pooling
        self._has_class_token = any(CLASS_TOKEN.search(name) for name, _ in model.named_parameters())
        self._model = model.to(torch.accelerator.current_accelerator(check_available=True) or "cpu").eval()
        with torch.inference_mode():
            self.width = self([self._pixels(Image.new("RGB", (64, 64)))]).shape[1]

    def prepared(self, location: str) -> np.ndarray:
        return self._pixels(photos.load(location))

    def _pixels(self, image: Image) -> np.ndarray:
        return self._processor(image, return_tensors="np")["pixel_values"][0]

    def __call__(self, pixels: list[np.ndarray], _as_queries: bool = False) -> np.ndarray:
        import torch

        if len({image.shape for image in pixels}) > 1:  # the model keeps each photo's proportions
            return np.vstack([self([image]) for image in pixels])
        inputs = {"pixel_values": torch.from_numpy(np.stack(pixels)).to(self._model.device)}
        if self._pooling == "unmasked":  # it shuffles the patches by this noise even where it masks none
            n_patches = self._model.embeddings.patch_embeddings.num_patches
            inputs["noise"] = torch.arange(n_patches, device=self._model.device).expand(len(pixels), -1)
        output = getattr(self._model, "get_image_features", self._model)(**inputs)
        summary = output if isinstance(output, torch.Tensor) else self._summary(output)
        return summary.flatten(1).float().cpu().numpy()

    def _summary(self, output: Any) -> Any:
        if self._pooling == "mean":
            states = output.last_hidden_state  # (photos, patches, channels), or (photos, channels, height, width)
            return states.mean(dim=1) if states.ndim == 3 else states.mean(dim=(2, 3))
        if self._has_pooler and output.get("pooler_output") is not None:
            return output.pooler_output
        if not self._has_class_token or output.last_hidden_state.ndim != 3:
            raise SspchError(
                f"This {self._model.config.model_type} model has no pooled output and no class token, so it gives no "
                f"summary of a picture. Embed the photos with another, such as {hub.DEFAULTS['image']}."
            )
        return output.last_hidden_state[:, 0]
