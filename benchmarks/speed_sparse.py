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
        for model in "hierarchical", "dirichlet":
            seconds, peak = command(
                "fit", table, "--model", model, "--matrix", matrix, "-o", result
            )
            yield described(f"{work}, {model}", f"{seconds:.0f} s, {peak:.2f} GB at the peak")


def factor(path: str | None) -> Iterator[Row]:
    """The whole commands, and how a fit grows with each size."""
    mb.fit(simulated(5, 50, 20, 30), "factor", draws=10, tune=1)
    with tempfile.TemporaryDirectory() as folder:
        if path is None:
            write_table(Path(path := f"{folder}/simulated.csv"), simulated(26, 19_000, 10**6, 700))
        usual, (seconds, peak) = (
            command("fit", path, "--model", model, "--output", f"{folder}/result.nc")
            for model in ("hierarchical", "factor")
        )
    yield described(
        f"{Path(path).stem}, `--model factor`",
        f"{seconds:.0f} s, {seconds / usual[0]:.1f} times the hierarchical fit; {peak:.2f} GB",
    )

    def timed(counts: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        posterior = mb.fit(counts, "factor", random_seed=1).trace.posterior
        attrs = posterior.attrs
        sweeps = attrs["tuning_steps"] + attrs["sweeps_a_draw"] * posterior.sizes["draw"]
        return np.array([time.perf_counter() - start, attrs["sampling_time"] / sweeps])

    base = simulated(30, 400, 100, 40)
    least = timed(base)
    for work, counts in (
        ("ten times the groups", simulated(300, 400, 100, 40)),
        ("ten times the categories and non-zero cells", np.tile(base, 10)),
        ("a hundred times the reads", simulated(30, 400, 10_000, 40)),
    ):
        whole, sweep = timed(counts) / least
        yield described(f"Factor, {work}", f"{whole:.1f} times the time; a sweep, {sweep:.1f}")
