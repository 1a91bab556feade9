"""A posterior on finitely many points."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mcbhatta._checks import broadcast, probability_array, real_array, refuse_where
from mcbhatta._errors import InputError, warn_unreliable
from mcbhatta._public import public
from mcbhatta.adapter.labels.alignment import by_label, from_pandas
from mcbhatta.core.losses import SQUARED, check_loss, find_loss, solve_linear, solve_squared
from mcbhatta.core.roots import SUM_TOLERANCE, as_coins
from mcbhatta.exact._results import exact_result, labels_like


def solve_discrete(roots: np.ndarray, mass: np.ndarray, loss: str) -> tuple[np.ndarray, np.ndarray]:
    """Direction and risk, for roots ``(vector, category, point)`` and mass that sums to one."""
    record = find_loss(loss)
    if not record.by_eigenvector:
        direction = solve_linear(np.einsum("bkn,bn->bk", roots, mass)).direction
    else:
        scaled = roots * np.sqrt(mass[:, None])
        if roots.shape[1] <= max(roots.shape[2], 2):
            solution = solve_squared(scaled @ scaled.mT)
            direction = solution.direction
        else:
            # With fewer points than categories, the same eigenproblem is smaller on the points.
            solution = solve_squared(scaled.mT @ scaled)
            direction = solve_linear(np.einsum("bkn,bn->bk", scaled, solution.direction)).direction
        if (solution.rival_values > (1 - 1e-12) * solution.value[:, None]).any():
            warn_unreliable(
                "The top two eigenvalues tie, so the 1-B^2 estimate is one of many with the same "
                "risk. Report the modes separately, or use loss='1-B'."
            )
    return direction, (record.of_draws(roots, direction) * mass).sum(1)


@public("exact.discrete")
def discrete(
    points: ArrayLike, weights: ArrayLike | None = None, *, loss: str = SQUARED
) -> xr.Dataset:
    """The Bayes estimate and its risk for a posterior with mass `weights` on `points`.

    Parameters
    ----------
    points : array, DataFrame or DataArray
        ``(..., point, category)``, or 1-D for single probabilities.
    weights : array, optional
        ``(..., point)``, on any scale, and equal by default. Leading axes broadcast.

    Returns
    -------
    xarray.Dataset
        ``estimate`` and ``risk``, with ``mcse`` and ``risk_mcse`` of zero.

    See Also
    --------
    mcbhatta.estimate : For points that are draws, and so have an MC error.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> mb.exact.discrete([[1, 0], [0, 1]], [3, 1], loss="1-B").estimate.values.round(3)
    array([0.9, 0.1])
    """
    check_loss(loss)
    values = probability_array(points, "points")
    if values.ndim == 0 or values.size == 0:
        raise InputError("points holds no list of points. Pass an array (point, category).")
    coins = values.ndim == 1
    if coins:
        values = as_coins(values[:, None])
    totals = values.sum(-1)
    refuse_where(
        np.abs(totals - 1) > SUM_TOLERANCE,
        totals,
        "The sum of points",
        "each must sum to one along the last axis",
    )
    if isinstance(points, xr.DataArray):
        along = points.dims[: None if coins else -1]
        if isinstance(weights, xr.DataArray) and set(weights.dims) <= set(along):
            ordered = by_label(weights, points.indexes, "weights").variable
            weights = ordered.set_dims({dim: points.sizes[dim] for dim in along}).values
        weights = from_pandas(weights, along, points.indexes, "weights")
    elif isinstance(points, pd.Series | pd.DataFrame):
        weights = from_pandas(weights, ("point",), {"point": points.index}, "weights")
    mass = np.ones(values.shape[-2]) if weights is None else real_array(weights, "weights")
    if mass.shape[-1:] != values.shape[-2:-1]:
        raise InputError(
            f"weights has shape {mass.shape}, for {values.shape[-2]} points. Give one for each."
        )
    refuse_where(
        ~np.isfinite(mass) | (mass < 0), mass, "weights", "weights must be finite and not negative"
    )
    if not (mass.max(-1) > 0).all():
        raise InputError("All the weights are zero. At least one point needs a positive weight.")
    mass = mass / mass.max(-1, keepdims=True)
    roots, mass = broadcast(points=np.sqrt(values / totals[..., None]), weights=mass[..., None])
    *batch, count, categories = roots.shape
    mass = mass[..., 0].reshape(-1, count)
    direction, risk = solve_discrete(
        roots.reshape(-1, count, categories).mT, mass / mass.sum(1, keepdims=True), loss
    )
    like = (
        points.isel({points.dims[-2]: 0}, drop=True)
        if isinstance(points, xr.DataArray) and not coins
        else None
    )
    labels = labels_like(like, tuple(batch) if coins else (*batch, categories), coins)
    return exact_result(labels, direction.reshape(*batch, categories), risk.reshape(batch), loss)
