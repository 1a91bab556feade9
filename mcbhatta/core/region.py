"""The ball around the estimate, measured by the loss, that holds a given posterior mass."""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.estimator.error_bars import Estimated, add_error_bars
from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.series import SeriesStats, quantile_influence
from mcbhatta.core.regret import risk_gradient


class Region(NamedTuple):
    centre: Estimated
    radius: np.ndarray
    radius_stats: SeriesStats


def region_block(block: Posterior, job: Job, _: np.ndarray, *, prob: float) -> Region:
    fit = block.fit(job)
    radius, influence, near = quantile_influence(fit.losses, prob, job.weights)
    # The centre is estimated too; moving it changes the losses of the draws at the rim.
    rim = near * (1.0 if job.weights is None else job.weights)
    roots = block.roots(job)
    shares = rim / np.maximum(rim.sum(1, keepdims=True), 1e-300)
    direction = fit.solution.direction
    gradient = risk_gradient(roots, direction, job.loss.pull(roots, direction) * shares, job.loss)
    influence += np.einsum("bk,bkn->bn", gradient, fit.influence)
    return Region(add_error_bars(block.faults(job), fit, job), radius, job.stats(influence))
