"""Matches what the user gives with labels that are already known. No other module does this.

Labels are matched by label wherever both sides have them. The hard case is an index of integers,
which may hold real labels, such as years, or only the row numbers that pandas and ArviZ give by
default. An index is *numbered* if it is 0, 1, 2 and so on, and *shuffled* if it holds those numbers
in another order. Where either reading is possible and they differ, the user is warned.

Throughout, `given` is the user's side and `wanted` the known side, and `name` is what messages call
the user's argument.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing, warn_unreliable

# A batch dim and the category dim may each have a default name on one side and a chosen one on the
# other. Matching more dims by their order alone would risk pairing the wrong ones.
_MOST_RENAMED_DIMS = 2


# Kinds of index


def has_integers(index: pd.Index) -> bool:
    """Return whether the labels are integers."""
    return index.dtype.kind in "iu"


def is_numbered(index: pd.Index) -> bool:
    """Return whether the labels are 0, 1, 2 and so on, as on an axis that nobody labelled.

    The values decide. The class cannot, since pandas 3 stores years as a `RangeIndex` too.
    """
    return has_integers(index) and index.equals(pd.RangeIndex(len(index)))


def _is_shuffled(index: pd.Index) -> bool:
    """Return whether the labels are 0, 1, 2 and so on, but in another order."""
    return has_integers(index) and not is_numbered(index) and is_numbered(index.sort_values())


def may_be_row_numbers(index: pd.Index) -> bool:
    """Return whether the labels are unnamed, evenly spaced integers, as in a slice of a table."""
    if index.name is not None or not has_integers(index):
        return False
    steps = set(np.diff(index))
    return len(steps) <= 1


# Two indexes


def find_labels(given: pd.Index, wanted: pd.Index) -> np.ndarray | None:
    """Return the position in `given` of each wanted label, or None unless all are there once.

    Labels are compared by value, or else by spelling, so that 2021 finds "2021".
    """
    if given.equals(wanted):
        return np.arange(len(given))
    positions = _find_by_value(given, wanted)
    if positions is not None:
        return positions
    return _find_by_value(_as_text(given), _as_text(wanted))


def find_each_label(given: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Return the position in `given` of each wanted label, with −1 for those that it lacks.

    They are compared as in `find_labels`. No label may occur twice in `given`.
    """
    positions = given.get_indexer(wanted)
    spellings = _as_text(given)
    if spellings.is_unique:
        return np.where(positions < 0, spellings.get_indexer(_as_text(wanted)), positions)
    return positions


def _find_by_value(given: pd.Index, wanted: pd.Index) -> np.ndarray | None:
    """Return the position in `given` of each wanted value, or None unless all are there once."""
    if not given.is_unique or given.nlevels != wanted.nlevels:
        return None
    positions = given.get_indexer(wanted)
    if (positions < 0).any():
        return None
    return positions


def _as_text(index: pd.Index) -> pd.Index:
    """Return the spelling of each label."""
    return pd.Index([str(label) for label in index])


def is_reordering(positions: np.ndarray) -> bool:
    """Return whether taking these positions puts anything in another order."""
    return bool((np.diff(positions) < 0).any())


def _mismatch(name: str, given: pd.Index, wanted: pd.Index, dim: Hashable) -> str:
    """Return the start of a sentence that shows the labels of both sides."""
    return f"{name} has the labels {listing(given)}, but {dim!r} has {listing(wanted)}"


def _warn_of_position(name: str, given: pd.Index, wanted: pd.Index, dim: Hashable) -> None:
    """Warn that labels which differ were matched by position."""
    warn_unreliable(
        f"{_mismatch(name, given, wanted, dim)}, so they were matched by position. Use the same "
        "labels, or pass a plain array."
    )


# The objects of xarray


def by_label(
    array: xr.DataArray, wanted: Mapping[Hashable, pd.Index], name: str, *, extra: bool = False
) -> xr.DataArray:
    """Return the array in the wanted order along every dim that is labelled on both sides.

    With `extra`, it may have further labels, which are dropped.
    """
    labelled_dims = [dim for dim in array.dims if dim in array.indexes and dim in wanted]
    for dim in labelled_dims:
        given = array.indexes[dim]
        positions = find_labels(given, wanted[dim])
        if positions is None or (len(positions) != len(given) and not extra):
            raise InputError(
                f"{_mismatch(name, given, wanted[dim], dim)}. Use the same ones, or "
                "pass a plain array."
            )
        array = array.isel({dim: positions})
    return array


def match_axis(
    given: xr.DataArray,
    wanted: xr.DataArray,
    dim: Hashable,
    name: str,
    *,
    extra: bool = False,
    remedy: str = "",
) -> np.ndarray:
    """Return the position along `given` of each entry of `wanted`. Both have a single dim.

    Numbers that nobody chose are no labels, so a numbered axis may be matched by position. With
    `extra`, `given` may have further labels. `remedy` is added to any error.
    """
    given_index = given.get_index(given.dims[0])
    wanted_index = wanted.get_index(wanted.dims[0])
    both_have_labels = bool(given.indexes) and bool(wanted.indexes)

    if both_have_labels or _is_shuffled(given_index):
        positions = find_labels(given_index, wanted_index)
        if positions is not None and (extra or len(positions) == len(given_index)):
            return positions

    is_as_long = len(given_index) == len(wanted_index)
    either_is_numbered = is_numbered(given_index) or is_numbered(wanted_index)
    # Two different runs of integers, such as 0 to 3 and 1 to 4, may well be meant as labels.
    numbers_conflict = both_have_labels and has_integers(given_index) and has_integers(wanted_index)
    if is_as_long and either_is_numbered and not numbers_conflict:
        return np.arange(len(wanted_index))

    if both_have_labels:
        mismatch = _mismatch(name, given_index, wanted_index, dim)
        raise InputError(f"{mismatch}. Use the same ones.{remedy}")
    raise InputError(
        f"{name} has {len(given_index)} entries where {dim!r} has {len(wanted_index)}. "
        f"Give one for each.{remedy}"
    )


def matched_dims(
    given: xr.DataArray, wanted: xr.DataArray, name: str
) -> dict[Hashable, np.ndarray]:
    """Return the dims of `given` in the order of `wanted`'s, each with the positions of its labels.

    Dims go by name. A few may have other names, as a default name and a chosen one do; those go in
    order.
    """
    renamed_dims = [dim for dim in given.dims if dim not in wanted.dims]
    if given.ndim != wanted.ndim or len(renamed_dims) > _MOST_RENAMED_DIMS:
        raise InputError(
            f"{name} has the dims {listing(given.dims)}, and not {listing(wanted.dims)}. Give it "
            "the same ones."
        )
    order = {}
    for wanted_dim in wanted.dims:
        given_dim = wanted_dim if wanted_dim in given.dims else renamed_dims.pop(0)
        if given.get_index(given_dim).equals(wanted.get_index(wanted_dim)):
            order[given_dim] = np.arange(given.sizes[given_dim])
        else:
            order[given_dim] = match_axis(given[given_dim], wanted[wanted_dim], wanted_dim, name)
    return order


# The objects of pandas


def as_series(values: Any, dim: Hashable) -> Any:
    """Return a dict as a Series, and anything else as it is.

    The keys of a dict are always labels. Naming the index as their dim says so to `holds_labels`.
    """
    if not isinstance(values, dict):
        return values
    series = pd.Series(values)
    if series.index.nlevels > 1:
        return series
    return series.rename_axis([dim])


def holds_labels(index: pd.Index, wanted: pd.Index | None, dim: Hashable, name: str) -> bool:
    """Return whether an axis of a Series or DataFrame goes by label, and not by position.

    `wanted` is None for a dim without labels. This warns where it could be either.
    """
    if wanted is None:
        return _holds_positions_as_labels(index, dim, name)
    is_as_long = len(index) == len(wanted)
    is_named_as_dim = index.name == dim

    # An index that has all the wanted labels goes by them.
    positions = find_labels(index, wanted)
    if positions is not None:
        may_be_default = is_as_long and is_numbered(index) and not is_named_as_dim
        if may_be_default and is_reordering(positions):
            warn_unreliable(
                f"The index of {name} counts from 0, and {dim!r} has those numbers in another "
                f"order. They were matched by label; call .rename_axis({dim!r}) to confirm that, "
                "or pass a plain array to match by position."
            )
        return True

    # Otherwise the default index of pandas goes by position.
    if is_numbered(index):
        if is_as_long and is_named_as_dim and has_integers(wanted):
            _warn_of_position(name, index, wanted, dim)
        return False

    # So do the row numbers of a slice of a table, unless some of them are wanted labels.
    if not is_as_long or not may_be_row_numbers(index):
        return True
    if is_numbered(wanted):
        return False
    if set(_as_text(index)) & set(_as_text(wanted)):
        return True
    _warn_of_position(name, index, wanted, dim)
    return False


def _holds_positions_as_labels(index: pd.Index, dim: Hashable, name: str) -> bool:
    """Return whether an index goes by label along a dim that has none.

    It does only if it is shuffled and named as that dim. Without the name, this warns.
    """
    if not _is_shuffled(index):
        return False
    if index.name == dim:
        return True
    warn_unreliable(
        f"The index of {name} is shuffled, and {dim!r} has no labels, so they were matched "
        "by position. To match by number, call .sort_index(); or pass a plain array."
    )
    return False


def from_pandas(
    values: Any, dims: tuple[Hashable, ...], wanted: Mapping[Hashable, pd.Index], name: str
) -> Any:
    """Return a Series, dict or DataFrame as an array in the wanted order of the last `dims`.

    Anything else comes back as it is.
    """
    last_dim = dims[-1] if dims else None
    values = as_series(values, last_dim)
    if not isinstance(values, pd.Series | pd.DataFrame) or values.ndim > len(dims):
        return values
    last_dims = dims[-values.ndim :]
    if isinstance(values, pd.DataFrame) and _is_transposed(values, wanted.get(last_dims[0])):
        values = values.T

    array = values.to_numpy()
    for axis, (dim, index) in enumerate(zip(last_dims, values.axes, strict=True)):
        if not holds_labels(index, wanted.get(dim), dim, name):
            continue
        wanted_index = wanted.get(dim, pd.RangeIndex(len(index)))
        positions = find_labels(index, wanted_index)
        if positions is not None:
            array = array.take(positions, axis)
        elif not is_numbered(wanted_index) and len(index) == len(wanted_index):
            _warn_of_position(name, index, wanted_index, dim)
    return array


def _is_transposed(frame: pd.DataFrame, wanted_rows: pd.Index | None) -> bool:
    """Return whether the labels that are wanted for the rows are on the columns instead."""
    if wanted_rows is None or is_numbered(frame.columns):
        return False
    are_on_rows = find_labels(frame.index, wanted_rows) is not None
    are_on_columns = find_labels(frame.columns, wanted_rows) is not None
    return are_on_columns and not are_on_rows


# Several arguments at once


def aligned_together(**arguments: Any) -> tuple[list[Any], xr.DataArray | None]:
    """Return arguments that broadcast against each other, and a template for their result.

    Along each dim, they follow the first argument that labels it, and DataArrays lead. The template
    is a DataArray with all the dims, or None if no argument is one.
    """
    arrays = {}
    wanted: dict[Hashable, pd.Index] = {}
    for name, argument in arguments.items():
        if not isinstance(argument, xr.DataArray):
            continue
        arrays[name] = by_label(argument, wanted, name)
        for dim in argument.dims:
            if dim in argument.indexes:
                wanted.setdefault(dim, argument.indexes[dim])
    arrays = _broadcast(arrays)

    template = next(iter(arrays.values()), None)
    dims: tuple[Hashable, ...] = ("row", "column") if template is None else template.dims
    aligned = []
    for name, argument in (arguments | arrays).items():
        if template is None and isinstance(argument, pd.Series | pd.DataFrame):
            for dim, index in zip(dims[-argument.ndim :], argument.axes, strict=True):
                wanted.setdefault(dim, index)
        aligned.append(from_pandas(argument, dims, wanted, name))
    return aligned, template


def _broadcast(arrays: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Return arrays whose labels are in one order already, each with the dims of all."""
    if not arrays:
        return {}
    try:
        with_same_labels = xr.align(*arrays.values(), join="override")
    except ValueError:
        shapes = ", ".join(f"{name} {dict(array.sizes)}" for name, array in arrays.items())
        raise InputError(
            f"The sizes do not match: {shapes}. Give one value each, or one for all."
        ) from None
    return dict(zip(arrays, xr.broadcast(*with_same_labels), strict=True))
