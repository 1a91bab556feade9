"""Odd tables of counts are read rightly, or refused with their cause and a remedy."""

import json

import pandas as pd
import pytest

import mcbhatta as mb
from mcbhatta.io.counts.read import read_frame, read_with_parent

# No warning of NumPy's or xarray's may reach the user.
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="counts.csv"):
        path = tmp_path / name
        path.write_text(text)
        return path

    return saved


def test_negative_codes_are_left_out_quietly(saved):
    path = saved("lake,fish,bird,eel,code\nA,3,9,4,-2\nB,8,1,0,40\nC,5,7,1,9\n")
    counts = mb.read_counts(path)
    assert counts["category"].values.tolist() == ["fish", "bird", "eel"]
    assert counts.values.tolist() == [[3, 9, 4], [8, 1, 0], [5, 7, 1]]


def test_negative_count_beside_codes_is_refused_by_its_cell(saved):
    path = saved("lake,fish,bird,eel,code\nA,-30,9,4,2\nB,8,1,0,40\nC,5,7,1,9\n")
    with pytest.raises(mb.InputError, match=r"line 2, column 'fish': '-30' is not a count"):
        mb.read_counts(path)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"tally": "score"}, [1, 1, 1]), ({"category": "score", "count": "n"}, [26, 43, 2])],
)
def test_list_of_numeric_dictionaries_gathers_into_one_vector(saved, options, expected):
    rows = [{"score": 1, "n": 26}, {"score": 2, "n": 43}, {"score": 3, "n": 2}]
    counts = mb.read_counts(saved(json.dumps(rows), "counts.json"), **options)
    assert counts.dims == ("score",)
    assert counts["score"].values.tolist() == ["1", "2", "3"]
    assert counts.values.tolist() == expected


@pytest.mark.parametrize(
    ("label", "category_dim"), [("year", "category"), ("category", "category_")]
)
def test_categories_under_the_heading_group(saved, label, category_dim):
    path = saved(f"group,lake,{label}\nx,A,a\ny,A,a\nx,A,a\nx,B,a\ny,B,b\n")
    counts = mb.read_counts(path, tally="group")
    assert counts.dims == ("group", category_dim)
    assert counts[category_dim].values.tolist() == ["x", "y"]
    assert counts[label].values.tolist() == ["a", "a", "b"]
    assert counts.values.tolist() == [[2, 1], [1, 0], [0, 1]]


def test_parent_without_a_heading_is_refused(saved):
    path = saved(",fish,bird\nnorth,3,9\nsouth,8,1\n")
    with pytest.raises(mb.InputError, match=r"column 1, which has no heading.*Give it a heading"):
        read_with_parent(path, "", None, sheet=None, encoding=None, decimal=None)


def test_frame_with_only_its_parent_is_refused(saved):
    frame = pd.read_csv(saved("region\n1993\n2001\n2001\n"))
    with pytest.raises(mb.InputError, match=r"no column of counts besides 'region'.*Add a column"):
        read_frame(frame, "region")
