"""The objective, E[F] or E[√F], at one state: its value, gradient, upper bound and curvature.

F is the fidelity between a draw ρ and a candidate state σ, and E is the mean over the draws.

The symbols are those of docs/quantum.md. Write a draw as ρ = AA† and the state as σ = XX†, with
‖X‖ = 1, and let A†X = UDV†. Then √F = tr D. With the draws' weights w, the gradient is along GX:

    G = Σ w c A U D⁻¹ U† A†,    where c = tr D for F, and c = 1 for √F.

Everything is expressed in the eigenbasis of σ, where X is diagonal. These words are used:

- The *amplitudes* are the diagonal of X, which are the square roots of σ's eigenvalues.
- The *probes* of a draw are the columns P of AU.
- The *pull* of a draw is c. It turns a derivative of √F into half that of F, so for F all
  derivatives here are halved.
- A *step* is δX = SX with S Hermitian, which leaves out the rotations of X that do not change σ.
  Its *coordinates* are on an orthonormal basis of Hermitian matrices, scaled so that their length
  is ‖δX‖.
- The *modes* are the eigenvectors of minus the Hessian on the sphere ‖X‖ = 1, and their
  *stiffness* is the eigenvalue. The *softest* has the least.
- The *score* of a draw is the gradient of its own F or √F, in those coordinates.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mcbhatta.core.density_matrices import adjoint

# An eigenvalue under this share of the largest is rounding, which its root would magnify.
NEGLIGIBLE_EIGENVALUE = 1e-15

# Squaring, to use the faster eigh, keeps 12 digits of singular values within this ratio.
EIGH_RATIO = 1e-2

# eigh is tried only if the amplitudes are within this ratio. Otherwise too many draws are likely to
# need the SVD as well.
AMPLITUDE_RATIO_FOR_EIGH = 10 * EIGH_RATIO

# G divides by singular values, so they are raised to this share of their sum, which is about their
# rounding. The bound holds for any positive D, so a floor costs tightness but never truth.
RELATIVE_FLOOR = 1e-14

# The floor for a draw that is orthogonal to σ, whose singular values are all zero.
ABSOLUTE_FLOOR = 1e-30

# Keeps a step between two empty eigenvectors of σ from being divided by a length of zero.
LEAST_SQUARED_LENGTH = 1e-60

# The probes' projectors are d times as large as the draws, so only this many numbers of them are
# formed at a time.
VALUES_PER_BLOCK = 1_000_000

# A mode is taken to be at least this stiff, so that a step along a flat one stays finite.
LEAST_STIFFNESS = 1e-10


class Problem(NamedTuple):
    """The draws, and which fidelity with them is to be maximised."""

    factors: np.ndarray
    """A, ``(draw, d, rank)``."""
    mass: np.ndarray
    """The weights w, ``(draw,)``, which sum to one."""
    squared: bool
    """Whether the objective is E[F], rather than E[√F]."""

    @property
    def power(self) -> int:
        """The power of √F that is averaged."""
        return 2 if self.squared else 1


class DiagonalForm(NamedTuple):
    """A state, as σ = basis · diag(amplitudes²) · basis†."""

    basis: np.ndarray
    """The eigenvectors, as the columns of ``(d, d)``."""
    amplitudes: np.ndarray
    """``(d,)``, of length one, the largest first."""


class Point(NamedTuple):
    """A state, and what the objective is there."""

    basis: np.ndarray
    amplitudes: np.ndarray
    """These two are the state's `DiagonalForm`."""
    probes: np.ndarray
    """P, as the rows of ``(draw, rank, d)``, in the eigenbasis."""
    singular_values: np.ndarray
    """D, ``(draw, rank)``, kept above zero."""
    root_fidelity: np.ndarray
    """√F, ``(draw,)``."""
    gradient: np.ndarray
    """G, ``(d, d)``, in the eigenbasis."""
    value: float
    """E[F] or E[√F]."""
    bound: float
    """No state has a higher value."""

    @property
    def state(self) -> np.ndarray:
        """σ in the draws' basis, exactly Hermitian."""
        factor = self.basis * self.amplitudes
        state = factor @ adjoint(factor)
        return (state + adjoint(state)) / 2

    def in_draws_basis(self, matrices: np.ndarray) -> np.ndarray:
        """Return ``(..., d, d)`` matrices, given in the eigenbasis, in the basis of the draws."""
        return self.basis @ matrices @ adjoint(self.basis)


def diagonalise_factor(factor: np.ndarray) -> DiagonalForm:
    """Return the diagonal form of the state XX†/tr XX†, for a `factor` X with d rows."""
    basis, amplitudes, _ = np.linalg.svd(factor)
    amplitudes = np.concatenate([amplitudes, np.zeros(len(basis) - len(amplitudes))])
    return DiagonalForm(basis=basis, amplitudes=amplitudes / np.linalg.norm(amplitudes))


def diagonalise_state(state: np.ndarray) -> DiagonalForm:
    """Return the diagonal form of a density matrix, ``(d, d)``."""
    eigenvalues, eigenvectors = np.linalg.eigh(state)
    eigenvalues = np.where(eigenvalues > NEGLIGIBLE_EIGENVALUE * eigenvalues[-1], eigenvalues, 0)
    return diagonalise_factor(eigenvectors * np.sqrt(eigenvalues))


def mean_state(problem: Problem) -> np.ndarray:
    """Return E[ρ] = Σ w AA†, ``(d, d)``."""
    weighted = problem.factors * np.sqrt(problem.mass)[:, None, None]
    return np.tensordot(weighted, weighted.conj(), axes=([0, 2], [0, 2]))


# The value, the gradient and the bound


def _columns_in_basis(factors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the columns of each A in another basis, as the rows of ``(draw, rank, d)``."""
    n_draws, size, rank = factors.shape
    # One large product is faster than one for each draw.
    columns = factors.mT.reshape(-1, size) @ basis.conj()
    return columns.reshape(n_draws, rank, size)


def _left_svd(products: np.ndarray, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return U, ``(draw, rank, rank)``, and D, ``(draw, rank)``, of the `products` A†X."""
    n_draws, rank, _ = products.shape
    if rank == 1:
        return np.ones((n_draws, 1, 1)), np.linalg.norm(products, axis=2)

    suits_eigh = amplitudes[rank - 1] > AMPLITUDE_RATIO_FOR_EIGH * amplitudes[0]
    if not suits_eigh:
        left, singular_values, _ = np.linalg.svd(products, full_matrices=False)
        return left, singular_values

    squares, left = np.linalg.eigh(products @ adjoint(products))
    singular_values = np.sqrt(np.abs(squares))
    # eigh sorts upward, so this compares each draw's least singular value with its largest.
    is_inexact = singular_values[:, 0] < EIGH_RATIO * singular_values[:, -1]
    if is_inexact.any():
        exact = np.linalg.svd(products[is_inexact], full_matrices=False)
        left[is_inexact] = exact.U
        singular_values[is_inexact] = exact.S
    return left, singular_values


def _pulls(problem: Problem, singular_values: np.ndarray) -> np.ndarray:
    """Return each draw's c: tr D for F, and 1 for √F."""
    if problem.squared:
        return singular_values.sum(1)
    return np.ones(len(problem.mass))


def _upper_bound(problem: Problem, gradient: np.ndarray, singular_values: np.ndarray) -> float:
    """Return a value that no state exceeds: λ_max(G) for F, and √(λ_max(G) · Σ w tr D) for √F.

    By Cauchy-Schwarz, a draw's fidelity with any state τ is at most tr D · tr(τ A U D⁻¹ U† A†). The
    mean of that is tr(τG), which is at most λ_max(G). For √F, Cauchy-Schwarz is used once more,
    across the draws.
    """
    top_eigenvalue = float(np.linalg.eigvalsh(gradient)[-1])
    if problem.squared:
        return top_eigenvalue
    mean_trace = problem.mass @ singular_values.sum(1)
    return float(np.sqrt(top_eigenvalue * mean_trace))


def evaluate(problem: Problem, basis: np.ndarray, amplitudes: np.ndarray) -> Point:
    """Return the objective, with its gradient and bound, at the state with this diagonal form."""
    columns = _columns_in_basis(problem.factors, basis)
    left, singular_values = _left_svd(columns.conj() * amplitudes, amplitudes)
    probes = left.mT @ columns
    root_fidelity = singular_values.sum(1)
    floor = RELATIVE_FLOOR * root_fidelity[:, None] + ABSOLUTE_FLOOR
    singular_values = np.maximum(singular_values, floor)

    # G = Σ (w c / D) PP†, over all the probes of all the draws.
    draw_weights = problem.mass * _pulls(problem, singular_values)
    probe_scales = np.sqrt(draw_weights[:, None] / singular_values)
    scaled_probes = (probes * probe_scales[..., None]).reshape(-1, len(basis))
    gradient = scaled_probes.T @ scaled_probes.conj()

    return Point(
        basis=basis,
        amplitudes=amplitudes,
        probes=probes,
        singular_values=singular_values,
        root_fidelity=root_fidelity,
        gradient=gradient,
        value=float(problem.mass @ root_fidelity**problem.power),
        bound=min(_upper_bound(problem, gradient, singular_values), 1),
    )


def draw_values(problem: Problem, point: Point) -> np.ndarray:
    """Return each draw's F or √F, whose weighted mean is the objective."""
    if problem.squared:
        return point.root_fidelity**2
    return point.root_fidelity


# The curvature


class Curvature(NamedTuple):
    """The second-order model of the objective at a point, for Newton steps and for error bars."""

    point: Point
    """Where it was taken. The matrices below are in this point's eigenbasis."""
    generators: np.ndarray
    """S, ``(coordinate, d, d)``."""
    changes: np.ndarray
    """δσ = Sσ + σS, ``(coordinate, d, d)``."""
    scores: np.ndarray
    """The gradient of each draw's value, ``(draw, coordinate)``."""
    stiffness: np.ndarray
    """``(mode,)``, rising."""
    modes: np.ndarray
    """``(coordinate, mode)``."""

    @property
    def softest_mode(self) -> np.ndarray:
        """The coordinates of the mode with the least stiffness."""
        return self.modes[:, 0]

    def newton_coordinates(self, scores: np.ndarray) -> np.ndarray:
        """Return the Newton step for each gradient in `scores`. Both are ``(..., coordinate)``."""
        # Taking absolute values turns the step at a saddle into an ascent.
        stiffness = np.maximum(np.abs(self.stiffness), LEAST_STIFFNESS)
        inverse_hessian = (self.modes / stiffness) @ self.modes.T
        return scores @ inverse_hessian

    def factor_step(self, coordinates: np.ndarray) -> np.ndarray:
        """Return δX, ``(d, d)``, for the step with these coordinates."""
        return np.tensordot(coordinates, self.generators, 1) * self.point.amplitudes

    def state_change(self, coordinates: np.ndarray) -> np.ndarray:
        """Return δσ, ``(d, d)``, for the step with these coordinates, to first order."""
        return np.tensordot(coordinates, self.changes, 1)


@cache
def _hermitian_basis(size: int, *, is_complex: bool) -> np.ndarray:
    """Return an orthonormal basis of the Hermitian matrices, ``(element, d, d)``.

    The diagonal elements come first, then the real off-diagonal ones, then any imaginary ones.
    """
    units = np.eye(size * size).reshape(size, size, size, size)
    above = units[np.triu_indices(size, 1)] / np.sqrt(2)
    parts = [units[np.diag_indices(size)], above + above.mT]
    if is_complex:
        parts.append(1j * (above - above.mT))
    return np.concatenate(parts)


def _couplings(point: Point) -> np.ndarray:
    """Return K = 1/(2(D_j + D_k)), ``(draw, rank, rank)``.

    These are the second divided differences of the square root, for probes scaled by D^(-1/2).
    """
    singular_values = point.singular_values
    return 0.5 / (singular_values[:, :, None] + singular_values[:, None])


def _scaled_probes(point: Point) -> np.ndarray:
    """Return Q = P/√D, ``(draw, rank, d)``."""
    return point.probes / np.sqrt(point.singular_values)[..., None]


def _slopes_and_bending(
    problem: Problem, point: Point, elements: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how √F responds to δσ = 2 · length · element, to first and to second order.

    With Π = QQ†, the slopes are ½ Σ_j tr(δσ Π_j), as ``(draw, coordinate)``. The bending is the
    quadratic form Σ w c Σ_jk K_jk |Q_j† δσ Q_k|², as ``(coordinate, coordinate)``. Both come from
    one pass over the projectors Π.

    `elements` are those of `_hermitian_basis`, one for each coordinate, and `lengths` is ‖EX‖ for
    each element E. Q is from `_scaled_probes` and K from `_couplings`; j and k run over the probes.
    """
    n_draws, rank, size = point.probes.shape
    n_entries = size * size
    flat_elements = elements.reshape(len(elements), n_entries)
    probes = _scaled_probes(point)
    draw_weights = problem.mass * _pulls(problem, point.singular_values)
    couplings = _couplings(point) * draw_weights[:, None, None]

    slopes = np.empty((n_draws, len(elements)))
    # Σ w c K_jk Π_j ⊗ Π_k does not depend on δσ, and takes one matrix product for each block.
    tensor = np.zeros((n_entries, n_entries), probes.dtype)
    block_size = max(1, VALUES_PER_BLOCK // (rank * n_entries))
    for start in range(0, n_draws, block_size):
        block = slice(start, start + block_size)
        projectors = np.einsum("nja,njb->njab", probes[block], probes[block].conj())
        projectors = projectors.reshape(-1, rank, n_entries)
        # The couplings are real, so a real view saves a complex product.
        coupled = (couplings[block] @ projectors.view(float)).view(probes.dtype)
        tensor += projectors.reshape(-1, n_entries).T @ coupled.reshape(-1, n_entries)
        projector_sums = np.einsum("njx->nx", projectors)
        slopes[block] = (projector_sums @ flat_elements.conj().T).real * lengths

    # tr(Δ Π Δ' Π') = Σ Δ_da Π_ab Δ'_bc Π'_cd, so the indices are paired as (da, bc).
    paired = tensor.reshape(size, size, size, size).transpose(3, 0, 1, 2).reshape(n_entries, -1)
    bending = 4 * np.outer(lengths, lengths) * (flat_elements @ paired @ flat_elements.T).real
    return slopes, bending


def _sphere_term(point: Point, generators: np.ndarray) -> np.ndarray:
    """Return the quadratic form tr δX†(value − G)δX, as ``(coordinate, coordinate)``.

    A step adds δX δX† to σ, which gains along G, and going back to the sphere loses on the value.
    """
    steps = generators * point.amplitudes
    images = point.value * steps - point.gradient @ steps
    n_coordinates = len(generators)
    return (steps.reshape(n_coordinates, -1).conj() @ images.reshape(n_coordinates, -1).T).real


def _tangent_basis(point: Point, n_coordinates: int) -> np.ndarray:
    """Return an orthonormal basis of the steps along the sphere, ``(coordinate, direction)``."""
    # The step δX = X only rescales σ. Its coordinates are the amplitudes, followed by zeros. A
    # Householder reflection takes it to the first axis, so the other columns are orthogonal to it.
    off_diagonal = np.zeros(n_coordinates - len(point.amplitudes))
    mirror = np.concatenate([point.amplitudes, off_diagonal])
    mirror[0] += 1
    reflection = np.eye(n_coordinates) - np.outer(mirror, mirror) / mirror[0]
    return reflection[:, 1:]


def curvature_at(problem: Problem, point: Point) -> Curvature:
    """Return the second-order model of the objective at `point`."""
    elements = _hermitian_basis(len(point.basis), is_complex=np.iscomplexobj(point.probes))
    # The length of an element E is ‖EX‖.
    squared_lengths = np.square(np.abs(elements)).sum(1) @ point.amplitudes**2
    lengths = np.sqrt(np.maximum(squared_lengths, LEAST_SQUARED_LENGTH))
    generators = elements / lengths[:, None, None]

    slopes, minus_hessian = _slopes_and_bending(problem, point, elements, lengths)
    minus_hessian += _sphere_term(point, generators)
    if problem.squared:
        # Squaring √F adds the square of its slope to its second derivative.
        minus_hessian -= (slopes.T * problem.mass) @ slopes

    tangent = _tangent_basis(point, len(elements))
    stiffness, tangent_modes = np.linalg.eigh(tangent.T @ minus_hessian @ tangent)
    return Curvature(
        point=point,
        generators=generators,
        changes=2 * lengths[:, None, None] * elements,
        scores=slopes * _pulls(problem, point.singular_values)[:, None],
        stiffness=stiffness,
        modes=tangent @ tangent_modes,
    )


def softest_stiffness_series(problem: Problem, curvature: Curvature) -> np.ndarray:
    """Return the series, ``(draw,)``, whose mean is the least stiffness.

    It has the terms of `curvature_at`, draw by draw. A mean near zero is a tie between optima.
    """
    point = curvature.point
    mode = curvature.softest_mode
    pulls = _pulls(problem, point.singular_values)
    probes = _scaled_probes(point)
    bras = probes.conj().reshape(-1, len(point.basis))

    # Σ_jk K_jk |Q_j† δσ Q_k|²
    brackets = (bras @ curvature.state_change(mode)).reshape(probes.shape) @ probes.mT
    bending = np.einsum("njk,njk->n", _couplings(point), np.square(np.abs(brackets)))
    # Σ_j ‖Q_j† δX‖²
    step = curvature.factor_step(mode)
    stretching = np.square(np.abs(bras @ step)).reshape(len(pulls), -1).sum(1)

    series = draw_values(problem, point) + pulls * (bending - stretching)
    if problem.squared:
        slopes = curvature.scores @ mode / pulls
        return series - np.square(slopes)
    return series
