"""Picking a few draws of a model's parameters, and checking by them that a trace is the model's.

The check is that of `add_gradients`, but at a few draws and without compiling, so that it adds
little to a prediction.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from mcbhatta.ppl import pymc_internals
from mcbhatta.ppl.density import confirm_same_model, kept_with, recorded_density
from mcbhatta.ppl.prediction.graphs import EVALUATION_ERRORS, CopiedGraph, Copier, Draw

# The densities of two models differ at almost every draw, so more would only take longer.
CHECKED_DRAWS = 12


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

    log_density, values = kept_with(model, "log density", build)
    copier = Copier(model)
    for value, unconstrained in values.items():
        copier.stand_ins[value] = copier.copy(unconstrained)
    return copier.graph([log_density])


def check_trace_is_of_model(
    model: pm.Model,
    groups: Mapping[str, xr.Dataset],
    draws: xr.DataArray,
    arrays: Mapping[str, Any],
) -> None:
    """Raise if the trace's log density, or failing that its data, differ from the model's."""
    recorded = recorded_density(groups, draws)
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
            # The density cannot be computed, as with a minibatch or after data were resized. The
            # comparison of the data then decides.
            recorded = None
    confirm_same_model(model, groups, computed, recorded)
