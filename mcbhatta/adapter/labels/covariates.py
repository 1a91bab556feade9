"""Values that describe the rows of a variable: covariates as labels, and sizes."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.alignment import as_series, holds_labels, is_numbered, order_of
from mcbhatta.adapter.labels.labels import ROW_LABEL

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
_PLAIN = " To match by position, pass a plain array."


def _axis(index: pd.Index | None, size: int) -> xr.DataArray:
    coords = {} if index is None else {"at": index.to_flat_index().rename("at")}
    return xr.DataArray(np.arange(size), coords, ["at"])


def _order(index: pd.Index | None, size: int, rows: Any, dim: Hashable, name: str) -> np.ndarray:
    wanted = _axis(rows.indexes.get(dim), rows.sizes[dim])
    return order_of(_axis(index, size), wanted, dim, name, extra=True, remedy=_PLAIN)


def _pandas_order(index: pd.Index, rows: Any, dim: Hashable, name: str) -> np.ndarray:
    """A model numbers its rows as they came, whatever the index of their DataFrame."""
    wanted = rows.get_index(dim)
    if (
        is_numbered(wanted)
        and index.dtype.kind in "iu"
        and len(index) == len(wanted)
        and index.name != dim
    ):
        if set(index) != set(range(len(index))) or index.is_monotonic_increasing:
            return np.arange(len(index))
        raise InputError(
            f"The index of {name} is shuffled, so its rows could follow {dim!r} by position or by "
            "label. For the first, call .reset_index(drop=True); for the second, .sort_index()."
        )
    labelled = holds_labels(index, rows.indexes.get(dim), dim, name)
    return _order(index if labelled else None, len(index), rows, dim, name)


def along(values: Any, rows: xr.DataArray, dims: Sequence[Hashable], name: str) -> xr.Variable:
    """In the order of `rows`. What has no dims of its own lies along `dims`."""
    if isinstance(values, str):
        if values not in rows.coords and values not in rows.dims:
            raise InputError(
                f"{name} names {values!r}, but the rows have only {listing(rows.coords)}. Name one "
                "of those, or pass a value for each row."
            )
        return rows[values].variable.to_base_variable()
    values = as_series(values, dims[0])
    if isinstance(values, pd.Series) and len(dims) == 1:
        return xr.Variable(
            dims, values.to_numpy()[_pandas_order(values.index, rows, dims[0], name)]
        )
    if isinstance(values, pd.Series | pd.DataFrame):
        values = values.to_xarray() if isinstance(values, pd.Series) else xr.DataArray(values)
    if not isinstance(values, xr.DataArray):
        shape = tuple(rows.sizes[dim] for dim in dims)
        if np.shape(values) != shape:
            raise InputError(
                f"{name} has the shape {np.shape(values)}, and {listing(dims)} {shape}. Give one "
                "value for each row."
            )
        return xr.Variable(dims, np.asarray(values))
    if not set(values.dims) <= set(rows.dims):
        raise InputError(
            f"{name} has the dims {listing(values.dims)}, and the rows {listing(rows.dims)}. "
            "Rename them."
        )
    at = {d: _order(values.indexes.get(d), values.sizes[d], rows, d, name) for d in values.dims}
    return values.variable.to_base_variable().isel(at)


def _dim_of(frame: pd.DataFrame, array: Labelled, dims: Sequence[Hashable]) -> Hashable:
    fitting = [dim for dim in dims if dim == frame.index.name]
    fitting = fitting or [dim for dim in dims if array.sizes[dim] == len(frame)]
    if len(fitting) != 1:
        sizes = {dim: array.sizes[dim] for dim in dims}
        raise InputError(
            f"labels has {len(frame)} rows, and the vectors lie along {sizes}. Give a row for each "
            "entry of one dim, and if two are as long, name the index as that dim."
        )
    return fitting[0]


def with_labels(array: Labelled, labels: Any, dims: Sequence[Hashable]) -> Labelled:
    """With `labels` as coords that name the rows. `dims` are those that they may lie along."""
    if labels is None:
        return array
    labels = labels.to_frame() if isinstance(labels, pd.Series) else labels
    if isinstance(labels, pd.DataFrame):
        dim = _dim_of(labels, array, dims)
        frame = labels.iloc[_pandas_order(labels.index, array, dim, "labels")].rename(columns=str)
        if not frame.columns.is_unique or set(frame.columns) & {*array.dims, *array.xindexes}:
            raise InputError(
                f"The columns of labels need distinct names, and none of {listing(array.dims)}. "
                "Drop or rename them."
            )
        columns = {name: xr.Variable([dim], frame[name].to_numpy()) for name in frame}
    else:
        names = list(labels) if isinstance(labels, list | tuple) else [labels]
        known = [
            name
            for name, coord in array.coords.items()
            if coord.ndim == 1 and coord.dims[0] in dims
        ]
        if not all(isinstance(name, str) and name in known for name in names):
            raise InputError(
                f"labels takes a DataFrame with a row for each vector, or some of the coords "
                f"{listing(known)}."
            )
        columns = {name: array.coords.variables[name] for name in names}
    indexed = [name for name in columns if name in array.xindexes]
    added = {name: coord for name, coord in columns.items() if name not in indexed}
    array = array.assign_coords(added).copy(deep=False)
    for name in columns:
        array.coords.variables[name].attrs = columns[name].attrs | {ROW_LABEL: 1}
    return array
