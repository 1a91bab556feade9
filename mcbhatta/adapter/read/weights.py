"""Reads importance weights, one for each draw.

`attach_weights` checks them and adds their logarithms to the variable as a coord. There they follow
their draws through any selection and reordering, until `detach_weights` reads them back.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._checks import real_array, refuse_where
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.alignment import by_label, from_pandas
from mcbhatta.adapter.read.frames.assembly import WEIGHT_OR_PARAMETER
from mcbhatta.adapter.read.frames.roles import Role
from mcbhatta.adapter.read.trace import Group, find_variable, groups_with, role_of

_LOG_WEIGHT_COORD = "_mcbhatta_weight"

# R's posterior package saves weighted draws with this column; ignoring it would misread them.
_R_LOG_WEIGHT = ".log_weight"


def attach_weights(
    array: xr.DataArray,
    sample_dims: tuple[Hashable, ...],
    group: Group,
    weights: Any,
    log_weights: Any,
) -> xr.DataArray:
    """Return the array with its checked log weights as a coord, or as it is if it has none.

    If the user passes neither kind of weights, those that came with the draws are taken.
    """
    if weights is None and log_weights is None:
        weights, log_weights = stored_weights(group)
    if weights is None and log_weights is None:
        return array
    if weights is not None and log_weights is not None:
        raise InputError("Got both weights and log_weights. Pass one of them.")

    if log_weights is None:
        per_draw = _one_for_each_draw(weights, "weights", array, sample_dims, group)
        logarithms = _logarithms_of_weights(per_draw)
    else:
        per_draw = _one_for_each_draw(log_weights, "log_weights", array, sample_dims, group)
        logarithms = _checked_log_weights(per_draw)
    return array.assign_coords({_LOG_WEIGHT_COORD: (sample_dims, logarithms)})


def detach_weights(array: xr.DataArray, sample_dims: tuple[Hashable, ...]) -> np.ndarray | None:
    """Return the attached weights as ``(sample,)`` with mean one, or None if there are none."""
    if _LOG_WEIGHT_COORD not in array.coords:
        return None
    log_weights = array[_LOG_WEIGHT_COORD].transpose(*sample_dims).values.ravel()
    largest = log_weights.max()
    if largest == -np.inf:
        raise InputError("All the weights are zero. At least one draw needs a positive weight.")
    weights = np.exp(log_weights - largest)
    return weights / weights.mean()


def stored_weights(group: Group) -> tuple[Any, Any]:
    """Return the names of the weights and of the log weights that came with the draws.

    At least one of the two is None.
    """
    for name, variable in group.variables.items():
        role = role_of(variable)
        if role == Role.WEIGHT.name:
            return name, None
        if role == Role.LOG_WEIGHT.name or name == _R_LOG_WEIGHT:
            return None, name
    return None, None


def weight_doubts(group: Group, var_name: Hashable) -> tuple[str, ...]:
    """Return a doubt for each column that may hold weights, for draws taken as unweighted."""
    doubts = []
    for name, variable in group.variables.items():
        if name != var_name and role_of(variable) == WEIGHT_OR_PARAMETER:
            doubts.append(
                f"the column {name!r} was taken for a parameter; if it weights the draws, pass "
                f"weights={name!r} or log_weights={name!r} (--weights, --log-weights); if not, "
                "name the columns of the vector with columns= (--columns), or drop it"
            )
    return tuple(doubts)


def _one_for_each_draw(
    given: Any, keyword: str, array: xr.DataArray, sample_dims: tuple[Hashable, ...], group: Group
) -> xr.DataArray:
    """Return what the user passed as `keyword`, along the sample dims of `array`."""
    if isinstance(given, str):
        given = _named_weights(group, given, keyword)
    first_entry = {dim: 0 for dim in array.dims if dim not in sample_dims}
    template = array.isel(first_entry, drop=True).transpose(*sample_dims)

    if isinstance(given, xr.DataArray):
        given = _matched_by_label(given, template, keyword)
    elif group.rows is not None:
        # The draws came from a DataFrame, so the weights may follow its rows.
        index, row_of_draw = group.rows
        given = from_pandas(given, ("row",), {"row": index}, keyword)
        if np.shape(given) == index.shape:
            given = np.asarray(given)[row_of_draw]
    else:
        given = from_pandas(given, sample_dims, template.indexes, keyword)

    values = real_array(given, keyword)
    has_one_chain = template.shape[-1:] == (template.size,)
    if has_one_chain and values.shape == (template.size,):
        values = values.reshape(template.shape)
    if values.shape != template.shape:
        raise InputError(
            f"{keyword} has shape {values.shape}, but the draws have {sample_dims} = "
            f"{template.shape}. Give one weight for each draw, in that shape."
        )
    return template.copy(data=values)


def _named_weights(group: Group, var_name: str, keyword: str) -> Any:
    """Return the variable that the `keyword` names, which must lie in the group of the draws."""
    holders = groups_with(group, var_name)
    if holders and var_name not in group.variables:
        raise InputError(
            f"No variable {var_name!r} beside the draws. The trace has it in {listing(holders)}, "
            f"so pass the values themselves: {keyword}=trace[{holders[0]!r}][{var_name!r}]."
        )
    # A bare array answers to any name, and must not be taken for its own weights.
    return find_variable(group._replace(bare=False), var_name)


def _matched_by_label(given: xr.DataArray, template: xr.DataArray, keyword: str) -> np.ndarray:
    """Return labelled weights in the order of `template`, which has just the sample dims."""
    if set(given.dims) != set(template.dims):
        if not _is_stack_of(given, template.dims):
            raise InputError(
                f"{keyword} has the dims {given.dims}, but needs exactly the sample dims "
                f"{template.dims}. Sum a log-likelihood over its other dims first."
            )
        given = given.unstack()
    return by_label(given, template.indexes, keyword).transpose(*template.dims).values


def _is_stack_of(array: xr.DataArray, sample_dims: tuple[Hashable, ...]) -> bool:
    """Return whether the array has a single dim, in which these sample dims are stacked."""
    if array.ndim != 1:
        return False
    dim = array.dims[0]
    return dim in array.indexes and set(sample_dims) <= set(array[dim].coords)


def _logarithms_of_weights(weights: xr.DataArray) -> np.ndarray:
    """Return the logarithms of the weights, which must be finite and not negative."""
    values = weights.values
    is_invalid = ~np.isfinite(values) | (values < 0)
    rule = "weights must be finite and not negative. Logarithms go in log_weights="
    refuse_where(is_invalid, weights, "weights", rule)
    with np.errstate(divide="ignore"):
        return np.log(values)


def _checked_log_weights(log_weights: xr.DataArray) -> np.ndarray:
    """Return the values of the log weights, which must be finite or −∞."""
    values = log_weights.values
    is_invalid = np.isnan(values) | (values == np.inf)
    rule = "log weights must be finite, or -inf for a weight of zero. Check how they were computed"
    refuse_where(is_invalid, log_weights, "log_weights", rule)
    return values
