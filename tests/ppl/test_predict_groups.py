"""`predict` for chosen groups and for new ones."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit, logit

import mcbhatta as mb
from tests.ppl.regressions import (
    HERD_OF_ROW,
    HERDS,
    SICK,
    herd_draws,
    herd_model,
    non_centred,
    normal_draws,
    trace_of,
)

DRAWS = herd_draws(2000)
# A right sampler fails a test of its law this rarely.
LEVEL = 1e-3


def effects_for(labels, effect=non_centred, draws=DRAWS, **options):
    """The effect of each herd in each draw, as the log-odds at a dose of zero."""
    model = herd_model(effect)
    rows = {"herd_index": np.arange(len(labels)), "dose": np.zeros(len(labels))}
    trace = trace_of(model, **draws)
    predicted = mb.predict(trace, model, data=rows, coords={"herd": labels}, **options)
    return logit(predicted.posterior["p"].values)


def follows(values, law):
    return stats.kstest(np.ravel(values), law.cdf).pvalue > LEVEL


def test_known_groups_keep_their_draws_in_any_order_and_subset():
    effects = effects_for(["yew", "new", "ash"])
    fitted = DRAWS["scale"][..., None] * DRAWS["effect"]
    np.testing.assert_allclose(effects[..., [0, 2]], fitted[..., [3, 0]], atol=1e-8)


def test_the_trace_may_have_its_groups_in_another_order():
    model = herd_model(non_centred)
    trace = trace_of(model, **DRAWS)
    expected = mb.predict(trace, model).posterior["p"].values
    reordered = mb.predict(trace.isel(herd=[2, 0, 3, 1]), model)
    np.testing.assert_array_equal(reordered.posterior["p"], expected)


LAWS = {
    "non-centred": (non_centred, stats.norm()),
    "centred": (lambda scale: pm.Normal("effect", 0, scale, dims="herd"), stats.norm()),
    "Student": (lambda scale: pm.StudentT("effect", 30, sigma=scale, dims="herd"), stats.t(30)),
    "exponential": (
        lambda scale: pm.Exponential("effect", scale=scale / 4, dims="herd") * 4,
        stats.expon(),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_new_groups_follow_the_hierarchy_of_each_draw_independently(name):
    effect, law = LAWS[name]
    standardised = effects_for(["a", "b"], effect) / DRAWS["scale"][..., None]
    assert follows(standardised, law)
    assert abs(np.corrcoef(standardised.reshape(-1, 2).T)[0, 1]) < 0.06


def test_a_new_label_has_the_same_effects_in_every_prediction_of_a_fit():
    first = effects_for(["a", "elm"])[..., 0]
    np.testing.assert_array_equal(effects_for(["b", "ash", "a"])[..., 2], first)
    seeded = effects_for(["a"], random_seed=1)[..., 0]
    assert abs(np.corrcoef(first.ravel(), seeded.ravel())[0, 1]) < 0.06
    np.testing.assert_array_equal(effects_for(["a"], random_seed=1)[..., 0], seeded)
    other_fit = effects_for(["a"], draws=DRAWS | {"slope": DRAWS["slope"] + 1})[..., 0]
    assert abs(np.corrcoef(first.ravel(), other_fit.ravel())[0, 1]) < 0.06


def vector_model(effect):
    """A model with a vector of three for each herd, which is the deterministic `vector`."""
    with pm.Model(coords={"herd": HERDS, "kind": list("xyz")}) as model:
        pm.Deterministic("vector", effect(pm.HalfNormal("scale")), dims=("herd", "kind"))
    fitted = np.abs(normal_draws(4, 3, draws=2000))
    trace = trace_of(model, scale=DRAWS["scale"], effect=fitted)
    predicted = mb.predict(trace, model, "vector", coords={"herd": ["new", "oak"]})
    new, known = predicted.posterior["p"].transpose("herd", ...).values
    np.testing.assert_array_equal(known, fitted[:, :, 2])
    return new.reshape(-1, 3), DRAWS["scale"].reshape(-1, 1)


def test_correlated_effects():
    covariance = np.array([[1, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 2]])
    new, scale = vector_model(
        lambda scale: pm.MvNormal("effect", [1, 2, 3], scale**2 * covariance, dims=("herd", "kind"))
    )
    np.testing.assert_allclose(np.cov(((new - [1, 2, 3]) / scale).T), covariance, atol=0.1)


def test_effects_that_sum_to_zero_within_each_group():
    new, scale = vector_model(
        lambda scale: pm.ZeroSumNormal("effect", scale, dims=("herd", "kind"))
    )
    np.testing.assert_allclose(new.sum(1), 0, atol=1e-12)
    assert follows(new[:, :1] / scale, stats.norm(0, np.sqrt(2 / 3)))


@pytest.mark.parametrize("size", [1, 1e-4])
def test_dirichlet_shares_even_where_gamma_variates_underflow(size):
    weights = size * np.array([1, 2, 5])
    new, scale = vector_model(
        lambda scale: pm.Dirichlet("effect", scale * weights, dims=("herd", "kind"))
    )
    np.testing.assert_allclose(new.sum(1), 1)
    np.testing.assert_allclose(new.mean(0), [1 / 8, 2 / 8, 5 / 8], atol=0.025)
    variances = (5 / 8) * (3 / 8) / (8 * size * scale + 1)
    assert new[:, 2].var() == pytest.approx(variances.mean(), rel=0.1)


def test_latent_classes():
    with pm.Model(coords={"herd": HERDS}) as model:
        rate = pm.Beta("rate", 1, 1)
        infected = pm.Bernoulli("infected", rate, dims="herd")
        kind = pm.Categorical("kind", pt.stack([rate, 0.9 - rate, 0.1]), dims="herd")
        pm.Deterministic("code", infected + 10 * kind, dims="herd")
    classes = np.zeros((2, 2000, 4), int)
    trace = trace_of(model, rate=np.full((2, 2000), 0.3), infected=classes, kind=classes)
    code = mb.predict(trace, model, "code", coords={"herd": ["new"]}).posterior["p"].values.ravel()
    assert (code % 10).mean() == pytest.approx(0.3, abs=0.03)
    shares = np.bincount(code.astype(int) // 10) / code.size
    np.testing.assert_allclose(shares, [0.3, 0.6, 0.1], atol=0.03)


def nested_model():
    """Herds lie in two regions, and have a covariate of their own."""
    with pm.Model(coords={"herd": HERDS, "region": ["north", "south"]}) as model:
        region = pm.Data("region_index", [0, 0, 1, 1], dims="herd")
        height = pm.Data("height", [0.1, 0.2, 0.3, 0.4], dims="herd")
        of_region = pm.Normal("of_region", 0, pm.HalfNormal("scale"), dims="region")
        effect = pm.Normal("effect", of_region[region], 0.1, dims="herd")
        pm.Binomial("sick", 9, logit_p=effect + height, observed=SICK[:4], dims="herd")
    draws = {"scale": DRAWS["scale"], "effect": DRAWS["effect"]}
    draws["of_region"] = normal_draws(2, seed=5, draws=2000)
    return trace_of(model, **draws), model, draws


def test_the_data_of_known_groups_follow_their_labels():
    trace, model, draws = nested_model()
    predicted = mb.predict(trace, model, coords={"herd": HERDS[::-1]})
    assert list(predicted.posterior["p"]["herd"]) == HERDS[::-1]
    expected = expit(draws["effect"] + [0.1, 0.2, 0.3, 0.4])[..., ::-1]
    np.testing.assert_allclose(predicted.posterior["p"], expected)
    # The parameters are found again, although their dim has been renamed.
    again = mb.predict(predicted, model, name="q")
    np.testing.assert_allclose(again.posterior["q"], expected[..., ::-1])


def test_new_herds_in_a_known_and_in_a_new_region():
    trace, model, draws = nested_model()
    coords = {"herd": ["a", "b", "c"], "region": ["east", "south"]}
    data = {"region_index": [1, 0, 0], "height": [0, 0, 0]}
    effects = logit(mb.predict(trace, model, data=data, coords=coords).posterior["p"].values)
    assert follows(effects[..., 0] - draws["of_region"][..., 1], stats.norm(0, 0.1))
    assert follows(effects[..., 1] / np.hypot(draws["scale"], 0.1), stats.norm())
    assert follows(effects[..., 1] - effects[..., 2], stats.norm(0, 0.1 * np.sqrt(2)))
    with pytest.raises(mb.InputError, match="'region_index' has no values for the new groups 'a'"):
        mb.predict(trace, model, data={"height": [0]}, coords={"herd": ["a"]})


def test_a_groups_covariate_is_matched_by_its_labels_also_if_they_are_numbers():
    trace, model, draws = nested_model()
    years = [2001, 2002, 2003, 2004]
    model.set_dim("herd", 4, years)
    data = {"height": pd.Series([1.0, 2, 3, 4], years)}
    trace = trace_of(model, **draws)
    predicted = mb.predict(trace, model, data=data, coords={"herd": years[::-1]})
    expected = expit(draws["effect"] + [1, 2, 3, 4])[..., ::-1]
    np.testing.assert_allclose(predicted.posterior["p"], expected)


def test_groups_that_are_numbered_from_zero():
    _, model, draws = nested_model()
    model.set_dim("herd", 4, range(4))
    trace = trace_of(model, **draws)
    heights = pd.Series([1.0, 2, 3, 4])
    coords = {"herd": [2, 0, 3, 1]}
    with pytest.raises(mb.InputError, match=r"counts from 0.*rename_axis"):
        mb.predict(trace, model, data={"height": heights}, coords=coords)
    predicted = mb.predict(trace, model, data={"height": heights.rename_axis("id")}, coords=coords)
    expected = expit(draws["effect"] + [1, 2, 3, 4])[..., [2, 0, 3, 1]]
    np.testing.assert_allclose(predicted.posterior["p"], expected)


@pytest.mark.parametrize(
    "effect",
    [
        lambda scale: pm.Normal("effect", np.array([0, 0, 3, 3]), scale, dims="herd"),
        lambda scale: non_centred(scale) + np.arange(4),
    ],
)
def test_a_new_group_inherits_nothing_from_its_position(effect):
    with pytest.raises(mb.InputError, match="plain array with an entry for each group"):
        effects_for(["ash", "elm", "oak", "new"], effect)


def test_a_new_groups_prior_keeps_the_fitted_mean_of_its_covariate():
    def effect(scale):
        height = pm.Data("height", [1.0, 2, 3, 6], dims="herd")
        return pm.Normal("effect", height - height.mean(), scale, dims="herd")

    model = herd_model(effect)
    data = {"height": [4], "herd_index": [0], "dose": [0]}
    with pytest.warns(UserWarning, match="kept at its fitted value"):
        predicted = mb.predict(trace_of(model, **DRAWS), model, data=data, coords={"herd": ["new"]})
    effects = logit(predicted.posterior["p"].values[..., 0])
    assert follows((effects - 1) / DRAWS["scale"], stats.norm())


def test_a_label_that_is_nearly_a_known_one_gets_a_warning():
    with pytest.warns(UserWarning, match="'Elm ' was taken for a new group.*has 'elm'"):
        effects_for(["Elm "])


def test_a_design_matrix_may_pick_the_groups():
    with pm.Model(coords={"herd": HERDS}) as model:
        design = pm.Data("Z", np.eye(4)[HERD_OF_ROW], dims=("row", "herd"))
        effects = non_centred(pm.HalfNormal("scale"))
        pm.Binomial("sick", 9, logit_p=design @ effects, observed=SICK, dims="row")
    trace = trace_of(model, scale=DRAWS["scale"], effect=DRAWS["effect"])
    predicted = mb.predict(trace, model, data={"Z": [[0, 1]]}, coords={"herd": ["a", "oak"]})
    expected = expit(DRAWS["scale"] * DRAWS["effect"][..., 2])
    np.testing.assert_allclose(predicted.posterior["p"][..., 0], expected)


def with_potential(scale):
    effects = non_centred(scale)
    pm.Potential("soft_sum", -(effects.sum() ** 2))
    return effects


@pytest.mark.parametrize(
    ("effect", "reason"),
    [
        (lambda s: pm.ZeroSumNormal("effect", s, dims="herd"), "ZeroSumNormal, is a joint law"),
        (lambda s: pm.Flat("effect", dims="herd"), "no quantiles"),
        (with_potential, "the potential 'soft_sum'"),
        (
            lambda s: pm.Normal(
                "effect", 0, s, dims="herd", transform=pm.distributions.transforms.ordered
            ),
            "its transform constrains it",
        ),
    ],
)
def test_a_new_group_without_meaning_is_refused_but_known_ones_serve(effect, reason):
    with pytest.raises(mb.InputError, match=f"no 'new' along 'herd'.*{reason}"):
        effects_for(["elm", "new"], effect)
    assert effects_for(["oak", "elm"], effect).shape == (2, 2000, 2)


def test_an_effect_without_a_hierarchy_is_said_to_come_from_its_prior():
    with pytest.warns(mb.ModelWarning, match="no 'elk' along 'herd'.*no hierarchy"):
        effects = effects_for(["elk"], lambda scale: pm.Normal("effect", 1, 2, dims="herd"))
    assert follows(effects, stats.norm(1, 2))


@pytest.mark.parametrize(
    "effect",
    [
        lambda scale: non_centred(scale).cumsum(),
        lambda scale: (effects := non_centred(scale)) - effects.mean(),
        lambda scale: non_centred(scale) + np.arange(4),
        lambda scale: non_centred(scale) + pm.Data("height", np.arange(4.0)),
    ],
)
def test_groups_that_the_model_mixes_are_not_silently_changed(effect):
    with pytest.raises(mb.InputError, match="not all of the model would follow"):
        effects_for(["yew", "oak", "elm", "new"], effect)


def test_an_old_index_does_not_point_at_reordered_groups():
    model = herd_model(non_centred)
    with pytest.raises(mb.InputError, match="give that in data too"):
        mb.predict(trace_of(model, **DRAWS), model, coords={"herd": HERDS[::-1]})


def test_effects_without_the_dim_cannot_be_matched():
    def effect(scale):
        return pm.Deterministic("scaled", scale * pm.Normal("effect", shape=4), dims="herd")

    with pytest.raises(mb.InputError, match="'effect' has an axis of that length without a dim"):
        effects_for(HERDS[::-1], effect)


def test_new_groups_keep_a_gain_from_gradients_and_their_bars_hold():
    """The posterior is normal, so the log-odds of a new herd are normal too."""
    with pm.Model(coords={"herd": HERDS}) as model:
        effects = pm.Normal("effect", pm.Normal("centre"), 0.5, dims="herd")
        pm.Binomial("sick", 9, logit_p=effects, observed=SICK[:4], dims="herd")
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    chances = expit(-1 + np.hypot(0.3, 0.5) * nodes)
    roots = np.sqrt([chances, 1 - chances]) @ weights
    exact = roots[0] ** 2 / (roots**2).sum()

    misses = []
    for seed in range(10):
        standard = np.random.default_rng(seed).normal(size=(4, 500, 5))
        trace = trace_of(model, centre=-1 + 0.3 * standard[..., 0], effect=standard[..., 1:])
        trace = mb.add_gradients(trace, position=standard, gradient=-standard)
        predicted = mb.predict(trace, model, coords={"herd": ["new"]})
        result = mb.estimate(predicted, loss="1-B").isel(herd=0)
        assert result["gain"] > 10
        misses.append((result["estimate"] - exact) / result["mcse"])
    assert np.abs(misses).max() < 3
    assert trace.gradients.sizes["unconstrained_parameter"] == 5
    again = mb.predict(predicted, model, coords={"herd": ["new", "newer"]}, name="q")
    assert again.gradients.sizes["unconstrained_parameter"] == 7
