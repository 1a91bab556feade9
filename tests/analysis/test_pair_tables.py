"""Contrasts and distances in tables, files, figures and commands, and tables with split labels."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import mcbhatta as mb
from mcbhatta.cli import main
from tests.helpers import ROOT, allow_unreliable

pytestmark = allow_unreliable
GRID = pd.DataFrame({"income": [30, 30, 10, 10], "children": ["present", "absent"] * 2})
WORK = ["no", "part", "full"]


@pytest.fixture
def p(rng):
    values = rng.dirichlet([4, 6, 9], (2, 100, 4))
    yield xr.DataArray(values, {"work": WORK}, ["chain", "draw", "row", "work"], "p")
    plt.close("all")


@pytest.fixture
def effects(p):
    """Present less absent, as (income, work), at the incomes 10 and 30."""
    means = p.values.mean((0, 1))
    return means[[2, 0]] - means[[3, 1]]


@pytest.fixture
def periods(p):
    return p[:, :, :3].rename(row="period").assign_coords(period=[1, 2, 3])


def by_children(function, p, **options):
    return function(p, labels=GRID, between="children", **options)


def row_texts(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


@pytest.mark.parametrize("reference", [None, "absent"])
def test_each_pair_is_named_once_also_after_saving(p, effects, reference, tmp_path):
    result = by_children(mb.contrast, p, reference=reference)
    mb.save(result, tmp_path / "result.nc")
    for source in result, mb.load(tmp_path / "result.nc"):
        table = mb.summary(source, round_to="none")
        assert list(table.index) == [
            f"income={income}, present − absent, {work}" for income in (10, 30) for work in WORK
        ]
        assert_allclose(table["difference"], effects.ravel())
    assert list(table)[1:5] == ["mcse", "ci_2.5%", "ci_97.5%", "prob_positive"]
    assert len(mb.summary(result, coords={"income": [30]})) == 3


def test_a_selection_loses_only_diagonals_and_mirror_images(periods):
    def names(result):
        return [name.replace("period ", "") for name in mb.summary(result).index]

    result = mb.contrast(periods).sel(work="no")
    assert names(result) == ["2 − 1", "3 − 1", "3 − 2"]
    assert names(result.sel(period_other=2)) == ["1 − 2", "3 − 2"]
    assert names(result.sel(period=[1, 2])) == ["1 − 3", "2 − 1", "2 − 3"]
    assert names(mb.distance(periods)) == ["1 vs 2", "1 vs 3", "2 vs 3"]
    renamed = result.rename(period="wave", period_other="wave_other")
    assert names(renamed)[0] == "wave 2 − wave 1"
    assert len(names(mb.distance(periods, to=periods, between="period"))) == 9
    with pytest.raises(mb.InputError, match="no pair of different vectors"):
        mb.summary(result.sel(period=1, period_other=1))


def test_sides_are_named_by_covariates_or_variables(p):
    table = mb.summary(mb.distance(p, labels=GRID, reference=3))
    assert table.index[0] == "income: 30 vs 10, children: present vs absent"
    trace = xr.Dataset({"after": p[:, :, 0], "before": p[:, :, 1]})
    assert mb.summary(mb.contrast(trace, "after", to="before")).index[0] == "after − before, no"
    assert list(mb.summary(mb.distance(trace, "after", to="before")).index) == ["after vs before"]


@pytest.mark.parametrize("options", [{"labels": GRID}, {"ci_prob": 0.5}, {"binary": True}])
def test_what_needs_the_draws_is_refused(p, options):
    with pytest.raises(mb.InputError, match=f"'{next(iter(options))}' cannot apply"):
        mb.summary(mb.contrast(p), **options)


@pytest.mark.parametrize(
    ("file", "row_count", "name", "place"),
    [
        ("fourth_saved/contrast", 18, "Hancock − George, fish", (1, 0, 0)),
        ("fourth_saved/log_ratio", 12, "George, bird", (0, 1)),
        ("third_saved/pairs", 6, "George vs Trafford", (0, 3)),
        ("third_saved/exact_distance", 6, "George vs Hancock", (0, 1)),
        ("third_saved/to_trace", 4, "Hancock", (1,)),
    ],
)
def test_results_of_earlier_releases(file, row_count, name, place):
    result = mb.load(ROOT / "tests" / "released" / f"{file}.nc")
    table = mb.summary(result, round_to="none")
    assert len(table) == row_count
    assert table.loc[name].iloc[0] == result[table.columns[0]].values[place]


def test_a_split_table_unstacks_in_the_order_of_its_labels(p, effects):
    result = by_children(mb.contrast, p, reference="absent")
    table = mb.summary(result, split_labels=True, round_to="none")
    assert table.index.names == ["income", "children", "children_other", "work"]
    wide = table["difference"].unstack("work")
    assert list(wide) == WORK
    assert_allclose(wide, effects)

    means = mb.summary(p, labels=GRID, split_labels=True, round_to="none")["mean"]
    wide = means.unstack("children")
    assert_allclose(wide["present"] - wide["absent"], effects.ravel())
    repeated = mb.summary(p, labels=GRID[["income"]], split_labels=True)
    assert repeated.index.names == ["row", "income", "work"]


def test_several_variables_share_the_levels_that_they_have(p):
    trace = xr.Dataset({"p": p, "q": p[:, :, 0]})
    means = mb.summary(trace, labels=GRID, split_labels=True, round_to="none")["mean"]
    assert means.index.names == ["variable", "income", "children", "work"]
    assert_allclose(means["p", 10, "absent", "part"], p[:, :, 3, 1].mean())
    assert_allclose(means["q", "", "", "full"], p[:, :, 0, 2].mean())
    with pytest.raises(mb.InputError, match="labels has 7 rows"):
        mb.summary(trace, labels=pd.DataFrame({"x": range(7)}))


def test_negative_values_and_tiny_errors_keep_their_digits():
    columns = {
        "difference": [-0.00001, -3.21987e-7, -0.123456789],
        "mcse": [0.0123, 1.234e-9, 2.345e-6],
        "lower": [-0.45678, -9.87654e-7, -0.234567891],
        "gain": [1, 1, 1e6],
    }
    variables = {name: ("row", values) for name, values in columns.items()}
    result = xr.Dataset(variables, attrs={"metric": "difference", "ci_prob": 0.9})
    table = mb.summary(result)
    assert [str(value) for value in table["difference"]] == ["0.0", "-3.22e-07", "-0.1234568"]
    assert table["ci_5%"].tolist() == [-0.457, -9.877e-7, -0.2346]
    assert repr(mb.summary(result.isel(row=[2]))).split()[-4:-2] == ["-0.1234568", "2.3e-06"]
    assert str(mb.summary(result, round_to=2)["difference"].iloc[0]) == "0.0"


def test_csv_has_the_table_with_safe_labels(p, effects, tmp_path):
    result = by_children(mb.contrast, p.assign_coords(work=["=1", "b", "c"]), reference="absent")
    mb.save(result, tmp_path / "effects.tsv")
    table = pd.read_csv(tmp_path / "effects.tsv", sep="\t")
    assert table.iloc[0, :4].tolist() == [10, "present", "absent", "'=1"]
    assert_allclose(table["difference"], effects.ravel())


def test_the_figure_of_a_contrast_follows_each_category_along_the_covariate(p, effects):
    ax = mb.plots.contrast(by_children(mb.contrast, p, reference="absent"))
    assert ax.get_title() == "present − absent"
    assert row_texts(ax) == [f"{work}, income={income}" for work in WORK for income in (10, 30)]
    assert_allclose(ax.collections[1].get_offsets()[:, 0], effects.T.ravel())


def test_figures_use_the_users_words(periods):
    assert row_texts(mb.plots.contrast(mb.contrast(periods)))[0] == "period 2 − period 1, no"
    trace = xr.Dataset({"present": periods, "absent": periods.roll(period=1)})
    ax = mb.plots.contrast(mb.contrast(trace, "present", to="absent", metric="log_odds_ratio"))
    assert ax.get_xlabel() == "log odds ratio: present − absent"
    ax = mb.plots.distances(mb.distance(trace, "present", to="absent", between="period"))
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("present", "absent")
    assert row_texts(ax)[0].startswith("period ")


def test_distances_at_each_value_of_a_covariate_are_listed(p):
    ax = mb.plots.distances(by_children(mb.distance, p, metric="B"), sort=False)
    assert (ax.get_title(), row_texts(ax)) == ("absent vs present", ["income=10", "income=30"])
    overlaps = np.sqrt(p.values[:, :, [2, 0]] * p.values[:, :, [3, 1]]).sum(-1).mean((0, 1))
    assert_allclose(ax.collections[1].get_offsets()[:, 0], overlaps)


def test_the_commands(p, effects, tmp_path):
    mb.save(p.assign_coords({name: ("row", list(GRID[name])) for name in GRID}), tmp_path / "p.nc")

    def run(command, flags):
        return CliRunner().invoke(main, [command, str(tmp_path / "p.nc"), *flags.split()])

    text = run("contrast", "--between children --reference-level absent --format csv").stdout
    table = pd.read_csv(io.StringIO(text))
    assert table.iloc[0, :4].tolist() == [10, "present", "absent", "no"]
    assert_allclose(table["difference"], effects.ravel())
    lines = run("distance", "--between income --reference-level 30").stdout.splitlines()
    assert [line.split()[:3] for line in lines[4:6]] == [
        ["absent", "10", "30"],
        ["present", "10", "30"],
    ]
    assert "--reference-level" in run("contrast", "--between children --reference absent").stderr
