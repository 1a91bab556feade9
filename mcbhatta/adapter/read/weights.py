"""Importance weights: one for each draw, carried along while draws are selected and reordered."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._checks import real_array, refuse_where
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.alignment import by_label, from_pandas
from mcbhatta.adapter.read.frames.assembly import ROLE, WEIGHT_OR_PARAMETER
from mcbhatta.adapter.read.frames.conventions import Role
from mcbhatta.adapter.read.trace import Group, find_variable, groups_with

_COORD = "_mcbhatta_weight"
# R's posterior package saves weighted draws with this column; ignoring it would misread them.
_STORED = ".log_weight"


def _aligned(given: xr.DataArray, template: xr.DataArray, name: str) -> np.ndarray:
    if set(given.dims) != set(template.dims):
        stacked = [dim for dim in given.dims if set(template.dims) <= set(given[dim].coords)]
        if given.ndim != 1 or not stacked or stacked[0] not in given.indexes:
            raise InputError(
                f"{name} has the dims {given.dims}, but needs exactly the sample dims "
                f"{template.dims}. Sum a log-likelihood over its other dims first."
            )
        given = given.unstack()
    return by_label(given, template.indexes, name).transpose(*template.dims).values


def stored_weights(group: Group) -> tuple[Any, Any]:
    """The names of the weights and log weights that came with the draws, of which one at most."""
    for name, values in group.variables.items():
        role = getattr(values, "attrs", {}).get(ROLE)
        if role == Role.WEIGHT.name:
            return name, None
        if role == Role.LOG_WEIGHT.name or name == _STORED:
            return None, name
    return None, None


def weight_doubts(group: Group, var_name: Hashable) -> tuple[str, ...]:
    """For draws that are being taken as unweighted."""
    return tuple(
        f"the column {name!r} was taken for a parameter; if it weights the draws, pass "
        f"weights={name!r} or log_weights={name!r} (--weights, --log-weights); if not, name the "
        "columns of the vector with columns= (--columns), or drop it"
        for name, values in group.variables.items()
        if name != var_name and getattr(values, "attrs", {}).get(ROLE) == WEIGHT_OR_PARAMETER
    )


def _named_weights(group: Group, var_name: str, keyword: str) -> Any:
    """Return the variable that the `keyword` names, which must lie in the group of the draws."""
    holders = groups_with(group, var_name)
    if holders and var_name not in group.variables:
        raise InputError(
            f"No variable {var_name!r} beside the draws. The trace has it in {listing(holders)}, "
            f"so pass the values themselves: {keyword}=trace[{holders[0]!r}][{var_name!r}]."
        )
    return find_variable(group._replace(bare=False), var_name)


def attach_weights(
    array: xr.DataArray, dims: tuple[Hashable, ...], group: Group, weights: Any, log_weights: Any
) -> xr.DataArray:
    """Add the checked log weights as a coord."""
    if weights is None and log_weights is None:
        weights, log_weights = stored_weights(group)
    if weights is None and log_weights is None:
        return array
    if weights is not None and log_weights is not None:
        raise InputError("Got both weights and log_weights. Pass one of them.")
    name, given = ("weights", weights) if log_weights is None else ("log_weights", log_weights)
    if isinstance(given, str):
        given = _named_weights(group, given, name)
    template = array.isel({dim: 0 for dim in array.dims if dim not in dims}, drop=True).transpose(
        *dims
    )
    if isinstance(given, xr.DataArray):
        given = _aligned(given, template, name)
    elif group.rows is not None:
        index, rows = group.rows
        given = from_pandas(given, ("row",), {"row": index}, name)
        given = np.asarray(given)[rows] if np.shape(given) == index.shape else given
    else:
        given = from_pandas(given, dims, template.indexes, name)
    values = real_array(given, name)
    if values.shape == (template.size,) == template.shape[-1:]:
        values = values.reshape(template.shape)
    if values.shape != template.shape:
        raise InputError(
            f"{name} has shape {values.shape}, but the draws have {dims} = {template.shape}. "
            "Give one weight for each draw, in that shape."
        )
    named = template.copy(data=values)
    if log_weights is None:
        bad = ~np.isfinite(values) | (values < 0)
        rule = "weights must be finite and not negative. Logarithms go in log_weights="
        refuse_where(bad, named, name, rule)
        with np.errstate(divide="ignore"):
            values = np.log(values)
    else:
        rule = (
            "log weights must be finite, or -inf for a weight of zero. Check how they were computed"
        )
        refuse_where(np.isnan(values) | (values == np.inf), named, name, rule)
    return array.assign_coords({_COORD: (dims, values)})


def detach_weights(array: xr.DataArray, dims: tuple[Hashable, ...]) -> np.ndarray | None:
    """The weights, flat and with mean one."""
    if _COORD not in array.coords:
        return None
    logs = array[_COORD].transpose(*dims).values.ravel()
    if logs.max() == -np.inf:
        raise InputError("All the weights are zero. At least one draw needs a positive weight.")
    weights = np.exp(logs - logs.max())
    return weights / weights.mean()
