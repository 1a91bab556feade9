import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import entropy

import mcbhatta as mb

FORMULAS = {
    "1-B": lambda p, q: 1 - np.sqrt(p * q).sum(-1),
    "1-B^2": lambda p, q: 1 - np.sqrt(p * q).sum(-1) ** 2,
    "squared": lambda p, q: np.square(p - q).sum(-1),
    "KL": lambda p, q: entropy(*np.broadcast_arrays(p, q), axis=-1),
}
FOODS, LAKES = ["fish", "bird", "other"], ["George", "Hancock"]


@pytest.fixture
def tables(rng):
    return [pd.DataFrame(rng.dirichlet([1, 2, 3], 2), LAKES, FOODS) for _ in range(2)]


@pytest.mark.parametrize("name", FORMULAS)
def test_every_container_is_matched_by_label(tables, name):
    p, q = tables
    expected, shuffled = FORMULAS[name](p.values, q.values), q.iloc[::-1, [2, 0, 1]]
    np.testing.assert_allclose(mb.loss(p.values, q.values, name), expected)
    pd.testing.assert_series_equal(mb.loss(p, shuffled, name), pd.Series(expected, LAKES))
    first, second = (xr.DataArray(it, dims=["lake", "food"]) for it in (p, shuffled))
    for pair in (first, second.T), (first, shuffled), (p, second), (first, second.rename(food="k")):
        found = mb.loss(*pair, name).sel(lake=LAKES)
        np.testing.assert_allclose(found, expected)
    one = mb.loss(p.iloc[0].to_dict(), shuffled.loc["George"], name)
    assert isinstance(one, float)
    assert one == pytest.approx(expected[0])
    rows = mb.loss(p.iloc[0], shuffled, name)
    np.testing.assert_allclose(rows[LAKES], FORMULAS[name](p.values[0], q.values))


def test_single_probabilities():
    assert mb.loss(0.2, 0.5, "squared") == pytest.approx(0.09)
    assert mb.loss(0.5, 0.1) == pytest.approx(0.2)
    np.testing.assert_allclose(mb.loss([0.5, 0.3], [0.1, 0.3], binary=True), [0.2, 0], atol=1e-15)
    np.testing.assert_allclose(mb.loss(0.5, [0.1, 0.9], binary=True), [0.2, 0.2])


def test_zeros_and_tiny_differences():
    assert mb.loss([0.5, 0.5], [1, 0], "KL") == np.inf
    assert mb.loss([1, 0], [0.5, 0.5], "KL") == pytest.approx(np.log(2))
    assert mb.loss(0.5, 0.5 + 1e-10) == pytest.approx(1e-20, rel=1e-4, abs=0)


def test_a_result_stands_for_its_estimate(shares):
    result, truth = mb.estimate(shares), {"other": 0.6, "fish": 0.3, "bird": 0.1}
    expected = FORMULAS["1-B^2"](np.array([0.1, 0.3, 0.6]), result["estimate"].values)
    xr.testing.assert_allclose(mb.loss(truth, result), result["risk"].copy(data=expected))
    coins = mb.estimate(shares.sel(food="fish", drop=True), binary=True)
    expected = np.square(coins["estimate"].values - [0.5, 0.5])
    np.testing.assert_allclose(mb.loss([0.5, 0.5], coins, "squared"), expected)
    np.testing.assert_allclose(mb.loss(0.5, coins, "squared"), expected)


def test_a_table_that_sums_to_one_both_ways_needs_its_dim():
    values = np.array([[0.1, 0.3, 0.6], [0.5, 0.2, 0.3], [0.4, 0.5, 0.1]])
    p = xr.DataArray(values, dims=["a", "b"])
    with pytest.raises(mb.InputError, match="dim="):
        mb.loss(p, np.full(3, 1 / 3))
    found = mb.loss(p, np.full(3, 1 / 3), dim="a")
    np.testing.assert_allclose(found, FORMULAS["1-B^2"](values.T, 1 / 3))


@pytest.mark.parametrize(
    ("p", "q", "message"),
    [
        ([3, 7], [0.5, 0.5], "between 0 and 1"),
        ([0.3, 0.3], [0.5, 0.5], "binary=True"),
        ([0.5, 0.5], [0.2, 0.3, 0.5], "3 entries"),
        ({"a": 0.5, "b": 0.5}, {"a": 0.5, "c": 0.5}, "labels"),
        (0.5, [0.5, 0.5], "single probability"),
        ([np.nan, 1], [0.5, 0.5], "nan"),
    ],
)
def test_refusals(p, q, message):
    with pytest.raises(mb.InputError, match=message):
        mb.loss(p, q)
