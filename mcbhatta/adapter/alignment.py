"""Matching what the user gives to labels that are already known. Nothing else does this."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing, warn_unreliable


def _is_default(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


def positions(given: pd.Index, wanted: pd.Index) -> np.ndarray | None:
    """Where each wanted label is, by value or else by spelling; None unless all are there once."""
    if given.equals(wanted):
        return np.arange(len(given))
    for spell in False, True:
        ours, theirs = (
            pd.Index(list(map(str, each))) if spell else each for each in (wanted, given)
        )
        if theirs.is_unique and ours.nlevels == theirs.nlevels:
            found = theirs.get_indexer(ours)
            if (found >= 0).all():
                return found
    return None


def _mismatch(name: str, given: pd.Index, wanted: pd.Index, dim: Hashable) -> str:
    return f"{name} has the labels {listing(given)}, but {dim!r} has {listing(wanted)}"


def by_label(
    array: xr.DataArray, wanted: Mapping[Hashable, pd.Index], name: str, extra: bool = False
) -> xr.DataArray:
    """Reorder every dim that is labelled on both sides. With `extra`, other labels are dropped."""
    for dim in [dim for dim in array.dims if dim in array.indexes and dim in wanted]:
        found = positions(array.indexes[dim], wanted[dim])
        if found is None or not (extra or len(found) == array.sizes[dim]):
            raise InputError(
                f"{_mismatch(name, array.indexes[dim], wanted[dim], dim)}. Use the same ones, or "
                "pass a plain array."
            )
        array = array.isel({dim: found})
    return array


def order_of(
    given: xr.DataArray,
    wanted: xr.DataArray,
    dim: Hashable,
    name: str,
    extra: bool = False,
    remedy: str = "",
) -> np.ndarray:
    """Where each entry of one axis is in another. Numbers that nobody chose are no labels."""
    theirs, ours = (axis.get_index(axis.dims[0]) for axis in (given, wanted))
    found = positions(theirs, ours) if given.indexes and wanted.indexes else None
    if found is not None and (extra or len(found) == len(theirs)):
        return found
    if len(theirs) == len(ours) and (_is_default(theirs) or _is_default(ours)):
        numbered = theirs.dtype.kind in "iu" and ours.dtype.kind in "iu"
        if not (numbered and given.indexes and wanted.indexes):
            return np.arange(len(ours))
    if not (given.indexes and wanted.indexes):
        raise InputError(
            f"{name} has {len(theirs)} entries where {dim!r} has {len(ours)}. Give one for each."
            + remedy
        )
    raise InputError(f"{_mismatch(name, theirs, ours, dim)}. Use the same ones.{remedy}")


def from_pandas(
    values: Any, dims: tuple[Hashable, ...], wanted: Mapping[Hashable, pd.Index], name: str
) -> Any:
    """A Series, dict or DataFrame as an array in the wanted order of the last `dims`.

    pandas numbers an axis that nobody labelled, so such an axis goes by position. Anything else
    comes back as it is.
    """
    values = pd.Series(values) if isinstance(values, dict) else values
    if not isinstance(values, pd.Series | pd.DataFrame) or values.ndim > len(dims):
        return values
    own = dims[len(dims) - values.ndim :]
    if isinstance(values, pd.DataFrame) and own[0] in wanted and not _is_default(values.columns):
        on_rows, on_columns = (positions(axis, wanted[own[0]]) is not None for axis in values.axes)
        values = values.T if on_columns and not on_rows else values
    array = values.to_numpy()
    for axis, (dim, labels) in enumerate(zip(own, values.axes, strict=True)):
        if dim not in wanted or (
            isinstance(labels, pd.RangeIndex)
            and _is_default(labels)
            and len(labels) == len(wanted[dim])
        ):
            continue
        found = positions(labels, wanted[dim])
        if found is not None:
            array = array.take(found, axis)
        elif not (_is_default(labels) or _is_default(wanted[dim])) and len(labels) == len(
            wanted[dim]
        ):
            warn_unreliable(
                f"{_mismatch(name, labels, wanted[dim], dim)}, so they were matched by position. "
                "Use the same labels, or pass a plain array."
            )
    return array


def aligned_together(**arguments: Any) -> tuple[list[Any], xr.DataArray | None]:
    """Arguments that broadcast, in the order of the first with labels; and one with all dims."""
    arrays = {name: item for name, item in arguments.items() if isinstance(item, xr.DataArray)}
    wanted: dict[Hashable, pd.Index] = {}
    for name, array in arrays.items():
        arrays[name] = by_label(array, wanted, name)
        wanted = {dim: array.indexes[dim] for dim in array.dims if dim in array.indexes} | wanted
    try:
        same_labels = xr.align(*arrays.values(), join="override") if arrays else ()
    except ValueError:
        shapes = ", ".join(f"{name} {dict(array.sizes)}" for name, array in arrays.items())
        raise InputError(
            f"The sizes do not match: {shapes}. Give one value each, or one for all."
        ) from None
    arrays = dict(zip(arrays, xr.broadcast(*same_labels), strict=True))
    template = next(iter(arrays.values()), None)
    dims: tuple[Hashable, ...] = ("row", "column") if template is None else template.dims
    values = []
    for name, item in (arguments | arrays).items():
        if isinstance(item, pd.Series | pd.DataFrame) and template is None:
            wanted = dict(zip(dims[-item.ndim :], item.axes, strict=True)) | wanted
        values.append(from_pandas(item, dims, wanted, name))
    return values, template
