"""`add_gradients`, which finds each draw's gradient and checks that it can be trusted.

The gradients come from a PyMC or Bambi model, from arrays, or from what nutpie stored. Only a model
can be checked for walls, funnels and modes, so the other two come with a warning. Those two
need no PyMC, so the modules that load it are imported only once there is a model.

A *position* is a draw on the sampler's unconstrained space, as one flat vector. A *wall* is a place
where the density jumps or ends. A *funnel* is a posterior in which the variance of some effects
shrinks with their scale. `geometry` looks for both, and for other modes.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._checks import real_array
from mcbhatta._errors import InputError, listing, warn_user
from mcbhatta._progress import bars_shown
from mcbhatta._public import public
from mcbhatta.adapter.read.average import as_groups
from mcbhatta.adapter.read.gradients import (
    Unusable,
    at_draws,
    check_not_picked,
    gradient_group,
    position_and_gradient,
)
from mcbhatta.adapter.read.provenance import GRADIENTS, provenance_of, read_attrs
from mcbhatta.adapter.read.sample_dims import sample_layout
from mcbhatta.adapter.read.trace import as_whole_trace
from mcbhatta.core.control_variates.error_model import Geometry, contradicts
from mcbhatta.core.control_variates.regression import Gradients
from mcbhatta.ppl.context import open_model, with_draw_labels

if TYPE_CHECKING:
    from mcbhatta.ppl.geometry import Funnel

# From this narrowing on, a funnel gets a warning. A milder one only widens the error bars.
WARNED_NARROWING = 2

NO_MODEL = (
    "Without the model, it was not checked that the density has no wall or jump, and is not the "
    "funnel of a centred hierarchy. Any of those makes the error bars far too narrow. If you have "
    "the PyMC model, pass it to mb.add_gradients."
)
NO_DENSITY = (
    "The trace does not hold its log density (lp) in a form that can be checked, so nothing shows "
    "that it came from this very model. If a prior differs even slightly, the error bars are too "
    "narrow."
)


class DrawGradients(NamedTuple):
    """Each draw's position and gradient, as ``(draw, parameter)``, and what is known of them."""

    position: np.ndarray
    gradient: np.ndarray
    names: list[str]
    """A name for each parameter."""
    unchecked: str | None
    """A sentence on what could not be confirmed."""
    funnel: "Funnel | None" = None
    has_wall: bool = False
    single_mode: bool = False
    """Whether a search for other modes was made, and found none."""


def _as_columns(given: Any, name: str, draws: xr.DataArray) -> np.ndarray:
    """Return the user's array, or those of a mapping side by side, as ``(draw, parameter)``.

    Here and below, `draws` is the array from `with_draw_labels`. It serves for its sample dims and
    their labels, and not for its values.
    """
    if isinstance(given, Mapping):
        return np.hstack([_as_columns(given[key], name, draws) for key in sorted(given, key=str)])
    if isinstance(given, xr.DataArray) and set(draws.dims) <= set(given.dims):
        given = at_draws(given, draws, draws.dims).reshape(*draws.shape, -1)
    values = real_array(given, name)
    if values.shape[: draws.ndim] != draws.shape:
        raise InputError(
            f"{name} has the shape {values.shape}, but the draws have {dict(draws.sizes)}. Put "
            "those axes first, and the parameters after them."
        )
    return np.array(values.reshape(draws.size, -1), float)


def _are_alike(position: Any, gradient: Any) -> bool:
    """Return whether both are given, as two arrays or as two mappings with the same keys."""
    if position is None or gradient is None:
        return False
    if isinstance(position, Mapping) and isinstance(gradient, Mapping):
        return len(position) > 0 and set(position) == set(gradient)
    return not isinstance(position, Mapping) and not isinstance(gradient, Mapping)


def _from_arrays(position: Any, gradient: Any, draws: xr.DataArray) -> DrawGradients:
    """Return the gradients that the user or the sampler gave."""
    if not _are_alike(position, gradient):
        raise InputError(
            "Pass both position and gradient: two arrays, or dicts with the same keys."
        )
    position = _as_columns(position, "position", draws)
    gradient = _as_columns(gradient, "gradient", draws)
    if position.shape != gradient.shape:
        raise InputError(
            f"position has {position.shape[1]} parameters, and gradient has {gradient.shape[1]}. "
            "Give both on the unconstrained space."
        )
    names = [str(column) for column in range(position.shape[1])]
    return DrawGradients(position, gradient, names, unchecked=NO_MODEL)


def _from_model(model: Any, groups: Mapping[str, xr.Dataset], draws: xr.DataArray) -> DrawGradients:
    """Return the model's gradients. Raises `InputError` if it is not the model of the trace."""
    from mcbhatta.ppl.density import evaluate_checked, gradient_evaluator, pymc_model_of
    from mcbhatta.ppl.geometry import falls_away, has_wall, narrowest_funnel

    if any(read_attrs(array).is_relabelled() for array in groups["posterior"].values()):
        raise InputError(
            "Relabelled draws no longer follow the model's density. Add the gradients first, and "
            "then call mb.relabel, which keeps them."
        )
    inner_model = pymc_model_of(model)
    discrete = [value.name for value in inner_model.discrete_value_vars]
    if discrete:
        raise InputError(
            f"The model has discrete parameters ({listing(discrete)}), which have no gradient. Sum "
            "them out, as pm.Mixture and pymc_extras.marginalize do, and sample again; or use the "
            "trace as it is."
        )
    checked = evaluate_checked(model, groups, draws, gradient_evaluator)
    density, position, gradient = checked.evaluation

    # Angles are left out. A slice copies nothing, which matters for a large model.
    kept: Any = slice(None)
    if density.is_angle.any():
        kept = ~density.is_angle
    return DrawGradients(
        position=position[:, kept],
        gradient=gradient[:, kept],
        names=list(np.array(density.names)[kept]),
        unchecked=None if checked.is_confirmed else NO_DENSITY,
        funnel=narrowest_funnel(inner_model, density.columns, position, gradient),
        has_wall=has_wall(density, position, density.rounding),
        single_mode=falls_away(density, position, checked.log_density),
    )


def _stored_by_nutpie(groups: Mapping[str, xr.Dataset]) -> list[xr.DataArray] | None:
    """Return the positions and the gradients among the sampler's statistics, or None."""
    stats = groups.get("sample_stats", xr.Dataset())
    names = "unconstrained_draw", "gradient"
    if all(name in stats and stats[name].notnull().any() for name in names):
        return [stats[name] for name in names]
    return None


def _from_context(groups: Mapping[str, xr.Dataset], draws: xr.DataArray) -> DrawGradients:
    """Return the gradients of the open model, or else those that nutpie stored."""
    model = open_model()
    stored = _stored_by_nutpie(groups)
    if stored is None:
        if model is None:
            raise InputError(
                "The trace holds no gradients. Pass its model; or the arrays position= and "
                "gradient=; or sample with nutpie.sample(..., store_gradient=True, "
                "store_unconstrained=True)."
            )
        return _from_model(model, groups, draws)
    unchecked = NO_MODEL
    if model is not None:
        try:
            return _from_model(model, groups, draws)
        except InputError as mismatch:
            # The stored gradients are right even so, and the user did not name this model.
            unchecked = f"{NO_MODEL} The open model could not be used. {mismatch}"
    position, gradient = stored
    return _from_arrays(position, gradient, draws)._replace(unchecked=unchecked)


def _funnel_caveat(funnel: "Funnel") -> str:
    """Return the sentences that say what a funnel does to the results, and how to avoid it."""
    return (
        f"The model is a centred hierarchy: at one end of the range of {funnel.scale!r}, the "
        f"variance of {funnel.effects!r} is {funnel.narrowing:.1f} times smaller than usual. NUTS "
        "misses part of such a funnel even without divergences, and a higher target_accept does "
        "not cure that. So the error bars with gradients were widened, and those without may be "
        f"too narrow. Write {funnel.effects!r} in its non-centred form, as mean + scale * offset "
        "with an offset of fixed prior, and sample again."
    )


def _checked_group(gradients: DrawGradients, draws: xr.DataArray) -> tuple[xr.Dataset, list[str]]:
    """Return the group to store, and its caveats. Raises `InputError` where it would mislead."""
    if gradients.has_wall:
        raise InputError(
            "The model's density has a wall or a jump near the draws, as a Potential with a switch "
            "or a bound without a transform gives, and gradients would bias the estimates. State "
            "the bound in the prior instead, as pm.Truncated does; or use the trace as it is."
        )
    if not np.isfinite(gradients.position.sum() + gradients.gradient.sum()):
        raise InputError("Some positions or gradients are not finite. Use the trace as it is.")
    caveats = [gradients.unchecked] if gradients.unchecked else []
    narrowing = 1.0
    if gradients.funnel is not None:
        narrowing = gradients.funnel.narrowing
        if narrowing >= WARNED_NARROWING:
            caveats.append(_funnel_caveat(gradients.funnel))
    geometry = Geometry(narrowing, gradients.single_mode)
    group = gradient_group(
        draws, gradients.position, gradients.gradient, gradients.names, caveats, geometry
    )
    if gradients.unchecked:
        # No log density vouches for the gradients, so test that their terms average to zero.
        ordered_draws, chains = sample_layout(draws, draws.dims)
        if contradicts(Gradients(*position_and_gradient(group, ordered_draws, draws.dims)), chains):
            raise InputError(
                "The gradients are not those of the density that these draws follow. They must be "
                "of the log density itself, not of its negative, on the unconstrained space and "
                "with the Jacobian; and the chains must have converged."
            )
    return group, caveats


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
        The model that was sampled, with the same data. By default it is the model whose ``with``
        block is open. Without one, the gradients that nutpie stored are taken.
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
        If the model is a centred hierarchy with a narrow funnel, for which the bars are widened.
        Also if there is no model to check, or the trace has no log density by which to check it.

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
    groups = dict(as_groups(trace))
    groups["posterior"], draws = with_draw_labels(groups["posterior"])
    provenance = provenance_of(groups, "posterior")
    if provenance.method == "variational":
        raise InputError(
            "These draws come from an approximation, and not from the model's density, so its "
            "gradients cannot correct them. Sample with NUTS."
        )
    has_arrays = position is not None or gradient is not None
    if has_arrays and model is not None:
        raise InputError("Got a model and arrays. Pass only one of them.")
    try:
        ordered_draws, _ = sample_layout(draws, draws.dims)
        check_not_picked(ordered_draws, draws.dims, provenance.gradients)
        with bars_shown(progressbar):
            if has_arrays:
                gradients = _from_arrays(position, gradient, draws)
            elif model is None:
                gradients = _from_context(groups, draws)
            else:
                gradients = _from_model(model, groups, draws)
    except Unusable as reason:
        raise InputError(
            f"Gradients cannot be added, because {reason}. Pass the trace as it was sampled."
        ) from None
    groups[GRADIENTS], caveats = _checked_group(gradients, draws)
    for caveat in caveats:
        warn_user(caveat, UserWarning)
    return as_whole_trace(trace, groups)
