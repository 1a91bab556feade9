"""Containers: the only place that knows InferenceData from DataTree."""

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
from mcbhatta.adapter.direct import compact
from mcbhatta.adapter.labels.labels import ESTIMATE_MARK
from mcbhatta.adapter.read.frames.assembly import frame_columns, table_trace
from mcbhatta.adapter.read.provenance import (
    GRADIENTS,
    RELABELLING,
    Provenance,
    is_of_prior,
    provenance_of,
    read_attrs,
)

UNNAMED = "p"
AVERAGE = "mcbhatta_average"
"""The attr that marks the result of `mb.average`, and holds its format."""


class Group(NamedTuple):
    variables: Mapping[Hashable, Any]
    """DataArrays, or bare arrays whose dims are still to be named."""
    provenance: Provenance = Provenance()
    sample_dims: Any = None
    bare: bool = False
    """One array given by itself, so its name is ours."""
    compact: Any = None
    """The group as a Dataset, if it is the posterior of a direct fit."""
    rows: tuple[pd.Index, np.ndarray] | None = None
    """Of a DataFrame: its index, and the row of each ``(chain, draw)``."""
    observed: tuple[tuple[Hashable, ...], ...] = ()
    """The dims of each variable of the trace's observed data."""
    other_groups: Mapping[str, Mapping[Hashable, Any]] = MappingProxyType({})
    """The rest of the trace, so that a message can say where a variable is."""


def groups_of(data: Any) -> dict[str, Any] | None:
    """The groups of a whole trace of either generation, or None for anything else."""
    if isinstance(data, xr.DataTree):
        return {name: node.to_dataset() for name, node in data.children.items()} or None
    if isinstance(data, xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series):
        return None
    if callable(getattr(data, "groups", None)):
        return {name: data[name] for name in data.groups()}
    if isinstance(data, Mapping) and data and all(isinstance(v, Mapping) for v in data.values()):
        return dict(data)
    return None


def is_average(data: Any) -> bool:
    return isinstance(data, xr.DataTree) and AVERAGE in data.attrs


def _refuse_result(what: str) -> InputError:
    return InputError(
        f"Got {what}, not draws. Pass the trace that it came from; of what mb.fit returns, that is "
        ".trace."
    )


def _observed(groups: Mapping[str, Any] | None) -> tuple[tuple[Hashable, ...], ...]:
    arrays = (groups or {}).get("observed_data", {}).values()
    return tuple(array.dims for array in arrays if getattr(array, "dims", ()))


def _variables(container: Mapping[Hashable, Any], provenance: Provenance) -> Group:
    if "mcbhatta_version" in getattr(container, "attrs", {}):
        raise _refuse_result("a result of mcbhatta")
    container = compact.restored(container)
    variables = {name: _with_distinct_dims(array) for name, array in container.items()}
    if not variables:
        raise InputError("The input holds no variables. Pass a trace with posterior draws.")
    sample_dims = getattr(container, "attrs", {}).get("sample_dims")
    direct = container if compact.is_compact(container) else None
    return Group(variables, provenance, sample_dims, compact=direct)


def frame_groups(frame: pd.DataFrame) -> dict[str, xr.Dataset] | None:
    """None if the table is one bare array."""
    if _frame_group(frame).bare:
        return None
    return table_trace("The DataFrame", frame_columns("The DataFrame", frame)).groups


def _frame_group(frame: pd.DataFrame) -> Group:
    columns = frame_columns("The DataFrame", frame)
    table = table_trace("The DataFrame", columns)
    if table.plain and frame.shape[1] == len(columns):
        labels = {"category": frame.columns.to_flat_index()}
        array = xr.DataArray(frame.to_numpy(), coords=labels, dims=("draw", "category"))
        return Group({UNNAMED: array}, bare=True, rows=(frame.index, np.arange(len(frame))))
    group = _variables(table.groups["posterior"], provenance_of(table.groups, "posterior"))
    return group._replace(rows=None if table.rows is None else (frame.index, table.rows))


def _group_of_trace(groups: Mapping[str, Any], name: str) -> Group:
    """Return one group of a whole trace, with what the other groups say about it."""
    if name not in groups:
        raise InputError(f"The trace has no group {name!r}. Pass group= one of {listing(groups)}.")
    opened = _variables(groups[name], provenance_of(groups, name))
    other_groups = {other: variables for other, variables in groups.items() if other != name}
    return opened._replace(observed=_observed(groups), other_groups=other_groups)


def open_group(data: Any, group: str) -> Group:
    """Return the variables of a group, from a whole trace or from any part of one."""
    if isinstance(data, str | os.PathLike):
        raise InputError(
            f"Got the path {os.fspath(data)!r}, not draws. Open it with mb.load(path)."
        )
    if isinstance(data, tuple) and hasattr(data, "trace"):
        raise InputError("Got the pair that mb.fit returns. Pass its .trace.")
    if hasattr(data, "_straces"):
        raise InputError(
            "Got a PyMC MultiTrace. Convert it with pm.to_inference_data(trace), or sample without "
            "return_inferencedata=False."
        )
    if is_average(data):
        raise InputError(
            "Got an average of models, where one trace is needed. Pass each by itself."
        )
    groups = groups_of(data)
    if groups is not None:
        return _group_of_trace(groups, group)
    if isinstance(data, xr.DataTree):
        if group not in ("posterior", data.name):
            raise InputError(f"Got the group {data.name!r}, not {group!r}. Pass the whole trace.")
        siblings = groups_of(data.parent)
        if siblings:
            return _group_of_trace(siblings, str(data.name))
        return _variables(data.to_dataset(), read_attrs(data))
    if group != "posterior":
        raise InputError(f"The input has no groups, so no group {group!r}. Pass the whole trace.")
    if isinstance(data, pd.DataFrame):
        return _frame_group(data)
    if isinstance(data, xr.DataArray):
        if ESTIMATE_MARK in data.attrs:
            raise _refuse_result("the estimate of a result")
        name = UNNAMED if data.name is None else data.name
        return Group(
            {name: _with_distinct_dims(data)},
            Provenance(),
            data.attrs.get("sample_dims"),
            data.name is None,
        )
    if isinstance(data, Mapping):
        return _variables(data, read_attrs(data))
    return Group({UNNAMED: data}, bare=True)


def _as_label(group: Group, wanted: Any) -> str:
    """Advice if the name is a label, as in a long table with a column of names."""
    for name, array in group.variables.items():
        for dim, labels in getattr(array, "indexes", {}).items():
            if isinstance(wanted, str) and wanted in labels.tolist():
                return (
                    f" It is a label along {dim!r}. If that entry is a probability of its own, "
                    f"pass var_name={name!r}, coords={ {dim: wanted} }, binary=True "
                    f"(--var {name} --select {dim}={wanted} --binary)."
                )
    return ""


def _with_distinct_dims(array: Any) -> Any:
    """PyMC lets a transition matrix have the dims (state, state), and xarray cannot index those."""
    dims = list(getattr(array, "dims", ()))
    if len(set(dims)) == len(dims):
        return array
    # The last keeps its name, as the likeliest to hold the categories.
    later = [dims[axis + 1 :].count(dim) for axis, dim in enumerate(dims)]
    names = [f"{dim}_{times}" if times else dim for dim, times in zip(dims, later, strict=True)]
    coords = {
        new: array.indexes[old]
        for old, new in zip(dims, names, strict=True)
        if old in array.indexes
    }
    coords = {name: index.to_numpy() for name, index in coords.items()}
    return xr.DataArray(array.variable.data, coords, names, array.name, array.attrs)


def holds_draws(group_name: str) -> bool:
    """Return whether a group holds draws of a model's variables, and not data or statistics."""
    if group_name.startswith("log_") or group_name in (GRADIENTS, RELABELLING):
        return False
    return not group_name.endswith(("_data", "sample_stats"))


def is_of_posterior(group_name: str) -> bool:
    """Return whether a group holds draws of the posterior, or of what is computed from it."""
    if is_of_prior(group_name) or group_name.startswith("warmup"):
        return False
    return holds_draws(group_name)


def groups_with(group: Group, var_name: Any) -> list[str]:
    """Return the trace's other groups that have this variable, those of the posterior first."""
    if not isinstance(var_name, Hashable):
        return []
    names = [name for name, variables in group.other_groups.items() if var_name in variables]
    return sorted(names, key=lambda name: not is_of_posterior(name))


def group_advice(group_name: str) -> str:
    """Return the words that say how to read another group."""
    return f"pass the whole trace with group={group_name!r} (--group {group_name})"


def _missing_variable(group: Group, var_name: Any) -> InputError:
    """Return the error for a name that the group lacks, which says where else the name is."""
    choices = listing(group.variables, 30)
    holders = groups_with(group, var_name)
    with_draws = list(filter(holds_draws, holders))
    if with_draws:
        return InputError(
            f"No variable {var_name!r} in this group, which has {choices}. The trace has it in "
            f"{listing(with_draws)}, so {group_advice(with_draws[0])}."
        )
    message = f"No variable {var_name!r}. Pass one of {choices}."
    if holders:
        message += (
            f" The trace has {var_name!r} only in {listing(holders)}, and not among its draws."
        )
    return InputError(message + _as_label(group, var_name))


def find_variable(group: Group, var_name: Hashable) -> Any:
    """Return a variable of the group. A bare array answers to any name."""
    if group.bare:
        return group.variables[UNNAMED]
    if isinstance(var_name, str) and var_name in compact.left_out(group.compact):
        # It could not be restored, and this says why.
        compact.computed_variables(group.compact, [var_name])
    if not isinstance(var_name, Hashable) or var_name not in group.variables:
        raise _missing_variable(group, var_name)
    return group.variables[var_name]


def dims_of(group: Group, var_name: Hashable) -> tuple[Hashable, ...]:
    """Empty for a bare array, or a name that the group lacks."""
    known = not group.bare and isinstance(var_name, Hashable) and var_name in group.variables
    return getattr(group.variables[var_name], "dims", ()) if known else ()


def coords_of(group: Group, var_name: Hashable) -> tuple[Hashable, ...]:
    """Those that can select along a dim."""
    coords = group.variables[var_name].coords if dims_of(group, var_name) else {}
    return tuple(name for name, coord in coords.items() if coord.ndim == 1)


def as_tree(groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    return xr.DataTree.from_dict({name: compact.restored(group) for name, group in groups.items()})


def like_trace(trace: Any, groups: Mapping[str, Any]) -> Any:
    """Other groups, in the same kind of container."""
    if isinstance(trace, xr.DataTree):
        return xr.DataTree.from_dict({"/": trace.to_dataset(), **groups})
    if callable(getattr(trace, "groups", None)):
        return type(trace)(attrs=dict(trace.attrs), **groups)
    return dict(groups)


def group_container(data: Any, group: str) -> Mapping[Hashable, Any] | None:
    """What holds the variables that `open_group` finds; None for one array by itself."""
    if isinstance(data, pd.DataFrame):
        data = frame_groups(data)
    if (groups := groups_of(data)) is not None:
        data = groups[group]
    data = data.to_dataset() if isinstance(data, xr.DataTree) else data
    return compact.restored(data) if isinstance(data, Mapping) else None


def with_group(data: Any, group: str, variables: Any) -> Any:
    """As `data`, with other variables in the group that `open_group` finds."""
    if (groups := groups_of(data)) is not None:
        return like_trace(data, groups | {group: variables})
    if isinstance(data, xr.DataTree):
        if data.parent is None:
            return xr.DataTree(variables, name=data.name)
        # A node reaches the trace's diagnostics through its parent.
        return with_group(data.parent, str(data.name), variables)[data.name]
    if isinstance(data, pd.DataFrame):
        return xr.DataTree.from_dict((frame_groups(data) or {}) | {"posterior": variables})
    return variables


def own_attrs(seconds: float) -> dict[str, Any]:
    """For the posterior of one of our own samplers."""
    return {
        "inference_library": "mcbhatta",
        "inference_library_version": __version__,
        "sampling_time": seconds,
    }


def as_native(trace: Any) -> Any:
    """Our own DataTree, in the container of the installed ArviZ."""
    if not isinstance(trace, xr.DataTree) or not version("arviz").startswith("0."):
        return trace
    import arviz

    return arviz.InferenceData(**(groups_of(trace) or {}))
