"""A table of links joins the items that it names, in a file or in a program, or is refused."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import complete, small

from sspch_dist import Dataset, SspchError

pytestmark = pytest.mark.filterwarnings("ignore::sspch_dist.SspchWarning")
(A, B), _ = complete(60)
ORDER = np.random.default_rng(0).permutation(60)
PLACES = np.argsort(ORDER)  # of each item in the second view
IDS = np.char.add("a", np.arange(60).astype(str)), np.char.add("b", ORDER.astype(str))
ROWS = np.c_[np.arange(40), PLACES[:40]]


def linked_items(data):
    first, second = data.read()[0]
    pairs = np.hstack([first, second])[~np.isnan(first[:, 0] + second[:, 0])]
    assert {row.tobytes() for row in pairs} <= {row.tobytes() for row in np.hstack([A, B])}
    return len(pairs)


@pytest.fixture(params=["file", "frame"])
def link(request, tmp_path):
    def run(table, ids=IDS, columns=""):
        if request.param == "frame":
            return Dataset([A, B[ORDER]], pairs=table, ids=list(ids), names=("photo", "text"))
        for name, x, own in zip(("photo", "text"), (A, B[ORDER]), ids, strict=True):
            pd.DataFrame({"v": list(x)} | ({} if own is None else {"id": own})).to_parquet(tmp_path / f"{name}.parquet")
        table.to_csv(tmp_path / "links.csv", index=False)
        views = {name: tmp_path / f"{name}.parquet" for name in ("photo", "text")}
        return Dataset.from_files(views, pairs=f"{tmp_path}/links.csv{columns}")

    return run


@pytest.mark.parametrize(
    "titles", [("photo", "text"), ("photoId", "text_row"), ("first_id", "second_id"), ("left", "right")]
)
def test_the_names_of_columns_say_which_view_is_which(titles, link):
    assert linked_items(link(pd.DataFrame(ROWS, columns=titles).iloc[:, ::-1], (None, None))) == 40


def judged(**marks):
    wrong = np.c_[IDS[0][:20], IDS[1][PLACES[1:21]]]
    table = pd.DataFrame(np.vstack([wrong, np.c_[IDS[0][:40], IDS[1][PLACES[:40]]]]), columns=["photo_id", "text_id"])
    return table.assign(**{title: [no] * 20 + [yes] * 40 for title, (no, yes) in marks.items()})


@pytest.mark.parametrize(
    "marks", [{"label": (0, 1)}, {"is_match": (False, True)}, {"relevance": (0, 3)}, {"gold": ("no", "yes")}]
)
@pytest.mark.parametrize("columns", ["", ":photo_id,text_id"])
@pytest.mark.slow_after_first
def test_rows_marked_as_non_matches_are_no_pairs(marks, columns, link):
    assert linked_items(link(judged(**marks), columns=columns)) == 40


@pytest.mark.parametrize(
    "marks", [{"checked": (0, 1)}, {"score": (0.1, 0.9)}, {"match": (None, 1)}, {"label": ("nein", "ja")}]
)
def test_a_column_that_may_mark_non_matches_is_asked_about(marks, link):
    with pytest.raises(SspchError, match=next(iter(marks))):
        link(judged(**marks))
    assert linked_items(link(judged(**marks)[20:])) == 40


@pytest.mark.parametrize("link", ["file"], indirect=True)
def test_the_user_can_name_the_mark_or_take_every_row(link):
    assert linked_items(link(judged(checked=(0, 1)), columns=":photo_id,text_id,checked")) == 40
    assert len(link(judged(label=(0, 1)), columns=":photo_id,text_id,none")) == 60 + 2 * 20


def test_numbers_that_may_be_ids_or_rows_are_asked_about():
    ids, usable = [np.arange(1, 61)] * 2, ROWS[(ROWS < 59).all(axis=1)]
    with pytest.raises(SspchError, match=r"may be ids.*astype"):
        Dataset([A, B[ORDER]], pairs=usable + 1, ids=ids)
    for pairs in ((usable + 1).astype(str), usable):  # the second has a 0, which is no id
        assert linked_items(Dataset([A, B[ORDER]], pairs=pairs, ids=ids)) == len(usable)
    assert linked_items(Dataset([A, B[ORDER]], pairs=ROWS + 500, ids=[np.arange(500, 560)] * 2)) == 40


def test_a_multi_index_names_rows_by_their_labels():
    views = [pd.DataFrame(A), pd.DataFrame(B).loc[ORDER]]
    assert linked_items(Dataset(views, pairs=pd.MultiIndex.from_arrays([range(40)] * 2))) == 40


def test_a_dictionary_of_two_words_to_a_line_links_word_vectors(tmp_path):
    words = [",", '"', "new\xa0york", "\x85", "\u2028", "a5\xa0", *IDS[0][6:]]
    for name, own, x in (("en", words, A), ("de", IDS[1], B[ORDER])):
        lines = (f"{word} {' '.join(map(repr, row.tolist()))}\n" for word, row in zip(own, x, strict=True))
        (tmp_path / f"{name}.vec").write_text(f"60 {x.shape[1]}\n" + "".join(lines), "utf-8")
    (tmp_path / "en-de.txt").write_text("".join(f"{words[i]} b{i}\n" for i in range(40)), "utf-8")
    data = Dataset.from_files({name: tmp_path / f"{name}.vec" for name in ("en", "de")}, pairs=tmp_path / "en-de.txt")
    assert linked_items(data) == 40


def test_the_links_of_a_store_in_the_papers_layout_name_each_files_own_rows(sspch):
    (a, b), _ = complete(500, noise=0.05)
    order = np.r_[200:500, np.random.default_rng(0).permutation(200)]
    np.save("a.npy", a), np.save("b.npy", b[order])
    sspch("ingest", "from-files", "--view", "0=a.npy", "--view", "1=b.npy", "--paired", 300).succeeded()
    Dataset([a, b[order]], paired=300).save("from-arrays")
    small(n_bits=64, features="linear", match=False).fit([a, b]).save("model")
    for store in ("from-files", "from-arrays"):
        sspch("match", "model", store, "-o", "links.csv", "--precision", 0, "--overwrite").succeeded()
        links = pd.read_csv(Path("links.csv"))
        assert len(links) > 50 and np.mean(order[links.second_id] == links.first_id) > 0.7
