"""xarray's own writers, once they are wrapped for a direct trace that is too large."""

import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import mcbhatta as mb
from mcbhatta.adapter.direct import writers

pytestmark = [
    pytest.mark.filterwarnings("ignore::mcbhatta.ReliabilityWarning"),
    pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning"),
    pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|Zarr V3 specification)"),
]
LEFT_OUT = "other programs will not find them"
# A draw of p has 96 bytes over both chains, so that 10 draws are small and 50 too large.
LIMIT = 2000
SMALL, LARGE = {"draw": slice(10)}, {"draw": slice(10, None)}


@pytest.fixture(autouse=True)
def _low_limit(monkeypatch, tmp_path):
    monkeypatch.setattr(writers, "MOST_BYTES_OF_P", LIMIT)
    monkeypatch.chdir(tmp_path)


def fitted(seed=1):
    options = {"method": "direct", "chains": 2, "draws": 60, "random_seed": seed}
    return mb.fit([[9, 3, 0], [2, 0, 5]], "hierarchical", **options).trace


def posterior(seed=1):
    group = fitted(seed).posterior
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("group", [None, "posterior"])
def test_a_store_with_p_keeps_it_when_many_draws_are_appended(group):
    posterior().isel(SMALL).to_zarr("a.zarr", group=group)
    posterior().isel(LARGE).to_zarr("a.zarr", group=group, append_dim="draw")
    assert_array_equal(xr.open_zarr("a.zarr", group=group)["p"], posterior()["p"])


def test_a_store_without_p_stays_so_when_few_draws_are_appended():
    with pytest.warns(UserWarning, match=LEFT_OUT):
        posterior().isel(draw=slice(50)).to_zarr("a.zarr", group="posterior")
    posterior().isel(draw=slice(50, None)).to_zarr("a.zarr", group="posterior", append_dim="draw")
    assert "p" not in xr.open_zarr("a.zarr", group="posterior")
    assert_array_equal(mb.load("a.zarr").posterior["p"], posterior()["p"])


def test_what_cannot_be_appended_leaves_the_store_as_it_was(tmp_path, monkeypatch):
    with pytest.warns(UserWarning, match=LEFT_OUT):
        posterior().isel(LARGE).to_zarr("compact.zarr")
    posterior().isel(SMALL).to_zarr("whole.zarr")
    before = contents(tmp_path)
    with pytest.raises(mb.InputError, match=r"'alpha', 'p'.*Nothing was written"):
        posterior().isel(SMALL).load().to_zarr("compact.zarr", append_dim="draw")

    large = posterior().isel(LARGE)
    monkeypatch.setattr("mcbhatta._checks.fits_in_memory", lambda needed: needed < LIMIT)
    with pytest.raises(mb.InputError, match="Add fewer draws"):
        large.to_zarr("whole.zarr", append_dim="draw")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("method", ["to_zarr", "to_netcdf"])
def test_writing_over_a_stored_p_does_not_leave_that_of_another_fit(method, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(writers, "MOST_BYTES_OF_P", 10**9)
        getattr(posterior(1), method)("store", group="posterior")
    getattr(xr.DataTree.from_dict({"posterior": posterior(2)}), method)("store", mode="a")
    engine = "zarr" if method == "to_zarr" else "h5netcdf"
    stored = xr.load_dataset("store", engine=engine, group="posterior")
    assert_array_equal(stored["p"], posterior(2)["p"])

    # A group that the store does not have yet is a first write.
    with pytest.warns(UserWarning, match=LEFT_OUT):
        getattr(posterior(), method)("store", mode="a", group="other")


def test_arguments_go_by_position_or_by_name():
    encoding = {"p": {"dtype": "float32"}, "kappa": {"dtype": "float32"}}
    tree = xr.DataTree.from_dict({"posterior": posterior()})
    with pytest.warns(UserWarning, match=LEFT_OUT):
        posterior().to_netcdf("a.nc", "w", None, "posterior", "h5netcdf", encoding)
    with pytest.warns(UserWarning, match=LEFT_OUT):
        xr.Dataset.to_netcdf(self=posterior(), path="b.nc", group="posterior", encoding=encoding)
    with pytest.warns(UserWarning, match=LEFT_OUT):
        tree.to_netcdf("c.nc", "w", {"/posterior": encoding})
    with pytest.warns(UserWarning, match=LEFT_OUT):
        tree["posterior"].to_netcdf(filepath="d.nc", encoding={"/posterior": encoding})
    for path in "a.nc", "b.nc", "c.nc":
        assert xr.load_dataset(path, group="posterior")["kappa"].dtype == np.float32
    assert xr.load_dataset("d.nc")["kappa"].dtype == np.float32
    with pytest.raises(TypeError, match=r"to_netcdf\(\) got an unexpected keyword argument"):
        posterior().to_netcdf("e.nc", colour="red")


def test_warnings_point_at_the_users_line():
    trace = fitted()
    unrelated = xr.Dataset({"x": ("n", [0.5, 1.5])})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", "The draws of p|saving variable")
        trace.to_netcdf("a.nc")
        # xarray itself warns of floats that are stored as integers.
        unrelated.to_netcdf("b.nc", encoding={"x": {"dtype": "int32"}})
        unrelated["x"].to_netcdf("c.nc", encoding={"x": {"dtype": "int32"}})
    assert [warning.filename for warning in caught] == [__file__] * 3
