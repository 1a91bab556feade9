"""Real output of each sampler, in memory and through a file."""

import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mcbhatta as mb

QUIET = {"progressbar": False, "random_seed": 1}
EXACT = mb.exact.dirichlet([11, 21, 71])


@pytest.fixture
def model():
    with mb.models.dirichlet({"a": 10, "b": 20, "c": 70}, prior=1) as model:
        yield model


@pytest.mark.parametrize("sampler", ["pymc", pytest.param("nutpie", marks=pytest.mark.slow)])
def test_nuts(model, sampler, tmp_path):
    trace = pm.sample(nuts_sampler=sampler, chains=2, **QUIET)
    result = mb.estimate(trace)
    assert mb.validate(result, EXACT).passed
    trace.to_netcdf(tmp_path / "trace.nc")
    xr.testing.assert_allclose(mb.estimate(mb.load(tmp_path / "trace.nc")), result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (lambda: pm.sample_smc(500, chains=2, cores=1, **QUIET), "SMC"),
        (lambda: pm.fit(10_000, **QUIET).sample(1000, random_seed=1), "variational"),
    ],
)
def test_approximate_draws_warn(model, sample, message):
    trace = sample()
    with pytest.warns(mb.ReliabilityWarning, match=message):
        result = mb.estimate(trace)
    assert not result.reliable.any()
    assert_allclose(result.estimate, EXACT.estimate, atol=0.03)
