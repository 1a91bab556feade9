"""A coin whose outcomes are misreported at known rates, integrated by quadrature.

A trial is reported as a success with the chance h, and as a failure with the chance 1 − h::

    h = false_positive + contrast·p,    contrast = 1 − false_positive − false_negative

Under a Beta(a, b) prior, the posterior density of z = logit p is in proportion to::

    p^a · (1 − p)^b · h^successes · (1 − h)^failures

Its logarithm is concave in p, so there is one mode. It is analytic, so the trapezoid rule converges
exponentially. The nodes are z = mode + width·sinh t for evenly spaced t, which serves however
narrow the peak or long the tails. They then form a discrete posterior.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit, xlog1py, xlogy

from mcbhatta._checks import broadcast, coin_counts, error_rates, positive_pair
from mcbhatta._public import public
from mcbhatta.adapter.labels.alignment import aligned_together
from mcbhatta.core.losses import SQUARED, check_loss
from mcbhatta.exact._discrete import solve_discrete
from mcbhatta.exact._results import coin_labels, exact_result

# The number of nodes trades time for accuracy. It is odd, so that one node is at the mode.
NODE_COUNT = 2001

# Each coin has several arrays over the nodes, so only this many are integrated at a time.
COINS_PER_BATCH = 128

# The mode is sought within this distance of z = 0, where p² and (1 − p)² cannot underflow.
LARGEST_LOGIT = 300.0

# This many halvings narrow that range to about 3e-17.
BISECTION_STEPS = 64

# The tails fall as exp(−a|z|) and exp(−b|z|). The nodes go on until they have fallen by this many
# powers of e, which is far below rounding, and as many units of z further for the tails to begin.
TAIL_DEPTH = 60


class Quadrature(NamedTuple):
    """The posteriors of some coins, each as masses on nodes."""

    roots: np.ndarray
    """√p and √(1−p), as ``(coin, 2, node)``."""
    mass: np.ndarray
    """``(coin, node)``, summing to one for each coin."""
    log_evidence: np.ndarray
    """``(coin,)``, less the binomial coefficient and constants that all the coins share."""


class _Chances(NamedTuple):
    """The chances at one z for each coin. A complement is formed by itself, to keep its digits."""

    success: np.ndarray
    """p."""
    failure: np.ndarray
    """1 − p."""
    reported_success: np.ndarray
    """h."""
    reported_failure: np.ndarray
    """1 − h."""


class _Coins(NamedTuple):
    """The data of some coins, each as a column ``(coin, 1)``, and their Beta(a, b) prior."""

    successes: np.ndarray
    failures: np.ndarray
    false_positive: np.ndarray
    false_negative: np.ndarray
    prior: tuple[float, float]

    @property
    def contrast(self) -> np.ndarray:
        """The slope of h against p."""
        return 1 - self.false_positive - self.false_negative

    def chances_at(self, z: np.ndarray) -> _Chances:
        """Return the true and the reported chances at z = logit p."""
        success = expit(z)
        failure = expit(-z)
        contrast = self.contrast
        return _Chances(
            success=success,
            failure=failure,
            reported_success=self.false_positive + contrast * success,
            reported_failure=self.false_negative + contrast * failure,
        )


def _find_mode(coins: _Coins) -> np.ndarray:
    """Return the z at which each density peaks, by bisection on its logarithm's slope in p."""
    a, b = coins.prior
    contrast = coins.contrast
    low = np.full_like(coins.successes, -LARGEST_LOGIT)
    high = np.full_like(coins.successes, LARGEST_LOGIT)
    for _ in range(BISECTION_STEPS):
        middle = (low + high) / 2
        chances = coins.chances_at(middle)
        prior_slope = a / chances.success - b / chances.failure
        likelihood_slope = contrast * (
            coins.successes / chances.reported_success - coins.failures / chances.reported_failure
        )
        is_rising = prior_slope + likelihood_slope > 0
        low = np.where(is_rising, middle, low)
        high = np.where(is_rising, high, middle)
    return middle


def _peak_width(coins: _Coins, at_mode: _Chances) -> np.ndarray:
    """Return each peak's width in z, from the curvature of the log density at the mode.

    It is at most one, the scale on which p itself changes with z.
    """
    a, b = coins.prior
    reported_slope = coins.contrast * at_mode.success * at_mode.failure  # dh/dz
    curvature = (
        a * at_mode.failure**2
        + b * at_mode.success**2
        + coins.successes * (reported_slope / at_mode.reported_success) ** 2
        + coins.failures * (reported_slope / at_mode.reported_failure) ** 2
    )
    return np.minimum(curvature**-0.5, 1)


def _log_density_at(coins: _Coins, chances: _Chances) -> np.ndarray:
    """Return the logarithm of the density in the module's docstring."""
    a, b = coins.prior
    return (
        a * np.log(chances.success)
        + b * np.log(chances.failure)
        + xlogy(coins.successes, chances.reported_success)
        + xlogy(coins.failures, chances.reported_failure)
    )


def _log_density_ratio(
    coins: _Coins, at_mode: _Chances, z: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    """Return the log density at the nodes z = mode + `offset`, less that at the mode.

    Each term is taken relative to the mode, or a million trials would cancel six digits.
    """
    a, b = coins.prior
    # For x > y, expit(x) − expit(y) = (1 − exp(y − x))·expit(x)·expit(−y), which cannot cancel.
    product = np.where(offset > 0, expit(z) * at_mode.failure, expit(-z) * at_mode.success)
    change_in_p = -np.sign(offset) * np.expm1(-np.abs(offset)) * product
    change_in_h = coins.contrast * change_in_p
    # Rounding must not take a chance below zero.
    success_change = np.maximum(change_in_h / at_mode.reported_success, -1)
    failure_change = np.maximum(-change_in_h / at_mode.reported_failure, -1)
    return (
        a * (log_expit(z) - np.log(at_mode.success))
        + b * (log_expit(-z) - np.log(at_mode.failure))
        + xlog1py(coins.successes, success_change)
        + xlog1py(coins.failures, failure_change)
    )


def _quadrature(coins: _Coins) -> Quadrature:
    """Return the coins' posteriors by the trapezoid rule in t, where z = mode + width·sinh t."""
    mode = _find_mode(coins)
    at_mode = coins.chances_at(mode)
    width = _peak_width(coins, at_mode)

    largest_offset = np.abs(mode) + TAIL_DEPTH + TAIL_DEPTH / min(coins.prior)
    largest_t = np.arcsinh(largest_offset / width)
    t = largest_t * np.linspace(-1, 1, NODE_COUNT)
    offset = width * np.sinh(t)
    z = mode + offset

    # dz = width·cosh t·dt, of which only cosh t differs between a coin's nodes.
    mass = np.exp(_log_density_ratio(coins, at_mode, z, offset)) * np.cosh(t)
    total = mass.sum(1, keepdims=True)
    log_evidence = _log_density_at(coins, at_mode) + np.log(total * width * largest_t)
    return Quadrature(
        roots=np.sqrt(np.stack([expit(z), expit(-z)], axis=1)),
        mass=mass / total,
        log_evidence=log_evidence[:, 0],
    )


def quadratures(
    successes: ArrayLike,
    trials: ArrayLike,
    false_positive: ArrayLike,
    false_negative: ArrayLike,
    prior: tuple[float, float],
) -> Iterator[Quadrature]:
    """Yield the posteriors of the coins, a batch at a time. They are broadcast and flattened."""
    failures = np.subtract(trials, successes)
    # These are in the order of the fields of `_Coins`.
    fields = np.broadcast_arrays(successes, failures, false_positive, false_negative)
    columns = np.array(fields, dtype=float).reshape(len(fields), -1, 1)
    for start in range(0, columns.shape[1], COINS_PER_BATCH):
        batch = columns[:, start : start + COINS_PER_BATCH]
        yield _quadrature(_Coins._make([*batch, prior]))


@public("exact.noisy_coin")
def noisy_coin(
    successes: ArrayLike,
    trials: ArrayLike,
    *,
    false_positive: ArrayLike = 0.0,
    false_negative: ArrayLike = 0.0,
    prior: tuple[float, float] = (0.5, 0.5),
    loss: str = SQUARED,
) -> xr.Dataset:
    """The Bayes estimate of p ~ Beta(`prior`), by quadrature, from a test with known error rates.

    A trial is reported as a success with probability p·(1 − `false_negative`) + (1 −
    p)·`false_positive`. Counts and rates broadcast.

    Parameters
    ----------
    successes : int or array
        The trials that were reported as successes.
    trials : int or array
        All trials.
    prior : (float, float)
        The Beta prior's concentrations, for success and for failure.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``risk`` and the posterior ``mean``, with ``mcse`` and ``risk_mcse`` of zero.

    See Also
    --------
    mcbhatta.models.noisy_coin : A model that can learn the error rates.
    mcbhatta.validate : Checks a sampled result against this.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> result = mb.exact.noisy_coin(3, 20, false_positive=0.1, false_negative=0.1)
    >>> round(float(result.estimate), 6), round(float(result["mean"]), 6)
    (0.064941, 0.085218)
    """
    check_loss(loss)
    aligned, labelled = aligned_together(
        successes=successes,
        trials=trials,
        false_positive=false_positive,
        false_negative=false_negative,
    )
    successes, trials, false_positive, false_negative = aligned
    successes, trials = coin_counts(successes, trials)
    false_positive, false_negative = error_rates(false_positive, false_negative)
    shape = broadcast(counts=successes, error_rates=false_positive)[0].shape
    prior = positive_pair(prior, "prior")

    directions = []
    risks = []
    means = []
    for quadrature in quadratures(successes, trials, false_positive, false_negative, prior):
        direction, risk = solve_discrete(quadrature.roots, quadrature.mass, loss)
        directions.append(direction)
        risks.append(risk)
        p = quadrature.roots[:, 0] ** 2
        means.append((p * quadrature.mass).sum(1))

    labels = coin_labels(labelled, shape)
    direction = np.concatenate(directions).reshape(*shape, 2)
    risk = np.concatenate(risks).reshape(shape)
    mean = np.concatenate(means).reshape(shape)
    return exact_result(labels, direction, risk, loss).assign(mean=labels.vectors(mean))
