import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats
from scipy.special import digamma

import mcbhatta as mb
from mcbhatta.cli import main
from mcbhatta.core import pairs
from tests.helpers import allow_unreliable, arviz_stat, dirichlet_with_gradients

SAMPLES = ["chain", "draw"]
BY_NUMPY = {"difference": np.subtract, "log_ratio": lambda p, q: np.log(p / q)}


@pytest.fixture
def lakes(rng):
    values = np.stack([rng.dirichlet(a, (4, 250)) for a in ([2, 5, 9], [9, 5, 2], [4, 4, 4])], 2)
    coords = {"lake": ["George", "Hancock", "Trafford"], "food": ["bird", "fish", "other"]}
    return xr.DataArray(values, coords, [*SAMPLES, "lake", "food"], "p")


def assert_summarises(result, series):
    series = series.transpose(*SAMPLES, *result["difference"].dims)
    lower, upper = np.quantile(series, [0.025, 0.975], (0, 1))
    expected = {"difference": series.mean(SAMPLES), "lower": lower, "upper": upper}
    for name, values in (expected | {"prob_positive": (series > 0).mean(SAMPLES)}).items():
        np.testing.assert_allclose(result[name], values, atol=1e-12)


@pytest.mark.parametrize("metric", BY_NUMPY)
@pytest.mark.parametrize("route", ["memory", "tiles", "dask"])
def test_all_pairs_against_numpy(lakes, metric, route, monkeypatch):
    if route == "tiles":
        monkeypatch.setattr(pairs, "SERIES_VALUES", 3000)
    data = lakes.chunk(draw=100) if route == "dask" else lakes
    result = mb.contrast(data, metric=metric, keep_draws=1000)
    series = BY_NUMPY[metric](lakes, lakes.rename(lake="lake_other"))
    assert result["difference"].dims == ("lake", "lake_other", "food")
    assert_summarises(result, series)
    ordered = series.transpose(*SAMPLES, *result["difference"].dims).values
    np.testing.assert_allclose(result["draws"], ordered.reshape(1000, 3, 3, 3), atol=1e-12)
    expected = arviz_stat(az.mcse, ordered[:, :, 2, 0, 1], "mean")
    assert result["mcse"][2, 0, 1] == pytest.approx(expected, rel=1e-6)


def test_two_variables_are_paired_by_draw(lakes):
    after = (0.99 * lakes + [0.01, 0, 0]).isel(food=[2, 0, 1]).rename(food="prey")
    result = mb.contrast(xr.Dataset({"before": lakes, "after": after}), "after", to="before")
    assert_summarises(result, after - lakes.rename(food="prey").sel(prey=after["prey"]))
    assert (result["prob_positive"].sel(prey="bird") == 1).all()


def test_a_reference_and_single_probabilities(lakes):
    fixed = {"other": 0.5, "fish": 0.3, "bird": 0.2}
    assert_summarises(mb.contrast(lakes, to=fixed), lakes - [0.2, 0.3, 0.5])
    fish = lakes.sel(food="fish", drop=True)
    result = mb.contrast(fish, binary=True)
    assert_summarises(result, fish - fish.rename(lake="lake_other"))


@allow_unreliable
def test_bars_cover(rng):
    first, second = np.array([2.0, 5, 9]), np.array([6.0, 1, 3])
    one, other = (rng.dirichlet(alpha, (4, 150, 400)) for alpha in (first, second))
    # Each draw comes twice, as from a sampler that rejects half of its moves.
    dims = [*SAMPLES, "run", "category"]
    trace = xr.Dataset({"one": (dims, one.repeat(2, 1)), "other": (dims, other.repeat(2, 1))})
    means = [alpha / alpha.sum() for alpha in (first, second)]
    logs = [digamma(alpha) - digamma(alpha.sum()) for alpha in (first, second)]
    for metric, exact in ("difference", np.subtract(*means)), ("log_ratio", np.subtract(*logs)):
        result = mb.contrast(trace, "one", to="other", metric=metric)
        assert 0.93 < (abs(result["difference"] - exact) < 1.96 * result["mcse"]).mean() < 0.97


def test_weights_averages_and_gradients(lakes, rng):
    weights, fixed = rng.uniform(1, 2, (4, 250)), [0.2, 0.3, 0.5]
    result, series = mb.contrast(lakes, to=fixed, weights=weights), (lakes - fixed).values
    for name, values in ("difference", series), ("prob_positive", series > 0):
        np.testing.assert_allclose(result[name], np.average(values, (0, 1), weights))
    reverse = lakes.copy(data=lakes.values[..., ::-1])
    both = mb.average({"a": lakes, "b": reverse}, {"a": 0.25, "b": 0.75})
    expected = 0.25 * mb.contrast(lakes)["difference"] + 0.75 * mb.contrast(reverse)["difference"]
    xr.testing.assert_allclose(mb.contrast(both)["difference"], expected)
    sharp = mb.contrast(dirichlet_with_gradients(rng, [2.0, 5, 13]), to=fixed)
    assert (sharp["gain"] > 20).all()
    assert (abs(sharp["difference"] - [-0.1, -0.05, 0.15]) < 3 * sharp["mcse"]).all()


def test_a_zero_makes_the_log_ratio_infinite(lakes):
    lakes[0, 0, 0] = [0, 0.5, 0.5]
    with pytest.warns(mb.ReliabilityWarning, match="metric='difference'"):
        bird = mb.contrast(lakes, metric="log_ratio").sel(food="bird")
    assert bird["difference"][0, 1] == -bird["difference"][1, 0] == -np.inf
    assert np.isfinite(bird["lower"]).all()
    assert bird["reliable"].values.tolist()[1] == [False, True, True]
    assert mb.contrast(lakes)["reliable"].all()


def patients(rng, sizes, draws=400, categories=3):
    """Each patient's shares are known exactly, so only the patients' variation is left."""
    shares = rng.dirichlet(np.full(categories, 3.0), sum(sizes))
    coords = {"class": ("patient", np.repeat(["ill", "well"], sizes))}
    values = np.broadcast_to(shares, (4, draws, *shares.shape))
    return xr.DataArray(values, coords, [*SAMPLES, "patient", "genus"], "p")


def by_class(data, *name, **options):
    return mb.aggregate(data, *name, over="patient", by="class", population=True, **options)


def test_a_population_has_students_interval(rng):
    data = patients(rng, [10, 60], 5000)
    heads = rng.uniform(0.2, 0.6, 70)
    data = (
        data.copy(data=np.broadcast_to(np.c_[heads, 0.8 - heads, 0.2 + 0 * heads], data.shape))[
            ..., :2
        ]
        / 0.8
    )
    classes = by_class(data, random_seed=1)
    np.testing.assert_allclose(classes.sum("genus"), 1)
    for label, members in data[0, 0].groupby("class"):
        drawn, size = classes.sel({"class": label}), len(members)
        np.testing.assert_allclose(drawn.mean(SAMPLES), members.mean("patient"), atol=0.002)
        half_width = stats.t.ppf(0.975, size - 1) * stats.sem(members)
        np.testing.assert_allclose(1.96 * drawn.std(SAMPLES), half_width, rtol=0.03)


@allow_unreliable
def test_equal_classes_seldom_differ(rng):
    def share_apart(classes):
        result = mb.contrast(classes).isel({"class": 0, "class_other": 1})
        return float(((result["lower"] > 0) | (result["upper"] < 0)).mean())

    tables = [patients(rng, [12, 40], 150, 100) for _ in range(10)]
    assert 0.025 < np.mean([share_apart(by_class(it, random_seed=1)) for it in tables]) < 0.075
    assert share_apart(mb.aggregate(tables[0], over="patient", by="class")) == 1


@allow_unreliable
def test_a_few_extreme_groups_do_not_make_classes_differ(rng):
    data, apart = patients(rng, [12, 60], 150, 20), []
    for seed in range(30):
        shares = np.broadcast_to(rng.dirichlet(np.full(20, 0.07), 72), data.shape)
        result = mb.contrast(by_class(data.copy(data=shares), random_seed=seed))
        apart.append(((result["lower"] > 0) | (result["upper"] < 0))[0, 1].mean())
    # With Student's usual degrees of freedom, it is over 20%.
    assert np.mean(apart) < 0.13


def test_weights_are_repeatable_and_shared_by_variables(rng):
    data = patients(rng, [12, 15], 50)
    first = by_class(data, random_seed=3)
    xr.testing.assert_allclose(first, by_class(data.chunk(draw=7), random_seed=3).compute())
    assert not np.allclose(first, by_class(data, random_seed=4))
    trace = by_class(by_class(xr.Dataset({"before": data, "after": data}), "before"), "after")
    np.testing.assert_array_equal(trace["before"], trace["after"])


def test_small_classes_warn(rng):
    with pytest.warns(mb.ReliabilityWarning, match="'ill' is worth as few as 1 groups"):
        assert np.isfinite(by_class(patients(rng, [1, 30], 50))).all()
    data, sizes = patients(rng, [12, 12], 50), np.r_[np.ones(12), 0, 100, np.ones(10)]
    with pytest.warns(mb.ReliabilityWarning, match="The class 'well' is worth as few as 1.2"):
        by_class(data, sizes=sizes)
    with pytest.raises(mb.InputError, match="need over"):
        mb.aggregate(data, population=True, categories={0: "a", 1: "a", 2: "b"})


def test_the_figure(lakes):
    result = mb.contrast(lakes)
    ax = mb.plots.contrast(result.isel(lake=[0, 1], lake_other=[0, 1]))
    assert ax.get_title() == "Hancock − George"
    assert [label.get_text() for label in ax.get_yticklabels()] == ["bird", "fish", "other"]
    bars = [
        bar for it in ax.collections if hasattr(it, "get_segments") for bar in it.get_segments()
    ]
    ends = np.array(sorted(bars, key=lambda bar: bar[0, 1]))[..., 0]
    np.testing.assert_allclose(ends.T, [result["lower"][1, 0], result["upper"][1, 0]])
    labels = [it.get_text() for it in mb.plots.contrast(result, most=2).get_yticklabels()]
    assert labels == ["bird", "other"]


def test_the_command(rng, tmp_path):
    data, file, table = patients(rng, [12, 15], 250), tmp_path / "trace.nc", tmp_path / "out.csv"
    mb.save(data, file)
    arguments = ["contrast", str(file), "--by", "class", "--seed", "3"]
    done = CliRunner().invoke(main, [*arguments, "--plot", str(tmp_path / "plot.png")])
    assert "of 3 intervals exclude zero" in " ".join(done.stdout.split())
    assert "population" in done.stderr
    CliRunner().invoke(main, [*arguments, "--output", str(table)])
    expected = mb.contrast(by_class(data, random_seed=3))
    np.testing.assert_allclose(pd.read_csv(table)["upper"], expected["upper"].values.ravel())
    wrong = CliRunner().invoke(main, ["contrast", str(file), "--by", "diagnosis"])
    assert wrong.exit_code == 1
    assert "'class'" in wrong.stderr
