"""The error bars of the estimate and of its risk.

The bar of the direction is the standard error of the mean of the influence series, and that of
the risk is the standard error of the mean loss. The job's error model says how a standard error is
found. If it has control variates, they then move the estimate and narrow its bars.
"""

from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.estimator.influence import Linearised
from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import Solution, unit
from mcbhatta.core.mcse.error_models import Correction
from mcbhatta.core.mcse.series import SeriesStats
from mcbhatta.core.records import joined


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
