"""The PyMC model inside a Bambi model, and its parameters as the sampler saw them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

Variables = Mapping[Any, xr.DataArray]


def is_bambi(model: Any) -> bool:
    return any(kind.__module__.startswith("bambi.") for kind in type(model).__mro__)


def pymc_model(model: Any) -> Any:
    if model.backend is None:
        model.build()
    return model.backend.model


def _name(term: Any) -> str:
    return str(term.alias or term.name)


def as_sampled(model: Any, variables: Variables, samples: tuple[Any, ...]) -> Variables:
    """After sampling, Bambi drops the offsets of group effects, and moves each intercept."""
    from pymc.model_graph import ModelGraph

    inner, found = pymc_model(model), dict(variables)
    for name in (variable.name for variable in inner.free_RVs):
        effect = name.removesuffix("_offset")
        if name not in found and effect in found:
            (scale,) = ModelGraph(inner).get_parent_names(inner[effect]) - {name}
            found[name] = found[effect] / found[scale]
    for component in model.backend.distributional_components.values():
        design, terms = component.design_matrix_without_intercept, component.component
        if design is None:
            continue
        names = [_name(term) for term in (terms.intercept_term, *terms.common_terms.values())]
        if not set(names) <= set(found):
            continue
        intercept = found[names[0]].transpose(*samples, ...)
        # Each is put as (*draws, *outcomes, column of the design).
        slopes = [found[name].transpose(*intercept.dims, ...).values for name in names[1:]]
        columns = np.concatenate([it.reshape(*intercept.shape, -1) for it in slopes], -1)
        found[names[0]] = intercept + columns @ design.mean(0)
    return found
