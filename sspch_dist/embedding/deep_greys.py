"""Grey pictures of more than eight bits, as eight. Pillow gives their raw levels, and its modes hide the scale."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from PIL import Image

BITS_PER_SAMPLE, PHOTOMETRIC, SAMPLE_FORMAT = 258, 262, 339  # TIFF's tags
WHITE_IS_ZERO, SIGNED = 0, 2
OVERSHOOT = 2  # filters and calibration leave some levels above white
OUTLIERS = 0.1  # percent of the pixels, at each end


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
