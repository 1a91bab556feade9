import itertools
import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp

import mcbhatta as mb
from benchmarks import relabelling as study
from mcbhatta.cli import main
from mcbhatta.relabelling.matching import assign
from tests.helpers import allow_unreliable, minimiser, native_trace

SAMPLES, BOTH = ("chain", "draw"), ["state", "next"]
seeds, sizes = st.integers(0, 2**32 - 1), st.integers(2, 5)


def posterior(rng, size=3, gap=12.0, shape=(2, 60)):
    """In the order of rising mu."""
    topics = rng.gamma(1 + gap * 3 * np.eye(size, 6), size=(*shape, size, 6))
    moves = rng.gamma(200 + 600 * np.eye(size) * np.arange(size), size=(*shape, size, size))
    return xr.Dataset(
        {
            "w": ((*SAMPLES, "state"), rng.dirichlet(np.full(size, 30), shape)),
            "mu": ((*SAMPLES, "state"), rng.normal(gap * np.arange(size), 1, (*shape, size))),
            "topics": ((*SAMPLES, "state", "word"), topics / topics.sum(-1, keepdims=True)),
            "moves": ((*SAMPLES, *BOTH), moves / moves.sum(-1, keepdims=True)),
            "z": ((*SAMPLES, "case"), rng.integers(size, size=(*shape, 7))),
            "tau": (SAMPLES, rng.random(shape)),
        },
        {"chain": range(shape[0]), "draw": range(shape[1]), "state": range(size)},
    )


def switched(rng, draws, by_chain=False):
    """One draw at a time, sharing no code with the package."""
    out = draws.copy(deep=True)
    for chain, draw in np.ndindex(draws["tau"].shape):
        order = (
            np.roll(draws.state.values, chain) if by_chain else rng.permutation(draws.state.size)
        )
        for name in "w", "mu", "topics":
            out[name].values[chain, draw] = draws[name].values[chain, draw][order]
        out["moves"].values[chain, draw] = draws["moves"].values[chain, draw][np.ix_(order, order)]
        out["z"].values[chain, draw] = [
            list(order).index(k) for k in draws["z"].values[chain, draw]
        ]
    return out


def assert_same_draws(found, expected):
    for name, array in expected.data_vars.items():
        assert found[name].dims == array.dims
        assert_array_equal(found[name], array)


def log_density(draw):
    y, w, mu, z = np.arange(7.0), draw["w"].values, draw["mu"].values, draw["z"].values
    return (
        logsumexp(np.log(w) + stats.norm.logpdf(y[:, None], mu), axis=1).sum()
        + stats.norm.logpdf(y, mu[z]).sum()
        + np.log(draw["moves"].values[z[:-1], z[1:]]).sum()
        + np.log(draw["topics"].values[z, np.arange(7) % 6]).sum()
    )


@allow_unreliable
@settings(max_examples=20)
@given(seed=seeds, size=sizes, gap=st.sampled_from([0.0, 1.0, 12.0]))
def test_properties(seed, size, gap):
    rng = np.random.default_rng(seed)
    draws = switched(rng, posterior(rng, size, gap))
    untouched = draws.copy(deep=True)
    moved = mb.relabel(draws, BOTH, allocations="z")
    xr.testing.assert_identical(draws, untouched)
    assert_same_draws(mb.relabel(switched(rng, draws), BOTH, allocations="z"), moved[list(draws)])
    assert (np.diff(moved.attrs["relabel_risks"]) <= 1e-12).all()
    for place in ({"chain": 0, "draw": 0}, {"chain": 1, "draw": 33}):
        assert_allclose(log_density(moved[place]), log_density(draws[place]))
    order = moved["relabel_permutation"].values
    assert_array_equal(moved["mu"], np.take_along_axis(draws["mu"].values, order, -1))


@given(seed=seeds, size=sizes)
def test_assignments_match_brute_force(seed, size):
    scores = np.random.default_rng(seed).normal(size=(20, size, size))
    orders = np.array(list(itertools.permutations(range(size))))
    assert_array_equal(assign(scores), orders[scores[:, orders, np.arange(size)].sum(-1).argmax(1)])


@allow_unreliable
@settings(max_examples=10)
@given(seed=seeds, size=sizes)
def test_each_draw_is_as_close_as_can_be_to_the_bayes_estimate(seed, size):
    rng = np.random.default_rng(seed)
    moved = mb.relabel(switched(rng, posterior(rng, size, 0.3, (2, 250)))["topics"], "state")
    roots = np.sqrt(moved.values).reshape(-1, size, 6)
    reference = roots.mean(0) / np.linalg.norm(roots.mean(0), axis=1, keepdims=True)
    overlaps = [
        (roots[:, order] * reference).sum((1, 2)) for order in itertools.permutations(range(size))
    ]
    assert (np.argmax(overlaps, axis=0) == 0).all()


@pytest.mark.parametrize("by", [None, "mu", ["w", "mu"]])
def test_a_trace_comes_back_in_its_first_order(rng, by):
    draws = posterior(rng)
    mixed = switched(rng, draws)
    trace = native_trace(
        posterior=mixed,
        posterior_predictive=mixed[["mu"]].isel(draw=slice(9, None, 2)),
        prior=mixed,
    )
    moved = mb.relabel(trace, BOTH, by=by, allocations=["z"])
    assert type(moved) is type(trace)
    assert_same_draws(moved["posterior"], draws)
    assert_array_equal(moved["posterior_predictive"]["mu"], draws["mu"][:, 9::2])
    assert_same_draws(moved["prior"], mixed)
    record = moved["relabelling"].attrs
    assert (
        record["relabel_by"]
        == {"NoneType": "w, mu, topics, moves", "str": "mu", "list": "w, mu"}[type(by).__name__]
    )
    assert record["relabel_order"] == "rising mean of 'mu'"


def test_a_transition_matrix_or_allocations_alone(rng):
    draws = posterior(rng)
    draws["z"][:] = [0, 0, 0, 0, 1, 1, 2]
    mixed = switched(rng, draws)
    assert_array_equal(mb.relabel(mixed["moves"], BOTH), draws["moves"][..., ::-1, ::-1])
    assert_same_draws(mb.relabel(mixed, BOTH, by="z", allocations="z"), draws)
    from_one = mixed.assign(z=mixed["z"] + 1).assign_coords(state=[1, 2, 3])
    assert_array_equal(mb.relabel(from_one, BOTH, allocations="z")["z"], draws["z"] + 1)


def test_other_containers(rng, compiled):
    draws = posterior(rng)
    mixed = switched(rng, draws)
    lazy = mb.relabel(mixed.chunk(draw=25, word=4, state=1), BOTH, allocations="z")
    assert lazy["topics"].chunks
    assert_same_draws(lazy, draws)
    turned = mixed.transpose("word", "state", ...).stack(sample=SAMPLES)
    assert_array_equal(
        mb.relabel(turned, BOTH)["topics"],
        draws["topics"].stack(sample=SAMPLES).transpose("word", ...),
    )
    bare = {name: mixed[name].values for name in ("w", "mu")}
    assert_array_equal(mb.relabel(bare, ["w_dim_0", "mu_dim_0"])["w"], draws["w"])
    compiled()
    assert_array_equal(mb.relabel(mixed["topics"].values, "p_dim_0"), draws["topics"])


def test_weights_set_the_reference(rng):
    """Most draws, which have no weight, would pair the components the other way."""
    heavy = np.arange(400) < 100
    mu = rng.normal(np.where(heavy[:, None, None], [[0, 0], [9, 9]], [[0, 9], [9, 0]]), 0.5)
    draws = xr.DataArray(mu, dims=["draw", "k", "x"]).isel(
        k=xr.DataArray(rng.permuted(np.tile([0, 1], (400, 1)), axis=1), dims=["draw", "state"]),
        draw=xr.DataArray(np.arange(400), dims="draw"),
    )
    moved = mb.relabel(draws, "state", weights=heavy * 1.0)
    assert_array_equal(moved[:100], mu[:100])


def test_fifty_components(rng):
    values = study.switched_topics(rng, 60, 50, 80)
    found, expected = (
        mb.relabel(xr.DataArray(values, dims=["draw", "k", "word"]), "k").values,
        study.stephens(values),
    )
    assert_array_equal(*(each[:, each[0, :, 0].argsort()] for each in (found, expected)))


def test_overlap_is_flagged_also_after_saving(rng, tmp_path):
    draws = posterior(rng, shape=(2, 400))[["mu", "topics", "w"]]
    draws["mu"][..., 2] -= 12
    draws["topics"][:, :, 2] = draws["topics"].values[::-1, :, 1]
    with pytest.warns(mb.ReliabilityWarning, match="components '1', '2' overlap"):
        mb.relabel(native_trace(posterior=draws), "state").to_netcdf(str(tmp_path / "trace.nc"))
    trace = mb.load(tmp_path / "trace.nc")
    with pytest.warns(mb.ReliabilityWarning, match="could not tell"):
        topics, weights = mb.estimate(trace, "topics"), mb.estimate(trace, "w")
    assert (topics["flags"] & 16384 > 0).all("word").values.tolist() == [False, True, True]
    assert not weights.reliable.any()
    assert mb.estimate(trace, "topics", coords={"state": 0}).reliable.all()


@pytest.mark.parametrize("means", [(-9, 0, 0), (0, 0, 9), (-9, 0, 0, 9), (-9, -4, 0, 0)])
def test_the_components_that_overlap_are_the_ones_marked(rng, means):
    for _ in range(3):
        mu = rng.permuted(rng.normal(means, 0.3, (2, 150, len(means))), axis=-1)
        with pytest.warns(mb.ReliabilityWarning, match="overlap"):
            moved = mb.relabel(xr.DataArray(mu, dims=["chain", "draw", "k"]), "k")
        assert moved["k_ambiguous"].values.tolist() == [mean == 0 for mean in means]


def test_empty_topics_over_many_words_are_flagged(rng):
    alpha = np.full((3, 3000), 0.3)
    alpha[0, :300] = 30
    topics = rng.gamma(alpha, size=(200, 3, 3000))
    with pytest.warns(mb.ReliabilityWarning, match="overlap or are empty"):
        moved = mb.relabel(
            xr.DataArray(topics / topics.sum(-1, keepdims=True), dims=["draw", "k", "word"]), "k"
        )
    assert moved["k_ambiguous"].values.tolist() == [False, True, True]


def test_modes_that_differ_by_more_than_labels_stay_flagged(rng):
    draws = posterior(rng, shape=(2, 300))[["mu", "w"]]
    draws["w"][1] = rng.dirichlet([60, 20, 10], 300)
    with pytest.warns(mb.ReliabilityWarning, match="different modes, report each apart"):
        assert not mb.estimate(mb.relabel(draws, "state"), "w").reliable.any()


def test_weights_alone_are_sorted(rng):
    weights = rng.permuted(rng.dirichlet([500, 200, 40], (2, 200)), axis=-1)
    with pytest.warns(mb.ReliabilityWarning, match="the largest weight"):
        assert_array_equal(mb.relabel(weights, "p_dim_0"), -np.sort(-weights))


@pytest.mark.parametrize("name", ["topics", "moves"])
def test_the_warning_gives_the_call(rng, name):
    mixed = switched(rng, posterior(rng, shape=(3, 200)), by_chain=True)
    with pytest.warns(mb.ReliabilityWarning, match=r"mb\.relabel\(trace, \['state', 'next'\]\)"):
        mb.estimate(mixed, name)


def test_stan_chains_with_a_scalar_weight(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    theta = rng.beta(620, 380, (2, 500))
    for chain, side in enumerate((1, -1)):
        columns = [
            rng.normal([-3, 3][::side], 0.05, (500, 2)),
            rng.normal(1, 0.04, (500, 2)),
            theta[chain] if side > 0 else 1 - theta[chain],
        ]
        np.savetxt(
            f"{chain}.csv",
            np.column_stack(columns),
            delimiter=",",
            comments="",
            header="mu.1,mu.2,sigma.1,sigma.2,theta",
        )

    def run(command):
        return CliRunner().invoke(main, command.split(), catch_exceptions=False)

    assert "--complement theta" in run("estimate 0.csv 1.csv").stderr
    flags = "0.csv 1.csv --relabel mu_dim_0,sigma_dim_0 --complement theta --strict"
    done = run(f"estimate {flags} --format json")
    assert done.exit_code == run(f"compare {flags}").exit_code == 0
    assert "by mu, sigma, theta, in the order of rising mean of 'mu'" in done.stderr
    expected = minimiser(np.stack([theta, 1 - theta], -1), "1-B^2")[0][0]
    assert_allclose(json.loads(done.stdout)["rows"][0]["estimate"], expected, rtol=1e-5)
    assert "go with --relabel" in run("estimate 0.csv --complement theta").stderr


def test_the_figure(rng):
    draws = posterior(rng)
    mixed = switched(rng, draws)
    moved = mb.relabel(native_trace(posterior=mixed), BOTH)
    for panel, shown in zip(mb.plots.relabelling(moved, "mu"), (mixed, draws), strict=True):
        assert_array_equal(panel.lines[1].get_ydata(), shown["mu"][..., 1].values.ravel())
    assert mb.plots.relabelling(moved, "topics")[0].get_ylabel().startswith("topics[")
    with pytest.raises(mb.InputError, match=r"what mb\.relabel returns"):
        mb.plots.relabelling(mixed)
    plt.close("all")


@pytest.mark.parametrize(
    ("change", "dim", "options", "message"),
    [
        (None, "kind", {}, "dims 'state', 'word', 'next', 'case'"),
        (None, "draw", {}, "runs over the components"),
        (None, ["state", "word"], {}, "lengths"),
        (None, "state", {"by": "tau"}, "nothing to match on"),
        (None, "state", {"by": []}, "nothing to match on"),
        (lambda d: d.assign(z=d.z + 1), "state", {"allocations": "z"}, "from 1 to 3"),
        (lambda d: d.assign(z=d.z / 2), "state", {"allocations": "z"}, "whole numbers"),
        (None, "state", {"allocations": "y"}, "No draws of 'y'"),
        (None, "state", {"complement": "tau"}, "there are 3"),
        (
            lambda d: d.assign(mu=d.mu.where(d.draw != 7)),
            "state",
            {},
            "'mu' has values that are not",
        ),
    ],
)
def test_bad_input(rng, change, dim, options, message):
    draws = posterior(rng)
    with pytest.raises(mb.InputError, match=message):
        mb.relabel(change(draws) if change else draws, dim, **options)


def test_bars_cover_or_are_flagged():
    covered, flagged, _ = study.coverage(10, 80, (2, 300))
    assert 0.9 < covered < 0.99
    assert flagged < 0.03
    assert study.coverage(1, 5, (2, 300))[1] == 1


@pytest.mark.slow
@pytest.mark.study
def test_a_real_mixture_agrees_with_an_ordering_constraint():
    moved, ordered, trace = study.against_ordering(markov=False)
    assert moved.reliable.all()
    assert (abs(moved.estimate - ordered.estimate) < 4 * np.hypot(moved.mcse, ordered.mcse)).all()
    with pytest.warns(mb.ReliabilityWarning, match=r"mb\.relabel\(trace, 'component'\)"):
        mb.estimate(trace, "p")
