import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mcbhatta as mb
from benchmarks.chains import dirichlet_chains
from tests.helpers import allow_unreliable, native_trace


def trace_of(shares):
    return native_trace(
        posterior=xr.Dataset({"p": shares, "p_simplex__": shares, "scale": 5 * shares})
    )


FORMS = {
    "native": trace_of,
    "tree": lambda p: xr.DataTree.from_dict({"posterior": p.to_dataset()}),
    "group": lambda p: xr.DataTree.from_dict({"posterior": p.to_dataset()})["posterior"],
    "dataset": lambda p: p.to_dataset(),
    "mapping": lambda p: {"p": p},
    "transposed": lambda p: p.transpose("lake", "draw", "food", "chain"),
    "extracted": lambda p: az.extract(trace_of(p), var_names="p"),
    "shuffled": lambda p: p.stack(sample=["chain", "draw"]).isel(
        sample=np.random.default_rng(0).permutation(1000)
    ),
    "reset": lambda p: p.stack(sample=["draw", "chain"]).reset_index("sample"),
    "draws out of order": lambda p: p.isel(draw=np.random.default_rng(0).permutation(250)),
}


@pytest.mark.parametrize("form", FORMS)
def test_labelled_forms_agree(shares, form):
    xr.testing.assert_allclose(mb.estimate(FORMS[form](shares)), mb.estimate(shares), rtol=1e-12)


def test_labels_and_dim_order_are_kept(shares, tmp_path):
    shares = shares.transpose("food", ...).assign_coords(area=("lake", [1.0, 2.0]))
    result = mb.estimate(shares)
    assert result.estimate.dims == ("food", "lake")
    assert result.risk.dims == ("lake",)
    assert set(result.coords) == {"food", "lake", "area"}
    assert result.attrs == {
        "loss": "1-B^2",
        "var_name": "p",
        "chains": 4,
        "draws": 250,
        "category_dim": "food",
        "mcbhatta_version": mb.__version__,
    }
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)


def test_bare_forms(shares):
    values = shares.values
    expected = mb.estimate(shares).estimate.values
    for data in values, values.tolist(), {"x": values}, {"posterior": {"x": values}}:
        assert_allclose(mb.estimate(data).estimate, expected)
    flat = values[:, :, 0].reshape(-1, 3)
    assert mb.estimate(flat).chains == 1
    assert_allclose(mb.estimate(7 * flat, normalize=True).estimate, expected[0])
    assert mb.estimate(pd.DataFrame(flat, columns=list("abc"))).estimate.sel(
        category="c"
    ) == pytest.approx(expected[0, 2])


def test_single_probabilities_are_coins(shares, loss):
    heads = shares.values[:, :, 0, 0]
    expected = mb.estimate(np.stack([heads, 1 - heads], -1), loss=loss).isel(p_dim_0=0)
    for data, options in (
        (heads, {"binary": True}),
        ({"theta": heads}, {}),
        (shares[..., 0, 0].drop_vars(["lake", "food"]), {}),
    ):
        xr.testing.assert_allclose(mb.estimate(data, loss=loss, **options), expected)
    assert_allclose(mb.estimate(heads.ravel(), loss=loss).estimate, expected.estimate)
    each = mb.estimate(shares, binary=True, loss=loss)
    assert each.risk.dims == ("lake", "food")
    assert_allclose(each.mcse[0, 0], expected.mcse)


def test_category_dim_is_the_last_that_sums_to_one(rng):
    stay = rng.beta(5, 2, (2, 300, 1, 1))
    matrix = xr.DataArray(
        stay * np.eye(2) + (1 - stay) * np.eye(2)[::-1], dims=["chain", "draw", "a", "b"]
    )
    with pytest.warns(mb.ReliabilityWarning, match="dim="):
        assert mb.estimate(matrix).risk.dims == ("a",)
    assert mb.estimate(matrix, dim="a").risk.dims == ("b",)


def test_selection_groups_and_sample_dims(shares):
    trace = native_trace(posterior=shares[:1].to_dataset(), prior=shares.to_dataset())
    picked = mb.estimate(trace, group="prior", coords={"lake": "Hancock", "chain": [1, 2]})
    assert_allclose(picked.mcse, mb.estimate(shares.values[1:3, :, 1]).mcse)
    stacked = shares.stack(sample=["chain", "draw"])
    xr.testing.assert_allclose(
        mb.estimate(stacked, coords={"chain": [1, 2], "lake": "Hancock"}), picked
    )
    assert mb.estimate(shares, coords={"chain": 0}).chains == 1
    renamed = shares.rename(chain="walker", draw="step")
    xr.testing.assert_allclose(
        mb.estimate(renamed, sample_dims=["walker", "step"]), mb.estimate(shares)
    )


@allow_unreliable
def test_a_shuffled_subset_keeps_its_autocorrelation(rng):
    draws = xr.DataArray(
        dirichlet_chains(rng, np.array([2.0, 5]), (4, 1000), 0.9), dims=["chain", "draw", "k"]
    )
    subset = draws.stack(sample=["chain", "draw"]).isel(sample=rng.permutation(4000)[:3001])
    assert_allclose(mb.estimate(subset).mcse, mb.estimate(draws).mcse, rtol=0.25)


def test_rounded_input_is_renormalised_and_unchanged(shares):
    values = (shares.values * 1.0005).astype(np.float32)
    values.flags.writeable = False
    result = mb.estimate(values)
    assert result.estimate.dtype == np.float64
    assert_allclose(result.estimate, mb.estimate(shares).estimate, rtol=1e-6)


def spoiled(shares, value):
    shares[2, 17, 1, 0] = value
    return shares


BAD = [
    (lambda p: spoiled(p, np.nan), {}, "nan at chain 2, draw 17, lake=Hancock, food=bird"),
    (lambda p: spoiled(p, np.inf), {}, "inf at chain 2, draw 17"),
    (lambda p: spoiled(p, -0.2), {}, r"negative \(-0.2\) at chain 2, draw 17"),
    (lambda p: spoiled(p, 0.9), {}, "not to one, at chain 2, draw 17, lake=Hancock"),
    (
        lambda p: spoiled(p, 1.5),
        {"binary": True},
        "is 1.5 at chain 2, draw 17, lake=Hancock, food=bird",
    ),
    (lambda p: spoiled(p, np.nan).stack(s=["chain", "draw"])[..., ::-1], {}, "chain 2, draw 17"),
    (lambda p: np.ma.masked_greater(spoiled(p, 2).values, 1), {}, "nan at chain 2, draw 17"),
    (lambda p: p / 2, {}, "binary=True.*normalize=True"),
    (lambda p: p.values[:, :, 0, 0], {}, "binary=True.*normalize=True"),
    (lambda p: {"p": p.values[0, :, 0] / 2}, {}, "binary=True.*normalize=True"),
    (lambda p: p[..., :1], {}, "only one category"),
    (lambda p: 0 * p, {"normalize": True}, "sums to 0"),
    (lambda p: p[:, :0], {}, "no draws"),
    (lambda p: np.empty((0, 3)), {}, "no draws"),
    (lambda p: p + 0j, {}, "real numbers"),
    (lambda p: None, {}, "real numbers"),
    (lambda p: [[0.5, 0.5], [1.0]], {}, "rectangular"),
    (lambda p: "trace.nc", {}, r"mb\.load"),
    (lambda p: p.rename(draw="step"), {}, "sample_dims="),
    (lambda p: p.rename(food="risk"), {}, "Rename"),
    (lambda p: xr.Dataset({"a": p, "b": p}), {}, "'a', 'b'"),
    (lambda p: xr.Dataset({"a": 9 * p, "b": -p}), {}, "None of the variables"),
    (trace_of, {"var_name": "q"}, "No variable 'q'.*'p'"),
    (trace_of, {"group": "prior"}, "no group 'prior'.*'posterior'"),
    (trace_of, {"dim": "size", "var_name": "p"}, "'lake', 'food'"),
    (trace_of, {"loss": "KL"}, r"'1-B\^2', '1-B'"),
    (trace_of, {"sample_dims": ["step"], "var_name": "p"}, "Choose from"),
    (trace_of, {"coords": {"lake": ["Erie"]}}, "'George', 'Hancock'"),
    (trace_of, {"coords": {"sea": 1}}, "the dim 'sea'"),
    (trace_of, {"coords": {"food": ["bird", "fish"]}}, "drops categories"),
    (trace_of, {"binary": True, "normalize": True, "var_name": "p"}, "alone"),
]


@pytest.mark.parametrize(("make", "options", "message"), BAD)
def test_bad_input(shares, make, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.estimate(make(shares), **options)
