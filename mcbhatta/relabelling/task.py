"""What is to be relabelled: the variables, their dims and their kinds, all checked."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.read.categories import Reading, as_data_array
from mcbhatta.adapter.read.sample_dims import SampleDims, with_sample_dims
from mcbhatta.adapter.read.trace import Group

NEAR_TIE = "relabel_near_tie"

# A message lists this many variables, since the user has to find theirs among them.
MOST_LISTED_VARIABLES = 30

Names = Hashable | Sequence[Hashable] | None
Arrays = dict[Hashable, xr.DataArray]


class Task(NamedTuple):
    """Where a trace holds its components, and which variables refer to them by value."""

    component_dims: list[Hashable]
    component_count: int
    sample_dims: tuple[Hashable, ...]
    allocations: dict[Hashable, int]
    """The variables whose values are components, each with the label of the first component."""
    complements: list[Hashable]
    """The probabilities of the first of two components."""

    def has_draws(self, array: xr.DataArray) -> bool:
        """Return whether a variable has all the sample dims."""
        return set(self.sample_dims) <= set(array.dims)

    def permuted_dims(self, array: xr.DataArray) -> list[Hashable]:
        """Return the dims along which a variable is permuted."""
        if not self.has_draws(array):
            return []
        return [dim for dim in array.dims if dim in self.component_dims]


def as_names(given: Names) -> list[Hashable]:
    """Return none, one or several names as a list."""
    if given is None:
        return []
    if isinstance(given, list | tuple):
        return list(given)
    return [given]


def _has_any_dim(array: xr.DataArray, dims: Iterable[Hashable]) -> bool:
    return any(dim in array.dims for dim in dims)


def _with_certain_sample_dims(
    name: Hashable, array: xr.DataArray, given: object, group: Group, asked: SampleDims
) -> tuple[xr.DataArray, tuple[Hashable, ...]]:
    """Return a variable and its sample dims. A doubt about which they are is an error here."""
    array, sample_dims, doubted_group = with_sample_dims(array, given, group, asked)
    new_doubts = doubted_group.provenance.doubts[len(group.provenance.doubts) :]
    if new_doubts:
        raise InputError(f"{name!r} cannot be relabelled yet: {new_doubts[0]}.")
    return array, sample_dims


def labelled_variables(
    group: Group, component_dims: list[Hashable], asked: SampleDims
) -> tuple[Arrays, tuple[Hashable, ...]]:
    """Return all the variables as DataArrays, and the sample dims of the first with components."""
    arrays = {}
    sample_dims = None
    for name, given in group.variables.items():
        array = given
        if not isinstance(given, xr.DataArray):
            array = as_data_array(given, name, Reading(), False)
        was_bare = array is not given
        is_first_with_components = sample_dims is None and _has_any_dim(array, component_dims)
        if was_bare or is_first_with_components:
            array, array_sample_dims = _with_certain_sample_dims(name, array, given, group, asked)
            # Its dims may have been renamed just now.
            if sample_dims is None and _has_any_dim(array, component_dims):
                sample_dims = array_sample_dims
        arrays[name] = array

    all_dims = dict.fromkeys(dim for array in arrays.values() for dim in array.dims)
    excluded_dims = sample_dims if sample_dims else ("chain", "draw")
    choices = [dim for dim in all_dims if dim not in excluded_dims]
    if sample_dims is None or not component_dims or not set(component_dims) <= set(choices):
        raise InputError(
            f"dim is {listing(component_dims)}, but the draws have the dims {listing(choices)}. "
            "Name the one that runs over the components."
        )
    return arrays, sample_dims


def _component_labels(arrays: Arrays, component_dims: list[Hashable]) -> np.ndarray:
    """Return the labels along the first of the dims, which must all have one length."""
    labels = {}
    for array in arrays.values():
        for dim in array.dims:
            if dim in component_dims:
                labels[dim] = array[dim].values
    sizes = {dim: len(labels[dim]) for dim in component_dims}
    first_labels = labels[component_dims[0]]
    if len(set(sizes.values())) > 1 or len(first_labels) < 2:
        raise InputError(
            f"The dims have the lengths {sizes}. Name only those that run over the same two or "
            "more components."
        )
    return first_labels


def _check_complement(name: Hashable, array: xr.DataArray, component_count: int) -> None:
    """Refuse all but a probability, and any but two components."""
    if component_count != 2 or not 0 <= float(array.min()) <= float(array.max()) <= 1:
        raise InputError(
            f"complement turns a probability into one minus it when two components swap, but "
            f"there are {component_count}, or {name!r} is not between 0 and 1. Leave it out."
        )


def _first_label(allocation: xr.DataArray, labels: np.ndarray) -> int:
    """Return the value for the first component: 0, or 1 as in Stan if the dim is labelled so."""
    count = len(labels)
    low = float(allocation.min())
    high = float(allocation.max())
    counts_from_one = low >= 1 and labels.tolist() == list(range(1, count + 1))
    first = 1 if counts_from_one else 0
    is_in_range = low >= first and high < count + first
    if not is_in_range or not (allocation % 1 == 0).all():
        raise InputError(
            f"{allocation.name!r} runs from {low:g} to {high:g}, but allocations to {count} "
            f"components are whole numbers from 0 to {count - 1}, or from 1 if the dim is "
            "labelled so. Leave it out of allocations, or correct it."
        )
    return first


def make_task(
    arrays: Arrays,
    component_dims: list[Hashable],
    sample_dims: tuple[Hashable, ...],
    allocations: Names,
    complement: Names,
) -> Task:
    """Return the task, after checking the variables that the user named."""
    labels = _component_labels(arrays, component_dims)
    allocation_names = as_names(allocations)
    complements = as_names(complement)
    for name in (*allocation_names, *complements):
        if name not in arrays or not set(sample_dims) <= set(arrays[name].dims):
            choices = listing(arrays, MOST_LISTED_VARIABLES)
            raise InputError(f"No draws of {name!r}. Choose from {choices}.")
    for name in complements:
        _check_complement(name, arrays[name], len(labels))
    return Task(
        component_dims=component_dims,
        component_count=len(labels),
        sample_dims=sample_dims,
        allocations={name: _first_label(arrays[name], labels) for name in allocation_names},
        complements=complements,
    )
