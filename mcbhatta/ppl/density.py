"""A PyMC model's log density on its unconstrained space, and the place of each draw in it."""

import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.replace import clone_replace

from mcbhatta._errors import InputError, listing
from mcbhatta._progress import waiting
from mcbhatta.adapter.labels.alignment import find_labels, is_reordering
from mcbhatta.ppl.nutpie_sampling import quiet_about_blas

Variables = Mapping[Any, xr.DataArray]
SAME_MODEL = (
    "Pass the model that was sampled, with the data that it had then (undo any pm.set_data), and "
    "add the gradients before you select categories, aggregate or relabel."
)


def _compile_transforms(model: pm.Model, transformed: list[Any]) -> Any:
    """Return a function from one draw of the free variables to its unconstrained values.

    It gives a value for each of the `transformed` variables. A transform may depend on other
    variables, as that of ``pm.Uniform("a", 0, t)`` does on t.
    """
    unconstrained_values = []
    for variable in transformed:
        transform = model.rvs_to_transforms[variable]
        unconstrained_values.append(transform.forward(variable, *variable.owner.inputs))
    inputs = {variable: variable.type() for variable in model.free_RVs}
    # An observed variable that stayed in the graph would be drawn at random.
    observations = {
        variable: model.rvs_to_values[variable].astype(variable.dtype)
        for variable in model.observed_RVs
    }
    outputs = clone_replace(unconstrained_values, inputs | observations, rebuild_strict=False)
    return pytensor.function(
        list(inputs.values()), outputs, on_unused_input="ignore", trust_input=True
    )


class CompiledDensity:
    """Calling it gives the log density and its gradient at one flat position."""

    def __init__(self, model: pm.Model, shapes: Mapping[str, tuple[int, ...]]) -> None:
        start = {
            value.name: np.zeros(shapes[value.name], value.dtype) for value in model.value_vars
        }
        self.dtype = np.dtype(pytensor.config.floatX)
        self.function = model.logp_dlogp_function(
            ravel_inputs=True, initial_point=start, trust_input=True
        )
        self.function.set_extra_values({})

        transformed = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv]]
        self.transformed = [model.rvs_to_values[variable].name for variable in transformed]
        self.forward = _compile_transforms(model, transformed)

        self.names: list[str] = []
        """A name for each place in the flat position."""
        self.columns: dict[str, np.ndarray] = {}
        """The places of each free variable in the flat position, in its unconstrained shape."""
        for variable, (name, value) in zip(model.free_RVs, start.items(), strict=True):
            places = len(self.names) + np.arange(value.size)
            self.columns[variable.name] = places.reshape(value.shape)
            for index in np.ndindex(value.shape):
                self.names.append(f"{name}[{','.join(map(str, index))}]" if index else name)

        self.wraps = np.zeros(len(self.names), bool)
        """Marks the angles, for which Stein's identity would need periodic terms."""
        for variable in transformed:
            if isinstance(model.rvs_to_transforms[variable], CircularTransform):
                self.wraps[self.columns[variable.name]] = True

    def __call__(self, position: np.ndarray) -> Any:
        return self.function([position.astype(self.dtype, copy=False)])


_compiled: weakref.WeakKeyDictionary[pm.Model, tuple[Any, CompiledDensity]]
_compiled = weakref.WeakKeyDictionary()


def in_model_order(array: xr.DataArray, model: pm.Model, samples: tuple[Any, ...]) -> np.ndarray:
    """As ``(draw, ...)``."""
    stated = tuple(model.named_vars_to_dims.get(array.name, ()))
    array = array.transpose(*samples, *(dim for dim in stated if dim in array.dims), ...)
    for dim in set(stated) & set(array.indexes):
        found = find_labels(array.indexes[dim], pd.Index(model.coords.get(dim) or ()))
        if found is not None and len(found) == array.sizes[dim] and is_reordering(found):
            array = array.isel({dim: found})
    return array.values.reshape(-1, *array.shape[len(samples) :])


def parameters(model: pm.Model, variables: Variables, samples: tuple[Any, ...]) -> list[np.ndarray]:
    """The draws of each free variable."""
    if discrete := [value.name for value in model.discrete_value_vars]:
        raise InputError(
            f"The model has discrete parameters ({listing(discrete)}), which have no gradient. Sum "
            "them out, as pm.Mixture and pymc_extras.marginalize do, and sample again; or use the "
            "trace as it is."
        )
    if not model.free_RVs:
        raise InputError("The model has no parameters. Pass the model that was sampled.")
    if missing := [rv.name for rv in model.free_RVs if rv.name not in variables]:
        raise InputError(
            f"The trace lacks the model's parameters {listing(missing)}. {SAME_MODEL} If they were "
            "left out with var_names=, sample again without it."
        )
    return [
        np.ascontiguousarray(
            in_model_order(variables[rv.name].rename(rv.name), model, samples), rv.dtype
        )
        for rv in model.free_RVs
    ]


def compiled(model: pm.Model, draws: list[np.ndarray]) -> CompiledDensity:
    """Once for a model, unless it has grown since. Its data are read anew at each call."""
    given = {rv.name: it.shape[1:] for rv, it in zip(model.free_RVs, draws, strict=True)}
    key = tuple(map(id, model.named_vars.values())), given
    if model in _compiled and _compiled[model][0] == key:
        return _compiled[model][1]
    shapes = {name: tuple(map(int, shape)) for name, shape in model.eval_rv_shapes().items()}
    for name in (name for name in given if given[name] != shapes[name]):
        raise InputError(
            f"{name!r} has the shape {given[name]} in the trace, and {shapes[name]} in the model. "
            + SAME_MODEL
        )
    try:
        with waiting("Compiling the model's gradient"), quiet_about_blas():
            density = CompiledDensity(model, shapes)
    except (NotImplementedError, pytensor.gradient.NullTypeGradError) as error:
        raise InputError(
            f"PyMC cannot differentiate this model ({str(error).strip()[:200]}). Use the trace as "
            "it is."
        ) from None
    _compiled[model] = key, density
    return density


def unconstrained(model: pm.Model, density: CompiledDensity, draws: list[np.ndarray]) -> np.ndarray:
    """The position of each draw, ``(draw, parameter)``."""
    values = dict(zip((value.name for value in model.value_vars), draws, strict=True))
    count = len(draws[0])
    for i in range(count if density.transformed else 0):
        found = density.forward(*(each[i, ...] for each in draws))
        for name, value in zip(density.transformed, found, strict=True):
            if i == 0:
                values[name] = np.empty((count, *np.shape(value)))
            values[name][i] = value
    return np.concatenate([value.reshape(count, -1) for value in values.values()], 1, dtype=float)
