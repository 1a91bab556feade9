"""What doubling the strength of a prior does to the estimate, to first order.

The *strength* of a prior is the power to which its density is raised. The derivative of the
estimate with respect to the logarithm of that power is Cov(ψ, log prior).

That covariance errs in two ways: as any mean over draws does, and because ψ is taken at an estimate
that errs too. For a rare category the two are of one size. The series that holds both is the
derivative of the weighted influence series with respect to the same power, and a small reweighting
finds it for any loss.
"""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.series import SeriesStats, cautious_variance
from mcbhatta.core.sensitivity.shares import Step

LOG_OF_DOUBLING = np.log(2)

# The reweighting changes no weight by more than this share. Only the error bars come from it. With
# less, the tolerances of the wide route would show in them, and with more, the curvature.
LARGEST_TILT = 0.05


class PriorEffect(NamedTuple):
    """What doubling one prior's strength does to each vector."""

    shift: np.ndarray
    """The change of the estimate, ``(vector, category)``."""
    shift_mcse: np.ndarray
    shift_stats: SeriesStats
    """Those of the shift's series, for the checks."""
    step: Step


def prior_block(
    block: Posterior, job: Job, positions: np.ndarray, *, log_prior: np.ndarray
) -> PriorEffect:
    """Return the effect of one prior on each vector. `log_prior` is ``(sample,)``, and varies."""
    fit = block.fit(job)
    direction = fit.solution.direction
    weights = np.ones(len(log_prior)) if job.weights is None else job.weights
    change = LOG_OF_DOUBLING * (log_prior - job.average(log_prior))
    step = fit.influence @ (weights * change) / len(change)

    tilt = LARGEST_TILT / np.abs(change).max()
    tilted_weights = weights * (1 + tilt * change)
    tilted_fit = block.fit(job._replace(weights=tilted_weights))
    tilted_direction = tilted_fit.solution.direction

    # The series of the direction is wφ, and that of the estimate is 2a·wφ. Their derivatives are
    # written over the two influences, which are each as large as the draws. With a prime for what
    # is tilted, step_series = (w′φ′ − wφ)/tilt, and
    # shift_series = 2(a′ − a)/tilt·wφ + 2a′·step_series.
    weighted_influence = np.multiply(fit.influence, weights, out=fit.influence)
    step_series = np.multiply(tilted_fit.influence, tilted_weights, out=tilted_fit.influence)
    step_series -= weighted_influence
    step_series /= tilt
    shift_series = weighted_influence
    shift_series *= 2 * (tilted_direction - direction)[..., None] / tilt
    shift_series += 2 * tilted_direction[..., None] * step_series
    square_series = 2 * np.einsum("vk,vkn->vn", step, step_series)

    # The weights are in the series already.
    unweighted = job._replace(weights=None)
    shift_stats = unweighted.stats(shift_series)
    # A product with a log density has a long tail, so the bars get a margin.
    return PriorEffect(
        shift=2 * direction * step,
        shift_mcse=np.sqrt(cautious_variance(shift_stats)),
        shift_stats=shift_stats,
        step=Step(
            value=step,
            mcse=unweighted.stats(step_series).mcse,
            square_mcse=np.sqrt(cautious_variance(unweighted.stats(square_series))),
        ),
    )
