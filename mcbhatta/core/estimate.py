"""The estimate of each vector in a block, with the statistics behind its error bar."""

import numpy as np

from mcbhatta.core import wide
from mcbhatta.core.estimators import Linearised, linearise
from mcbhatta.core.job import Fields, Job, pack, unpack
from mcbhatta.core.losses import LINEAR
from mcbhatta.core.reliability import draw_faults, mind_the_tail, starts_far
from mcbhatta.core.series import SeriesStats, average, quantiles, sorted_quantiles


def optimism(value: np.ndarray, direction_mcse: np.ndarray, loss: str) -> np.ndarray:
    """How far the risk is understated because the estimate was fitted to the same draws.

    Exact to second order for 1−B; for 1−B² an upper bound, tight when the risk is small.
    """
    return value * np.square(direction_mcse).sum(-1) / (2 if loss == LINEAR else 1)


def _fields(faults: np.ndarray, fit: Linearised, stats: SeriesStats, job: Job) -> Fields:
    return {
        "direction": fit.solution.direction,
        "direction_stats": pack(stats),
        "risk": average(fit.losses, job.weights),
        "risk_stats": pack(mind_the_tail(job.stats(fit.losses), fit.losses)),
        "optimism": optimism(fit.solution.value, stats.mcse, job.loss),
        "tie": fit.tie,
        "faults": faults,
        "starts_far": starts_far(fit.losses, job.chains, job.weights),
    }


def fit_fields(faults: np.ndarray, fit: Linearised, job: Job) -> Fields:
    """`faults` are those of `draw_faults`."""
    return _fields(faults, fit, job.stats(fit.influence), job)


def linearise_block(block: np.ndarray, job: Job) -> Linearised:
    """`linearise` for any number of categories, with the whole influence series."""
    if block.shape[-1] > wide.DENSE_UP_TO:
        return wide.linearise(block, job, lambda influence: influence)
    return linearise(job.backend.roots(block, job.normalize), job)


def estimate_block(block: np.ndarray, job: Job, _: np.ndarray) -> Fields:
    if block.shape[-1] <= wide.DENSE_UP_TO:
        return fit_fields(draw_faults(block), linearise_block(block, job), job)
    # Only the statistics of each slab's influence series are kept.
    fit = wide.linearise(block, job, lambda influence: pack(job.stats(influence)))
    return _fields(draw_faults(block), fit, unpack(fit.influence), job)


def marginals_block(block: np.ndarray, job: Job, _: np.ndarray, *, prob: float) -> Fields:
    """The posterior mean and equal-tailed credible interval of each category."""
    values = job.backend.unscaled(block)
    values /= values.sum(1, keepdims=True)
    levels = [(1 - prob) / 2, (1 + prob) / 2]
    mean = average(values, job.weights)
    if job.weights is None:
        values.sort()
        lower, upper = sorted_quantiles(values, levels)
    else:
        lower, upper = quantiles(values, levels, job.weights)
    return {"mean": mean, "lower": lower, "upper": upper}
