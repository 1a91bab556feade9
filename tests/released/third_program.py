"""A user's program, written against the third release (commit 18912ea). Do not update it.

Run as ``python -m tests.released.third_program FOLDER``, with that release installed, it wrote the
folder ``third_saved``.
"""

import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from click.testing import CliRunner

import mcbhatta as mb
from mcbhatta.cli import main
from tests.released.program import surface

COUNTS = xr.DataArray(
    [[16, 2, 3, 0, 0], [7, 3, 0, 0, 0], [0, 9, 4, 0, 0], [1, 12, 2, 0, 0]],
    {
        "lake": ["George", "Hancock", "Oklawaha", "Trafford"],
        "food": ["fish", "bird", "other", "crab", "snail"],
    },
).assign_coords(side=("lake", ["north", "north", "south", "south"]))
SHORT = {"random_seed": 1, "progressbar": False}


def fits():
    """Results and traces, by the name of the trace's file."""
    direct = {"method": "direct", "draws": 60, "chains": 2, **SHORT}
    return {
        "factor": mb.fit(COUNTS, "factor", factors=2, chains=8, draws=12, tune=100, **SHORT),
        "closed": mb.fit(COUNTS, prior=0.2, **direct),
        "nested": mb.fit(COUNTS, "hierarchical", parent="side", **direct),
    }


def drawn(trace):
    return xr.Dataset({name: trace.posterior[name].variable for name in ("p", "alpha")})


def results(traces):
    """What follows from the saved traces, by the name of its file."""
    factor, nested = traces["factor"], traces["nested"]
    kinds = {"fish": "fish", "bird": "bird", "other": "other", "crab": "other", "snail": "other"}
    return {
        "estimate": mb.estimate(factor),
        "profiles": mb.estimate(mb.relabel(factor, "factor"), "phi", loss="1-B"),
        "compare": mb.compare(factor),
        "aggregated": mb.estimate(mb.aggregate(nested, categories=kinds, over="lake")),
        "pairs": mb.distance(factor, keep_draws=3),
        "to_fixed": mb.distance(nested, to=np.full(5, 0.2), metric="B"),
        "to_trace": mb.distance(nested, to=traces["closed"], metric="bhattacharyya"),
        "to_itself": mb.distance(nested, to=nested),
        "exact_distance": mb.exact.distance(COUNTS + 0.5),
    }


def figures(traces, found):
    return [
        mb.plots.distances(found["pairs"]),
        mb.plots.ordination(traces["factor"], color=list("aabb")),
        mb.plots.forest(found["estimate"]),
    ]


def printed(trace_path):
    """The output of commands, by the name of its file."""
    command = ["distance", str(trace_path), "--format"]
    return {
        f"distance.{form}": CliRunner().invoke(main, [*command, form]).stdout
        for form in ("csv", "json")
    }


if __name__ == "__main__":
    folder, fitted = Path(sys.argv[1]), fits()
    mb.save(fitted["factor"].trace, folder / "whole.nc")
    for name, fit in fitted.items():
        # As a trace of several gigabytes is saved: without p.
        with mock.patch("mcbhatta.io.save.MOST_BYTES_OF_P", 0):
            mb.save(fit.trace, folder / f"{name}_trace.nc")
    traces = {name: mb.load(folder / f"{name}_trace.nc") for name in fitted}
    found = results(traces) | {f"{name}_drawn": drawn(fit.trace) for name, fit in fitted.items()}
    found["factor_fit"] = fitted["factor"].result
    figures(traces, found)
    for name, dataset in found.items():
        mb.save(dataset, folder / f"{name}.nc")
    for name, text in printed(folder / "factor_trace.nc").items():
        (folder / name).write_text(text, "utf-8")
    (folder / "surface.json").write_text(json.dumps(surface(), indent=1))
