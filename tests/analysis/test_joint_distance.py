"""Two variables of one run meet draw by draw."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import expit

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
    with pytest.raises(mb.InputError, match=r"to_options=\{'group': 'posterior_predictive'\}"):
        mb.distance(trace, "a", to="c")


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


def prediction(intercept, effect, **attrs):
    """As Bambi returns it: the same names and labels whatever the new data were."""
    rates = expit(intercept[..., None] + np.asarray(effect))
    draws = {"a": (("chain", "draw"), intercept), "p": (("chain", "draw", "row"), rates)}
    coords = {"chain": range(4), "draw": range(500), "row": range(len(effect))}
    return xr.Dataset(draws, coords, attrs)


@pytest.fixture
def intercept(rng):
    return rng.normal(size=(4, 500))


@pytest.mark.parametrize(
    ("treated", "control"),
    [([0.2], [0]), ([1e-7], [0]), ([0, 0.2], [0, 0]), ([0, 0.2], [0.2, 0])],
    ids=["effect", "finite difference", "first row alike", "rows swapped"],
)
@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.filterwarnings("ignore::mcbhatta.ReliabilityWarning")
def test_two_predictions_from_one_fit_are_paired(intercept, treated, control, chunked):
    first, second = (prediction(intercept, x, sampling_time=4.5) for x in (treated, control))
    change = (first.p - second.p).stack(sample=["chain", "draw"])
    overlap = np.sqrt(first.p * second.p) + np.sqrt((1 - first.p) * (1 - second.p))
    if chunked:
        second = second.chunk(draw=100)
    result = mb.contrast(first, "p", to=second, binary=True)
    assert_allclose(result.prob_positive, (change > 0).mean("sample"))
    assert_allclose(result.lower, change.quantile(0.025, "sample"), atol=1e-12)
    result = mb.distance(first, "p", to=second, binary=True, metric="B")
    assert_allclose(result.distance, overlap.mean(["chain", "draw"]))


def test_predictions_that_differ_in_a_few_late_draws_are_paired(intercept):
    first, second = (prediction(intercept, [0], sampling_time=4.5) for _ in range(2))
    second.p[3, 400:] *= 0.9
    with pytest.warns(mb.ReliabilityWarning):
        assert mb.contrast(first, "p", to=second, binary=True).prob_positive == 100 / 2000


def test_a_copy_is_still_the_same_vectors(intercept):
    first = prediction(intercept, [0], sampling_time=4.5)
    for copy in first.copy(deep=True), first.astype(np.float32):
        result = mb.contrast(first, "p", to=copy, binary=True)
        assert result.prob_positive == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("chunked", [False, True])
def test_predictions_that_name_no_run_are_flagged(intercept, chunked):
    """One is an increasing function of the other, so they take the very same steps."""
    first, second = prediction(intercept, [0.2]), prediction(intercept, [0])
    with pytest.warns(mb.ReliabilityWarning, match="rise and fall"):
        result = mb.contrast(first, "p", to=second.chunk() if chunked else second, binary=True)
    assert not result.reliable.any()


def test_predictions_with_other_draws_are_flagged_and_the_advice_works(intercept):
    first, second = (prediction(intercept, [x], sampling_time=4.5) for x in (0.2, 0))
    late = {"coords": {"draw": slice(100, None)}}
    with pytest.warns(mb.ReliabilityWarning, match="repeating coords= or weights="):
        assert not mb.contrast(first, "p", to=second, binary=True, **late).reliable.any()
    result = mb.contrast(first, "p", to=second, binary=True, to_options=late, **late)
    assert result.prob_positive == 1
    other_chains = second.sel(chain=[2, 3])
    assert mb.contrast(first.sel(chain=[0, 1]), "p", to=other_chains, binary=True).reliable.all()
