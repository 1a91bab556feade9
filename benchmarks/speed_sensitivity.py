"""The time and the memory of `mb.sensitivity`. Times are those of the CPU, on one thread."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

import mcbhatta as mb
from benchmarks.timing import Row, cpu_seconds, described, measured

SIZES = (25_000, 50_000, 100_000)


def simulated_work(count: int) -> tuple[Any, np.ndarray]:
    """Return a model like that of Womenlf for simulated choices, and its design matrix."""
    from benchmarks.sensitivity_refits import simulated_choices, simulated_design, work_model

    rng = np.random.default_rng(1)
    design = simulated_design(rng, count)
    return work_model(design[:, 1:], simulated_choices(rng, design)), design


def against_reweighting(folder: Path | None) -> Iterator[Row]:
    """One call, against a reweighted estimate for each observation and for each prior both ways."""
    import nutpie
    import pymc as pm

    from benchmarks.sensitivity_refits import sample, womenlf

    model = womenlf(folder) if folder else simulated_work(263)[0]
    trace = sample(nutpie.compile_pymc_model(model), 1)
    first = cpu_seconds(lambda: mb.sensitivity(trace, "p", model=model))
    ours = cpu_seconds(lambda: mb.sensitivity(trace, "p", model=model), repeats=3)

    pm.compute_log_likelihood(trace, model=model, progressbar=False)
    pm.stats.compute_log_prior(trace, model=model, progressbar=False)
    all_log_weights = list(np.moveaxis(-trace["log_likelihood"]["work"].values, -1, 0))
    for name in "base", "slopes":
        log_prior = trace["log_prior"][name].values.reshape(4, 1000, -1).sum(-1)
        all_log_weights += [-log_prior / 2, log_prior]
    loop = cpu_seconds(lambda: [mb.estimate(trace, "p", log_weights=w) for w in all_log_weights])

    work = "Sensitivity, 263 observations and 24 vectors"
    yield described(work, f"{ours:.2f} s, and {first:.1f} s with compiling")
    yield measured(f"{work}: the loop of reweightings", loop / ours, "× as long")


def run_large(count: int) -> None:
    """Print the seconds and the peak bytes of a call, whose draws are normal about the truth."""
    from benchmarks.sensitivity_refits import EFFECTS

    model, design = simulated_work(count)
    effects = EFFECTS + np.random.default_rng(2).normal(0, 2 / count**0.5, (4, 1000, 3, 3))
    effects -= effects.mean(-1, keepdims=True)
    variables = {
        "base": (("chain", "draw", "choice"), effects[:, :, 0]),
        "slopes": (("chain", "draw", "term", "choice"), effects[:, :, 1:]),
        "p": (("chain", "draw", "row", "choice"), softmax(design[:24] @ effects, axis=-1)),
    }
    posterior = xr.Dataset(variables)
    mb.sensitivity(posterior.isel(draw=slice(25)), "p", model=model)
    seconds = cpu_seconds(lambda: mb.sensitivity(posterior, "p", model=model))
    # The kernel's high-water mark for this program alone; ru_maxrss would include its parent's.
    status = Path("/proc/self/status").read_text().split()
    print(seconds, 1024 * int(status[status.index("VmHWM:") + 1]))


def large() -> Iterator[Row]:
    for count in SIZES:
        command = [sys.executable, "-W", "ignore", "-m", __name__, str(count)]
        seconds, peak = map(float, subprocess.check_output(command).split())
        work = f"Sensitivity, {count:,} observations and 24 vectors"
        yield described(work, f"{seconds:.0f} s, {peak / 1e9:.2f} GB peak")


if __name__ == "__main__":
    run_large(int(sys.argv[1]))
