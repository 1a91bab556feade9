"""The estimate of each vector in a block, with the statistics behind its error bar."""

from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.estimator.estimators import Linearised
from mcbhatta.core.mcse.series import SeriesStats, average, quantiles, sorted_quantiles
from mcbhatta.core.run.job import Job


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


class Marginals(NamedTuple):
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def estimated(faults: np.ndarray, fit: Linearised, job: Job, stats: Any = None) -> Estimated:
    """`stats` are those of the influence, where the series itself was not kept."""
    stats = stats or job.entry_stats(fit.influence)
    return Estimated(
        fit.solution.direction,
        stats,
        average(fit.losses, job.weights),
        job.errors.loss_stats(fit.losses, job.weights, job.backend.row_stats),
        job.loss.scale * fit.solution.value * np.square(stats.mcse).sum(-1),
        fit.tie,
        faults,
        job.errors.starts_far(fit.losses, job.weights),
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
