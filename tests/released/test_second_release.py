"""The same for the second release, and for a large table under the first."""

import json

import arviz as az
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mcbhatta as mb
from mcbhatta.adapter.read.trace import groups_of
from tests.helpers import allow_unreliable, native_trace
from tests.released import large_table, second_program
from tests.released.test_released import SAVED as FIRST
from tests.released.test_released import assert_prints, assert_surface_holds

pytestmark = [allow_unreliable, pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning")]
SAVED = FIRST.with_name("second_saved")


def saved(name):
    return xr.load_dataset(SAVED / f"{name}.nc", engine="h5netcdf")


@pytest.fixture
def traces():
    return {path.stem.removesuffix("_trace"): mb.load(path) for path in SAVED.glob("*_trace.nc")}


def assert_holds(now, then, compare_values):
    """What p is computed from has gained a dim of length one."""
    now = now.isel(fit_record=0, missing_dims="ignore")
    assert set(then.attrs) <= set(now.attrs)
    for name, variable in then.variables.items():
        assert now[name].sizes == variable.sizes, name
        if compare_values:
            assert_array_equal(now[name], variable)


def test_every_argument_and_flag_is_still_there():
    assert_surface_holds(SAVED)


def test_traces_open_whole(traces):
    for name, trace in traces.items():
        then = xr.load_datatree(SAVED / f"{name}_trace.nc")
        for group, dataset in groups_of(then).items():
            assert_holds(trace[group].to_dataset(), dataset, True)
    table = az.summary(native_trace(**groups_of(traces["nested"])), kind="stats")
    assert {"kappa", "p[George, fish]"} <= set(table.index)


def test_the_saved_traces_give_the_saved_results(traces):
    for name, now in second_program.results(traces).items():
        then, rough = saved(name), name.startswith("tomography")
        xr.testing.assert_allclose(
            now[list(then)], then, rtol=1e-2 if rough else 1e-7, atol=1e-8 if rough else 1e-15
        )
        assert set(then.attrs) <= set(now.attrs), name
    assert (saved("relabelled_estimate")["flags"] & 16384).all()


def test_an_old_trace_can_be_saved_again_and_joined_with_a_new_one(traces, tmp_path, monkeypatch):
    options = second_program.SHORT | {"random_seed": 2, "method": "direct"}
    new = mb.fit(second_program.COUNTS, "hierarchical", **options)
    old = mb.estimate(traces["direct"])
    mb.save(traces["direct"], tmp_path / "whole.nc")
    monkeypatch.setattr("mcbhatta.adapter.direct.writers.MOST_BYTES_OF_P", 0)
    for name, trace in ("small", traces["direct"]), ("new", new.trace):
        with pytest.warns(UserWarning, match="computed from"):
            mb.save(trace, tmp_path / f"{name}.nc")
    for name in "whole", "small":
        again = mb.load(tmp_path / f"{name}.nc")
        xr.testing.assert_allclose(mb.estimate(again), old)
        assert_allclose(again.posterior["p"][:, ::10], saved("direct_drawn")["p"])
    joined = mb.estimate(mb.load([SAVED / "direct_trace.nc", tmp_path / "new.nc"]))
    assert_allclose(joined.estimate, (old.estimate + new.result.estimate) / 2, rtol=2e-3)


def test_p_is_not_made_up_from_an_old_trace_that_was_reduced_or_cut():
    posterior = xr.load_dataset(SAVED / "direct_trace.nc", group="posterior")
    with pytest.raises(mb.InputError, match="No variable 'p'"):
        mb.estimate(posterior.mean("draw"), sample_dims="chain")
    with pytest.raises(mb.InputError, match="all 3 categories"):
        mb.estimate(posterior.isel(food=[0, 1]))


def test_saved_results_can_be_used(traces):
    found = {name: saved(name) for name in ("compare", "scores", "tomography_fit")}
    assert all(np.ravel(axes)[0].figure for axes in second_program.figures(traces, found))


def test_commands_print_what_they_did():
    assert_prints(second_program.printed(SAVED / "nested_trace.nc"), SAVED)


@pytest.mark.slow
def test_new_fits_have_the_variables_that_they_had():
    fits = second_program.fits()
    for name, (result, _) in fits.items():
        then = saved(f"{name}_fit")
        assert_holds(result, then, False)
        assert (abs(result.estimate - then.estimate) <= 4 * then.mcse + 1e-12).all()
    made = {name: fit.trace for name, fit in fits.items()}
    for name, trace in (made | {"relabelled": second_program.relabelled()}).items():
        for group, dataset in groups_of(xr.load_datatree(SAVED / f"{name}_trace.nc")).items():
            assert_holds(groups_of(trace)[group], dataset, False)
    scores, then = second_program.scores(), saved("scores")
    assert_holds(scores, then, False)
    assert (abs(scores.loss - then.loss) <= 3 * then.loss_se).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_program_for_a_large_table_finds_what_it_found_with_nuts(tmp_path):
    then, now = json.loads((FIRST / "large_table.json").read_text()), large_table.findings(tmp_path)
    for name, values in then.items():
        # Four errors of a difference, for 1000 draws with a standard deviation of 0.08, or of one.
        assert_allclose(
            now[name], values, atol=0.18 if name == "correlation" else 0.02, err_msg=name
        )
