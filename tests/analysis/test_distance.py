import arviz as az
import mpmath
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mcbhatta as mb
from benchmarks.distances import bar_coverage, interval_coverage
from benchmarks.factor_calibration import kinds_of_groups
from mcbhatta.core import pairs
from tests.helpers import allow_unreliable, arviz_stat, native_trace

METRICS = {
    "hellinger": lambda b: np.sqrt(np.maximum(1 - b, 0)),
    "bhattacharyya": lambda b: -np.log(b),
    "B": lambda b: b,
    "B^2": np.square,
}
SITES, KINDS = list("abcde"), list("wxyz")


def dependent(rng, chains=4, draws=200, sites=SITES):
    """Vectors that move together, so that only joint draws give the right answer."""
    logits = rng.normal(0, 1, (chains, draws, 1, 4)) + rng.normal(
        0, 0.3, (chains, draws, len(sites), 4)
    )
    p = np.exp(logits + rng.normal(size=(len(sites), 4)))
    dims, coords = ("chain", "draw", "site", "kind"), {"site": sites, "kind": KINDS}
    return xr.DataArray(p / p.sum(-1, keepdims=True), coords, dims, "p")


def overlaps(p):
    return np.einsum("cdik,cdjk->cdij", np.sqrt(p.values), np.sqrt(p.values))


@pytest.fixture
def p(rng):
    return dependent(rng)


@pytest.mark.parametrize("metric", METRICS)
def test_all_pairs_by_brute_force(p, metric):
    result = mb.distance(p, metric=metric, ci_prob=0.8, keep_draws=8)
    series = METRICS[metric](overlaps(p))
    assert result.distance.dims == ("site", "site_other")
    assert list(result.site_other) == SITES
    assert_allclose(result.distance, series.mean((0, 1)), atol=1e-7)
    assert_allclose(
        [result.lower, result.upper], np.quantile(series, [0.1, 0.9], (0, 1)), atol=1e-7
    )
    assert_allclose(result.mcse[1, 3], arviz_stat(az.mcse, series[..., 1, 3], "mean"), rtol=1e-3)
    assert_allclose(result["draws"], series.reshape(-1, 5, 5)[49::100], atol=1e-7)
    assert result.reliable.all()


@allow_unreliable
@pytest.mark.parametrize("room", [1, 3, 7, 30])
@pytest.mark.parametrize("route", ["plain", "compiled", "dask"])
def test_tiles_and_routes_change_nothing(rng, monkeypatch, compiled, room, route):
    p = xr.concat([dependent(rng, 2, 20) for _ in range(2)], "year").transpose("chain", "draw", ...)
    other, before = dependent(rng, 3, 11, list("edc")), p.copy()
    calls = [{}, {"to": other}, {"to": other.isel(chain=0, draw=0)}]
    wanted = [mb.distance(p, between="site", **call) for call in calls]
    assert_allclose(
        wanted[0].distance[1], METRICS["hellinger"](overlaps(p[:, :, 1])).mean((0, 1)), atol=1e-7
    )
    monkeypatch.setattr(pairs, "SERIES_VALUES", 80 * room)
    monkeypatch.setattr(pairs, "PIECE_VALUES", 300)
    if route == "compiled":
        compiled()
    for call, expected in zip(calls, wanted, strict=True):
        data = p.chunk(draw=7, site=2) if route == "dask" else p
        xr.testing.assert_allclose(mb.distance(data, between="site", **call), expected)
    xr.testing.assert_identical(p, before)


@allow_unreliable
@given(st.integers(0, 10**6), st.sampled_from([0.02, 1, 50]))
def test_properties(seed, alpha):
    rng = np.random.default_rng(seed)
    p = rng.dirichlet(np.full(6, alpha), (2, 12, 5))
    found, groups = mb.distance(p).distance.values, rng.permutation(5)
    assert_array_equal(found, found.T)
    assert not found.diagonal().any()
    assert (found[:, None] <= found[:, :, None] + found[None] + 1e-12).all()
    moved = mb.distance(p[:, :, groups][..., rng.permutation(6)]).distance
    assert_allclose(moved, found[np.ix_(groups, groups)], atol=1e-12)


@allow_unreliable
def test_tiny_distances_do_not_cancel(rng):
    first = rng.dirichlet(np.ones(5), (1, 10))
    second = first + 2e-9 * first * (first - np.square(first).sum(-1, keepdims=True)) * 20

    def exact(p, q):
        p, q = ([mpmath.mpf(x) / mpmath.fsum(own) for x in own] for own in (p, q))
        return 1 - mpmath.fsum(mpmath.sqrt(a * b) for a, b in zip(p, q, strict=True))

    with mpmath.workdps(50):
        gaps = np.array([float(exact(*pair)) for pair in zip(first[0], second[0], strict=True)])
    both = np.stack([first, second], 2)
    assert np.sqrt(gaps).mean() < 3e-9
    assert_allclose(mb.distance(both).distance[0, 1], np.sqrt(gaps).mean(), rtol=1e-6)
    assert_allclose(
        mb.distance(both, metric="bhattacharyya").distance[0, 1], gaps.mean(), rtol=1e-6
    )


@pytest.mark.parametrize("metric", ["B", "B^2"])
def test_the_exact_path(rng, metric):
    alpha = np.array([[1.5, 4], [7, 2], [3, 3]])
    one, other, power = stats.beta(1.5, 4).pdf, stats.beta(7, 2).pdf, 1 + (metric != "B")
    x, w = np.polynomial.legendre.leggauss(60)
    angle = (x + 1) * np.pi / 4
    mass = [pdf(np.sin(angle) ** 2) * np.sin(2 * angle) * w * np.pi / 4 for pdf in (one, other)]
    exact = mb.exact.distance(alpha, metric=metric)
    assert_allclose(
        exact.distance[0, 1], mass[0] @ np.cos(angle[:, None] - angle) ** power @ mass[1]
    )
    assert_allclose(
        mb.exact.distance(alpha, to=alpha[1], metric=metric).distance[0], exact.distance[0, 1]
    )
    draws = np.stack([rng.dirichlet(row, (4, 500)) for row in alpha], 2)
    result = mb.distance(draws, metric=metric)
    assert mb.validate(result, exact).passed
    assert not mb.validate(result, mb.exact.distance(alpha + 1, metric=metric)).passed
    with pytest.raises(mb.InputError, match="same metric"):
        mb.validate(mb.distance(draws), exact)


@allow_unreliable
@pytest.mark.parametrize("case", ["one trace", "weighted", "two traces", "itself"])
def test_bars_cover(case):
    assert 0.93 <= bar_coverage(case, 400 if case == "weighted" else 1000) <= 0.97


@allow_unreliable
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning")
@pytest.mark.parametrize("model", ["hierarchical", "factor"])
def test_intervals_cover(model):
    assert 0.9 <= interval_coverage(model, 30) <= 0.98


def test_a_fixed_reference_in_every_form(p, rng):
    q = pd.DataFrame(rng.dirichlet(np.ones(4), 5), SITES, KINDS)
    every = np.einsum("cdik,jk->ij", np.sqrt(p.values), np.sqrt(q.values)) / 800
    row, turned = q.iloc[0], q.iloc[::-1, ::-1]
    array = xr.DataArray(turned, dims=["site", "kind"])

    def found(to, data=p, **options):
        return mb.distance(data, to=to, metric="B", **options).distance

    for to in row.values, list(row), row[::-1], dict(row[::-1]), array.sel(site="a"), q.values[:1]:
        assert_allclose(found(to), every[:, 0])
    for to in q.values, turned, turned.T, array.T, xr.Dataset({"estimate": array}):
        assert_allclose(found(to), every.diagonal())
    assert_allclose(found(turned, between="site").sel(site_other=SITES), every)
    assert_allclose(found(array[:3].rename(site="model")), every[:, :1:-1])
    assert_allclose(found(q, p.sel(site="b")).sel(reference=SITES), every[1])
    assert_allclose(found(array, coords={"site": "b"}), every[1, 1])
    assert_allclose(found(q, coords={"site": ["c", "a"]}), every.diagonal()[[2, 0]])
    coins = np.sqrt(p.values[..., 0] * 0.2) + np.sqrt((1 - p.values[..., 0]) * 0.8)
    assert_allclose(found(0.2, p.sel(kind="w"), binary=True), coins.mean((0, 1)))


def test_another_trace_is_independent_whatever_its_length_and_order(p, rng):
    other = dependent(rng, 2, 730)
    weights = other.values[:, :, 0, 0]
    shuffled = other.isel(site=[4, 2, 0, 1, 3], kind=[3, 1, 0, 2]).rename(kind="food")
    trace = native_trace(posterior=xr.Dataset({"q": shuffled}))
    for to, options, mass in (
        (trace, {}, None),
        (trace, {"weights": weights}, weights),
        (p, {}, None),
    ):
        source = (p if to is p else other).values
        roots = np.average(
            np.sqrt(source).reshape(-1, 5, 4), 0, None if mass is None else mass.ravel()
        )
        every = np.sqrt(p.values).mean((0, 1)) @ roots.T
        result = mb.distance(p, to=to, metric="B", to_options=options or None)
        assert (abs(result.distance - every.diagonal()) < 3 * result.mcse).all()
    crossed = mb.distance(p, to=p, metric="B", between="site")
    assert (abs(crossed.distance - every) < 3 * crossed.mcse).all()


def test_weights_and_kept_draws(p):
    weights = (p.values[:, :, 0, 0] > 0.2) * 1.0
    result, series = mb.distance(p, weights=weights, metric="B", keep_draws=20), overlaps(p)
    assert_allclose(result.distance, series[weights > 0].mean(0))
    kept = result["draws"].values[:, 0, 1]
    assert np.isclose(kept[:, None], series[weights > 0][:, 0, 1], rtol=1e-12).any(1).all()


def test_flags_come_from_both_traces_and_from_each_vector(p, rng):
    stuck = p.copy()
    stuck[:, :, 2] = stuck[0, 0, 2]
    with pytest.warns(mb.ReliabilityWarning, match="every draw is the same"):
        flagged = mb.distance(stuck).flags.values & 64 > 0
    assert_array_equal(flagged, (np.arange(5) == 2) ^ (np.arange(5) == 2)[:, None])
    stats = xr.Dataset({"diverging": p[:, :, 0, 0].drop_vars(["site", "kind"]) > 0.1})
    other = native_trace(posterior=dependent(rng).to_dataset(), sample_stats=stats)
    with pytest.warns(mb.ReliabilityWarning, match="all of to's p: the sampler reported"):
        assert (mb.distance(p, to=other).flags == 128).all()
    apart = xr.concat([p[:2], dependent(rng)[:2]], "chain")
    with pytest.warns(mb.ReliabilityWarning, match="chains disagree"):
        mb.distance(apart)
    p[0, 0, :2] = np.eye(4)[:2]
    with pytest.warns(mb.ReliabilityWarning, match=r"distance\[a, b\]: in some draws .* infinite"):
        result = mb.distance(p, metric="bhattacharyya")
    assert np.isinf(result.distance).sum() == 2
    assert np.isfinite(result.upper).all()


@allow_unreliable
def test_direct_fits_and_the_warning_about_their_model(tmp_path):
    counts, options = kinds_of_groups(12, 200, 200, 3), {"draws": 20, "tune": 100, "random_seed": 1}
    counts[:4] = np.arange(200) < 150
    with pytest.warns(mb.ModelWarning, match="does not fit"):
        factor = mb.fit(counts, "factor", **options).trace
    result = mb.distance(factor, metric="B")
    assert_allclose(result.distance, overlaps(factor.posterior.p[:]).mean((0, 1)))
    assert "independent chains" in result.attrs["error_bars"]
    chunked = xr.Dataset(dict(factor.posterior.data_vars), factor.posterior.coords).chunk(group=5)
    assert_allclose(mb.distance(chunked, "p", metric="B").mcse, result.mcse)
    with pytest.warns(mb.ModelWarning):
        usual = mb.fit(counts, "hierarchical", **options | {"draws": 300}).trace
    mb.save(usual, tmp_path / "trace.nc")
    for trace in usual, usual.posterior["p"], mb.load(tmp_path / "trace.nc"):
        with pytest.warns(mb.ModelWarning, match="hierarchical model failed.*too long"):
            between = mb.distance(factor, to=trace)
    assert between.attrs["chains"] == 16


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda p: {"to": pd.Series(0.25, list("wxyq"))}, "to has the labels"),
        (lambda p: {"to": p.assign_coords(kind=list("wxyq"))}, "to has the labels"),
        (lambda p: {"to": [0.5, 0.5]}, "to has 2 entries where 'kind' has 4"),
        (lambda p: {"to": [0.5] * 4}, "sum of to is 2"),
        (lambda p: {"to": [np.nan] * 4}, "between 0 and 1"),
        (lambda p: {"to": 0.5}, "single number"),
        (lambda p: {"to": p[:, :, :2]}, "pass between='site'"),
        (lambda p: {"to": p.rename(site="place")}, "as long as 'site'"),
        (lambda p: {"to": p.values[0, :, 0], "coords": {"site": "a"}}, "draws or fixed vectors"),
        (lambda p: {"to": p, "to_options": {"variable": "p"}}, "to_options is a dict"),
        (lambda p: {"to": -p}, "to's p"),
        (lambda p: {"coords": {"site": "a"}}, "single vector"),
        (lambda p: {"coords": {"site": ["a"]}}, "single vector"),
        (lambda p: {"between": "kind"}, "between is 'kind'"),
        (lambda p: {"data": p.expand_dims(year=2)}, "Name the dim to compare along"),
        (lambda p: {"data": p.where(p != p[1, 7, 3, 2])}, "chain 1, draw 7, site=d, kind=y"),
        (lambda p: {"data": p.where(p != p[1, 7, 3, 2]).chunk(draw=9)}, "chain 1, draw 7, site=d"),
        (lambda p: {"metric": "euclidean"}, "metric"),
        (lambda p: {"keep_draws": 801}, "there are 800 draws"),
        (lambda p: {"var_name": p}, r"mb.distance\(first, to=second\)"),
        (lambda p: {"data": np.broadcast_to(0.5, (1, 10, 10**6, 2))}, "Select fewer vectors"),
    ],
)
def test_bad_input(p, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.distance(**{"data": p} | options(p))


def test_compare_with_two_traces_points_here(p):
    trace = native_trace(posterior=p.to_dataset())
    with pytest.raises(mb.InputError, match=r"mb\.distance"):
        mb.compare(trace, trace)


def test_stacked_groups_other_coords_and_files(rng, tmp_path):
    p = xr.concat([dependent(rng), dependent(rng)], pd.Index([1, 2], name="year"))
    result = mb.distance(p.stack(plot=["year", "site"]).assign_coords(size=("plot", range(10))))
    assert list(result.size_other) == list(range(10))
    mb.save(result, tmp_path / "result.nc")
    for name, separator in ("d.tsv", "\t"), ("d.csv", ","):
        mb.save(mb.load(tmp_path / "result.nc"), tmp_path / name)
        assert (tmp_path / name).read_text().startswith(f"{separator}1 / a{separator}")
        table = pd.read_csv(tmp_path / name, sep=separator, index_col=0)
        assert list(table.index) == list(table.columns)
        assert_allclose(table, result.distance, 1e-12)
    mb.save(mb.distance(p, between="site"), tmp_path / "more.csv")
    assert list(pd.read_csv(tmp_path / "more.csv"))[1:4] == ["site", "site_other", "distance"]
