"""A posterior on finitely many points, whose moments are weighted sums."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mcbhatta._checks import broadcast, probability_array, real_array, refuse_where
from mcbhatta._errors import InputError, warn_unreliable
from mcbhatta._public import public
from mcbhatta.adapter.labels.alignment import by_label, from_pandas
from mcbhatta.adapter.labels.labels import Labels
from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import (
    LINEAR,
    SQUARED,
    Loss,
    check_loss,
    find_loss,
    solve_linear,
    solve_squared,
)
from mcbhatta.core.roots import SUM_TOLERANCE, as_coins
from mcbhatta.exact._results import coin_labels, exact_result, vector_labels

# Two eigenvalues tie if they are within this share of each other. There is no Monte Carlo error
# here, so only rounding has to be allowed for.
TIE_TOLERANCE = 1e-12


def _direction_of_sum(roots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the unit vectors along Σ weight·roots, as ``(vector, category)``."""
    return solve_linear(np.einsum("bkn,bn->bk", roots, weights)).direction


def _top_eigenvector_of_points(roots: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Return the top eigenvector of M = Σ mass·ssᵀ, and warn if it is not unique.

    M is XXᵀ, where the columns of X are the points' roots s times √mass.
    """
    _, category_count, point_count = roots.shape
    scaled_roots = roots * np.sqrt(mass[:, None])
    if category_count <= max(point_count, 2):
        solution = solve_squared(scaled_roots @ scaled_roots.mT)
        direction = solution.direction
    else:
        # With fewer points than categories, XᵀX is smaller. It has the same top eigenvalues, and X
        # maps its eigenvectors to those of M.
        solution = solve_squared(scaled_roots.mT @ scaled_roots)
        direction = _direction_of_sum(scaled_roots, solution.direction)

    if (solution.rival_values > (1 - TIE_TOLERANCE) * solution.value[:, None]).any():
        warn_unreliable(
            "The top two eigenvalues tie, so the 1-B^2 estimate is one of many with the same "
            "risk. Report the modes separately, or use loss='1-B'."
        )
    return direction


def _direction_for_any_loss(roots: np.ndarray, mass: np.ndarray, loss: Loss) -> np.ndarray:
    """Return the directions from the loss's own moment, with the points as weighted draws.

    A job has one set of weights, so the vectors are taken one at a time.
    """
    directions = []
    for vector_roots, vector_mass in zip(roots, mass, strict=True):
        job = Job(loss=loss, weights=vector_mass * len(vector_mass))
        moment = loss.moment(vector_roots[None], spread=None, job=job)
        directions.append(loss.solve(moment).direction)
    return np.concatenate(directions)


def solve_discrete(
    roots: np.ndarray, mass: np.ndarray, loss_name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Bayes estimate's direction, ``(vector, category)``, and its risk, ``(vector,)``.

    `roots` is ``(vector, category, point)``. `mass` is ``(vector, point)``, and sums to one.
    """
    loss = find_loss(loss_name)
    if loss.name == SQUARED:
        direction = _top_eigenvector_of_points(roots, mass)
    elif loss.name == LINEAR:
        direction = _direction_of_sum(roots, mass)
    else:
        direction = _direction_for_any_loss(roots, mass, loss)
    risk = (loss.of_draws(roots, direction) * mass).sum(1)
    return direction, risk


def _read_points(points: ArrayLike) -> tuple[np.ndarray, bool]:
    """Return the points' roots, ``(..., point, category)``, and whether they are a coin's."""
    values = probability_array(points, "points")
    if values.ndim == 0 or values.size == 0:
        raise InputError("points holds no list of points. Pass an array (point, category).")
    is_coin = values.ndim == 1
    if is_coin:
        values = as_coins(values[:, None])
    totals = values.sum(-1)
    refuse_where(
        np.abs(totals - 1) > SUM_TOLERANCE,
        totals,
        "The sum of points",
        "each must sum to one along the last axis",
    )
    return np.sqrt(values / totals[..., None]), is_coin


def _align_weights(weights: Any, points: ArrayLike, *, is_coin: bool) -> Any:
    """Return the weights in the order of the points, where both have labels to go by."""
    if isinstance(points, pd.Series | pd.DataFrame):
        return from_pandas(weights, ("point",), {"point": points.index}, "weights")
    if not isinstance(points, xr.DataArray):
        return weights

    weight_dims = points.dims if is_coin else points.dims[:-1]
    if isinstance(weights, xr.DataArray) and set(weights.dims) <= set(weight_dims):
        ordered = by_label(weights, points.indexes, "weights").variable
        weights = ordered.set_dims({dim: points.sizes[dim] for dim in weight_dims}).values
    return from_pandas(weights, weight_dims, points.indexes, "weights")


def _read_weights(weights: ArrayLike | None, point_count: int) -> np.ndarray:
    """Return the checked weights, ``(..., point)``, scaled so that their sum cannot overflow."""
    mass = np.ones(point_count) if weights is None else real_array(weights, "weights")
    if mass.shape[-1:] != (point_count,):
        raise InputError(
            f"weights has shape {mass.shape}, for {point_count} points. Give one for each."
        )
    refuse_where(
        ~np.isfinite(mass) | (mass < 0), mass, "weights", "weights must be finite and not negative"
    )
    if not (mass.max(-1) > 0).all():
        raise InputError("All the weights are zero. At least one point needs a positive weight.")
    return mass / mass.max(-1, keepdims=True)


def _labels_of_estimate(points: ArrayLike, shape: tuple[int, ...], *, is_coin: bool) -> Labels:
    """Return the labels for an estimate ``(*batch, category)``, which are those of one point."""
    if is_coin:
        return coin_labels(None, shape[:-1])
    if not isinstance(points, xr.DataArray):
        return vector_labels(None, shape)
    first_point = points.isel({points.dims[-2]: 0}, drop=True)
    return vector_labels(first_point, shape)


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
    roots, is_coin = _read_points(points)
    point_count, category_count = roots.shape[-2:]
    mass = _read_weights(_align_weights(weights, points, is_coin=is_coin), point_count)

    roots, mass = broadcast(points=roots, weights=mass[..., None])
    batch_shape = roots.shape[:-2]
    roots = roots.reshape(-1, point_count, category_count).mT
    mass = mass[..., 0].reshape(-1, point_count)
    direction, risk = solve_discrete(roots, mass / mass.sum(1, keepdims=True), loss)

    shape = (*batch_shape, category_count)
    labels = _labels_of_estimate(points, shape, is_coin=is_coin)
    return exact_result(labels, direction.reshape(shape), risk.reshape(batch_shape), loss)
