"""A photo as a viewer would show it, or the reason why not."""

from __future__ import annotations

import io
import warnings
from typing import TYPE_CHECKING

import numpy as np

from sspch_dist.errors import StorageError
from sspch_dist.storage import filesystem
from sspch_dist.storage.retries import ABSENT, is_denial

if TYPE_CHECKING:
    from PIL import Image

SUFFIXES = (".jpg", ".jpeg", ".jfif", ".png", ".webp", ".gif", ".bmp", ".tif", ".tiff")
FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF")  # some of Pillow's others call outside programs
MAX_PIXELS, MAX_BYTES = 2**26, 2**28
MAX_ASPECT = 20  # models scale the short side up to their size, and the long side with it
LARGE_SIDE = 4096  # a longer image is scaled down first, by a whole factor
TOO_LARGE = f"over the limit of {MAX_PIXELS:,} pixels or {MAX_BYTES // 2**20} MiB"


class Unusable(Exception):
    """One input gives no vector. The job goes on."""


class TooLarge(Unusable):
    pass


def load(location: str) -> Image.Image:
    from PIL import Image

    contents = _contents(location)
    try:
        with warnings.catch_warnings(action="ignore"):  # of odd metadata, and of sizes that are refused below
            image = Image.open(io.BytesIO(contents), formats=FORMATS)
            if image.width * image.height > MAX_PIXELS:
                raise TooLarge
            return _as_shown(image)
    except Image.DecompressionBombError:
        raise TooLarge from None
    except (Unusable, MemoryError):
        raise
    except Exception:  # decoders raise almost anything
        raise Unusable from None


def _contents(location: str) -> bytes:
    """Storage that fails is no fault of the photo's: that stops the job, which can then resume."""
    try:
        if filesystem.size(location) > MAX_BYTES:
            raise TooLarge
        return filesystem.read(location)
    except ABSENT:
        raise Unusable from None
    except StorageError as error:
        if "://" not in location and is_denial(error.__cause__):
            raise Unusable from None
        raise


def _as_shown(image: Image.Image) -> Image.Image:
    from PIL import Image, ImageOps

    image.load()
    ImageOps.exif_transpose(image, in_place=True)
    if image.mode.startswith(("I", "F")):  # converting would clip these at 255
        levels = np.asarray(image)
        white = 65535 if image.mode != "F" else 1 if levels.max() <= 1 else 255
        image = Image.fromarray((levels * np.float32(255 / white)).clip(0, 255).round().astype(np.uint8))
    wanted = "RGBA" if image.has_transparency_data else "RGB"
    image = image if image.mode == wanted else image.convert(wanted)
    width, height = min(image.width, MAX_ASPECT * image.height), min(image.height, MAX_ASPECT * image.width)
    if (width, height) != image.size:
        left, top = (image.width - width) // 2, (image.height - height) // 2
        image = image.crop((left, top, left + width, top + height))
    if max(image.size) > LARGE_SIDE:
        image = image.reduce(-(-max(image.size) // LARGE_SIDE))
    if wanted == "RGBA":
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB")
    return image
