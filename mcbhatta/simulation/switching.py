"""Whether a refit of a study has its components in another order than the truth has.

The components of a mixture can swap their labels without changing the likelihood. A refit in which
they did has a large loss that is no fault of the estimator, so a study says when that happened.
"""

import numpy as np
import pymc as pm

from mcbhatta.analysis.switching import reconciling_axes
from mcbhatta.core.mcse.checks import GROSS_R_HAT
from mcbhatta.ppl.pymc_internals import mixture_components
from mcbhatta.ppl.pytensor_internals import upstream

# A posterior that is merely unlucky does not miss the truth by this many standard deviations.
FAR_FROM_TRUTH = 4

# Chains that have each settled drift between their halves by no more than this share of what they
# differ from each other. Sticky chains do, and their means can mirror each other by chance.
SETTLED_DRIFT = 1 / 3


def has_components(model: pm.Model) -> bool:
    """Return whether the model has latent classes, or a mixture of one family of distributions."""
    if model.discrete_value_vars:
        return True
    for variable in upstream(model.basic_RVs):
        components = mixture_components(variable)
        if components is None:
            continue
        families = {type(component.owner.op) for component in components}
        # A zero-inflated distribution is a mixture too, but its parts cannot swap.
        if len(families) == 1:
            return True
    return False


def have_chains_switched(roots: np.ndarray, r_hat: float) -> bool:
    """Return whether the chains of a refit disagree, and a permutation reconciles them.

    `roots` are those of the draws, ``(chain, draw, *batch, category)``.
    """
    chains_disagree = len(roots) >= 2 and r_hat > GROSS_R_HAT
    if not chains_disagree:
        return False
    chain_means = roots.mean(1)
    half = roots.shape[1] // 2
    drifts = (roots[:, :half].mean(1) - roots[:, half:].mean(1)) / 2
    variance_within = np.square(drifts).mean(0).sum()
    variance_between = chain_means.var(0).sum()
    if variance_within > SETTLED_DRIFT**2 * variance_between:
        return False
    return reconciling_axes(chain_means, range(chain_means.ndim - 1)) is not None


def has_switched_from_truth(roots: np.ndarray, truth: np.ndarray) -> bool:
    """Return whether a chain rules the truth out, and yet finds it in another order.

    `roots` are ``(chain, draw, *batch, category)``, and the roots of the truth lack the first two
    axes. A wrong prior can do the same by chance, so this says something only of a mixture.
    """
    for chain in roots:
        mean = chain.mean(0)
        is_far = np.abs(mean - truth) > FAR_FROM_TRUTH * chain.std(0)
        if not is_far.any():
            continue
        if reconciling_axes(np.stack([truth, mean]), range(truth.ndim)) is not None:
            return True
    return False
