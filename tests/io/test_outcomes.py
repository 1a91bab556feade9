"""Count tables, judged by what comes out. Every piece of advice is followed."""

import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mcbhatta as mb
from tests.helpers import python

VOTES = "Oak,Red,12,{}\nOak,Blue,5,{}\nOak,Grey,3,{}\nFir,Red,4,{}\nFir,Blue,15,{}\nFir,Grey,1,{}\n"
SHARES = 60.0, 25.0, 15.0, 20.0, 75.0, 5.0
BY_TOWN = [[12, 5, 3], [4, 15, 1]]
NAMED = {"category": "party", "count": "votes"}
BY_SAMPLE = [[7, 0, 4], [1, 9, 2]]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table.txt").write_text(text)
        return mb.read_counts(tmp_path / "table.txt", **options)

    return read


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("town,party,votes,x\n" + VOTES.format(*SHARES), NAMED, BY_TOWN),
        ("town,party,votes,x\n" + VOTES.format(*(f"{x}%" for x in SHARES)), NAMED, BY_TOWN),
        ("town,party,votes,percent\n" + VOTES.format(*SHARES), {}, BY_TOWN),
        ("town,party,votes,x\n" + VOTES.format(7, 3, 99, 41, 8, 2), NAMED, BY_TOWN),
        ("town,party,votes,wing\n" + VOTES.format(*"LRRLRR"), NAMED, BY_TOWN),
        ("town,party,votes,dose\n" + VOTES.format(*[0.5] * 3, *[1.5] * 3), NAMED, BY_TOWN),
        ("name,tax_id,s1\na,70,9\nb,70,5\nc,12,0\nd,NA,2\n", {}, [9, 5, 0, 2]),
        (
            "name,rank,own,reads,part\na,S,5,6,0.6\nb,S,2,3,0.3\nc,S,1,1,0.1\n",
            {"category": "name", "count": "reads"},
            [[6, 3, 1]],
        ),
        (
            "area,ward,party,name,n\nOak,,Red,A,9\nOak,,,B,2\nFir,,Red,A,4\nFir,,,B,1\n",
            {},
            [[9, 2], [4, 1]],
        ),
        (
            "id,answer,side\n1,Y,N\n2,X,N\n3,,S\n4,Y,S\n5,Y,\n6,Y,N\n",
            {"tally": "answer"},
            [[2, 1], [1, 0], [1, 0]],
        ),
        ("Status\tx.bam\ty.bam\nin\t7\t1\nout\t0\t9\nboth\t4\t2\n", {}, BY_SAMPLE),
        (
            "# a note\nGene\tChr\tStart\tEnd\tStrand\tLength\tx\ty\n"
            "g\t1;1\t5;9\t7;20\t+;+\t15\t7\t1\nh\t1\t30\t49\t-\t20\t0\t9\ni\t2\t3\t8\t-\t6\t4\t2\n",
            {},
            BY_SAMPLE,
        ),
        (
            " 20.00\t2\t2\tU\t0\tnone\n 80.00\t8\t3\tR\t1\troot\n 50.00\t5\t5\tS\t9\t  A b\n",
            {},
            [2, 3, 5],
        ),
    ],
)
def test_right_readings(read, text, options, expected):
    assert_array_equal(read(text, **options), expected)


def test_labels_that_follow_the_groups_stay(read):
    counts = read("town,party,votes,shire\n" + VOTES.format(*"NNNNNN"), **NAMED)
    assert list(counts.group) == ["Oak / N", "Fir / N"]


def test_a_column_that_splits_the_categories_is_asked_about(read):
    text = "family,species,n\n" + "".join(f"{'uvw'[i // 3]},s{i},{i + 1}\n" for i in range(9))
    with pytest.warns(
        mb.ReliabilityWarning, match=r"'family' was taken to label.*ignore=.*labels="
    ):
        read(text)
    assert_array_equal(read(text, ignore="family"), range(1, 10))
    assert read(text, labels="family").shape == (3, 9)


def test_groups_of_one_cell(read):
    text = "tag,kind,n\n" + "".join(f"t{i},{'abc'[i % 3]},{i + 2}\n" for i in range(12))
    with pytest.warns(mb.ReliabilityWarning, match="nearly every group has just one category"):
        read(text)
    assert read(text, labels="tag").shape == (12, 3)


@pytest.mark.parametrize("numbered", [False, True])
def test_a_sparse_table_turned_round(read, rng, numbered):
    values = rng.multinomial(5000, rng.dirichlet(50 * rng.dirichlet(np.full(300, 0.3)), 12))
    names = rng.permutation(10**5)[:300] + 1 if numbered else [f"thing {k}" for k in range(300)]
    frame = pd.DataFrame(values, [f"s{i}x" for i in range(12)], names)
    turned = frame.T.rename_axis("name").to_csv()
    with pytest.warns(mb.ReliabilityWarning, match=r"almost nothing.*transpose=True"):
        read(turned)
    assert_array_equal(read(turned, transpose=True), values)
    assert read(turned, transpose=False).shape == (300, 12)
    with pytest.warns(mb.ReliabilityWarning, match="almost nothing"):
        mb.evaluate(frame.T, 2, model="dirichlet", repeats=1)
    right = frame.add_prefix("the ", axis=1).rename(columns=lambda name: f"{name}z").to_csv()
    assert "pass transpose=True" in read(right).read_as


def test_lineages_and_empty_counts(read):
    text = "\tS1\tS2\nB;A;a;x\t7\t1\nB;A;a;y\t\t9\nB;C;c;z\t4\t2\n"
    with pytest.raises(mb.InputError, match="empty_as_zero=True"):
        read(text)
    with pytest.warns(mb.ReliabilityWarning, match=r"named like taxa.*transpose=True"):
        read(text, empty_as_zero=True)
    assert_array_equal(read(text, empty_as_zero=True, transpose=True), BY_SAMPLE)
    with pytest.raises(mb.InputError, match="missing"):
        read(text.replace("\t\t", "\tNA\t"), empty_as_zero=True)


def test_merged_cells_and_percentages_are_still_refused(read):
    with pytest.raises(mb.InputError, match="merged cells"):
        read("town,party,n\nOak,Red,1\n,Blue,2\n,Grey,3\n")
    with pytest.raises(mb.InputError, match=r"MetaPhlAn.*percentages.*transpose=True"):
        read("clade_name\tS1\tS2\nk__B|p__A\t63.6\t8.3\nk__B|p__C\t36.4\t91.7\n")
    counts = read("clade_name\tS1\tS2\nk__B|p__A\t7\t1\nk__B|p__C\t4\t11\n", transpose=True)
    assert_array_equal(counts, [[7, 4], [1, 11]])


@pytest.mark.slow
def test_csv_keeps_its_accents_in_an_ascii_locale(tmp_path):
    (tmp_path / "t.csv").write_text("lieu,chêne,pin\nÉvry,3,4\nMetz,5,1\n", "utf-8")
    command = "-m", "mcbhatta", "fit", tmp_path / "t.csv", "--method", "direct", "--format", "csv"
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONIOENCODING": "ascii"}
    assert "Évry,chêne," in python(*command, env=ascii_only, encoding="utf-8")
