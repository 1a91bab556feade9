import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mcbhatta as mb
from mcbhatta.analysis.results import format_to_error


def test_every_simplex_variable(shares):
    data = xr.Dataset({"p": shares, "q": shares.isel(lake=0, drop=True), "x": 3 * shares})
    table = mb.summary(data, ci_prob=0.9, round_to="none", coords={"lake": ["Hancock"]})
    assert list(table.index) == [
        f"{name}{food}]" for name in ("p[Hancock, ", "q[") for food in shares.food.values
    ]
    draws = shares.values[:, :, 1, 1]
    assert_allclose(
        table.loc["p[Hancock, fish]", ["mean", "ci_5%", "ci_95%"]].astype(float),
        [draws.mean(), *np.quantile(draws, [0.05, 0.95])],
    )


def test_rounded_by_the_error(shares):
    raw, table = mb.summary(shares, round_to="none"), mb.summary(shares)
    assert raw.mcse.between(0.001, 0.00995).all()
    assert_allclose(table.estimate, raw.estimate.round(4))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.123456, 0.0021, "0.1235"),
        (0.5, 0.0996, "0.50"),
        (3.14159e-17, 2e-19, "3.142e-17"),
        (0.25, np.nan, "0.25"),
        (0, 0, "0"),
    ],
)
def test_formatted(value, error, text):
    assert format_to_error(value, error) == text
