"""Control variates on exact draws, whose gradients are known in closed form."""

import json

import arviz as az
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.special import expit, softmax

import mcbhatta as mb
from mcbhatta.cli import main
from mcbhatta.core.control_variates import regression
from tests.helpers import (
    OLD_ARVIZ,
    allow_unreliable,
    dirichlet_with_gradients,
    native_trace,
    with_one_mode,
)

ALPHA = np.array([[7.5, 0.5, 1.5, 3.5], [17.5, 1.5, 0.5, 1.5]])
DISAGREE = 1048576


@pytest.fixture
def trace(rng):
    return dirichlet_with_gradients(rng, ALPHA)


def z_scores(result, exact, name="estimate"):
    error = result["mcse" if name in ("estimate", "distance") else f"{name}_mcse"]
    return np.abs(result[name].values - exact[name].values) / error.values


def assert_sharp(result, exact, gain=30):
    assert z_scores(result, exact).max() < 3.5
    assert result["gain"].median() > gain


def plain(trace):
    return trace["posterior"].to_dataset()


def test_every_term_has_mean_zero():
    """By quadrature, under a skewed and correlated density."""
    x, y = np.meshgrid(*[np.linspace(-25, 12, 260)] * 2)
    position = np.stack([x.ravel(), y.ravel()])
    shares = softmax(np.vstack([position, 0 * position[:1]]), 0)
    alpha = np.array([[1.5], [2], [4]])
    weights = (shares**alpha).prod(0)
    at = regression.Coordinates(position, (alpha - alpha.sum() * shares)[:2])
    sets = [
        regression.diagonal_terms(at),
        regression.quadratic_terms(at),
        regression.power_terms(at, 3),
        regression.monomial_terms(at, 3),
    ]
    for terms in sets:
        assert_allclose(terms @ weights / weights.sum(), 0, atol=1e-7)
        assert (np.square(terms) @ weights / weights.sum()).min() > 1e-7


@pytest.mark.parametrize("draws", [250, 1000])
@allow_unreliable
def test_errors_fall_and_bars_cover(rng, loss, draws):
    runs = [dirichlet_with_gradients(rng, ALPHA, (4, draws)) for _ in range(20)]
    exact, results = mb.exact.dirichlet(ALPHA, loss=loss), [mb.estimate(t, loss=loss) for t in runs]
    before = [mb.estimate(plain(run), loss=loss) for run in runs]
    for name, least in ("estimate", 300), ("risk", 20):
        old, new = (
            np.mean([(it[name].values - exact[name].values) ** 2 for it in each], 0)
            for each in (before, results)
        )
        assert np.median(old / new) > least
        assert np.mean([z_scores(result, exact, name) < 1.96 for result in results]) >= 0.92
    assert_allclose([result["estimate"].sum("p_dim_1") for result in results], 1, rtol=1e-14)


def test_the_checks_are_those_of_the_plain_series(trace):
    before, after = mb.estimate(plain(trace)), mb.estimate(trace)
    assert "gain" not in before
    assert "gradients" not in before.attrs
    xr.testing.assert_equal(before[["ess", "r_hat", "flags"]], after[["ess", "r_hat", "flags"]])
    assert_allclose(after["gain"], (before["mcse"] / after["mcse"]) ** 2, rtol=0.1)


def test_a_smaller_bar_does_not_hide_a_sticky_run(rng):
    sticky = dirichlet_with_gradients(rng, [5, 3, 4], (4, 15)).isel(draw=np.arange(15).repeat(20))
    short = sticky.map_over_datasets(lambda it: it.assign_coords(draw=range(300)) if it else it)
    with pytest.warns(mb.ReliabilityWarning, match="effective sample size"):
        assert not mb.estimate(short)["reliable"].any()


def test_summary_corrects_the_mean(trace):
    table = mb.summary(trace, round_to="none")
    assert_allclose(table["mean"], (ALPHA / ALPHA.sum(1, keepdims=True)).ravel(), atol=5e-5)
    assert_array_equal(table["ci_2.5%"], mb.summary(plain(trace), round_to="none")["ci_2.5%"])
    assert table["gain"].min() > 30
    assert table["gain"].median() > 1000


@allow_unreliable
def test_compare(rng, loss):
    """The exact regrets are those of the direct Dirichlet fit, which draws nothing."""
    counts = (ALPHA - 0.5).astype(int)
    points = {"estimators": {"mle": counts / counts.sum(1, keepdims=True)}, "loss": loss}
    exact = mb.compare(mb.fit(counts, "dirichlet", method="direct").trace, **points)
    runs = [dirichlet_with_gradients(rng, ALPHA) for _ in range(6)]
    results = [mb.compare(run, **points) for run in runs]
    for name in "risk", "regret", "relative_regret":
        misses = [
            np.abs(it[name].values - exact[name].values) > 1.96 * it[f"{name}_mcse"].values + 1e-15
            for it in results
        ]
        assert np.mean(misses) < 0.1
    before = mb.compare(plain(runs[0]), **points)
    ratio = before["regret_mcse"] / results[0]["regret_mcse"]
    assert ratio.sel(estimator=["mean", "mle"]).median() > 8
    assert_array_equal(results[0]["risk"].sel(estimator=loss), mb.estimate(runs[0], loss=loss).risk)


def test_moments(trace):
    found, exact = mb.moments(trace), mb.exact.dirichlet_moments(ALPHA)
    for name in "sqrt_p", "sqrt_pp":
        assert z_scores(found, exact, name).max() < 3.5
        assert (mb.moments(plain(trace))[f"{name}_mcse"] / found[f"{name}_mcse"]).min() > 5
    assert_allclose(np.einsum("vkk->v", found["sqrt_pp"]), 1, rtol=1e-12)


def test_distances(trace, rng):
    def overlap(first, second):
        roots = [mb.exact.dirichlet_moments(it)["sqrt_p"].values for it in (first, second)]
        return (roots[0] * roots[1]).sum(-1)

    other = dirichlet_with_gradients(rng, ALPHA[::-1] + 1, (2, 700))
    to_point = mb.exact.dirichlet_moments(ALPHA)["sqrt_p"].values.sum(1) / 2
    within = mb.distance(trace, metric="B").isel(p_dim_0=0, p_dim_0_other=1)
    for found, exact in [
        (within, overlap(*ALPHA)),
        (mb.distance(trace, to=[0.25] * 4, metric="B"), to_point),
        (mb.distance(trace, to=other, metric="B"), overlap(ALPHA, ALPHA[::-1] + 1)),
        (mb.distance(trace, to=trace, metric="B"), overlap(ALPHA, ALPHA)),
    ]:
        assert (np.abs(found["distance"] - exact) < 3.5 * found["mcse"]).all()
        assert found["gain"].min() > 8


def test_draws_needed_does_not_count_on_the_gain_of_a_longer_run(trace):
    result = mb.estimate(trace)
    worst = float(result["mcse"].max())
    assert mb.draws_needed(result, worst / 2) == 16000
    assert mb.draws_needed(result, 3 * worst) == 4000
    assert mb.draws_needed(result, 0.01) == pytest.approx(
        mb.draws_needed(mb.estimate(plain(trace)), 0.01), rel=0.1
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda trace: (trace.sel(draw=slice(101, None, 2)), {}),
        lambda trace: (trace.sel(chain=2), {}),
        lambda trace: (trace, {"coords": {"chain": [3, 1], "draw": slice(200, None)}}),
        lambda trace: (trace.isel(draw=slice(None, None, -1)), {}),
        lambda trace: (trace["posterior"], {}),
        lambda trace: (native_trace(**{k: v.to_dataset() for k, v in trace.children.items()}), {}),
        lambda trace: (
            trace.map_over_datasets(lambda it: it.stack(sample=["draw", "chain"]) if it else it),
            {},
        ),
        lambda trace: (
            {
                "posterior": plain(trace).isel(draw=slice(500, None)),
                "gradients": trace["gradients"].to_dataset(),
            },
            {},
        ),
    ],
)
def test_after_selecting(trace, change):
    data, options = change(trace)
    assert_sharp(mb.estimate(data, **options), mb.exact.dirichlet(ALPHA))


def test_after_aggregating_and_averaging(trace, rng):
    merged = mb.aggregate(trace, categories={0: "a", 1: "b", 2: "b", 3: "c"})
    sums = np.add.reduceat(ALPHA, [0, 1, 3], 1)
    assert_sharp(mb.estimate(merged), mb.exact.dirichlet(sums))

    other = dirichlet_with_gradients(rng, ALPHA + 1, (2, 800))
    roots = sum(
        share * mb.exact.dirichlet_moments(alpha)["sqrt_p"]
        for share, alpha in ((0.7, ALPHA), (0.3, ALPHA + 1))
    )
    exact = (roots**2 / (roots**2).sum(roots.dims[-1])).to_dataset(name="estimate")
    for second, gain in (other, 100), (plain(other), 2):
        average = mb.average({"a": trace, "b": second}, {"a": 0.7, "b": 0.3})
        assert_sharp(mb.estimate(average, loss="1-B"), exact, gain)
        assert mb.compare(average)["reliable"].all()


def test_after_relabelling_chains_that_sat_in_different_modes(rng):
    alpha, orders = np.array([30.0, 10, 3]), [[0, 1, 2], [2, 0, 1], [1, 0, 2], [0, 2, 1]]
    runs = [dirichlet_with_gradients(rng, alpha[order], (1, 1000)) for order in orders]
    groups = {
        name: xr.concat([run[name].to_dataset() for run in runs], "chain").assign_coords(
            chain=range(4)
        )
        for name in ("posterior", "gradients")
    }
    means = rng.normal(10 * np.array(orders)[:, None], 0.1, (4, 1000, 3))
    groups["posterior"]["mu"] = groups["posterior"]["p"].copy(data=means)
    relabelled = mb.relabel(xr.DataTree.from_dict(groups), "p_dim_0", by="mu")
    order = (relabelled["posterior"]["mu"].mean(["chain", "draw"]).values / 10).round().astype(int)
    assert_sharp(mb.estimate(relabelled, "p"), mb.exact.dirichlet(alpha[order]), 100)


def test_saved_joined_chunked_and_in_the_command(trace, tmp_path):
    wanted, paths = mb.estimate(trace), [tmp_path / f"{i}.nc" for i in range(2)]
    for path, chains in zip(paths, ([0, 1], [2, 3]), strict=True):
        mb.save(trace.sel(chain=chains), path)
    joined = mb.load(paths)
    for data in joined, joined.chunk({"draw": 300, "p_dim_0": 1}):
        xr.testing.assert_allclose(mb.estimate(data), wanted, rtol=1e-6)
    for command in "estimate", "compare", "distance":
        done = CliRunner().invoke(main, [command, *map(str, paths)], catch_exceptions=False)
        assert "The gradients were worth" in done.stdout
    done = CliRunner().invoke(main, ["estimate", *map(str, paths), "--format", "json"])
    assert f"{float(wanted['gain'][0, 0]):.1f}"[:3] in json.dumps(json.loads(done.stdout))


def test_the_compiled_route_agrees(trace, compiled):
    wanted = mb.estimate(trace)
    compiled()
    xr.testing.assert_allclose(mb.estimate(trace), wanted, rtol=1e-5)


def test_more_parameters_than_draws(rng):
    alpha = rng.integers(2, 9, (300, 3))
    trace = dirichlet_with_gradients(rng, alpha, (2, 250))
    result = mb.estimate(trace, coords={"p_dim_0": range(10)})
    assert_sharp(result, mb.exact.dirichlet(alpha[:10]), 50)


@allow_unreliable
def test_a_vector_of_many_categories(rng):
    alpha = np.full(410, 5.0)
    trace = dirichlet_with_gradients(rng, alpha)
    result = mb.estimate(trace)
    assert np.mean(z_scores(result, mb.exact.dirichlet(alpha)) < 1.96) > 0.92
    assert result["gain"].median() > 10


def test_useless_gradients_leave_the_plain_result(trace, rng):
    noise = rng.normal(size=(4, 1000, 30))
    result = mb.estimate(mb.add_gradients(plain(trace), position=noise, gradient=-noise))
    before = mb.estimate(plain(trace))
    xr.testing.assert_allclose(result[list(before)], before, rtol=1e-12)
    assert (result["gain"] == 1).all()
    assert "did not lower" in result.attrs["gradients"]


@pytest.mark.parametrize(
    ("cause", "change"),
    [
        ("weighted", lambda t: (t, {"weights": np.linspace(1, 2, 4000).reshape(4, -1)})),
        ("at least 200", lambda t: (t.isel(draw=slice(45)), {})),
        (
            "picked by their values",
            lambda t: (t.isel(chain=[0], draw=t["posterior"]["p"][0, :, 0, 0].values > 0.35), {}),
        ),
        (
            "that they lack",
            lambda t: (
                {"posterior": plain(t), "gradients": t["gradients"].to_dataset().isel(chain=[0])},
                {},
            ),
        ),
    ],
)
@allow_unreliable
def test_where_they_cannot_apply_a_note_says_why(trace, cause, change):
    data, options = change(trace)
    result = mb.estimate(data, **options)
    before = mb.estimate(xr.Dataset({"p": data["posterior"]["p"]}), **options)
    xr.testing.assert_equal(result[list(before)], before)
    assert cause in result.attrs["gradients"]
    assert (result["gain"] == 1).all()


def picked_and_renumbered(trace, least_share):
    kept = trace["posterior"]["p"][0, :, 0, 0].values > least_share
    picked = trace.isel(chain=[0], draw=kept)
    numbers = range(kept.sum())
    return picked.map_over_datasets(lambda it: it.assign_coords(draw=numbers) if it else it)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)], ids=["forward", "reversed"])
def test_a_few_draws_picked_by_value_and_numbered_anew_give_the_plain_result(trace, order):
    picked = picked_and_renumbered(trace, 0.3).isel(draw=order)
    assert 970 < picked["posterior"].sizes["draw"] < 1000
    result = mb.estimate(picked)
    assert "picked by their values" in result.attrs["gradients"]
    assert_array_equal(result["estimate"], mb.estimate(plain(picked))["estimate"])
    arrays = {name: picked["gradients"][name] for name in ("position", "gradient")}
    with pytest.raises(mb.InputError, match="unevenly spaced"):
        mb.add_gradients(picked, **arrays)


def test_arviz_joins_whole_runs_but_not_picked_ones(rng):
    runs = [dirichlet_with_gradients(rng, ALPHA, (1, draws)) for draws in (600, 900)]

    def joined(parts):
        if OLD_ARVIZ:
            return az.concat([az.from_datatree(part) for part in parts], dim="draw")
        groups = {
            name: xr.concat([part[name].to_dataset() for part in parts], "draw")
            for name in ("posterior", "gradients")
        }
        numbers = range(groups["posterior"].sizes["draw"])
        return {name: group.assign_coords(draw=numbers) for name, group in groups.items()}

    assert_sharp(mb.estimate(joined(runs)), mb.exact.dirichlet(ALPHA))
    runs[1]["gradients"]["narrowing"].values[...] = 2.5
    assert 2 < mb.estimate(joined(runs))["gain"].median() < 8
    picked = [picked_and_renumbered(run, 0.3) for run in runs]
    assert (mb.estimate(joined(picked))["gain"] == 1).all()


def test_without_serial_numbers_a_gross_pick_is_still_flagged(trace):
    picked = picked_and_renumbered(trace, 0.5)
    del picked["gradients"]["serial"]
    with pytest.warns(mb.ReliabilityWarning, match="drop the trace's group 'gradients'"):
        result = mb.estimate(picked)
    assert (result["flags"] & DISAGREE).all()
    assert_array_equal(result["estimate"], mb.estimate(plain(picked))["estimate"])


def test_arrays_come_with_a_warning(rng):
    x = rng.normal(size=(4, 100))
    with pytest.warns(UserWarning, match="Without the model, it was not checked"):
        mb.add_gradients({"p": expit(x)}, position=x, gradient=-x)


def exact_estimate(density):
    """Under the loss 1−B, for a density of the log-odds."""
    grid = np.sinh(np.linspace(-8, 8, 8001))
    roots = np.trapezoid(np.sqrt([expit(grid), expit(-grid)]) * density(grid), grid)
    return roots[0] ** 2 / np.square(roots).sum()


@allow_unreliable
def test_bars_cover_under_student_tails(rng):
    law = stats.t(5, -3, 0.3)
    exact, missed, gains = exact_estimate(law.pdf), [], []
    for _ in range(60):
        x = law.rvs((4, 1000), rng)
        gradient = -6 * (x + 3) / (5 * 0.3**2 + (x + 3) ** 2)
        trace = with_one_mode(mb.add_gradients({"p": expit(x)}, position=x, gradient=gradient))
        result = mb.estimate(trace, loss="1-B")
        missed.append(abs(result["estimate"] - exact) > 1.96 * result["mcse"])
        gains.append(result["gain"])
    assert np.mean(missed) <= 0.05
    assert np.median(gains) > 5


def test_the_bar_covers_a_second_mode_that_no_draw_met(rng):
    def density(x):
        return stats.norm.pdf(x, -2, 0.3) + 0.0005 * stats.norm.pdf(x, 0, 0.3)

    x = rng.normal(-2, 0.3, (4, 1000))
    gradient = (np.log(density(x + 1e-6)) - np.log(density(x - 1e-6))) / 2e-6
    result = mb.estimate(
        mb.add_gradients({"p": expit(x)}, position=x, gradient=gradient), loss="1-B"
    )
    assert abs(result["estimate"] - exact_estimate(density)) < 1.96 * result["mcse"]
    assert result["gain"] > 20


@pytest.mark.parametrize("function", [mb.contrast, mb.distance])
def test_pairs_from_two_runs_never_lose_by_gradients(rng, function):
    """The gradients explain a quarter to three quarters of each series' variance."""
    explained = np.linspace(0.25, 0.75, 12)

    def run():
        x, noise = rng.normal(size=(2, 4, 500, 12))
        draws = {"p": expit(0.2 * (np.sqrt(explained) * x + np.sqrt(1 - explained) * noise))}
        return draws, x

    (first, x), (second, y) = run(), run()
    second["p"] = 0.5 * second["p"]
    traces = [
        mb.add_gradients(draws, position=position, gradient=-position)
        for draws, position in ((first, x), (second, y))
    ]
    result = function(traces[0], to=traces[1], binary=True)
    before = function(first, to=second, binary=True)
    assert result["gain"].min() == 1
    assert result["gain"].max() > 1.25
    assert_allclose(result["gain"], (before["mcse"] / result["mcse"]) ** 2)


def test_a_correction_beyond_the_plain_error_is_refused(rng):
    """No single coordinate shows that these gradients are off; their sum does."""
    x = rng.normal(size=(4, 1000, 30))
    draws = {"p": expit(np.stack([x.sum(-1) / 10, x[..., 0] - x[..., 1]], -1))}
    trace = mb.add_gradients(draws, position=x, gradient=0.028 - x)
    for function in mb.estimate, mb.compare, mb.moments:
        with pytest.warns(mb.ReliabilityWarning, match="gradients disagree"):
            function(trace, binary=True)
    with pytest.warns(mb.ReliabilityWarning):
        result = mb.estimate(trace, binary=True)
    assert result["flags"].values.tolist() == [DISAGREE, 0]
    assert result["estimate"][0] == mb.estimate(draws, binary=True)["estimate"][0]


def test_a_cauchy_coordinate_is_left_out(rng):
    x = np.stack([rng.standard_cauchy((4, 1000)), rng.normal(size=(4, 1000))], -1)
    gradient = np.stack([-2 * x[..., 0] / (1 + x[..., 0] ** 2), -x[..., 1]], -1)
    trace = with_one_mode(mb.add_gradients({"p": expit(x + 1)}, position=x, gradient=gradient))
    result = mb.estimate(trace, binary=True, loss="1-B")
    roots = [
        integrate.quad(lambda x, s=s: expit(s * (x + 1)) ** 0.5 * stats.norm.pdf(x), -12, 12)[0]
        for s in (1, -1)
    ]
    assert result["gain"][0] == 1
    assert result["gain"][1] > 300
    assert abs(result["estimate"][1] - roots[0] ** 2 / np.square(roots).sum()) < 3 * result.mcse[1]


@pytest.mark.parametrize(
    ("message", "arrays"),
    [
        ("not of its negative", lambda x: {"position": x, "gradient": x}),
        ("not of its negative", lambda x: {"position": x, "gradient": 0.3 - x}),
        ("Pass both", lambda x: {"position": x}),
        ("Pass both", lambda x: {"position": {"a": x}, "gradient": {"b": -x}}),
        ("those axes first", lambda x: {"position": x.T, "gradient": -x.T}),
        ("has 2 parameters", lambda x: {"position": x, "gradient": -x[..., :1]}),
        ("not finite", lambda x: {"position": x, "gradient": x * np.inf}),
        ("Pass its model", lambda x: {}),
        ("Pass only one", lambda x: {"model": 1, "position": x, "gradient": -x}),
    ],
)
def test_bad_arrays(rng, message, arrays):
    x = rng.normal(size=(4, 500, 2))
    with pytest.raises(mb.InputError, match=message), np.errstate(invalid="ignore"):
        mb.add_gradients({"p": softmax(x, -1)}, **arrays(x))


def test_dicts_are_matched_by_key_and_the_input_is_unchanged(rng):
    a, b = rng.normal(size=(4, 500)), rng.normal(0, 2, (4, 500, 2))
    given = native_trace(posterior=xr.Dataset({"p": (("chain", "draw"), expit(a + b[..., 0]))}))
    trace = mb.add_gradients(given, position={"a": a, "b": b}, gradient={"b": -b / 4, "a": -a})
    assert type(trace) is type(given)
    assert not hasattr(given, "gradients")
    assert float(mb.estimate(trace)["estimate"]) == pytest.approx(0.5, abs=1e-3)


def test_advice_names_gradients_only_where_they_can_be_had(rng):
    posterior = plain(dirichlet_with_gradients(rng, [5, 3], (4, 20)))
    stats = xr.Dataset({"lp": posterior["p"].sum("p_dim_0")})
    for groups, named in ({"sample_stats": stats}, True), ({}, False):
        with pytest.warns(mb.ReliabilityWarning, match="sample more") as caught:
            mb.estimate(native_trace(posterior=posterior, **groups))
        assert ("mb.add_gradients" in str(caught[0].message)) == named
