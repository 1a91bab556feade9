"""What was written against the first release runs, and what that release saved opens."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcbhatta as mb
from mcbhatta.adapter.read.trace import groups_of
from tests.helpers import allow_unreliable
from tests.released import program

pytestmark = allow_unreliable
SAVED = Path(__file__).parent / "saved"


def saved(name):
    return xr.load_dataset(SAVED / f"{name}.nc", engine="h5netcdf")


def assert_surface_holds(folder):
    then, now = json.loads((folder / "surface.json").read_text()), program.surface()
    for name, parameters in then["functions"].items():
        named = [item for item in parameters if not item.startswith("VAR_")]
        ordered = [item for item in named if item.startswith("POSITIONAL")]
        today = now["functions"][name]
        assert today[: len(ordered)] == ordered, name
        # None stands for "as the result records, or else the old default".
        relaxed = {item.removesuffix("None") for item in today if item.endswith("=None")}
        lost = [
            item for item in named if item not in today and item.split("=")[0] + "=" not in relaxed
        ]
        assert lost == [], name
    for name, flags in then["flags"].items():
        assert set(flags) <= set(now["flags"][name])


def test_every_argument_and_flag_is_still_there():
    assert_surface_holds(SAVED)


def test_the_saved_trace_gives_the_saved_results():
    for name, now in program.results(mb.load(SAVED / "trace.nc")).items():
        then = saved(name)
        # Two optimisers stop at a tolerance, not at rounding.
        rough = name in ("minimax", "best_beta", "quantum")
        xr.testing.assert_allclose(
            now[list(then)], then, rtol=1e-5 if rough else 1e-8, atol=1e-9 if rough else 1e-15
        )
        assert set(then.attrs) <= set(now.attrs), name


def test_saved_results_can_be_used():
    found = {path.stem: saved(path.stem) for path in SAVED.glob("*.nc") if path.stem != "trace"}
    trace, result = mb.load(SAVED / "trace.nc"), found["estimate"]
    assert all(np.ravel(axes)[0].figure for axes in program.figures(trace, found))
    assert mb.draws_needed(result, float(result["mcse"].max()) / 2) == 4 * 600
    np.testing.assert_allclose(
        mb.minimax.max_risk(found["minimax"]).max_risk, found["minimax"].upper
    )
    then, now = result["flags"].attrs, mb.estimate(trace, "p")["flags"].attrs
    assert now["flag_meanings"].startswith(then["flag_meanings"])
    assert list(now["flag_masks"][: len(then["flag_masks"])]) == list(then["flag_masks"])


def assert_prints(printed, folder):
    for name, text in printed.items():
        texts = (folder / name).read_text("utf-8"), text
        if name.endswith(".json"):
            assert set(json.loads(texts[0])) <= set(json.loads(text))
            then, now = (pd.DataFrame(json.loads(each)["rows"]) for each in texts)
        else:
            then, now = (pd.read_csv(io.StringIO(each)) for each in texts)
        pd.testing.assert_frame_equal(now, then, rtol=1e-5)


def test_commands_print_what_they_did():
    assert_prints(program.printed(SAVED / "trace.nc"), SAVED)


@pytest.mark.slow
def test_a_fit_has_the_variables_that_it_had(tmp_path):
    (result, trace), then = program.fit(tmp_path), saved("fit")
    assert (abs(result.estimate - then.estimate) < 4 * np.hypot(result.mcse, then.mcse)).all()
    assert set(then.variables) <= set(result.variables)
    assert set(then.attrs) <= set(result.attrs)
    old, new = groups_of(mb.load(SAVED / "trace.nc")), groups_of(trace)
    for group in "posterior", "observed_data":
        assert {name: array.sizes for name, array in old[group].items()}.items() <= {
            name: array.sizes for name, array in new[group].items()
        }.items()
    xr.testing.assert_equal(old["observed_data"], new["observed_data"])
    assert "diverging" in new["sample_stats"]
