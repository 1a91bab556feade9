"""The PyMC model inside a Bambi model, and its parameters as the sampler saw them.

Whatever we use of Bambi's insides is here, and ``tests/ppl/test_internals.py`` fails if Bambi
changes it. In this module `model` is a Bambi model, and `inner` is the PyMC model that it builds.

In Bambi's words, the *backend* holds that PyMC model. A *component* is one parameter of the
response's distribution, and is *distributional* if it has a formula. The *parent* is the main such
parameter, usually the mean. A group effect is sampled as a standardised *offset* times a scale.

`add_gradients` imports this module even where it needs no PyMC. So whatever loads PyMC or PyTensor
is imported inside the functions that use it.
"""

import copy
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing, warn_user
from mcbhatta.adapter.labels.alignment import by_label

Variables = Mapping[Any, xr.DataArray]

# Bambi names the standardised form of a group effect by adding this to the effect's name.
OFFSET_SUFFIX = "_offset"

ORDINAL_LIKELIHOODS = ("Cumulative", "StoppingRatio")

# Single precision leaves about this much of a mean that was subtracted, relative to the values.
CENTRING_ERROR = 1e-5


def is_bambi(model: Any) -> bool:
    """Return whether this is a Bambi model, without importing Bambi."""
    return any(kind.__module__.startswith("bambi.") for kind in type(model).__mro__)


def as_specified(model: Any) -> Any:
    """Return the Bambi model, built with the priors and the aliases that it has now.

    After `set_priors` or `set_alias`, Bambi keeps its old PyMC model until the next fit. A copy is
    built then, because the old one may belong to a trace that the user still works with.
    """
    if model.built:
        return model
    if model.backend is not None:
        model = copy.copy(model)
    model.build()
    return model


def fitted_backend(model: Any) -> Any:
    """Return the backend that was last fitted or, before any fit, one with the current priors."""
    if model.backend is not None and model.backend.fit:
        return model.backend
    return as_specified(model).backend


def pymc_model(model: Any) -> Any:
    """Return the PyMC model that a trace of this Bambi model came from.

    Priors that were set after the last fit are in no trace, so they are left out. To have them,
    pass the result of `as_specified`.
    """
    return fitted_backend(model).model


def pymc_name(term: Any) -> str:
    """Return the name that a term or a component has in the PyMC model."""
    return str(term.alias or term.name)


def has_weights(model: Any) -> bool:
    """Return whether the formula's response is ``weighted(...)``."""
    if hasattr(model, "response_term"):
        return bool(model.response_term.is_weighted)
    return bool(model.response_component.term.is_weighted)


def possible_probabilities(model: Any) -> list[str]:
    """Return the names of the variables that may hold the model's probabilities.

    They are the response's main parameter and, in a zero-inflated or hurdle family, ``psi``: the
    chance that an observation is not one of the extra zeros.
    """
    components = fitted_backend(model).components
    keys = [model.family.likelihood.parent, "psi"]
    return [pymc_name(components[key].component) for key in keys if key in components]


def match_predictions(model: Any, inner_copy: Any) -> None:
    """Make the names in `inner_copy`, a copy of the PyMC model, mean what they do in `predict`."""
    from pytensor.tensor import repeat

    from mcbhatta.ppl.pymc_internals import replace_deterministic
    from mcbhatta.ppl.pytensor_internals import distribution_parameters

    likelihood = model.family.likelihood
    rows = len(inner_copy.coords["__obs__"])
    for key, component in fitted_backend(model).distributional_components.items():
        name = pymc_name(component.component)
        if key == likelihood.parent and likelihood.name in ORDINAL_LIKELIHOODS:
            # Bambi names a probability for each threshold, and not those of the categories.
            (response,) = inner_copy.observed_RVs
            (shares,) = distribution_parameters(response)
            replace_deterministic(inner_copy, name, shares)
        elif inner_copy[name].type.shape[:1] == (1,):
            # With only an intercept, one value stands for every row.
            replace_deterministic(inner_copy, name, repeat(inner_copy[name], rows, axis=0))


def is_marked(attrs: Mapping[Hashable, Any]) -> bool:
    """Return whether a posterior's attrs say that Bambi changed it after sampling."""
    # Joining traces can turn an attr into a list of each one's.
    return "bambi" in np.ravel(attrs.get("modeling_interface", "")).tolist()


def _with_offsets(inner: Any, variables: Variables) -> dict[Any, xr.DataArray]:
    """Return the variables, and the standardised group effects that Bambi drops from a trace."""
    from mcbhatta.ppl.pymc_internals import parent_names

    restored = dict(variables)
    for parameter in inner.free_RVs:
        effect = parameter.name.removesuffix(OFFSET_SUFFIX)
        if parameter.name in variables or effect not in variables:
            continue
        (scale,) = parent_names(inner, effect) - {parameter.name}
        if scale not in variables:
            raise InputError(
                f"The trace holds the group effects {effect!r}, but not their scale {scale!r}. "
                "Keep both, or drop both."
            )
        restored[parameter.name] = variables[effect] / variables[scale]
    return restored


def _shift_of_intercept(
    inner: Any, intercept: xr.DataArray, slopes: list[xr.DataArray], design: np.ndarray
) -> np.ndarray:
    """Return what the slopes add to the linear predictor at the mean of the `design` matrix."""
    columns = []
    for slope in slopes:
        dims = set(slope.dims) & set(inner.coords) - set(intercept.dims)
        labels = {dim: pd.Index(inner.coords[dim]) for dim in dims}
        slope = by_label(slope, labels, f"The trace's {slope.name!r}")
        # The axes are (*draws, *outcomes, column of the design).
        columns.append(slope.transpose(*intercept.dims, ...).values.reshape(*intercept.shape, -1))
    return np.concatenate(columns, -1) @ design.mean(0)


def _with_centred_intercepts(
    backend: Any, variables: Variables, sample_dims: tuple[Any, ...]
) -> dict[Any, xr.DataArray]:
    """Return the variables, with each intercept taken at the mean of the predictors."""
    centred = dict(variables)
    for component in backend.distributional_components.values():
        design = component.design_matrix_without_intercept
        if design is None:
            continue
        name = pymc_name(component.component.intercept_term)
        if name not in variables:
            continue
        slope_names = [pymc_name(term) for term in component.component.common_terms.values()]
        missing = [slope for slope in slope_names if slope not in variables]
        if missing:
            raise InputError(
                f"The trace holds {name!r}, but not {listing(missing)}, without which Bambi's "
                "centring of the predictors cannot be undone. Pass a trace of this formula, with "
                f"these aliases; or drop {name!r} too."
            )
        intercept = variables[name].transpose(*sample_dims, ...)
        slopes = [variables[slope] for slope in slope_names]
        centred[name] = intercept + _shift_of_intercept(backend.model, intercept, slopes, design)
    return centred


def _warn_if_unchanged(backend: Any, variables: Variables) -> None:
    """Warn if draws without attrs look as if Bambi had never moved their intercept.

    The sign is that they still hold a component's value for each observation. PyMC's own draws have
    that, whereas Bambi drops it by default.
    """
    components = backend.distributional_components.values()
    if any(
        component.design_matrix_without_intercept is not None
        and pymc_name(component.component) in variables
        for component in components
    ):
        warn_user(
            "These values have lost the attrs that say whether Bambi moved their intercept, and "
            "were taken to be as model.fit reports them. If they come from a variational fit or "
            "from pm.sample, that is wrong: keep the attrs, as .mean(..., keep_attrs=True) does.",
            UserWarning,
        )


def as_sampled(model: Any, variables: Variables, sample_dims: tuple[Any, ...]) -> Variables:
    """Return a posterior's variables as those of the PyMC model inside the Bambi `model`.

    After sampling, Bambi drops the offsets of group effects, moves each intercept from the mean of
    the predictors to their zero, and marks the posterior's attrs. It does none of that to the draws
    of a variational fit. So `variables` should be a Dataset that still has its attrs.
    """
    backend = fitted_backend(model)
    attrs = getattr(variables, "attrs", {})
    restored = _with_offsets(backend.model, variables)
    if not is_marked(attrs):
        if "inference_library" in attrs:
            # The attrs survived and lack Bambi's mark, so the intercepts were never moved.
            return restored
        _warn_if_unchanged(backend, variables)
    return _with_centred_intercepts(backend, restored, sample_dims)


def needs_bambi(inner: Any, posterior: xr.Dataset) -> bool:
    """Return whether only the Bambi model could turn this posterior into values of `inner`.

    That is so if Bambi dropped offsets from it, or moved an intercept. A centred design matrix in
    the graph is the sign of the latter.
    """
    from mcbhatta.ppl.pytensor_internals import is_constant, upstream

    if not is_marked(posterior.attrs):
        return False
    for parameter in inner.free_RVs:
        if (
            parameter.name not in posterior
            and parameter.name.removesuffix(OFFSET_SUFFIX) in posterior
        ):
            return True
    constants = filter(is_constant, upstream(inner.observed_RVs))
    return any(_is_centred_design(constant.data) for constant in constants)


def _is_centred_design(values: Any) -> bool:
    """Return whether this is a matrix whose columns vary about a mean of zero."""
    if not isinstance(values, np.ndarray) or values.ndim != 2 or not values.any():
        return False
    rounding = CENTRING_ERROR * np.abs(values).max()
    return bool((np.abs(values.mean(0)) < rounding).all())
