"""The same for the third release, and for what it and the second and fourth pickled."""

import lzma
import pickle
import pickletools

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mcbhatta as mb
from mcbhatta.adapter.read.trace import groups_of
from tests.helpers import OLD_ARVIZ, allow_unreliable
from tests.released import pickling, third_program
from tests.released.test_released import SAVED as FIRST
from tests.released.test_released import assert_prints, assert_surface_holds

pytestmark = [allow_unreliable, pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning")]
SAVED = FIRST.with_name("third_saved")


def saved(name):
    return xr.load_dataset(SAVED / f"{name}.nc", engine="h5netcdf")


@pytest.fixture
def traces():
    return {name: mb.load(SAVED / f"{name}_trace.nc") for name in ("factor", "closed", "nested")}


def test_every_argument_and_flag_is_still_there():
    assert_surface_holds(SAVED)


def test_p_is_drawn_again_as_it_was(traces):
    for name, trace in traces.items():
        then = saved(f"{name}_drawn")
        assert "p" not in xr.load_dataset(SAVED / f"{name}_trace.nc", group="posterior")
        # Concentrations below and above one have a stream each.
        assert then["alpha"].min() < 1 < then["alpha"].max()
        xr.testing.assert_allclose(third_program.drawn(trace), then, rtol=1e-12, atol=0)


def test_the_saved_traces_give_the_saved_results(traces):
    for whole in {}, {"factor": mb.load(SAVED / "whole.nc")}:
        for name, now in third_program.results(traces | whole).items():
            then = saved(name)
            xr.testing.assert_allclose(now[list(then)], then, rtol=1e-7, atol=1e-15)
            assert set(then.attrs) <= set(now.attrs), name


def test_saved_results_can_be_used(traces):
    found = {name: saved(name) for name in ("pairs", "estimate")}
    assert all(np.ravel(axes)[0].figure for axes in third_program.figures(traces, found))


def test_commands_print_what_they_did():
    assert_prints(third_program.printed(SAVED / "factor_trace.nc"), SAVED)


def test_new_fits_have_the_variables_that_they_had(traces):
    fits = third_program.fits()
    assert set(saved("factor_fit").variables) <= set(fits["factor"].result.variables)
    assert set(saved("factor_fit").attrs) <= set(fits["factor"].result.attrs)
    for name, (_, trace) in fits.items():
        for group, then in groups_of(traces[name]).items():
            now = groups_of(trace)[group]
            assert all(now[key].sizes == then[key].sizes for key in then.variables)


def assert_whole(name, found, values, folder):
    kind = name.split()[-1]
    if kind in ("result", "table"):
        assert_allclose(found["estimate"], values, rtol=0)
        return
    if kind == "fit":
        assert type(found) is type(pickling.fits()["closed"]())
        xr.testing.assert_allclose(mb.estimate(found.trace).estimate, found.result.estimate)
        found = found.trace
        found.to_netcdf(folder / f"{name}.nc")
        assert_allclose(mb.load(folder / f"{name}.nc").posterior["p"], values, rtol=1e-12)
    if kind != "variable":
        posterior = found if kind == "posterior" else found.posterior
        assert {"p", "alpha"} <= set(posterior.data_vars)
        found = posterior["p"]
    assert_allclose(found, values, rtol=1e-12)


@pytest.mark.parametrize("release", ["6dd418d", "18912ea", "a253566"])
def test_old_pickles_open_whole(release, tmp_path):
    path = FIRST.with_name("pickled") / f"{release}_arviz{int(not OLD_ARVIZ)}.xz"
    for name, (data, values) in pickle.loads(lzma.decompress(path.read_bytes())).items():
        assert_whole(name, pickle.loads(data), values, tmp_path)
        assert_whole(name, pickle.loads(pickle.dumps(pickle.loads(data))), values, tmp_path)


def test_new_pickles_name_one_module(tmp_path):
    for name, (thing, values) in pickling.things().items():
        data = pickle.dumps(thing)
        words = {str(word) for _, word, _ in pickletools.genops(data)}
        assert {word for word in words if word.startswith("mcbhatta.")} == {"mcbhatta._pickles"}
        assert_whole(name, pickle.loads(data), values, tmp_path)
