"""The error bars of the estimate and of its risk, and the series from which they come.

There are two steps. First the estimator is *linearised*. To first order, the Monte Carlo error of
the direction is that of the mean of the draws' influences, and the error of the risk is that of the
mean of their losses. This fails where the top eigenvalue is nearly tied, so ties are measured too.

Then the job's error model gives each series its standard error. If it has control variates, they
move the estimate and narrow its bars.

The formulas, and the layouts of roots and spread, are in `core.losses`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import SMALLEST_GAP, Response, Solution, unit
from mcbhatta.core.mcse.error_models import Correction
from mcbhatta.core.mcse.series import SeriesStats
from mcbhatta.core.records import joined

# --- From draws to series ---

# A second eigenvalue below this share of the first is too far off to tie with it.
RIVAL_SHARE = 0.1


class Linearised(NamedTuple):
    """The estimate of each vector in a block, with the series behind its error bars."""

    solution: Solution
    influence: Any
    """That of each draw on the direction, as ``(vector, category, sample)``.

    A route that cannot afford so large an array holds its statistics here instead, or None.
    """
    losses: np.ndarray
    """The loss of the estimate against each draw, as ``(vector, sample)``."""
    tie: np.ndarray
    """The gap between the top two eigenvalues in units of its MC error, as ``(vector,)``."""


Solver = Callable[[np.ndarray, Any, Job], tuple[Solution, Response]]
"""Takes roots, their spread and the job, and solves for the top eigenvector of M."""


def linearise_around(
    solution: Solution, response: Response, roots: np.ndarray, spread: np.ndarray | None, job: Job
) -> Linearised:
    """Return a solution with its series. `roots` and `spread` are overwritten."""
    tie = tie_scores([(roots, spread)], solution, job)
    residuals, losses = job.loss.residuals_and_losses(roots, spread, solution.direction, job)
    return Linearised(solution=solution, influence=response(residuals), losses=losses, tie=tie)


def solve_moment(moment: np.ndarray, job: Job) -> tuple[Solution, Response]:
    """Return the solution and its response, given the moment of the job's loss."""
    solution = job.loss.solve(moment)
    return solution, job.loss.response(moment, solution, job)


def solve_dense(
    roots: np.ndarray, spread: np.ndarray | None, job: Job
) -> tuple[Solution, Response]:
    """Return the solution and its response, by forming the whole moment. It serves any loss."""
    return solve_moment(job.loss.moment(roots, spread, job), job)


def linearise(
    roots: np.ndarray, job: Job, spread: np.ndarray | None = None, solve: Solver = solve_dense
) -> Linearised:
    """Return the solution for these roots, with its series. `roots` and `spread` are overwritten.

    `solve` may be a faster way to the top eigenvector. Losses that need none ignore it.
    """
    if not job.loss.by_eigenvector:
        solve = solve_dense
    solution, response = solve(roots, spread, job)
    return linearise_around(solution, response, roots, spread, job)


# Ties. The *pair* of a vector is its direction and its nearest rival.


def tie_scores(parts: Sequence[tuple[np.ndarray, Any]], solution: Solution, job: Job) -> np.ndarray:
    """Return the gap between the top two eigenvalues over its MC error, as ``(vector,)``.

    It is infinite where no rival is close. `parts` are roots and their spread, for one run of
    draws after another.
    """
    scores = np.full(len(solution.value), np.inf)
    # A slice, since there may be no rival at all.
    nearest_value = solution.rival_values[:, -1:]
    has_close_rival = (nearest_value > RIVAL_SHARE * solution.value[:, None]).any(1)
    if not has_close_rival.any():
        return scores

    pair = np.stack(
        [solution.direction[has_close_rival], solution.rivals[has_close_rival, :, -1]], axis=1
    )
    # A mask would copy the draws of a lone, large vector.
    selection = slice(None) if has_close_rival.all() else has_close_rival
    pair_moments = []
    for roots, spread in parts:
        projected = job.backend.product(pair, roots[selection])
        part_moments = projected[:, :, None] * projected[:, None]
        if spread is not None:
            part_moments += (pair[:, :, None] * pair[:, None]) @ spread[selection, None]
        pair_moments.append(part_moments)
    scores[has_close_rival] = gap_over_error(np.concatenate(pair_moments, -1), job)
    return scores


def gap_over_error(pair_moments: np.ndarray, job: Job) -> np.ndarray:
    """Return the gap between the top two eigenvalues over its MC error, as ``(vector,)``.

    `pair_moments` is each draw's term of M in the basis of the pair, ``(vector, 2, 2, sample)``.
    The gap of a symmetric 2×2 matrix is the length of (M₀₀ − M₁₁, 2M₀₁), so both errors count.
    """
    top = pair_moments[:, 0, 0]
    difference = top - pair_moments[:, 1, 1]
    components = np.stack([difference, 2 * pair_moments[:, 0, 1]], axis=1)
    error = np.linalg.norm(job.stats(components).mcse, axis=1)
    least_error = np.maximum(job.errors.least_tie_error * job.average(top), SMALLEST_GAP)
    return job.average(difference) / np.maximum(error, least_error)


# --- From series to error bars ---


class Estimated(NamedTuple):
    """The estimate of each vector in a block. Arrays are ``(vector,)`` unless said otherwise."""

    direction: np.ndarray
    """The roots of the estimate, as ``(vector, category)``."""
    direction_stats: SeriesStats
    """Those of the influence series, as ``(vector, category)``."""
    risk: np.ndarray
    risk_stats: SeriesStats
    """Those of the series of losses."""
    optimism: np.ndarray
    """How far the risk is understated because the estimate was fitted to the same draws."""
    tie: np.ndarray
    """As in `Linearised`."""
    faults: np.ndarray
    """The flags that the draws themselves show."""
    starts_far: np.ndarray
    """Whether some chain's first loss is far above the later ones, as in a burn-in."""
    correction: Correction | None = None
    """What control variates did: a row for each category, and a last one for the risk."""


def add_error_bars(faults: np.ndarray, fit: Linearised, job: Job, stats: Any = None) -> Estimated:
    """Return the estimate and its risk, with their error bars.

    `stats` are those of the influence, from a route that did not keep the series itself. They are
    of the type that the job's error model gives.
    """
    if stats is None:
        stats = job.entry_stats(fit.influence)
    plain = Estimated(
        direction=fit.solution.direction,
        direction_stats=stats,
        risk=job.average(fit.losses),
        risk_stats=job.errors.loss_stats(fit.losses, job.weights, job.backend.row_stats),
        optimism=job.loss.optimism(fit.solution, stats.mcse),
        tie=fit.tie,
        faults=faults,
        starts_far=job.errors.starts_far(fit.losses, job.weights),
    )
    if job.errors.corrects:
        return _apply_control_variates(plain, fit, job)
    return plain


def kept_positive(correction: Correction, values: np.ndarray) -> Correction:
    """Return a correction of `values`, ``(vector, row)``, for just the vectors that it suits.

    A vector stays plain if the correction would take it off the simplex, or would not help.
    """
    stays_positive = (values + correction.shift > 0) | (correction.shift == 0)
    return correction.where(stays_positive.all(1)).where_it_helps()


def _apply_control_variates(plain: Estimated, fit: Linearised, job: Job) -> Estimated:
    """Return the estimate after one Newton step toward the solution for the corrected moments.

    The step is of the size of the plain error, and what it leaves is in the corrected bar.
    """
    correction = job.corrected(np.concatenate([fit.influence, fit.losses[:, None]], 1))

    entry_correction = kept_positive(correction.rows(slice(-1)), plain.direction)
    direction_moved = entry_correction.shift.any(1)
    moved_direction = unit(plain.direction + entry_correction.shift)

    # The losses are those of the plain direction, which has this regret against the new one.
    regret = _regret_of_step(fit.solution, entry_correction.shift, job)
    risk_correction = kept_positive(
        correction.rows(slice(-1, None)), (plain.risk - regret)[:, None]
    )
    risk_shift = risk_correction.shift[:, 0]
    risk_moved = risk_shift != 0
    optimism = job.loss.optimism(fit.solution, entry_correction.mcse)

    return plain._replace(
        direction=np.where(direction_moved[:, None], moved_direction, plain.direction),
        direction_stats=plain.direction_stats._replace(mcse=entry_correction.mcse),
        risk=plain.risk + risk_shift - np.where(risk_moved, regret, 0),
        risk_stats=plain.risk_stats._replace(mcse=risk_correction.mcse[:, 0]),
        optimism=np.where(risk_moved, optimism, plain.optimism),
        correction=joined([entry_correction, risk_correction], 1),
    )


def _regret_of_step(solution: Solution, step: np.ndarray, job: Job) -> np.ndarray:
    """Return the regret of a direction that is a small `step` from the optimum, as ``(vector,)``.

    `Loss.optimism` is an upper bound on it, since the risk rises more slowly toward a rival.
    """
    along_rivals = (step[:, None] @ solution.rivals)[:, 0]
    saved_by_rivals = (solution.rival_values * along_rivals**2).sum(1)
    return job.loss.optimism(solution, step) - saved_by_rivals
