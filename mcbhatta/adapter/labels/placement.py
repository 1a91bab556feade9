"""Puts a new variable into a group of a trace, without changing the labels of the others.

All the variables of a Dataset share its dims and its coords, which causes two kinds of clash.

- The new variable may have other labels along a dim. The old variables then keep theirs under the
  name ``<dim>_original``.
- Its rows may be named by covariates whose names are taken. Bambi, for one, names a slope after its
  covariate, and two predictions have different values of the same covariate. Such a coord is
  *private*: it is stored under another name, and only its own variable gets it back when read.

A private coord lies along a dim of its own, whose labels repeat those of the rows. That is because
the summary of ArviZ 1.3 fails on a variable that has any other coord than its dims' labels.

The suffix and the attrs of private coords are a stored format.
"""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from mcbhatta.adapter.labels.alignment import find_labels
from mcbhatta.adapter.labels.labels import ROW_LABEL, Labelled

ORIGINAL_SUFFIX = "_original"

# The attrs of a private coord: the variable that it belongs to, the name that it is read under, and
# the dim of the rows that it names.
_OWNER = "mcbhatta_label_of"
_SHOWN_NAME = "mcbhatta_label_name"
_ROW_DIM = "mcbhatta_label_dim"


# Private coords


def private_attrs(owner: Hashable) -> dict[str, Any]:
    """Return the attrs of a coord that names the rows of one variable alone."""
    return {ROW_LABEL: 1, _OWNER: str(owner)}


def private_coords(container: Any) -> dict[Hashable, xr.DataArray]:
    """Return the private coords that a group stores. Only a Dataset can have any."""
    if not isinstance(container, xr.Dataset):
        return {}
    variables = container.coords.variables
    return {name: container[name] for name, coord in variables.items() if _ROW_DIM in coord.attrs}


def without_private_marks(array: Labelled) -> Labelled:
    """Return a shallow copy of the array, whose private coords no longer name its rows."""
    array = array.copy(deep=False)
    for coord in array.coords.variables.values():
        if _OWNER in coord.attrs:
            coord.attrs = {key: value for key, value in coord.attrs.items() if key != ROW_LABEL}
    return array


def with_own_labels(array: Any, private: Mapping[Hashable, xr.DataArray]) -> Any:
    """Return a variable with its own among a group's `private_coords`, under their plain names."""
    for coord in private.values():
        attrs = dict(coord.attrs)
        if attrs[_OWNER] != str(getattr(array, "name", None)):
            continue
        name = attrs.pop(_SHOWN_NAME)
        stored_dim = attrs.pop(_ROW_DIM)
        # The rows may since have been selected from, and their dim renamed.
        dims = [dim for dim in array.dims if stored_dim in (dim, *_former_names(dim))]
        if not dims or name in array.dims:
            continue
        places = find_labels(coord.get_index(coord.dims[0]), array.get_index(dims[0]))
        if places is not None:
            array = array.assign_coords({name: (dims[0], coord.values[places], attrs)})
    return array


def _unused_name(name: str, group: xr.Dataset) -> str:
    """Return the name, changed until the group does not have it and a file can hold it."""
    # A slash would separate groups in a file.
    name = name.replace("/", "_")
    while name in group.variables or name in group.dims:
        name += "_"
    return name


def _store_private_coords(
    array: xr.DataArray, group: xr.Dataset
) -> tuple[xr.DataArray, xr.Dataset]:
    """Move to the group each of the array's coords that is private, or whose name is taken."""
    own_dims: dict[Hashable, str] = {}
    for name, coord in dict(array.coords.variables).items():
        is_taken = name in group.data_vars and name not in array.xindexes
        if _OWNER not in coord.attrs and not is_taken:
            continue
        array = array.drop_vars([name])
        if coord.ndim != 1:
            continue
        (dim,) = coord.dims
        if dim not in own_dims:
            own_dims[dim] = _unused_name(f"{array.name}_labelled_row", group)
            group = group.assign_coords({own_dims[dim]: array.get_index(dim).to_numpy()})
        attrs = (
            coord.attrs | private_attrs(array.name) | {_SHOWN_NAME: str(name), _ROW_DIM: str(dim)}
        )
        stored_name = _unused_name(f"{array.name}_label_{name}", group)
        group = group.assign_coords({stored_name: (own_dims[dim], coord.values, attrs)})
    return array, group


# Dims


def _without_variable(group: xr.Dataset, array: xr.DataArray) -> xr.Dataset:
    """Return the group without its variable of the array's name, and what only that one needed.

    That is its private coords, and any dim of the old or the new variable that no other has.
    """
    name = array.name
    own_coords = [coord for coord in private_coords(group).values() if coord.attrs[_OWNER] == name]
    others = group.drop_vars([name], errors="ignore")
    others = others.drop_dims({coord.dims[0] for coord in own_coords})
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
    array, others = _store_private_coords(array, others)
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


def without_displacing_dims(group: xr.Dataset) -> xr.Dataset:
    """Return the group without any dim that took a variable's name, which gets it back.

    Averaging by a covariate takes the name of Bambi's slope. The averages are dropped with the dim.
    """
    for name in list(group.data_vars):
        dims = [former for former in _former_names(name) if former in group.dims]
        if dims:
            group = group.drop_dims(dims[0]).rename({name: dims[0]})
    return group
