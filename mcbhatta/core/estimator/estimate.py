"""The estimate of each vector in a block, with the statistics behind its error bar."""

from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.estimator.estimators import Linearised, Solution, unit
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.error_models import Correction
from mcbhatta.core.mcse.series import SeriesStats, average, quantiles, sorted_quantiles
from mcbhatta.core.records import joined


class Estimated(NamedTuple):
    direction: np.ndarray
    direction_stats: SeriesStats
    risk: np.ndarray
    risk_stats: SeriesStats
    optimism: np.ndarray
    """How far the risk is understated because the estimate was fitted to the same draws.

    Exact to second order for 1−B; for 1−B² an upper bound, tight when the risk is small.
    """
    tie: np.ndarray
    faults: np.ndarray
    """Those of `draw_faults`."""
    starts_far: np.ndarray
    correction: Correction | None = None
    """What control variates did: a row for each category, and a last one for the risk."""


class Marginals(NamedTuple):
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _optimism(solution: Solution, mcse: np.ndarray, job: Job) -> np.ndarray:
    return job.loss.scale * solution.value * np.square(mcse).sum(-1)


def estimated(faults: np.ndarray, fit: Linearised, job: Job, stats: Any = None) -> Estimated:
    """`stats` are those of the influence, where the series itself was not kept."""
    stats = stats or job.entry_stats(fit.influence)
    found = Estimated(
        fit.solution.direction,
        stats,
        average(fit.losses, job.weights),
        job.errors.loss_stats(fit.losses, job.weights, job.backend.row_stats),
        _optimism(fit.solution, stats.mcse, job),
        fit.tie,
        faults,
        job.errors.starts_far(fit.losses, job.weights),
    )
    return _corrected(found, fit, job) if job.errors.corrects else found


def kept_positive(correction: Correction, values: np.ndarray) -> Correction:
    """Plain for the vectors that it would take off the simplex, or would not help."""
    inside = (values + correction.shift > 0) | (correction.shift == 0)
    return correction.where(inside.all(1)).where_it_helps()


def _corrected(found: Estimated, fit: Linearised, job: Job) -> Estimated:
    """One Newton step from the plain solution, to that of the corrected moments.

    The step is of the size of the plain error, and what it leaves is in the corrected bar.
    """
    both = job.corrected(np.concatenate([fit.influence, fit.losses[:, None]], 1))
    entries, solution = kept_positive(both.rows(slice(-1)), found.direction), fit.solution
    # The losses are those of the plain direction, which has this regret against the new one.
    along = (entries.shift[:, None] @ solution.rivals)[:, 0]
    regret = _optimism(solution, entries.shift, job) - (solution.rival_values * along**2).sum(1)
    risk = both.rows(slice(-1, None))
    risk = kept_positive(risk, (found.risk - regret)[:, None])
    moved, moved_risk = entries.shift.any(1), risk.shift[:, 0] != 0
    return found._replace(
        direction=np.where(moved[:, None], unit(found.direction + entries.shift), found.direction),
        direction_stats=found.direction_stats._replace(mcse=entries.mcse),
        risk=found.risk + risk.shift[:, 0] - moved_risk * regret,
        risk_stats=found.risk_stats._replace(mcse=risk.mcse[:, 0]),
        optimism=np.where(moved_risk, _optimism(solution, entries.mcse, job), found.optimism),
        correction=joined([entries, risk], 1),
    )


def marginals_of(values: np.ndarray, job: Job, prob: float) -> Marginals:
    """Of contiguous series, which may be overwritten."""
    levels = [(1 - prob) / 2, (1 + prob) / 2]
    mean = average(values, job.weights)
    if job.weights is None:
        size = values.shape[-1]
        # A tail, the two values that its quantile lies between, and one against rounding.
        ends = job.backend.sorted_ends(values, int(levels[0] * size) + 3)
        lower, upper = sorted_quantiles(ends, levels, size)
    else:
        lower, upper = quantiles(values, levels, job.weights)
    return Marginals(mean, lower, upper)
