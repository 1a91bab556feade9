"""The `truth` of a simulation study: values of some of a model's variables, or draws of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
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

# Shapes are inferred, since drawing a variable to measure it may be impossible.
_SHAPE_MODE = pytensor.compile.Mode("py", "fast_compile").including("ShapeOpt", "canonicalize")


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


def shape_of(variable: Any) -> tuple[int, ...]:
    """Return the shape of a model's variable."""
    lengths = pytensor.tensor.as_tensor(variable.shape, dtype="int64")
    return tuple(pytensor.function([], lengths, mode=_SHAPE_MODE)().tolist())


def labelled_like(model: pm.Model, name: str, shape: tuple[int, ...]) -> xr.DataArray:
    """Return zeros with the dims and the labels of a model's variable, which has this shape."""
    dims, labels = labels_of(model, name)
    distinct, coords = [], {}
    for axis, (dim, size) in enumerate(zip(dims, shape, strict=True)):
        # PyMC lets a matrix have one dim twice. As in a trace, the last keeps its name.
        repeats = dims[axis + 1 :].count(dim)
        distinct.append(f"{dim}_{repeats}" if repeats else dim)
        if dim not in labels:
            continue
        if len(labels[dim]) != size:
            raise InputError(
                f"{name!r} has the length {size} along {dim!r}, which has {len(labels[dim])} "
                "labels. Correct its dims; or, if the model is Bambi's, pass the Bambi model "
                "itself."
            )
        coords[distinct[-1]] = (distinct[-1], labels[dim])
    return xr.DataArray(np.broadcast_to(0, shape), coords, distinct)


def _by_labels(
    given: xr.DataArray, name: str, model: pm.Model, samples: tuple[Any, ...]
) -> xr.DataArray:
    """Return a truth with its sample dims first, and then the model's dims and order of labels."""
    one_draw = given.isel(dict.fromkeys(samples, 0), drop=True)
    wanted = labelled_like(model, name, shape_of(model[name]))
    if not one_draw.indexes and not set(one_draw.dims) & set(wanted.dims):
        # Nothing can be matched, so it counts as a plain array or a number.
        return given.transpose(*samples, ...)
    try:
        order = matched_dims(one_draw, wanted, f"The truth of {name!r}")
    except InputError as error:
        raise InputError(
            f"{error} Or leave {name!r} out of the truth, to draw it from its prior."
        ) from None
    return given.isel(order).transpose(*samples, *order)


def _ordered(given: Any, name: str, model: pm.Model, samples: tuple[Any, ...] = ()) -> np.ndarray:
    """Return a variable's truth as ``(draw, ...)``, in the order of the model's labels."""
    what = f"The truth of {name!r}"
    if isinstance(given, xr.DataArray):
        given = _by_labels(given, name, model, samples)
    dims, labels = labels_of(model, name)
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


def _refuse_without_bambi(model: pm.Model, posterior: xr.Dataset) -> None:
    """Raise if Bambi changed these values, and only a Bambi model could change them back."""
    if bambi_models.needs_bambi(model, posterior):
        raise InputError(
            "The truth comes from Bambi, which moves the intercept and drops the offsets of group "
            "effects after sampling. Pass the Bambi model itself, not model.backend.model."
        )


def _of_trace(trace: Any, model: pm.Model, var_name: Any, bambi: Any) -> Truths:
    """Return the draws of the model's parameters that a trace holds, with their weights."""
    group = open_group(trace, "posterior")
    posterior = xr.Dataset(attrs=as_groups(trace)["posterior"].attrs).assign(group.variables)
    first = next(iter(posterior.values()))
    samples = find_sample_dims(first, None, group.sample_dims)
    variables: Mapping[Any, xr.DataArray] = posterior
    if bambi is None:
        _refuse_without_bambi(model, posterior)
    else:
        variables = bambi_models.as_sampled(bambi, posterior, samples)
    names = _among(variables, model, var_name)
    weighted = attach_weights(variables[names[0]], samples, group, None, None)
    values = {name: _ordered(variables[name], name, model, samples) for name in names}
    return Truths(values, detach_weights(weighted, samples), from_trace=True)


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
        return _of_trace(truth, model, var_name, bambi)
    if isinstance(truth, xr.Dataset):
        if bambi:
            return _of_trace(truth.expand_dims("draw"), model, var_name, bambi)
        _refuse_without_bambi(model, truth)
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
