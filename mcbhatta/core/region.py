"""The ball around the estimate, measured by the loss, that holds a given posterior mass.

Its radius is a quantile of the draws' losses against the estimate. The radius has the error of any
sample quantile, and a further one because the centre comes from the draws too.
"""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.dirichlet import TINY
from mcbhatta.core.estimator.error_bars import Estimated, add_error_bars
from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.series import SeriesStats, quantile_influence
from mcbhatta.core.regret import risk_gradient


class Region(NamedTuple):
    """A credible ball for each vector."""

    centre: Estimated
    radius: np.ndarray
    """The loss against the centre at the ball's rim, as ``(vector,)``."""
    radius_stats: SeriesStats


def _radius_gradient(
    roots: np.ndarray, direction: np.ndarray, is_at_rim: np.ndarray, job: Job
) -> np.ndarray:
    """Return how the radius changes as the centre moves, as ``(vector, category)``.

    It is the gradient of the mean loss of the draws at the rim, which `is_at_rim` marks as
    ``(vector, draw)``.
    """
    weights = is_at_rim.astype(float)
    if job.weights is not None:
        weights *= job.weights
    weights /= np.maximum(weights.sum(1, keepdims=True), TINY)
    return risk_gradient(roots, direction, job.loss.pull(roots, direction) * weights, job.loss)


def region_block(block: Posterior, job: Job, _: np.ndarray, *, prob: float) -> Region:
    """Return the ball that holds `prob` of the draws, for each vector of a block."""
    fit = block.fit(job)
    radius, radius_series, is_at_rim = quantile_influence(fit.losses, prob, job.weights)
    gradient = _radius_gradient(block.roots(job), fit.solution.direction, is_at_rim, job)
    radius_series += np.einsum("bk,bkn->bn", gradient, fit.influence)
    return Region(
        centre=add_error_bars(block.faults(job), fit, job),
        radius=radius,
        radius_stats=job.stats(radius_series),
    )
