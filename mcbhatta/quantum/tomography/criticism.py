"""What the settings leave open, whether any state fits, and what the prior does to the fidelity."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtrc, ndtri, xlogy

from mcbhatta.quantum.tomography.design import Design
from mcbhatta.quantum.tomography.run import Samples

MISFIT_LEVEL = 0.005
_PRIOR_LEVEL = 0.01
# The prior is checked at this tail whatever interval is asked for, so that false alarms stay rare.
_TAIL = 0.025
# Above this fidelity, positivity makes the posterior narrower than linear inversion, and rightly.
_MEDIOCRE = 0.85
_LEAST_LIFT = 0.3
_REPLICATES = 200
_NULL = 1e-10


class Misfit(NamedTuple):
    deviance: float
    """Of the likeliest state."""
    expected: float
    p_value: float
    posterior_p_value: float
    """The same for the posterior mean, which the prior restricts."""
    low_p_value: float
    """The chance of a deviance this small, even with every parameter fitted."""


class Linear(NamedTuple):
    value: float
    se: float
    moved: bool
    """The posterior is further from it than its interval and chance allow."""
    flattered: bool
    """The prior lifts a mediocre fidelity, so that the interval's lower end is too bold."""


def _slopes(design: Design, state: np.ndarray) -> np.ndarray:
    """Of each cell's share along each coordinate, as ``(coordinate, cell)``."""
    rows = design.outcome_weights(np.eye(len(design.entries)))
    weights = design.coordinates(state) @ rows
    totals = design.group_sums(weights)
    return (rows - weights / totals * design.group_sums(rows)) / totals


def _gradient(design: Design, witness: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Of tr(Gρ)/tr ρ along each coordinate."""
    identity = np.eye(design.size)
    centred = witness - np.trace(witness @ state).real * identity
    return design.coordinates(centred) * design.size / np.square(design.coordinates(identity)).sum()


class Reach:
    """The directions in which the expected counts change, at a state with nothing special."""

    def __init__(self, design: Design) -> None:
        factor = np.random.default_rng(0).standard_normal((design.size, 2 * design.size, 2)) @ [
            1,
            1j,
        ]
        self.design, self.state = design, factor @ factor.conj().T / np.linalg.norm(factor) ** 2
        slopes = _slopes(design, self.state) * (design.group_sums(design.counts) > 0)
        values, vectors = np.linalg.eigh(slopes @ slopes.T)
        self.blind = vectors[:, values <= max(_NULL * values[-1], _NULL**2)]
        self.undetermined = self.blind.shape[1] - 1
        """How many of the d² − 1 parameters; the scale of ρ is never seen."""

    def determines(self, witness: np.ndarray) -> bool:
        gradient = _gradient(self.design, witness, self.state)
        return bool(np.linalg.norm(gradient @ self.blind) <= 1e-6 * np.linalg.norm(gradient))


def with_fitted_readout(design: Design, samples: Samples) -> Design:
    learnt = len(design.calibration)
    return design.with_errors(samples.error_rates.mean((0, 1))) if learnt else design


def _deviance(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return 2 * xlogy(counts, counts / np.maximum(expected, 1e-300)).sum(-1)


def inflation(design: Design, samples: Samples) -> np.ndarray:
    """Of each cell's variance, by the drift."""
    square = np.square(samples.drift).mean()
    return (1 + design.group_sums(design.counts) * square) / (1 + square)


def misfit(design: Design, samples: Samples, best: np.ndarray, rng: np.random.Generator) -> Misfit:
    """The deviance of the `best` state, against that of simulated counts less what was fitted.

    Simulating allows for sparse cells, and counting the parameters by the posterior's own spread
    (Spiegelhalter et al. 2002) allows for a state on the boundary.
    """
    states = samples.states.reshape(-1, design.size, design.size)
    picks = np.linspace(0, len(states) - 1, _REPLICATES).astype(int)
    if len(design.calibration):
        rates = samples.error_rates.reshape(len(states), -1, 2)
        shares = np.concatenate([design.with_errors(rates[i]).shares(states[[i]]) for i in picks])
    else:
        shares = design.shares(states[picks])
    shots = design.group_sums(design.counts)
    groups = zip(np.split(shares, design.starts[1:-1], 1), shots[design.starts[:-1]], strict=True)
    simulated = np.concatenate([rng.multinomial(int(n), group) for group, n in groups], axis=1)
    reference = _deviance(simulated, shots * shares)
    fitted, mean = with_fitted_readout(design, samples), states.mean(0)
    at_mean, at_best = _deviance(design.counts, shots * fitted.shares(np.array([mean, best])))
    spread = _deviance(design.counts, shots * shares).mean() - at_mean
    expected = max(reference.mean() - max(spread, 0) / inflation(design, samples).mean(), 1)
    scale = max(reference.var() / max(2 * reference.mean(), 1e-9), 0.5)
    p_value, posterior = chdtrc(expected / scale, np.maximum([at_best, at_mean], 0) / scale)
    least = reference.mean() - design.size**2 + 1 - 2 * len(design.calibration)
    # With few degrees of freedom, a perfect fit is no surprise.
    low = chdtr(least / scale, max(at_best, 0) / scale) if least / scale >= 10 else 1
    return Misfit(*map(float, (max(at_best, 0), expected, p_value, posterior, low)))


def least_squares(
    design: Design, state: np.ndarray, witness: np.ndarray, spread: np.ndarray | float = 1.0
) -> tuple[np.ndarray, float]:
    """What a count in each cell adds to the estimate of tr(Gρ) near `state`, and its variance.

    `spread` multiplies the variance of each cell.
    """
    shots, shares = design.group_sums(design.counts), design.shares(state[None])[0]
    slopes = _slopes(design, state) * shots
    # The extra count keeps a cell that is expected to be empty from taking all the weight.
    weighted = slopes / ((shots * shares + 1) * spread)
    inverse = np.linalg.pinv(weighted @ slopes.T, rcond=1e-12, hermitian=True)
    worth = _gradient(design, witness, state) @ inverse @ weighted
    worth -= design.group_sums(worth * shares)
    return worth, float(np.square(worth) @ (shots * shares * spread))


def linear_inversion(design: Design, samples: Samples, witness: np.ndarray) -> Linear:
    """Weighted least squares for tr(Gρ), which needs no prior and may leave the set of states."""
    design, mean = with_fitted_readout(design, samples), samples.states.mean((0, 1))
    worth, variance = least_squares(design, mean, witness, inflation(design, samples))
    draws = np.einsum("ij,cnji->cn", witness, samples.states).real
    shift = worth @ design.counts
    # If the prior is right, the two differ by noise with this variance.
    chance = ndtri(1 - _PRIOR_LEVEL / 2) * np.sqrt(max(variance - draws.var(), 0))
    lower, upper = np.quantile(draws, [_TAIL, 1 - _TAIL])
    value, se = float(draws.mean() + shift), float(np.sqrt(variance))
    # Perfect counts put the value at 1, just beyond any interval.
    moved = abs(shift) > chance and not lower - se / 10 <= value <= upper + se / 10
    bold = lower > value + ndtri(2 * _TAIL) * se
    flattered = bold and -shift > _LEAST_LIFT * se and draws.mean() < _MEDIOCRE
    return Linear(value, se, bool(moved), bool(flattered))
