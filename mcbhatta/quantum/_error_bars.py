"""Monte Carlo errors of the optimal state, from the influence of each draw on it.

A draw's influence is its score, solved against the Hessian. Each entry of the state, the risk and
the regret of the mean are then means of series, which the error model treats as it does the
classical ones. This assumes a unique optimum, so the least stiffness is tested for a *tie*: a
direction in which the state can move at no cost that the draws can show. `_objective.py` defines
the symbols and the other words. A *tie score* is a number of MC errors, and no gradient.
"""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.density_matrices import adjoint
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.checks import MIN_TIE_SCORE, discount_heavy_tails
from mcbhatta.core.mcse.series import SeriesStats
from mcbhatta.quantum._objective import (
    Curvature,
    Point,
    Problem,
    diagonalise_factor,
    draw_values,
    evaluate,
    softest_stiffness_series,
)
from mcbhatta.quantum._solver import Optimum

# An influence this small is what the solver left undone, not sampling noise.
NEGLIGIBLE_INFLUENCE = 1e-12

# A stiffness is given at least this error, so that one of mere rounding counts as a tie.
LEAST_STIFFNESS_ERROR = 1e-9

# A tie is retested with a new eigenvalue as large as the entries' errors, but at most this. A real
# tie inflates those errors, so they cannot be the yardstick without a cap.
LARGEST_GROWTH = 0.02


class ErrorBars(NamedTuple):
    """The Monte Carlo errors of an optimum, and what is needed to flag them."""

    entries: SeriesStats
    """Of the state, ``(real or imaginary, d, d)``."""
    risk: SeriesStats
    """Of the risk. Each field is a single number."""
    tie_score: float
    """How many MC errors the optimum is from a tie."""
    mean_regret: float
    """What reporting the posterior mean would add to the risk."""
    mean_regret_mcse: float
    starts_far: np.ndarray
    """Whether the chains' first losses are far from the rest."""


def _entry_series(curvature: Curvature, influence: np.ndarray) -> np.ndarray:
    """Return the series of the real, then the imaginary parts of the state's upper triangle.

    `influence` is ``(draw, coordinate)``, and the result is ``(series, draw)``.
    """
    changes = curvature.point.in_draws_basis(curvature.changes)
    rows, columns = np.triu_indices(changes.shape[-1])
    upper = changes[:, rows, columns].T
    series = np.concatenate([upper.real, upper.imag]) @ influence.T
    series[np.abs(series).max(-1) < NEGLIGIBLE_INFLUENCE] = 0
    return series


def _mode_series(curvature: Curvature, influence: np.ndarray) -> np.ndarray:
    """Return the influence along each mode, in the norm of the Hessian, as ``(mode, draw)``."""
    return (influence @ curvature.modes * np.sqrt(np.abs(curvature.stiffness))).T


def _regret_series(problem: Problem, at_mean: Point, losses: np.ndarray) -> np.ndarray:
    """Return the series of the posterior mean's regret, given the optimum's `losses`.

    Both are ``(draw,)``.
    """
    # The mean state moves with the draws too: by ρ − E[ρ], along the gradient at the mean.
    factors = problem.factors
    deviations = (factors @ adjoint(factors)).reshape(len(factors), -1)
    deviations = deviations - problem.mass @ deviations
    slope = at_mean.in_draws_basis(at_mean.gradient) * problem.power / 2
    gains_from_moving = (deviations @ slope.conj().ravel()).real

    losses_at_mean = 1 - draw_values(problem, at_mean)
    return losses_at_mean - losses - gains_from_moving


def _stats_of_groups(job: Job, groups: list[np.ndarray]) -> list[SeriesStats]:
    """Return the stats of each group of series, ``(series, draw)``, from one call of the job."""
    table = np.stack(job.stats(np.concatenate(groups)))
    ends = np.cumsum([len(group) for group in groups])
    return [SeriesStats(*fields) for fields in np.split(table, ends[:-1], axis=1)]


def _as_symmetric_matrices(upper: SeriesStats, size: int) -> SeriesStats:
    """Return the stats of `_entry_series` as ``(real or imaginary, d, d)``."""
    rows, columns = np.triu_indices(size)
    fields = []
    for field in upper:
        matrices = np.empty((2, size, size))
        matrices[:, rows, columns] = field.reshape(2, -1)
        matrices[:, columns, rows] = field.reshape(2, -1)
        fields.append(matrices)
    return SeriesStats(*fields)


def _growth_score(problem: Problem, curvature: Curvature, eigenvalue: float, job: Job) -> float:
    """Return what a new `eigenvalue` along the softest mode costs, in MC errors.

    This is a second test for a tie, for a mode that only adds rank to σ. For any other mode the
    result is zero. The first test uses the stiffness, which is this cost's slope at an eigenvalue
    of zero. Under 1−√F, one draw nearly orthogonal to σ makes that slope noisy, and so suggests a
    tie. But it matters only to eigenvalues far below any that the error bars could show, so the
    cost of a larger one is the fairer test.
    """
    point = curvature.point
    mode = curvature.softest_mode
    # A step into the empty eigenvectors of σ changes it only to second order.
    only_adds_rank = np.abs(curvature.state_change(mode)).max() < eigenvalue
    if not only_adds_rank:
        return 0.0

    new_columns = np.sqrt(eigenvalue) * curvature.factor_step(mode)
    grown_factor = np.concatenate([np.diag(point.amplitudes), new_columns], axis=1)
    rotation, amplitudes = diagonalise_factor(grown_factor)
    grown = evaluate(problem, point.basis @ rotation, amplitudes)
    costs = draw_values(problem, point) - draw_values(problem, grown)
    cost_error = max(job.stats(costs).mcse, LEAST_STIFFNESS_ERROR * eigenvalue)
    return float(problem.mass @ costs / cost_error)


def _tie_score(
    problem: Problem, curvature: Curvature, stiffness_error: float, entry_error: float, job: Job
) -> float:
    """Return how many MC errors the optimum is from a tie.

    The errors are those of the least stiffness, and of the least certain entry of the state.
    """
    score = curvature.stiffness[0] / np.maximum(stiffness_error, LEAST_STIFFNESS_ERROR)
    if score < MIN_TIE_SCORE:
        eigenvalue = min(entry_error, LARGEST_GROWTH)
        return max(score, _growth_score(problem, curvature, eigenvalue, job))
    return score


def error_bars(problem: Problem, optimum: Optimum, at_mean: Point, job: Job) -> ErrorBars:
    """Return the MC errors of the optimum. `at_mean` is the point at the posterior mean."""
    curvature = optimum.curvature
    influence = curvature.newton_coordinates(curvature.scores)
    losses = 1 - draw_values(problem, optimum.point)
    groups = [
        losses[None],
        _regret_series(problem, at_mean, losses)[None],
        softest_stiffness_series(problem, curvature)[None],
        _mode_series(curvature, influence),
        _entry_series(curvature, influence),
    ]
    risk, regret, stiffness, modes, entries = _stats_of_groups(job, groups)

    # Fitting to the same draws flatters the risk by half the squared error in the Hessian norm.
    # The Hessian of E[F] has a factor 2 that its scores and stiffness both leave out.
    optimism = problem.power / 2 * np.square(modes.mcse).sum()
    risk = discount_heavy_tails(risk, losses[None])
    scalar_risk = SeriesStats(*(field[0] for field in risk))

    return ErrorBars(
        entries=_as_symmetric_matrices(entries, len(at_mean.basis)),
        risk=scalar_risk._replace(mcse=np.hypot(scalar_risk.mcse, optimism)),
        tie_score=_tie_score(problem, curvature, stiffness.mcse[0], entries.mcse.max(), job),
        mean_regret=max(optimum.point.value - at_mean.value, 0.0),
        mean_regret_mcse=float(np.hypot(regret.mcse[0], optimism)),
        starts_far=job.errors.starts_far(losses, job.weights),
    )
