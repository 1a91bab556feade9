"""Averages of models, against pooled draws, ArviZ's errors and the exact mixture."""

import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats

import mcbhatta as mb
from benchmarks import averaging
from benchmarks.chains import dirichlet_chains
from mcbhatta.analysis import chunked
from mcbhatta.cli import main
from tests.helpers import (
    OLD_ARVIZ,
    allow_unreliable,
    arviz_stat,
    expected_loss,
    minimiser,
    native_trace,
)

FOODS, LAKES = ["bird", "fish", "other"], ["George", "Hancock"]
WEIGHTS = {"a": 0.7, "b": 0.3}
COUNTS = xr.DataArray([[9, 3, 1], [2, 7, 4]], {"lake": LAKES, "food": FOODS})


def labelled(values):
    chains, draws = values.shape[:2]
    coords = {"chain": range(chains), "draw": range(draws), "lake": LAKES, "food": FOODS}
    return xr.DataArray(values, coords, name="p")


@pytest.fixture
def models(rng):
    return {
        "a": labelled(dirichlet_chains(rng, np.array([4.0, 6, 12]), (4, 500, 2), 0.4)),
        "b": labelled(rng.dirichlet([14, 5, 3], (2, 350, 2))),
    }


@pytest.fixture
def both(models):
    return mb.average(models, WEIGHTS)


def pooled(models, lake=0):
    """All draws of one vector, and their weights."""
    draws = [own.values[:, :, lake].reshape(-1, 3) for own in models.values()]
    weights = [
        np.full(len(own), w / len(own)) for own, w in zip(draws, WEIGHTS.values(), strict=True)
    ]
    return np.concatenate(draws), np.concatenate(weights)


def test_the_estimate_minimises_the_mixtures_loss(models, both, loss):
    draws, weights = pooled(models)
    point, risk = minimiser(draws, loss, weights)
    result = mb.estimate(both, loss=loss)
    assert_allclose(result.estimate[0], point, rtol=1e-5)
    assert_allclose(result.risk[0], risk)
    assert (result.attrs["models"], result.attrs["chains"]) == (["a", "b"], 6)
    assert_allclose(result.attrs["model_weights"], [0.7, 0.3])


def test_errors_add_up_by_model(models, both):
    errors = [
        weight * arviz_stat(az.mcse, np.sqrt(models[name].values[:, :, 1, 2]), "mean")
        for name, weight in WEIGHTS.items()
    ]
    assert_allclose(mb.moments(both).sqrt_p_mcse[1, 2], np.hypot(*errors), rtol=1e-6)


def test_runs_from_one_seed_do_not_count_as_independent(models):
    def fit(prior):
        return mb.fit(COUNTS, prior=prior, method="direct", random_seed=1).trace

    twice = mb.average({"a": models["a"], "again": models["a"]}, {"a": 3, "again": 1})
    assert_allclose(mb.estimate(twice).mcse, mb.estimate(models["a"]).mcse)
    errors = [mb.moments(fit(prior)).sqrt_p_mcse for prior in (1, 2)]
    found = mb.moments(mb.average({"a": fit(1), "b": fit(2)})).sqrt_p_mcse
    assert_allclose(found, sum(errors) / 2)


def test_the_other_analyses(models, both, loss):
    draws, weights = pooled(models)

    def quantile(values, level):
        return np.quantile(values, level, weights=weights, method="inverted_cdf")

    table = mb.summary(both, round_to="none")
    assert_allclose(table["mean"].iloc[:3], weights @ draws)
    assert_allclose(table["ci_97.5%"].iloc[0], quantile(draws[:, 0], 0.975))
    assert_allclose(mb.moments(both).sqrt_pp[0], np.sqrt(draws).T * weights @ np.sqrt(draws))
    scores = mb.compare(both, loss=loss).isel(lake=0)
    assert_allclose(
        scores.risk.sel(estimator="mean"), expected_loss(draws, weights @ draws, loss, weights)
    )
    region = mb.credible_region(both, loss=loss, prob=0.8).isel(lake=0)
    overlaps = np.sqrt(draws * region.estimate.values).sum(1)
    assert_allclose(region.radius, quantile(1 - overlaps ** (1 + (loss == "1-B^2")), 0.8))
    other = pooled(models, 1)[0]
    assert_allclose(
        mb.distance(both, metric="B").distance[0, 1], weights @ np.sqrt(draws * other).sum(1)
    )
    merged = mb.aggregate(both, over="lake", sizes=[3, 1])
    assert_allclose(mb.summary(merged, round_to="none")["mean"], weights @ (3 * draws + other) / 4)


@pytest.mark.parametrize("case", list(averaging.CASES)[1:3])
@allow_unreliable
def test_bars_cover_the_exact_mixture(case):
    found = averaging.coverage(averaging.CASES[case], 1000)
    assert found.pop("flagged") < 0.03
    assert all(0.92 < share < 0.98 for share in found.values()), found


@allow_unreliable
def test_the_distance_between_independent_averages_covers(rng):
    models = averaging.CASES["Far apart, ρ = 0.8 and 0"]
    others = [model._replace(alpha=model.alpha[::-1], draws=300) for model in models]
    truth = sum(
        a.weight * b.weight * mb.exact.distance(a.alpha, to=b.alpha).distance
        for a in models
        for b in others
    )
    found = mb.distance(
        averaging.sampled(rng, models, 300), to=averaging.sampled(rng, others, 300), metric="B"
    )
    assert 0.91 < (abs(found.distance - truth) < 1.96 * found.mcse).mean() < 0.985


def test_two_variables_of_an_average_meet_draw_by_draw(models):
    traces = {name: xr.Dataset({"p": p, "q": (p + 1 / 3) / 2}) for name, p in models.items()}
    draws, weights = pooled(models)
    found = mb.distance(mb.average(traces, WEIGHTS), "p", to="q", metric="B")
    assert_allclose(found.distance[0], weights @ np.sqrt(draws * (draws + 1 / 3) / 2).sum(1))


@allow_unreliable
@pytest.mark.parametrize("model", ["dirichlet", "hierarchical", "factor"])
def test_a_weight_of_one_gives_that_models_own_result(models, model):
    fit = mb.fit(COUNTS, model, method="direct", draws=30, random_seed=1)
    alone = mb.average({"a": models["a"], "fit": fit.trace}, {"a": 0, "fit": 1})
    for analysis in mb.estimate, mb.compare, mb.distance:
        xr.testing.assert_identical(analysis(alone), analysis(fit.trace))


@allow_unreliable
def test_direct_fits_keep_their_exact_moments(loss):
    priors = 0.2, 3
    traces = {
        n: mb.fit(COUNTS, prior=p, method="direct").trace for n, p in zip("ab", priors, strict=True)
    }
    parts = [
        averaging.Model(w, COUNTS.values[0] + p, 0, 0)
        for w, p in zip(WEIGHTS.values(), priors, strict=True)
    ]
    point, risk = averaging.exact(parts, loss)
    average = mb.average(traces, WEIGHTS)
    result, scores = mb.estimate(average, loss=loss), mb.compare(average, loss=loss)
    assert_allclose([*result.estimate[0], result.risk[0]], [*point, risk])
    assert result.reliable.all()
    assert not result.mcse.any()
    assert_allclose(scores.estimate.sel(estimator=loss), result.estimate)
    mean = sum(part.weight * part.alpha / part.alpha.sum() for part in parts)
    assert_allclose(scores.estimate.sel(estimator="mean")[0], mean)
    table = mb.summary(average, round_to="none")
    assert_allclose(table["mean"].iloc[:3], mean)
    laws = [stats.beta(part.alpha[0], part.alpha[1:].sum()) for part in parts]
    below = np.dot([0.7, 0.3], [law.cdf(table["ci_97.5%"].iloc[0]) for law in laws])
    assert below == pytest.approx(0.975, abs=0.008)


@allow_unreliable
def test_samplers_of_every_kind_together(models, loss):
    traces = {"a": models["a"]} | {
        name: mb.fit(COUNTS, name, method="direct", draws=500, random_seed=1).trace
        for name in ("dirichlet", "hierarchical", "factor")
    }
    average = mb.average(traces)
    result, moments = mb.estimate(average, loss=loss), mb.moments(average).isel(lake=0)
    roots = moments.sqrt_p if loss == "1-B" else np.linalg.eigh(moments.sqrt_pp)[1][:, -1]
    assert_allclose(result.estimate[0], roots**2 / np.sum(roots**2), atol=0.005)
    assert (result.mcse > 0).all()
    assert "spread of independent chains" in result.attrs["error_bars"]
    xr.testing.assert_allclose(mb.estimate(average.chunk(), loss=loss), result)


def test_labels_dims_and_containers_may_differ(models, both):
    shuffled = models["b"].isel(food=[2, 0, 1], lake=[1, 0]).transpose("food", "draw", ...)
    expected = mb.estimate(both)
    for form in (
        native_trace(posterior=shuffled.to_dataset().assign(kappa=shuffled.sum(["food", "lake"]))),
        shuffled.rename(food="prey", lake="site"),
        shuffled.stack(sample=["chain", "draw"]),
        models["b"].values,
        {"p": models["b"].values},
    ):
        for average in (
            mb.average({"a": models["a"], "b": form}, WEIGHTS),
            mb.average({"b": form, "a": models["a"]}, WEIGHTS),
        ):
            found = mb.estimate(average)
            found = found.rename(
                {k: v for k, v in (("prey", "food"), ("site", "lake")) if k in found.dims}
            )
            xr.testing.assert_allclose(
                found.reindex_like(expected).transpose(*expected.dims), expected
            )
    plain = {"over": "lake", "sizes": [3, 1]}
    merged = mb.aggregate(mb.average({"a": models["a"], "b": shuffled}, WEIGHTS), **plain)
    xr.testing.assert_allclose(mb.estimate(merged), mb.estimate(mb.aggregate(both, **plain)))


@allow_unreliable
def test_coins_many_categories_and_importance_weights(rng, loss):
    coins = {name: rng.beta(a, 9, 2000) for name, a in zip("ab", (2, 6), strict=True)}
    vectors = {name: np.stack([p, 1 - p], -1) for name, p in coins.items()}
    found, expected = (mb.estimate(mb.average(x), loss=loss) for x in (coins, vectors))
    assert_allclose([found.estimate, found.mcse], [expected.estimate[0], expected.mcse[0]])
    draws = {
        name: rng.dirichlet(np.full(420, a), 600) for name, a in zip("ab", (3, 9), strict=True)
    }
    weights = rng.uniform(1, 2, 600)
    traces = {"a": {"p": draws["a"], "w": 5 * weights}, "b": {"p": draws["b"], "w": np.ones(600)}}
    found = mb.estimate(mb.average(traces), "p", weights="w", loss=loss)
    mass = np.concatenate([weights / weights.mean(), np.ones(600)])
    expected = mb.estimate(np.concatenate([*draws.values()])[None], weights=mass, loss=loss)
    assert_allclose(found.estimate, expected.estimate)


def test_on_dask(models, both, monkeypatch):
    monkeypatch.setattr(chunked, "CHUNK_BYTES", 30_000)
    for second in models["b"], models["b"].chunk(lake=1):
        lazy = mb.average({"a": models["a"].chunk(draw=100), "b": second}, WEIGHTS)
        xr.testing.assert_allclose(mb.estimate(lazy), mb.estimate(both))
        xr.testing.assert_allclose(mb.distance(lazy), mb.distance(both))
        xr.testing.assert_allclose(mb.distance(both, to=lazy), mb.distance(both, to=both))


@pytest.mark.parametrize(
    "analysis", [mb.estimate, mb.summary, mb.compare, mb.moments, mb.credible_region, mb.distance]
)
def test_a_warning_names_the_model_at_fault(models, analysis):
    stats = xr.Dataset({"diverging": models["b"][:, :, 0, 0].drop_vars(["lake", "food"]) > 0.8})
    diverged = native_trace(posterior=models["b"].to_dataset(), sample_stats=stats)
    with pytest.warns(
        mb.ReliabilityWarning, match="in the model 'b', all of p: the sampler"
    ) as seen:
        analysis(mb.average({"a": models["a"], "b": diverged}))
    assert "'a'" not in str(seen[0].message)
    stuck = models["a"].copy()
    stuck[0, :, 0] = stuck.values[0, :, 0, ::-1]
    with pytest.warns(mb.ReliabilityWarning, match="in the model 'a'.*chains disagree") as seen:
        analysis(mb.average({"b": models["b"], "a": stuck}))
    assert "'b'" not in str(seen[0].message)


def test_a_bad_draw_is_found_in_its_model(models):
    models["b"][1, 7, 1, 0] = np.nan
    closed = mb.fit(COUNTS, method="direct").trace
    for first in models["a"], closed:
        for analysis in mb.estimate, mb.distance:
            with pytest.raises(mb.InputError, match=r"model 'b'.*chain 1, draw 7, lake=Hancock"):
                analysis(mb.average({"a": first, "b": models["b"]}))


@allow_unreliable
def test_a_model_that_is_one_point_leaves_the_others_error(models):
    fixed = mb.average({"a": models["a"], "null": models["b"] * 0 + 1 / 3})
    assert (mb.estimate(fixed).mcse > 0).all()


def test_models_that_tie(rng):
    traces = {"a": rng.dirichlet([3000, 1], 4000), "b": rng.dirichlet([1, 3000], 3000)}
    with pytest.warns(mb.ReliabilityWarning, match="in the average.*eigenvalues tie"):
        assert (mb.estimate(mb.average(traces)).flags & 8).all()
    assert mb.estimate(mb.average(traces), loss="1-B").reliable.all()
    assert mb.estimate(mb.average(traces, WEIGHTS)).reliable.all()


@pytest.mark.filterwarnings("ignore:.*(Zarr|zarr|Consolidated)")
def test_it_can_be_stored(models, tmp_path, monkeypatch):
    def made():
        fit = mb.fit(COUNTS, "hierarchical", method="direct", draws=400, random_seed=1).trace
        return mb.average({"logit/probit": models["a"], 2: fit}, {"logit/probit": 3, 2: 1})

    average = made()
    expected = mb.estimate(average)
    mb.save(average, tmp_path / "a.nc")
    average.to_zarr(tmp_path / "a.zarr")
    monkeypatch.setattr("mcbhatta.adapter.direct.writers.MOST_BYTES_OF_P", 0)
    with pytest.warns(UserWarning, match="computed from"):
        mb.save(made(), tmp_path / "small.nc")
    copies = [mb.load(tmp_path / name) for name in ("a.nc", "a.zarr", "small.nc")]
    for copy in *copies, pickle.loads(pickle.dumps(average)):
        found = mb.estimate(copy)
        xr.testing.assert_allclose(found, expected)
        assert set(found.attrs["models"]) == {"logit/probit", "2"}
    mb.save(expected, tmp_path / "result.nc")
    assert_allclose(mb.load(tmp_path / "result.nc").attrs["model_weights"], [0.75, 0.25])
    with pytest.raises(mb.InputError, match="load it alone"):
        mb.load(tmp_path / "a.nc", burn_in=5)


def test_weights_from_arviz(models, rng):
    def trace(name, fit):
        pointwise = models[name][:, :, 0, 0].drop_vars(["lake", "food"]).expand_dims(obs=30, axis=2)
        pointwise = pointwise * 0.1 + rng.normal(fit, 1, 30)
        return native_trace(
            posterior=models[name].to_dataset(), log_likelihood=pointwise.to_dataset(name="y")
        )

    traces = {"a": trace("a", -1.2), "b": trace("b", -1)}
    # ArviZ 0.x does not round, and has no such option.
    unrounded = {} if OLD_ARVIZ else {"round_to": "none"}
    table = az.compare(traces, **unrounded)
    found = mb.estimate(mb.average(traces, table)).attrs["model_weights"]
    assert_allclose(found, table["weight"][["a", "b"]].astype(float), atol=1e-8)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"a": 1.2, "b": -0.2}, "'b' is -0.2"),
        ({"a": 1, "b": np.nan}, "'b' is nan"),
        ({"a": 1, "b": None}, "'b' is None"),
        ({"a": np.inf, "b": 1}, "'a' is inf"),
        ({"a": 0, "b": 0}, "All the weights are zero"),
        ({"a": 1}, "one weight, under its name"),
        ({"a": 1, "c": 1}, "one weight, under its name"),
        (pd.Series([1, 1, 1], ["a", "b", "b"]), "one weight, under its name"),
        (pd.DataFrame({"elpd": [1, 2]}, ["a", "b"]), "column 'weight'"),
        ([0.5, 0.5], "by name"),
    ],
)
def test_bad_weights(models, weights, message):
    with pytest.raises(mb.InputError, match=message):
        mb.average(models, weights)


def test_bad_models(models, both):
    a, b = models.values()
    for traces, message in [
        ([a, b], "dict of models"),
        ({}, "dict of models"),
        (native_trace(posterior=a.to_dataset()), "dict of models"),
        ({"a": a, "b": b.rename("q")}, "share no variable"),
        ({"a": a, "b": b.assign_coords(food=["bird", "fish", "snail"])}, "model 'b'.*'snail'"),
        ({"a": a, "b": b[..., :2]}, "model 'b'.*has the labels"),
        ({"a": a, "b": b[:, :, 0]}, "model 'b'.*has the dims"),
        ({"a": a, "b": mb.estimate(b)}, "model 'b'.*not draws"),
        ({"a": a, "b": both}, "model 'b'.*an average"),
    ]:
        with pytest.raises(mb.InputError, match=message):
            mb.average(traces)
    other = {"a": a, "b": b.assign_coords(food=list("xyz"))}
    shared = mb.average(
        {name: xr.Dataset({"p": p, "k": 2 + p.sum("food")}) for name, p in other.items()}
    )
    with pytest.raises(mb.InputError, match=r"model 'b'.*'x'"):
        mb.estimate(shared, "p")
    with pytest.raises(mb.InputError, match="pass that variable's name"):
        mb.estimate(both, weights=np.ones((4, 500)))
    with pytest.raises(mb.InputError, match="Pass each by itself"):
        mb.relabel(both, "food")


def test_the_plots(models, both):
    one = {"coords": {"lake": "George"}}
    expected = mb.estimate(both, **one).estimate
    lines = [panel.lines[0] for panel in mb.plots.running(both, **one).child_axes]
    assert_allclose([line.get_ydata()[-1] for line in lines], expected)
    assert_allclose(mb.plots.forest(both, **one).lines[0].get_xdata(), expected)
    assert mb.plots.ternary(both, **one).figure is not mb.plots.ordination(both).figure
    assert mb.plots.curves(both, x="x", labels=pd.DataFrame({"x": [1.0, 2]})) is not None
    plt.close("all")


def test_models_side_by_side(models, both):
    shuffled = mb.estimate(models["b"].isel(food=[2, 0, 1]).transpose("chain", "draw", "food", ...))
    axes = mb.plots.forest(
        {"a": native_trace(posterior=models["a"].to_dataset()), "b": shuffled, "both": both}, "p"
    )
    points = [line for line in axes[1].lines if line.get_marker() == "v"]
    for line, data in zip(points, [*models.values(), both], strict=True):
        assert_allclose(line.get_xdata(), mb.estimate(data).estimate.sel(food="fish"))
    assert np.diff([line.get_ydata()[0] for line in points]).min() > 0.2
    assert len({line.get_color() for line in points}) == 3
    assert [text.get_text() for text in axes[0].figure.legends[0].texts][:3] == ["a", "b", "both"]
    assert len(mb.plots.forest(models)[0].lines) == 4
    assert len(mb.plots.forest(models, "a")[0].lines) == 2
    assert len(mb.plots.forest({"posterior": models["a"].to_dataset()})[0].lines) == 2
    with pytest.raises(mb.InputError, match="one loss for all"):
        mb.plots.forest({"a": mb.estimate(models["a"], loss="1-B"), "b": shuffled})
    with pytest.raises(mb.InputError, match="model 'b', unlike 'a', has the labels"):
        mb.plots.forest({"a": models["a"], "b": shuffled.assign_coords(food=list("xyz"))})


@pytest.mark.parametrize("command", ["estimate", "compare", "distance"])
def test_the_command(models, both, command, tmp_path, monkeypatch):
    def run(arguments):
        return CliRunner().invoke(main, [command, *arguments.split()], catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    for name, data in (models | {"both": both}).items():
        mb.save(data, f"{name}.nc")
    expected = getattr(mb, command)(both)
    for files in "a.nc b.nc --average 7,3", "both.nc":
        assert run(f"{files} --output found.nc").exit_code == 0
        xr.testing.assert_allclose(xr.load_dataset("found.nc")[list(expected)], expected)
    assert '"model_weights"' in run("a.nc b.nc --average equal --format json").stdout
    assert (
        "a (0.7), b (0.3)"
        in run("both.nc --select food=bird --select food=fish --normalize").stdout
    )
    assert "each of the 2 file(s)" in run("a.nc b.nc --average 1").stderr
