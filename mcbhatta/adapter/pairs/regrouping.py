"""The checked arguments of `aggregate`, and a group with the new variable in it."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import real_array, refuse_where
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.classes import Classes, group_classes
from mcbhatta.adapter.labels.covariates import along
from mcbhatta.adapter.read.provenance import read_attrs
from mcbhatta.adapter.read.trace import groups_of

_ORIGINAL = "_original"


def new_categories(mapping: Any, old: xr.DataArray) -> Classes:
    """`old` is the category dim's coord."""
    mapping = dict(mapping) if isinstance(mapping, pd.Series) else mapping
    if not isinstance(mapping, Mapping) or any(map(np.ndim, mapping.values())):
        raise InputError(
            "categories maps each old label to its new one, as in {'cod': 'fish', 'eel': 'fish', "
            "'owl': 'bird'}."
        )
    spelled = {str(label): new for label, new in mapping.items()}
    new = [mapping.get(label, spelled.get(str(label))) for label in old.to_index()]
    if missing := [label for label, kind in zip(old.values, new, strict=True) if pd.isna(kind)]:
        raise InputError(
            f"categories leaves out {listing(missing)} of {old.name!r}. Give every category a new "
            "label; one that stays as it is maps to itself."
        )
    classes = group_classes(new, old, "categories")
    if len(classes.labels) < 2:
        raise InputError("categories puts all in one, which is always 1. Keep at least two apart.")
    return classes


def new_cells(by: Any, rows: xr.DataArray, over: list[Hashable]) -> tuple[Hashable | None, Classes]:
    """The name of the new dim, if there is one, and the cells in each of its entries."""
    shape = {dim: rows.sizes[dim] for dim in over}
    if by is None:
        return None, Classes(np.zeros(1), np.zeros(tuple(shape.values()), int))
    # Averaging another variable by this coord has given its name to the new dim.
    moved = isinstance(by, str) and by not in rows.coords and by + _ORIGINAL in rows.coords
    labels = along(by + _ORIGINAL if moved else by, rows, over, "by")
    if not set(labels.dims) <= set(over):
        raise InputError(
            f"by lies along {listing(labels.dims)}, but over is {listing(over)}. Dims that are not "
            "in over stay apart anyway, so leave by out, or give it a label for each cell."
        )
    values = labels.set_dims(shape).transpose(*over).values
    name = by if isinstance(by, str) else getattr(by, "name", None) or over[0]
    return name, group_classes(values, xr.DataArray(values), "by")


def cell_shares(sizes: Any, rows: xr.DataArray, over: list[Hashable], cells: Classes) -> np.ndarray:
    """As ``(*other dims, cell)``, summing to one within each new cell."""
    given = xr.Variable((), 1.0) if sizes is None else along(sizes, rows, over, "sizes")
    named = rows.copy(
        data=real_array(given.set_dims(dict(rows.sizes)).transpose(*rows.dims), "sizes")
    )
    bad = ~np.isfinite(named.values) | (named.values < 0)
    refuse_where(bad, named, "sizes", "a size is a number from 0 on. Give 0 for an empty cell")
    flat = named.transpose(..., *over).values
    flat = flat.reshape(*flat.shape[: -len(over)], -1)
    member = cells.member.ravel()
    totals = np.zeros((len(cells.labels), *flat.shape[:-1]))
    np.add.at(totals, member, np.moveaxis(flat, -1, 0))
    if not totals.all():
        empty = cells.labels[(totals == 0).reshape(len(totals), -1).any(1)]
        where = f" within {listing(empty)}" if len(totals) > 1 else ""
        raise InputError(
            f"sizes are all zero{where}, so there is no average. Leave those cells out."
        )
    return flat / np.moveaxis(totals, 0, -1)[..., member]


def stays_ambiguous(array: xr.DataArray, merged: Mapping[Hashable, np.ndarray]) -> bool:
    """Components that `relabel` could not tell apart do no harm once they are all added up.

    `merged` has the new place of each entry, for the dims that change.
    """
    marks = [mark for mark in read_attrs(array).marks if mark.ndim == 1]
    return any(
        len(set(merged[mark.dims[0]][mark.values])) > 1 for mark in marks if mark.dims[0] in merged
    )


def replaced_in(group: xr.Dataset, array: xr.DataArray) -> xr.Dataset:
    """The other variables keep their labels; where those now differ, under another name."""
    rest = group.drop_vars([array.name], errors="ignore")
    used = {dim for variable in rest.data_vars.values() for dim in variable.dims}
    gone = set(group[array.name].dims if array.name in group else ()) - used
    rest = rest.drop_dims(gone.intersection(rest.dims))
    names = {}
    for dim in (dim for dim in array.dims if dim in rest.dims or dim in rest.variables):
        ours = array.get_index(dim)
        if dim in rest.dims and rest.get_index(dim).equals(ours):
            continue
        if (
            dim in rest.indexes
            and rest.sizes[dim] == len(ours)
            and set(rest.indexes[dim]) == set(ours)
        ):
            array = array.sel({dim: rest.indexes[dim]})
            continue
        names[dim] = f"{dim}{_ORIGINAL}"
        while names[dim] in rest.variables or names[dim] in rest.dims:
            names[dim] += _ORIGINAL
    rest = rest.rename(names)
    added = array.coords.to_dataset().drop_vars(list(rest.coords), errors="ignore")
    return rest.assign_coords(added.coords).assign({array.name: array.variable})


def constants_of(trace: Any, dims: Collection[Hashable]) -> dict[Hashable, xr.DataArray]:
    """The trace's constant data along these dims, such as a count table's columns of labels."""
    group = (groups_of(trace) or {}).get("constant_data", {})
    return {
        name: values
        for name, values in group.items()
        if isinstance(values, xr.DataArray) and values.ndim and set(values.dims) <= set(dims)
    }
