"""The cases in which the optimal state is known. Each returns its eigenbasis and amplitudes."""

import numpy as np

from mcbhatta.core.density_matrices import adjoint
from mcbhatta.core.losses import solve_linear, solve_squared
from mcbhatta.quantum._objective import Problem, split, split_state

Split = tuple[np.ndarray, np.ndarray]


def mean_state(problem: Problem) -> np.ndarray:
    scaled = problem.factors * np.sqrt(problem.mass)[:, None, None]
    return np.tensordot(scaled, scaled.conj(), axes=([0, 2], [0, 2]))


def _commuting(problem: Problem) -> Split | None:
    """The classical estimator, in the common eigenbasis."""
    factors = problem.factors
    first, last = factors[[0, -1]] @ adjoint(factors[[0, -1]])
    if np.abs(first @ last - last @ first).max() > 1e-12:
        return None
    # A random mixture has no accidental degeneracy, so its eigenbasis is the common one.
    mixture = np.random.default_rng(0).standard_normal(len(factors))
    basis = np.linalg.eigh(np.tensordot(mixture, factors @ adjoint(factors), 1))[1]
    turned = adjoint(basis) @ factors
    if np.abs(np.triu(turned @ adjoint(turned), 1)).max() > 1e-10:
        return None
    roots = np.linalg.norm(turned, axis=2).T[None]
    if problem.squared:
        return split(basis * solve_squared((roots * problem.mass) @ roots.mT).direction)
    return split(basis * solve_linear(roots @ problem.mass).direction)


def _pure(problem: Problem) -> Split:
    """F is linear in σ, so the top eigenvector of the mean is best."""
    return split(np.linalg.eigh(mean_state(problem))[1][:, -1:])


def _qubit(problem: Problem) -> Split:
    """2F = 1 + r·s + √(1−r²)√(1−s²), so the Bloch vector is E[r]/√(‖E r‖² + (E√(1−r²))²)."""
    mixedness = 2 * problem.mass @ np.abs(np.linalg.det(problem.factors))
    bloch = 2 * mean_state(problem) - np.eye(2)
    length = np.sqrt(np.square(np.abs(bloch)).sum() / 2 + mixedness**2)
    return split_state((np.eye(2) + bloch / length) / 2)


def closed_form(problem: Problem) -> tuple[str, Split] | None:
    _, size, rank = problem.factors.shape
    if problem.squared and rank == 1:
        return "pure", _pure(problem)
    if problem.squared and size == 2:
        return "qubit", _qubit(problem)
    commuting = _commuting(problem)
    return None if commuting is None else ("commuting", commuting)
