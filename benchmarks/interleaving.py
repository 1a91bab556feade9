"""Do the checks for interleaved chains and for swapped axes fire where they must, and only there?

Run ``python -m benchmarks.interleaving``.
"""

import itertools
import warnings

import numpy as np
from scipy.special import softmax

import mcbhatta as mb
from benchmarks.chains import dirichlet_chains, held
from benchmarks.report import print_table
from benchmarks.timing import best_times
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.adapter.read.sample_dims import axis_doubts
from mcbhatta.analysis.diagnosis import Diagnosis, count_walkers
from mcbhatta.core.mcse.flags import Flag

_ALPHAS = [20, 30, 50], [0.05, 2, 5], [0.001, 0.5]


def _fires(draws: np.ndarray) -> bool:
    return bool(Diagnosis(read_draws(draws)).trace_flags & Flag.INTERLEAVED)


def detected(runs: int) -> tuple[float, int]:
    """The share that is flagged, and the number, of runs whose error is over twice too small."""
    rng, found = np.random.default_rng(0), []
    designs = itertools.product(_ALPHAS[:2], (3, 8, 32, 100), (60, 400), (0.6, 0.75, 0.9, 0.98))
    for (alpha, walkers, steps, rho), _ in itertools.product(designs, range(runs)):
        chains = dirichlet_chains(rng, np.array(alpha, float), (walkers, steps, 1), rho)[:, :, 0]
        flat = chains.swapaxes(0, 1).reshape(-1, len(alpha))
        if (mb.estimate(chains, sample_dims=(0, 1)).mcse > 2 * mb.estimate(flat).mcse).any():
            found.append(_fires(flat))
    return float(np.mean(found)), len(found)


def false_alarms(runs: int) -> tuple[float, int]:
    rng, found = np.random.default_rng(1), []
    designs = itertools.product(_ALPHAS, (100, 300, 4000), (-0.9, 0, 0.5, 0.99), (0, 0.8))
    for alpha, draws, rho, stay in designs:
        values = dirichlet_chains(rng, np.array(alpha, float), (1, draws, runs), rho)
        values = held(rng, values, stay) if stay else values
        found += [_fires(values[:, :, run]) for run in range(runs)]
    return float(np.mean(found)), len(found)


def _in_step(draws: np.ndarray) -> bool:
    return bool(axis_doubts(draws, bare=True))


def swapped_axes(runs: int) -> tuple[float, int]:
    """A softmax regression's ``(draw, observation, category)``, with weak effects and strong."""
    rng, found = np.random.default_rng(2), []
    designs = itertools.product((100, 1000), (60, 300), (0.1, 1), (False, True), range(runs))
    for draws, rows, effect, ordered, _ in designs:
        x = np.sort(rng.normal(size=rows)) if ordered else rng.normal(size=rows)
        intercept, slope = rng.normal(0, 0.1, (2, draws, 1, 3))
        logits = intercept + (slope + effect * np.array([-1, 0, 1])) * x[:, None]
        found.append(_in_step(softmax(logits, axis=-1)))
    return float(np.mean(found)), len(found)


def healthy_axes(runs: int) -> tuple[float, int]:
    rng, found = np.random.default_rng(3), []
    designs = itertools.product(_ALPHAS, (8, 100), (10, 300), (-0.9, 0, 0.99), (0, 0.8))
    for alpha, chains, draws, rho, stay in designs:
        values = dirichlet_chains(rng, np.array(alpha, float), (chains, draws, runs), rho)
        values = held(rng, values, stay) if stay else values
        found += [_in_step(values[:, :, run]) for run in range(runs)]
    return float(np.mean(found)), len(found)


def cost(shape: tuple[int, ...]) -> list[float]:
    """Of each of the two checks, over `estimate`."""
    draws = np.random.default_rng(0).dirichlet([2, 3, 5, 9], shape)
    read = read_draws(draws)
    checks = lambda: count_walkers(read), lambda: _in_step(draws)
    *times, whole = best_times(*checks, lambda: mb.estimate(draws), repeats=20)
    return [time / whole for time in times]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    shares = {
        "Must fire": (detected(10), swapped_axes(25)),
        "Healthy": (false_alarms(50), healthy_axes(50)),
    }
    rows = [
        [name, *(f"{100 * share:.1f}% of {runs}" for share, runs in found)]
        for name, found in shares.items()
    ]
    for shape in (4, 1000), (1, 16_000), (4, 1000, 100), (8, 500), (64, 200):
        rows.append(
            [f"Cost, {shape}", *(f"{100 * part:.1f}% of `estimate`" for part in cost(shape))]
        )
    print_table(["Runs", "Interleaved chains", "Swapped axes"], rows)
