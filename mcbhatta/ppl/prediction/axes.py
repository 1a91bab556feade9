"""The dims and the labels of a prediction from a PyMC model.

The observed variable names the axes of the rows, if it has dims. It never names that of a
Categorical's categories. An axis without a name takes the first of these that applies:

1. a dim of the parameters or the data, if the axis follows when they are moved along it;
2. a dim in the user's `coords` that has its length, and along which nothing lies;
3. for the categories, the model's only such dim;
4. ArviZ's default name, such as ``p_dim_1``.

Lengths alone would not do in step 1: three covariates would then name three categories.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from mcbhatta._errors import InputError, listing, suggestion
from mcbhatta.adapter.read.categories import STATED_CATEGORY
from mcbhatta.adapter.read.vector_sets import is_near_one
from mcbhatta.ppl import pymc_internals
from mcbhatta.ppl.prediction.graphs import sources_of
from mcbhatta.ppl.prediction.groups import fitted_labels, group_dims
from mcbhatta.ppl.prediction.moves import Mover
from mcbhatta.ppl.prediction.new_data import NewData, data_along
from mcbhatta.ppl.prediction.targets import Target, dims_of

# In place of a category dim, this says that each entry is a coin, which is a probability by itself.
COINS = ""


class Axes(NamedTuple):
    """The dims and the coords of one draw of a prediction."""

    dims: tuple[str, ...]
    coords: dict[Hashable, xr.Variable]
    """It has the labels of every dim, and may have covariates too."""
    category: str | None
    """The category dim; `COINS`; or None if the values are not known to be probabilities."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each dim."""
        return tuple(self.coords[dim].size for dim in self.dims)

    @property
    def indexes(self) -> list[pd.Index]:
        """The labels of each dim."""
        return [self.coords[dim].to_index() for dim in self.dims]

    def label(self, values: Any, sample_dims: tuple[Hashable, ...], name: str) -> xr.DataArray:
        """Return the values ``(*sample dims, *dims)`` as a variable that states its categories."""
        attrs = {} if self.category is None else {STATED_CATEGORY: self.category}
        dims = (*sample_dims, *self.dims)
        return xr.DataArray(values, coords=self.coords, dims=dims, name=name, attrs=attrs)


def labels_as_coord(dim: str, labels: pd.Index) -> xr.Variable:
    """Return the coord of a dim, with text in the form in which PyMC's traces have it."""
    values = labels.to_numpy()
    if labels.inferred_type == "string":
        values = values.astype(str)
    return xr.Variable([dim], values)


def category_axis(target: Target, value: np.ndarray) -> int | None:
    """Return the axis of the categories, if any. For a deterministic, its `value` decides."""
    if target.has_categories is not None:
        return value.ndim - 1 if target.has_categories else None
    for axis in reversed(range(value.ndim)):
        if value.shape[axis] > 1 and (value >= 0).all() and is_near_one(value.sum(axis)).all():
            return axis
    return None


def category_of(target: Target, value: np.ndarray, dims: tuple[str, ...]) -> str | None:
    """Return `Axes.category`, for a target with this `value` at one draw."""
    axis = category_axis(target, value)
    if axis is not None:
        return dims[axis]
    if target.has_categories is False or ((value >= 0) & (value <= 1)).all():
        return COINS
    return None


# Naming the axes


def _dims_of_all(model: pm.Model, variables: list[Any]) -> list[str]:
    """Return each dim along which some of these variables lie, once."""
    dims = [dim for variable in variables for dim in dims_of(model, variable) if dim is not None]
    return list(dict.fromkeys(dims))


def _dims_that_axes_follow(mover: Mover, target: Target) -> dict[int, str]:
    """Return, for some axes, the dim along which a move changes just that axis."""
    dims_by_axis = {}
    for dim in _dims_of_all(mover.model, sources_of(mover.model, [target.variable])):
        if dim in target.dims:
            continue
        for effect in mover.effects([target.variable], dim, mover.shift_by_one(dim)) or []:
            if len(effect.following_axes) == 1 and not effect.is_unchanged:
                dims_by_axis[effect.following_axes[0]] = dim
    return dims_by_axis


def _repeats_model(model: pm.Model, dim: str, labels: pd.Index) -> bool:
    """Return whether `coords` gives a dim just the labels that the model gave it."""
    return model.coords.get(dim) is not None and labels.equals(fitted_labels(model, dim))


def _axis_for_coord(
    model: pm.Model, dim: str, labels: pd.Index, unnamed_axes: list[int], categories: int | None
) -> int | None:
    """Return which of some unnamed axes, all as long as `labels`, a dim in `coords` names."""
    if _repeats_model(model, dim, labels):
        # New rows would have new labels.
        return categories if categories in unnamed_axes else None
    if len(unnamed_axes) > 1:
        raise InputError(
            f"coords gives {len(labels)} labels for {dim!r}, and the prediction has "
            f"{len(unnamed_axes)} axes of that length without a name. Build the model with dims on "
            "its observed variable and its data; or leave it out, and name the rows with labels=."
        )
    return unnamed_axes[0] if unnamed_axes else None


def _name_axes(
    mover: Mover, target: Target, new: NewData, value: np.ndarray
) -> tuple[list[str | None], list[str]]:
    """Return the dim of each axis that can be given one, and any caveat."""
    model = mover.model
    # PyMC lets a variable have one dim twice, and xarray does not. The last axis keeps it.
    dims = [None if dim in target.dims[axis + 1 :] else dim for axis, dim in enumerate(target.dims)]
    if None in dims:
        for axis, followed_dim in _dims_that_axes_follow(mover, target).items():
            dims[axis] = dims[axis] or followed_dim

    used_dims = _dims_of_all(model, [*model.basic_RVs, *pymc_internals.data_variables(model)])
    categories = category_axis(target, value)
    # The model's own labels go first, since they can only be the categories'.
    for dim in sorted(new.labels, key=lambda dim: not _repeats_model(model, dim, new.labels[dim])):
        labels = new.labels[dim]
        if dim in dims or dim in group_dims(model):
            continue
        unnamed = [
            i for i, length in enumerate(value.shape) if not dims[i] and length == len(labels)
        ]
        named_axis = _axis_for_coord(model, dim, labels, unnamed, categories)
        if named_axis is not None:
            dims[named_axis] = dim

    if categories is None or dims[categories] is not None:
        return dims, []
    spare_dims = [
        dim
        for dim, labels in model.coords.items()
        if dim not in (*used_dims, *dims) and len(labels or ()) == value.shape[categories]
    ]
    if len(spare_dims) > 1:
        caveat = (
            f"The categories are only numbered, because any of the dims {listing(spare_dims)} "
            f"could be theirs. Say which, as in coords={{{spare_dims[0]!r}: "
            f"model.coords[{spare_dims[0]!r}]}}."
        )
        return dims, [caveat]
    if spare_dims:
        dims[categories] = spare_dims[0]
    return dims, []


# Their labels


def _labels_of(model: pm.Model, new: NewData, dim: str, length: int, *, of_rows: bool) -> pd.Index:
    """Return the labels of one dim of the result, which has this length."""
    if dim in new.labels:
        if len(new.labels[dim]) != length:
            raise InputError(
                f"coords gives {dim!r} {len(new.labels[dim])} labels, and the prediction has the "
                f"length {length} there. Give a label for each row of the new data."
            )
        return new.labels[dim]
    if dim not in model.coords or len(fitted_labels(model, dim)) != length:
        return pd.RangeIndex(length)
    # If all the data of the rows are new, they are other rows, though they be as many.
    data = data_along(model, new.used, dim)
    has_other_rows = bool(data) and all(variable in new.given for variable in data)
    if of_rows and has_other_rows and dim not in group_dims(model):
        return pd.RangeIndex(length)
    return fitted_labels(model, dim)


def _check_coords_have_effect(
    model: pm.Model, new: NewData, dims: tuple[str, ...], category: str | None
) -> None:
    """Raise for labels in `coords` that would be ignored, or be put on unchanged values.

    `dims` are those of the result.
    """
    chosen_dims = [choice.dim for choice in new.choices]
    dims_of_new_data = _dims_of_all(model, list(new.given))
    lengths_of_new_data = {length for values in new.given.values() for length in values.shape}
    # These may come along with the data of another observed variable, which are not used.
    other_row_dims = _dims_of_all(model, model.observed_RVs)
    for dim, labels in new.labels.items():
        if dim not in model.coords and dim not in dims:
            raise InputError(
                f"coords names {dim!r}, but the model's dims are {listing(model.coords)}, and no "
                f"unnamed axis of the prediction has {len(labels)} entries."
                f"{suggestion(str(dim), model.coords)}"
            )
        replaces_labels = model.coords.get(dim) is not None and not _repeats_model(
            model, dim, labels
        )
        if not replaces_labels or dim in chosen_dims or dim in dims_of_new_data:
            continue
        is_of_rows = dim != category and dim in (*dims, *other_row_dims)
        if not (is_of_rows and len(labels) in lengths_of_new_data):
            raise InputError(
                f"coords gives {dim!r} other labels than the model does, but neither a parameter "
                "of the prediction nor the new data lie along it. So the values would not follow "
                "their labels. Give the new rows in data, or select from the result."
            )


def find_axes(
    mover: Mover, target: Target, new: NewData, value: np.ndarray, name: str
) -> tuple[Axes, list[str]]:
    """Return the axes of a prediction called `name`, and any caveat about them.

    `value` is the prediction at one draw.
    """
    found_dims, caveats = _name_axes(mover, target, new, value)
    dims = tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(found_dims))
    category = category_of(target, value, dims)
    _check_coords_have_effect(mover.model, new, dims, category)
    coords: dict[Hashable, xr.Variable] = {}
    for dim, length in zip(dims, value.shape, strict=True):
        labels = _labels_of(mover.model, new, dim, length, of_rows=dim != category)
        coords[dim] = labels_as_coord(dim, labels)
    return Axes(dims, coords, category), caveats
