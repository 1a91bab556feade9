"""The risk that the scatter of the observations implies, whether or not the model holds.

An observation's *pull* is Cov(φ, its log likelihood): the step per unit of weight on it. If the
observations are independent, the sum of the centred pulls' squares estimates how much the direction
would vary between data sets. This is the infinitesimal jackknife.

Its *leverage* is −Cov(loss, its log likelihood)/risk: the share of the risk that a unit of its
weight removes. The leverages sum to the part of the posterior's precision that comes from the data,
and show how many observations provide that part. The pulls cannot show this, since an observation
that decides a vector alone has no pull when it is fitted well.
"""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.losses import Loss
from mcbhatta.core.mcse.series import average
from mcbhatta.core.regret import SMALLEST_RISK
from mcbhatta.core.roots import TINY
from mcbhatta.core.sensitivity.batches import batch_means, squared_error
from mcbhatta.core.sensitivity.shares import Influence, loss_of_step

# The leverage must be spread as over this many equal observations. A variance from fewer is
# uncertain by more than half of itself.
FEWEST_INFORMATIVE = 8

# The leverages must sum to this. The jackknife leaves out the error that the prior causes, which
# is the rest of the risk, so it may then be too low by a third of the risk at most.
LEAST_TOTAL_LEVERAGE = 2 / 3


class RobustRisk(NamedTuple):
    """The jackknife's risk of each vector. It and its errors are NaN where it does not apply."""

    value: np.ndarray
    mcse: np.ndarray
    sampling_error: np.ndarray
    """Its standard error from one data set to another."""


class Scatter:
    """Sums over the observations, which are added a few at a time.

    Every square of a Monte Carlo estimate has its squared error subtracted. That leaves the mean
    product of different batches' estimates, which noise does not inflate.
    """

    def __init__(self, influence: Influence, weights: np.ndarray | None) -> None:
        self._weights = weights
        self._series = influence.series
        risk = average(influence.losses, weights)[:, None]
        self._relative_loss_drops = (risk - influence.losses) / np.maximum(risk, SMALLEST_RISK)

        # Each of these becomes an array at the first addition.
        self._count = 0
        self._pull: np.ndarray | float = 0.0
        """``(vector, category)``."""
        self._pull_deviations: np.ndarray | float = 0.0
        """``(batch, vector, category)``."""
        self._square: np.ndarray | float = 0.0
        """Of the pulls' squared lengths. This and the sums below are ``(vector,)``."""
        self._square_deviations: np.ndarray | float = 0.0
        """``(batch, vector)``."""
        self._fourth_power: np.ndarray | float = 0.0
        self._leverage: np.ndarray | float = 0.0
        self._squared_leverage: np.ndarray | float = 0.0

    def add(self, log_likelihood: np.ndarray) -> None:
        """Add some observations, given their log likelihoods as ``(observation, sample)``."""
        factors = log_likelihood - average(log_likelihood, self._weights)[:, None]
        if self._weights is not None:
            factors *= self._weights

        pulls, pull_deviations = _mean_and_deviations(batch_means(factors, self._series))
        squares = _unbiased_square(pulls, pull_deviations).sum(-1)
        self._count += len(pulls)
        self._pull += pulls.sum(0)
        self._pull_deviations += pull_deviations.sum(1)
        self._square += squares.sum(0)
        self._square_deviations += 2 * np.einsum("ovk,govk->gv", pulls, pull_deviations)
        self._fourth_power += np.square(squares).sum(0)

        leverages, deviations = _mean_and_deviations(
            batch_means(factors, self._relative_loss_drops)
        )
        self._leverage += leverages.sum(0)
        self._squared_leverage += _unbiased_square(leverages, deviations).sum(0)

    def _is_informed_by_many(self) -> np.ndarray:
        """Return whether the jackknife applies to each vector."""
        # Noise can make the leverage look more even than that of equal observations.
        informative = np.square(self._leverage) / np.maximum(self._squared_leverage, TINY)
        informative = np.minimum(informative, self._count)
        return (informative >= FEWEST_INFORMATIVE) & (self._leverage >= LEAST_TOTAL_LEVERAGE)

    def robust_risk(self, loss: Loss) -> RobustRisk:
        """Return the robust risk of each vector, from the observations that were added."""
        count = self._count
        total_pull = np.asarray(self._pull)
        total_deviations = np.asarray(self._pull_deviations)
        centring = _unbiased_square(total_pull, total_deviations).sum(-1) / count
        centring_deviations = 2 * np.einsum("vk,gvk->gv", total_pull, total_deviations) / count

        # Centring uses up one observation, as it does in any sample variance.
        bessel = count / max(count - 1, 1)
        variance = bessel * np.maximum(self._square - centring, 0)
        mcse = bessel * np.sqrt(squared_error(self._square_deviations - centring_deviations))
        spread_of_squares = np.maximum(self._fourth_power - np.square(self._square) / count, 0)
        sampling_error = bessel * np.sqrt(bessel * spread_of_squares)

        applies = self._is_informed_by_many()
        return RobustRisk(
            value=np.where(applies, loss_of_step(variance, loss), np.nan),
            mcse=np.where(applies, loss.scale * mcse, np.nan),
            sampling_error=np.where(applies, loss.scale * sampling_error, np.nan),
        )


def _mean_and_deviations(by_batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of ``(batch, ...)``, and the deviations from it, which overwrite it."""
    mean = by_batch.mean(0)
    by_batch -= mean
    return mean, by_batch


def _unbiased_square(mean: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Return the square of a mean, less what its Monte Carlo error adds to that."""
    return np.square(mean) - squared_error(deviations)
