"""`add_gradients`."""

import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._checks import real_array
from mcbhatta._errors import InputError, listing, warn_user
from mcbhatta._memory import check_memory
from mcbhatta._progress import bars_shown, progress
from mcbhatta._public import public
from mcbhatta.adapter.read.average import as_groups
from mcbhatta.adapter.read.gradients import (
    UNCHECKED,
    Unusable,
    at_draws,
    check_not_picked,
    gradient_group,
    matched,
)
from mcbhatta.adapter.read.provenance import GRADIENTS, Provenance, provenance_of, read_attrs
from mcbhatta.adapter.read.sample_dims import find_sample_dims, sample_layout
from mcbhatta.adapter.read.trace import as_tree, groups_of, like_trace
from mcbhatta.core.mcse.controlled import contradicts
from mcbhatta.core.mcse.stein import Gradients
from mcbhatta.models import _bambi
from mcbhatta.models._walls import has_wall

# A log density that is off by this much, on average, moves a mean by half of the smallest bar.
_SAME_DENSITY, _TOO_COARSE = 2e-4, 0.01
_ROUNDINGS = 30
_NO_WALLS = "Without the model, it was not checked that the density has no wall or jump."
_NO_DENSITY = (
    "The trace does not hold its log density (lp) in a form that can be checked, so nothing shows "
    "that it came from this very model. If a prior differs even slightly, the error bars are too "
    "narrow."
)


class _Found(NamedTuple):
    position: np.ndarray
    gradient: np.ndarray
    names: list[str]
    unchecked: str | None


def _flat(given: Any, name: str, draws: xr.DataArray) -> np.ndarray:
    """The user's array, or each of a mapping's side by side, as ``(draw, parameter)``."""
    if isinstance(given, Mapping):
        return np.hstack([_flat(given[key], name, draws) for key in sorted(given, key=str)])
    if isinstance(given, xr.DataArray) and set(draws.dims) <= set(given.dims):
        given = at_draws(given, draws, draws.dims).reshape(*draws.shape, -1)
    values = real_array(given, name)
    if values.shape[: draws.ndim] != draws.shape:
        raise InputError(
            f"{name} has the shape {values.shape}, but the draws have {dict(draws.sizes)}. Put "
            "those axes first, and the parameters after them."
        )
    return np.array(values.reshape(draws.size, -1), float)


def _of_arrays(position: Any, gradient: Any, draws: xr.DataArray) -> _Found:
    keys = [set(it) if isinstance(it, Mapping) else None for it in (position, gradient)]
    if position is None or gradient is None or keys[0] != keys[1] or keys[0] == set():
        raise InputError(
            "Pass both position and gradient: two arrays, or dicts with the same keys."
        )
    position, gradient = _flat(position, "position", draws), _flat(gradient, "gradient", draws)
    if position.shape != gradient.shape:
        raise InputError(
            f"position has {position.shape[1]} parameters, and gradient has {gradient.shape[1]}. "
            "Give both on the unconstrained space."
        )
    return _Found(position, gradient, list(map(str, range(position.shape[1]))), _NO_WALLS)


def _is_same_density(ours: np.ndarray, recorded: np.ndarray, rounding: float) -> bool | None:
    """None if the record cannot tell."""
    known = np.isfinite(recorded) if recorded.ndim == 1 else np.zeros(1, bool)
    if not known.any():
        return None
    if recorded.dtype.kind == "f":
        rounding = max(rounding, _ROUNDINGS * float(np.finfo(recorded.dtype).eps))
    allowed = _SAME_DENSITY + rounding * np.abs(ours).mean()
    # NumPyro records the potential energy, which has the other sign.
    gaps = (ours[known] - sign * recorded[known] for sign in (1, -1))
    if min(np.abs(gap - np.median(gap)).mean() for gap in gaps) > allowed:
        return False
    return True if allowed < _TOO_COARSE else None


def _changed_data(model: Any, groups: Mapping[str, xr.Dataset]) -> list[str]:
    from pymc.backends.arviz import find_constants, find_observations

    changed = []
    for group, now in ("observed_data", find_observations), ("constant_data", find_constants):
        for name, values in now(model).items():
            if name in groups.get(group, ()):
                then, values = np.ravel(groups[group][name]), np.ravel(values)
                if then.shape != values.shape or not np.allclose(then, values, 1e-6, 0, True):
                    changed.append(name)
    return changed


def _evaluated(density: Any, position: np.ndarray, remedy: str) -> tuple[np.ndarray, np.ndarray]:
    heights, gradient = np.empty(len(position)), np.empty_like(position)
    try:
        with progress("Taking gradients") as report, np.errstate(all="ignore"):
            for i, place in enumerate(position):
                heights[i], gradient[i] = density(place)
                report(i + 1, len(position))
    except (ValueError, IndexError, AssertionError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise InputError(f"The model fails at these draws ({cause}). {remedy}") from None
    if not np.isfinite(heights).all():
        raise InputError(
            f"The model gives {(~np.isfinite(heights)).sum()} of the draws no density. {remedy}"
        )
    return heights, gradient


def _of_model(
    model: Any, groups: Mapping[str, xr.Dataset], draws: xr.DataArray, provenance: Provenance
) -> _Found:
    import pymc as pm

    from mcbhatta.models import _density

    posterior, remedy = groups["posterior"], _density.SAME_MODEL
    if any(read_attrs(array).is_relabelled() for array in posterior.values()):
        raise InputError(
            "Relabelled draws no longer follow the model's density. Add the gradients first, and "
            "then call mb.relabel, which keeps them."
        )
    variables: Any = posterior
    if _bambi.is_bambi(model):
        model, variables = _bambi.pymc_model(model), _bambi.as_sampled(model, variables, draws.dims)
    elif not isinstance(model, pm.Model):
        raise InputError(f"model must be a PyMC or a Bambi model, not a {type(model).__name__}.")
    elif posterior.attrs.get("modeling_interface") == "bambi":
        raise InputError("Bambi changes a trace after sampling. Pass the Bambi model itself.")
    values = _density.parameters(model, variables, draws.dims)
    check_memory(3 * sum(it.nbytes for it in values), "Adding gradients", "Thin the draws first.")
    density = _density.compiled(model, values)
    with np.errstate(all="ignore"):
        position = _density.unconstrained(model, density, values)
    if outside := [density.names[i] for i in np.flatnonzero(~np.isfinite(position).all(0))]:
        raise InputError(
            f"Some draws lie on or beyond a bound of {listing(outside, 4)}. {remedy} If they were "
            "only rounded onto it, let nutpie store the gradients, and leave out the model."
        )
    heights, gradient = _evaluated(density, position, remedy)
    rounding, same = max(_ROUNDINGS * float(np.finfo(density.dtype).eps), 1e-9), None
    if isinstance(provenance.log_density, xr.DataArray):
        recorded = at_draws(provenance.log_density, draws, draws.dims)
        same = _is_same_density(heights, recorded, rounding)
    if same is False:
        raise InputError(
            "The trace did not come from this model: its log density (lp) differs from the "
            f"model's by more than a constant, so a prior or the data differ. {remedy}"
        )
    if same is None and (changed := _changed_data(model, groups)):
        raise InputError(f"The data {listing(changed)} differ from the trace's. {remedy}")
    if has_wall(density, position, rounding):
        raise InputError(
            "The model's density has a wall or a jump near the draws, as a Potential with a switch "
            "or a bound without a transform gives, and gradients would bias the estimates. State "
            "the bound in the prior instead, as pm.Truncated does; or use the trace as it is."
        )
    kept: Any = ~density.wraps if density.wraps.any() else slice(None)
    names = list(np.array(density.names)[kept])
    return _Found(position[:, kept], gradient[:, kept], names, None if same else _NO_DENSITY)


def _open_model() -> Any:
    pymc = sys.modules.get("pymc")
    model = pymc and pymc.Model.get_context(error_if_none=False)
    if model is None:
        raise InputError(
            "The trace holds no gradients. Pass its model; or the arrays position= and gradient=; "
            "or sample with nutpie.sample(..., store_gradient=True, store_unconstrained=True)."
        )
    return model


def _labelled(groups: dict[str, xr.Dataset]) -> tuple[dict[str, xr.Dataset], xr.DataArray, int]:
    """With labels on the draws, which keep the groups in step; one value a draw; the chains."""
    posterior = groups["posterior"]
    first = max(posterior.values(), key=lambda array: "draw" in array.coords or array.ndim > 0)
    dims = find_sample_dims(first, None, posterior.attrs.get("sample_dims"))
    numbers = {dim: range(first.sizes[dim]) for dim in dims if dim not in first.coords}
    one = first.isel({dim: 0 for dim in first.dims if dim not in dims}, drop=True)
    draws = one.transpose(*dims).assign_coords(numbers)
    chains = sample_layout(draws, dims)[1]
    return groups | {"posterior": posterior.assign_coords(numbers)}, draws, chains


@public("add_gradients")
def add_gradients(
    trace: Any,
    model: Any = None,
    *,
    position: Any = None,
    gradient: Any = None,
    progressbar: bool = True,
) -> Any:
    """Add each draw's gradient to a trace, so that the analyses have smaller Monte Carlo errors.

    From the gradients come series whose posterior mean is known to be zero. `estimate`, `summary`,
    `compare`, `moments` and `distance` use them as control variates, which is often worth tens to
    thousands of times as many draws.

    Parameters
    ----------
    trace : InferenceData, DataTree or other draws
        From any MCMC sampler, as it was sampled. It may have been thinned, saved and loaded.
    model : pymc.Model or bambi.Model, optional
        The model that was sampled, with the same data. By default the gradients that nutpie
        stored are taken, or else those of the model whose ``with`` block is open.
    position : array, DataArray or dict, optional
        In place of a model: each draw on the sampler's unconstrained space, as
        ``(chain, draw, parameter)``, or a dict of arrays that start with those two axes.
    gradient : array, DataArray or dict, optional
        Likewise, the gradient of the log density on that space, which includes the Jacobian.

    Returns
    -------
    InferenceData or DataTree
        A new trace that shares the old one's arrays. Its group ``gradients`` holds ``position``
        and ``gradient``.

    Raises
    ------
    InputError
        If the trace did not come from this model and data; or if gradients would mislead, as for a
        variational fit, a discrete parameter, a density with a wall, or draws picked by value.

    Warns
    -----
    UserWarning
        If the trace has no log density by which to check the model.

    See Also
    --------
    mcbhatta.estimate : Its ``gain`` says what the gradients were worth.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> x = np.random.default_rng(1).normal(size=(4, 1000))  # the log-odds, a standard normal
    >>> trace = mb.add_gradients({"p": 1 / (1 + np.exp(-x))}, position=x, gradient=-x)
    >>> round(float(mb.estimate(trace).estimate), 4)
    0.5
    """
    groups, draws, chains = _labelled(as_groups(trace))
    provenance, stats = provenance_of(groups, "posterior"), groups.get("sample_stats", xr.Dataset())
    if provenance.method == "variational":
        raise InputError(
            "These draws come from an approximation, and not from the model's density, so its "
            "gradients cannot correct them. Sample with NUTS."
        )
    stored = [stats.get(name) for name in ("unconstrained_draw", "gradient")]
    try:
        check_not_picked(sample_layout(draws, draws.dims)[0], draws.dims)
        if position is not None or gradient is not None:
            if model is not None:
                raise InputError("Got a model and arrays. Pass only one of them.")
            found = _of_arrays(position, gradient, draws)
        elif model is None and all(it is not None and it.notnull().any() for it in stored):
            found = _of_arrays(stored[0], stored[1], draws)
        else:
            with bars_shown(progressbar):
                found = _of_model(
                    _open_model() if model is None else model, groups, draws, provenance
                )
    except Unusable as reason:
        raise InputError(
            f"Gradients cannot be added, because {reason}. Pass the trace as it was sampled."
        ) from None
    if not np.isfinite(found.position.sum() + found.gradient.sum()):
        raise InputError("Some positions or gradients are not finite. Use the trace as it is.")
    group = gradient_group(draws, found.position, found.gradient, found.names)
    if found.unchecked:
        ordered = sample_layout(draws, draws.dims)[0]
        if contradicts(Gradients(*matched(group, ordered, draws.dims)), chains):
            raise InputError(
                "The gradients are not those of the density that these draws follow. They must be "
                "of the log density itself, not of its negative, on the unconstrained space and "
                "with the Jacobian; and the chains must have converged."
            )
        group.attrs[UNCHECKED] = found.unchecked
    if found.unchecked == _NO_DENSITY:
        warn_user(_NO_DENSITY, UserWarning)
    groups[GRADIENTS] = group
    whole = groups_of(trace) is not None and not isinstance(trace, dict)
    return like_trace(trace, groups) if whole else as_tree(groups)
