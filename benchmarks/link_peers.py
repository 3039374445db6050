"""Two other ways to link tables: link_peers.py tfidf|splink FIRST SECOND OUTPUT [--many].

Both write each two rows that are the other's best, surest first. With --many, each second row's best is written.
Splink is set up alike for every pair of tables: rows are blocked by shared rare words, each column is compared by its
share of common words, and the weights come from expectation maximisation.
"""

import logging
import sys

import numpy as np
import pandas as pd

BLOCKING_WORDS, MOST_BLOCK_ROWS, OVERLAPS = 5, 200, (0.9, 0.6, 0.4, 0.2)


def tfidf(first, second):
    from sklearn.feature_extraction.text import TfidfVectorizer

    texts = [table.drop(columns="id").agg(" ".join, axis=1) for table in (first, second)]
    vectors = TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 4), sublinear_tf=True).fit(pd.concat(texts))
    cosines = (vectors.transform(texts[0]) @ vectors.transform(texts[1]).T).toarray()
    rows = np.r_[: len(first), cosines.argmax(axis=0)], np.r_[cosines.argmax(axis=1), : len(second)]
    ids = {"first_id": first["id"].to_numpy()[rows[0]], "second_id": second["id"].to_numpy()[rows[1]]}
    return pd.DataFrame(ids | {"score": cosines[rows]})


def splink(first, second):
    from splink import DuckDBAPI, Linker, SettingsCreator, block_on
    from splink import comparison_level_library as levels
    from splink.comparison_library import CustomComparison

    logging.disable(logging.WARNING)
    columns = list(first.columns.drop("id"))
    tables = [table[columns].map(words) for table in (first, second)]
    of_rows = [table.map(lambda cell: cell or []).sum(axis=1).map(set) for table in tables]
    counts = [rows.explode().value_counts() for rows in of_rows]
    shared = (counts[0] + counts[1]).dropna().loc[lambda total: total <= MOST_BLOCK_ROWS].to_dict()
    for table, rows, original in zip(tables, of_rows, (first, second), strict=True):
        table["rare"] = rows.map(lambda own: sorted(own & shared.keys(), key=lambda w: (shared[w], w))[:BLOCKING_WORDS])
        table["rarest"], table["unique_id"] = table["rare"].str[0], original["id"]

    def comparison(name):
        overlap = f"len(list_intersect({name}_l, {name}_r)) / least(len({name}_l), len({name}_r))"
        graded = [levels.CustomLevel(f"{overlap} >= {share}") for share in OVERLAPS]
        return CustomComparison([levels.NullLevel(name), *graded, levels.ElseLevel()], output_column_name=name)

    settings = SettingsCreator(
        "link_only",
        comparisons=list(map(comparison, columns)),
        blocking_rules_to_generate_predictions=[block_on("rare", arrays_to_explode=["rare"])],
        probability_two_random_records_match=0.5 / max(len(first), len(second)),
    )
    database = DuckDBAPI()
    linker = Linker([database.register(t, dataset_display_name=n) for t, n in zip(tables, "ab", strict=True)], settings)
    linker.training.estimate_u_using_random_sampling(max_pairs=1e6, seed=0)
    linker.training.estimate_parameters_using_expectation_maximisation(block_on("rarest"))
    found = linker.inference.predict().as_pandas_dataframe()
    return found.rename(columns={"unique_id_l": "first_id", "unique_id_r": "second_id", "match_weight": "score"})


def words(cell):
    return sorted(set("".join(c if c.isalnum() else " " for c in cell.lower().replace("-", "")).split())) or None


if __name__ == "__main__":
    method, *paths, output = (argument for argument in sys.argv[1:] if argument != "--many")
    found = {"tfidf": tfidf, "splink": splink}[method](
        *(pd.read_csv(p, dtype=str, keep_default_na=False) for p in paths)
    )
    found = found.sort_values("score", ascending=False, kind="stable")[["first_id", "second_id", "score"]]
    is_best = ~found.duplicated("second_id") & (~found.duplicated("first_id") | ("--many" in sys.argv))
    found[is_best].to_csv(output, index=False)
