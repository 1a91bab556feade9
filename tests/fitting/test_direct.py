"""The direct method, and the trace that computes p on demand."""

import pickle
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mcbhatta as mb
from mcbhatta import _checks
from mcbhatta.adapter.direct.compact import without_computed
from mcbhatta.adapter.read.trace import groups_of
from mcbhatta.samplers import (
    factor_kernels,
    factor_sampler,
    hierarchical_kernels,
    hierarchical_sampler,
)
from tests.helpers import OLD_ARVIZ, ROOT, allow_unreliable, minimiser, python

pytestmark = pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning")
ALLIGATORS = mb.read_counts(ROOT / "models/data/alligators.csv")
DIRECT = {"method": "direct", "random_seed": 1}


@pytest.fixture(params=[None, "lake"])
def fit(request):
    return mb.fit(ALLIGATORS, "hierarchical", parent=request.param, **DIRECT)


def concentration(trace):
    """From the stored variables, by xarray alone."""
    posterior = trace.posterior
    if "mu_parent" not in posterior:
        shared = posterior["kappa"] * posterior["mu"]
    else:
        shared = posterior["kappa_within"] * posterior["mu_parent"]
        shared = shared.sel(parent_class=ALLIGATORS["lake"])
    alpha = (shared + ALLIGATORS).reset_coords(drop=True)
    return alpha.transpose("chain", "draw", "group", "category")


def z_scores(first, second, name="estimate", error="mcse"):
    return abs(first[name].values - second[name].values) / np.hypot(
        first[error].values, second[error].values
    )


def test_closed_form():
    counts = np.array([0, 1, 3, 20])
    result, trace = mb.fit(counts, **DIRECT)
    assert_allclose(result.estimate[:2], [0.012616159030934082, 0.05064587659767732], rtol=1e-12)
    assert_allclose(result.risk, 0.025074371056608882, rtol=1e-12)
    assert_allclose(mb.estimate(trace, loss="1-B").risk, 0.012674445571471831, rtol=1e-12)
    assert (result.mcse == 0).all()
    assert result.reliable.all()
    table, marginal = mb.summary(trace, round_to="none"), stats.beta(counts + 0.5, 25.5 - counts)
    assert_allclose(table["mean"], marginal.mean())
    assert_allclose(table["ci_2.5%"], marginal.ppf(0.025))
    scores = mb.compare(trace)
    median = marginal.median() / marginal.median().sum()
    assert_allclose(scores.estimate.sel(estimator="median"), median)
    assert scores.reliable.all()
    assert "MC error" not in scores.attrs["verdict"]
    assert (
        stats.kstest(trace.posterior["p"].values[..., 0].ravel(), stats.beta(0.5, 25.5).cdf)[1]
        > 0.01
    )


@allow_unreliable
def test_a_steady_loss_is_not_taken_for_a_heavy_tail():
    """κ's tail gives these losses a high kurtosis, yet their bars cover 95% to 98%."""
    counts = np.array([[700, 30], [20, 500], [90, 800]])
    fits = [mb.fit(counts, "hierarchical", method="direct", random_seed=seed) for seed in range(4)]
    assert np.sum([~fit.result["risk_reliable"] for fit in fits]) <= 1


def test_the_trace_is_arvizs_own(fit):
    assert isinstance(fit.trace, az.InferenceData if OLD_ARVIZ else xr.DataTree)
    assert "kappa" in az.summary(fit.trace).index
    assert fit.result.attrs["method"] == "direct"
    assert_array_equal(fit.trace.observed_data["observed"], ALLIGATORS)


@pytest.mark.parametrize("large", [False, True])
def test_estimates_are_those_of_the_expanded_concentration(fit, loss, large, compiled):
    expected = mb.estimate_collapsed(concentration(fit.trace).rename("p"), "p", loss=loss)
    if large:
        compiled()
    xr.testing.assert_allclose(mb.estimate(fit.trace, loss=loss), expected, rtol=1e-7)
    xr.testing.assert_allclose(mb.estimate_collapsed(fit.trace, "alpha", loss=loss), expected)


def test_p_and_alpha_on_demand(fit):
    alpha, p = concentration(fit.trace), fit.trace.posterior["p"]
    xr.testing.assert_allclose(fit.trace.posterior.alpha, alpha)
    assert_array_equal(p[1, 5:9, [6, 2], 3], fit.trace.posterior.p.values[1, 5:9, [6, 2], 3].T)
    levels = stats.beta.cdf(p, alpha, alpha.sum("category").values[..., None] - alpha.values)
    assert stats.kstest(levels[..., 3].ravel(), "uniform").pvalue > 0.01
    again = pickle.loads(pickle.dumps(fit.trace))
    assert_array_equal(again.posterior["p"], p)


def test_other_analyses_agree_with_draws_of_p(fit, loss):
    p = fit.trace.posterior["p"].compute()
    table, drawn = (mb.summary(data, "p", round_to="none") for data in (fit.trace, p))
    assert_allclose(table["ci_97.5%"], drawn["ci_97.5%"])
    alpha = concentration(fit.trace)
    assert_allclose(
        table["mean"], (alpha / alpha.sum("category")).mean(["chain", "draw"]).values.ravel()
    )
    xr.testing.assert_allclose(mb.moments(fit.trace), mb.moments(p))
    xr.testing.assert_allclose(mb.credible_region(fit.trace), mb.credible_region(p))
    own = {"flat": [0.2] * 5}
    exact, drawn = (mb.compare(data, loss=loss, estimators=own) for data in (fit.trace, p))
    assert z_scores(exact, drawn, "risk", "risk_mcse").max() < 4
    others = {"estimator": ["mean", "median", "geometric", "flat"]}
    assert z_scores(exact.sel(others), drawn.sel(others), "regret", "regret_mcse").max() < 4
    assert_allclose(exact.estimate, drawn.estimate, atol=0.01)


def test_selection_and_weights(fit):
    picked = {"group": ["George / large", "Hancock / small"], "chain": [0, 2]}
    expected = mb.estimate_collapsed(concentration(fit.trace).sel(picked).rename("p"), "p")
    xr.testing.assert_allclose(mb.estimate(fit.trace, coords=picked), expected)
    xr.testing.assert_allclose(mb.estimate(fit.trace.posterior.sel(picked)), expected)
    one = mb.estimate(fit.trace, coords={"group": "George / large", "chain": [0, 2]})
    assert_allclose(one.estimate, expected.estimate[0])
    stacked = xr.Dataset(fit.trace.posterior.data_vars, fit.trace.posterior.coords)
    stacked = stacked.stack(sample=["chain", "draw"])
    xr.testing.assert_allclose(mb.estimate(stacked), fit.result)
    # Weights that depend on p must meet those same draws of p.
    p = fit.trace.posterior["p"].isel(group=1).load()
    weights = p.sel(category="bird", drop=True).drop_vars("group")
    weighted = mb.estimate(fit.trace, coords={"group": "Hancock / large"}, weights=weights)
    point = minimiser(p.values, "1-B^2", weights.values.ravel())[0]
    assert_allclose(weighted.estimate, point, rtol=1e-4)


def test_a_trace_that_lost_parts_is_refused(fit):
    with pytest.raises(mb.InputError, match="not to one"):
        mb.estimate(fit.trace.posterior.isel(category=[0, 1]))
    with pytest.raises(mb.InputError, match="coords drops categories"):
        mb.estimate(fit.trace, coords={"category": ["fish", "bird"]})
    damaged = without_computed(groups_of(fit.trace)["posterior"])
    damaged["mu_parent" if "mu_parent" in damaged else "mu"][2, 7, ..., 3] = np.nan
    with pytest.raises(mb.InputError, match=r"computed from 'mu.*not finite"):
        mb.estimate(damaged)


def test_saved_joined_and_chunked(fit, tmp_path):
    fit.trace.to_netcdf(str(tmp_path / "a.nc"))
    loaded = mb.load(tmp_path / "a.nc")
    xr.testing.assert_allclose(mb.estimate(loaded), fit.result)
    xr.testing.assert_allclose(mb.estimate(az.from_netcdf(tmp_path / "a.nc")), fit.result)
    assert_array_equal(loaded.posterior["p"], fit.trace.posterior["p"])
    lazy = loaded.posterior.to_dataset().chunk(draw=300)
    xr.testing.assert_allclose(mb.estimate(lazy), fit.result)
    xr.testing.assert_allclose(mb.compare(lazy), mb.compare(fit.trace))
    parent = "lake" if "mu_parent" in loaded.posterior else None
    other = mb.fit(ALLIGATORS, "hierarchical", parent=parent, method="direct", random_seed=2)
    other.trace.to_netcdf(str(tmp_path / "b.nc"))
    joined = mb.estimate(mb.load([tmp_path / "a.nc", tmp_path / "b.nc"]))
    assert joined.chains == 8
    assert_allclose(joined.estimate, (fit.result.estimate + other.result.estimate) / 2, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.study
@allow_unreliable
def test_agrees_with_nuts(fit):
    parent = "lake" if "mu_parent" in fit.trace.posterior else None
    nuts = mb.fit(ALLIGATORS, "hierarchical", parent=parent, random_seed=1, progressbar=False)
    assert nuts.result.attrs["method"] == "nuts"
    assert z_scores(fit.result, nuts.result).max() < 4
    assert set(fit.trace.posterior.data_vars) <= set(nuts.trace.posterior.data_vars)


@pytest.mark.slow
def test_auto_is_direct_for_a_large_table_and_imports_no_pymc():
    check = """
import sys, numpy as np, mcbhatta as mb
result, _ = mb.fit(np.random.default_rng(0).poisson(1, (3, 700)), "hierarchical", draws=20, tune=5)
print(result.attrs["method"], "pymc" in sys.modules)
"""
    assert python("-c", check).split() == ["direct", "False"]


@pytest.mark.parametrize("parent", [None, ["a", "a", "b", "c"]])
def test_awkward_tables(parent):
    counts = np.array([[0, 0, 0, 0], [5, 2, 0, 1], [10**15, 3, 0, 0], [1, 1, 0, 9]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.ReliabilityWarning)
        result, _ = mb.fit(counts, "hierarchical", parent=parent, **DIRECT)
    assert_allclose(result.estimate.sum("category"), 1)
    assert (result.estimate > 0).all()
    assert_allclose(result.estimate[2, 1], 3e-15, rtol=0.15)
    assert result.r_hat[[0, 1, 3]].max() < 1.02
    assert np.isfinite(result.mcse).all()


def test_ways_to_give_the_parent():
    frame = ALLIGATORS.to_pandas()
    lakes = pd.Series(ALLIGATORS["lake"].values, frame.index)
    expected = mb.fit(ALLIGATORS, "hierarchical", parent="lake", **DIRECT).result.estimate.values
    for counts, parent in (
        (frame, list(lakes)),
        (frame, lakes[::-1]),
        (frame, lakes[::-1].to_dict()),
        (frame.assign(lake=lakes), "lake"),
        (frame.set_index([lakes.rename("lake"), ALLIGATORS["size"].values]), "lake"),
        (
            xr.DataArray(frame.values.reshape(4, 2, 5), dims=["lake", "size", "food"]),
            [[0, 0], [1, 1], [2, 2], [3, 3]],
        ),
    ):
        found = mb.fit(counts, "hierarchical", parent=parent, **DIRECT).result.estimate
        assert_allclose(found.values.reshape(8, 5), expected)


def test_target_mcse():
    result, _ = mb.fit(ALLIGATORS, "hierarchical", draws=100, target_mcse=1e-3, **DIRECT)
    assert result.mcse.max() <= 1e-3
    assert result.draws > 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs"}, "'auto', 'nuts', 'direct'"),
        ({"method": "direct", "target_accept": 0.9}, "does not take 'target_accept'"),
        ({"method": "direct", "collapsed": False}, "does not take 'collapsed=False'"),
        ({"method": "direct", "draws": 0}, "draws must be"),
        ({"parent": "river"}, "only 'group', 'lake', 'size'"),
        ({"parent": [1, 2]}, "one class for each group"),
        ({"parent": ["a"] * 7 + [None]}, "group number 8"),
        ({"parent": ["", *"abcdefg"]}, "group number 1"),
        ({"parent": {"Erie": 1}}, "Use the same ones"),
        ({"model": "dirichlet", "parent": "lake"}, "does not take 'parent'"),
        ({"model": "noisy_multinomial", "confusion": np.eye(5), **DIRECT}, "no direct method"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.fit(ALLIGATORS, **({"model": "hierarchical"} | options))


@pytest.mark.parametrize(("method", "remedy"), [("direct", "fewer draws"), ("nuts", "'direct'")])
def test_what_cannot_fit_is_refused_at_once(monkeypatch, method, remedy):
    assert _checks.available_bytes() > 10**8
    monkeypatch.setattr(_checks, "available_bytes", lambda: 10**9)
    with pytest.raises(mb.InputError, match=rf"1\.0 GB are free.*{remedy}"):
        mb.fit(ALLIGATORS, "hierarchical", method=method, draws=10**8)


@allow_unreliable
def test_the_acceptance_rate_is_how_often_the_main_move_changes_its_state(rng):
    counts = rng.poisson(3, (12, 9))
    target = hierarchical_sampler.target_of(
        hierarchical_sampler.Hierarchy(counts, np.ones(9), (10, 1))
    )
    state = hierarchical_sampler.init(rng, target, False)
    level = hierarchical_kernels.Level(
        state.log_alphas[0], state.starts[0], state.terms, target.totals, *target[3:6]
    )
    before = level.log_alphas.copy()
    assert hierarchical_kernels._move_each(rng, level, 0, False) == np.mean(
        level.log_alphas != before
    )
    target = factor_sampler.target_of(factor_sampler.Factors(counts, 1, (30, 1e-9), (0.3, 2)))
    state = factor_sampler.init(rng, target, 1)
    before = state.theta.copy()
    rate = factor_kernels._move_loadings(rng, target, state, np.ones(len(target.counts)))
    assert 0 < rate == np.mean(~np.isclose(state.theta, before))
    for model in "hierarchical", "factor":
        trace = mb.fit(counts, model, method="direct", tune=50, draws=20, random_seed=1).trace
        assert 0.2 < trace.sample_stats["acceptance_rate"].mean() < 1
