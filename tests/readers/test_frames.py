"""A table in memory gives what the same table in a file gives."""

import unicodedata

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import complete, small
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

from sspch_dist import Codes, Dataset, Index, SspchError, SspchWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*(left out|joined|naming the rows|separating)")
N, CLASSES = 30, ["ant", "bee", "cañon wren"]
(A, B), Y = complete(90)


def in_dask(frame):
    with dask.config.set({"dataframe.convert-string": False}):  # which would print the vectors
        return dd.from_pandas(frame, npartitions=3, sort=False)


CONTAINERS = {
    "pandas": lambda frame: frame,
    "pandas on Arrow": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "Polars": pl.from_pandas,
    "lazy Polars": lambda frame: pl.from_pandas(frame).lazy(),
    "Arrow": pa.table,
    "Arrow batch": pa.RecordBatch.from_pandas,
    "Dask": in_dask,
}
FORMATS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "arrow": lambda frame, path: pl.from_pandas(frame).write_ipc(path),
    "jsonl": lambda frame, path: pl.from_pandas(frame).write_ndjson(path),
    "json": lambda frame, path: frame.to_json(path, orient="records", indent=1),
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}
SPELLINGS = [  # of the first view's ids, and of the others'
    (lambda i: i, float),
    (lambda i: f"{i:06}", lambda i: i),
    (lambda i: f"photos/p{i}.jpg", lambda i: f"p{i}"),
    (lambda i: f"Zoë {i}", lambda i: unicodedata.normalize("NFD", f"Zoë {i}")),
]
LABEL_FORMS = [
    lambda y: {"label": pd.Categorical([names[0] if names else None for names in y])},
    lambda y: {"tags": y},
    lambda y: {"category": list(map(";".join, y)), "remark": ["checked"] * len(y)},
    lambda y: {name: [name in names for names in y] for name in CLASSES[::-1]},
]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(8))
def test_one_table_in_every_container_and_format_gives_one_dataset(seed, tmp_path):
    rng = np.random.default_rng(seed)
    numbers, (own, other) = rng.choice(5000, N, replace=False).tolist(), SPELLINGS[seed % 4]
    views = [rng.normal(size=(N, d)).round(4) for d in (5, 4)]
    form = (seed + seed // 4) % 4
    y = [[name for name in CLASSES if rng.random() < 0.5][: 3 if form else 1] for _ in range(N)]
    title, orders = ("id", "image_id")[seed // 4], [np.arange(N), rng.permutation(N)[2:], rng.permutation(N)[1:]]
    columns = [{"vector": views[0].tolist(), "source": ["shop"] * N}, dict(zip("wxyz", views[1].T, strict=True))]
    tables = [
        pd.DataFrame({title if i else "id": list(map(other if i else own, numbers)), **cells}).iloc[order]
        for i, (cells, order) in enumerate(zip([*columns, LABEL_FORMS[form](y)], orders, strict=True))
    ]
    tables = [table.reset_index(drop=True) for table in tables]
    views[1][np.setdiff1d(np.arange(N), orders[1])] = np.nan
    hot = [[int(name in y[i] and i in orders[2]) for name in CLASSES] for i in range(N)]

    datasets = {name: Dataset([hold(tables[0]), hold(tables[1])], hold(tables[2])) for name, hold in CONTAINERS.items()}
    for suffix, write in FORMATS.items():
        paths = [tmp_path / f"{name}.{suffix}" for name in "aby"]
        list(map(write, tables, paths))
        datasets[suffix] = Dataset.from_files(dict(zip("01", paths, strict=False)), paths[2], keep_order=True)
    for name, dataset in datasets.items():
        read, labels, ids = dataset.read()
        assert ids.tolist() == [str(own(number)) for number in numbers], name
        assert list(dataset.classes) == CLASSES and labels.tolist() == hot, name
        for v in (0, 1):
            np.testing.assert_array_equal(read[v], views[v], name)


@pytest.mark.parametrize("hold", [lambda frame: frame, in_dask])
def test_indexes_join_views_and_labels_with_links_too(hold):
    names, order = np.array([f"p{i}" for i in range(90)]), np.random.default_rng(0).permutation(90)
    a, b, y = hold(pd.DataFrame(A, names)), hold(pd.DataFrame(B, names).iloc[order]), hold(pd.Series(Y, names)[::-1])
    for data in (Dataset([a, b], y), Dataset([a, b], y, pairs=np.c_[names, names])):
        views, labels, _ = data.read()
        assert (views[0] == A).all() and (views[1] == B).all() and (labels.argmax(axis=1) == Y).all()


@pytest.mark.parametrize("column", [pd.Series, pl.Series, pa.array, lambda cells: pa.chunked_array([cells])])
def test_a_column_alone_is_a_view_or_labels(column):
    data = Dataset([column(A.tolist()), B], column([["a", "b"][: i % 3] for i in range(90)]))
    assert (data.read()[0][0] == A).all() and data.read()[1].sum(axis=1).tolist() == [0, 1, 2] * 30
    assert Dataset([A, B], column([3, None, 5] * 30)).read()[1].tolist() == [[1, 0], [0, 0], [0, 1]] * 30
    with pytest.warns(SspchWarning, match="'a;b'.* list of names"):
        assert Dataset([A, B], column(["a;b"] * 90)).classes == ("a;b",)


def test_one_hot_frames_keep_their_meaning_from_batch_to_batch():
    names = pd.Series(np.array(["ant", "bee", "cat", "dog"])[Y])
    later = np.flatnonzero(Y > 0)
    hasher = small().fit([A, B], pd.get_dummies(names))
    hasher.partial_fit([A[later] + 0.01, B[later]], pd.get_dummies(names[later]))
    assert hasher.classes_.tolist() == ["ant", "bee", "cat", "dog"] and (hasher.predict(A, 0) == names).mean() > 0.9


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_frame_is_encoded_at_once_and_its_ids_are_stored(container, trained, tmp_path):
    hasher, ids = trained[0], [f"p{i}" for i in range(90)]
    frame = CONTAINERS[container](pd.DataFrame({"id": ids, "vector": A.tolist()}))
    assert hasher.encode(frame, 0).tolist() == hasher.encode(A, 0).tolist()
    assert hasher.encode_to(frame, tmp_path / "codes", 0).read()[1].tolist() == ids


def test_a_refusal_speaks_of_frames():
    with pytest.raises(SspchError, match=r"frame\[\['u'\]\]"):
        Dataset([pd.DataFrame({"u": A.tolist(), "v": A.tolist()}), B])
    with pytest.raises(SspchError, match="duplicate id"):
        Dataset([pd.DataFrame({"id": ["same"] * 90, "v": A.tolist()}), B])


def test_ids_from_python_are_spelt_as_those_from_files(trained, tmp_path):
    hasher, names = trained[0], [unicodedata.normalize("NFD", f"café{i}") for i in range(90)]
    for ids, stored in ((1000.0 + np.arange(90), "1000"), (names, "café0")):
        codes = hasher.encode_to(Dataset([A, B], ids=ids), tmp_path / "codes", 0, overwrite=True)
        assert codes.read()[1][0] == stored
        assert Index(hasher, codes).search(A[:1], 0, only=ids[:1])[1].tolist() == [[stored]]
    with pytest.raises(SspchError, match="lost digits"):
        Dataset([A, B], ids=(2**24 + 8 * np.arange(90)).astype("f4"))


def test_a_store_with_decomposed_ids_is_still_searched_by_them(trained, tmp_path, monkeypatch):
    hasher, names = trained[0], [unicodedata.normalize("NFD", f"café{i}") for i in range(90)]
    with monkeypatch.context() as patched:
        patched.setattr("sspch_dist.core.ids.composed", str)
        hasher.encode_to(Dataset([A, B], ids=names), tmp_path / "codes", 0)
    for limit in (None, 1):
        index = Index(hasher, tmp_path / "codes", memory_limit=limit)
        assert index.search(A[:1], 0, only=names[3])[1].tolist() == [[names[3]]]
    index.remove(names[:2])
    assert Codes.open(tmp_path / "codes").read()[1].tolist() == names[2:]


@pytest.mark.parametrize("kind", ["arrays", "store", "layout", "links"])
def test_rows_of_a_dataset_are_a_dataset(kind, tmp_path):
    data = {
        "layout": Dataset([A[:70], B[20:]], Y, paired=50),
        "links": Dataset([A, B], Y, pairs=np.c_[np.arange(80) // 2, np.arange(80)]),
    }.get(kind, Dataset([A, B], Y, ids=np.arange(90) + 7))
    data = data.save(tmp_path / "store") if kind == "store" else data
    views, labels, ids = data.read()
    for rows in (slice(5, None, 3), [88, 2, 40], np.arange(len(data)) % 2 == 0):
        some = data[rows].read()
        np.testing.assert_array_equal(np.hstack([*some[0], some[1]]), np.hstack([*views, labels])[rows])
        assert kind in ("layout", "links") or some[2].tolist() == ids[rows].tolist()
    for wrong in (3, [1000]):
        with pytest.raises(SspchError, match="rows"):
            data[wrong]


def test_scikit_learn_splits_a_dataset(tmp_path):
    (a, b), y = complete(300)
    hasher = small(refine=False)
    by_hand = [hasher.fit([a[old], b[old]], y[old]).score([a[new], b[new]], y[new]) for old, new in KFold(3).split(a)]
    assert cross_val_score(hasher, Dataset([a, b], y), cv=3).tolist() == pytest.approx(by_hand)
    assert cross_val_score(hasher, Dataset([a, b]), y, cv=3).tolist() == pytest.approx(by_hand)
    stored = Dataset([a, b], y).save(tmp_path / "store")
    search = GridSearchCV(hasher, {"n_bits": [1, 16]}, cv=3, error_score="raise").fit(stored)
    assert search.best_params_ == {"n_bits": 16} and search.best_score_ == pytest.approx(np.mean(by_hand))
