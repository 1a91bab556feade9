"""The printed reading shows a stray column, whatever advice the user has followed."""

import re

import numpy as np
import pandas as pd
import pytest

import mcbhatta as mb


def counts_table(rng, categories):
    means = 100 * (1 + np.arange(categories) % 7)
    names = [f"kind {chr(ord('a') + position)}" for position in range(categories)]
    sites = pd.Index([f"site {number}" for number in range(16)], name="site")
    return pd.DataFrame(rng.poisson(means, (16, categories)), sites, names)


def line_with(text, caplog):
    (line,) = [line for line in caplog.text.splitlines() if text in line]
    return line


def test_a_few_categories_are_all_shown_in_their_order(rng, caplog):
    table = counts_table(rng, 12)
    mb.read_counts(table)
    assert re.findall(r"'(.*?)' ", line_with("12 categories", caplog)) == list(table)


def test_of_many_the_first_the_last_and_the_largest_are_shown(rng, caplog):
    table = counts_table(rng, 25)
    mb.read_counts(table)
    ends = [*table.columns[:4], *table.columns[-4:]]
    assert re.findall(r"'(.*?)' ", line_with("25 categories", caplog)) == ends
    largest = list(table.sum().nlargest(4).index)
    assert re.findall(r"'(.*?)' ", line_with("The largest", caplog)) == largest


@pytest.mark.parametrize("place", [0, 25])
@pytest.mark.parametrize("options", [{}, {"labels": "site"}, {"transpose": True}])
def test_a_small_stray_column_is_named_after_the_advice(tmp_path, rng, caplog, place, options):
    table = counts_table(rng, 25)
    table.insert(place, "since dose", pd.array([0, 7, 14, None] * 4))
    table.to_csv(tmp_path / "cells.csv")
    with pytest.raises(mb.InputError, match=r"'since dose'.*ignore=.*empty_as_zero=True"):
        mb.read_counts(tmp_path / "cells.csv", **options)
    mb.read_counts(tmp_path / "cells.csv", empty_as_zero=True, **options)
    assert "'since dose'" in caplog.text
    assert "' 0%" not in caplog.text
    assert mb.read_counts(tmp_path / "cells.csv", ignore="since dose", **options).size == 16 * 25


@pytest.mark.parametrize("answer", [{"ignore": ["adj_cm"]}, {"labels": ["site", "adj_cm"]}])
def test_a_second_stray_column_is_named_after_the_first_is_settled(rng, caplog, answer):
    table = counts_table(rng, 8)
    table.insert(0, "core", np.cumsum(rng.integers(1, 5, 16)))
    table.insert(0, "adj_cm", range(16))
    with pytest.raises(mb.InputError, match=r"ignore=\['adj_cm'\].*labels="):
        mb.read_counts(table)
    mb.read_counts(table, **answer)
    assert "9 categories: 'core'" in caplog.text


def test_long_names_are_shortened(rng, caplog):
    table = counts_table(rng, 3).add_prefix("Bacteria " * 30)
    mb.read_counts(table)
    assert "kind c'" in caplog.text
    assert len(line_with("3 categories", caplog)) < 300


def test_the_largest_means_are_the_largest_of_all_variables(tmp_path, rng, caplog):
    means = {"a": 0.1, "b": 0.5, "c": 0.2, "d": 0.3, "e": 0.9, "f[1]": 0.8, "f[2]": 0.7, "g": 0.6}
    draws = pd.DataFrame(rng.normal(list(means.values()), 0.01, (50, 8)), columns=list(means))
    draws.to_csv(tmp_path / "draws.csv")
    mb.load(tmp_path / "draws.csv")
    assert re.findall(r"'(.*?)' ", line_with("largest means", caplog)) == ["e", "f[1]", "f[2]", "g"]


def test_the_ends_of_a_vector_of_draws_are_shown(tmp_path, rng, caplog):
    draws = pd.DataFrame(rng.dirichlet([5] * 20, 90), columns=list("abcdefghijklmnopqrst"))
    draws.to_csv(tmp_path / "draws.csv")
    mb.load(tmp_path / "draws.csv")
    assert re.findall(r"p\[(.)\]", line_with("20 entries", caplog)) == list("abcdqrst")
