"""Which variables the components are matched on, and through which view."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.read.categories import simplex_dim
from mcbhatta.adapter.read.provenance import PERMUTATION
from mcbhatta.core.execution import backend
from mcbhatta.relabelling.task import NEAR_TIE, Arrays, Names, Task, as_names
from mcbhatta.relabelling.views import Allocation, Real, Shares, Square

_LEFT_OVER, _EMPTY = 0.01, 0.01


def _view(name: Hashable, array: xr.DataArray, task: Task) -> Real:
    axes, count, text = task.axes(array), task.components, str(name)
    array = array.transpose(*task.samples, *axes, ...)
    shape = array.shape[len(task.samples) :]
    if name in task.allocations:
        values = array.data - task.allocations[name]
        return Allocation(text, values, count, shape=(count, int(np.prod(shape))))
    if name in task.complements:
        both = np.stack([array.data, 1 - array.data], axis=len(task.samples))
        return Shares(text, both, count, shape=(2, *shape))
    if len(axes) > 1:
        return Square(text, array.data, count)
    dims = list(array.dims[len(task.samples) :])
    along = (
        simplex_dim(array, dims) if float(array[(0,) * len(task.samples)].min()) > -1e-9 else None
    )
    if along is None:
        return Real(text, array.data, count)
    dtype = np.float32 if array.size >= backend.COMPILE_FROM else np.float64
    return Shares(text, array.data, count, shape=shape, simplex_axis=dims.index(along), dtype=dtype)


def choose_views(arrays: Arrays, task: Task, by: Names) -> list[Real]:
    usable = [
        name
        for name, array in arrays.items()
        if (task.axes(array) or name in task.complements)
        and array.dtype.kind in "biuf"
        and name not in (PERMUTATION, NEAR_TIE, *task.allocations)
    ]
    chosen = usable if by is None else list(dict.fromkeys(as_names(by)))
    if not chosen or not set(chosen) <= {*usable, *task.allocations}:
        raise InputError(
            f"There is nothing to match on in {listing(chosen)}. Name in by= some of "
            f"{listing([*usable, *task.allocations])}: those have real draws for each component."
        )
    return [_view(name, arrays[name], task) for name in chosen]


def sparse_weights(arrays: Arrays, task: Task) -> xr.DataArray | None:
    """The mixture's weights as ``(*sample, component)``, if some are usually near zero."""
    for name, array in arrays.items():
        axes = task.axes(array)
        if len(axes) == 1 and array.ndim == len(task.samples) + 1 and array.dtype.kind == "f":
            values = np.asarray(array.transpose(*task.samples, *axes).values, float)
            # Sticks that are cut off leave a little over.
            if values.min() >= 0 and np.median(np.abs(values.sum(-1) - 1)) < _LEFT_OVER:
                sparse = np.median(values.min(-1) / np.maximum(values.max(-1), 1e-300)) < _EMPTY
                return (
                    array.transpose(*task.samples, *axes).copy(data=values).rename(name)
                    if sparse
                    else None
                )
    return None
