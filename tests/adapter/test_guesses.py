"""Where the input does not say which dim or variable is meant."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import poch

import mcbhatta as mb
from tests.helpers import native_trace

DOUBTFUL = 1024
SAMPLE = ("chain", "draw")
COUNTS = xr.DataArray([[9, 1, 4], [2, 2, 7], [0, 5, 3], [6, 6, 1]], dims=["forest", "tree"])


@pytest.fixture
def posterior(rng):
    frac, conc = rng.dirichlet([30, 20, 25], (4, 250)), rng.gamma(50, 0.1, (4, 250))
    return xr.Dataset({"frac": ((*SAMPLE, "tree"), frac), "conc": (SAMPLE, conc)})


def over_trees(alpha):
    values = alpha.transpose(*SAMPLE, "forest", "tree").values
    roots = (poch(values, 0.5) / poch(values.sum(-1, keepdims=True), 0.5)).mean((0, 1))
    return roots**2 / (roots**2).sum(1, keepdims=True)


def test_a_concentration_from_arithmetic_is_flagged_until_its_dim_is_named(posterior):
    alpha = posterior.frac * posterior.conc + COUNTS
    assert alpha.dims[-1] == "forest"
    for data in alpha, {"alpha": alpha}, posterior.assign(alpha=alpha):
        with pytest.warns(mb.ReliabilityWarning, match="'forest' was taken.*'tree'.*dim="):
            assert (
                mb.estimate_collapsed(data, "alpha" if data is not alpha else "p").flags & DOUBTFUL
            ).all()
    result = mb.estimate_collapsed({"alpha": alpha}, "alpha", dim="tree", loss="1-B")
    assert_allclose(result.estimate.T, over_trees(alpha))
    assert result.attrs["category_dim"] == "tree"


def test_the_trace_can_decide(posterior):
    alpha = posterior.frac * posterior.conc + COUNTS
    seen = native_trace(
        posterior=posterior.assign(alpha=alpha), observed_data=COUNTS.to_dataset(name="n")
    )
    beside = posterior.assign(alpha=alpha, p=alpha / alpha.sum("tree"))
    for data in seen, beside, posterior.assign(alpha=alpha.transpose(..., "tree")):
        result = mb.estimate_collapsed(data, "alpha", loss="1-B")
        assert_allclose(result.estimate.transpose("forest", "tree"), over_trees(alpha))


def test_normalize_follows_steady_sums_and_bare_axes_and_otherwise_asks(posterior):
    sizes = xr.DataArray([10.0, 200, 35, 7], dims="forest")
    weighted, plain = posterior.frac * sizes, mb.estimate(posterior, "frac").estimate
    assert_allclose(mb.estimate(weighted, normalize=True).estimate.T, [plain] * 4)
    uneven = weighted * posterior.conc
    with pytest.warns(mb.ReliabilityWarning, match="say which with dim="):
        mb.summary(uneven, normalize=True)
    assert_allclose(
        mb.estimate(uneven.transpose(..., "tree").values, normalize=True).estimate, [plain] * 4
    )


def test_a_matrix_that_sums_to_one_both_ways(rng):
    stay = rng.beta(8, 2, (4, 250, 1, 1))
    matrix = xr.DataArray(stay * np.eye(2) + (1 - stay) * (1 - np.eye(2)), dims=[*SAMPLE, "a", "b"])
    with pytest.warns(mb.ReliabilityWarning, match="'b' was taken"):
        mb.estimate(matrix)


def test_every_result_records_its_dim(shares):
    for function in mb.estimate, mb.compare, mb.moments, mb.credible_region, mb.distance:
        assert function(shares.transpose(..., "lake")).attrs["category_dim"] == "food"
    assert mb.summary(shares).attrs["category_dim"] == {"p": "food"}


def test_a_scalar_among_other_parameters(rng):
    trace = {"1|state_sigma": rng.beta(9, 20, (4, 250)), "Intercept": rng.normal(size=(4, 250))}
    for function in mb.summary, mb.estimate, mb.compare:
        with pytest.warns(mb.ReliabilityWarning, match=r"'1\|state_sigma' was taken.*mb.predict"):
            function(trace)
    assert "for 1|state_sigma," in mb.compare(trace, "1|state_sigma").attrs["verdict"]
    assert mb.estimate({"p": trace["1|state_sigma"], "p_logodds__": trace["Intercept"]}).reliable
    with pytest.raises(mb.InputError, match=r"mb\.predict\(trace, model\)"):
        mb.estimate({"a": trace["Intercept"], "b": trace["Intercept"]})


def test_a_result_is_named_as_such_also_with_a_dim_sample(rng):
    counts = xr.DataArray(
        rng.multinomial(9, rng.dirichlet([0.5] * 3, 40)), dims=["sample", "taxon"]
    )
    result = mb.fit(counts, method="direct", random_seed=1).result
    for data in result, result["estimate"], xr.DataTree(result), result.rename(sample="site"):
        for function in mb.estimate, mb.distance, mb.compare:
            with pytest.raises(mb.InputError, match=r"result.*not draws"):
                function(data)


def test_scalars_are_not_set_against_an_array_of_probabilities(rng):
    trace = {
        "tau": rng.beta(9, 20, (4, 250)),
        "rho": rng.beta(9, 20, (4, 250)),
        "effect": rng.normal(size=(4, 250, 6)),
        "chance": rng.beta(9, 20, (4, 250, 6)),
    }
    with pytest.warns(mb.ReliabilityWarning) as caught:
        mb.summary(trace)
    message = str(caught[0].message)
    assert "'tau', 'rho' were taken for probabilities only because they are scalars" in message
    assert "as 'chance' may be, give its name and binary=True" in message
    assert "unlike" not in message
    assert len(mb.summary(trace, "chance", binary=True)) == 6
    assert len(mb.summary(trace, ["tau", "rho"])) == 2


@pytest.mark.parametrize("group", ["predictions", "posterior_predictive", "prior", "my_own"])
def test_a_variable_of_another_group_is_pointed_to(posterior, group):
    trace = native_trace(posterior=posterior[["conc"]], **{group: posterior[["frac"]]})
    average = mb.average({"one": trace, "other": trace})
    advice = f"No variable 'frac' in this group.*group='{group}' \\(--group {group}\\)"
    for data in trace, average, average["one"]["posterior"]:
        for function in mb.estimate, mb.summary, mb.compare, mb.plots.forest:
            with pytest.raises(mb.InputError, match=advice):
                function(data, "frac")
    assert_allclose(
        mb.estimate(trace, "frac", group=group).estimate, [0.4, 0.267, 0.333], atol=0.01
    )


def test_the_posteriors_groups_are_advised_before_the_priors(posterior):
    trace = native_trace(posterior=posterior[["conc"]], prior=posterior, predictions=posterior)
    with pytest.raises(mb.InputError, match=r"in 'predictions', 'prior', so.*='predictions'"):
        mb.estimate(trace, "frac")


def test_no_group_is_advised_that_would_not_work(posterior):
    trace = native_trace(
        posterior=posterior[["frac"]],
        observed_data=COUNTS.to_dataset(name="n"),
        sample_stats=posterior[["conc"]],
    )
    with pytest.raises(mb.InputError, match="'n' only in 'observed_data', and not among its draws"):
        mb.estimate(trace, "n")
    with pytest.raises(mb.InputError, match=r"weights=trace\['sample_stats'\]\['conc'\]"):
        mb.estimate(trace, weights="conc")
    assert "weights_ess" in mb.estimate(trace, weights=trace["sample_stats"]["conc"]).attrs


def test_a_guessed_scalar_points_to_the_predictions(posterior):
    parameters = posterior[["conc"]].assign(sigma=posterior["frac"][..., 0])
    trace = native_trace(posterior=parameters, predictions=posterior[["frac"]])
    with pytest.warns(mb.ReliabilityWarning, match="'frac' in the group 'predictions', pass"):
        mb.summary(trace)
