"""A table of shares is refused as one, and a table of counts is not."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import mcbhatta as mb
from mcbhatta.cli import main

COUNTS = pd.DataFrame(
    [[68, 29, 145, 58], [79, 37, 142, 43], [98, 46, 122, 35], [10, 41, 14, 6], [7, 13, 24, 2]],
    pd.Index(list("vwxyz"), name="site"),
    ["oak", "ash", "elm", "fir"],
)
SIZES = COUNTS.sum(axis=1)
PERCENT = (100 * COUNTS.div(SIZES, axis=0)).round(1)
WITH_SIGNS = PERCENT.astype(str) + "%"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (PERCENT, {}, "rows sum to 100"),
        (PERCENT, {"labels": "site"}, "rows sum to 100"),
        (PERCENT, {"categories": list(COUNTS)}, "rows sum to 100"),
        (PERCENT.assign(total=100, size=SIZES, yew=0), {}, "rows sum to 100"),
        (PERCENT.assign(acidity=6.5), {}, "rows sum to 100"),
        (PERCENT.assign(yew=np.nan), {}, "rows sum to 100"),
        (WITH_SIGNS, {}, "rows sum to 100"),
        (WITH_SIGNS, {"categories": list(COUNTS)}, "rows sum to 100"),
        (WITH_SIGNS.assign(n=SIZES), {}, "rows sum to 100"),
        (WITH_SIGNS.T, {}, "columns sum to 100"),
        (PERCENT.T, {"transpose": True}, "columns sum to 100"),
        ((PERCENT / 100).round(2), {}, "rows sum to 1, so these are proportions"),
    ],
)
def test_shares_are_refused_as_shares(path, table, options, message):
    table.to_csv(path)
    with pytest.raises(mb.InputError, match=f"{message}.*needs counts") as error:
        mb.read_counts(path, **options)
    assert "ignore=" not in str(error.value)


def test_the_command_refuses_them_with_decimal_commas(path):
    PERCENT.to_csv(path, sep=";", decimal=",")
    done = CliRunner().invoke(main, ["fit", str(path)])
    assert done.exit_code == 1
    assert "rows sum to 100" in done.stderr


def test_other_fractions_get_no_advice_to_ignore_each_column(path):
    (COUNTS / 0.7).round(2).to_csv(path)
    with pytest.raises(mb.InputError, match="raw counts") as error:
        mb.read_counts(path)
    assert "ignore=" not in str(error.value)


def test_counts_beside_their_percentages_can_be_read(path):
    percent = PERCENT.add_suffix(" rel")
    COUNTS.join(percent).to_csv(path)
    with pytest.raises(mb.InputError, match=r"ignore=\['oak rel', 'ash rel'"):
        mb.read_counts(path)
    assert_array_equal(mb.read_counts(path, ignore=list(percent)), COUNTS)


def test_samples_of_a_hundred_are_counts_and_a_slip_is_named(path, rng):
    hundreds = pd.DataFrame(
        rng.multinomial(100, [0.4, 0.3, 0.2, 0.1], 5), COUNTS.index, list(COUNTS)
    )
    hundreds.to_csv(path)
    assert_array_equal(mb.read_counts(path), hundreds)
    slipped = hundreds.astype(float)
    slipped.loc["w", ["oak", "ash"]] += [0.5, -0.5]
    slipped.to_csv(path)
    with pytest.raises(mb.InputError, match="line 3, column 'oak'"):
        mb.read_counts(path)
