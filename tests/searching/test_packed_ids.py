"""The ids of a large index stay as they were stored, and behave as a list of them does."""

import pickle
import unicodedata

import numpy as np
import pytest
from helpers import complete, set_constants, small

from sspch_dist import Dataset, Index, SspchError
from sspch_dist.core.ids import TEXT
from sspch_dist.searching.code_store import Contents
from sspch_dist.searching.packed_ids import PackedLookup
from sspch_dist.storage.rows.chunks import write_rows

pytestmark = pytest.mark.filterwarnings("ignore::sspch_dist.SspchWarning")
(IMAGES, TEXTS), _ = complete(300)
HASHER = small(block_rows=32, refine=False).fit([IMAGES, TEXTS])
# The first two have one FNV-1a hash.
NAMES = ["costarring", "liquid", "é", "日本語", "x" * 300, "a\nb", *(f"item-{i}" for i in range(294))]
IS_PRESENT = np.arange(300) % 7 != 6


@pytest.fixture(autouse=True)
def packing(monkeypatch):
    set_constants(monkeypatch, PACKED_FROM=0)


def encoded(location):
    HASHER.encode_to(Dataset([IMAGES, np.where(IS_PRESENT[:, None], TEXTS, np.nan)], ids=NAMES), location, 1)
    return Contents(str(location))


def test_each_is_found_and_given_back(anywhere):
    lookup, kept = encoded(anywhere[0]).base.loaded().ids, np.array(NAMES, TEXT)[IS_PRESENT]
    assert isinstance(lookup, PackedLookup)
    positions = np.random.default_rng(0).integers(len(kept), size=(40, 9))
    assert lookup.at(positions).tolist() == kept[positions].tolist() and lookup.at(positions[:0]).shape == (0, 9)
    found = lookup.positions(np.array([*NAMES, "", "liquids"], TEXT))
    assert found.tolist() == [*np.where(IS_PRESENT, np.cumsum(IS_PRESENT) - 1, -1), -1, -1]
    assert pickle.loads(pickle.dumps(lookup)).at(positions).tolist() == kept[positions].tolist()


def test_accents_may_be_stored_or_asked_for_either_way(tmp_path):
    store, parted = encoded(tmp_path / "codes"), unicodedata.normalize("NFD", "é")
    first_chunk = [parted if name == "é" else name for name in NAMES[: store.base.chunk_rows]]
    write_rows(store.location, 0, {"ids": np.array(first_chunk, TEXT)})
    assert store.base.loaded().ids.positions(np.array(["é", parted], TEXT)).tolist() == [2, 2]


def test_an_index_answers_and_changes_as_with_a_list(tmp_path, monkeypatch):
    answers = []
    for fewest in (0, 10**6):
        set_constants(monkeypatch, PACKED_FROM=fewest)
        index = Index(HASHER, encoded(tmp_path / str(fewest)).location)
        index.remove(["liquid", "日本語"])
        index.add(TEXTS[:2], ["é", "new"])
        hits = index.search(IMAGES[:9], 0), index.like(["costarring"]), index.search(IMAGES[0], 0, only=NAMES[:6])
        answers.append([column.tolist() for found in hits for column in found])
    assert answers[0] == answers[1]


@pytest.mark.parametrize("fault", ["damaged", "missing"])
def test_a_bad_chunk_is_named(fault, tmp_path):
    encoded(tmp_path / "codes")
    chunk = tmp_path / "codes/ids/c/1"
    chunk.unlink() if fault == "missing" else chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.raises(SspchError, match=f"ids: the chunk for rows .* is {fault}"):
        Index(HASHER, tmp_path / "codes")
