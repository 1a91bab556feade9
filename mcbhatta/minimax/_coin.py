"""The experiment and the loss, in the angle θ with p = sin²θ.

With an estimate sin²φ, both losses are (1 − cos c(θ − φ))/c: c = 1 for 1−B, and c = 2 for 1−B².
"""

from dataclasses import dataclass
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

MAX_TRIALS = 2000
DEFAULTS: dict[str, Any] = {"loss": SQUARED, "false_positive": 0.0, "false_negative": 0.0}
QUARTER_TURN = np.pi / 2
_VALUES_AT_ONCE = 1_000_000


def angle_of(p: np.ndarray) -> np.ndarray:
    return np.arctan2(np.sqrt(p), np.sqrt(1 - p))


def recorded(estimates: Any) -> dict[str, Any]:
    attrs = getattr(estimates, "attrs", {})
    return {name: attrs[name] for name in DEFAULTS if name in attrs}


def estimate_table(estimates: Any, name: str) -> np.ndarray:
    """One value for each number of successes, in that order."""
    if isinstance(estimates := as_dataset(estimates), xr.Dataset):
        if "estimate" not in estimates:
            raise InputError(f"{name} has no estimate. Pass a result of mb.minimax, or the values.")
        estimates = estimates["estimate"]
    if isinstance(estimates, xr.DataArray) and estimates.ndim == 1:
        estimates = estimates.to_series()
    if isinstance(estimates, pd.Series):
        order = find_labels(estimates.index, pd.RangeIndex(len(estimates)))
        estimates = estimates if order is None else estimates.iloc[order]
    values = probability_array(estimates, name)
    if values.ndim != 1 or len(values) < 2:
        raise InputError(
            f"{name} has shape {values.shape}. Pass one value for each of 0, ..., N successes."
        )
    return values


@dataclass(frozen=True)
class Coin:
    trials: int
    loss: str
    false_positive: float
    false_negative: float

    @classmethod
    def checked(cls, trials: Any, loss: str, false_positive: Any, false_negative: Any) -> "Coin":
        if whole_number(trials, "The number of trials") > MAX_TRIALS:
            raise InputError(
                f"The number of trials is {trials}, and the limit is {MAX_TRIALS}. Past it, use "
                "mb.exact.noisy_coin with prior=(0.44, 0.44), which is near minimax without noise."
            )
        positive, negative = error_rates(false_positive, false_negative)
        if positive.ndim:
            raise InputError("false_positive and false_negative must be single numbers here.")
        return cls(int(trials), check_loss(loss), float(positive), float(negative))

    @classmethod
    def with_estimates(cls, estimates: Any, *given: Any) -> tuple["Coin", np.ndarray]:
        """The coin that estimates, or a result that holds them, are for; and their angles.

        Of the loss and the error rates, any that is None is what they record, or else the default.
        """
        values = estimate_table(estimates, "estimates")
        settings = DEFAULTS | recorded(estimates)
        chosen = (
            setting if value is None else value
            for setting, value in zip(settings.values(), given, strict=True)
        )
        return cls.checked(len(values) - 1, *chosen), angle_of(values)

    @property
    def frequency(self) -> int:
        return find_loss(self.loss).power

    @property
    def contrast(self) -> float:
        return 1 - self.false_positive - self.false_negative

    @property
    def symmetric(self) -> bool:
        return self.false_positive == self.false_negative

    @property
    def attrs(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def successes(self) -> np.ndarray:
        return np.arange(self.trials + 1)

    @cached_property
    def log_binomials(self) -> np.ndarray:
        log_factorials = gammaln(self.successes + 1.0)
        return log_factorials[-1] - log_factorials - log_factorials[::-1]

    def chances(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a reported success and of a reported failure, kept above zero for their logs."""
        heads = self.false_positive + self.contrast * np.sin(theta) ** 2
        tails = self.false_negative + self.contrast * np.cos(theta) ** 2
        return np.maximum(heads, 1e-100), np.maximum(tails, 1e-100)

    def log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        """``(theta, successes)``."""
        heads, tails = np.log(self.chances(theta))[..., None]
        return self.log_binomials + heads * self.successes + tails * self.successes[::-1]

    def losses(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """``(theta, successes)``. The sine of a difference is a rank-two product."""
        ours, theirs = self.frequency * theta / 2, self.frequency * phi / 2
        sines = np.outer(np.sin(ours), np.cos(theirs)) - np.outer(np.cos(ours), np.sin(theirs))
        return 2 / self.frequency * sines**2

    def risk(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        pieces = np.array_split(theta.ravel(), 1 + theta.size * len(phi) // _VALUES_AT_ONCE)
        risks = [
            np.einsum("tn,tn->t", np.exp(self.log_likelihood(piece)), self.losses(piece, phi))
            for piece in pieces
        ]
        return np.concatenate(risks).reshape(theta.shape)
