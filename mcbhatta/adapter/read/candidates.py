"""Finds the variable that is meant when the user names none.

A *candidate* is a variable that could be meant. The candidates are the group's predictions, or else
its probability vectors. If it has neither, they are its scalars that lie between 0 and 1, and the
result carries a doubt.
"""

from collections.abc import Hashable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.direct.compact import VECTORS
from mcbhatta.adapter.read.categories import (
    REGRESSION_REMEDY,
    STATED_CATEGORY,
    Reading,
    as_data_array,
    probe,
    simplex_dim,
)
from mcbhatta.adapter.read.frames.assembly import WEIGHT_OR_PARAMETER
from mcbhatta.adapter.read.provenance import read_attrs
from mcbhatta.adapter.read.sample_dims import SampleDims, dims_of_draw, with_sample_dims
from mcbhatta.adapter.read.trace import (
    MOST_LISTED_VARIABLES,
    Group,
    dims_of,
    group_advice,
    is_of_posterior,
    role_of,
)
from mcbhatta.adapter.read.vector_sets import PROBED_DRAWS, joined_vectors, scalars_remedy

# A probability that is computed as a difference can fall this far below zero by rounding.
_ROUNDING_BELOW_ZERO = 1e-9

# A vector with a few damaged draws stays a candidate, so that its error can point at them. With
# more negative entries than this share, it is some other kind of variable.
_MOST_NEGATIVE_SHARE = 0.01

# Advice names this many variables as examples, which keeps it to a sentence.
_MOST_EXAMPLES = 4


class _Rank(IntEnum):
    """How well a variable suits a reading. The candidates are those of the highest rank."""

    UNSUITED = 0
    SCALAR = 1
    """A scalar that may be a probability."""
    AS_ASKED = 2
    """A variable of the kind that was asked for."""
    PREDICTED = 3
    """A result of `predict`, which was put in the trace in order to be estimated."""


class _Variable(NamedTuple):
    """A labelled variable whose sample dims are known."""

    array: xr.DataArray
    sample_dims: tuple[Hashable, ...]

    @property
    def draw_dims(self) -> list[Hashable]:
        """The dims of one draw."""
        return dims_of_draw(self.array, self.sample_dims)


def choose_variable(
    group: Group, var_name: Hashable | None, reading: Reading, options: Mapping[str, Any]
) -> tuple[Hashable, tuple[str, ...]]:
    """Return `var_name`, or else the name of the only candidate, and any doubt about the choice."""
    if var_name is None and group.compact is not None:
        var_name = "p"
    if var_name is not None:
        return var_name, options.get("doubts", ())

    names, doubts = candidates(group, options)
    if len(names) > 1:
        raise InputError(
            f"Several variables could be meant: {listing(names, MOST_LISTED_VARIABLES)}. "
            f"{_columns_advice(group, names, reading)}Name one with var_name (--var)."
        )
    return names[0], doubts


def candidates(group: Group, options: Mapping[str, Any]) -> tuple[list[Hashable], tuple[str, ...]]:
    """Return a group's probability vectors, or else its scalars in [0, 1], and any doubt."""
    if group.compact is not None and "p" in group.variables:
        return [name for name in VECTORS if name in group.variables], ()
    if len(group.variables) == 1:
        return list(group.variables), ()

    group = _without_weights(group, options)
    reading = Reading.of(options)
    variables = _readable_variables(group, reading, options.get("sample_dims"))
    ranks = {}
    for name, variable in variables.items():
        ranks[name] = _rank(variable.array, variable.draw_dims, reading)
    best_rank = max(ranks.values(), default=_Rank.UNSUITED)
    if best_rank == _Rank.UNSUITED:
        raise _no_vector_error(group, variables, reading)

    names = [name for name, rank in ranks.items() if rank == best_rank]
    if best_rank == _Rank.PREDICTED or any(variables[name].draw_dims for name in names):
        return names, ()
    return names, _scalar_doubts(group, names)


def _without_weights(group: Group, options: Mapping[str, Any]) -> Group:
    """Return the group without any variable that the user named as the weights."""
    given_weights = (options.get("weights"), options.get("log_weights"))
    weight_names = [name for name in given_weights if isinstance(name, str)]
    variables = {name: array for name, array in group.variables.items() if name not in weight_names}
    return group._replace(variables=variables)


def _readable_variables(
    group: Group, reading: Reading, asked_dims: SampleDims
) -> dict[Hashable, _Variable]:
    """Return the variables that hold real draws of a parameter, by name."""
    variables = {}
    for name, given in group.variables.items():
        if role_of(given) not in (None, WEIGHT_OR_PARAMETER):
            continue
        try:
            array = as_data_array(given, name, reading, alone=False)
            array, sample_dims, _ = with_sample_dims(array, given, group, asked_dims)
        except InputError:
            continue
        variables[name] = _Variable(array=array, sample_dims=sample_dims)
    return variables


def _is_internal(name: Hashable) -> bool:
    """Return whether a name is a sampler's own, such as Stan's lp__ or PyMC's p_simplex__."""
    return str(name).endswith("__")


def _rank(array: xr.DataArray, draw_dims: list[Hashable], reading: Reading) -> _Rank:
    """Return how well a variable suits the reading. `draw_dims` are the dims of one draw."""
    if _is_internal(array.name) or array.size == 0:
        return _Rank.UNSUITED
    if reading.dim is not None and reading.dim not in draw_dims:
        return _Rank.UNSUITED
    if STATED_CATEGORY in array.attrs:
        return _Rank.PREDICTED
    probed = probe(array)
    if (probed < -_ROUNDING_BELOW_ZERO).mean() > _MOST_NEGATIVE_SHARE:
        return _Rank.UNSUITED

    if reading.normalize:
        return _Rank.AS_ASKED if draw_dims else _Rank.UNSUITED
    if reading.binary or not draw_dims:
        # A scalar has so few values that all of them can be read.
        values = probed if draw_dims else np.asarray(array.values, dtype=float)
        is_outside = (values < 0) | (values > 1)
        if array.dtype.kind != "f" or is_outside.any():
            return _Rank.UNSUITED
        return _Rank.AS_ASKED if reading.binary else _Rank.SCALAR

    possible_dims = draw_dims if reading.dim is None else [reading.dim]
    if simplex_dim(array, possible_dims) is None:
        return _Rank.UNSUITED
    return _Rank.AS_ASKED


def _may_be_probabilities(values: Any) -> bool:
    """Return whether a few entries of an array are all floats between 0 and 1."""
    array = values if isinstance(values, xr.DataArray) else xr.DataArray(np.asarray(values))
    if array.dtype.kind != "f":
        return False
    return _rank(array, list(array.dims), Reading(binary=True)) != _Rank.UNSUITED


# Errors and doubts


def _no_vector_error(
    group: Group, variables: Mapping[Hashable, _Variable], reading: Reading
) -> InputError:
    """Return the error for a group in which nothing is a probability."""
    for name, variable in variables.items():
        remedy = _joined_vectors_remedy(variable)
        if remedy:
            return InputError(f"No variable is a probability vector, not even {name!r}. {remedy}")

    other_readings = (
        ", with binary=True for separate probabilities or normalize=True for raw weights"
    )
    if reading.binary or reading.normalize:
        other_readings = ""
    names = listing(group.variables, MOST_LISTED_VARIABLES)
    columns_advice = _columns_advice(group, list(variables), reading)
    return InputError(
        f"None of the variables {names} is a probability vector. "
        f"{columns_advice}Name one with var_name (--var){other_readings}. "
        f"{_no_vector_remedy(group)}"
    )


def _joined_vectors_remedy(variable: _Variable) -> str:
    """Return the remedy if a variable holds several vectors along its one dim, or else ""."""
    array = variable.array
    if len(variable.draw_dims) != 1 or array.size == 0:
        return ""
    *chain_dims, draw_dim = variable.sample_dims
    first_chain = array.isel(dict.fromkeys(chain_dims, 0)).transpose(draw_dim, ...)
    labels = array[variable.draw_dims[0]].values
    return joined_vectors(first_chain[:PROBED_DRAWS].values, labels)


def _columns_advice(group: Group, names: list[Hashable], reading: Reading) -> str:
    """Return advice for variables that may be a table's columns, or "" if they cannot be.

    A column is read as a ``(chain, draw)`` scalar. The advice ends with a space.
    """
    if len(names) < 2 or any(len(dims_of(group, name)) != 2 for name in names):
        return ""
    columns = []
    for name in names:
        array = group.variables[name]
        aligned = array.transpose(*sorted(array.dims, key=str))
        columns.append(aligned.values.flat[:PROBED_DRAWS].astype(float))
    if len({len(column) for column in columns}) > 1:
        return ""
    return scalars_remedy(np.stack(columns, axis=1), names, normalize=reading.normalize) + " "


def _no_vector_remedy(group: Group) -> str:
    """Return the advice for a group without a probability vector, as a sentence."""
    for group_name, variables in group.other_groups.items():
        if not is_of_posterior(group_name):
            continue
        names = [name for name, values in variables.items() if _may_be_probabilities(values)]
        if names:
            examples = listing(names, _MOST_EXAMPLES)
            return f"For {examples} in the group {group_name!r}, {group_advice(group_name)}."
    return REGRESSION_REMEDY


def _scalar_doubts(group: Group, picked: list[Hashable]) -> tuple[str, ...]:
    """Return the doubt, if any, about scalars that were picked only for lying between 0 and 1."""
    # `relabel` marks the weights that the user named as its complement.
    if all(read_attrs(group.variables[name]).ambiguous is not None for name in picked):
        return ()
    other_parameters = {}
    for name, values in group.variables.items():
        if name not in picked and not _is_internal(name) and role_of(values) is None:
            other_parameters[name] = values
    if not other_parameters:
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

    scalar_ndim = np.ndim(group.variables[picked[0]])
    coin_arrays = []
    for name, values in other_parameters.items():
        if np.ndim(values) > scalar_ndim and _may_be_probabilities(values):
            coin_arrays.append(name)
    if coin_arrays:
        examples = listing(coin_arrays, _MOST_EXAMPLES)
        remedy = (
            f"For an array of separate probabilities, as {examples} may be, give its "
            f"name and binary=True (--var {coin_arrays[0]} --binary)"
        )
    else:
        remedy = _no_vector_remedy(group).removesuffix(".")
    return (f"there is no probability vector, and {guess}. {remedy}",)
