"""Does the check for interleaved chains fire where it must, and only there?

Run ``python -m benchmarks.interleaving``.
"""

import itertools
import warnings

import numpy as np

import mcbhatta as mb
from benchmarks.chains import dirichlet_chains, held
from benchmarks.report import print_table
from benchmarks.timing import best_times
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.diagnosis import Diagnosis, _walkers
from mcbhatta.core.mcse.reliability import Flag

_ALPHAS = [20, 30, 50], [0.05, 2, 5], [0.001, 0.5]


def _fires(draws: np.ndarray) -> bool:
    return bool(Diagnosis(read_draws(draws)).common & Flag.INTERLEAVED)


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


def cost(shape: tuple[int, ...]) -> float:
    draws = np.random.default_rng(0).dirichlet([2, 3, 5, 9], shape)
    read = read_draws(draws)
    check, whole = best_times(lambda: _walkers(read), lambda: mb.estimate(draws), repeats=20)
    return check / whole


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [
        [name, f"{100 * share:.1f}% of {runs}"]
        for name, (share, runs) in (("Must fire", detected(10)), ("Healthy", false_alarms(50)))
    ]
    shapes = (4, 1000), (1, 16_000), (4, 1000, 100)
    rows += [[f"Cost, {shape}", f"{100 * cost(shape):.1f}% of `estimate`"] for shape in shapes]
    print_table(["Runs", "Measured"], rows)
