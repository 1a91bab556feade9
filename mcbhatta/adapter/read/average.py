"""Writes and reads the tree that `mb.average` returns. Its layout is a stored format.

| Node | Holds |
|---|---|
| The root | The attr `AVERAGE`, with the number of the format |
| One for each model | The attrs ``model``, with its name, and ``weight`` |
| Below each model | The groups of its trace |
"""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import real_array
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.alignment import (
    find_labels,
    is_numbered,
    is_reordering,
    matched_dims,
)
from mcbhatta.adapter.read.categories import Reading, as_data_array
from mcbhatta.adapter.read.provenance import as_attrs
from mcbhatta.adapter.read.sample_dims import name_axes
from mcbhatta.adapter.read.trace import (
    AVERAGE,
    Group,
    as_tree,
    frame_groups,
    groups_of,
    is_average,
    open_group,
)

# The version of the layout. A tree with a higher one is refused.
_FORMAT = 1

# Stacking leaves rounding error where it means a weight of zero.
_NEGLIGIBLE_WEIGHT = 1e-9

_USUAL_SAMPLE_DIMS = {"chain", "draw", "sample"}


class Model(NamedTuple):
    """One model of an average."""

    trace: Any
    weight: float


@contextmanager
def in_model(name: str) -> Iterator[None]:
    """Add the name of a model to any `InputError` that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the model {name!r}: {error}") from None


# The models' weights


def model_weights(weights: Any, names: list[str]) -> np.ndarray:
    """Return the user's weights in the order of `names`, summing to one. None means equal ones."""
    if weights is None:
        return np.full(len(names), 1 / len(names))
    weight_by_name = _weights_by_name(weights, names)
    given = [weight_by_name[name] for name in names]
    values = real_array([np.nan if pd.isna(weight) else weight for weight in given], "weights")
    for name, value in zip(names, values, strict=True):
        if not 0 <= value < np.inf:
            raise InputError(
                f"The weight of {name!r} is {weight_by_name[name]}. Give each model a number from "
                "0 on; turn logarithms or elpd into weights first."
            )
    if not values.any():
        raise InputError("All the weights are zero. At least one model needs a positive weight.")
    # Dividing by the largest first keeps the sum from overflowing.
    values = values / values.max()
    return values / values.sum()


def _weights_by_name(weights: Any, names: list[str]) -> dict[str, Any]:
    """Return the user's weights as a dict with just these names as its keys."""
    if isinstance(weights, pd.DataFrame) and "weight" in weights:
        weights = weights["weight"]
    if isinstance(weights, xr.DataArray) and weights.ndim == 1:
        weights = weights.to_series()
    if not isinstance(weights, Mapping | pd.Series):
        raise InputError(
            "weights are matched to the models by name. Pass a dict, a Series, or the table from "
            "az.compare, which has the column 'weight'."
        )
    weight_by_name = {str(name): weight for name, weight in weights.items()}
    if set(weight_by_name) != set(names) or len(weights) != len(names):
        raise InputError(
            f"The weights are for {listing(weights.keys())}, and the models are {listing(names)}. "
            "Give each model one weight, under its name."
        )
    return weight_by_name


# Writing the tree


def average_tree(models: Mapping[str, Model]) -> xr.DataTree:
    """Return the tree that holds these models, with their labels in one order."""
    traces = {}
    for name, model in models.items():
        with in_model(name):
            traces[name] = as_groups(model.trace)
    posteriors = {name: groups["posterior"] for name, groups in traces.items()}
    _check_some_variable_matches(posteriors)
    labels = _common_labels(posteriors)

    nodes = {"/": xr.Dataset(attrs={AVERAGE: _FORMAT})}
    for name, groups in traces.items():
        path = _node_name(name)
        if path in nodes:
            raise InputError(f"Two models would be stored as {path!r}. Rename {name!r}.")
        nodes[path] = xr.Dataset(attrs={"model": name, "weight": float(models[name].weight)})
        for group_name, group in groups.items():
            nodes[f"{path}/{group_name}"] = _in_order_of(group, labels)
    return as_tree(nodes)


def _node_name(model_name: str) -> str:
    """Return the name of a model's node. Slashes, or nothing but dots, would be read as a path."""
    if not model_name.strip("."):
        return f"_{model_name}"
    return model_name.replace("/", "_")


def as_groups(trace: Any) -> dict[str, xr.Dataset]:
    """Return anything that `estimate` takes as the groups of a trace, each a Dataset."""
    # This refuses whatever holds no posterior, with the usual message.
    open_group(trace, "posterior")
    if isinstance(trace, xr.DataTree) and trace.is_leaf:
        is_posterior_of_trace = bool(trace.parent) and trace.name == "posterior"
        trace = trace.parent if is_posterior_of_trace else trace.to_dataset()
    groups = frame_groups(trace) if isinstance(trace, pd.DataFrame) else groups_of(trace)
    if not groups:
        groups = {"posterior": trace}
    return {name: _as_dataset(group) for name, group in groups.items()}


def _as_dataset(container: Any) -> xr.Dataset:
    """Return one group as a Dataset. Bare arrays get default dims, and keep any doubt of those."""
    if isinstance(container, xr.Dataset):
        return container
    group = open_group(container, "posterior")
    variables = {}
    for name, given in group.variables.items():
        array = as_data_array(given, name, Reading(), alone=group.bare)
        if not isinstance(given, xr.DataArray):
            array.attrs |= as_attrs(doubts=name_axes(array, None).doubts)
        variables[name] = array
    try:
        return xr.Dataset(variables)
    except ValueError:
        raise InputError(
            "Its variables differ in their draws. Pass only those of one run."
        ) from None


def _common_labels(posteriors: Mapping[str, xr.Dataset]) -> dict[Hashable, pd.Index]:
    """Return each dim's labels, from the first model that does more than number it, if any does."""
    indexes: list[tuple[Hashable, pd.Index]] = []
    for posterior in posteriors.values():
        indexes.extend(posterior.indexes.items())
    numbered_last = sorted(indexes, key=lambda dim_and_index: is_numbered(dim_and_index[1]))
    labels: dict[Hashable, pd.Index] = {}
    for dim, index in numbered_last:
        labels.setdefault(dim, index)
    return labels


def _in_order_of(group: xr.Dataset, labels: Mapping[Hashable, pd.Index]) -> xr.Dataset:
    """Return the group with each dim in the order of `labels`, if it has the same ones.

    Whatever the user later gives by position then means the same in every model.
    """
    labelled_dims = set(group.dims) & set(group.indexes) & set(labels)
    for dim in labelled_dims - _USUAL_SAMPLE_DIMS:
        positions = find_labels(group.indexes[dim], labels[dim])
        if positions is None or len(positions) != group.sizes[dim]:
            continue
        if is_reordering(positions):
            group = group.isel({dim: positions})
    return group


def _check_some_variable_matches(posteriors: Mapping[str, xr.Dataset]) -> None:
    """Raise an error unless some variable has matching dims and labels in all models.

    Which variable is meant is not known yet. If none matches, the error is about the first.
    """
    first, *others = posteriors.values()
    shared_names = [name for name in first if all(name in other for other in others)]
    if not shared_names:
        contents = [f"{name!r} has {listing(posterior)}" for name, posterior in posteriors.items()]
        raise InputError(
            f"The models share no variable: {'; '.join(contents)}. Give the same quantity one name."
        )
    for var_name in shared_names[1:]:
        try:
            _check_variable_matches(posteriors, var_name)
        except InputError:
            continue
        return
    _check_variable_matches(posteriors, shared_names[0])


def _check_variable_matches(posteriors: Mapping[str, xr.Dataset], var_name: Hashable) -> None:
    """Raise an error unless a variable has the dims and labels of the first model's in all."""
    first_name, *other_names = posteriors
    reference = posteriors[first_name][var_name]
    for name in other_names:
        variable = posteriors[name][var_name]
        if not _usual_sample_dims(variable) or not _usual_sample_dims(reference):
            # The draws of a variable with other sample dims are known only once those are named.
            continue
        given = _first_draw(variable)
        wanted = _first_draw(reference)
        subject = f"{var_name!r} in the model {name!r}, unlike in {first_name!r},"
        # Dims with other names are matched in order, and either order may be the right one.
        try:
            matched_dims(given.transpose(), wanted, subject)
        except InputError:
            matched_dims(given, wanted, subject)


def _usual_sample_dims(array: xr.DataArray) -> set[str]:
    """Return the dims of a variable that are sample dims by their names."""
    return _USUAL_SAMPLE_DIMS.intersection(array.dims)


def _first_draw(array: xr.DataArray) -> xr.DataArray:
    """Return the first draw of a variable that has the usual sample dims."""
    return array.isel(dict.fromkeys(_usual_sample_dims(array), 0), drop=True)


# Reading the tree


def models_of(data: Any, *, negligible_too: bool = False) -> dict[str, Model]:
    """Return the models of an average by name, with weights that sum to one; of a trace, none.

    Models of negligible weight are left out, unless `negligible_too`.
    """
    if not is_average(data):
        return {}
    if data.attrs[AVERAGE] > _FORMAT:
        raise InputError("This average was saved by a later version of mcbhatta. Upgrade it.")
    nodes = {str(node.attrs.get("model", path)): node for path, node in data.children.items()}
    stored_weights = {name: node.attrs.get("weight") for name, node in nodes.items()}
    weights = dict(zip(nodes, model_weights(stored_weights, list(nodes)), strict=True))
    if not negligible_too:
        weights = {name: weight for name, weight in weights.items() if weight > _NEGLIGIBLE_WEIGHT}
    total = sum(weights.values())
    return {
        name: Model(trace=nodes[name], weight=float(weight / total))
        for name, weight in weights.items()
    }


def model_groups(models: Mapping[str, Model], group: str) -> dict[str, Group]:
    """Return the named group of each model's trace."""
    groups = {}
    for name, model in models.items():
        with in_model(name):
            groups[name] = open_group(model.trace, group)
    return groups


def in_common(groups: Mapping[str, Group]) -> Group:
    """Return the first of the groups, without the variables that another lacks."""
    first, *others = groups.values()
    variables = {}
    for name, variable in first.variables.items():
        if all(name in other.variables for other in others):
            variables[name] = variable
    return first._replace(variables=variables)


def shared_group(data: Any, group: str) -> Group:
    """Return a group as `open_group` does, or for an average what its models have in common."""
    if is_average(data):
        return in_common(model_groups(models_of(data), group))
    return open_group(data, group)
