"""Speed and memory against peers. Run ``python -m benchmarks``, optionally with section names."""

import argparse
import itertools
import warnings
from functools import partial
from pathlib import Path

from benchmarks import (
    averaging,
    distances,
    gradients,
    predictions,
    relabelling,
    simulation,
    speed_direct,
    speed_estimate,
    speed_parallel,
    speed_sensitivity,
    speed_solvers,
    speed_sparse,
    speed_zarr,
)
from benchmarks.report import print_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*")
    parser.add_argument(
        "--counts", help="a count table for the collapsed fit, in place of simulated counts"
    )
    parser.add_argument("--sparse", help="the same, for the direct method against NUTS")
    parser.add_argument("--large", help="the same, for a table that only the direct method takes")
    parser.add_argument(
        "--table",
        action="append",
        default=[],
        help="the same, for the sparse path; may be repeated",
    )
    parser.add_argument("--data", type=Path, help="a folder with the data of more real models")
    arguments = parser.parse_args()
    sections = {
        "groups": speed_estimate.groups,
        "verbs": speed_estimate.verbs,
        "average": averaging.speed,
        "gradients": partial(gradients.speed, arguments.data),
        "gradients-large": gradients.large,
        "predict": predictions.speed,
        "predict-large": predictions.large,
        "simulate": simulation.speed,
        "sensitivity": partial(speed_sensitivity.against_reweighting, arguments.data),
        "sensitivity-large": speed_sensitivity.large,
        "scaling": speed_estimate.scaling,
        "categories": speed_estimate.categories,
        "startup": speed_estimate.startup,
        "zarr": speed_zarr.zarr,
        "workers": speed_parallel.workers,
        "refit": speed_solvers.refit,
        "collapsed": partial(speed_solvers.collapsed, arguments.counts),
        "direct": partial(speed_direct.against_nuts, arguments.sparse, arguments.large),
        "direct-scaling": speed_direct.scaling,
        "sparse": partial(speed_sparse.after_sampling, arguments.table),
        "factor": partial(speed_sparse.factor, arguments.large),
        "very-large": speed_sparse.very_large,
        "distance": partial(distances.speed, (arguments.table or [None])[0]),
        "relabel": relabelling.speed,
        "minimax": speed_solvers.minimax,
        "quantum": speed_solvers.quantum,
    }
    if set(arguments.sections) - set(sections):
        parser.error(f"choose sections from {', '.join(sections)}")
    warnings.simplefilter("ignore")
    rows = (sections[name]() for name in arguments.sections or sections)
    print_table(["Work", "Measured"], itertools.chain.from_iterable(rows))


if __name__ == "__main__":
    main()
