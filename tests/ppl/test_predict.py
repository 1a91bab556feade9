"""`predict` from PyMC models: likelihoods, labels, new data, and what is done with the result."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import dask
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from scipy.sparse import csr_matrix
from scipy.special import expit, log_softmax, ndtr, softmax

import mcbhatta as mb
from mcbhatta.ppl.prediction import graphs, over_draws
from tests.helpers import native_trace
from tests.ppl.regressions import (
    GRID,
    HERD_OF_ROW,
    PARTIES,
    ROWS,
    SICK,
    VOTES,
    X,
    herd_draws,
    herd_model,
    non_centred,
    normal_draws,
    posterior_of,
    softmax_model,
    trace_of,
)

# The made-up draws are too few for reliable error bars.
pytestmark = pytest.mark.filterwarnings("ignore::mcbhatta.ReliabilityWarning")

SLOPES = normal_draws(3, 3)
CUTS = np.sort(normal_draws(2, seed=2), axis=-1)
COUNTS = np.eye(3, dtype=int)[VOTES] * 4


@pytest.fixture(scope="module")
def voting():
    model = softmax_model()
    return trace_of(model, slopes=SLOPES), model


@pytest.fixture(scope="module")
def herds():
    model = herd_model(non_centred)
    return trace_of(model, **herd_draws()), model


def values_of(trace, name="p"):
    return trace.posterior[name].values


def ordinal(cdf, scores):
    below = cdf(CUTS[:, :, None] - scores[..., :1])
    return np.diff(below, prepend=0, append=1)


# Each likelihood as a function of the scores (row, 3) and the cutpoints, and the same in NumPy.
LIKELIHOODS = {
    "Bernoulli": (
        lambda s, c: pm.Bernoulli("y", logit_p=s[:, 0], observed=VOTES % 2),
        lambda s: expit(s[..., 0]),
    ),
    "Binomial": (
        lambda s, c: pm.Binomial("y", 4, pm.math.invprobit(s[:, 0]), observed=VOTES),
        lambda s: ndtr(s[..., 0]),
    ),
    "Categorical": (
        lambda s, c: pm.Categorical("y", logit_p=s, observed=VOTES),
        lambda s: softmax(s, -1),
    ),
    "Multinomial": (
        lambda s, c: pm.Multinomial("y", 4, pm.math.softmax(s, axis=-1), observed=COUNTS),
        lambda s: softmax(s, -1),
    ),
    "OrderedLogistic": (
        lambda s, c: pm.OrderedLogistic("y", s[:, 0], c, compute_p=False, observed=VOTES),
        lambda s: ordinal(expit, s),
    ),
    "OrderedProbit": (
        lambda s, c: pm.OrderedProbit("y", s[:, 0], c, compute_p=False, observed=VOTES),
        lambda s: ordinal(ndtr, s),
    ),
    "OrderedMultinomial": (
        lambda s, c: pm.OrderedMultinomial("y", s[:, 0], c, 4, compute_p=False, observed=COUNTS),
        lambda s: ordinal(expit, s),
    ),
    "OrderedLogistic with compute_p": (
        lambda s, c: pm.OrderedLogistic("y", s[:, 0], c, observed=VOTES),
        lambda s: ordinal(expit, s),
    ),
    "clipped softplus": (
        lambda s, c: pm.Bernoulli("y", pt.softplus(s[:, 0]).clip(0.1, 0.9), observed=VOTES % 2),
        lambda s: np.logaddexp(0, s[..., 0]).clip(0.1, 0.9),
    ),
    "total_size": (
        lambda s, c: pm.Bernoulli("y", logit_p=s[:, 0], observed=VOTES % 2, total_size=99),
        lambda s: expit(s[..., 0]),
    ),
}
MEANS = {
    "BetaBinomial": (
        lambda s, c: pm.BetaBinomial("y", pt.exp(s[:, 0]), pt.exp(s[:, 1]), 4, observed=VOTES),
        lambda s: expit(s[..., 0] - s[..., 1]),
    ),
    "DirichletMultinomial": (
        lambda s, c: pm.DirichletMultinomial("y", 4, pt.exp(s), observed=COUNTS),
        lambda s: softmax(s, -1),
    ),
}


def regression(likelihood):
    with pm.Model() as model:
        scores = pm.Data("X", X) @ pm.Normal("slopes", shape=(3, 3))
        likelihood(scores, pm.Normal("cuts", [-1, 1], shape=2))
    return trace_of(model, slopes=SLOPES, cuts=CUTS), model


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_each_likelihood_draw_by_draw(name):
    likelihood, by_numpy = LIKELIHOODS[name]
    trace, model = regression(likelihood)
    for data, rows in (None, X), ({"X": GRID}, GRID), ({"X": GRID[:1]}, GRID[:1]):
        predicted = mb.predict(trace, model, data=data)
        np.testing.assert_allclose(values_of(predicted), by_numpy(rows @ SLOPES), atol=1e-8)


@pytest.mark.parametrize("name", MEANS)
def test_an_overdispersed_likelihood_gives_its_mean_and_says_so(name):
    likelihood, by_numpy = MEANS[name]
    with pytest.warns(UserWarning, match=f"is a {name}.*that mean"):
        predicted = mb.predict(*regression(likelihood), data={"X": GRID})
    np.testing.assert_allclose(values_of(predicted), by_numpy(GRID @ SLOPES))


def test_another_likelihood_is_named_and_its_remedy_works():
    trace, model = regression(
        lambda s, c: pm.ZeroInflatedBinomial("y", 0.5, 4, pt.sigmoid(s[:, 0]), observed=VOTES)
    )
    with pytest.raises(mb.InputError, match=r"'y' has the distribution \w*Mixture.*pm.Determ"):
        mb.predict(trace, model)
    with model:
        pm.Deterministic("chance", pt.sigmoid((model["X"] @ model["slopes"])[:, 0]))
    predicted = mb.predict(trace, model, "chance", data={"X": GRID})
    np.testing.assert_allclose(values_of(predicted), expit(GRID @ SLOPES)[..., 0])
    assert len(mb.summary(predicted)) == len(GRID)


def test_several_observed_variables_are_asked_about():
    def two(scores, cuts):
        first = pm.Bernoulli("first", logit_p=scores[:, 0], observed=pm.Data("firsts", VOTES % 2))
        pm.Bernoulli("second", logit_p=scores[:, 1] + first, observed=VOTES % 2)

    trace, model = regression(two)
    with pytest.raises(mb.InputError, match="observes 'first', 'second'"):
        mb.predict(trace, model)
    with pytest.raises(mb.InputError, match="Did you mean 'second'"):
        mb.predict(trace, model, "secnod")
    predicted = mb.predict(trace, model, "second", data={"X": GRID, "firsts": [1, 1, 0, 0, 1]})
    expected = expit((GRID @ SLOPES)[..., 1] + [1, 1, 0, 0, 1])
    np.testing.assert_allclose(values_of(predicted), expected)


def test_missing_observations_are_refused():
    votes = np.ma.masked_equal(VOTES, 2)
    with pytest.warns(UserWarning, match="missing values"), graphs.uncompiled():
        _, model = regression(lambda s, c: pm.Bernoulli("y", logit_p=s[:, 0], observed=votes))
    trace = trace_of(model, slopes=SLOPES, cuts=CUTS, y_unobserved=np.zeros((2, 50, 4), int))
    with pytest.raises(mb.InputError, match="observations of 'y_observed' are missing"):
        mb.predict(trace, model)


def test_one_vector_for_all_rows_stays_one():
    with pm.Model(coords={"party": PARTIES}) as model:
        pm.Categorical("y", pm.Dirichlet("p", np.ones(3), dims="party"), observed=VOTES)
    trace = trace_of(model, p=softmax(SLOPES[:, :, 0], -1))
    xr.testing.assert_equal(mb.predict(trace, model).posterior["p"], trace.posterior["p"])


def test_a_graph_that_is_vectorised_wrongly_or_not_at_all_runs_draw_by_draw(monkeypatch):
    def wrong(outputs, stacked):
        return [vectorise(outputs, stacked)[0][::-1]]

    def failing(outputs, stacked):
        raise NotImplementedError

    vectorise = graphs.vectorize_graph
    for stand_in in wrong, failing:
        monkeypatch.setattr(graphs, "vectorize_graph", stand_in)
        model = softmax_model()
        predicted = mb.predict(trace_of(model, slopes=SLOPES), model)
        np.testing.assert_allclose(values_of(predicted), softmax(X @ SLOPES, -1))


def test_nothing_is_compiled(monkeypatch):
    def refuse(*arguments, **options):
        raise AssertionError("compiled")

    model = softmax_model()
    trace = with_log_density(model, 1)
    monkeypatch.setattr(pytensor.link.c.basic.CLinker, "make_thunk", refuse)
    monkeypatch.setattr(pytensor.link.basic.JITLinker, "make_all", refuse)
    np.testing.assert_allclose(values_of(mb.predict(trace, model)), softmax(X @ SLOPES, -1))


def test_a_second_prediction_makes_no_function(herds, monkeypatch):
    def for_herds(labels):
        rows = {"herd_index": np.arange(len(labels)), "dose": np.ones(len(labels))}
        return values_of(mb.predict(*herds, data=rows, coords={"herd": labels}))

    first = for_herds(["oak", "new"])
    monkeypatch.setattr(pytensor, "function", None)
    np.testing.assert_array_equal(for_herds(["new", "elm", "oak"])[..., [2, 0]], first)


# Labels


def test_the_model_labels_the_result(voting):
    fitted = mb.predict(*voting).posterior["p"]
    assert fitted.dims == ("chain", "draw", "row", "party")
    assert list(fitted["party"]) == PARTIES
    assert list(fitted["row"][:2]) == ["r0", "r1"]
    named = mb.predict(*voting, data={"X": GRID}, coords={"row": list("vwxyz")})
    assert mb.summary(named).index[1] == "p[v, blue]"


def test_wholly_new_rows_do_not_take_the_old_labels(voting, herds):
    assert list(mb.predict(*voting, data={"X": X + 1}).posterior["row"]) == list(range(ROWS))
    trace, _ = herds
    model = herd_model(non_centred)
    model.set_dim("row", ROWS, list("abcdefghijkl"))
    treated = mb.predict(trace, model, data={"dose": np.ones(ROWS)})
    assert list(treated.posterior["row"]) == list("abcdefghijkl")


def padded_model(**coords):
    """The first party is the reference, so no variable lies along all three."""
    with pm.Model(coords={"covariate": list("abc"), "other": PARTIES[1:], **coords}) as model:
        covariates = pm.Data("X", X)
        votes = pm.Data("votes", VOTES)
        scores = covariates @ pm.Normal("slopes", dims=("covariate", "other"))
        padded = pt.concatenate([pt.zeros((votes.shape[0], 1)), scores], axis=1)
        pm.Categorical("y", logit_p=padded, observed=votes)
    return trace_of(model, slopes=SLOPES[..., 1:]), model


def test_categories_take_a_spare_dim_and_never_one_that_only_has_their_length():
    predicted = mb.predict(*padded_model(party=PARTIES), data={"X": GRID})
    assert predicted.posterior["p"].dims == ("chain", "draw", "p_dim_0", "party")
    np.testing.assert_allclose(values_of(predicted), softmax(GRID @ (SLOPES * [0, 1, 1]), -1))
    assert mb.predict(*padded_model()).posterior["p"].dims[-1] == "p_dim_1"


def test_two_spare_dims_are_asked_about():
    trace, model = padded_model(region=list("NSW"), party=PARTIES)
    with pytest.warns(UserWarning, match="only numbered.*'region', 'party'"):
        assert mb.predict(trace, model).posterior["p"].dims[-1] == "p_dim_1"
    named = mb.predict(trace, model, coords={"party": model.coords["party"]})
    assert list(named.posterior["party"]) == PARTIES
    with pytest.raises(mb.InputError, match="would not follow their labels"):
        mb.predict(trace, model, coords={"party": PARTIES[::-1]})


def test_later_calls_know_that_the_entries_are_coins(tmp_path):
    """These two chances sum to one, so their values alone would pass for a vector."""
    trace, model = regression(LIKELIHOODS["Bernoulli"][0])
    predicted = mb.predict(trace, model, data={"X": [GRID[0], -GRID[0]]})
    mb.save(predicted, tmp_path / "predicted.nc")
    expected = mb.estimate(values_of(predicted), binary=True)
    for source in predicted, mb.load(tmp_path / "predicted.nc"), predicted.posterior["p"]:
        result = mb.estimate(source)
        assert result.attrs["category_dim"] == ""
        np.testing.assert_allclose(result["risk"], expected["risk"])


def test_the_prediction_is_preferred_and_one_of_its_categories_is_a_coin(voting):
    _, model = voting
    posterior = posterior_of(model, slopes=SLOPES, shares=softmax(SLOPES, -1))
    predicted = mb.predict(posterior, model, name="q")
    assert mb.estimate(predicted).attrs["var_name"] == "q"
    assert mb.estimate(predicted.posterior["q"].sel(party="red"))["estimate"].shape == (ROWS,)


def test_columns_are_matched_by_name(voting):
    shuffled = pd.DataFrame(GRID, columns=list("abc"))[["c", "a", "b"]]
    transposed = xr.DataArray(GRID.T, dims=["covariate", "row"])
    for grid in shuffled, transposed:
        predicted = mb.predict(*voting, data={"X": grid})
        np.testing.assert_allclose(values_of(predicted), softmax(GRID @ SLOPES, -1))


def test_columns_that_match_only_in_part_are_refused(voting):
    with pytest.raises(mb.InputError, match="labels 'c', 'a', 'B', where the model needs"):
        mb.predict(*voting, data={"X": pd.DataFrame(GRID, columns=list("caB"))})


def test_columns_of_other_names_are_said_to_go_by_position(voting):
    with pytest.warns(UserWarning, match="labels 'C', 'A', 'B'.*matched by position"):
        mb.predict(*voting, data={"X": pd.DataFrame(GRID, columns=list("CAB"))})


def test_columns_follow_the_slopes_though_the_data_have_no_dims():
    shuffled = pd.DataFrame(GRID, columns=list("abc"))[["c", "a", "b"]]
    predicted = mb.predict(*padded_model(), data={"X": shuffled})
    np.testing.assert_allclose(values_of(predicted), softmax(GRID @ (SLOPES * [0, 1, 1]), -1))


def test_wholly_new_rows_keep_the_users_order(voting):
    _, model = voting
    backwards = pd.DataFrame(X, model.coords["row"], list("abc"))[::-1]
    predicted = mb.predict(*voting, data={"X": backwards})
    np.testing.assert_allclose(values_of(predicted), softmax(X[::-1] @ SLOPES, -1))


def test_labels_do_not_land_on_rows_that_are_as_many_as_the_categories():
    trace, model = padded_model(region=list("NSW"), party=PARTIES)
    coords = {"site": list("uvw"), "party": PARTIES}
    predicted = mb.predict(trace, model, data={"X": GRID[:3]}, coords=coords)
    assert predicted.posterior["p"].dims[2:] == ("site", "party")
    with pytest.raises(mb.InputError, match="2 axes of that length"):
        mb.predict(trace, model, data={"X": GRID[:3]}, coords={"site": list("uvw")})


def test_fewer_alternatives_in_a_conditional_logit():
    with pm.Model(coords={"party": PARTIES}) as model:
        scores = pm.Normal("slope") * pm.Data("cost", X, dims=("row", "party"))
        pm.Categorical("y", logit_p=scores, observed=VOTES, dims="row")
    slope = normal_draws()
    options = {"data": {"cost": GRID[:, 1:]}, "coords": {"party": PARTIES[1:]}}
    predicted = mb.predict({"slope": slope}, model, **options).posterior["p"]
    assert list(predicted["party"]) == PARTIES[1:]
    np.testing.assert_allclose(predicted, softmax(slope[..., None, None] * GRID[:, 1:], -1))


def test_a_sparse_design():
    with pm.Model() as model:
        design = pm.Data("X", csr_matrix(X))
        scores = pytensor.sparse.structured_dot(design, pm.Normal("slopes", shape=(3, 3)))
        pm.Categorical("y", logit_p=scores, observed=VOTES)
    for grid in GRID, csr_matrix(GRID):
        predicted = mb.predict({"slopes": SLOPES}, model, data={"X": grid})
        np.testing.assert_allclose(values_of(predicted), softmax(GRID @ SLOPES, -1))


def test_a_latent_gaussian_process_is_refused_new_inputs():
    with pm.Model() as model:
        process = pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(3, 1.0))
        pm.Bernoulli("y", logit_p=process.prior("f", X=pm.Data("X", X)), observed=VOTES % 2)
    trace = {"f_rotated_": normal_draws(ROWS)}
    assert values_of(mb.predict(trace, model)).shape == (2, 50, ROWS)
    with pytest.raises(mb.InputError, match="'X' enters a covariance"):
        mb.predict(trace, model, data={"X": X[::-1]})


def test_a_model_in_named_dims_is_refused_plainly():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"party": PARTIES}) as model:
        pm.Categorical("y", logit_p=dims.Normal("a", dims="party").values, observed=VOTES)
    with pytest.raises(mb.InputError, match=r"pymc\.dims"):
        mb.predict(trace_of(model, a=SLOPES[:, :, 0]), model)


def test_a_covariate_of_whole_numbers_may_get_fractions():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("slope") * pm.Data("age", SICK), observed=VOTES % 2)
    slope = normal_draws()
    predicted = mb.predict({"slope": slope}, model, data={"age": [0.5, 2.5]})
    np.testing.assert_allclose(values_of(predicted), expit(slope[..., None] * [0.5, 2.5]))


def test_a_scaling_in_the_graph_keeps_the_fitted_mean_and_deviation():
    with pm.Model() as model:
        covariates = pm.Data("X", X)
        scaled = (covariates - covariates.mean(0)) / covariates.std(0)
        chances = pt.sigmoid(pm.Normal("slope") * scaled.sum(1))
        pm.Bernoulli("y", chances, observed=VOTES % 2)
        weights = pm.Data("weights", np.ones(ROWS))
        pm.Deterministic("average", (weights * chances).sum() / weights.sum())
    trace = {"slope": normal_draws()}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        mb.predict(trace, model)
    expected = expit(trace["slope"][..., None] * ((GRID - X.mean(0)) / X.std(0)).sum(1))
    with pytest.warns(UserWarning, match="kept at its fitted value"):
        predicted = mb.predict(trace, model, data={"X": GRID})
    np.testing.assert_allclose(values_of(predicted), expected)
    with pytest.warns(UserWarning, match="kept at its fitted value"):
        average = mb.predict(trace, model, "average", data={"X": GRID, "weights": range(5)})
    np.testing.assert_allclose(values_of(average), np.average(expected, -1, range(5)))


# What is left as it was, and what is kept


def test_nothing_is_changed_and_the_faults_are_kept(voting):
    _, model = voting
    posterior = posterior_of(model, slopes=SLOPES, scores=X @ SLOPES)
    posterior = posterior.rename(scores_dim_0="row")
    diverging = xr.Dataset(
        {"diverging": posterior["slopes"][:, :, 0, 0].drop_vars(["covariate", "party"]) > 1}
    )
    trace = native_trace(posterior=posterior, sample_stats=diverging)
    grid = GRID.copy()
    predicted = mb.predict(trace, model, data={"X": grid})

    assert type(predicted) is type(trace)
    assert set(trace.posterior.data_vars) == {"slopes", "scores"}
    np.testing.assert_array_equal(model["X"].get_value(), X)
    assert len(model.coords["row"]) == model.dim_lengths["row"].get_value() == ROWS
    assert predicted.posterior["scores"].dims[2] == "row_original"
    means = az.summary(predicted, var_names=["p"], kind="stats", round_to=6)["mean"]
    assert means["p[1, red]"] == pytest.approx(values_of(predicted)[..., 1, 0].mean(), abs=1e-5)
    with pytest.warns(mb.ReliabilityWarning, match="diverg"):
        mb.estimate(predicted)


def test_stacked_draws(voting):
    trace, model = voting
    predicted = mb.predict(az.extract(trace, keep_dataset=True), model, data={"X": GRID})
    expected = softmax(GRID @ SLOPES, -1).reshape(100, 5, 3)
    np.testing.assert_allclose(values_of(predicted), expected)


@pytest.mark.parametrize("name", ["slopes", "party", "chain"])
def test_a_name_that_would_harm_the_trace(voting, name):
    with pytest.raises(mb.InputError, match="another name"):
        mb.predict(*voting, name=name)


def test_an_average_marginal_effect_is_paired_also_after_saving(herds, tmp_path):
    averages = []
    for dose in 0.01, 0:
        predicted = mb.predict(*herds, data={"dose": np.full(ROWS, dose)})
        mb.save(mb.aggregate(predicted, over="row"), tmp_path / f"{dose}.nc")
        averages.append(mb.load(tmp_path / f"{dose}.nc"))
    draws = herd_draws()
    effects = (draws["scale"][..., None] * draws["effect"])[..., HERD_OF_ROW]
    expected = (expit(effects + 0.01 * draws["slope"][..., None]) - expit(effects)).mean(-1)
    result = mb.contrast(averages[0], to=averages[1], keep_draws=100)
    np.testing.assert_allclose(result["draws"], expected.ravel())


# A trace of another model


def with_log_density(model, prior_scale):
    log_prior = stats.norm(0, prior_scale).logpdf(SLOPES).sum((2, 3))
    log_likelihood = log_softmax(X @ SLOPES, -1)[:, :, np.arange(ROWS), VOTES].sum(-1)
    posterior = posterior_of(model, slopes=SLOPES)
    stats_group = posterior_of(model, lp=log_prior + log_likelihood)
    return native_trace(posterior=posterior, sample_stats=stats_group)


def test_the_log_density_tells_the_model_of_a_trace():
    model = softmax_model()
    trace = with_log_density(model, 1)
    assert values_of(mb.predict(trace, model)).shape == (2, 50, ROWS, 3)
    with pytest.raises(mb.InputError, match="did not come from this model"):
        mb.predict(with_log_density(model, 1.1), model)
    pm.set_data({"X": X + 1}, model=model)
    with pytest.raises(mb.InputError, match=r"undo any pm\.set_data"):
        mb.predict(trace, model)


def test_the_log_density_includes_the_jacobian(herds):
    _, model = herds
    draws = herd_draws()
    effects = (draws["scale"][..., None] * draws["effect"])[..., HERD_OF_ROW]
    chances = expit(draws["slope"][..., None] * X[:, 0] + effects)
    log_density = stats.binom(9, chances).logpmf(SICK).sum(-1)
    log_density -= (draws["slope"] ** 2 + draws["scale"] ** 2 + (draws["effect"] ** 2).sum(-1)) / 2
    groups = {"posterior": posterior_of(model, **draws)}
    groups["sample_stats"] = posterior_of(model, lp=log_density + np.log(draws["scale"]))
    np.testing.assert_allclose(values_of(mb.predict(groups, model)), chances)
    groups["sample_stats"] = posterior_of(model, lp=log_density)
    with pytest.raises(mb.InputError, match="did not come from this model"):
        mb.predict(groups, model)


def test_without_a_log_density_the_data_and_the_shapes_must_agree(voting):
    _, model = voting
    posterior = posterior_of(model, slopes=SLOPES)
    observed = xr.Dataset({"vote": ("row", VOTES[::-1])})
    with pytest.raises(mb.InputError, match="data 'vote' differ"):
        mb.predict(native_trace(posterior=posterior, observed_data=observed), model)
    with pytest.raises(mb.InputError, match=r"shape \(2, 3\) in the trace"):
        mb.predict(posterior.isel(covariate=[0, 1]), model)
    with pytest.raises(mb.InputError, match="lacks the model's parameters 'slopes'"):
        mb.predict(posterior.rename(slopes="beta"), model)


# Bad data


@pytest.mark.parametrize(
    ("data", "coords", "message"),
    [
        ({"dose": [1, 2]}, None, "incomplete.*'herd_index' still has 12"),
        ({"dose": [1, 2]}, {"row": [0, 1]}, "incomplete.*'herd_index' still has 12"),
        ({"dose": [1, 2], "herd_index": [0]}, None, "Along 'row'.*length 1.*has 2"),
        ({"dose": [1, 2], "herd_index": [0, 1]}, {"row": [1]}, "Along 'row'.*coords has 1"),
        ({"dose": [1, np.nan], "herd_index": [0, 1]}, None, r"data\['dose'\]\[1\] is nan"),
        ({"dose": [[1, 2]], "herd_index": [0, 1]}, None, r"shape \(1, 2\)"),
        ({"dose": ["a"], "herd_index": [0]}, None, "real numbers"),
        ({"dose": [1], "herd_index": [4]}, None, "'herd_index' lies beyond the groups"),
        ({"dose": [1], "herd_index": [2]}, {"herd": ["elm", "x"]}, "beyond.*'herd' 2 labels"),
        ({"dose": [1], "herd_index": [-1]}, None, "'herd_index' gives the index -1"),
        ({"dose": [1], "herd_index": [0.5]}, None, "'herd_index' is used as an index"),
        ({"doses": [1]}, None, "Did you mean 'dose'"),
        ({"trials": [1]}, None, "do not depend on 'trials'"),
        ([1, 2], None, "it is a dict"),
        (None, {"herds": ["elm"]}, "Did you mean 'herd'"),
        (None, {"herd": "elm"}, "list of its labels"),
        (None, {"herd": ["elm", "elm"]}, "more than once"),
        (None, {"row": range(20, 20 + ROWS)}, "would not follow their labels"),
        ({"dose": X[::-1, 0]}, {"row": range(ROWS)[::-1]}, "'herd_index' is still in the old one"),
        ({"dose": pd.Series(X[:, 0])[::-1]}, None, "fitted rows in another order"),
    ],
)
def test_bad_data(herds, data, coords, message):
    with pytest.raises(mb.InputError, match=message):
        mb.predict(*herds, data=data, coords=coords)


@pytest.mark.parametrize("rows", [1, 5])
def test_data_without_dims_are_explained_too(rows):
    trace, model = regression(
        lambda s, c: pm.Bernoulli("y", logit_p=s[:, 0] + pm.Data("z", SICK), observed=VOTES % 2)
    )
    with pytest.raises(mb.InputError, match="incomplete: give 'z'"):
        mb.predict(trace, model, data={"X": GRID[:rows]})
    with pytest.raises(mb.InputError, match="same number of rows"):
        mb.predict(trace, model, data={"X": GRID[:rows], "z": [1, 2]})
    with pytest.raises(mb.InputError, match="'slopes' were fitted for the old length"):
        mb.predict(trace, model, data={"X": X[:, :2]})
    fixed = regression(lambda s, c: pm.Bernoulli("y", logit_p=s[:, 0] + SICK, observed=VOTES % 2))
    with pytest.raises(mb.InputError, match="old number of rows built in"):
        mb.predict(*fixed, data={"X": GRID[:rows]})


def test_fewer_covariates_are_no_choice_of_groups(voting):
    with pytest.raises(mb.InputError, match="length 2 along 'covariate'"):
        mb.predict(*voting, data={"X": GRID[:, :2]})


# Size


def test_a_result_beyond_the_memory_is_refused_and_the_remedy_is_lazy(voting, monkeypatch):
    trace, model = voting
    monkeypatch.setenv("MCBHATTA_MEMORY_GB", "0.1")
    grid = np.tile(GRID, (100_000, 1))
    with pytest.raises(mb.InputError, match=r"1\.2 GB.*trace\.chunk\(\{'draw': 100\}\)"):
        mb.predict(trace, model, data={"X": grid})
    predicted = mb.predict(trace.chunk({"draw": 100}), model, data={"X": grid}).posterior["p"]
    assert predicted.data.npartitions > 10
    np.testing.assert_allclose(predicted[1, 7, -5:], softmax(GRID @ SLOPES[1, 7], -1))


def test_a_lazy_prediction_can_be_averaged_pickled_and_run_by_threads(voting, monkeypatch):
    trace, model = voting
    monkeypatch.setattr(over_draws, "_VALUES_PER_CHUNK", 100)
    monkeypatch.setattr(over_draws, "_VALUES_PER_BLOCK", 40)
    grid = GRID.copy()
    predicted = mb.predict(trace.chunk({"draw": 20}), model, data={"X": grid})
    grid[:] = 0
    average = mb.aggregate(predicted, over="row", sizes=[1, 2, 3, 4, 5]).posterior["p"]
    assert average.chunks
    expected = np.average(softmax(GRID @ SLOPES, -1), axis=2, weights=[1, 2, 3, 4, 5])
    pickled = pickle.dumps(average)
    assert b"mcbhatta.ppl" not in pickled
    with ThreadPoolExecutor(4) as pool, dask.config.set(pool=pool):
        np.testing.assert_allclose(pickle.loads(pickled), expected)


def test_draws_that_are_not_aligned_as_those_from_a_cluster_may_be(voting):
    buffer = bytearray(1 + SLOPES.nbytes)
    slopes = np.ndarray(SLOPES.shape, float, buffer, offset=1)
    slopes[:] = SLOPES
    assert not slopes.flags.aligned
    graph = graphs.Copier(voting[1]).graph([voting[1]["X"] @ voting[1]["slopes"]])
    np.testing.assert_allclose(graph.at({"slopes": slopes[0, 0]})[0], X @ SLOPES[0, 0])


def test_many_lazy_draws_with_a_new_group():
    model = herd_model(non_centred)
    trace = trace_of(model, **herd_draws(2000))
    options = {"data": {"herd_index": [0], "dose": [1]}, "coords": {"herd": ["new"]}}
    lazy = mb.predict(trace.chunk({"draw": 100}), model, **options).posterior["p"]
    assert lazy.chunks
    np.testing.assert_allclose(lazy, values_of(mb.predict(trace, model, **options)))


def test_dead_ends_point_to_predict(voting):
    trace, _ = voting
    with pytest.raises(mb.InputError, match=r"mb\.predict\(trace, model\)"):
        mb.summary(trace)
    with pytest.raises(mb.InputError, match=r"mb\.predict\(trace, model\)"):
        mb.summary({"a": SLOPES, "b": CUTS})
