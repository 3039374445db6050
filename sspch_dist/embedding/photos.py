"""A photo as a viewer would show it, or the reason why not."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

from sspch_dist.embedding import deep_greys
from sspch_dist.errors import StorageError
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.retries import ABSENT, is_denial
from sspch_dist.warning_filters import filtered

if TYPE_CHECKING:
    from PIL import Image

SUFFIXES = (".jpg", ".jpeg", ".jfif", ".png", ".webp", ".gif", ".bmp", ".tif", ".tiff")
FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF")  # some of Pillow's others call outside programs
MAX_PIXELS, MAX_BYTES = 2**26, 2**28
MAX_ASPECT = 20  # models scale the short side up to their size, and the long side with it
LARGE_SIDE = 4096  # a longer image is scaled down first, by a whole factor
ORIENTATION = 0x0112  # the EXIF tag, and what each of its values asks for
TURNS = {
    2: "FLIP_LEFT_RIGHT",
    3: "ROTATE_180",
    4: "FLIP_TOP_BOTTOM",
    5: "TRANSPOSE",
    6: "ROTATE_270",
    7: "TRANSVERSE",
    8: "ROTATE_90",
}
TOO_LARGE = f"over the limit of {MAX_PIXELS:,} pixels or {MAX_BYTES // 2**20} MiB"


class Unusable(Exception):
    """One input gives no vector. The job goes on."""


class TooLarge(Unusable):
    pass


def load(location: str) -> Image.Image:
    from PIL import Image

    contents = _contents(location)
    try:
        with filtered("ignore", "PIL"):  # of odd metadata, and of sizes that are refused below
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


def _turn(image: Image.Image) -> str | None:
    """Pillow's `exif_transpose` also writes the tags anew, which fails on any of an odd type."""
    try:
        orientation = image.getexif().get(ORIENTATION, 1)
        orientation = orientation[0] if isinstance(orientation, bytes | tuple) else orientation
        return TURNS.get(int(orientation))
    except Exception:  # the pixels are good whatever the tags hold
        return None


def _as_shown(image: Image.Image) -> Image.Image:
    from PIL import Image

    image.load()
    turn = _turn(image)
    if deep_greys.is_deep(image):
        image = Image.fromarray(deep_greys.eight_bit_levels(image))
    if turn is not None:
        image = image.transpose(Image.Transpose[turn])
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
