"""Reading the arguments `data` and `coords` of a prediction from a PyMC model, and checking them.

They mean what they do in ``pm.set_data``, but the model stays as it is. Only the arrays that enter
the probabilities are needed, so there is no dummy response to give.

A *group dim* is one along which some parameter lies, such as that of the herds in a model with an
effect for each. Its labels in `coords` choose among the fitted groups, and may add new ones.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from mcbhatta._checks import real_array, refuse_where
from mcbhatta._errors import InputError, listing, suggestion
from mcbhatta.adapter.labels.alignment import find_labels, has_integers
from mcbhatta.ppl import pymc_internals, pytensor_internals
from mcbhatta.ppl.density import LONGEST_QUOTE
from mcbhatta.ppl.prediction.graphs import Copier, Draw, length_values, sources_of
from mcbhatta.ppl.prediction.groups import Groups, choose_groups, fitted_labels, sources_with_priors
from mcbhatta.ppl.prediction.targets import Target, dims_of
from mcbhatta.ppl.pytensor_internals import is_constant, is_shape, is_shared, upstream


class NewData(NamedTuple):
    """What the user's `data` and `coords` change in a model."""

    given: dict[Any, np.ndarray]
    """The user's values for the ``pm.Data`` that enter the prediction."""
    values: dict[Any, np.ndarray]
    """Those, and the values of the other shared variables that must change along with them."""
    labels: dict[str, pd.Index]
    """The labels in `coords`, by dim."""
    groups: list[Groups]
    """The choice along each group dim whose labels differ from the model's."""


# The arguments, each by itself


def _read_coords(coords: Any) -> dict[str, pd.Index]:
    """Return the labels of each dim in `coords`."""
    if coords is None:
        return {}
    if not isinstance(coords, Mapping):
        raise InputError("coords is a dict with the labels of some dims, as for pm.set_data.")
    labels = {}
    for dim, given in coords.items():
        if not pd.api.types.is_list_like(given) or len(given) == 0:
            raise InputError(f"coords gives {given!r} for {dim!r}. Give a list of its labels.")
        if isinstance(given, xr.DataArray):
            given = given.values
        labels[dim] = pd.Index(list(given), tupleize_cols=False)
    return labels


def _data_variable(model: pm.Model, name: Any) -> Any:
    """Return the model's ``pm.Data`` of this name."""
    variables = {variable.name: variable for variable in pymc_internals.data_variables(model)}
    if name in variables and is_shared(variables[name]):
        return variables[name]
    raise InputError(
        f"data names {name!r}, but the model's pm.Data are {listing(variables)}."
        f"{suggestion(str(name), variables)} To change a covariate that is a plain array, build "
        "the model again with it in a pm.Data. There is no need to sample again."
    )


def _in_order_of_labels(given: Any, dims: tuple[Any, ...], labels: Mapping[str, pd.Index]) -> Any:
    """Return a pandas or xarray object in the order of the dims and of their labels.

    An axis is put in order only if it has just the dim's labels. Integers are left alone, since
    they are mostly the row numbers of a table whose other columns come as plain arrays.
    """
    if isinstance(given, xr.DataArray):
        if set(given.dims) == set(dims):
            given = given.transpose(*dims)
        indexes = [given.get_index(dim) for dim in given.dims]
    elif isinstance(given, pd.Series | pd.DataFrame):
        indexes = given.axes
    else:
        return given
    values = np.asarray(given)
    for axis, (dim, index) in enumerate(zip(dims, indexes, strict=False)):
        if dim not in labels or has_integers(index) or len(index) != len(labels[dim]):
            continue
        order = find_labels(index, labels[dim])
        if order is not None:
            values = values.take(order, axis)
    return values


def _read_array(model: pm.Model, variable: Any, given: Any, labels: Any) -> np.ndarray:
    """Return our own copy of the user's values for one ``pm.Data``."""
    subject = f"data[{variable.name!r}]"
    fitted = variable.get_value(borrow=True)
    given = _in_order_of_labels(given, dims_of(model, variable), labels)
    values = real_array(given, subject)
    if values.ndim != fitted.ndim or values.size == 0:
        raise InputError(
            f"{subject} has the shape {values.shape}, and the fitted data had {fitted.shape}. Give "
            "it as many axes, and at least one row."
        )
    if np.isfinite(fitted).all():
        refuse_where(~np.isfinite(values), values, subject, "new data must be complete. Fill it in")
    with np.errstate(invalid="ignore"):
        as_fitted = values.astype(fitted.dtype)
    # A covariate that happened to be whole numbers in the fit may have fractions on a grid.
    if fitted.dtype.kind == "f" or (as_fitted == values).all():
        return as_fitted
    return values.astype(float)


# The lengths of the dims


def _new_lengths(
    model: pm.Model, given: Mapping[Any, np.ndarray], labels: Mapping[str, pd.Index]
) -> dict[str, int]:
    """Return the length of each dim that the new data or `coords` have, on which all must agree."""
    lengths = {dim: len(index) for dim, index in labels.items()}
    witnesses = dict.fromkeys(labels, "coords")
    for variable, values in given.items():
        for dim, length in zip(dims_of(model, variable), values.shape, strict=True):
            if dim is None:
                continue
            if lengths.setdefault(dim, length) != length:
                raise InputError(
                    f"Along {dim!r}, data[{variable.name!r}] has the length {length}, and "
                    f"{witnesses[dim]} has {lengths[dim]}. Give them the same length."
                )
            witnesses.setdefault(dim, f"data[{variable.name!r}]")
    return lengths


def _check_parameters_keep_lengths(
    model: pm.Model, parameters: list[Any], lengths: Mapping[str, int], labels: Mapping[str, Any]
) -> None:
    """Raise if the new data resize a group dim, unless `coords` says which groups are meant."""
    for rv in parameters:
        for dim in dims_of(model, rv):
            if dim is None or dim not in lengths or dim in labels:
                continue
            fitted = fitted_labels(model, dim)
            if lengths[dim] != len(fitted):
                raise InputError(
                    f"The new data have the length {lengths[dim]} along {dim!r}, where the "
                    f"parameter {rv.name!r} has {len(fitted)} ({listing(fitted, 6)}). Give them "
                    f"that length; or say which they are, with coords={{{dim!r}: [...]}}. A label "
                    "that the model lacks is a new group."
                )


def _following_values(
    model: pm.Model, variable: Any, lengths: Mapping[str, int], groups: list[Groups]
) -> np.ndarray:
    """Return the values of a ``pm.Data`` that was not given anew, for the chosen groups."""
    values = variable.get_value()
    groups_by_dim = {choice.dim: choice for choice in groups}
    for axis, dim in enumerate(dims_of(model, variable)):
        if dim is None:
            continue
        if dim in groups_by_dim:
            choice = groups_by_dim[dim]
            if choice.is_new.any():
                raise InputError(
                    f"The new data are incomplete: {variable.name!r} has no values for the new "
                    f"groups {listing(choice.labels[choice.is_new])}. Give it in data, with a "
                    f"value for each label of {dim!r}."
                )
            values = values.take(choice.places, axis)
        elif dim in lengths and lengths[dim] != values.shape[axis]:
            raise InputError(
                f"The new data are incomplete: {dim!r} now has the length {lengths[dim]}, and "
                f"{variable.name!r} still has {values.shape[axis]}. Give it in data too."
            )
    return values


def _resized_lengths(given: Mapping[Any, np.ndarray]) -> dict[int, int]:
    """Return the new length of the axes that the new data resize, by their old length."""
    resized = {}
    for variable, values in given.items():
        fitted_shape = variable.get_value(borrow=True).shape
        for old, new in zip(fitted_shape, values.shape, strict=True):
            if old != new:
                resized[old] = new
    return resized


def _dummy_values(
    model: pm.Model, variable: Any, lengths: Mapping[str, int], given: Mapping[Any, np.ndarray]
) -> np.ndarray:
    """Return zeros for a ``pm.Data`` of which only the shape is used, such as the response."""
    fitted = variable.get_value(borrow=True)
    resized = _resized_lengths(given)
    shape = []
    for dim, length in zip(dims_of(model, variable), fitted.shape, strict=True):
        if dim is None:
            shape.append(resized.get(length, length))
        else:
            shape.append(lengths.get(dim, length))
    return np.zeros(shape, fitted.dtype)


def read_new_data(model: pm.Model, target: Target, data: Any, coords: Any) -> NewData:
    """Return what `data` and `coords` change for this target, or refuse them."""
    labels = _read_coords(coords)
    if data is None:
        data = {}
    if not isinstance(data, Mapping | pd.DataFrame):
        raise InputError(
            f"data is a {type(data).__name__}. For a PyMC model it is a dict with new values for "
            "some of its pm.Data, as in data={'X': grid}."
        )
    groups = choose_groups(model, target.variable, labels)
    sources = sources_with_priors(model, target.variable, groups)
    model_labels = {dim: fitted_labels(model, dim) for dim in model.coords}
    given = {}
    for name, array in data.items():
        variable = _data_variable(model, name)
        if variable in sources:
            given[variable] = _read_array(model, variable, array, model_labels | labels)
    if len(data.keys()) and not given:
        used = [source.name for source in sources if source in pymc_internals.data_variables(model)]
        raise InputError(
            f"The probabilities do not depend on {listing(data)}, so the new data would change "
            f"nothing. Of the model's pm.Data, they use {listing(used)}."
        )

    lengths = _new_lengths(model, given, labels)
    parameters = [source for source in sources if not is_shared(source)]
    _check_parameters_keep_lengths(model, parameters, lengths, labels)

    values = given | length_values(model, lengths)
    used_by_value = sources_with_priors(model, target.variable, groups, stop=is_shape)
    for variable in pymc_internals.data_variables(model):
        if variable in given or variable not in sources:
            continue
        if variable in used_by_value:
            values[variable] = _following_values(model, variable, lengths, groups)
        else:
            values[variable] = _dummy_values(model, variable, lengths, given)
    return NewData(given=given, values=values, labels=labels, groups=groups)


# Indexes, and other faults that only running the graph shows


def _indexes_from(model: pm.Model, target: Target, new: NewData) -> list[Any]:
    """Return the graph's indexes that are computed from the new data, and from no parameter."""
    priors = [rv for choice in new.groups for rv in choice.parameters_with_new_entries]
    indexes = []
    for variable in upstream([target.variable, *priors]):
        for index in pytensor_internals.indexes_of(variable):
            sources = sources_of(model, [index], stop=is_shape)
            if all(map(is_shared, sources)) and any(source in new.given for source in sources):
                indexes.append(index)
    return indexes


def _names_behind(model: pm.Model, indexes: list[Any], new: NewData) -> str:
    """Return the names of the new data that some indexes are computed from."""
    sources = sources_of(model, indexes, stop=is_shape)
    return listing(source.name for source in sources if source in new.given)


def _index_remedy(new: NewData) -> str:
    """Return the advice for an index that points at no group."""
    counts = "".join(
        f" coords gives {choice.dim!r} {len(choice.labels)} labels." for choice in new.groups
    )
    return (
        f"An index counts from 0 among the labels of its dim.{counts} For a new group, add its "
        "label to those of the dim in coords=; the effects must have been given that dim."
    )


def check_indexes(model: pm.Model, target: Target, new: NewData) -> None:
    """Raise if the new data give an index that is a fraction, or negative.

    NumPy would count a negative one from the end, and pandas gives −1 to a level that it lacks.
    """
    for index in _indexes_from(model, target, new):
        (values,) = Copier(model, new.values).graph([index]).at({})
        (fitted,) = Copier(model).graph([index]).at({})
        names = _names_behind(model, [index], new)
        if values.dtype.kind == "f":
            raise InputError(f"{names} is used as an index, so it must hold whole numbers.")
        if values.min() < 0 <= fitted.min():
            raise InputError(
                f"{names} gives the index {values.min()}, which is no group's; pandas gives −1 to "
                f"a level that it does not know. {_index_remedy(new)}"
            )


def _stale_arrays(model: pm.Model, target: Target, new: NewData, draw: Draw) -> str:
    """Return sentences on what still has an old length, or "" if nothing has."""
    old_lengths = set(_resized_lengths(new.given))
    stale_data = []
    stale_parameters = []
    for source in sources_of(model, [target.variable], stop=is_shape):
        if not is_shared(source):
            if old_lengths.intersection(draw[source.name].shape):
                stale_parameters.append(source.name)
        elif source not in new.given and old_lengths.intersection(source.get_value().shape):
            stale_data.append(source.name)
    if stale_data:
        return f"They are incomplete: give {listing(stale_data)} in data too."
    if stale_parameters:
        return (
            f"The parameters {listing(stale_parameters)} were fitted for the old length, so keep "
            "that axis as it was."
        )
    free = set(model.free_RVs)
    for variable in upstream([target.variable], stop=lambda variable: variable in free):
        if is_constant(variable) and pytensor_internals.has_any_length(variable, old_lengths):
            return (
                "The model has the old number of rows built in, in an array that is no pm.Data or "
                "in a fixed shape. Build it again with every covariate in a pm.Data, and take "
                "shapes from those, as in X.shape[0]. There is no need to sample again."
            )
    return ""


def failure_error(
    error: Exception, model: pm.Model, target: Target, new: NewData, draw: Draw
) -> InputError:
    """Return the error that explains why the graph could not be run on the new data."""
    cause = str(error).strip().partition("\n")[0][:LONGEST_QUOTE]
    indexes = _indexes_from(model, target, new)
    if isinstance(error, IndexError) and "out of bounds" in cause and indexes:
        names = _names_behind(model, indexes, new)
        return InputError(
            f"An index in {names} lies beyond the groups ({cause}). {_index_remedy(new)}"
        )
    shapes = [
        f"{variable.name!r} has the shape {values.shape}, and had "
        f"{variable.get_value(borrow=True).shape}"
        for variable, values in new.given.items()
    ]
    remedy = _stale_arrays(model, target, new, draw)
    if not remedy:
        remedy = "Give the arrays the same number of rows, and the columns that they had."
    return InputError(
        f"The new data do not fit the model: {'; '.join(shapes) or 'coords changes a length'}. "
        f"{remedy} (PyTensor says: {cause})"
    )
