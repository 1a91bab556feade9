import sys

import pytest

import mcbhatta as mb
from tests.io.forms import FORMS, save

TABLES = {
    "wide": [["lake", "fish", "bird", "café"], ["NA", 2300, 4, 0], ["Müritz", 7, 1000, 12]],
    "long": [
        ["lake", "food", "count"],
        ["NA", "fish", 2300],
        ["NA", "bird", 4],
        ["NA", "café", 0],
        ["Müritz", "fish", 7],
        ["Müritz", "bird", 1000],
        ["Müritz", "café", 12],
    ],
    "coin": [["lake", "successes", "trials"], ["NA", 2300, 2304], ["Müritz", 7, 1007]],
}


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        (tmp_path / "counts.csv").write_text(text.replace("/", "\n"), saved_as)
        return mb.read_counts(tmp_path / "counts.csv", **options)

    return read


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("layout", TABLES)
def test_as_people_save_them(tmp_path, layout, form):
    counts = mb.read_counts(save(TABLES[layout], form, tmp_path))
    categories = ["success", "failure"] if layout == "coin" else ["fish", "bird", "café"]
    assert counts.values.tolist() == [
        row[: len(categories)] for row in ([2300, 4, 0], [7, 1000, 12])
    ]
    assert list(counts.lake) == ["NA", "Müritz"]
    assert list(counts[counts.dims[-1]]) == categories


@pytest.mark.parametrize(
    ("text", "options", "expected", "said"),
    [
        ("a,b,c/1,2,4", {}, [1, 2, 4], "wide table"),
        ("food,n/魚,3/птица,5", {}, [3, 5], "categories in 'food'"),
        ("ID,Year,a,b/7,2020,5,1/9,2021,2,6", {}, [[5, 1], [2, 6]], "labelled by 'ID', 'Year'"),
        ("site,a,b/3,5,1/8,2,6", {}, [[5, 1], [2, 6]], "labelled by 'site'"),
        (",a,b/0,5,1/1,2,6", {}, [[5, 1], [2, 6]], "categories 'a', 'b'"),
        (
            "g,a,b,Total/x,5,1,6/y,2,6,8/Total,7,7,14",
            {},
            [[5, 1], [2, 6]],
            "totals left out; not used: 'Total'",
        ),
        ("g,a,b,remark/x,5,1,ok/y,2,6,wet", {}, [[5, 1], [2, 6]], "not used: 'remark'"),
        ("g,1,2,3/x,5,1,0/y,2,6,9", {}, [[5, 1, 0], [2, 6, 9]], "'1', '2', '3'"),
        (
            "g,food,count,by/x,a,5,me/x,b,1,me/y,b,6,you",
            {},
            [[5, 1], [0, 6]],
            "1 absent combination",
        ),
        ("tank,food,count/1,a,5/1,b,1/2,a,2/2,b,6", {}, [[5, 1], [2, 6]], "labelled by 'tank'"),
        (
            "food,g,count/a,x,5/b,x,1/a,y,2/b,y,6",
            {"category": "FOOD"},
            [[5, 1], [2, 6]],
            "categories in 'food'",
        ),
        (
            "ill,rats/0,20/3,19/4,14",
            {"successes": "ill", "trials": "rats"},
            [[0, 20], [3, 16], [4, 10]],
            "out of trials",
        ),
        (
            "pond,a,b/1,5,1/2,2,6/3,0,0",
            {"labels": "pond"},
            [[5, 1], [2, 6], [0, 0]],
            "labelled by 'pond'",
        ),
        (
            "a,b,c/1,2,3/2,2,4",
            {"categories": ["a", "b", "c"]},
            [[1, 2, 3], [2, 2, 4]],
            "numbered by row",
        ),
        ("g\ta\tb/x\t1.000\t3", {"decimal": ","}, [[1000, 3]], "wide"),
        ("g,рыба,б/x,1,3", {"saved_as": "cp1251", "encoding": "cp1251"}, [[1, 3]], "рыба"),
    ],
)
def test_layouts(read, text, options, expected, said):
    counts = read(text, **options)
    assert counts.values.tolist() == expected
    assert said in counts.read_as


def test_several_labels(read):
    counts = read("lake,size,a,b/x,small,5,1/x,large,2,6")
    assert list(counts.group) == ["x / small", "x / large"]
    assert list(counts["size"]) == ["small", "large"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("pond,a,b/1,5,1/2,2,6/3,0,0", {}, "'pond' counts up by one"),
        ("season,a,b/2019,5,1/2021,2,6", {}, "'season' holds years"),
        ("tag,name,a,b/44,x,5,1/17,y,2,6", {}, "'tag' stands among the label"),
        ("g,walk,run,ride/x,5,100,3/y,2,600,1", {}, "'run' may be a label or a category"),
        ("run,walk,ride/5,1,3/2,6,1", {}, "'run' may be a label or a category"),
        ("tag,a,b/044,5,1/017,2,6", {}, "leading zeros"),
        ("g,a,b,seen/x,5,1,6/y,2,6,8", {}, "'seen' is the sum"),
        ("g,a,b,total/x,5,1,7/y,2,6,8", {}, "named like a total"),
        ("g,a,b/x,5,1/y,2,6/total,7,8", {}, "line 4, is labelled like a total"),
        ("a,b/5,1/2,6/7,7", {}, "sum of the rows above"),
        ("ill,rats/0,20/3,19/4,14", {}, "successes and trials, or two categories"),
        ("y,n/3,20", {}, "successes and trials, or two categories"),
        ("g,successes,trials/x,5,3", {}, "more successes than trials"),
        ("x,5,1/y,2,6", {}, "header row may be missing"),
        ("g,a,b/x,5,-1", {}, "line 2, column 'b': '-1' is not a count"),
        ("g,a,b/x,5,1.5", {}, "'1.5' is not a count"),
        ("g,a,b/x,5,/y,1,2", {}, "count is missing"),
        ("g,a,b/x,5,1O/y,1,2", {}, "'1O' is not a number"),
        ("g,a,b/x,1.000,3", {}, "could be 1000 or the fractional 1.000"),
        ("g;a;b/x;1,234;3", {}, "could be 1234"),
        ("g,a,b/x,1,234,3/y,1,2/z,3,1", {}, "line 2, has 4 cells"),
        ("g,a,b/x,5,1/x,2,6", {}, "lines 2 and 3"),
        ("g,a,a/x,5,1", {}, "several columns"),
        ("g,food,count/x,Fish,5/x,bird,1/y,fish,6", {}, "differ only in letter case"),
        ('g,a,b/"x,5,1/y,2,6/z,1,1/w,0,0', {}, "quote"),
        ("g,рыба,б/x,1,3", {"saved_as": "cp1251"}, "encoding="),
        ("g,a,b/x,5,1", {"labels": "h"}, "no column 'h'"),
        ("g,a,b/x,5,1", {"successes": "a"}, "Name both"),
        ("", {}, "no table"),
        ("# Constructed from biom file/#OTU ID\tS1\tS2", {}, "no table"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, text, options, message):
    with pytest.raises(mb.InputError, match=message):
        read(text, **options)


def test_limits_and_missing_things(tmp_path, monkeypatch):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(251_000_000)
    workbook = save(TABLES["wide"], "xlsx", tmp_path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    for path, message in (
        (tmp_path / "big.csv", "limit is 250 MB"),
        (tmp_path / "none.csv", "no file"),
        (tmp_path, "is a folder"),
        (workbook, r"pip install openpyxl.*\[excel\]"),
    ):
        with pytest.raises(mb.InputError, match=message):
            mb.read_counts(path)
