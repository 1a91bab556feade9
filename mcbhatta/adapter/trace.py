"""Containers: the only place that knows InferenceData from DataTree."""

import os
from collections.abc import Hashable, Mapping
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta._version import __version__
from mcbhatta.adapter import compact
from mcbhatta.adapter.frames.assembly import frame_columns, table_trace
from mcbhatta.adapter.provenance import MISFIT, Provenance, of_group, provenance_of

UNNAMED = "p"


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


def _variables(container: Mapping[Hashable, Any], provenance: Provenance) -> Group:
    container = compact.restored(container)
    variables = dict(container.items())
    if not variables:
        raise InputError("The input holds no variables. Pass a trace with posterior draws.")
    sample_dims = getattr(container, "attrs", {}).get("sample_dims")
    direct = container if compact.is_compact(container) else None
    return Group(variables, provenance, sample_dims, compact=direct)


def _frame_group(frame: pd.DataFrame) -> Group:
    columns = frame_columns("The DataFrame", frame)
    table = table_trace("The DataFrame", columns)
    if table.plain and frame.shape[1] == len(columns):
        labels = {"category": frame.columns.to_flat_index()}
        array = xr.DataArray(frame.to_numpy(), coords=labels, dims=("draw", "category"))
        return Group({UNNAMED: array}, bare=True, rows=(frame.index, np.arange(len(frame))))
    group = _variables(table.groups["posterior"], provenance_of(table.groups, "posterior"))
    return group._replace(rows=None if table.rows is None else (frame.index, table.rows))


def open_group(data: Any, group: str) -> Group:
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
    groups = groups_of(data)
    if groups is not None:
        if group not in groups:
            raise InputError(
                f"The trace has no group {group!r}. Pass group= one of {listing(groups)}."
            )
        return _variables(groups[group], provenance_of(groups, group))
    if isinstance(data, xr.DataTree):
        if group not in ("posterior", data.name):
            raise InputError(f"Got the group {data.name!r}, not {group!r}. Pass the whole trace.")
        siblings = groups_of(data.parent)
        provenance = provenance_of(siblings, str(data.name)) if siblings else of_group(data)
        return _variables(data.to_dataset(), provenance)
    if group != "posterior":
        raise InputError(f"The input has no groups, so no group {group!r}. Pass the whole trace.")
    if isinstance(data, pd.DataFrame):
        return _frame_group(data)
    if isinstance(data, xr.DataArray):
        name = UNNAMED if data.name is None else data.name
        provenance = Provenance(misfit=data.attrs.get(MISFIT))
        return Group({name: data}, provenance, data.attrs.get("sample_dims"), data.name is None)
    if isinstance(data, Mapping):
        return _variables(data, of_group(data))
    return Group({UNNAMED: data}, bare=True)


def find_variable(group: Group, var_name: Hashable) -> Any:
    if group.bare:
        return group.variables[UNNAMED]
    if isinstance(var_name, str) and var_name in compact.left_out(group.compact):
        # It could not be restored, and this says why.
        compact.computed_variables(group.compact, [var_name])
    if not isinstance(var_name, Hashable) or var_name not in group.variables:
        raise InputError(f"No variable {var_name!r}. Pass one of {listing(group.variables, 30)}.")
    return group.variables[var_name]


def dims_of(group: Group, var_name: Hashable) -> tuple[Hashable, ...]:
    """Empty for a bare array, or a name that the group lacks."""
    known = not group.bare and isinstance(var_name, Hashable) and var_name in group.variables
    return getattr(group.variables[var_name], "dims", ()) if known else ()


def as_tree(groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    return xr.DataTree.from_dict({name: compact.restored(own) for name, own in groups.items()})


def like_trace(trace: Any, groups: Mapping[str, Any]) -> Any:
    """Other groups, in the same kind of container."""
    if isinstance(trace, xr.DataTree):
        return xr.DataTree.from_dict({"/": trace.to_dataset(), **groups})
    if callable(getattr(trace, "groups", None)):
        return type(trace)(attrs=dict(trace.attrs), **groups)
    return dict(groups)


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
