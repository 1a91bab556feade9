"""E[F] or E[√F] at one state, with its gradient and an upper bound. See docs/quantum.md.

With ρ = AA† and σ = XX†, let A†X = UDV†. Then √F = tr D, and the *probes* are the columns of AU.
Everything is expressed in the eigenbasis of σ, where X is diagonal.
"""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.density_matrices import adjoint

# Squaring, to use the faster eigh, keeps 12 digits of singular values within this ratio.
_EIGH_RATIO = 1e-2
_RELATIVE_FLOOR = 1e-14
_ABSOLUTE_FLOOR = 1e-30


class Problem(NamedTuple):
    factors: np.ndarray
    """A, ``(draw, d, rank)``."""
    mass: np.ndarray
    """Sums to one."""
    squared: bool
    """F, rather than √F."""


class Point(NamedTuple):
    basis: np.ndarray
    amplitudes: np.ndarray
    """σ = basis · diag(amplitudes²) · basis†."""
    probes: np.ndarray
    """``(draw, rank, d)``."""
    singular: np.ndarray
    """D, kept above zero."""
    root_fidelity: np.ndarray
    gradient: np.ndarray
    """G."""
    value: float
    bound: float
    """No state has a higher value."""

    @property
    def state(self) -> np.ndarray:
        factor = self.basis * self.amplitudes
        state = factor @ adjoint(factor)
        return (state + adjoint(state)) / 2


def split(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenbasis and amplitudes of the state XX†/tr XX†, largest first."""
    basis, amplitudes, _ = np.linalg.svd(factor)
    amplitudes = np.concatenate([amplitudes, np.zeros(len(basis) - len(amplitudes))])
    return basis, amplitudes / np.linalg.norm(amplitudes)


def split_state(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(state)
    return split(vectors * np.sqrt(np.where(values > 1e-15 * values[-1], values, 0)))


def rotated(factors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The columns of each A in another basis, as rows."""
    count, size, rank = factors.shape
    return (factors.mT.reshape(-1, size) @ basis.conj()).reshape(count, rank, size)


def _left_singular(overlap: np.ndarray, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if overlap.shape[1] == 1:
        return np.ones((len(overlap), 1, 1)), np.linalg.norm(overlap, axis=2)
    if amplitudes[overlap.shape[1] - 1] > 10 * _EIGH_RATIO * amplitudes[0]:
        squares, left = np.linalg.eigh(overlap @ adjoint(overlap))
        singular = np.sqrt(np.abs(squares))
        poor = singular[:, 0] < _EIGH_RATIO * singular[:, -1]
        if poor.any():
            left[poor], singular[poor], _ = np.linalg.svd(overlap[poor], full_matrices=False)
        return left, singular
    return np.linalg.svd(overlap, full_matrices=False)[:2]


def evaluate(problem: Problem, basis: np.ndarray, amplitudes: np.ndarray) -> Point:
    rows = rotated(problem.factors, basis)
    left, singular = _left_singular(rows.conj() * amplitudes, amplitudes)
    probes = left.mT @ rows
    root_fidelity = singular.sum(1)
    # The bound holds for any positive D, so the floor costs tightness but never truth.
    singular = np.maximum(singular, _RELATIVE_FLOOR * root_fidelity[:, None] + _ABSOLUTE_FLOOR)
    traces = singular.sum(1)
    pull = problem.mass * traces if problem.squared else problem.mass
    scaled = (probes * np.sqrt(pull[:, None] / singular)[..., None]).reshape(-1, len(basis))
    gradient = scaled.T @ scaled.conj()
    top = float(np.linalg.eigvalsh(gradient)[-1])
    value = float(problem.mass @ root_fidelity ** (2 if problem.squared else 1))
    bound = top if problem.squared else float(np.sqrt(top * (problem.mass @ traces)))
    return Point(basis, amplitudes, probes, singular, root_fidelity, gradient, value, min(bound, 1))


def draw_values(problem: Problem, point: Point) -> np.ndarray:
    return point.root_fidelity**2 if problem.squared else point.root_fidelity
