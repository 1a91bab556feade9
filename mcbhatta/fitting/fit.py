"""`fit`: choose a method, sample a model, estimate, and check the model.

A fit has two steps, which the command line and `evaluate` also take. `make_plan` checks the options
and sets up a sampler, so that most mistakes are refused before any sampling. `fit_plan` then runs
that *plan*, and warns of what it finds.

A *cell* is one count of the table. A model is *collapsed* if p is integrated out of it.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from mcbhatta import models
from mcbhatta._checks import choice, real_array
from mcbhatta._errors import InputError, ModelWarning, listing, suggestion, warn_user
from mcbhatta._fitted import Fit, seeded_generator
from mcbhatta._progress import bars_shown
from mcbhatta._public import public
from mcbhatta.adapter.labels.count_containers import as_labelled
from mcbhatta.adapter.labels.labels import with_plain_labels
from mcbhatta.adapter.read.provenance import as_attrs
from mcbhatta.adapter.read.trace import as_native, groups_of, like_trace
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.core.losses import SQUARED, check_loss
from mcbhatta.fitting.catalogue import Arguments, Model, find_model, split_options
from mcbhatta.fitting.criticism import absent_bitstrings, criticise
from mcbhatta.fitting.direct_fits import DIRECT_OPTIONS, check_table_fits
from mcbhatta.fitting.sampling import Sampler, sample_and_estimate
from mcbhatta.models._inputs import prepare_counts

METHODS = ("auto", "nuts", "direct")

# The method "auto" takes NUTS up to this many cells. Its time and its trace grow with the table: by
# default the trace holds 4000 draws of each cell, which is 64 MB at this size.
NUTS_UP_TO = 2000

# The default cap on the draws of one run toward `target_mcse`. It bounds the time and the memory
# that too small a target can cost.
_MAX_DRAWS = 400_000

# Uncollapsed, a hierarchical model narrows into a funnel as κ grows, so NUTS needs smaller steps.
_UNCOLLAPSED_TARGET_ACCEPT = 0.97

# With `parent`, the means of the groups' classes form such a funnel, even if p is integrated out.
_NESTED_TARGET_ACCEPT = 0.99


@public("fit")
def fit(
    counts: Any,
    model: str = "dirichlet",
    *,
    method: str = "auto",
    parent: Any = None,
    transpose: bool = False,
    loss: str = SQUARED,
    target_mcse: float | None = None,
    max_draws: int = _MAX_DRAWS,
    resume: Any = None,
    random_seed: Any = None,
    prior: Any = None,
    kappa_prior: tuple[float, float] | None = None,
    factors: int | None = None,
    collapsed: bool | None = None,
    trials: Any = None,
    false_positive: Any = None,
    false_negative: Any = None,
    error_prior: tuple[float, float] | None = None,
    confusion: Any = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    target_accept: float | None = None,
    progressbar: Any = None,
    **options: Any,
) -> Fit:
    """Fit one of `mb.models` and estimate its probabilities.

    Parameters
    ----------
    model : {"dirichlet", "hierarchical", "factor", "noisy_coin", "noisy_multinomial"}
        For many groups and categories, use ``"factor"``, which learns which groups are alike. The
        noisy coin takes ``[successes, failures]``, or the successes with `trials`.
    method : {"auto", "nuts", "direct"}
        ``"nuts"`` is PyMC, with nutpie if it is installed. ``"direct"`` is the Dirichlet model's
        closed form, or a model's own sampler; its ``p`` is computed when it is read. ``"auto"`` is
        direct for the factor model, and otherwise above 2000 cells, unless an option asks for PyMC.
    target_mcse : float, optional
        Sample afresh, with more draws, until no entry's Monte Carlo error is above this. The factor
        model keeps its chains, and gets more.
    max_draws : int
        The cap for `target_mcse`, on the draws of one run over all its chains. Reaching it warns.
    resume : trace, optional
        An earlier fit of the factor model to these counts. Its chains go on from where they ended,
        and `tune` counts the sweeps that they have had. With more `chains` and neither `tune` nor
        `draws`, its draws are kept, and only the new chains are run.
    collapsed : bool, optional
        Whether the hierarchical or factor model integrates p out, as by default. Its trace has
        ``p`` either way.
    trials : int or array, optional
        For the noisy coin, all trials.
    confusion : array, optional
        For the noisy multinomial: ``confusion[i, j]`` is the known probability that category i is
        reported as j, so its rows sum to one. It need not be square.
    draws : int, optional
        In each chain: 1000, or with thousands of categories and the direct method as few as 250.
        The factor model runs 16 chains of 12 to 100.
    false_positive : float or (int, int)
        The known rate at which a failure is reported as a success, or calibration counts ``(errors,
        tested)`` to learn it from.
    false_negative : float or (int, int)
        Likewise, for a success reported as a failure.
    error_prior : (float, float)
        The Beta prior of a rate that is learnt.
    **options
        Any other keyword of ``pm.sample``. It asks for NUTS.

    Returns
    -------
    result : xarray.Dataset
        As from `estimate`, with ``method`` and ``model_check`` among its attrs.
    trace : InferenceData or DataTree
        In the container of the installed ArviZ.

    Warns
    -----
    ModelWarning
        If the prior outweighs the data, or the model does not fit them. ``risk`` holds only if the
        model does.
    ReliabilityWarning
        If any error bar cannot be trusted.

    See Also
    --------
    mcbhatta.evaluate : Scores a model's estimates against held-out counts.
    mcbhatta.read_counts : Reads a table of counts.
    mcbhatta.estimate : For a model of your own.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> counts = [[9, 3, 0, 0], [7, 4, 1, 0], [8, 1, 0, 2]]
    >>> result, trace = mb.fit(counts, "hierarchical", method="direct", random_seed=1)
    >>> result.estimate.values[0].round(1)
    array([0.7, 0.2, 0. , 0. ])
    """
    check_loss(loss)
    record = find_model(model)
    options |= without_none(
        parent=parent,
        resume=resume,
        prior=prior,
        kappa_prior=kappa_prior,
        factors=factors,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        target_accept=target_accept,
        progressbar=progressbar,
        collapsed=collapsed,
        trials=trials,
        false_positive=false_positive,
        false_negative=false_negative,
        error_prior=error_prior,
        confusion=confusion,
    )
    check_table_fits(counts)
    # With trials=, the counts are successes alone, and no table of categories.
    if transpose or "trials" not in options:
        counts = prepare_counts(counts, parent, transpose=transpose)
    plan = make_plan(counts, record, method, options)
    with bars_shown(options.get("progressbar", True)):
        result, trace = fit_plan(plan, loss, target_mcse, max_draws, random_seed)
    return Fit(result, as_native(trace))


def without_none(**keywords: Any) -> Arguments:
    """Return the keywords that the user gave, which are those that are not None."""
    return {name: value for name, value in keywords.items() if value is not None}


# Making a plan


class Plan(NamedTuple):
    """A fit that is ready to run."""

    model: Model
    arguments: Arguments
    """The arguments of the model's builder, less ``collapsed``."""
    method: str
    """Either ``"nuts"`` or ``"direct"``."""
    sampler: Sampler


def make_plan(
    counts: Any,
    model: Model,
    method: str,
    options: Arguments,
    *,
    nuts_up_to: int = NUTS_UP_TO,
    caller: Callable[..., Any] = fit,
) -> Plan:
    """Return the plan for fitting a model to the counts, with the options of model and sampler.

    The method ``"auto"`` prefers NUTS for a table of up to `nuts_up_to` cells. `caller` is the
    public function that got the options, which the error messages name.
    """
    choice(method, "method", METHODS)
    if "seed" in options:
        # Some samplers would ignore it without a word.
        raise InputError(f"mb.{caller.__name__} has no keyword seed. Pass random_seed=.")
    model_options, sampler_options = split_options(model, options)
    collapsed = model_options.pop("collapsed", True)
    resume = sampler_options.pop("resume", None)
    arguments = model.arguments(counts, model_options)
    cells = real_array(as_labelled(counts), "counts").size

    only_for_nuts = sorted(set(sampler_options) - DIRECT_OPTIONS)
    # The check imports PyMC, so it is made only for options that ask for PyMC anyway.
    if only_for_nuts:
        _refuse_unknown_options(model, sampler_options, caller)
    if not collapsed:
        only_for_nuts.append("collapsed=False")

    if method == "auto":
        can_be_direct = model.direct_sampler is not None and not only_for_nuts
        prefers_direct = model.always_direct or cells > nuts_up_to
        method = "direct" if can_be_direct and prefers_direct else "nuts"
    can_resume = method == "direct" and model.resumable
    if resume is not None and not can_resume:
        raise InputError(
            "Only the factor model's own sampler can go on from a trace. Pass model='factor' "
            "(--model factor) and no option of NUTS, or leave out resume."
        )

    if method == "direct":
        direct_options = sampler_options | {"resume": resume}
        sampler = _direct_sampler(model, arguments, direct_options, only_for_nuts)
    else:
        sampler = _nuts_sampler(model, arguments, sampler_options, cells, collapsed=collapsed)
    return Plan(model=model, arguments=arguments, method=method, sampler=sampler)


def _refuse_unknown_options(
    model: Model, sampler_options: Arguments, caller: Callable[..., Any]
) -> None:
    """Raise if an option is not one of ``pm.sample``, and suggest what may have been meant."""
    from mcbhatta.ppl.pymc_internals import sampler_keywords

    known = sampler_keywords()
    unknown = set(sampler_options) - known
    if not unknown:
        return
    name = min(unknown)
    guess = suggestion(name, [*inspect.signature(caller).parameters, *sorted(known)])
    raise InputError(
        f"Neither mb.{caller.__name__}, the {model.name} model nor pm.sample has a keyword "
        f"{name!r}.{guess} The model takes {listing(model.options)}."
    )


def _direct_sampler(
    model: Model, arguments: Arguments, options: Arguments, only_for_nuts: list[str]
) -> Sampler:
    """Return the model's direct sampler. Raise if it has none, or if any option asks for NUTS."""
    if model.direct_sampler is None:
        raise InputError(f"The {model.name} model has no direct method. Use method='nuts'.")
    if only_for_nuts:
        raise InputError(
            f"The direct method does not take {listing(only_for_nuts)}; of pm.sample's options it "
            f"takes {listing(sorted(DIRECT_OPTIONS))}. Leave that out, or use method='nuts'."
        )
    return model.direct_sampler(options, **arguments)


def _nuts_sampler(
    model: Model, arguments: Arguments, options: Arguments, cells: int, *, collapsed: bool
) -> Sampler:
    """Return NUTS on the model's PyMC form, with steps small enough for that form."""
    from mcbhatta.fitting.nuts_fits import NutsSampler

    build = partial(getattr(models, model.name), **arguments)
    if model.collapsible:
        build = partial(build, collapsed=collapsed)

    if "parent" in arguments:
        target_accept = _NESTED_TARGET_ACCEPT
    elif collapsed:
        target_accept = model.target_accept
    else:
        target_accept = max(model.target_accept, _UNCOLLAPSED_TARGET_ACCEPT)
    return NutsSampler(
        build, options, cells=cells, target_accept=target_accept, binary=model.binary
    )


# Running a plan


def fit_plan(
    plan: Plan,
    loss: str = SQUARED,
    target_mcse: float | None = None,
    max_draws: int = _MAX_DRAWS,
    random_seed: Any = None,
) -> Fit:
    """Return the result and the trace of a plan, and give the warnings of `fit`.

    A direct trace stays a DataTree, so that ArviZ need not be imported.
    """
    rng, seed_attrs = seeded_generator(random_seed)
    outcome = sample_and_estimate(plan.sampler, loss, target_mcse, max_draws, rng)
    result = outcome.estimate.result
    trace = _with_covariates(outcome.trace, plan.arguments.get("counts"))
    criticism = criticise(plan.model.predictive(trace, **plan.arguments), rng)

    warn_of_problems(outcome.estimate.problems(), outcome.shortfall)
    if criticism:
        warn_user(criticism, ModelWarning)
        _mark_as_misfit(trace, plan.model)
    bitstring_warning = absent_bitstrings(result)
    if bitstring_warning:
        warn_user(bitstring_warning, ModelWarning)

    result.attrs |= {
        "model": plan.model.name,
        "method": plan.method,
        "model_check": criticism if criticism else "passed",
        **seed_attrs,
    }
    return Fit(result, trace)


def _with_covariates(trace: Any, counts: Any) -> Any:
    """Return the trace with the table's columns of labels, such as each group's site.

    They go into its constant data, because ArviZ cannot take them as coords of p.
    """
    if not isinstance(counts, xr.DataArray):
        return trace
    columns = {}
    for name, coord in counts.coords.items():
        if coord.ndim > 0 and name not in counts.xindexes:
            columns[name] = coord.variable
    if not columns:
        return trace

    groups = groups_of(trace) or {}
    labels = {dim: groups["posterior"][dim].values for dim in counts.dims}
    covariates = with_plain_labels(xr.Dataset(coords=columns))
    constants = groups.get("constant_data", xr.Dataset()).assign(covariates.variables)
    used_labels = {dim: values for dim, values in labels.items() if dim in constants.dims}
    return like_trace(trace, groups | {"constant_data": constants.assign_coords(used_labels)})


def _mark_as_misfit(trace: Any, model: Model) -> None:
    """Note in the trace that the model failed its check, for later analyses to see.

    p gets the note too, since it may be taken out of the trace.
    """
    posterior = trace["posterior"]
    posterior.attrs |= as_attrs(misfit=model.name)
    if "p" in posterior:
        posterior["p"].attrs |= as_attrs(misfit=model.name)
