"""The conjugate posterior Dirichlet(α): its estimate, its moments, and its overlap with another.

The formulas are in `core.dirichlet`. That code takes draws of α, ``(vector, category, sample)``, so
here each α is passed as a single draw.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mcbhatta._checks import check_memory, positive_array
from mcbhatta._errors import InputError
from mcbhatta._public import public
from mcbhatta.adapter.labels.count_containers import as_labelled
from mcbhatta.adapter.pairs.pair_layout import Vectors, layout_against, layout_among
from mcbhatta.core.conditional.collapsed import linearise_concentration, solve_exact
from mcbhatta.core.dirichlet import roots_and_spread
from mcbhatta.core.estimator.moments import check_pair_size
from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import LINEAR, SQUARED, check_loss, find_loss
from mcbhatta.exact._results import exact_result, vector_labels

# The metrics that have a closed form, and the loss whose moments give each.
LOSS_OF_METRIC = {"B": LINEAR, "B^2": SQUARED}

# The memory that `distance` allows for each pair: four float64 arrays over the pairs.
BYTES_PER_PAIR = 32.0


def _as_single_draw(alpha: np.ndarray) -> np.ndarray:
    """Return concentrations ``(*batch, category)`` as ``(vector, category, 1)``."""
    return alpha.reshape(-1, alpha.shape[-1], 1)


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
    labels = vector_labels(alpha, values.shape)
    fit = linearise_concentration(_as_single_draw(values), Job(find_loss(loss)), solve=solve_exact)
    direction = fit.solution.direction.reshape(values.shape)
    # The single draw stands for the whole posterior, so its loss is the risk.
    risk = fit.losses.reshape(values.shape[:-1])
    return exact_result(labels, direction, risk, loss)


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
    labels = vector_labels(alpha, values.shape)
    category_count = values.shape[-1]
    check_pair_size(values.size // category_count, category_count, "mb.exact.dirichlet")
    single_draw = _as_single_draw(values)

    mean_roots, _ = roots_and_spread(single_draw, find_loss(LINEAR))
    first_moment = mean_roots.reshape(values.shape)

    roots, spread = roots_and_spread(single_draw, find_loss(SQUARED))
    second_moment = roots * roots.mT + spread * np.eye(category_count)
    second_moment = second_moment.reshape(*values.shape, category_count)

    variables = {
        "sqrt_p": labels.entries(first_moment),
        "sqrt_p_mcse": labels.entries(np.zeros_like(first_moment)),
        "sqrt_pp": labels.pairs(second_moment),
        "sqrt_pp_mcse": labels.pairs(np.zeros_like(second_moment)),
    }
    return labels.dataset(variables)


def _read_side(alpha: Any, name: str) -> tuple[np.ndarray, Vectors]:
    """Return one side's checked concentrations, ``(vector, category, 1)``, and their labels."""
    alpha = as_labelled(alpha)
    values = positive_array(alpha, name)
    labels = vector_labels(alpha, values.shape)
    sizes = dict(zip(labels.dims, values.shape, strict=True))
    return _as_single_draw(values), Vectors(labels, sizes)


def _moments_of_side(
    alpha: np.ndarray, positions: np.ndarray, metric: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the roots and spread of the vectors at `positions`, as ``(*positions, category)``."""
    roots, spread = roots_and_spread(alpha.copy(), find_loss(LOSS_OF_METRIC[metric]))
    return roots[positions, :, 0], spread[positions, :, 0]


@public("exact.distance")
def distance(
    alpha: Any, *, to: Any = None, between: Hashable | None = None, metric: str = "B"
) -> xr.Dataset:
    """E[B] or E[B²] between independent vectors that are each Dirichlet.

    With m = E[√p] and M = E[√p √pᵀ], they are m·m′ and tr(MM′).

    Parameters
    ----------
    alpha : array, DataFrame or DataArray
        The posterior concentrations, with categories on the last axis.
    to : array, DataFrame or DataArray, optional
        The concentrations of the other side. Without it, all pairs along `between`.
    between : str, optional
        As for `mb.distance`.
    metric : {"B", "B^2"}
        The other metrics have no closed form.

    Returns
    -------
    xarray.Dataset
        ``distance``, with an ``mcse`` of zero.

    See Also
    --------
    mcbhatta.distance : The same from draws, with an interval.
    mcbhatta.validate : Checks a sampled result against this.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> round(float(mb.exact.distance([1, 1], to=[1, 1]).distance), 4)  # 2·(2/3)²
    0.8889
    """
    if not isinstance(metric, str) or metric not in LOSS_OF_METRIC:
        raise InputError(f"metric is {metric!r}. Only 'B' and 'B^2' have a closed form.")
    left_alpha, left_vectors = _read_side(alpha, "alpha")
    if to is None:
        right_alpha = left_alpha
        layout = layout_among(left_vectors, between, "alpha")
    else:
        right_alpha, right_vectors = _read_side(to, "to")
        layout = layout_against(left_vectors, right_vectors, between)
    size = layout.left.size * layout.right.shape[1]
    check_memory(BYTES_PER_PAIR * size, f"Comparing {size:,} pairs", "Pass fewer vectors.")
    if layout.order is not None:
        right_alpha = right_alpha[:, layout.order]

    left_roots, left_spread = _moments_of_side(left_alpha, layout.left, metric)
    right_roots, right_spread = _moments_of_side(right_alpha, layout.right, metric)
    mean = left_roots @ right_roots.mT
    if metric == "B^2":
        # With M = ssᵀ + diag(d), tr(MM′) = (s·s′)² + s²·d′ + d·(s′² + d′).
        mean = (
            mean**2
            + left_roots**2 @ right_spread.mT
            + left_spread @ (right_roots**2 + right_spread).mT
        )

    attrs = {}
    if to is None:
        # A vector is not independent of itself, and their overlap is one. The rest is made
        # symmetric, which it is only up to rounding.
        is_same_vector = np.eye(mean.shape[1], dtype=bool)
        mean = np.where(is_same_vector, 1, (mean + mean.mT) / 2)
        attrs["between"] = str(layout.between)
    variables = {"distance": layout.labelled(mean), "mcse": layout.labelled(0 * mean)}
    return layout.labels.dataset(variables, metric=metric, **attrs)
