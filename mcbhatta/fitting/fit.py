"""`fit`: choose a method, sample a model, estimate, and check the model."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta import models
from mcbhatta._checks import (
    check_memory,
    choice,
    fits_in_memory,
    number_between,
    real_array,
    whole_number,
)
from mcbhatta._errors import InputError, ModelWarning, listing, suggestion, warn_user
from mcbhatta._fitted import Fit, seeded_generator
from mcbhatta._progress import bars_shown
from mcbhatta._public import public
from mcbhatta.adapter.labels.count_containers import as_labelled
from mcbhatta.adapter.labels.labels import with_plain_labels
from mcbhatta.adapter.read.provenance import as_attrs
from mcbhatta.adapter.read.trace import as_native, groups_of, like_trace, open_group
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.precision import projected_draws
from mcbhatta.core.losses import SQUARED, check_loss
from mcbhatta.core.mcse.series import MIN_DRAWS
from mcbhatta.fitting import direct_fits
from mcbhatta.fitting.catalogue import Arguments, Model, find_model, split_options
from mcbhatta.fitting.criticism import absent_bitstrings, criticise
from mcbhatta.fitting.run import Sampler
from mcbhatta.models._inputs import prepared

METHODS = ("auto", "nuts", "direct")
# Up to this many cells NUTS takes well under a minute, and its trace about 100 MB.
NUTS_UP_TO = 2000
# Uncollapsed, a hierarchical model narrows into a funnel as κ grows. So does its level of classes.
_FUNNEL_ACCEPTANCE, _NESTED_ACCEPTANCE = 0.97, 0.99
# The projected number of draws is itself noisy; a margin usually saves another run.
_MARGIN = 1.3


class Plan(NamedTuple):
    model: Model
    arguments: Arguments
    """Of the model's builder, less ``collapsed``."""
    method: str
    sampler: Sampler


def given(**keywords: Any) -> Arguments:
    return {name: value for name, value in keywords.items() if value is not None}


def _refuse_unknown(model: Model, settings: Arguments, caller: Callable[..., Any]) -> None:
    from mcbhatta.fitting.nuts_fits import sampler_keywords

    known = sampler_keywords()
    for name in sorted(set(settings) - known):
        guess = suggestion(name, [*inspect.signature(caller).parameters, *sorted(known)])
        raise InputError(
            f"Neither mb.{caller.__name__}, the {model.name} model nor pm.sample has a keyword "
            f"{name!r}.{guess} The model takes {listing(model.options)}."
        )


def plan(
    counts: Any,
    model: Model,
    method: str,
    options: Arguments,
    nuts_up_to: int = NUTS_UP_TO,
    caller: Callable[..., Any] | None = None,
) -> Plan:
    """`caller` is the public function that got the options, if that is not `fit`."""
    caller = caller or fit
    choice(method, "method", METHODS)
    if "seed" in options:
        # Some samplers would ignore it without a word.
        raise InputError(f"mb.{caller.__name__} has no keyword seed. Pass random_seed=.")
    of_model, settings = split_options(model, options)
    collapsed, resume = of_model.pop("collapsed", True), settings.pop("resume", None)
    arguments = model.arguments(counts, of_model)
    cells = real_array(as_labelled(counts), "counts").size
    for_nuts = sorted(set(settings) - direct_fits.OPTIONS) + (
        [] if collapsed else ["collapsed=False"]
    )
    if set(settings) - direct_fits.OPTIONS:
        _refuse_unknown(model, settings, caller)
    if method == "auto":
        suits = model.always_direct or cells > nuts_up_to
        method = "direct" if model.direct and suits and not for_nuts else "nuts"
    if resume is not None and not (method == "direct" and model.resumable):
        raise InputError(
            "Only the factor model's own sampler can go on from a trace. Pass model='factor' "
            "(--model factor) and no option of NUTS, or leave out resume."
        )
    if method == "direct":
        if model.direct is None:
            raise InputError(f"The {model.name} model has no direct method. Use method='nuts'.")
        if for_nuts:
            raise InputError(
                f"The direct method does not take {listing(for_nuts)}; of pm.sample's options it "
                f"takes {listing(sorted(direct_fits.OPTIONS))}. Leave that out, or use "
                "method='nuts'."
            )
        return Plan(
            model, arguments, method, model.direct(settings | {"resume": resume}, **arguments)
        )
    from mcbhatta.fitting.nuts_fits import nuts_sampler

    form = {"collapsed": collapsed} if model.collapsible else {}
    build = partial(getattr(models, model.name), **arguments, **form)
    accept = model.target_accept if collapsed else max(model.target_accept, _FUNNEL_ACCEPTANCE)
    if "parent" in arguments:
        accept = _NESTED_ACCEPTANCE
    return Plan(
        model, arguments, method, nuts_sampler(build, cells, accept, model.binary, settings)
    )


def run_sampler(sampler: Sampler, draws: int, rng: np.random.Generator) -> Any:
    work = f"Fitting this table with {sampler.chains} chain(s) of {draws:,} draws"
    check_memory(sampler.bytes_needed(draws), work, sampler.remedy)
    return sampler.sample(draws, rng)


def _with_covariates(trace: Any, counts: Any) -> Any:
    """The table's columns of labels, as constant data: ArviZ cannot take them as coords of p."""
    if not isinstance(counts, xr.DataArray):
        return trace
    names = [name for name, it in counts.coords.items() if it.ndim and name not in counts.xindexes]
    if not names:
        return trace
    groups = groups_of(trace) or {}
    labels = {dim: groups["posterior"][dim].values for dim in counts.dims}
    covariates = with_plain_labels(
        xr.Dataset(coords={name: counts[name].variable for name in names})
    )
    constants = groups.get("constant_data", xr.Dataset()).assign(covariates.variables)
    used = {dim: labels[dim] for dim in labels if dim in constants.dims}
    return like_trace(trace, groups | {"constant_data": constants.assign_coords(used)})


def fit_plan(
    chosen: Plan,
    loss: str = SQUARED,
    target_mcse: float | None = None,
    max_draws: int = 400_000,
    random_seed: Any = None,
) -> Fit:
    """As `fit`. A direct trace stays a DataTree, so that ArviZ need not be imported."""
    sampler, (rng, attrs) = chosen.sampler, seeded_generator(random_seed)
    draws, most = sampler.draws, whole_number(max_draws, "max_draws")
    limit, shortfall, drifts = f"max_draws={max_draws}", None, False
    if target_mcse is not None:
        number_between(target_mcse, "target_mcse", 0, math.inf)
        draws = min(max(draws, MIN_DRAWS), max(most // sampler.chains, 1))
    while True:
        trace = run_sampler(sampler, draws, rng)
        labelled = sampler.estimate(trace, loss)
        result = labelled.result
        problems = labelled.problems()
        worst = float(result["mcse"].max())
        step = draws if sampler.with_chains else sampler.chains
        if target_mcse is None or worst <= target_mcse or sampler.chains * draws + step > most:
            break
        # More chains do nothing for the part of the bar that is drift.
        widening = (open_group(trace, "posterior").provenance.widening or (1, 1))[0]
        if drifts := worst * math.sqrt(1 - widening**-2) >= target_mcse:
            break
        steps = min(math.ceil(_MARGIN * projected_draws(result, target_mcse) / step), most // step)
        if sampler.with_chains:
            sampler = sampler.with_chains(max(steps, sampler.chains + 1), trace)
        else:
            draws = steps
        if not fits_in_memory(sampler.bytes_needed(draws)):
            limit = "the limit of memory"
            break
    trace = _with_covariates(sampler.finish(trace, rng), chosen.arguments.get("counts"))
    if target_mcse is not None:
        result.attrs["target_mcse"] = target_mcse
        if drifts:
            shortfall = (
                f"Stopped with an MC error of {worst:.2g}, above target_mcse={target_mcse:g}, "
                "because the chains still creep, which more chains cannot mend. Warm up for "
                "several times as long, with tune= (--tune) and resume=trace (--resume)."
            )
        elif worst > target_mcse:
            shortfall = (
                f"Stopped at {limit} with an MC error of {worst:.2g}, above "
                f"target_mcse={target_mcse:g}. About {projected_draws(result, target_mcse):,} "
                "draws would meet it."
            )
            if open_group(trace, "posterior").provenance.log_density is not None:
                shortfall += (
                    " So may these draws, after mb.add_gradients(trace, model) with the model from "
                    "mb.models (collapsed=True, if it is hierarchical)."
                )
    criticism = criticise(chosen.model.predictive(trace, **chosen.arguments), rng)
    warn_of_problems(problems, shortfall)
    if criticism:
        warn_user(criticism, ModelWarning)
        posterior = trace["posterior"]
        for marked in posterior, *(posterior[name] for name in ["p"] if name in posterior):
            marked.attrs |= as_attrs(misfit=chosen.model.name)
    if absent := absent_bitstrings(result):
        warn_user(absent, ModelWarning)
    result.attrs |= {
        "model": chosen.model.name,
        "method": chosen.method,
        "model_check": criticism or "passed",
        **attrs,
    }
    return Fit(result, trace)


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
    max_draws: int = 400_000,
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
    options |= given(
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
    direct_fits.check_table_fits(counts)
    # With trials=, the counts are successes alone, and no table of categories.
    if transpose or "trials" not in options:
        counts = prepared(counts, parent, transpose)
    chosen = plan(counts, record, method, options)
    with bars_shown(options.get("progressbar", True)):
        result, trace = fit_plan(chosen, loss, target_mcse, max_draws, random_seed)
    return Fit(result, as_native(trace))
