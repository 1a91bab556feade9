"""The conjugate posterior."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mcbhatta._checks import positive_array
from mcbhatta._public import public
from mcbhatta.core.conditional.collapsed import linearise_concentration, solve_exact
from mcbhatta.core.dirichlet import roots_and_spread
from mcbhatta.core.estimator.moments import check_pair_size
from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import LINEAR, SQUARED, check_loss, find_loss
from mcbhatta.exact._results import exact_result, labels_like


@public("exact.dirichlet")
def dirichlet(alpha: ArrayLike, *, loss: str = SQUARED) -> xr.Dataset:
    """The Bayes estimate and its risk for p ~ Dirichlet(`alpha`), in O(K) time and memory.

    Parameters
    ----------
    alpha : array or DataArray
        The posterior concentration, prior plus counts, with categories on the last axis.

    Returns
    -------
    xarray.Dataset
        ``estimate`` and ``risk``, with ``mcse`` and ``risk_mcse`` of zero.

    See Also
    --------
    mcbhatta.validate : Checks a sampled result against this.
    mcbhatta.estimate_collapsed : When the concentration is itself uncertain.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> mb.exact.dirichlet([0.5, 10.5]).estimate.values.round(6)
    array([0.029753, 0.970247])
    """
    check_loss(loss)
    values = positive_array(alpha, "alpha")
    labels = labels_like(alpha, values.shape)
    columns = values.reshape(-1, values.shape[-1], 1)
    fit = linearise_concentration(columns, Job(find_loss(loss)), solve=solve_exact)
    direction, risk = fit.solution.direction, fit.losses
    return exact_result(
        labels, direction.reshape(values.shape), risk.reshape(values.shape[:-1]), loss
    )


@public("exact.dirichlet_moments")
def dirichlet_moments(alpha: ArrayLike) -> xr.Dataset:
    """E[√p] and E[√(p_i p_j)] for p ~ Dirichlet(`alpha`), in the form of `mb.moments`.

    With A = Σα and u = Γ(α+½)/Γ(α), they are u·Γ(A)/Γ(A+½) and (uuᵀ + diag(α − u²))/A.

    Parameters
    ----------
    alpha : array or DataArray
        The posterior concentration, prior plus counts, with categories on the last axis.

    Returns
    -------
    xarray.Dataset
        ``sqrt_p`` and ``sqrt_pp``, each with an ``_mcse`` of zero.

    See Also
    --------
    mcbhatta.moments : The same from draws.
    mcbhatta.validate : Checks a sampled result against this.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> mb.exact.dirichlet_moments([1, 1]).sqrt_p.values.round(4)
    array([0.6667, 0.6667])
    """
    values = positive_array(alpha, "alpha")
    labels, categories = labels_like(alpha, values.shape), values.shape[-1]
    check_pair_size(values.size // categories, categories, "mb.exact.dirichlet")
    flat = values.reshape(-1, categories, 1)
    first = roots_and_spread(flat, find_loss(LINEAR))[0].reshape(values.shape)
    roots, spread = roots_and_spread(flat, find_loss(SQUARED))
    second = (roots * roots.mT + spread * np.eye(categories)).reshape(*values.shape, categories)
    variables = {
        "sqrt_p": labels.entries(first),
        "sqrt_p_mcse": labels.entries(np.zeros_like(first)),
        "sqrt_pp": labels.pairs(second),
        "sqrt_pp_mcse": labels.pairs(np.zeros_like(second)),
    }
    return labels.dataset(variables)
