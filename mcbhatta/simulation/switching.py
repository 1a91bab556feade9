"""Whether a refit of a study has its components in another order than the truth has."""

import numpy as np
import pymc as pm

from mcbhatta.analysis.switching import reconciling_axes
from mcbhatta.core.mcse.checks import GROSS_R_HAT
from mcbhatta.ppl.graph import upstream

# A posterior that is merely unlucky does not miss the truth by this many standard deviations.
_FAR_FROM_TRUTH = 4
# Chains that have each settled show no more than this between their halves. Sticky chains do, and
# their means can mirror each other by chance.
_SETTLED = 1 / 3


def has_components(model: pm.Model) -> bool:
    """Return whether the model has latent classes, or a mixture of one family of distributions."""
    if model.discrete_value_vars:
        return True
    for variable in upstream(model.basic_RVs):
        if variable.owner and isinstance(variable.owner.op, pm.Mixture.rv_type):
            _generator, _weights, *components = variable.owner.inputs
            # A zero-inflated distribution is a mixture too, but its parts cannot swap.
            if len({type(component.owner.op) for component in components}) == 1:
                return True
    return False


def chains_switched(roots: np.ndarray, r_hat: float) -> bool:
    """Return whether the chains of a refit disagree, and a permutation reconciles them.

    `roots` are those of the draws, ``(chain, draw, *batch, category)``.
    """
    if len(roots) < 2 or not r_hat > GROSS_R_HAT:
        return False
    means = roots.mean(1)
    half = roots.shape[1] // 2
    drifts = (roots[:, :half].mean(1) - roots[:, half:].mean(1)) / 2
    if np.square(drifts).mean(0).sum() > _SETTLED**2 * means.var(0).sum():
        return False
    return reconciling_axes(means, range(means.ndim - 1)) is not None


def switched_from_truth(roots: np.ndarray, truth: np.ndarray) -> bool:
    """Return whether a chain rules the truth out, and yet finds it in another order.

    `roots` are ``(chain, draw, *batch, category)``, and the roots of the truth lack the first two
    axes. A wrong prior can do the same by chance, so this says something only of a mixture.
    """
    for chain in roots:
        mean = chain.mean(0)
        if not (np.abs(mean - truth) > _FAR_FROM_TRUTH * chain.std(0)).any():
            continue
        if reconciling_axes(np.stack([truth, mean]), range(truth.ndim)) is not None:
            return True
    return False
