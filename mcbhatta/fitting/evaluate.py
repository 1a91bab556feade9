"""`evaluate`: score estimates against counts that they did not see.

To *thin* a group is to keep a random `depth` of its counts. The others are its *remainder*, whose
shares stand in for the truth. A *repeat* thins every group once, fits each model to what is kept,
and takes the loss of each estimator against the remainder. The module `scores` turns the repeats
into the result.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import probability_array, refuse_where, whole_number
from mcbhatta._errors import InputError, listing, warn_unreliable
from mcbhatta._fitted import seeded_generator
from mcbhatta._progress import bars_shown
from mcbhatta._public import public
from mcbhatta.adapter.labels.alignment import by_label, from_pandas
from mcbhatta.core.losses import LINEAR, SQUARED, check_loss, find_loss
from mcbhatta.core.mcse.flags import Flag
from mcbhatta.core.roots import SUM_TOLERANCE
from mcbhatta.fitting.catalogue import Arguments, Model, find_model, options_of_others
from mcbhatta.fitting.direct_fits import check_table_fits
from mcbhatta.fitting.fit import Plan, make_plan, without_none
from mcbhatta.fitting.sampling import Sampler, run_sampler
from mcbhatta.fitting.scores import (
    BUILT_IN_ESTIMATORS,
    Contest,
    Estimator,
    Repeat,
    best_model,
    score_dataset,
    score_warnings,
    verdict,
    without_model_dim,
)
from mcbhatta.models._inputs import (
    count_table,
    prepare_counts,
    refuse_reserved_dims,
    table_groups,
    table_rows,
)

# The flags that show that a fit did not converge, and the remedy for them.
_CONVERGENCE_REMEDIES = {
    Flag.CHAINS_DISAGREE | Flag.DIVERGENCES: "Ask for more draws.",
    Flag.SHARED_DRIFT: "Warm up for longer, with tune= (--tune).",
}

# A fit did not converge if this share of its entries have such a flag. A lower share would warn of
# the few that any large table has by chance.
_UNCONVERGED_SHARE = 0.1

# NumPy's multivariate hypergeometric takes only totals below this.
_HYPERGEOMETRIC_LIMIT = 10**9


@public("evaluate")
def evaluate(
    counts: Any,
    depth: int,
    *,
    model: str | Sequence[str] = "hierarchical",
    estimators: Mapping[str, Estimator] | None = None,
    method: str = "auto",
    parent: Any = None,
    transpose: bool = False,
    loss: str = SQUARED,
    repeats: int = 3,
    random_seed: Any = None,
    prior: Any = None,
    kappa_prior: tuple[float, float] | None = None,
    factors: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    target_accept: float | None = None,
    progressbar: Any = None,
    **options: Any,
) -> xr.Dataset:
    """Which estimate is closest to the truth? Thin each group, fit, and score against the rest.

    Parameters
    ----------
    depth : int
        The counts that each group keeps. The rest stand in for the truth, so they should be many
        more. A group with no more than `depth` is fitted whole, and is not scored.
    model : {"hierarchical", "factor", "dirichlet"}, or a list of them
        As for `fit`. All are scored on the same thinning, and each takes the options that it has.
    estimators : dict, optional
        Your own, by name: functions that take the thinned counts, as a NumPy array with the
        categories last, and return shares of the same shape.
    method : {"auto", "nuts", "direct"}
        As for `fit`, but ``"auto"`` is direct at any size, unless an option asks for PyMC.
    repeats : int
        How many times to thin and fit.
    **options
        Any other keyword of `fit`'s model or of ``pm.sample``.

    Returns
    -------
    xarray.Dataset
        Along ``estimator`` (``"raw"``, ``"mean"``, ``"1-B"``, ``"1-B^2"`` and your own): the mean
        ``loss``, its paired ``difference`` from that of the Bayes estimate for `loss`, each with
        its standard error ``_se`` over groups, and ``group_loss``. Also ``stated_risk``, the loss
        that the model expects of the Bayes estimate; ``remainder_error``, about the loss of the
        held-out shares themselves; and ``attrs["verdict"]``.

        With a list of models these have the dim ``model`` too. ``model_difference`` and its ``_se``
        are then the paired loss of each model's Bayes estimate less that of
        ``attrs["best_model"]``.

    Warns
    -----
    ReliabilityWarning
        If the remainder is too shallow to serve as the truth, or a fit did not converge.

    See Also
    --------
    mcbhatta.fit : The fit that is scored.
    mcbhatta.plots.evaluation : The scores as a picture.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> rng = np.random.default_rng(1)
    >>> counts = rng.multinomial(5000, rng.dirichlet(np.full(40, 0.1), 30))
    >>> scores = mb.evaluate(counts, 10, repeats=1, random_seed=1)
    >>> bool(scores.loss.sel(estimator="1-B^2") < scores.loss.sel(estimator="mean"))
    True
    """
    check_loss(loss)
    models = _checked_models(model)
    user_estimators = _checked_estimators(estimators)
    depth = whole_number(depth, "depth")
    repeats = whole_number(repeats, "repeats")
    options |= without_none(
        parent=parent,
        prior=prior,
        kappa_prior=kappa_prior,
        factors=factors,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        target_accept=target_accept,
        progressbar=progressbar,
    )
    check_table_fits(counts)
    table = count_table(prepare_counts(counts, parent, transpose=transpose))
    contest = Contest(
        table=table,
        depth=depth,
        is_scored=_scored_groups(table, depth),
        loss=loss,
        models=models,
        user_estimators=user_estimators,
    )
    has_model_dim = isinstance(model, list | tuple)
    result_dims = {"estimator", "model"} if has_model_dim else {"estimator"}
    refuse_reserved_dims(table_groups(table), result_dims)

    rng, seed_attrs = seeded_generator(random_seed)
    # The first model shares the stream that thins, so it is scored just as it would be alone.
    model_rngs = [rng, *(rng.spawn(1)[0] for _ in models[1:])]
    with bars_shown(options.get("progressbar", True)):
        outcomes = [_run_repeat(contest, method, options, rng, model_rngs) for _ in range(repeats)]

    result = score_dataset(contest, outcomes, seed_attrs)
    warnings = score_warnings(result, outcomes)
    result.attrs["verdict"] = " ".join([verdict(result, contest), *warnings])
    if warnings:
        warn_unreliable(" ".join(warnings))
    if has_model_dim:
        return result.assign_attrs(best_model=best_model(result))
    return without_model_dim(result)


# The arguments


def _checked_models(model: Any) -> list[Model]:
    """Return the records of the models to score, from one name or a list of them."""
    given_names = model if isinstance(model, list | tuple) else [model]
    records = [find_model(name) for name in given_names]
    names = [record.name for record in records]
    if not names or len(set(names)) < len(names):
        raise InputError(f"model is {names}. Name at least one model, and each only once.")
    for record in records:
        if record.misreported:
            raise InputError(
                f"Under the {record.name} model the counts are misreported, so held-out counts are "
                "not the truth. Use the factor, the hierarchical or the Dirichlet model."
            )
    return records


def _checked_estimators(estimators: Any) -> dict[str, Estimator]:
    """Return the user's own estimators, by names that are strings and all different."""
    if estimators is None:
        return {}
    if not isinstance(estimators, Mapping) or not all(map(callable, estimators.values())):
        raise InputError(
            "estimators maps each name to a function that takes the thinned counts and returns "
            "shares, as in {'add one': lambda n: (n + 1) / (n + 1).sum(-1, keepdims=True)}."
        )
    by_name = {str(name): function for name, function in estimators.items()}
    has_repeated_name = len(by_name) < len(estimators)
    has_built_in_name = any(name in BUILT_IN_ESTIMATORS for name in by_name)
    if has_repeated_name or has_built_in_name:
        raise InputError(
            f"Give each estimator a name of its own, and none of {listing(BUILT_IN_ESTIMATORS)}."
        )
    return by_name


def _scored_groups(table: xr.DataArray, depth: int) -> np.ndarray:
    """Return which groups have a remainder, as a flat mask. Raise if none has."""
    totals = table_rows(table).sum(1)
    is_scored = totals > depth
    if not is_scored.any():
        raise InputError(
            f"depth is {depth:,}, but the deepest group has {totals.max():,} counts, so none "
            "are left to score against. Choose a depth well under the groups' totals."
        )
    return is_scored


# Thinning


def thinned(row: np.ndarray, depth: int, rng: np.random.Generator) -> np.ndarray:
    """Return `depth` of a row's counts, drawn without replacement, or all if it has no more."""
    total = int(row.sum())
    if total <= depth:
        return row
    if total < _HYPERGEOMETRIC_LIMIT:
        return rng.multivariate_hypergeometric(row, depth)
    # Number the counts through the row, pick some numbers, and find the category of each.
    numbers = rng.choice(total, depth, replace=False)
    categories = np.searchsorted(np.cumsum(row), numbers, side="right")
    return np.bincount(categories, minlength=len(row))


def _remainder_errors(remainder: np.ndarray, loss: str) -> np.ndarray:
    """Return the approximate loss of each group's held-out shares against the truth behind them.

    It is Good and Turing's estimate of the mass not yet seen, plus the noise of the cells that
    were. `remainder` is ``(group, category)``.
    """
    totals = remainder.sum(1)
    singletons = np.count_nonzero(remainder == 1, axis=1)
    unseen_mass = singletons / totals
    # The roots of n counts have the variance 1/(4n) in each direction in which they can move.
    directions = np.count_nonzero(remainder, axis=1) - 1
    noise = directions / (4 * totals)
    # The sum approximates 1 − B², which is at most one. `scale` turns that into the chosen loss.
    return np.minimum(unseen_mass + noise, 1) * find_loss(loss).scale


# The estimates


def _user_shares(
    name: str, estimator: Estimator, thinned_table: xr.DataArray, is_scored: np.ndarray
) -> np.ndarray:
    """Return the checked shares from one of the user's estimators, as ``(group, category)``.

    The estimator may return anything for groups that are not scored.
    """
    subject = f"The result of the estimator {name!r}"
    dims = thinned_table.dims
    shape = thinned_table.shape
    shares = estimator(thinned_table.values.copy())
    if isinstance(shares, xr.DataArray) and set(shares.dims) == set(dims):
        shares = by_label(shares, thinned_table.indexes, subject).transpose(*dims)
    elif isinstance(shares, pd.Series | pd.DataFrame):
        shares = from_pandas(shares, dims, thinned_table.indexes, subject)
    if np.shape(shares) != shape:
        raise InputError(
            f"{subject} has the shape {np.shape(shares)}. Return shares shaped as the counts, "
            f"{shape}."
        )

    categories = shape[-1]
    # Groups that are not scored get equal shares, so that they pass the checks below.
    shares = np.where(is_scored.reshape(*shape[:-1], 1), shares, 1 / categories)
    shares = probability_array(shares, subject)
    totals = shares.sum(-1)
    rule = "each group's shares must sum to one. Normalise them"
    refuse_where(np.abs(totals - 1) > SUM_TOLERANCE, totals, f"The sum of {name!r}", rule)
    return (shares / totals[..., None]).reshape(-1, categories)


def _plan_for(
    model: Model, contest: Contest, thinned_table: xr.DataArray, method: str, options: Arguments
) -> Plan:
    """Return the plan for one model, without the options that only the other models take.

    An option that none of them takes stays, to be refused.
    """
    foreign = options_of_others(model, contest.models)
    options = {name: value for name, value in options.items() if name not in foreign}
    # With nuts_up_to=0, the method "auto" prefers the direct sampler at any size.
    return make_plan(thinned_table, model, method, options, nuts_up_to=0, caller=evaluate)


class _ModelEstimates(NamedTuple):
    """What one fit of a model gives to be scored."""

    shares: dict[str, np.ndarray]
    """The two Bayes estimates and the posterior mean, by the estimator's name."""
    risks: np.ndarray
    """The risk that the model states for each group, ``(group,)``."""
    remedies: list[str]
    """What to do about it if the fit did not converge."""


def _fit_model(sampler: Sampler, loss: str, rng: np.random.Generator) -> _ModelEstimates:
    """Return the estimates from one run of a sampler. Its trace is not kept."""
    trace = run_sampler(sampler, sampler.draws, rng)
    results = {name: sampler.estimate(trace, name).result for name in (LINEAR, SQUARED)}
    shares = {name: result["estimate"].values for name, result in results.items()}
    shares["mean"] = sampler.mean(trace)

    flags = results[loss]["flags"].values
    remedies = []
    for signs, remedy in _CONVERGENCE_REMEDIES.items():
        is_flagged = (flags & int(signs)) > 0
        if is_flagged.mean() >= _UNCONVERGED_SHARE:
            remedies.append(remedy)
    risks = results[loss]["risk"].values.ravel()
    return _ModelEstimates(shares=shares, risks=risks, remedies=remedies)


# One repeat


def _held_out_losses(
    contest: Contest, shares: Mapping[str, np.ndarray], true_roots: np.ndarray
) -> np.ndarray:
    """Return the loss of each estimator's shares, as ``(estimator, scored group)``.

    `true_roots` are the roots of the remainder's shares, ``(scored group, category)``.
    """
    loss = find_loss(contest.loss)
    # `of_draws` takes roots as (vector, category, draw), so the truth is given as a single draw.
    true_draw = true_roots[..., None]
    losses = np.empty((len(contest.estimator_names), len(true_roots)))
    for i, name in enumerate(contest.estimator_names):
        rows = shares[name].reshape(-1, contest.table.shape[-1])
        direction = np.sqrt(rows[contest.is_scored])
        losses[i] = loss.of_draws(true_draw, direction)[:, 0]
    return losses


def _run_repeat(
    contest: Contest,
    method: str,
    options: Arguments,
    rng: np.random.Generator,
    model_rngs: list[np.random.Generator],
) -> Repeat:
    """Return the scores of one thinning. `rng` thins, and each model is fitted with its own."""
    rows = table_rows(contest.table)
    kept = np.array([thinned(row, contest.depth, rng) for row in rows])
    thinned_table = contest.table.copy(data=kept.reshape(contest.table.shape))
    remainder = (rows - kept)[contest.is_scored]
    true_roots = np.sqrt(remainder / remainder.sum(1, keepdims=True))

    # Whatever can be refused comes before the first fit.
    plans = [_plan_for(model, contest, thinned_table, method, options) for model in contest.models]
    shares_without_model = {"raw": kept / contest.depth}
    for name, estimator in contest.user_estimators.items():
        shares_without_model[name] = _user_shares(name, estimator, thinned_table, contest.is_scored)

    losses = []
    stated_risks = []
    remedies = []
    for plan, model_rng in zip(plans, model_rngs, strict=True):
        estimates = _fit_model(plan.sampler, contest.loss, model_rng)
        shares = estimates.shares | shares_without_model
        losses.append(_held_out_losses(contest, shares, true_roots))
        stated_risks.append(estimates.risks[contest.is_scored].mean())
        remedies.extend(estimates.remedies)
    return Repeat(
        losses=np.stack(losses),
        stated_risks=np.array(stated_risks, dtype=float),
        remainder_errors=_remainder_errors(remainder, contest.loss),
        methods=[plan.method for plan in plans],
        remedies=remedies,
    )
