"""`predict` from Bambi models, against Bambi's own predictions. `make peers` runs these."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logit, softmax

import mcbhatta as mb
from mcbhatta.ppl.pytensor_internals import shape_of
from tests.helpers import native_trace
from tests.ppl.regressions import posterior_of

bmb = pytest.importorskip("bambi")

pytestmark = pytest.mark.filterwarnings(
    "ignore::mcbhatta.ReliabilityWarning", "ignore:The intercept is omitted", "ignore:.*that mean"
)

ROWS = 48
_rng = np.random.default_rng(1)
DATA = pd.DataFrame(
    {
        "x": _rng.normal(2, 1, ROWS),
        "arm": np.tile(["drug", "placebo", "none"], ROWS // 3),
        "site": np.repeat([10, 20, 30, 40], ROWS // 4),
        "sex": _rng.choice(["f", "m"], ROWS),
        "cured": _rng.integers(2, size=ROWS),
        "grade": pd.Categorical(_rng.choice(list("abcd"), ROWS), ordered=True),
        "n": 6,
    }
)
DATA[["k1", "k2", "k3"]] = _rng.multinomial(6, [0.2, 0.3, 0.5], ROWS)
GRID = DATA.iloc[[40, 3, 17, 4, 30]].assign(x=np.linspace(1, 3, 5))


def fitted(formula, family, data=DATA, draws=10, **options):
    """A model, and made-up draws in the form in which Bambi reports them."""
    model = bmb.Model(formula, data, family=family, **options)
    try:
        model.build()
    except TypeError as error:
        # Bambi 0.21 passes pm.gp.HSGP an argument that PyMC 6.5 does not take.
        if "drop_first" not in str(error):
            raise
        pytest.skip("this Bambi cannot build an hsgp term on this PyMC")
    inner = model.backend.model
    rng = np.random.default_rng(2)
    values = {}
    for rv in inner.free_RVs:
        value = rng.normal(0, 0.5, (2, draws, *shape_of(rv)))
        if rv.name.endswith(("sigma", "kappa", "_ell")):
            value = 0.5 + abs(value)
        if rv.name == "psi":
            value = np.full(value.shape, 0.8)
        values[rv.name] = np.sort(value) if rv.name == "threshold" else value
    for variable in inner.deterministics:
        if variable.name.endswith("_weights"):
            inputs = [rv for rv in inner.free_RVs if rv.name.startswith("hsgp")]
            by_draw = [
                variable.eval({rv: values[rv.name][i] for rv in inputs}, mode="FAST_COMPILE")
                for i in np.ndindex(2, draws)
            ]
            values[variable.name] = np.reshape(by_draw, (2, draws, *by_draw[0].shape))
    posterior = posterior_of(inner, **values).assign_attrs(modeling_interface="bambi")
    for name in [name for name in values if name.endswith("_offset")]:
        effect = name.removesuffix("_offset")
        posterior[effect] = posterior[name] * posterior[f"{effect}_sigma"]
        posterior = posterior.drop_vars(name)
    return native_trace(posterior=posterior), model


@pytest.mark.parametrize(
    ("formula", "family", "name", "options"),
    [
        ("cured ~ 1", "bernoulli", "p", {}),
        ("cured ~ scale(x) * arm + offset(x)", "bernoulli", "p", {"link": "probit"}),
        ("cured ~ 0 + arm + bs(x, df=4)", "bernoulli", "p", {"auto_scale": False}),
        ("cured ~ x + (x | site) + (0 + arm | C(site))", "bernoulli", "p", {}),
        ("cured ~ x + (1 | site:sex)", "bernoulli", "p", {"noncentered": False}),
        ("cured ~ x", "bernoulli", "p", {"center_predictors": False}),
        ("cured ~ hsgp(x, m=4, c=2)", "bernoulli", "p", {}),
        ("cured ~ hsgp(x, by=sex, m=4, c=2)", "bernoulli", "p", {}),
        ("p(k1, n) ~ x + (1 | site)", "binomial", "p", {}),
        ("p(k1, n) ~ x", "beta_binomial", "mu", {}),
        ("grade ~ 1", "categorical", "p", {}),
        ("grade ~ x + arm", "categorical", "p", {}),
        ("c(k1, k2, k3) ~ x + arm", "multinomial", "p", {}),
        ("grade ~ x + arm + (1 | site)", "cumulative", "p", {}),
        ("grade ~ x", "sratio", "p", {}),
    ],
)
def test_it_agrees_with_bambi(formula, family, name, options):
    trace, model = fitted(formula, family, **options)
    for rows in None, GRID, GRID[:1]:
        # Bambi's own predictions need several rows for some terms.
        own_rows = rows if rows is None else GRID
        expected = model.predict(trace, data=own_rows, inplace=False).posterior[name].values
        predicted = mb.predict(trace, model, data=rows).posterior["p"].values
        np.testing.assert_allclose(predicted, expected[:, :, : predicted.shape[2]], atol=1e-8)
        assert predicted.shape[2] == len(DATA if rows is None else rows)


def test_group_effects_on_each_category():
    """Bambi cannot predict these itself."""
    trace, model = fitted("grade ~ (x | site)", "categorical")
    rows = pd.DataFrame({"site": [30, 10], "x": [0.5, 2]})
    effects = trace.posterior.sel(site__factor_dim=["30", "10"])
    scores = effects["1|site"] + effects["Intercept"] + effects["x|site"] * rows[["x"]].to_numpy()
    expected = softmax(np.insert(scores.values, 0, 0, axis=-1), -1)
    np.testing.assert_allclose(mb.predict(trace, model, data=rows).posterior["p"], expected)


def test_a_contrast_between_columns_keeps_their_order_and_can_leave_one_out():
    trace, model = fitted("cured ~ arm", "bernoulli")
    arms = pd.Categorical(["none", "drug", "placebo"], ["placebo", "none", "drug"])
    predicted = mb.predict(trace, model, data=pd.DataFrame({"arm": arms, "id": [7, 8, 9]}))
    with pytest.raises(mb.InputError, match="leave it out of labels="):
        mb.contrast(predicted, between="arm")
    table = mb.summary(mb.contrast(predicted, between="arm", reference="none", labels="arm"))
    assert [name.partition(" −")[0][-4:] for name in table.index] == ["cebo", "drug"]


def test_a_pair_of_predictions_is_named_by_both_values_of_what_differs():
    trace, model = fitted("cured ~ x + arm", "bernoulli")
    rows = pd.DataFrame({"x": [1, 2]})
    drug, none = (mb.predict(trace, model, data=rows.assign(arm=arm)) for arm in ("drug", "none"))
    assert mb.summary(mb.contrast(drug, to=none)).index[1] == "x=2, arm: drug − none"


def test_the_mean_of_a_dirichlet_multinomial():
    trace, model = fitted("c(k1, k2, k3) ~ x", "dirichlet_multinomial")
    concentration = model.predict(trace, data=GRID, inplace=False).posterior["a"].values
    with pytest.warns(UserWarning, match="that mean"):
        predicted = mb.predict(trace, model, data=GRID).posterior["p"]
    np.testing.assert_allclose(predicted, concentration / concentration.sum(-1, keepdims=True))


def test_another_family_is_refused_and_its_parameters_can_be_named():
    trace, model = fitted("p(k1, n) ~ x", "zero_inflated_binomial")
    with pytest.raises(mb.InputError, match=r"Mixture.*parameters 'p'"):
        mb.predict(trace, model)
    expected = model.predict(trace, data=GRID, inplace=False).posterior["p"]
    np.testing.assert_allclose(mb.predict(trace, model, "p", data=GRID).posterior["p"], expected)


def test_columns_label_each_prediction_though_slopes_have_their_names(tmp_path):
    trace, model = fitted("grade ~ x + arm", "categorical")
    rows = pd.DataFrame({"x": [1.5, 2.5], "arm": pd.Categorical(["drug", "none"])})
    predicted = mb.predict(trace, model, data=rows)
    predicted = mb.predict(predicted, model, data=rows.assign(arm="placebo"), name="q")
    mb.save(predicted, tmp_path / "predicted.nc")
    for source in predicted, mb.load(tmp_path / "predicted.nc"):
        names = list(mb.summary(source).index)
        assert names[1] == "p[x=1.5, arm=drug, b]"
        assert names[-1] == "q[x=2.5, arm=placebo, d]"
        assert len(mb.summary(source, "p", coords={"arm": "none"})) == 4
    xr.testing.assert_equal(predicted.posterior["x"], trace.posterior["x"])

    assert "p[1, b]" in az.summary(predicted, kind="stats").index
    assert mb.summary(predicted.posterior.isel(__obs__=[1]), "q").index[0].startswith("q[x=2.5")

    merged = mb.aggregate(predicted, "p", categories=dict(zip("abcd", "llhh", strict=True)))
    assert mb.summary(merged, "p").index[0] == "p[x=1.5, arm=drug, l]"
    by_arm = mb.aggregate(predicted, "p", over="__obs__", by="arm")
    assert list(mb.estimate(by_arm, "p")["arm"]) == ["drug", "none"]
    again = mb.predict(by_arm, model, data=rows, name="r")
    np.testing.assert_array_equal(again.posterior["r"], predicted.posterior["p"])


def test_new_groups_come_from_the_hierarchy_and_differ_from_each_other():
    trace, model = fitted("cured ~ (1 | site)", "bernoulli", draws=1000)
    rows = pd.DataFrame({"site": ["new", "30", "newer", "new"]})
    posterior = mb.predict(trace, model, data=rows).posterior
    effects = (logit(posterior["p"]) - posterior["Intercept"]).values
    np.testing.assert_allclose(effects[..., 1], posterior["1|site"].sel(site__factor_dim="30"))
    np.testing.assert_array_equal(effects[..., 0], effects[..., 3])
    differences = (effects[..., 0] - effects[..., 2]) / posterior["1|site_sigma"].values
    assert stats.kstest(differences.ravel(), stats.norm(0, np.sqrt(2)).cdf).pvalue > 1e-3


def test_a_term_that_takes_the_mean_of_the_rows_is_refused_new_ones():
    trace, model = fitted("cured ~ I(x - np.mean(x))", "bernoulli")
    assert mb.predict(trace, model).posterior["p"].shape[2] == ROWS
    with pytest.raises(mb.InputError, match="depends on all the rows"):
        mb.predict(trace, model, data=GRID)


def test_rows_that_the_fit_dropped_stay_out():
    data = DATA.assign(cured=DATA["cured"].mask(DATA.index < 3))
    trace, model = fitted("cured ~ x", "bernoulli", data, dropna=True)
    np.testing.assert_array_equal(mb.estimate(mb.predict(trace, model))["x"], DATA["x"][3:])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (GRID.drop(columns="site"), "they lack 'site'"),
        (GRID.assign(x=np.nan), "'x' has missing values"),
        (GRID.assign(x=np.inf), "not finite in row 0"),
        (GRID.assign(x="high"), "'x' cannot be computed"),
        (GRID.assign(arm="other"), r"levels \(other\)"),
        (GRID[:0], "at least one row"),
        ({"x": [1]}, "it is a DataFrame"),
    ],
)
def test_bad_rows(data, message):
    with pytest.raises(mb.InputError, match=message):
        mb.predict(*fitted("cured ~ x + arm + (1 | site)", "bernoulli"), data=data)
