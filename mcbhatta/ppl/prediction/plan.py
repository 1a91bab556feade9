"""Putting together what to predict, from a PyMC or a Bambi model and the user's new data.

A `Prediction` needs no trace, only one value of each parameter to try its graph on. So `predict`
runs it on the draws of a trace, and `simulate` makes it a variable of the model.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from mcbhatta._errors import InputError, ModelWarning, listing, warn_user
from mcbhatta.adapter.labels.labels import column_as_coord
from mcbhatta.adapter.labels.placement import private_attrs
from mcbhatta.ppl import bambi_models, bambi_rows
from mcbhatta.ppl.prediction.axes import Axes, category_of, find_axes, labels_as_coord
from mcbhatta.ppl.prediction.faults import check_indexes, check_no_new_covariance, failure_error
from mcbhatta.ppl.prediction.graphs import (
    EVALUATION_ERRORS,
    CopiedGraph,
    Copier,
    Draw,
    length_values,
)
from mcbhatta.ppl.prediction.groups import (
    Regrouper,
    choice_along,
    fitted_labels,
    hierarchy_caveats,
    spelling_caveats,
)
from mcbhatta.ppl.prediction.moves import Mover, check_groups_stay_apart
from mcbhatta.ppl.prediction.new_data import changed_data, read_new_data
from mcbhatta.ppl.prediction.summaries import KEPT_SUMMARIES, fitted_summaries
from mcbhatta.ppl.prediction.targets import (
    Target,
    find_target,
    has_probabilities,
    probabilities_of,
    unknown_likelihood_error,
)

Caveat = tuple[str, type[Warning]]


class Prediction(NamedTuple):
    """A model's probabilities at some data, as a function of its parameters."""

    graph: CopiedGraph
    """Its one output is the prediction. Its parameters are free variables, and the noise."""
    noise: Mapping[str, list[str]]
    """The names of the entries of each noise parameter, from which new groups get their effects."""
    axes: Axes
    caveats: list[Caveat]

    def warn(self) -> None:
        """Tell the user of each caveat."""
        for message, category in self.caveats:
            warn_user(message, category)


def _with_zero_noise(draw: Draw, noise: Mapping[str, list[str]]) -> Draw:
    """Return a draw that also has a value for each noise parameter."""
    return {**draw, **{name: np.zeros(len(entries)) for name, entries in noise.items()}}


def _caveats_of(target: Target, *others: str) -> list[Caveat]:
    """Return the target's caveat, if it has one, and the others, as plain warnings."""
    return [(message, UserWarning) for message in (target.caveat, *others) if message]


# PyMC


def _plan_for_pymc(
    model: pm.Model, observed: Any, data: Any, coords: Any, draw: Draw, name: str
) -> Prediction:
    """Return the prediction of a PyMC model."""
    target = find_target(model, observed)
    new = read_new_data(model, target, data, coords, draw)
    check_no_new_covariance(model, target, new)
    summaries = fitted_summaries(model, target.variable, changed_data(model, new))
    mover = Mover(model, draw, summaries)
    regrouper = Regrouper(new.choices, draw)
    copier = Copier(model, new.replacements | summaries, regrouper)
    try:
        check_indexes(model, target, new)
        graph = copier.graph([target.variable])
        check_groups_stay_apart(mover, target.variable, new.choices, new.given)
        (value,) = graph.at(_with_zero_noise(draw, regrouper.noise))
    except InputError:
        # This is a ValueError too, and its own message says more.
        raise
    except EVALUATION_ERRORS as error:
        raise failure_error(error, model, target, new, draw) from None

    axes, caveats_of_axes = find_axes(mover, target, new, value, name)
    caveats = _caveats_of(target, *caveats_of_axes, *spelling_caveats(model, new.choices))
    if any(summary in copier.stand_ins for summary in summaries):
        caveats.append((KEPT_SUMMARIES, UserWarning))
    for message in hierarchy_caveats(model, target.variable, new.choices):
        caveats.append((message, ModelWarning))
    return Prediction(graph, regrouper.noise, axes, caveats)


# Bambi


def _bambi_target(model: Any, observed: Any) -> Target:
    """Return the probabilities of a Bambi model's response, or its parameter of this name."""
    inner = bambi_models.pymc_model(model)
    (response,) = inner.observed_RVs
    parameter_names = bambi_rows.parameter_names(model)
    if observed not in (None, response.name, *parameter_names):
        raise InputError(
            f"The Bambi model has the response {response.name!r}, with formulas for "
            f"{listing(parameter_names)}, and no {observed!r}. Pass one of those, or leave it out."
        )
    if observed in parameter_names and not bambi_rows.is_of_thresholds(model, observed):
        variable = inner[observed]
        return Target(variable, (None,) * variable.ndim, has_categories=None)
    if not has_probabilities(response):
        remedy = (
            f"If one of its parameters {listing(parameter_names)} is the probability that you "
            "want, pass that name after the model."
        )
        raise unknown_likelihood_error(response, remedy)
    return probabilities_of(response)


def _row_label(column: pd.Series, dim: str, owner: str) -> xr.Variable:
    """Return a column of the new data as a private coord of the prediction, which can be saved."""
    coord = column_as_coord(column, dim)
    values = coord.values.copy()
    if values.dtype.kind == "O":
        values = np.array([str(value) for value in values])
    return xr.Variable([dim], values, attrs=coord.attrs | private_attrs(owner))


def _bambi_axes(
    model: Any, frame: pd.DataFrame, target: Target, value: np.ndarray, name: str
) -> Axes:
    """Return the axes of a prediction from a Bambi model, whose `value` at one draw is given."""
    labels_by_dim: dict[str, pd.Index] = {bambi_rows.ROW_DIM: pd.RangeIndex(len(frame))}
    if value.ndim > 1:
        levels_dim = bambi_rows.category_dim(model)
        labels_by_dim[levels_dim] = fitted_labels(bambi_models.pymc_model(model), levels_dim)
    coords: dict[Hashable, xr.Variable] = {}
    for dim, labels in labels_by_dim.items():
        coords[dim] = labels_as_coord(dim, labels)
    for column_name, column in frame.rename(columns=str).items():
        if column_name not in coords:
            coords[column_name] = _row_label(column, bambi_rows.ROW_DIM, name)
    dims = tuple(labels_by_dim)
    return Axes(dims, coords, category_of(target, value, dims))


def _plan_for_bambi(
    model: Any, observed: Any, data: Any, coords: Any, draw: Draw, name: str
) -> Prediction:
    """Return the prediction of a Bambi model."""
    if coords is not None:
        raise InputError(
            "A Bambi model takes no coords. Put the groups in the DataFrame, where a label that "
            "the fit lacks is a new group."
        )
    inner = bambi_models.pymc_model(model)
    target = _bambi_target(model, observed)
    frame = bambi_rows.checked_rows(model, data)
    memberships = bambi_rows.memberships(model, frame)
    choices = [choice_along(inner, dim, labels.unique()) for dim, labels in memberships.items()]
    indexes = {}
    for choice in choices:
        indexes[choice.dim] = choice.labels.get_indexer(memberships[choice.dim])

    regrouper = Regrouper(choices, draw)
    group_counts = {choice.dim: len(choice.labels) for choice in choices}
    copier = Copier(inner, length_values(inner, group_counts), regrouper)
    at_rows = bambi_rows.parameters_at(model, frame, indexes, copier.add_array)
    for parameter, at_new_rows in at_rows.items():
        copier.stand_ins[parameter] = copier.copy(at_new_rows)
    graph = copier.graph([target.variable])
    (value,) = graph.at(_with_zero_noise(draw, regrouper.noise))
    axes = _bambi_axes(model, frame, target, value, name)
    caveats = _caveats_of(target, *spelling_caveats(inner, choices))
    return Prediction(graph, regrouper.noise, axes, caveats)


def plan_prediction(
    model: Any, observed: Any, data: Any, coords: Any, *, draw: Draw, name: str
) -> Prediction:
    """Return the prediction that the arguments of `predict` ask for, or refuse them.

    `draw` has a typical value of each free variable of the PyMC model, or of that in Bambi's.
    """
    if bambi_models.is_bambi(model):
        return _plan_for_bambi(model, observed, data, coords, draw, name)
    return _plan_for_pymc(model, observed, data, coords, draw, name)
