"""The group of a trace that holds each draw's position and gradient. Its layout is stored."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._memory import check_memory

PARAMETER = "unconstrained_parameter"
UNCHECKED = "unchecked"
"""The attr that says what `add_gradients` could not confirm."""
_VARIABLES = "position", "gradient"
Dims = tuple[Hashable, ...]


class Unusable(Exception):
    """Says why the gradients do not apply to these draws."""


def gradient_group(
    draws: xr.DataArray, position: np.ndarray, gradient: np.ndarray, names: Sequence[str]
) -> xr.Dataset:
    """`draws` has just the sample dims. The arrays are ``(draw, parameter)``."""
    dims, shape = (*draws.dims, PARAMETER), (*draws.shape, -1)
    arrays = ((dims, values.reshape(shape)) for values in (position, gradient))
    group = xr.Dataset(dict(zip(_VARIABLES, arrays, strict=True)), draws.coords)
    return group.assign_coords({PARAMETER: list(names)})


def _labels(array: xr.DataArray, dims: Dims) -> pd.MultiIndex:
    """The chain and draw of each sample, however those are stacked."""
    names = ("chain", "draw") if {"chain", "draw"} <= {*array.coords, *array.dims} else dims
    sizes = {dim: array.sizes[dim] for dim in dims}
    levels = (array[name].variable.to_base_variable().set_dims(sizes) for name in names)
    return pd.MultiIndex.from_arrays([level.transpose(*dims).values.ravel() for level in levels])


def at_draws(stored: xr.DataArray, draws: xr.DataArray, dims: Dims) -> np.ndarray:
    """As ``(draw, ...)``, by the labels of `draws`, whose sample dims are `dims`."""
    theirs = tuple(dim for dim in stored.dims if dim in (*dims, "chain", "draw", "sample"))
    stored = stored.transpose(*theirs, ...)
    have, wanted = _labels(stored, theirs), _labels(draws, dims)
    rows: Any = slice(None)
    if not have.equals(wanted):
        if not have.is_unique or have.nlevels != wanted.nlevels:
            raise Unusable("their draws cannot be matched with the posterior's")
        rows = have.get_indexer(wanted)
        if (rows < 0).any():
            raise Unusable("the posterior has draws that they lack")
    check_memory(2.0 * stored.nbytes, "Reading the gradients", "Drop that group of the trace.")
    return stored.values.reshape(len(have), *stored.shape[len(theirs) :])[rows]


def check_not_picked(draws: xr.DataArray, dims: Dims) -> None:
    """Draws that were picked by their values follow another density, and leave uneven gaps."""
    labels = _labels(draws, dims)
    numbers = labels.get_level_values(-1)
    if numbers.dtype.kind not in "iu":
        return
    chain = labels.codes[0] if labels.nlevels > 1 else np.zeros(len(labels))
    steps = np.diff(numbers.to_numpy(np.int64))[np.diff(chain) == 0]
    # The labels start again where one run was joined to another.
    if len(np.unique(steps[steps >= 0])) > 1:
        raise Unusable(
            "the draws are unevenly spaced, as when they are picked by their values, and then "
            "no longer follow the model's density"
        )


def matched(group: Any, draws: xr.DataArray, dims: Dims) -> tuple[np.ndarray, np.ndarray]:
    """The position and the gradient at each of `draws`, as ``(draw, parameter)``."""
    if not all(PARAMETER in getattr(group.get(name), "dims", ()) for name in _VARIABLES):
        raise Unusable("the group is not as mb.add_gradients made it")
    check_not_picked(draws, dims)
    position, gradient = (at_draws(group[name], draws, dims) for name in _VARIABLES)
    if position.ndim != 2 or not np.isfinite(position.sum() + gradient.sum()):
        raise Unusable("some of them are missing")
    return position, gradient
