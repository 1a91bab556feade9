"""`mb.estimate` in memory, against one pass over the draws and the NumPy recipe."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np

import mcbhatta as mb
from benchmarks.chains import dirichlet_chains
from benchmarks.peers import one_pass, recipe
from benchmarks.timing import Row, best_times, described, measured, peak_bytes
from mcbhatta.core.estimator import wide

ALPHA = np.arange(1.0, 11)
LOSSES = ("1-B^2", "1-B")


def groups() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    draws = rng.dirichlet(ALPHA, (4, 1000, 1000))
    for loss in LOSSES:
        ours, theirs = partial(mb.estimate, draws, loss=loss), partial(recipe, draws, loss)
        np.testing.assert_allclose(ours()["mcse"], theirs()[1], rtol=1e-6)
        single, mine = best_times(partial(one_pass, draws), ours, repeats=15)
        work = f"4×1000×1000×10, {loss}"
        yield measured(work, mine / single, " passes")
        yield measured(work, best_times(theirs, repeats=2)[0] / mine, "× the recipe's speed")
    yield described("One pass over it", f"{single:.2f} s")
    for array in draws, draws.astype(np.float32):
        extra = 100 * peak_bytes(partial(mb.estimate, array)) / array.nbytes
        yield measured(f"Extra memory, {array.dtype}", extra, "% of the input")
    sticky = dirichlet_chains(rng, ALPHA, (4, 1000, 1000), 0.99)
    mine, peer = best_times(
        partial(mb.estimate, sticky), partial(recipe, sticky, "1-B^2"), repeats=2
    )
    yield measured("The same, lag-1 correlation 0.99", peer / mine, "× the recipe's speed")


def verbs() -> Iterator[Row]:
    draws = np.random.default_rng(0).dirichlet(ALPHA, (4, 1000, 1000))
    calls = {
        verb: partial(getattr(mb, verb), draws)
        for verb in ("credible_region", "summary", "compare")
    }
    calls["estimate_collapsed"] = partial(
        mb.estimate_collapsed, {"alpha": 50 * draws + ALPHA}, "alpha"
    )
    single, *times = best_times(partial(one_pass, draws), *calls.values(), repeats=4)
    for verb, seconds in zip(calls, times, strict=True):
        yield measured(f"4×1000×1000×10, `{verb}`", seconds / single, " passes")


def scaling() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    base = rng.dirichlet(ALPHA, (4, 1000, 1000))
    for name, shape in ("draws", (4, 10_000, 1000)), ("groups", (4, 1000, 10_000)):
        larger = rng.dirichlet(ALPHA, shape)
        small, large = best_times(partial(mb.estimate, base), partial(mb.estimate, larger))
        yield measured(f"Ten times the {name}", large / small, "× the time")
        del larger


def categories() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for alpha in 1, 0.01:
        draws = rng.dirichlet(np.full(50_000, alpha), (4, 1000))
        work = f"4×1000×50,000, α = {alpha}"
        single, *mine = best_times(
            partial(one_pass, draws),
            *(partial(mb.estimate, draws, loss=loss) for loss in LOSSES),
            repeats=3,
        )
        for loss, seconds in zip(LOSSES, mine, strict=True):
            yield measured(f"{work}, {loss}", seconds / single, " passes")
        yield measured(
            f"{work}, extra memory",
            peak_bytes(partial(mb.estimate, draws)) / draws.nbytes,
            "× the input",
        )
    draws = rng.dirichlet(np.full(50_000, 0.003), (4, 1000))
    single, mine = best_times(partial(one_pass, draws), partial(mb.estimate, draws), repeats=1)
    yield measured("4×1000×50,000, α = 0.003 (a risk of 0.99), 1-B^2", mine / single, " passes")
    draws = rng.dirichlet(30 / np.arange(1, 3001) ** 0.7, (4, 1000))
    free = mb.estimate(draws)["mcse"]
    limit, wide.DENSE_UP_TO = wide.DENSE_UP_TO, 3000
    difference = 100 * float(abs(free / mb.estimate(draws)["mcse"] - 1).max())
    wide.DENSE_UP_TO = limit
    yield measured("Matrix-free against dense bars, 3000 categories", difference, "% at worst")


def startup() -> Iterator[Row]:
    def process(code: str, **environment: str) -> partial:
        return partial(
            subprocess.run,
            [sys.executable, "-W", "ignore", "-c", code],
            check=True,
            env=os.environ | environment,
        )

    call = (
        "import numpy as np, mcbhatta as mb; mb.estimate(np.random.default_rng(0).dirichlet([1, "
        "2, 3, 4], {}))"
    )
    bare, ours = best_times(
        process("import xarray, scipy.special"), process(call.format("(4, 1000)")), repeats=7
    )
    yield measured("New process, 4×1000×4", ours / bare, "× importing xarray and SciPy")
    with tempfile.TemporaryDirectory() as cache:
        large = process(call.format("(4, 1000, 200)"), NUMBA_CACHE_DIR=cache)
        cold, warm = best_times(large, large, repeats=1)
    yield described("Compiling the kernels, once for an install", f"{cold - warm:.1f} s")
