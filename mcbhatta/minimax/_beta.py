"""Estimators and Bayes risks under Beta priors."""

from collections.abc import Iterator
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
from mcbhatta.exact._noisy_coin import Quadrature, quadratures
from mcbhatta.minimax._coin import Coin, angle_of
from mcbhatta.minimax._peaks import RiskScan, global_maximum

_BETA_RANGE = (1e-3, 1e2)


def _posteriors(coin: Coin, prior: tuple[float, float]) -> Iterator[Quadrature]:
    return quadratures(coin.successes, coin.trials, coin.false_positive, coin.false_negative, prior)


def _estimates(coin: Coin, kind: str, prior: tuple[float, float]) -> np.ndarray:
    if kind == "mle":
        return np.clip((coin.successes / coin.trials - coin.false_positive) / coin.contrast, 0, 1)
    if coin.contrast == 1:
        alpha = np.stack([coin.successes, coin.successes[::-1]], axis=1) + prior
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
    """For each number of successes: the posterior risk, and the prior chance of seeing it."""
    directions = np.stack([np.sin(phi), np.cos(phi)], axis=1)
    risks, evidence, done = [], [], 0
    for rule in _posteriors(coin, prior):
        losses = find_loss(coin.loss).of_draws(rule.roots, directions[done : done + len(rule.mass)])
        risks.append((losses * rule.mass).sum(1))
        evidence.append(rule.log_evidence)
        done += len(rule.mass)
    return np.concatenate(risks), softmax(np.concatenate(evidence) + coin.log_binomials)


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
    values = _estimates(
        coin, choice(kind, "estimator", ("bayes", "mean", "mle")), positive_pair(prior, "prior")
    )
    return xr.DataArray(values, {"successes": coin.successes}, ["successes"], kind, coin.attrs)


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
    coin, phi = Coin.with_estimates(estimates, loss, false_positive, false_negative)
    if support is None and weight is None:
        beta = positive_pair((0.5, 0.5) if prior is None else prior, "prior")
        return float(np.dot(*_posterior_risks(coin, phi, beta)))
    if prior is not None or support is None or weight is None:
        raise InputError("Pass either a Beta prior, or both support and weight.")
    points, mass = probability_array(support, "support"), probability_array(weight, "weight")
    if points.ndim != 1 or points.shape != mass.shape or abs(mass.sum() - 1) > 1e-6:
        raise InputError("support and weight must be equally long, and weight must sum to one.")
    return float(coin.risk(angle_of(points), phi) @ mass)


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
    coin, beta = (
        Coin.checked(n, loss, false_positive, false_negative),
        positive_pair(prior, "prior"),
    )
    (best, chance), (mean, _) = (
        _posterior_risks(coin, angle_of(_estimates(coin, kind, beta)), beta)
        for kind in ("bayes", "mean")
    )
    extra = np.maximum(mean - best, 0)
    variables: dict[str, Any] = {}
    for name, base in ("of_loss", best), ("of_fidelity", 1 - best):
        variables[name] = ("successes", extra / base)
        variables[f"average_{name}"] = (extra @ chance) / (base @ chance)
    return xr.Dataset(variables, {"successes": coin.successes}, coin.attrs)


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
    scan = RiskScan(coin)

    def worst(log_beta: float) -> float:
        prior = (np.exp(log_beta),) * 2
        return float(scan.peaks(angle_of(_estimates(coin, estimator, prior)))[1].max())

    # The minimum is a corner where two peaks cross, so bracket it first.
    grid = np.log(np.geomspace(*_BETA_RANGE, 12))
    lowest = int(np.argmin([worst(value) for value in grid]))
    bracket = grid[max(lowest - 1, 0)], grid[min(lowest + 1, len(grid) - 1)]
    log_beta = minimize_scalar(worst, bounds=bracket, method="bounded", options={"xatol": 1e-8}).x
    beta = float(np.exp(log_beta))
    if min(log_beta - grid[0], grid[-1] - log_beta) < 1e-3:
        warn_unreliable(
            f"The best beta, {beta:.3g}, is at the end of the range searched. Use "
            "mb.minimax.binomial."
        )
    estimates = _estimates(coin, estimator, (beta, beta))
    variables: dict[str, Any] = {
        "beta": beta,
        "max_risk": global_maximum(coin, angle_of(estimates))[0],
        "estimate": ("successes", estimates, coin.attrs),
    }
    return xr.Dataset(
        variables, {"successes": coin.successes}, coin.attrs | {"estimator": estimator}
    )
