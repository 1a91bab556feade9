"""Most studies here draw from the exact posterior in place of NUTS, so they compile nothing."""

import _thread
import itertools
import pickle
import signal

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pymc.distributions import transforms
from scipy import stats
from scipy.special import digamma

import mcbhatta as mb
from benchmarks import simulation
from mcbhatta.analysis.study_scores import mean_and_error
from mcbhatta.ppl import cache
from mcbhatta.simulation import refit, replications
from tests.helpers import allow_unreliable, native_trace

DIE = simulation.die()
COMPARED = ["1-B^2", "mean", {"mle": DIE.mle}]


def die(throws=10, prior=0.5, sides="abc", groups=()):
    coords = {"side": list(sides), **({"group": list(groups)} if groups else {})}
    dims = tuple(coords)[::-1]
    with pm.Model(coords=coords) as model:
        count = pm.Data("throws", throws)
        p = pm.Dirichlet("p", np.full(3, prior), dims=dims)
        seen = np.tile([throws, 0, 0], (len(groups), 1)) if groups else [throws, 0, 0]
        pm.Multinomial("seen", count, p, observed=seen, dims=dims)
    return model


@pytest.fixture
def exact(monkeypatch):
    """Call it to change the refits; by default they are right for Jeffreys' prior."""

    def use(prior=0.5, before=lambda data: 0):
        def sample(data, seed, sampling):
            divergences, alpha = before(data), data["seen"] + prior
            size = sampling.chains, sampling.draws
            draws = np.random.default_rng(seed).gamma(alpha, size=(*size, *alpha.shape))
            return (draws / draws.sum(-1, keepdims=True)).reshape(*size, -1), divergences

        monkeypatch.setattr(refit.Recipe, "sampler", lambda recipe: sample)
        monkeypatch.setattr("mcbhatta.simulation.design.has_nutpie", lambda least: True)

    use()
    return use


def study(model=None, **options):
    options = {"estimators": COMPARED, "random_seed": 1, "replications": 40, "draws": 100} | options
    return mb.simulate(die() if model is None else model, **options)


def assert_agrees(result, name, expected):
    assert (abs(result[name] - expected) <= 3.3 * result[f"{name}_mcse"] + 1e-12).all(), name


def assert_bars_match_the_bootstrap(result):
    """A bar is the spread of resampled studies, widened for unseen extremes."""
    losses = result["replication_loss"].values
    resampled = np.random.default_rng(1).choice(losses, (4000, len(losses))).mean(1)
    regrets = resampled[:, 1:] - resampled[:, :1]
    spreads = {
        "risk": resampled[:, 1:].std(0),
        "regret": regrets.std(0),
        "relative_regret": (regrets / resampled[:, :1]).std(0),
    }
    for name, spread in spreads.items():
        widening = result[f"{name}_mcse"].values[1:] / spread
        # At most, one replication is all of the variance, and counts three times.
        assert ((widening > 0.97) & (widening < np.sqrt(3))).all(), (name, widening)


def assert_exact_risks(result, case, truth):
    risks = case.risks(truth)
    for kind in ("", "stated_") if truth is None else ("",):
        assert_agrees(result, f"{kind}risk", risks)
        assert_agrees(result, f"{kind}regret", risks - risks[0])
        assert_agrees(result, f"{kind}relative_regret", risks / risks[0] - 1)


@pytest.mark.parametrize("truth", [None, [0.05, 0.25, 0.7], [0, 0.4, 0.6]])
def test_risks_against_exact_sums(exact, truth):
    given = truth and {"p": dict(zip("cba", truth[::-1], strict=True))}
    result = study(truth=given, replications=400)
    assert_exact_risks(result, DIE, truth)
    assert result["estimator"].values.tolist() == ["1-B^2", "mean", "mle"]
    assert result["reliable"].all()
    assert_bars_match_the_bootstrap(result)
    if truth is None:
        assert_agrees(result, "coverage", 0.95)
    else:
        shrunk = (10 * np.array(truth) + 0.5) / 11.5
        assert_agrees(result.sel(estimator="mean"), "bias", shrunk - truth)
        assert_agrees(result.sel(estimator="mle"), "bias", 0)


@allow_unreliable
def test_a_short_run_does_not_flatter_its_estimate(exact):
    result = study(replications=1000, draws=20, chains=1, estimators=["1-B^2"])
    risk = DIE.risks()[0]
    assert_agrees(result, "stated_risk", risk)
    assert result["stated_risk_mcse"] < risk / 20 / 4


def test_bars_of_a_skewed_regret_cover(rng):
    coin, chances = simulation.coin(), stats.binom.pmf(range(11), 10, 0.5)
    losses = {name: 1 - np.sqrt(q / 2).sum(1) ** 2 for name, q in coin.estimates().items()}
    regrets = losses["mle"] - losses["1-B^2"]
    drawn = xr.DataArray(rng.choice(regrets, (4000, 200), p=chances), dims=["study", "replication"])
    mean, error = mean_and_error(drawn)
    # Ten heads in a row are rare and costly. A plain standard error covers 84%.
    assert (abs(mean - regrets @ chances) < 1.96 * error).mean() > 0.875


def test_other_losses_are_against_the_mean(exact):
    truth = np.array([0.1, 0.3, 0.6])
    result = study(truth={"p": truth}, loss=["squared", "KL", "1-B"], replications=300)
    squared, divergence = result.sel(loss="squared"), result.sel(loss="KL")
    assert_agrees(squared.sel(estimator="mle"), "risk", (truth * (1 - truth)).sum() / 10)
    assert (result["regret"].sel(estimator="mean", loss=["squared", "KL"]) == 0).all()
    assert divergence["risk"].sel(estimator="mle") == np.inf
    assert "infinitely higher for 'mle'" in result.attrs["verdict"]
    assert result["reliable"].sel(loss="KL").values.tolist() == [True, True, False]
    alpha = 10 * result["estimate"].sel(estimator="mle") + 0.5
    expected = (alpha / 11.5 * (digamma(alpha + 1) - digamma(12.5) - np.log(alpha / 11.5))).sum(
        "side"
    )
    assert_agrees(divergence.sel(estimator="mean"), "stated_risk", expected.mean().item())
    again = mb.loss(result["truth"], result["estimate"], "1-B")
    np.testing.assert_allclose(result["replication_loss"].sel(loss="1-B"), again)


def test_truths_from_a_trace_follow_its_labels(exact):
    draws = np.array([[[0.7, 0.2, 0.1], [0.5, 0.1, 0.4]]])
    posterior = xr.Dataset({"p": (("chain", "draw", "side"), draws)}, {"side": list("cab")})
    result = study(truth=native_trace(posterior=posterior))
    seen = np.unique(result["truth"].round(9), axis=0)
    np.testing.assert_allclose(seen, [[0.1, 0.4, 0.5], [0.2, 0.1, 0.7]])
    assert "truths from a trace" in result.attrs["verdict"]


def test_the_verdict_says_why_the_bayes_estimate_can_lose(exact, rng):
    draws = rng.dirichlet([40, 40, 40], (1, 50))
    trace = native_trace(posterior=xr.Dataset({"p": (("chain", "draw", "side"), draws)}))
    result = study(truth=trace)
    assert result["regret"].sel(estimator="mean") < 0
    assert "though mb.compare favours the Bayes estimate" in result.attrs["verdict"]
    assert "can win at a fixed truth" in study(truth={"p": draws[0, 0]}).attrs["verdict"]
    assert "can win" not in study(truth=trace, estimators=["1-B^2", {"mle": DIE.mle}]).verdict
    assert "can win" not in study().attrs["verdict"]


def test_designs_share_their_truths_and_may_differ_in_size(exact):
    models = {10: die(groups="yx"), 40: die(40, groups="yxw")}
    mle = {"mle": lambda data: data["seen"] / data["throws"]}
    result = study(models, estimators=["1-B^2", mle], replications=100)
    assert result["risk"].dims == ("design", "estimator", "group")
    assert result["group"].values.tolist() == list("yxw")
    assert result["risk"].sel(design=10, group="w").isnull().all()
    assert_agrees(
        result.sel(design=10), "overall_risk", DIE.risks().sel(estimator=["1-B^2", "mle"])
    )
    np.testing.assert_allclose(result["overall_risk"], result["risk"].mean("group"))
    xr.testing.assert_equal(*result["truth"].sel(group="x", drop=True).drop_vars("design"))
    assert "of its risk in the design 10" in result.attrs["verdict"]
    table = mb.summary(result, round_to="none")
    assert table.loc[(40, "mle"), "risk"] == result["overall_risk"].sel(design=40, estimator="mle")


def test_a_wrong_prior_understates_its_risk(exact):
    exact(prior=5)
    result = study(die(prior=5), data_from=DIE.build(), replications=200)
    assert result["overall_coverage"] < 0.6
    assert (result["risk"] > 3 * result["stated_risk"])[0]
    assert_agrees(result.sel(estimator="mle"), "risk", DIE.risks().sel(estimator="mle"))
    assert "The risk was" in result.attrs["verdict"]


def test_a_faulty_sampler_is_caught(exact):
    exact(prior=5)
    with pytest.warns(mb.ReliabilityWarning, match="stated and the realised risk disagree"):
        study(replications=100)


def test_the_model_is_left_as_it_was(exact):
    model = die()
    before = pickle.dumps(model["p"].owner.inputs[0].get_value()), dict(model.rvs_to_values)
    study(model, truth={"p": [0.2, 0.3, 0.5]})
    study(model)
    assert before == (pickle.dumps(model["p"].owner.inputs[0].get_value()), model.rvs_to_values)
    assert model.coords["side"] == ("a", "b", "c")


def test_failures_and_divergences_are_counted(exact):
    def before(data):
        if data["seen"][0] == 10:
            raise RuntimeError("no start")
        return 3 * int(data["seen"][0] == 0)

    def fussy(data):
        return data["seen"] / (10 * (data["seen"][1] > 0))

    first = study(replications=100)["estimate"].sel(estimator="mle").round(9)
    lost, stuck = first.sel(side="a") == 1, first.sel(side="a") == 0
    exact(before=before)
    with pytest.warns(
        mb.ReliabilityWarning, match="no start.*had divergences|'fussy'.*divergences"
    ):
        result = study(replications=100, estimators=["mean", {"fussy": fussy}])
    assert result["failures"].values.tolist() == [lost.sum(), (first.sel(side="b") == 0).sum()]
    assert result["diverged"] == stuck.sum()
    np.testing.assert_array_equal(result["replication_loss"].sel(estimator="mean").isnull(), lost)
    assert f"{lost.sum().item()} of 100 replications failed" in result.attrs["verdict"]
    assert not result["reliable"].sel(estimator="fussy")
    exact(before=lambda data: 1 / 0)
    with pytest.raises(mb.InputError, match=r"Every replication failed.*ZeroDivisionError"):
        study()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"replications": 10}, "at least 30"), ({"truth": {"p": [0.999, 0.001, 0]}}, "same data")],
)
def test_bars_that_cannot_be_trusted(exact, options, message):
    with pytest.warns(mb.ReliabilityWarning, match=message):
        assert not study(**options)["reliable"].any()


def test_ctrl_c_keeps_what_has_finished(exact, request):
    # A process that was started in the background ignores the signal.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    whole, calls = study(replications=100), itertools.count()

    def before(data):
        if next(calls) == 50:
            _thread.interrupt_main()
        return 0

    exact(before=before)
    with pytest.warns(mb.ReliabilityWarning, match="Stopped after"):
        part = study(replications=100, cores=2)
    assert 35 < part.sizes["replication"] < 70
    kept = whole.sel(replication=part["replication"])
    xr.testing.assert_equal(part["replication_loss"], kept["replication_loss"])


def test_joining(exact, tmp_path):
    first, second = study(cores=1), study(random_seed=2)
    xr.testing.assert_identical(first, study(cores=3))
    mb.save(second, tmp_path / "second.nc")
    joined = mb.join_studies([first, mb.load(tmp_path / "second.nc")])
    losses = np.concatenate([first["replication_loss"], second["replication_loss"]])
    np.testing.assert_allclose(joined["risk"], losses.mean(0))
    assert_bars_match_the_bootstrap(joined)
    assert joined.attrs["verdict"].startswith("80 replications")
    fixed = study(truth={"p": [0.2, 0.3, 0.5]}, replications=50)
    beside = mb.join_studies({"prior": first, "fixed": fixed})
    np.testing.assert_allclose(beside["risk_mcse"], [first["risk_mcse"], fixed["risk_mcse"]])
    assert beside["reliable"].all()
    for other, message in (
        (study(replications=50), "40 replications occur twice"),
        (fixed, "different models, truths"),
        (study(die(11), random_seed=3, estimators=["1-B^2", "mean"]), "estimator"),
        (study(random_seed=3, draws=50), "draws"),
        (mb.exact.dirichlet([1, 2]), "results of mb.simulate"),
    ):
        with pytest.raises(mb.InputError, match=message):
            mb.join_studies([first, other])


def test_categories_on_the_first_axis():
    layout, values = replications.Layout((3, 2), 0, False), np.arange(6.0)
    np.testing.assert_array_equal(layout.as_vectors(values), [[0, 2, 4], [1, 3, 5]])


def test_the_figure(exact):
    result = study({10: die(), 80: die(80)}, estimators=["1-B^2", "mean"])
    lines = mb.plots.simulation(result, show="risk").containers
    np.testing.assert_allclose([it[0].get_ydata() for it in lines], result["overall_risk"].T)
    np.testing.assert_array_equal(lines[0][0].get_xdata(), [10, 80])
    one = result.sel(design=10)
    ax = mb.plots.simulation(one, show="regret")
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        "1−B² estimate",
        "posterior mean",
    ]
    for drawn, name in zip(ax.containers, ["", "stated_"], strict=True):
        value, error = (100 * one[f"{name}relative_regret{end}"][1] for end in ("", "_mcse"))
        ends = drawn[2][0].get_segments()[1][:, 0]
        np.testing.assert_allclose(ends, [value - 1.96 * error, value + 1.96 * error])


SERIES = np.random.default_rng(1).normal(size=40).cumsum()
ZERO_SUM = transforms.ZeroSumTransform([-1])
STATES = np.random.default_rng(1).integers(2, size=60)


def _potential():
    pm.Potential("likelihood", 3 * pm.math.log(pm.Beta("p", 1, 1)))


def _partly_potential():
    _potential()
    pm.Binomial("seen", 3, pm.modelcontext(None)["p"], observed=1)


def _logit(prior, through="p"):
    logit = prior("logit")
    p = pm.Deterministic("p", pm.math.sigmoid(logit))
    pm.Binomial("seen", 9, observed=1, **({"p": p} if through == "p" else {"logit_p": logit}))


def _lagged(lags, observed):
    pm.Normal("seen", pm.Beta("p", 1, 1) * lags, observed=observed)


def _shared_lags():
    series = pm.Data("series", np.zeros(20))
    _lagged(series[:-1], series[1:])


def _markov():
    chances = pm.math.stack([pm.Beta("p", 1, 1), 0.5])
    pm.Bernoulli("seen", chances[STATES[:-1]], observed=STATES[1:])


def _ordered(count=2):
    means = pm.Normal("means", shape=count, transform=transforms.ordered, initval=range(count))
    pm.NormalMixture("seen", pm.Dirichlet("p", np.ones(count)), means, 1, observed=SERIES)


def _projected(transform, mean=0):
    x = pm.Normal("x", mean, shape=3, transform=transform)
    pm.Multinomial("seen", 9, pm.Deterministic("p", pm.math.softmax(x)), observed=[9, 0, 0])


def _total_in_data():
    count = pm.Data("count", 9)
    pm.Poisson("total", 2, observed=count)
    pm.Binomial("seen", count, pm.Beta("p", 1, 1), observed=3)


def _own_total_as_placeholder():
    count = pm.Data("count", 9)
    pm.Binomial("seen", count, pm.Beta("p", 1, 1), observed=count)


def _scaled(total_size=3):
    pm.Bernoulli("seen", pm.Beta("p", 1, 1), observed=[0, 1, 1], total_size=total_size)


def _truncated(count):
    tosses = pm.Binomial.dist(pm.Data("count", count), pm.Beta("p", 9, 9))
    pm.Truncated("seen", tosses, lower=1, observed=1)


def _far_bound():
    logit = pm.TruncatedNormal("logit", 0, 1, lower=-1e6)
    pm.Binomial("seen", 9, pm.Deterministic("p", pm.math.sigmoid(logit)), observed=1)


def _only_a_density():
    pm.CustomDist("seen", pm.Beta("p", 1, 1), logp=lambda x, p: -((x - p) ** 2), observed=SERIES)


def _totals():
    counts = pm.Data("counts", np.random.default_rng(1).integers(9, size=(12, 3)))
    p = pm.Dirichlet("p", np.ones(3), shape=counts.shape)
    pm.Multinomial("seen", counts.sum(1), p, observed=counts)


def _trials_predict_successes():
    trials = np.random.default_rng(1).integers(10, 10**5, size=60)
    pm.Binomial("seen", trials, pm.Beta("p", 1, 1), observed=trials // 3)


def _autoregression():
    pm.AR("seen", pm.Beta("p", 1, 1)[None], init_dist=pm.Normal.dist(), observed=SERIES)


class Compiled(Exception):
    pass


@pytest.fixture
def checked(monkeypatch):
    """Runs a study up to the point where it would compile."""

    def compile_(recipe, kind):
        raise Compiled

    def run(build, var_name="p", **options):
        with pm.Model(model=None) as model:
            built = build()
        mb.simulate(built if isinstance(built, pm.Model | dict) else model, var_name, **options)

    monkeypatch.setattr(refit.Recipe, "_compiled", compile_)
    return run


def _alone(build, *arguments, **options):
    with pm.Model(model=None):
        return build(*arguments, **options)


@pytest.mark.parametrize(
    ("build", "options", "message", "remedy"),
    [
        (_potential, {}, "Potential cannot be drawn", None),
        (_partly_potential, {}, "data_from=", lambda: {"data_from": _coin(3)}),
        (lambda: pm.Beta("p", 1, 1), {}, "no observed variable", None),
        (lambda: _logit(pm.Flat), {}, "truth={'logit'", lambda: {"truth": {"logit": 1}}),
        (
            lambda: _logit(pm.Flat),
            {"truth": {"p": 2}},
            "cannot simulate",
            lambda: {"truth": {"p": 1}},
        ),
        (lambda: _logit(pm.HalfFlat), {"truth": {"logit": -1}}, "outside the support", None),
        (
            lambda: _logit(pm.Normal, "logit"),
            {"truth": {"p": 0.3}},
            "another route",
            lambda: {"truth": {"logit": 0.3}},
        ),
        (_only_a_density, {}, "cannot draw 'seen'", None),
        (lambda: _ordered(9), {}, "ordering", lambda: {"truth": {"means": range(9)}}),
        (lambda: _projected(ZERO_SUM), {}, "fixed sum", lambda: {"truth": {"x": [-1, 0, 1]}}),
        (lambda: _projected(ZERO_SUM), {"truth": {"x": [1, 0, 1]}}, "outside the support", None),
        (lambda: _projected(transforms.SumTo1()), {}, "fixed sum", None),
        (lambda: _projected(transforms.simplex, mean=9), {}, "fixed sum", None),
        (_total_in_data, {}, "total of another", lambda: {"fixed_inputs": True}),
        (lambda: _scaled(300), {}, "total_size=300", None),
        (lambda: _truncated(10), {}, r"np\.int64", None),
        (_ordered, {"truth": {"means": [2, -1]}}, "outside the support", None),
        (lambda: _lagged(SERIES[:-1], SERIES[1:]), {}, "lags", lambda: {"fixed_inputs": True}),
        (lambda: _lagged(SERIES[:4], SERIES[1:5]), {}, "lags", None),
        (lambda: _lagged(np.tanh(SERIES[:-2] / 9), SERIES[2:]), {}, "lags", None),
        (_shared_lags, {}, "lags", None),
        (_markov, {}, "lags", None),
        (lambda: _alone(die), {"var_name": "pp"}, "Did you mean 'p'", None),
        (lambda: _alone(die), {"truth": {"seen": [1, 2, 7]}}, "no parameter", None),
        (lambda: _alone(die), {"truth": [0.2, 0.3, 0.5]}, "dict of values", None),
        (lambda: _alone(die), {"truth": {"p": [0.2, 0.3, 0.6]}}, "outside the support", None),
        (lambda: _alone(die), {"truth": {"p": [-0.1, 0.6, 0.5]}}, "outside the support", None),
        (lambda: _alone(die), {"truth": {"p": [0.5, 0.5]}}, r"shape \(2,\)", None),
        (lambda: _alone(die), {"estimators": {"a": [0, 0, 1]}}, "is a function", None),
        (lambda: _alone(die), {"estimators": [len]}, "needs a name", None),
        (
            lambda: _alone(die),
            {"estimators": {"a": lambda data: data["y"]}},
            "'throws', 'seen'",
            None,
        ),
        (lambda: _alone(die), {"loss": "mse"}, "'squared'", None),
        (lambda: {1: _alone(die), 2: _alone(die, groups="xy")}, {}, "same name and dims", None),
    ],
)
def test_refusals_come_before_compiling(checked, build, options, message, remedy):
    with pytest.raises(mb.InputError, match=message):
        checked(build, **options)
    if remedy:
        with pytest.raises(Compiled):
            checked(build, **options | remedy())


def _coin(tosses):
    with pm.Model(model=None) as model:
        pm.Binomial("seen", tosses, pm.Beta("p", 1, 1), observed=1)
    return model


@pytest.mark.parametrize(
    "build",
    [
        _totals,
        _trials_predict_successes,
        _autoregression,
        _own_total_as_placeholder,
        _scaled,
        _far_bound,
        lambda: _truncated(np.int64(10)),
    ],
)
def test_near_misses_are_accepted(checked, build):
    with pytest.raises(Compiled):
        checked(build)


def test_two_models_must_mean_the_same():
    for source, message in (die(sides="cba"), "same coords"), (_coin(3), "same names and shapes"):
        with pytest.raises(mb.InputError, match=message):
            mb.simulate(die(), "p", data_from=source)


@pytest.mark.slow
@pytest.mark.parametrize("case", [simulation.coin(0.1), DIE], ids=["noisy coin", "die"])
def test_with_nutpie_against_exact_sums(case, monkeypatch):
    model, estimators = case.build(), ["1-B^2", "mean", {"mle": case.mle}]
    assert_exact_risks(study(model, estimators=estimators, replications=300, draws=300), case, None)
    monkeypatch.setattr("nutpie.compile_pymc_model", None)
    truth = case.truths[0]
    result = study(model, estimators=estimators, replications=300, draws=300, truth={"p": truth})
    assert_exact_risks(result, case, truth)


@pytest.mark.slow
def test_the_map_and_any_spread_of_the_work():
    from distributed import Client

    def mode(data):
        weights = np.maximum(data["seen"] - 0.5, 0)
        return pd.Series(weights / weights.sum(), list("abc"))[::-1]

    model, options = DIE.build(), {"estimators": {"mode": mode}, "draws": 300}
    result = study(model, cores=1, **options)
    found, expected = (result["estimate"].sel(estimator=name) for name in ("map", "mode"))
    np.testing.assert_allclose(found, expected, atol=1e-4)
    xr.testing.assert_identical(result, study(model, cores=2, **options))
    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        xr.testing.assert_identical(result, study(model, **options))
        (count,) = client.run(lambda: len(cache.MODEL_CACHE.recent)).values()
    assert count == 2


@allow_unreliable
@pytest.mark.slow
def test_discrete_parameters_and_changed_data():
    with pm.Model() as model:
        tosses = pm.Data("tosses", 10)
        p = pm.Beta("p", 0.5, 0.5, initval=0.4)
        pm.Binomial("seen", tosses, p, observed=3)
        pm.Normal("reading", pm.Bernoulli("hidden", 0.5), observed=0.0)
    options = {"estimators": None, "tune": 150, "draws": 150, "chains": 1}
    result = study(model, var_name="p", cores=2, **options)
    start = study(model, var_name="p", cores=1, replications=5, **options)
    pm.set_data({"tosses": 1000}, model=model)
    larger = study(model, var_name="p", replications=5, **options)
    assert "map" not in result["estimator"]
    assert_agrees(result, "stated_risk", simulation.coin().risks().sel(estimator=["1-B^2", "mean"]))
    xr.testing.assert_equal(start["estimate"], result["estimate"][:5])
    assert (larger["stated_risk"] < 1e-3).all()
