"""The multinomial and binomial models."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from mcbhatta._checks import coin_counts, error_rates, positive_pair, refuse_where
from mcbhatta._errors import InputError
from mcbhatta._public import public
from mcbhatta.adapter.direct.compact import CLASS_DIM, FACTOR_DIM
from mcbhatta.models._factor import FACTORS, LOADING_PRIOR, PROFILE_PRIOR, factor_table
from mcbhatta.models._inputs import (
    JEFFREYS,
    category_prior,
    coin_table,
    confusion_matrix,
    labelled_counts,
    model_coords,
)
from mcbhatta.models._likelihoods import binomial, dirichlet_multinomial, multinomial
from mcbhatta.models._pooling import CLASS_LOG_SD, KAPPA_PRIOR, MEAN_PRIOR, pooling

Rate = float | tuple[int, int]


@public("models.dirichlet")
def dirichlet(counts: Any, *, prior: Any = JEFFREYS) -> pm.Model:
    """p ~ Dirichlet(`prior`), counts ~ Multinomial(p), separately for each group.

    The default prior is Jeffreys'.

    Returns
    -------
    pymc.Model
        With ``p``.

    See Also
    --------
    mcbhatta.fit : Builds, samples and estimates in one call.
    mcbhatta.exact.dirichlet : Solves this model without sampling.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> sorted(mb.models.dirichlet([7, 0, 2]).named_vars)
    ['observed', 'p']
    """
    table = labelled_counts(counts)
    concentration = category_prior(prior, table[table.dims[-1]])
    with pm.Model(coords=model_coords(table)) as model:
        multinomial(pm.Dirichlet("p", concentration, dims=table.dims), table.values, table.dims)
    return model


@public("models.noisy_multinomial")
def noisy_multinomial(counts: Any, confusion: Any, *, prior: Any = JEFFREYS) -> pm.Model:
    """p ~ Dirichlet(`prior`), counts ~ Multinomial(p @ `confusion`), separately for each group.

    Parameters
    ----------
    confusion : array, DataFrame or DataArray
        ``confusion[i, j]`` is the known probability that category i is reported as j, so its rows
        sum to one. It need not be square.

    Returns
    -------
    pymc.Model
        With ``p``, over the true categories.

    See Also
    --------
    mcbhatta.fit : Builds, samples and estimates in one call.
    mcbhatta.models.noisy_coin : Two categories, with error rates that may be learnt.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> sorted(mb.models.noisy_multinomial([7, 2], [[0.9, 0.1], [0.2, 0.8]]).named_vars)
    ['observed', 'p']
    """
    table = labelled_counts(counts)
    *groups, category = table.dims
    matrix, truth = confusion_matrix(confusion, table[category])
    impossible = (table.values > 0) & (matrix.sum(0) == 0)
    refuse_where(
        impossible,
        table,
        "counts",
        "the confusion matrix never reports that category. Correct one of them",
    )
    reported = f"reported_{category}"
    coords = model_coords(table) | {str(category): truth.values, reported: table[category].values}
    with pm.Model(coords=coords) as model:
        p = pm.Dirichlet("p", category_prior(prior, truth), dims=table.dims)
        multinomial((p[..., None] * matrix).sum(-2), table.values, (*groups, reported))
    return model


def _counts_given(concentration: Any, table: xr.DataArray, collapsed: bool) -> None:
    if collapsed:
        alpha = dirichlet_multinomial(concentration, table.values, table.dims)
        pm.Deterministic("alpha", alpha, dims=table.dims)
    else:
        multinomial(pm.Dirichlet("p", concentration, dims=table.dims), table.values, table.dims)


@public("models.hierarchical")
def hierarchical(
    counts: Any,
    *,
    prior: Any = MEAN_PRIOR,
    kappa_prior: tuple[float, float] = KAPPA_PRIOR,
    parent: Any = None,
    collapsed: bool = False,
) -> pm.Model:
    """Groups that share a population mean: p ~ Dirichlet(κμ), counts ~ Multinomial(p).

    μ ~ Dirichlet(`prior`), and κ is log-normal. Every axis of `counts` but the last runs over
    groups.

    With `parent`, a class has a mean of its own, ``mu_parent`` ~ Dirichlet(``kappa_between``·μ),
    and a ``kappa_within`` that is log-normal about κ with log-sd ½; these take the place of μ and κ
    for its groups. ``kappa_between`` has the same prior as κ.

    Parameters
    ----------
    collapsed : bool
        Integrate p out. The model then has ``alpha`` = κμ + counts in its place, which is what
        `mb.estimate_collapsed` takes.

    Returns
    -------
    pymc.Model
        With ``mu``, ``kappa``, and ``p`` or ``alpha``.

    See Also
    --------
    mcbhatta.fit : Builds, samples and estimates in one call.
    mcbhatta.estimate_collapsed : The estimate from a collapsed model.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> sorted(mb.models.hierarchical([[7, 0, 2], [1, 4, 4]], collapsed=True).named_vars)
    ['alpha', 'kappa', 'mu', 'observed']
    """
    table, concentration, (median, log_sd), classes = pooling(counts, prior, kappa_prior, parent)
    category = table.dims[-1]
    with pm.Model(coords=model_coords(table)) as model:
        mu = pm.Dirichlet("mu", concentration, dims=category)
        kappa = pm.LogNormal("kappa", np.log(median), log_sd)
        shared = kappa * mu
        if classes is not None:
            model.add_coord(CLASS_DIM, classes.labels)
            between = pm.LogNormal("kappa_between", np.log(median), log_sd)
            means = pm.Dirichlet("mu_parent", between * mu, dims=(CLASS_DIM, category))
            within = pm.LogNormal("kappa_within", pm.math.log(kappa), CLASS_LOG_SD, dims=CLASS_DIM)
            shared = (within[:, None] * means)[classes.member]
        _counts_given(shared, table, collapsed)
    return model


@public("models.factor")
def factor(counts: Any, *, factors: int = FACTORS, collapsed: bool = False) -> pm.Model:
    """Groups that each blend a few shared profiles: p ~ Dirichlet(θφ), counts ~ Multinomial(p).

    A factor's profile is φ ~ Dirichlet(β), and each β is exponential with the mean ``beta_scale``.
    A group's loading on it is θ ~ Gamma(ρ, scale ``theta_scale``), and ρ ~ Exponential(1). The two
    scales are log-normal, with the medians 0.3 and 30 and the log-sd 2.

    This is the reference for small tables. `mb.fit` has a far faster sampler of its own.

    Parameters
    ----------
    collapsed : bool
        Integrate p out. The model then has ``alpha`` = θφ + counts in its place, which is what
        `mb.estimate_collapsed` takes.

    Returns
    -------
    pymc.Model
        With ``theta``, ``phi``, ``rho``, ``beta``, the two scales, ``kappa`` = Σθ for each group,
        and ``p`` or ``alpha``.

    See Also
    --------
    mcbhatta.fit : Builds, samples and estimates in one call.
    mcbhatta.models.hierarchical : One mean for all groups, or for each known class.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> mb.models.factor([[7, 0, 2], [1, 4, 4]], factors=2).named_vars_to_dims["phi"]
    ('factor', 'category')
    """
    table, factors = factor_table(counts, factors)
    *groups, category = table.dims
    loadings, profiles = (*groups, FACTOR_DIM), (FACTOR_DIM, category)
    with pm.Model(coords=model_coords(table) | {FACTOR_DIM: np.arange(factors)}) as model:
        theta_scale = pm.LogNormal("theta_scale", np.log(LOADING_PRIOR[0]), LOADING_PRIOR[1])
        beta_scale = pm.LogNormal("beta_scale", np.log(PROFILE_PRIOR[0]), PROFILE_PRIOR[1])
        rho = pm.Exponential("rho", 1, dims=FACTOR_DIM)
        beta = pm.Exponential("beta", 1 / beta_scale, dims=category)
        theta = pm.Gamma("theta", rho, 1 / theta_scale, dims=loadings)
        phi = pm.Dirichlet("phi", beta, dims=profiles)
        pm.Deterministic("kappa", theta.sum(-1), dims=tuple(groups) or None)
        # The floor keeps the density finite where every product underflows.
        _counts_given((theta[..., None] * phi).sum(-2) + 1e-100, table, collapsed)
    return model


def _calibration(rate: Rate, name: str, prior: tuple[float, float]) -> tuple[float, float] | None:
    """The Beta posterior of an error rate given its calibration counts; None if it is known."""
    if np.ndim(rate) == 0:
        return None
    try:
        if np.shape(rate) != (2,):
            raise InputError("It is neither.")
        errors, tested = coin_counts(*np.asarray(rate))
    except InputError as error:
        raise InputError(
            f"{name} must be a rate, or calibration counts (errors, tested). {error}"
        ) from None
    return prior[0] + float(errors), prior[1] + float(tested - errors)


@public("models.noisy_coin")
def noisy_coin(
    successes: Any,
    trials: Any,
    *,
    false_positive: Rate = 0.0,
    false_negative: Rate = 0.0,
    prior: tuple[float, float] = (JEFFREYS, JEFFREYS),
    error_prior: tuple[float, float] = (1.0, 1.0),
) -> pm.Model:
    """p ~ Beta(`prior`), seen through a test that errs.

    A trial is reported as a success with probability p·(1 − `false_negative`) + (1 −
    p)·`false_positive`. Several coins share the error rates, and are otherwise separate.

    Parameters
    ----------
    successes : int or array
        The trials that were reported as successes.
    trials : int or array
        All trials.
    false_positive : float or (int, int)
        The known rate at which a failure is reported as a success, or calibration counts ``(errors,
        tested)`` to learn it from.
    false_negative : float or (int, int)
        Likewise, for a success reported as a failure.
    error_prior : (float, float)
        The Beta prior of a rate that is learnt.
    prior : (float, float)
        The Beta prior's concentrations, for success and for failure.

    Returns
    -------
    pymc.Model
        With ``p``, and each rate that is learnt.

    See Also
    --------
    mcbhatta.fit : Builds, samples and estimates in one call.
    mcbhatta.exact.noisy_coin : The exact answer for known error rates.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> sorted(mb.models.noisy_coin(50, 3330, false_positive=(2, 401)).named_vars)
    ['false_positive', 'observed', 'p']
    """
    successes, total = coin_table(successes, trials)
    given: dict[str, Any] = {"false_positive": false_positive, "false_negative": false_negative}
    start = positive_pair(error_prior, "error_prior")
    learnt = {name: _calibration(rate, name, start) for name, rate in given.items()}
    typical = [
        given[name] if beta is None else beta[0] / sum(beta) for name, beta in learnt.items()
    ]
    error_rates(*typical)
    dims = successes.dims or None
    with pm.Model(coords=model_coords(successes)) as model:
        positive, negative = (
            given[name] if beta is None else pm.Beta(name, *beta) for name, beta in learnt.items()
        )
        p = pm.Beta("p", *positive_pair(prior, "prior"), dims=dims)
        reported = p * (1 - negative) + (1 - p) * positive
        binomial(reported, successes.values, total, dims)
    return model
