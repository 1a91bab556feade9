"""The truths and the data that a study draws. Nothing here is refitted."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.distributions import transforms
from scipy import stats

import mcbhatta as mb
from mcbhatta.simulation.design import prepare_design
from tests.helpers import native_trace

SHARES = xr.DataArray(
    [[0.1, 0.2, 0.7], [0.5, 0.3, 0.2]], {"group": ["x", "y"], "side": ["a", "b", "c"]}
)


def draws_of(model, truth=None, count=1):
    """Return the truths of `p` in so many replications, and the data by name."""
    simulator = prepare_design(model, None, "p", truth, None, {}, {}, False, None).simulator
    truths, data_sets = zip(*map(simulator, range(count)), strict=True)
    data = {name: np.array([values[name] for values in data_sets]) for name in data_sets[0]}
    return np.array([values["p"] for values in truths]), data


def dice(dims=("group", "side")):
    with pm.Model(coords={dim: SHARES[dim].values for dim in dims}) as model:
        shares = pm.Dirichlet("p", np.ones(3), dims=dims)
        pm.Multinomial("seen", 3, shares, observed=np.ones(SHARES.shape[-len(dims) :]))
    return model


def test_the_estimate_from_a_table_goes_by_label(rng):
    table = pd.DataFrame(rng.dirichlet([7e4, 1e4, 2e4], 500), columns=["c", "a", "b"])
    truths, _ = draws_of(dice(["side"]), mb.estimate(table))
    assert_allclose(truths[0], [0.1, 0.2, 0.7], atol=1e-3)


@pytest.mark.parametrize("names", [{"side": "face"}, {"side": "face", "group": "die"}])
def test_dims_of_other_names_go_by_label(names):
    shuffled = SHARES.isel(group=[1, 0], side=[2, 0, 1]).rename(names)
    trace = native_trace(posterior=xr.Dataset({"p": shuffled.expand_dims(["chain", "draw"])}))
    for truth in {"p": shuffled}, xr.Dataset({"p": shuffled}), trace:
        assert_allclose(draws_of(dice(), truth)[0][0], SHARES)


def test_a_transposed_truth_with_a_dim_of_another_name():
    truth = SHARES.isel(side=[2, 0, 1]).rename(side="face").T
    assert_allclose(draws_of(dice(), {"p": truth})[0][0], SHARES)


def test_a_truth_with_other_labels_is_refused():
    truth = SHARES.rename(side="face").assign_coords(face=["a", "b", "z"])
    with pytest.raises(mb.InputError, match="has the labels 'a', 'b', 'z'"):
        draws_of(dice(), {"p": truth})
    assert_allclose(draws_of(dice(), {"p": truth.drop_vars("face")})[0][0], SHARES)


def logit_coin(prior):
    """Return a coin whose log-odds are the last entry of the `prior`."""
    with pm.Model() as model:
        chance = pm.Deterministic("p", pm.math.sigmoid(prior()[-1]))
        pm.Binomial("seen", 10**6, chance, observed=1)
    return model


@pytest.mark.parametrize(
    ("mean", "transform", "cdf"),
    [
        # The larger of two standard normals.
        ([0, 0], transforms.ordered, lambda x: stats.norm.cdf(x) ** 2),
        ([0.5], transforms.log, stats.truncnorm(-0.5, np.inf, loc=0.5).cdf),
        ([0], transforms.Interval(-0.5, 2), stats.truncnorm(-0.5, 2).cdf),
        ([3], transforms.circular, stats.truncnorm(-np.pi - 3, np.pi - 3, loc=3).cdf),
    ],
)
def test_truths_follow_the_prior_that_a_transform_leaves(mean, transform, cdf):
    model = logit_coin(lambda: pm.Normal("x", np.array(mean, float), transform=transform))
    truths, data = draws_of(model, count=300)
    assert stats.kstest(np.log(truths / (1 - truths)), cdf).pvalue > 0.001
    assert_allclose(data["seen"] / 10**6, truths, atol=0.003)


def test_a_constraint_that_is_rarely_broken_is_never_broken():
    model = logit_coin(lambda: pm.Normal("x", [2.2], transform=transforms.log))
    assert (draws_of(model, count=400)[0] > 0.5).all()


def test_an_observed_total_bounds_its_part():
    with pm.Model() as model:
        total = pm.Poisson("total", 2, observed=pm.Data("count", 9))
        pm.Binomial("seen", total, pm.Beta("p", 9, 1), observed=3)
    _, data = draws_of(model, count=30)
    assert (data["seen"] <= data["total"]).all()


def _custom_multinomial(name, count, a, observed):
    def dist(count, a, size):
        return pm.Multinomial.dist(count, a / a.sum(), size=size)

    return pm.CustomDist(name, count, a, dist=dist, signature="(),(k)->(k)", observed=observed)


@pytest.mark.parametrize(
    ("likelihood", "variance"),
    [
        (pm.DirichletMultinomial, stats.betabinom(10, 1, 4).var()),
        (_custom_multinomial, stats.binom(10, 0.2).var()),
    ],
)
def test_a_total_in_data_inside_a_compound(likelihood, variance):
    with pm.Model() as model:
        shares = pm.Dirichlet("p", np.ones(3))
        likelihood("seen", pm.Data("count", 10), 5 * shares, observed=[10, 0, 0])
    _, data = draws_of(model, {"p": [0.2, 0.3, 0.5]}, count=400)
    assert (data["seen"].sum(1) == 10).all()
    assert_allclose(data["seen"].mean(0), [2, 3, 5], atol=0.4)
    assert_allclose(data["seen"][:, 0].var(), variance, rtol=0.3)
