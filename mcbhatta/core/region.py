"""The ball around the estimate, measured by the loss, that holds a given posterior mass."""

import numpy as np

from mcbhatta.core.estimate import fit_fields, linearise_block
from mcbhatta.core.job import Fields, Job, pack
from mcbhatta.core.regret import risk_gradient
from mcbhatta.core.reliability import draw_faults
from mcbhatta.core.series import quantile_influence


def region_block(block: np.ndarray, job: Job, _: np.ndarray, *, prob: float) -> Fields:
    fit = linearise_block(block, job)
    radius, influence, near = quantile_influence(fit.losses, prob, job.weights)
    # The centre is estimated too; moving it changes the losses of the draws at the rim.
    rim = near * (1.0 if job.weights is None else job.weights)
    roots = job.backend.roots(block, job.normalize)
    shares = rim / np.maximum(rim.sum(1, keepdims=True), 1e-300)
    gradient = risk_gradient(roots, fit.solution.direction, job.loss, shares)
    influence += np.einsum("bk,bkn->bn", gradient, fit.influence)
    return fit_fields(draw_faults(block), fit, job) | {
        "radius": radius,
        "radius_stats": pack(job.stats(influence)),
    }
