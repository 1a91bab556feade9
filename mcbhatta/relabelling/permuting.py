"""Applying the permutations that were found to the variables of a trace.

A variable with a dim of components has its values moved along that dim. An allocation or a
complement refers to components by its values, so those are recoded. Dask arrays stay lazy.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta.adapter.direct.compact import without_computed
from mcbhatta.adapter.direct.computed import restored
from mcbhatta.adapter.read.provenance import as_attrs
from mcbhatta.core.execution.parallel import in_order, thread_count
from mcbhatta.relabelling.variables import Task

# Draws with this many values are copied one by one on threads. For smaller ones, the loop in Python
# would cost more than it saves.
LARGE_DRAW_VALUES = 4000

# Several pieces of work for each thread keep all of them busy until near the end.
PIECES_PER_THREAD = 8


class Relabelling(NamedTuple):
    """All that is needed to relabel a variable."""

    task: Task
    permutations: xr.DataArray
    """``(*sample, place)``."""
    is_ambiguous: np.ndarray
    """Whether each place has many near ties."""


def _take(values: np.ndarray, permutations: np.ndarray, sample_axes: int) -> np.ndarray:
    """Return `values`, ``(*sample, component, ...)``, with each draw's components in their places.

    `permutations` is ``(*sample, place)``, and any further axes of length one are dropped.
    """
    sample_indices: Any = np.indices(values.shape[:sample_axes], sparse=True)
    components = permutations.reshape(permutations.shape[: sample_axes + 1])
    return values[*(index[..., None] for index in sample_indices), components]


def _take_in_memory(values: np.ndarray, permutations: np.ndarray) -> np.ndarray:
    """Return what `_take` does. Large draws are copied on threads, straight into their place."""
    sample_shape = permutations.shape[:-1]
    sample_count = np.prod(sample_shape)
    if values.size < LARGE_DRAW_VALUES * sample_count:
        return _take(values, permutations, len(sample_shape))
    permuted = np.empty(values.shape, values.dtype)

    def copy_draws(samples: np.ndarray) -> None:
        for index in zip(*np.unravel_index(samples, sample_shape), strict=True):
            # In its default mode, NumPy would write to a buffer first.
            np.take(values[index], permutations[index], axis=0, out=permuted[index], mode="clip")

    threads = thread_count()
    pieces = np.array_split(np.arange(sample_count), PIECES_PER_THREAD * threads)
    list(in_order(copy_draws, pieces, threads))
    return permuted


def _take_lazily(values: Any, permutations: np.ndarray) -> Any:
    """Return what `_take` does, for a Dask array."""
    import dask.array as da

    sample_axes = permutations.ndim - 1
    # Every chunk needs all the components, and the permutations of its own draws.
    values = values.rechunk({sample_axes: -1})
    spare_axes = (1,) * (values.ndim - permutations.ndim)
    lazy_permutations = da.from_array(
        permutations.reshape(permutations.shape + spare_axes),
        values.chunks[: permutations.ndim] + spare_axes,
    )
    return da.map_blocks(
        _take,
        values,
        lazy_permutations,
        sample_axes=sample_axes,
        dtype=values.dtype,
        meta=values._meta,
    )


def take_along(array: xr.DataArray, dim: Hashable, permutations: xr.DataArray) -> xr.DataArray:
    """Return an array permuted along `dim`, draw by draw, by ``(*sample, place)``."""
    sample_dims = permutations.dims[:-1]
    arranged = array.transpose(*sample_dims, dim, ...)
    if hasattr(arranged.data, "dask"):
        permuted = _take_lazily(arranged.data, permutations.values)
    else:
        permuted = _take_in_memory(arranged.data, permutations.values)
    return arranged.copy(deep=False, data=permuted).transpose(*array.dims)


def _ambiguity_coord(dim: Hashable) -> str:
    """Return the name of the coord that marks the ambiguous places along a dim."""
    return f"{dim}_ambiguous"


def _has_same_labels(array: xr.DataArray, other: xr.DataArray, dim: Hashable) -> bool:
    if array.sizes[dim] != other.sizes[dim]:
        return False
    return array[dim].variable.equals(other[dim].variable)


def _permutations_for(name: Hashable, array: xr.DataArray, relabelling: Relabelling) -> xr.Variable:
    """Return the permutations of the draws that a variable has, which may be only some."""
    permutations = relabelling.permutations
    sample_dims = relabelling.task.sample_dims
    if all(_has_same_labels(array, permutations, dim) for dim in sample_dims):
        return permutations.variable
    try:
        return permutations.sel({dim: array[dim].values for dim in sample_dims}).variable
    except (KeyError, ValueError):
        raise InputError(
            f"{name!r} has draws that the posterior lacks, so it cannot be relabelled with it. "
            "Select the same draws in every group."
        ) from None


def _recode_allocation(array: xr.DataArray, permutations: xr.Variable, first: int) -> xr.DataArray:
    """Return an allocation with each component replaced by its place. Both count from `first`."""
    place_of_component = permutations.copy(data=permutations.values.argsort(axis=-1))
    # A sum over indicators, unlike a look-up, broadcasts by dim and leaves a Dask array lazy.
    places: Any = 0
    for component in range(permutations.shape[-1]):
        indicator = array.variable == component + first
        places = places + indicator * place_of_component[..., component]
    recoded = (places + first).transpose(*array.dims).astype(array.dtype)
    return array.copy(deep=False, data=recoded.data)


def _recode_complement(array: xr.DataArray, permutations: xr.Variable) -> xr.DataArray:
    """Return a probability, turned into one minus itself in the draws whose components swap."""
    is_unswapped = permutations[..., 0] == 0
    recoded = array.variable.where(is_unswapped, 1 - array.variable)
    return array.copy(deep=False, data=recoded.transpose(*array.dims).data)


def _relabel_variable(
    name: Hashable, array: xr.DataArray, relabelling: Relabelling
) -> xr.DataArray:
    """Return one variable relabelled, and marked where its components are ambiguous."""
    task = relabelling.task
    permuted_dims = task.permuted_dims(array)
    needs_recoding = name in task.allocations or name in task.complements
    if not permuted_dims and not needs_recoding:
        return array

    permutations = _permutations_for(name, array, relabelling)
    for dim in permuted_dims:
        array = take_along(array, dim, xr.DataArray(permutations))
        mark = (dim, relabelling.is_ambiguous, as_attrs(ambiguous=True))
        array = array.assign_coords({_ambiguity_coord(dim): mark})
    if not needs_recoding:
        return array

    if name in task.allocations:
        array = _recode_allocation(array, permutations, task.allocations[name])
    else:
        array = _recode_complement(array, permutations)
    return array.assign_attrs(as_attrs(ambiguous=relabelling.is_ambiguous.any()))


def relabel_group(variables: Mapping[Any, Any], relabelling: Relabelling) -> Any:
    """Return a Dataset, or else a dict, with all its variables relabelled."""
    task = relabelling.task
    marks = [_ambiguity_coord(dim) for dim in task.component_dims]
    relabelled = {}
    for name, array in variables.items():
        if isinstance(array, xr.DataArray) and task.has_draws(array):
            # An earlier relabelling may have left its marks.
            unmarked = array.drop_vars(marks, errors="ignore")
            relabelled[name] = _relabel_variable(name, unmarked, relabelling)
    if not isinstance(variables, xr.Dataset):
        return {**variables, **relabelled}

    # A direct fit's p is computed anew, or it would no longer follow from θ and φ.
    stored = without_computed(variables)
    new_variables = {}
    new_marks = {}
    for name, array in relabelled.items():
        if name not in stored:
            continue
        new_variables[name] = array.variable
        for mark in marks:
            if mark in array.coords:
                new_marks[mark] = array[mark].variable
    return restored(stored.assign(new_variables).assign_coords(new_marks))
