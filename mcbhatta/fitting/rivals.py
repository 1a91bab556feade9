"""The models and the user's own estimators that `evaluate` compares, checked."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import probability_array, refuse_where
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.alignment import by_label, from_pandas
from mcbhatta.core.roots import SUM_TOLERANCE
from mcbhatta.fitting.catalogue import Arguments, Model, find_model
from mcbhatta.fitting.scores import ESTIMATORS

Estimator = Callable[[np.ndarray], Any]


def chosen_models(model: Any) -> list[Model]:
    records = [find_model(name) for name in (model if isinstance(model, list | tuple) else [model])]
    names = [record.name for record in records]
    if not names or len(set(names)) < len(names):
        raise InputError(f"model is {names}. Name at least one model, and each only once.")
    for record in records:
        if record.misreported:
            raise InputError(
                f"Under the {record.name} model the counts are misreported, so held-out counts are "
                "not the truth. Use the factor, the hierarchical or the Dirichlet model."
            )
    return records


def options_for(record: Model, records: list[Model], options: Arguments) -> Arguments:
    """Less those that only the other models take. One that none takes stays, to be refused."""
    theirs = {key for other in records for key in other.options} - set(record.options)
    return {key: value for key, value in options.items() if key not in theirs}


def own_estimators(estimators: Any) -> dict[str, Estimator]:
    estimators = {} if estimators is None else estimators
    if not isinstance(estimators, Mapping) or not all(map(callable, estimators.values())):
        raise InputError(
            "estimators maps each name to a function that takes the thinned counts and returns "
            "shares, as in {'add one': lambda n: (n + 1) / (n + 1).sum(-1, keepdims=True)}."
        )
    named = {str(name): function for name, function in estimators.items()}
    if len({*named, *ESTIMATORS}) < len(estimators) + len(ESTIMATORS):
        raise InputError(
            f"Give each estimator a name of its own, and none of {listing(ESTIMATORS)}."
        )
    return named


def shares_from(
    name: str, function: Estimator, thin: xr.DataArray, scored: np.ndarray
) -> np.ndarray:
    """As ``(group, category)``. Rows that are not scored may hold anything."""
    what, given = f"The result of the estimator {name!r}", function(thin.values.copy())
    if isinstance(given, xr.DataArray) and set(given.dims) == set(thin.dims):
        given = by_label(given, thin.indexes, what).transpose(*thin.dims)
    elif isinstance(given, pd.Series | pd.DataFrame):
        given = from_pandas(given, thin.dims, thin.indexes, what)
    if np.shape(given) != thin.shape:
        raise InputError(
            f"{what} has the shape {np.shape(given)}. Return shares shaped as the counts, "
            f"{thin.shape}."
        )
    shares = probability_array(np.where(scored[..., None], given, 1 / thin.shape[-1]), what)
    totals = shares.sum(-1)
    rule = "each group's shares must sum to one. Normalise them"
    refuse_where(np.abs(totals - 1) > SUM_TOLERANCE, totals, f"The sum of {name!r}", rule)
    return (shares / totals[..., None]).reshape(-1, thin.shape[-1])
