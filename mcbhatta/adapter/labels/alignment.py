"""Matching what the user gives to labels that are already known. Nothing else does this."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing, warn_unreliable


def is_numbered(index: pd.Index) -> bool:
    """0, 1, 2 and so on, which is what an axis gets when nobody labels it.

    The values decide. The class cannot, since pandas 3 stores years as a `RangeIndex` too.
    """
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def _is_shuffled(index: pd.Index) -> bool:
    """The numbers 0, 1, 2 and so on, in another order."""
    return index.dtype.kind in "iu" and not is_numbered(index) and is_numbered(index.sort_values())


def may_be_row_numbers(index: pd.Index) -> bool:
    """Unnamed and evenly spaced integers, as a slice of a numbered table leaves them."""
    return index.name is None and index.dtype.kind in "iu" and len(set(np.diff(index))) <= 1


def as_series(values: Any, dim: Hashable) -> Any:
    """A dict as a Series. Its keys are always labels, so the index is named as their dim."""
    if not isinstance(values, dict):
        return values
    series = pd.Series(values)
    return series.rename_axis([dim]) if series.index.nlevels == 1 else series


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


def reorders(found: np.ndarray) -> bool:
    """Whether taking these positions puts anything in another order."""
    return bool((np.diff(found) < 0).any())


def _mismatch(name: str, given: pd.Index, wanted: pd.Index, dim: Hashable) -> str:
    return f"{name} has the labels {listing(given)}, but {dim!r} has {listing(wanted)}"


def _warn_of_position(name: str, given: pd.Index, wanted: pd.Index, dim: Hashable) -> None:
    warn_unreliable(
        f"{_mismatch(name, given, wanted, dim)}, so they were matched by position. Use the same "
        "labels, or pass a plain array."
    )


def holds_labels(index: pd.Index, wanted: pd.Index | None, dim: Hashable, name: str) -> bool:
    """Whether an axis of a Series or DataFrame goes by label, and not by position.

    `wanted` is None for a dim without labels. This warns where it could be either.
    """
    if wanted is None:
        if _is_shuffled(index) and index.name != dim:
            warn_unreliable(
                f"The index of {name} is shuffled, and {dim!r} has no labels, so they were matched "
                "by position. To match by number, call .sort_index(); or pass a plain array."
            )
        return _is_shuffled(index) and index.name == dim
    found, as_long = positions(index, wanted), len(index) == len(wanted)
    if found is not None:
        if as_long and is_numbered(index) and index.name != dim and reorders(found):
            warn_unreliable(
                f"The index of {name} counts from 0, and {dim!r} has those numbers in another "
                f"order. They were matched by label; call .rename_axis({dim!r}) to confirm that, "
                "or pass a plain array to match by position."
            )
        return True
    if is_numbered(index):
        if as_long and index.name == dim and wanted.dtype.kind in "iu":
            _warn_of_position(name, index, wanted, dim)
        return False
    if not (as_long and may_be_row_numbers(index)):
        return True
    if is_numbered(wanted):
        return False
    if set(map(str, index)) & set(map(str, wanted)):
        return True
    _warn_of_position(name, index, wanted, dim)
    return False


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
    labelled = given.indexes and (wanted.indexes or _is_shuffled(theirs))
    found = positions(theirs, ours) if labelled else None
    if found is not None and (extra or len(found) == len(theirs)):
        return found
    if len(theirs) == len(ours) and (is_numbered(theirs) or is_numbered(ours)):
        numbered = theirs.dtype.kind in "iu" and ours.dtype.kind in "iu"
        if not (numbered and given.indexes and wanted.indexes):
            return np.arange(len(ours))
    if not (given.indexes and wanted.indexes):
        raise InputError(
            f"{name} has {len(theirs)} entries where {dim!r} has {len(ours)}. Give one for each."
            + remedy
        )
    raise InputError(f"{_mismatch(name, theirs, ours, dim)}. Use the same ones.{remedy}")


def matched_dims(
    given: xr.DataArray, wanted: xr.DataArray, name: str
) -> dict[Hashable, np.ndarray]:
    """The dims of `given` in the order of `wanted`'s, each with the positions of its labels.

    Dims go by name. Up to two may have other names, as a default name and a chosen one do; those go
    in order.
    """
    others = [dim for dim in given.dims if dim not in wanted.dims]
    if given.ndim != wanted.ndim or len(others) > 2:
        raise InputError(
            f"{name} has the dims {listing(given.dims)}, and not {listing(wanted.dims)}. Give it "
            "the same ones."
        )
    twins = {dim if dim in given.dims else others.pop(0): dim for dim in wanted.dims}
    return {
        dim: np.arange(given.sizes[dim])
        if given.get_index(dim).equals(wanted.get_index(twin))
        else order_of(given[dim], wanted[twin], twin, name)
        for dim, twin in twins.items()
    }


def from_pandas(
    values: Any, dims: tuple[Hashable, ...], wanted: Mapping[Hashable, pd.Index], name: str
) -> Any:
    """A Series, dict or DataFrame as an array in the wanted order of the last `dims`.

    Anything else comes back as it is.
    """
    values = as_series(values, dims[-1] if dims else None)
    if not isinstance(values, pd.Series | pd.DataFrame) or values.ndim > len(dims):
        return values
    names = dims[len(dims) - values.ndim :]
    if isinstance(values, pd.DataFrame) and names[0] in wanted and not is_numbered(values.columns):
        on_rows, on_columns = (
            positions(axis, wanted[names[0]]) is not None for axis in values.axes
        )
        values = values.T if on_columns and not on_rows else values
    array = values.to_numpy()
    for axis, (dim, labels) in enumerate(zip(names, values.axes, strict=True)):
        if not holds_labels(labels, wanted.get(dim), dim, name):
            continue
        known = wanted.get(dim, pd.RangeIndex(len(labels)))
        found = positions(labels, known)
        if found is not None:
            array = array.take(found, axis)
        elif not is_numbered(known) and len(labels) == len(known):
            _warn_of_position(name, labels, known, dim)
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
