"""Selects from a variable or a result as the user's ``coords=`` asks.

A key of ``coords`` may name a dim, a level of a stacked dim, or any other coord along one dim.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.labels import Labelled, brief_labels

# A typed float means a printed label if they agree to this share, which allows only for rounding.
_FLOAT_TOLERANCE = 1e-9

# The coords that carry weights and divergences through a selection are no choice for the user.
_INTERNAL_PREFIX = "_mcbhatta"


def checked_coords(coords: Any) -> Mapping[Any, Any]:
    """Return the user's ``coords=`` as a mapping, which is empty if there are none."""
    if coords is None:
        return {}
    if not isinstance(coords, Mapping):
        raise InputError("coords must map dims to labels, as in coords={'chain': [0, 1]}.")
    return coords


def select(array: Labelled, coords: Mapping[Any, Any] | None) -> Labelled:
    """Return the part of the array that `coords` asks for."""
    for name, labels in checked_coords(coords).items():
        _check_can_select_by(array, name)
        wanted = list(labels) if isinstance(labels, tuple | range) else labels
        try:
            if name in array.dims:
                array = _select_by_dim(array, name, wanted)
            elif name in array.xindexes:
                array = _select_by_level(array, name, wanted)
            else:
                array = _select_by_coord(array, name, wanted)
        except (KeyError, IndexError, TypeError, ValueError):
            known_labels = dict.fromkeys(brief_labels(array[name].values))
            raise InputError(
                f"coords asks for {labels!r} along {name!r}, whose labels are "
                f"{listing(known_labels)}."
            ) from None
    return array


def _check_can_select_by(array: xr.DataArray | xr.Dataset, name: Hashable) -> None:
    """Raise an error unless `name` is a dim, or a coord along one dim."""
    if name in array.dims or (name in array.coords and array[name].ndim == 1):
        return
    coord_names = [other for other, coord in array.coords.items() if coord.ndim == 1]
    known_names = dict.fromkeys([*array.dims, *coord_names])
    choices = [other for other in known_names if not str(other).startswith(_INTERNAL_PREFIX)]
    owner = getattr(array, "name", "the result")
    raise InputError(f"coords names the dim {name!r}, but {owner!r} has {listing(choices)}.")


def _select_by_dim(array: Labelled, dim: Hashable, wanted: Any) -> Labelled:
    """Return the entries with the wanted labels, as ``.sel`` does, but allow for rounded floats."""
    try:
        return array.sel({dim: wanted})
    except KeyError:
        matches = _label_matches(array[dim].values, wanted)
        if array[dim].dtype.kind != "f" or not matches.any(axis=0).all():
            raise
        positions = matches.argmax(axis=0).reshape(np.shape(wanted))
        return array.isel({dim: positions})


def _select_by_level(array: Labelled, level: Hashable, wanted: Any) -> Labelled:
    """Return the wanted chains or draws of a stacked dim, whatever its order. The dim stays."""
    if isinstance(wanted, int | np.integer):
        wanted = slice(wanted, wanted)
    labels = np.unique(array[level].values)
    sorted_level = xr.DataArray(labels, coords={level: labels}, dims=[level])
    chosen_labels = sorted_level.sel({level: wanted}).values
    is_chosen = np.isin(array[level].values, chosen_labels)
    return array.isel({array[level].dims[0]: is_chosen})


def _select_by_coord(array: Labelled, name: Hashable, wanted: Any) -> Labelled:
    """Return the rows with the wanted labels in a coord that is no index. The dim stays.

    The labels of such a coord may repeat.
    """
    labels = array[name].values
    if isinstance(wanted, slice):
        # An open end compares each label with itself.
        low = labels if wanted.start is None else wanted.start
        high = labels if wanted.stop is None else wanted.stop
        is_inside = (low <= labels) & (labels <= high)
        matches = is_inside[:, None]
    else:
        matches = _label_matches(labels, wanted)
    if not matches.any(axis=0).all():
        raise KeyError(wanted)
    return array.isel({array[name].dims[0]: matches.any(axis=1)})


def _label_matches(labels: np.ndarray, wanted: Any) -> np.ndarray:
    """Return which labels are which of the wanted ones, as ``(label, wanted)``.

    A float that matches no label exactly may be typed as `brief_labels` prints it.
    """
    wanted = np.atleast_1d(np.asarray(wanted, dtype=object))
    if labels.dtype.kind in "mM":
        # Dates and durations may be typed as text.
        return labels[:, None] == wanted.astype(labels.dtype)
    is_equal = labels.astype(object)[:, None] == wanted
    if labels.dtype.kind != "f":
        return is_equal
    printed = np.array(brief_labels(labels), dtype=float)
    is_as_printed = np.isclose(
        printed[:, None], wanted.astype(float), rtol=_FLOAT_TOLERANCE, atol=0
    )
    return np.where(is_equal.any(axis=0), is_equal, is_as_printed)
