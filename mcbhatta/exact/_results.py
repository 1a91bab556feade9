"""The labels of the exact functions' inputs, and the labelled results that they return."""

from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta.adapter.labels.labels import Labels


def _labelled_template(argument: Any, shape: tuple[int, ...]) -> xr.DataArray:
    """Return `argument` if it is a DataArray of this shape, or else one with default dims.

    The default names are those that `estimate` gives a bare array.
    """
    if isinstance(argument, xr.DataArray) and argument.shape == shape:
        return argument
    dims = [f"p_dim_{axis}" for axis in range(len(shape))]
    return xr.DataArray(np.broadcast_to(0, shape), dims=dims)


def vector_labels(argument: Any, shape: tuple[int, ...]) -> Labels:
    """Return the labels for vectors ``(*batch, category)``, from `argument` if it has any."""
    if not shape or shape[-1] < 2 or 0 in shape:
        raise InputError(f"Got the shape {shape}. The last axis needs at least two categories.")
    template = _labelled_template(argument, shape)
    return Labels.of(template, template.dims[-1])


def coin_labels(argument: Any, batch_shape: tuple[int, ...]) -> Labels:
    """Return the labels for a batch of coins, from `argument` if it has any."""
    return Labels.of(_labelled_template(argument, batch_shape), None)


def exact_result(labels: Labels, direction: np.ndarray, risk: np.ndarray, loss: str) -> xr.Dataset:
    """Return an estimate and its risk as `estimate` labels them, with errors of zero.

    `direction` is ``(*batch, category)``, and `risk` has the shape of the batch.
    """
    variables = {
        "estimate": labels.entries(direction**2),
        "mcse": labels.entries(np.zeros_like(direction)),
        "risk": labels.vectors(risk),
        "risk_mcse": labels.vectors(np.zeros_like(risk)),
    }
    return labels.dataset(variables, loss=loss)
