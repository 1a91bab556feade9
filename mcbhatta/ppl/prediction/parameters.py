"""A trace's draws of a model's parameters, once a few of them have shown that it is the model's.

The check is that of `add_gradients`, but at a few draws and without compiling, so that it adds
little to a prediction.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.read.gradients import Unusable, at_draws
from mcbhatta.adapter.read.provenance import provenance_of
from mcbhatta.ppl import pymc_internals
from mcbhatta.ppl.cache import MODEL_CACHE
from mcbhatta.ppl.density import (
    LEAST_ROUNDING,
    SAME_MODEL,
    _rounding_of,
    confirm_same_model,
    in_model_order,
)
from mcbhatta.ppl.prediction.graphs import EVALUATION_ERRORS, CopiedGraph, Copier, Draw
from mcbhatta.ppl.pytensor_internals import shape_function

# The densities of two models differ at almost every draw, so more would only take longer.
CHECKED_DRAWS = 12


def _kept_with(model: pm.Model, purpose: str, build: Callable[[], Any]) -> Any:
    """Return what `build` makes of a model, which is kept until the model's variables change."""
    variable_ids = tuple(map(id, model.named_vars.values()))
    return MODEL_CACHE.for_model(model, purpose, variable_ids, build)


def parameter_arrays(
    model: pm.Model, variables: Mapping[Any, xr.DataArray], sample_dims: tuple[Hashable, ...]
) -> dict[str, Any]:
    """Return the draws of each free variable as ``(*sample dims, ...)``. Lazy ones stay lazy."""
    missing = [rv.name for rv in model.free_RVs if rv.name not in variables]
    if missing:
        raise InputError(
            f"The trace lacks the model's parameters {listing(missing)}. {SAME_MODEL} If they were "
            "left out with var_names=, sample again without it."
        )
    current_shapes = _kept_with(model, "shapes", lambda: shape_function(model.free_RVs))
    arrays = {}
    for rv, shape in zip(model.free_RVs, current_shapes(), strict=True):
        array = in_model_order(variables[rv.name].rename(rv.name), model, sample_dims)
        trace_shape = array.shape[len(sample_dims) :]
        if trace_shape != shape:
            raise InputError(
                f"{rv.name!r} has the shape {trace_shape} in the trace, and {shape} in the "
                f"model. {SAME_MODEL}"
            )
        arrays[rv.name] = array.data
    return arrays


def draws_at(arrays: Mapping[str, Any], draws: xr.DataArray, samples: np.ndarray) -> list[Draw]:
    """Return the parameters at these flat positions along the sample dims of `draws`."""
    picked = {}
    for name, array in arrays.items():
        by_sample = array.reshape(draws.size, *array.shape[draws.ndim :])
        picked[name] = np.asarray(by_sample[samples])
    return [{name: values[i] for name, values in picked.items()} for i in range(len(samples))]


def _log_density_graph(model: pm.Model) -> CopiedGraph:
    """Return the log density on the unconstrained space, from the variables' own values."""

    def build() -> Any:
        values = {}
        for rv in model.free_RVs:
            unconstrained = rv
            if pymc_internals.has_transform(model, rv):
                unconstrained = pymc_internals.to_unconstrained(model, rv, rv)
            values[pymc_internals.value_variable(model, rv)] = unconstrained
        return model.logp(), values

    log_density, values = _kept_with(model, "log density", build)
    copier = Copier(model)
    for value, unconstrained in values.items():
        copier.stand_ins[value] = copier.copy(unconstrained)
    return copier.graph([log_density])


def _recorded_density(groups: Mapping[str, xr.Dataset], draws: xr.DataArray) -> np.ndarray | None:
    """Return the log density that the sampler recorded, ``(sample,)``, or None."""
    recorded = provenance_of(groups, "posterior").log_density
    if not isinstance(recorded, xr.DataArray):
        return None
    try:
        values = at_draws(recorded, draws, draws.dims)
    except Unusable:
        return None
    return values if values.ndim == 1 else None


def check_trace_is_of_model(
    model: pm.Model,
    groups: Mapping[str, xr.Dataset],
    draws: xr.DataArray,
    arrays: Mapping[str, Any],
) -> None:
    """Raise if the trace's log density, or failing that its data, differ from the model's."""
    recorded = _recorded_density(groups, draws)
    computed = np.empty(0)
    if recorded is not None:
        # A draw that was rounded onto a bound has lost its density. Those lie in the far tails, so
        # the draws are taken from the middle half of the recorded values.
        ranks = np.linspace(draws.size / 4, 3 * draws.size / 4, CHECKED_DRAWS, endpoint=False)
        samples = np.argsort(recorded)[ranks.astype(int)]
        try:
            graph = _log_density_graph(model)
            computed = np.array([graph.at(draw)[0] for draw in draws_at(arrays, draws, samples)])
            is_finite = np.isfinite(computed)
            computed = computed[is_finite]
            recorded = recorded[samples][is_finite]
        except (*EVALUATION_ERRORS, NotImplementedError):
            recorded = None
    rounding = max(_rounding_of(np.dtype(pm.floatX(0).dtype)), LEAST_ROUNDING)
    confirm_same_model(model, groups, computed, recorded, rounding)
