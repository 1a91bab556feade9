"""Reading the `truth` of a simulation study: values of a model's variables, or draws of them.

Whatever form the truth is given in, it becomes plain arrays in the order of the model's own dims
and labels. Whether those values suit the model is for the `Simulator` to check.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from mcbhatta._checks import real_array
from mcbhatta._errors import InputError, listing, suggestion
from mcbhatta._fitted import Fit
from mcbhatta.adapter.labels.alignment import from_pandas, matched_dims
from mcbhatta.adapter.read.average import as_groups
from mcbhatta.adapter.read.draws import estimate_in
from mcbhatta.adapter.read.sample_dims import find_sample_dims
from mcbhatta.adapter.read.trace import groups_of, open_group
from mcbhatta.adapter.read.weights import attach_weights, detach_weights
from mcbhatta.analysis.results import is_result
from mcbhatta.ppl import bambi_models
from mcbhatta.ppl.pymc_internals import dims_by_name
from mcbhatta.ppl.pytensor_internals import shape_of

Values = dict[str, np.ndarray]
"""An array for each of some variables of a model, by name."""

# A message lists this many of a model's variables, which is all of them for most models.
MOST_NAMES_LISTED = 30


class Truths(NamedTuple):
    """The values from which each replication takes its truth. The rest comes from the prior."""

    values: Values
    """Each is ``(draw, ...)``. A truth that does not come from a trace is a single draw."""
    weights: np.ndarray | None = None
    """The weight of each draw, with a mean of one; None if they are equal."""
    from_trace: bool = False

    def pick(self, rng: np.random.Generator) -> Values:
        """Return the values of one draw, chosen at random."""
        draw_count = max(map(len, self.values.values()), default=1)
        chances = None
        if self.weights is not None:
            chances = self.weights / draw_count
        draw = rng.choice(draw_count, p=chances)
        return {name: values[draw, ...] for name, values in self.values.items()}


# The names, dims and labels of a model's variables


def check_name(name: Any, model: pm.Model, argument: str) -> None:
    """Raise unless `name`, which was given in `argument`, is an unobserved variable's."""
    known = [variable.name for variable in model.unobserved_RVs]
    if name not in known:
        raise InputError(
            f"{argument} names {name!r}, which is no parameter or deterministic of the model."
            f"{suggestion(str(name), known)} Choose from {listing(known, MOST_NAMES_LISTED)}."
        )


def dims_and_labels(model: pm.Model, name: str) -> tuple[tuple[str, ...], dict[Any, pd.Index]]:
    """Return a variable's dims, as a trace would name them, and the labels of those with any."""
    given_dims = dict(enumerate(dims_by_name(model).get(name, ())))
    dims = []
    labels = {}
    for axis in range(model[name].ndim):
        dim = given_dims.get(axis) or f"{name}_dim_{axis}"
        dims.append(dim)
        if model.coords.get(dim) is not None:
            labels[dim] = pd.Index(model.coords[dim], tupleize_cols=False)
    return tuple(dims), labels


def labelled_like(model: pm.Model, name: str, shape: tuple[int, ...]) -> xr.DataArray:
    """Return zeros with the dims and the labels of a model's variable, which has this shape."""
    dims, labels = dims_and_labels(model, name)
    distinct_dims = []
    coords = {}
    for axis, (dim, size) in enumerate(zip(dims, shape, strict=True)):
        # PyMC lets a matrix have one dim twice. As in a trace, the last keeps its name.
        repeats = dims[axis + 1 :].count(dim)
        distinct_dim = f"{dim}_{repeats}" if repeats else dim
        distinct_dims.append(distinct_dim)
        if dim not in labels:
            continue
        if len(labels[dim]) != size:
            raise InputError(
                f"{name!r} has the length {size} along {dim!r}, which has {len(labels[dim])} "
                "labels. Correct its dims; or, if the model is Bambi's, pass the Bambi model "
                "itself."
            )
        coords[distinct_dim] = (distinct_dim, labels[dim])
    return xr.DataArray(np.broadcast_to(0, shape), coords=coords, dims=distinct_dims)


# One variable's truth


def _matched_by_labels(
    truth: xr.DataArray, name: str, model: pm.Model, sample_dims: tuple[Any, ...]
) -> xr.DataArray:
    """Return a truth with its sample dims first, and then the model's dims and order of labels."""
    one_draw = truth.isel(dict.fromkeys(sample_dims, 0), drop=True)
    template = labelled_like(model, name, shape_of(model[name]))
    if not one_draw.indexes and set(one_draw.dims).isdisjoint(template.dims):
        # Nothing can be matched, so it counts as a plain array or a number.
        return truth.transpose(*sample_dims, ...)
    try:
        order = matched_dims(one_draw, template, f"The truth of {name!r}")
    except InputError as error:
        raise InputError(
            f"{error} Or leave {name!r} out of the truth, to draw it from its prior."
        ) from None
    return truth.isel(order).transpose(*sample_dims, *order)


def _in_model_order(
    truth: Any, name: str, model: pm.Model, sample_dims: tuple[Any, ...] = ()
) -> np.ndarray:
    """Return a variable's truth as ``(draw, ...)``, in the order of the model's labels."""
    subject = f"The truth of {name!r}"
    if isinstance(truth, xr.DataArray):
        truth = _matched_by_labels(truth, name, model, sample_dims)
    dims, labels = dims_and_labels(model, name)
    values = real_array(from_pandas(truth, dims, labels, subject), subject)
    return values.reshape(-1, *values.shape[len(sample_dims) :])


# The whole argument


def _is_trace(truth: Any) -> bool:
    """Return whether the truth holds draws, and not one value of each variable."""
    if isinstance(truth, xr.Dataset | xr.DataArray):
        # Stacked draws have "draw" as a level of their index.
        return "chain" in truth.dims or "draw" in truth.dims or "draw" in truth.xindexes
    if isinstance(truth, dict):
        return "posterior" in truth
    return isinstance(truth, xr.DataTree) or groups_of(truth) is not None


def _names_to_fix(variables: Mapping[Any, Any], model: pm.Model, var_name: Any) -> list[str]:
    """Return the model's parameters among `variables`; or, failing those, the studied variable."""
    names = [rv.name for rv in model.free_RVs if rv.name in variables]
    if names:
        return names
    if var_name in variables:
        return [var_name]
    raise InputError(
        f"The truth holds {listing(variables)}, and none of the model's parameters, "
        f"{listing(rv.name for rv in model.free_RVs)}. Pass a trace of this model."
    )


def _refuse_without_bambi(model: pm.Model, posterior: xr.Dataset) -> None:
    """Raise if Bambi changed these values, and only a Bambi model could change them back."""
    if bambi_models.needs_bambi(model, posterior):
        raise InputError(
            "The truth comes from Bambi, which moves the intercept and drops the offsets of group "
            "effects after sampling. Pass the Bambi model itself, not model.backend.model."
        )


def _from_trace(trace: Any, model: pm.Model, var_name: Any, bambi: Any) -> Truths:
    """Return the draws of the model's parameters that a trace holds, with their weights."""
    group = open_group(trace, "posterior")
    attrs = as_groups(trace)["posterior"].attrs
    posterior = xr.Dataset(attrs=attrs).assign(group.variables)
    first_variable = next(iter(posterior.values()))
    sample_dims = find_sample_dims(first_variable, None, group.sample_dims)
    variables: bambi_models.Variables = posterior
    if bambi is None:
        _refuse_without_bambi(model, posterior)
    else:
        variables = bambi_models.as_sampled(bambi, posterior, sample_dims)
    names = _names_to_fix(variables, model, var_name)
    weighted = attach_weights(variables[names[0]], sample_dims, group, None, None)
    values = {name: _in_model_order(variables[name], name, model, sample_dims) for name in names}
    return Truths(values, weights=detach_weights(weighted, sample_dims), from_trace=True)


def _from_mapping(truth: Mapping[str, Any], model: pm.Model) -> Truths:
    """Return the single truth that a mapping gives, from names to values or to estimates."""
    for name in truth:
        check_name(name, model, "truth")
    values = {}
    for name, value in truth.items():
        values[name] = _in_model_order(estimate_in(value, name), name, model)
    return Truths(values)


def read_truths(truth: Any, model: pm.Model, var_name: Any, bambi: Any) -> Truths:
    """Return the values that the argument `truth` gives to the model's variables.

    `bambi` is the Bambi model around `model`, if there is one.
    """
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
        return _from_trace(truth, model, var_name, bambi)
    if isinstance(truth, xr.Dataset):
        if bambi is not None:
            return _from_trace(truth.expand_dims("draw"), model, var_name, bambi)
        _refuse_without_bambi(model, truth)
        truth = {name: truth[name] for name in _names_to_fix(truth, model, var_name)}
    if not isinstance(truth, Mapping) or not truth:
        raise InputError(
            "truth must be a trace, or a dict of values by name, as in truth={'p': [0.2, 0.8]}. "
            "Leave it out to draw the truths from the prior."
        )
    if bambi is not None:
        raise InputError(
            "Bambi samples other parameters than it reports, so their values cannot be set by "
            "name. Pass a trace as the truth, or one point of it, such as "
            "trace.posterior.to_dataset().mean(['chain', 'draw'])."
        )
    return _from_mapping(truth, model)
