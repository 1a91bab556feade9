"""Labels in and out of the exact paths."""

from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta.adapter.labels.labels import Labels


def labels_like(given: Any, shape: tuple[int, ...], coins: bool = False) -> Labels:
    """Those of a DataArray, or the default names that `estimate` gives a bare array."""
    if not coins and (not shape or shape[-1] < 2 or 0 in shape):
        raise InputError(f"Got the shape {shape}. The last axis needs at least two categories.")
    if not isinstance(given, xr.DataArray) or given.shape != shape:
        dims = [f"p_dim_{axis}" for axis in range(len(shape))]
        given = xr.DataArray(np.broadcast_to(0, shape), dims=dims)
    return Labels.of(given, None if coins else given.dims[-1])


def exact_result(labels: Labels, direction: np.ndarray, risk: np.ndarray, loss: str) -> xr.Dataset:
    variables = {
        "estimate": labels.entries(direction**2),
        "mcse": labels.entries(np.zeros_like(direction)),
        "risk": labels.vectors(risk),
        "risk_mcse": labels.vectors(np.zeros_like(risk)),
    }
    return labels.dataset(variables, loss=loss)
