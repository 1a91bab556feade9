"""Opens the containers that hold draws, and builds new ones of the same kind.

This is the only module that knows an InferenceData from a DataTree. `open_group` turns either, or a
Dataset, a DataFrame, a dict or an array, into a `Group`. An array is *bare* if it comes without
dims or a name of its own.
"""

import os
from collections.abc import Hashable, Mapping
from importlib.metadata import version
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta._version import __version__
from mcbhatta.adapter.direct import compact, computed
from mcbhatta.adapter.labels.labels import ESTIMATE_MARK
from mcbhatta.adapter.labels.placement import private_coords, with_own_labels
from mcbhatta.adapter.read.frames.assembly import ROLE, frame_columns, table_trace
from mcbhatta.adapter.read.provenance import (
    GRADIENTS,
    RELABELLING,
    Provenance,
    attrs_of,
    is_of_prior,
    provenance_of,
    read_attrs,
)

# The name that an array gets if it has none.
UNNAMED = "p"

# The attr that marks the result of `mb.average`, and holds its format. It is stored.
AVERAGE = "mcbhatta_average"

# A message lists this many variables to choose from. A longer list would bury it.
MOST_LISTED_VARIABLES = 30


class Group(NamedTuple):
    """The variables of one group of a trace, with what the rest of the trace says about them."""

    variables: Mapping[Hashable, Any]
    """DataArrays, or bare arrays whose dims are still to be named."""
    provenance: Provenance = Provenance()
    sample_dims: Any = None
    """The sample dims that the container names in its attrs, if it does."""
    bare: bool = False
    """Whether this is one array that was given by itself, so that we chose its name."""
    compact: Any = None
    """The group as a Dataset, if it is the posterior of a direct fit."""
    rows: tuple[pd.Index, np.ndarray] | None = None
    """For a DataFrame, its index and the row of each ``(chain, draw)``."""
    observed: tuple[tuple[Hashable, ...], ...] = ()
    """The dims of each variable of the trace's observed data."""
    other_groups: Mapping[str, Mapping[Hashable, Any]] = MappingProxyType({})
    """The rest of the trace, so that a message can say where a variable is."""
    private_labels: Mapping[Hashable, xr.DataArray] = MappingProxyType({})
    """The coords that name the rows of just one variable, which `find_variable` gives to it."""

    def doubting(self, doubts: tuple[str, ...]) -> "Group":
        """Return this group with further doubts about how it is read."""
        return self._replace(provenance=self.provenance.doubting(doubts))


# Kinds of container


def groups_of(data: Any) -> dict[str, Any] | None:
    """Return the groups of a whole trace by name, or None for anything that is not one."""
    if isinstance(data, xr.DataTree):
        if not data.children:
            return None
        return {name: node.to_dataset() for name, node in data.children.items()}
    if isinstance(data, xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series):
        return None
    if _is_inference_data(data):
        return {name: data[name] for name in data.groups()}
    if _is_dict_of_groups(data):
        return dict(data)
    return None


def _is_inference_data(data: Any) -> bool:
    """Return whether this is the container of ArviZ 0.x, without importing ArviZ."""
    return callable(getattr(data, "groups", None))


def _is_dict_of_groups(data: Any) -> bool:
    """Return whether this is a mapping of one or more groups, each a mapping of variables."""
    if not isinstance(data, Mapping) or not data:
        return False
    return all(isinstance(group, Mapping) for group in data.values())


def is_average(data: Any) -> bool:
    """Return whether this is a result of `mb.average`."""
    return isinstance(data, xr.DataTree) and AVERAGE in data.attrs


# Opening a group


def open_group(data: Any, group: str) -> Group:
    """Return the variables of a group, from a whole trace or from any part of one."""
    _check_holds_one_trace(data)
    groups = groups_of(data)
    if groups is not None:
        return _open_trace(groups, group)
    if isinstance(data, xr.DataTree):
        return _open_node(data, group)

    if group != "posterior":
        raise InputError(f"The input has no groups, so no group {group!r}. Pass the whole trace.")
    if isinstance(data, pd.DataFrame):
        return _open_frame(data)
    if isinstance(data, xr.DataArray):
        return _open_data_array(data)
    if isinstance(data, Mapping):
        return _open_variables(data, read_attrs(data))
    return Group({UNNAMED: data}, bare=True)


def _check_holds_one_trace(data: Any) -> None:
    """Raise an error for the things that are most often passed in place of a trace."""
    if isinstance(data, str | os.PathLike):
        raise InputError(
            f"Got the path {os.fspath(data)!r}, not draws. Open it with mb.load(path)."
        )
    if isinstance(data, tuple) and hasattr(data, "trace"):
        raise InputError("Got the pair that mb.fit returns. Pass its .trace.")
    # This private attribute tells a MultiTrace without importing PyMC. Only a message needs it.
    if hasattr(data, "_straces"):
        raise InputError(
            "Got a PyMC MultiTrace. Convert it with pm.to_inference_data(trace), or sample without "
            "return_inferencedata=False."
        )
    if is_average(data):
        raise InputError(
            "Got an average of models, where one trace is needed. Pass each by itself."
        )


def _result_error(description: str) -> InputError:
    """Return the error for one of our results that was passed in place of draws."""
    return InputError(
        f"Got {description}, not draws. Pass the trace that it came from; of what mb.fit returns, "
        "that is .trace."
    )


def _open_trace(groups: Mapping[str, Any], name: str) -> Group:
    """Return one group of a whole trace, with what the other groups say about it."""
    if name not in groups:
        raise InputError(f"The trace has no group {name!r}. Pass group= one of {listing(groups)}.")
    group = _open_variables(groups[name], provenance_of(groups, name))
    observed_arrays = groups.get("observed_data", {}).values()
    observed_dims = tuple(array.dims for array in observed_arrays if getattr(array, "dims", ()))
    other_groups = {other: variables for other, variables in groups.items() if other != name}
    return group._replace(observed=observed_dims, other_groups=other_groups)


def _open_node(node: xr.DataTree, group: str) -> Group:
    """Return a single node of a DataTree, which reaches the rest of its trace by its parent."""
    if group not in ("posterior", node.name):
        raise InputError(f"Got the group {node.name!r}, not {group!r}. Pass the whole trace.")
    groups = groups_of(node.parent)
    if groups:
        return _open_trace(groups, str(node.name))
    return _open_variables(node.to_dataset(), read_attrs(node))


def _open_variables(container: Mapping[Hashable, Any], provenance: Provenance) -> Group:
    """Return the variables of a Dataset or a dict as a group."""
    if "mcbhatta_version" in attrs_of(container):
        raise _result_error("a result of mcbhatta")
    container = computed.restored(container)
    variables = {name: _with_distinct_dims(array) for name, array in container.items()}
    if not variables:
        raise InputError("The input holds no variables. Pass a trace with posterior draws.")
    return Group(
        variables,
        provenance=provenance,
        sample_dims=attrs_of(container).get("sample_dims"),
        compact=container if compact.is_compact(container) else None,
        private_labels=private_coords(container),
    )


def _open_data_array(array: xr.DataArray) -> Group:
    """Return a group that holds just this array."""
    if ESTIMATE_MARK in array.attrs:
        raise _result_error("the estimate of a result")
    is_unnamed = array.name is None
    name = UNNAMED if is_unnamed else array.name
    return Group(
        {name: _with_distinct_dims(array)},
        sample_dims=array.attrs.get("sample_dims"),
        bare=is_unnamed,
    )


def _open_frame(frame: pd.DataFrame) -> Group:
    """Return a table of draws as a group. Mere columns of numbers become one array."""
    columns = frame_columns("The DataFrame", frame)
    table = table_trace("The DataFrame", columns)
    if table.is_one_array and frame.shape[1] == len(columns):
        coords = {"category": frame.columns.to_flat_index()}
        array = xr.DataArray(frame.to_numpy(), coords=coords, dims=("draw", "category"))
        return Group({UNNAMED: array}, bare=True, rows=(frame.index, np.arange(len(frame))))

    group = _open_variables(table.groups["posterior"], provenance_of(table.groups, "posterior"))
    if table.rows is None:
        return group
    return group._replace(rows=(frame.index, table.rows))


def frame_groups(frame: pd.DataFrame) -> dict[str, xr.Dataset] | None:
    """Return the groups of the trace that a table holds, or None if it is one bare array."""
    if _open_frame(frame).bare:
        return None
    columns = frame_columns("The DataFrame", frame)
    return table_trace("The DataFrame", columns).groups


def _with_distinct_dims(array: Any) -> Any:
    """Return the array with any repeated dim renamed, as (state, state) to (state_1, state).

    PyMC lets a transition matrix have such dims, and xarray cannot index them. The last keeps its
    name, as the likeliest to hold the categories.
    """
    dims = list(getattr(array, "dims", ()))
    if len(set(dims)) == len(dims):
        return array
    new_dims = []
    coords = {}
    for axis, dim in enumerate(dims):
        later_repeats = dims[axis + 1 :].count(dim)
        new_dim = f"{dim}_{later_repeats}" if later_repeats else dim
        new_dims.append(new_dim)
        if dim in array.indexes:
            coords[new_dim] = array.indexes[dim].to_numpy()
    return xr.DataArray(
        array.variable.data, coords=coords, dims=new_dims, name=array.name, attrs=array.attrs
    )


# Looking up a variable


def find_variable(group: Group, var_name: Hashable) -> Any:
    """Return a variable of the group. A bare array answers to any name."""
    if group.bare:
        return group.variables[UNNAMED]
    if isinstance(var_name, str) and var_name in compact.left_out(group.compact):
        # The variable could not be restored. Trying again raises the error that says why.
        computed.computed_variables(group.compact, [var_name])
    if not _has_variable(group, var_name):
        raise _missing_variable_error(group, var_name)
    return with_own_labels(group.variables[var_name], group.private_labels)


def _has_variable(group: Group, var_name: Any) -> bool:
    """Return whether the group has a variable of this name, which may be any object."""
    return isinstance(var_name, Hashable) and var_name in group.variables


def dims_of(group: Group, var_name: Hashable) -> tuple[Hashable, ...]:
    """Return the dims of a variable. A bare array has none, nor has a name that the group lacks."""
    if group.bare or not _has_variable(group, var_name):
        return ()
    return getattr(group.variables[var_name], "dims", ())


def coords_of(group: Group, var_name: Hashable) -> tuple[Hashable, ...]:
    """Return the names of a variable's coords that can select along a dim."""
    if not dims_of(group, var_name):
        return ()
    coords = with_own_labels(group.variables[var_name], group.private_labels).coords
    return tuple(name for name, coord in coords.items() if coord.ndim == 1)


def role_of(variable: Any) -> str | None:
    """Return the role that a variable was marked with as a column of a table, if any."""
    return attrs_of(variable).get(ROLE)


def _holds_draws(group_name: str) -> bool:
    """Return whether a group holds draws of a model's variables, and not data or statistics."""
    if group_name.startswith("log_") or group_name in (GRADIENTS, RELABELLING):
        return False
    return not group_name.endswith(("_data", "sample_stats"))


def is_of_posterior(group_name: str) -> bool:
    """Return whether a group holds draws of the posterior, or of what is computed from it."""
    if is_of_prior(group_name) or group_name.startswith("warmup"):
        return False
    return _holds_draws(group_name)


def groups_with(group: Group, var_name: Any) -> list[str]:
    """Return the trace's other groups that have this variable, those of the posterior first."""
    if not isinstance(var_name, Hashable):
        return []
    names = [name for name, variables in group.other_groups.items() if var_name in variables]
    return sorted(names, key=lambda name: not is_of_posterior(name))


def group_advice(group_name: str) -> str:
    """Return the words that say how to read another group."""
    return f"pass the whole trace with group={group_name!r} (--group {group_name})"


def _missing_variable_error(group: Group, var_name: Any) -> InputError:
    """Return the error for a name that the group lacks, which says where else the name is."""
    choices = listing(group.variables, MOST_LISTED_VARIABLES)
    holders = groups_with(group, var_name)
    holders_of_draws = [name for name in holders if _holds_draws(name)]
    if holders_of_draws:
        return InputError(
            f"No variable {var_name!r} in this group, which has {choices}. The trace has it in "
            f"{listing(holders_of_draws)}, so {group_advice(holders_of_draws[0])}."
        )
    message = f"No variable {var_name!r}. Pass one of {choices}."
    if holders:
        message += (
            f" The trace has {var_name!r} only in {listing(holders)}, and not among its draws."
        )
    return InputError(message + _label_advice(group, var_name))


def _label_advice(group: Group, label: Any) -> str:
    """Return advice for a name that is really a label, as in a long table, or else ""."""
    if not isinstance(label, str):
        return ""
    for name, array in group.variables.items():
        for dim, index in getattr(array, "indexes", {}).items():
            if label in index.tolist():
                coords = {dim: label}
                return (
                    f" It is a label along {dim!r}. If that entry is a probability of its own, "
                    f"pass var_name={name!r}, coords={coords}, binary=True "
                    f"(--var {name} --select {dim}={label} --binary)."
                )
    return ""


# Building containers


def as_tree(groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    """Return these groups as a DataTree, with the computed variables of a direct fit restored."""
    return xr.DataTree.from_dict({name: computed.restored(group) for name, group in groups.items()})


def as_native(trace: Any) -> Any:
    """Return one of our DataTrees in the container that the installed ArviZ uses."""
    if not isinstance(trace, xr.DataTree) or not version("arviz").startswith("0."):
        return trace
    import arviz

    groups = groups_of(trace) or {}
    return arviz.InferenceData(**groups)


def like_trace(trace: Any, groups: Mapping[str, Any]) -> Any:
    """Return these groups in the same kind of container as `trace`, and with its attrs."""
    if isinstance(trace, xr.DataTree):
        return xr.DataTree.from_dict({"/": trace.to_dataset(), **groups})
    if _is_inference_data(trace):
        return type(trace)(attrs=dict(trace.attrs), **groups)
    return dict(groups)


def as_whole_trace(given: Any, groups: Mapping[str, Any]) -> Any:
    """Return these groups in the `given` container if it is ArviZ's, or else as a DataTree."""
    if groups_of(given) is None or isinstance(given, dict):
        return as_tree(groups)
    return like_trace(given, groups)


def group_container(data: Any, group: str) -> Mapping[Hashable, Any] | None:
    """Return the Dataset or dict of the variables that `open_group` finds; None for one array."""
    if isinstance(data, pd.DataFrame):
        data = frame_groups(data)
    groups = groups_of(data)
    container = data if groups is None else groups[group]
    if isinstance(container, xr.DataTree):
        container = container.to_dataset()
    if not isinstance(container, Mapping):
        return None
    return computed.restored(container)


def with_group(data: Any, group: str, variables: Any) -> Any:
    """Return a container like `data`, with other variables in the group that `open_group` finds."""
    groups = groups_of(data)
    if groups is not None:
        return like_trace(data, groups | {group: variables})
    if isinstance(data, xr.DataTree):
        if data.parent is None:
            return xr.DataTree(variables, name=data.name)
        # A node reaches the trace's diagnostics through its parent, so it must keep one.
        parent = with_group(data.parent, str(data.name), variables)
        return parent[data.name]
    if isinstance(data, pd.DataFrame):
        table_groups = frame_groups(data) or {}
        return xr.DataTree.from_dict(table_groups | {"posterior": variables})
    return variables


def sampler_attrs(seconds: float) -> dict[str, Any]:
    """Return the attrs of a posterior that one of our own samplers drew in this time."""
    return {
        "inference_library": "mcbhatta",
        "inference_library_version": __version__,
        "sampling_time": seconds,
    }
