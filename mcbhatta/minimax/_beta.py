"""The standard estimators under Beta priors, their Bayes risks, and the best such prior."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar
from scipy.special import softmax

from mcbhatta import exact
from mcbhatta._checks import choice, positive_pair, probability_array
from mcbhatta._errors import InputError, warn_unreliable
from mcbhatta._public import public
from mcbhatta.core.losses import SQUARED, find_loss
from mcbhatta.exact._noisy_coin import quadratures
from mcbhatta.minimax._coin import Coin, angle_of, read_estimator
from mcbhatta.minimax._risk import PeakFinder, global_maximum

_JEFFREYS_PRIOR = (0.5, 0.5)

# A discrete prior's weights must sum to one within this, which allows for single precision.
_WEIGHT_TOLERANCE = 1e-6

# The values of log β among which the best is bracketed. Without noise it is near β = 0.44, so the
# range is generous. Each value costs one estimator and its risk curve.
_LOG_BETA_GRID = np.log(np.geomspace(1e-3, 1e2, 12))

# The minimum is a corner, so an error in log β shows in the risk at first order.
_LOG_BETA_TOLERANCE = 1e-8

# The search never quite reaches an end of the grid, so a log β this near to one counts as on it.
_NEAR_GRID_END = 1e-3


def _estimates(coin: Coin, kind: str, prior: tuple[float, float]) -> np.ndarray:
    """Return the values of the estimator "bayes", "mean" or "mle" at each number of successes."""
    if kind == "mle":
        reported_share = coin.successes / coin.trials
        return np.clip((reported_share - coin.false_positive) / coin.contrast, 0, 1)
    if coin.contrast == 1:
        # Without noise, the posterior is a Beta distribution too.
        alpha = np.stack([coin.successes, coin.failures], axis=1) + prior
        if kind == "mean":
            return alpha[:, 0] / alpha.sum(1)
        return exact.dirichlet(alpha, loss=coin.loss)["estimate"].values[:, 0]
    result = exact.noisy_coin(
        coin.successes,
        coin.trials,
        false_positive=coin.false_positive,
        false_negative=coin.false_negative,
        prior=prior,
        loss=coin.loss,
    )
    return result["mean" if kind == "mean" else "estimate"].values


def _posterior_risks(
    coin: Coin, phi: np.ndarray, prior: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each outcome's posterior risk under the estimator `phi`, and its prior chance."""
    loss = find_loss(coin.loss)
    directions = np.stack([np.sin(phi), np.cos(phi)], axis=1)
    risks = []
    log_evidence = []
    start = 0
    # Each quadrature rule holds the posteriors of a few successive outcomes.
    for rule in quadratures(
        coin.successes, coin.trials, coin.false_positive, coin.false_negative, prior
    ):
        stop = start + len(rule.mass)
        losses = loss.of_draws(rule.roots, directions[start:stop])
        risks.append((losses * rule.mass).sum(1))
        log_evidence.append(rule.log_evidence)
        start = stop
    chances = softmax(np.concatenate(log_evidence) + coin.log_binomials)
    return np.concatenate(risks), chances


@public("minimax.estimator")
def estimator(
    n: int,
    kind: str = "bayes",
    *,
    prior: tuple[float, float] = (0.5, 0.5),
    loss: str = SQUARED,
    false_positive: float = 0.0,
    false_negative: float = 0.0,
) -> xr.DataArray:
    """A standard estimator's values at 0, ..., `n` successes.

    Parameters
    ----------
    kind : {"bayes", "mean", "mle"}
        The Bayes estimator for `loss` or the posterior mean, both under `prior`; or maximum
        likelihood.
    prior : (float, float)
        The Beta prior's concentrations, for success and for failure.

    Returns
    -------
    xarray.DataArray
        Along ``successes``.

    See Also
    --------
    mcbhatta.minimax.binomial : The estimator whose worst risk is least.
    mcbhatta.minimax.max_risk : The worst risk of any estimator.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> mb.minimax.estimator(2, "mean", prior=(1, 1)).values
    array([0.25, 0.5 , 0.75])
    """
    coin = Coin.checked(n, loss, false_positive, false_negative)
    checked_kind = choice(kind, "estimator", ("bayes", "mean", "mle"))
    values = _estimates(coin, checked_kind, positive_pair(prior, "prior"))
    return xr.DataArray(
        values,
        coords={"successes": coin.successes},
        dims=["successes"],
        name=kind,
        attrs=coin.attrs,
    )


@public("minimax.bayes_risk")
def bayes_risk(
    estimates: ArrayLike | xr.Dataset,
    prior: tuple[float, float] | None = None,
    *,
    support: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    loss: str | None = None,
    false_positive: float | None = None,
    false_negative: float | None = None,
) -> float:
    """The pointwise risk averaged over a prior.

    Parameters
    ----------
    prior : (float, float), optional
        A Beta prior's concentrations; by default Jeffreys'.
    support : array, optional
        The points of a discrete prior, in place of `prior`.
    weight : array, optional
        Their masses, which sum to one.

    Returns
    -------
    float
        The Bayes risk.

    See Also
    --------
    mcbhatta.minimax.max_risk : The worst risk of any estimator.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> round(mb.minimax.bayes_risk([0, 1], (1, 1)), 6)  # E[2p(1 − p)]
    0.333333
    """
    coin, phi = read_estimator(estimates, loss, false_positive, false_negative)
    if support is None and weight is None:
        beta_prior = positive_pair(_JEFFREYS_PRIOR if prior is None else prior, "prior")
        risks, chances = _posterior_risks(coin, phi, beta_prior)
        return float(np.dot(risks, chances))

    if prior is not None or support is None or weight is None:
        raise InputError("Pass either a Beta prior, or both support and weight.")
    points = probability_array(support, "support")
    masses = probability_array(weight, "weight")
    are_paired = points.ndim == 1 and points.shape == masses.shape
    if not are_paired or abs(masses.sum() - 1) > _WEIGHT_TOLERANCE:
        raise InputError("support and weight must be equally long, and weight must sum to one.")
    return float(coin.risk(angle_of(points), phi) @ masses)


@public("minimax.suboptimality")
def suboptimality(
    n: int,
    *,
    prior: tuple[float, float] = (0.5, 0.5),
    loss: str = SQUARED,
    false_positive: float = 0.0,
    false_negative: float = 0.0,
) -> xr.Dataset:
    """How much worse the posterior mean does than the Bayes estimator, under Beta(`prior`).

    Parameters
    ----------
    prior : (float, float)
        The Beta prior's concentrations, for success and for failure.

    Returns
    -------
    xarray.Dataset
        For each number of successes, the mean's extra posterior risk as a share of the optimum's
        risk (``of_loss``) and of its fidelity, one less the risk (``of_fidelity``). The same for
        the Bayes risks, which average over the data: ``average_of_loss``, ``average_of_fidelity``.

    See Also
    --------
    mcbhatta.compare : The same for any posterior.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> round(float(mb.minimax.suboptimality(10).average_of_loss), 3)
    0.037
    """
    coin = Coin.checked(n, loss, false_positive, false_negative)
    prior = positive_pair(prior, "prior")
    bayes_phi = angle_of(_estimates(coin, "bayes", prior))
    least_risks, chances = _posterior_risks(coin, bayes_phi, prior)
    mean_phi = angle_of(_estimates(coin, "mean", prior))
    risks_of_mean, _ = _posterior_risks(coin, mean_phi, prior)

    regrets = np.maximum(risks_of_mean - least_risks, 0)
    baselines = {"of_loss": least_risks, "of_fidelity": 1 - least_risks}
    variables: dict[str, Any] = {}
    for name, baseline in baselines.items():
        variables[name] = ("successes", regrets / baseline)
        variables[f"average_{name}"] = (regrets @ chances) / (baseline @ chances)
    return xr.Dataset(variables, coords={"successes": coin.successes}, attrs=coin.attrs)


def _best_log_beta(worst_risk: Callable[[float], float]) -> float:
    """Return the log β at which `worst_risk` is least.

    The minimum is a corner where two peaks cross, so it is bracketed on a grid first.
    """
    lowest = int(np.argmin([worst_risk(log_beta) for log_beta in _LOG_BETA_GRID]))
    below = _LOG_BETA_GRID[max(lowest - 1, 0)]
    above = _LOG_BETA_GRID[min(lowest + 1, len(_LOG_BETA_GRID) - 1)]
    options = {"xatol": _LOG_BETA_TOLERANCE}
    return minimize_scalar(worst_risk, bounds=(below, above), method="bounded", options=options).x


@public("minimax.best_beta")
def best_beta(
    n: int,
    *,
    estimator: str = "bayes",
    loss: str = SQUARED,
    false_positive: float = 0.0,
    false_negative: float = 0.0,
) -> xr.Dataset:
    """The Beta(β, β) prior whose estimator has the least worst risk.

    Parameters
    ----------
    estimator : {"bayes", "mean"}
        The estimator whose prior is chosen.

    Returns
    -------
    xarray.Dataset
        ``beta``, ``max_risk``, and the ``estimate`` at 0, ..., `n` successes.

    See Also
    --------
    mcbhatta.minimax.binomial : The estimator whose worst risk is least.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> round(float(mb.minimax.best_beta(10).beta), 2)
    0.44
    """
    coin = Coin.checked(n, loss, false_positive, false_negative)
    choice(estimator, "estimator", ("bayes", "mean"))
    finder = PeakFinder(coin)

    def worst_risk(log_beta: float) -> float:
        beta = np.exp(log_beta)
        phi = angle_of(_estimates(coin, estimator, (beta, beta)))
        return float(finder.peaks(phi).risks.max())

    log_beta = _best_log_beta(worst_risk)
    beta = float(np.exp(log_beta))
    distance_to_end = min(log_beta - _LOG_BETA_GRID[0], _LOG_BETA_GRID[-1] - log_beta)
    if distance_to_end < _NEAR_GRID_END:
        warn_unreliable(
            f"The best beta, {beta:.3g}, is at the end of the range searched. Use "
            "mb.minimax.binomial."
        )

    estimates = _estimates(coin, estimator, (beta, beta))
    variables: dict[str, Any] = {
        "beta": beta,
        "max_risk": global_maximum(coin, angle_of(estimates)).risk,
        "estimate": ("successes", estimates, coin.attrs),
    }
    attrs = coin.attrs | {"estimator": estimator}
    return xr.Dataset(variables, coords={"successes": coin.successes}, attrs=attrs)
