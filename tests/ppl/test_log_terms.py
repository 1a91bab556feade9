"""`mb.sensitivity` with PyMC models. The draws are exact, and their terms are written by hand."""

import errno

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import mcbhatta as mb
from mcbhatta.ppl import spool
from mcbhatta.ppl.priors import scalable_priors
from tests.helpers import allow_unreliable, native_trace, pooled_groups

ROWS = np.random.default_rng(1).multinomial(20, [0.5, 0.3, 0.2], 12)
FOODS = ["a", "b", "c"]
SITES = [f"site {letter}" for letter in "abcdefghijkl"]
DRAWS = ("chain", "draw")
NUMBERS = ["prior_shift", "prior_share", "observation_shift", "robust_risk"]

unconfirmed = pytest.mark.filterwarnings("ignore:The trace does not hold its log density")


@pytest.fixture
def without_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"food": FOODS, "site": SITES}) as model:
        p = pm.Dirichlet("p", pm.Data("strength", np.ones(3)), dims="food")
        pm.Deterministic("q", p, dims="food")
        pm.Multinomial("eaten", 20, p, observed=ROWS, dims=("site", "food"))
    return model


@pytest.fixture
def stored(rng):
    """With the Jacobian, the flat Dirichlet's density is the product of p."""
    return pooled_groups(rng, ROWS, prior=1)


@pytest.fixture
def groups(stored):
    lp = stored["log_prior"]["p"] + stored["log_likelihood"]["eaten"].sum("site")
    posterior = stored["posterior"].assign(q=stored["posterior"]["p"])
    return {"posterior": posterior, "sample_stats": lp.to_dataset(name="lp")}


def assert_same_numbers(result, expected):
    for name in NUMBERS:
        assert_allclose(result[name], expected[name], rtol=1e-4, atol=1e-8)


def test_a_flat_prior_is_seen_and_a_row_is_an_observation(model, groups, stored, loss):
    result = mb.sensitivity(native_trace(**groups), "p", model=model, loss=loss)
    assert_same_numbers(result, mb.sensitivity(stored, loss=loss))
    assert list(result["prior"]) == ["p"]
    assert list(result["observation"]) == [f"eaten[{site}]" for site in SITES]
    assert "flat prior" not in result.attrs["verdict"]


def test_it_compiles_once_and_takes_the_open_model(model, groups, monkeypatch):
    expected = mb.sensitivity(groups, "p", model=model)
    monkeypatch.setattr(pm.Model, "compile_fn", None)
    monkeypatch.setattr(pytensor, "function", None)
    with model:
        assert mb.sensitivity(groups, "p").identical(expected)


def test_a_selection_of_draws_in_any_order_through_a_file(model, groups, stored, monkeypatch):
    monkeypatch.setattr(spool, "_BYTES_IN_MEMORY", 1000)
    monkeypatch.setattr(spool, "_STRIPE_VALUES", 3500)
    monkeypatch.setattr("mcbhatta.analysis.sensitivity.result._BLOCK_VALUES", 10_000)
    monkeypatch.setattr("mcbhatta.analysis.sensitivity.result._FEWEST_IN_BLOCK", 1)
    groups["posterior"] = groups["posterior"].isel(draw=slice(None, None, -1)).copy(deep=True)
    groups["posterior"]["p"][2] = np.nan
    coords = {"chain": [3, 0]}
    result = mb.sensitivity(groups, "p", model=model, coords=coords)
    assert_same_numbers(result, mb.sensitivity(stored, coords=coords))


def test_a_full_disk_is_named(model, groups, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("tempfile.SpooledTemporaryFile.write", fail)
    with pytest.raises(mb.InputError, match=r"no room.*TMPDIR"):
        mb.sensitivity(groups, "p", model=model)


def test_a_model_that_is_not_the_traces_is_refused(model, groups):
    model.set_data("strength", [1, 1.05, 1])
    try:
        with pytest.raises(mb.InputError, match="did not come from this model"):
            mb.sensitivity(groups, "p", model=model)
    finally:
        model.set_data("strength", np.ones(3))
    with pytest.raises(mb.InputError, match="PyMC or a Bambi model"):
        mb.sensitivity(groups, "p", model="model")
    with pytest.warns(UserWarning, match="nothing shows that it came from this very model"):
        mb.sensitivity(groups["posterior"], "p", model=model)


def test_an_aggregate_of_a_copy_whose_parameter_has_its_labels_reordered(model, groups):
    kinds = {"a": "x", "b": "y", "c": "x"}
    with pytest.raises(mb.InputError, match="first copy it to another name"):
        mb.sensitivity(mb.aggregate(groups, "p", categories=kinds), "p", model=model)
    groups["posterior"] = groups["posterior"].isel(food=[2, 0, 1])
    merged = mb.aggregate(groups, "q", categories=kinds)
    result = mb.sensitivity(merged, "q", model=model).sel(food=["x", "y"])

    counts = ROWS @ [[1, 0], [0, 1], [1, 0]]
    alpha = counts.sum(0) + np.array([2, 1])
    whole, without = (mb.exact.dirichlet(a)["estimate"].values for a in (alpha, alpha - counts))
    errors = np.abs(result["observation_shift"] - (without - whole))
    assert (errors < 4 * result["observation_shift_mcse"]).all()


@allow_unreliable
@pytest.mark.usefixtures("without_compiling")
def test_relabelled_draws_are_judged_by_their_density_as_drawn(rng):
    """The priors tell the components apart, so the relabelled draws have another density."""
    widths = np.array([1.0, 2.0, 3.0])
    with pm.Model() as model:
        model.add_coord("part", range(3))
        pm.Normal("mu", 0, widths, dims="part")
        pm.Categorical("member", [0.2, 0.3, 0.5])
    mu = rng.normal(0, widths, (2, 100, 3))
    member = rng.choice(3, (2, 100), p=[0.2, 0.3, 0.5])
    log_priors = {"mu": -np.square(mu / widths).sum(-1) / 2, "member": np.log([2, 3, 5])[member]}
    terms = xr.Dataset({name: (DRAWS, values) for name, values in log_priors.items()})
    dims = (*DRAWS, "part")
    trace = {
        "posterior": xr.Dataset(
            {"mu": (dims, mu), "p": (dims, expit(mu)), "member": (DRAWS, member)}
        ),
        "sample_stats": xr.Dataset({"lp": terms["mu"] + terms["member"]}),
        "log_prior": terms,
    }
    relabelled = mb.relabel(trace, "part", by="mu", allocations="member")
    assert (relabelled["posterior"]["member"] != member).any()
    result = mb.sensitivity(relabelled, "p", model=model, binary=True)
    assert_same_numbers(result, mb.sensitivity(relabelled, "p", binary=True))


@allow_unreliable
@unconfirmed
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.usefixtures("without_compiling")
def test_the_terms_of_a_model_with_some_of_everything(rng):
    """The draws follow no posterior, which the terms at each draw do not depend on."""
    heights = np.array([0.3, np.nan, -0.2, 0.9])
    with pm.Model(coords={"plant": list("wxyz")}) as model:
        p = pm.Uniform("p", 0, 1)
        centre = pm.Flat("centre")
        spread = pm.HalfFlat("spread")
        cuts = pm.Normal("cuts", 0, 2, shape=2, transform=pm.distributions.transforms.ordered)
        balanced = pm.ZeroSumNormal("balanced", 3, shape=3)
        pm.Normal("height", centre + p, spread, observed=heights, dims="plant")
        pm.Binomial("heads", 4, p, observed=1)
        pm.MvNormal("pair", cuts + balanced[0], np.eye(2), observed=[0.1, 0.4])
        pm.Potential("penalty", -(p**2))
    shape = (2, 60)
    draws = {
        "p": rng.beta(30, 50, shape),
        "centre": rng.normal(0, 0.1, shape),
        "spread": rng.lognormal(0, 0.1, shape),
        "cuts": np.sort(rng.normal([0, 0.5], 0.1, (*shape, 2))),
        "balanced": rng.normal(0, 0.1, (*shape, 3)) @ (np.eye(3) - 1 / 3),
        "height_unobserved": rng.normal(size=(*shape, 1)),
    }
    result = mb.sensitivity(draws, "p", model=model)

    p, cuts, balanced = draws["p"], draws["cuts"], draws["balanced"]
    log_priors = {
        "p": np.log(p * (1 - p)),
        "cuts": -np.square(cuts / 2).sum(-1) / 2 + np.log(cuts[..., 1] - cuts[..., 0]),
        "balanced": -np.square(balanced / 3).sum(-1) / 2,
    }
    means, spreads = (draws["centre"] + p)[..., None], draws["spread"][..., None]
    log_likelihoods = {
        "height": stats.norm.logpdf(heights[[0, 2, 3]], means, spreads),
        "heads": stats.binom.logpmf(1, 4, p),
        "pair": -np.square(cuts + balanced[..., :1] - [0.1, 0.4]).sum(-1) / 2,
    }
    by_hand = {"posterior": draws, "log_prior": log_priors, "log_likelihood": log_likelihoods}
    assert_same_numbers(result, mb.sensitivity(by_hand, "p"))
    assert list(result["prior"]) == list(log_priors)
    assert list(result["observation"]) == ["height[w]", "height[y]", "height[z]", "heads", "pair"]
    verdict = result.attrs["verdict"]
    assert "the prior of centre and the prior of spread (it is improper)" in verdict
    assert "the Potential penalty" in verdict


@allow_unreliable
@unconfirmed
@pytest.mark.usefixtures("without_compiling")
def test_observations_are_not_judged_where_p_was_drawn_given_its_own_counts(rng):
    mu, kappa = rng.dirichlet([50, 30, 20], (2, 50)), rng.lognormal(3, 0.2, (2, 50))
    alpha = (kappa[..., None] * mu)[:, :, None] + ROWS
    gammas = rng.gamma(alpha)
    cells = (*DRAWS, "group", "category")
    variables = {"mu": ((*DRAWS, "category"), mu), "kappa": (DRAWS, kappa), "alpha": (cells, alpha)}
    posterior = xr.Dataset(variables | {"p": (cells, gammas / gammas.sum(-1, keepdims=True))})
    result = mb.sensitivity(posterior, "p", model=mb.models.hierarchical(ROWS, collapsed=True))
    assert list(result["prior"]) == ["mu", "kappa"]
    assert result.sizes["observation"] == 0
    assert "collapsed=False" in result.attrs["verdict"]


def test_only_the_priors_that_the_user_chose_are_scaled():
    group = np.array([0, 1, 2, 2])
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        factor, _, _ = pm.LKJCholeskyCov("covariance", 2, 2, pm.Exponential.dist(1))
        log_scale = pm.Normal("log_scale", shape=3)
        effects = [
            (scale * pm.Normal("offset", shape=3))[group],
            pm.Normal("picked_offset", shape=3)[group] * scale,
            pm.ZeroSumNormal("zero_sum_offset", shape=4) * scale,
            (factor @ pm.Normal("correlated_offset", shape=(2, 4)))[0],
            (pt.exp(log_scale) * pm.StudentT("heavy_offset", 4, shape=3))[group],
            pm.Normal("walk_offset", shape=4).cumsum() * scale,
            pt.tanh(pm.Normal("hidden", 0, 2, shape=(4, 2))) @ pm.Normal("readout", shape=2),
            pm.Normal("centred", 0, scale, shape=4),
            np.ones((4, 2)) @ pm.Normal("slopes", shape=2),
            pm.Normal("wide", 0, 3, shape=4) * scale,
            pm.Dirichlet("weights", np.ones(3)) @ pm.Normal("means", shape=3),
            pm.Normal("shaped", size=model["centred"].shape),
            pm.Normal("also_alone", shape=4) * scale + model["also_alone"],
        ]
        pm.Normal("y", sum(effects), observed=np.zeros(4))
    scalable, reasons = scalable_priors(model)
    assert set(reasons) == {rv.name for rv in model.free_RVs if rv.name.endswith("offset")}
    unscaled = {rv.name for rv in model.free_RVs if rv not in scalable}
    assert unscaled - set(reasons) == {"centred"}
