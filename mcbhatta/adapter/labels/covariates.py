"""Reads values that describe the rows of a variable: their labels, sizes and classes.

A *row* is one position along a batch dim, such as one lake. The user may name a coord, or pass the
values in an array, a dict, a pandas object or a DataArray. Throughout, `name` is what messages call
that argument.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.alignment import (
    as_series,
    by_label,
    has_integers,
    holds_labels,
    is_numbered,
    match_axis,
)
from mcbhatta.adapter.labels.count_containers import as_labelled
from mcbhatta.adapter.labels.labels import ROW_LABEL, Labelled, column_as_coord
from mcbhatta.adapter.labels.placement import without_private_marks

_PLAIN_ARRAY_REMEDY = " To match by position, pass a plain array."


class Classes(NamedTuple):
    """A division of groups into classes."""

    labels: np.ndarray
    """The label of each class, in the order in which they first appear."""
    member: np.ndarray
    """Each group's position among the labels, shaped like the groups."""


# A value for each row


def values_for_rows(
    values: Any, rows: xr.DataArray, dims: Sequence[Hashable], name: str
) -> xr.Variable:
    """Return the user's values in the order of `rows`. Those without dims lie along `dims`."""
    if isinstance(values, str):
        if values not in rows.coords and values not in rows.dims:
            raise InputError(
                f"{name} names {values!r}, but the rows have only {listing(rows.coords)}. Name one "
                "of those, or pass a value for each row."
            )
        return rows[values].variable.to_base_variable()

    values = as_series(values, dims[0])
    if isinstance(values, pd.Series) and len(dims) == 1:
        order = _order_of_pandas_rows(values.index, rows, dims[0], name)
        return xr.Variable(dims, values.to_numpy()[order])
    if isinstance(values, pd.Series):
        values = values.to_xarray()
    elif isinstance(values, pd.DataFrame):
        values = xr.DataArray(values)
    if isinstance(values, xr.DataArray):
        return _labelled_values_for_rows(values, rows, name)

    shape = tuple(rows.sizes[dim] for dim in dims)
    if np.shape(values) != shape:
        raise InputError(
            f"{name} has the shape {np.shape(values)}, and {listing(dims)} {shape}. Give one "
            "value for each row."
        )
    return xr.Variable(dims, np.asarray(values))


def _labelled_values_for_rows(values: xr.DataArray, rows: xr.DataArray, name: str) -> xr.Variable:
    """Return a DataArray's values in the order of `rows`, along each of its own dims."""
    if not set(values.dims) <= set(rows.dims):
        raise InputError(
            f"{name} has the dims {listing(values.dims)}, and the rows {listing(rows.dims)}. "
            "Rename them."
        )
    order = {}
    for dim, size in values.sizes.items():
        order[dim] = _order_of_rows(values.indexes.get(dim), size, rows, dim, name)
    return values.variable.to_base_variable().isel(order)


def _order_of_rows(
    index: pd.Index | None, size: int, rows: xr.DataArray | xr.Dataset, dim: Hashable, name: str
) -> np.ndarray:
    """Return where each row along `dim` is among `size` values, which `index` may label."""
    given = _as_axis(index, size)
    wanted = _as_axis(rows.indexes.get(dim), rows.sizes[dim])
    return match_axis(given, wanted, dim, name, extra=True, remedy=_PLAIN_ARRAY_REMEDY)


def _as_axis(index: pd.Index | None, size: int) -> xr.DataArray:
    """Return an array with one dim, which `match_axis` can take, labelled by `index` if given."""
    coords = {} if index is None else {"row": index.to_flat_index().rename("row")}
    return xr.DataArray(np.arange(size), coords=coords, dims=["row"])


def _order_of_pandas_rows(
    index: pd.Index, rows: xr.DataArray | xr.Dataset, dim: Hashable, name: str
) -> np.ndarray:
    """Return where each row along `dim` is in a Series or DataFrame with this index.

    A model numbers its rows as they came, whatever the index of their DataFrame. So integers that
    meet numbered rows go by position, unless the index is named as the dim.
    """
    wanted = rows.get_index(dim)
    may_be_models_table = has_integers(index) and len(index) == len(wanted) and index.name != dim
    if is_numbered(wanted) and may_be_models_table:
        has_same_numbers = set(index) == set(range(len(index)))
        if has_same_numbers and not index.is_monotonic_increasing:
            raise InputError(
                f"The index of {name} is shuffled, so its rows could follow {dim!r} by position or "
                "by label. For the first, call .reset_index(drop=True); for the second, "
                ".sort_index()."
            )
        return np.arange(len(index))
    labels = index if holds_labels(index, rows.indexes.get(dim), dim, name) else None
    return _order_of_rows(labels, len(index), rows, dim, name)


# The argument labels=


def with_labels(array: Labelled, labels: Any, dims: Sequence[Hashable]) -> Labelled:
    """Return the array with the user's `labels` as coords that name its rows.

    `labels` is a table with a row for each vector, or names some coords. `dims` are those that they
    may lie along. They take the place of the labels that a prediction brings.
    """
    if labels is None:
        return array
    if isinstance(labels, pd.Series):
        labels = labels.to_frame()
    if isinstance(labels, pd.DataFrame):
        coords = _columns_as_coords(labels, array, dims)
    else:
        coords = _named_coords(labels, array, dims)

    # Assigning an index anew would break up a stacked dim, so those coords are only marked. The
    # shallow copy keeps the marks off the user's own object.
    unindexed = {name: coord for name, coord in coords.items() if name not in array.xindexes}
    array = without_private_marks(array).assign_coords(unindexed).copy(deep=False)
    for name, coord in coords.items():
        array.coords.variables[name].attrs = coord.attrs | {ROW_LABEL: 1}
    return array


def _columns_as_coords(
    frame: pd.DataFrame, array: xr.DataArray | xr.Dataset, dims: Sequence[Hashable]
) -> dict[Hashable, xr.Variable]:
    """Return each column of a table of labels as a coord, in the order of the array's rows."""
    dim = _dim_of_table(frame, array, dims)
    order = _order_of_pandas_rows(frame.index, array, dim, "labels")
    frame = frame.iloc[order].rename(columns=str)
    taken_names = {*array.dims, *array.xindexes}
    if not frame.columns.is_unique or set(frame.columns) & taken_names:
        raise InputError(
            f"The columns of labels need distinct names, and none of {listing(array.dims)}. "
            "Drop or rename them."
        )
    return {name: column_as_coord(frame[name], dim) for name in frame}


def _dim_of_table(
    frame: pd.DataFrame, array: xr.DataArray | xr.Dataset, dims: Sequence[Hashable]
) -> Hashable:
    """Return the one of `dims` that a table's rows run along, by name or else by length."""
    matching_dims = [dim for dim in dims if dim == frame.index.name]
    if not matching_dims:
        matching_dims = [dim for dim in dims if array.sizes[dim] == len(frame)]
    if len(matching_dims) != 1:
        sizes = {dim: array.sizes[dim] for dim in dims}
        raise InputError(
            f"labels has {len(frame)} rows, and the vectors lie along {sizes}. Give a row for each "
            "entry of one dim, and if two are as long, name the index as that dim."
        )
    return matching_dims[0]


def _named_coords(
    labels: Any, array: xr.DataArray | xr.Dataset, dims: Sequence[Hashable]
) -> dict[Hashable, xr.Variable]:
    """Return the coords that `labels` names, each of which must lie along one of `dims`."""
    names = list(labels) if isinstance(labels, list | tuple) else [labels]
    choices = [
        name for name, coord in array.coords.items() if coord.ndim == 1 and coord.dims[0] in dims
    ]
    if not all(isinstance(name, str) and name in choices for name in names):
        raise InputError(
            "labels takes a DataFrame with a row for each vector, or some of the coords "
            f"{listing(choices)}."
        )
    return {name: array.coords.variables[name] for name in names}


# A class for each group


def group_classes(parent: Any, groups: xr.DataArray, name: str = "parent") -> Classes:
    """Return the classes that `parent` gives to the groups, which `groups` labels."""
    class_of_group = _class_of_each_group(parent, groups, name)
    if class_of_group.shape != groups.shape:
        raise InputError(
            f"{name} has shape {class_of_group.shape}, and the groups {groups.shape}. Give one "
            "class for each group."
        )

    # An empty text is a missing class, and `factorize` gives those the position −1.
    flat_classes = pd.Series(class_of_group.ravel())
    flat_classes = flat_classes.mask(flat_classes.isin([""]))
    member, distinct_classes = pd.factorize(flat_classes.values)
    if member.min() < 0:
        raise InputError(
            f"{name} gives no class for group number {member.argmin() + 1}. Give it one; a class "
            "may have a single group."
        )

    labels = np.array(distinct_classes.tolist())
    if labels.dtype.kind not in "iufU":
        labels = labels.astype(str)
    if len(set(labels.tolist())) < len(labels):
        raise InputError(f"{name} mixes numbers and text that spell the same. Use one kind.")
    return Classes(labels=labels, member=member.reshape(groups.shape))


def _class_of_each_group(parent: Any, groups: xr.DataArray, name: str) -> np.ndarray:
    """Return `parent` as an array of objects, in the order of the groups if it has labels."""
    if isinstance(parent, str):
        if parent not in groups.coords:
            raise InputError(
                f"{name} names {parent!r}, but the groups have only {listing(groups.coords)}. "
                "Name one of those, or pass a class for each group."
            )
        parent = groups[parent]
    elif isinstance(parent, dict | pd.Series) and groups.dims:
        dim = groups.dims[0]
        parent = as_series(parent, dim)
        if holds_labels(parent.index, groups.indexes.get(dim), dim, name):
            # Groups without labels get their numbers, so that both sides have an index.
            groups = groups.assign_coords({dim: groups[dim]})
            parent = as_labelled(parent, ())
            parent = parent.rename({parent.dims[0]: dim})

    if isinstance(parent, xr.DataArray):
        if not set(parent.dims) <= set(groups.dims):
            raise InputError(
                f"{name} has the dims {parent.dims}, and the groups {groups.dims}. Rename them."
            )
        parent = by_label(parent, groups.indexes, name, extra=True)
        # Its own dims keep their sizes, so that the caller can report a wrong one.
        sizes = {dim: parent.sizes.get(dim, size) for dim, size in groups.sizes.items()}
        parent = parent.variable.set_dims(sizes).transpose(*groups.dims).values
    return np.asarray(parent, dtype=object)
