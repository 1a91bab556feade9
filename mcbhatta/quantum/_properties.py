"""Numbers that describe a state: its fidelity with another, its purity and its concurrence.

`fidelity` is public. `posterior_properties` gives the posterior mean and interval of all three.
The purity is tr ρ². The concurrence measures the entanglement of two qubits, from 0 to 1. Both are
computed from a factor A of the state, with ρ = AA†.
"""

from typing import Any, NamedTuple

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta._public import public
from mcbhatta.core.density_matrices import adjoint, as_matrices, factor_fidelity, factorise
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.series import SeriesStats, average, quantile_influence
from mcbhatta.quantum.tomography.design import PAULIS

# What follows a property's name in the result, for its mean and for the two ends of its interval.
SUFFIXES = ("", "_lower", "_upper")

CONCURRENCE_NOTE = (
    "The interval of the concurrence cannot certify entanglement: separable states often get one "
    "above 0."
)

# A property keeps this many decimals. Rounding must not pass for sampling noise, as it would in the
# purity of pure draws.
DECIMALS = 13

# Y⊗Y, the Pauli matrix Y on each of two qubits, by which the concurrence is defined.
SPIN_FLIP = np.kron(PAULIS[2], PAULIS[2]).real


class Interval(NamedTuple):
    """A property's posterior mean and the two ends of its interval, in the order of `SUFFIXES`."""

    values: np.ndarray
    stats: SeriesStats


def _checked_factors(states: Any, name: str) -> np.ndarray:
    """Return the factors, ``(..., d, rank)``, of the argument with this name."""
    matrices = as_matrices(states, name)
    stack = matrices.reshape(-1, *matrices.shape[-2:])

    def name_matrix(index: int) -> str:
        return f"{name} (draw {index})" if len(stack) > 1 else name

    return factorise(stack, name_matrix).reshape(*matrices.shape[:-1], -1)


@public("quantum.fidelity")
def fidelity(rho: Any, sigma: Any) -> Any:
    """F(ρ, σ) = (tr √(√ρ σ √ρ))², the squared convention. Leading axes broadcast.

    Parameters
    ----------
    rho : array or state
        Density matrices ``(..., d, d)``, or QuTiP or Qiskit states.
    sigma : array or state
        Likewise.

    Returns
    -------
    float or numpy.ndarray
        One for each pair.

    See Also
    --------
    mcbhatta.quantum.estimate : The posterior of the fidelity with a target.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> round(float(mb.quantum.fidelity([[1, 0], [0, 0]], [[0.5, 0.5], [0.5, 0.5]])), 12)
    0.5
    """
    rho_factors = _checked_factors(rho, "rho")
    sigma_factors = _checked_factors(sigma, "sigma")
    try:
        return factor_fidelity(rho_factors, sigma_factors)
    except ValueError:
        raise InputError(
            "rho and sigma differ in dimension or in number. Pass states that match."
        ) from None


def _purity(factors: np.ndarray) -> np.ndarray:
    """Return tr ρ² = ‖A†A‖² for each draw."""
    return np.square(np.abs(adjoint(factors) @ factors)).sum((1, 2))


def _concurrence(factors: np.ndarray) -> np.ndarray:
    """Return the concurrence of two qubits, max(λ₁ − λ₂ − λ₃ − λ₄, 0), for each draw.

    The four numbers λ of Wootters (1998) are the singular values of Aᵀ(Y⊗Y)A.
    """
    singular_values = np.linalg.svd(factors.mT @ SPIN_FLIP @ factors, compute_uv=False)
    return np.maximum(singular_values[:, 0] - singular_values[:, 1:].sum(1), 0)


def _interval(series: np.ndarray, ci_prob: float, job: Job) -> Interval:
    """Return the mean and the equal-tailed interval of a property's `series`, ``(draw,)``."""
    series = np.minimum(series, 1).round(DECIMALS)
    lower, lower_series, _ = quantile_influence(series, (1 - ci_prob) / 2, job.weights)
    upper, upper_series, _ = quantile_influence(series, (1 + ci_prob) / 2, job.weights)
    return Interval(
        values=np.array([average(series, job.weights), lower, upper]),
        stats=job.stats(np.array([series, lower_series, upper_series])),
    )


def posterior_properties(
    factors: np.ndarray, target_factor: np.ndarray | None, ci_prob: float, job: Job
) -> dict[str, Interval]:
    """Return the posterior of each property that the draws have, by its name.

    `factors` is ``(draw, d, rank)``. The fidelity needs a target, and the concurrence two qubits.
    """
    series = {}
    if target_factor is not None:
        series["fidelity"] = factor_fidelity(target_factor, factors)
    series["purity"] = _purity(factors)
    if factors.shape[1] == len(SPIN_FLIP):
        series["concurrence"] = _concurrence(factors)
    return {name: _interval(values, ci_prob, job) for name, values in series.items()}
