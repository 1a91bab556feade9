"""Two variables of one run meet draw by draw."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mcbhatta as mb
from tests.helpers import native_trace


@pytest.fixture
def posterior(shares):
    a, other = shares.isel(lake=0, drop=True), shares.isel(lake=1, drop=True)
    return xr.Dataset({"a": a, "b": 0.8 * a + 0.2 * other}, attrs={"sampling_time": 1.234})


def hellinger(first, second):
    return np.sqrt(abs(1 - np.sqrt(first * second).sum("food")))


def test_every_way_to_name_the_other(posterior):
    trace = native_trace(posterior=posterior, posterior_predictive=posterior[["b"]].rename(b="c"))
    expected = hellinger(posterior.a, posterior.b)
    for to, to_options in [
        ("b", None),
        (trace, {"var_name": "b"}),
        (trace.copy(), {"var_name": "b"}),
        (posterior[["b"]], None),
        ("c", {"group": "posterior_predictive"}),
        (trace, {"var_name": "c", "group": "posterior_predictive"}),
    ]:
        found = mb.distance(trace, "a", to=to, to_options=to_options)
        assert_allclose(found.distance, expected.mean())
        assert_allclose(found.upper, expected.quantile(0.975))


def test_weights_and_the_selection_of_draws_hold_for_both(posterior, rng):
    weights = posterior.a[..., 0].copy(data=rng.uniform(1, 2, (4, 250))).drop_vars("food")
    late = {"draw": slice(50, None)}
    each = hellinger(posterior.a, posterior.b).sel(late)
    found = mb.distance(posterior, "a", to="b", weights=weights, coords=late)
    assert_allclose(found.distance, each.weighted(weights.sel(late)).mean())
    found = mb.distance(posterior, "a", to=posterior, to_options={"var_name": "b"}, coords=late)
    assert_allclose(found.distance, each.mean())
    with pytest.raises(mb.InputError, match="needs the draws and weights of 'a'"):
        mb.distance(posterior, "a", to="b", to_options={"weights": weights})
    with pytest.raises(mb.InputError, match="has only 'a', 'b'"):
        mb.distance(posterior, "a", to="other.nc")


def test_a_vector_against_the_average_that_it_is_part_of(shares):
    posterior = shares.to_dataset().assign_attrs(sampling_time=1.234)
    found = mb.distance(posterior, to=mb.aggregate(posterior, over="lake"))
    assert_allclose(found.distance, hellinger(shares, shares.mean("lake")).mean(["chain", "draw"]))


def test_what_stays_independent(posterior, rng):
    def apart(first, second):
        shuffled = second.copy(data=rng.permutation(second.values, axis=1))
        return pytest.approx(float(hellinger(first, shuffled).mean()), rel=0.06)

    assert mb.distance(posterior, "a", to=posterior).distance == apart(posterior.a, posterior.a)
    rerun = posterior[["b"]].assign_attrs(sampling_time=2.5)
    assert mb.distance(posterior, "a", to=rerun).distance == apart(posterior.a, posterior.b)
    trace = native_trace(posterior=posterior, prior=posterior)
    found = mb.distance(trace, "a", to=trace, to_options={"group": "prior", "var_name": "b"})
    assert found.distance == apart(posterior.a, posterior.b)


def test_bare_draws_that_move_together_are_flagged(posterior):
    with pytest.warns(mb.ReliabilityWarning, match="pass the second's name as to"):
        assert not mb.distance(posterior.a, to=posterior.b).reliable
