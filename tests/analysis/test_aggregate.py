import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mcbhatta as mb
from mcbhatta.adapter.direct.selection import unread_selection
from mcbhatta.analysis import aggregate
from tests.helpers import allow_unreliable, native_trace

CELLS, SAMPLE = list("abcde"), ("chain", "draw")
KINDS = {"cod": "fish", "owl": "bird", "eel": "fish"}
STATE, SIZES = np.array(["S", "N", "S", "N", "N"]), np.array([3.0, 1, 5, 0, 2])


@pytest.fixture
def p(rng):
    coords = {"cell": CELLS, "food": list(KINDS), "state": ("cell", STATE)}
    return xr.DataArray(
        rng.dirichlet([2, 3, 4], (4, 150, 5)), coords, [*SAMPLE, "cell", "food"], "p"
    )


def by_hand(p):
    merged = np.stack([p.values[..., 0] + p.values[..., 2], p.values[..., 1]], -1)
    return np.stack([np.average(merged, 2, SIZES * (s == STATE)) for s in "SN"], 2)


def usual(data, **options):
    given = {"categories": KINDS, "over": "cell", "by": "state", "sizes": SIZES}
    return mb.aggregate(data, **given | options)


def test_each_draw_agrees_with_numpy_and_labels_are_matched(p, monkeypatch):
    monkeypatch.setattr(aggregate, "_VALUES_AT_ONCE", 500)
    before, sizes = p.copy(), pd.Series(SIZES, CELLS)[::-1]
    frame = pd.DataFrame({"region": STATE, "n": SIZES})
    for options in (
        {},
        {"sizes": sizes, "by": dict(zip(CELLS, STATE, strict=True))},
        {"sizes": sizes.rename_axis("cell").to_xarray(), "categories": pd.Series(KINDS)},
        {"labels": frame, "by": "region", "sizes": "n"},
    ):
        assert_allclose(usual(p.transpose("food", "draw", ...), **options), by_hand(p))
    assert_allclose(usual(7 * p, normalize=True, dim="food"), by_hand(p))
    result = usual(p)
    assert (list(result.state), list(result.food)) == (["S", "N"], ["fish", "bird"])
    assert_allclose(mb.aggregate(p, over="cell"), p.values.mean(2))
    coins = mb.aggregate(p.sel(food="owl"), over="cell", sizes=SIZES, binary=True)
    assert_allclose(coins, np.average(p.values[..., 1], 2, SIZES))
    xr.testing.assert_identical(p, before)


def test_sizes_may_differ_along_other_dims_and_over_may_be_several(p, rng):
    both = xr.concat([p, p[:, ::-1]], pd.Index([1, 2], name="year"))
    sizes = xr.DataArray(rng.uniform(1, 9, (5, 2)), {"cell": CELLS, "year": [2, 1]})
    for over in "cell", ["year", "cell"]:
        found = mb.aggregate(both, over=over, sizes=sizes)
        assert_allclose(found, both.weighted(sizes).mean(over).transpose(*found.dims))


def test_a_trace_keeps_its_other_variables_and_every_flag(p, rng, tmp_path):
    slope = p.isel(cell=0, drop=True) - 5
    effect = xr.DataArray(rng.normal(size=(4, 150, 2)), {"state": ["N", "S"]}, [*SAMPLE, "state"])
    posterior = xr.Dataset({"p": p.drop_vars("state"), "slope": slope, "effect": effect})
    posterior["p"][:, :20, 0] = 1 / 3
    stats = xr.Dataset({"diverging": slope[..., 0].drop_vars("food") > -4.6})
    trace = native_trace(posterior=posterior.assign_attrs(sampler="SMC"), sample_stats=stats)
    merged = usual(trace, by=pd.Series(STATE, CELLS, name="state"))
    assert type(merged) is type(trace)
    assert_allclose(merged.posterior.p.sel(state=["S", "N"]), by_hand(posterior.p))
    assert_array_equal(merged.posterior.slope.sel(food_original="owl"), slope.sel(food="owl"))
    assert_array_equal(merged.posterior.effect, effect)
    mb.save(merged, tmp_path / "merged.nc")
    loaded = mb.load(tmp_path / "merged.nc")
    for data in merged, loaded, mb.aggregate(loaded["posterior"], over="state"):
        with pytest.warns(mb.ReliabilityWarning):
            assert (mb.estimate(data).flags == 128 + 256 + 4096).all()


@allow_unreliable
def test_a_doubt_and_stored_weights_stay(p, rng):
    with pytest.warns(mb.ReliabilityWarning, match="say which with dim="):
        mb.estimate(usual(p * rng.uniform(1, 2, p.shape), normalize=True))
    frame = pd.DataFrame(p.values[0, :, 0], columns=["p[1]", "p[2]", "p[3]"])
    frame[".log_weight"] = np.where(frame["p[1]"] > 0.1, 0, -np.inf)
    merged = mb.aggregate(frame, "p", categories={1: "a", 2: "b", 3: "b"})
    assert "weights_ess" in mb.estimate(merged, "p").attrs


def test_dask_stays_lazy(p):
    calls = []
    source = p.chunk(draw=40, cell=2).data
    lazy = source.map_blocks(lambda block: calls.append(1) or block, meta=source._meta)
    merged = usual(p.copy(data=lazy), dim="food")
    assert merged.chunks
    assert not calls
    assert_allclose(merged, by_hand(p))


@allow_unreliable
@pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning")
def test_a_direct_trace_is_not_read_and_keeps_its_bars(rng, tmp_path):
    counts = pd.DataFrame(rng.integers(0, 9, (5, 3)), CELLS, list(KINDS))
    trace = mb.fit(counts, "factor", factors=2, tune=20, draws=12, random_seed=1).trace
    merged = usual(trace, over="group", by=STATE)
    assert unread_selection(trace.posterior["p"].variable)
    mb.save(merged, tmp_path / "merged.nc")
    assert_allclose(mb.load(tmp_path / "merged.nc").posterior.p, by_hand(trace.posterior.p))
    assert "error_bars" in mb.estimate(merged).attrs
    assert len(mb.summary(merged)) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sizes": -SIZES}, r"sizes\[cell=a\] is -3"),
        ({"sizes": [1, 1, np.nan, 1, 1]}, r"sizes\[cell=c\] is nan"),
        ({"sizes": pd.Series(1, CELLS[:4])}, "sizes has the labels"),
        ({"sizes": [1, 2]}, "one value for each row"),
        ({"sizes": [1, 0, 1, 0, 0]}, "all zero within 'N'"),
        ({"categories": {"cod": "fish", "owl": "bird"}}, "leaves out 'eel'"),
        ({"categories": {"fish": ["cod", "eel"]}}, "each old label to its new"),
        ({"categories": dict.fromkeys(KINDS, "all")}, "at least two"),
        ({"over": "town"}, "over is 'town'"),
        ({"over": "food"}, "over is 'food'"),
        ({"over": None}, "need over"),
        ({"by": "town"}, "by names 'town'"),
        ({"by": ["S", None, "S", "N", "N"]}, "no class for group number 2"),
        ({"categories": None, "over": None, "by": None, "sizes": None}, "nothing to do"),
    ],
)
def test_bad_input(p, options, message):
    with pytest.raises(mb.InputError, match=message):
        usual(p, **options)


def test_a_bad_draw_is_not_hidden_and_a_shuffled_index_is_asked_about(p):
    with pytest.raises(mb.InputError, match="shuffled"):
        mb.aggregate(
            p.values, over="p_dim_0", sizes=pd.Series(SIZES)[::-1].sample(frac=1, random_state=1)
        )
    p[3, 101, 1] = [-0.1, 0.6, 0.5]
    with pytest.raises(mb.InputError, match="sum would hide"):
        usual(p)


@pytest.mark.filterwarnings("ignore::mcbhatta.ReliabilityWarning")
def test_two_ambiguous_components_that_stay_apart(rng):
    weights = rng.dirichlet([200, 200, 600], (4, 300))
    means = rng.normal([0, 0.05, 5], 0.1, (4, 300, 3))
    dims = ("chain", "draw", "component")
    trace = mb.relabel(xr.Dataset({"w": (dims, weights), "mu": (dims, means)}), "component")

    def ambiguous(*kinds):
        merged = mb.aggregate(trace, "w", categories=dict(enumerate(kinds)))
        return bool((mb.estimate(merged, "w").flags & 16384).any())

    assert ambiguous("a", "b", "b")
    assert not ambiguous("a", "a", "b")


def test_a_population_is_averaged_by_its_sizes():
    # Every draw is the same, so only the bootstrap's weights move the average.
    is_large = np.arange(400) < 100
    shares = np.where(is_large, 0.8, 0.2)
    sizes = np.where(is_large, 9.0, 1.0)
    cells = xr.DataArray(np.broadcast_to(shares, (4, 250, 400)), dims=[*SAMPLE, "cell"], name="p")
    options = {"over": "cell", "binary": True, "population": True, "random_seed": 1}
    average = mb.aggregate(cells, sizes=sizes, **options)

    # By size the mean is 0.65, and without the sizes it would be 0.35.
    expected = np.average(shares, weights=sizes)
    assert float(average.mean()) == pytest.approx(expected, abs=0.003)
    # Survey sampling's standard error of a ratio, by linearisation.
    error = np.linalg.norm(sizes * (shares - expected)) / sizes.sum()
    assert float(average.std()) == pytest.approx(error, rel=0.1)


def test_each_class_of_a_population_has_its_own_sizes(rng):
    shares = rng.uniform(0.1, 0.9, 200)
    kinds = np.tile(["rising", "falling"], 100)
    sizes = np.where(kinds == "rising", shares, 1 - shares)
    cells = xr.DataArray(np.broadcast_to(shares, (4, 250, 200)), dims=[*SAMPLE, "cell"], name="p")
    average = mb.aggregate(
        cells, over="cell", by=kinds, sizes=sizes, binary=True, population=True, random_seed=1
    )
    expected = [np.average(shares, weights=sizes * (kinds == kind)) for kind in kinds[:2]]
    assert_allclose(average.mean(SAMPLE), expected, atol=0.005)
