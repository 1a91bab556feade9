"""What the reader of counts shows, decides by values, and advises. All advice is followed."""

import ast
import logging
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import mcbhatta as mb
from mcbhatta.cli import main
from tests.helpers import python

PARTIES = np.array([[900, 410, 77], [350, 820, 160], [1500, 990, 45], [610, 640, 230]])


@pytest.fixture
def read(tmp_path):
    def read(table, **options):
        text = table.replace("/", "\n") if isinstance(table, str) else table.to_csv(index=False)
        (tmp_path / "t.csv").write_text(text)
        return mb.read_counts(tmp_path / "t.csv", **options)

    return read


def advised(message, *names):
    """The keywords that a message spells out."""
    found = {name: re.search(rf"\b{name}=(\[.+?\]|'.*?')", str(message))[1] for name in names}
    return {name: ast.literal_eval(text) for name, text in found.items()}


def wards(**before):
    parties = dict(zip(["Red", "Blue", "Green"], PARTIES.T, strict=True))
    return pd.DataFrame({"ward": list("wxyz")} | before | parties)


def test_the_reading_is_shown_unless_the_columns_are_named(read, caplog):
    table = wards(Electorate=[2400, 2100, 4100, 2900]).assign(note="ok")
    read(table)
    (record,) = caplog.records
    share = 11_500 / (11_500 + PARTIES.sum())
    assert record.name == "mcbhatta"
    assert len(record.message.splitlines()) == 4
    for part in "4 group(s): 'w', 'x'", "4 categories", f"'Electorate' {share:.0%}", "out: 'note'":
        assert part in record.message
    assert all(f"{key}=" in record.message for key in ("labels", "categories", "transpose"))
    caplog.clear()
    read(table, categories=["Red", "Blue"])
    with caplog.at_level(logging.WARNING, "mcbhatta"):
        read(table)
    assert not caplog.records
    read(table.assign(year=2020), labels="ward")
    assert "Left out: 'note', 'year'" in caplog.text


def test_the_command_shows_it_once_on_standard_error(read, tmp_path):
    read(wards())
    done = CliRunner().invoke(main, ["fit", str(tmp_path / "t.csv"), "--method", "direct"])
    assert done.stderr.count("3 categories: 'Red' 50%") == 1
    assert "categories:" not in done.stdout


@pytest.mark.slow
def test_it_is_shown_without_any_set_up_of_logging(read, tmp_path):
    read(wards())
    program = "import sys, mcbhatta; sys.stderr = sys.stdout; mcbhatta.read_counts('t.csv')"
    assert python("-c", program, cwd=tmp_path).count("'Red' 50%") == 1


@pytest.mark.parametrize(
    "word", ["time", "day", "NUM", "year", "index", "id", "sum", "number", "mass"]
)
@pytest.mark.parametrize(
    ("place", "options"), [(3, {}), (1, {"labels": "text"}), (7, {"labels": "text"})]
)
def test_a_word_is_a_category_whatever_it_means(read, rng, word, place, options):
    counts = rng.poisson(np.outer([1, 4, 2, 9, 3, 6, 1, 5], [30, 12, 7, 9, 20, 5, 8]))
    words = ["of", "to", "and", "in", "we", "it"]
    words.insert(place - 1, word)
    table = pd.DataFrame(counts, pd.Index(list("abcdefgh"), name="text"), words).reset_index()
    assert_array_equal(read(table, **options), counts)
    long = table.melt("text", var_name="word", value_name="n")
    assert_array_equal(read(long), counts)


@pytest.mark.parametrize("options", [{}, {"labels": "ward"}])
@pytest.mark.parametrize("column", [{"year": 2020}, {"id": [1, 2, 3, 4]}, {"zip": 90210}])
def test_an_id_whose_values_bear_it_out_is_left_out(read, column, options):
    assert_array_equal(read(wards(**column), **options), PARTIES)
    assert_array_equal(read(wards().assign(**column), **options), PARTIES)
    assert_array_equal(read(wards().assign(**column)[:2], **options), PARTIES[:2])


def test_at_the_edge_a_name_warns(read):
    table = wards().assign(age=[34, 71, 29, 55])
    with pytest.warns(mb.ReliabilityWarning, match="'age' may be a label") as caught:
        assert read(table).shape == (4, 4)
    assert_array_equal(read(table, **advised(caught[0].message, "ignore")), PARTIES)


def test_an_id_in_no_order_stays_out_at_the_edge(read, caplog):
    table = wards().assign(id=[412, 77, 905, 230])
    assert_array_equal(read(table, labels="ward"), PARTIES)
    assert "Left out: 'id'" in caplog.text


def test_labels_end_the_questions(read):
    text = "g,tag,ill,rats/x,1,0,20/y,2,3,19/z,3,4,14/w,4,1,9"
    with pytest.raises(mb.InputError, match="counts up by one"):
        read(text)
    assert read(text, labels="g").shape == (4, 3)


def test_all_questions_come_in_one_message(read):
    table = wards(season=[2019, 2021, 2020, 2024]).assign(seen=PARTIES.sum(1), turnout=0.6)
    with pytest.raises(mb.InputError, match=r"holds years.*not a count.*is the sum") as error:
        read(table)
    assert_array_equal(read(table, **advised(error.value, "ignore")), PARTIES)
    with pytest.raises(mb.InputError) as error:
        read(table, labels="ward", ignore="season")
    assert "labels=" not in str(error.value)
    assert_array_equal(read(table, **advised(error.value, "ignore")), PARTIES)


def test_the_sum_of_a_run_of_columns(read):
    table = wards(roll=[2400, 2100, 4100, 2900], valid=PARTIES.sum(1), spoilt=[4, 9, 2, 30])
    with pytest.warns(mb.ReliabilityWarning, match=r"'valid' is the sum.*'roll', 'spoilt'") as got:
        read(table)
    assert_array_equal(read(table, **advised(got[0].message, "categories")), PARTIES)
    with pytest.warns(mb.ReliabilityWarning, match="'valid' is the sum"):
        mb.evaluate(table.set_index("ward"), 2, model="dirichlet", repeats=1)


def test_a_sum_with_a_few_slips_is_still_a_sum(read, rng):
    table = pd.DataFrame(rng.poisson(rng.gamma(4, 20, (100, 5))), columns=list("abcde"))
    table.insert(0, "both", table.b + table.c + (np.arange(100) < 3))
    with pytest.warns(mb.ReliabilityWarning, match="'both' is the sum of 'b', 'c'"):
        read(table)


def test_large_columns_that_do_not_grow(read, rng):
    sherds = rng.poisson(np.outer(rng.lognormal(3, 1, 30), [1, 2, 0.5]))
    start = 50 * rng.integers(20, 30, 30)
    table = pd.DataFrame(sherds, columns=["grey", "red", "fine"]).assign(
        begin=start, end=start + 99
    )
    with pytest.warns(mb.ReliabilityWarning, match="'begin' is large.*'end' is large") as caught:
        read(table)
    assert_array_equal(read(table, **advised(caught[0].message, "ignore")), sherds)
    # With a fixed total, the commonest category does not grow with the rest either.
    grains = rng.multinomial(1000, rng.dirichlet([60, 1, 1, 1], 60))
    assert_array_equal(read(pd.DataFrame(grains, columns=list("abcd"))), grains)


def test_a_long_table_taken_as_wide(read):
    cells = pd.DataFrame(PARTIES, list("wxyz")).rename_axis(index="donor", columns="cluster")
    with pytest.raises(mb.InputError, match="category= and count=") as error:
        read(cells.stack().reset_index())
    options = advised(error.value, "category", "count")
    assert_array_equal(read(cells.stack().reset_index(), **options), PARTIES)


def test_a_long_table_with_dates_after_its_counts(read):
    long = wards().melt("ward", var_name="party", value_name="seen").assign(as_of="2031-04-08")
    assert_array_equal(read(long), PARTIES)


def test_a_long_table_of_mostly_zeros(read):
    long = wards().assign(Red=[0, 3, 0, 0], Blue=0, Green=0).melt("ward", value_name="n")
    assert read(long).values.sum(0).tolist() == [3, 0, 0]


def test_rows_are_added_up_over_what_the_user_leaves_out(read, caplog):
    text = (
        "seat,party,who,votes,swing/A,Red,a,20,0.1/A,Ind,b,3,/A,Ind,c,2,/B,Red,d,9,0.2/B,Blue,e,4,"
    )
    with pytest.raises(mb.InputError) as error:
        read(text.replace("swing", "x").replace(",/", ",0/") + "0")
    options = advised(error.value, "category", "count")
    with pytest.warns(mb.ReliabilityWarning, match="labels="):
        read(text, **options)
    assert read(text, labels="seat", **options).values.tolist() == [[20, 5, 0], [9, 0, 4]]
    assert "added up over 'who'" in caplog.text
    with pytest.raises(mb.InputError, match="lines 3 and 4"):
        read(text.replace(",c,", ",b,"), labels="seat", **options)
    by_sex = "g,food,sex,n/x,a,f,1/x,a,m,2/x,a,Total,3/x,b,f,4/x,b,m,5/x,b,Total,9"
    assert read(by_sex, labels="g", category="food", count="n").values.tolist() == [[3, 9]]


def test_one_repeated_name_does_not_make_groups_in_silence(read):
    names = [f"taxon {k}" for k in [*range(24), 0]]
    table = pd.DataFrame({"own": range(5, 30), "rank": list("abcde") * 5, "name": names})
    with pytest.warns(mb.ReliabilityWarning, match=r"'rank' was taken to label.*ignore="):
        read(table, category="name", count="own")
    counts = read(table, category="name", count="own", ignore="rank")
    assert counts.values.tolist() == [5 + 29, *range(6, 29)]


def test_a_header_of_two_rows(read):
    with pytest.raises(mb.InputError, match="two rows") as error:
        read("sex,f,f,m,m/answer,no,yes,no,yes/region,,,,/East,12,30,15,22/West,9,41,20,18")
    counts = eval(re.search(r"mb\.read_counts.*", str(error.value))[0])
    assert counts.values.tolist() == [[12, 30], [15, 22], [9, 41], [20, 18]]
