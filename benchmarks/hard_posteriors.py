"""The coverage of bars with gradients on posteriors whose tails a run does not see in full.

``python -m benchmarks.hard_posteriors [WORD]`` prints the table, or its rows that hold that word.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import expit

import mcbhatta as mb
from benchmarks import hard_models
from benchmarks.gradients import sampled
from benchmarks.report import print_table

SAMPLED_RUNS = 100
EXACT_RUNS = 200

# The reference of a sampled model is one run of its easy form, with this many draws a chain.
REFERENCE_DRAWS = 100_000


class Run(NamedTuple):
    plain: xr.Dataset
    corrected: xr.Dataset
    warned: bool
    """Whether `add_gradients` gave a warning."""


def estimated(trace: Any, **source: Any) -> Run:
    """Return the estimates without and with gradients. `source` is passed to `add_gradients`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        with_gradients = mb.add_gradients(trace, progressbar=False, **source)
    plain = mb.estimate(trace, "p", binary=True)
    return Run(plain, mb.estimate(with_gradients, "p", binary=True), warned=bool(caught))


def table_row(name: str, runs: list[Run], truth: np.ndarray) -> list[str]:
    """Return a row of the table. Its shares are of all entries of all runs."""

    def stacked(results: list[xr.Dataset], variable: str) -> np.ndarray:
        return np.array([result[variable].values.ravel() for result in results])

    def covered(results: list[xr.Dataset]) -> np.ndarray:
        return np.abs(stacked(results, "estimate") - truth) < 1.96 * stacked(results, "mcse")

    corrected = [run.corrected for run in runs]
    is_reliable = stacked(corrected, "reliable")
    is_warned = np.array([run.warned for run in runs])[:, None]
    is_covered = covered(corrected)
    return [
        name,
        f"{is_reliable.mean():.0%}",
        f"{is_warned.mean():.0%}",
        f"{is_covered[is_reliable].mean():.0%}",
        f"{covered([run.plain for run in runs])[is_reliable].mean():.0%}",
        f"{(is_reliable & ~is_covered).mean():.1%}",
        f"{np.median(stacked(corrected, 'gain')[is_reliable]):.3g}",
    ]


def sampled_rows(name: str, build: Callable[..., Any], forms: dict[str, Any]) -> Iterator[list]:
    """Yield a row for each of the `forms`, which gives the model and its target_accept."""
    import nutpie

    models = {centred: build(centred) for centred, _ in forms.values()}
    compiled = {centred: nutpie.compile_pymc_model(model) for centred, model in models.items()}
    long_run = sampled(compiled[False], 0, draws=REFERENCE_DRAWS, target_accept=0.99)
    long_run = mb.add_gradients(long_run, models[False], progressbar=False)
    truth = mb.estimate(long_run, "p", binary=True)["estimate"].values
    for form, (centred, target_accept) in forms.items():
        runs = []
        for seed in range(1, SAMPLED_RUNS + 1):
            trace = sampled(compiled[centred], seed, target_accept=target_accept)
            runs.append(estimated(trace, model=models[centred]))
        yield table_row(f"{name}{form}", runs, truth)


def exact_rows(name: str, build: Callable[[], hard_models.ExactCase]) -> Iterator[list]:
    """Yield the rows of independent draws, whose gradients come from the model and from arrays."""
    case = build()
    grid = np.sinh(np.linspace(-8, 8, 40_001))
    weights = np.exp(case.log_density(grid)) * np.gradient(grid)
    points = np.stack([expit(grid), expit(-grid)], 1)
    truth = mb.exact.discrete(points, weights / weights.sum())["estimate"].values[0]
    rng = np.random.default_rng(1)
    from_model, from_arrays = [], []
    for _ in range(EXACT_RUNS):
        log_odds = case.draw(rng, (4, 1000))
        trace = {
            "posterior": {"log_odds": log_odds, "p": expit(log_odds)},
            "sample_stats": {"lp": case.log_density(log_odds)},
        }
        from_model.append(estimated(trace, model=case.model))
        step = 1e-6
        rise = case.log_density(log_odds + step) - case.log_density(log_odds - step)
        gradient = rise / (2 * step)
        from_arrays.append(estimated(trace, position=log_odds, gradient=gradient))
    yield table_row(name, from_model, truth)
    yield table_row(f"{name}, from arrays", from_arrays, truth)


NOT_CENTRED = {", not centred": (False, 0.95)}
CENTRED = {", centred, 0.99": (True, 0.99)}
SAMPLED = {
    "Funnel": (hard_models.funnel, {", centred, 0.97": (True, 0.97)} | CENTRED | NOT_CENTRED),
    "Eight schools": (hard_models.eight_schools, CENTRED | NOT_CENTRED),
    "Random intercepts": (hard_models.random_intercepts, CENTRED | NOT_CENTRED),
    "Student-t priors": (lambda centred: hard_models.student_priors(), {"": (False, 0.9)}),
}
EXACT = {
    "Log-odds −3 + 0.3 t(5)": partial(hard_models.student_log_odds, -3, 0.3, 5),
    "Log-odds −3 + 0.1 t(3)": partial(hard_models.student_log_odds, -3, 0.1, 3),
    "Second mode, mass 0.0005 at 0": partial(hard_models.two_modes, 0, 0.0005),
    "Second mode, mass 0.0003 at 1": partial(hard_models.two_modes, 1, 0.0003),
}


def rows(word: str) -> Iterator[list[str]]:
    """Yield the rows of the cases whose name holds `word`."""
    for name, (build, forms) in SAMPLED.items():
        if word in name:
            yield from sampled_rows(name, build, forms)
    for name, build in EXACT.items():
        if word in name:
            yield from exact_rows(name, build)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["Posterior", "Reliable", "Warned", "Covered", "Covered without gradients"]
    print_table([*header, "Reliable and missed", "Stated gain"], rows(" ".join(sys.argv[1:])))
