"""Running a pretrained model. A process loads it once, and its threads take turns, each with all the cores."""

from __future__ import annotations

import enum
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from sspch_dist import progress
from sspch_dist.core.encoder import Encoder
from sspch_dist.core.ids import composed
from sspch_dist.embedding import hub, photos
from sspch_dist.errors import SspchError

if TYPE_CHECKING:
    from PIL.Image import Image

BATCH = {"image": 16, "text": 32}
_turn = threading.Lock()


class Fault(enum.IntEnum):
    NONE = 0
    UNREADABLE = 1
    TOO_LARGE = 2
    EMPTY = 3


def vectors(encoder: Encoder, inputs: Sequence[str], threads: int | None = None) -> tuple[np.ndarray, np.ndarray]:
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
                found[list(ready)] = network(list(ready.values()))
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
            return _Images(folder) if encoder.kind == "image" else _Texts(folder)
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
    from transformers.utils import logging

    level, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if had_bars:
            logging.enable_progress_bar()


class _Texts:
    def __init__(self, folder: str) -> None:
        from sentence_transformers import SentenceTransformer

        safely = {"use_safetensors": True}
        self._model = SentenceTransformer(folder, trust_remote_code=False, local_files_only=True, model_kwargs=safely)
        self.width = self(["a"]).shape[1]

    def prepared(self, text: str) -> str:
        if not text.strip():
            raise photos.Unusable
        return composed(text.strip())

    def __call__(self, texts: list[str]) -> np.ndarray:
        return self._model.encode(texts, batch_size=len(texts), show_progress_bar=False)


class _Images:
    def __init__(self, folder: str) -> None:
        import torch
        from PIL import Image
        from transformers import AutoModel
        from transformers.models.auto.image_processing_auto import AutoImageProcessor

        # Pillow's resizing, so that the vectors do not depend on whether torchvision is installed.
        self._processor = AutoImageProcessor.from_pretrained(folder, trust_remote_code=False, backend="pil")
        model, loading = AutoModel.from_pretrained(
            folder, trust_remote_code=False, use_safetensors=True, dtype=torch.float32, output_loading_info=True
        )
        # Weights that the files lack are left random. A classifier's files have no pooler.
        lacking = [name for name in loading["missing_keys"] if "num_batches_tracked" not in name]
        if any("pooler" not in name for name in lacking):
            raise ValueError(f"its files lack the weights {sorted(lacking)[0]}")
        self._has_pooler = not lacking
        self._model = model.to(torch.accelerator.current_accelerator(check_available=True) or "cpu").eval()
        with torch.inference_mode():
            self.width = self([self._pixels(Image.new("RGB", (64, 64)))]).shape[1]

    def prepared(self, location: str) -> np.ndarray:
        return self._pixels(photos.load(location))

    def _pixels(self, image: Image) -> np.ndarray:
        return self._processor(image, return_tensors="np")["pixel_values"][0]

    def __call__(self, pixels: list[np.ndarray]) -> np.ndarray:
        import torch

        if len({image.shape for image in pixels}) > 1:  # the model keeps each photo's proportions
            return np.vstack([self([image]) for image in pixels])
        run = getattr(self._model, "get_image_features", self._model)
        output = run(pixel_values=torch.from_numpy(np.stack(pixels)).to(self._model.device))
        if not isinstance(output, torch.Tensor):
            pooled = output.get("pooler_output") if self._has_pooler else None
            output = output.last_hidden_state[:, 0] if pooled is None else pooled
        return output.flatten(1).float().cpu().numpy()
