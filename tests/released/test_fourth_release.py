"""What was written against the fourth release runs, and what that release saved opens."""

import lzma
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcbhatta as mb
from tests.helpers import OLD_ARVIZ, allow_unreliable
from tests.released import fourth_program
from tests.released.test_released import SAVED as FIRST
from tests.released.test_released import assert_prints, assert_surface_holds

pytestmark = [allow_unreliable, pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning")]
SAVED = FIRST.with_name("fourth_saved")
# The bars of results with gradients have since been corrected.
CORRECTED = ["mcse", "risk_mcse", "gain", "risk_gain"]


def saved(name):
    return xr.load_dataset(SAVED / f"{name}.nc", engine="h5netcdf")


@pytest.fixture
def traces():
    return {name: mb.load(SAVED / f"{name}_trace.nc") for name in fourth_program.TRACES}


def assert_same_result(now, then, skipped=()):
    assert set(then.variables) <= set(now.variables)
    assert set(then.attrs) <= set(now.attrs)
    names = [name for name in then if name not in skipped]
    xr.testing.assert_allclose(now[names], then[names], rtol=1e-7, atol=1e-15)


def assert_gradients_still_correct(traces):
    for name, now in fourth_program.results_with_gradients(traces).items():
        then = saved(name)
        assert_same_result(now, then, skipped=CORRECTED)
        assert now["gain"].median() > 2


def test_every_argument_and_flag_is_still_there():
    assert_surface_holds(SAVED)


def test_the_saved_traces_and_study_give_the_saved_results(traces):
    assert_gradients_still_correct(traces)
    for name, now in fourth_program.plain_results(traces, mb.load(SAVED / "study.nc")).items():
        assert_same_result(now, saved(name))


def test_saved_results_can_be_used():
    names = ["contrast", "ordination", "study", "designs", "average_estimate"]
    results = {name: mb.load(SAVED / f"{name}.nc") for name in names}
    assert all(np.ravel(axes)[0].figure for axes in fourth_program.figures(results))


def test_the_command_prints_what_it_did():
    assert_prints(fourth_program.printed(SAVED / "compact_trace.nc"), SAVED)


def test_new_traces_have_the_variables_that_they_had(traces):
    new_traces = fourth_program.new_traces()
    for name in "gradients", "average":
        for path, node in traces[name].subtree_with_keys:
            for variable, then in node.variables.items():
                assert new_traces[name][path].variables[variable].sizes == then.sizes


def test_a_saved_trace_with_gradients_joins_a_new_one(traces, tmp_path):
    mb.save(fourth_program.dirichlet_trace(prior=1, seed=5), tmp_path / "new.nc")
    result = mb.estimate(mb.load([SAVED / "gradients_trace.nc", tmp_path / "new.nc"]))
    exact = mb.exact.dirichlet(fourth_program.COUNTS + 1)["estimate"].values
    assert result.attrs["chains"] == 4
    assert result["gain"].median() > 2
    assert (abs(result["estimate"] - exact) < 4 * result["mcse"]).all()


@pytest.mark.slow
def test_a_saved_study_joins_a_new_one():
    then, now = mb.load(SAVED / "study.nc"), fourth_program.new_study(seed=2)
    assert set(then.variables) <= set(now.variables)
    # The fingerprint of a model depends on the version of PyMC, and only equal ones are pooled.
    joined = mb.join_studies([then, now.assign(fingerprint=then["fingerprint"])])
    np.testing.assert_allclose(joined["risk"], (then["risk"] + now["risk"]) / 2)


def test_pickles_of_the_new_kinds_open_whole():
    with lzma.open(FIRST.with_name("pickled") / f"a253566_arviz{int(not OLD_ARVIZ)}.xz") as file:
        # The kinds of earlier releases come first, and have their test in test_third_release.py.
        pickle.load(file)
        opened = {name: pickle.loads(data) for name, data in pickle.load(file).items()}
    assert_gradients_still_correct(opened["traces"])
    for name in "estimate", "contrast", "ordination", "study":
        assert_same_result(opened["results"][name], saved(name))
    table = mb.summary(opened["results"]["study"])
    pd.testing.assert_frame_equal(table, opened["study table"], check_frame_type=False)
