"""`mb.sensitivity` from the terms that a trace stores, against the exact Dirichlet."""

import pickle

import arviz as az
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mcbhatta as mb
from benchmarks.chains import autoregressive, dirichlet_chains
from mcbhatta.analysis.sensitivity.verdict import verdict as verdict_of
from tests.helpers import (
    OLD_ARVIZ,
    allow_unreliable,
    dirichlet_with_gradients,
    native_trace,
    pooled_groups,
    python,
)

COUNTS = np.array([7, 0, 1, 3, 5])
SHARES = np.array([0.5, 0.3, 0.15, 0.05])
SCATTER = "scatter beyond the model"


def exact(alpha, loss="1-B^2"):
    return mb.exact.dirichlet(alpha, loss=loss)["estimate"].values


def exact_shift(counts, beta, loss="1-B^2"):
    stronger, weaker = (exact(counts + beta * np.exp(step), loss) for step in (1e-4, -1e-4))
    return np.log(2) * (stronger - weaker) / 2e-4


def loss_between(first, second, loss="1-B^2"):
    return 1 - np.sqrt(first * second).sum(-1) ** (2 if loss == "1-B^2" else 1)


def assert_within_errors(result, name, expected, slack=0.0):
    allowed = 4 * result[f"{name}_mcse"].values + slack * np.abs(expected)
    assert (np.abs(result[name].values - expected) <= allowed).all()


@pytest.fixture
def rows(rng):
    return rng.multinomial(10, SHARES, 24)


@pytest.fixture
def groups(rng, rows):
    return pooled_groups(rng, rows, prior=15)


@pytest.fixture
def result(groups):
    return mb.sensitivity(native_trace(**groups))


# The priors


@pytest.mark.parametrize("beta", [0.5, 1])
def test_a_prior_shifts_the_estimate_by_the_exact_derivative(rng, loss, beta):
    p = rng.dirichlet(COUNTS + beta, (4, 5000))
    result = mb.sensitivity({"p": p, "lprior": beta * np.log(p).sum(-1)}, "p", loss=loss)
    shift = exact_shift(COUNTS, beta, loss)
    assert_within_errors(result, "prior_shift", shift)
    assert (result["prior_shift_mcse"] < 0.001).all()
    whole = mb.exact.dirichlet(COUNTS + beta, loss=loss)
    # The loss of a small shift is its Fisher length, which a tenth of it measures.
    share = 100 * loss_between(
        whole["estimate"].values, whole["estimate"].values + shift / 10, loss
    )
    assert_within_errors(result, "prior_share", share / whole["risk"].item(), slack=0.05)


@allow_unreliable
def test_the_bar_of_a_shift_holds_the_error_of_the_estimate_too(rng):
    """Against the bootstrap of a plain reweighting. The bar has a margin of a few percent."""
    p = rng.dirichlet([30.3, 0.3], 4000)
    log_prior = 0.3 * np.log(p).sum(-1)

    def shift(picks):
        roots = np.sqrt(p[picks])
        weights = np.exp(np.multiply.outer([1e-4, -1e-4], log_prior[picks]))
        estimates = np.linalg.eigh(roots.T * weights[:, None] @ roots)[1][..., -1] ** 2
        return np.log(2) * (estimates[0] - estimates[1]) / 2e-4

    spread = np.std([shift(rng.integers(4000, size=4000)) for _ in range(1500)], axis=0)
    result = mb.sensitivity({"p": p, "lprior": log_prior}, "p")
    assert_allclose(result["prior_shift"][0], shift(slice(None)), rtol=1e-5)
    assert_allclose(result["prior_shift_mcse"][0], 1.05 * spread, rtol=0.1)


def test_bars_allow_for_autocorrelation(rng, rows):
    """A draw that is repeated five times tells no more."""
    groups = pooled_groups(rng, rows, prior=2)
    repeats = np.repeat(np.arange(1000), 5)
    repeated = {name: group.isel(draw=repeats).drop_vars("draw") for name, group in groups.items()}
    once, five_times = mb.sensitivity(groups), mb.sensitivity(repeated)
    for name in "prior_shift_mcse", "observation_shift_mcse", "robust_risk_mcse":
        assert_allclose(five_times[name], once[name], rtol=0.2)


def test_a_prior_that_few_draws_decide_is_flagged(rng):
    p = rng.dirichlet(COUNTS + 5, (4, 500))
    log_prior = -np.abs(rng.standard_cauchy((4, 500)))
    with pytest.warns(mb.ReliabilityWarning, match="prior of lprior on p: a few draws carry"):
        result = mb.sensitivity({"p": p, "lprior": log_prior}, "p")
    assert not result["prior_reliable"].item()


# The observations


def test_leaving_out_each_row_gives_the_exact_estimate_without_it(rng, rows, loss):
    result = mb.sensitivity(pooled_groups(rng, rows, prior=15), loss=loss)
    alpha = rows.sum(0) + 15
    whole, without = exact(alpha, loss), exact(alpha - rows, loss)
    risk = mb.exact.dirichlet(alpha, loss=loss)["risk"].item()
    assert_within_errors(result, "observation_shift", without - whole)
    assert_within_errors(result, "observation_share", loss_between(whole, without, loss) / risk)
    assert result["observation_share_mcse"].max() < 0.15 * result["observation_share"].max()
    assert result["observation"].values[1] == "eaten[site b]"


def test_an_observation_that_cannot_be_measured_is_named_and_has_no_share(rng):
    rows = np.array([[9, 7, 0], [8, 8, 0], [7, 9, 0], [9, 8, 6]])
    with pytest.warns(mb.ReliabilityWarning, match=r"'eaten\[site d\]': too influential"):
        result = mb.sensitivity(pooled_groups(rng, rows, prior=0.5))
    assert result["observation_share"].isnull().values.tolist() == [False, False, False, True]
    assert result["observation_shift"][3].isnull().all()
    assert result["pareto_k"][3] > 0.7
    assert not result["observation_reliable"][3]
    assert "eaten[site d] is too influential to measure" in result.attrs["verdict"]
    table = mb.summary(result)
    assert table.index[0] == "without eaten[site d]"
    assert np.isnan(table["share"].iloc[0])


@allow_unreliable
def test_under_the_linear_loss_a_shift_is_that_of_the_weights_that_arviz_smooths(rng):
    groups = pooled_groups(rng, rng.multinomial(10, SHARES, 5), prior=2)
    result = mb.sensitivity(groups, loss="1-B")
    log_likelihood = groups["log_likelihood"]["eaten"].values.reshape(4000, 5).T
    if OLD_ARVIZ:
        log_weights, shapes = az.psislw(-log_likelihood)
    else:
        loo = az.loo(native_trace(**groups), pointwise=True, reff=1)
        log_weights = loo.log_weights.transpose("site", "chain", "draw").values.reshape(5, 4000)
        shapes = loo.pareto_k
    roots = np.sqrt(groups["posterior"]["p"].values.reshape(4000, 4))
    without = np.square(np.exp(log_weights) @ roots)
    without /= without.sum(1, keepdims=True)
    assert_allclose(result["pareto_k"], shapes)
    assert_allclose(result["observation_shift"], without - result["estimate"].values, atol=1e-12)


def test_weights_that_cost_over_half_of_the_draws_are_unreliable_though_they_are_bounded(rng):
    p = rng.beta(20, 20, (4, 1000))
    log_lik = np.stack([-2.5 * (p > np.quantile(p, 0.8)), 0.1 * p], -1)
    with pytest.warns(mb.ReliabilityWarning, match=r"'log_lik\[0\]': the weights .* very uneven"):
        result = mb.sensitivity({"p": p, "log_lik": log_lik}, "p")
    assert result["observation_reliable"].values.tolist() == [False, True]
    assert mb.summary(result).loc["without log_lik[0]", "note"] == "may be too low"


@allow_unreliable
def test_noise_is_not_reported_as_influence(rng):
    """The terms have nothing to do with p. A plain square would give each a share of about 0.2%."""
    p = dirichlet_chains(rng, COUNTS + 5.0, (4, 250), 0.5)
    unrelated = 0.8 * autoregressive(rng, (4, 250, 300), 0.5)
    result = mb.sensitivity({"p": p, "lprior": unrelated[..., 0], "log_lik": unrelated}, "p")
    plain = loss_between(
        result["estimate"].values, (result["estimate"] + result["observation_shift"]).values.T
    )
    assert result["observation_share"].mean() < 0.5 * np.nanmean(plain) / result["risk"]
    table = mb.summary(result)
    notes = table["note"][table.index.str.match("without|prior")]
    assert notes.str.startswith("within MC noise").all()
    assert result.attrs["verdict"].startswith("Nothing that was measured matters much")


@allow_unreliable
def test_the_error_of_the_largest_of_many_equal_shares_is_widened(rng):
    """Each of 60 coins came up heads once in 12 tosses, so those tosses have one true share."""
    p = rng.beta(4, 14, (4, 250, 60))
    result = mb.sensitivity({"p": p, "log_lik": np.log(p)}, "p", binary=True)
    row = mb.summary(result, round_to="none").filter(like="without", axis=0).iloc[0]
    own = result.sel(observation=row.name.removeprefix("without "))
    own_error = own["observation_share_mcse"].values[own["observation_share"].values.argmax()]
    true_share = loss_between(exact([4, 14]), exact([3, 14])) / mb.exact.dirichlet([4, 14])["risk"]
    assert row["worst_share"] > 1.2 * true_share
    assert row["worst_mcse"] > 1.5 * own_error


# The robust risk


@allow_unreliable
@pytest.mark.parametrize("kappa", [10, 1e9])
def test_the_robust_risk_is_that_of_the_spread_between_rows(rng, loss, kappa):
    rows = rng.multinomial(50, rng.dirichlet(kappa * SHARES, 30))
    result = mb.sensitivity(pooled_groups(rng, rows, prior=0.5), loss=loss)
    variances = np.var(rows / 50, axis=0, ddof=1) / 30
    expected = (variances / rows.mean(0) * 50).sum() / (4 if loss == "1-B^2" else 8)
    assert_within_errors(result, "robust_risk", expected, slack=0.01)
    assert result["robust_risk_mcse"] < 0.06 * expected
    share = mb.summary(result).loc[SCATTER, "share"]
    if kappa == 10:
        assert share == pytest.approx(expected / result["risk"].item() - 1, rel=0.15)
        assert result.attrs["verdict"].startswith("Scatter beyond what the model allows matters")
    else:
        assert share == 0
        assert "catter" not in result.attrs["verdict"]


def test_the_robust_risk_is_the_variance_of_the_pulls_about_their_mean(groups):
    """The prior is strong, so all the rows pull one way."""
    roots = np.sqrt(groups["posterior"]["p"].values.reshape(4000, 4))
    log_likelihood = groups["log_likelihood"]["eaten"].values.reshape(4000, 24)
    pulls = np.cov(log_likelihood.T, roots.T)[:24, 24:]
    expected = 24 * pulls.var(0, ddof=1).sum() / 2
    result = mb.sensitivity(groups, loss="1-B")
    assert result["robust_risk"] == pytest.approx(expected, rel=0.015)


@allow_unreliable
def test_noise_does_not_inflate_the_robust_risk(rng):
    """Each row's term also holds much that has nothing to do with p."""
    groups = pooled_groups(rng, rng.multinomial(5, SHARES, 400), prior=0.5)
    expected = mb.sensitivity(groups)["robust_risk"].item()
    noise = rng.uniform(-1, 1, (4, 1000, 400))
    groups["log_likelihood"]["eaten"] += 2 * (noise - noise.mean(-1, keepdims=True))
    assert mb.sensitivity(groups)["robust_risk"] == pytest.approx(expected, rel=0.06)


@allow_unreliable
def test_a_vector_that_few_rows_or_mostly_its_prior_inform_has_no_robust_risk(rng):
    many, few = rng.multinomial(20, SHARES, 25), rng.multinomial(20, SHARES, 3)
    parts = [(many, 0.5), (few, 0.5), (many, 300)]
    p = [rng.dirichlet(rows.sum(0) + prior, (4, 1000)) for rows, prior in parts]
    log_lik = [np.log(draws) @ rows.T for draws, (rows, _) in zip(p, parts, strict=True)]
    result = mb.sensitivity({"p": np.stack(p, 2), "log_lik": np.concatenate(log_lik, -1)}, "p")
    assert result["robust_risk"].isnull().values.tolist() == [False, True, True]
    assert f"{SCATTER} in 2 of 3 vectors (they rest on few" in result.attrs["verdict"]


# Weights, gradients and the other sources


def test_weighted_draws_stand_for_their_target(rng, rows):
    groups = pooled_groups(rng, rows, prior=13)
    logs = np.log(groups["posterior"]["p"]).sum("food")
    groups["log_prior"]["p"] = 15 * logs
    result = mb.sensitivity(groups, log_weights=2 * logs)
    alpha = rows.sum(0) + 15
    assert_within_errors(result, "prior_shift", exact_shift(rows.sum(0), 15))
    assert_within_errors(result, "observation_shift", exact(alpha - rows) - exact(alpha))


def test_gradients_change_no_shift_and_the_other_shares_are_those_of_compare(rng):
    trace = dirichlet_with_gradients(rng, COUNTS + 5)
    p = trace["posterior"]["p"]
    trace["posterior"]["lprior"] = 5 * np.log(p).sum(p.dims[-1])
    trace["posterior"]["log_lik"] = np.log(p).rename({p.dims[-1]: "row"})
    result = mb.sensitivity(trace, "p")
    plain = mb.sensitivity(trace["posterior"].to_dataset(), "p")
    for name in "prior_shift", "observation_shift":
        assert_allclose(result[name], plain[name])

    estimate = mb.estimate(trace, "p")
    xr.testing.assert_allclose(result[list(estimate)], estimate)
    mean = mb.compare(trace, "p").sel(estimator="mean")
    assert_allclose(result["mean_share"], mean["relative_regret"])
    assert_allclose(result["mean_share_mcse"], mean["relative_regret_mcse"])
    loss_of_error = (estimate["mcse"] ** 2 / (4 * estimate["estimate"])).sum()
    assert_allclose(result["mc_share"], loss_of_error / estimate["risk"], rtol=0.05)
    assert result["mc_share"] < plain["mc_share"] / 50


def test_the_faults_of_the_trace_carry_over(groups):
    diverging = xr.zeros_like(groups["log_prior"]["p"], bool)
    diverging[0, 3] = True
    with pytest.warns(mb.ReliabilityWarning, match="1 divergences") as caught:
        result = mb.sensitivity(groups | {"sample_stats": diverging.to_dataset(name="diverging")})
    assert str(caught[0].message).count("divergences") == 1
    assert not mb.summary(result)["reliable"].any()
    assert "MC error unreliable" in result.attrs["verdict"]


@allow_unreliable
def test_a_wide_vector(rng):
    counts = rng.poisson(3, 450)
    p = rng.dirichlet(counts + 2, (2, 200))
    log_prior = 2 * np.log(p[..., :5]).sum(-1)
    result = mb.sensitivity({"p": p, "lprior": log_prior}, "p")
    stronger = counts + 2 + 2e-4 * (np.arange(450) < 5)
    errors = result["prior_shift"][0] - np.log(2) * (exact(stronger) - exact(counts + 2)) / 1e-4
    assert np.std(errors / result["prior_shift_mcse"][0]) == pytest.approx(1, abs=0.15)


# The table and the verdict


def test_the_table_lists_the_largest_first_and_the_verdict_gives_its_shift(result, rows):
    table = mb.summary(result, round_to="none")
    assert list(table) == ["share", "mcse", "reliable", "note"]
    assert table["share"].dropna().is_monotonic_decreasing
    assert table.index[0] == "prior of p"
    top = result["observation_share"].to_series().nlargest(3)
    assert_allclose(table["share"].filter(like="without"), top)
    assert {"Monte Carlo error", "the mean instead", SCATTER} < set(table.index)

    rare = result.isel(food=3, prior=0)
    before, after = rare["estimate"].item(), (rare["estimate"] + rare["prior_shift"]).item()
    verdict = result.attrs["verdict"]
    assert "he prior of p matters most" in verdict
    assert f"p[d] from {before:.3f} to {after:.3f}." in verdict
    assert "a flat prior cannot be seen" in verdict
    assert mb.summary(result, round_to=1).loc["prior of p", "share"] == round(
        table["share"].iloc[0], 1
    )
    assert mb.summary(result).loc["prior of p", "share"] == round(table["share"].iloc[0], 3)


def test_it_says_when_nothing_matters(rng):
    result = mb.sensitivity(pooled_groups(rng, rng.multinomial(10, SHARES, 200), prior=0.5))
    assert result.attrs["verdict"].startswith("Nothing matters much; the largest source is the obs")


def test_a_share_just_under_the_limit_is_not_called_nothing(result):
    result = result.isel(observation=[0]).copy(deep=True)
    result["observation_share"][:] = 0.001
    result["robust_risk"] = result["risk"]
    result["prior_share"][:] = 0.09
    for error, opening in (0.03, "These draws cannot tell"), (0.001, "Nothing matters much"):
        result["prior_share_mcse"][:] = error
        assert verdict_of(result).startswith(opening)


def test_scatter_in_one_vector_is_a_part_of_the_whole_risk(result):
    scattered = result.assign(robust_risk=3 * result["risk"])
    unjudged = result.assign(robust_risk=np.nan)
    both = xr.concat([scattered, unjudged], "site").assign(pareto_k=result["pareto_k"])
    assert mb.summary(both, round_to="none").loc[SCATTER, "share"] == pytest.approx(1)


@allow_unreliable
def test_an_unmeasured_observation_leads_a_verdict_in_which_nothing_else_matters(rng):
    p = rng.beta(2, 200, (4, 1000))
    log_lik = np.stack([1.9 * np.log(p), np.log1p(-p)], -1)
    verdict = mb.sensitivity({"p": p, "log_lik": log_lik}, "p").attrs["verdict"]
    assert verdict.startswith("The observation log_lik[0] is too influential to measure")
    assert "Nothing else that was measured matters much" in verdict


def test_many_vectors_give_the_overall_share_and_the_worst(rng):
    counts = np.array([[300, 100], [4, 0], [60, 20]])
    p = rng.beta(*(counts + 4).T, (4, 1000, 3))
    posterior = xr.Dataset(
        {
            "p": (("chain", "draw", "observation"), p),
            "lprior": (("chain", "draw", "observation"), 4 * np.log(p * (1 - p))),
        },
        {"observation": ["large", "tiny", "middling"]},
    )
    result = mb.sensitivity(posterior, "p", binary=True)
    assert result["prior_share"].dims == ("prior", "observation_original")
    estimate, risk = exact(counts + 4), mb.exact.dirichlet(counts + 4)["risk"].values
    losses = loss_between(estimate, estimate + exact_shift(counts, 4))
    row = mb.summary(result).loc["prior in lprior"]
    assert row["share"] == pytest.approx(losses.sum() / risk.sum(), abs=3 * row["mcse"])
    assert row["worst"] == "p[tiny]"
    assert row["worst_share"] == pytest.approx(losses[1] / risk[1], abs=3 * row["worst_mcse"])
    assert "worst" not in mb.summary(result, coords={"observation_original": "large"})


def test_what_cannot_be_judged_is_named(groups):
    groups["log_prior"]["uniform"] = 0 * groups["log_prior"]["p"]
    groups["log_likelihood"] = groups["log_likelihood"].sum("site")
    result = mb.sensitivity(groups)
    assert list(result["prior"]) == ["p"]
    assert result.sizes["observation"] == 0
    assert "the prior of uniform (it is flat)" in result.attrs["verdict"]
    assert (
        f"observations and {SCATTER} (the likelihood is one joint term)" in result.attrs["verdict"]
    )
    assert mb.summary(result).loc["prior of uniform", "note"] == "not judged: it is flat"


@pytest.mark.parametrize("dropped", [None, "log_prior", "log_likelihood"])
def test_a_result_survives_saving_and_pickling(groups, tmp_path, dropped):
    groups.pop(dropped, None)
    result = mb.sensitivity(groups)
    mb.save(result, tmp_path / "result.nc")
    for copy in mb.load(tmp_path / "result.nc"), pickle.loads(pickle.dumps(result)):
        assert mb.summary(copy).equals(mb.summary(result))
        assert copy.attrs["verdict"] == result.attrs["verdict"]
        assert mb.plots.sensitivity(copy).get_legend()


def test_one_prior_or_observation_may_be_selected(result):
    table = mb.summary(result.isel(prior=0, observation=4))
    assert list(table.filter(like="without", axis=0).index) == ["without eaten[site e]"]


# Reading the terms


@pytest.mark.parametrize(
    "form",
    ["thinned", "selected", "unlabelled", "stacked", "shuffled", "lazy", "in blocks", "bare"],
)
def test_the_terms_are_matched_with_the_draws(groups, monkeypatch, form):
    kept = {"chain": [1, 3], "draw": slice(None, None, 2)}
    cut = {name: group.isel(kept) for name, group in groups.items()}
    expected = mb.sensitivity(cut)
    options = {}
    if form == "thinned":
        cut = groups | {"posterior": cut["posterior"]}
    elif form == "selected":
        cut, options = groups, {"coords": kept}
    elif form == "unlabelled":
        cut = {name: group.drop_vars(["chain", "draw"]) for name, group in groups.items()}
        options = {"coords": kept}
    elif form == "stacked":
        cut["posterior"] = cut["posterior"].stack(sample=["draw", "chain"])
    elif form == "shuffled":
        cut["log_likelihood"] = cut["log_likelihood"].isel(chain=[1, 0]).transpose("site", ...)
    elif form == "lazy":
        cut = {name: group.chunk(draw=100) for name, group in cut.items()}
    elif form == "in blocks":
        monkeypatch.setattr("mcbhatta.analysis.sensitivity.result._BLOCK_VALUES", 5000)
        monkeypatch.setattr("mcbhatta.analysis.sensitivity.result._FEWEST_IN_BLOCK", 1)
    else:
        arrays = {"p": cut["posterior"]["p"], "lprior": cut["log_prior"]["p"]}
        arrays["log_lik"] = cut["log_likelihood"]["eaten"]
        cut = {name: array.values.swapaxes(0, 1) for name, array in arrays.items()}
        options = {"sample_dims": (1, 0), "var_name": "p"}
    result = mb.sensitivity(cut, **options)
    for name in "prior_shift", "prior_share_mcse", "observation_share", "robust_risk_mcse":
        assert_allclose(result[name], expected[name], rtol=1e-6)


def test_observations_of_several_variables_and_dims_keep_their_labels(groups, result):
    terms = groups["log_likelihood"]["eaten"].values
    groups["log_likelihood"] = xr.Dataset(
        {
            "grid": (("chain", "draw", "year", "sample"), terms[..., :6].reshape(4, -1, 2, 3)),
            "twice": (("chain", "draw", "herd"), terms[..., 6:23]),
            "lone": (("chain", "draw"), terms[..., 23]),
        },
        {"year": [2020, 2021], "sample": list("xyz"), "herd": ["a"] * 17},
    )
    relabelled = mb.sensitivity(groups)
    assert_allclose(relabelled["observation_share"], result["observation_share"])
    names = relabelled["observation"].values[[0, 4, 7, 23]]
    assert list(names) == ["grid[2020, x]", "grid[2021, y]", "twice[1]", "lone"]


def test_refusals(groups, monkeypatch):
    posterior = {"posterior": groups["posterior"]}
    broken = groups["log_likelihood"].where(groups["log_likelihood"]["draw"] != 5)
    unlabelled = {name: group.drop_vars("draw") for name, group in groups.items()}
    short = {"posterior": unlabelled["posterior"].isel(draw=slice(500, None))}
    for message, data, options in [
        ("no log prior and no log likelihood.*model=", posterior, {}),
        ("average of models", mb.average({"a": groups, "b": groups}), {}),
        ("direct fit.*method='nuts'", mb.fit([3, 4], method="direct").trace, {}),
        ("too few to tell", groups, {"coords": {"draw": slice(0, 15)}}),
        ("'eaten' is missing or infinite", groups | {"log_likelihood": broken}, {}),
        ("cannot be matched", groups | {"log_prior": groups["log_prior"].isel(chain=[0])}, {}),
        ("cannot be matched", unlabelled | short, {}),
        ("no draws of the posterior", groups | {"prior": groups["posterior"]}, {"group": "prior"}),
    ]:
        with pytest.raises(mb.InputError, match=message):
            mb.sensitivity(data, **options)

    monkeypatch.setenv("MCBHATTA_MEMORY_GB", "1")
    huge = {"p": np.full((1, 100, 10_000), 0.5), "log_lik": np.zeros((1, 100, 10_000))}
    with pytest.raises(mb.InputError, match=r"10,000 observations for 10,000 vectors.*coords="):
        mb.sensitivity(huge, "p", binary=True)


@pytest.mark.slow
def test_pymc_is_not_imported_without_a_model():
    program = """
import sys, numpy as np, mcbhatta as mb
p = np.random.default_rng(1).dirichlet([9, 9], (4, 500))
mb.summary(mb.sensitivity({"p": p, "lprior": np.log(p).sum(-1), "log_lik": np.log(p)}, "p"))
print("pymc" in sys.modules)
"""
    assert python("-c", program).strip() == "False"
