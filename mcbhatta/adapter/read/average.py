"""The tree that `mb.average` returns: a node for each model, which holds its trace.

This layout is a stored format.
"""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import real_array
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.alignment import is_numbered, matched_dims, positions, reorders
from mcbhatta.adapter.read.categories import Reading, labelled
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

_FORMAT = 1
_SAMPLE_DIMS = {"chain", "draw", "sample"}
# Stacking leaves rounding error where it means zero.
_NEGLIGIBLE = 1e-9


class Model(NamedTuple):
    trace: Any
    weight: float


@contextmanager
def in_model(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In the model {name!r}: {error}") from None


def model_weights(weights: Any, names: list[str]) -> np.ndarray:
    """In the order of `names`, and summing to one."""
    if weights is None:
        return np.full(len(names), 1 / len(names))
    if isinstance(weights, pd.DataFrame) and "weight" in weights:
        weights = weights["weight"]
    if isinstance(weights, xr.DataArray) and weights.ndim == 1:
        weights = weights.to_series()
    if not isinstance(weights, Mapping | pd.Series):
        raise InputError(
            "weights are matched to the models by name. Pass a dict, a Series, or the table from "
            "az.compare, which has the column 'weight'."
        )
    given = {str(name): value for name, value in weights.items()}
    if set(given) != set(names) or len(weights) != len(names):
        raise InputError(
            f"The weights are for {listing(weights.keys())}, and the models are {listing(names)}. "
            "Give each model one weight, under its name."
        )
    values = real_array([np.nan if pd.isna(given[n]) else given[n] for n in names], "weights")
    if bad := [name for name, value in zip(names, values, strict=True) if not 0 <= value < np.inf]:
        raise InputError(
            f"The weight of {bad[0]!r} is {given[bad[0]]}. Give each model a number from 0 on; "
            "turn logarithms or elpd into weights first."
        )
    if not values.any():
        raise InputError("All the weights are zero. At least one model needs a positive weight.")
    values = values / values.max()
    return values / values.sum()


def _as_dataset(group: Group) -> xr.Dataset:
    """Bare arrays get their default dims, and keep any doubt about them."""
    variables = {}
    for name, values in group.variables.items():
        variables[name] = array = labelled(values, name, Reading(), group.bare)
        if not isinstance(values, xr.DataArray):
            array.attrs |= as_attrs(doubts=name_axes(array, None)[2])
    try:
        return xr.Dataset(variables)
    except ValueError:
        raise InputError(
            "Its variables differ in their draws. Pass only those of one run."
        ) from None


def as_groups(trace: Any) -> dict[str, xr.Dataset]:
    """Of anything that `estimate` takes."""
    open_group(trace, "posterior")
    if isinstance(trace, xr.DataTree) and trace.is_leaf:
        trace = trace.parent if trace.parent and trace.name == "posterior" else trace.to_dataset()
    groups = frame_groups(trace) if isinstance(trace, pd.DataFrame) else groups_of(trace)
    return {
        name: group
        if isinstance(group, xr.Dataset)
        else _as_dataset(open_group(group, "posterior"))
        for name, group in (groups or {"posterior": trace}).items()
    }


def _in_order_of(group: xr.Dataset, labels: Mapping[Hashable, pd.Index]) -> xr.Dataset:
    """So that whatever is given by position means the same in every model."""
    for dim in set(group.dims) & set(group.indexes) & set(labels) - _SAMPLE_DIMS:
        found = positions(group.indexes[dim], labels[dim])
        if found is not None and len(found) == group.sizes[dim] and reorders(found):
            group = group.isel({dim: found})
    return group


def _check_shared(posteriors: Mapping[str, xr.Dataset]) -> None:
    """Which variable is meant is not known yet, but at least one must match in all models."""
    (first, reference), *others = posteriors.items()
    shared = [name for name in reference if all(name in other for _, other in others)]
    if not shared:
        held = "; ".join(f"{name!r} has {listing(group)}" for name, group in posteriors.items())
        raise InputError(f"The models share no variable: {held}. Give the same quantity one name.")

    def one_draw(array: xr.DataArray) -> xr.DataArray:
        return array.isel(dict.fromkeys(_SAMPLE_DIMS.intersection(array.dims), 0), drop=True)

    def check(variable: Hashable) -> None:
        for name, other in others:
            # The draws of a variable with other sample dims are known only once those are named.
            if all(_SAMPLE_DIMS & set(it[variable].dims) for it in (other, reference)):
                given, wanted = one_draw(other[variable]), one_draw(reference[variable])
                what = f"{variable!r} in the model {name!r}, unlike in {first!r},"
                try:
                    matched_dims(given.transpose(), wanted, what)
                except InputError:
                    matched_dims(given, wanted, what)

    for variable in shared[1:]:
        with suppress(InputError):
            return check(variable)
    return check(shared[0])


def average_tree(models: Mapping[str, Model]) -> xr.DataTree:
    traces = {}
    for name, model in models.items():
        with in_model(name):
            traces[name] = as_groups(model.trace)
    _check_shared({name: groups["posterior"] for name, groups in traces.items()})
    # Each dim's labels are those of the first model that does more than number it.
    indexes = [item for groups in traces.values() for item in groups["posterior"].indexes.items()]
    labels: dict[Hashable, pd.Index] = {}
    for dim, index in sorted(indexes, key=lambda item: is_numbered(item[1])):
        labels.setdefault(dim, index)
    nodes = {"/": xr.Dataset(attrs={AVERAGE: _FORMAT})}
    for name, groups in traces.items():
        # A slash would make a path.
        node = name.replace("/", "_") if name.strip(".") else f"_{name}"
        if node in nodes:
            raise InputError(f"Two models would be stored as {node!r}. Rename {name!r}.")
        nodes[node] = xr.Dataset(attrs={"model": name, "weight": float(models[name].weight)})
        nodes |= {f"{node}/{key}": _in_order_of(group, labels) for key, group in groups.items()}
    return as_tree(nodes)


def models_of(data: Any, negligible_too: bool = False) -> dict[str, Model]:
    """Empty unless `data` is an average."""
    if not is_average(data):
        return {}
    if data.attrs[AVERAGE] > _FORMAT:
        raise InputError("This average was saved by a later version of mcbhatta. Upgrade it.")
    nodes = {str(node.attrs.get("model", key)): node for key, node in data.children.items()}
    stated = {name: node.attrs.get("weight") for name, node in nodes.items()}
    weights = dict(zip(nodes, model_weights(stated, list(nodes)), strict=True))
    kept = [name for name in nodes if negligible_too or weights[name] > _NEGLIGIBLE]
    total = sum(weights[name] for name in kept)
    return {name: Model(nodes[name], float(weights[name] / total)) for name in kept}


def model_groups(models: Mapping[str, Model], group: str) -> dict[str, Group]:
    groups = {}
    for name, model in models.items():
        with in_model(name):
            groups[name] = open_group(model.trace, group)
    return groups


def in_common(groups: Mapping[str, Group]) -> Group:
    """The first, less the variables that another lacks."""
    first, *others = groups.values()
    shared = [name for name in first.variables if all(name in it.variables for it in others)]
    return first._replace(variables={name: first.variables[name] for name in shared})


def shared_group(data: Any, group: str) -> Group:
    """As `open_group`; of an average, what its models have `in_common`."""
    groups = model_groups(models_of(data), group)
    return in_common(groups) if groups else open_group(data, group)
