"""Draws in lists, arrays and unfinished runs. All advice is followed."""

import json
import re
import warnings
from pathlib import Path  # noqa: F401 - for the advice that is run

import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mcbhatta as mb
from tests.helpers import minimiser
from tests.io.r_objects import R, array, save_rds

NAMES = ["p[1]", "p[2]", "p[3]"]


@pytest.fixture
def draws(rng):
    return rng.dirichlet([20, 30, 50], (2, 300))


def best(draws):
    return minimiser(draws.reshape(-1, draws.shape[-1]), "1-B^2")[0]


def test_the_reading_of_a_table_is_shown(tmp_path, draws, caplog):
    pd.DataFrame(draws[0], columns=NAMES).assign(lp__=-3.0).to_csv(tmp_path / "d.csv", index=False)
    mb.load(tmp_path / "d.csv", columns=NAMES).to_netcdf(tmp_path / "d.nc")
    mb.load(tmp_path / "d.nc")
    assert not caplog.records
    mb.load(tmp_path / "d.csv")
    for part in "1 chain(s) of 300", f"'p[3]' {draws[0, :, 2].mean():.3g}", "'lp__'", "columns=":
        assert part in caplog.text


@pytest.mark.parametrize("labelled", [False, True])
def test_observations_where_the_draws_should_be(rng, labelled):
    means = rng.dirichlet([2, 2, 2], 200)
    values = rng.gamma(200 * means, size=(300, 200, 3))
    values /= values.sum(-1, keepdims=True)
    data = xr.DataArray(values, dims=["chain", "draw", "kind"]) if labelled else values
    with pytest.warns(mb.ReliabilityWarning, match="300 chains move in step") as caught:
        assert (mb.estimate(data)["flags"] & 1024).all()
    advice = eval(re.search(r"sample_dims=(\S+)", str(caught[0].message))[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = mb.estimate(data, sample_dims=advice)
    assert not (result["flags"] & 1024).any()
    assert_allclose(result.estimate[7], best(values[:, 7]), 1e-5)


def test_a_shared_burn_in_is_no_axis_of_observations(rng):
    values = rng.dirichlet([200, 300, 500], (16, 200))
    values[:, :8] += 0.5 ** np.arange(8)[:, None] * np.array([0.3, 0, -0.3])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert not (mb.estimate(values)["flags"] & 1024).any()


def test_named_items_are_variables_unless_named_like_chains(tmp_path, draws):
    matrices = tuple(map(array, draws))
    trace = mb.load(save_rds(tmp_path / "a", R(matrices, names=["treated", "control"])))
    assert_allclose(trace.posterior["control"], draws[1:])
    for attrs in {"names": ["chain1", "chain2"]}, {"names": ["a", "b"], "class_": ["mcmc.list"]}:
        assert_allclose(mb.load(save_rds(tmp_path / "b", R(matrices, **attrs))).posterior.p, draws)


def test_a_list_of_data_does_not_rival_the_draws_in_a_workspace(tmp_path, draws):
    data = {"y": np.arange(5.0), "n": np.arange(5.0)}
    rdata.write_rda(tmp_path / "run.RData", {"fit": draws[0], "data": data})
    assert_allclose(mb.load(tmp_path / "run.RData").posterior.p, draws[:1])


def test_arrays_from_r(tmp_path, draws):
    values = draws.swapaxes(0, 1)
    assert_allclose(mb.load(save_rds(tmp_path / "a", array(values))).posterior.p[0], values)
    labels = list(map(str, range(300))), ["1", "2"], NAMES
    named = array(values, *labels, dims=["iteration", "chain", "variable"])
    assert_allclose(mb.load(save_rds(tmp_path / "b", named)).posterior.p, draws)


@pytest.mark.parametrize("reader", [mb.load, mb.read_counts])
def test_a_fit_from_r_is_named(tmp_path, draws, reader):
    fit = R((array(draws[0]),), names=["data"], class_=["brmsfit"])
    with pytest.raises(mb.InputError, match=r"'brmsfit'.*write.csv\(posterior::as_draws_df"):
        reader(save_rds(tmp_path / "fit.rds", fit))


def test_json_chains(tmp_path, draws):
    chains = [dict(zip(NAMES, chain.T.tolist(), strict=True)) for chain in draws]
    (tmp_path / "d.json").write_text(json.dumps(chains))
    assert_array_equal(mb.load(tmp_path / "d.json").posterior.p, draws)


def test_a_folder_with_one_for_each_chain(tmp_path, draws):
    for number, chain in enumerate(draws):
        (tmp_path / str(number)).mkdir()
        np.savez(tmp_path / f"{number}/samples.npz", w=chain, w_log__=np.log(chain[:, :2]))
    with pytest.raises(mb.InputError, match="is a folder") as error:
        mb.load(tmp_path)
    trace = eval(re.search(r"mb\.load.*", str(error.value))[0])
    assert_allclose(mb.estimate(trace).estimate, best(draws), 1e-5)


@pytest.mark.filterwarnings("ignore:Duplicate dimension")
def test_a_dim_that_is_used_twice(tmp_path, rng):
    values = rng.dirichlet([20, 30, 50], (2, 500, 3))
    posterior = xr.Dataset({"P": (("chain", "draw", "state", "state"), values)})
    posterior.assign_coords(state=list("abc")).to_netcdf(tmp_path / "d.nc", group="posterior")
    estimate = mb.estimate(mb.load(tmp_path / "d.nc")).estimate
    assert_allclose(estimate.sel(state_1="b"), best(values[:, :, 1]), 1e-5)


def test_counters_that_are_all_missing(tmp_path, draws):
    long = xr.DataArray(draws, dims=[".row", ".draw", ".category"]).to_dataframe(".epred")
    long = long.reset_index().assign(**{".chain": np.nan, ".iteration": np.nan})
    long.to_csv(tmp_path / "d.csv", index=False, na_rep="NA")
    for data in mb.load(tmp_path / "d.csv"), long:
        assert_allclose(mb.estimate(data, coords={".row": 0}).estimate, best(draws[0]), 1e-5)


def test_an_interrupted_run(tmp_path, draws, caplog):
    draws[1, 280:] = np.nan
    posterior = xr.Dataset({"p": (("chain", "draw", "kind"), draws)})
    posterior.to_netcdf(tmp_path / "d.nc", group="posterior")
    assert_array_equal(mb.load(tmp_path / "d.nc").posterior.p, draws[:, :280])
    assert "cut to their first 280 draws" in caplog.text
    with pytest.raises(mb.InputError, match=r"chain 1, draw 280.*interrupted.*coords="):
        mb.estimate(posterior)
    kept = mb.estimate(posterior, coords={"draw": range(280)})
    assert_allclose(kept.estimate, best(draws[:, :280]), 1e-5)
    # Where another variable goes on, the NaN are the model's, and nothing is cut.
    posterior.assign(scale=(("chain", "draw"), np.ones((2, 300)))).to_netcdf(
        tmp_path / "e.nc", group="posterior"
    )
    assert mb.load(tmp_path / "e.nc").posterior.sizes["draw"] == 300


def test_shares_that_nearly_sum_to_one(tmp_path, draws, rng):
    rough = draws[0] * rng.uniform(0.95, 1.1, (300, 1))
    pd.DataFrame(rough, columns=["Red", "Blue", "Green"]).to_csv(tmp_path / "d.csv", index=False)
    with pytest.raises(mb.InputError) as error:
        mb.estimate(mb.load(tmp_path / "d.csv"), normalize=True)
    assert "normalize" not in str(error.value)
    columns = eval(re.search(r"columns=(\[.*?\])", str(error.value))[1])
    result = mb.estimate(mb.load(tmp_path / "d.csv", columns=columns), normalize=True)
    assert_allclose(result.estimate, best(draws[0]), 1e-5)


def test_a_name_that_is_a_label(draws):
    long = pd.DataFrame({"share": draws[0, :, 0], "size": 500 * draws[1, :, 0]}).melt(
        var_name="name"
    )
    with pytest.raises(mb.InputError, match="No variable 'share'") as error:
        mb.estimate(long, "share")
    result = eval(f"mb.estimate(long, {re.search(r'var_name=.*True', str(error.value))[0]})")
    coin = np.stack([draws[0, :, 0], 1 - draws[0, :, 0]], 1)
    assert_allclose(result.estimate, best(coin)[0], 1e-5)
