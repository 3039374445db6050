"""A photo as a viewer would show it, or the reason why not."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

import numpy as np

from sspch_dist.core.warning_filters import filtered
from sspch_dist.errors import StorageError
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.requests import ABSENT, is_denial

if TYPE_CHECKING:
    from PIL import Image

BITS_PER_SAMPLE, PHOTOMETRIC, SAMPLE_FORMAT = 258, 262, 339  # TIFF's tags
WHITE_IS_ZERO, SIGNED = 0, 2
OVERSHOOT = 2  # filters and calibration leave some levels above white
OUTLIERS = 0.1  # percent of the pixels, at each end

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


def is_deep(image: Image.Image) -> bool:
    return image.mode.startswith(("I", "F"))


def eight_bit_levels(image: Image.Image) -> np.ndarray:
    tags = getattr(image, "tag_v2", {})
    levels = np.asarray(image)
    bits = np.ravel(tags.get(BITS_PER_SAMPLE, 16))[0]
    if image.mode == "F":
        black, white = _float_range(levels)
    elif np.ravel(tags.get(SAMPLE_FORMAT, 1))[0] == SIGNED:
        black, white = _signed_range(levels, bits)
    else:
        levels = levels.view(np.uint32) if bits == 32 else levels
        black, white = 0, 2.0**bits - 1
    shares = levels.astype(np.float32)
    shares -= np.float32(black)
    with np.errstate(over="ignore"):
        shares *= np.float32(255 / (white - black or 1))
    greys = np.nan_to_num(shares, copy=False).clip(0, 255, out=shares).round(out=shares).astype(np.uint8)
    return 255 - greys if tags.get(PHOTOMETRIC) == WHITE_IS_ZERO else greys


def _float_range(levels: np.ndarray) -> tuple[float, float]:
    """TIFF gives floats no scale: it is the usual one that they fit, or else their own range."""
    finite = levels[np.isfinite(levels)]
    if not len(finite):
        raise ValueError("no pixel has a level")
    low, high = np.percentile(finite, [OUTLIERS, 100 - OUTLIERS], overwrite_input=True)
    for white in (1, 255, 65535):
        if -white / 10 <= low and white / 16 <= high <= OVERSHOOT * white:
            return 0, white
    return (float(low), float(high)) if low < high else (0, 1)


def _signed_range(levels: np.ndarray, bits: int) -> tuple[float, float]:
    """Programs keep 8-bit and 16-bit pictures in signed integers too, and measurements that go below zero."""
    low, high = int(levels.min()), int(levels.max())
    if low < 0:
        return low, high
    return 0, min(2 ** int(bits - 1) - 1, next(white for white in (255, 65535, 2**31) if high <= white))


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
    if is_deep(image):
        image = Image.fromarray(eight_bit_levels(image))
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
