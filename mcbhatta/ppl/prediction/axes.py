"""The dims and the labels of a prediction from a PyMC model.

The observed variable names the axes of the rows, if it has dims. It never names that of a
Categorical's categories. An axis without a name takes the first of these that applies:

1. a dim of the parameters or the data, if moving their entries along it moves the axis too;
2. a dim in the user's `coords` that has its length, and that nothing else has taken;
3. for the categories, the model's only dim of that length that nothing lies along;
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
from mcbhatta.ppl.prediction.graphs import EVALUATION_ERRORS, Copier, Draw, sources_of
from mcbhatta.ppl.prediction.groups import are_same, fitted_labels, following_axes, taken_along
from mcbhatta.ppl.prediction.new_data import NewData
from mcbhatta.ppl.prediction.targets import Target, dims_of
from mcbhatta.ppl.pytensor_internals import is_shape, is_shared

# In place of a category dim, this says that each entry is a coin.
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


# Naming the axes


def _dims_of_sources(model: pm.Model, sources: list[Any]) -> list[str]:
    """Return each dim along which some of these variables lie, once."""
    dims = [dim for source in sources for dim in dims_of(model, source) if dim is not None]
    return list(dict.fromkeys(dims))


def _dims_that_move_axes(model: pm.Model, target: Target, draw: Draw) -> dict[int, str]:
    """Return, for some axes, the dim along which moving the inputs moves just that axis."""
    sources = sources_of(model, [target.variable])
    (before,) = Copier(model).graph([target.variable]).at(draw)
    dims_by_axis = {}
    for dim in _dims_of_sources(model, sources):
        count = len(fitted_labels(model, dim))
        if dim in target.dims or count not in before.shape:
            continue
        places = np.roll(np.arange(count), 1)
        data, moved_draw = taken_along(model, sources, draw, dim, places)
        try:
            (after,) = Copier(model, data).graph([target.variable]).at(moved_draw)
        except EVALUATION_ERRORS:
            continue
        axes = following_axes(before, after, places, count)
        if len(axes) == 1 and not are_same(before, after):
            dims_by_axis[axes[0]] = dim
    return dims_by_axis


def _spare_dims(model: pm.Model, length: int) -> list[str]:
    """Return the model's labelled dims of this length that no parameter and no data lie along."""
    variables = [*model.basic_RVs, *pymc_internals.data_variables(model)]
    used_dims = _dims_of_sources(model, variables)
    return [
        dim
        for dim, labels in model.coords.items()
        if dim not in used_dims and labels is not None and len(labels) == length
    ]


def _name_axes(
    model: pm.Model, target: Target, new: NewData, shape: tuple[int, ...], draw: Draw
) -> tuple[list[str | None], list[str]]:
    """Return the dim of each axis that can be given one, and any caveat."""
    # PyMC lets a variable have one dim twice, and xarray does not. The last axis keeps it.
    dims = [None if dim in target.dims[axis + 1 :] else dim for axis, dim in enumerate(target.dims)]
    if None in dims:
        for axis, moving_dim in _dims_that_move_axes(model, target, draw).items():
            dims[axis] = dims[axis] or moving_dim

    input_dims = _dims_of_sources(model, sources_of(model, [target.variable]))
    for dim, labels in new.labels.items():
        is_free = dim not in dims and dim not in input_dims
        axes = [axis for axis, each in enumerate(dims) if not each and shape[axis] == len(labels)]
        if is_free and axes:
            dims[axes[0]] = dim

    if not target.has_categories or dims[-1] is not None:
        return dims, []
    spare_dims = [dim for dim in _spare_dims(model, shape[-1]) if dim not in dims]
    if len(spare_dims) == 1:
        dims[-1] = spare_dims[0]
    if len(spare_dims) > 1:
        caveat = (
            f"The categories are only numbered, because any of the dims {listing(spare_dims)} "
            f"could be theirs. Say which, as in coords={{{spare_dims[0]!r}: "
            f"model.coords[{spare_dims[0]!r}]}}."
        )
        return dims, [caveat]
    return dims, []


def category_of(target: Target, value: np.ndarray, dims: tuple[str, ...]) -> str | None:
    """Return `Axes.category`. For a deterministic, its `value` at one draw decides."""
    if target.has_categories is not None:
        return dims[-1] if target.has_categories else COINS
    if not ((value >= 0) & (value <= 1)).all():
        return None
    for axis in reversed(range(value.ndim)):
        if value.shape[axis] > 1 and is_near_one(value.sum(axis)).all():
            return dims[axis]
    return COINS


# Their labels


def _has_only_new_rows(model: pm.Model, target: Target, new: NewData, dim: str) -> bool:
    """Return whether all that differs along a dim was given anew, so its old labels are void."""
    length = len(fitted_labels(model, dim))
    is_given = []
    for source in sources_of(model, [target.variable], stop=is_shape):
        lies_along = dim in dims_of(model, source)
        if is_shared(source) and not any(dims_of(model, source)):
            lies_along = np.shape(source.get_value(borrow=True))[:1] == (length,)
        if lies_along:
            is_given.append(source in new.given)
    return bool(is_given) and all(is_given)


def _labels_of(model: pm.Model, target: Target, new: NewData, dim: str, length: int) -> pd.Index:
    """Return the labels of one dim of the result, which has this length."""
    if dim in new.labels:
        if len(new.labels[dim]) != length:
            raise InputError(
                f"coords gives {dim!r} {len(new.labels[dim])} labels, and the prediction has the "
                f"length {length} there. Give a label for each row of the new data."
            )
        return new.labels[dim]
    if dim not in model.coords:
        return pd.RangeIndex(length)
    fitted = fitted_labels(model, dim)
    if len(fitted) != length or _has_only_new_rows(model, target, new, dim):
        return pd.RangeIndex(length)
    return fitted


def _check_coords_have_effect(
    model: pm.Model, new: NewData, dims: tuple[str, ...], category: str | None
) -> None:
    """Raise for labels in `coords` that would be ignored, or be put on unchanged values.

    `dims` are those of the result.
    """
    group_dims = [choice.dim for choice in new.groups]
    given_lengths = {length for values in new.given.values() for length in values.shape}
    data_dims = _dims_of_sources(
        model, [*model.observed_RVs, *pymc_internals.data_variables(model)]
    )
    row_dims = {*dims, *data_dims} - {category}
    for dim, labels in new.labels.items():
        if dim not in model.coords and dim not in dims:
            raise InputError(
                f"coords names {dim!r}, but the model's dims are {listing(model.coords)}, and no "
                f"unnamed axis of the prediction has {len(labels)} entries."
                f"{suggestion(str(dim), model.coords)}"
            )
        is_unchanged = model.coords.get(dim) is None or labels.equals(fitted_labels(model, dim))
        names_new_rows = dim in row_dims and len(labels) in given_lengths
        if not (is_unchanged or dim in group_dims or names_new_rows):
            raise InputError(
                f"coords gives {dim!r} other labels than the model does, but neither a parameter "
                "of the prediction nor the new data lie along it. So the values would not follow "
                f"their labels. If these are groups, build the model with dims={dim!r} on their "
                "free variables. Otherwise give the new rows in data, or select from the result."
            )


def find_axes(
    model: pm.Model, target: Target, new: NewData, value: np.ndarray, draw: Draw, name: str
) -> tuple[Axes, list[str]]:
    """Return the axes of a prediction called `name`, and any caveat about them.

    `value` is the prediction at `draw`.
    """
    found_dims, caveats = _name_axes(model, target, new, value.shape, draw)
    dims = tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(found_dims))
    category = category_of(target, value, dims)
    _check_coords_have_effect(model, new, dims, category)
    coords: dict[Hashable, xr.Variable] = {}
    for dim, length in zip(dims, value.shape, strict=True):
        # New data never change what the categories are.
        changes = new._replace(given={}) if dim == category else new
        coords[dim] = labels_as_coord(dim, _labels_of(model, target, changes, dim, length))
    return Axes(dims, coords, category), caveats
