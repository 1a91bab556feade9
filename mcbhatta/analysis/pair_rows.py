"""The rows of a contrast or a distance, as tables, figures and commands list and name them.

A *row* is a flat position in the result's means. The two *sides* of a pair lie along a dim and its
twin ``<dim>_other``, if the result has those. The result may have been selected from, and may come
from an earlier release, so all of this is read from its labels and attrs.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta.adapter.labels.labels import (
    OWN_LABELS,
    join_columns,
    naming_columns,
    with_plain_labels,
)
from mcbhatta.adapter.labels.words import dim_in_words, dim_title, labels_in_words, worded_column
from mcbhatta.adapter.pairs.pair_layout import OTHER_SUFFIX

# The variable that holds the means of each kind of result, and what joins the names of its sides.
_JOINT_OF_SIDES = {"difference": " − ", "distance": " vs "}

_Columns = dict[Hashable, list[str]]
"""Columns of texts with an entry for each row, by their covariates, as in `naming_columns`."""


def is_pair_result(data: Any) -> bool:
    """Return whether `data` is a result of `contrast` or of `distance`."""
    if not isinstance(data, xr.Dataset) or "metric" not in data.attrs:
        return False
    return "mcse" in data and any(name in data.data_vars for name in _JOINT_OF_SIDES)


def means_of(result: xr.Dataset) -> xr.DataArray:
    """Return the posterior means of a contrast or a distance."""
    if "difference" in result.data_vars:
        return result["difference"]
    return result["distance"]


# The two sides


def side_names(result: xr.Dataset) -> tuple[str, str] | None:
    """Return the names of the two sides, each a dim or a scalar coord, or None if it has none."""
    means = means_of(result)
    # The coords along a side have twins too, so they come last.
    names = [result.attrs.get("between", ""), *means.dims, *means.coords]
    candidates = [str(name).removesuffix(OTHER_SUFFIX) for name in names]
    for name in candidates:
        twin = f"{name}{OTHER_SUFFIX}"
        if all(_can_be_side(means, side) for side in (name, twin)):
            return name, twin
    return None


def _can_be_side(means: xr.DataArray, name: str) -> bool:
    """Return whether `name` is a dim, or the label that was selected from one."""
    return name in means.dims or (name in means.coords and means[name].ndim == 0)


def with_both_sides(result: xr.Dataset) -> xr.Dataset:
    """Return the result with a dim for each side, though one be a reference or a selected label."""
    sides = side_names(result)
    if sides is None or set(sides) <= set(result.dims):
        return result
    # A label of a stacked dim is a tuple, which is no scalar until it is text.
    result = with_plain_labels(result)
    right_coords = [name for name in result.coords if str(name).endswith(OTHER_SUFFIX)]
    left_coords = [name for name in result.coords if f"{name}{OTHER_SUFFIX}" in right_coords]
    for dim, names in zip(sides, (left_coords, right_coords), strict=True):
        if dim in result.dims:
            continue
        scalars = {name: result[name].variable for name in names if result[name].ndim == 0}
        coords = {name: scalar.set_dims([dim]) for name, scalar in scalars.items()}
        result = result.drop_vars(scalars).expand_dims(dim).assign_coords(coords)
    category_dims = [dim for dim in result.dims if dim == result.attrs.get("category_dim")]
    return result.transpose(..., *sides, *category_dims)


# Choosing rows. The result has come through `with_both_sides`.


def distinct_pairs(result: xr.Dataset) -> np.ndarray:
    """Return the rows, without those of a vector with itself and the mirror images of others.

    Of two mirror images, a contrast keeps the later minus the earlier, and a distance the one that
    names the earlier first.
    """
    means = means_of(result)
    sides = side_names(result)
    # That attr is set only if both sides are the same vectors.
    if sides is None or "between" not in result.attrs:
        return np.arange(means.size)
    left_places = np.arange(means.sizes[sides[0]])[:, None]
    right_places = _places_on_left(means, *sides)
    is_on_both_sides = np.isin(left_places, right_places) & (right_places >= 0)
    if means.name == "difference":
        is_unwanted_way = left_places <= right_places
    else:
        is_unwanted_way = left_places >= right_places
    is_distinct = xr.Variable(sides, ~(is_on_both_sides & is_unwanted_way))
    if not is_distinct.values.any():
        raise InputError("This selection holds no pair of different vectors. Select two or more.")
    return np.flatnonzero(is_distinct.set_dims(dict(means.sizes)).values)


def _places_on_left(means: xr.DataArray, left_dim: str, right_dim: str) -> np.ndarray:
    """Return where each vector of the right side is on the left, or −1 if that is not known."""
    left_labels = means.get_index(left_dim).to_flat_index()
    right_labels = means.get_index(right_dim).to_flat_index()
    if left_labels.equals(right_labels):
        return np.arange(len(right_labels))
    if left_dim in means.coords and left_labels.is_unique:
        return left_labels.get_indexer(right_labels)
    return np.full(len(right_labels), -1)


def largest_contrasts(result: xr.Dataset, rows: np.ndarray, most: int) -> np.ndarray:
    """Return the `most` flat positions among `rows` that matter most, in order.

    First come those whose intervals are furthest from zero, and then the largest of the others.
    """
    differences = result["difference"].values.ravel()[rows]
    lower = result["lower"].values.ravel()[rows]
    upper = result["upper"].values.ravel()[rows]
    gaps_from_zero = np.nan_to_num(np.maximum(np.maximum(lower, -upper), 0))
    magnitudes = np.nan_to_num(np.abs(differences), posinf=0)
    # The last key sorts first.
    order = np.lexsort([-magnitudes, -gaps_from_zero])
    return rows[order[:most]]


# Naming rows. The result has come through `with_both_sides`.


def variable_pair_name(result: xr.Dataset) -> str:
    """Return a text such as "after − before" if the sides are two variables, and otherwise ""."""
    left_name = result.attrs.get("var_name")
    right_name = result.attrs.get("to_var_name", left_name)
    if right_name == left_name:
        return ""
    return f"{left_name}{_JOINT_OF_SIDES[str(means_of(result).name)]}{right_name}"


def sides_title(result: xr.Dataset) -> str:
    """Return a text such as "by contact" if the sides' labels do not say what they are, else ""."""
    sides = side_names(result)
    if sides is None:
        return ""
    title = dim_title(means_of(result), sides[0])
    return f"by {title}" if title else ""


def name_parts(result: xr.Dataset, rows: np.ndarray) -> list[list[str]]:
    """Return the rows' texts for each dim or covariate.

    What has two sides becomes one text, as in "present − absent" or "contact: yes − no".
    """
    means = means_of(with_plain_labels(result))
    joint = _JOINT_OF_SIDES[str(means.name)]
    left_dim, right_dim = side_names(result) or (None, None)
    places_by_dim = np.unravel_index(rows, means.shape) if means.ndim else ()
    places = dict(zip(means.dims, places_by_dim, strict=True))
    parts = []
    for dim in means.dims:
        if dim == left_dim:
            left, right = _columns_of_sides(means, left_dim, right_dim)
            left = _at_places(left, places[left_dim])
            right = _at_places(right, places[right_dim])
        elif dim != right_dim:
            left, right = _split_off_twins(_at_places(naming_columns(means, dim), places[dim]))
        else:
            continue
        dim_words = dim_in_words(dim, result.attrs.get("category_dim"))
        parts += _joined_sides(left, right, joint, dim_words)
    return parts


def _at_places(columns: _Columns, places: np.ndarray) -> _Columns:
    """Return the columns with their texts at these places."""
    return {name: [texts[place] for place in places] for name, texts in columns.items()}


def _columns_of_sides(
    means: xr.DataArray, left_dim: Hashable, right_dim: Hashable
) -> list[_Columns]:
    """Return the columns that name the vectors of the left side, and the same for the right."""
    sides = [side_labels(means, dim) for dim in (left_dim, right_dim)]
    left, right = (naming_columns(side, left_dim) for side in sides)
    if left.keys() == right.keys():
        return [left, right]
    # Sides that are named by different covariates can only be set against each other whole.
    whole_names = [labels_in_words(side, left_dim, dim_in_words(left_dim)) for side in sides]
    return [{OWN_LABELS: [f"({name})" for name in names]} for names in whole_names]


def _split_off_twins(columns: _Columns) -> tuple[_Columns, _Columns]:
    """Return the columns of a dim that both sides share, and apart from them the right side's.

    Two predictions share their rows, and a covariate in which they differ has a twin.
    """
    left = dict(columns)
    right = {}
    for name in columns:
        twin = f"{name}{OTHER_SUFFIX}"
        if twin in left:
            right[name] = left.pop(twin)
    return left, right


def _joined_sides(left: _Columns, right: _Columns, joint: str, dim_words: str) -> list[list[str]]:
    """Return the left side's columns in words, each joined with the right side's if it has one."""
    parts = []
    for name, texts in left.items():
        worded_texts = worded_column(name, texts, dim_words)
        if name not in right:
            parts.append(worded_texts)
        elif name is OWN_LABELS:
            pairs = zip(worded_texts, worded_column(name, right[name], dim_words), strict=True)
            parts.append([joint.join(pair) for pair in pairs])
        else:
            parts.append(
                [
                    worded if text == other else f"{name}: {text}{joint}{other}"
                    for worded, text, other in zip(worded_texts, texts, right[name], strict=True)
                ]
            )
    return parts


def varied_and_shared_names(result: xr.Dataset, rows: np.ndarray) -> tuple[list[str], str]:
    """Return what tells each row from the others, and what they all share."""
    varied = []
    shared = []
    for texts in name_parts(result, rows):
        if len(set(texts)) == 1:
            shared.append(texts[0])
        else:
            varied.append(texts)
    names = [""] * len(rows)
    if varied:
        names = join_columns(varied)
    return names, ", ".join(shared)


def side_labels(means: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Return an array along one side, whose dim and coords have the names that the user gave."""
    other_dims = [other for other in means.dims if other != dim]
    side = means.isel(dict.fromkeys(other_dims, 0))
    side = side.drop_vars([name for name, coord in side.coords.items() if coord.ndim == 0])
    twins = [str(name) for name in (dim, *side.coords) if str(name).endswith(OTHER_SUFFIX)]
    return side.rename({twin: twin.removesuffix(OTHER_SUFFIX) for twin in twins})
