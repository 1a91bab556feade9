"""The terms of a PyMC or Bambi model's log density, at the draws of its trace.

A prior's term is its density on the unconstrained space, with the Jacobian. Raising that to a power
scales a Dirichlet's pseudo-counts, and has an effect even where the prior is flat on its own scale.
An observation is whatever PyMC gives a log likelihood of its own, such as a row of a Multinomial.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import clone_replace

from mcbhatta._errors import warn_user
from mcbhatta._progress import progress, waiting
from mcbhatta.adapter.labels.labels import label_as_text
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.log_terms import LogTerms, observation_names, rows_at
from mcbhatta.analysis.advice import can_be_collapsed
from mcbhatta.ppl import pymc_internals
from mcbhatta.ppl.context import with_draw_labels
from mcbhatta.ppl.density import Evaluator, evaluate_checked, kept_with, pymc_model_of
from mcbhatta.ppl.priors import scalable_priors
from mcbhatta.ppl.pytensor_internals import SHAPE_MODE, quiet_about_blas, shape_of
from mcbhatta.ppl.spool import Spool
from mcbhatta.relabelling.undoing import with_labels_as_drawn

# PyMC splits a variable with missing values into two, whose names end so.
_SEEN_SUFFIX = "_observed"
_MISSING_SUFFIX = "_unobserved"

_UNCONFIRMED = (
    "The trace does not hold its log density (lp) in a form that can be checked, so nothing shows "
    "that it came from this very model. If a prior differs, the result is wrong."
)
_COLLAPSED = "p was drawn given its own counts, so fit with collapsed=False"


class _CompiledTerms(NamedTuple):
    """A model's terms as one function. It must not refer to the model, which is its cache key."""

    function: Any
    """Takes one unconstrained draw. It gives the whole log density followed by each prior's, in
    one array, and then the log likelihoods of each observed variable."""
    dtypes: list[str]
    """Those of the function's inputs."""
    prior_names: list[str]
    observed_names: list[str]
    not_judged: dict[str, str]


class _Evaluated(NamedTuple):
    """The terms at all draws, apart from the log likelihoods, which are in a spool."""

    compiled: _CompiledTerms
    log_priors: np.ndarray
    """``(prior, draw)``."""
    shapes: list[tuple[int, ...]]
    """The shape of each observed variable's log likelihoods."""


def _compile(model: pm.Model) -> _CompiledTerms:
    """Return the model's terms, and what cannot be judged among them."""
    priors, reasons = scalable_priors(model)
    not_judged = {f"the prior of {name}": reason for name, reason in reasons.items()}
    for potential in model.potentials:
        not_judged[f"the Potential {potential.name}"] = "it is neither a prior nor an observation"
    observed = []
    for rv in model.observed_RVs:
        if pymc_internals.total_sizes(rv) is None:
            observed.append(rv)
        else:
            not_judged[f"the observations of {rv.name}"] = "they are a minibatch"
    if not observed:
        not_judged["the observations"] = "the model gives them no terms of their own"

    variables = [*model.basic_RVs, *model.potentials]
    with waiting("Compiling the model's densities"), quiet_about_blas():
        terms = dict(zip(variables, model.logp(variables, sum=False), strict=True))
        total = pt.sum([term.sum() for term in terms.values()])
        sums = pt.stack([total, *(terms[rv].sum() for rv in priors)])
        function = model.compile_fn(
            [sums, *(terms[rv] for rv in observed)],
            inputs=model.value_vars,
            point_fn=False,
            on_unused_input="ignore",
            trust_input=True,
        )
    return _CompiledTerms(
        function=function,
        dtypes=[value.dtype for value in model.value_vars],
        prior_names=[rv.name for rv in priors],
        observed_names=[rv.name for rv in observed],
        not_judged=not_judged,
    )


def _evaluate(
    compiled: _CompiledTerms, spool: Spool, unconstrained: list[np.ndarray]
) -> tuple[np.ndarray, _Evaluated]:
    """Return each draw's log density and its terms, and put its log likelihoods in the spool."""
    inputs = list(map(np.ascontiguousarray, unconstrained, compiled.dtypes))
    draw_count = len(inputs[0])
    sums = np.empty((1 + len(compiled.prior_names), draw_count))
    with progress("Evaluating the model") as report:
        for draw in range(draw_count):
            # The ellipsis keeps a single number an array, as the compiled function needs.
            sums[:, draw], *likelihoods = compiled.function(*(x[draw, ...] for x in inputs))
            if likelihoods:
                spool.append(np.concatenate(likelihoods, axis=None))
            report(draw + 1, draw_count)
    shapes = [np.shape(likelihood) for likelihood in likelihoods]
    return sums[0], _Evaluated(compiled=compiled, log_priors=sums[1:], shapes=shapes)


def _evaluator(
    spool: Spool, model: pm.Model, unconstrained: list[np.ndarray]
) -> Evaluator[_Evaluated]:
    """Return the evaluator of the model's terms, which are compiled only if they have changed."""
    compiled = kept_with(model, "terms", partial(_compile, model))
    return partial(_evaluate, compiled, spool)


# The names of the observations


def _labelled_terms(model: pm.Model, name: str, shape: tuple[int, ...]) -> xr.DataArray:
    """Return an array of this shape, with the labels of the variable's leading dims."""
    model_dims = pymc_internals.dims_by_name(model).get(name, ())
    # The axes get names of their own, since a variable may have one dim twice.
    axes = [str(axis) for axis in range(len(shape))]
    coords = {}
    for axis, dim, size in zip(axes, model_dims, shape, strict=False):
        labels = model.coords.get(dim)
        if labels is not None and len(labels) == size:
            coords[axis] = pd.Index(list(labels), tupleize_cols=False).map(_as_label)
    return xr.DataArray(np.zeros(shape, bool), coords, axes)


def _as_label(label: Any) -> Any:
    """Return one of a model's labels as a trace would show it."""
    return label_as_text(label) if isinstance(label, tuple) else label


def _seen_entries(model: pm.Model, whole_name: str) -> np.ndarray:
    """Return where a variable with missing values was observed, as a mask of its whole shape."""
    seen = model[whole_name + _SEEN_SUFFIX]
    missing = model[whole_name + _MISSING_SUFFIX]
    markers = {
        seen: pt.constant(np.ones(shape_of(seen), seen.dtype)),
        missing: pt.constant(np.zeros(shape_of(missing), missing.dtype)),
    }
    marked = clone_replace(model[whole_name], markers, rebuild_strict=False)
    return marked.eval(mode=SHAPE_MODE) == 1


def _names_of_observations(model: pm.Model, name: str, shape: tuple[int, ...]) -> list[str]:
    """Return a name for each term of an observed variable, whose terms have this shape."""
    if not pymc_internals.is_partly_observed(model, name):
        return observation_names(name, _labelled_terms(model, name, shape))

    whole_name = name.removesuffix(_SEEN_SUFFIX)
    is_seen = _seen_entries(model, whole_name)
    if shape != (is_seen.sum(),):
        # A multivariate distribution keeps a term for each whole row.
        return observation_names(whole_name, _labelled_terms(model, whole_name, shape))
    all_names = observation_names(whole_name, _labelled_terms(model, whole_name, is_seen.shape))
    return [all_names[position] for position in np.flatnonzero(is_seen)]


def model_terms(
    model: Any, groups: Mapping[str, xr.Dataset], draws: Draws, coords: Any, spool: Spool
) -> LogTerms:
    """Return the terms at the `draws`, which were read from the `groups` with these `coords`.

    The log likelihoods can be read for as long as the spool is open.
    """
    inner_model = pymc_model_of(model)
    posterior, all_draws = with_draw_labels(groups["posterior"])
    parameter_names = [rv.name for rv in inner_model.free_RVs]
    posterior = with_labels_as_drawn(groups, posterior, parameter_names)
    unlabelled_dims = set(all_draws.dims) - set(groups["posterior"].coords)
    rows = rows_at(all_draws.drop_vars(unlabelled_dims), all_draws.dims, draws, coords)

    checked = evaluate_checked(
        model, {**groups, "posterior": posterior}, all_draws, partial(_evaluator, spool), rows
    )
    if not checked.is_confirmed:
        warn_user(_UNCONFIRMED, UserWarning)
    compiled, log_priors, shapes = checked.evaluation

    not_judged = dict(compiled.not_judged)
    observations = []
    if can_be_collapsed(draws) and draws.name not in inner_model.named_vars:
        # No reweighting of the other parameters takes a group's counts out of such a p.
        not_judged["the observations"] = _COLLAPSED
    else:
        for name, shape in zip(compiled.observed_names, shapes, strict=True):
            observations += _names_of_observations(inner_model, name, shape)
    return LogTerms(
        priors=dict(zip(compiled.prior_names, log_priors, strict=True)),
        observations=observations,
        likelihood_blocks=spool.blocks,
        not_judged=not_judged,
    )
