"""A user's program, written against the first release (commit ffd2a48). Do not update it.

Run as ``python program.py FOLDER``, with that release installed, it wrote the folder ``saved``.
"""

import inspect
import json
import sys
from pathlib import Path

import numpy as np
from click.testing import CliRunner

import mcbhatta as mb
from mcbhatta.cli import main

COUNTS = "lake,fish,bird,other\nGeorge,16,2,3\nHancock,7,3,0\n"


def results(trace):
    """Every kind of result, by the name of its file."""
    p = trace.posterior["p"]
    george = {"lake": "George"}
    estimate = mb.estimate(trace, "p", loss="1-B", coords=george)
    exact = mb.exact.dirichlet([16.5, 2.5, 3.5], loss="1-B")
    minimax = mb.minimax.binomial(3, false_positive=0.05, progressbar=False)
    kets = np.sqrt(p.values[:, :, 0]) * [1, 1j, -1]
    states = 0.9 * kets[..., None] * kets[..., None, :].conj() + 0.1 * np.eye(3) / 3
    return {
        "estimate": mb.estimate(trace, "p"),
        "weighted": mb.estimate(p, log_weights=np.log(p.values[:, :, 0, 0])),
        "binary": mb.estimate(p, binary=True),
        "collapsed": mb.estimate_collapsed(trace, "alpha"),
        "moments": mb.moments(trace, "p", dim="category"),
        "summary": mb.summary(trace, ["p"], ci_prob=0.9, round_to="none").to_xarray(),
        "compare": mb.compare(trace, "p", estimators={"flat": [1 / 3] * 3}, tolerance=0.02),
        "region": mb.credible_region(trace, "p", prob=0.8),
        "validate": mb.validate(estimate, exact, level=0.05),
        "exact": exact,
        "exact_moments": mb.exact.dirichlet_moments([1, 2]),
        "discrete": mb.exact.discrete([[0.2, 0.8], [0.6, 0.4]], [1, 3]),
        "noisy_coin": mb.exact.noisy_coin([0, 3], 20, false_positive=0.1, prior=(1, 1)),
        "minimax": minimax,
        "best_beta": mb.minimax.best_beta(3, estimator="mean"),
        "max_risk": mb.minimax.max_risk(mb.minimax.estimator(3, "mle").values),
        "suboptimality": mb.minimax.suboptimality(3),
        "quantum": mb.quantum.estimate(states, loss="1-sqrt(F)"),
    }


def figures(trace, found):
    george = {"coords": {"lake": "George"}}
    return [
        mb.plots.forest(trace, "p", ci_prob=0.9),
        mb.plots.ternary(trace, "p", **george),
        mb.plots.running(trace, "p", loss="1-B", exact=found["exact"], **george),
        mb.plots.comparison(result=found["compare"]),
        mb.plots.estimators({"minimax": found["minimax"]}),
        mb.plots.risk_curves({"minimax": found["minimax"]}, false_positive=0.05),
        mb.plots.prior(found["minimax"]),
        mb.plots.state(result=found["quantum"]),
    ]


def printed(trace_path):
    """The output of commands, by the name of its file."""
    commands = {
        "estimate": ["estimate", str(trace_path), "--var", "p", "--ci-prob", "0.9"],
        "compare": ["compare", str(trace_path), "--var", "p", "--loss", "1-B"],
        "minimax": ["minimax", "3"],
    }
    return {
        f"{name}.{form}": CliRunner().invoke(main, [*arguments, "--format", form]).stdout
        for name, arguments in commands.items()
        for form in ("csv", "json")
    }


def fit(folder):
    (folder / "counts.csv").write_text(COUNTS)
    counts = mb.read_counts(folder / "counts.csv", labels="lake")
    return mb.fit(counts, "hierarchical", draws=300, chains=2, random_seed=1, progressbar=False)


def surface():
    """Each function's parameters, with their kinds and defaults, and each command's flags."""
    found = {name: getattr(mb, name) for name in mb.__all__}
    for package, module in list(found.items()):
        found |= {f"{package}.{n}": getattr(module, n) for n in getattr(module, "__all__", [])}
    functions = {
        name: [
            f"{item.kind.name} {item.name}={item.default!r}"
            for item in inspect.signature(function).parameters.values()
        ]
        for name, function in found.items()
        if inspect.isfunction(function)
    }
    flags = {
        name: [flag for item in command.params for flag in item.opts if flag.startswith("-")]
        for name, command in main.commands.items()
    }
    return {"functions": functions, "flags": flags}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    result, trace = fit(folder)
    trace.to_netcdf(folder / "trace.nc")
    found = results(mb.load(folder / "trace.nc")) | {"fit": result}
    figures(trace, found)
    for name, dataset in found.items():
        dataset.to_netcdf(folder / f"{name}.nc", engine="h5netcdf")
    for name, text in printed(folder / "trace.nc").items():
        (folder / name).write_text(text, "utf-8")
    (folder / "surface.json").write_text(json.dumps(surface(), indent=1))
