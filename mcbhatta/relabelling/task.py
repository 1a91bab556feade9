"""What is to be relabelled: the variables, their dims and their kinds, all checked."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.read.categories import Reading, as_data_array
from mcbhatta.adapter.read.sample_dims import SampleDims, with_sample_dims
from mcbhatta.adapter.read.trace import Group

NEAR_TIE = "relabel_near_tie"

Names = Hashable | Sequence[Hashable] | None
Arrays = dict[Hashable, xr.DataArray]


class Task(NamedTuple):
    dims: list[Hashable]
    components: int
    samples: tuple[Hashable, ...]
    allocations: dict[Hashable, int]
    """With the label of the first component."""
    complements: list[Hashable]

    def axes(self, array: xr.DataArray) -> list[Hashable]:
        """The dims along which a variable is permuted."""
        sampled = set(self.samples) <= set(array.dims)
        return [dim for dim in array.dims if dim in self.dims and sampled]


def as_names(given: Names) -> list[Hashable]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def labelled_variables(
    group: Group, dims: list[Hashable], asked: SampleDims
) -> tuple[Arrays, tuple[Hashable, ...]]:
    arrays, samples = {}, None
    for name, given in group.variables.items():
        array = (
            given
            if isinstance(given, xr.DataArray)
            else as_data_array(given, name, Reading(), False)
        )
        if array is not given or (samples is None and set(dims) & set(array.dims)):
            array, its_samples, doubted = with_sample_dims(array, given, group, asked)
            if doubts := doubted.provenance.doubts[len(group.provenance.doubts) :]:
                raise InputError(f"{name!r} cannot be relabelled yet: {doubts[0]}.")
            samples = its_samples if samples is None and set(dims) & set(array.dims) else samples
        arrays[name] = array
    known = dict.fromkeys(dim for array in arrays.values() for dim in array.dims)
    choices = [dim for dim in known if dim not in (samples or ("chain", "draw"))]
    if samples is None or not dims or not set(dims) <= set(choices):
        raise InputError(
            f"dim is {listing(dims)}, but the draws have the dims {listing(choices)}. Name the one "
            "that runs over the components."
        )
    return arrays, samples


def _first_label(array: xr.DataArray, labels: np.ndarray, components: int) -> int:
    """Zero; or one, as in Stan, if the components are labelled so."""
    low, high = float(array.min()), float(array.max())
    first = int(low >= 1 and labels.tolist() == list(range(1, components + 1)))
    if not (low >= first and high < components + first and bool((array % 1 == 0).all())):
        raise InputError(
            f"{array.name!r} runs from {low:g} to {high:g}, but allocations to {components} "
            f"components are whole numbers from 0 to {components - 1}, or from 1 if the dim is "
            "labelled so. Leave it out of allocations, or correct it."
        )
    return first


def make_task(
    arrays: Arrays,
    dims: list[Hashable],
    samples: tuple[Hashable, ...],
    allocations: Names,
    complement: Names,
) -> Task:
    labels = {
        dim: array[dim].values for array in arrays.values() for dim in array.dims if dim in dims
    }
    sizes = {dim: len(labels[dim]) for dim in dims}
    if len(set(sizes.values())) > 1 or sizes[dims[0]] < 2:
        raise InputError(
            f"The dims have the lengths {sizes}. Name only those that run over the same two or "
            "more components."
        )
    components, complements = sizes[dims[0]], as_names(complement)
    for name in (*as_names(allocations), *complements):
        if name not in arrays or not set(samples) <= set(arrays[name].dims):
            raise InputError(f"No draws of {name!r}. Choose from {listing(arrays, 30)}.")
    for name in complements:
        if components != 2 or not 0 <= float(arrays[name].min()) <= float(arrays[name].max()) <= 1:
            raise InputError(
                f"complement turns a probability into one minus it when two components swap, but "
                f"there are {components}, or {name!r} is not between 0 and 1. Leave it out."
            )
    firsts = {
        name: _first_label(arrays[name], labels[dims[0]], components)
        for name in as_names(allocations)
    }
    return Task(dims, components, samples, firsts, complements)
