import gzip
import pickle
import stat
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import mcbhatta as mb
from mcbhatta.adapter.direct import writers
from mcbhatta.adapter.direct.selection import Selection
from mcbhatta.adapter.read.trace import groups_of
from mcbhatta.cli import main
from mcbhatta.io.draws import stores
from tests.helpers import ROOT, allow_unreliable, native_trace

pytestmark = [allow_unreliable, pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning")]
TABLE = ROOT / "models/data/alligators.csv"


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def too_large(monkeypatch):
    monkeypatch.setattr(writers, "MOST_BYTES_OF_P", 100_000)


def fit(seed=1):
    options = {"method": "direct", "draws": 200, "parent": "lake", "random_seed": seed}
    return mb.fit(mb.read_counts(TABLE), "hierarchical", **options)


def stored(path):
    return xr.load_dataset(path, group="posterior")


def test_other_programs_find_p(monkeypatch):
    result, trace = fit()
    mb.save(trace, "a.nc")
    assert trace.posterior["p"].variable._data.kept is None
    assert_array_equal(stored("a.nc")["p"], trace.posterior["p"])
    assert "p[George / large, fish]" in az.summary(az.from_netcdf("a.nc"), kind="stats").index
    for size in stores.CHUNK_BYTES, 50_000:
        monkeypatch.setattr(stores, "CHUNK_BYTES", size)
        xr.testing.assert_allclose(mb.estimate(mb.load("a.nc")), result)


@pytest.mark.usefixtures("too_large")
@pytest.mark.parametrize("write", [mb.save, lambda trace, path: trace.to_netcdf(path)])
def test_a_large_trace_stays_small_and_says_so(write, monkeypatch):
    (result, trace), other = fit(), fit(2).trace
    expected = np.concatenate([fit(seed).trace.posterior["p"] for seed in (1, 2)])
    with monkeypatch.context() as patch:
        patch.setattr(Selection, "compute", None)
        with pytest.warns(UserWarning, match="other programs will not find them"):
            write(trace, "a.nc")
        with pytest.warns(UserWarning, match="other programs will not find them"):
            write(pickle.loads(pickle.dumps(other)), "b.nc")
        assert "p" not in stored("a.nc")
        for opened in mb.load("a.nc"), az.from_netcdf("a.nc"):
            xr.testing.assert_allclose(mb.estimate(opened), result)
        joined = mb.load(["a.nc", "b.nc"], burn_in=50)
    assert_array_equal(joined.posterior["p"], expected[:, 50:])
    # As the warning advises.
    mb.save(trace.sel(group=["George / large"]), "c.nc")
    assert_array_equal(stored("c.nc")["p"], expected[:4, :, -1:])


def posterior_of(trace):
    return groups_of(trace)["posterior"]


DERIVED = {
    "selection": lambda trace: trace.isel(draw=slice(50, None)),
    "copy": lambda trace: trace.copy(),
    "tree": lambda trace: xr.DataTree.from_dict(groups_of(trace)).sel(chain=[0, 1]),
    "rebuilt": lambda trace: native_trace(posterior=posterior_of(trace)),
    "group": lambda trace: trace.posterior,
    "dataset": posterior_of,
}


@pytest.mark.usefixtures("too_large")
@pytest.mark.parametrize("derive", DERIVED.values(), ids=DERIVED)
def test_what_is_made_of_a_large_trace_stays_small_too(derive, monkeypatch):
    derived = derive(fit().trace)
    with monkeypatch.context() as patch:
        patch.setattr(Selection, "compute", None)
        with pytest.warns(UserWarning, match="other programs will not find them"):
            derived.to_netcdf("a.nc")
    assert_array_equal(mb.moments(mb.load("a.nc"), "p").sqrt_p, mb.moments(derived, "p").sqrt_p)


@pytest.mark.usefixtures("too_large")
@pytest.mark.filterwarnings("ignore:.*(Zarr|zarr|Consolidated)")
def test_zarr_too(monkeypatch):
    result, trace = fit()
    monkeypatch.setattr(Selection, "compute", None)
    with pytest.warns(UserWarning, match="other programs will not find them"):
        xr.DataTree.from_dict(groups_of(trace)).to_zarr("a.zarr")
    xr.testing.assert_allclose(mb.estimate(mb.load("a.zarr")), result)


def test_a_p_that_can_be_neither_left_out_nor_formed_spares_the_old_file(monkeypatch):
    monkeypatch.setenv("MCBHATTA_MEMORY_GB", "0.3")
    trace = mb.fit(np.ones((20, 1000), int), method="direct", random_seed=1).trace
    Path("a.nc").write_text("precious")
    some = {"category": slice(900)}
    tree = xr.DataTree.from_dict(groups_of(trace))
    for part in tree.isel(some), posterior_of(trace).isel(some), trace.posterior["p"]:
        with pytest.raises(mb.InputError, match="Writing these draws needs"):
            part.to_netcdf("a.nc")
    assert Path("a.nc").read_text() == "precious"
    tree.isel(group=[0], draw=slice(10)).to_netcdf("a.nc")
    assert stored("a.nc")["p"].shape == (4, 10, 1, 1000)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o400])
def test_a_file_keeps_its_permissions(shares, mode):
    Path("a.nc").touch()
    Path("a.nc").chmod(mode)
    mb.save(shares, "a.nc")
    assert stat.S_IMODE(Path("a.nc").stat().st_mode) == mode


def test_compressed_names_get_what_they_say(shares, tmp_path):
    pairs = mb.distance(shares)
    for name in "a.tsv.gz", "a.tsv.bz2", "a.tsv.xz":
        mb.save(pairs, name)
        np.testing.assert_allclose(pd.read_csv(name, sep="\t", index_col=0), pairs["distance"])
    mb.save(shares, "a.nc.gz")
    assert gzip.decompress(Path("a.nc.gz").read_bytes())[1:4] == b"HDF"
    assert CliRunner().invoke(main, ["estimate", "a.nc.gz", "-o", "b.csv.gz"]).exit_code == 0
    assert len(pd.read_csv("b.csv.gz")) == 6
    assert len(list(tmp_path.iterdir())) == 5


def test_places_that_the_system_refuses(shares, tmp_path):
    Path("loop.nc").symlink_to("loop.nc")
    Path("file").touch()
    for path in "loop.nc", "a" * 300 + ".nc", "a\0.nc", "~nobody_at_all/a.nc", "file/a.nc":
        with pytest.raises(mb.InputError, match="Cannot write"):
            mb.save(shares, path)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.usefixtures("too_large")
def test_a_p_that_no_longer_follows_from_the_rest_is_written():
    posterior = xr.Dataset(dict(fit().trace.posterior.data_vars), fit().trace.posterior.coords)
    mb.save(posterior.assign(kappa_within=posterior["kappa_within"] * 2), "a.nc")
    assert_array_equal(xr.load_dataset("a.nc")["p"], posterior["p"])


@pytest.mark.parametrize("limit", [100_000, 10**9])
def test_the_command(limit, monkeypatch):
    monkeypatch.setattr(writers, "MOST_BYTES_OF_P", limit)
    done = CliRunner().invoke(main, ["fit", str(TABLE), "--method=direct", "--save-trace=a.nc"])
    assert ("p" in stored("a.nc")) == (limit == 10**9) != ("will not find" in done.stderr)
    assert mb.load("a.nc").posterior["p"].shape == (4, 1000, 8, 5)


def test_results_come_back_and_can_be_used(shares):
    stacked = shares.expand_dims(year=[1, 2]).stack(place=["year", "lake"])
    result = mb.estimate(stacked)
    mb.save(result, "a.nc")
    loaded = mb.load("a.nc")
    assert_array_equal(loaded["estimate"], result["estimate"])
    assert list(loaded["lake"].values) == ["George", "Hancock"] * 2
    assert mb.draws_needed(loaded, float(result["mcse"].max()) / 2) == 4000
    assert np.ravel(mb.plots.forest(loaded))[0].figure
    mb.save(mb.minimax.binomial(2, progressbar=False), "b.nc")
    np.testing.assert_allclose(mb.minimax.max_risk(mb.load("b.nc")).max_risk, 0.1, rtol=1e-4)


def test_any_trace_and_any_attrs(shares):
    attrs = {"settings": {"tune": 5}, "done": True, "nothing": None, "seed": 2**70, "rate": 0.5}
    mb.save(native_trace(posterior=shares.to_dataset().assign_attrs(attrs)), "a.nc")
    found = mb.load("a.nc").posterior
    assert_array_equal(found["p"], shares)
    assert [found.attrs[name] for name in attrs] == ['{"tune": 5}', "true", "null", str(2**70), 0.5]
    mb.save(shares.stack(sample=["chain", "draw"]), "b.nc")
    xr.testing.assert_allclose(mb.estimate(mb.load("b.nc")), mb.estimate(shares))


def test_bad_input_leaves_everything_as_it_was(shares, tmp_path, monkeypatch):
    mb.save(shares, "a.nc")
    before = (tmp_path / "a.nc").read_bytes()
    monkeypatch.setattr(stores, "CHUNK_BYTES", 1000)
    for data, path, message in (
        (fit(), "a.nc", "Save its .result and its .trace"),
        (pd.DataFrame({"a": [1]}), "a.nc", "to_csv"),
        (xr.Dataset({"a": ("x", [{}, 1])}), "a.nc", "netCDF cannot hold"),
        (mb.load("a.nc").isel(draw=[0]), "a.nc", "overwrite the input"),
        (shares, "a.zarr", "End the name in .nc"),
        (shares, "a.tsv.gz", "End the name in .nc"),
        (shares, "a.nc.zip", "End the name in .nc"),
        (shares, "none/a.nc", "folder is missing"),
        ("a.nc", shares, "takes a trace or a result"),
    ):
        with pytest.raises(mb.InputError, match=message):
            mb.save(data, path)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize("state", ["unread", "read", "reloaded", "changed"])
def test_a_compact_file_leaves_out_what_can_be_computed(tmp_path, state):
    counts = np.random.default_rng(1).multinomial(30, np.full(12, 1 / 12), 9)
    trace = mb.fit(counts, "hierarchical", method="direct", random_seed=1, draws=200).trace
    whole, small = tmp_path / "whole.nc", tmp_path / "small.nc"
    mb.save(trace, whole)
    trace = mb.load(whole) if state == "reloaded" else trace
    if state in ("read", "changed"):
        trace.posterior["p"].load()
    if state == "changed":
        trace.posterior["p"][3, 199, 8] = np.full(12, 1 / 12)
    mb.save(trace, small, compact=True)
    with xr.open_dataset(small, group="posterior") as stored:
        assert "alpha" not in stored
        assert ("p" in stored) == (state == "changed")
    for name in "p", "alpha", "kappa":
        xr.testing.assert_equal(mb.load(small).posterior[name], trace.posterior[name])
