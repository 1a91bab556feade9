"""Puts a new variable into a group of a trace, without changing the labels of the others.

All the variables of a Dataset share its dims and its coords, which causes two kinds of clash.

- The new variable may have other labels along a dim. The old variables then keep theirs under the
  name ``<dim>_original``.
- Its rows may be named by covariates whose names are taken. Bambi, for one, names a slope after its
  covariate, and two predictions have different values of the same covariate. Such a coord is
  *private*: it is stored under another name, and only its own variable gets it back when read.

The suffix and the attrs of private coords are a stored format.
"""

from collections.abc import Collection, Hashable
from typing import Any

import pandas as pd
import xarray as xr

from mcbhatta.adapter.labels.labels import ROW_LABEL, Labelled

ORIGINAL_SUFFIX = "_original"

# The attrs of a private coord: the variable that it belongs to, and the name that it is read under.
_OWNER = "mcbhatta_label_of"
_SHOWN_NAME = "mcbhatta_label_name"


# Private coords


def private_attrs(owner: Hashable, name: Hashable) -> dict[str, Any]:
    """Return the attrs of a coord that names the rows of one variable alone."""
    return {ROW_LABEL: 1, _OWNER: str(owner), _SHOWN_NAME: str(name)}


def without_private_marks(array: Labelled) -> Labelled:
    """Return a shallow copy of the array, whose private coords no longer name its rows."""
    array = array.copy(deep=False)
    for coord in array.coords.variables.values():
        if _OWNER in coord.attrs:
            coord.attrs = {key: value for key, value in coord.attrs.items() if key != ROW_LABEL}
    return array


def with_own_labels(array: Any) -> Any:
    """Return a variable with its private coords under their own names, and without any other's."""
    if not isinstance(array, xr.DataArray):
        return array
    private = {
        name: coord for name, coord in array.coords.variables.items() if _OWNER in coord.attrs
    }
    if not private:
        return array
    own = {
        coord.attrs[_SHOWN_NAME]: coord
        for coord in private.values()
        if coord.attrs[_OWNER] == str(array.name) and coord.attrs[_SHOWN_NAME] not in array.dims
    }
    return array.drop_vars(list(private)).assign_coords(own)


def _with_stored_labels(array: xr.DataArray, others: xr.Dataset) -> xr.DataArray:
    """Return the array with each coord that is private, or must become so, ready to be stored."""
    for name, coord in dict(array.coords.variables).items():
        is_taken = name in others.data_vars and name not in array.xindexes
        if _OWNER not in coord.attrs and not is_taken:
            continue
        # A slash would separate groups in a file.
        stored_name = f"{array.name}_label_{name}".replace("/", "_")
        while stored_name in others.variables or stored_name in array.coords:
            stored_name += "_"
        stored = coord.copy(deep=False)
        stored.attrs = coord.attrs | private_attrs(array.name, name)
        array = array.drop_vars([name]).assign_coords({stored_name: stored})
    return array


# Dims


def _without_variable(group: xr.Dataset, array: xr.DataArray) -> xr.Dataset:
    """Return the group without its variable of the array's name, and what only that one needed.

    That is its private coords, and any dim of the old or the new variable that no other has.
    """
    name = array.name
    own_coords = [key for key in group.coords if group[key].attrs.get(_OWNER) == str(name)]
    others = group.drop_vars([name, *own_coords], errors="ignore")
    old_dims = group[name].dims if name in group else ()
    used_dims = {dim for variable in others.data_vars.values() for dim in variable.dims}
    unused_dims = {*old_dims, *array.dims} - used_dims
    return others.drop_dims(unused_dims.intersection(others.dims))


def _has_labels_in_any_order(group: xr.Dataset, dim: Hashable, labels: pd.Index) -> bool:
    """Return whether a dim of the group has just these labels."""
    if dim not in group.indexes:
        return False
    return group.sizes[dim] == len(labels) and set(group.indexes[dim]) == set(labels)


def _name_for_original(dim: Hashable, group: xr.Dataset) -> str:
    """Return a name for the old labels of a dim, which the group does not use yet."""
    name = f"{dim}{ORIGINAL_SUFFIX}"
    while name in group.variables or name in group.dims:
        name += ORIGINAL_SUFFIX
    return name


def with_variable(
    group: xr.Dataset, array: xr.DataArray, *, keep_order: bool = False
) -> xr.Dataset:
    """Return the group with `array` in place of the variable of that name.

    The other variables keep their labels. Where those differ from the array's, their dim is
    renamed. Labels that differ only in their order are put in the group's, unless `keep_order`.
    """
    others = _without_variable(group, array)
    renamed = {}
    for dim in array.dims:
        if dim not in others.dims and dim not in others.variables:
            continue
        labels = array.get_index(dim)
        if dim in others.dims and others.get_index(dim).equals(labels):
            continue
        if not keep_order and _has_labels_in_any_order(others, dim, labels):
            array = array.sel({dim: others.indexes[dim]})
        else:
            renamed[dim] = _name_for_original(dim, others)
    others = others.rename(renamed)
    array = _with_stored_labels(array, others)
    new_coords = array.coords.to_dataset().drop_vars(list(others.coords), errors="ignore")
    return others.assign_coords(new_coords.coords).assign({array.name: array.variable})


# Finding the old variables again


def _former_names(name: Hashable) -> list[str]:
    """Return the names that a dim or a variable may have had, the latest first."""
    names = []
    former = str(name)
    while former.endswith(ORIGINAL_SUFFIX):
        former = former.removesuffix(ORIGINAL_SUFFIX)
        names.append(former)
    return names


def with_original_dims(array: xr.DataArray, wanted_dims: Collection[Any]) -> xr.DataArray:
    """Return a variable with its old name for each of the wanted dims that was renamed."""
    for dim in array.dims:
        names = [name for name in _former_names(dim) if name in wanted_dims]
        if dim not in wanted_dims and names and names[0] not in array.dims:
            array = array.drop_vars([names[0]], errors="ignore").rename({dim: names[0]})
    return array


def with_original_names(group: xr.Dataset) -> xr.Dataset:
    """Return the group with its old name for each variable that gave way to a new dim.

    Averaging by a covariate does that to Bambi's slope of the same name. The new dim is dropped,
    with the variables along it.
    """
    for name in list(group.data_vars):
        dims = [former for former in _former_names(name) if former in group.dims]
        if dims:
            group = group.drop_dims(dims[0]).rename({name: dims[0]})
    return group
