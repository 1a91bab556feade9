"""The `truth` of a simulation study: values of some of a model's variables, or draws of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from mcbhatta._checks import real_array
from mcbhatta._errors import InputError, listing
from mcbhatta._fitted import Fit
from mcbhatta._public import suggestion
from mcbhatta.adapter.labels.alignment import by_label, from_pandas
from mcbhatta.adapter.read.points import estimate_in
from mcbhatta.adapter.read.sample_dims import find_sample_dims
from mcbhatta.adapter.read.trace import groups_of, open_group
from mcbhatta.adapter.read.weights import attach_weights, detach_weights
from mcbhatta.analysis.results import is_result
from mcbhatta.models import _bambi


class Truths(NamedTuple):
    values: dict[str, np.ndarray]
    """By name. The first axis runs over the draws of a trace, or has length one."""
    weights: np.ndarray | None = None
    from_trace: bool = False

    def pick(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        count = max(map(len, self.values.values()), default=1)
        at = rng.choice(count, p=None if self.weights is None else self.weights / count)
        return {name: values[at, ...] for name, values in self.values.items()}


def labels_of(model: pm.Model, name: str) -> tuple[tuple[str, ...], dict[Any, pd.Index]]:
    """The dims of a variable, as a trace would name them, and the labels of those that have any."""
    stated = [*model.named_vars_to_dims.get(name, ()), *[None] * model[name].ndim]
    dims = tuple(stated[i] or f"{name}_dim_{i}" for i in range(model[name].ndim))
    known = {dim: model.coords.get(dim) for dim in dims}
    return dims, {
        dim: pd.Index(labels, tupleize_cols=False)
        for dim, labels in known.items()
        if labels is not None
    }


def check_name(name: Any, model: pm.Model, argument: str) -> None:
    known = [variable.name for variable in model.unobserved_RVs]
    if name not in known:
        raise InputError(
            f"{argument} names {name!r}, which is no parameter or deterministic of the model."
            f"{suggestion(str(name), known)} Choose from {listing(known, 30)}."
        )


def _ordered(given: Any, name: str, model: pm.Model, samples: tuple[Any, ...] = ()) -> np.ndarray:
    """As ``(draw, ...)``, in the order of the model's labels."""
    (dims, labels), what = labels_of(model, name), f"The truth of {name!r}"
    if isinstance(given, xr.DataArray):
        given = by_label(given, labels, what)
        order = dims if set(dims) <= set(given.dims) else ()
        given = given.transpose(*samples, *order, ...)
    values = real_array(from_pandas(given, dims, labels, what), what)
    return values.reshape(-1, *values.shape[len(samples) :])


def _is_trace(truth: Any) -> bool:
    if isinstance(truth, xr.Dataset | xr.DataArray):
        return bool({"chain", "draw"} & set(truth.dims)) or "draw" in truth.xindexes
    if isinstance(truth, dict):
        return "posterior" in truth
    return isinstance(truth, xr.DataTree) or groups_of(truth) is not None


def _among(variables: Mapping[Any, Any], model: pm.Model, var_name: Any) -> list[str]:
    """The parameters; or, failing those, the variable that is studied."""
    names = [rv.name for rv in model.free_RVs if rv.name in variables]
    if not names and var_name not in variables:
        raise InputError(
            f"The truth holds {listing(variables)}, and none of the model's parameters, "
            f"{listing(rv.name for rv in model.free_RVs)}. Pass a trace of this model."
        )
    return names or [var_name]


def _of_trace(trace: Any, model: pm.Model, var_name: Any, bambi: Any) -> Truths:
    group = open_group(trace, "posterior")
    first = next(iter(group.variables.values()))
    samples = find_sample_dims(first, None, group.sample_dims)
    variables = _bambi.as_sampled(bambi, group.variables, samples) if bambi else group.variables
    names = _among(variables, model, var_name)
    weighted = attach_weights(variables[names[0]], samples, group, None, None)
    values = {name: _ordered(variables[name], name, model, samples) for name in names}
    return Truths(values, detach_weights(weighted, samples), True)


def read_truths(truth: Any, model: pm.Model, var_name: Any, bambi: Any) -> Truths:
    """`bambi` is the Bambi model around `model`, if there is one."""
    if truth is None:
        return Truths({})
    if isinstance(truth, Fit):
        raise InputError(
            "truth is the pair that mb.fit returns. Pass its .trace to draw the truths from the "
            "posterior, or its .result to fix the truth at the estimate."
        )
    if is_result(truth, "estimate"):
        truth = {truth.attrs.get("var_name", "p"): truth}
    if _is_trace(truth):
        return _of_trace(truth, model, var_name, bambi)
    if isinstance(truth, xr.Dataset):
        if bambi:
            return _of_trace(truth.expand_dims("draw"), model, var_name, bambi)
        truth = {name: truth[name] for name in _among(truth, model, var_name)}
    if not isinstance(truth, Mapping) or not truth:
        raise InputError(
            "truth must be a trace, or a dict of values by name, as in truth={'p': [0.2, 0.8]}. "
            "Leave it out to draw the truths from the prior."
        )
    if bambi:
        raise InputError(
            "Bambi samples other parameters than it reports, so their values cannot be set by "
            "name. Pass a trace as the truth, or one point of it, such as "
            "trace.posterior.to_dataset().mean(['chain', 'draw'])."
        )
    for name in truth:
        check_name(name, model, "truth")
    return Truths(
        {name: _ordered(estimate_in(given, name), name, model) for name, given in truth.items()}
    )
