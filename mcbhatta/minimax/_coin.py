"""The binomial experiment and its loss, written in angles.

A `Coin` here is the whole experiment of N trials, and an *outcome* is its number of reported
successes. The *risk* at p is the loss averaged over the outcomes, not over a posterior, and the
*Bayes risk* is that averaged over a prior.

The true probability is p = sin²θ, and an estimate is sin²φ. An estimator is then an array `phi`,
with an angle for each number of successes. Both losses are (1 − cos c(θ − φ))/c, where the
*frequency* c is 1 for 1−B and 2 for 1−B².
"""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln

from mcbhatta._checks import error_rates, probability_array, whole_number
from mcbhatta._errors import InputError
from mcbhatta._public import as_dataset
from mcbhatta.adapter.labels.alignment import find_labels
from mcbhatta.core.losses import SQUARED, check_loss, find_loss

# The work of proving a maximum risk grows as the square of the number of trials.
MAX_TRIALS = 2000

# The settings that an estimator's attrs may record, with their values if it records none.
DEFAULTS: dict[str, Any] = {"loss": SQUARED, "false_positive": 0.0, "false_negative": 0.0}

# The angle of p = 1.
QUARTER_TURN = np.pi / 2

# A risk is computed for about this many pairs of an angle and an outcome at once, to bound memory.
_VALUES_AT_ONCE = 1_000_000

# A chance counts as at least this, so that its logarithm and its inverse square are finite.
_SMALLEST_CHANCE = 1e-100


def angle_of(p: np.ndarray) -> np.ndarray:
    """Return the θ with sin²θ = p. Unlike an arcsine, this is accurate near p = 1 too."""
    return np.arctan2(np.sqrt(p), np.sqrt(1 - p))


def recorded_settings(estimates: Any) -> dict[str, Any]:
    """Return those of the settings in `DEFAULTS` that an estimator's attrs record."""
    attrs = getattr(estimates, "attrs", {})
    return {name: attrs[name] for name in DEFAULTS if name in attrs}


def estimate_table(estimates: Any, name: str) -> np.ndarray:
    """Return a user's estimator as one checked value for each number of successes, in order.

    `name` is what error messages call it.
    """
    estimates = as_dataset(estimates)
    if isinstance(estimates, xr.Dataset):
        if "estimate" not in estimates:
            raise InputError(f"{name} has no estimate. Pass a result of mb.minimax, or the values.")
        estimates = estimates["estimate"]
    if isinstance(estimates, xr.DataArray) and estimates.ndim == 1:
        estimates = estimates.to_series()
    if isinstance(estimates, pd.Series):
        # Labels that are the numbers of successes may come in any order.
        order = find_labels(estimates.index, pd.RangeIndex(len(estimates)))
        if order is not None:
            estimates = estimates.iloc[order]
    values = probability_array(estimates, name)
    if values.ndim != 1 or len(values) < 2:
        raise InputError(
            f"{name} has shape {values.shape}. Pass one value for each of 0, ..., N successes."
        )
    return values


@dataclass(frozen=True)
class Coin:
    """A number of trials whose results may be misreported, and the loss of an estimate."""

    trials: int
    loss: str
    false_positive: float
    false_negative: float

    @classmethod
    def checked(cls, trials: Any, loss: str, false_positive: Any, false_negative: Any) -> "Coin":
        """Return the coin that a user's arguments describe, or raise `InputError`."""
        if whole_number(trials, "The number of trials") > MAX_TRIALS:
            raise InputError(
                f"The number of trials is {trials}, and the limit is {MAX_TRIALS}. Past it, use "
                "mb.exact.noisy_coin with prior=(0.44, 0.44), which is near minimax without noise."
            )
        positive_rate, negative_rate = error_rates(false_positive, false_negative)
        if positive_rate.ndim:
            raise InputError("false_positive and false_negative must be single numbers here.")
        return cls(
            trials=int(trials),
            loss=check_loss(loss),
            false_positive=float(positive_rate),
            false_negative=float(negative_rate),
        )

    @property
    def frequency(self) -> int:
        """The c of the loss."""
        return find_loss(self.loss).power

    @property
    def contrast(self) -> float:
        """How fast the chance of a reported success grows with p."""
        return 1 - self.false_positive - self.false_negative

    @property
    def is_symmetric(self) -> bool:
        """Whether the problem stays the same when success and failure swap their names."""
        return self.false_positive == self.false_negative

    @property
    def attrs(self) -> dict[str, Any]:
        """The fields, as a result records them."""
        return asdict(self)

    @cached_property
    def successes(self) -> np.ndarray:
        """The outcomes 0, ..., N."""
        return np.arange(self.trials + 1)

    @property
    def failures(self) -> np.ndarray:
        """The number of failures in each outcome."""
        return self.successes[::-1]

    @cached_property
    def log_binomials(self) -> np.ndarray:
        """The logarithm of each outcome's binomial coefficient."""
        log_factorials = gammaln(self.successes + 1.0)
        return log_factorials[-1] - log_factorials - log_factorials[::-1]

    def chances(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the chances that one trial is reported as a success, and as a failure."""
        success = self.false_positive + self.contrast * np.sin(theta) ** 2
        failure = self.false_negative + self.contrast * np.cos(theta) ** 2
        return np.maximum(success, _SMALLEST_CHANCE), np.maximum(failure, _SMALLEST_CHANCE)

    def log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        """Return the log chance of each outcome, as ``(theta, successes)``."""
        log_success, log_failure = np.log(self.chances(theta))[..., None]
        return self.log_binomials + log_success * self.successes + log_failure * self.failures

    def losses(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """Return the loss of each outcome's estimate, as ``(theta, successes)``.

        It is computed as (2/c)·sin²(c(θ − φ)/2), which does not cancel near zero. The sine of a
        difference is two outer products, which spares a sine for every pair.
        """
        truth = self.frequency * theta / 2
        estimate = self.frequency * phi / 2
        sines = np.outer(np.sin(truth), np.cos(estimate))
        sines -= np.outer(np.cos(truth), np.sin(estimate))
        return 2 / self.frequency * sines**2

    def expected_loss(
        self, theta: np.ndarray, phi: np.ndarray, likelihood: np.ndarray
    ) -> np.ndarray:
        """Return the risk at each θ, given the ``(theta, successes)`` likelihood there."""
        return np.einsum("tn,tn->t", likelihood, self.losses(theta, phi))

    def risk(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """Return the risk of the estimator `phi` at each θ, in the shape of `theta`."""
        piece_count = 1 + theta.size * len(phi) // _VALUES_AT_ONCE
        risks = [
            self.expected_loss(piece, phi, np.exp(self.log_likelihood(piece)))
            for piece in np.array_split(theta.ravel(), piece_count)
        ]
        return np.concatenate(risks).reshape(theta.shape)


def read_estimator(
    estimates: Any, loss: str | None, false_positive: float | None, false_negative: float | None
) -> tuple[Coin, np.ndarray]:
    """Return the coin that a user's estimator is for, and the estimator's angles.

    A setting that is None is the one that the estimator records, or else the default.
    """
    values = estimate_table(estimates, "estimates")
    passed = {"loss": loss, "false_positive": false_positive, "false_negative": false_negative}
    overrides = {name: value for name, value in passed.items() if value is not None}
    settings: dict[str, Any] = DEFAULTS | recorded_settings(estimates) | overrides
    return Coin.checked(len(values) - 1, **settings), angle_of(values)
