"""The factor model, as a user meets it."""

from contextlib import nullcontext

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import poch

import mcbhatta as mb
from benchmarks.factor_calibration import coverage, kinds_of_groups
from mcbhatta.adapter.direct import writers
from tests.helpers import allow_unreliable

pytestmark = [allow_unreliable, pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning")]
SMALL = [[12, 7, 1, 0, 0, 0], [9, 9, 0, 0, 2, 0], [1, 0, 8, 0, 11, 0], [0, 2, 10, 0, 7, 0]]
QUICK = {"tune": 100, "draws": 20, "random_seed": 1}


def fitted():
    counts = pd.DataFrame(SMALL, list("wxyz"), list("abcdef"))
    return mb.fit(counts, "factor", factors=3, **QUICK)


@pytest.mark.parametrize("categories", [6, 260])
def test_the_estimate_is_the_optimum_of_the_symmetrised_draws(loss, categories):
    counts = np.array(SMALL) if categories == 6 else kinds_of_groups(9, categories, 300, 9)
    counts[:, 6:200] += 1
    result, trace = mb.fit(counts, "factor", factors=3, loss=loss, **QUICK)
    never, posterior = ~counts.any(0), trace.posterior
    alpha = posterior.theta.values[:, :, 1, None] @ posterior.phi.values
    alpha = alpha.reshape(-1, categories) + counts[1]
    assert_allclose(posterior.alpha.values[:, :, 1].reshape(alpha.shape), alpha)
    roots, totals = poch(alpha, 0.5), alpha.sum(1, keepdims=True)
    if loss == "1-B":
        best = (roots / poch(totals, 0.5)).mean(0)
        best[never] = best[never].mean()
        value = np.linalg.norm(best)
    else:
        moment = (roots / totals).T @ roots / len(alpha)
        moment[np.diag_indices(categories)] = (alpha / totals).mean(0)
        even = np.eye(categories)
        even[np.ix_(never, never)] = 1 / never.sum()
        values, vectors = np.linalg.eigh(even @ moment @ even)
        value, best = values[-1], vectors[:, -1]
    assert never.sum() > 1
    assert_allclose(result.estimate[1], best**2 / (best @ best), rtol=1e-6)
    assert_allclose(result.risk[1], 1 - value)
    scores = mb.compare(trace, loss=loss, coords={"group": 1})
    assert_allclose(scores.estimate.sel(estimator=loss), result.estimate[1])
    mean = scores.estimate.sel(estimator="mean").values
    assert_allclose(mean[~never], (alpha / totals).mean(0)[~never])
    assert_allclose(mean[never], (alpha / totals)[:, never].mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    "factors",
    [pytest.param(count, marks=[pytest.mark.study] * (count != 2)) for count in (1, 2, 3)],
)
def test_it_agrees_with_nuts(factors):
    nuts, direct = (
        mb.fit(SMALL, "factor", factors=factors, method=method, random_seed=1, progressbar=False)
        for method in ("nuts", "auto")
    )
    assert direct.result.attrs["method"] == "direct"
    assert nuts.result.mcse.max() < 0.003
    for name, error in ("estimate", "mcse"), ("risk", "risk_mcse"):
        one, other = nuts.result, direct.result
        assert (abs(one[name] - other[name]) < 3.7 * np.hypot(one[error], other[error])).all()
    assert nuts.trace.posterior["p"].dims == direct.trace.posterior["p"].dims


@pytest.mark.slow
def test_the_pymc_model_predicts_from_a_direct_trace():
    import pymc as pm

    trace = fitted().trace
    model = mb.models.factor(pd.DataFrame(SMALL, list("wxyz"), list("abcdef")), factors=3)
    predicted = pm.sample_posterior_predictive(trace, model, random_seed=1, progressbar=False)
    shares = predicted.posterior_predictive["observed"].mean(["chain", "draw"]) / 20
    assert_allclose(shares, trace.posterior["p"].values.mean((0, 1)), atol=0.03)


@pytest.mark.slow
def test_bars_cover_a_longer_run():
    shares = coverage(kinds_of_groups(12, 80, 40, 3), 4, factors=5, tune=300, draws=30)
    assert min(shares["zero cells"], shares["others"], shares["reliable mass"]) > 0.9


def test_a_drift_of_the_scales_flags_every_entry(tmp_path, monkeypatch):
    counts = kinds_of_groups(30, 200, 20_000, 3)
    result, trace = mb.fit(counts, "factor", factors=5, tune=0, draws=8, random_seed=1)
    before, after = np.split(np.log(trace.posterior["theta_scale"].values), 2, axis=1)
    assert stats.ttest_rel(before.mean(1), after.mean(1)).pvalue < 1e-4
    monkeypatch.setattr("mcbhatta.adapter.direct.writers.MOST_BYTES_OF_P", 1)
    with pytest.warns(UserWarning, match="computed from"):
        mb.save(trace, tmp_path / "trace.nc")
    others = mb.load(tmp_path / "trace.nc"), trace.posterior["p"], mb.aggregate(trace, over="group")
    for found in result, *map(mb.estimate, others), mb.distance(trace, to=np.full(200, 0.005)):
        assert (found["flags"] & 32768 > 0).all()


def test_a_warm_up_that_only_just_ends_is_flagged_and_a_longer_one_is_not():
    counts = kinds_of_groups(30, 200, 20_000, 3)
    short, long = (
        mb.fit(counts, "factor", factors=5, tune=tune, draws=8, random_seed=1) for tune in (40, 160)
    )
    # The draws alone show nothing.
    before, after = np.split(np.log(short.trace.posterior["theta_scale"].values), 2, axis=1)
    assert stats.ttest_rel(before.mean(1), after.mean(1)).pvalue > 0.01
    assert (short.result["flags"] & 32768 > 0).all()
    assert (long.result["flags"] & 32768 > 0).mean() < 0.1


@pytest.mark.parametrize("small", [False, True])
def test_the_bars_survive_files_selection_and_dask(tmp_path, monkeypatch, small):
    result, trace = fitted()
    if small:
        monkeypatch.setattr(writers, "MOST_BYTES_OF_P", 0)
    with pytest.warns(UserWarning, match="mb.load") if small else nullcontext():
        mb.save(trace, tmp_path / "trace.nc")
    monkeypatch.undo()
    loaded = mb.load(tmp_path / "trace.nc")
    posterior = loaded["posterior"].to_dataset()
    for again in loaded, posterior.chunk(group=1), posterior.drop_attrs(deep=False), posterior["p"]:
        found = mb.estimate(again)
        assert found.attrs["error_bars"] == result.attrs["error_bars"]
        if not isinstance(again, xr.DataArray):
            xr.testing.assert_allclose(found, result)
    # Category e is seen, though not in these groups.
    mb.save(posterior.sel(group=["w"]), tmp_path / "part.nc")
    assert_allclose(mb.estimate(mb.load(tmp_path / "part.nc")).estimate, result.estimate[:1])


def test_every_analysis_and_plot(loss):
    result, trace = fitted()
    one = {"coords": {"group": "x"}, "loss": loss}
    drawn = mb.credible_region(trace, loss=loss)
    assert (abs(drawn.estimate - result.estimate) < 4 * drawn.mcse + 0.002).all()
    assert_allclose(mb.moments(trace).sqrt_p, np.sqrt(trace.posterior.p.values).mean((0, 1)))
    assert_allclose(mb.estimate_collapsed(trace, "alpha").mcse, result.mcse)
    assert len(mb.summary(trace, loss=loss)) == 24
    assert len(az.summary(trace, var_names=["kappa", "p"])) == 28
    for plot in mb.plots.forest, mb.plots.running:
        plot(trace, **one)
    mb.plots.comparison(mb.compare(trace, **one))
    plt.close("all")


def test_relabelled_factors_give_profiles_and_leave_p_as_it_is():
    counts = kinds_of_groups(8, 40, 200, 2)
    result, trace = mb.fit(counts, "factor", factors=2, **QUICK)
    ordered = mb.relabel(trace, "factor")
    profiles = mb.estimate(ordered, "phi").estimate.values
    kinds = np.array([counts[0::2].sum(0), counts[1::2].sum(0)]) / 800
    assert (np.sqrt(kinds) @ np.sqrt(profiles).T).max(1).min() > 0.95
    assert_allclose(mb.estimate(ordered).estimate, result.estimate)
    assert_allclose(ordered.posterior.p, trace.posterior.p, atol=1e-9)
    with pytest.raises(mb.InputError, match="dim='factor'"):
        mb.relabel(trace, "group")


@pytest.mark.parametrize(
    "counts",
    [
        [5, 0, 2],
        [[5, 0, 2]],
        [[0, 0, 0], [4, 1, 0]],
        [[0, 0], [0, 0]],
        [[10**15, 1, 0], [3, 3, 0]],
        [[[3, 1], [0, 4]], [[2, 2], [9, 0]]],
    ],
    ids=str,
)
def test_odd_tables(counts):
    result = mb.fit(counts, "factor", **QUICK).result
    counts = np.array(counts, float)
    assert_allclose(result.estimate.sum(result.estimate.dims[-1]), 1)
    assert np.isfinite(result.mcse).all()
    clear = (counts == counts.max(-1, keepdims=True)) & (counts >= 4)
    assert (result.estimate.values[clear] > 0.4).all()


def test_it_says_when_more_factors_would_help_and_they_do():
    counts, options = kinds_of_groups(24, 100, 5000, 6), {"repeats": 1, **QUICK}
    with pytest.warns(mb.ModelWarning, match="All 3 factors are in use.*factors=6"):
        mb.fit(counts // 50, "factor", factors=3, **QUICK)
    few, more = (
        mb.evaluate(counts, 50, model="factor", factors=count, **options).loss[-1]
        for count in (3, 6)
    )
    assert more < 0.9 * few
    for table, factors in (counts // 50, 20), (kinds_of_groups(24, 100, 100, 1), 3):
        check = mb.fit(table, "factor", factors=factors, **QUICK).result.attrs["model_check"]
        assert "factors are in use" not in check


def test_the_check_fails_one_factor_for_kinds_and_other_models_point_here():
    counts = kinds_of_groups(24, 300, 300, 4)
    assert mb.fit(counts, "factor", **QUICK).result.attrs["model_check"] == "passed"
    counts[:12] = counts[0] * 0 + (np.arange(300) < 150) * 2
    with pytest.warns(mb.ModelWarning, match="does not fit the counts"):
        mb.fit(counts, "factor", factors=1, **QUICK)
    for model in "dirichlet", "hierarchical":
        with pytest.warns(mb.ModelWarning, match="--model factor"):
            mb.fit(counts, model, **QUICK)


def test_a_target_is_met_with_more_chains():
    target = float(fitted().result.mcse.max()) / 2
    result = mb.fit(SMALL, "factor", factors=3, target_mcse=target, **QUICK).result
    assert result.mcse.max() <= target
    assert result.attrs["draws"] == 20
    assert result.attrs["chains"] > 32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parent": list("aabb")}, "factor model does not take 'parent'"),
        ({"factors": 0}, "factors must be"),
        ({"factors": 10**9}, "fewer factors"),
        ({"model": "hierarchical", "factors": 3}, "does not take 'factors'"),
        ({"counts": xr.DataArray(SMALL, dims=["factor", "kind"])}, "needs the name 'factor'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.fit(**{"counts": SMALL, "model": "factor"} | options)


def test_what_depends_on_the_order_of_the_factors_is_flagged(loss):
    trace, unordered = fitted().trace, 524288

    def flagged(data, *names, **options):
        return (mb.estimate(data, *names, loss=loss, **options).flags & unordered > 0).all()

    def averaged(data, **options):
        return mb.aggregate(data, "phi", over="factor", **options)

    with pytest.warns(mb.ReliabilityWarning, match=r"mb.relabel\(trace, 'factor'\)"):
        assert not mb.estimate(trace, "phi", loss=loss).reliable.any()
    assert flagged(trace, "theta", normalize=True)
    assert flagged(trace, "phi", coords={"factor": 1})
    assert flagged(trace.posterior["phi"])
    assert flagged(averaged(trace, sizes=[3, 2, 1]), "phi")
    assert (mb.distance(trace, "phi").flags[0, 1:] & unordered).all()
    assert not flagged(trace, "p")
    assert not flagged(averaged(trace), "phi")
    ordered = mb.relabel(trace, "factor")
    assert not flagged(ordered, "phi")
    assert not flagged(ordered, "phi", coords={"factor": 1})
    assert not flagged(averaged(ordered, by=[0, 0, 1]), "phi")
