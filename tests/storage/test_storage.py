"""Damage is named, and an output is whole or absent."""

import errno
import json
import zipfile

import numpy as np
import pytest
import zarr
from helpers import complete, corpus, files_of, small, to_zarr
from zarr.core import codec_pipeline
from zarr.storage import LocalStore

from sspch_dist import Codes, Dataset, SemiPairedHasher, SspchError, SspchWarning


def flip(path, position=None):
    data = bytearray(path.read_bytes())
    data[len(data) // 2 if position is None else position] ^= 4
    path.write_bytes(data)


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "cut off": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "emptied": lambda path: path.write_bytes(b""),
    "flipped": flip,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    ("chunk", "message"),
    [
        ("views/1/c/1/0", "views/1: the chunk for rows 256 to 511"),
        ("labels/indices/c/0", "labels/indices"),
        ("present/0/c/0", "present/0"),
    ],
)
def test_a_damaged_chunk_is_named(damage, chunk, message, store):
    DAMAGE[damage](store / chunk)
    with pytest.raises(SspchError, match=message):
        small().fit(Dataset.open(store))


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_codes_and_models_are_named(damage, trained, tmp_path):
    hasher, rows = trained[0], complete()[0][0]
    hasher.encode_to(rows, tmp_path / "codes", 0)
    hasher.save(tmp_path / "model")
    DAMAGE[damage](tmp_path / "codes/codes/c/0/0")
    DAMAGE[damage](tmp_path / "model")
    with pytest.raises(SspchError, match="codes/codes: the chunk for rows 0 to 599"):
        hasher.search(rows[:1], tmp_path / "codes", 0)
    with pytest.raises(SspchError, match=str(tmp_path / "model")):
        SemiPairedHasher.load(tmp_path / "model")


def test_no_flipped_bit_gives_another_model(trained, tmp_path):
    hasher, path, rows = trained[0], tmp_path / "model", complete(50)[0][0]
    hasher.save(path, statistics=False)
    whole, refused = path.read_bytes(), 0
    for position in np.random.default_rng(0).integers(len(whole), size=150):
        path.write_bytes(whole)
        flip(path, position)
        try:
            assert np.array_equal(SemiPairedHasher.load(path).encode(rows, 0), hasher.encode(rows, 0))
        except SspchError:
            refused += 1
    assert refused > 120


def test_a_model_holds_no_pickle(trained, tmp_path):
    trained[0].save(tmp_path / "model")
    with np.load(tmp_path / "model", allow_pickle=False) as arrays:
        assert not any(arrays[name].dtype.hasobject for name in arrays if name != "header.json")


def test_our_stores_are_plain_zarr_with_every_chunk_written(tmp_path):
    views, y = complete()
    views[0][:256] = 0
    Dataset(views, y).save(tmp_path / "store")
    stored = zarr.open_group(tmp_path / "store", mode="r")["views/0"]
    assert stored.nchunks_initialized == stored.nchunks == 3 and np.array_equal(stored[:], views[0])


@pytest.mark.slow
def test_a_foreign_arrays_missing_chunk_needs_a_decision(tmp_path):
    views, y = complete()
    views[0][100:200], y[:100] = 0, 0
    arrays = [to_zarr(tmp_path / str(v), views[v], 100) for v in (0, 1)]
    with pytest.raises(SspchError, match=r"rows 100 to 199 is missing.*--missing-chunks"):
        small().fit(arrays, y)
    expected = small().fit(views, y).model_id_
    assert small().fit(Dataset(arrays, y, missing_chunks="fill")).model_id_ == expected
    with pytest.warns(SspchWarning, match="--missing-chunks"):
        assert small().fit(views, to_zarr(tmp_path / "y", y, 100)).model_id_ == expected


@pytest.mark.parametrize("pipeline", [name for name in dir(codec_pipeline) if name.endswith("edCodecPipeline")])
@pytest.mark.parametrize("shards", [None, (200, 12)])
def test_a_missing_chunk_is_noticed_on_each_of_zarrs_read_paths(pipeline, shards, trained, tmp_path):
    to_zarr(tmp_path / "rows", complete()[0][0], 100, shards=shards)
    (tmp_path / "rows/c/1/0").unlink()
    chosen = {"codec_pipeline.path": f"{codec_pipeline.__name__}.{pipeline}"}
    with zarr.config.set(chosen), pytest.raises(SspchError, match="is missing"):
        trained[0].encode(zarr.open_array(tmp_path / "rows", mode="r"), 0).compute()


def test_stored_codes_do_not_depend_on_the_inputs_chunks(trained, tmp_path):
    hasher, rows = small(block_rows=50).fit(*trained[1:]), complete(1000)[0][0]
    for chunk in (7, 333, 1000):
        codes = hasher.encode_to(to_zarr(tmp_path / f"in{chunk}", rows, chunk), tmp_path / f"out{chunk}", 0)
        assert np.array_equal(codes.read()[0], hasher.encode(rows, 0))


def test_an_output_never_overlaps_an_input(trained, store, tmp_path):
    (tmp_path / "link").symlink_to(store)
    before = files_of(store)
    for output in (store, store / "views", tmp_path, tmp_path / "link", tmp_path / "link/new"):
        with pytest.raises(SspchError, match="is, holds or lies inside"):
            trained[0].encode_to(Dataset.open(store), output, 0, overwrite=True)
    assert files_of(store) == before


def test_only_our_own_stores_are_ever_overwritten(tmp_path):
    (tmp_path / "photos").mkdir()
    (tmp_path / "photos/cat.jpg").write_text("meow")
    with pytest.raises(SspchError, match="leaves it alone"):
        Dataset(*corpus()).save(tmp_path / "photos", overwrite=True)
    assert files_of(tmp_path / "photos") == {"cat.jpg": b"meow"}


def test_a_mistyped_path_is_not_created(tmp_path):
    for opener in (Dataset.open, Codes.open, SemiPairedHasher.load):
        with pytest.raises(SspchError, match="does not exist"):
            opener(tmp_path / "typo.zarr")
    assert not list(tmp_path.iterdir())


def no_space(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_or_bad_input_leaves_the_old_output_whole(trained, store, tmp_path, monkeypatch):
    hasher, (views, y) = trained[0], complete(seed=4)
    hasher.encode_to(views[0], tmp_path / "codes", 0)
    hasher.save(tmp_path / "model")
    before = files_of(tmp_path)
    with pytest.raises(SspchError, match="already exists"):
        Dataset(views, y).save(store)
    with pytest.raises(SspchError, match="row 599"):
        Dataset([np.vstack([views[0][1:], np.full(12, np.inf)]), views[1]], y).save(store, overwrite=True)
    monkeypatch.setattr(np.lib.format, "write_array", no_space)
    original = LocalStore.set
    monkeypatch.setattr(
        LocalStore, "set", lambda self, key, value: no_space() if key.startswith("c/") else original(self, key, value)
    )
    for write in (
        lambda: Dataset(views, y).save(store, overwrite=True),
        lambda: hasher.encode_to(views[1], tmp_path / "codes", 1, overwrite=True),
        lambda: hasher.save(tmp_path / "model"),
    ):
        with pytest.raises(SspchError, match="No space"):
            write()
    assert files_of(tmp_path) == before


def test_a_newer_format_is_refused(trained, store, tmp_path):
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["sspch"]["format_version"] = 99
    (store / "zarr.json").write_text(json.dumps(metadata))
    with zipfile.ZipFile(tmp_path / "model", "w") as file:
        file.writestr("header.json", json.dumps({"kind": "model", "format_version": 99}))
    for opener, path in ((Dataset.open, store), (SemiPairedHasher.load, tmp_path / "model")):
        with pytest.raises(SspchError, match=r"format 99.*Upgrade"):
            opener(path)


def test_a_url_with_credentials_is_refused_without_being_repeated():
    with pytest.raises(SspchError, match="credentials") as refusal:
        Dataset.open("memory://key:hunter2@bucket/corpus.zarr")
    assert "hunter2" not in str(refusal.value)
