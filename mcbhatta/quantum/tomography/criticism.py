"""What the settings leave open, whether any state fits, and what the prior does to the fidelity.

These are the statistics behind the warnings of `quantum.fit`. An *observable* is a Hermitian matrix
G, whose value in a state is tr(Gρ); the fidelity with a pure target is one. *Linear inversion* is
the weighted least-squares estimate of that value, which uses no prior. The *deviance* is twice the
log-likelihood ratio between a perfect fit and a state. `design.py` defines the other words.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtrc, ndtri, xlogy

from mcbhatta.core.roots import TINY
from mcbhatta.quantum.tomography.design import Design
from mcbhatta.quantum.tomography.samples import Samples

# A direction of the state is unseen if no cell's share changes along it. A squared slope under this
# fraction of the largest is taken for rounding, and so for no change.
UNSEEN_SHARE = 1e-10

# An observable is determined if at most this share of its gradient lies in unseen directions.
UNSEEN_GRADIENT_SHARE = 1e-6

# The counts are said to fit no state below this p-value, which is the rate of false alarms.
MISFIT_LEVEL = 0.005

# How many sets of counts are simulated. Only the mean and variance of their deviance are used.
N_REPLICATES = 200

# The deviance is given at least this mean, and this scale. With few shots both can come out near
# zero, and any deviance at all would then look like a misfit.
LEAST_EXPECTED_DEVIANCE = 1
LEAST_DEVIANCE_SCALE = 0.5

# Keeps the scale finite where every simulated deviance is zero.
LEAST_SIMULATED_DEVIANCE = 1e-9

# With fewer degrees of freedom, a perfect fit is no surprise.
FEWEST_DEGREES_TO_FIT_TOO_WELL = 10

# Least squares takes a direction for rounding if it has under this share of the most information.
LEAST_INFORMATION_SHARE = 1e-12

# The rate of false alarms in the test that the prior moves an observable.
PRIOR_LEVEL = 0.01

# The prior is checked at this tail whatever interval is asked for, so that false alarms stay rare.
INTERVAL_TAIL = 0.025

# Perfect counts put linear inversion at 1, just beyond any interval. So the interval is widened by
# one part in this many of a standard error.
SLACK_PARTS = 10

# Above this fidelity, positivity makes the posterior narrower than linear inversion, and rightly.
MEDIOCRE_FIDELITY = 0.85

# The lift is how far the posterior mean lies above linear inversion. It is mentioned from this many
# standard errors. Fewer would warn more often of lifts that hardly harm the interval.
LEAST_LIFT = 0.3


# What the settings determine


def _share_slopes(design: Design, state: np.ndarray) -> np.ndarray:
    """Return the slope of each cell's share along each coordinate, as ``(coordinate, cell)``."""
    weight_slopes = design.outcome_weights(np.eye(len(design.entries)))
    weights = design.coordinates(state) @ weight_slopes
    totals = design.group_sums(weights)
    total_slopes = design.group_sums(weight_slopes)
    return (weight_slopes - weights / totals * total_slopes) / totals


def _observable_gradient(design: Design, observable: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Return the slope of tr(Gρ)/tr ρ along each coordinate, at `state`."""
    identity = np.eye(design.size)
    centred = observable - np.trace(observable @ state).real * identity
    # Coordinates keep inner products up to a factor, which the identity shows: tr 1² = d.
    identity_square = np.square(design.coordinates(identity)).sum()
    return design.coordinates(centred) * design.size / identity_square


def _generic_state(size: int) -> np.ndarray:
    """Return a fixed state of full rank, with nothing special about it."""
    parts = np.random.default_rng(0).standard_normal((size, 2 * size, 2))
    factor = parts @ [1, 1j]
    return factor @ factor.conj().T / np.linalg.norm(factor) ** 2


class Reach:
    """What the settings can determine: which changes of a state would change the expected counts.

    Shares need not be linear in the state, so their slopes are taken at one generic state.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.state = _generic_state(design.size)
        slopes = _share_slopes(design, self.state)
        slopes[:, design.group_shots <= 0] = 0
        squared_slopes, directions = np.linalg.eigh(slopes @ slopes.T)
        # If nothing at all is seen, even the largest slope is rounding.
        threshold = max(UNSEEN_SHARE * squared_slopes[-1], UNSEEN_SHARE**2)
        self.unseen = directions[:, squared_slopes <= threshold]
        """The directions in which no share changes, ``(coordinate, direction)``."""
        self.undetermined = self.unseen.shape[1] - 1
        """How many of the d² − 1 parameters are left open; the scale of ρ is never seen."""

    def determines(self, observable: np.ndarray) -> bool:
        """Return whether enough shots of these settings would fix the observable's value."""
        gradient = _observable_gradient(self.design, observable, self.state)
        unseen_part = np.linalg.norm(gradient @ self.unseen)
        return bool(unseen_part <= UNSEEN_GRADIENT_SHARE * np.linalg.norm(gradient))


# What the fit learnt about the apparatus


def with_fitted_readout(design: Design, samples: Samples) -> Design:
    """Return the design with the posterior mean of its readout errors, if they were learnt."""
    if design.learns_readout:
        return design.with_errors(samples.error_rates.mean((0, 1)))
    return design


def drift_inflation(design: Design, samples: Samples) -> np.ndarray:
    """Return how many times the drift ω multiplies each cell's variance: (1 + Nω²)/(1 + ω²).

    N is the shots of the cell's group.
    """
    squared_drift = np.square(samples.drift).mean()
    return (1 + design.group_shots * squared_drift) / (1 + squared_drift)


# Whether any state fits


class Misfit(NamedTuple):
    """The deviance of the counts, against what the model leads one to expect."""

    deviance: float
    """That of the likeliest state."""
    expected: float
    """The mean of that deviance, if the model holds and nothing drifts."""
    p_value: float
    """The chance of a deviance this large."""
    posterior_p_value: float
    """The same for the deviance of the posterior mean, which the prior restricts."""
    low_p_value: float
    """The chance of a deviance this small, even with every parameter fitted."""


def _deviance(counts: np.ndarray, expected_counts: np.ndarray) -> np.ndarray:
    """Return 2 Σ n log(n/expected), summed over the cells on the last axis."""
    return 2 * xlogy(counts, counts / np.maximum(expected_counts, TINY)).sum(-1)


def _replicate_shares(design: Design, samples: Samples) -> np.ndarray:
    """Return the cells' shares in evenly spaced draws, as ``(replicate, cell)``."""
    states = samples.states.reshape(-1, design.size, design.size)
    picks = np.linspace(0, len(states) - 1, N_REPLICATES).astype(int)
    if not design.learns_readout:
        return design.shares(states[picks])
    rates = samples.error_rates.reshape(len(states), -1, 2)
    return np.concatenate([design.with_errors(rates[i]).shares(states[[i]]) for i in picks])


def _simulate_counts(design: Design, shares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return counts drawn from `shares`, ``(replicate, cell)``, with the shots of the design."""
    shots_by_group = design.group_shots[design.starts[:-1]]
    shares_by_group = np.split(shares, design.starts[1:-1], axis=1)
    counts_by_group = [
        rng.multinomial(int(shots), group_shares)
        for shots, group_shares in zip(shots_by_group, shares_by_group, strict=True)
    ]
    return np.concatenate(counts_by_group, axis=1)


def _low_p_value(design: Design, deviance: float, simulated_mean: float, scale: float) -> float:
    """Return the chance of so small a deviance, if every parameter took its part out of it.

    `simulated_mean` is the mean deviance at the true state, and each fitted parameter lowers that
    by at most about one. `scale` is that of the χ² in `measure_misfit`.
    """
    n_error_rates = 2 * len(design.calibration)
    # The state has d² − 1 parameters.
    least_expected = simulated_mean - design.size**2 + 1 - n_error_rates
    degrees = least_expected / scale
    if degrees >= FEWEST_DEGREES_TO_FIT_TOO_WELL:
        return float(chdtr(degrees, deviance / scale))
    return 1.0


def measure_misfit(
    design: Design, samples: Samples, likeliest: np.ndarray, rng: np.random.Generator
) -> Misfit:
    """Return the deviance of the `likeliest` state, with its p-values.

    Its law is taken to be a scaled χ², with the mean of simulated counts less what was fitted.
    Simulating allows for sparse cells, and counting the parameters by the posterior's own width
    (Spiegelhalter et al. 2002) allows for a state on the boundary.
    """
    shots = design.group_shots
    shares = _replicate_shares(design, samples)
    simulated = _deviance(_simulate_counts(design, shares, rng), shots * shares)

    mean = samples.states.reshape(-1, design.size, design.size).mean(0)
    fitted_shares = with_fitted_readout(design, samples).shares(np.array([mean, likeliest]))
    at_mean, at_likeliest = _deviance(design.counts, shots * fitted_shares)
    deviance = max(at_likeliest, 0)

    # The effective number of parameters is the mean deviance, less the deviance at the mean.
    mean_deviance = _deviance(design.counts, shots * shares).mean()
    n_parameters = max(mean_deviance - at_mean, 0) / drift_inflation(design, samples).mean()
    expected = max(simulated.mean() - n_parameters, LEAST_EXPECTED_DEVIANCE)
    # The variance of a scaled χ² is twice its mean, times its scale.
    scale = simulated.var() / max(2 * simulated.mean(), LEAST_SIMULATED_DEVIANCE)
    scale = max(scale, LEAST_DEVIANCE_SCALE)
    degrees = expected / scale

    return Misfit(
        deviance=float(deviance),
        expected=float(expected),
        p_value=float(chdtrc(degrees, deviance / scale)),
        posterior_p_value=float(chdtrc(degrees, max(at_mean, 0) / scale)),
        low_p_value=_low_p_value(design, deviance, simulated.mean(), scale),
    )


# What the prior does


class LinearInversion(NamedTuple):
    """The least-squares estimate of an observable, and how the posterior compares with it."""

    value: float
    se: float
    prior_moves: bool
    """Whether the posterior is further from it than its interval and chance allow."""
    prior_lifts: bool
    """Whether the prior lifts a mediocre fidelity, so that the interval's lower end is too high."""


def least_squares(
    design: Design, state: np.ndarray, observable: np.ndarray, inflation: np.ndarray | float = 1.0
) -> tuple[np.ndarray, float]:
    """Return what a count in each cell adds to the estimate of tr(Gρ), and the latter's variance.

    The shares are linearised at `state`, and counts just as expected there add nothing in all.
    So the coefficients, ``(cell,)``, times the counts give the estimate less its value at `state`.
    `inflation` multiplies the variance of each cell.
    """
    shots = design.group_shots
    shares = design.shares(state[None])[0]
    expected_counts = shots * shares
    count_slopes = _share_slopes(design, state) * shots
    # The extra count keeps a cell that is expected to be empty from taking all the weight.
    weighted_slopes = count_slopes / ((expected_counts + 1) * inflation)
    information = weighted_slopes @ count_slopes.T
    covariance = np.linalg.pinv(information, rcond=LEAST_INFORMATION_SHARE, hermitian=True)

    coefficients = _observable_gradient(design, observable, state) @ covariance @ weighted_slopes
    # A group's shots are fixed, so its coefficients can be centred on their expected value.
    coefficients -= design.group_sums(coefficients * shares)
    variance = float(np.square(coefficients) @ (expected_counts * inflation))
    return coefficients, variance


def linear_inversion(design: Design, samples: Samples, observable: np.ndarray) -> LinearInversion:
    """Return the least-squares estimate of tr(Gρ), which may lie beyond what any state gives."""
    design = with_fitted_readout(design, samples)
    mean = samples.states.mean((0, 1))
    inflation = drift_inflation(design, samples)
    coefficients, variance = least_squares(design, mean, observable, inflation)
    posterior = np.einsum("ij,cnji->cn", observable, samples.states).real
    shift = coefficients @ design.counts
    value = float(posterior.mean() + shift)
    se = float(np.sqrt(variance))
    lower, upper = np.quantile(posterior, [INTERVAL_TAIL, 1 - INTERVAL_TAIL])

    # If the prior is right, linear inversion's error is the posterior's own plus the shift, and
    # those two are uncorrelated. So the shift is noise with the difference of the variances.
    shift_variance = max(variance - posterior.var(), 0)
    is_beyond_chance = abs(shift) > ndtri(1 - PRIOR_LEVEL / 2) * np.sqrt(shift_variance)
    slack = se / SLACK_PARTS
    is_in_interval = lower - slack <= value <= upper + slack

    # By linear inversion, the truth lies below this end twice as often as the interval allows.
    is_lower_end_high = lower > value + ndtri(2 * INTERVAL_TAIL) * se
    is_lifted = -shift > LEAST_LIFT * se
    is_mediocre = posterior.mean() < MEDIOCRE_FIDELITY

    return LinearInversion(
        value=value,
        se=se,
        prior_moves=bool(is_beyond_chance and not is_in_interval),
        prior_lifts=bool(is_lower_end_high and is_lifted and is_mediocre),
    )
