"""A small job pays for nothing that it does not use."""

import json
import subprocess
import sys
import zipfile
from contextlib import nullcontext

import fsspec
import numpy as np
import pytest
from helpers import SMALL_FLAGS, corpus, present, set_constants, small

from sspch_dist import Dataset, SemiPairedHasher, SspchError
from sspch_dist.cluster import connection
from sspch_dist.storage.files import filesystem

LISTING_IMPORTS = """
import sys
from sspch_dist.cli import main
try:
    main()
finally:
    print(*sys.modules, file=sys.stderr)
"""


def test_a_small_search_imports_no_heavy_library_and_gives_the_compiled_kernels_hits(trained, store, tmp_path):
    hasher, queries = trained[0], present(trained[1][0])[:5]
    hasher.save(tmp_path / "model"), np.save(tmp_path / "queries.npy", queries)
    codes = hasher.encode_to(Dataset.open(store).read()[0][1], tmp_path / "codes", 1)
    words = ["search", "model", "codes", "--queries", "queries.npy", "--json"]
    run = subprocess.run([sys.executable, "-c", LISTING_IMPORTS, *words], cwd=tmp_path, capture_output=True, text=True)
    assert [hits["ids"] for hits in json.loads(run.stdout)["results"]] == hasher.search(queries, codes, 0)[1].tolist()
    assert not {"numba", "dask", "scipy.sparse", "scipy.linalg", "sklearn", "pyarrow"} & set(run.stderr.split())


def test_only_a_large_corpus_starts_a_cluster(store, trained, sspch, monkeypatch):
    started, n_rows = [], len(trained[2])
    monkeypatch.setattr(connection, "local_cluster", lambda *size: started.append(size) or nullcontext())
    for few_rows, n_clusters in ((n_rows, 0), (n_rows - 1, 1)):
        set_constants(monkeypatch, FEW_ROWS=few_rows)
        sspch("train", store, "-o", "model", *SMALL_FLAGS, "--overwrite").succeeded()
        assert len(started) == n_clusters
    set_constants(monkeypatch, FEW_ROWS=n_rows)
    sspch("evaluate", "model", store).succeeded()
    assert len(started) == 1


def test_encode_and_search_do_not_read_the_statistics(store, sspch, monkeypatch):
    sspch("train", store, "-o", "model", *SMALL_FLAGS).succeeded()
    folders, real = set(), zipfile.ZipFile.read
    monkeypatch.setattr(zipfile.ZipFile, "read", lambda file, name: folders.add(name.split("/")[0]) or real(file, name))
    sspch("encode", "model", store, "--view", "text", "-o", "codes").succeeded()
    sspch("search", "model", "codes", "--queries", store).succeeded()
    assert "hash" in folders and not folders & {"statistics", "sample", "ledger", "solution"}


def test_a_remote_model_is_fetched_in_part_and_whole_if_it_changes_meanwhile(trained, monkeypatch):
    (hasher, views, y), url, sizes = trained, "memory://part/model", []
    hasher.save(url)
    real, whole = filesystem.read, filesystem.size(url) + filesystem.size(f"{url}.statistics")
    set_constants(monkeypatch, RANGE_BYTES=4096)
    monkeypatch.setattr(filesystem, "read", lambda *where: sizes.append(len(real(*where))) or real(*where))
    light = SemiPairedHasher.load(url, statistics=False)
    assert 0 < sum(sizes) < whole / 3
    assert np.array_equal(light.predict(present(views[0]), 0), hasher.predict(present(views[0]), 0))
    with pytest.raises(SspchError, match="loaded without its statistics"):
        light.partial_fit(views, y)
    monkeypatch.setattr(filesystem, "read", lambda location, start, end: real(location, start, end)[1:])
    assert SemiPairedHasher.load(url, statistics=False).model_id_ == hasher.model_id_
    fsspec.filesystem("memory").rm("/part", recursive=True)


def test_a_model_is_the_same_whether_its_parts_were_worked_on_side_by_side_or_in_turn(monkeypatch):
    views, y = corpus(900, labelled=1.0)
    hasher = small(kernel_width=None, warp="auto", refine=False)
    side_by_side_id = hasher.fit(views, y).model_id_
    monkeypatch.setattr("sspch_dist.core.side_by_side.lending", nullcontext)
    assert hasher.fit(views, y).model_id_ == side_by_side_id
