"""Where the input does not say which dim or variable is meant: what decides, or else the doubt."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import listing
from mcbhatta.adapter.read.categories import Reading, rank_as_candidate, simplex_dims, steady_dims
from mcbhatta.adapter.read.frames.assembly import ROLE
from mcbhatta.adapter.read.provenance import read_attrs
from mcbhatta.adapter.read.trace import Group, group_advice, is_of_posterior
from mcbhatta.core.mcse import axes

NO_VECTOR_REMEDY = (
    "A regression's probabilities must first be put in the trace: by model.predict(trace) in "
    "Bambi, or as a pm.Deterministic in PyMC."
)
_PROBED_CATEGORIES = 16
_NUMBERED = re.compile(r"(.*)dim_(\d+)")


def _by_convention(own_dims: list[Hashable]) -> bool:
    """Whether these are the axes of one array that nobody named, in their order."""
    found = [_NUMBERED.fullmatch(str(dim)) for dim in own_dims]
    keys = [(match[1], int(match[2])) for match in found if match]
    return len(keys) == len(found) and len({stem for stem, _ in keys}) == 1 and keys == sorted(keys)


def _of_the_trace(
    array: xr.DataArray, dims: list[Hashable], samples: tuple[Hashable, ...], group: Group
) -> tuple[set[Hashable], set[Hashable]]:
    """The dims that hold categories in variables of the same dims, and those that do in any."""
    twins = {its_dims[-1] for its_dims in group.observed if set(its_dims) == set(dims)}
    others: set[Hashable] = set()
    for name, other in group.variables.items():
        usable = isinstance(other, xr.DataArray) and other.dtype.kind == "f" and other.size
        if usable and name != array.name and set(samples) <= set(other.dims):
            its_dims = [dim for dim in other.dims if dim not in samples and other.sizes[dim] > 1]
            found = simplex_dims(other, [dim for dim in its_dims if dim in dims])
            (twins if set(its_dims) == set(dims) else others).update(found)
    return twins, twins | others


def settled_dim(
    array: xr.DataArray,
    guess: Hashable,
    samples: tuple[Hashable, ...],
    group: Group,
    reading: Reading,
) -> tuple[Hashable, tuple[str, ...]]:
    """The category dim, and a doubt if nothing decides it. `guess` is that of `category_dim`."""
    vector_dims = [dim for dim in array.dims if dim not in samples]
    dims = [dim for dim in vector_dims if array.sizes[dim] > 1]
    if reading.dim is not None or len(dims) < 2 or _by_convention(dims):
        return guess, ()
    summing = simplex_dims(array, dims)
    if not summing and not reading.normalize:
        # The check of every draw will refuse it.
        return guess, ()
    summing = summing or [dim for dim in steady_dims(array, vector_dims) if dim in dims]
    if len(summing) == 1:
        return summing[0], ()
    twins, hinted = _of_the_trace(array, dims, samples, group)
    # Shares may be wanted along any dim, but a concentration has just one reading.
    if len(twins) == 1 and (reading.concentration or guess in twins):
        return twins.pop(), ()
    if hinted == {guess} or guess == "category":
        return guess, ()
    rivals = [dim for dim in dims if dim != guess]
    return guess, (
        f"{guess!r} was taken for the category dim, only because it comes last, and "
        f"{listing(rivals)} could be meant; say which with dim= (--dim)",
    )


def axis_doubts(values: Any, bare: bool) -> tuple[str, ...]:
    """For ``(chain, draw, ..., category)``, if the user did not name the first two."""
    if values is None or len(values) < axes.FEWEST_CHAINS:
        return ()
    first = [0] * (values.ndim - 3)
    some = np.asarray(values[: axes.PROBED, : axes.PROBED, *first, :_PROBED_CATEGORIES]).real
    with np.errstate(invalid="ignore", over="ignore"):
        if not axes.steps_are_shared(some[..., np.ptp(some[0], axis=0).argmax()]):
            return ()
    return (
        f"all {len(values)} chains move in step, so the second axis may hold observations and not "
        "draws, and they were pooled into one vector; if so, pass "
        f"sample_dims={0 if bare else 'chain'!r} (--sample-dims)",
    )


def _may_be_probabilities(values: Any) -> bool:
    """Return whether a few entries of an array are all floats between 0 and 1."""
    array = values if isinstance(values, xr.DataArray) else xr.DataArray(np.asarray(values))
    if array.dtype.kind != "f":
        return False
    return rank_as_candidate(array, list(array.dims), Reading(binary=True)) > 0


def no_vector_remedy(group: Group) -> str:
    """Return the advice for a group without a probability vector, as a sentence."""
    for group_name, variables in group.other_groups.items():
        if not is_of_posterior(group_name):
            continue
        names = [name for name, values in variables.items() if _may_be_probabilities(values)]
        if names:
            return (
                f"For {listing(names, 4)} in the group {group_name!r}, {group_advice(group_name)}."
            )
    return NO_VECTOR_REMEDY


def scalar_doubts(group: Group, picked: list[Hashable]) -> tuple[str, ...]:
    """Return the doubt, if any, about scalars that were picked only for lying between 0 and 1."""
    # `relabel` marks the weights that the user named as its complement.
    if all(read_attrs(group.variables[name]).ambiguous is not None for name in picked):
        return ()
    others = {
        name: values
        for name, values in group.variables.items()
        if name not in picked
        and not str(name).endswith("__")
        and ROLE not in getattr(values, "attrs", {})
    }
    if not others:
        return ()

    if len(picked) == 1:
        guess = (
            f"{listing(picked)} was taken for a probability only because it is a scalar whose "
            "draws lie between 0 and 1; if it is one, name it with var_name (--var)"
        )
    else:
        guess = (
            f"{listing(picked)} were taken for probabilities only because they are scalars whose "
            "draws lie between 0 and 1; if they are, name them with var_names (--var)"
        )
    dims_of_scalar = np.ndim(group.variables[picked[0]])
    arrays = [
        name
        for name, values in others.items()
        if np.ndim(values) > dims_of_scalar and _may_be_probabilities(values)
    ]
    if arrays:
        remedy = (
            f"For an array of separate probabilities, as {listing(arrays, 4)} may be, give its "
            f"name and binary=True (--var {arrays[0]} --binary)"
        )
    else:
        remedy = no_vector_remedy(group).removesuffix(".")
    return (f"there is no probability vector, and {guess}. {remedy}",)
