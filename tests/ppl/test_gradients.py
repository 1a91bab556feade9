"""`add_gradients` with PyMC models."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp

import mcbhatta as mb
from benchmarks import hard_models
from mcbhatta.ppl.geometry import falls_away, has_wall, narrowest_funnel
from tests.helpers import allow_unreliable, native_trace

COUNTS, FOODS = np.array([7, 0, 3]), ["fish", "invert", "bird"]
QUICK = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def diet(prior=0.5):
    with pm.Model(coords={"food": FOODS}) as model:
        p = pm.Dirichlet("p", pm.Data("prior", np.full(3, prior)), dims="food")
        pm.Multinomial("eaten", 10, p, observed=pm.Data("counts", COUNTS))
    return model


@pytest.fixture(scope="module")
def model():
    return diet()


@pytest.fixture
def groups(rng):
    """Exact draws. On the unconstrained space the density is the product of p to the alpha."""
    p = rng.dirichlet(COUNTS + 0.5, (4, 500))
    draws = {"chain": range(4), "draw": range(500)}
    return {
        "posterior": xr.Dataset({"p": (("chain", "draw", "food"), p)}, draws | {"food": FOODS}),
        "sample_stats": xr.Dataset({"lp": (("chain", "draw"), np.log(p) @ (COUNTS + 0.5))}, draws),
        "observed_data": xr.Dataset({"eaten": ("eaten_dim_0", COUNTS)}),
    }


def assert_sharp(trace):
    result = mb.estimate(trace, "p").sel(food=FOODS)
    exact = mb.exact.dirichlet(COUNTS + 0.5)["estimate"].values
    assert (np.abs(result["estimate"] - exact) < 3 * result["mcse"]).all()
    assert result["gain"].min() > 50


def test_saved_and_reordered_and_compiled_once(model, groups, tmp_path, monkeypatch):
    trace = mb.add_gradients(native_trace(**groups), model)
    assert_sharp(trace)
    assert (trace["gradients"]["narrowing"] == 1).all()
    assert trace["gradients"]["single_mode"].all()
    monkeypatch.setattr("mcbhatta.ppl.density.CompiledDensity", None)
    groups["posterior"] = groups["posterior"].isel(food=[2, 0, 1]).transpose("food", ...)
    mb.save(native_trace(**groups), tmp_path / "trace.nc")
    with model:
        assert_sharp(mb.add_gradients(mb.load(tmp_path / "trace.nc")))


@pytest.mark.parametrize(("name", "value"), [("prior", [0.5, 0.505, 0.5]), ("counts", [6, 1, 3])])
def test_another_prior_or_other_data_are_refused(model, groups, name, value):
    before = model[name].get_value()
    model.set_data(name, value)
    try:
        with pytest.raises(mb.InputError, match="did not come from this model"):
            mb.add_gradients(native_trace(**groups), model)
    finally:
        model.set_data(name, before)
    assert_sharp(mb.add_gradients(native_trace(**groups), model))


def test_without_a_log_density_it_says_so(model, groups):
    del groups["sample_stats"]
    with pytest.warns(UserWarning, match="nothing shows that it came from this very model"):
        trace = mb.add_gradients(native_trace(**groups), model)
    assert "nothing shows" in mb.estimate(trace).attrs["gradients"]
    groups["observed_data"]["eaten"] = "eaten_dim_0", [6, 1, 3]
    with pytest.raises(mb.InputError, match="The data 'eaten' differ"):
        mb.add_gradients(native_trace(**groups), model)


@allow_unreliable
def test_refusals_that_need_no_compiling(groups):
    trace = native_trace(**groups)
    with pm.Model() as discrete:
        pm.Dirichlet("p", np.ones(3) + pm.Bernoulli("switch", 0.5))
    with pm.Model() as longer:
        pm.Dirichlet("p", np.ones(4))
    with pm.Model() as other:
        pm.Normal("q")
    variational = groups["posterior"].assign_attrs(inference_library="pymc")
    for message, data, model in [
        ("discrete parameters", trace, discrete),
        (r"shape \(3,\) in the trace, and \(4,\)", trace, longer),
        ("lacks the model's parameters 'q'", trace, other),
        ("Sample with NUTS", native_trace(posterior=variational), diet()),
        ("Add the gradients first", mb.relabel(trace, "food"), diet()),
        ("PyMC or a Bambi model", trace, "model"),
    ]:
        with pytest.raises(mb.InputError, match=message):
            mb.add_gradients(data, model)


@pytest.mark.parametrize("size", [2, 300])
@pytest.mark.parametrize(
    ("extra", "slope", "found"),
    [
        (lambda t: 0 if t > -3 else -np.inf, lambda t: 0, True),
        (lambda t: -0.05 * (t > 2), lambda t: 0, True),
        (lambda t: -3 * abs(t), lambda t: -3 * np.sign(t), False),
        (lambda t: -np.exp(3 * t - 9), lambda t: -3 * np.exp(3 * t - 9), False),
        (lambda t: 0 if t < 7 else -np.inf, lambda t: 0, False),
    ],
    ids=["wall", "jump", "kink", "steep", "far wall"],
)
def test_walls_and_jumps_in_any_direction(rng, size, extra, slope, found):
    along = np.full(size, size**-0.5)

    def density(x):
        return extra(x @ along) - x @ x / 2, slope(x @ along) * along - x

    position = rng.normal(size=(2000, size))
    assert has_wall(density, position[position @ along > -3], 1e-9) == found


@pytest.mark.parametrize(
    ("distance", "mass", "falls"),
    [(6.7, 5e-4, False), (-11, 1e-5, False), (9, 1e-12, True), (0, 1, True)],
)
def test_the_search_for_another_mode(rng, distance, mass, falls):
    """The second mode lies along the first parameter, which the other follows."""

    def density(x):
        first = logsumexp(-((x[0] - np.array([0, distance])) ** 2) / 2, b=[1, mass])
        return first - 50 * (x[1] - 2 * x[0]) ** 2, None

    position = rng.normal(size=(1000, 2)) @ [[1, 2], [0, 0.1]]
    log_density = np.array([density(place)[0] for place in position])
    assert falls_away(density, position, log_density) == falls


def test_a_funnel_is_found_where_one_of_several_scales_makes_it(rng):
    with pm.Model() as model:
        scale = pm.LogNormal("scale", 0, [0.01, 0.5, 0.01])
        pm.Normal("effect", pm.Normal("mean"), scale, shape=(20, 3))
    columns = {
        "scale": np.arange(3),
        "mean": np.array(3),
        "effect": 4 + np.arange(60).reshape(20, 3),
    }
    log_scale = rng.normal(0, [0.01, 0.5, 0.01], (20_000, 3))
    offsets = rng.normal(size=(20_000, 20, 3))
    position, gradient = np.zeros((2, 20_000, 64))
    position[:, :3], position[:, 3] = log_scale, rng.normal(size=20_000)
    gradient[:, 4:] = (-offsets / np.exp(log_scale)[:, None]).reshape(-1, 60)
    funnel = narrowest_funnel(model, columns, position, gradient)
    # The mean of a log-normal precision over its top 2%, as a multiple of its overall mean.
    expected = stats.norm.cdf(stats.norm.ppf(0.02) + 1) / 0.02
    assert funnel == (pytest.approx(expected, rel=0.1), "effect", "scale")
    with pm.Model() as model:
        pm.LogNormal("scale", shape=3) * pm.Normal("effect", shape=(20, 3)) + pm.Normal("mean")
    assert narrowest_funnel(model, columns, position, gradient) is None


def funnel_estimate():
    """By quadrature over the scale, with the mean and the effects integrated out."""
    scales = np.linspace(0, 6, 601)
    covariances = [1 + (scale**2 + 0.6**2) * np.eye(4) for scale in scales]
    likelihood = [stats.multivariate_normal.pdf([-1, 0, 1.4, 2.2], cov=it) for it in covariances]
    roots = np.sqrt([scales / (1 + scales), 1 / (1 + scales)])
    moments = np.trapezoid(roots[:, None] * roots * stats.norm.pdf(scales) * likelihood)
    return np.linalg.eigh(moments)[1][0, -1] ** 2


@pytest.mark.slow
@allow_unreliable
def test_a_centred_funnel_warns_and_its_bars_cover_and_the_advice_works():
    import nutpie

    def runs(model, count):
        compiled = nutpie.compile_pymc_model(model)
        for seed in range(1, count + 1):
            yield nutpie.sample(
                compiled, chains=4, seed=seed, target_accept=0.99, progress_bar=False
            )

    exact, centred, errors = funnel_estimate(), hard_models.funnel(centred=True), []
    for trace in runs(centred, 12):
        with pytest.warns(UserWarning, match="range of 'scale'.*Write 'effect' in its non-centred"):
            result = mb.estimate(mb.add_gradients(trace, centred), "p", binary=True)
        if result["reliable"].all():
            errors.append((abs(result["estimate"] - exact) / result["mcse"]).item())
    assert len(errors) >= 2
    assert np.mean(errors) < 1.5

    rewritten = hard_models.funnel(centred=False)
    trace = mb.add_gradients(next(runs(rewritten, 1)), rewritten)
    result = mb.estimate(trace, "p", binary=True)
    assert "unchecked" not in trace["gradients"].attrs
    assert abs(result["estimate"] - exact) < 3 * result["mcse"]
    assert result["gain"] > 4


@pytest.mark.slow
def test_a_bound_may_be_an_observed_variable(rng):
    with pm.Model() as model:
        bound = pm.Exponential("bound", pm.Exponential("rate", 1), observed=3.0)
        pm.Uniform("inside", 0, bound)
    rate, share = rng.gamma(2, 1 / 4, (2, 500)), rng.uniform(size=(2, 500))
    draws = {"rate": rate, "inside": 3 * share}
    lp = np.log(rate**2 * share * (1 - share)) - 4 * rate
    trace = mb.add_gradients({"posterior": draws, "sample_stats": {"lp": lp}}, model)
    assert_allclose(expit(trace["gradients"]["position"][..., 1]), share)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_after_nuts(model, sampler):
    trace = pm.sample(model=model, nuts_sampler=sampler, target_accept=0.95, **QUICK)
    assert_sharp(mb.add_gradients(trace, model))


@pytest.mark.slow
def test_stored_gradients_are_the_models(model):
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    keep = {"store_gradient": True, "store_unconstrained": True}
    trace = nutpie.sample(compiled, chains=2, seed=1, progress_bar=False, **keep)
    with pytest.warns(UserWarning, match="Without the model"):
        stored = mb.add_gradients(trace)["gradients"]
    computed = mb.add_gradients(trace, model)["gradients"]
    for name in "position", "gradient":
        assert_allclose(stored[name], computed[name], atol=1e-8)


@pytest.mark.slow
def test_transforms_that_depend_on_other_parameters_and_angles(rng):
    """The draws are from the prior, and their density is SciPy's, with Jacobians by hand."""
    with pm.Model() as model:
        width = pm.Exponential("width", 1)
        inside = pm.Uniform("inside", 0, width)
        pm.Normal("pair", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
        pm.VonMises("angle", 0, 1.0)
        pm.Deterministic("p", inside / (1 + width))
    w, angle = rng.exponential(size=(2, 1000)), rng.vonmises(0, 1, (2, 1000))
    u, pair = rng.uniform(size=w.shape), np.sort(rng.normal(size=(2, 1000, 2)))
    lp = np.log(w * u * (1 - u) * np.diff(pair)[..., 0]) - w + np.cos(angle)
    lp += stats.norm.logpdf(pair).sum(-1)
    draws = {"width": w, "inside": u * w, "angle": angle, "pair": pair, "p": u * w / (1 + w)}
    trace = mb.add_gradients({"posterior": draws, "sample_stats": {"lp": lp}}, model)
    group = trace["gradients"]
    assert "unchecked" not in group.attrs
    assert group["position"].shape[-1] == 4
    assert_allclose(group["gradient"][..., :2], np.stack([1 - w, 1 - 2 * u], -1), atol=1e-9)


@pytest.mark.slow
def test_a_potential_with_a_wall_is_refused_also_where_gradients_were_stored(rng):
    with pm.Model() as model:
        pm.Potential("wall", pt.switch(pm.Normal("x") > -3.5, 0, -np.inf))
    x = xr.DataArray(stats.truncnorm(-3.5, np.inf).rvs((2, 1000), rng), dims=["chain", "draw"])
    stored = xr.Dataset({"logp": -(x**2) / 2, "unconstrained_draw": x, "gradient": -x})
    trace = native_trace(posterior=xr.Dataset({"x": x}), sample_stats=stored)
    with pytest.raises(mb.InputError, match="wall or a jump"):
        mb.add_gradients(trace, model)
    with model, pytest.raises(mb.InputError, match="wall or a jump"):
        mb.add_gradients(trace)
    with diet(), pytest.warns(UserWarning, match="open model could not be used.*lacks"):
        assert_allclose(mb.add_gradients(trace)["gradients"]["gradient"][..., 0], -x)


@pytest.mark.slow
def test_the_advice_of_a_fit_that_missed_its_target_works():
    counts, target = [[9, 3, 1], [7, 4, 2], [2, 8, 1]], 2e-4
    with pytest.warns(mb.ReliabilityWarning, match="mb.add_gradients.*collapsed=True"):
        _, trace = mb.fit(counts, "hierarchical", target_mcse=target, max_draws=4000, **QUICK)
    trace = mb.add_gradients(trace, mb.models.hierarchical(counts, collapsed=True))
    assert mb.estimate_collapsed(trace, "alpha")["mcse"].max() < target


def test_a_single_scale_that_narrows_nothing_is_not_blamed_for_noise(rng):
    """The highest of 200 rows' mean squared gradients would be about 1.4."""
    with pm.Model() as model:
        pm.Normal("effect", pm.Normal("mean"), shape=(200, 4))
    columns = {"mean": np.array(0), "effect": 1 + np.arange(800).reshape(200, 4)}
    position = rng.normal(size=(1000, 801))
    assert narrowest_funnel(model, columns, position, -position).narrowing < 1.05
