"""The factor model, as a user meets it."""

import re
from contextlib import nullcontext

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import poch

import mcbhatta as mb
from benchmarks.factor_calibration import coverage, kinds_of_groups
from mcbhatta.adapter.direct import writers
from mcbhatta.cli import main
from mcbhatta.samplers.drift import widening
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
        mb.fit(SMALL, "factor", factors=factors, method=method, random_seed=seed, progressbar=False)
        for method, seed in (("nuts", 1), ("auto", 2))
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


DEEP = kinds_of_groups(18, 100, 20_000, 3)


def schedule(trace):
    attrs = trace.posterior.attrs
    return attrs["tuning_steps"], attrs["sweeps_a_draw"]


def test_the_advised_warm_up_clears_the_flag():
    options = {"factors": 5, "draws": 10, "random_seed": 1}
    counts = kinds_of_groups(30, 200, 20_000, 3)
    with pytest.warns(mb.ReliabilityWarning, match=r"tune=\d+ .* resume=trace") as caught:
        short = mb.fit(counts, "factor", tune=4, **options)
    assert (short.result["flags"] & 32768 > 0).all()
    advised = int(re.search(r"tune=(\d+)", str(caught.pop(mb.ReliabilityWarning).message))[1])
    long = mb.fit(counts, "factor", tune=advised, resume=short.trace, **options)
    assert (long.result["flags"] & 32768 > 0).mean() < 0.1


def test_moving_scales_lengthen_the_warm_up_unless_it_was_given(monkeypatch):
    monkeypatch.setattr("mcbhatta.fitting.factor_fits._MOST_SWEEPS", 40)
    deep, given, small = (
        mb.fit(counts, "factor", factors=5, random_seed=1, **options).trace
        for counts, options in ((DEEP, {}), (DEEP, {"tune": 40}), (SMALL, {}))
    )
    assert [schedule(trace) for trace in (deep, given, small)] == [(70, 1), (40, 1), (40, 1)]


@pytest.mark.parametrize("drift", [0, 0.5, 3])
def test_the_widening_recovers_a_planted_drift(rng, drift):
    modes = rng.normal(size=(16, 3000))
    early, late = modes + rng.normal(size=(2, 16, 3000))
    # In errors of the late mean, whose variance is 2/16; estimating that inflates it by 15/13.
    late += drift * np.sqrt(2 / 16) * rng.choice([-1, 1], 3000)
    expected = np.sqrt(1 + 15 / 13 * (drift * 1.2 / 0.6) ** 2)
    assert widening(early, late, 0.6) == pytest.approx(expected, rel=0.1)


def test_the_widening_stays_with_the_draws(tmp_path):
    result, trace = mb.fit(DEEP, "factor", factors=5, tune=40, draws=10, random_seed=1)
    entries, others = trace.posterior.attrs["mcbhatta_widening"]
    assert 1.2 < entries < others
    plain = trace.posterior.copy()
    for holder in plain, plain["p"]:
        del holder.attrs["mcbhatta_widening"]
    narrow = mb.estimate(plain)
    assert_allclose(result["mcse"], entries * narrow["mcse"])
    assert (result["risk_mcse"] >= 0.99 * min(others, entries**2) * narrow["risk_mcse"]).all()
    # To second order, an error e in a share p costs e²/4p.
    cost = (result["mcse"] ** 2 / (4 * result["estimate"])).sum() / result["risk"].sum()
    assert result.attrs["mc_share_of_risk"] == pytest.approx(float(cost), rel=0.05)
    mb.save(trace, tmp_path / "trace.nc", compact=True)
    loaded = mb.load(tmp_path / "trace.nc")
    for again in loaded, loaded.posterior["p"]:
        assert_allclose(mb.estimate(again)["mcse"], result["mcse"])
    one = mb.aggregate(loaded.posterior["p"].isel(group=[0, 1]), over="group")
    assert "widened" in mb.estimate(one).attrs["error_bars"]
    with pytest.warns(mb.ReliabilityWarning, match="more chains cannot mend"):
        mb.fit(DEEP, "factor", factors=5, tune=40, draws=10, random_seed=1, target_mcse=1e-7)


def test_a_fit_goes_on_from_its_trace(tmp_path, monkeypatch):
    first = mb.fit(DEEP, "factor", factors=5, tune=100, draws=10, random_seed=1).trace
    mb.save(first, tmp_path / "trace.nc", compact=True)
    saved, (tune, thin) = mb.load(tmp_path / "trace.nc"), schedule(first)
    longer = mb.fit(DEEP, "factor", resume=saved, random_seed=1).trace
    assert schedule(longer)[0] == tune + 10 * thin
    # Each chain keeps its own order of the factors, which a fresh one would not have.
    then, now = first.posterior["theta"].values[:, -1], longer.posterior["theta"].values[:, 0]
    gaps = np.abs(np.sqrt(then)[:, None] - np.sqrt(now)).sum((2, 3))
    assert (gaps.argmin(1) == np.arange(16)).mean() > 0.8
    wider = mb.fit(DEEP, "factor", resume=saved, chains=24, random_seed=1).trace
    scales = wider.posterior["theta_scale"].values
    np.testing.assert_array_equal(scales[:16], first.posterior["theta_scale"])
    assert len(np.unique(scales)) == 24 * 10
    assert schedule(wider) == (tune, thin)
    both = mb.fit(DEEP, "factor", resume=saved, chains=18, draws=6, random_seed=1).trace
    assert both.posterior["theta_scale"].shape == (18, 6)
    for arguments, options, message in (
        ((DEEP[::-1], "factor"), {"resume": saved}, "other counts"),
        ((DEEP, "factor"), {"resume": saved, "factors": 6}, "Leave out factors"),
        ((DEEP, "factor"), {"resume": saved.isel(draw=[0, 5])}, "thinned"),
        ((DEEP, "factor"), {"resume": "trace.nc"}, "mb.load"),
        ((DEEP, "hierarchical"), {"resume": saved}, "Only the factor"),
    ):
        with pytest.raises(mb.InputError, match=message):
            mb.fit(*arguments, **options)


def test_a_tables_labels_name_its_classes(tmp_path):
    table, trace = tmp_path / "counts.csv", tmp_path / "trace.nc"
    frame = pd.DataFrame(SMALL, columns=list("abcdef")).assign(site=list("wxyz"), kind=list("uuvv"))
    frame.to_csv(table, index=False)
    fitting = ["fit", str(table), "--model", "factor", "--factors", "2", "--tune", "50"]
    runner = CliRunner()
    runner.invoke(main, [*fitting, "--save-trace", str(trace), "--compact"], catch_exceptions=False)
    with xr.open_dataset(trace, group="posterior") as stored:
        assert "p" not in stored
    loaded = mb.load(trace)
    classes = mb.aggregate(loaded, over="group", by="kind").posterior["p"]
    assert_allclose(classes.sel(kind="v"), loaded.posterior["p"].values[:, :, 2:].mean(2))
    assert runner.invoke(main, ["contrast", str(trace), "--by", "kind"]).exit_code == 0
    assert runner.invoke(main, [*fitting, "--resume", str(trace)]).exit_code == 0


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
    point = mb.estimate(trace, **one).estimate
    forest = mb.plots.forest(trace, **one)
    assert_allclose(forest.lines[0].get_xdata(), point)
    upper = trace.posterior.p.sel(group="x").quantile(0.975, ["chain", "draw"])
    assert_allclose(np.array(forest.collections[0].get_segments())[:, 1, 0], upper, 1e-5)
    panels = mb.plots.running(trace, **one).child_axes
    assert_allclose([panel.lines[0].get_ydata()[-1] for panel in panels], point)
    regrets = [
        bars.lines[0].get_xdata()[0] for bars in mb.plots.comparison(trace, **one).containers
    ]
    assert_allclose(regrets, 100 * mb.compare(trace, **one).relative_regret)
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
