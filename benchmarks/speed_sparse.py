"""What follows the sampling of a sparse table, and the memory of a very large one."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import mcbhatta as mb
from benchmarks.timing import Row, described, measured

_COMMAND = """
import sys
from mcbhatta.cli import main
main(sys.argv[1:], standalone_mode=False)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(peak.split()[1], file=sys.stderr)
"""


def simulated(groups: int, categories: int, depth: int, kappa: float) -> np.ndarray:
    rng = np.random.default_rng(0)
    mu = rng.dirichlet(np.full(categories, 0.5))
    return rng.multinomial(depth, rng.dirichlet(kappa * mu + 1e-9, groups))


def write_table(path: Path, counts: np.ndarray) -> None:
    header = ",".join(f"taxon{k}" for k in range(counts.shape[1]))
    np.savetxt(path, counts, "%d", ",", header=header, comments="")


def command(*arguments: object) -> tuple[float, float]:
    """Its seconds, and its peak memory in GB."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", _COMMAND, *map(str, arguments)],
        check=True,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    )
    return time.perf_counter() - start, float(done.stderr.split()[-1]) * 1024 / 1e9


def after_sampling(paths: list[str]) -> Iterator[Row]:
    tables = {Path(path).stem: mb.read_counts(path) for path in paths}
    mb.fit(simulated(20, 500, 100, 30), "hierarchical")
    for name, counts in (tables or {"Simulated": simulated(450, 1750, 20_000, 40)}).items():
        for loss in "1-B^2", "1-B":
            start = time.perf_counter()
            trace = mb.fit(counts, "hierarchical", loss=loss, random_seed=1).trace
            seconds, sampling = time.perf_counter() - start, trace.posterior.attrs["sampling_time"]
            work = f"{name}, {loss}: the rest of `fit`, after {sampling:.1f} s of sampling"
            yield measured(work, seconds / sampling - 1, "× the sampling")
        start = time.perf_counter()
        mb.summary(trace, "p", round_to="none")
        yield measured(
            f"{name}: `summary`", (time.perf_counter() - start) / sampling, "× the sampling"
        )


def very_large() -> Iterator[Row]:
    counts = simulated(1000, 20_000, 2000, 55)
    work = f"1000×20,000, {(counts == 0).mean():.1%} zeros, from CSV to `--matrix`"
    with tempfile.TemporaryDirectory() as folder:
        table, matrix, result = (Path(folder, name) for name in ("in.csv", "p.csv", "result.nc"))
        write_table(table, counts)
        for model, how, output in (
            ("hierarchical", "netCDF", ["--output", result]),
            ("hierarchical", "all rows to a pipe", []),
            ("dirichlet", "netCDF", ["--output", result]),
        ):
            seconds, peak = command("fit", table, "--model", model, "--matrix", matrix, *output)
            yield described(
                f"{work}; {model}, {how}", f"{seconds:.0f} s, {peak:.2f} GB at the peak"
            )
