"""Feature and label tables as people save them: the clean file's result, or a message that names the cause."""

import codecs
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from places import SUPPORT

from sspch_dist import Dataset

FEATURES = "id,Größe,b\n007,1.5,-2\n7,0.25,1234.5\nZoë,3,1e-05\nd,-0.125,8\n"
LABELS = "id,label\n7,café\nZoë,dog\n007,dog\nd,\n"
VALUES = [[1.5, -2], [0.25, 1234.5], [3, 1e-5], [-0.125, 8]]


def european(text):
    return text.replace(",", ";").replace(".", ",")


def with_index(text):
    return "".join(f"{'' if i == 0 else i - 1},{line}\n" for i, line in enumerate(text.splitlines()))


SAVED_AS = {
    "clean": str.encode,
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "semicolons and decimal commas": lambda text: european(text).encode(),
    "grouped thousands": lambda text: european(text).replace("1234", "1.234").encode(),
    "sep line": lambda text: ("sep=;\n" + european(text)).encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "title": lambda text: ("Export of 3 May, second try\n\n" + text).encode(),
    "padded title": lambda text: ("Export,,\n,,\n" + text).encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n\n,,\n")).encode(),
    "header case and spaces": lambda text: text.replace("id,", " ID , ").replace("label", "Label ").encode(),
    "pandas index": lambda text: with_index(text).encode(),
    "trailing delimiter": lambda text: text.replace("\n", ",\n").encode(),
    "quoted": lambda text: re.sub(r"([^,\n]+)", r'"\1"', text).encode(),
    "decomposed accents": lambda text: text.replace("ë", "e\u0308").replace("é", "e\u0301").encode(),
    "a column of remarks": lambda text: text.replace("\n", ",checked\n").encode(),
    "no last newline": lambda text: text.rstrip("\n").encode(),
}


@pytest.fixture
def ingest(sspch, tmp_path):
    def run(features=FEATURES, labels=LABELS, *more, other=None):
        for name, contents in (("x.csv", features), ("y.csv", labels), ("other.csv", other or features)):
            (tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return sspch(
            "ingest", "out", "--view", "a=x.csv", "--view", "b=other.csv", "--labels", "y.csv", "--json", *more
        )

    return run


def stored(outcome):
    classes, (views, labels, ids) = outcome.json["classes"], Dataset.open("out").read()
    return views[0].tolist(), [[classes[j] for j in np.flatnonzero(row)] for row in labels], ids.tolist()


CLEAN = VALUES, [["dog"], ["café"], ["dog"], []], ["007", "7", "Zoë", "d"]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("way", SAVED_AS)
def test_a_table_as_people_save_it_reads_as_the_clean_one(way, ingest):
    assert stored(ingest(SAVED_AS[way](FEATURES), SAVED_AS[way](LABELS), other=FEATURES)) == CLEAN


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("cp1252", ["café", "Größe", "Søren’s"]),
        ("cp1250", ["kočka", "křeček", "žába"]),
        ("mac_roman", ["café", "Größe", "Zoë"]),
        ("cp1251", ["кошка", "собака", "попугай"]),
        ("cp932", ["ランニングシューズ", "かばん", "うで時計"]),
    ],
)
def test_a_clear_code_page_is_read_and_named(page, names, ingest):
    outcome = ingest(labels="id,label\n007,{}\n7,{}\nd,{}\n".format(*names).encode(page))
    assert (
        stored(outcome)[1] == [names[:1], names[1:2], [], names[2:]]
        and f"read as {codecs.lookup(page).name}" in outcome.err
    )


def test_a_guess_at_a_code_page_is_shown_and_can_be_overruled(ingest):
    labels = "id,label\n007,鸟\n7,狗\n".encode("gbk")
    outcome = ingest(FEATURES, labels)
    assert repr(f"007,{stored(outcome)[1][0][0]}") in outcome.err and "--encoding" in outcome.err
    assert stored(ingest(FEATURES, labels, "--encoding", "gbk", "--overwrite"))[1] == [["鸟"], ["狗"], [], []]


def test_a_stray_byte_does_not_turn_utf8_into_a_code_page(ingest):
    labels = "id,label\n007,café crème\n7,Größe\n".encode() + b"d,na\xefve\n"
    ingest(FEATURES, labels).refused("y.csv: row 4, column 2", "--encoding")


BY_ROW = "a,b\n1.5,-2\n0.25,1234.5\n3,1e-05\n-0.125,8\n"


@pytest.mark.parametrize(
    ("features", "labels"),
    [
        (BY_ROW, "label\nx\n\ny\nx\n"),
        (BY_ROW.removeprefix("a,b\n"), "x\n\ny\nx"),
        (european(BY_ROW).removeprefix("a;b\n"), 'Animal\nx\n""\n\ny\nx\n\n'),
        ("Größe,b".encode("cp1252") + BY_ROW.removeprefix("a,b").encode(), "A title\n\nLabel\nx\nNA\ny\nx\n"),
        ("Results\n" + BY_ROW.replace("3,", ",\n3,") + ",\n,\n", "x,y\n1,0\n0,0\n0,1\nTRUE,FALSE\n"),
        (with_index(BY_ROW), with_index("label\nx\n\ny\nx\n")),
    ],
)
def test_tables_without_ids_line_up_by_row(features, labels, ingest):
    assert stored(ingest(features, labels, other=BY_ROW))[:2] == (VALUES, [["x"], [], ["y"], ["x"]])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("cell", ["cat;dog", "cat | dog", '"cat, dog"', "\"['cat', 'dog']\"", "dog;cat;dog"])
def test_several_names_in_a_cell(cell, ingest):
    assert stored(ingest(labels=f"id,labels\n007,{cell}\n7,cat\n"))[1] == [["cat", "dog"], ["cat"], [], []]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("cells", "classes"),
    [
        (["[1 3]", "[2]"], [["1", "3"], ["2"]]),
        (["1 3", "2"], [["1", "3"], ["2"]]),
        (["[np.int64(1), np.int64(3)]", "(2,)"], [["1", "3"], ["2"]]),
        (["['a, b' 'c']", "[nan]"], [["a, b", "c"], []]),
        (["[cat, dog]", "[cat]"], [["cat", "dog"], ["cat"]]),
        (["[Sale]", "[Sale] Shoes [EU]"], [["[Sale]"], ["[Sale] Shoes [EU]"]]),
        (["[0, 1]", "[1, 0]"], [["1"], ["0"]]),
        (["[0. 1. 1.]", "[1. nan 0.]"], [["1", "2"], ["0"]]),
        (["[False  True]", "[ True  True]"], [["1"], ["0", "1"]]),
        (["0;1;0", "1;0;0"], [["1"], ["0"]]),
        (["[0, 1, -1]", "[1, -1, -1]"], [["0", "1"], ["1"]]),
        (["[0, 1]", "[1]"], [["0", "1"], ["1"]]),
    ],
)
def test_the_whole_column_says_what_a_list_means(cells, classes, ingest):
    assert stored(ingest(labels='id,labels\n007,"{}"\n7,"{}"\n'.format(*cells)))[1] == [*classes, [], []]


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (["shoe", float("nan"), "toy"], [["shoe"], [], ["toy"]]),
        ([["a", "b"], None, ["b", float("nan")]], [["a", "b"], [], ["b"]]),
        ([[1, 3], [2.0], []], [["1", "3"], ["2"], []]),
        (pd.Series([[0, 1], [1, 0], [1, 1]]), [["1"], ["0"], ["0", "1"]]),
    ],
)
def test_lists_in_memory(y, classes):
    data = Dataset([np.eye(3), np.eye(3)], y)
    assert [np.array(data.classes)[row > 0].tolist() for row in data.read()[1]] == classes


@pytest.mark.parametrize(("line", "selector"), [("t{0}\ti{0}\t{1}", ""), ("t{0}\t{2}\t{1}", ":3"), ("{0}.jpg {1}", "")])
def test_a_list_without_a_header(line, selector, sspch, tmp_path):
    (tmp_path / "y.list").write_text("".join(line.format(i, i % 3 + 1, i % 2) + "\n" for i in range(6)))
    np.save("x.npy", np.eye(6))
    sspch("ingest", "out", "--view", "a=x.npy", "--view", "b=x.npy", "--labels", f"y.list{selector}").succeeded()
    assert Dataset.open("out").read()[1].argmax(axis=1).tolist() == [0, 1, 2] * 2


@pytest.mark.slow
def test_mutated_text_gives_a_result_or_a_message():
    fuzzed = subprocess.run([sys.executable, SUPPORT / "fuzz.py", "1500"], capture_output=True, text=True)
    assert fuzzed.returncode == 0, fuzzed.stdout + fuzzed.stderr


def test_class_numbers_in_a_cell_are_not_taken_for_decimals(ingest):
    assert stored(ingest(labels='id,labels\n007,"1,0"\n7,"1,2"\n'))[1] == [["0", "1"], ["1", "2"], [], []]


def test_names_can_be_kept_whole_and_na_can_be_a_class(ingest):
    outcome = ingest(
        FEATURES, 'id,label\n007,"Smith, J"\n7,NA\nd,?\n', "--label-separator", "none", "--unlabelled", "?"
    )
    assert stored(outcome)[1] == [["Smith, J"], ["NA"], [], []]


def test_a_mark_that_could_be_either_needs_the_option(ingest):
    features = "id;a\n007;1,234\n7;2,500\n"
    ingest(features).refused("1,234", "--decimal")
    assert stored(ingest(features, LABELS, "--decimal", ","))[0] == [[1.234], [2.5]]


@pytest.mark.parametrize(
    ("features", "labels", "phrases"),
    [
        (FEATURES.replace("0.25", "0.2S"), LABELS, ["x.csv: row 3, column 2 ('Größe')", "'0.2S'"]),
        (FEATURES.replace("0.25", ""), LABELS, ["x.csv: row 3, column 2", "empty"]),
        (FEATURES.replace("-2", "inf"), LABELS, ["x.csv: row 2, column 3", "infinite"]),
        (FEATURES.replace("0.25", "1_0"), LABELS, ["x.csv: row 3, column 2"]),
        (european(FEATURES).replace("0,25", "0.25"), LABELS, ["x.csv: row 3, column 2", "decimal"]),
        (FEATURES.replace("0.25,", ""), LABELS, ["x.csv: row 3 has 2 cells"]),
        (FEATURES.replace("d,-", ",-"), LABELS, ["x.csv: row 5, column 1", "no id"]),
        ("1.5,oops\n2,3\n4,5\n", "a\nb\na\n", ["x.csv: row 1, column 2"]),
        ("id,a,b\n", LABELS, ["x.csv", "no rows"]),
        ("", LABELS, ["x.csv is empty"]),
        (FEATURES, LABELS.replace("café", '"café'), ["y.csv: row 2", "quote"]),
        (FEATURES, LABELS.replace("café", "cat,dog"), ["y.csv: row 2 has 3 cells"]),
        (FEATURES, LABELS.replace("café", "0.5"), ["y.csv: row 2", "0.5"]),
        (FEATURES, LABELS + "7,dog\n", ["y.csv", "duplicate", "'7'"]),
        (FEATURES, "id,label\nx,1\ny,2\n", ["No id", "prefixes and endings"]),
        (FEATURES, "id,kind,note\n7,cat,hm\n", ["y.csv: row 2, column 'kind'", "y.csv:COLUMN"]),
        (BY_ROW, "label\nx\ny\n", ["different numbers of rows"]),
    ],
)
def test_a_bad_table_is_refused_with_its_place(features, labels, phrases, ingest, tmp_path):
    ingest(features, labels).refused(*phrases)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["other.csv", "x.csv", "y.csv"]
