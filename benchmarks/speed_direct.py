"""The direct method against NUTS, and as tables grow. Real tables can stand in for simulated."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import mcbhatta as mb
from benchmarks.speed_sparse import simulated, write_table
from benchmarks.timing import Row, best_times, described, measured

_ALLIGATORS = Path(__file__).parent.parent / "models/data/alligators.csv"
_FIT = partial(mb.fit, model="hierarchical", random_seed=1, progressbar=False)
_BOTH_LOSSES = """
import sys, mcbhatta as mb
counts = mb.read_counts(sys.argv[1])
result, trace = mb.fit(counts, "hierarchical", random_seed=1, progressbar=False)
other = mb.estimate(trace, loss="1-B")
print(min(float(result.reliable.mean()), float(other.reliable.mean())))
print(trace.posterior["mu"].nbytes)
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def _shape(counts: np.ndarray) -> str:
    return "×".join(f"{size:,}" for size in counts.shape)


def against_nuts(medium: str | None, large: str | None) -> Iterator[Row]:
    counts = simulated(50, 225, 430, 200) if medium is None else mb.read_counts(medium)
    results, seconds = {}, {}
    _FIT(counts, method="direct")
    for method in "direct", "nuts":
        start = time.perf_counter()
        results[method] = _FIT(counts, method=method).result
        seconds[method] = time.perf_counter() - start
    direct, nuts = results.values()
    variance = float((direct["mcse"] / nuts["mcse"]).median()) ** 2
    z = (direct["estimate"] - nuts["estimate"]) / np.hypot(direct["mcse"], nuts["mcse"])
    work = f"Direct fit, {_shape(counts)}"
    gain = seconds["nuts"] / seconds["direct"] / variance
    yield measured(work, gain, "× NUTS's speed to an equal MC error")
    yield described(work, f"{seconds['direct']:.1f} s, against {seconds['nuts']:.0f} s")
    yield described(
        work, f"z against NUTS: sd {float(z.std()):.2f}, largest {float(abs(z).max()):.1f}"
    )
    yield measured(work, 100 * float(direct["reliable"].mean()), "% reliable")

    with tempfile.TemporaryDirectory() as folder:
        if large is None:
            large = str(Path(folder, "counts.csv"))
            write_table(Path(large), simulated(26, 19_000, 10**6, 650))
        work, start = (
            f"Direct fit, {_shape(mb.read_counts(large))}, both losses",
            time.perf_counter(),
        )
        command = [sys.executable, "-W", "ignore", "-c", _BOTH_LOSSES, large]
        text = subprocess.run(command, check=True, capture_output=True).stdout
    elapsed, (reliable, size, kilobytes) = time.perf_counter() - start, map(float, text.split())
    yield measured(work, elapsed / seconds["nuts"], f"× NUTS's time for {_shape(counts)}")
    yield measured(work, kilobytes * 1024 / 1e9, " GB peak")
    yield measured(work, 100 * reliable, "% reliable")
    yield described(work, f"{elapsed:.0f} s, with a trace of {size / 1e6:.0f} MB")


def scaling() -> Iterator[Row]:
    tables = {
        "base": simulated(20, 500, 300, 100),
        "groups": simulated(200, 500, 300, 100),
        "non-zero cells": simulated(20, 5000, 3000, 1000),
    }
    fits = (partial(_FIT, table, method="direct", draws=250) for table in tables.values())
    base, *others = best_times(*fits, repeats=2)
    for name, seconds in zip(list(tables)[1:], others, strict=True):
        yield measured(f"Direct fit, ten times the {name}", seconds / base, "× the time")

    def process(*arguments: object) -> partial:
        command = [sys.executable, *map(str, arguments)]
        return partial(subprocess.run, command, check=True, capture_output=True)

    fit = ("-m", "mcbhatta", "fit", _ALLIGATORS, "--model", "hierarchical", "--method", "direct")
    bare, ours = best_times(process("-c", "import xarray, scipy.special"), process(*fit))
    yield measured(
        "Direct fit of the alligators, new process", ours / bare, "× importing xarray and SciPy"
    )
    with tempfile.TemporaryDirectory() as cache:
        first = partial(process(*fit), env=os.environ | {"NUMBA_CACHE_DIR": cache})
        cold = best_times(first, repeats=1)[0]
    yield described("Compiling the sampler, once for an install", f"{cold - ours:.0f} s")
