"""Putting the components of a variable in the order that was found."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta.adapter.read.provenance import as_attrs
from mcbhatta.core.execution.threads import in_order, thread_count
from mcbhatta.relabelling.task import Task

_LARGE_DRAW = 4000


def _take(values: np.ndarray, permutations: np.ndarray, sample_axes: int) -> np.ndarray:
    index: Any = np.indices(values.shape[:sample_axes], sparse=True)
    order = permutations.reshape(permutations.shape[: sample_axes + 1])
    return values[*(axis[..., None] for axis in index), order]


def _take_in_memory(values: np.ndarray, permutations: np.ndarray) -> np.ndarray:
    """As `_take`. Large draws are copied one by one on threads, straight into their place."""
    shape = permutations.shape[:-1]
    if values.size < _LARGE_DRAW * np.prod(shape):
        return _take(values, permutations, len(shape))
    taken = np.empty(values.shape, values.dtype)

    def copy(positions: np.ndarray) -> None:
        for place in zip(*np.unravel_index(positions, shape), strict=True):
            np.take(values[place], permutations[place], 0, taken[place], "clip")

    threads = thread_count()
    list(in_order(copy, np.array_split(np.arange(np.prod(shape)), 8 * threads), threads))
    return taken


def take_along(array: xr.DataArray, dim: Hashable, permutations: xr.DataArray) -> xr.DataArray:
    """`permutations` is ``(*sample, component)``, and says what goes in each place along `dim`."""
    samples, order = permutations.dims[:-1], permutations.values
    values = array.transpose(*samples, dim, ...).data
    if hasattr(values, "dask"):
        import dask.array as da

        values = values.rechunk({len(samples): -1})
        spare = (1,) * (values.ndim - order.ndim)
        lazy = da.from_array(
            order.reshape(order.shape + spare), values.chunks[: order.ndim] + spare
        )
        taken = da.map_blocks(
            _take, values, lazy, sample_axes=len(samples), dtype=values.dtype, meta=values._meta
        )
    else:
        taken = _take_in_memory(values, order)
    return array.transpose(*samples, dim, ...).copy(deep=False, data=taken).transpose(*array.dims)


def permuted(
    name: Hashable,
    array: xr.DataArray,
    task: Task,
    permutations: xr.DataArray,
    ambiguous: np.ndarray,
) -> xr.DataArray:
    axes = task.axes(array)
    recoded = name in task.allocations or name in task.complements
    if not (axes or recoded):
        return array
    orders = permutations.variable
    if any(
        array.sizes[dim] != orders.sizes[dim]
        or not array[dim].variable.equals(permutations[dim].variable)
        for dim in task.samples
    ):
        try:
            orders = permutations.sel({dim: array[dim].values for dim in task.samples}).variable
        except (KeyError, ValueError):
            raise InputError(
                f"{name!r} has draws that the posterior lacks, so it cannot be relabelled with it. "
                "Select the same draws in every group."
            ) from None
    for dim in axes:
        array = take_along(array, dim, xr.DataArray(orders))
        array = array.assign_coords(
            {f"{dim}_ambiguous": (dim, ambiguous, as_attrs(ambiguous=True))}
        )
    if name in task.allocations:
        first, places = task.allocations[name], orders.copy(data=orders.values.argsort(-1))
        moved: Any = sum(
            (array.variable == k + first) * places[..., k] for k in range(task.components)
        )
        array = array.copy(
            deep=False, data=(moved + first).transpose(*array.dims).astype(array.dtype).data
        )
    elif name in task.complements:
        flipped = array.variable.where(orders[..., 0] == 0, 1 - array.variable)
        array = array.copy(deep=False, data=flipped.transpose(*array.dims).data)
    return array.assign_attrs(as_attrs(ambiguous=ambiguous.any())) if recoded else array
