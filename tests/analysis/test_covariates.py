"""Covariates as labels, in tables, selections and figures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import mcbhatta as mb
from mcbhatta.cli import main

GRID = pd.DataFrame(
    {"age": np.tile(np.linspace(0, 1, 4)[::-1], 2), "sex": np.repeat(["f", "m"], 4)}
)


@pytest.fixture
def p(rng):
    scores = np.outer(GRID["age"] + (GRID["sex"] == "m"), [1, 0, -1])
    draws = softmax(scores + rng.normal(0, 0.2, (4, 250, 1, 3)), -1)
    coords = {"__obs__": range(8), "vote": list("xyz")}
    yield xr.DataArray(draws, coords, ["chain", "draw", "__obs__", "vote"], "p")
    plt.close("all")


def with_coords(p):
    return p.assign_coords({name: ("__obs__", GRID[name].to_numpy()) for name in GRID})


def test_rows_are_named_by_covariates_only_when_asked(p):
    plain = mb.summary(with_coords(p))
    assert plain.index[3] == "p[1, x]"
    filtered = GRID.set_axis(range(100, 108))
    for table in mb.summary(p, labels=filtered), mb.summary(with_coords(p), labels=["age", "sex"]):
        assert table.index[3] == "p[age=0.6667, sex=f, x]"
        assert_array_equal(table, plain)
    assert not with_coords(p).age.attrs


@pytest.mark.parametrize(
    ("coords", "rows"),
    [
        ({"sex": "m"}, [4, 5, 6, 7]),
        ({"age": 0.6667, "sex": ["f"]}, [1]),
        ({"age": [0, 2 / 3]}, [1, 3, 5, 7]),
        ({"age": slice(0.5, None)}, [0, 1, 4, 5]),
    ],
)
def test_selecting_by_covariates(p, coords, rows):
    whole = mb.estimate(p, labels=GRID)
    for result in (
        mb.estimate(p, labels=GRID, coords=coords),
        mb.estimate(with_coords(p), coords=coords),
    ):
        assert_allclose(result.estimate, whole.estimate[rows])
    assert len(mb.summary(whole, coords=coords)) == 3 * len(rows)


def test_a_float_index_is_printed_briefly_and_selected_as_printed(p):
    p = p[:, :, :4].assign_coords(__obs__=[0.1 + 0.2, 1 / 3, 0.33334, 2.0])
    assert list(mb.summary(p).index[::3]) == [f"p[{x}, x]" for x in (0.3, 0.3333, 0.33334, 2.0)]
    assert_allclose(mb.estimate(p, coords={"__obs__": 0.3}).estimate, mb.estimate(p).estimate[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": GRID[:5]}, "labels has 5 rows"),
        ({"labels": GRID.sample(frac=1, random_state=1)}, "shuffled"),
        ({"labels": GRID.assign(vote=1)}, "distinct names"),
        ({"labels": "age"}, "labels takes a DataFrame"),
        ({"labels": GRID, "coords": {"age": 0.5}}, "whose labels are '1.0', '0.6667'"),
        ({"labels": GRID, "coords": {"height": 1}}, "'age', 'sex'"),
    ],
)
def test_bad_input(p, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.estimate(p, **options)


def test_curves_have_a_panel_for_each_other_value(p):
    result = mb.estimate(p, labels=GRID)
    for axes in mb.plots.curves(p, labels=GRID), mb.plots.curves(result, x="age"):
        assert [ax.get_title() for ax in axes] == ["sex = f", "sex = m"]
        assert_allclose(
            axes[1].lines[0].get_xydata().T, [GRID["age"][:3:-1], result.estimate[:3:-1, 0]]
        )
    with pytest.raises(mb.InputError, match="nothing tells apart"):
        mb.plots.curves(p, labels=GRID[["age"]])
    with pytest.raises(mb.InputError, match="labels="):
        mb.plots.curves(p)


def test_the_forest_keeps_a_vectors_rows_together(p):
    ax = mb.plots.forest(p.transpose(..., "__obs__"), labels=GRID, ax=plt.subplots()[1])
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names[3:6] == [f"age=0.6667, sex=f, {vote}" for vote in "xyz"]
    assert [patch.get_y() for patch in ax.patches if patch.get_zorder() == 0] == [
        2.5,
        8.5,
        14.5,
        20.5,
    ]


@pytest.mark.filterwarnings("ignore::mcbhatta.ReliabilityWarning")
def test_summary_shows_a_collapsed_result_and_one_tiny_entry_stays_alone(rng):
    result = mb.estimate_collapsed({"a": rng.gamma(90, 0.01, (4, 250, 1)) * [1e-7, 3, 5]}, "a")
    table = mb.summary(result, round_to="none")
    assert_array_equal(table["estimate"], result.estimate)
    for text in repr(mb.summary(result)), mb.summary(result).iloc[:, :2]._repr_html_():
        assert f"{result.estimate.values[2]:.6f}"[:4] in text
        assert "e-01" not in text
    with pytest.raises(mb.InputError, match="This is a result"):
        mb.summary(result, loss="1-B")


def test_the_command_selects_and_labels(p, tmp_path):
    mb.save(with_coords(p), tmp_path / "trace.nc")
    flags = f"estimate {tmp_path}/trace.nc --select age=0.6667 --select sex=m --labels age,sex"
    text = CliRunner().invoke(main, flags.split(), catch_exceptions=False).stdout
    assert [line.split()[:4] for line in text.splitlines()[4:7]] == [
        ["5", "0.6667", "m", v] for v in "xyz"
    ]


def test_labels_that_repeat_keep_the_index(p):
    assert mb.summary(p, labels=GRID[["sex"]]).index[3] == "p[1, sex=f, x]"
