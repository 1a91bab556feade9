"""A direct trace is an ordinary trace, and the analyses know when its p is still the fit's."""

import copy
import pickle
import warnings
from functools import cache

import arviz as az
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mcbhatta as mb
from mcbhatta.adapter.direct import writers
from mcbhatta.adapter.direct.selection import Selection
from tests.helpers import OLD_ARVIZ, allow_unreliable, native_trace, python

pytestmark = [allow_unreliable, pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning")]
COUNTS = xr.DataArray(
    [[9, 3, 0], [9, 3, 0], [0, 1, 14], [2, 0, 5]], {"site": list("abcd"), "kind": list("xyz")}
)
MODELS = {
    "dirichlet": {},
    "hierarchical": {"model": "hierarchical"},
    "nested": {"model": "hierarchical", "parent": list("uuvv")},
    "factor": {"model": "factor", "factors": 2, "tune": 10},
}
SAMPLE = ("chain", "draw")


@cache
def _fitted(model, seed, draws):
    options = {"method": "direct", "chains": 2, "draws": draws, "random_seed": seed}
    return mb.fit(COUNTS, **MODELS[model], **options).trace


def fitted(model, seed=1, draws=60):
    return copy.deepcopy(_fitted(model, seed, draws))


def posterior_of(trace):
    return trace.posterior.to_dataset() if isinstance(trace, xr.DataTree) else trace.posterior


def by_moments(posterior):
    """The exact path's answer, from a bare copy of alpha."""
    alpha = posterior["alpha"]
    bare = xr.DataArray(alpha.values.copy(), alpha.coords, alpha.dims, "alpha")
    return mb.estimate_collapsed(bare, "alpha", dim="kind").estimate


def estimate(data):
    return mb.estimate(data).estimate.drop_vars("mu", errors="ignore")


def by_draws(p):
    return mb.estimate(xr.DataArray(p.values.copy(), p.coords, p.dims, "p")).estimate


@pytest.fixture(params=MODELS)
def model(request):
    return request.param


def _select(data, rng, **_):
    dim = rng.choice(data["p"].dims or ["none"])
    size = data.sizes.get(dim, 1)
    start = int(rng.integers(size))
    picks = [start, slice(start, None, 2), slice(None, None, -1), rng.integers(size, size=3)]
    picks += [rng.permutation(size), np.arange(size) != size - 1 - start + (size == 1)]
    return data.isel({dim: picks[rng.integers(len(picks))]}, missing_dims="ignore")


def _pointwise(data, rng, **_):
    dims = [dim for dim in ("site", "kind") if dim in data.dims]
    return data.isel({d: ("point", rng.integers(-1, data.sizes[d], size=2)) for d in dims})


def _reduce(data, rng, **_):
    dims = [dim for dim in data["p"].dims if rng.random() < 0.5]
    method = rng.choice(["mean", "std", "max", "median"])
    # Dask has no median of a whole array.
    method = "min" if method == "median" and data.chunks else method
    return getattr(data, method)(dims)


def _join(data, rng, **_):
    dims = [dim for dim in ("chain", "draw", "site") if dim in data.dims]
    if not dims:
        return data
    dim, old = dims[rng.integers(len(dims))], {"data_vars": "all", "coords": "different"}
    parts = [data.isel({dim: slice(1, None)}), data.isel({dim: slice(1)})]
    return xr.concat(parts, dim, compat="equals", join="exact", **old)


def _save(data, rng, path):
    way = rng.integers(3)
    if way == 0 and "sample" not in data.dims:
        data.to_netcdf(path, engine="h5netcdf")
        return xr.load_dataset(path)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        patch.setattr(writers, "MOST_BYTES_OF_P", 0 if way else 10**9)
        mb.save(data, path)
    return mb.load(path).to_dataset()


def _stack(data, **_):
    whole = set(SAMPLE) <= set(data.dims) and all(data.indexes[dim].is_unique for dim in SAMPLE)
    return data.stack(sample=SAMPLE) if whole else data


def _overwrite(data, rng, **_):
    data = data.copy(deep=True)
    name = rng.choice(["p", "kappa"])
    data[name].values[(0,) * data[name].ndim] = 0.25
    return data


STEPS = [
    *[_select] * 4,
    *[_save] * 3,
    _pointwise,
    _reduce,
    _join,
    _stack,
    _overwrite,
    lambda data, rng, **_: data.transpose(*rng.permutation(list(data.dims))),
    lambda data, **_: data.assign(kappa=data["kappa"] * 2),
    lambda data, **_: pickle.loads(pickle.dumps(data)),
    lambda data, **_: data.chunk(),
]


def outcome(function, *arguments):
    try:
        return function(*arguments)[["estimate", "mcse", "risk"]]
    except mb.InputError:
        return xr.Dataset()


@settings(max_examples=80)
@given(model=st.sampled_from(list(MODELS)), seed=st.integers(0, 2**32))
def test_any_chain_of_operations_gives_what_stored_draws_give(model, seed, tmp_path_factory):
    folder, order = tmp_path_factory.mktemp("steps"), np.random.default_rng(seed)
    pair = [posterior_of(fitted(model)), posterior_of(fitted(model)).load()]
    for i, step in enumerate(order.choice(STEPS, order.integers(1, 6))):
        if step is _overwrite and pair[0].chunks:
            continue
        pair = [
            step(data, rng=np.random.default_rng([seed, i]), path=folder / f"{i}{side}.nc")
            for side, data in enumerate(pair)
        ]
    found, expected = (outcome(mb.estimate, data) for data in pair)
    xr.testing.assert_allclose(*(data.transpose(*pair[0].dims) for data in pair), rtol=1e-12)
    if found and found["estimate"].size and not found["estimate"].equals(expected["estimate"]):
        # Values that were read can fail to be known again. Their draws are then used as they are.
        candidates = by_moments(pair[1]), by_draws(pair[1]["p"])
        for result in found, expected:
            values = result["estimate"].transpose(*candidates[0].dims)
            assert any(np.allclose(values, each, rtol=1e-7) for each in candidates)
    assert bool(found) == bool(expected)


@pytest.mark.parametrize(
    "change",
    [lambda data: data.sel(kind=list("yxy")), lambda data: data.transpose("kind", "draw", ...)],
)
def test_a_small_file_gives_back_p_as_it_was(model, change, tmp_path, monkeypatch):
    monkeypatch.setattr(writers, "MOST_BYTES_OF_P", 0)
    with warnings.catch_warnings(action="ignore"):
        mb.save(change(posterior_of(fitted(model))), tmp_path / "trace.nc")
    expected = change(posterior_of(fitted(model)).load())
    for name in "p", "alpha":
        xr.testing.assert_allclose(mb.load(tmp_path / "trace.nc")[name], expected[name])


def test_draws_are_independent_and_dirichlet(model):
    posterior = posterior_of(fitted(model, draws=1500))
    levels = []
    # The first two sites have the same counts, and each is selected by itself.
    for site in "abcd":
        p, alpha = (posterior.sel(site=site)[name].values for name in ("p", "alpha"))
        own = stats.beta.cdf(p, alpha, alpha.sum(-1, keepdims=True) - alpha)[..., 1]
        assert stats.kstest(own.ravel(), "uniform").pvalue > 0.002
        levels += [*own, *np.roll(own, 1, axis=1)]
    assert abs(np.corrcoef(levels) - np.eye(16)).max() < 4 / np.sqrt(1500)
    assert not np.allclose(posterior["p"], posterior_of(fitted(model, 2, 1500))["p"], atol=0.1)


def test_arviz_finds_p(model):
    trace, stored = fitted(model), posterior_of(fitted(model)).load()
    assert type(trace) is (az.InferenceData if OLD_ARVIZ else xr.DataTree)
    assert type(posterior_of(trace)) is xr.Dataset
    table = az.summary(trace, kind="stats", round_to="none")
    for name, means in stored.mean(SAMPLE).items():
        rows = [row for row in table.index if row.split("[")[0] == name]
        assert_allclose(table.loc[rows, "mean"].astype(float), means.values.ravel(), err_msg=name)
    assert_array_equal(az.extract(trace)["p"], stored["p"].stack(sample=SAMPLE))


KEEPING = {
    "groups": lambda data: data.sel(site=["d", "a"]),
    "one group": lambda data: data.sel(site="c"),
    "later draws": lambda data: data.isel(draw=slice(10, None, 2)),
    "one chain": lambda data: data.sel(chain=1),
    "transposed": lambda data: data.transpose("kind", ..., "chain"),
    "reordered": lambda data: data.isel(kind=[2, 0, 1]),
    "stacked": lambda data: data.stack(sample=SAMPLE),
    "relabelled": lambda data: data.assign_coords(site=range(4), draw=data["draw"] + 7),
    "chunked": lambda data: data.chunk(draw=25).isel(site=slice(3)),
    "rejoined": lambda data: _join(data.isel(chain=0), np.random.default_rng(0)),
}


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize("change", KEEPING)
def test_the_exact_path_is_kept(model, change, loaded):
    posterior = posterior_of(fitted(model))
    posterior = KEEPING[change](posterior.load() if loaded else posterior)
    found = estimate(posterior)
    xr.testing.assert_allclose(found, by_moments(posterior), rtol=1e-9, check_dim_order=False)


def test_the_exact_path_is_kept_by_two_fits_joined_and_by_p_alone(model):
    first, second = (fitted(model, seed) for seed in (1, 2))
    if OLD_ARVIZ:
        joined = az.concat(first, second, dim="chain").posterior
    else:
        joined = xr.concat([posterior_of(first), posterior_of(second)], "chain")
    xr.testing.assert_allclose(estimate(joined), by_moments(joined), rtol=1e-9)
    one = posterior_of(fitted(model)).sel(site="b")
    for _ in "before it is read", "and after":
        xr.testing.assert_allclose(estimate(one["p"]), by_moments(one), rtol=1e-9)
        assert one["p"].values.max() <= 1


def _swap_in_place(data):
    values = data["p"].values
    values[1, 7, 2] = values[1, 7, 2, ::-1].copy()
    return data


def _set_one(data):
    data["p"].loc[{"chain": 0, "draw": 3, "site": "a"}] = [0, 0, 1]
    return data


def _conditioned(data):
    stacked = data.isel(chain=0)
    return stacked.isel(draw=(stacked["p"][:, 0, 0] > 0.7).values)


LEAVING = {
    "replaced": lambda data: data.assign(p=data["p"] ** 2 / (data["p"] ** 2).sum("kind")),
    "changed through values": _swap_in_place,
    "changed by label": _set_one,
    "conditioned on p": _conditioned,
    "resampled": lambda data: data.isel(draw=np.repeat(np.arange(20), 3)),
}


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize("change", LEAVING)
def test_the_exact_path_is_left(model, change, loaded):
    posterior = posterior_of(fitted(model))
    posterior = LEAVING[change](posterior.load() if loaded else posterior)
    xr.testing.assert_allclose(estimate(posterior), by_draws(posterior["p"]))


@pytest.mark.parametrize("loaded", [False, True])
def test_p_does_not_follow_a_changed_kappa(loaded):
    expected = posterior_of(fitted("hierarchical")).load()
    posterior = posterior_of(
        mb.fit(COUNTS, "hierarchical", method="direct", draws=60, chains=2, random_seed=1).trace
    )
    posterior = posterior.load() if loaded else posterior
    posterior["kappa"].values[:] = 1e6
    found = estimate(posterior)
    xr.testing.assert_allclose(found, by_draws(expected["p"]) if loaded else by_moments(expected))
    assert_array_equal(posterior["p"], expected["p"])


def test_analyses_never_form_p(model, monkeypatch):
    trace = fitted(model)
    monkeypatch.setattr(Selection, "compute", None)
    weights = np.linspace(1, 2, 120).reshape(2, 60)
    for analysis in mb.estimate, mb.summary, mb.compare, mb.moments, mb.credible_region:
        assert len(analysis(trace)) == len(analysis(posterior_of(trace).chunk(), weights=weights))


def test_what_cannot_be_formed_is_refused_with_advice_that_works(monkeypatch):
    monkeypatch.setenv("MCBHATTA_MEMORY_GB", "0.3")
    posterior = posterior_of(mb.fit(np.ones((400, 50), int), random_seed=1).trace)
    with pytest.raises(mb.InputError, match=r"0\.6 GB.*Select some groups"):
        posterior.mean(SAMPLE)
    assert_allclose(posterior.isel(group=0).mean(SAMPLE)["p"], 0.02, atol=0.002)


def test_a_dropped_p_stays_dropped(tmp_path):
    mb.save(
        native_trace(posterior=posterior_of(fitted("nested")).drop_vars("p")), tmp_path / "a.nc"
    )
    with pytest.raises(mb.InputError, match="No variable 'p'"):
        mb.estimate(mb.load(tmp_path / "a.nc"))


@pytest.mark.parametrize(
    "part",
    [
        lambda p: p[0],
        lambda p: p[1:, ::2][0],
        lambda p: p.transpose("draw", ...)[3],
        lambda p: p[[0, 1]],
        lambda p: p[0].copy(),
    ],
)
@pytest.mark.parametrize("read_first", [False, True])
def test_an_assignment_to_a_part_acts_as_on_a_plain_array(part, read_first):
    def p():
        return mb.fit([[9, 3], [7, 4]], method="direct", draws=9, random_seed=1).trace.posterior.p

    unread, plain = p(), p().compute()
    parts = [part(own) for own in (unread, plain)]
    for own in parts:
        assert not read_first or own.values.any()
        own[1] = 0
    np.testing.assert_array_equal(*parts)
    np.testing.assert_array_equal(unread, plain)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["del indexing.{0}", "indexing.{0} = object"])
def test_a_new_xarray_can_break_only_direct_traces(change, tmp_path):
    script = f"""
import sys, types, numpy as np, xarray.core
# xarray's own modules keep the real one.
indexing = xarray.core.indexing = types.SimpleNamespace(**vars(xarray.core.indexing))
{change.format("ExplicitlyIndexedNDArrayMixin")}
import mcbhatta as mb
assert not any("xarray_internals" in name for name in sys.modules)
mb.save(mb.estimate(np.random.default_rng(1).dirichlet([3, 4], (4, 500))), "result.nc")
mb.save(mb.load("result.nc"), "copy.nc")
try:
    mb.fit([[9, 3], [7, 4]], method="direct")
except mb.InputError as error:
    print(error)
"""
    assert "install an earlier xarray" in python("-c", script, cwd=tmp_path)
