"""The collapsed fit, the minimax solver and the quantum solver, each against its peer."""

import contextlib
import logging
import os
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

import mcbhatta as mb
from benchmarks.peers import grid_prior, root_fidelity_sdp
from benchmarks.states import cloud, normalised
from benchmarks.timing import Row, best_times, described, measured
from mcbhatta.core.density_matrices import factorise
from mcbhatta.quantum._objective import Problem, diagonalise_state, evaluate


def collapsed(path: str | None = None) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    simulated = rng.multinomial(100, rng.dirichlet(60 * np.array([0.86, 0.015, 0.09, 0.035]), 73))
    counts = simulated if path is None else mb.read_counts(path)
    fit = partial(mb.fit, counts, "hierarchical", progressbar=False, target_accept=0.9)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    errors, times = [], []
    for seed in range(3):
        full, short = (fit(collapsed=choice, random_seed=seed) for choice in (False, True))
        errors.append(float(full.result["mcse"].median() / short.result["mcse"].median()))
        times.append(
            full.trace.posterior.attrs["sampling_time"]
            / short.trace.posterior.attrs["sampling_time"]
        )
    work = "Collapsed fit, 73 groups × 4"
    yield measured(work, np.median(errors), "× smaller median MCSE")
    yield measured(work, np.median(np.square(errors) * times), "× less sampling time to an MCSE")


def minimax() -> Iterator[Row]:
    estimates, lower = grid_prior(100)
    gap = min(float(mb.minimax.max_risk(estimates)["max_risk"]) / lower - 1, 1e-6)
    ours, peer = best_times(
        partial(mb.minimax.binomial, 100, tol=gap), partial(grid_prior, 100), repeats=3
    )
    yield measured(f"Minimax, N = 100, gap {gap:.0e}", peer / ours, "× CVXPY's speed")
    for trials in 10, 100, 300, 1000, 2000:
        start = time.perf_counter()
        result = mb.minimax.binomial(trials, progressbar=False)
        seconds, reached = time.perf_counter() - start, float(result["upper"] / result["lower"] - 1)
        yield described(
            f"Minimax, N = {trials}",
            f"{seconds:.2f} s, gap {reached:.0e}, {result['support'].size} points",
        )


def _gap(draws: np.ndarray, state: np.ndarray) -> float:
    """Our certificate, applied to a peer's answer."""
    problem = Problem(factorise(draws, str), np.full(len(draws), 1 / len(draws)), squared=False)
    point = evaluate(problem, *diagonalise_state(state))
    return point.bound - point.value


def quantum() -> Iterator[Row]:
    from ot.gaussian import bures_wasserstein_barycenter

    rng = np.random.default_rng(0)
    ours = partial(mb.quantum.estimate, loss="1-sqrt(F)")
    few = cloud(rng, 50, 4)
    gap = max(_gap(few, root_fidelity_sdp(few, 1e-8)[0]), 1e-12)
    mine, peer = best_times(
        partial(ours, few, tol=gap), partial(root_fidelity_sdp, few, 1e-8), repeats=3
    )
    yield measured(f"Quantum, 50 draws, d = 4, gap {gap:.0e}", peer / mine, "× the SDP's speed")

    many = cloud(rng, 4000, 4, real=True)

    def barycentre(iterations: int) -> np.ndarray:
        return normalised(
            bures_wasserstein_barycenter(np.zeros((4000, 4)), many, num_iter=iterations, eps=0)[1]
        )

    # POT gets exactly as many iterations as it needs for the same gap.
    with open(os.devnull, "w") as quiet, contextlib.redirect_stdout(quiet):
        needed = next(count for count in range(1, 200) if _gap(many, barycentre(count)) <= 1e-9)
        mine, peer = best_times(partial(ours, many), partial(barycentre, needed))
    yield measured("Quantum, 4000 real draws, d = 4, gap 1e-09", peer / mine, "× POT's speed")
    for size in 2, 4, 8, 16:
        seconds = best_times(partial(mb.quantum.estimate, cloud(rng, 4000, size)), repeats=1)[0]
        yield described(f"Quantum, 4000 full-rank draws, d = {size}, 1-F", f"{seconds:.2f} s")


def refit() -> Iterator[Row]:
    """Run it first, or the model may be compiled already."""
    import pymc  # noqa: F401

    tables = np.random.default_rng(0).multinomial(30, [0.5, 0.25, 0.1, 0.1, 0.05], (2, 8))
    fits = (partial(mb.fit, table, "hierarchical", progressbar=False) for table in tables)
    first, second = best_times(*fits, repeats=1)
    yield described("The first NUTS fit of 8×5 in a process", f"{first:.1f} s")
    yield measured("A second, of other counts", second / first, "× the first")
