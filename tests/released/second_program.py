"""A user's program, written against the second release (commit 6dd418d). Do not update it.

Run as ``python -m tests.released.second_program FOLDER``, with that release installed, it wrote the
folder ``second_saved``.
"""

import json
import sys
from pathlib import Path

import numpy as np
import xarray as xr
from click.testing import CliRunner

import mcbhatta as mb
from mcbhatta.cli import main
from tests.released.program import surface

COUNTS = xr.DataArray(
    [[16, 2, 3], [7, 3, 0], [0, 9, 4], [1, 12, 2]],
    {"lake": ["George", "Hancock", "Oklawaha", "Trafford"], "food": ["fish", "bird", "other"]},
).assign_coords(side=("lake", ["north", "north", "south", "south"]))
SHOTS = {"X": {"0": 98, "1": 2}, "Y": {"0": 51, "1": 49}, "Z": {"0": 46, "1": 54}}
SHORT = {"draws": 100, "chains": 2, "random_seed": 1, "progressbar": False}
DIRECT = ("closed", "direct", "nested")


def fits():
    """Results and traces, by the name of the trace's file."""
    return {
        "closed": mb.fit(COUNTS, method="direct", **SHORT),
        "direct": mb.fit(COUNTS, "hierarchical", method="direct", **SHORT),
        "nested": mb.fit(COUNTS, "hierarchical", method="direct", parent="side", **SHORT),
        "tomography": mb.quantum.fit(SHOTS, target="0+1", overdispersed=True, **SHORT),
    }


def relabelled():
    """Two of the three components overlap, which raises the highest flag."""
    rng, dims = np.random.default_rng(1), ("chain", "draw", "component")
    order = rng.permuted(np.tile([0, 1, 2], (2, 100, 1)), axis=-1)
    draws = {
        "mu": rng.normal([-3, 2, 2], 0.3, (2, 100, 3)),
        "w": rng.dirichlet([40, 20, 20], (2, 100)),
    }
    posterior = {name: (dims, np.take_along_axis(x, order, -1)) for name, x in draws.items()}
    numbers = {"chain": range(2), "draw": range(100), "component": range(3)}
    trace = xr.DataTree.from_dict({"posterior": xr.Dataset(posterior, numbers)})
    return mb.relabel(trace, "component")


def scores():
    return mb.evaluate(COUNTS * 50, 10, repeats=2, **SHORT)


def results(traces):
    """What follows from the saved traces, by the name of its file."""
    found = {
        "relabelled_estimate": mb.estimate(traces["relabelled"], "w"),
        "tomography_estimate": mb.quantum.estimate(traces["tomography"], target="0+1"),
    }
    for name in DIRECT:
        trace = traces[name]
        drawn = {key: trace.posterior[key].variable for key in ("p", "alpha")}
        found |= {
            f"{name}_drawn": xr.Dataset(drawn).isel(draw=slice(None, None, 10)),
            f"{name}_estimate": mb.estimate(trace, loss="1-B", coords={"lake": "Hancock"}),
            f"{name}_summary": mb.summary(trace, round_to="none").to_xarray(),
        }
    trace = traces["nested"]
    return found | {
        "collapsed": mb.estimate_collapsed(trace, "alpha"),
        "compare": mb.compare(trace),
        "moments": mb.moments(trace),
        "region": mb.credible_region(trace),
        "weighted": mb.estimate(trace, weights=trace.posterior["kappa"]),
    }


def figures(traces, found):
    return [
        mb.plots.forest(traces["direct"]),
        mb.plots.ternary(traces["nested"], coords={"lake": "George"}),
        mb.plots.running(traces["direct"], coords={"lake": "George"}),
        mb.plots.relabelling(traces["relabelled"], "mu"),
        mb.plots.comparison(found["compare"]),
        mb.plots.evaluation(found["scores"]),
        mb.plots.state(found["tomography_fit"]),
    ]


def printed(trace_path):
    """The output of commands, by the name of its file."""
    command = ["estimate", str(trace_path), "--format"]
    return {
        f"estimate.{form}": CliRunner().invoke(main, [*command, form]).stdout
        for form in ("csv", "json")
    }


if __name__ == "__main__":
    folder, fitted = Path(sys.argv[1]), fits()
    made = {name: fit.trace for name, fit in fitted.items()} | {"relabelled": relabelled()}
    for name, trace in made.items():
        trace.to_netcdf(folder / f"{name}_trace.nc")
    traces = {name: mb.load(folder / f"{name}_trace.nc") for name in made}
    found = results(traces) | {f"{name}_fit": fit.result for name, fit in fitted.items()}
    found["scores"] = scores()
    figures(traces, found)
    for name, dataset in found.items():
        dataset.to_netcdf(folder / f"{name}.nc", engine="h5netcdf")
    for name, text in printed(folder / "nested_trace.nc").items():
        (folder / name).write_text(text, "utf-8")
    (folder / "surface.json").write_text(json.dumps(surface(), indent=1))
