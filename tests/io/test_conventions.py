"""Other tools' tables, and what is asked or doubted where a table has two readings."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mcbhatta as mb
from mcbhatta.adapter.read.reading import read_draws
from tests.helpers import allow_unreliable, minimiser
from tests.io.conventions import CHAINED, COUNTS, SINGLE, observations
from tests.io.forms import FORMS, save

seeds = st.integers(0, 2**32 - 1)


def as_frame(rows):
    return pd.DataFrame(rows[1:], columns=rows[0])


@pytest.mark.parametrize("name", [*CHAINED, *SINGLE])
@settings(max_examples=12)
@given(seed=seeds, size=st.integers(2, 4), form=st.sampled_from(FORMS))
def test_draws_come_back(name, seed, size, form):
    rng = np.random.default_rng(seed)
    draws = rng.dirichlet(np.arange(size) + 2, (1 + (name in CHAINED), 24)).round(7)
    rows = (CHAINED | SINGLE)[name](draws)
    with tempfile.TemporaryDirectory() as folder:
        loaded = mb.load(save(rows, form, Path(folder)))
    assert f"{len(draws)} chain(s) of 24 draws" in loaded.attrs["read_as"]
    for data in loaded, as_frame(rows):
        found = read_draws(data)
        assert_array_equal(found.posterior.values.reshape(draws.shape), draws)
        assert not found.provenance.doubts


@pytest.mark.parametrize("name", [*COUNTS, "observations"])
@settings(max_examples=12)
@given(seed=seeds, form=st.sampled_from(FORMS))
def test_counts_come_back(name, seed, form):
    rng, tallied = np.random.default_rng(seed), name == "observations"
    counts = rng.integers(1, 6 if tallied else 1800, rng.integers(3, 6, 2))
    rows = observations(counts) if tallied else COUNTS[name](counts)
    options = {"tally": "prey"} if tallied else {}
    with tempfile.TemporaryDirectory() as folder:
        assert_array_equal(mb.read_counts(save(rows, form, Path(folder)), **options), counts)
    assert_array_equal(mb.read_counts(as_frame(rows), **options), counts)


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def draws(rng):
    return rng.dirichlet([2, 3, 5], 600).round(7)


def lines(*columns, separator=" "):
    return "".join(
        separator.join(map(str, row)) + "\n" for row in np.column_stack(columns).tolist()
    )


@pytest.mark.parametrize(
    ("header", "logs"),
    [
        ("weight logl a b c\n", False),
        ("#   weight  minuslogpost   a b c\n", False),
        ("#logwt logl a b c\n", True),
        ("", False),
    ],
)
def test_weighted_samples(write, draws, header, logs):
    weights = (draws[:, 0] + 0.1).round(7)
    write("run.paramnames", "a  \\alpha\nb  b\nc*  1 - a - b\n")
    path = write("run_1.txt", header + lines(np.log(weights) if logs else weights, -weights, draws))
    assert_allclose(
        mb.estimate(mb.load(path)).estimate, minimiser(draws, "1-B^2", weights)[0], 1e-5
    )


def test_chains_with_multiplicities_are_trimmed_to_join(write, draws):
    header = "# weight minuslogpost p[1] p[2] p[3]\n"
    paths = [
        write(f"run.{i}.txt", header + lines(np.arange(len(part)) % 3 + 1, part[:, 0], part))
        for i, part in enumerate([draws[:320], draws[320:]])
    ]
    assert_array_equal(mb.load(paths)["posterior"]["p"], [draws[40:320], draws[320:]])


@pytest.mark.parametrize(
    "names",
    [("CODAchain1.txt", "CODAindex.txt"), ("coda1.txt", "codaIndex.txt"), ("a.out", "a.ind")],
)
def test_coda(write, draws, names):
    text = "".join(f"{1001 + i}\t{value}\n" for column in draws.T for i, value in enumerate(column))
    path = write(names[0], text)
    with pytest.raises(mb.InputError, match="CODA's index"):
        mb.load(path)
    write(names[1], "p[1] 1 600\np[2] 601 1200\np[3] 1201 1800\n")
    assert_array_equal(mb.load(path)["posterior"]["p"], [draws])
    write(names[0], text[: text.rindex("1600")])
    with pytest.raises(mb.InputError, match="1799 lines"):
        mb.load(path)


@pytest.mark.parametrize("top", ["[ID: 2713]\n", "# <a b='c', d='e'/>\n" * 300, "```\n"])
def test_what_stands_above_the_header(write, draws, top):
    path = write("a.log", top + "p.1\tp.2\tp.3\n" + lines(draws[:30], separator="\t"))
    assert_array_equal(mb.load(path)["posterior"]["p"], [draws[:30]])


def test_r_row_names_without_a_heading(write, draws):
    body = "".join(f'"{i + 1}" {a} {b} {c}\n' for i, (a, b, c) in enumerate(draws))
    assert_array_equal(mb.load(write("a", '"a" "b" "c"\n' + body))["posterior"]["p"], [draws])
    counts = mb.read_counts(write("b", '"fish" "bird"\n"A" 12 3\n"B" 4 9\n'))
    assert counts.to_pandas().to_dict("index") == {
        "A": {"fish": 12, "bird": 3},
        "B": {"fish": 4, "bird": 9},
    }
    with pytest.raises(mb.InputError, match="has 4 cells"):
        mb.read_counts(write("c", "g,a,b\nx,1,234,3\ny,2,345,1\n"))


def test_a_column_of_groups(draws):
    frame = pd.DataFrame(draws, columns=list("abc")).assign(site=["north", "south"] * 300)
    found = read_draws(frame)
    assert_array_equal(found.posterior.values[0], draws.reshape(300, 2, 3))
    assert list(found.labels.coords["site"].values) == ["north", "south"]
    with pytest.raises(mb.InputError, match="300 rows for 'north', but 299"):
        mb.estimate(frame.assign(draw=np.arange(600) // 2)[:-1])


@pytest.mark.parametrize(
    ("column", "doubt"),
    [
        ({"run": np.arange(600) // 200}, "values of 'run' were pooled"),
        ({"model": ["x"] * 250 + ["y"] * 350}, "values of 'model' were pooled"),
        ({"weight": np.linspace(1, 2, 600) ** 2}, "pass weights='weight'"),
    ],
)
def test_a_doubt_warns_until_the_columns_are_named(tmp_path, draws, column, doubt):
    path = tmp_path / "draws.csv"
    pd.DataFrame(draws, columns=["p[1]", "p[2]", "p[3]"]).assign(**column).to_csv(path, index=False)
    with pytest.warns(mb.ReliabilityWarning, match=doubt):
        doubted = mb.estimate(mb.load(path))
    assert (doubted["flags"] == 1024).all()
    named = mb.estimate(mb.load(path, columns=["P[1]", "p[2]", "p[3]"]))
    for result in doubted, named:
        assert_allclose(result.estimate, minimiser(draws, "1-B^2")[0], 1e-5)


def test_a_sampler_statistic_is_never_the_probability(rng):
    columns = {"iteration": np.arange(50), "lp": -rng.random(50), "acceptance_rate": rng.random(50)}
    with pytest.raises(mb.InputError, match="None of the variables"):
        mb.estimate(pd.DataFrame(columns | {"mu": 5 * rng.random(50)}))


@pytest.mark.parametrize("burn_in", [60, 0.1])
@pytest.mark.parametrize("suffix", ["csv", "nc", "npy"])
def test_burn_in(tmp_path, rng, burn_in, suffix):
    draws = rng.dirichlet([3000, 2000, 500], 600)
    draws[:4] = [0.2, 0.3, 0.5]
    path = tmp_path / f"draws.{suffix}"
    pd.DataFrame(draws, columns=list("abc")).to_csv(tmp_path / "draws.csv")
    mb.load(tmp_path / "draws.csv").to_netcdf(tmp_path / "draws.nc")
    np.save(tmp_path / "draws.npy", draws)
    with pytest.warns(mb.ReliabilityWarning, match="burn-in was left in") as caught:
        mb.estimate(mb.load(path))
    assert "rare category" not in str(caught[0].message)
    result = mb.estimate(mb.load(path, burn_in=burn_in))
    assert_allclose(result.estimate, minimiser(draws[60:], "1-B^2")[0], 1e-5)
    for bad, message in (600, "drop all 600"), (1.5, "whole number"), (-1, "whole number"):
        with pytest.raises(mb.InputError, match=message):
            mb.load(path, burn_in=bad)


def test_series_of_weights_follows_the_frames_rows(rng, draws):
    frame = pd.DataFrame(draws, columns=list("abc")).assign(chain=np.arange(600) % 2)
    weights = pd.Series(draws[:, 0] + 0.1).sample(frac=1, random_state=0)
    expected = minimiser(draws, "1-B^2", draws[:, 0] + 0.1)[0]
    assert_allclose(mb.estimate(frame, weights=weights).estimate, expected, 1e-5)


@pytest.mark.parametrize(
    ("text", "question", "answer", "expected"),
    [
        (
            "pond y1 y2 y3/1 20 5 3/1 8 1 16/2 4 12 2/2 15 7 0/3 6 10 4/3 9 6 9",
            "codes of groups.*categories=",
            {"categories": ["y1", "y2", "y3"]},
            [20, 5, 3],
        ),
        (
            "Name,At-Bats,Hits,Average,Season/A,40,14,0.35,120/B,40,10,0.25,98",
            "successes= and trials=",
            {"successes": "Hits", "trials": "At-Bats"},
            [14, 26],
        ),
        (
            "density,pred,surv/10,no,9/10,no,7/25,yes,12",
            "successes= and trials=",
            {"successes": "surv", "trials": "density"},
            [9, 1],
        ),
        ("g,a,b/x,5,1/x,2,6", r"labels=\[\]", {"labels": []}, [5, 1]),
        ("site,prey/A,fish/A,frog/B,fish/A,fish", "tally=", {"tally": "prey"}, [2, 1]),
        ("bird,weight,prey/a,212,fish/b,187,frog/c,240,fish", "tally=", {"tally": "prey"}, 2),
    ],
)
def test_advice_leads_to_the_right_reading(write, text, question, answer, expected):
    path = write("counts.csv", text.replace("/", "\n"))
    with pytest.raises(mb.InputError, match=question):
        mb.read_counts(path)
    assert mb.read_counts(path, **answer).values[0].tolist() == expected


@pytest.mark.parametrize(
    ("text", "doubt", "first_row"),
    [
        ("year,WA,MT,ID/2020,5,1,7/2021,2,6,3", "'ID'.*read as a label", [5, 1]),
        ("shop,date,fig,plum/x,7,5,1/y,3,2,6", "'date'.*read as a label", [5, 1]),
        ("g,ph,Otu1,Otu2/x,7,5,1/y,3,2,6", "'ph' stands before a numbered series", [7, 5, 1]),
        ("g,a,b/x,15,1/y,2,6/Yhteensä,17,7", "'Yhteensä', is the sum", [15, 1]),
        ("food,eaten,kind/a,5,meat/b,1,meat/c,2,plant", "'kind' was not used", 5),
    ],
)
def test_a_reading_that_may_be_right_warns(write, text, doubt, first_row):
    with pytest.warns(mb.ReliabilityWarning, match=doubt):
        counts = mb.read_counts(write("counts.csv", text.replace("/", "\n")))
    assert counts.values[0].tolist() == first_row


def test_all_is_a_label_unless_it_adds_up(write):
    assert mb.read_counts(write("a.csv", "g,a,b\nsome,5,1\nnone,2,6\nall,3,3\n")).shape == (3, 2)


@allow_unreliable
def test_frames_given_to_fit():
    raw = as_frame(observations(np.array([[3, 1, 2], [1, 4, 2]])))
    expected = mb.exact.dirichlet(np.array([[3, 1, 2], [1, 4, 2]]) + 0.5).estimate
    for frame in (
        pd.crosstab(raw.site, raw.prey, margins=True),
        pd.crosstab(raw.site, raw.prey).reset_index(),
        raw.groupby(["site", "prey"]).size().reset_index(name="n"),
    ):
        assert_allclose(mb.fit(frame, method="direct").result.estimate, expected)
    with pytest.warns(mb.ReliabilityWarning, match="'year' was read as a category"):
        mb.fit(pd.DataFrame({"year": [2020, 2021], "a": [3, 1], "b": [1, 4]}), method="direct")
    with pytest.warns(mb.ReliabilityWarning, match="transpose=True"):
        mb.fit(pd.DataFrame([[3, 1], [1, 4]], ["OTU1", "OTU2"]), method="direct")
