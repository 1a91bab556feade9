"""Monte Carlo errors of the optimal state, from the influence of each draw on it."""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.density_matrices import adjoint
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.checks import MIN_TIE_SCORE, discount_heavy_tails
from mcbhatta.core.mcse.series import SeriesStats
from mcbhatta.quantum._curvature import Curvature, softest_stiffness
from mcbhatta.quantum._objective import Point, Problem, draw_values, evaluate, split
from mcbhatta.quantum._solver import Optimum

# An influence this small is what the solver left undone, not sampling noise.
_NOISE = 1e-12
_LARGEST_GROWTH = 0.02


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


def _growth_score(problem: Problem, point: Point, model: Curvature, size: float, job: Job) -> float:
    """If the softest mode only adds rank: what an eigenvalue of this `size` costs, in MC errors.

    The stiffness is that cost's slope at zero. Under 1−√F one draw nearly orthogonal to σ makes it
    noisy, though only for eigenvalues far below any that the error bars could show.
    """
    mode = model.modes[:, 0]
    if not np.abs(np.tensordot(mode, model.changes, 1)).max() < size:
        return 0.0
    growth = np.sqrt(size) * np.tensordot(mode, model.generators, 1) * point.amplitudes
    basis, amplitudes = split(np.concatenate([np.diag(point.amplitudes), growth], axis=1))
    grown = evaluate(problem, point.basis @ basis, amplitudes)
    cost = draw_values(problem, point) - draw_values(problem, grown)
    return float(problem.mass @ cost / max(job.stats(cost).mcse, 1e-9 * size))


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
    risk = discount_heavy_tails(SeriesStats(*scalars[:, :1]), losses[None])
    tie = model.stiffness[0] / np.maximum(softest_error, 1e-9)
    if tie < MIN_TIE_SCORE:
        # A real tie inflates the errors, so they cannot be the yardstick without a cap.
        size = min(entries[0].max(), _LARGEST_GROWTH)
        tie = max(tie, _growth_score(problem, point, model, size, job))
    return ErrorBars(
        _mirrored(entries, len(point.basis)),
        SeriesStats(np.hypot(risk_error, optimism), *np.stack(risk)[1:, 0]),
        tie,
        max(optimum.point.value - at_mean.value, 0.0),
        float(np.hypot(paired_error, optimism)),
        job.errors.starts_far(losses, job.weights),
    )
