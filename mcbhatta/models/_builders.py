"""The PyMC models of multinomial and binomial counts.

Each builder checks its arguments with `_inputs`, states the priors, and calls an ``observe_``
function, which adds a likelihood to the PyMC model that is open. `mb.fit` finds a builder by the
name that it has in `fitting.catalogue`.

A builder normally makes observed variables, as users expect. Inside `lean()` it makes a *lean*
model, which has only the terms that the sampler needs, on counts that can be swapped after
compiling. One compilation then serves every table of the same shape.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from scipy.special import gammaln

from mcbhatta._checks import coin_counts, error_rates, positive_pair, refuse_where
from mcbhatta._errors import InputError
from mcbhatta._public import public
from mcbhatta.adapter.direct.compact import CLASS_DIM, FACTOR_DIM
from mcbhatta.models._inputs import (
    CLASS_LOG_SD,
    FACTORS,
    JEFFREYS,
    KAPPA_PRIOR,
    LOADING_PRIOR,
    MEAN_PRIOR,
    PROFILE_PRIOR,
    SMALLEST_CONCENTRATION,
    category_prior,
    coin_inputs,
    confusion_matrix,
    count_table,
    factor_inputs,
    hierarchical_inputs,
    model_coords,
    reported_chance,
    table_categories,
)

# An error rate that is known, or the calibration counts (errors, tested) to learn it from.
Rate = float | tuple[int, int]


# The likelihoods, in their usual and their lean forms


@dataclass
class LeanData:
    """What a lean model leaves to whoever samples it."""

    shared: dict[str, np.ndarray] = field(default_factory=dict)
    """The counts, by the name of the model's shared variable that holds them."""
    constant: float = 0.0
    """What the model's log density lacks: the logarithms of the multinomial coefficients."""


# It is None outside `lean()`.
_lean_data: ContextVar[LeanData | None] = ContextVar("lean_data", default=None)


@contextmanager
def lean() -> Iterator[LeanData]:
    """Make the model that is built inside lean, and yield the record that its builder fills in."""
    data = LeanData()
    token = _lean_data.set(data)
    try:
        yield data
    finally:
        _lean_data.reset(token)


def _swappable_counts(values: np.ndarray, category_axis: int = -1) -> Any:
    """Return the counts as a lean model's shared variable, or None outside `lean()`.

    It also notes the counts and the density's constant in the `LeanData`, and turns off the open
    model's checks of bounds. A model has just one shared variable, since more would take nutpie
    longer to compile.
    """
    data = _lean_data.get()
    if data is None:
        return None
    # The transforms already keep every parameter in range.
    pm.modelcontext(None).check_bounds = False
    counts = np.array(values, float, order="C")
    totals = counts.sum(category_axis)
    data.shared["counts"] = counts
    data.constant = float(gammaln(totals + 1).sum() - gammaln(counts + 1).sum())
    return pytensor.shared(counts, "counts", shape=values.shape)


def _multinomial_log_likelihood(counts: Any, shares: Any) -> Any:
    """Return Σ count · log(share). A cell without counts adds nothing, even if its share is 0."""
    safe_shares = pt.switch(counts > 0, shares, 1)
    return (counts * pt.log(safe_shares)).sum()


def observe_multinomial(shares: Any, values: np.ndarray, dims: Any) -> None:
    """Add the likelihood `values` ~ Multinomial(`shares`). Both are ``(..., category)``."""
    counts = _swappable_counts(values)
    if counts is None:
        pm.Multinomial("observed", values.sum(-1), shares, observed=values, dims=dims)
    else:
        pm.Potential("likelihood", _multinomial_log_likelihood(counts, shares))


def observe_dirichlet_multinomial(concentration: Any, values: np.ndarray, dims: Any) -> Any:
    """Add the likelihood of `values` with p ~ Dirichlet(`concentration`) integrated out.

    Return ``alpha``, the concentration of p given the counts, as ``(..., category)``. In a lean
    model it lacks the counts, which are added to its draws.
    """
    counts = _swappable_counts(values)
    if counts is None:
        pm.DirichletMultinomial(
            "observed", values.sum(-1), concentration, observed=values, dims=dims
        )
        return concentration + values
    # With a for the concentration, n for the counts and κ = Σa, a group's likelihood is
    # Γ(κ)/Γ(κ + Σn) · Π Γ(a + n)/Γ(a), times the multinomial coefficient.
    kappa = concentration.sum(-1)
    cell_terms = pt.gammaln(concentration + counts) - pt.gammaln(concentration)
    group_terms = pt.gammaln(kappa + counts.sum(-1)) - pt.gammaln(kappa)
    pm.Potential("likelihood", cell_terms.sum() - group_terms.sum())
    return pt.broadcast_to(concentration, values.shape)


def observe_binomial(chance: Any, successes: np.ndarray, trials: np.ndarray, dims: Any) -> None:
    """Add the likelihood `successes` ~ Binomial(`trials`, `chance`). All have the same shape."""
    failures = trials - successes
    counts = _swappable_counts(np.stack([successes, failures]), category_axis=0)
    if counts is None:
        pm.Binomial("observed", trials, chance, observed=successes, dims=dims)
    else:
        shares = pt.stack([chance, 1 - chance])
        pm.Potential("likelihood", _multinomial_log_likelihood(counts, shares))


# The builders


def _log_normal(name: str, prior: tuple[float, float]) -> Any:
    """Return a new log-normal variable, whose `prior` is its median and its log-sd."""
    median, log_sd = prior
    return pm.LogNormal(name, np.log(median), log_sd)


def _observe_groups(concentration: Any, table: xr.DataArray, *, collapsed: bool) -> None:
    """Add p ~ Dirichlet(`concentration`) for each group, and counts ~ Multinomial(p).

    If `collapsed`, p is integrated out, and the model gets ``alpha`` in its place.
    """
    if collapsed:
        alpha = observe_dirichlet_multinomial(concentration, table.values, table.dims)
        pm.Deterministic("alpha", alpha, dims=table.dims)
    else:
        p = pm.Dirichlet("p", concentration, dims=table.dims)
        observe_multinomial(p, table.values, table.dims)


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
    table = count_table(counts)
    concentration = category_prior(prior, table_categories(table))
    with pm.Model(coords=model_coords(table)) as model:
        _observe_groups(concentration, table, collapsed=False)
    return model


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
    inputs = hierarchical_inputs(counts, prior, kappa_prior, parent)
    category_dim = inputs.table.dims[-1]
    with pm.Model(coords=model_coords(inputs.table)) as model:
        mu = pm.Dirichlet("mu", inputs.prior, dims=category_dim)
        kappa = _log_normal("kappa", inputs.kappa_prior)
        if inputs.classes is None:
            concentration = kappa * mu
        else:
            model.add_coord(CLASS_DIM, inputs.classes.labels)
            kappa_between = _log_normal("kappa_between", inputs.kappa_prior)
            mu_parent = pm.Dirichlet(
                "mu_parent", kappa_between * mu, dims=(CLASS_DIM, category_dim)
            )
            kappa_within = pm.LogNormal(
                "kappa_within", pm.math.log(kappa), CLASS_LOG_SD, dims=CLASS_DIM
            )
            class_concentration = kappa_within[:, None] * mu_parent
            concentration = class_concentration[inputs.classes.member]
        _observe_groups(concentration, inputs.table, collapsed=collapsed)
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
    table, factors = factor_inputs(counts, factors)
    group_dims = table.dims[:-1]
    category_dim = table.dims[-1]
    coords = model_coords(table) | {FACTOR_DIM: np.arange(factors)}
    with pm.Model(coords=coords) as model:
        theta_scale = _log_normal("theta_scale", LOADING_PRIOR)
        beta_scale = _log_normal("beta_scale", PROFILE_PRIOR)
        rho = pm.Exponential("rho", 1, dims=FACTOR_DIM)
        beta = pm.Exponential("beta", 1 / beta_scale, dims=category_dim)
        theta = pm.Gamma("theta", rho, 1 / theta_scale, dims=(*group_dims, FACTOR_DIM))
        phi = pm.Dirichlet("phi", beta, dims=(FACTOR_DIM, category_dim))
        pm.Deterministic("kappa", theta.sum(-1), dims=group_dims if group_dims else None)
        blend = (theta[..., None] * phi).sum(-2)
        # The floor keeps the density finite where every product underflows.
        _observe_groups(blend + SMALLEST_CONCENTRATION, table, collapsed=collapsed)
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
    table = count_table(counts)
    group_dims = table.dims[:-1]
    category_dim = table.dims[-1]
    reported_categories = table_categories(table)
    matrix, true_categories = confusion_matrix(confusion, reported_categories)
    is_never_reported = matrix.sum(0) == 0
    refuse_where(
        (table.values > 0) & is_never_reported,
        table,
        "counts",
        "the confusion matrix never reports that category. Correct one of them",
    )

    # p takes the table's own category dim, so the counts need another.
    reported_dim = f"reported_{category_dim}"
    coords = model_coords(table)
    coords[str(category_dim)] = true_categories.values
    coords[reported_dim] = reported_categories.values
    with pm.Model(coords=coords) as model:
        p = pm.Dirichlet("p", category_prior(prior, true_categories), dims=table.dims)
        reported_shares = (p[..., None] * matrix).sum(-2)
        observe_multinomial(reported_shares, table.values, (*group_dims, reported_dim))
    return model


class _ErrorRate(NamedTuple):
    """One of the two error rates of a noisy coin."""

    name: str
    typical: Any
    """The rate if it is known, and otherwise its mean given the calibration counts."""
    beta: tuple[float, float] | None
    """The Beta posterior given the calibration counts, or None if the rate is known."""

    def add_to_model(self) -> Any:
        """Return a new variable of the open model, or just the rate if it is known."""
        if self.beta is None:
            return self.typical
        return pm.Beta(self.name, *self.beta)


def _error_rate(name: str, rate: Rate, prior: tuple[float, float]) -> _ErrorRate:
    """Return what the argument `name` says of an error rate, whose Beta prior is `prior`."""
    if np.ndim(rate) == 0:
        return _ErrorRate(name=name, typical=rate, beta=None)

    rule = f"{name} must be a rate, or calibration counts (errors, tested)."
    if np.shape(rate) != (2,):
        raise InputError(f"{rule} It is neither.")
    try:
        errors, tested = coin_counts(*np.asarray(rate))
    except InputError as error:
        raise InputError(f"{rule} {error}") from None
    prior_wrong, prior_right = prior
    wrong = prior_wrong + float(errors)
    right = prior_right + float(tested - errors)
    return _ErrorRate(name=name, typical=wrong / (wrong + right), beta=(wrong, right))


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
    successes, trials = coin_inputs(successes, trials)
    error_prior = positive_pair(error_prior, "error_prior")
    positive = _error_rate("false_positive", false_positive, error_prior)
    negative = _error_rate("false_negative", false_negative, error_prior)
    # This is called for its checks: the rates must be probabilities whose sum is below one.
    error_rates(positive.typical, negative.typical)

    dims = successes.dims if successes.dims else None
    with pm.Model(coords=model_coords(successes)) as model:
        positive_rate = positive.add_to_model()
        negative_rate = negative.add_to_model()
        p = pm.Beta("p", *positive_pair(prior, "prior"), dims=dims)
        chance = reported_chance(p, positive_rate, negative_rate)
        observe_binomial(chance, successes.values, trials, dims)
    return model
