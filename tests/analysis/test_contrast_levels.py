"""Contrasts and distances between the levels of a covariate, and against a reference level."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import digamma, logit, softmax

import mcbhatta as mb
from tests.helpers import allow_unreliable, dirichlet_with_gradients

pytestmark = allow_unreliable
SAMPLES = ["chain", "draw"]
INCOMES = [0.1 + 0.2, 1 / 3, 2.0]
KIDS = ["many", "none", "one"]
ORDERED = pd.MultiIndex.from_product([INCOMES, KIDS], names=["income", "kids"]).to_frame(False)
SHUFFLE = [7, 2, 3, 0, 8, 5, 1, 6, 4]
GRID = ORDERED.iloc[SHUFFLE].reset_index(drop=True)
BY_KIDS = {"labels": GRID, "between": "kids", "reference": "none"}


@pytest.fixture
def cube(rng):
    """Draws with a dim for each covariate, from which the expected values are taken."""
    values = rng.dirichlet([4, 6, 9], (2, 100, 3, 3))
    coords = {"income": INCOMES, "kids": KIDS, "work": ["no", "part", "full"]}
    return xr.DataArray(values, coords, [*SAMPLES, *coords], "p")


def as_rows(cube, order=SHUFFLE):
    values = cube.values.reshape(2, 100, 9, 3)[:, :, order]
    return xr.DataArray(values, {"work": cube["work"]}, [*SAMPLES, "row", "work"], "p")


def with_columns(rows, grid=GRID):
    return rows.assign_coords({name: ("row", grid[name].to_numpy()) for name in grid})


def against_none(cube):
    return cube.drop_sel(kids="none") - cube.sel(kids="none", drop=True)


def assert_summarises(result, series, name="difference"):
    series = series.transpose(*SAMPLES, *result[name].dims)
    for dim in series.indexes:
        assert result[dim].values.tolist() == series[dim].values.tolist()
    assert_allclose(result[name], series.mean(SAMPLES), atol=1e-7)
    assert_allclose(result["lower"], series.quantile(0.025, SAMPLES), atol=1e-7)


def test_all_pairs_of_levels_at_each_value_of_the_other_column(cube):
    rows = as_rows(cube)
    before = rows.copy()
    result = mb.contrast(rows, labels=GRID, between="kids")
    assert result["difference"].dims == ("income", "kids", "kids_other", "work")
    assert_summarises(result, cube - cube.rename(kids="kids_other"))
    xr.testing.assert_identical(rows, before)


@pytest.mark.parametrize("route", ["labels", "coords", "stacked", "dask", "dims"])
def test_a_reference_is_subtracted_from_each_other_level(cube, route):
    data, labels = {
        "labels": (as_rows(cube), GRID),
        "coords": (with_columns(as_rows(cube)), None),
        "stacked": (cube.stack(row=["kids", "income"]), None),
        "dask": (as_rows(cube).chunk(draw=50, row=4), GRID),
        "dims": (cube, None),
    }[route]
    result = mb.contrast(data, dim="work", labels=labels, between="kids", reference="none")
    assert result["difference"].dims == ("income", "kids", "work")
    assert result["kids_other"].item() == "none"
    assert_summarises(result, against_none(cube))


def test_only_the_labels_are_held_fixed(cube):
    rows = with_columns(as_rows(cube), GRID.assign(number=range(9)))
    result = mb.contrast(rows, labels=["income", "kids"], between="kids", reference="none")
    assert_summarises(result, against_none(cube))


def test_distances_between_float_levels_that_are_typed_as_printed(cube):
    result = mb.distance(as_rows(cube), labels=GRID, between="income", reference=0.3333, metric="B")
    overlaps = np.sqrt(cube.isel(income=[0, 2]) * cube.isel(income=1, drop=True)).sum("work")
    assert_summarises(result, overlaps, "distance")


def test_a_categorical_keeps_its_order_even_through_a_file(cube, tmp_path):
    order = ["none", "one", "many"]
    grid = GRID.assign(kids=pd.Categorical(GRID["kids"], [*order, "unused"]))
    result = mb.contrast(as_rows(cube), labels=grid, between="kids")
    ordered = cube.sel(kids=order)
    assert_summarises(result, ordered - ordered.rename(kids="kids_other"))
    mb.save(mb.estimate(as_rows(cube), labels=grid), tmp_path / "estimate.nc")
    table = mb.summary(mb.load(tmp_path / "estimate.nc"), split_labels=True)
    assert list(table["estimate"].unstack("kids")) == order


def test_a_selection_a_single_column_and_coins(cube):
    rows = as_rows(cube)
    selected = mb.contrast(rows, coords={"income": 2.0, "kids": ["none", "one"]}, **BY_KIDS)
    assert_summarises(selected, against_none(cube).sel(income=[2.0], kids=["one"]))
    alone = mb.contrast(
        as_rows(cube, [2, 0, 1]),
        **BY_KIDS | {"labels": ORDERED["kids"].iloc[[2, 0, 1]].set_axis(range(3))},
    )
    assert_summarises(alone, against_none(cube).isel(income=0))
    coins = mb.contrast(rows.sel(work="no"), binary=True, **BY_KIDS)
    assert_summarises(coins, against_none(cube).sel(work="no"))


def test_further_dims_and_columns(cube):
    years = xr.concat([cube, cube.roll(work=1)], "year")
    rows = xr.concat([as_rows(year) for year in years], "year")
    assert_summarises(mb.contrast(rows, **BY_KIDS), against_none(years))

    both = xr.concat([as_rows(year) for year in years], "row")
    grid = pd.concat([GRID.assign(year=0), GRID.assign(year=1)], ignore_index=True)
    assert_summarises(mb.contrast(both, **BY_KIDS | {"labels": grid}), against_none(years))


def test_columns_that_are_no_full_grid_stay_along_the_rows(cube):
    grid = GRID.assign(band=np.where(GRID["income"] < 1, "low", "high"))
    result = mb.contrast(as_rows(cube), **BY_KIDS | {"labels": grid})
    assert result["band"].values.tolist() == ["low", "low", "high"]
    assert_summarises(result.swap_dims(row="income"), against_none(cube))


def test_weights_and_averages(cube, rng):
    weights = rng.uniform(1, 3, (2, 100))
    result = mb.contrast(as_rows(cube), weights=weights, **BY_KIDS)
    assert_allclose(result["difference"], np.average(against_none(cube), (0, 1), weights))
    other = cube.roll(kids=1)
    both = mb.average({"a": as_rows(cube), "b": as_rows(other)}, {"a": 1, "b": 3})
    expected = against_none(0.25 * cube + 0.75 * other).mean(SAMPLES)
    assert_allclose(mb.contrast(both, **BY_KIDS)["difference"], expected)


def test_a_direct_trace(rng):
    trace = mb.fit(rng.integers(1, 20, (9, 3)), method="direct", draws=100, random_seed=1).trace
    means = trace.posterior["p"].values.mean((0, 1))[np.argsort(SHUFFLE)].reshape(3, 3, 3)
    assert_allclose(mb.contrast(trace, **BY_KIDS)["difference"], means[:, [0, 2]] - means[:, [1]])


def test_the_gain_is_kept_and_the_log_odds_have_their_closed_form(rng):
    alpha = np.array([[8.0, 12, 20], [20, 9, 7], [11, 11, 30], [25, 14, 9]])
    grid = pd.DataFrame({"age": [2, 1, 1, 2], "sex": list("mfmf")})
    trace = dirichlet_with_gradients(rng, alpha)
    result = mb.contrast(trace, labels=grid, between="sex", reference="f", metric="log_odds_ratio")
    log_odds = digamma(alpha) - digamma(alpha.sum(1, keepdims=True) - alpha)
    errors = result["difference"].sel(sex="m") - (log_odds[[2, 0]] - log_odds[[1, 3]])
    assert (result["gain"] > 20).all()
    assert (abs(errors) < 4 * result["mcse"]).all()


def test_the_other_side_is_matched_by_its_columns_or_else_by_row(cube):
    other = cube.roll(work=1)
    expected = cube - other.sel(kids="none", drop=True)
    trace = xr.Dataset({"p": as_rows(cube), "q": as_rows(other)})
    assert_summarises(mb.contrast(trace, "p", to="q", **BY_KIDS), expected)

    fixed = other.isel(chain=0, draw=0)
    unshuffled = with_columns(as_rows(other, range(9)), ORDERED).isel(chain=0, draw=0)
    for to in unshuffled, unshuffled.rename(row="case"):
        result = mb.contrast(trace, "p", to=to, labels=GRID, between="kids")
        assert_summarises(result, cube - fixed.rename(kids="kids_other"))
    for to in unshuffled.drop_vars("income"), unshuffled[1:]:
        with pytest.raises(mb.InputError, match="rows of to do not match"):
            mb.contrast(trace, "p", to=to, **BY_KIDS)


def test_unlabelled_vectors_keep_their_numbers(cube):
    rows = as_rows(cube)
    result = mb.contrast(rows, reference=1)
    assert result["row"].values.tolist() == [0, *range(2, 9)]
    assert_allclose(result["difference"].sel(row=2), (rows[:, :, 2] - rows[:, :, 1]).mean(SAMPLES))


def test_a_fault_of_the_reference_reaches_its_pairs(cube):
    lakes = cube.isel(income=0, drop=True).copy()
    lakes[:, :, 1] = [0.2, 0.3, 0.5]
    flags = mb.distance(lakes, reference="none")["flags"]
    assert (flags != 0).all()
    assert (flags == mb.distance(lakes)["flags"].sel(kids=flags["kids"], kids_other="none")).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "two"}, "the levels of 'kids' are 'many', 'none', 'one'"),
        ({"reference": [0.2, 0.3, 0.5]}, "pass them as to="),
        ({"between": None}, "name one of the columns 'income', 'kids' with between="),
        ({"between": "age"}, "dims and columns 'row', 'income', 'kids'"),
        ({"between": None, "to": [0.2, 0.3, 0.5]}, "Name the dim or column"),
        ({"coords": {"row": range(1, 9)}}, "no row has income=2.0, kids=none"),
        ({"coords": {"kids": "none"}}, "single vector along 'kids'"),
        ({"labels": GRID[["kids"]]}, "3 rows have kids=many"),
        ({"labels": GRID.assign(income=1.5)}, "3 rows have income=1.5, kids=many"),
        ({"labels": GRID.mask(GRID == 2.0)}, "'income' has no value in row 0"),
    ],
)
def test_bad_input(cube, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.contrast(as_rows(cube), **BY_KIDS | options)


def test_log_odds_ratios_of_vectors_and_coins(cube):
    result = mb.contrast(as_rows(cube), metric="log_odds_ratio", **BY_KIDS)
    assert_summarises(result, against_none(logit(cube)))
    coins = mb.contrast(as_rows(cube)[..., 0], binary=True, metric="log_odds_ratio", **BY_KIDS)
    assert_summarises(coins, against_none(logit(cube[..., 0])))


def test_log_odds_keep_their_digits_where_a_share_rounds_to_one(rng):
    scores = rng.normal([[-60, 0, -70], [-90, 0, -80]], 1, (2, 100, 2, 3))
    log_odds = scores[..., 1] - np.logaddexp(scores[..., 0], scores[..., 2])
    result = mb.contrast(softmax(scores, -1), reference=0, metric="log_odds_ratio")
    assert_allclose(result["difference"][0, 1], np.diff(log_odds).mean(), rtol=1e-12)


def test_a_certain_outcome_makes_the_log_odds_ratio_infinite(rng):
    coins = rng.uniform(0.2, 0.8, (2, 100, 2))
    coins[0, 0, 1] = 1
    with pytest.warns(mb.ReliabilityWarning, match="no finite mean"):
        result = mb.contrast(coins, binary=True, reference=0, metric="log_odds_ratio")
    assert result["difference"].item() == np.inf
    assert np.isnan(result["mcse"].item())
    assert np.isfinite(result["upper"].item())
