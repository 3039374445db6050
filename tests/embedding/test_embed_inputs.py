"""What `embed` makes of real folders and tables before any model sees them. These need no extra."""

import os
import struct
import zlib

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from sspch_dist import SspchError
from sspch_dist.embedding import photos
from sspch_dist.embedding.items import list_items, photo_at
from sspch_dist.readers.options import ReadOptions

GREY = np.kron(np.array([[0, 80, 160], [255, 200, 40]], np.uint8), np.ones((16, 16), np.uint8))
UPRIGHT = Image.fromarray(GREY)


def turned(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    UPRIGHT.rotate(90, expand=True).save(path, exif=exif, quality=100)


def odd_tags(orientation):
    def save(path):
        tags = struct.pack("<HHI4s", 0x0112, *orientation) + struct.pack("<HHI4s", 0x011A, 2, 3, b"72")
        exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + tags + bytes(4)
        UPRIGHT.rotate(90, expand=True).save(path, exif=exif, quality=100)

    return save


def tiff(levels, bits=None, photometric=1):
    """Written by hand, as Pillow writes few of these."""
    raw, sample_format = levels.tobytes(), "uif".index(levels.dtype.kind) + 1
    if bits == 12:
        raw = np.packbits(np.unpackbits(levels.astype(">u2").view("u1")).reshape(-1, 16)[:, 4:]).tobytes()
    tags = {256: 48, 257: 32, 258: bits or 8 * levels.itemsize, 259: 1, 262: photometric, 273: 134, 277: 1, 278: 32}
    tags |= {279: len(raw), 339: sample_format}
    entries = b"".join(
        struct.pack("<HHII", tag, 4 if tag in (273, 279) else 3, 1, value) for tag, value in tags.items()
    )
    return lambda path: path.write_bytes(b"II*\0" + struct.pack("<IH", 8, len(tags)) + entries + bytes(4) + raw)


SHARES = GREY / np.float32(255)
SAVED = {
    "odd-resolution.jpg": odd_tags((3, 1, b"\6")),
    "orientation-as-byte.jpg": odd_tags((1, 1, b"\6")),
    "orientation-as-text.jpg": odd_tags((2, 2, b"6")),
    "cut-exif.png": lambda path: UPRIGHT.save(path, exif=b"Exif\0\0nonsense"),
    "12-bit.tif": tiff((SHARES * 4095).astype("u2"), 12),
    "white-is-zero.tif": tiff(65535 - GREY.astype("u2") * 257, photometric=0),
    "32-bit.tif": tiff(GREY.astype("u4") * 0x01010101),
    "signed.tif": tiff((SHARES * 32767).astype("i2")),
    "below-zero.tif": tiff(GREY.astype("i2") * 8 - 1000),
    "8-bit-in-32.tif": lambda path: UPRIGHT.convert("I").save(path),
    "float-with-gaps.tif": tiff(np.where(GREY == 0, np.float32("nan"), SHARES)),
    "float-above-white.tif": tiff(np.where(GREY == 255, np.float32(1.02), SHARES)),
    "float-white-is-zero.tif": tiff(1 - SHARES, photometric=0),
    "float-16-bit.tif": tiff(SHARES * 65535),
    "float-below-zero.tif": tiff(SHARES * 4 - 2),
    "grey.jpg": lambda path: UPRIGHT.save(path, quality=100),
    "turned.jpg": turned,
    "cmyk.jpg": lambda path: UPRIGHT.convert("CMYK").save(path, quality=100),
    "deep.png": lambda path: Image.fromarray(GREY.astype(np.uint16) * 257).save(path),
    "float.tif": lambda path: Image.fromarray(GREY / np.float32(255)).save(path),
    "clear.png": lambda path: Image.fromarray(np.dstack([0 * GREY] * 3 + [255 - GREY])).save(path),
    "palette.png": lambda path: (
        Image.fromarray(GREY % 255 + (GREY == 255) * np.uint8(7)).convert("P").save(path, transparency=7)
    ),
    "lossless.webp": lambda path: UPRIGHT.save(path, lossless=True),
    "really-png.jpg": lambda path: UPRIGHT.save(path, "PNG"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_photo_is_read_as_a_viewer_shows_it(name, tmp_path):
    SAVED[name](tmp_path / name)
    np.testing.assert_allclose(photos.load(str(tmp_path / name)), np.dstack([GREY] * 3), atol=2)


def test_a_huge_photo_is_refused_by_its_header_and_a_cut_one_is_unusable(tmp_path):
    UPRIGHT.save(path := tmp_path / "a.png")
    whole = path.read_bytes()
    for side in (9000, 10**6):
        header = b"IHDR" + struct.pack(">II", side, side) + whole[24:29]
        path.write_bytes(whole[:12] + header + struct.pack(">I", zlib.crc32(header)) + whole[33:])
        with pytest.raises(photos.TooLarge):
            photos.load(str(path))
    path.write_bytes(whole[:60])
    with pytest.raises(photos.Unusable):
        photos.load(str(path))


@pytest.fixture
def listed(tmp_path_factory):
    def run(source):
        items = list_items(str(source), ReadOptions(str(tmp_path_factory.mktemp("work"))))
        return [part and part.matrix(0, part.shape[0]).tolist() for part in (items.ids, items.inputs)]

    return run


def test_a_real_folder(listed, tmp_path):
    names = [
        "b/Zoe\u0308.JPEG",
        "a.1.png",
        "b/c/100%.webp",
        os.fsdecode(b"caf\xe9.jpg"),
        ".git/x.png",
        "Thumbs.db",
        "x.heic",
    ]
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True), (tmp_path / name).touch()
    (tmp_path / "b/loop").symlink_to(tmp_path)
    with pytest.warns(UserWarning, match="1 file.*heic"):
        ids, inputs = listed(tmp_path)
    assert ids == ["a.1", "Zoë", "100%", "caf\\xe9"]
    assert all(os.path.isfile(photo_at(str(tmp_path), path)) for path in inputs)
    (tmp_path / "b/a.1.jpg").touch()
    with pytest.raises(SspchError, match=r"a\.1\.png and .*b/a\.1\.jpg have one id"):
        listed(tmp_path)


def test_a_table_of_texts(listed, tmp_path):
    texts = ["one, two", "a\n" * 40, None]
    pd.DataFrame({"sku": ["007", "8", "x"], "brand": list("ABC"), "about": texts}).to_csv(path := tmp_path / "t.csv")
    assert listed(f"{path}:brand,about") == [["007", "8", "x"], ["A one, two", "B " + texts[1].strip(), "C"]]
    with pytest.raises(SspchError, match="Name the column"):
        listed(path)
    path.write_text('id,title\n1,"open\n2,b\n')
    with pytest.raises(SspchError, match="quote"):
        listed(f"{path}:title")


def test_without_the_extra_the_message_says_what_to_install(sspch, monkeypatch):
    monkeypatch.setattr("sspch_dist.embedding.hub.find_spec", lambda name: None)
    sspch("embed", ".", "-o", "out").refused("pip install '.[embed]'")


def test_an_unfinished_store_is_named_as_such(sspch, tmp_path):
    (tmp_path / "photos.zarr/progress").mkdir(parents=True)
    (tmp_path / "photos.zarr/progress/claim").touch()
    sspch("ingest", "c.zarr", "--view", "a=photos.zarr", "--view", "b=photos.zarr").refused("unfinished")
