"""Monte Carlo errors of the optimal state, from the influence of each draw on it."""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.job import Job
from mcbhatta.core.reliability import starts_far
from mcbhatta.core.series import SeriesStats
from mcbhatta.quantum._curvature import softest_stiffness
from mcbhatta.quantum._objective import Point, Problem, draw_values
from mcbhatta.quantum._solver import Optimum
from mcbhatta.quantum._states import adjoint

# An influence this small is what the solver left undone, not sampling noise.
_NOISE = 1e-12


class ErrorBars(NamedTuple):
    entries: SeriesStats
    """``(real or imaginary, d, d)``."""
    risk: SeriesStats
    tie: np.ndarray
    regret: float
    regret_mcse: float
    starts_far: np.ndarray


def _entry_series(influence: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """For the real, then the imaginary parts of the upper triangle."""
    upper = changes[:, *np.triu_indices(changes.shape[-1])].T
    series = np.concatenate([upper.real, upper.imag]) @ influence.T
    series[np.abs(series).max(-1) < _NOISE] = 0
    return series


def _mirrored(upper: np.ndarray, size: int) -> SeriesStats:
    rows, columns = np.triu_indices(size)
    stats = np.empty((4, 2, size, size))
    stats[:, :, rows, columns] = stats[:, :, columns, rows] = upper.reshape(4, 2, -1)
    return SeriesStats(*stats)


def error_bars(problem: Problem, optimum: Optimum, at_mean: Point, job: Job) -> ErrorBars:
    point, model = optimum.model
    influence = model.solve(model.scores)
    changes = point.basis @ model.changes @ adjoint(point.basis)
    # The Hessian of E[F] has a factor 2 that its scores and stiffness both leave out.
    power = 2 if problem.squared else 1
    losses = 1 - draw_values(problem, optimum.point)

    # The mean state moves with the draws too: by ρ − E[ρ], along the gradient at the mean.
    factors = problem.factors
    deviations = (factors @ adjoint(factors)).reshape(len(factors), -1)
    deviations = deviations - problem.mass @ deviations
    slope = at_mean.basis @ at_mean.gradient @ adjoint(at_mean.basis) * power / 2
    paired = 1 - draw_values(problem, at_mean) - losses - (deviations @ slope.conj().ravel()).real
    softest = softest_stiffness(problem, point, model)
    in_hessian_norm = (influence @ model.modes * np.sqrt(np.abs(model.stiffness))).T
    series = [
        np.stack([losses, paired, softest]),
        in_hessian_norm,
        _entry_series(influence, changes),
    ]
    stats = np.stack(job.stats(np.concatenate(series)))
    scalars, modes, entries = np.split(stats, [3, 3 + len(in_hessian_norm)], axis=1)
    risk_error, paired_error, softest_error = scalars[0]

    # Fitting to the same draws flatters the risk by half the squared error in the Hessian norm.
    optimism = power / 2 * np.square(modes[0]).sum()
    return ErrorBars(
        _mirrored(entries, len(point.basis)),
        SeriesStats(np.hypot(risk_error, optimism), *scalars[1:, 0]),
        model.stiffness[0] / np.maximum(softest_error, 1e-9),
        max(optimum.point.value - at_mean.value, 0.0),
        float(np.hypot(paired_error, optimism)),
        starts_far(losses, job.chains, job.weights),
    )
