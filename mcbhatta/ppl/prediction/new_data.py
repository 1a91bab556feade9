"""Reading the arguments `data` and `coords` of a prediction from a PyMC model, and checking them.

`data` is as for ``pm.set_data``, and so is `coords` for the rows, but the model stays as it is.
Only the arrays that enter the probabilities are needed, so there is no dummy response to give.

A *group dim* is one along which some parameter lies, such as that of the herds in a model with an
effect for each. Its labels in `coords` choose among the fitted groups, and may add new ones.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse
import xarray as xr

from mcbhatta._checks import real_array, refuse_where
from mcbhatta._errors import InputError, listing, suggestion, warn_user
from mcbhatta.adapter.labels.alignment import (
    find_each_label,
    find_labels,
    has_integers,
    is_numbered,
    is_reordering,
)
from mcbhatta.ppl import pymc_internals
from mcbhatta.ppl.prediction.graphs import length_values
from mcbhatta.ppl.prediction.groups import (
    GroupChoice,
    choose_groups,
    fitted_labels,
    group_dims,
    sources_with_priors,
)
from mcbhatta.ppl.prediction.targets import Target, dims_of
from mcbhatta.ppl.pytensor_internals import is_shape, is_shared


class NewData(NamedTuple):
    """What the user's `data` and `coords` change in a model."""

    given: dict[Any, np.ndarray]
    """The user's values for the ``pm.Data`` that enter the prediction."""
    replacements: dict[Any, np.ndarray]
    """All that a `Copier` is to replace: those, the dims' lengths, and the data that go along."""
    labels: dict[str, pd.Index]
    """The labels in `coords`, by dim."""
    choices: list[GroupChoice]
    """The choice along each group dim whose labels differ from the model's."""
    used: list[Any]
    """The ``pm.Data`` whose values enter the prediction, and not only their shapes."""


def _fitted_shape(variable: Any) -> tuple[int, ...]:
    """Return the shape that a ``pm.Data`` has in the model."""
    return tuple(variable.get_value(borrow=True).shape)


def data_along(model: pm.Model, variables: list[Any], dim: str) -> list[Any]:
    """Return those of some ``pm.Data`` that lie along a dim.

    One without dims is taken to, if its first axis has that length, since the rows come first.
    """
    length = len(fitted_labels(model, dim))
    return [
        variable
        for variable in variables
        if dim in dims_of(model, variable)
        or (not any(dims_of(model, variable)) and _fitted_shape(variable)[:1] == (length,))
    ]


def changed_data(model: pm.Model, new: NewData) -> list[Any]:
    """Return the ``pm.Data`` that were given anew, or that go along with a choice of groups."""
    chosen_dims = {choice.dim for choice in new.choices}
    regrouped = [variable for variable in new.used if chosen_dims & set(dims_of(model, variable))]
    return [*new.given, *regrouped]


# The labels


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
        hashable = [tuple(label) if isinstance(label, list) else label for label in given]
        labels[dim] = pd.Index(hashable, tupleize_cols=False)
    return labels


def _moves_labels(known: pd.Index, given: pd.Index) -> bool:
    """Return whether `given` has some of the known labels at another position than theirs."""
    if not known.is_unique:
        return False
    places = find_each_label(known, given)
    return bool(((places >= 0) & (places != np.arange(len(given)))).any())


def _check_groups_have_dims(
    model: pm.Model, parameters: list[Any], labels: Mapping[str, pd.Index], draw: Any
) -> None:
    """Raise if `coords` changes a dim along which a parameter may lie without saying so."""
    for dim, wanted in labels.items():
        if model.coords.get(dim) is None or wanted.equals(fitted_labels(model, dim)):
            continue
        for rv in parameters:
            axes = zip(dims_of(model, rv), np.shape(draw[rv.name]), strict=True)
            if (None, len(model.coords[dim])) in axes:
                raise InputError(
                    f"coords changes the labels of {dim!r}, and {rv.name!r} has an axis of that "
                    "length without a dim, so it would not follow them. Build the model with dims "
                    f"on that variable, as in dims={dim!r}. There is no need to sample again."
                )


# One array of data


def _data_variable(model: pm.Model, name: Any) -> Any:
    """Return the model's ``pm.Data`` of this name. Those of a frozen model do not count."""
    changeable = filter(is_shared, pymc_internals.data_variables(model))
    variables = {variable.name: variable for variable in changeable}
    if name in variables:
        return variables[name]
    raise InputError(
        f"data names {name!r}, but the model's pm.Data that can change are {listing(variables)}."
        f"{suggestion(str(name), variables)} To change a covariate that is a plain array or is "
        "frozen, build the model again with it in a pm.Data. There is no need to sample again."
    )


def _in_order(
    values: np.ndarray, axis: int, index: pd.Index, wanted: pd.Index, subject: str
) -> np.ndarray:
    """Return the values with an axis, which `index` labels, in the order of the wanted labels."""
    order = find_labels(index, wanted) if len(index) == len(wanted) else None
    is_default_index = is_numbered(index) and index.name is None
    if order is not None and is_default_index and is_reordering(order):
        raise InputError(
            f"The index of {subject} counts from 0, and the model needs those numbers in another "
            "order. To match by label, name the index with .rename_axis(); to match by position, "
            "pass a plain array."
        )
    if order is not None:
        return values.take(order, axis)
    mismatch = (
        f"{subject} has the labels {listing(index, 6)}, where the model needs {listing(wanted, 6)}"
    )
    if _moves_labels(wanted, index) and not is_default_index:
        raise InputError(f"{mismatch}. Use just those, in any order, or pass a plain array.")
    if not has_integers(index) and not is_numbered(wanted) and len(index) == len(wanted):
        warn_user(
            f"{mismatch}, so they were matched by position. Use those, or pass a plain array.",
            UserWarning,
        )
    return values


class _Aligner(NamedTuple):
    """Puts a pandas or xarray object in the order of the labels that the prediction will have."""

    model: pm.Model
    labels: Mapping[str, pd.Index]
    """Those in `coords`."""
    kept: list[Any]
    """The ``pm.Data`` that are used, and are not given anew."""

    def values_of(self, variable: Any, given: Any) -> Any:
        """Return the user's values for a ``pm.Data``. Those without labels stay as they are."""
        dims = dims_of(self.model, variable)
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
            wanted = self._wanted_labels(variable, axis, dim, index)
            if wanted is not None:
                values = _in_order(values, axis, index, wanted, f"data[{variable.name!r}]")
        return values

    def _wanted_labels(self, variable: Any, axis: int, dim: Any, index: pd.Index) -> Any:
        """Return the labels that an axis must follow, or None if its order is the user's own."""
        if dim is None:
            return self._group_labels_matching(index) if axis > 0 else None
        if dim in self.labels:
            return self.labels[dim]
        fitted = fitted_labels(self.model, dim)
        if axis > 0 or dim in group_dims(self.model):
            return fitted
        # These are rows. They may be any rows, unless they go beside data of the fit.
        is_beside_fit = len(index) == len(fitted) and data_along(self.model, self.kept, dim)
        if is_beside_fit and set(index) == set(fitted) and _moves_labels(fitted, index):
            raise InputError(
                f"data[{variable.name!r}] has the fitted rows in another order, and goes beside "
                f"{listing(kept.name for kept in self.kept)} of the fit. Sort it as they were, or "
                "give those in data too."
            )
        return None

    def _group_labels_matching(self, columns: pd.Index) -> pd.Index | None:
        """Return the labels of a group dim that has just these columns, if there is one."""
        for dim in sorted(group_dims(self.model)):
            labels = self.labels.get(dim, fitted_labels(self.model, dim))
            if set(labels) == set(columns):
                return labels
        return None


def _read_array(variable: Any, given: Any) -> Any:
    """Return our own copy of the user's values for one ``pm.Data``."""
    subject = f"data[{variable.name!r}]"
    fitted = variable.get_value(borrow=True)
    if scipy.sparse.issparse(given):
        if scipy.sparse.issparse(fitted):
            return type(fitted)(given, dtype=fitted.dtype, copy=True)
        given = given.toarray()
    values = real_array(given, subject)
    if values.ndim != fitted.ndim or values.size == 0:
        raise InputError(
            f"{subject} has the shape {values.shape}, and the fitted data had {fitted.shape}. Give "
            "it as many axes, and at least one row."
        )
    if scipy.sparse.issparse(fitted):
        return type(fitted)(values, dtype=fitted.dtype)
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
    first_argument = dict.fromkeys(labels, "coords")
    for variable, values in given.items():
        for dim, length in zip(dims_of(model, variable), values.shape, strict=True):
            if dim is None:
                continue
            if lengths.setdefault(dim, length) != length:
                raise InputError(
                    f"Along {dim!r}, data[{variable.name!r}] has the length {length}, and "
                    f"{first_argument[dim]} has {lengths[dim]}. Give them the same length."
                )
            first_argument.setdefault(dim, f"data[{variable.name!r}]")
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


def resized_lengths(given: Mapping[Any, np.ndarray]) -> dict[int, int]:
    """Return the new length of the axes that the new data resize, by their old length.

    It stands in for dims where the data have none. If two axes had one length, the last holds.
    """
    resized = {}
    for variable, values in given.items():
        for old, new in zip(_fitted_shape(variable), values.shape, strict=True):
            if old != new:
                resized[old] = new
    return resized


# The data that were not given


def _kept_values(model: pm.Model, variable: Any, new: NewData, lengths: Mapping[str, int]) -> Any:
    """Return the fitted values of a ``pm.Data`` that was not given anew, for the chosen groups."""
    values = variable.get_value()
    choice_by_dim = {choice.dim: choice for choice in new.choices}
    for axis, dim in enumerate(dims_of(model, variable)):
        if dim is None or dim not in lengths:
            continue
        if dim in choice_by_dim:
            choice = choice_by_dim[dim]
            if choice.is_new.any():
                raise InputError(
                    f"The new data are incomplete: {variable.name!r} has no values for the new "
                    f"groups {listing(choice.labels[choice.is_new])}. Give it in data, with a "
                    f"value for each label of {dim!r}."
                )
            values = values.take(choice.places, axis)
        elif lengths[dim] != values.shape[axis]:
            raise InputError(
                f"The new data are incomplete: {dim!r} now has the length {lengths[dim]}, and "
                f"{variable.name!r} still has {values.shape[axis]}. Give it in data too."
            )
        elif dim in new.labels and _moves_labels(fitted_labels(model, dim), new.labels[dim]):
            raise InputError(
                f"The new data are incomplete: coords puts {dim!r} in another order, and "
                f"{variable.name!r} is still in the old one. Give it in data too."
            )
    return values


def _dummy_values(
    model: pm.Model, variable: Any, lengths: Mapping[str, int], given: Mapping[Any, np.ndarray]
) -> np.ndarray:
    """Return zeros for a ``pm.Data`` of which only the shape is used, such as the response."""
    resized = resized_lengths(given)
    shape = []
    for dim, length in zip(dims_of(model, variable), _fitted_shape(variable), strict=True):
        if dim is None:
            shape.append(resized.get(length, length))
        else:
            shape.append(lengths.get(dim, length))
    return np.zeros(shape, variable.dtype)


def read_new_data(model: pm.Model, target: Target, data: Any, coords: Any, draw: Any) -> NewData:
    """Return what `data` and `coords` change for this target, or refuse them.

    `draw` has a value of each parameter.
    """
    labels = _read_coords(coords)
    if data is None:
        data = {}
    if not isinstance(data, Mapping | pd.DataFrame):
        raise InputError(
            f"data is a {type(data).__name__}. For a PyMC model it is a dict with new values for "
            "some of its pm.Data, as in data={'X': grid}."
        )
    arrays = {_data_variable(model, name): array for name, array in data.items()}
    choices = choose_groups(model, target.variable, labels)
    sources = sources_with_priors(model, target.variable, choices)
    parameters = [source for source in sources if not is_shared(source)]
    in_graph = [
        variable for variable in pymc_internals.data_variables(model) if variable in sources
    ]
    by_value = sources_with_priors(model, target.variable, choices, stop=is_shape)
    used = [variable for variable in in_graph if variable in by_value]
    if arrays and not any(variable in arrays for variable in in_graph):
        raise InputError(
            f"The probabilities do not depend on {listing(data)}, so the new data would change "
            f"nothing. Of the model's pm.Data, they use {listing(each.name for each in used)}."
        )

    kept = [variable for variable in used if variable not in arrays]
    aligner = _Aligner(model, labels, kept)
    given = {}
    for variable, array in arrays.items():
        if variable in in_graph:
            given[variable] = _read_array(variable, aligner.values_of(variable, array))
    lengths = _new_lengths(model, given, labels)
    _check_parameters_keep_lengths(model, parameters, lengths, labels)
    _check_groups_have_dims(model, parameters, labels, draw)

    new = NewData(given, given | length_values(model, lengths), labels, choices, used)
    for variable in in_graph:
        if variable in kept:
            new.replacements[variable] = _kept_values(model, variable, new, lengths)
        elif variable not in given:
            new.replacements[variable] = _dummy_values(model, variable, lengths, given)
    return new
