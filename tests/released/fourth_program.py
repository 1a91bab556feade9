"""A user's program, written against the fourth release (commit a253566). Do not update it.

With that release installed, ``python -m tests.released.fourth_program FOLDER`` wrote the folder
``fourth_saved``. Given that folder and the name of a file as well, it wrote the pickles of this
release in the folder ``pickled``, once with each generation of ArviZ.
"""

import json
import lzma
import pickle
import sys
from pathlib import Path

import numpy as np
import xarray as xr
from click.testing import CliRunner

import mcbhatta as mb
from mcbhatta.cli import main
from tests.released import pickling
from tests.released.program import surface

LAKES = ["George", "Hancock", "Oklawaha", "Trafford"]
FOODS = ["fish", "bird", "other"]
COUNTS = np.array([[16, 2, 3], [7, 3, 0], [1, 9, 4], [1, 12, 2]])
TRACES = ("gradients", "average", "compact")


def dirichlet_trace(prior, seed):
    """Return exact draws of each lake's diet, with their gradients."""
    concentration = COUNTS + prior
    shares = np.random.default_rng(seed).gamma(concentration, size=(2, 200, *COUNTS.shape))
    shares /= shares.sum(-1, keepdims=True)
    log_ratios = np.log(shares[..., :-1] / shares[..., -1:])
    gradient = (concentration - concentration.sum(-1, keepdims=True) * shares)[..., :-1]
    coords = {"chain": range(2), "draw": range(200), "lake": LAKES, "food": FOODS}
    posterior = xr.Dataset({"p": xr.DataArray(shares, coords)})
    posterior = posterior.assign_coords(side=("lake", ["north", "north", "south", "south"]))
    trace = xr.DataTree.from_dict({"posterior": posterior})
    return mb.add_gradients(trace, position=log_ratios, gradient=gradient)


def new_traces():
    """Return a trace with gradients, an average and a direct fit, by the name of their files."""
    sparse = dirichlet_trace(prior=1, seed=1)
    dense = dirichlet_trace(prior=3, seed=2)
    direct = mb.fit(COUNTS, "hierarchical", **pickling.SHORT)
    return {
        "gradients": sparse,
        "average": mb.average({"sparse": sparse, "dense": dense}, {"sparse": 3, "dense": 1}),
        "compact": direct.trace,
    }


def new_study(seed):
    """Return a small simulation study of a die."""
    import pymc as pm

    with pm.Model(coords={"food": FOODS}) as model:
        shares = pm.Dirichlet("p", np.ones(3), dims="food")
        pm.Multinomial("eaten", 10, shares, observed=[10, 0, 0], dims="food")
    return mb.simulate(model, "p", replications=30, draws=100, random_seed=seed, progressbar=False)


def results_with_gradients(traces):
    """Return the results that the gradients correct, by the name of their files."""
    trace = traces["gradients"]
    return {
        "estimate": mb.estimate(trace),
        "average_estimate": mb.estimate(traces["average"]),
        "contrast": mb.contrast(trace, keep_draws=3),
        "distance": mb.distance(trace),
    }


def plain_results(traces, study):
    """Return the results that use no gradients, by the name of their files."""
    posterior = traces["gradients"]["posterior"].to_dataset()
    sides = mb.aggregate(posterior, over="lake", by="side", population=True, random_seed=1)
    halves = [study.isel(replication=slice(15)), study.isel(replication=slice(15, None))]
    return {
        "log_ratio": mb.contrast(posterior, to=[0.5, 0.3, 0.2], metric="log_ratio"),
        "populations": mb.contrast(sides),
        "ordination": mb.ordination(posterior),
        "region": mb.credible_region(traces["average"]),
        "compact_estimate": mb.estimate(traces["compact"]),
        "joined_study": mb.join_studies(halves),
        "designs": mb.join_studies({"first": study, "second": study}),
    }


def figures(results):
    """Draw each new kind of result, and return the axes."""
    return [
        mb.plots.contrast(results["contrast"]),
        mb.plots.ordination(results["ordination"]),
        mb.plots.simulation(results["study"]),
        mb.plots.simulation(results["designs"]),
        mb.plots.forest(results["average_estimate"]),
    ]


def printed(trace_path):
    """Return the output of the new command, by the name of its file."""
    command = ["contrast", str(trace_path), "--var", "p", "--format"]
    return {
        f"contrast.{form}": CliRunner().invoke(main, [*command, form]).stdout
        for form in ("csv", "json")
    }


def write_files(folder):
    """Save the traces, the study, the results and the signatures."""
    for name, trace in new_traces().items():
        mb.save(trace, folder / f"{name}_trace.nc", compact=name == "compact")
    traces = {name: mb.load(folder / f"{name}_trace.nc") for name in TRACES}
    study = new_study(seed=1)
    results = results_with_gradients(traces) | plain_results(traces, study) | {"study": study}
    figures(results)
    for name, result in results.items():
        mb.save(result, folder / f"{name}.nc")
    for name, text in printed(folder / "compact_trace.nc").items():
        (folder / name).write_text(text, "utf-8")
    (folder / "surface.json").write_text(json.dumps(surface(), indent=1))


def write_pickles(folder, path):
    """Pickle what earlier releases could, and then each new kind of trace and result."""
    older_kinds = {
        name: (pickle.dumps(thing), values) for name, (thing, values) in pickling.things().items()
    }
    traces = new_traces()
    study = xr.load_dataset(folder / "study.nc", engine="h5netcdf")
    results = results_with_gradients(traces) | plain_results(traces, study) | {"study": study}
    new_kinds = {
        "traces": pickle.dumps({name: traces[name] for name in ("gradients", "average")}),
        "results": pickle.dumps(results),
        "study table": pickle.dumps(mb.summary(study)),
    }
    with lzma.open(path, "wb") as file:
        pickle.dump(older_kinds, file)
        pickle.dump(new_kinds, file)


if __name__ == "__main__":
    if len(sys.argv) > 2:
        write_pickles(Path(sys.argv[1]), sys.argv[2])
    else:
        write_files(Path(sys.argv[1]))
